"""Every amplitude and error on a cut or filtered sky, tested on skies that healpy makes."""

from functools import partial

import healpy as hp
import numpy as np
import pytest
import xarray as xr

import xmodal as xm
from tests import quadratic, skies
from xmodal.analysis.file import read_keys
from xmodal.analysis.inputs import read_analysis
from xmodal.analysis.widening import widest_ranges
from xmodal.modal.calibration import sky_pairs
from xmodal.modal.simulation import generator
from xmodal.stages.survey import survey_of

NSIDE, LMAX, BAND = 16, 26, 46
TEMPLATE = {"function": quadratic.bispectrum, "form": "reduced"}
slow = partial(pytest.param, marks=pytest.mark.validation)


def analysis_of(folder, fields, cut, **tables):
    return {
        "fields": {field: {"lmax": LMAX} for field in fields},
        "theory": {
            "spectra": skies.write_spectra(folder / "cl.txt", quadratic.spectra(fields, BAND))
        },
        "basis": {"kind": "legendre", "size": 3},
        "templates": {"one": TEMPLATE},
        **tables,
        "experiment": {"pixel_window": False, **cut_of(cut), **tables.get("experiment", {})},
    }


def cut_of(name):
    return {"mask": quadratic.cut(name, NSIDE)} if name else {"nside": NSIDE}


def calibrated(analysis):
    """The basis and the templates of an analysis, as the stages give them."""
    bispectra = xm.load_templates(analysis)
    basis = xm.make_basis(xm.load_spectra(analysis), bispectra, analysis=analysis).compute()
    return basis, xm.calibrate(xm.project(bispectra, basis).compute(), basis, analysis).compute()


def mean_beta(analysis, basis, pairs):
    """Half the difference in β of each pair of maps, over the dimension `pair`."""
    weighting = survey_of(read_analysis({**analysis, "templates": {}})).weighting.compute()
    alm = [weighting.apply(dict(zip("TQU", maps, strict=False))) for pair in pairs for maps in pair]
    array = xr.DataArray(np.array(alm), {"field": basis["field"].values}, ("pair", "field", "lm"))
    beta = xm.measure(array, basis)["beta"].compute()
    return (beta[::2] - beta[1::2]) / 2


def assert_recovered(values, tolerance=0.05):
    assert (values.std("pair") / values.sizes["pair"] ** 0.5 < tolerance / 2).all()
    np.testing.assert_allclose(values.mean("pair"), 1, atol=tolerance)


@pytest.fixture(scope="module")
def pairs():
    return [quadratic.pair("T", BAND, NSIDE, seed) for seed in range(2500)]


@pytest.mark.validation
@pytest.mark.parametrize(
    "cut, filtered",
    [("galactic", 0), slow("galactic", 1), slow("patch", 0), slow("patch", 1), slow("", 1)],
)
def test_a_template_and_a_scan_are_recovered_in_a_small_basis(tmp_path, pairs, cut, filtered):
    templates = {"one": TEMPLATE, "scan": {**TEMPLATE, "parameters": {"tilt": [-1, 0, 1]}}}
    analysis = analysis_of(tmp_path, "T", cut, templates=templates)
    pairs = pairs if cut == "patch" else pairs[:500]
    if filtered:
        analysis["experiment"]["filter"] = quadratic.remove_low_m
        pairs = [list(map(quadratic.remove_low_m, pair)) for pair in pairs]
    basis, templates = calibrated(analysis)
    found = xm.estimate(mean_beta(analysis, basis, pairs), templates)
    assert_recovered(found["fnl"].sel(template=["one", "scan (tilt = 0.0)"]))
    assert templates["mask_response_error"][0] < 0.02 * templates["mask_response"][0]
    if filtered or cut == "patch":
        assert templates["mask_response"][0] < 0.7


@pytest.mark.validation
def test_each_triplet_is_recovered_when_their_amplitudes_differ(tmp_path):
    # E changes sign, which leaves T and E anticorrelated and turns TTE and EEE over.
    matrix = quadratic.spectra("TE", BAND) * [[1, -1], [-1, 1]]
    analysis = analysis_of(tmp_path, "TE", "galactic")
    analysis["theory"]["spectra"] = skies.write_spectra(tmp_path / "flipped.txt", matrix)
    flip = np.c_[[1, -1, -1]]
    pairs = [[flip * m for m in quadratic.pair("TE", BAND, NSIDE, seed)] for seed in range(900)]
    basis, templates = calibrated(analysis)
    found = xm.estimate(mean_beta(analysis, basis, pairs), templates)["fnl_by_triplet"]
    assert_recovered(found * xr.DataArray([1, -1, 1, -1], dims="triplet"))


