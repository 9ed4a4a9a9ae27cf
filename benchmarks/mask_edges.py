"""The bias under a mask for a template that has no values outside the range in ℓ.

    python benchmarks/mask_edges.py

The truth is the same measurement, on the same draws, with the template's true values.
"""

import tempfile
import warnings

import healpy as hp
import numpy as np

import xmodal as xm

NSIDE, LMAX = 64, 80
RANGES = [((2, LMAX), (2, LMAX)), ((30, LMAX), (30, LMAX)), ((2, LMAX), (2, 50))]


def bias(ranges, mask):
    analysis = {
        "fields": {f: {"lmin": a, "lmax": b} for f, (a, b) in zip("TE", ranges, strict=True)},
        "theory": {"cosmology": "planck2018", "lensing_bias": "ignore"},
        "experiment": {"mask": mask},
        "basis": {"correlation": 0.999},
        "templates": {"local": {}, "equilateral": {}, "orthogonal": {}},
        "simulations": {"response_rounds": 12},
    }
    with tempfile.TemporaryDirectory() as store:
        tree = xm.run(analysis, store, workers=1, progress=False).load()
    # An analysis that does not define the templates knows them by their expansions alone.
    bare = xm.calibrate(tree["templates"], tree["basis"], {**analysis, "templates": {}})
    return tree["templates"]["mask_response"] / bare["mask_response"].compute() - 1


def main():
    warnings.simplefilter("ignore", xm.ResultWarning)
    mask = (abs(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]) > 0.22) * 1.0
    for centre in np.random.default_rng(0).normal(size=(150, 3)):
        mask[hp.query_disc(NSIDE, centre / np.linalg.norm(centre), 0.03)] = 0
    print("| T | E | bias in % |\n|---|---|---|")
    for ranges in RANGES:
        found = ", ".join(f"{100 * own:.1f}" for own in bias(ranges, mask).values)
        print("|", *(f"{low}–{high} |" for low, high in ranges), found, "|", flush=True)


if __name__ == "__main__":
    main()
