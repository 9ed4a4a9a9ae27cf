"""Running again on a store: what is reused, what is refused, and what is left alone."""

import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xmodal as xm
from tests import skies
from tests.cluster import campaign
from tests.cluster.campaign import assert_same, changed, items_of, run, snapshot, stage_of
from xmodal.cli import main
from xmodal.io.store.hierarchy import Store
from xmodal.io.store.variables import described
from xmodal.modal.simulation import Simulator


def checkpoints(paths):
    return {stage_of(path).split()[0] for path in paths if path.startswith("_")} - {"lease"}


def test_a_finished_run_writes_nothing(analysis, finished, reference, writes):
    assert_same(run(analysis, finished), reference)
    assert {stage_of(path) for path in writes} == {"lease checkpoint"}


@pytest.mark.cluster
def test_raising_count_from_100_to_200(analysis, tmp_path, store, writes, monkeypatch):
    counts = [changed(analysis, simulations={"count": count}) for count in (100, 200)]
    first, measured, observe = run(counts[0], store), [], Simulator.observe
    old = items_of(writes, "cubic")
    writes.clear()
    with monkeypatch.context() as patch:
        patch.setattr(
            Simulator,
            "observe",
            lambda simulator, weighting, numbers, **options: (
                measured.extend(numbers) or observe(simulator, weighting, numbers, **options)
            ),
        )
        second = run(counts[1], store)
    assert len(measured) == len(items_of(writes, "cubic") - old) == 100
    assert checkpoints(writes) == {"alm", "skies", "cubic", "phases", "pairs", "linear"}
    assert first["simulations/beta"].sizes["sim"] == 100  # what was returned has not changed
    assert len(list(store.glob("_checkpoints/pairs-*"))) == 1
    assert_same(second, run(counts[1], tmp_path / "whole.zarr"))


def test_one_more_map_leaves_the_pair_averages_alone(
    analysis, tmp_path, finished, reference, writes
):
    extra = campaign.write_map(tmp_path / "map2.fits", campaign.sky(2))
    more = changed(analysis, data={"maps": [*analysis["data"]["maps"], extra]})
    tree = run(more, finished)
    assert checkpoints(writes) == {"gaps", "coverage", "alm", "cubic", "linear"}
    assert [len(items_of(writes, kind)) for kind in ("alm", "cubic", "linear")] == [1, 1, 1]
    assert_same(tree, run(more, tmp_path / "whole.zarr"))


def test_a_new_result_reaches_a_store_without_new_work(analysis, finished, writes, monkeypatch):
    """As when a later release, which stores one more variable, runs on a finished store."""
    publish = Store.publish

    def publish_more(self, groups, *arguments):
        results = groups["results"].dataset
        extended = results.assign(significance=results["fnl"] / results["sigma"])
        group = replace(groups["results"], dataset=described(extended))
        publish(self, groups | {"results": group}, *arguments)

    monkeypatch.setattr(Store, "publish", publish_more)
    assert "significance" in run(analysis, finished)["results"]
    assert not checkpoints(writes) and "simulations" not in map(stage_of, writes)


@pytest.mark.cluster
def test_a_new_template_needs_no_maps(tmp_path, store, writes):
    one = changed(campaign.write_inputs(tmp_path), basis={"kind": "legendre"})
    two = changed(one, templates={"flat": campaign.template(tmp_path, "flat")})
    three = changed(two, templates={"again": campaign.template(tmp_path, "flat", triplets=["TTT"])})
    expected = run(two, tmp_path / "whole.zarr")
    run(one, store)
    for name in one["data"]["maps"]:
        Path(name).unlink()
    writes.clear()
    assert_same(run(two, store), expected)
    assert run(changed(three, data=None), store)["results/fnl"].shape == (2, 3)
    assert checkpoints(writes) - {"model", "advice"} == {
        "overlaps",
        "alpha",
        "injection",
        "response",
    }


