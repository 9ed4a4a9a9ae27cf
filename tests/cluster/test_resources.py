"""What a run asks of the scheduler, and how many threads and bytes its tasks take."""

import builtins
import os
import time
import tracemalloc

import cloudpickle
import ducc0
import numpy as np
import pytest
from dask.delayed import delayed
from distributed import Client
from threadpoolctl import threadpool_info

import xmodal as xm
from tests import skies
from tests.cluster import campaign
from tests.cluster.campaign import run
from tests.cluster.servers import Cluster
from xmodal.analysis.inputs import read_analysis
from xmodal.analysis.memory import memory_needs
from xmodal.core.cubic import form as cubic
from xmodal.core.cubic import pairs
from xmodal.core.sht.belt import Belt
from xmodal.engine.connect import open_executor
from xmodal.engine.local import PROCESS_BYTES, Executor, WorkerSize, task_budget
from xmodal.engine.stored import StoreCache
from xmodal.modal.layout import Layout


def sized(folder, lmax, nside, **tables):
    """An analysis of masked simulations, with the mask in memory."""
    mask = (np.arange(12 * nside**2) % (3 * nside**2) > nside**2 / 2).astype(float)
    basis, simulations = {"kind": "legendre", "size": 2}, {"count": 2, "response_rounds": 0}
    own = {"experiment": {"mask": mask}, "basis": basis, "simulations": simulations}
    return skies.analysis(folder, ((2, lmax),) * 2, **own | tables)


