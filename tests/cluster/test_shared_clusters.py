"""Clusters that grow and shrink, that others use too, and that a batch system hems in."""

import os
import random
import resource
import signal
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import fsspec
import psutil
import pytest
import xarray as xr
from dask.delayed import delayed
from distributed import Client, LocalCluster
from fsspec.implementations.local import LocalFileSystem

import xmodal as xm
from tests import skies
from tests.cluster.campaign import assert_same, changed, run
from tests.cluster.servers import LOOPBACK, Cluster, relay, serving, wait_until
from xmodal.engine import memory
from xmodal.engine.checkpoints import Checkpoints
from xmodal.engine.connect import open_executor
from xmodal.io.store.encoding import encode
from xmodal.storage.folder import Folder

ON_LOOPBACK = {
    "host": LOOPBACK,
    "dashboard_address": f"{LOOPBACK}:0",
    "scheduler_kwargs": {"dashboard": False},
    "threads_per_worker": 1,
}


def traces(client):
    """All that a run could leave behind."""

    def of_scheduler(dask_scheduler):
        workers = dask_scheduler.workers.values()
        resources = [*dask_scheduler.resources, *(name for w in workers for name in w.resources)]
        return sorted([*dask_scheduler.plugins, *dask_scheduler.worker_plugins, *resources])

    def of_worker(dask_worker):
        return sorted([*dask_worker.plugins, *dask_worker.state.total_resources])

    return client.run_on_scheduler(of_scheduler), client.run(of_worker)


def test_a_cluster_is_left_as_it_was_found(analysis, store, cluster):
    script = (
        "import os, sys, dask; from xmodal.engine.connect import open_executor\n"
        "with open_executor(sys.argv[1], None, print) as executor:\n"
        "    executor.run([dask.delayed(abs)(-1)], lambda _: os.kill(os.getpid(), 9))"
    )
    with Client(cluster.address, set_as_default=False) as client:
        before = traces(client)
        assert "xmodal" not in str(before)
        with pytest.raises(xm.InputError, match="does not see the store"):
            run(analysis, "memory://refused.zarr", scheduler=cluster.address)
        assert traces(client) == before
        with open_executor(cluster.address, None, print) as first:
            first.run([delayed(abs)(-1)], print)
            during = traces(client)
            killed = subprocess.run([sys.executable, "-c", script, cluster.address], check=False)
            assert killed.returncode == -signal.SIGKILL
            wait_until(lambda: traces(client) == during != before, 20)
        assert traces(client) == before


@pytest.mark.cluster
def test_workers_outlive_an_interrupt_and_smaller_ones_take_over(tmp_path, monkeypatch):
    monkeypatch.setattr("xmodal.engine.cluster._RECOUNT_SECONDS", 0.2)

    def interrupt(_):
        raise KeyboardInterrupt

    with Cluster(tmp_path) as cluster:
        (large,) = cluster.add_workers(1, threads=4)
        tasks = [delayed(time.sleep)(seconds) for seconds in (0.3, 1.0)]
        with pytest.raises(KeyboardInterrupt), open_executor(cluster.address, None, print) as first:
            first.run(tasks, interrupt, threads=2)
        time.sleep(1.5)
        assert large.poll() is None and "KeyError" not in cluster.logs()
        done = []

        def replace_worker(index):
            if not done:
                cluster.kill(large)
                cluster.add_workers(1, threads=2)
            done.append(index)

        with open_executor(cluster.address, None, print) as second:
            second.run(
                [delayed(time.sleep)(0.2 + n / 99) for n in range(3)], replace_worker, threads=4
            )
        assert sorted(done) == [0, 1, 2]


@pytest.mark.cluster
def test_an_adaptive_cluster_starts_from_nothing_and_grows_within_a_stage():
    def where(_):
        time.sleep(0.1)
        return os.getpid()

    with LocalCluster(n_workers=0, **ON_LOOPBACK) as cluster, Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=2, interval="100ms", wait_count=100, target_duration="1s")
        with open_executor(None, None, print) as executor:
            assert executor.slots == 1 < executor.planned_slots
            shared = executor.scatter(1)
            tasks = executor.persist([delayed(where)(shared) for _ in range(60)], lambda _: None)
            assert len(set(client.compute(tasks, sync=True))) == 2


