"""How well a continued bispectrum gives a mask's response where the range in ℓ is cut.

    python benchmarks/mask_edges.py

The truth is the same measurement, on the same draws, with templates built over a wider range.
"""

import contextlib
import itertools
import tempfile
from unittest.mock import patch

import healpy as hp
import numpy as np

import xmodal as xm
from xmodal.modal.continuation import ContinuedSky, continued_lmax
from xmodal.modal.injection import Injection
from xmodal.stages.basis import lazy_basis
from xmodal.stages.labels import ModeLabels

NSIDE, LMAX = 64, 80
RANGES = [
    ((2, LMAX), (2, LMAX)),
    ((30, LMAX), (30, LMAX)),
    ((2, LMAX), (30, LMAX)),
    ((2, LMAX), (2, 50)),
]


def run(ranges, **tables):
    analysis = {
        "fields": {f: {"lmin": a, "lmax": b} for f, (a, b) in zip("TE", ranges, strict=True)},
        "theory": {"cosmology": "planck2018", "lensing_bias": "ignore"},
        "templates": {"local": {}, "equilateral": {}, "orthogonal": {}},
        "compute": {"precision": "single"},
        **tables,
    }
    with tempfile.TemporaryDirectory() as store:
        return xm.run(analysis, store, workers=1, progress=False).load()


def true_templates():
    """A stand-in for `ContinuedSky.non_gaussian_part`, called for each template in turn."""
    wide = run([(2, continued_lmax(LMAX))] * 2, basis={"correlation": 0.9999})
    labelled, alpha = wide["basis"].to_dataset(), wide["templates"]["alpha_by_triplet"].values
    layout, basis = ModeLabels.of(labelled), lazy_basis(labelled).compute()
    turns = itertools.cycle(
        Injection.from_alpha(layout, basis, own[None], np.ones((1, 4))) for own in alpha
    )
    return lambda sky, _, alm, precision: next(turns).non_gaussian_part(
        alm, basis.covariance.inverse, precision
    )


def main():
    mask = (abs(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]) > 0.22) * 1.0
    for centre in np.random.default_rng(0).normal(size=(150, 3)):
        mask[hp.query_disc(NSIDE, centre / np.linalg.norm(centre), 0.03)] = 0
    in_range = property(lambda sky: np.arange(sky.lmax + 1)[:, None] == sky._nearest)
    ways = [
        patch.object(ContinuedSky, "non_gaussian_part", true_templates()),
        contextlib.nullcontext(),
        patch.object(ContinuedSky, "_reached", in_range),
    ]
    print("| T | E | inpainting | bias in % | the same, were it cut off |\n" + "|---" * 5 + "|")
    for ranges, inpaint in itertools.product(RANGES, (True, False)):
        responses = []
        for way in ways:
            with way:
                experiment = {"mask": mask, "inpaint": inpaint}
                tree = run(ranges, experiment=experiment, simulations={"response_rounds": 12})
            responses.append(tree["templates"]["mask_response"].values)
        cells = [f"{low}–{high}" for low, high in ranges] + ["yes" if inpaint else "no"]
        for own in responses[1:]:
            cells.append(", ".join(f"{bias:.1f}" for bias in 100 * (responses[0] / own - 1)))
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
