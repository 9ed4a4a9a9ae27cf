"""`run` is the public stages: called by hand, they repeat it."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import dask
import numpy as np
import pytest
from distributed import Client

import xmodal as xm
from tests import skies
from tests.yardstick import cases
from xmodal.stages.labels import attached_origin, with_origin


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


@pytest.mark.validation
@pytest.mark.parametrize("case", ["masked", "parities"])
def test_the_stages_repeat_a_run(case, tmp_path):
    analysis = cases.CASES[case](tmp_path)
    tree = xm.run(analysis, tmp_path / "store", progress=False)
    assert abs(tree["templates/mask_response"] - 1) > 1e-3
    own = xm.make_basis(xm.load_spectra(analysis), xm.load_templates(analysis), analysis=analysis)
    for basis in (own, tree["basis"]):
        assert_repeats(by_hand(analysis, basis).compute(), tree["results"])


@pytest.mark.validation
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


def test_both_forms_of_one_template_are_projected_as_two(tmp_path):
    """The reduced form leaves out the odd part."""
    analysis = cases.parities(tmp_path)
    basis = xm.make_basis(xm.load_spectra(analysis), size=2, parity="both")
    forms = {
        f: xm.load_templates(analysis, form=f)["chiral"] for f in ("reduced", "angle-averaged")
    }
    together = xm.project(forms, basis)["alpha"].compute()
    for form, array in forms.items():
        alone = xm.project({form: array}, basis)["alpha"].sel(template=form)
        np.testing.assert_allclose(together.sel(template=form), alone, atol=1e-9)


def test_a_lazy_stage_fails_without_the_errors_that_led_there(tmp_path):
    """A cluster would send them along, and they may hold credentials."""
    analysis = cases.masked(tmp_path)
    basis, alm = xm.make_basis(xm.load_spectra(analysis), size=2), xm.load_maps(analysis)

    def failing(*_, threads):
        try:
            raise OSError("https://me:secret@host")
        except OSError:
            raise xm.InputError("it cannot be read") from None

    with_origin(alm.data, replace(attached_origin(alm.data), make=failing))
    with pytest.raises(xm.InputError, match="cannot be read") as caught:
        xm.measure(alm, basis).compute()
    assert caught.value.__context__ is None


def test_lazy_inputs_can_be_pickled_or_persisted(tmp_path):
    analysis = cases.masked(tmp_path)
    basis = xm.make_basis(xm.load_spectra(analysis), size=2)
    inputs = xm.load_maps(analysis), xm.load_templates(analysis), basis

    def score(alm, bispectra, basis):
        alpha = xm.project(bispectra, basis)["alpha"]
        return (xm.measure(alm, basis)["beta"] * alpha).sum("mode").compute()

    expected = score(*inputs)
    for changed in (pickle.loads(pickle.dumps(inputs)), [own.persist() for own in inputs]):
        np.testing.assert_allclose(score(*changed), expected, rtol=1e-8)


@pytest.mark.cluster
def test_the_stages_repeat_a_run_on_a_cluster(tmp_path):
    analysis = cases.masked(tmp_path)
    tree = xm.run(analysis, tmp_path / "store", progress=False)
    options = {"processes": False, "dashboard_address": None, "protocol": "tcp"}
    with Client(host="127.0.0.1", n_workers=2, threads_per_worker=1, **options):
        spectra, bispectra = xm.load_spectra(analysis), xm.load_templates(analysis)
        basis = xm.make_basis(spectra, bispectra, analysis=analysis)
        assert_repeats(by_hand(analysis, basis).compute(), tree["results"])


@pytest.mark.cluster
def test_runs_in_several_threads_keep_to_their_own_stores(tmp_path):
    analyses = {name: cases.CASES[name](tmp_path) for name in ("masked", "scan")}

    def fnl(name, store):
        tree = xm.run(analyses[name], tmp_path / store / name, workers=1, progress=False)
        return tree["results/fnl"].values

    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(fnl, analyses, ["together"] * 2))
    for name, found in zip(analyses, together, strict=True):
        np.testing.assert_allclose(found, fnl(name, "alone"), rtol=1e-9)
