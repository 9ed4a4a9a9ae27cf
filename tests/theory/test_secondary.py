import itertools
from decimal import Decimal

import ducc0
import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.literal import multiplet, symbols
from xmodal.core.expansion.geometry import geometric_weight
from xmodal.core.expansion.quadrature import triangle_rule, wigner_kernel
from xmodal.core.modes import sort_triplet
from xmodal.core.types import PARITIES
from xmodal.errors import InputError
from xmodal.theory.cosmology import cmb_spectra, potential_spectra
from xmodal.theory.secondary.lensing import lensing_from_spectra, lensing_template
from xmodal.theory.secondary.point_sources import point_source_template

LMAX = 6


def toy_spectra(lmax):
    rng = np.random.default_rng(1)
    spectra = {(x, y): rng.uniform(1, 2, lmax + 1) for x, y in ("TT", "EE", "BB", "TE")}
    return spectra, {x: rng.uniform(1, 2, lmax + 1) for x in "TE"}


def reduced(template, triplet, ells):
    parity = PARITIES[sum(ells) % 2]
    if (parity, sort_triplet(triplet)) not in template.support:
        return 0.0
    return template.block(triplet, parity, *np.c_[ells].T).item()


def one_mode(ell, m):
    alm = np.zeros(hp.Alm.getsize(LMAX), complex)
    alm[hp.Alm.getidx(LMAX, ell, m)] = 1.0
    return alm


def lens(alm, potential):
    """The change of T, E and B at first order, by displacing maps of T, Q and U.

    Polarisation is carried as a tensor in Cartesian axes, which are parallel everywhere.
    """
    rings, step = 2 * LMAX + 2, 1e-5
    theta, phi = np.meshgrid(
        ducc0.misc.GL_thetas(rings), np.arange(2 * rings) * np.pi / rings, indexing="ij"
    )

    def evaluate(coefficients, spin, theta, phi, **options):
        where = np.column_stack([theta.ravel(), phi.ravel() % (2 * np.pi)])
        values = ducc0.sht.synthesis_general(
            alm=coefficients, spin=spin, lmax=LMAX, loc=where, epsilon=1e-12, **options
        )
        return values.reshape(-1, *theta.shape)

    def dyad(theta, phi):
        south = [np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), -np.sin(theta)]
        return np.array(south) + 1j * np.array([-np.sin(phi), np.cos(phi), 0 * phi])

    def displaced(size):
        south, east = size * evaluate(potential[None], 1, theta, phi, mode="DERIV1")
        moved = theta + south, phi + east / np.sin(theta)
        q, u = evaluate(alm[1:], 2, *moved)
        turn = (dyad(theta, phi) * dyad(*moved).conj()).sum(axis=0) / 2
        stokes = (q + 1j * u) * turn**2
        return np.array([evaluate(alm[:1], 0, *moved)[0], stokes.real, stokes.imag])

    change = (displaced(step) - displaced(-step)) / (2 * step)
    return np.concatenate(
        [
            ducc0.sht.analysis_2d(map=part, spin=spin, lmax=LMAX, geometry="GL")
            for part, spin in ((change[:1], 0), (change[1:], 2))
        ]
    )


def test_the_displaced_maps_are_in_healpys_convention():
    alm = np.array([one_mode(2, 0), one_mode(3, 1), one_mode(4, 2)])
    where = np.column_stack(hp.pix2ang(2, np.arange(48)))
    stokes = ducc0.sht.synthesis_general(alm=alm[1:], spin=2, lmax=LMAX, loc=where, epsilon=1e-12)
    np.testing.assert_allclose(stokes, hp.alm2map(alm, 2)[1:], atol=1e-9)


def lensing_response(ells):
    """R[X, S] with δX*_{ℓ₁m₁} = R (ℓ₁ ℓ₂ ℓ₃; m₁ m₂ m₃) φ_{ℓ₂m₂} S_{ℓ₃m₃}, at m = (−1, 0, 1)."""
    sources = np.eye(3)[:, :, None] * one_mode(ells[2], 1)
    changes = np.array([lens(source, one_mode(ells[1], 0)) for source in sources])
    symbol = symbols(*ells)[ells[0] - 1, ells[1], ells[2] + 1]
    return multiplet(changes, ells[0])[..., ells[0] - 1].T.conj() / symbol


@pytest.mark.parametrize("ells", [(2, 3, 4), (2, 5, 5), (4, 4, 5), (2, 4, 6), (3, 3, 3)])
def test_lensing_is_what_displacing_the_maps_gives(ells):
    spectra, potential = toy_spectra(LMAX)
    zero = np.zeros(LMAX + 1)
    power = np.array(
        [[spectra.get((x, y), spectra.get((y, x), zero)) for y in "TEB"] for x in "TEB"]
    )
    tracers = np.array([potential["T"], potential["E"], zero])
    expected = np.zeros((3, 3, 3), complex)
    for order in itertools.permutations(range(3)):
        first, second, third = (ells[leg] for leg in order)
        response = lensing_response((first, second, third)).conj()
        term = np.einsum("xs,y,sz->xyz", response, tracers[:, second], power[:, :, third])
        swapped = (order[1] - order[0]) % 3 != 1
        expected += (-1) ** (sum(ells) * swapped) * term.transpose(np.argsort(order))

    template, odd = lensing_from_spectra(spectra, potential, "TEB"), sum(ells) % 2
    weight = 1j**odd * geometric_weight(PARITIES[odd], *np.c_[ells].T).item()
    actual = [weight * reduced(template, x, ells) for x in itertools.product(range(3), repeat=3)]
    np.testing.assert_allclose(actual, expected.ravel(), atol=1e-5 * np.abs(expected).max())