@pytest.mark.parametrize(
    ("key", "tables"),
    [
        ("fields", {"fields": {"T": {"lmax": 15}}}),
        ("theory.cosmology", {"theory": {"cosmology": "planck2018"}}),
        ("experiment.beam", {"experiment": {"beam": 60.0}}),
        ("experiment.noise", {"experiment": {"noise": 1.0}}),
        ("experiment.pixel_window", {"experiment": {"pixel_window": True}}),
        ("experiment.mask", {"experiment": {"mask": campaign.mask(0.4)}}),
        ("experiment.variance", {"experiment": {"variance": 1 + campaign.mask()}}),
        ("experiment.inpaint", {"experiment": {"inpaint": False}}),
        ("basis.kind", {"basis": {"kind": "legendre"}}),
        ("basis.size", {"basis": {"size": 4}}),
        ("basis.projection", {"basis": {"projection": "triplet"}}),
        ("data.units", {"data": {"units": "mK"}}),
        ("data.polarisation", {"data": {"polarisation": "iau"}}),
        ("simulations.count", {"simulations": {"count": 5}}),
        ("simulations.seed", {"simulations": {"seed": 2}}),
        ("simulations.inject", {"simulations": {"inject": {}}}),
        ("simulations.linear_term", {"simulations": {"linear_term": False}}),
        ("compute.precision", {"compute": {"precision": "single"}}),
    ],
)
def test_a_changed_key_is_refused(key, tables, analysis, reference_store):
    before = snapshot(store := reference_store[0])
    with pytest.raises(xm.InputError, match=rf"change to .*{key}.*--overwrite"):
        run(changed(analysis, **tables), store)
    assert snapshot(store) == before


@pytest.mark.parametrize(
    ("key", "change"),
    [
        ("experiment.mask", lambda f: campaign.write_map(f / "mask.fits", campaign.mask(0.4))),
        ("data.maps", lambda f: campaign.write_map(f / "map1.fits", campaign.sky(5))),
        (
            "theory.spectra",
            lambda f: skies.write_spectra(f / "spectra.txt", 2 * skies.smooth_covariance(24)),
        ),
        (
            "templates.squeezed",
            lambda f: (f / "shapes.py").write_text(campaign.SHAPES.replace("-2", "2")),
        ),
    ],
)
def test_moved_files_are_no_change_but_new_content_is(
    key, change, tmp_path, finished, reference, writes
):
    moved = campaign.write_inputs(tmp_path)
    assert_same(run(moved, finished), reference)
    assert not checkpoints(writes)
    change(tmp_path)
    with pytest.raises(xm.InputError, match=f"change to {key}"):
        run(moved, finished)


def test_overwrite_deletes_only_what_xmodal_wrote(analysis, tmp_path, finished):
    stages = [own.relative_to(finished) for own in finished.glob("_checkpoints/*")]
    folders = ["", "mine", "data", "data/beta", "results/fnl/deeper", "_checkpoints", *stages]
    folders.append("_checkpoints/notes-" + "a" * 20)
    mine = [finished / f / name for f in folders for name in ("notes.npz", "fit.partial")]
    for path in mine:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")
    other = changed(analysis, basis={"size": 2}, data=None, simulations={"count": 3})
    tree = run(other, finished, workers=1, overwrite=True)
    assert all(path.read_text() == "mine" for path in mine)
    assert_same(tree, run(other, tmp_path / "new.zarr"))
    left = set(snapshot(finished)) - {str(path.relative_to(finished)) for path in mine}
    assert not [
        p for p in left ^ set(snapshot(tmp_path / "new.zarr")) if not re.search("lease|gaps", p)
    ]


def test_overwrite_with_another_seed_drops_the_old_multipoles(analysis, finished, writes):
    run(changed(analysis, simulations={"seed": 2}), finished, workers=1, overwrite=True)
    assert len(items_of(writes, "cubic")) == 6 and len(items_of(snapshot(finished), "alm")) == 8


