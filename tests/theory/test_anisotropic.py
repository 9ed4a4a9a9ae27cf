import itertools
import pickle
from functools import partial

import numpy as np
import pytest
from scipy.special import spherical_jn

import xmodal as xm
from tests import primordial
from tests.literal import symbols
from tests.triangle_sums import fisher_errors
from tests.wavevectors import DampedSky, angle_averaged, worst_miss
from xmodal.analysis.inputs import read_analysis
from xmodal.core.expansion.geometry import geometric_weight
from xmodal.errors import InputError
from xmodal.theory.cosmology import cmb_spectra
from xmodal.theory.primordial.anisotropic import legendre_template, scalar_tensor_template
from xmodal.theory.primordial.scalar import shape_template
from xmodal.theory.primordial.shapes import shape_function
from xmodal.theory.transfer import Resolution

LMAX = 14


def test_legendre_shapes_are_their_definition():
    vectors = np.random.default_rng(0).normal(size=(2, 50, 3)) * [[[1e-4]], [[0.1]]]
    vectors = [*vectors, -vectors.sum(axis=0)]
    k = np.linalg.norm(vectors, axis=-1)
    for order, polynomial in [(1, lambda x: x), (2, lambda x: 1.5 * x**2 - 0.5)]:
        of_phi = sum(
            polynomial(np.sum(vectors[a] * vectors[b], axis=-1) / (k[a] * k[b]))
            * (0.36 * primordial.power(k[a]))
            * (0.36 * primordial.power(k[b]))
            for a, b in itertools.combinations(range(3), 2)
        )
        function = shape_function("legendre", {"order": order}, primordial.power)
        np.testing.assert_allclose(function(*k) * 0.6**3, of_phi, rtol=1e-8)


@pytest.mark.validation
def test_order_zero_is_half_the_local_shape(planck2018):
    local = shape_template("local", {}, planck2018, "TE", 100)
    fisher = primordial.fisher_matrix(
        [local, legendre_template(0, planck2018, "TE", 100)], planck2018, 100
    )
    np.testing.assert_allclose(fisher / fisher[0, 0], [[1, 0.5], [0.5, 0.25]], rtol=2e-3)


@pytest.mark.validation
def test_the_squeezed_quadrupole_is_its_integral(monkeypatch, planck2018):
    """Here the monomials of the coupling cancel by a factor of 10³."""
    sky = DampedSky(monkeypatch, reach=110)
    template = legendre_template(2, planck2018, "T", 100)
    transfers = sky.scalar_transfers(planck2018, 100, Resolution(ell=17))
    cases = [("TTT", ells) for ells in [(2, 95, 95), (2, 95, 97), (3, 90, 91)]]
    assert worst_miss(template, "legendre", {"order": 2}, sky, transfers, cases) < 1e-2


@pytest.mark.validation
@pytest.mark.parametrize("order", [1, 2])
def test_legendre_grids_are_converged_on_squeezed_triangles(planck2018, order):
    lmax, finer = 600, Resolution(ell=2, k=1.3, r=1.5, r_max=1.2)
    usual = legendre_template(order, planck2018, "T", lmax)
    exact = legendre_template(order, planck2018, "T", lmax, resolution=finer, tolerance=1e-5)
    short, long = np.array([2, 3, 4]), np.arange(300, lmax + 1)
    weight = geometric_weight("even", short, long, long)
    one, other = (
        weight * template.block((0, 0, 0), "even", short, long, long) for template in (usual, exact)
    )
    assert np.linalg.norm(one - other) < 1e-2 * np.linalg.norm(other)


def scalar_tensor_integral(sky, scalar, tensor, shape, fields, ells):
    """The definition, summed over the helicities and over the places of the tensor."""

    def correlator(k1, k2, k3):
        across = k2**2 - ((k3**2 - k1**2 - k2**2) / (2 * k1)) ** 2
        contraction = -across / (k2 * k3) / np.sqrt(2)  # e*_ab = (x̂ ∓ iŷ)_a (x̂ ∓ iŷ)_b / √2
        untilted = getattr(primordial, shape)(k1, k2, k3, power=partial(primordial.power, ns=1))
        return 20 / 3 * untilted * contraction / np.sqrt(2)

    total = 0
    for turn, helicity in itertools.product(range(3), (2, -2)):
        names, turned = np.roll(list(fields), turn), np.roll(ells, turn).tolist()
        if "B" not in names[1:]:
            sign = np.sign(helicity) if names[0] == "B" else 1
            total += sign * sky.integral(
                correlator, [tensor, scalar, scalar], names, turned, helicity
            )
    return total


@pytest.mark.validation
@pytest.mark.parametrize("shape", ["local", "equilateral", "orthogonal"])
def test_scalar_tensor_shapes_are_their_integrals(monkeypatch, planck2018, shape):
    sky, order = DampedSky(monkeypatch, reach=20), ("B", "mu", "T", "E")
    # Uncompressed, since a triangle may lie near a zero of the bispectrum.
    template = scalar_tensor_template(shape, planck2018, order, LMAX, tolerance=1e-6)
    template = pickle.loads(pickle.dumps(template))
    scalar = sky.scalar_transfers(planck2018, LMAX)
    tensor = sky.tensor_transfers(planck2018, np.arange(2, LMAX + 1))
    assert len(template.support) == 7
    for fields, ells in [
        ("TTB", (12, 13, 2)),
        ("EBT", (6, 5, 8)),
        ("BEE", (3, 4, 6)),
        ("TTT", (4, 6, 8)),
        ("ETE", (3, 7, 6)),
    ]:
        actual = angle_averaged(template, tuple(map(order.index, fields)), ells)
        expected = scalar_tensor_integral(sky, scalar, tensor, shape, fields, ells)
        assert actual == pytest.approx(expected, rel=2e-3, abs=0)


