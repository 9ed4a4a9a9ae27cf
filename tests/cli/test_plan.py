"""`xmodal plan` foresees a run's steps and its store. `benchmarks/plan.py` checks its times."""

import json
from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from dask.utils import key_split

import xmodal as xm
from tests import skies
from xmodal.cli import main
from xmodal.engine.local import Executor
from xmodal.io.catalog import entries
from xmodal.planning import machine
from xmodal.planning.plan import make_plan

MASK = 1.0 * (abs(hp.pix2vec(16, np.arange(12 * 16**2))[2]) > 0.2)


@pytest.fixture(autouse=True)
def brief_probes(monkeypatch):
    monkeypatch.setattr(machine, "_PROBE_SECONDS", 1e-3)


@pytest.fixture
def reference_machine(monkeypatch):
    monkeypatch.setattr("xmodal.planning.plan.inspect_machine", lambda _: machine.Machine())


def test_the_command_writes_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["plan", "demo", "--json", "--workers", "1"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["seconds"] == pytest.approx(sum(found["stages"].values()))
    assert found["store_bytes"] == sum(found["store"].values()) and found["memory_bytes"] > 0
    assert main(["plan", "demo"]) == 0
    assert "Measuring simulations" in capsys.readouterr().out and not list(tmp_path.iterdir())
    for words, message in (["dmeo"], "did you mean"), (["demo", "--workers", "0"], "1 or more"):
        assert main(["plan", *words]) == 2 and message in capsys.readouterr().err


@pytest.mark.parametrize(
    "tables",
    [
        {"simulations": {"count": 40}},
        pytest.param(
            {"experiment": {"mask": MASK}, "simulations": {"count": 20, "response_rounds": 2}},
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {"simulations": {"count": 40}, "cuts": {"lmax": 16, "fields": "T"}},
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {
                "experiment": {"mask": MASK, "noise": 3000, "weighting": "optimal"},
                "simulations": {"count": 20, "response_rounds": 2},
            },
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_steps_and_the_store_are_those_of_a_run(tables, tmp_path, monkeypatch, caplog):
    names, run = set(), Executor.run

    def recorded(self, tasks, *arguments, **claims):
        names.update(key_split(task.key) for task in tasks)
        run(self, tasks, *arguments, **claims)

    monkeypatch.setattr(Executor, "run", recorded)
    monkeypatch.setattr("xmodal.engine.progress._WORTH_SAYING", 0)
    plan = make_plan(analysis := skies.analysis(tmp_path, **tables), 1)
    xm.run(analysis, store := tmp_path / "store", workers=1)
    size = sum(path.stat().st_size for path in store.rglob("*") if path.is_file())
    assert 0.5 < plan.store_bytes / size < 2
    done = {line.partition(":")[0].partition(" (")[0] for line in caplog.messages}
    unlogged = ("Starting", "Compiling", "Writing the results")
    assert {title for title in plan.stages if not title.startswith(unlogged)} <= done
    assert ("Pair averages" in plan.stages) == ("Pair averages" in done)
    assert ("Monte Carlo variance" in plan.stages) == ("Monte Carlo variance" in done)
    assert "for the later steps" in caplog.text
    assert "measuring-simulations" in names and "save" not in names  # on dask's dashboard


def test_workers_share_the_simulations_but_not_the_start(tmp_path, reference_machine):
    analysis = skies.analysis(tmp_path, simulations={"count": 10_000})
    one, many = (make_plan(analysis, workers) for workers in (1, 8))
    assert many.cpu_seconds == one.cpu_seconds == one.seconds
    assert many.stages["Starting"] == one.stages["Starting"]
    assert one.seconds / 8 < many.seconds < one.seconds / 2


def test_empty_caches_are_seen(tmp_path, monkeypatch):
    xm.run(skies.analysis(tmp_path, simulations={"count": 1}), tmp_path / "store", progress=False)
    warm = machine.inspect_machine("double")
    assert warm.has_beta_kernels
    monkeypatch.setenv("XMODAL_CACHE", str(tmp_path))
    monkeypatch.setattr(machine, "cache_folder", lambda: tmp_path)
    cold = replace(machine.inspect_machine("double"), arithmetic=1, interpreter=1)
    assert cold == machine.Machine(1, 1, False, False, False, False)
    assert {"Compiling", "CAMB"} <= {title.partition(",")[0] for title in make_plan("demo").stages}


def test_what_cannot_fit_is_said(tmp_path, monkeypatch, reference_machine):
    monkeypatch.setattr("xmodal.engine.local.machine_memory", lambda: 10**9)
    analysis = skies.analysis(tmp_path, basis={"kind": "legendre", "size": 17})
    assert "would be refused" in make_plan(analysis).notes[-1]


@pytest.mark.slow
@pytest.mark.parametrize("name", entries("analyses"))
def test_every_analysis_of_the_catalog_has_a_plan(name):
    plan = make_plan(name)
    assert all(0 < own < np.inf for own in (*plan.stages.values(), *plan.store.values()))


@pytest.mark.slow
def test_every_reference_analysis_has_a_plan(shared):
    paths = [*shared.glob("reference/**/clean.toml"), *shared.glob("reference/*/analysis.toml")]
    assert len(paths) > 20
    for path in paths:
        assert 0 < make_plan(path).seconds < 3600, path
