"""`xmodal plan` foresees a run's steps and its store. `benchmarks/plan.py` checks its times."""

import json
from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from dask.utils import key_split

import xmodal as xm
from tests import skies
from xmodal.analysis.inputs import read_analysis
from xmodal.analysis.workload import MapFacts
from xmodal.cli import main
from xmodal.cli.plan_text import plan_text
from xmodal.engine.activity import Activity
from xmodal.engine.local import Executor
from xmodal.engine.progress import Reporter
from xmodal.io.catalog import entries
from xmodal.planning import activities, machine
from xmodal.planning.plan import make_plan
from xmodal.planning.sizes import EstimatedWorkload
from xmodal.planning.steps import round_task_sizes

MASK = 1.0 * (abs(hp.pix2vec(16, np.arange(12 * 16**2))[2]) > 0.2)
T_ALM, E_ALM = skies.gaussian_alm(skies.smooth_covariance(40), 0)
MAPS = hp.alm2map([T_ALM, E_ALM, 0 * E_ALM], 16)

# These are planned, but have no line of their own in a run's progress.
WITHOUT_PROGRESS = {
    activities.STARTING,
    activities.COMPILING,
    activities.CAMB,
    activities.WRITING_RESULTS,
}
# A plan leaves these out: they simulate no sky, and take at most a few times as long as τ.
MINOR = {
    activities.SKY_FRACTIONS,
    activities.CANDIDATE_FUNCTIONS,
    activities.EXPANDING_TEMPLATES,
    activities.SHIFT_ERROR,
    activities.WEIGHTING_GAIN,
}
# These take no time for a user's function of ℓ in a fixed basis, which `skies.analysis` has.
MINOR_WITH_FIXED_BASIS = {activities.BUILDING_TEMPLATES, activities.FINDING_BASIS}


@pytest.fixture(autouse=True)
def brief_probes(monkeypatch):
    monkeypatch.setattr(machine, "_PROBE_SECONDS", 1e-3)


@pytest.fixture
def reference_machine(monkeypatch):
    monkeypatch.setattr("xmodal.planning.plan.inspect_machine", lambda _: machine.Machine())


def test_the_command_writes_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["plan", "demo", "--json", "--workers", "1"]) == 0
    plan = json.loads(capsys.readouterr().out)
    assert plan["seconds"] == pytest.approx(sum(plan["stages"].values()))
    assert plan["store_bytes"] == sum(plan["store"].values()) and plan["memory_bytes"] > 0
    assert main(["plan", "demo"]) == 0
    assert "Measuring simulations" in capsys.readouterr().out and not list(tmp_path.iterdir())
    for words, message in (["dmeo"], "did you mean"), (["demo", "--workers", "0"], "1 or more"):
        assert main(["plan", *words]) == 2 and message in capsys.readouterr().err


@pytest.mark.parametrize(
    "tables",
    [
        {"simulations": {"count": 40}},
        {
            "experiment": {"mask": MASK, "pixel_window": False},
            "data": {"maps": [MAPS], "units": "uK"},
            "simulations": {"count": 10, "response_rounds": 0},
        },
        pytest.param(
            {"experiment": {"mask": MASK}, "simulations": {"count": 20, "response_rounds": 2}},
            marks=pytest.mark.validation,
        ),
        pytest.param(
            {"simulations": {"count": 40}, "cuts": {"lmax": 16, "fields": "T"}},
            marks=pytest.mark.validation,
        ),
        pytest.param(
            {
                "experiment": {"mask": MASK, "noise": 3000, "weighting": "optimal"},
                "simulations": {"count": 20, "response_rounds": 2},
            },
            marks=pytest.mark.validation,
        ),
        pytest.param(
            {
                "theory": {"cosmology": "planck2018"},
                "experiment": {"mask": MASK},
                "basis": {"kind": "adapted"},
                "templates": {"local": {}},
                "simulations": {"count": 10, "response_rounds": 2},
                "cuts": {"lmax": 16},
            },
            marks=pytest.mark.validation,
        ),
    ],
)
def test_the_steps_and_the_store_are_those_of_a_run(tables, tmp_path, monkeypatch, caplog):
    task_names = set()
    done = set()
    run = Executor.run
    progress = Reporter.progress

    def recorded_run(executor, tasks, *arguments, **claims):
        task_names.update(key_split(task.key) for task in tasks)
        run(executor, tasks, *arguments, **claims)

    def recorded_progress(reporter, activity, total):
        if activity is not None:
            done.add(activity)
        return progress(reporter, activity, total)

    monkeypatch.setattr(Executor, "run", recorded_run)
    monkeypatch.setattr(Reporter, "progress", recorded_progress)
    monkeypatch.setattr("xmodal.engine.progress._WORTH_SAYING", 0)
    monkeypatch.setattr("xmodal.engine.folding._QUICK_SECONDS", 0)
    analysis = skies.analysis(tmp_path, **tables)
    store = tmp_path / "store"
    plan = make_plan(analysis, 1)
    xm.run(analysis, store, workers=1)

    size = sum(path.stat().st_size for path in store.rglob("*") if path.is_file())
    assert 0.5 < plan.store_bytes / size < 2
    assert set(plan.activities) - WITHOUT_PROGRESS <= done
    minor = MINOR if "basis" in tables else MINOR | MINOR_WITH_FIXED_BASIS
    substantial = {activity for activity in done if activity.within("") not in minor}
    assert substantial <= set(plan.activities)
    logged = {line.partition(":")[0].partition(" (")[0] for line in caplog.messages}
    assert set(plan.stages) - set(map(str, WITHOUT_PROGRESS)) <= logged
    assert "for the later steps" in caplog.text
    # These are the names on dask's dashboard.
    assert "measuring-simulations" in task_names
    assert not any("save" in name for name in task_names)


