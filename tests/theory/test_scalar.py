import itertools
import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import spherical_jn

from tests.primordial import distance, fisher_matrix, power
from xmodal.core.expansion.triple_sum import triple_sum
from xmodal.errors import InputError
from xmodal.theory.cosmology import Cosmology, cmb_spectra
from xmodal.theory.primordial.radial import radial_transform, radii
from xmodal.theory.primordial.scalar import radial_functions, shape_template
from xmodal.theory.primordial.separable import separable_template
from xmodal.theory.primordial.shapes import SHAPES
from xmodal.theory.transfer import Resolution, scalar_transfers

STANDARD = ("local", "equilateral", "orthogonal")


def value(template, triplet, *ells):
    return template.block(triplet, "even", *np.array(ells)[:, None]).item()


def test_transfers_rebuild_cambs_spectra(planck2018):
    transfers = scalar_transfers(planck2018, 300)
    spectra = cmb_spectra(planck2018, 400, lensed=False)
    np.testing.assert_allclose(transfers.power, power(transfers.k), rtol=1e-4)
    for field in "TE":
        expected = spectra[field, field][transfers.ell]
        np.testing.assert_allclose(transfers.spectrum(field), expected, rtol=5e-3)


def test_sachs_wolfe_limit_has_its_closed_forms(planck2018):
    real = scalar_transfers(planck2018, 6)
    delta = -spherical_jn(real.ell[:, None], real.k * real.distance) / 5
    transfers = replace(real, delta={"T": delta}, power=real.k**-3)
    grid = radii(transfers, Resolution(), 0)
    radial = radial_transform(transfers, "T", transfers.power_legs, grid)[0]
    local, constant = (
        triple_sum(SHAPES[name].separate(transfers).core, grid.weight, [radial], (0, 0, 0))
        for name in ("local", "constant")
    )
    ells = np.array(np.meshgrid(*[real.ell] * 3, indexing="ij"))
    c1, c2, c3 = 1 / (25 * np.pi * ells * (ells + 1))
    np.testing.assert_allclose(local, -6 * (c1 * c2 + c2 * c3 + c3 * c1), rtol=1e-3)
    total = ells.sum(axis=0)
    expected = -18 / 625 / np.prod(2 * ells + 1, axis=0) * (1 / total + 1 / (total + 3))
    np.testing.assert_allclose(constant, expected, rtol=1e-3)


def test_local_bispectrum_is_cambs(outside_values, planck2018):
    table = np.loadtxt(outside_values / "camb-local.txt")
    template = shape_template("local", {}, planck2018, "TE", 300)
    for column, triplet in enumerate(itertools.product((0, 1), repeat=3), start=3):
        ours = [value(template, triplet, *ells) for ells in table[:, :3].astype(int)]
        assert np.median(np.abs(ours / table[:, column] - 1)) < 2e-3


@pytest.mark.parametrize("lmax", [300, pytest.param(500, marks=pytest.mark.validation)])
@pytest.mark.parametrize("fields", ["T", "TE"])
def test_fisher_errors_are_ksws(outside_values, planck2018, fields, lmax):
    expected = json.loads((outside_values / "ksw/expected.json").read_text())
    templates = [shape_template(name, {}, planck2018, fields, lmax) for name in STANDARD]
    fisher = fisher_matrix(templates, planck2018, lmax, lmin=[2] * len(fields), stride=5)
    sigma = [expected["sigma"][str(lmax)][fields][name] for name in STANDARD]
    np.testing.assert_allclose(np.diag(fisher) ** -0.5, sigma, rtol=2e-3)


@pytest.mark.validation
@pytest.mark.parametrize(("model", "sigma"), [("planck2013", 52.07), ("planck2018", 53.41)])
def test_equilateral_error_without_the_lowest_e_modes(request, model, sigma):
    cosmology = request.getfixturevalue(model)
    template = shape_template("equilateral", {}, cosmology, "TE", 500)
    fisher = fisher_matrix([template], cosmology, 500, lmin=(2, 35), stride=5)
    assert fisher.item() ** -0.5 == pytest.approx(sigma, rel=2e-3)


