"""A run that is killed, or whose disk fills, loses no finished work and leaves no false result."""

import errno
import itertools
import json
import os
import random
import signal
import subprocess
import sys

import pytest

from tests import skies
from tests.cluster import campaign
from tests.cluster.campaign import assert_same, assert_same_group, changed, run, snapshot
from tests.conftest import ROOT
from xmodal.cli import main
from xmodal.pipeline.status import status

CHECKPOINTS = (
    "lease gaps coverage model dictionary overlaps basis tau alpha alm skies cubic phases pairs "
    "linear injection response pool variance legs observed advice references"
)
GROUPS = ["basis", "templates", "data", "simulations", "results"]
STAGES = [*(f"{kind} checkpoint" for kind in CHECKPOINTS.split()), ".zattrs", *GROUPS, ".zmetadata"]


@pytest.fixture(scope="module")
def doomed(analysis, tmp_path_factory):
    """A function that runs the analysis in a process of its own, with `doomed.doom`'s options."""
    folder = tmp_path_factory.mktemp("doomed")
    command = ["run", skies.write_analysis(folder / "analysis.toml", analysis), "--workers", "2"]
    server = [sys.executable, "-m", "tests.cluster.doomed", *command, "--store", f"{folder}/0.zarr"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(server, cwd=ROOT, text=True, bufsize=1, **pipes) as process:

        def start(store, *options, **fate):
            request = {"arguments": [*command, "--store", str(store), *options], **fate}
            print(json.dumps({"log": f"{folder}/log", **request}), file=process.stdin)
            return int(process.stdout.readline()), (folder / "log").read_text()

        start.steps = json.loads(start(folder / "1.zarr")[1])
        yield start


def assert_resumes(analysis, store, reference, **options):
    before = snapshot(store)
    assert_same(run(analysis, store, workers=1, **options), reference)
    campaign.assert_nothing_repeated(before, campaign.rewritten(before, store))
    assert not list(store.rglob("*.partial")) and status(store)["state"] == "complete"


def test_the_kills_cover_every_stage(doomed):
    assert set(doomed.steps) - {".zgroup"} == set(STAGES) and len(STAGES) >= 20


@pytest.mark.parametrize(
    "stage",
    [
        pytest.param(own, marks=[pytest.mark.cluster] * (n % 11 != 3))
        for n, own in enumerate(STAGES)
    ],
)
def test_sigkill_at_a_random_moment(stage, doomed, analysis, store, reference):
    rng = random.Random(stage)
    step, delay = rng.randrange(doomed.steps[stage]), rng.choice([None, rng.uniform(0, 0.005)])
    assert doomed(store, stage=stage, step=step, delay=delay)[0] == -signal.SIGKILL
    found = campaign.readable_groups(store)
    for name, group in found.items():
        assert_same_group(group, reference, name)
    assert "results" not in found or len(found) == len(GROUPS)
    assert_resumes(analysis, store, reference)


@pytest.mark.cluster
def test_sigkills_while_old_results_are_replaced(doomed, analysis, store, reference):
    old = run(changed(analysis, simulations={"count": 4}), store)
    for stage, step, left in [
        ("linear checkpoint", 1, old),
        ("data", 9, None),
        ("results", 20, None),
    ]:
        assert doomed(store, stage=stage, step=step)[0] == -signal.SIGKILL
        found = campaign.readable_groups(store)
        assert ("results" in found) == (left is old)
        assert status(store)["state"].startswith("unfinished")
        for name, group in found.items():
            assert_same_group(group, left or reference, name)
    assert_resumes(analysis, store, reference)


def test_a_limit_on_the_size_of_files(doomed, analysis, store, reference):
    code, output = doomed(store, largest_file=20_000)
    assert code == 1 and "File too large" in output and "Traceback" not in output
    assert_resumes(analysis, store, reference)


@pytest.mark.parametrize("room", [25, 150])
def test_a_full_disk(room, analysis, tmp_path, store, reference, monkeypatch, capsys):
    files = itertools.count()

    def fill(_):
        if next(files) >= room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill)
        file = skies.write_analysis(tmp_path / "analysis.toml", analysis)
        assert main(["run", file, "--store", str(store)]) == 1
    message = capsys.readouterr().err.splitlines()[-1]
    assert "No space left" in message and "run again" in message and str(store) in message
    assert "results" not in campaign.readable_groups(store)
    assert_resumes(analysis, store, reference)


def test_a_damaged_checkpoint_is_done_again(analysis, finished, reference):
    victim = next(finished.glob("_checkpoints/cubic-*/sim-*"))
    victim.write_bytes(victim.read_bytes()[:-100])
    before = snapshot(finished)
    assert_same(run(analysis, finished), reference)
    redone = campaign.rewritten(before, finished)
    assert {path.rpartition("/")[2] for path in redone if path.endswith(".npz")} == {victim.name}