@pytest.mark.validation
@pytest.mark.parametrize("purify_b", [False, True])
def test_faint_b_modes_are_recovered_beside_the_e_modes_that_leak_into_them(tmp_path, purify_b):
    """B is a tenth of E in size. It is correlated with E, and every triplet has signal."""
    analysis = analysis_of(tmp_path, "EB", "galactic", experiment={"purify_b": purify_b})
    matrix = quadratic.spectra("EB", BAND)
    analysis["theory"]["spectra"] = skies.write_spectra(tmp_path / "eb.txt", matrix, "EB")
    pairs = [quadratic.pair("TEB", BAND, NSIDE, seed) for seed in range(1200)]
    basis, templates = calibrated(analysis)
    fnl = xm.estimate(mean_beta(analysis, basis, pairs), templates)["fnl"].values
    monte_carlo_error = (templates["mask_response_error"] / templates["mask_response"]).item()
    error = np.hypot(fnl.std() / fnl.size**0.5, monte_carlo_error)
    assert abs(fnl.mean() - 1) < 3 * error
    assert error < (0.02 if purify_b else 0.05)


@pytest.mark.validation
def test_a_run_calibrates_its_scans_as_the_stages_do(tmp_path, pairs):
    scan = {"scan": {**TEMPLATE, "parameters": {"tilt": [0, 1]}}}
    tables = {"data": {"maps": pairs[0], "units": "uK"}, "templates": scan}
    analysis = analysis_of(tmp_path, "T", "patch", **tables)
    analysis["simulations"] = {"count": 0, "response_rounds": 8}
    tree = xm.run(analysis, tmp_path / "store", workers=1, progress=False)
    expected = xm.estimate(tree["data"], calibrated(analysis)[1])
    for name in ("fnl", "sigma"):
        np.testing.assert_allclose(tree["scans/scan"][name], expected[name], rtol=1e-5)


def test_two_labels_of_one_shape_are_both_calibrated(tmp_path):
    templates = {label: {"shape": "point-sources"} for label in "ab"}
    tables = {"templates": templates, "simulations": {"response_rounds": 2}}
    one, other = calibrated(analysis_of(tmp_path, "T", "galactic", **tables))[1]["mask_response"]
    assert one.item() == pytest.approx(other.item()) == pytest.approx(1, abs=0.2)


def test_a_filter_acts_on_alms_before_they_are_cut(tmp_path, pairs):
    weight = 1.0 * (hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[0] > 0.5)
    experiment, found = {"filter": lambda maps: maps * weight}, []
    for data in ({"maps": [pairs[0][0]]}, {"alms": [hp.map2alm(pairs[0][0][0], LMAX)]}):
        tables = {"data": {**data, "units": "uK"}, "simulations": {"response_rounds": 8}}
        analysis = analysis_of(tmp_path, "T", "", experiment=experiment, **tables)
        analysis["templates"] = {"point-sources": {}}
        found.append(calibrated(analysis)[1]["mask_response"].item())
    assert found[1] == pytest.approx(found[0], rel=0.02)


def test_calibrate_knows_templates_by_their_values_and_checks_the_mask(tmp_path):
    templates = {"one": TEMPLATE, "flat": {"shape": "point-sources"}}
    tables = {"templates": templates, "simulations": {"response_rounds": 2}}
    analysis = analysis_of(tmp_path, "T", "galactic", **tables) | {
        "basis": {"kind": "legendre", "size": 1}
    }
    basis, templates = calibrated(analysis)
    again = xm.calibrate(templates, basis, analysis)
    np.testing.assert_allclose(again["alpha_whitened"], templates["alpha_whitened"])
    swapped = templates.assign_coords(template=["flat", "one"], template2=["flat", "one"])
    with pytest.warns(xm.ResultWarning, match="analysis does not define it"):
        found = xm.calibrate(swapped, basis, analysis).compute()
    np.testing.assert_allclose(found["injected_correlation"], templates["correlation"])
    analysis["experiment"] |= cut_of("patch")
    with pytest.raises(xm.InputError, match="made for a sky fraction of"):
        xm.calibrate(templates, basis, analysis).compute()


@pytest.mark.validation
def test_the_reconstruction_is_recovered_at_low_multipoles(tmp_path, pairs):
    tables = {"basis": {"correlation": 0.999}, "simulations": {"response_rounds": 2}}
    analysis = analysis_of(
        tmp_path, "T", "galactic", experiment={"filter": quadratic.remove_low_m}, **tables
    )
    basis, templates = calibrated(analysis)
    beta = mean_beta(analysis, basis, [map(quadratic.remove_low_m, pair) for pair in pairs[:500]])
    low, high = np.c_[4:10:2], np.arange(14, 22)

    def recovered(basis, **options):
        found = xm.reconstruct(beta.mean("pair"), basis, form="reduced", **options).values[0]
        return np.mean(found[low, high, high] / quadratic.bispectrum("TTT", low, high, high))

    assert recovered(basis, templates=templates) == pytest.approx(1, abs=0.15)
    assert recovered(basis) == pytest.approx(1, abs=0.15)  # from the analysis that it remembers
    with pytest.warns(xm.ResultWarning, match="sky fraction alone.*calibrate"):
        assert recovered(basis.drop_encoding()) < 0.5