def test_finer_grids_and_no_compression_change_little(planck2018):
    finer = Resolution(ell=2, k=1.3, r=2, r_max=1.2)
    exact = separable_template(
        SHAPES["orthogonal"].separate, planck2018, "TE", 120, resolution=finer, tolerance=1e-6
    )
    template = shape_template("orthogonal", {}, planck2018, "TE", 120)
    assert all(len(functions) < 25 for functions in template.factors().functions)
    for lmax, lmin in [(120, 2), (120, 35), (30, 2)]:
        assert distance(template, exact, planck2018, lmax, lmin=(2, lmin)) < 2e-3


def test_grids_that_are_too_coarse_are_refined_or_refused(planck2018):
    def build(**factors):
        return separable_template(
            SHAPES["orthogonal"].separate, planck2018, "TE", 40, resolution=Resolution(**factors)
        )

    assert distance(build(r=1 / 4), build(), planck2018, 40) < 3e-3
    with pytest.raises(InputError, match="does not converge on the finest grid in r"):
        build(r=1 / 64)


def test_fields_may_come_in_any_order_among_others(planck2018):
    plain = shape_template("equilateral", {}, planck2018, ("T", "E"), 20)
    mixed = pickle.loads(
        pickle.dumps(shape_template("equilateral", {}, planck2018, ("E", "mu", "T"), 20))
    )
    assert sorted(mixed.factors().cores) == [(0, 0, 0), (0, 0, 2), (0, 2, 2), (2, 2, 2)]
    assert mixed.factors().functions[1].shape == (0, 21)
    assert not any(functions[:, :2].any() for functions in mixed.factors().functions)
    for triplet in itertools.product((0, 1), repeat=3):
        renamed = tuple(2 - 2 * x for x in triplet)
        assert value(mixed, renamed, 5, 12, 15) == pytest.approx(
            value(plain, triplet, 5, 12, 15), rel=1e-9, abs=0
        )


@pytest.mark.parametrize("lmax", [2, 4, 37, 38])
def test_a_low_lmax_gives_the_same_bispectrum(planck2018, lmax):
    low, high = (shape_template("local", {}, planck2018, "E", limit) for limit in (lmax, 60))
    assert low.factors().functions[0].shape[1] == lmax + 1
    assert distance(low, high, planck2018, lmax, lmin=(2,)) < 3e-3


def test_radial_functions_are_their_integrals(planck2018):
    transfers = scalar_transfers(planck2018, 120)
    functions = radial_functions(planck2018, "E", 120)
    k, node = transfers.k, 45
    ell = transfers.ell[node]
    kernel = (
        2 / np.pi * k**2 * transfers.delta["E"][node] * spherical_jn(ell, k * transfers.distance)
    )
    assert functions.shape == (2, 121)
    np.testing.assert_allclose(
        functions[:, ell], [kernel, kernel * power(k)] @ transfers.dk, rtol=1e-4
    )


@pytest.mark.validation
def test_the_primordial_spectrum_runs_and_other_cosmologies_converge():
    model = {"H0": 50.0, "ombh2": 0.03, "omch2": 0.2, "tau": 0.2, "w": -0.8, "As": 2.1e-9}
    cosmology = Cosmology(model | {"ns": 0.9649, "nrun": -0.03})
    transfers = scalar_transfers(cosmology, 100)
    running = np.exp(-0.015 * np.log(transfers.k / 0.05) ** 2)
    np.testing.assert_allclose(transfers.power, power(transfers.k) * running, rtol=1e-4)
    finer = Resolution(ell=2, k=1.3, k_max=1.3, r=2, r_max=1.2)
    exact = separable_template(
        SHAPES["orthogonal"].separate, cosmology, "TE", 100, resolution=finer
    )
    assert (
        distance(shape_template("orthogonal", {}, cosmology, "TE", 100), exact, cosmology, 100)
        < 3e-3
    )


def test_curvature_and_fields_without_signal_are_refused(planck2018):
    with pytest.raises(InputError, match=r"flat universe.*omk"):
        shape_template("local", {}, Cosmology({**planck2018.parameters, "omk": 0.01}), "T", 20)
    with pytest.raises(InputError, match="only in T and E, and the fields are B, mu"):
        shape_template("local", {}, planck2018, ("B", "mu"), 20)
