import itertools
import pickle

import numpy as np
import pytest
from scipy.linalg import expm

from tests.literal import symbols
from tests.triangle_sums import fisher_errors, whitened_parts
from xmodal.core.expansion.geometry import geometric_weight
from xmodal.core.modes import all_triplets
from xmodal.core.types import PARITIES
from xmodal.errors import InputError
from xmodal.theory.cosmology import cmb_spectra
from xmodal.theory.primordial.tensor import tensor_bispectrum, tensor_template
from xmodal.theory.transfer import Resolution, Transfers

TOY_SHAPES = {"T": (1.0, 0.3), "E": (1.3, -0.8), "B": (0.8, 1.1)}


def toy_response(field, ell, k):
    width, slope = TOY_SHAPES[field]
    return k**4 * np.exp(-((k / width) ** 2)) * (1 + slope * k * np.cos(ell + width))


def rotated_wave(ell, angle):
    """a_ℓm for m = −ℓ … ℓ of the wave that has a_ℓ2 = 1 along ẑ, turned by `angle` about ŷ."""
    m = np.arange(-ell, ell)
    raising = np.diag(np.sqrt((ell - m) * (ell + m + 1.0)), -1)
    return expm(-angle[:, None, None] * (raising - raising.T) / 2)[:, :, ell + 2]


def integral_over_wavevectors(fields, ells):
    """B from the definition of ⟨hhh⟩, for P = k⁻³, with each triangle laid in the xz plane."""
    nodes, weights = np.polynomial.legendre.leggauss(16)
    gaps = np.reshape(np.meshgrid(*[1.6 * (nodes + 1)] * 3, indexing="ij"), (3, -1))
    k = gaps.sum(axis=0) - gaps  # every triangle once, with the Jacobian 2
    measure = 2 * np.einsum("i,j,k", *[1.6 * weights] * 3).ravel() * k.prod(axis=0)
    turns = [
        np.arccos((k[2 - n] ** 2 - k[0] ** 2 - k[1 + n] ** 2) / (2 * k[0] * k[1 + n]))
        for n in (0, 1)
    ]
    angles = [0 * turns[0], turns[0], -turns[1]]
    minus = [np.array([np.cos(a), -1j + 0 * a, -np.sin(a)]) for a in angles]  # e⁽⁻²⁾ = v v / √2
    trace = np.prod([(minus[n] * minus[n - 1]).sum(axis=0) for n in range(3)], axis=0) / np.sqrt(8)
    shape = 3.6 * sum(
        -0.5 / (a * b) ** 3 - 1 / (3 * (a * b * c) ** 2) + 1 / (a * b**2 * c**3)
        for a, b, c in itertools.permutations(k)
    )
    legs = [
        (-1j) ** ell
        * np.sqrt(4 * np.pi * (2 * ell + 1))
        * toy_response(x, ell, q)[:, None]
        * rotated_wave(ell, angle)
        for x, ell, q, angle in zip(fields, ells, k, angles, strict=True)
    ]
    coupled = np.einsum("abc,na,nb,nc->n", symbols(*ells), *legs)
    return (
        8 * np.pi**2 / (2 * np.pi) ** 6 * 16 * np.sqrt(2) / 27 * measure @ (shape * trace * coupled)
    )


@pytest.fixture(scope="module")
def toy_bispectrum():
    ell, k = np.arange(2, 7), np.arange(0.01, 6, 0.02)
    response = {x: toy_response(x, ell[:, None], k) for x in "TEB"}
    transfers = Transfers(6, ell, k, np.full(k.size, 0.02), response, k**-3.0, 40.0, 0.0)
    return tensor_bispectrum(transfers, "TEB")


@pytest.mark.parametrize(
    ("triplet", "ells"),
    [
        ((0, 0, 0), (2, 2, 2)),
        ((0, 0, 0), (2, 3, 4)),
        ((0, 0, 2), (3, 5, 4)),
        ((0, 0, 2), (5, 4, 2)),
        ((0, 1, 2), (3, 3, 3)),
        ((0, 1, 2), (6, 2, 4)),
        ((1, 2, 2), (4, 6, 3)),
    ],
)
def test_radial_formula_is_the_integral_over_wavevectors(toy_bispectrum, triplet, ells):
    odd = sum(ells) % 2
    reduced = toy_bispectrum[(odd, all_triplets(3).index(triplet), *np.subtract(ells, 2))]
    actual = 1j**odd * geometric_weight(PARITIES[odd], *np.c_[ells].T).item() * reduced
    expected = integral_over_wavevectors(["TEB"[x] for x in triplet], ells)
    assert actual == pytest.approx(expected, rel=1e-3, abs=0)