def test_lensing_matches_cambs(outside_values, planck2018):
    table = np.loadtxt(outside_values / "camb-lensing.txt")
    ells, lmax = table[:, :3].astype(int), int(table[:, :3].max())
    potential = potential_spectra(planck2018, lmax)
    potential["T"][301:] = potential["E"][41:] = 0.0  # CAMB's cuts
    template = lensing_from_spectra(cmb_spectra(planck2018, lmax, lensed=True), potential, "TE")
    for triplet, expected in zip(itertools.product((0, 1), repeat=3), table[:, 3:].T, strict=True):
        actual = np.array([reduced(template, triplet, tuple(row)) for row in ells])
        error = np.abs(actual[expected != 0] / expected[expected != 0] - 1)
        assert np.median(error) < 0.003
        assert np.quantile(error, 0.9) < 0.01


def test_squeezed_lensing_is_the_modulation_of_the_spectrum(planck2018):
    """At ℓ₂ = ℓ₃ ≫ ℓ₁, b = ℓ₁(ℓ₁+1) C^{Tφ} C, for temperature and polarisation alike."""
    template = lensing_template(planck2018, ("E", "T"), 1500)
    spectra = cmb_spectra(planck2018, 1500, lensed=True)
    amplitude = 110 * potential_spectra(planck2018, 10)["T"][10]
    for index, field in enumerate("ET"):
        actual = reduced(template, (1, index, index), (10, 1000, 1000))
        assert actual == pytest.approx(amplitude * spectra[field, field][1000], rel=0.01)


@pytest.mark.parametrize("ells", [(2, 5000, 5000), (3, 4997, 5000), (2, 4998, 5000)])
def test_squeezed_triangles_keep_their_precision(ells):
    ell = np.maximum(np.arange(5001.0), 1)
    power, tracer = ell**-2, ell**-5
    spectra = {("T", "T"): power, ("E", "E"): power}
    template = lensing_from_spectra(spectra, {"T": tracer, "E": tracer}, "E")
    expected = Decimal(0)
    for order in itertools.permutations(ells):
        a, b, c = (Decimal(n * (n + 1)) for n in order)
        spin = ((a + c - b) * (a + c - b - 2) - 2 * a * c) / (4 * a * (a - 2) * c * (c - 2)).sqrt()
        expected += (b + c - a) / 2 * spin * Decimal(tracer[order[1]] * power[order[2]])
    assert reduced(template, (0, 0, 0), ells) == pytest.approx(float(expected), rel=1e-7, abs=0)


def test_factors_are_the_same_bispectrum_on_every_triangle():
    template, ell = lensing_from_spectra(*toy_spectra(40), ("T", "mu", "E")), np.arange(2, 41)
    triangles = geometric_weight("even", ell, ell, ell) != 0
    for triplet in itertools.product((0, 2), repeat=3):
        blocks = (x.block(triplet, "even", ell, ell, ell) for x in (template, template.factors()))
        np.testing.assert_allclose(*(block[triangles] for block in blocks), atol=1e-6)


def test_quadrature_over_the_factors_is_well_conditioned(planck2018):
    """Two exact rules differ by rounding error alone, which must be small beside the noise."""
    lmax, ell = 2000, np.arange(2, 2001)
    factors = lensing_template(planck2018, "E", lmax).factors()
    white = (
        factors.functions[0][:, 2:]
        / cmb_spectra(planck2018, lmax, lensed=True)["E", "E"][2:] ** 0.5
    )
    mode = np.array([1 / ell, 1 / ell, ell**0])
    overlaps = []
    for reach in (lmax, lmax + 8):
        table, weight = wigner_kernel(reach, 0, 0)[ell], triangle_rule(reach)[1]
        legs = (mode[:, None] * white) @ table
        overlap = np.einsum(
            "ijk,in,jn,kn,n", factors.cores[0, 0, 0], *legs, weight, optimize="optimal"
        )
        overlaps.append(overlap / np.sqrt(6 * (mode**2 @ table).prod(axis=0) @ weight))
    assert overlaps[0] == pytest.approx(overlaps[1], abs=1e-5)


@given(fields=st.permutations(["T", "E", "B", "mu"]), count=st.integers(3, 4))
def test_lensing_does_not_depend_on_the_order_or_on_other_fields(fields, count):
    fields = fields[:count]
    plain, mixed = (lensing_from_spectra(*toy_spectra(LMAX), names) for names in ("TEB", fields))
    for triplet, ells in itertools.product(
        itertools.product(range(count), repeat=3), [(2, 3, 4), (3, 5, 4)]
    ):
        places = tuple("TEB".find(fields[x]) for x in triplet)
        expected = 0.0 if -1 in places else reduced(plain, places, ells)
        assert reduced(mixed, triplet, ells) == pytest.approx(expected)


def test_point_sources_are_constant_in_temperature_alone():
    template, ell = point_source_template(("E", "T"), 9), np.arange(2, 10)
    assert template.support == {("even", (1, 1, 1))}
    np.testing.assert_array_equal(template.block((1, 1, 1), "even", ell, ell, ell), 1.0)


def test_fields_without_a_leg_are_refused(planck2018):
    with pytest.raises(InputError, match="T or E"):
        lensing_template(planck2018, ("B", "mu"), 10)
    with pytest.raises(InputError, match="field T"):
        point_source_template(("E",), 10)
