"""Peak memory and time of `measure` with a linear term, outside a run (Linux only).

    python benchmarks/stages_memory.py --lmax 300 --counts 100 400 1600
    python benchmarks/stages_memory.py --scheduler cluster --source zarr

Each case runs in a new process, on two threads or on a `LocalCluster` of two workers. It measures
one T+E map, or with `--measure simulations` the simulations themselves. The memory is the peak
resident size of the process, or of the larger worker. To compare two versions of xmodal, run it
with each on the PYTHONPATH: it needs only the public stages.
"""

import argparse
import contextlib
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask
import numpy as np
import xarray as xr
from distributed import Client
from memory import resident, write_full_sky

import xmodal as xm

THREADS = 2


def write_analysis(folder, lmax, count):
    """Return a full-sky analysis of T and E with `count` simulations, which needs no CAMB."""
    return write_full_sky(folder, lmax) | {"simulations": {"count": count}}


def peak_megabytes():
    """Return the largest resident size that this process has had."""
    return resident("VmHWM") / 1024 / 1000


def cpu_seconds(client):
    """Return the CPU time so far of this process, and of the workers of any client."""
    on_workers = client.run(time.process_time).values() if client else []
    return time.process_time() + sum(on_workers)


def write_simulations(folder, count, options):
    """Write the simulations' a_lm to a zarr store."""
    simulations = xm.load_maps(write_analysis(folder, options.lmax, count), "simulations")
    simulations.to_dataset().to_zarr(folder / "simulations.zarr", zarr_format=2)


def run_case(folder, count, options):
    """Return the seconds, the CPU seconds, the peak megabytes and the norm of beta of one case."""
    analysis = write_analysis(folder, options.lmax, count)
    spectra = xm.load_spectra(analysis)
    basis = xm.make_basis(spectra, size=options.size).compute()
    if options.source == "zarr":
        simulations = xr.open_zarr(folder / "simulations.zarr")["alm"]
    else:
        simulations = xm.load_maps(analysis, "simulations")
    one_map = xm.simulate(spectra, 1, seed=1)
    skies = simulations if options.measure == "simulations" else one_map

    with contextlib.ExitStack() as stack:
        client = None
        if options.scheduler == "cluster":
            local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            client = stack.enter_context(Client(n_workers=THREADS, threads_per_worker=1, **local))
        else:
            stack.enter_context(dask.config.set(num_workers=THREADS))
        warm_up = xm.simulate(spectra, 32, seed=2)
        xm.measure(warm_up, basis, simulations=warm_up).compute()  # loads the kernels

        start = time.perf_counter()
        cpu_start = cpu_seconds(client)
        beta = xm.measure(skies, basis, simulations=simulations).compute()
        seconds = time.perf_counter() - start
        cpu = cpu_seconds(client) - cpu_start
        peak = max(client.run(peak_megabytes).values()) if client else peak_megabytes()
    return seconds, cpu, peak, float(np.linalg.norm(beta["beta"]))


def in_new_process(function, *arguments):
    """Call a function in a process of its own, so that its peak memory is its alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    """Print a row for each number of simulations."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--lmax", type=int, default=300)
    parser.add_argument("--size", type=int, default=3, help="functions per field")
    parser.add_argument("--counts", type=int, nargs="+", default=[100, 800])
    parser.add_argument("--scheduler", choices=["threads", "cluster"], default="threads")
    parser.add_argument("--source", choices=["drawn", "zarr"], default="drawn")
    parser.add_argument("--measure", choices=["map", "simulations"], default="map")
    options = parser.parse_args()

    print(
        "| simulations | seconds | CPU seconds | peak, MB | norm of beta |\n|---|---|---|---|---|"
    )
    for count in options.counts:
        with tempfile.TemporaryDirectory() as name:
            if options.source == "zarr":
                in_new_process(write_simulations, Path(name), count, options)
            seconds, cpu, peak, norm = in_new_process(run_case, Path(name), count, options)
        print(f"| {count} | {seconds:.1f} | {cpu:.1f} | {peak:.0f} | {norm:.14g} |", flush=True)


if __name__ == "__main__":
    main()
