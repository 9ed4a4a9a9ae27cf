"""Cost per T+E map for the three standard shapes at correlation 0.99, beside other methods.

    python benchmarks/speed.py --folder PATH [--lmax 500 1000 2000] [--peers] [--plot FILE]

Costs are in units (see kernels.py), on one core. A measurement is all that lies between a_lm and β.
The instrument is Planck-like, and the basis is the one that xmodal finds by default.
"""

import argparse
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import peers
from kernels import least_time, unit_seconds
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import xmodal as xm
from xmodal.core.covariance import square_root
from xmodal.core.cubic.form import best_batch
from xmodal.io.catalog import read_entry
from xmodal.modal.beta import BetaIntegrals
from xmodal.modal.injection import Injectable
from xmodal.modal.simulation import gaussian_alm
from xmodal.stages.basis import lazy_basis
from xmodal.stages.labels import ModeLabels

ONE_MAP = """
import resource, sys, xmodal as xm
basis = xm.open_store(sys.argv[1])["basis"].to_dataset()
xm.measure(xm.simulate(basis, 1), basis).compute(scheduler="synchronous")
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
"""


def forecast(lmax, store):
    analysis = read_entry("analyses", "planck-forecast", key="analysis")
    for own in analysis["fields"].values():
        own["lmax"] = min(own["lmax"], lmax)
    analysis["experiment"] = "planck"
    return xm.run(analysis, store)


def measure(lmax, store):
    """One column of the table."""
    tree = forecast(lmax, store)
    labelled, templates = tree["basis"].to_dataset(), tree["templates"].to_dataset()
    layout, basis = ModeLabels.of(labelled), lazy_basis(labelled).compute()
    batch, root, repeats = (
        min(best_batch(lmax), max(4000 // lmax, 1)),
        square_root(basis.covariance.matrix),
        1 + 2000 // lmax,
    )
    odd = replace(layout, sectors=frozenset(("odd", triplet) for _, triplet in layout.sectors))
    single, double = (BetaIntegrals(layout, basis, precision) for precision in ("single", "double"))
    injection = Injectable(layout, basis.filters, templates["alpha_by_triplet"].values).injection(
        np.ones((3, 4))
    )

    def gaussian():
        return np.array([gaussian_alm(root, 0, number) for number in range(batch)])

    def non_gaussian():
        skies = gaussian()
        skies += injection.non_gaussian_part(skies, basis.covariance.inverse, "single")

    alm = gaussian()
    tasks = {
        "single": lambda: single.cubic(alm),
        "double": lambda: double.cubic(alm),
        "odd": lambda: BetaIntegrals(odd, basis, "single").cubic(alm),
        "simulation": non_gaussian,
    }
    cost = {name: least_time(task, repeats) / batch for name, task in tasks.items()}
    blank = templates["alpha"].isel(template=0, drop=True).expand_dims(map=batch)
    shift = xm.estimate(blank.copy(data=single.cubic(alm) - double.cubic(alm)), templates)
    fits = ("", "_by_triplet", "_alone", "_marginal")
    moved = max(float(abs(shift[f"fnl{fit}"] / shift[f"sigma{fit}"]).max()) for fit in fits)
    memory = subprocess.run(
        [sys.executable, "-c", ONE_MAP, store], capture_output=True, check=True
    ).stdout
    unit = unit_seconds(lmax)
    return {
        "one unit, seconds": f"{unit:.3g}",
        "functions per field": max(layout.sizes),
        "lowest correlation": f"{float(templates['correlation'].min()):.4f}",
        "xmodal, single precision": f"{cost['single'] / unit:.1f}",
        "xmodal, double precision": f"{cost['double'] / unit:.1f}",
        "odd over even measurement": f"{cost['odd'] / cost['single']:.1f}",
        "non-Gaussian simulation over measurement": f"{cost['simulation'] / cost['single']:.1f}",
        "largest shift from single precision, σ": f"{moved:.0e}",
        "one map: peak memory of the process, GB": f"{float(memory):.2f}",
    }


def others(lmax, size):
    """The same for other methods. The slowest are run only where that takes minutes at most."""
    seconds = {
        "KSW transform floor": peers.ksw_floor(lmax),
        "textbook modal, healpy": peers.textbook(lmax, size) if lmax <= 1000 else None,
        "ksw": peers.ksw_seconds(lmax) if lmax <= 500 else None,
    }
    return {name: f"{own / unit_seconds(lmax):.0f}" if own else "" for name, own in seconds.items()}


def plot(columns, path):
    figure = Figure(figsize=(6, 4), layout="constrained")
    ax = figure.add_subplot(
        xscale="log", yscale="log", xlabel="lmax", ylabel="CPU seconds per T+E map"
    )
    names = ["ksw", "textbook modal, healpy", "KSW transform floor"]
    for name in [*names, "xmodal, double precision", "xmodal, single precision"]:
        points = [
            (lmax, float(own[name]) * float(own["one unit, seconds"]))
            for lmax, own in columns.items()
            if own.get(name)
        ]
        if points:
            ax.plot(*np.transpose(points), "o-" if "xmodal" in name else "s--", label=name)
    ax.set_xticks(list(columns), map(str, columns))
    ax.set_xticks([], minor=True)
    figure.legend(frameon=False, loc="outside upper center", ncols=3, fontsize="small")
    figure.savefig(path, dpi=130)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, required=True, help="for the forecasts' stores")
    parser.add_argument("--lmax", type=int, nargs="+", default=[500, 1000, 2000])
    parser.add_argument("--peers", action="store_true")
    parser.add_argument("--plot")
    options = parser.parse_args()
    columns = {}
    for lmax in options.lmax:
        with threadpool_limits(1):
            columns[lmax] = own = measure(lmax, str(options.folder / f"speed-{lmax}.zarr"))
            own.update(others(lmax, own["functions per field"]) if options.peers else {})
        print(lmax, own, file=sys.stderr)
    print(f"| lmax | {' | '.join(map(str, columns))} |\n|---{'|---' * len(columns)}|")
    for name in own:
        print(f"| {name} | {' | '.join(str(column[name]) for column in columns.values())} |")
    if options.plot:
        plot(columns, options.plot)


if __name__ == "__main__":
    main()
