"""Outside a run, `measure` holds a few batches of skies, however many there are."""

import itertools

import dask
import dask.array as da
import numpy as np
import pytest
from dask.callbacks import Callback
from dask.core import get_deps
from distributed import Client

import xmodal as xm
from tests import skies
from xmodal.core.alm import alm_size
from xmodal.core.cubic import pairs
from xmodal.engine import rows
from xmodal.stages.alm import label_alm

LMAX = 8
BATCH = 8
WIDTH = 2  # batches in the window of one thread
COVARIANCE = skies.smooth([(2, LMAX)])
VALUES = np.array([skies.gaussian_alm(COVARIANCE.matrix, seed) for seed in range(96)])


@pytest.fixture(scope="module")
def basis():
    return xm.make_basis(skies.labelled_spectra(COVARIANCE), size=2).compute()


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(num_workers=1):
        yield


def labelled(values):
    return label_alm(values, "T", "sim", np.arange(len(values)))


def lazy_copy(values, chunks):
    """A dask array whose chunks are made by tasks, as those of a file are."""
    indices = da.arange(values.size, chunks=-1).reshape(values.shape).rechunk(chunks)
    return indices.map_blocks(lambda index: values.take(index), dtype=complex)


def complex_buffers(value):
    """Yield the arrays that own the complex values within a task's result."""
    if isinstance(value, np.ndarray) and np.iscomplexobj(value):
        yield value.base if isinstance(value.base, np.ndarray) else value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from complex_buffers(item)
    elif hasattr(value, "args"):  # the readers of a stream
        yield from complex_buffers(value.args)


def most_skies_held(lazy):
    """Compute a dataset in the worst order, breadth first. Return the most skies ever held."""
    peak = 0

    def breadth_first(expression, keys, **_):
        nonlocal peak
        graph = dict(expression.__dask_graph__())
        inputs, users = get_deps(graph)
        results = {}
        waiting = set(graph)
        while waiting:
            ready = [key for key in waiting if not inputs[key] & waiting]
            for key in ready:
                results[key] = graph[key]({name: results[name] for name in inputs[key]})
            waiting -= set(ready)
            needed = [results[key] for key in results if users[key] & waiting]
            sizes = {id(array): array.nbytes for array in complex_buffers(needed)}
            peak = max(peak, sum(sizes.values()) / VALUES[0].nbytes)
        return dask.local.nested_get(keys, results)

    lazy.compute(scheduler=breadth_first)
    return peak


@pytest.mark.parametrize("source", ["load_maps", "simulate", "chunks"])
def test_no_order_of_the_tasks_can_hold_all_the_skies(basis, tmp_path, source):
    """The bound follows from the graph, so it holds for any scheduler."""
    count = len(VALUES)
    if source == "load_maps":
        analysis = skies.analysis(tmp_path, ((2, LMAX),), simulations={"count": count})
        simulations = xm.load_maps(analysis, "simulations")
    elif source == "simulate":
        simulations = xm.simulate(basis, count)
    else:
        simulations = labelled(lazy_copy(VALUES, (5, 1, 30)))
    assert most_skies_held(simulations + 0) >= count  # so the count sees them
    beta = xm.measure(simulations, basis, simulations=simulations)
    # The first batches of the second pass may wait for the end of the first.
    assert most_skies_held(beta) <= 3 * WIDTH * BATCH


@pytest.mark.parametrize("skies_to_measure", [slice(None), slice(20, 60)])
def test_beta_is_the_same_as_with_all_skies_in_memory(basis, monkeypatch, skies_to_measure):
    """A window that is wider than the simulations keeps them all."""
    monkeypatch.setattr(pairs, "_BAND_SIZE", 1)  # several bands and blocks
    in_memory = labelled(VALUES[:60])
    with dask.config.set(num_workers=100):
        expected = xm.measure(in_memory[skies_to_measure], basis, simulations=in_memory)
    lazy = labelled(lazy_copy(VALUES[:60], (7, 1, 20)))
    beta = xm.measure(lazy[skies_to_measure], basis, simulations=lazy)
    np.testing.assert_array_equal(beta["beta"], expected["beta"])


