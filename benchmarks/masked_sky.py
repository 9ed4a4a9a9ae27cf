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

LMAX = 500
CASES = {
    "scalar": {
        "templates": {"local": {}, "equilateral": {}},
        "injections": {"local": 50, "equilateral": 300},
    },
    "odd": {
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


def tables(case, inpaint, simulations):
    mask, hits = survey(256)
    instrument = {"beam": 20.0, "noise": {"T": 300.0, "E": 50.0}}
    return {
        "fields": {name: {"lmax": LMAX} for name in "TE"},
        "theory": {"cosmology": "planck2018"},
        "experiment": {**instrument, "mask": mask, "hits": hits, "inpaint": inpaint == "yes"},
        "templates": case["templates"],
        "simulations": simulations,
        "compute": {"precision": "single"},
    }


def rows(options, inpaint):
    case = CASES[options.case]

    def run(name, **simulations):
        store = options.folder / f"masked-{options.case}-{inpaint}-{name}.zarr"
        return xm.run(tables(case, inpaint, simulations), store, workers=options.workers)

    gaussian = run("gaussian", count=options.count)
    templates = gaussian["templates"]
    for source, amplitude in case["injections"].items():
        label = "odd" if options.case == "odd" else source
        injection = {"count": options.count // 3, "inject": {source: amplitude}}
        # The linear term has no mean, so to a leakage it would only add noise.
        injected = run(source, **injection, response_rounds=0, linear_term=source == label)
        sigma = gaussian["results"]["sigma"].sel(template=label)
        cells = [
            inpaint,
            label,
            f"{sigma:.4g}",
            f"{templates['mask_response'].sel(template=label):.3f}",
        ]
        cells.append(f"{source} = {amplitude}")
        cells += ["", ""] * (source != label)
        for term in ("beta", "beta_cubic")[source != label :]:
            null, shifted = (
                xm.estimate(tree["simulations"][term], templates)["fnl"].sel(template=label)
                for tree in (gaussian, injected)
            )
            shift = shifted - null
            cells.append(f"{shift.mean():.1f} ± {shift.std(ddof=1) / shift.size**0.5:.1f}")
            cells.append(f"{null.std(ddof=1) / sigma:.2f}")
        yield cells


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("--count", type=int, default=240, help="a third as many are non-Gaussian")
    parser.add_argument("--folder", type=Path, default=Path("validation"))
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    print(
        "| inpainting | template | σ | mask response | injected | recovered | scatter / σ ", end=""
    )
    print("| recovered, no linear term | scatter / σ, no linear term |\n" + "|---" * 9 + "|")
    for inpaint in ("yes", "no"):
        for cells in rows(options, inpaint):
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
