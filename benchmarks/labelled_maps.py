"""A run on maps in a zarr store, against the same run on FITS files, both in a loopback S3 bucket.

    python benchmarks/labelled_maps.py [--count 400 --nside 256 --lmax 384]

The maps are I, Q and U in single precision: one is the data, and the rest are the simulations of
the linear term. The analysis is that of `simulation.py`, on two workers of 1.5 GB with one thread
each. Its response is not simulated, so that the maps take as large a share of the time as they can.
"""

import argparse
import contextlib
import os
import socket
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import fsspec
import healpy as hp
import numpy as np
import xarray as xr
from distributed import Client, LocalCluster
from memory import resident
from simulation import write_case

import xmodal as xm
from xmodal.pipeline.writing import write_simulations

LOOPBACK = "127.0.0.1"
ZARR, FITS = "s3://maps/all.zarr", "s3://maps/fits"


@contextlib.contextmanager
def s3_server():
    """Start moto's server in a process of its own, and point the environment at it."""
    with socket.create_server((LOOPBACK, 0)) as probe:
        port = probe.getsockname()[1]
    endpoint = f"http://{LOOPBACK}:{port}"
    os.environ.update(
        AWS_ENDPOINT_URL=endpoint,
        AWS_ACCESS_KEY_ID="dummy-id",
        AWS_SECRET_ACCESS_KEY="dummy-key",
        AWS_DEFAULT_REGION="us-east-1",
        AWS_EC2_METADATA_DISABLED="true",
    )
    command = [sys.executable, "-m", "moto.server", "-H", LOOPBACK, "-p", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            while server.poll() is None and not is_listening(port):
                time.sleep(0.2)
            yield
        finally:
            server.terminate()


def is_listening(port):
    with socket.socket() as connection:
        return connection.connect_ex((LOOPBACK, port)) == 0


def write_maps(analysis, folder, count):
    """Write the same maps as a zarr store and as FITS files, and return the store's gigabytes."""
    write_simulations(analysis, ZARR, kind="zarr", count=count, progress=False)
    bucket = fsspec.filesystem("s3")
    path = str(folder / "map.fits")
    for number, sky in enumerate(xr.open_zarr(ZARR)["maps"]):
        hp.write_map(path, sky.values, dtype=np.float32, column_units="uK", overwrite=True)
        bucket.put(path, f"{FITS}/{'sim' if number else 'data'}_{number:04d}.fits")
    return bucket.du(ZARR) / 1e9


def sources(kind):
    """The data and the simulations."""
    if kind == "FITS":
        return f"{FITS}/data_*.fits", f"{FITS}/sim_*.fits"
    maps = xr.open_zarr(ZARR)["maps"]
    return maps[:1], maps[1:]


def timed_run(analysis, kind, store, count):
    """Run on fresh workers, and return the seconds, the largest worker's peak, and the results."""
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit="1.5GB",
        host=LOOPBACK,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": f"{LOOPBACK}:0"},
    )
    with cluster, Client(cluster) as client:
        workers = set(client.run(os.getpid).values())
        start = time.perf_counter()
        data, sims = sources(kind)
        simulations = {"maps": sims, "count": count - 1, "response_rounds": 0}
        tables = analysis | {"data": {"maps": data}, "simulations": simulations}
        results = xm.run(tables, store, progress=False)["results"]
        seconds = time.perf_counter() - start
        if set(client.run(os.getpid).values()) != workers:
            raise SystemExit("a worker was restarted")
        return seconds, max(client.run(peak_gigabytes).values()), results


def peak_gigabytes():
    """The peak memory of this process (Linux only)."""
    return resident("VmHWM") / 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=400)
    parser.add_argument("--nside", type=int, default=256)
    parser.add_argument("--lmax", type=int, default=384)
    options = parser.parse_args()
    warnings.simplefilter("ignore", xm.ResultWarning)

    with tempfile.TemporaryDirectory() as scratch, s3_server():
        folder = Path(scratch)
        analysis = write_case(folder, options.nside, options.lmax, "single")
        size = write_maps(analysis, folder, options.count)
        print(f"{options.count} maps at nside {options.nside}: {size:.2f} GB of zarr", flush=True)
        timed_run(analysis, "FITS", folder / "warm-up.zarr", count=4)  # CAMB, and the compiler

        seconds, fnl = {}, {}
        for kind in ("zarr", "FITS"):
            seconds[kind], peak, results = timed_run(analysis, kind, folder / kind, options.count)
            fnl[kind] = (results["fnl"] / results["sigma"]).values
            print(f"{kind}: {seconds[kind]:.0f} s, with {peak:.2f} GB on a worker", flush=True)
        print(f"zarr / FITS: {seconds['zarr'] / seconds['FITS']:.2f}")
        print(f"largest difference: {np.abs(fnl['zarr'] - fnl['FITS']).max():.1e} sigma")
        print(f"the client's peak: {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    main()
