"""`experiment.weighting` as a function of the user's: what is accepted, refused and warned of."""

import warnings

import dask
import healpy as hp
import numpy as np
import pytest

import xmodal as xm
from tests import quadratic, skies, weightings
from tests.weightings import BAND, HITS, LMAX, NSIDE, analysis, inverse_covariance, isotropic
from xmodal.analysis.file import read_keys
from xmodal.analysis.inputs import read_analysis
from xmodal.planning.plan import make_plan
from xmodal.stages.survey import survey_of

QUICK = {"count": 4, "response_rounds": 2}
WIENER_FILTER = quadratic.spectra("T", LMAX) @ inverse_covariance()

FILE = """
import healpy as hp
import numpy as np

def weight(maps):
    ell = np.arange(15)
    return hp.almxfl(hp.map2alm(maps[0], lmax=14), 1 / (1 / (ell * (ell + 1) + 1e-9) + {noise}))
"""


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(autouse=True)
def few_skies(monkeypatch):
    monkeypatch.setattr("xmodal.sky.user.gain.count_gain_skies", lambda lmax: 12)


def data(offset=0.0):
    sky = quadratic.pair("T", BAND, NSIDE, 0)[0] + weightings.noise(0, hits=1 + 0 * HITS)
    return {"maps": [sky + offset], "units": "uK"}


def warnings_on(tables):
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        xm.load_spectra(tables)
    return [str(item.message) for item in issued]


def test_a_function_of_healpy_gives_the_alms_of_isotropic_weighting(tmp_path):
    """Also for simulations, with a beam, and for a map with a monopole and a dipole."""
    tables = {
        "experiment": {"beam": 300.0, "noise": 0.0},
        "data": {**data(offset=100 + 50 * weightings.X), "check_power": False},
        "simulations": {"count": 1},
    }
    beam = hp.gauss_beam(np.radians(5), LMAX)[:, None, None]
    weight = 1 / (quadratic.spectra("T", LMAX).clip(1e-9) * beam)
    for table in ("data", "simulations"):
        built_in = xm.load_maps(analysis(tmp_path, "isotropic", **tables), table).values
        users = xm.load_maps(analysis(tmp_path, isotropic(weight), **tables), table).values
        np.testing.assert_allclose(users, built_in, atol=1e-4 * abs(built_in).max())


def test_a_dense_inverse_gives_the_alms_of_optimal_weighting(tmp_path):
    sky = quadratic.pair("T", BAND, NSIDE, 0)[0] + weightings.noise(0)
    tables = {"experiment": {"hits": HITS}, "data": {"maps": [sky], "units": "uK"}}
    optimal = xm.load_maps(analysis(tmp_path, "optimal", **tables)).values
    users = xm.load_maps(analysis(tmp_path, weightings.exact(), **tables)).values
    assert np.linalg.norm(users - optimal) < 0.04 * np.linalg.norm(optimal)  # the solver's aim


def test_a_constant_factor_is_divided_out_with_a_warning(tmp_path):
    tables = analysis(tmp_path, isotropic(-(2.0**40) * inverse_covariance()), data=data())
    assert "returns about -1.1e+12 times" in warnings_on(tables)[0]
    right = analysis(tmp_path, isotropic(inverse_covariance()), data=data())
    assert not warnings_on(right)
    np.testing.assert_array_equal(xm.load_maps(tables), xm.load_maps(right))


@pytest.mark.parametrize(
    ("weight", "fields", "experiment", "cause"),
    [
        (WIENER_FILTER, "T", {}, "its weight of T over the expected one"),
        (inverse_covariance("TE") * np.eye(2), "TE", {}, "it mixes E into T by 0.00"),
        (inverse_covariance(), "T", {"mask": None, "nside": NSIDE}, "varies over the sky"),
    ],
    ids=["wiener-filtered", "without-TE", "unstated-mask"],
)
def test_weights_far_from_the_inverse_covariance_warn(tmp_path, weight, fields, experiment, cause):
    (text,) = warnings_on(analysis(tmp_path, isotropic(weight), fields, experiment))
    assert "far from the inverse covariance" in text
    assert cause in text


def test_a_function_for_nested_maps_is_refused(tmp_path):
    weight = isotropic(inverse_covariance(), mask=1)
    tables = analysis(tmp_path, lambda maps: weight(hp.reorder(maps[0], n2r=True)))
    with pytest.raises(xm.InputError, match="hardly correlated with the sky's T"):
        xm.load_spectra(tables)