def test_the_linear_term_is_the_mean_of_those_of_its_parts(basis):
    sky = labelled(VALUES[-1:])
    parts = [labelled(VALUES[start : start + 5]) for start in range(0, 40, 5)]
    terms = [xm.measure(sky, basis, simulations=part)["beta_linear"].values for part in parts]
    whole = xm.measure(sky, basis, simulations=labelled(VALUES[:40]))["beta_linear"]
    np.testing.assert_allclose(whole, np.mean(terms, axis=0), rtol=0, atol=1e-12)


def test_each_sky_is_made_once_in_a_pass_and_the_set_up_once_in_all(basis):
    """Here one task makes the skies of several chunks and batches."""
    made = []

    def set_up():
        made.append("set-up")

    def make(start, _set_up):
        made.append(start)
        return VALUES[start : start + 20]

    shared = dask.delayed(set_up)()
    chunks = [
        da.from_delayed(dask.delayed(make)(start, shared), (20, 1, alm_size(LMAX)), complex)
        for start in (0, 20, 40)
    ]
    simulations = labelled(da.concatenate(chunks).rechunk({0: 3}))
    xm.measure(labelled(VALUES[-1:]), basis, simulations=simulations).compute()
    assert sorted(made, key=str) == [0, 20, 40, "set-up"]


def test_chunks_across_all_skies_are_read_again_rather_than_held(basis, monkeypatch):
    """Each chunk has a few coefficients of every sky."""
    simulations = labelled(lazy_copy(VALUES, (-1, 1, 3)))
    sky = labelled(VALUES[:1])
    expected = xm.measure(sky, basis, simulations=labelled(VALUES))["beta"].values
    monkeypatch.setattr(rows, "_SLAB_BYTES", BATCH * VALUES[0].nbytes)
    beta = xm.measure(sky, basis, simulations=simulations)["beta"]
    held = []

    def count_held(_key, _result, _graph, state, _worker):
        sizes = {id(array): array.nbytes for array in complex_buffers(state["cache"])}
        held.append(sum(sizes.values()) / VALUES[0].nbytes)

    with Callback(posttask=count_held):
        np.testing.assert_array_equal(beta.compute(scheduler="synchronous"), expected)
    assert max(held) < len(VALUES) * 2 / 3


def test_a_slice_without_a_linear_term_computes_only_a_few_batches(basis):
    """The warning on the power must not tie all batches together."""
    read = []

    def record(block):
        read.append(len(block))
        return block

    values = da.from_array(VALUES, (BATCH, -1, -1))
    alm = labelled(values.map_blocks(record, meta=VALUES[:0]))
    xm.measure(alm, basis)["beta"].isel(sim=50).compute()
    assert read == [BATCH, BATCH]  # its batch, and the first


def test_skies_that_change_when_they_are_made_again_are_refused(basis):
    """The linear term would be that of other skies than the cubic term."""
    seeds = itertools.count()

    def draw(block):
        return np.array([skies.gaussian_alm(COVARIANCE.matrix, next(seeds)) for _ in block])

    alm = labelled(da.from_array(VALUES[:40], (BATCH, -1, -1)).map_blocks(draw, meta=VALUES[:0]))
    with pytest.raises(xm.InputError, match="second time"):
        xm.measure(alm, basis, simulations=alm).compute()


@pytest.mark.cluster
def test_a_cluster_takes_persisted_scattered_and_rechunked_skies(basis):
    """Futures and the tasks of a P2P rechunking cannot be copied as others are."""
    in_memory = labelled(VALUES)
    expected = xm.measure(in_memory, basis, simulations=in_memory)["beta"].values
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, **local) as client:
        lazy = lazy_copy(VALUES, (5, 1, 20))
        arrays = [
            lazy,
            lazy.persist(),
            lazy.persist() + 0,
            lazy.map_blocks(np.add, client.scatter(0.0), meta=VALUES[:0]),
            lazy_copy(VALUES, (48, 1, 5)).rechunk((4, 1, -1), method="p2p"),
        ]
        for array in arrays:
            alm = labelled(array)
            beta = xm.measure(alm, basis, simulations=alm)["beta"]
            np.testing.assert_allclose(beta, expected, rtol=0, atol=1e-12)
            np.testing.assert_allclose(beta.persist(), expected, rtol=0, atol=1e-12)