def test_the_graph_does_not_grow_with_lmax(tmp_path, monkeypatch):
    graphs, compute = [], Executor._compute

    def measure(executor, tasks, *arguments):
        # A cluster sends shared values apart from the graph.
        graph = {k: v for task in tasks for k, v in task.dask.items() if "shared-" not in str(k)}
        graphs[-1] += [len(graph), len(cloudpickle.dumps(graph))]
        return compute(executor, tasks, *arguments)

    monkeypatch.setattr(Executor, "_compute", measure)
    monkeypatch.setattr(pairs, "_BAND_SIZE", 1)
    monkeypatch.setattr("xmodal.engine.batching._TASKS_PER_SLOT", 2)
    monkeypatch.setattr("xmodal.stages.bispectra.CHUNK", 24)
    saved = {"squeezed": {"function": skies.squeezed, "form": "reduced", "save": True}}
    for lmax in (16, 64):
        graphs.append(np.zeros(2))
        run(sized(tmp_path, lmax, lmax // 2, templates=saved), tmp_path / f"{lmax}.zarr")
    (tasks, size), (more_tasks, more_size) = graphs
    assert more_tasks == tasks and more_size < size + 500
    assert size / tasks < 2000


def test_a_layout_travels_without_its_lists_of_modes():
    layout = Layout(("T",), (12,), frozenset({("even", (0, 0, 0))}))
    size = len(cloudpickle.dumps(layout))
    assert layout.modes["even"].terms and len(cloudpickle.dumps(layout)) == size
    assert cloudpickle.loads(cloudpickle.dumps(layout)) == layout


@pytest.mark.parametrize(("workers", "threads"), [(1, 1), (2, 1), (6, 3)])
def test_threads_are_shared_out_among_tasks(workers, threads, tmp_path, store, monkeypatch):
    seen, deal, share = set(), cubic.sum_over_rings, Belt._share

    def kernel(task, stacks, count):
        blas = {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}
        seen.add(("kernel", count, *blas))
        return deal(task, stacks, count)

    def transform(belt, task):
        used = set()
        share(belt, lambda thread: used.add(thread) or task(thread))
        seen.add(("transform", len(used)))

    monkeypatch.setattr(cubic, "sum_over_rings", kernel)
    monkeypatch.setattr(Belt, "_share", transform)
    simulations = {
        "count": 2,
        "inject": {"squeezed": 0.01},
        "linear_term": False,
        "response_rounds": 0,
    }
    run(sized(tmp_path, 16, 16, simulations=simulations), store, workers=workers)
    assert seen == {("kernel", threads, 1), ("transform", threads)}


def most_at_once(executor, **claims):
    """How many of six tasks that make these claims run at one time."""

    def task(_):
        running, counts = vars(builtins).setdefault("tasks_seen", ([], []))
        running.append(None)
        time.sleep(0.1)
        counts.append(len(running))
        running.pop()

    def report():
        return max(vars(builtins).pop("tasks_seen")[1])

    executor.run([delayed(task)(n) for n in range(6)], lambda _: None, **claims)
    client = getattr(executor, "client", None)
    return max(client.run(report).values()) if client else report()


def assert_claims_hold(executor):
    half = task_budget(executor.memory_limit()) // 2
    assert most_at_once(executor, memory=half) <= 2
    assert most_at_once(executor, memory=4 * half) == most_at_once(executor, threads=3) == 1


def test_claims_limit_the_tasks_on_this_machine():
    assert_claims_hold(Executor(4))


def test_claims_limit_the_tasks_on_a_worker(tmp_path):
    def threads():
        blas = {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}
        return blas, ducc0.misc.thread_pool_size(), os.environ["OMP_NUM_THREADS"]

    with Cluster(tmp_path, {"OPENBLAS_NUM_THREADS": "2"}) as cluster:
        cluster.add_workers(1, "--memory-limit", "3GB", threads=4)
        with Client(cluster.address) as client:
            with open_executor(None, None, print) as executor:
                assert (executor.slots, executor.memory_limit()) == (4, 3 * 10**9)
                assert_claims_hold(executor)
                assert list(client.run(threads).values()) == [({1}, 4, "4")]
            assert list(client.run(threads).values()) == [({2}, 4, "1")]
            with open_executor(None, 1, print) as executor:  # `workers` goes before the client
                assert type(executor) is Executor


def machine(gigabytes, cores):
    executor = Executor(cores)
    executor.workers = [WorkerSize(cores, int(gigabytes * 1e9))]
    return executor


def test_batches_and_threads_fit_the_memory():
    small = machine((8e9 + PROCESS_BYTES) / 0.8e9 + 1e-3, 8)  # 1 GB for each core
    assert small.choose_batch(lambda batch: 300_000_000 * batch, 8) == 3
    assert small.choose_batch(lambda batch: 2_000_000_000 + 400_000_000 * batch, 8) == 2
    assert small.choose_threads(lambda threads: 10**6 * threads, 100) == 1
    assert small.choose_threads(lambda threads: 10**6 * threads, 1) == 8
    assert small.choose_threads(lambda threads: 3 * 10**9 * threads, 1) == 2
    assert small.choose_threads(lambda threads: 3_500_000_000, 100) == 4


def test_a_planck_size_analysis_fits_4_gb_but_not_2(tmp_path):
    analysis = sized(tmp_path, 2000, 8, basis={"kind": "legendre", "size": 9})
    analysis["templates"], analysis["experiment"]["nside"] = {}, 2048
    needs = memory_needs(read_analysis(analysis))
    machine(4, 1).require_memory(needs)
    with pytest.raises(xm.InputError, match="needed for one map; lower lmax or nside"):
        machine(2, 1).require_memory(needs)


def test_tasks_take_no_more_than_they_claim(tmp_path, store, monkeypatch):
    """As far as tracemalloc sees, which is numpy's arrays."""
    run(sized(tmp_path, 16, 8), tmp_path / "warm.zarr")
    analysis, taken, original = sized(tmp_path, 96, 128, templates={}), {}, StoreCache.run
    analysis["basis"]["parity"] = "even"
    analysis["data"] = {
        "maps": [np.tile(campaign.sky(0), 256)],
        "units": "uK",
        "check_power": False,
    }

    def traced(work, activity, tasks, *arguments, memory=0, **options):
        tracemalloc.start()
        original(work, activity, tasks, *arguments, memory=memory, **options)
        taken[str(activity)] = tracemalloc.get_traced_memory()[1] / max(memory, 1)
        tracemalloc.stop()

    monkeypatch.setattr(StoreCache, "run", traced)
    run(analysis, store)
    assert 0.5 < taken["Measuring simulations"] < 1
    others = (
        "Measuring maps",
        "Pair averages",
        "Harmonic transforms of the pair averages",
        "Linear terms of maps",
        "Linear terms of simulations",
    )
    assert all(taken[title] < 1 for title in others)
