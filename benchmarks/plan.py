"""`xmodal plan` against real runs: the CPU time, the peak memory and the size of the store.

Each case is planned and then run, by commands of their own and on one worker. `cold` starts from
empty caches; the others need compiled kernels, and keep CAMB's tables. `planck` is only planned,
and is compared with the run on a Zen 5 in docs/clusters.md. The costs in `xmodal/planning` were
fitted to those two, to the memory of `cuts`, and to analyses that are not among these.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import healpy as hp
import numpy as np
from leakage import cut_with_holes

from xmodal.starter.text import inline
from xmodal.user_cache import user_cache

SHAPES = {"local": {}, "equilateral": {}, "orthogonal": {}}
PLANCK = {"cpu_seconds": 760, "memory_bytes": 3.22e9, "store_bytes": 3.94e9}


def analysis(fields, lmax, **tables):
    """The three standard shapes with Planck's beam and noise, and further `tables`."""
    defaults = {"theory": {"cosmology": "planck2018"}, "experiment": "planck", "templates": SHAPES}
    return {"fields": {name: {"lmax": lmax} for name in fields}, **defaults, **tables}


def masked(folder, nside, **keys):
    """An experiment with a Galactic mask, holes and inhomogeneous noise."""
    hits = 1 / (1.125 - np.linspace(-1, 1, 12 * nside**2, dtype=np.float32) ** 2)
    files = {name: str(folder / f"{name}.fits") for name in ("mask", "hits")}
    for file, values in zip(files.values(), (cut_with_holes(nside), hits), strict=True):
        hp.write_map(file, values, dtype=np.float32, overwrite=True)
    return {"name": "planck", **files, **keys}


def scan(_):
    ripples = {"shape": "log-oscillation", "parameters": {"frequency": [2, 4, 6, 8, 10]}}
    return analysis("T", 500, templates={"ripples": ripples}, simulations={"count": 100})


def optimal(folder):
    experiment = masked(folder, 64, weighting="optimal")
    tables = {"templates": {"local": {}}, "simulations": {"count": 30}}
    return analysis("T", 120, experiment=experiment, **tables)


def masked_scan(folder):
    frequencies = np.linspace(100, 900, 20).round().tolist()
    ripples = {"shape": "linear-oscillation", "parameters": {"frequency": frequencies}}
    tables = {"templates": {"ripples": ripples}, "simulations": {"count": 30}}
    return analysis("TE", 120, experiment=masked(folder, 64), **tables)


def masked_cuts(folder):
    tables = {"simulations": {"count": 40}, "cuts": {"lmax": [80, 110], "fields": ["E"]}}
    return analysis("TE", 140, experiment=masked(folder, 128), **tables)


def b_modes(folder):
    """T, E and B on the largest scales, with purification and a Galactic cut of 30 %."""
    nside = 16
    height = hp.pix2vec(nside, np.arange(12 * nside**2))[2]
    mask = str(folder / "mask.fits")
    hp.write_map(mask, 1.0 * (abs(height) > 0.3), dtype=np.float32, overwrite=True)
    noise = {"T": 4.0, "E": 5.6, "B": 5.6}
    experiment = {"mask": mask, "nside": nside, "beam": 60.0, "noise": noise, "purify_b": True}
    tables = {"templates": {"tensor": {}}, "simulations": {"count": 50}}
    return analysis("TEB", 32, experiment=experiment, **tables)


CASES = {
    "cold": lambda _: analysis("TE", 150, simulations={"count": 10}),
    "forecast": lambda _: analysis("TE", 1300, experiment="litebird"),
    "simulations": lambda _: analysis("TE", 200, simulations={"count": 1000}),
    "masked": lambda folder: analysis(
        "TE", 160, experiment=masked(folder, 128), simulations={"count": 50}
    ),
    "optimal": optimal,
    "scan": scan,
    "cuts": lambda _: analysis(
        "TE", 400, simulations={"count": 60}, cuts={"lmin": [30], "lmax": [200], "fields": ["E"]}
    ),
    "primordial": lambda _: analysis("TE", 700, basis={"kind": "primordial"}, templates={}),
    "masked-scan": masked_scan,
    "masked-cuts": masked_cuts,
    "b-modes": b_modes,
}


def command(environment, *words):
    """What it prints, its CPU seconds and its peak memory."""
    words = [sys.executable, "-m", "xmodal", *map(str, words), "--json", "--workers", "1"]
    process = subprocess.Popen(words, stdout=subprocess.PIPE, env=environment)
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{' '.join(words)} has failed")
    return json.loads(output), usage.ru_utime + usage.ru_stime, 1024 * usage.ru_maxrss


def compare(name, folder):
    """The plan of a case, the CPU seconds of planning, and what the run took."""
    environment = os.environ | {"XMODAL_CACHE": str(cache := folder / "cache")}
    cache.mkdir()
    if name == "cold":
        environment["NUMBA_CACHE_DIR"] = str(folder / "kernels")
    else:  # without the templates, as for an analysis that is new
        for path in (*user_cache().glob("spectra-*"), *user_cache().glob("transfers-*")):
            shutil.copy(path, cache)
    lines = (f"{key} = {inline(value)}\n" for key, value in CASES[name](folder).items())
    (file := folder / "analysis.toml").write_text("".join(lines))
    plan, planning, _ = command(environment, "plan", file)
    _, seconds, memory = command(environment, "run", file, "--store", folder / "store", "--quiet")
    size = sum(path.stat().st_size for path in (folder / "store").rglob("*") if path.is_file())
    return plan, planning, {"cpu_seconds": seconds, "memory_bytes": memory, "store_bytes": size}


def planck():
    """One map and 20 simulations at nside 2048, on two workers of 4 GB. No map need exist."""
    from dataclasses import asdict

    from xmodal.analysis.inputs import read_analysis
    from xmodal.analysis.workload import MapFacts
    from xmodal.engine.local import Executor, WorkerSize
    from xmodal.planning.machine import inspect_machine
    from xmodal.planning.plan import plan_job
    from xmodal.planning.sizes import EstimatedWorkload

    with tempfile.TemporaryDirectory() as folder:
        tables = {"simulations": {"count": 21}, "compute": {"precision": "single"}}
        tables["theory"] = {"cosmology": "planck2018", "lensing_bias": "ignore"}
        experiment = masked(Path(folder), 64) | {"nside": 2048}
        inputs = read_analysis(analysis("TE", 2000, experiment=experiment, **tables))
    executor = Executor(2)
    executor.workers = [WorkerSize(threads=1, memory_limit=4 * 10**9)] * 2
    facts = MapFacts(float(cut_with_holes(256).mean()), is_uniform=False, has_wiener_filter=False)
    job = EstimatedWorkload(inputs, lambda: facts)
    return asdict(plan_job(job, inspect_machine("single"), executor)), np.nan, PLANCK


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("cases", nargs="*", default=[*CASES, "planck"], help=", ".join(CASES))
    print("Each cell is planned / measured.\n")
    print("| case | CPU seconds | memory, MB | store, MB | seconds to plan |\n" + "|---" * 5 + "|")
    for name in parser.parse_args().cases:
        with tempfile.TemporaryDirectory() as folder:
            plan, planning, run = planck() if name == "planck" else compare(name, Path(folder))
        units = zip(run, (1, 1e6, 1e6), (0, 0, 1), strict=True)
        cells = (f"{plan[k] / unit:.{n}f} / {run[k] / unit:.{n}f}" for k, unit, n in units)
        print(f"| {name} | {' | '.join(cells)} | {planning:.1f} |", flush=True)


if __name__ == "__main__":
    main()