def test_a_checkpoint_that_nfs_denies_at_first(tmp_path, monkeypatch):
    """The miss is remembered until the folder changes in this machine's eyes."""
    checkpoints, stage = Checkpoints(Folder(str(tmp_path))), "cubic-" + 20 * "0"
    checkpoints.save(stage, "one", {"beta": 1.5})
    os.utime(tmp_path / stage, ns=(0, 0))
    read = LocalFileSystem.cat_file

    def denying(system, path):
        return read(system, path if (tmp_path / stage).stat().st_mtime_ns else f"{path}-unseen")

    monkeypatch.setattr(LocalFileSystem, "cat_file", denying)
    assert checkpoints.load(stage, "one")["beta"] == 1.5
    assert checkpoints.finished(stage) == {"one"} and len(os.listdir(tmp_path / stage)) == 1  # noqa: PTH208


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job_7/step_0/task_0", "slurm/job_7/memory.max"),
        (
            "4:cpu,memory:/slurm/uid_1/job_7/step_0",
            "memory/slurm/uid_1/job_7/memory.limit_in_bytes",
        ),
    ],
)
def test_the_limit_of_a_nested_cgroup(tmp_path, monkeypatch, line, file):
    (limit := tmp_path / file).parent.mkdir(parents=True)
    limit.write_text("1234567890\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text(f"5:cpuset:/other\n{line}\n")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(memory, "_CGROUPS_OF_PROCESS", tmp_path / "own")
    assert memory.machine_memory() == 1234567890


def test_the_limits_of_a_job(monkeypatch, cluster):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "500")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "3")
    assert memory.machine_memory() == 1500 * 2**20
    worker = psutil.Process(cluster.workers[0].pid)
    usual = worker.rlimit(resource.RLIMIT_RSS)
    worker.rlimit(resource.RLIMIT_RSS, (1_234_567_890, usual[1]))
    try:
        with open_executor(cluster.address, None, print) as executor:
            assert executor.memory_limit() == 1_234_567_890
    finally:
        worker.rlimit(resource.RLIMIT_RSS, usual)


def test_a_padded_matrix_is_never_whole_in_memory():
    rows = da.zeros((32, 2**20), chunks=(1, -1)).map_blocks(lambda block: block + 1)
    tracemalloc.start()
    files = encode(xr.Dataset({"tau": (("mode", "mode2"), rows)}))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < rows.nbytes / 4
    assert sum(name.startswith("tau/") for name in files) == 32 + 2


@pytest.mark.cluster
def test_a_long_run_survives_everything_at_once(analysis, tmp_path, bucket, s3_server, monkeypatch):
    """An adaptive cluster, killed workers, a killed client, and S3 dropping a tenth of requests."""
    long = changed(analysis, simulations={"count": 400, "response_rounds": 8})
    reference, rng, fates = run(long, tmp_path / "unbroken.zarr"), random.Random(0), []

    def decide(*_):
        fates.append(rng.choice(["drop", "lose", 503]) if rng.random() < 0.1 else None)
        return fates[-1]

    url, file = f"{bucket}/store.zarr", skies.write_analysis(tmp_path / "analysis.toml", long)
    direct = fsspec.filesystem("s3", use_listings_cache=False, **fsspec.config.conf["s3"])

    def reached(kind, count):
        return lambda: time.sleep(1) or len(direct.glob(f"{url}/_checkpoints/{kind}-*/*")) >= count

    with serving(relay(s3_server.port, decide)) as endpoint:
        monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint)
        monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint})
        with LocalCluster(n_workers=0, **ON_LOOPBACK) as cluster, ThreadPoolExecutor(1) as pool:
            cluster.adapt(minimum=0, maximum=3)
            address = cluster.scheduler_address

            def kill_workers(most):
                wait_until(lambda: any(own.pid for own in cluster.workers.values()))
                for pid in [own.pid for own in cluster.workers.values() if own.pid][:most]:
                    os.kill(pid, signal.SIGKILL)

            command = "-m", "xmodal", "run", file, "--store", url, "--scheduler", address
            with subprocess.Popen([sys.executable, *command]) as first:
                wait_until(reached("skies", 50), 600)
                kill_workers(1)
                wait_until(reached("skies", 150), 600)
                assert first.poll() is None
                first.kill()
            second = pool.submit(run, long, url, scheduler=address)
            for kind, count, most in (("skies", 300, 3), ("linear", 20, 1)):
                wait_until(lambda: second.done() or reached(kind, count)(), 600)  # noqa: B023
                assert not second.done(), second.result()
                kill_workers(most)
            assert_same(second.result(900), reference)
    assert sum(map(bool, fates)) > 300
