"""On a large cluster, long steps run in the background. Results and errors are as without that."""

import pytest
from distributed import Client

import xmodal as xm
from tests.cluster import campaign
from tests.cluster.campaign import assert_same, changed, run
from tests.cluster.servers import wait_until
from xmodal.engine.cluster import ClusterExecutor
from xmodal.engine.local import Executor
from xmodal.stages.response_rounds import RoundSteps


@pytest.fixture
def started(monkeypatch):
    """Makes a small cluster count as large, and lists the tasks of each step that starts early."""
    monkeypatch.setattr("xmodal.engine.cluster._FEWEST_WORKERS_TO_SPARE", 1)
    counts, start = [], ClusterExecutor.start

    def counting_start(executor, tasks):
        counts.append(len(tasks))
        return start(executor, tasks)

    monkeypatch.setattr(ClusterExecutor, "start", counting_start)
    return counts


def test_a_step_is_waited_for_before_its_results_are_used(analysis, store, reference, monkeypatch):
    """This executor runs a started step only when it is waited for."""
    monkeypatch.setattr(Executor, "has_spare_workers", True)
    assert_same(run(analysis, store, workers=1), reference)
    before = campaign.snapshot(store)
    run(analysis, store, workers=1)
    assert all("lease" in path for path in campaign.rewritten(before, store))


@pytest.mark.cluster
def test_the_results_are_the_same(analysis, store, reference, cluster, started):
    assert_same(run(analysis, store, scheduler=cluster.address), reference)
    assert started == [4, 6, 1]  # the first pairs of skies, the simulations and the pool


@pytest.mark.cluster
def test_an_error_in_the_background_is_raised(analysis, store, cluster, started, tmp_path):
    for number in range(3):
        campaign.write_map(tmp_path / f"sim{number}.fits", campaign.sky(number + 5))
    campaign.write_map(tmp_path / "sim3.fits", float("nan") * campaign.sky(9))
    simulations = {"maps": [str(tmp_path / "sim*.fits")], "units": "uK", "response_rounds": 2}
    with pytest.raises(xm.InputError, match=r"sim3\.fits"):
        run(changed(analysis) | {"simulations": simulations}, store, scheduler=cluster.address)
    assert len(started) == 3


@pytest.mark.cluster
def test_a_failed_run_leaves_no_task_behind(analysis, store, cluster, started, monkeypatch):
    def fail(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(RoundSteps, "run", fail)
    many = changed(analysis, simulations={"count": 3000})
    with Client(cluster.address) as client:  # which outlives the run, as in a notebook
        with pytest.raises(KeyboardInterrupt) as raised:
            xm.run(many, store, progress=False)
        wait_until(lambda: not any(client.processing().values()))
    assert raised.traceback and len(started) == 3
    assert len(list(store.glob("_checkpoints/skies-*/*"))) < 3000
