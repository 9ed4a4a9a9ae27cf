"""Analyses whose results by the first release (commit adeb5fb) are kept in `released.json`.

`python -m tests.yardstick.cases` writes that file with whatever xmodal is installed. The record
is from that release with two of its roundings taken out: the `astype(np.float32)` of the pair sums
in `pipeline/linear.py`, and the short series for a rotation in `sky/inpaint.py`.
"""

import json
import tempfile
from pathlib import Path

import healpy as hp
import numpy as np

import xmodal as xm
from tests import skies

NSIDE, LMAX = 16, 24
RECORD = Path(__file__).with_name("released.json")
X, _, Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))


def chiral(triplet, ell1, ell2, ell3):
    """An angle-averaged bispectrum with both parities."""
    size = np.prod([{"T": 30.0, "E": -2.0, "B": 0.5}[name] for name in triplet])
    total = ell1 + ell2 + ell3
    twist = (ell1 - ell2) * (ell2 - ell3) * (ell3 - ell1) / total**3
    return size * np.where(total % 2, 8j * twist, 1) * (-1) ** (total // 2) / (total + 30.0) ** 3


def ripple(triplet, ell1, ell2, ell3, *, frequency):
    return skies.squeezed(triplet, ell1, ell2, ell3) * np.cos(frequency * (ell1 + ell2 + ell3))


def sky(seed):
    return hp.alm2map(skies.gaussian_alm(skies.smooth_covariance(LMAX, 3), seed), NSIDE)


def masked(folder):
    """T and E under different masks, with a beam, uneven noise and an injected signal."""
    return skies.analysis(
        folder,
        experiment={
            "mask": {"T": 1.0 * (abs(Z) > 0.2), "E": np.clip(4 * abs(Z) - 1, 0, 1)},
            "beam": 100.0,
            "noise": {"T": 1000.0, "E": 70.0},
            "hits": 1.3 + X,
        },
        basis={"correlation": 0.999},
        data={"maps": [sky(0), sky(1)], "units": "uK", "check_power": False},
        simulations={"count": 5, "seed": 3, "inject": {"squeezed": 0.1}, "response_rounds": 4},
    )


def parities(folder):
    """T, E and purified B, in both parities, by the paper's projection."""
    return skies.analysis(
        folder,
        ranges=((2, 20), (2, 20), (3, 16)),
        experiment={"mask": 1.0 * (Z > -0.6), "purify_b": True, "pixel_window": False},
        basis={"kind": "fourier", "size": 2, "projection": "triplet"},
        templates={"chiral": {"function": chiral, "form": "angle-averaged"}},
        data={"maps": [sky(2)], "units": "uK"},
        simulations={"count": 3, "response_rounds": 2},
    )


def scan(folder):
    """A scan and a single template, in a_lm of the whole sky."""
    alm = skies.gaussian_alm(skies.smooth_covariance(LMAX), 4)
    analysis = skies.analysis(folder, data={"alms": [alm], "units": "uK"}, simulations={"count": 6})
    entry = {"function": ripple, "form": "reduced", "parameters": {"frequency": [0.05, 0.1, 0.2]}}
    analysis["templates"]["ripple"] = entry
    return analysis


CASES = {case.__name__: case for case in (masked, parities, scan)}


def by_sky_fraction(analysis):
    """Without what has since been corrected under a mask: its response, and injected skies."""
    if "experiment" not in analysis:
        return analysis
    simulations = {**analysis["simulations"], "response_rounds": 0, "inject": {}}
    return {**analysis, "simulations": simulations}


def figures(tree):
    """The amplitudes, errors and tests of a store, by their paths."""
    groups = [node for node in tree.subtree if node.path.startswith(("/results", "/scans/"))]
    found = {f"{node.path}/{name}": node[name] for node in groups for name in node.data_vars}
    for path in ("simulations/fnl", "templates/fisher"):
        if path.partition("/")[2] in tree[path.partition("/")[0]]:
            found[f"/{path}"] = tree[path]
    for group in ("data", "simulations"):
        for name in ("beta_cubic", "beta_linear"):  # the signs of adapted functions are arbitrary
            found[f"/{group}/{name} squared"] = (tree[group][name] ** 2).sum("mode")
    return {path: np.ravel(array).astype(float).tolist() for path, array in found.items()}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        trees = {
            name: xm.run(by_sky_fraction(case(Path(scratch))), f"{scratch}/{name}")
            for name, case in CASES.items()
        }
        lines = [
            f"{json.dumps(name + path)}: {json.dumps(values)}"
            for name, tree in trees.items()
            for path, values in figures(tree).items()
        ]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