def test_the_text_merges_the_steps_of_a_cut_whatever_the_titles_are(tmp_path):
    plan = make_plan(skies.analysis(tmp_path))
    counting = Activity("counting", "Counting, with n=3")
    sorting = Activity("sorting", "Sorting")
    seconds = {counting: 50, counting.within("T only"): 10, sorting.within("T only"): 20}
    lines = plan_text(replace(plan, seconds_by_activity=seconds)).splitlines()
    assert [" ".join(line.split()) for line in lines[1:3]] == [
        "Counting, with n=3 50 s",
        "The cut T only 30 s",
    ]


def test_workers_share_the_simulations_but_not_the_start(tmp_path, reference_machine):
    analysis = skies.analysis(tmp_path, simulations={"count": 10_000})
    one, many = (make_plan(analysis, workers) for workers in (1, 8))
    assert many.cpu_seconds == one.cpu_seconds == one.seconds
    assert many.stages["Starting"] == one.stages["Starting"]
    assert one.seconds / 8 < many.seconds < one.seconds / 2


def masked_job(fields, lmax, nside, templates, weighting="isotropic", precision="single"):
    """Return the workload of three quarters of the sky. No map of that `nside` is made."""
    experiment = {"name": "planck", "mask": MASK, "nside": nside, "weighting": weighting}
    analysis = {
        "fields": {name: {"lmax": lmax} for name in fields},
        "theory": {"cosmology": "planck2018"},
        "experiment": experiment,
        "templates": {name: {} for name in templates},
        "compute": {"precision": precision},
    }
    facts = MapFacts(0.75, is_uniform=False, has_wiener_filter=weighting == "optimal")
    return EstimatedWorkload(read_analysis(analysis), lambda: facts)


def test_tasks_of_rounds_shrink_as_rounds_get_slower():
    shapes = ["local", "equilateral", "orthogonal"]
    moderate = round_task_sizes(masked_job("TE", 500, 512, shapes))
    assert moderate.rounds_per_item >= 4 and moderate.items_per_task == 4
    assert round_task_sizes(masked_job("TE", 2000, 2048, shapes)) == (1, 4)
    assert round_task_sizes(masked_job("TE", 2000, 2048, shapes, "optimal")) == (1, 1)


def test_only_templates_with_signal_in_b_are_planned_many_more_rounds():
    (without_b,) = masked_job("TE", 100, 64, ["local"]).rounds_by_entry
    scalar, tensor = masked_job("TEB", 100, 64, ["local", "tensor"]).rounds_by_entry
    assert scalar == without_b
    assert tensor.total > 10 * scalar.total


def test_empty_caches_are_seen(tmp_path, monkeypatch):
    xm.run(skies.analysis(tmp_path, simulations={"count": 1}), tmp_path / "store", progress=False)
    warm = machine.inspect_machine("double")
    assert warm.has_beta_kernels
    monkeypatch.setenv("XMODAL_CACHE", str(tmp_path))
    monkeypatch.setattr(machine, "cache_folder", lambda: tmp_path)
    cold = replace(machine.inspect_machine("double"), arithmetic=1, interpreter=1)
    assert cold == machine.Machine(1, 1, False, False, False, False)
    assert {activities.COMPILING, activities.CAMB} <= set(make_plan("demo").activities)


def test_what_cannot_fit_is_said(tmp_path, monkeypatch, reference_machine):
    monkeypatch.setattr("xmodal.engine.local.machine_memory", lambda: 10**9)
    analysis = skies.analysis(tmp_path, basis={"kind": "legendre", "size": 17})
    assert "would be refused" in make_plan(analysis).notes[-1]


@pytest.mark.validation
@pytest.mark.parametrize("name", entries("analyses"))
def test_every_analysis_of_the_catalog_has_a_plan(name):
    plan = make_plan(name)
    assert all(0 < size < np.inf for size in (*plan.stages.values(), *plan.store.values()))


@pytest.mark.validation
def test_every_reference_analysis_has_a_plan(shared):
    paths = [*shared.glob("reference/**/clean.toml"), *shared.glob("reference/*/analysis.toml")]
    assert len(paths) > 20
    for path in paths:
        assert 0 < make_plan(path).seconds < 3600, path
