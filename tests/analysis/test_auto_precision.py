"""The default precision is single where that pays and is safe, and a store keeps its own."""

import zipfile

import healpy as hp
import numpy as np
import pytest
import xarray as xr

import xmodal as xm
from tests import skies
from tests.cluster import campaign
from tests.stores import extensible, second_release
from xmodal.analysis.file import read_keys
from xmodal.analysis.inputs import Recalled, find_inputs, read_analysis
from xmodal.cli.plan_text import plan_text
from xmodal.pipeline.writing import write_simulations
from xmodal.planning.machine import Machine
from xmodal.planning.plan import make_plan

LMAX = 300
ELL = np.arange(LMAX + 1)
MASK = 1.0 * (abs(hp.pix2vec(128, np.arange(12 * 128**2))[2]) > 0.2)


def large(folder, matrix=None, **tables):
    """An analysis that is just large enough, of T and E unless the `matrix` has B too."""
    matrix = skies.smooth_covariance(LMAX) if matrix is None else matrix
    return {
        "fields": {name: {"lmax": LMAX} for name in "TEB"[: matrix.shape[1]]},
        "theory": {"spectra": skies.write_spectra(folder / "cl.txt", matrix)},
        **tables,
    }


def chosen(analysis):
    return read_analysis(analysis).keys.compute.precision


def stored(tree):
    precision = tree.attrs["analysis"]["compute"]["precision"]
    assert precision == tree.attrs["provenance"]["settings"]["compute.precision"]
    return precision


def run(analysis, store, **options):
    return xm.run(analysis, store, workers=1, progress=False, **options)


@pytest.fixture
def all_are_large(monkeypatch):
    monkeypatch.setattr("xmodal.analysis.precision._LEAST_LMAX", 2)


def test_many_multipoles_or_pixels_make_it_single(tmp_path):
    assert chosen(large(tmp_path)) == "single"
    assert chosen(large(tmp_path, compute={"precision": "auto"})) == "single"
    assert chosen(large(tmp_path, compute={"precision": "double"})) == "double"
    assert chosen(skies.analysis(tmp_path)) == "double"
    assert chosen(skies.analysis(tmp_path, experiment={"nside": 256})) == "double"
    assert chosen(skies.analysis(tmp_path, experiment={"nside": 512})) == "single"


@pytest.mark.validation
@pytest.mark.parametrize(("nside", "lmax"), [(512, 500), (2048, 2000)])
def test_planck_is_analysed_in_single_precision(nside, lmax):
    analysis = {
        "fields": {name: {"lmax": lmax} for name in "TE"},
        "theory": {"cosmology": "planck2018"},
        "experiment": {"beam": 5.0, "noise": {"T": 30.0, "E": 60.0}, "nside": nside},
    }
    assert chosen(analysis) == "single"


def changed_spectra(scale=1.0, correlation=None):
    matrix = skies.smooth_covariance(LMAX, 3) * np.eye(3)
    if correlation:
        matrix[:, 0, 1] = correlation * np.sqrt(matrix[:, 0, 0] * matrix[:, 1, 1])
    return matrix * scale


def halved(maps):
    return maps / 2


@pytest.mark.parametrize(
    ("matrix", "tables", "reason"),
    [
        (changed_spectra(np.exp(-ELL / 15)[:, None, None]), {}, "decades"),
        (changed_spectra(np.array([1, 1, 1e-7])), {}, "decades"),  # B is faint beside E
        (changed_spectra(1e-24), {}, "extremely"),
        (changed_spectra(1e24), {}, "extremely"),
        (None, {"experiment": {"beam": 300.0, "noise": 30.0}}, "extremely"),
        (changed_spectra(correlation=0.99999), {}, "correlated"),
        (changed_spectra(1e-2), {"experiment": {"nside": 128}}, "offset"),
        (None, {"experiment": {"noise": 1e-3}, "data": {"null": True}}, "null test"),
        (None, {"experiment": {"nside": 128, "filter": halved}}, "your own function"),
        (None, {"experiment": {"mask": MASK, "noise": 30.0, "weighting": "optimal"}}, "solver"),
    ],
)
def test_what_is_not_safe_stays_in_double_and_the_plan_says_why(
    tmp_path, monkeypatch, matrix, tables, reason
):
    monkeypatch.setattr("xmodal.planning.plan.inspect_machine", lambda _: Machine())
    plan = make_plan(large(tmp_path, matrix, basis={"kind": "legendre", "size": 2}, **tables))
    assert plan.precision == "double" and "in double precision" in plan_text(plan)
    assert any("Double precision is chosen" in note and reason in note for note in plan.notes)


def test_a_bad_model_is_left_to_be_refused_where_it_is_used(tmp_path):
    assert chosen(large(tmp_path, changed_spectra(correlation=2))) == "double"