@pytest.mark.parametrize("content", ["text", "zarr", "file"])
def test_what_is_no_store_is_never_written_to(content, analysis, tmp_path, store):
    if content == "zarr":
        xr.Dataset({"x": ("x", [1])}, attrs={"format_version": 1}).to_zarr(store, zarr_format=2)
    else:
        path = store / "thesis.tex" if content == "text" else store
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    before = snapshot(tmp_path)
    with pytest.raises(xm.InputError, match=r"not an xmodal store|not a folder|Not a directory"):
        run(analysis, store, overwrite=True)
    assert snapshot(tmp_path) == before


def test_a_newer_format_is_refused(analysis, finished, capsys):
    (finished / ".zattrs").write_text(json.dumps({"format_version": 2}))
    for attempt in (
        lambda: run(analysis, finished, overwrite=True),
        lambda: xm.open_store(finished),
    ):
        with pytest.raises(xm.InputError, match=r"format version 2.*upgrade"):
            attempt()
    assert main(["status", str(finished)]) == 2 and "upgrade" in capsys.readouterr().err


def test_status(finished, capsys):
    def report():
        assert main(["status", str(finished)]) == 0
        return " ".join(capsys.readouterr().out.split())

    assert "state complete" in (text := report()) and "maps 2 of 2 simulations 6 of 6" in text
    (finished / ".zmetadata").unlink()
    assert "responses to the mask 2 of 2" in report()
    next(finished.glob("_checkpoints/linear-*/sim-*")).unlink()
    assert "state unfinished" in (text := report()) and "linear terms 7 of 8" in text
    shutil.rmtree(finished)
    assert main(["status", str(finished)]) == 2


@pytest.mark.parametrize(
    "place", ["disk", pytest.param("S3 and a cluster", marks=pytest.mark.cluster)]
)
def test_saved_bispectra(place, analysis, inputs, store, request, monkeypatch):
    monkeypatch.setattr("xmodal.stages.bispectra.CHUNK", 10)
    templates = {"flat": campaign.template(inputs, "flat", save=True)}
    forecast = changed(analysis, templates=templates, data=None, simulations=None, experiment=None)
    url, options = store, {}
    if place != "disk":
        url = f"{request.getfixturevalue('bucket')}/store.zarr"
        options = {"scheduler": request.getfixturevalue("cluster").address}
    run(forecast, url, **options)
    saved = xr.open_zarr(url, group="templates")["bispectrum"].compute()
    assert saved.dims == ("template", "triplet", "ell1", "ell2", "ell3") and saved.units == "uK3"
    np.testing.assert_array_equal(saved.sel(template="flat"), xm.load_templates(forecast)["flat"])
    assert saved.sel(template="squeezed").isnull().all()
    # (2 2 2; 0 0 0) = −√(2/35)
    expected = -np.sqrt(125 / (4 * np.pi) * 2 / 35) * 30**3 / 36**4
    assert saved.sel(template="flat", triplet="TTT")[2, 2, 2] == pytest.approx(expected)


def test_a_table_that_cannot_be_read(analysis, tmp_path, store):
    forecast = changed(analysis, data=None, simulations=None, experiment=None)
    skies.write_table(tmp_path / "table", xm.load_templates(forecast)["squeezed"])
    (tmp_path / "table/bispectrum/0.0.0.0").write_text("damaged")
    with pytest.raises(xm.InputError, match=r"templates\.squeezed: its table cannot be read"):
        run(changed(forecast, templates={"squeezed": {"file": str(tmp_path / "table")}}), store)


def test_saved_bispectra_resume_by_chunk(analysis, inputs, store, writes):
    templates = {"squeezed": campaign.template(inputs, "squeezed", save=True)}
    forecast = changed(analysis, templates=templates, data=None, simulations=None, experiment=None)
    whole = run(forecast, store)
    for name in (".zmetadata", "templates/.zgroup", "templates/bispectrum/0.1.0.0.0"):
        (store / name).unlink()
    writes.clear()
    assert_same(run(forecast, store), whole)
    assert [path for path in writes if "bispectrum/0" in path] == ["templates/bispectrum/0.1.0.0.0"]
