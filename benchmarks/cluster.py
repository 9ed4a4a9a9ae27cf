"""What analyses cost on single-threaded dask workers on this machine (Linux only).

    python benchmarks/cluster.py speed     two workers against one
    python benchmarks/cluster.py memory    peak memory against the number of simulations
    python benchmarks/cluster.py planck    nside 2048 and lmax 2000 on workers of 6 GB

Each analysis is of T and E, under two masks, with the linear term. It has no template, since the
cost of a sky depends on the size of the basis alone.
"""

import argparse
import asyncio
import contextlib
import os
import re
import tempfile
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import cloudpickle
import healpy as hp
import numpy as np
from distributed import Client, LocalCluster

import xmodal as xm
from xmodal.engine.stored import StoreCache

PER_SIMULATION = (
    "Measuring simulations",
    "Pair averages",
    "Multipoles of the pairs",
    "Linear terms of simulations",
)


@dataclass
class Stage:
    """Wall and workers' CPU seconds, bytes claimed and at a worker's peak, and the graph's size."""

    seconds: float
    cpu: float
    claimed: int
    peak: int
    tasks: int
    graph: int


def usage():
    """This process's id, its CPU seconds, and its peak resident bytes since the last call."""
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024
    Path("/proc/self/clear_refs").write_text("5")
    return os.getpid(), time.process_time(), peak


def write_analysis(folder, options, *, with_map=False):
    lmax, nside = options.lmax, options.nside
    ell = np.arange(2 * lmax + 33)
    tt = 1e4 / (ell + 3.0) ** 2 * (ell >= 2)
    spectra = [tt, 0.01 * tt, 0 * tt, 0.05 * tt * np.cos(ell / 50)]
    np.savetxt(folder / "spectra.txt", np.transpose([ell, *spectra]), header="ell TT EE BB TE")
    masks = {}
    for seed, field in enumerate("TE"):
        mask = np.ones(hp.nside2npix(nside), np.float32)
        mask[hp.query_strip(nside, np.pi / 2 - 0.2 - 0.02 * seed, np.pi / 2 + 0.2)] = 0
        for direction in np.random.default_rng(seed).normal(size=(nside, 3)):
            mask[hp.query_disc(nside, direction, 4 * hp.nside2resol(nside))] = 0
        hp.write_map(path := folder / f"mask_{field}.fits", mask, dtype=np.float32)
        masks[field] = str(path)
    analysis = {
        "fields": {"T": {"lmax": lmax}, "E": {"lmax": lmax}},
        "theory": {"spectra": {"file": str(folder / "spectra.txt"), "form": "Cl", "units": "uK"}},
        "experiment": {"mask": masks, "nside": nside, "pixel_window": False},
        "basis": {"kind": "legendre", "size": options.size, "parity": "even"},
        "compute": {"precision": options.precision},
    }
    if with_map:
        sky = hp.synfast(spectra, nside, lmax=lmax, new=True)
        hp.write_map(folder / "map.fits", sky, dtype=np.float32)
        analysis["data"] = {"maps": [str(folder / "map.fits")], "units": "uK", "check_power": False}
    return analysis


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
    small = argparse.Namespace(**vars(options) | {"lmax": 16, "nside": 16})
    analysis = write_analysis(own := Path(tempfile.mkdtemp(dir=folder)), small)
    for address in client.nthreads():  # one at a time, so that each does every kind of task
        client.run(run_alone, analysis, own / address.rpartition(":")[2], workers=[address])


async def run_alone(analysis, store):
    analysis = {**analysis, "simulations": {"count": 2}}
    await asyncio.to_thread(xm.run, analysis, store, workers=1, progress=False)


