"""Whole analyses with optimal weighting."""

import itertools
import json
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import xarray as xr

import xmodal as xm
from tests import quadratic, skies
from xmodal.analysis.inputs import read_analysis
from xmodal.io.text import read_toml
from xmodal.planning.machine import Machine
from xmodal.planning.plan import make_plan
from xmodal.stages.survey import survey_of

NSIDE, LMAX, BAND = 8, 14, 23
X, _, Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
MASK, HITS = 1.0 * (Z > -0.3), np.exp(2.5 * X)
QUICK = {"count": 2, "response_rounds": 0}


def analysis_of(folder, weighting="optimal", fields="T", experiment=(), **tables):
    spectra = skies.write_spectra(folder / "cl.txt", quadratic.spectra(fields, BAND))
    instrument = {"pixel_window": False, "noise": 1500.0, "mask": MASK, "hits": HITS}
    instrument |= {"weighting": weighting, **dict(experiment)}
    return {
        "fields": {field: {"lmax": LMAX} for field in fields},
        "theory": {"spectra": spectra},
        "experiment": {key: own for key, own in instrument.items() if own is not None},
        "basis": {"correlation": 0.9999},
        "templates": {"one": {"function": quadratic.bispectrum, "form": "reduced"}},
        **tables,
    }


def noise(seed, level=1500.0):
    variance = 1 / HITS / np.average(1 / HITS, weights=MASK)
    deviation = level / hp.nside2resol(NSIDE, arcmin=True) * np.sqrt(variance)
    return deviation * np.random.default_rng([seed, 2]).normal(size=X.size)


def data(seed=0, **options):
    return {
        "maps": [quadratic.pair("T", BAND, NSIDE, seed)[0] + noise(seed, **options)],
        "units": "uK",
    }


def run(analysis, store):
    return xm.run(analysis, store, workers=1, progress=False)


def weighted(analysis, pairs):
    weighting = survey_of(read_analysis(analysis)).weighting.compute()
    alm = np.array([weighting.apply({"T": own[0]}) for own in itertools.chain(*pairs)])
    return xr.DataArray(alm, {"field": ["T"], "map": np.arange(len(alm))}, ("map", "field", "lm"))


@pytest.mark.validation
@pytest.mark.parametrize("name", ["optimal-clean", "optimal-noisy"])
def test_the_exact_estimator(outside_values, tmp_path, monkeypatch, name):
    monkeypatch.chdir(outside_values / name)
    expected = json.loads(Path("expected.json").read_text())
    results = run(read_toml("analysis.toml"), tmp_path / "store")["results"]
    assert results["sigma"].item() == pytest.approx(expected["sigma"], rel=0.04)
    shifts = (results["fnl"].values.ravel() - expected["fnl"]) / expected["sigma"]
    assert np.sqrt(np.mean(shifts**2)) < 0.2


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    """Forecasts by each weighting."""
    folders = {own: tmp_path_factory.mktemp(own) for own in ("optimal", "isotropic")}
    tables = {"simulations": {"response_rounds": 160}}
    return {k: run(analysis_of(own, k, **tables), own / "store") for k, own in folders.items()}


@pytest.fixture(scope="module")
def beta(calibrated, tmp_path_factory):
    """Of 400 pairs of skies that healpy makes, with the linear term."""
    analysis = analysis_of(tmp_path_factory.mktemp("pairs"))
    pairs = ([own + noise(n) for own in quadratic.pair("T", BAND, NSIDE, n)] for n in range(400))
    maps = weighted(analysis, pairs)
    simulations = xm.load_maps(analysis | {"simulations": {"count": 100}}, "simulations").compute()
    return xm.measure(maps, calibrated["optimal"]["basis"], simulations=simulations)[
        "beta"
    ].compute()


def test_a_signal_is_recovered_with_the_scatter_that_sigma_gives(calibrated, beta):
    results = xm.estimate(beta, calibrated["optimal"]["templates"]).compute()
    mean, error = quadratic.half_difference(results["fnl"])
    assert error < 0.05
    assert abs(mean - 1) < 3 * error
    assert results["fnl"][::2].std().item() == pytest.approx(results["sigma"].item(), rel=0.15)


@pytest.mark.validation
def test_the_reconstruction_is_roughly_right(tmp_path):
    """It takes multipoles well above those of the pattern."""
    x, _, z = hp.pix2vec(16, np.arange(12 * 16**2))
    experiment = {"mask": 1.0 * (z > -0.3), "hits": np.exp(2.5 * x), "noise": 800.0}
    analysis = analysis_of(tmp_path, experiment=experiment, simulations={"response_rounds": 4})
    analysis["fields"]["T"]["lmax"] = 30
    analysis["theory"]["spectra"] = skies.write_spectra(
        tmp_path / "cl.txt", quadratic.spectra("T", 46)
    )
    basis = run(analysis, tmp_path / "store")["basis"]
    pairs = (quadratic.pair("T", 46, 16, seed) for seed in range(500))
    beta = xm.measure(weighted(analysis, pairs), basis)["beta"].compute()
    mean = beta.isel(map=0, drop=True).copy(data=quadratic.half_difference(beta)[0].data)
    found = xm.reconstruct(mean, basis, form="reduced").sel(triplet="TTT").values
    for ells in ((4, 20, 20), (10, 10, 10), (10, 24, 24)):
        assert found[ells] == pytest.approx(quadratic.bispectrum("TTT", *np.array(ells)), rel=0.25)


