"""What analyses cost on single-threaded dask workers on this machine (Linux only).

    python benchmarks/cluster.py speed     two workers against one
    python benchmarks/cluster.py memory    time and peak memory against the number of simulations
    python benchmarks/cluster.py planck    nside 2048 and lmax 2000 on two workers of 4 GB

The analysis is that of `simulation.py`. Only `planck` has a map, and measures the response.
`replay.py` simulates that run on many workers.
"""

import argparse
import asyncio
import contextlib
import os
import re
import tempfile
import time
import tomllib
import warnings
from collections import Counter, defaultdict
from dataclasses import astuple, dataclass
from pathlib import Path
from unittest import mock

import camb
import healpy as hp
import numpy as np
from distributed import Client, LocalCluster
from leakage import COSMOLOGY
from simulation import write_case

import xmodal as xm
from xmodal.engine.progress import Reporter
from xmodal.engine.stored import StoreCache
from xmodal.planning import activities

PER_SIMULATION = (
    activities.MEASURING_SIMULATIONS,
    activities.PAIR_AVERAGES,
    activities.PAIR_TRANSFORMS,
    activities.LINEAR_TERMS_OF_SIMULATIONS,
)


@dataclass
class Stage:
    """Wall and CPU seconds, bytes read and written, and bytes claimed and at a worker's peak."""

    seconds: float = 0
    cpu: float = 0
    read: int = 0
    written: int = 0
    claimed: int = 0
    peak: int = 0


def usage():
    """This process's id, CPU seconds, bytes read and written, and peak since the last call."""
    status, traffic = (Path("/proc/self", name).read_text() for name in ("status", "io"))
    peak = int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024
    Path("/proc/self/clear_refs").write_text("5")
    read, written = map(int, re.findall(r"[rw]char: (\d+)", traffic))
    return os.getpid(), time.process_time(), read, written, peak


def write_analysis(folder, options):
    analysis = write_case(folder, options.nside, options.lmax, options.precision)
    return analysis | {"simulations": {"response_rounds": 0}}


