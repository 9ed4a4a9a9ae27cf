"""Cost of the cubic form for T+E on one core, in units and stage by stage.

One unit is a spin-0 ducc0 synthesis in single precision on the exact grid. A stage's share of the
peak is its useful arithmetic per second over that of a large matrix product in the same precision.

    python benchmarks/kernels.py --lmax 500 1000 --size 8 --parity even odd --task form gradient
"""

import argparse
import cProfile
import itertools
import math
import time
from collections.abc import Callable
from functools import cache

import ducc0
import numpy as np
from threadpoolctl import threadpool_limits

from xmodal.core.alm import white_alm
from xmodal.core.cubic.contraction import Gradient, Integrator
from xmodal.core.cubic.filtered_maps import Transform
from xmodal.core.cubic.form import best_batch, cubic_form
from xmodal.core.cubic.gradient import cubic_gradient
from xmodal.core.cubic.products import cubic_products, linear_products
from xmodal.core.grids.gauss_legendre import ring_groups
from xmodal.core.modes import Modes, all_triplets
from xmodal.core.types import DTYPES, Parity, Precision

STAGES = {
    "Legendre": (Transform.sum_multipoles, Transform.add_multipoles),
    "Fourier": (Transform.make_maps, Transform.return_maps),
    "contraction": (Integrator.add_cubic, Gradient.replace),
}


def least_time(
    task: Callable[[], object], repeats: int, clock: Callable[[], float] = time.process_time
) -> float:
    """The shortest of several runs, in seconds."""
    times = []
    for _ in range(repeats):
        start = clock()
        task()
        times.append(clock() - start)
    return min(times)


@cache
def unit_seconds(lmax: int) -> float:
    """CPU seconds of one unit."""
    return least_time(unit_task(lmax), 2 + 4000 // lmax)


def unit_task(lmax: int) -> Callable[[], object]:
    """The transform that takes one unit."""
    alm = white_alm(np.random.default_rng(0), 1, lmax).astype(np.complex64)
    grid = np.empty((1, 3 * lmax // 2 + 1, ducc0.fft.good_size(3 * lmax + 1, True)), np.float32)
    options = {"spin": 0, "lmax": lmax, "geometry": "GL", "nthreads": 1}
    return lambda: ducc0.sht.synthesis_2d(alm=alm, map=grid, **options)


@cache
def peak_flops(precision: Precision) -> float:
    """Operations per second in a large matrix product."""
    matrix = np.ones((1024, 1024), DTYPES[precision])
    return 2 * len(matrix) ** 3 / least_time(lambda: matrix @ matrix, 8)


def useful_flops(lmax: int, modes: Modes, task: str) -> dict[str, float]:
    """Operations per map that each stage cannot do without."""
    products, passes = (cubic_products(modes), 1) if task == "form" else (linear_products(modes), 2)
    sin = np.concatenate([group.sin[group.area > 0] for group in ring_groups(lmax)])
    lengths = [group.length for group in ring_groups(lmax) for area in group.area if area]
    rows = passes * len(products.leg)
    return {
        "Legendre": rows * 4 * sin.sum() * lmax**2 / 2,  # harmonics with m < ℓ sin θ
        "Fourier": rows * sum(5 * n * math.log2(n) for n in lengths),
        "contraction": 4 * len(np.unique(products.matrix.indices)) * sum(lengths),
    }


def prepare(
    lmax: int, modes: Modes, batch: int, precision: Precision, task: str
) -> Callable[..., object]:
    """The call to time, on random skies and filters; it takes the number of threads."""
    rng = np.random.default_rng(0)
    alm = np.array([white_alm(rng, 2, lmax) for _ in range(batch)])
    filters = rng.standard_normal((sum(modes.sizes), lmax + 1)) * (np.arange(lmax + 1) > 1) / lmax
    if task == "form":
        return lambda threads=1: cubic_form(
            alm, filters, modes, precision=precision, threads=threads
        )
    amplitudes = rng.standard_normal(len(modes))
    return lambda threads=1: cubic_gradient(
        alm, filters, modes, amplitudes, precision=precision, threads=threads
    )


def profile(call: Callable[[], object]) -> dict[str, float]:
    """CPU seconds of one call, in all and by stage."""
    profiler = cProfile.Profile(time.process_time)
    total = least_time(lambda: profiler.runcall(call), 1)
    seconds = {entry.code: entry.totaltime for entry in profiler.getstats()}
    stages = {
        name: sum(seconds.get(method.__code__, 0.0) for method in methods)
        for name, methods in STAGES.items()
    }
    return {"total": total, **stages}


def measure(
    lmax: int,
    size: int,
    parity: Parity,
    precision: Precision,
    task: str,
    options: argparse.Namespace,
) -> str:
    """One line of the table."""
    modes, batch = (
        Modes(parity, (size, size), tuple(all_triplets(2))),
        options.batch or best_batch(lmax),
    )
    prepare(8, modes, 1, precision, task)()  # compiles
    call = prepare(lmax, modes, batch, precision, task)
    seconds = min((profile(call) for _ in range(options.repeats)), key=lambda run: run["total"])
    unit, per_map = batch * unit_seconds(lmax), seconds["total"] / batch
    line = f"{lmax:5} {size:4} {parity:>6} {precision:>9} {task:>8} {batch:5}"
    line += f" {per_map:8.3f} {seconds['total'] / unit:6.1f}"
    for stage, flops in useful_flops(lmax, modes, task).items():
        share = batch * flops / seconds[stage] / peak_flops(precision)
        line += f" {seconds[stage] / unit:6.1f} ({share:4.0%})"
    if options.threads > 1:
        one = least_time(call, options.repeats, time.perf_counter)
        several = least_time(lambda: call(options.threads), options.repeats, time.perf_counter)
        line += f"  {one / several:.2f}× on {options.threads} threads"
    return line


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--lmax", type=int, nargs="+", default=[500])
    parser.add_argument("--size", type=int, nargs="+", default=[8], help="functions per field")
    parser.add_argument("--parity", nargs="+", choices=["even", "odd"], default=["even"])
    parser.add_argument("--precision", nargs="+", choices=list(DTYPES), default=["single"])
    parser.add_argument("--task", nargs="+", choices=["form", "gradient"], default=["form"])
    parser.add_argument("--batch", type=int, help="maps per call; by default the best")
    parser.add_argument("--threads", type=int, default=1, help="also give the gain from threads")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    stages = "".join(f" {stage:>13}" for stage in STAGES)
    print(f" lmax size parity precision     task batch    s/map  units{stages}  (share of peak)")
    axes = options.lmax, options.size, options.parity, options.precision, options.task
    with threadpool_limits(1):
        for lmax, size, parity, precision, task in itertools.product(*axes):
            print(measure(lmax, size, parity, precision, task, options), flush=True)


if __name__ == "__main__":
    main()