@pytest.mark.parametrize("cut, count", [("galactic", 300), ("patch", 2500)])
@pytest.mark.validation
def test_the_lensing_bias_is_that_of_lensed_maps(cut, count):
    spectra, with_potential = quadratic.planck_spectra(BAND)
    analysis = {
        "fields": {"T": {"lmax": LMAX}},
        "theory": {"cosmology": "planck2018"},
        "experiment": {"pixel_window": False, **cut_of(cut)},
        "templates": {"one": TEMPLATE},
    }
    basis, templates = calibrated(analysis)
    pairs = [quadratic.lensed_pair(spectra[0], with_potential, NSIDE, n) for n in range(count)]
    found = xm.estimate(mean_beta(analysis, basis, pairs), templates)
    assert_recovered(found["fnl"] / found["lensing_bias"], 0.1)


@pytest.mark.validation
def test_sigma_is_the_scatter_on_a_patch(tmp_path):
    power = quadratic.potential(np.arange(BAND + 1))
    maps = [hp.alm2map(quadratic.gaussian(power, seed), NSIDE) for seed in range(800)]
    analysis = analysis_of(tmp_path, "T", "patch")
    analysis["simulations"] = {"maps": maps, "units": "uK", "response_rounds": 24}
    tree = xm.run(analysis, tmp_path / "store", workers=1, progress=False)
    results, templates = tree["results"], tree["templates"].to_dataset()
    assert (results["scatter"] / results["sigma"]).item() == pytest.approx(1, abs=0.1)
    test = xm.gaussianity(tree["simulations"], tree["basis"]).mean("sim")
    assert (test["chi2"] / test["chi2_dof"]).compute().item() == pytest.approx(1, abs=0.15)
    tail = xm.gaussianity(tree["simulations"], tree["basis"])["chi2_probability"].values < 0.01
    assert tail.mean() < 0.05
    predicted = xm.project(xm.load_templates(analysis), tree["basis"])["score_covariance"]
    assert templates["score_covariance"].sum() < 0.7 * predicted.sum()
    assert not [text for text in tree.attrs["warnings"] if "the simulations" in text]


@pytest.mark.validation
def test_few_rounds_do_not_understate_their_error(tmp_path, monkeypatch):
    analysis = analysis_of(tmp_path, "T", "galactic", simulations={"response_rounds": 3})
    basis, templates = calibrated(analysis)
    found = []
    for seed in range(30):
        monkeypatch.setattr(
            sky_pairs, "generator", lambda _, *key, seed=seed: generator(seed, *key)
        )
        own = xm.calibrate(templates, basis, analysis)[["mask_response", "mask_response_error"]]
        found.append(own.compute().to_dataarray().values.ravel())
    values, errors = np.transpose(found)
    assert np.mean(abs(values - values.mean()) < 2 * errors) > 0.85
    assert np.median(errors) < 3 * values.std()


@pytest.mark.parametrize("source", ["function", "table", "padded table"])
def test_a_template_is_continued_as_far_as_it_has_values(tmp_path, source):
    ell = np.arange(36 if source == "table" else 60)
    values = quadratic.bispectrum("TTT", *np.ix_(ell, ell, ell))
    for axis in np.ix_(ell, ell, ell):
        values = values * ((axis >= 4) & (axis <= 35))
    table = skies.table(values[None, None, None], None, "T").assign_attrs(form="reduced")
    template = {"file": skies.write_table(tmp_path / "b.zarr", table)}
    if source == "function":
        template = {
            "function": lambda _, a, b, c: values[:36, :36, :36][a, b, c],
            "form": "reduced",
        }
    keys = read_keys({"fields": {"T": {"lmin": 8, "lmax": LMAX}}, "templates": {"one": template}})
    assert widest_ranges(keys, ((2, 50),)) == ((2 if source == "function" else 4, 35),)


@pytest.mark.parametrize(
    "factor, expected",
    [
        (lambda field, ell: 1 / (ell - 30), ((2, 29), (2, 29))),
        (lambda field, ell: ell <= LMAX, ((2, LMAX), (2, LMAX))),
        (lambda field, ell: ell <= 40, ((2, 50), (2, 50))),
        (lambda field, ell: (ell >= 8) | (field == "T"), ((2, 50), (8, 50))),
    ],
)
def test_poles_and_padding_are_not_taken_for_values(factor, expected):
    def function(triplet, a, b, c):
        with np.errstate(all="ignore"):
            x, y, z = map(factor, triplet, (a, b, c))
            return 1.0 * x * y * z

    fields = {field: {"lmin": 8, "lmax": LMAX} for field in "TE"}
    template = {"function": function, "form": "reduced"}
    keys = read_keys({"fields": fields, "templates": {"one": template}})
    assert widest_ranges(keys, ((2, 50), (2, 50))) == expected