def test_sigma_is_the_fisher_error(calibrated):
    templates, sigma = calibrated["optimal"]["templates"], calibrated["optimal"]["results"]["sigma"]
    assert sigma.item() == pytest.approx(templates["response"].sum().item() ** -0.5, rel=0.08)


def test_an_isotropic_run_says_what_it_loses(calibrated):
    optimal, isotropic = (own["results"]["sigma"].item() for own in calibrated.values())
    (note,) = [own for own in calibrated["isotropic"].attrs["notes"] if '"optimal"' in own]
    assert optimal < 0.7 * isotropic
    assert int(note.partition("roughly ")[2][:2]) == pytest.approx(
        100 - 100 * optimal / isotropic, abs=10
    )


def test_the_plan_gives_that_advice_before_the_run(calibrated, tmp_path, monkeypatch):
    monkeypatch.setattr("xmodal.planning.plan.inspect_machine", lambda _: Machine())
    (note,) = [own for own in calibrated["isotropic"].attrs["notes"] if '"optimal"' in own]
    assert note in make_plan(analysis_of(tmp_path, "isotropic")).notes
    assert not any('"optimal"' in text for text in make_plan(analysis_of(tmp_path)).notes)
    even = analysis_of(tmp_path, "isotropic", experiment={"hits": 1 + 0.1 * X})
    assert not any('"optimal"' in text for text in make_plan(even).notes)


def test_the_gain_where_noise_dominates_is_that_of_inverse_variance_weights(tmp_path, monkeypatch):
    """A cubic estimator's variance then goes as ⟨N³⟩ without weights, and 1 / ⟨N⁻³⟩ with them."""
    monkeypatch.setattr("xmodal.planning.plan.inspect_machine", lambda _: Machine())
    hits = np.where(X > 0, 2.0, 1.0)
    experiment = {"mask": None, "hits": hits, "noise": 1e7}
    gain = 1 - (np.mean(hits**3) * np.mean(hits**-3)) ** -0.5
    note = make_plan(analysis_of(tmp_path, "isotropic", experiment=experiment)).notes[0]
    assert note.count(f"{gain:.0%}") == 2


def test_it_says_nothing_where_there_is_little_to_gain(tmp_path):
    analysis = analysis_of(tmp_path, "isotropic", experiment={"hits": 1 + 0.1 * X})
    assert "optimal" not in str(run(analysis, tmp_path / "store").attrs["notes"])


