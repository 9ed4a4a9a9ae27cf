"""The examples that `make docs` cannot execute, and a check that there are no others."""

import re
import shlex
import sys
import types
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import xmodal as xm
from xmodal.cli import main

ROOT = Path(__file__).parent.parent
README, CLUSTER = ROOT / "README.md", ROOT / "docs/recipes/cluster.md"
SKY = {"fields": {"T": {"lmax": 47}}, "theory": {"cosmology": "planck2018"}}


def plain_examples(page):
    """Blocks of code that are only shown. Those that are executed are fenced as {code-cell}."""
    pattern = r"^```(?:python|toml|yaml|sh|bash|console)\n(.*?)^```"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.M | re.S)


def test_the_build_executes_every_other_example():
    pages = [page for page in ROOT.glob("docs/**/*.md") if "_build" not in page.parts]
    assert [page for page in pages for _ in plain_examples(page)] == [CLUSTER]


def test_links_in_the_readme_lead_somewhere():
    for name in re.findall(r"\]\((?!http)([^)#\s]+)", README.read_text(encoding="utf-8")):
        assert (ROOT / name).exists(), name


def test_the_commands_in_the_readme_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    alm = xm.simulate(xm.load_spectra(SKY), 1, seed=1).values[0, 0]
    hp.write_map("map.fits", hp.alm2map(alm, 16), column_units="uK", dtype=float)
    hp.write_map("mask.fits", abs(np.linspace(1, -1, 12 * 16**2)) > 0.1, dtype=float)
    for line in re.findall(r"^xmodal (.*)", "".join(plain_examples(README)), re.M):
        assert main(shlex.split(line, comments=True)) == 0, line
    assert Path("sky.html").exists()


@pytest.mark.validation
def test_the_python_in_the_readme_runs(tmp_path):
    model = {"fields": {"T": {"lmax": 95}, "E": {"lmax": 95}}, "theory": SKY["theory"]}
    alm = xm.simulate(xm.load_spectra(model), 50, seed=1).values
    maps = np.array([hp.alm2map([t, e, 0 * e], 32) for t, e in alm])
    variables = {
        "maps": (("sky", "stokes", "pixel"), maps[:25], {"units": "uK"}),
        "sims": (("sim", "stokes", "pixel"), maps[25:], {"units": "uK"}),
        "mask": ("pixel", abs(np.linspace(1, -1, maps.shape[-1])) > 0.1),
    }
    store = tmp_path / "survey.zarr"
    xr.Dataset(variables, {"stokes": ["I", "Q", "U"]}).to_zarr(store, zarr_format=2)

    (script,) = [example for example in plain_examples(README) if "open_zarr" in example]
    assert len(script.splitlines()) <= 10
    names = {"xr": xr, "xm": xm}
    exec(script.replace("s3://bucket/survey.zarr", store.as_posix()), names)
    results = xm.estimate(names["beta"], names["templates"])
    assert 0.5 < (results["fnl"] / results["error"]).std() < 1.6


@pytest.fixture
def no_slurm(monkeypatch):
    """One worker in this process stands in for all the jobs."""
    loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **loopback) as cluster:
        cluster.scale = lambda jobs: None
        monkeypatch.setattr(Client, "wait_for_workers", lambda *_, **__: None)
        jobqueue = types.SimpleNamespace(SLURMCluster=lambda **_: cluster)
        monkeypatch.setitem(sys.modules, "dask_jobqueue", jobqueue)
        yield
        del cluster.scale  # closing needs it, to stop the worker before the scheduler


def test_the_script_for_slurm_runs(no_slurm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("analysis.toml").write_text(
        'fields.T.lmax = 47\ntheory.cosmology = "planck2018"\ntemplates.local = {}\n'
    )
    (script,) = plain_examples(CLUSTER)
    exec(script, {})
    assert xm.open_store("run.zarr")["results"]["sigma"].item() > 0