def measure(client, analysis, count, store, *, progress=False):
    """Run an analysis. Returns its stages by title, its seconds, and this process's peak bytes."""
    stages, methods = {}, {name: getattr(StoreCache, name) for name in ("run", "_make")}

    def recorded(method):
        def stage(work, title, tasks, *arguments, **claims):
            if not title:
                return method(work, title, tasks, *arguments, **claims)
            graph = {key: value for task in tasks for key, value in task.dask.items()}
            size = len(cloudpickle.dumps(graph))
            before, start = client.run(usage), time.perf_counter()
            result = method(work, title, tasks, *arguments, **claims)
            seconds, after = time.perf_counter() - start, client.run(usage)
            if {own[0] for own in after.values()} != {own[0] for own in before.values()}:
                raise SystemExit(f"a worker died during: {title}")
            if tasks:
                cpu = sum(after[address][1] - before[address][1] for address in after)
                peak = max(own[2] for own in after.values())
                stages[title] = Stage(seconds, cpu, claims.get("memory", 0), peak, len(graph), size)
            return result

        return stage

    for name, method in methods.items():
        setattr(StoreCache, name, recorded(method))
    try:
        usage()
        start = time.perf_counter()
        xm.run({**analysis, "simulations": {"count": count}}, store, progress=progress)
        return stages, time.perf_counter() - start, usage()[2]
    finally:
        for name, method in methods.items():
            setattr(StoreCache, name, method)


def speed(folder, options):
    """Two workers against one."""
    analysis, seconds = write_analysis(folder, options), []
    for count in (1, 2):
        with workers(count, folder, options) as client:
            stages, whole, _ = measure(client, analysis, options.count, folder / f"{count}.zarr")
        own = {title: stages[title].seconds for title in PER_SIMULATION}
        seconds.append(own | {"These four": sum(own.values()), "The whole run": whole})
    print(f"{'':24}{'1 worker, s':>14}{'2 workers, s':>14}{'ratio':>8}")
    for title, one in seconds[0].items():
        print(f"{title:24}{one:14.1f}{seconds[1][title]:14.1f}{one / seconds[1][title]:8.2f}")


def memory(folder, options):
    """Peak memory for `count` simulations, and for ten times as many."""
    analysis, peaks = write_analysis(folder, options), {}
    for count in (options.count, 10 * options.count):
        with workers(2, folder, options) as client:
            stages, _, here = measure(client, analysis, count, folder / f"{count}.zarr")
        peaks[count] = np.array([max(stage.peak for stage in stages.values()), here]) / 1e6
    print(f"{'simulations':>12}{'worker, MB':>12}{'client and scheduler, MB':>26}")
    for count, (worker, here) in peaks.items():
        print(f"{count:12}{worker:12.0f}{here:26.0f}")
    worker, here = peaks[10 * options.count] / peaks[options.count]
    print(f"{'ratio':>12}{worker:12.2f}{here:26.2f}")


def planck(folder, options):
    """One map and a few simulations at full size, stage by stage."""
    analysis, store = write_analysis(folder, options, with_map=True), folder / "store.zarr"
    with workers(2, folder, options) as client:
        stages, whole, here = measure(client, analysis, options.count, store, progress=True)
        limit = min(own["memory_limit"] for own in client.scheduler_info()["workers"].values())
    columns = "wall, s", "CPU, s", "claim, GB", "peak, GB", "of limit", "tasks", "graph, kB"
    print(f"{'':24}" + "".join(f"{name:>11}" for name in columns))
    for title, own in stages.items():
        print(
            f"{title:24}{own.seconds:11.1f}{own.cpu:11.1f}{own.claimed / 1e9:11.2f}"
            f"{own.peak / 1e9:11.2f}{own.peak / limit:11.2f}{own.tasks:11}{own.graph / 1e3:11.1f}"
        )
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
    for command, lmax, nside, size, count in (
        (speed, 500, 256, 6, 160),
        (memory, 200, 128, 5, 100),
        (planck, 2000, 2048, 9, 3),
    ):
        own = commands.add_parser(command.__name__, help=command.__doc__)
        own.set_defaults(command=command)
        own.add_argument("--lmax", type=int, default=lmax)
        own.add_argument("--nside", type=int, default=nside)
        own.add_argument("--size", type=int, default=size, help="functions per field")
        own.add_argument("--count", type=int, default=count, help="simulations")
        own.add_argument("--precision", choices=["double", "single"], default="double")
        own.add_argument("--limit", default="6GB", help="each worker's memory")
        own.add_argument("--scratch", help="where inputs and stores go, to be deleted at the end")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
        options.command(Path(folder), options)


if __name__ == "__main__":
    main()
