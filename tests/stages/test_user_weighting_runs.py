"""Whole analyses with a weighting of the user's, on skies that healpy and numpy alone have made."""

import itertools

import healpy as hp
import numpy as np
import pytest
from distributed import Client, LocalCluster
from pixell import curvedsky, enmap

import xmodal as xm
from tests import images, quadratic, weightings
from tests.stages.test_user_weighting import FILE, QUICK, data
from tests.weightings import BAND, HITS, LMAX, MASK, NSIDE, analysis, inverse_covariance, isotropic

pytestmark = [pytest.mark.validation, pytest.mark.filterwarnings("ignore::xmodal.ResultWarning")]

EVEN_HITS = np.ones_like(HITS)
PAIRS = 300


def run(tables, store):
    return xm.run(tables, store, workers=1, progress=False)


def pairs_of_skies(fields, hits, observe=lambda maps: maps, count=PAIRS):
    """The table [data] of pairs of noisy maps with amplitudes of 1 and −1."""
    maps = []
    for seed in range(count):
        pair = quadratic.pair(fields, BAND, NSIDE, seed)
        maps += [observe(sky + weightings.noise(seed, len(sky), hits)) for sky in pair]
    return {"maps": maps, "units": "uK", "check_power": False}


def assert_recovered(fnl, error, response_error):
    """Check the mean and the scatter of amplitudes of `pairs_of_skies`, to 3.5 standard errors."""
    mean, standard_error = quadratic.half_difference(fnl)
    scatter = fnl[::2].std().item() / error
    print(f"recovered {mean.item():.3f} ± {standard_error.item():.3f}, scatter {scatter:.3f}")
    assert abs(mean - 1) < 3.5 * np.hypot(standard_error, response_error)
    assert standard_error < 0.1
    # The amplitudes have a kurtosis of 5 to 10 at so low an lmax, and σ is good to 2 %.
    assert abs(scatter - 1) < 3.5 * np.hypot(np.sqrt(1.5 / (fnl.size // 2)), 0.02)


def assert_all_recovered(tree):
    templates = tree["templates"]
    response_error = abs(templates["mask_response_error"] / templates["mask_response"]).item()
    results = tree["results"].dataset.isel(template=0)
    assert_recovered(results["fnl"], results["error"].item(), response_error)


def test_a_function_of_healpy_reproduces_isotropic_weighting(tmp_path):
    """The two take σ from different numbers of pools, so it agrees less closely."""
    tables = {"data": data(), "experiment": {"noise": 0.0}, "simulations": {"count": 20}}
    tables["data"]["check_power"] = False
    weight = 1 / quadratic.spectra("T", LMAX).clip(1e-9)
    users = run(analysis(tmp_path, isotropic(weight), **tables), tmp_path / "users")
    built_in = run(analysis(tmp_path, "isotropic", **tables), tmp_path / "built-in")
    beta = built_in["data"]["beta"]
    np.testing.assert_allclose(users["data"]["beta"], beta, atol=1e-3 * abs(beta).max().item())
    np.testing.assert_allclose(users["results"]["fnl"], built_in["results"]["fnl"], rtol=1e-3)
    np.testing.assert_allclose(users["results"]["sigma"], built_in["results"]["sigma"], rtol=0.05)


def test_a_dense_inverse_reproduces_optimal_weighting(tmp_path):
    """The amplitudes, their errors, χ² and the reconstruction all agree."""
    tables = {"data": pairs_of_skies("T", HITS, count=4), "experiment": {"hits": HITS}}
    users = run(analysis(tmp_path, weightings.exact(), **tables), tmp_path / "users")
    optimal = run(analysis(tmp_path, "optimal", **tables), tmp_path / "optimal")
    sigma = optimal["results"]["sigma"].item()
    shift = abs(users["results"]["fnl"] - optimal["results"]["fnl"]).max().item() / sigma
    print(f"sigma {users['results']['sigma'].item() / sigma:.4f}, shift {shift:.4f}")
    assert users["results"]["sigma"].item() == pytest.approx(sigma, rel=0.01)
    assert shift < 0.05
    np.testing.assert_allclose(users["results"]["chi2"], optimal["results"]["chi2"], rtol=0.05)
    bispectra = [xm.reconstruct(tree["data"], tree["basis"]).values for tree in (users, optimal)]
    assert np.linalg.norm(bispectra[0] - bispectra[1]) < 0.05 * np.linalg.norm(bispectra[1])


def weighting_of(name):
    """A function with its fields and hits."""
    match name:
        case "dense":
            return weightings.exact("TE"), "TE", HITS
        case "wiener-filtered":
            weight = quadratic.spectra("TE", LMAX) @ inverse_covariance("TE")
            return isotropic(1e6 * weight), "TE", HITS
        case "unstated-taper":
            return isotropic(inverse_covariance(), MASK * (1 + weightings.X) ** 2), "T", EVEN_HITS
    ell = np.arange(LMAX + 1)[:, None, None]
    return isotropic(inverse_covariance() * ell**3), "T", EVEN_HITS


@pytest.mark.parametrize("name", ["dense", "wiener-filtered", "unstated-taper", "steep"])
def test_the_signal_is_recovered_with_the_stated_error(tmp_path, name):
    """Only the first function is near the inverse covariance, and has a law for χ²."""
    weighting, fields, hits = weighting_of(name)
    tables = {"data": pairs_of_skies(fields, hits), "cuts": {"lmax": 11}}
    tree = run(analysis(tmp_path, weighting, fields, {"hits": hits}, **tables), tmp_path / "store")
    assert_all_recovered(tree)
    cut = tree["cuts"].dataset.isel(cut=0, template=0)
    assert_recovered(cut["fnl"], cut["error"].item(), cut["response_error"].item())

    is_far = name != "dense"
    assert any("far from the inverse" in text for text in tree.attrs["warnings"]) == is_far
    assert tree["results"]["chi2_probability"].isnull().all() == is_far
    assert tree["basis"]["leg_response"].isnull().any() == is_far


def test_the_signal_is_recovered_through_a_filter_and_in_a_scan(tmp_path):
    """The function knows nothing of the filter."""

    def remove_low_m(maps):
        return quadratic.remove_low_m(maps, below=2)

    tables = analysis(
        tmp_path,
        weightings.exact(),
        experiment={"hits": HITS, "filter": remove_low_m},
        data=pairs_of_skies("T", HITS, remove_low_m),
    )
    tables["templates"]["tilted"] = {**tables["templates"]["one"], "parameters": {"tilt": [0, 1]}}
    tree = run(tables, tmp_path / "store")
    results = tree["results"].dataset.sel(template="one")
    assert_recovered(results["fnl"], results["error"].item(), 0.01)
    point = tree["scans/tilted"].dataset.sel(tilt=0)
    assert_recovered(point["fnl"], point["error"].item(), 0.01)


def test_the_signal_is_recovered_from_alms(tmp_path):
    pairs = [quadratic.alm_pair("T", BAND, seed) for seed in range(PAIRS)]
    alms = [np.array(alm) for alm in itertools.chain(*pairs)]
    tables = {"data": {"alms": alms, "units": "uK"}, "experiment": {"noise": None}}
    tree = run(analysis(tmp_path, isotropic(inverse_covariance()), **tables), tmp_path / "store")
    assert_all_recovered(tree)


def test_the_signal_is_recovered_from_a_car_patch(tmp_path):
    """The function transforms the image with pixell."""
    geometry = images.patch(7.5, np.s_[4:20], np.s_[:36])
    weight = inverse_covariance()[:, 0, 0]

    def weighting(image):
        alm = curvedsky.map2alm(enmap.enmap(image, geometry[1]), lmax=LMAX, method="cyl")
        return hp.almxfl(alm[0], weight)

    maps = [sky for seed in range(PAIRS) for sky in images.pair("T", BAND, geometry, seed)]
    tables = {"data": {"maps": maps, "units": "uK"}, "experiment": {"mask": None, "noise": None}}
    assert_all_recovered(run(analysis(tmp_path, weighting, **tables), tmp_path / "store"))


def test_a_null_test_has_the_error_of_the_noise(tmp_path):
    """The maps are white noise from numpy, with hits that vary 150-fold."""
    maps = [weightings.noise(seed) for seed in range(600)]
    tables = {"data": {"maps": maps, "units": "uK", "null": True}, "experiment": {"hits": HITS}}
    results = run(analysis(tmp_path, weightings.exact(), **tables), tmp_path / "store")["results"]
    scatter = (results["fnl"] / results["error"]).std().item()
    print(f"scatter {scatter:.3f}")
    assert scatter == pytest.approx(1, abs=0.15)


def test_worker_processes_and_the_stages_give_the_numbers_of_a_run(tmp_path):
    """The function comes from a file, which no worker has imported."""
    file = tmp_path / "mine.py"
    file.write_text(FILE.format(noise=0.003))
    tables = analysis(tmp_path, f"{file}:weight", data=data(), simulations=QUICK)
    expected = run(tables, tmp_path / "local")["results"]

    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1"}
    with LocalCluster(**options, dashboard_address=None) as cluster, Client(cluster):
        on_cluster = xm.run(tables, tmp_path / "cluster", progress=False)["results"]
        bispectra = xm.load_templates(tables)
        basis = xm.make_basis(xm.load_spectra(tables), bispectra, analysis=tables)
        templates = xm.calibrate(xm.project(bispectra, basis), basis, tables)
        simulations = xm.load_maps(tables, "simulations")
        beta = xm.measure(xm.load_maps(tables), basis, simulations=simulations)
        by_stages = xm.estimate(beta, templates).compute()
    for results, name in itertools.product((on_cluster, by_stages), ("fnl", "sigma")):
        np.testing.assert_allclose(results[name], expected[name], rtol=1e-4)


def test_the_likelihood_agrees_with_optimal_weighting(tmp_path):
    """So does the bias from lensing."""
    tables = {
        "data": pairs_of_skies("T", HITS, count=1),
        "basis": {"kind": "primordial", "size": 4},
    }
    tables |= {"templates": {}, "simulations": {"count": 10, "response_rounds": 4}}
    fits = []
    for name, weighting in (("users", weightings.exact()), ("optimal", "optimal")):
        full = analysis(tmp_path, weighting, experiment={"hits": HITS}, **tables)
        full["theory"] |= {"cosmology": "planck2018", "lensing_bias": "report"}
        fits.append(run(full, tmp_path / name)["likelihood"])
    for name in ("shape_scores", "shape_response", "shape_covariance", "lensing_scores"):
        users, optimal = (fit[name].values for fit in fits)
        assert np.linalg.norm(users - optimal) < 0.05 * np.linalg.norm(optimal), name