def test_cuts_follow_the_whole_analysis(tmp_path):
    analysis = skies.analysis(tmp_path, ((2, LMAX), (2, LMAX)), cuts={"lmax": 20, "fields": "T"})
    cuts = find_inputs(read_keys(analysis), Recalled()).narrowed
    assert [cut.keys.compute.precision for cut in cuts] == ["single", "single"]


@pytest.mark.parametrize(("first", "other"), [("single", "double"), ("double", "single")])
def test_a_store_goes_on_in_its_own_precision(tmp_path, monkeypatch, first, other):
    if first == "double":
        monkeypatch.setattr("xmodal.analysis.precision._LEAST_LMAX", 2)
    analysis = skies.analysis(tmp_path, ((2, 8),))
    store = tmp_path / "store"
    assert stored(run(analysis | {"compute": {"precision": first}}, store)) == first
    assert stored(run(analysis, store)) == first
    assert (
        stored(run(analysis | {"compute": {"precision": "auto"}}, store, overwrite=True)) == first
    )
    with pytest.raises(xm.InputError, match=r"compute\.precision"):
        run(analysis | {"compute": {"precision": other}}, store)


def test_overwriting_does_not_carry_single_precision_to_where_it_is_unsafe(tmp_path):
    keys = read_keys(large(tmp_path, changed_spectra(1e-24)))
    for may_overwrite, expected in (False, "single"), (True, "double"):
        recalled = Recalled(precision="single", may_overwrite=may_overwrite)
        assert find_inputs(keys, recalled).keys.compute.precision == expected


@pytest.mark.cluster
@pytest.mark.parametrize(
    ("release", "name"), [(extensible, "masked"), (second_release, "isotropic")]
)
def test_a_store_of_an_earlier_release_stays_in_double(tmp_path, monkeypatch, release, name):
    monkeypatch.setattr("xmodal.analysis.precision._LEAST_LMAX", 2)
    monkeypatch.setattr("xmodal.analysis.precision.risk_of_single", lambda _: None)
    with zipfile.ZipFile(release.ARCHIVES / f"{name}.zip") as archive:
        archive.extractall(store := tmp_path / "old")
    released = xm.open_store(store).load()
    analysis = campaign.changed(release.analysis(name), data=None)
    assert chosen(analysis) == "single"
    again = campaign.run(analysis, store)
    assert stored(again) == "double"
    np.testing.assert_allclose(again["data/beta_cubic"], released["data/beta_cubic"], rtol=1e-6)
    with pytest.raises(xm.InputError, match=r"compute\.precision"):
        campaign.run(analysis | {"compute": {"precision": "single"}}, store)


def test_the_stages_choose_as_a_run_does(tmp_path, all_are_large):
    analysis = skies.analysis(tmp_path, ((2, 8),), simulations={"count": 2})
    tree = run(analysis, tmp_path / "store")
    assert stored(tree) == "single"
    bispectra = xm.load_templates(analysis)
    basis = xm.make_basis(xm.load_spectra(analysis), bispectra, analysis=analysis)
    alm = xm.load_maps(analysis, "simulations")
    beta = xm.measure(alm, basis)["beta"]
    np.testing.assert_array_equal(beta, tree["simulations/beta"])
    assert not np.array_equal(beta, xm.measure(alm, basis, precision="double")["beta"])


def test_simulations_are_still_written_in_double(tmp_path, monkeypatch, all_are_large):
    monkeypatch.setattr("xmodal.analysis.precision.risk_of_single", lambda _: None)
    analysis = skies.analysis(tmp_path, ((2, 8),), experiment={"nside": 8})
    assert chosen(analysis) == "single"
    write_simulations(analysis, str(tmp_path / "maps.zarr"), kind="zarr", progress=False)
    (maps,) = xr.open_zarr(tmp_path / "maps.zarr").data_vars.values()
    assert maps.dtype == np.float64


@pytest.mark.validation
def test_an_offset_and_a_bright_masked_foreground_move_no_amplitude(tmp_path):
    """The spectrum is about the faintest that `"auto"` accepts on these pixels."""
    matrix = skies.smooth_covariance(383, 1) * 0.4
    analysis = skies.analysis(
        tmp_path, ((2, LMAX),), simulations={"count": 0, "response_rounds": 0}
    )
    analysis["theory"] = {"spectra": skies.write_spectra(tmp_path / "cl.txt", matrix)}
    analysis["experiment"] = {"mask": MASK, "pixel_window": False}
    sky = hp.alm2map(skies.gaussian_alm(matrix, 0)[0], 128) + 2.7255e6 + 1e8 * (1 - MASK)
    analysis["data"] = {"maps": [sky], "units": "uK"}
    auto = run(analysis, tmp_path / "auto")
    double = run(analysis | {"compute": {"precision": "double"}}, tmp_path / "double")
    assert stored(auto) == "single"
    shift = (auto["results/fnl"] - double["results/fnl"]) / double["results/sigma"]
    print(shift.item())
    assert abs(shift.item()) < 0.02