# From an independent code: the joint error, one for each triplet, and TTE alone.
@pytest.mark.parametrize(
    ("cosmology", "parity", "expected"),
    [
        ("planck2018", "odd", [1541, 8990, 2010, 3072, 37250, 1966]),
        ("planck2013", "odd", [1899, 10060, 2506, 3785, 25700, 2487]),
        ("planck2013", "even", [291.4, 1003, 1050, 619, 756, 889]),
    ],
)
def test_fisher_errors(request, cosmology, parity, expected):
    model = request.getfixturevalue(cosmology)
    template, spectra = tensor_template(model, "TE", 100), cmb_spectra(model, 100, lensed=False)
    joint, by_triplet, alone = fisher_errors(template, parity, spectra, "TE", 100)
    error = np.abs(np.divide([joint, *by_triplet, alone[1]], expected) - 1)
    # The odd EEE moves by 1 % with CAMB's accuracy settings.
    np.testing.assert_array_less(error, [0.01, 0.01, 0.01, 0.01, 0.02, 0.01])


@pytest.mark.validation
def test_ending_the_radial_integral_at_the_horizon_makes_false_odd_signal(planck2013):
    spectra = cmb_spectra(planck2013, 100, lensed=False)

    def errors(horizons):
        template = tensor_template(
            planck2013, "TE", 100, resolution=Resolution(r_max=horizons / 1.5)
        )
        joint, by_triplet, alone = fisher_errors(template, "odd", spectra, "TE", 100)
        return np.array([joint, *by_triplet, alone[1]])

    over_paper = errors(1) / [356, 6300, 431, 706, 2250, 427]  # arXiv:1904.02599, table 2
    assert 1 < over_paper.min() < over_paper.max() < 2
    np.testing.assert_allclose(errors(1.05), errors(1.5), rtol=0.06)


@pytest.mark.parametrize("parity", PARITIES)
def test_fields_may_come_in_any_order_and_among_others(planck2018, parity):
    ell = np.arange(2, 7)
    plain = tensor_template(planck2018, ("T", "B"), 6)
    mixed = pickle.loads(pickle.dumps(tensor_template(planck2018, ("B", "mu", "T"), 6)))
    assert all(1 not in triplet for _, triplet in mixed.support)
    for triplet in itertools.product((0, 1), repeat=3):
        expected = plain.block(triplet, parity, ell, ell, ell)
        actual = mixed.block(tuple(2 - 2 * x for x in triplet), parity, ell, ell, ell)
        np.testing.assert_allclose(actual, expected, atol=1e-9 * np.abs(expected).max())


@pytest.mark.validation
def test_a_high_lmax_keeps_the_low_multipoles_and_fades_out(planck2018):
    spectra = cmb_spectra(planck2018, 100, lensed=True)
    short, long = (tensor_template(planck2018, "B", lmax) for lmax in (100, 610))
    for parity in PARITIES:
        expected, actual = (whitened_parts(t, parity, spectra, "B", 100) for t in (short, long))
        assert np.linalg.norm(actual - expected) < 0.03 * np.linalg.norm(expected)
    low, high = np.array([305]), np.array([500, 600, 610])
    values = long.block((0, 0, 0), "even", low, low, high).ravel()
    assert np.abs(values[1:]).max() < 1e-12 * abs(values[0])


def test_fields_without_a_leg_are_refused(planck2018):
    with pytest.raises(InputError, match=r"T, E or B.*mu, kappa"):
        tensor_template(planck2018, ("mu", "kappa"), 100)


@pytest.mark.validation
@pytest.mark.parametrize("grid", ["ell", "k", "k_max", "r", "r_max", "camb"])
def test_grids_are_converged(planck2018, grid):
    spectra = cmb_spectra(planck2018, 100, lensed=False)
    usual = tensor_template(planck2018, "TE", 100)
    finer = tensor_template(planck2018, "TE", 100, resolution=Resolution(**{grid: 1.5}))
    for parity in PARITIES:
        coarse, fine = (whitened_parts(t, parity, spectra, "TE", 100) for t in (usual, finer))
        assert (np.linalg.norm(coarse - fine, axis=1) < 0.03 * np.linalg.norm(fine, axis=1)).all()
