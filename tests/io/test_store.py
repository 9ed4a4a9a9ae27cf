import contextlib
import itertools
import json
import shutil
import warnings

import numpy as np
import pytest
import xarray as xr

from xmodal.core.digest import digest
from xmodal.engine.checkpoints import Checkpoints
from xmodal.errors import InputError, StorageError
from xmodal.io.store.encoding import LargeArray
from xmodal.io.store.groups import Group
from xmodal.io.store.hierarchy import Store
from xmodal.io.store.variables import described
from xmodal.storage.folder import Folder

STAGE = f"test-{digest()}"


ATTRS = {"long_name": "a number", "units": "1"}


def dataset(value):
    return xr.Dataset({"x": ("n", np.full(value, float(value)), ATTRS)})


def publish(path, value, names=("data", "results")):
    store = Store(path)
    store.update_attrs(versions={"xmodal": "0"})
    store.publish({name: Group(dataset(value)) for name in names}, {}, list)
    return store


def readable(path):
    """By group, the value that plain xarray finds, which must be whole."""
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the missing consolidated metadata
        for name in ("data", "results"):
            with contextlib.suppress(FileNotFoundError, KeyError):
                found[name] = xr.open_zarr(path, group=name, chunks=None).load()
    for own in found.values():
        xr.testing.assert_identical(own, dataset(own.sizes["n"]))
    return {name: own.sizes["n"] for name, own in found.items()}


def test_a_failure_at_any_step_shows_old_results_or_new_or_none(tmp_path, monkeypatch):
    publish(tmp_path / "old", 2)
    seen, opened = [], []
    for last in itertools.count():
        path, steps = shutil.copytree(tmp_path / "old", tmp_path / str(last)), itertools.count()

        def failing(method, steps=steps, last=last):
            def step(*arguments):
                if next(steps) >= last:
                    raise StorageError
                return method(*arguments)

            return step

        with monkeypatch.context() as patch, contextlib.suppress(StorageError):
            for name in ("write", "remove"):
                patch.setattr(Folder, name, failing(getattr(Folder, name)))
            publish(path, 3)
            break
        seen.append(readable(path))
        opened.append([Store(path).open()[name].sizes["n"] for name in ("data", "results")])
        # The next run may be another analysis altogether.
        assert publish(path, 4, ["results"]).is_complete() and readable(path) == {"results": 4}
        assert not (path / "data").exists()
    stages = [own for own, _ in itertools.groupby(seen)]
    whole = [{"data": n, "results": n} for n in (2, 3)]
    assert stages == [whole[0], {"data": 2}, {}, {"data": 3}, whole[1]]
    # xmodal itself never finds the store without results.
    assert [sizes for sizes, _ in itertools.groupby(opened)] == [[2, 2], [3, 3]]


def test_an_array_that_was_deleted_is_written_again(tmp_path):
    publish(tmp_path, 2)
    shutil.rmtree(tmp_path / "data/x")
    publish(tmp_path, 2)
    assert readable(tmp_path) == {"data": 2, "results": 2}


def test_a_new_variable_reaches_a_store(tmp_path):
    store = publish(tmp_path, 2)
    extended = dataset(2).assign(y=("n", [5.0, 6.0], ATTRS))
    store.publish({"data": Group(extended)}, {}, list)
    xr.testing.assert_identical(store.open()["data"].to_dataset(), extended)

    extended["y"].attrs["units"] = "uK"
    store.publish({"data": Group(extended)}, {}, list)
    assert store.open()["data/y"].units == "uK"

    store.publish({"data": Group(dataset(2))}, {}, list)
    assert readable(tmp_path) == {"data": 2} and not (tmp_path / "data/y").exists()


def test_an_undeclared_variable_gets_no_invented_units(tmp_path):
    undeclared = xr.Dataset({"skewness": ("map", [0.1])})
    with pytest.raises(LookupError, match="skewness"):
        described(undeclared)

    store = publish(tmp_path, 2)
    with pytest.raises(LookupError, match="skewness"):
        store.publish({"data": Group(undeclared)}, {}, list)
    assert readable(tmp_path) == {"data": 2, "results": 2}


def test_only_a_finished_store_opens(tmp_path):
    with pytest.raises(InputError, match="no xmodal store"):
        Store(tmp_path).open()
    publish(path := tmp_path / "run [1] *.zarr", 2).withdraw(["results"])
    with pytest.raises(InputError, match="no finished results"):
        Store(path).open()
    assert publish(path, 3).open()["results/x"].values.tolist() == [3, 3, 3]


@pytest.mark.parametrize("entry", [{"../mine": {"arrays": []}}, {"data": {"arrays": ["../.."]}}])
def test_a_damaged_list_of_contents_leads_nowhere(entry, tmp_path):
    store = publish(tmp_path / "store", 2)
    store.update_attrs(contents=entry)
    with pytest.raises(InputError, match="damaged"):
        store.withdraw(list(entry))
    with pytest.raises(InputError, match="damaged"):
        Checkpoints(store.checkpoint_folder).load("../mine", "item")


def test_attributes_that_a_user_adds_are_kept(tmp_path):
    publish(tmp_path, 2).update_attrs(comment="mine")
    publish(tmp_path, 3)
    assert json.loads((tmp_path / ".zattrs").read_text())["comment"] == "mine"


def test_checkpoints_are_never_unpickled(tmp_path):
    checkpoints = Checkpoints(Folder(str(tmp_path)))
    checkpoints.save(STAGE, "item", {"x": np.arange(3)})
    assert checkpoints.load(STAGE, "item", remember=False)["x"].tolist() == [0, 1, 2]
    np.savez(next((tmp_path / STAGE).iterdir()), x=np.array([{}]))
    with pytest.raises(StorageError, match="was damaged"):
        checkpoints.load(STAGE, "item")
    assert not checkpoints.finished(STAGE)


def test_digests_tell_values_shapes_and_types_apart():
    ones = np.ones(4)
    parts = [
        ones,
        ones.reshape(2, 2),
        ones.view(int),
        2 * ones,
        [1, 1, 1, 1],
        np.ma.masked_equal(ones, 1),
    ]
    assert len({digest(part) for part in parts}) == len(parts)
    assert digest({"a": 1, "b": np.ones(8)[::2]}) == digest({"b": ones, "a": 1})


@pytest.mark.parametrize("value", [2.0, 1 - 2j])
def test_a_large_array_is_written_by_chunks(value, tmp_path):
    xr.Dataset().to_zarr(tmp_path, zarr_format=2, consolidated=False, mode="w")
    array = LargeArray(Folder(str(tmp_path / "x")), {"n": 5}, (2,), np.dtype(type(value)), {})
    array.write((0,), np.zeros(2))
    array.write((2,), np.array([value]))
    array.describe()
    assert array.finished() == {(0,), (2,)}
    found = xr.open_zarr(tmp_path, consolidated=False, chunks=None)["x"].values
    np.testing.assert_array_equal(found, [0, 0, np.nan, np.nan, value])
