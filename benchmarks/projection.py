"""Time and memory of projecting templates that are not separable, on all cores.

    python benchmarks/projection.py function [--lmax 500 1000 2000]
    python benchmarks/projection.py table [--lmax 500] [--memory 1.5GB]

`function` runs a whole forecast for a T+E template that is computed as it is needed. `table` writes
that template to zarr and projects it on two workers whose memory limit is far below its size.
"""

import argparse
import math
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster

import xmodal as xm


def resonant(triplet, ell1, ell2, ell3):
    """Oscillates with the logarithm of the perimeter, under an envelope like the CMB's."""
    perimeter = ell1 + ell2 + ell3
    envelope = 0.1 ** triplet.count("E") / (ell1 + 0.5) / (ell2 + 0.5) / (ell3 + 0.5)
    return envelope * np.cos(3 * np.log(perimeter)) / perimeter


def analysis(lmax, template):
    return {
        "fields": {"T": {"lmax": lmax}, "E": {"lmax": lmax}},
        "theory": {"cosmology": "planck2018", "lensing_bias": "ignore"},
        "basis": {"size": 12},
        "templates": {"resonant": template},
    }


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def timed_run(tables, store):
    start = time.perf_counter()
    results = xm.run(tables, store)["results"]
    return time.perf_counter() - start, float(results["sigma"][0]), float(results["correlation"][0])


def function(options, folder):
    template, last = {"function": resonant, "form": "reduced"}, None
    xm.run(analysis(20, template), folder / "compile", progress=False)
    for lmax in options.lmax or [500, 1000, 2000]:
        xm.load_spectra(analysis(lmax, template))  # CAMB is not what is timed
        seconds, _, correlation = timed_run(analysis(lmax, template), folder / str(lmax))
        power = f", as lmax^{math.log(seconds / last[1], lmax / last[0]):.2f}" if last else ""
        print(
            f"lmax {lmax} ({32e-9 * lmax**3:.0f} GB if dense): {seconds:.0f} s{power}, "
            f"peak memory {peak_gigabytes():.2f} GB, correlation {correlation:.4f}"
        )
        last = lmax, seconds


def table(options, folder):
    lmax = (options.lmax or [500])[0]
    computed = analysis(lmax, {"function": resonant, "form": "reduced"})
    array = xm.load_templates(computed, form="reduced")["resonant"]
    array.to_dataset(name="bispectrum").to_zarr(folder / "table.zarr", zarr_format=2)
    expected = timed_run(computed, folder / "computed")[1]
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": options.memory}
    cluster = LocalCluster(**workers, **loopback)
    with cluster, Client(cluster) as client:
        before = set(client.nthreads())
        seconds, sigma, _ = timed_run(
            analysis(lmax, {"file": folder / "table.zarr"}), folder / "read"
        )
        peaks = client.run(peak_gigabytes)
    print(
        f"a table of {array.nbytes / 1e9:.1f} GB on workers limited to {options.memory}: "
        f"{seconds:.0f} s, peak {max(peaks.values()):.2f} GB, {len(set(peaks) - before)} restarts; "
        f"σ differs from the function's by {abs(sigma / expected - 1):.0e}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["function", "table"])
    parser.add_argument("--lmax", type=int, nargs="+")
    parser.add_argument("--memory", default="1.5GB")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        {"function": function, "table": table}[arguments.case](arguments, Path(scratch))
