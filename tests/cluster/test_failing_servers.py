"""Workers, schedulers and object storage that fail, and runs that meet on one store."""

import functools
import http.server
import logging
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from dask.delayed import delayed
from distributed import Client

import xmodal as xm
from tests import skies
from tests.cluster import campaign
from tests.cluster.campaign import assert_same, changed, items_of, run, snapshot
from tests.cluster.servers import KEY, LOOPBACK, SECRET, Cluster, wait_until
from xmodal.cli import main
from xmodal.engine.census import WorkerCensus
from xmodal.engine.checkpoints import Checkpoints
from xmodal.engine.cluster import ClusterExecutor
from xmodal.engine.connect import open_executor
from xmodal.engine.lease import Lease
from xmodal.engine.local import WorkerSize
from xmodal.modal.simulation import Simulator
from xmodal.pipeline import run as running
from xmodal.pipeline.status import status
from xmodal.storage.folder import Folder


def hold_second_batch(marker):
    """On a worker: make its second batch of simulations write its pid, and then stall."""
    simulate, calls = Simulator.observe, []

    def stall(*arguments, **options):
        calls.append(None)
        if len(calls) == 2:
            marker.write_text(str(os.getpid()))
            time.sleep(600)
        return simulate(*arguments, **options)

    Simulator.observe = stall


@pytest.mark.cluster
def test_a_run_outlives_its_workers(analysis, tmp_path, store, reference, monkeypatch):
    """The only worker is killed, with the mask and finished tasks; one that joins later goes on."""
    monkeypatch.setattr("xmodal.stages.measure_steps.best_batch", lambda _: 2)
    marker = tmp_path / "stalled"
    with ThreadPoolExecutor(1) as pool, Cluster(tmp_path / "cluster") as cluster:
        (first,) = cluster.add_workers(1)
        with Client(cluster.address, set_as_default=False) as client:
            client.run(hold_second_batch, marker)
        pending = pool.submit(run, analysis, store, scheduler=cluster.address)
        wait_until(lambda: marker.exists() or pending.done())
        cluster.kill(first)
        before, report = snapshot(store), status(store)
        assert report["state"] == "running" and report["simulations"] == "2 of 6"
        cluster.add_workers(1, threads=2)
        assert_same(pending.result(300), reference)
        campaign.assert_nothing_repeated(before, campaign.rewritten(before, store))

        # The late worker was set up too. What cannot be made again is reported as lost.
        with open_executor(cluster.address, None, print) as executor:
            task = delayed(abs)(executor.scatter(-1))
            executor.run([task], lambda _: None, memory=executor.memory_limit(), threads=2)
            killer = threading.Timer(0.2, cluster.kill, [cluster.processes[-1]])
            killer.start()
            with pytest.raises(ConnectionError, match="worker has died with an array"):
                executor.run(
                    [delayed(lambda _: time.sleep(600))(executor.scatter(bytes(2**24)))], print
                )
            killer.join()