@pytest.mark.validation
def test_the_store_and_the_progress_have_the_residual(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("xmodal.sky.optimal.preconditioner._DENSE_UNKNOWNS", (30, 30))
    analysis = analysis_of(tmp_path, data=data(), simulations=QUICK)
    tree = xm.run(analysis, tmp_path / "store")
    assert "residual of" in caplog.text
    for group, dim in (("data", "map"), ("simulations", "sim")):
        residual = tree[group]["solver_residual"]
        assert residual.dims == (dim,)
        assert (residual > 1e-5).all() and (residual < 0.1).all()

    # The stages give what the run does.
    beta = xm.measure(
        xm.load_maps(analysis), tree["basis"], simulations=xm.load_maps(analysis, "simulations")
    )
    with pytest.warns(xm.ResultWarning, match=r"calibrate"):
        found = xm.estimate(beta, tree["templates"])
    np.testing.assert_allclose(found["fnl"], tree["results"]["fnl"], rtol=1e-5)


def test_the_weighting_of_a_store_cannot_change(tmp_path):
    for first, second in (("optimal", "isotropic"), ("isotropic", "optimal")):
        run(analysis_of(tmp_path, first, simulations={"response_rounds": 0}), tmp_path / first)
        with pytest.raises(xm.InputError, match=r"change to experiment.weighting would"):
            run(analysis_of(tmp_path, second), tmp_path / first)


def test_a_basis_is_calibrated_only_for_its_own_weighting(tmp_path, calibrated):
    tree = calibrated["isotropic"]
    with pytest.raises(xm.InputError, match=r"another experiment.weighting"):
        xm.calibrate(tree["templates"], tree["basis"], analysis_of(tmp_path))


@pytest.mark.parametrize(
    "even",
    [
        {"mask": None, "hits": None},
        pytest.param({"mask": 1 + 0 * X, "hits": 7 + 0 * X}, marks=pytest.mark.validation),
    ],
)
def test_on_a_whole_even_sky_the_weightings_are_one(tmp_path, even):
    tables = {"data": {**data(level=0), "check_power": False}, "simulations": {"count": 2}}
    optimal, isotropic = (
        run(analysis_of(tmp_path, own, experiment=even, **tables), tmp_path / own)["results"]
        for own in ("optimal", "isotropic")
    )
    xr.testing.assert_allclose(
        optimal["fnl"], isotropic["fnl"], atol=1e-4 * optimal["sigma"].item()
    )


def test_the_solver_tends_to_that_as_the_noise_grows_even(tmp_path):
    """Its pixel sums are not the least-squares a_ℓm, but agree where noise is negligible."""
    alm = skies.gaussian_alm(quadratic.spectra("T", LMAX) + 1e-30, 0)
    tables = {"data": {"maps": [hp.alm2map(alm[0], NSIDE)], "units": "uK"}}
    tables["simulations"] = {"count": 0, "response_rounds": 0}
    experiment = {"mask": None, "hits": 1 + 1e-3 * X, "noise": 1.0}
    optimal, isotropic = (
        run(analysis_of(tmp_path, own, experiment=experiment, **tables), tmp_path / own)
        for own in ("optimal", "isotropic")
    )
    assert "solver_residual" in optimal["data"]
    shift = (optimal["results"]["fnl"] - isotropic["results"]["fnl"]) / optimal["results"]["sigma"]
    assert abs(shift).item() < 1e-4


@pytest.mark.validation
def test_pixels_without_hits_are_masked(tmp_path):
    tables = {"data": data(), "simulations": QUICK}
    masked = run(analysis_of(tmp_path, **tables), tmp_path / "masked")
    analysis = analysis_of(tmp_path, experiment={"mask": None, "hits": HITS * MASK}, **tables)
    tree = run(analysis, tmp_path / "store")
    np.testing.assert_allclose(tree["results"]["fnl"], masked["results"]["fnl"], rtol=1e-6)
    assert "pixels without hits are added to the mask of T" in str(tree.attrs["notes"])


def test_power_beyond_the_model_is_warned_of(tmp_path):
    tables = {"experiment": {"noise": 15.0}, "simulations": QUICK}
    for level in (15.0, 150.0):
        tree = run(analysis_of(tmp_path, data=data(level=level), **tables), tmp_path / str(level))
        assert ("times the small-scale power" in str(tree.attrs["warnings"])) == (level > 15)


def test_a_sky_fraction_is_not_enough(tmp_path):
    experiment = {"mask": None, "hits": None, "sky_fraction": 0.4}
    with pytest.raises(xm.InputError, match=r"give experiment.mask in place of sky_fraction"):
        run(analysis_of(tmp_path, experiment=experiment), tmp_path / "store")


def test_multipoles_are_masked_but_cannot_have_uneven_noise(tmp_path):
    alm = skies.gaussian_alm(quadratic.spectra("TE", LMAX) + 1e-30 * np.eye(2), 0)
    tables = {"data": {"alms": [alm], "units": "uK", "check_power": False}, "simulations": QUICK}
    with pytest.raises(xm.InputError, match="needs maps where the noise is inhomogeneous"):
        run(analysis_of(tmp_path, fields="TE", **tables), tmp_path / "store")
    tree = run(
        analysis_of(tmp_path, fields="TE", experiment={"hits": None}, **tables), tmp_path / "store"
    )
    assert tree["data"]["solver_residual"].item() < 1e-6


def test_unobserved_pixels_are_weighted_like_a_mask(tmp_path):
    tables, even = {"data": data(), "simulations": QUICK}, {"hits": None}
    masked = run(analysis_of(tmp_path, experiment=even, **tables), tmp_path / "masked")
    tables["data"]["maps"][0][:, MASK == 0] = hp.UNSEEN
    tree = run(analysis_of(tmp_path, experiment={**even, "mask": None}, **tables), tmp_path / "s")
    np.testing.assert_allclose(tree["results"]["fnl"], masked["results"]["fnl"], rtol=1e-6)


def test_a_shallow_rim_is_pointed_out(tmp_path):
    hits = np.where(abs(Z + 0.25) < 0.05, 1e-3, 1)
    analysis = analysis_of(tmp_path, experiment={"hits": hits}, simulations={"response_rounds": 0})
    median = np.average(1 / hits, weights=MASK) ** -0.5
    notes = run(analysis, tmp_path / "store").attrs["notes"]
    assert f"median pixel is taken to have {median:.2g} of it" in str(notes)


def test_a_forecast_by_patches_has_the_lensing_bias_of_its_amplitude(tmp_path):
    """Of the lensing template itself, that is 1 under any weighting."""
    analysis = analysis_of(tmp_path, experiment={"noise": 1e5}, simulations={"response_rounds": 0})
    analysis |= {"theory": {"cosmology": "planck2018", "lensing_bias": "report"}}
    results = run(analysis | {"templates": {"lensing": {}}}, tmp_path / "store")["results"]
    assert results["lensing_bias"].item() == pytest.approx(1, rel=1e-3)
