"""An opened store has the fields of its triplets, may be lazy, and keeps the user's coordinates."""

import pickle
import zipfile

import dask
import numpy as np
import pytest
import xarray as xr

import xmodal as xm
from tests.io.test_damage import damage, publish
from tests.stores import second_release
from xmodal.io.store import hierarchy


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    with zipfile.ZipFile(second_release.ARCHIVES / "isotropic.zip") as archive:
        archive.extractall(folder)
    return folder


@pytest.fixture(scope="module")
def tree(store):
    return xm.open_store(store).load()


def test_triplets_of_an_earlier_release_gain_their_fields(store, tree):
    for group in ("templates", "data", "simulations", "results"):
        legs = [tree[group][name].values for name in ("field1", "field2", "field3")]
        assert list(map("".join, zip(*legs, strict=True))) == list(tree[group]["triplet"].values)
    assert tree["basis"]["field2"].dims == ("field2",)

    as_written = xr.open_zarr(store, group="data")["beta"].load()
    assert "field1" not in as_written.coords
    results = xm.estimate(as_written + tree["data"]["beta"], tree["templates"])
    np.testing.assert_allclose(results["fnl"], 2 * tree["results"]["fnl"], rtol=1e-9)
    assert "field1" in xm.gaussianity(as_written, tree["basis"]).coords


def test_chunks_give_dask_arrays_of_the_same_values(store, tree):
    lazy = xm.open_store(store, chunks={"sim": 3})
    assert lazy["simulations"]["beta"].chunksizes["sim"] == (3, 1)
    for node in lazy.subtree:
        assert all(array.chunks is not None for array in node.data_vars.values() if array.ndim)
        assert all(array.chunks is None for array in node.coords.values())
    xr.testing.assert_identical(pickle.loads(pickle.dumps(lazy)).compute(), tree)

    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        results = xm.estimate(lazy["data"], lazy["templates"])
    np.testing.assert_allclose(results["fnl"], tree["results"]["fnl"], rtol=1e-9)
    labels = tree["templates"]["template"].values.tolist()
    xr.testing.assert_allclose(xm.fit(lazy, labels), xm.fit(tree, labels))


def test_dask_tells_stores_apart_and_checks_what_it_reads(tmp_path, monkeypatch):
    monkeypatch.setattr(hierarchy, "_CHECKED_AT_OPENING_BYTES", 0)
    attrs = {"long_name": "a number", "units": "1"}
    arrays = []
    for value in (1.0, 2.0):
        publish(tmp_path / str(value), {"data": xr.Dataset({"beta": ("n", [value], attrs)})})
        arrays.append(hierarchy.Store(tmp_path / str(value)).open(chunks={})["data/beta"])
    assert (arrays[1] - arrays[0]).values == [1.0]
    damage(tmp_path / "1.0/data/beta/0", "deleted")
    with pytest.raises(xm.InputError, match="data/beta/0 is missing"):
        arrays[0].compute()


@pytest.mark.parametrize("chunks", ["big", 0, 2.5, (1, 2), {"sim": 0.5}])
def test_bad_chunks_are_refused(store, chunks):
    with pytest.raises(xm.InputError, match="chunks must be"):
        xm.open_store(store, chunks=chunks)


def test_fit_and_compare_keep_coordinates(tree):
    label = tree["templates"]["template"].values[0]
    changed = tree.copy()
    for group in ("data", "results"):
        changed[group] = tree[group].to_dataset().assign_coords(frequency=("map", [90]))
    templates = tree["templates"].to_dataset()
    kinds = ("template", ["toy"] * templates.sizes["template"])
    changed["templates"] = templates.assign_coords(kind=kinds)

    fit = xm.fit(changed, label, by_triplet=True)
    assert {"frequency", "kind", "field3"} <= set(fit["fnl"].coords)
    expected = tree["results"]["fnl_by_triplet"].sel(template=[label])
    np.testing.assert_allclose(fit["fnl"], expected, rtol=1e-8)
    assert xm.compare(changed, changed)["difference"].sel(frequency=90).max() == 0

    other = changed.copy()
    other["results"] = changed["results"].to_dataset().assign_coords(frequency=("map", [150]))
    assert "frequency" not in xm.compare(changed, other).coords


@pytest.mark.parametrize("batch", [33, 100, 999])
def test_means_over_batches_of_skies_still_belong_to_their_basis(tree, batch):
    """`coarsen` averages the coordinates too, and rounds the number that identifies the basis."""
    beta = tree["data"]["beta"].isel(map=np.zeros(2 * batch, int)).drop_vars("map")
    means = beta.coarsen(map=batch).mean()
    found = xm.estimate(means, tree["templates"])["fnl"]
    np.testing.assert_allclose(found, tree["results"]["fnl"].item(), rtol=1e-9)