def test_a_function_that_uses_a_field_outside_the_analysis_is_refused(tmp_path):
    """The bispectrum in E would reach the data's T, but not the simulated response."""
    matrix = skies.smooth_covariance(BAND, 3)
    tables = analysis(tmp_path, isotropic(np.linalg.inv(matrix[: LMAX + 1])), "TE")
    tables["theory"] = {"spectra": skies.write_spectra(tmp_path / "teb.txt", matrix)}
    tables["fields"] = {"T": {"lmax": LMAX}, "B": {"lmax": LMAX}}
    with pytest.raises(xm.InputError, match="mixes E into T at ell = 2 to"):
        xm.load_spectra(tables)


def test_the_likelihood_is_refused_for_weights_far_from_the_inverse_covariance(tmp_path):
    tables = analysis(tmp_path, isotropic(WIENER_FILTER), basis={"kind": "primordial"})
    with pytest.raises(xm.InputError, match="needs weights near the inverse covariance"):
        xm.load_spectra(tables)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"simulations": {"response_rounds": 0}}, "only simulations can normalise"),
        ({"cuts": {"fields": "T"}}, "none can be left out"),
        ({"experiment": {"mask": None}}, "give experiment.nside"),
        ({"experiment": {"mask": None, "nside": 8, "sky_fraction": 0.5}}, "give experiment.mask"),
        ({"experiment": {"weighting": "optimum"}}, "expected 'isotropic', 'optimal' or 'file"),
        ({"experiment": {"weighting": None, "filter": "optimal"}}, 'expected "file.py:name"'),
        (
            {
                "experiment": {"hits": HITS},
                "data": {"alms": [np.ones((3, 120), complex)], "units": "uK"},
            },
            "needs maps where the noise is inhomogeneous",
        ),
    ],
)
def test_what_cannot_be_right_is_refused(tmp_path, tables, message):
    weighting = isotropic(inverse_covariance("TE"))
    with pytest.raises(xm.InputError, match=message):
        make_plan(analysis(tmp_path, weighting, "TE", **tables))


def test_a_fisher_forecast_is_refused(tmp_path):
    tables = analysis(tmp_path, isotropic(inverse_covariance()), experiment={"mask": None})
    with pytest.raises(xm.InputError, match="this forecast is for ideal weights"):
        xm.forecast(tables)


def test_a_whole_sky_is_calibrated_and_has_a_linear_term(tmp_path):
    """The function may be anisotropic even if the analysis states nothing that is."""
    weighting = isotropic(inverse_covariance(), mask=1)
    tables = analysis(tmp_path, weighting, experiment={"mask": None}, data=data())
    workload = survey_of(read_analysis(tables)).workload
    assert workload.runs_monte_carlo
    assert workload.computes_linear_term
    plan = make_plan(tables)
    assert "Your own functions are not timed, and are taken to be simple ones." in plan.notes
    assert not any("iterations" in note for note in plan.notes)


def test_the_function_is_run_only_from_a_local_analysis(tmp_path, monkeypatch):
    content = {"fields": {"T": {"lmax": 8}}, "experiment": {"weighting": f"{tmp_path}/w.py:weight"}}
    monkeypatch.setattr("xmodal.analysis.file.read_toml", lambda url: content)
    with pytest.raises(xm.InputError, match=r"experiment\.weighting: code is run only"):
        read_keys("memory://analysis.toml")


def test_the_key_follows_the_weight_of_a_faint_multipole(tmp_path):
    """The change is 10⁻⁷ of the other weights, and only the function's results show it."""

    class Weighting:  # whose attributes the digest of the code cannot see
        def __init__(self, factor):
            weight = inverse_covariance()
            weight[2] *= factor
            self.function = isotropic(weight)

        def __call__(self, maps):
            return self.function(maps)

    keys = [
        read_analysis(analysis(tmp_path, Weighting(factor))).settings["experiment.weighting"]
        for factor in (1e-5, 1e-5, 1.01e-5)
    ]
    assert keys[0] == keys[1] != keys[2]


@pytest.mark.validation
@pytest.mark.filterwarnings("ignore::xmodal.ResultWarning")
def test_a_store_is_extended_until_the_function_is_edited(tmp_path):
    """A return to isotropic weighting is refused too."""
    file = tmp_path / "mine.py"
    file.write_text(FILE.format(noise=0.003))
    tables = analysis(tmp_path, f"{file}:weight", data=data(), simulations=QUICK)
    first = xm.run(tables, tmp_path / "store", workers=1, progress=False)
    assert first.attrs["analysis"]["experiment"]["weighting"] == f"{file}:weight"

    tables["simulations"] = {**QUICK, "count": 5}
    extended = xm.run(tables, tmp_path / "store", workers=1, progress=False)
    assert extended["simulations"].sizes["sim"] == 5

    file.write_text(FILE.format(noise=0.004))
    for weighting in (f"{file}:weight", "isotropic"):
        tables["experiment"]["weighting"] = weighting
        with pytest.raises(xm.InputError, match=r"experiment\.weighting"):
            xm.run(tables, tmp_path / "store", workers=1, progress=False)
