"""Amplitudes and errors on cut and filtered skies that healpy makes, without xmodal's simulator.

    python -m benchmarks.real_sky amplitudes|reconstruction|lensing|errors [--hits FILE]

`--hits` adds a case to `errors`: a survey's hit count, which is zero where it has not looked.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import healpy as hp
import numpy as np

import xmodal as xm
from tests import quadratic, skies

NSIDE, LMAX, BAND = 32, 48, 90
PAIRS = {"galactic": 250, "patch": 1000}
TEMPLATE = {"function": quadratic.bispectrum, "form": "reduced"}
SHAPES = {"local": {}, "equilateral": {}, "orthogonal": {}}


def run(folder, fields, lmax, **tables):
    analysis = {"fields": {field: {"lmax": lmax} for field in fields}, **tables}
    return xm.run(analysis, tempfile.mkdtemp(dir=folder), workers=1, progress=False)


def run_pairs(folder, fields, cut, *, filtered=False, **tables):
    maps = [m for seed in range(PAIRS[cut]) for m in quadratic.pair(fields, BAND, NSIDE, seed)]
    experiment = {"pixel_window": False, "mask": quadratic.cut(cut, NSIDE)}
    if filtered:
        experiment["filter"], maps = quadratic.remove_low_m, list(map(quadratic.remove_low_m, maps))
    spectra = skies.write_spectra(folder / "cl.txt", quadratic.spectra(fields, BAND))
    data = {"data": {"maps": maps, "units": "uK"}, "simulations": {"count": 0}}
    return run(
        folder, fields, LMAX, theory={"spectra": spectra}, experiment=experiment, **data, **tables
    )


def cells(values, scale=1.0):
    mean, error = (np.ravel(own / scale) for own in quadratic.half_difference(values))
    return [f"{a:.3f} ± {abs(b):.3f}" for a, b in zip(mean, error, strict=True)]


def amplitudes(folder, _):
    yield "cut", "filter", "by the sky fraction", "whole", "scan", "TTT", "TTE", "TEE", "EEE"
    templates = {"one": TEMPLATE, "scan": {**TEMPLATE, "parameters": {"tilt": [-1, 0, 1]}}}
    for cut in PAIRS:
        for filtered in (False, True):
            tables = {"templates": templates, "basis": {"kind": "legendre", "size": 4}}
            tree = run_pairs(folder, "TE", cut, filtered=filtered, **tables)
            results, scan = tree["results"], tree["scans/scan"]["fnl"].sel(tilt=0)
            plain = results["fnl"] * tree["templates"]["mask_response"]
            found = plain, results["fnl"], scan, results["fnl_by_triplet"]
            yield cut, "yes" if filtered else "no", *(c for own in found for c in cells(own))


def reconstruction(folder, _):
    lows = [3, 4, 6, 10, 20]
    yield "cut", *(f"ℓ₁ = {low}" for low in lows)
    for cut in PAIRS:
        tree = run_pairs(
            folder, "T", cut, templates={"one": TEMPLATE}, basis={"correlation": 0.999}
        )
        beta = tree["data"]["beta"].load()
        batches = (beta[::2].drop_vars("map") - beta[1::2].values).coarsen(map=PAIRS[cut] // 10)
        found = xm.reconstruct(batches.mean() / 2, tree["basis"], form="reduced").sel(triplet="TTT")
        high, row, values = np.arange(24, 42), [], found.values
        for low in lows:
            own = values[:, low, high, high + low % 2]
            ratio = (own / quadratic.bispectrum("TTT", low, high, high + low % 2)).mean(axis=1)
            row.append(f"{ratio.mean():.2f} ± {ratio.std(ddof=1) / ratio.size**0.5:.2f}")
        yield cut, *row


def lensing(folder, _):
    yield "cut", "bias of local fNL", "the same by the sky fraction", "found in maps over the bias"
    spectra, with_potential = quadratic.planck_spectra(2 * BAND)
    for cut, count in PAIRS.items():
        pairs = (quadratic.lensed_pair(spectra[0], with_potential, 64, s) for s in range(count))
        tree = run(
            folder,
            "T",
            2 * LMAX,
            theory={"cosmology": "planck2018"},
            experiment={"pixel_window": False, "mask": quadratic.cut(cut, 64)},
            templates={"local": {}},
            data={"maps": [own for pair in pairs for own in pair], "units": "uK"},
            simulations={"count": 0},
        )
        whole = run(
            folder, "T", 2 * LMAX, theory={"cosmology": "planck2018"}, templates={"local": {}}
        )
        bias, plain = (own["results"]["lensing_bias"].item() for own in (tree, whole))
        yield cut, f"{bias:.2f}", f"{plain:.2f}", *cells(tree["results"]["fnl"], bias)


def errors(folder, hits_file, nside=64, count=500):
    yield "sky", *SHAPES, "χ² per mode"
    spectra, noise = quadratic.planck_spectra(3 * nside - 1)[0], {"T": 600.0, "E": 20.0}
    cases = {"patch": {"mask": quadratic.cut("patch", nside)}}
    if hits_file:
        hits = hp.ud_grade(hp.read_map(hits_file), nside)
        cases["hits"] = {"mask": 1.0 * (hits > 0.02 * hits.max()), "hits": hits}
    tt, ee, bb, te = spectra
    matrix = np.array(
        [[tt, te, 0 * tt], [te, ee, 0 * tt], [0 * tt, 0 * tt, bb]]
    ).T + 1e-30 * np.eye(3)
    for name, experiment in cases.items():
        seen = experiment["mask"] > 0
        variance = 1 / np.where(seen, experiment.get("hits", 1.0), 1)
        level = np.c_[[noise[field] for field in "TEE"]] / hp.nside2resol(nside, arcmin=True)
        deviation, rng = level * np.sqrt(variance / variance[seen].mean()), np.random.default_rng(0)
        maps = [
            hp.alm2map(skies.gaussian_alm(matrix, seed), nside) + rng.normal(0, deviation)
            for seed in range(count)
        ]
        tree = run(
            folder,
            "TE",
            2 * nside,
            theory={"cosmology": "planck2018", "lensing_bias": "ignore"},
            experiment={"pixel_window": False, "noise": noise, **experiment},
            templates=SHAPES,
            simulations={"maps": maps, "units": "uK"},
        )
        ratios = (tree["results"]["scatter"] / tree["results"]["sigma"]).values
        test = xm.gaussianity(tree["simulations"], tree["basis"]).mean("sim").compute()
        yield name, *(f"{own:.2f}" for own in [*ratios, test["chi2"] / test["chi2_dof"]])
        print(*tree.attrs["warnings"], sep="\n", end="")


def main():
    cases = {own.__name__: own for own in (amplitudes, reconstruction, lensing, errors)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=cases)
    parser.add_argument("--hits")
    options = parser.parse_args()
    warnings.simplefilter("ignore", xm.ResultWarning)
    with tempfile.TemporaryDirectory() as folder:
        for row in cases[options.case](Path(folder), options.hits):
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
