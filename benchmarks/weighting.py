"""Optimal weighting: its iterations, what it gains, and whether its results are right.

    python -m benchmarks.weighting iterations [--nside 128 256 512 1024]
    python -m benchmarks.weighting planck --mask FILE
    python -m benchmarks.weighting survey --hits FILE
    python -m benchmarks.weighting recovery --hits FILE

`--hits` is a ground-based survey's hit count at nside 64, which is zero where it has not looked.
The cost of a simulation is measured by `simulation.py --weighting optimal`.
"""

import argparse
import sys
import tempfile
import time
import warnings
from pathlib import Path

import healpy as hp
import numpy as np

import xmodal as xm
from tests import quadratic, skies
from xmodal.analysis.inputs import read_analysis
from xmodal.stages.survey import survey_of

sys.path.append(str(Path(__file__).parent))
from simulation import write_case

NSIDE, LMAX, BEAM = 64, 100, 30.0
DEEPEST = {"T": 1.5, "E": 2.1, "B": 2.1}  # µK arcmin
STRENGTH = 2e-5  # of T + STRENGTH T², in 1 / µK


def run(folder, analysis):
    tree = xm.run(analysis, tempfile.mkdtemp(dir=folder), workers=1, progress=False)
    print(*tree.attrs["notes"], *tree.attrs["warnings"], sep="\n", file=sys.stderr)
    return tree


def iterations(folder, options):
    """For the case of `simulation.py`, with lmax growing as nside does."""
    yield "nside", "lmax", "iterations", "residual", "set-up, s"
    for nside in options.nside:
        analysis = write_case(folder, nside, lmax := nside * 125 // 128, "single", "optimal")
        start = time.process_time()
        plan = survey_of(read_analysis(analysis)).plan.compute(scheduler="synchronous")
        seconds = time.process_time() - start
        yield nside, lmax, plan["iterations"], f"{plan['residual']:.1g}", f"{seconds:.0f}"


def planck(folder, options):
    """σ under a real mask, with the hits and noise of `simulation.py`."""
    yield "weighting", *(analysis := write_case(folder, 128, 250, "single"))["templates"]
    analysis["experiment"]["mask"] = hp.read_map(options.mask)
    analysis["simulations"] = {"response_rounds": options.rounds}
    for weighting in ("isotropic", "optimal"):
        analysis["experiment"]["weighting"] = weighting
        yield weighting, *(f"{own:.3g}" for own in run(folder, analysis)["results"]["sigma"].values)


def ground_based(hits, fields, **experiment):
    """An analysis whose deepest pixel has the noise of `DEEPEST`, whatever the mask."""
    weight = experiment.get("mask", hits > 0) ** 2 * 1.0
    mean = np.average(hits.max() / np.where(hits > 0, hits, 1), weights=weight)
    noise = {field: DEEPEST[field] * mean**0.5 for field in fields}
    return {
        "fields": {field: {"lmax": LMAX} for field in fields},
        "theory": {"cosmology": "planck2018", "lensing_bias": "ignore"},
        "experiment": {"beam": BEAM, "pixel_window": False, "hits": hits, "noise": noise}
        | experiment,
        "compute": {"precision": "single"},
    }


def survey(folder, options):
    """σ of the local shape, and of the tensor template in TTB and in BBB alone."""
    hits = hp.read_map(options.hits).astype(float)
    cut = 1.0 * (hits > 0.02 * hits.max())
    ways = {
        "isotropic, cut at 2 % of the hits": {"mask": cut},
        "the same, with `purify_b`": {"mask": cut, "purify_b": True},
        "optimal": {"weighting": "optimal"},
        "optimal, by patches, so with no leakage": {"weighting": "optimal"},
    }
    yield "weighting", "local", "TTB", "BBB"
    for name, experiment in ways.items():
        analysis = ground_based(hits, "TEB", **experiment)
        for field in "EB":  # lower multipoles do not fit in the patch, whatever the weights
            analysis["fields"][field]["lmin"] = 30
        analysis["templates"] = {"local": {}, "tensor": {"triplets": ["TTB", "BBB"]}}
        analysis["basis"] = {"correlation": 0.95}
        analysis["simulations"] = {"response_rounds": options.rounds * ("patches" not in name)}
        results = run(folder, analysis)["results"]
        alone = results["sigma_alone"].sel(template="tensor", triplet=["TTB", "BBB"]).values
        yield name, *(f"{own:.3g}" for own in [results["sigma"].values[0], *alone])


def squared(triplet, ell1, ell2, ell3):
    """The reduced bispectrum of T + STRENGTH T²."""
    tt, _, _, te = quadratic.planck_spectra(3 * NSIDE - 1)[0]
    pairs = zip(triplet, (ell1, ell2, ell3), strict=True)
    x, y, z = ({"T": tt, "E": te}[field][ell] for field, ell in pairs)
    first, second, third = (field == "T" for field in triplet)
    return 2 * STRENGTH * (first * y * z + second * x * z + third * x * y)


def recovery(folder, options):
    """Amplitudes in pairs of skies with opposite bispectra, made by healpy alone."""
    hits, band = hp.read_map(options.hits).astype(float), 3 * NSIDE - 1
    tt, ee, bb, te = quadratic.planck_spectra(band)[0]
    matrix = np.array([[tt, te, 0 * tt], [te, ee, 0 * tt], [0 * tt, 0 * tt, bb]]).T
    level = np.c_[list(DEEPEST.values())] / hp.nside2resol(NSIDE, arcmin=True)
    deviation, maps = level * np.sqrt(hits.max() / np.where(hits > 0, hits, np.inf)), []
    for seed in range(options.pairs):
        t, e, b = skies.gaussian_alm(matrix + 1e-30 * np.eye(3), seed)
        added = STRENGTH * hp.map2alm(hp.alm2map(t, 4 * NSIDE) ** 2, lmax=band, iter=0)
        noise = np.random.default_rng([seed, 1]).normal(0, deviation)
        for own in (t + added, t - added):
            maps.append(hp.alm2map([own, e, b], NSIDE, fwhm=np.radians(BEAM / 60)) + noise)
    analysis = ground_based(hits, "TE", weighting="optimal")
    analysis["templates"] = {"squared": {"function": squared, "form": "reduced"}}
    analysis |= {"data": {"maps": maps, "units": "uK"}}
    analysis["simulations"] = {"count": 200, "response_rounds": options.rounds}
    results = run(folder, analysis)["results"]
    mean, error = (own.item() for own in quadratic.half_difference(results["fnl"]))
    gaussian = results["fnl"].values.reshape(-1, 2).mean(axis=1)
    yield "recovered / injected", "scatter / σ"
    ratio = gaussian.std(ddof=1) / results["sigma"].item()
    yield f"{mean:.3f} ± {error:.3f}", f"{ratio:.2f} ± {(2 * options.pairs) ** -0.5:.2f}"


def main():
    cases = {own.__name__: own for own in (iterations, planck, survey, recovery)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("case", choices=cases)
    parser.add_argument("--nside", type=int, nargs="+", default=[128, 256, 512, 1024])
    parser.add_argument("--hits")
    parser.add_argument("--mask")
    parser.add_argument("--rounds", type=int, default=24, help="of the response")
    parser.add_argument("--pairs", type=int, default=250, help="of skies")
    options = parser.parse_args()
    warnings.simplefilter("ignore", xm.ResultWarning)
    with tempfile.TemporaryDirectory() as folder:
        for row in cases[options.case](Path(folder), options):
            print(f"| {' | '.join(map(str, row))} |", flush=True)


if __name__ == "__main__":
    main()
