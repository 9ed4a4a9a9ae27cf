"""No damage to a store's files is read as a number, and publishing again repairs it."""

import json
import ntpath
import pathlib
import pickle
import shutil
import tarfile
import zipfile

import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from zarr.abc.store import Store as ZarrStore

from xmodal.errors import InputError
from xmodal.io.store.encoding import LargeArray
from xmodal.io.store.groups import Group
from xmodal.io.store.hierarchy import Store
from xmodal.storage import urls
from xmodal.storage.folder import Folder
from xmodal.storage.zarr_reader import FolderReader

ATTRS = {"long_name": "a number", "units": "1"}
VALUES = np.random.default_rng(0).normal(size=5)
DATASETS = {
    "data": xr.Dataset({"beta": ("n", 2 * VALUES, ATTRS), "unknown": ((), np.nan, ATTRS)}),
    "results": xr.Dataset({"fnl": ("n", VALUES, ATTRS)}, attrs={"factor": 1.25}),
}


def publish(path, datasets=DATASETS):
    store = Store(path)
    groups = {name: Group(dataset) for name, dataset in datasets.items()}
    store.publish(groups, {"versions": {"xmodal": "0"}, "provenance": {"count": 17}}, list)


def contents(path):
    files = (file for file in path.rglob("*") if file.is_file())
    return {file.relative_to(path).as_posix(): file.read_bytes() for file in sorted(files)}


def damage(file, kind, position=0):
    content = bytearray(file.read_bytes())
    if kind == "deleted":
        file.unlink()
    elif kind == "cut":
        file.write_bytes(content[: position % len(content)])
    else:
        content[position // 8 % len(content)] ^= 1 << position % 8
        file.write_bytes(content)


KINDS = ["deleted", "cut", "flipped"]


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    publish(path := tmp_path_factory.mktemp("sound"))
    return path


@pytest.fixture
def store(sound, tmp_path):
    return shutil.copytree(sound, tmp_path / "store")


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.data(), st.sampled_from(KINDS), st.integers(0, 10**5))
def test_any_damage_is_refused_or_harmless_and_is_repaired(
    sound, tmp_path_factory, data, kind, position
):
    store = shutil.copytree(sound, tmp_path_factory.mktemp("damaged") / "store")
    name = data.draw(st.sampled_from(list(contents(sound))))
    damage(store / name, kind, position)
    try:
        tree = Store(store).open(load_below=2**20)
    except InputError as error:
        assert name in str(error) or "no finished results" in str(error)
    else:
        assert tree.attrs["provenance"] == {"count": 17}
        for group, dataset in DATASETS.items():
            xr.testing.assert_identical(tree[group].to_dataset(), dataset)
    publish(store)
    assert Store(store).is_complete()
    repaired, expected = contents(store), contents(sound)
    if name in (".zattrs", ".zmetadata", ".zgroup"):  # whose spaces and order do not matter
        assert json.loads(repaired.pop(name)).items() >= json.loads(expected.pop(name)).items()
    assert repaired == expected


@pytest.mark.parametrize("kind", KINDS)
def test_opening_names_every_damaged_array(kind, store):
    for name in ("results/fnl/0", "data/beta/0", "data/unknown/0"):
        damage(store / name, kind, 150)
    with pytest.raises(InputError, match=r"damaged.*data/beta/0.*data/unknown/0.*results/fnl/0"):
        Store(store).open()


def test_a_sound_chunk_from_other_results_is_noticed(store):
    shutil.copy(store / "data/beta/0", store / "results/fnl/0")
    with pytest.raises(InputError, match="results/fnl/0 is cut short or altered"):
        Store(store).open()


def test_an_altered_number_in_the_metadata_is_noticed(store):
    document = store / ".zmetadata"
    document.write_text(document.read_text().replace("1.25", "1.35"))
    with pytest.raises(InputError, match=r"\.zmetadata is cut short or altered"):
        Store(store).open()


def test_an_altered_record_is_taken_from_its_copy(store):
    record = store / ".zattrs"
    record.write_text(record.read_text().replace('"count": 17', '"count": 16'))
    assert Store(store).attrs()["provenance"] == {"count": 17}
    (store / ".zmetadata").unlink()
    (store / "_checkpoints").mkdir()
    with pytest.raises(InputError, match=r"its record.*cannot be read"):
        Store(store).attrs()


