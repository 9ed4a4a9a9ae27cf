"""Wherever an analysis runs and wherever it is stored, its results are the same."""

import fsspec
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import xmodal as xm
from tests.cluster import campaign
from tests.cluster.campaign import assert_same, changed, run
from tests.cluster.servers import KEY, SECRET, Cluster
from xmodal.core.cubic import pairs
from xmodal.pipeline import run as running


def assert_plainly_readable(url, reference):
    """Warnings are errors here, so xarray gives none."""
    tree = xr.open_datatree(url, engine="zarr")
    assert set(tree.children) == {"basis", "templates", "data", "simulations", "results"}
    assert tree.attrs["format_version"] == 1 and {"analysis", "versions"} <= set(tree.attrs)
    for group in tree.children.values():
        for name, variable in group.variables.items():
            assert variable.attrs["long_name"] and variable.attrs["units"], name
    results = xr.open_zarr(url, group="results")
    xr.testing.assert_allclose(results["fnl"].compute(), reference["results/fnl"])


def test_the_reference_has_every_kind_of_term(reference, reference_store):
    assert_plainly_readable(str(reference_store[0]), reference)
    assert reference["simulations"].sizes["sim"] == 6 and reference["data"].sizes["map"] == 2
    assert np.isfinite(reference["results/fnl"]).all() and reference["data/beta_linear"].std() > 0
    assert 0.1 < 0.02 / reference["results/sigma"].item() < 10  # so the injection matters


def test_two_threads(analysis, store, reference):
    assert_same(run(analysis, store, workers=2), reference)


@pytest.mark.cluster
def test_two_threads_on_s3(analysis, bucket, reference):
    assert_same(run(analysis, f"{bucket}/store.zarr", workers=2), reference)
    assert_plainly_readable(f"{bucket}/store.zarr", reference)


def test_workers_that_cannot_see_the_users_function(
    tmp_path, store, reference, cluster, monkeypatch
):
    analysis, find_inputs = campaign.write_inputs(tmp_path), running.find_inputs

    def find_and_hide(*arguments, **options):
        (tmp_path / "shapes.py").unlink()
        return find_inputs(*arguments, **options)

    monkeypatch.setattr(running, "find_inputs", find_and_hide)
    assert_same(run(analysis, store, scheduler=cluster.address), reference)


@pytest.mark.cluster
def test_workers_with_inputs_and_store_on_s3(analysis, inputs, bucket, reference, cluster):
    s3 = fsspec.filesystem("s3", use_listings_cache=False)
    for name in ("spectra.txt", "mask.fits", "map0.fits", "map1.fits"):
        s3.pipe_file(f"{bucket}/{name}", (inputs / name).read_bytes())
    remote = changed(
        analysis,
        theory={"spectra": {**analysis["theory"]["spectra"], "file": f"{bucket}/spectra.txt"}},
        experiment={"mask": f"{bucket}/mask.fits"},
        data={"maps": [f"{bucket}/map*.fits"]},
    )
    assert_same(run(remote, f"{bucket}/store.zarr", scheduler=cluster.address), reference)
    text = s3.cat_file(f"{bucket}/store.zarr/.zmetadata").decode() + cluster.logs()
    assert "map0.fits" in text and SECRET not in text and KEY not in text


def test_the_active_client_with_arrays_in_memory(analysis, store, reference, cluster, writes):
    arrays = changed(
        analysis,
        experiment={"mask": campaign.mask()},
        data={"maps": [campaign.sky(0), campaign.sky(1)]},
    )
    with Client(cluster.address):
        tree = xm.run(arrays, store, progress=False)
    assert writes and not campaign.items_of(writes, "cubic")  # the workers wrote those
    for name in ("data", "results"):
        tree[name] = tree[name].to_dataset().assign_coords(map=reference["data/map"])
    assert_same(tree, reference)


@pytest.mark.cluster
def test_single_precision_and_threads_within_a_task(analysis, tmp_path):
    single = changed(analysis, compute={"precision": "single"})
    assert_same(*(run(single, tmp_path / f"{n}.zarr", workers=n) for n in (12, 1)))


def test_many_bands_in_few_tasks(analysis, store, reference, monkeypatch, writes):
    monkeypatch.setattr(pairs, "_BAND_SIZE", 1)
    monkeypatch.setattr(pairs, "_BLOCK_SIZE", 500)
    assert_same(run(analysis, store), reference)
    assert len(campaign.items_of(writes, "pairs")) > 1


@pytest.mark.cluster
def test_camb_templates_from_cold_caches(tmp_path, monkeypatch):
    analysis = {
        "fields": {"T": {"lmax": 40}, "E": {"lmax": 40}},
        "theory": {"cosmology": "planck2018", "spectra": "unlensed"},
        "templates": {"local": {}, "equilateral": {}},
        "simulations": {"count": 4, "inject": {"local": 300}},
    }
    monkeypatch.setenv("XMODAL_CACHE", str(tmp_path / "cache"))
    alone = run(analysis, tmp_path / "alone.zarr", workers=1)
    monkeypatch.setenv("XMODAL_CACHE", str(tmp_path / "other cache"))
    with Cluster(tmp_path / "cluster") as cluster:
        cluster.add_workers(2, threads=2)
        assert_same(run(analysis, tmp_path / "cluster.zarr", scheduler=cluster.address), alone)
