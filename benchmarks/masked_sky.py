"""Bias and scatter under a Galactic cut with holes, a beam and strongly anisotropic noise.

    python benchmarks/masked_sky.py scalar|odd [--count N] [--folder PATH]

Non-Gaussian and Gaussian skies share their seeds, so the mean difference of their amplitudes gives
the response with little Monte-Carlo noise. Run again, the script resumes from its stores.
"""

import argparse
from pathlib import Path

import healpy as hp
import numpy as np

import xmodal as xm

CASES = {
    "scalar": {
        "lmax": 500,
        "templates": {"local": {}, "equilateral": {}},
        "injections": {"local": 50, "equilateral": 300},
    },
    "odd": {
        "lmax": 100,
        "templates": {
            "odd": {"shape": "tensor", "parity": "odd"},
            "even": {"shape": "tensor", "parity": "even"},
            "local": {},
        },
        "injections": {"odd": 5000, "even": 1000, "local": 200},
    },
}


def survey(nside):
    """A mask that keeps three quarters of the sky, and hit counts that vary 25-fold."""
    longitude, latitude = hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)
    bulge = np.exp(-((((longitude + 180) % 360 - 180) / 45) ** 2))
    mask = (abs(latitude) > 10.5 + 13 * bulge).astype(float)
    for centre in np.random.default_rng(0).normal(size=(900, 3)):
        mask[hp.query_disc(nside, centre / np.linalg.norm(centre), np.radians(0.6))] = 0
    pole = hp.ang2vec(96.4, 29.8, lonlat=True)
    return mask, 1 / (1.04 - (pole @ hp.pix2vec(nside, np.arange(mask.size))) ** 2)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--lmin", type=int, default=2, help="of E")
    parser.add_argument("--inpaint", choices=["yes", "no"], nargs="+", default=["yes", "no"])
    parser.add_argument("--folder", type=Path, default=Path("validation"))
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    case = CASES[options.case]
    mask, hits = survey(256 if case["lmax"] > 128 else 128)
    print(f"sky fraction {mask.mean():.3f}, hits from 1 to {hits.max() / hits.min():.0f}\n")

    def run(inpaint, inject):
        analysis = {
            "fields": {
                "T": {"lmax": case["lmax"]},
                "E": {"lmin": options.lmin, "lmax": case["lmax"]},
            },
            "theory": {"cosmology": "planck2018"},
            "experiment": {
                "beam": 20.0,
                "noise": {"T": 300.0, "E": 50.0},
                "mask": mask,
                "hits": hits,
                "inpaint": inpaint,
            },
            "templates": case["templates"],
            "simulations": {"count": options.count // (2 if inject else 1), "inject": inject},
            "compute": {"precision": "single"},
        }
        name = f"masked-{options.case}-{options.lmin}-{inpaint}-{''.join(inject)}.zarr"
        return xm.run(analysis, options.folder / name, workers=options.workers)

    print(
        "| inpainting | template | σ | scatter / σ | without linear term | injected | recovered |"
    )
    print("|---|---|---|---|---|---|---|")
    for inpaint in options.inpaint:
        tree = run(inpaint == "yes", {})
        gaussian = tree["simulations"]["fnl"]
        results = tree["results"].to_dataset()
        cubic = xm.estimate(tree["simulations"]["beta_cubic"], tree["templates"].to_dataset())[
            "fnl"
        ]
        shifts = {
            k: run(inpaint == "yes", {k: v})["simulations"]["fnl"] - gaussian
            for k, v in case["injections"].items()
        }
        for label in ["odd"] if options.case == "odd" else shifts:
            own = results.sel(template=label)
            ratios = (
                own["scatter"] / own["sigma"],
                cubic.sel(template=label).std(ddof=1) / own["sigma"],
            )
            for source in shifts if options.case == "odd" else [label]:
                shift = shifts[source].sel(template=label)
                print(
                    f"| {inpaint} | {label} | {own['sigma']:.4g} | {ratios[0]:.2f} | {ratios[1]:.2f} "
                    f"| {source} = {case['injections'][source]} "
                    f"| {shift.mean():.4g} ± {shift.std(ddof=1) / shift.size**0.5:.2g} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
