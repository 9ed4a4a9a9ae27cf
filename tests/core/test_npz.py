import ast
import contextlib
import gc
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from xmodal.engine.checkpoints import Checkpoints
from xmodal.storage.folder import Folder
from xmodal.storage.local_cache import cached
from xmodal.storage.npz import npz_pieces, read_npz

DTYPES = st.one_of(
    hnp.boolean_dtypes(),
    hnp.integer_dtypes(),
    hnp.unsigned_integer_dtypes(),
    hnp.floating_dtypes(),
    hnp.complex_number_dtypes(),
    hnp.unicode_string_dtypes(),
    hnp.byte_string_dtypes(),
)
SAMPLE = {"beta": np.arange(12.0).reshape(3, 4), "fields": np.array(["T", "µ"])}


def saved(arrays):
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def assert_same(found, expected):
    assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
    assert found.tobytes() == expected.tobytes()


@settings(max_examples=200)
@given(hnp.arrays(DTYPES, hnp.array_shapes(min_dims=0, max_dims=4, min_side=0)), st.booleans())
def test_any_array_comes_back_as_numpy_saved_it(array, transposed):
    array = array.T if transposed else array
    [(name, found)] = read_npz(io.BytesIO(saved({"own.npy": array}))).items()
    assert name == "own.npy"
    assert_same(found, array)
    assert found.flags.writeable and found.flags.aligned


@settings(max_examples=50)
@given(hnp.arrays(DTYPES, hnp.array_shapes(min_dims=0, max_dims=3, min_side=0)))
def test_pieces_make_an_archive_that_numpy_reads(array):
    strided = array[..., ::-2] if array.ndim else array
    arrays = {"whole": array, "transposed": array.T, "strided": strided}
    content = b"".join(npz_pieces(arrays))
    for found in (np.load(io.BytesIO(content)), read_npz(io.BytesIO(content))):  # noqa: TID251
        for name, expected in arrays.items():
            assert_same(found[name], expected)


@pytest.mark.parametrize("order", "CF")
def test_an_array_of_many_pieces_comes_back(order):
    array = np.asarray(np.random.default_rng(0).normal(size=(7, 301, 199)), order=order)
    assert_same(read_npz(io.BytesIO(saved({"a": array})))["a"], array)


def test_objects_are_never_unpickled():
    with pytest.raises(ValueError, match="no array of numbers or text"):
        read_npz(io.BytesIO(saved({"a": np.array([{}])})))


def test_an_archive_cut_short_anywhere_is_refused():
    content = saved(SAMPLE)
    for end in range(len(content)):
        with pytest.raises(ValueError):
            read_npz(io.BytesIO(content[:end]))


def test_no_flipped_bit_changes_or_hides_an_array():
    content, refused = saved(SAMPLE), 0
    for bit in range(8 * len(content)):
        damaged = bytearray(content)
        damaged[bit // 8] ^= 1 << bit % 8
        try:
            found = read_npz(io.BytesIO(damaged))
        except ValueError:
            refused += 1
            continue
        assert found.keys() == SAMPLE.keys()
        for name, array in SAMPLE.items():
            assert_same(found[name], array)
    assert refused > 8 * sum(array.nbytes for array in SAMPLE.values())


@contextlib.contextmanager
def rival_parser():
    """Python is parsed at every garbage collection, as by a thread that takes its turn there."""

    def parse(*_):
        ast.parse("0")

    thresholds = gc.get_threshold()
    gc.callbacks.append(parse)
    gc.set_threshold(1, 10**6, 10**6)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
        gc.callbacks.remove(parse)


def test_checkpoints_load_while_another_thread_parses(tmp_path):
    checkpoints, stage = Checkpoints(Folder(str(tmp_path))), "sky-" + "0" * 20
    checkpoints.save(stage, "all", SAMPLE)
    with rival_parser():
        found = checkpoints.load(stage, "all")
    assert_same(found["beta"], SAMPLE["beta"])


def test_the_cache_loads_while_another_thread_parses(tmp_path, monkeypatch):
    monkeypatch.setenv("XMODAL_CACHE", str(tmp_path))
    cached("sample", {}, lambda: SAMPLE)
    with rival_parser():
        found = cached("sample", {}, lambda: pytest.fail("computed again"))
    assert_same(found["beta"], SAMPLE["beta"])