@pytest.mark.cluster
def test_a_scheduler_that_dies(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(logging.getLogger("distributed"), "propagate", True)
    monkeypatch.setattr(WorkerCensus, "count", lambda _: [WorkerSize(1, 10**10)])
    with Cluster(tmp_path) as cluster, open_executor(cluster.address, None, print) as executor:
        killer = threading.Timer(0.2, cluster.kill, [cluster.scheduler])
        killer.start()
        with pytest.raises(ConnectionError, match="scheduler"):
            executor.run([delayed(abs)(-1)], print)
        killer.join()
    assert "Traceback" not in caplog.text


def test_workers_that_do_not_see_the_store(analysis, cluster):
    with pytest.raises(xm.InputError, match="does not see the store"):
        run(analysis, "memory://unshared.zarr", scheduler=cluster.address)


@pytest.mark.usefixtures("impatient")
@pytest.mark.cluster
def test_s3_stops_and_comes_back(
    analysis, tmp_path, bucket, s3_server, reference, writes, capsys, monkeypatch
):
    url, save = f"{bucket}/store.zarr", Checkpoints.save
    command = ["run", skies.write_analysis(tmp_path / "analysis.toml", analysis), "--store", url]

    def save_until_stopped(*arguments):
        if len(items_of(writes, "cubic")) == 4:
            s3_server.stop()
        save(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "save", save_until_stopped)
        assert main(command) == 1
    output = capsys.readouterr().err
    assert f"cannot use the store {url}" in output and "run again" in output
    assert not any(text in output for text in ("Traceback", KEY, SECRET))

    s3_server.start()
    before = Folder(url).files()
    assert status(url)["state"].startswith("unfinished") and not campaign.readable_groups(url)
    writes.clear()
    assert_same(run(analysis, url), reference)
    campaign.assert_nothing_repeated(before, writes)
    assert len(items_of(writes, "cubic")) == 8 - len(items_of(before, "cubic")) <= 4


def test_two_runs_at_once(analysis, store, reference, monkeypatch):
    refused, collect = threading.Event(), running.collect_results
    monkeypatch.setattr(
        running, "collect_results", lambda *own: refused.wait(120) and collect(*own)
    )

    def attempt(_):
        try:
            return run(analysis, store)
        except xm.InputError as error:
            refused.set()
            return str(error)

    with ThreadPoolExecutor(2) as pool:
        message, tree = sorted(
            pool.map(attempt, range(2)), key=lambda own: not isinstance(own, str)
        )
    assert "in use by another run" in message
    assert_same(tree, reference)


def test_one_lease_on_s3(bucket):
    folder = Folder(f"{bucket}/lease")
    with Lease(folder), pytest.raises(xm.InputError, match="in use"), Lease(folder):
        pass
    assert [folder.create("2", content) for content in (b"first", b"second")] == [True, False]
    assert folder.read("2") == b"first"


def test_a_run_that_has_lost_its_lease_publishes_nothing(
    analysis, finished, reference, monkeypatch
):
    collect = running.collect_results

    def collect_and_be_replaced(*own):
        results = collect(*own)
        (finished / "_checkpoints/lease/99").write_text('{"released": true}')
        return results

    monkeypatch.setattr(running, "collect_results", collect_and_be_replaced)
    with pytest.raises(OSError, match="took over"):
        run(changed(analysis, simulations={"count": 7}), finished)
    assert_same(xm.open_store(finished), reference)


@pytest.fixture
def website(inputs, monkeypatch):
    """The inputs over HTTP; the function that it yields makes every later request fail."""
    monkeypatch.setenv("no_proxy", LOOPBACK)

    class Handler(http.server.SimpleHTTPRequestHandler):
        is_up = True

        def send_head(self):
            return super().send_head() if Handler.is_up else self.send_error(403)

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(
        (LOOPBACK, 0), functools.partial(Handler, directory=inputs)
    ) as server:
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        yield f"{LOOPBACK}:{server.server_port}", Handler
        server.shutdown()


@pytest.mark.cluster
def test_credentials_in_urls_reach_no_store_or_log(
    analysis, tmp_path, store, website, cluster, capfd, monkeypatch
):
    host, handler = website
    signed = f"http://reader:hunter2pass@{host}/{{}}?signature=t0k3nvalue"
    remote = changed(
        analysis,
        experiment={"mask": signed.format("mask.fits")},
        data={"maps": [signed.format("map0.fits")]},
        simulations={"count": 2},
    )
    file = skies.write_analysis(tmp_path / "analysis.toml", remote)
    command = ["run", file, "--store", str(store), "--scheduler", cluster.address]
    with monkeypatch.context() as patch:  # the files go once the client has inspected them
        patch.setattr(ClusterExecutor, "require_store", lambda *_: setattr(handler, "is_up", False))
        assert main(command) == 2
    handler.is_up = True
    assert main(command) == 0
    stored = b"".join(path.read_bytes() for path in store.rglob("*") if path.is_file())
    for text in ("".join(capfd.readouterr()), cluster.logs(), stored.decode("latin-1")):
        assert f"{host}/map0.fits" in text
        assert "hunter2pass" not in text and "t0k3nvalue" not in text


def test_credentials_in_the_url_of_a_store(analysis, bucket):
    url = bucket.replace("s3://", "s3://reader:hunter2pass@")
    with pytest.raises(xm.InputError, match="cannot use the store") as caught:
        run(analysis, f"{url}/store.zarr")
    assert "hunter2pass" not in str(caught.value)