@pytest.mark.validation
def test_ttb_has_the_amplitude_of_the_formula_with_9j_symbols(monkeypatch, planck2018):
    """As cmb_sst_ksw evaluates it, with a quarter of CAMB's tensor transfer function."""
    sky, ells, ranks = DampedSky(monkeypatch, reach=20), (2, 5, 6), (2, 1, 1)
    template = scalar_tensor_template("local", planck2018, "TB", LMAX)
    scalar = sky.scalar_transfers(planck2018, LMAX).below(0.004)
    tensor = sky.tensor_transfers(planck2018, np.arange(2, LMAX + 1)).below(0.004)
    r = np.arange(50, 30_000, 100.0)

    def gaunt(a, b, c, spin=0):
        return (
            np.sqrt(np.prod(2 * np.array([a, b, c]) + 1) / (4 * np.pi))
            * (symbols(a, b, c)[a + spin, b, c - spin])
        )

    def radial(transfers, field, ell, order):
        k = transfers.k
        weighted = 2 / np.pi * transfers.dk * transfers.delta[field][ell - 2] * [k**2, 1 / k]
        return weighted @ spherical_jn(order, np.outer(k, r))

    total = 0
    for orders in itertools.product(*([ell - 1, ell + 1] for ell in ells)):
        if 2 * max(orders) <= sum(orders):
            columns = list(zip(ells, orders, ranks, strict=True))
            six = [symbols(*three) for three in (ells, orders, ranks, *columns)]
            nine_j = np.einsum("abc,def,ghi,adg,beh,cfi", *six, optimize=True)
            legs = gaunt(*columns[0], spin=2) * gaunt(*columns[1]) * gaunt(*columns[2])
            (a1, b1), (a2, b2), (a3, b3) = map(
                radial, [tensor, scalar, scalar], "BTT", ells, orders
            )
            local = 2 * 100 * r**2 @ (a1 * b2 * b3 + b1 * a2 * b3 + b1 * b2 * a3)
            total += (-1) ** (sum(orders) // 2) * gaunt(*orders) * legs * nine_j * local
    total *= (8 * np.pi) ** 1.5 / 3 * 16 * np.pi**4 * 2.1e-9**2 * np.sqrt(8) / 4
    expected = (-1j) ** sum(ells) * total
    assert angle_averaged(template, (1, 0, 0), ells) == pytest.approx(expected, rel=2e-3, abs=0)


@pytest.mark.validation
@pytest.mark.parametrize("lmax", [2, 7])
def test_a_low_lmax_gives_the_same_scalar_tensor_bispectrum(planck2018, lmax):
    low, high = (scalar_tensor_template("local", planck2018, "TB", limit) for limit in (lmax, LMAX))
    cases = [((0, 0, 0), (2, 2, 2))]
    if lmax > 2:
        cases.append(((0, 0, 1), (6, 7, 2)))
    for triplet, ells in cases:
        expected = angle_averaged(high, triplet, ells)
        assert angle_averaged(low, triplet, ells) == pytest.approx(expected, rel=1e-2, abs=0)


def analysis(fields, lmax, templates, **tables):
    ranges = {field: {"lmax": lmax} for field in fields}
    theory = {"cosmology": "planck2018", "lensing_bias": "ignore"}
    return {"fields": ranges, "theory": theory, "templates": templates, **tables}


@pytest.mark.parametrize(
    ("fields", "entry"),
    [("B", {}), ("TE", {"parity": "odd"}), ("TB", {"triplets": ["TBB"]})],
)
def test_a_scalar_tensor_shape_without_signal_is_refused(fields, entry):
    with pytest.raises(InputError, match="no signal"):
        read_analysis(analysis(fields, 10, {"sst-local": entry}))


@pytest.mark.validation
def test_a_run_has_the_errors_of_direct_sums_and_recovers_amplitudes(tmp_path, planck2018):
    templates = {
        "c2": {"shape": "legendre", "parameters": {"order": 2}},
        "ttb": {"shape": "sst-local", "parity": "odd"},
    }
    inject = {"c2": 3000, "ttb": 12}
    tables = {"basis": {"correlation": 0.999}, "simulations": {"count": 60, "inject": inject}}
    tree = xm.run(analysis("TB", 40, templates, **tables), tmp_path / "s.zarr", workers=1)
    spectra = cmb_spectra(planck2018, 40, lensed=True)
    exact = [
        fisher_errors(legendre_template(2, planck2018, "T", 40), "even", spectra, "T", 40)[0],
        ttb_error(scalar_tensor_template("local", planck2018, "TB", 40), spectra, 40),
    ]
    np.testing.assert_allclose(tree["results"]["sigma"], exact, rtol=3e-3)
    fnl = tree["simulations"]["fnl"]
    miss = (fnl.mean("sim") - list(inject.values())) / fnl.std("sim") * np.sqrt(60)
    assert np.abs(miss).max() < 3.5
    assert (fnl.mean("sim") > 5 * fnl.std("sim") / np.sqrt(60)).all()


def ttb_error(template, spectra, lmax):
    ell = np.arange(2, lmax + 1)
    values = geometric_weight("odd", ell, ell, ell) * template.block(
        (0, 0, 1), "odd", ell, ell, ell
    )
    weights = [1 / spectra[x, x][ell] for x in "TTB"]
    return (np.einsum("ijk,i,j,k", values**2, *weights) / 2) ** -0.5
