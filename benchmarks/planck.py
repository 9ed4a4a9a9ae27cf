"""The Planck-like forecast: its set-up time from an empty cache, its errors, and the lensing bias.

python benchmarks/planck.py [--folder PATH]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import xmodal as xm
from xmodal.io.catalog import read_entry

PUBLISHED_ERRORS = {"local": 5.1, "equilateral": 47, "orthogonal": 24}
PUBLISHED_BIASES = {"local": 7.3, "equilateral": -0.7, "orthogonal": -23}


def seconds(*arguments):
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "xmodal", *arguments], check=True, stdout=subprocess.DEVNULL
    )
    return time.perf_counter() - start


def main(folder):
    os.environ["XMODAL_CACHE"], os.environ["NUMBA_CACHE_DIR"] = (
        str(folder / "camb"),
        str(folder / "numba"),
    )
    command = "run", "planck-forecast", "--store", str(folder / "forecast.zarr")
    print(
        f"cold: {seconds(*command):.0f} s; repeat: {seconds(*command):.1f} s; "
        f"--help: {seconds('--help'):.2f} s"
    )
    both = xm.open_store(folder / "forecast.zarr")
    analysis = read_entry("analyses", "planck-forecast", key="analysis")
    del analysis["fields"]["E"]
    # The published biases are those of exact templates, and a bias can feel the residual.
    analysis["basis"] = {"correlation": 0.9999}
    alone = xm.run(analysis, folder / "temperature.zarr")["results"].to_dataset()
    print(f"functions per field: {both['basis'].attrs['sizes']}\n")
    print(
        "| shape | correlation | σ, T+E | published | σ, T "
        "| lensing bias, T | published | lensing bias, T+E |"
    )
    print("|---" * 8 + "|")
    for shape in PUBLISHED_ERRORS:
        own, temperature = (
            both["results"].to_dataset().sel(template=shape),
            alone.sel(template=shape),
        )
        print(
            f"| {shape} | {own['correlation']:.4f} | {own['sigma']:.1f} "
            f"| {PUBLISHED_ERRORS[shape]} "
            f"| {temperature['sigma']:.1f} | {temperature['lensing_bias']:.1f} "
            f"| {PUBLISHED_BIASES[shape]} | {own['lensing_bias']:.1f} |"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, help="an empty folder in which to keep the stores")
    with tempfile.TemporaryDirectory() as scratch:
        main(parser.parse_args().folder or Path(scratch))
