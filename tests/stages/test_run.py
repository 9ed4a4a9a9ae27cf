"""`run` is the public stages: called by hand, they repeat it."""

import warnings

import dask
import numpy as np
import pytest

import xmodal as xm
from tests import skies
from tests.yardstick import cases


def by_hand(analysis, basis):
    projection = analysis["basis"].get("projection", "joint")
    templates = xm.project(xm.load_templates(analysis), basis, projection=projection)
    simulations = xm.load_maps(analysis, "simulations", basis=basis, templates=templates)
    beta = xm.measure(xm.load_maps(analysis), basis, simulations=simulations)["beta"]
    return xm.estimate(beta, xm.calibrate(templates, basis, analysis))


def assert_repeats(found, results):
    for suffix in ("", "_by_triplet", "_alone", "_marginal"):
        sigma = results[f"sigma{suffix}"]
        for name in (f"fnl{suffix}", f"sigma{suffix}"):
            np.testing.assert_allclose(found[name] / sigma, results[name] / sigma, 0, 1e-5)


@pytest.mark.parametrize("case", ["masked", "parities"])
def test_the_stages_repeat_a_run(case, tmp_path):
    analysis = cases.CASES[case](tmp_path)
    tree = xm.run(analysis, tmp_path / "store", progress=False)
    assert abs(tree["templates/mask_response"] - 1) > 1e-3
    own = xm.make_basis(xm.load_spectra(analysis), xm.load_templates(analysis), analysis=analysis)
    for basis in (own, tree["basis"]):
        assert_repeats(by_hand(analysis, basis).compute(), tree["results"])


def test_the_stages_take_a_runs_default_simulations_and_precision(tmp_path):
    analysis = cases.masked(tmp_path) | {
        "simulations": {"response_rounds": 2},
        "compute": {"precision": "single"},
    }
    tree = xm.run(analysis, tmp_path / "store", progress=False)
    assert xm.load_maps(analysis, "simulations").sizes["sim"] == 100
    found = by_hand(analysis, tree["basis"]).compute()
    np.testing.assert_allclose(found["fnl"], tree["results/fnl"], atol=1e-3 * found["sigma"].item())


def test_building_the_stages_of_a_masked_sky_computes_nothing(tmp_path):
    analysis = cases.masked(tmp_path)
    basis = xm.make_basis(xm.load_spectra(analysis), size=2)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        assert by_hand(analysis, basis)["fnl"].chunks


def test_a_masked_sky_that_meets_uncalibrated_templates_draws_a_warning(tmp_path):
    analysis = cases.masked(tmp_path)
    basis = xm.make_basis(xm.load_spectra(analysis), size=2)
    templates = xm.project(xm.load_templates(analysis), basis)
    beta = xm.measure(xm.load_maps(analysis), basis)
    with pytest.warns(UserWarning, match="masked.*sky fraction alone.*calibrate"):
        xm.estimate(beta, templates)
    with warnings.catch_warnings(action="error"):
        xm.estimate(beta, xm.calibrate(templates, basis, analysis))


def test_calibrating_changes_nothing_on_the_whole_sky(tmp_path):
    analysis = skies.analysis(tmp_path)
    basis = xm.make_basis(xm.load_spectra(analysis), size=2)
    templates = xm.project(xm.load_templates(analysis), basis).compute()
    assert xm.calibrate(templates, basis, analysis).equals(templates)


def test_changed_multipoles_are_measured_as_they_are(tmp_path):
    """`measure` makes untouched skies by itself, and must not do so for any others."""
    analysis = cases.masked(tmp_path)
    basis, alm = xm.make_basis(xm.load_spectra(analysis), size=2), xm.load_maps(analysis)
    beta, changed = xm.measure(alm, basis)["beta"].values, alm.copy()
    changed[0] = 2 * changed[0]
    factors = np.reshape([8, 1], (2, 1, 1, 1))
    np.testing.assert_allclose(xm.measure(changed, basis)["beta"], factors * beta, atol=1e-12)
    swapped = alm.assign_coords(field=["E", "T"])
    found, expected = (xm.measure(own, basis)["beta"] for own in (swapped, swapped.compute()))
    np.testing.assert_allclose(found, expected, rtol=1e-10)
