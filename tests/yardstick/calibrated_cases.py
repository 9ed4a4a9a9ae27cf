"""Masked analyses with their Monte Carlo calibration, whose results are kept in `calibrated.json`.

The record is from commit b4500df, unpatched, but for `null_patch`: that has since gained noise in
pixels and the true CAR window. `python -m tests.yardstick.calibrated_cases` writes it again with
whatever xmodal is installed, which is right only when results are meant to change.
"""

import json
import tempfile
import warnings
from pathlib import Path

import healpy as hp
import numpy as np

import xmodal as xm
from tests import images, skies
from tests.yardstick.cases import NSIDE, X, Z, ripple, sky

RECORD = Path(__file__).with_name("calibrated.json")

GALACTIC_CUT = 1.0 * (abs(Z) > 0.2)
HOLES = 1.0 * (np.arange(Z.size) % 97 > 0)
EXPERIMENT = {
    "mask": GALACTIC_CUT * HOLES,
    "beam": 100.0,
    "noise": {"T": 1000.0, "E": 70.0},
    "hits": 1.3 + X,
}

# The sign of a whitened or orthonormal mode is arbitrary, and so is that of an adapted function.
PINNED_IN_GROUP = {
    "/simulations": ("fnl", "fnl_by_triplet", "chi2"),
    "/data": ("power",),
    "/basis": ("sky_fraction", "leg_response", "chi2_spread"),
    "/templates": (
        "fisher",
        "response",
        "score_covariance",
        "mask_response",
        "mask_response_error",
        "response_accuracy",
        "sigma_accuracy",
        "injected_correlation",
    ),
}


def sachs_wolfe_sky(seed):
    """Maps with roughly the power of the CMB at low multipoles."""
    ell = np.arange(25).clip(1)
    covariance = np.diag([1000.0, 0.02, 1e-4]) * (2 * np.pi / (ell * (ell + 1)))[:, None, None]
    return hp.alm2map(skies.gaussian_alm(covariance, seed), NSIDE)


def default(folder):
    """The three standard shapes, the lensing bias and each kind of cut, with default settings."""
    return {
        "fields": {"T": {"lmax": 24}, "E": {"lmax": 20}},
        "theory": {"cosmology": "planck2018"},
        "experiment": EXPERIMENT | {"noise": {"T": 300.0, "E": 3.0}},
        "templates": {"local": {}, "equilateral": {}, "orthogonal": {}},
        "data": {"maps": [sachs_wolfe_sky(0)], "units": "uK", "check_power": False},
        "cuts": {"lmax": [16], "lmin": [6], "fields": ["T"]},
    }


def optimal(folder):
    """Optimal weighting, with a cut in ℓ and a cut in fields, which needs weights of its own."""
    return skies.analysis(
        folder,
        experiment=EXPERIMENT | {"weighting": "optimal"},
        data={"maps": [sky(0)], "units": "uK", "check_power": False},
        simulations={"count": 8},
        cuts={"lmax": [16], "fields": ["T"]},
    )


def dim_the_north(maps):
    return maps * np.linspace(0.6, 1.0, maps.shape[-1])


def filtered_scan(folder):
    """A filter, an injected signal, a scan and an orthogonalised shape, in temperature."""
    analysis = skies.analysis(
        folder,
        ranges=((2, 20),),
        experiment={"mask": GALACTIC_CUT, "filter": dim_the_north},
        data={"maps": [sky(1)[0]], "units": "uK", "check_power": False},
        simulations={"count": 6, "inject": {"squeezed": 0.1}},
    )
    scanned = {"frequency": [0.05, 0.1, 0.2]}
    analysis["templates"] |= {
        "ripple": {"function": ripple, "form": "reduced", "parameters": scanned},
        "wavy": {"function": skies.wavy, "form": "reduced", "orthogonal_to": ["squeezed"]},
    }
    return analysis


def null_patch(folder):
    """A null test on a CAR patch."""
    geometry = images.patch(4, np.s_[10:36], np.s_[15:70])
    noise = images.render(skies.gaussian_alm(np.full((41, 1, 1), 0.085), 2), geometry)
    return skies.analysis(
        folder,
        ranges=((2, 20),),
        experiment={"noise": 1000.0},
        data={"maps": [noise], "units": "uK", "null": True, "check_power": False},
        simulations={"count": 6},
    )


def primordial(folder):
    """The forms of the likelihood under a mask, with the lensing bias subtracted."""
    return {
        "fields": {"T": {"lmax": 20}},
        "theory": {"cosmology": "planck2018", "lensing_bias": "subtract"},
        "experiment": {"mask": GALACTIC_CUT},
        "basis": {"kind": "primordial"},
        "templates": {"local": {}},
        "data": {"maps": [sachs_wolfe_sky(1)[0]], "units": "uK", "check_power": False},
        "simulations": {"count": 6},
    }


CASES = {case.__name__: case for case in (default, optimal, filtered_scan, null_patch, primordial)}


def figures(tree):
    """The numbers of a store that are pinned, by their paths."""
    arrays = {}
    for node in tree.subtree:
        is_pinned_whole = node.path.startswith(("/results", "/scans", "/cuts"))
        for name, array in node.data_vars.items():
            if is_pinned_whole or name in PINNED_IN_GROUP.get(node.path, ()):
                arrays[f"{node.path}/{name}"] = array.head(sim=6) if "sim" in array.dims else array
    if "likelihood" in tree:
        fit = xm.likelihood(tree).fit("equilateral")
        arrays |= {f"/likelihood fit/{name}": array for name, array in fit.items()}
    return {path: np.ravel(array).astype(float).tolist() for path, array in arrays.items()}


def write_record(folder):
    lines = []
    for name, case in CASES.items():
        tree = xm.run(case(folder), folder / name)
        for path, values in figures(tree).items():
            rounded = [float(f"{value:.12g}") for value in values]
            lines.append(f"{json.dumps(name + path)}: {json.dumps(rounded)}")
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        write_record(Path(scratch))