@pytest.mark.parametrize("kind", ["cut", "flipped"])
def test_plain_xarray_notices_an_altered_chunk(kind, store):
    np.testing.assert_array_equal(xr.open_zarr(store, group="results")["fnl"], VALUES)
    damage(store / "results/fnl/0", kind, 8 * 20)
    with pytest.raises(RuntimeError, match="Zstd"):
        xr.open_zarr(store, group="results").load()


def test_a_store_that_was_consolidated_again_opens(store):
    xr.Dataset({"mine": ("m", [1.0])}).to_zarr(store, group="mine", zarr_format=2)
    assert Store(store).open()["mine/mine"].values == [1.0]
    for name in ("data/beta/0", "results/fnl/0"):
        (store / name).unlink()
    with pytest.raises(InputError, match="data/beta/0 is missing, results/fnl/0 is missing"):
        Store(store).open()


@pytest.mark.parametrize("kind", KINDS)
def test_a_large_array_is_checked_as_it_is_read(kind, tmp_path):
    size = 2**20

    def fill(folder):
        array = LargeArray(folder / "x", {"row": 2, "n": size}, (1, size), np.dtype(float), ATTRS)
        array.discard_if_damaged(indices=list(array.finished()))
        if not array.finished():
            array.write((0, 0), np.arange(size)[None])
        array.describe()

    def publish_large():
        groups = {"templates": Group(xr.Dataset(), ("x",), "key", fill)}
        Store(tmp_path).publish(groups, {"versions": {"xmodal": "0"}}, list)

    publish_large()
    damage(tmp_path / "templates/x/0.0", kind, 80_001)
    array = Store(tmp_path).open()["templates/x"]
    assert array[1].isnull().all()  # a row that was never written is no damage
    with pytest.raises(InputError, match=r"templates/x/0\.0 is"):
        array[0].load()
    publish_large()
    np.testing.assert_array_equal(Store(tmp_path).open()["templates/x"][0], np.arange(size))


def test_an_open_store_keeps_its_values_and_can_be_sent(store):
    tree = pickle.loads(pickle.dumps(Store(store).open()))
    publish(store, {"data": DATASETS["data"].copy(data={"beta": VALUES, "unknown": 0.0})})
    np.testing.assert_array_equal(tree["data/beta"], 2 * VALUES)


def test_the_reader_inherits_no_way_of_reading_but_its_own():
    assert FolderReader.__bases__ == (ZarrStore,)


@pytest.mark.parametrize("pipeline", ["BatchedCodecPipeline", "FusedCodecPipeline"])
def test_a_store_at_a_url_is_read_by_each_pipeline(pipeline, sound, tmp_path):
    if not hasattr(zarr.core.codec_pipeline, pipeline):
        pytest.skip("this version of zarr lacks that pipeline")
    with zipfile.ZipFile(tmp_path / "store.zip", "w") as archive:
        for name, content in contents(sound).items():
            archive.writestr(name, content)
    with zarr.config.set({"codec_pipeline.path": f"zarr.core.codec_pipeline.{pipeline}"}):
        for url in (sound.as_uri(), f"zip://::{tmp_path}/store.zip"):
            np.testing.assert_array_equal(Store(url).open()["results/fnl"], VALUES)
            array = zarr.open_array(FolderReader(Folder(url)), path="data/beta", mode="r")
            np.testing.assert_array_equal(array[:], 2 * VALUES)
        publish(tmp_path / "new")
    assert contents(tmp_path / "new") == contents(sound)


def test_a_path_on_windows_is_spelt_as_fsspec_lists_it(monkeypatch):
    class WindowsPath(pathlib.PureWindowsPath):
        def expanduser(self):
            return self

        absolute = expanduser

    monkeypatch.setattr(urls, "Path", WindowsPath)
    assert (
        urls.locate(ntpath.join("C:\\", "runs", "a.zarr/results")).path == "C:/runs/a.zarr/results"
    )


def test_a_store_in_a_tar_file(tmp_path):
    many = xr.Dataset({f"x{n}": ("n", n * VALUES, ATTRS) for n in range(40)})
    publish(tmp_path / "store", {"results": many})
    with tarfile.open(tmp_path / "store.tar.gz", "w:gz") as archive:
        archive.add(tmp_path / "store", "store")
    tree = Store(f"tar://store::{tmp_path}/store.tar.gz").open()
    xr.testing.assert_identical(tree["results"].to_dataset(), many)