def write_map(folder, analysis):
    """A sky of that analysis with local fNL = 0, made by healpy."""
    nside, experiment = analysis["experiment"]["nside"], analysis["experiment"]
    lmax = min(3 * analysis["fields"]["T"]["lmax"] // 2, 3 * nside - 1)
    parameters = camb.set_params(**tomllib.loads(COSMOLOGY.read_text()), lmax=lmax + 200)
    spectra = camb.get_results(parameters).get_lensed_scalar_cls(lmax, "muK", raw_cl=True).T
    np.random.seed(0)  # noqa: NPY002, as healpy draws from it
    sky = hp.synfast(spectra, nside, lmax, new=True, fwhm=np.radians(experiment["beam"] / 60))
    deviation, rng = hp.read_map(experiment["hits"]) ** -0.5, np.random.default_rng(0)
    for values, field in zip(sky, "TEE", strict=True):
        mean = np.average(deviation**2, weights=hp.read_map(experiment["mask"][field])) ** 0.5
        level = experiment["noise"][field] / hp.nside2resol(nside, arcmin=True) / mean
        values += level * deviation * rng.standard_normal(values.size)
    hp.write_map(folder / "map.fits", sky, dtype=np.float32, column_units="uK")
    return {
        **analysis,
        "experiment": {**experiment, "pixel_window": False},
        "data": {"maps": [str(folder / "map.fits")]},
    }


@contextlib.contextmanager
def workers(count, folder, options):
    """An active client whose workers have loaded the libraries and compiled the kernels."""
    size = {"n_workers": count, "threads_per_worker": 1, "memory_limit": options.limit}
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    place = {"scheduler_kwargs": {"dashboard": False}, "local_directory": str(folder)}
    with LocalCluster(**size, **loopback, **place) as cluster, Client(cluster) as client:
        warm_up(client, folder, options)
        yield client


def warm_up(client, folder, options):
    small = argparse.Namespace(**vars(options) | {"lmax": 32, "nside": 32})
    analysis = write_analysis(own := Path(tempfile.mkdtemp(dir=folder)), small)
    for address in client.nthreads():  # one at a time, so that each does every kind of task
        client.run(run_alone, analysis, own / address.rpartition(":")[2], workers=[address])


async def run_alone(analysis, store):
    analysis = {**analysis, "simulations": {"count": 2, "response_rounds": 2}}
    warnings.simplefilter("ignore", xm.ResultWarning)  # of so few simulations
    await asyncio.to_thread(xm.run, analysis, store, workers=1, progress=False)


def measure(client, analysis, count, store, *, progress=False):
    """Run an analysis. Returns its stages by activity, its seconds, and this process's peak."""
    stages = defaultdict(Stage)
    show_progress = Reporter.progress
    run = StoreCache.run

    @contextlib.contextmanager
    def measured_progress(reporter, activity, total):
        if activity is None:
            yield lambda count: None
            return
        before = client.run(usage)
        start = time.perf_counter()
        with show_progress(reporter, activity, total) as advance:
            yield advance
        seconds = time.perf_counter() - start
        after = client.run(usage)
        if {worker[0] for worker in after.values()} != {worker[0] for worker in before.values()}:
            raise SystemExit(f"a worker died during: {activity}")
        growth = [np.subtract(after[address], before[address]) for address in after]
        _, cpu, read, written, _ = np.sum(growth, axis=0)
        stage = stages[activity]
        stage.seconds += seconds
        stage.cpu += cpu
        stage.read += read
        stage.written += written
        stage.peak = max(stage.peak, *(worker[-1] for worker in after.values()))

    def recorded_run(cache, activity, *arguments, memory=0, **claims):
        run(cache, activity, *arguments, memory=memory, **claims)
        if activity is not None:
            stages[activity].claimed = max(stages[activity].claimed, memory)

    with (
        mock.patch.object(Reporter, "progress", measured_progress),
        mock.patch.object(StoreCache, "run", recorded_run),
    ):
        usage()
        start = time.perf_counter()
        simulations = {**analysis["simulations"], "count": count}
        xm.run({**analysis, "simulations": simulations}, store, progress=progress)
        return stages, time.perf_counter() - start, usage()[-1]


def speed(folder, options):
    """Two workers against one."""
    analysis, seconds = write_analysis(folder, options), []
    for count in (1, 2):
        with workers(count, folder, options) as client:
            stages, whole, _ = measure(client, analysis, options.count, folder / f"{count}.zarr")
        times = {activity.title: stages[activity].seconds for activity in PER_SIMULATION}
        seconds.append(times | {"These four": sum(times.values()), "The whole run": whole})
    print(f"{'':42}{'1 worker, s':>14}{'2 workers, s':>14}{'ratio':>8}")
    for title, one in seconds[0].items():
        print(f"{title:42}{one:14.1f}{seconds[1][title]:14.1f}{one / seconds[1][title]:8.2f}")


def memory(folder, options):
    """Time and peak memory for `count` simulations, and for ten times as many."""
    analysis, peaks = write_analysis(folder, options), {}
    for count in (options.count, 10 * options.count):
        with workers(2, folder, options) as client:
            stages, whole, here = measure(client, analysis, count, folder / f"{count}.zarr")
        worker = max(stage.peak for stage in stages.values())
        peaks[count] = np.array([whole, worker / 1e6, here / 1e6])
    print(f"{'simulations':>12}{'seconds':>12}{'worker, MB':>12}{'client and scheduler, MB':>26}")
    rows = peaks | {"ratio": peaks[10 * options.count] / peaks[options.count]}
    for name, (whole, worker, here) in rows.items():
        print(f"{name:>12}{whole:12.4g}{worker:12.4g}{here:26.4g}")


def planck(folder, options):
    """One map, its simulations and the response at full size, stage by stage."""
    analysis = write_map(folder, write_analysis(folder, options)) | {"simulations": {}}
    store = folder / "store.zarr"
    with workers(2, folder, options) as client:
        stages, whole, here = measure(client, analysis, options.count, store, progress=True)
    print(xm.open_store(store)["results"].to_dataset()[["fnl", "sigma"]].to_dataframe())
    columns = "wall, s", "CPU, s", "read, GB", "written, GB", "claim, GB", "peak, GB"
    print(f"{'':42}" + "".join(f"{name:>13}" for name in columns))
    for activity, stage in stages.items():
        sizes = "".join(f"{size / 1e9:13.2f}" for size in astuple(stage)[2:])
        print(f"{activity!s:42}{stage.seconds:13.1f}{stage.cpu:13.1f}{sizes}")
    print(
        f"The whole run took {whole:.0f} s; the client and scheduler at most {here / 1e9:.2f} GB."
    )
    sizes, files = Counter(), Counter()
    for path in filter(Path.is_file, store.rglob("*")):
        top, *rest = path.relative_to(store).parts
        name = rest[0].partition("-")[0] if top == "_checkpoints" else "published groups"
        sizes[name] += path.stat().st_size
        files[name] += 1
    print(f"\n{'in the store':24}{'MB':>11}{'files':>11}")
    for name, size in sizes.most_common():
        print(f"{name:24}{size / 1e6:11.2f}{files[name]:11}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    commands = parser.add_subparsers(required=True)
    for command, lmax, nside, count in (
        (speed, 500, 512, 400),
        (memory, 24, 16, 1000),
        (planck, 2000, 2048, 20),
    ):
        own = commands.add_parser(command.__name__, help=command.__doc__)
        own.set_defaults(command=command)
        own.add_argument("--lmax", type=int, default=lmax)
        own.add_argument("--nside", type=int, default=nside)
        own.add_argument("--count", type=int, default=count, help="simulations")
        own.add_argument("--precision", choices=["double", "single"], default="single")
        own.add_argument("--limit", default="4GB", help="each worker's memory")
        own.add_argument("--scratch", help="where inputs and stores go, to be deleted at the end")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
        options.command(Path(folder), options)


if __name__ == "__main__":
    main()
