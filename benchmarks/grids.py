"""How much the primordial templates change when each grid is refined, and what they cost.

A change is ‖Δb‖ / ‖b‖ in the Fisher metric for T and E, the worst over triplets and over windows
in ℓ. It bounds the relative change of σ and of any fitted amplitude.

    python benchmarks/grids.py --lmax 20 500 2000 --shape local orthogonal
    python benchmarks/grids.py --lmax 200 --shape running-local --parameter index=2

It covers the shapes that have one separable form in k: not `legendre`, nor fast log oscillations.
"""

import argparse
import time
import tomllib
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

from xmodal.theory.cosmology import Cosmology
from xmodal.theory.primordial.separable import fisher_metric, separable_template
from xmodal.theory.primordial.shapes import SHAPES, check_parameters
from xmodal.theory.transfer import Resolution, scalar_transfers

COSMOLOGIES = Path(__file__).parent.parent / "catalogs" / "cosmologies"
REFINEMENTS = {"ell": 2.0, "k": 1.5, "k_max": 1.3, "r": 2.0, "r_max": 1.5, "camb": 1.5}
UNCOMPRESSED = 1e-5


def report(name: str, parameters: dict[str, float], cosmology: Cosmology, lmax: int) -> None:
    separate = partial(SHAPES[name].separate, **check_parameters(name, parameters))
    build = partial(separable_template, separate, cosmology, "TE", lmax)
    metric = fisher_metric(scalar_transfers(cosmology, lmax), "TE")

    start = time.process_time()
    compressed = build().parts["even"]
    seconds = time.process_time() - start
    exact = metric.sample(build(tolerance=UNCOMPRESSED).parts["even"])
    changes = {"compression": metric.error(metric.sample(compressed), exact)}
    for grid, factor in REFINEMENTS.items():
        finer = build(resolution=Resolution(**{grid: factor}), tolerance=UNCOMPRESSED)
        changes[f"{grid} ×{factor:g}"] = metric.error(exact, metric.sample(finer.parts["even"]))

    ranks = "+".join(str(len(functions)) for functions in compressed.functions)
    columns = ", ".join(f"{label} {change:.1e}" for label, change in changes.items())
    print(f"{name}, lmax {lmax}: rank {ranks}, {seconds:.1f} s without CAMB; {columns}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--lmax", type=int, nargs="+", default=[20, 500])
    parser.add_argument("--shape", choices=SHAPES, nargs="+", default=["local", "orthogonal"])
    parser.add_argument("--frequency", type=float, help="for the oscillations")
    parser.add_argument("--parameter", nargs="+", default=[], metavar="NAME=VALUE")
    parser.add_argument("--cosmology", default="planck2018")
    options = parser.parse_args()
    cosmology = Cosmology(tomllib.loads((COSMOLOGIES / f"{options.cosmology}.toml").read_text()))
    parameters = {} if options.frequency is None else {"frequency": options.frequency}
    for pair in options.parameter:
        name, _, value = pair.partition("=")
        parameters[name] = float(value)
    with threadpool_limits(1):
        for lmax in options.lmax:
            for name in options.shape:
                report(name, parameters, cosmology, lmax)


if __name__ == "__main__":
    main()
