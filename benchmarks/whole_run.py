"""What a whole run costs on one core with default settings, and how accurate its calibration is.

    python benchmarks/whole_run.py standard [--nside 512 --lmax 500]
    python benchmarks/whole_run.py cuts
    python benchmarks/whole_run.py accuracy
    python benchmarks/whole_run.py b-modes [--weighting optimal]

The standard case is that of `simulation.py`, with 100 simulations and the lensing bias. Each timed
run is on a new store, after one that has filled the caches of CAMB, the templates and the kernels.
"""

import argparse
import tempfile
import warnings
from collections import Counter
from pathlib import Path
from unittest import mock

import healpy as hp
import numpy as np
import pandas as pd
from simulation import print_costs, timed_steps, write_case
from threadpoolctl import threadpool_limits

import xmodal as xm
from xmodal.modal.calibration import pools, sky_pairs
from xmodal.modal.simulation import generator

REFERENCE_ROUNDS = 48  # which also gives 12 pools
ACCURACIES = ["mask_response", "mask_response_error", "sigma_accuracy"]


def standard_case(folder, options):
    analysis = write_case(folder, options.nside, options.lmax, "auto", options.weighting)
    del analysis["compute"]
    del analysis["theory"]["lensing_bias"]
    return analysis | {"simulations": {"count": 100}}


def five_cuts(lmax):
    return {"lmax": [lmax // 2, 3 * lmax // 4], "lmin": [30], "fields": ["T", "E"]}


def b_mode_case(options):
    """T, E and B on large scales, with noise like LiteBIRD's and a Galactic cut of a quarter."""
    nside = 32
    height = hp.pix2vec(nside, np.arange(12 * nside**2))[2]
    return {
        "fields": {name: {"lmax": 48} for name in "TEB"},
        "theory": {"cosmology": "planck2018"},
        "experiment": {
            "mask": np.where(abs(height) > 0.25, 1.0, 0.0),
            "nside": nside,
            "beam": 30.0,
            "noise": {"T": 2.0, "E": 2.8, "B": 2.8},
            "weighting": options.weighting,
            "purify_b": options.weighting == "isotropic",
        },
        "templates": {"tensor": {}, "sst-local": {}},
        "simulations": {"count": 100},
    }


def run(analysis, folder):
    return xm.run(analysis, tempfile.mkdtemp(dir=folder), workers=1, progress=False)


def timed_run(analysis, folder):
    """Return the store of a run with warm caches, and the (seconds, units) of each step."""
    run(analysis | {"simulations": {"count": 2, "response_rounds": 2}}, folder)
    with timed_steps(analysis["fields"]["T"]["lmax"]) as costs:
        tree = run(analysis, folder)
    return tree, costs


def print_accuracy(tree):
    templates = tree["templates"].to_dataset()
    print(templates[ACCURACIES].to_pandas()[ACCURACIES].round(4))
    print(templates["response_accuracy"].to_pandas().round(4).to_string())


def standard(folder, options):
    """The cost of each step, and the accuracy that the run states."""
    tree, costs = timed_run(standard_case(folder, options), folder)
    print_costs(costs)
    print_accuracy(tree)


def b_modes(folder, options):
    """The same for the case of B modes."""
    tree, costs = timed_run(b_mode_case(options), folder)
    print_costs(costs)
    print_accuracy(tree)


def cuts(folder, options):
    """The cost without cuts and with five. A cut's steps count with the whole analysis's."""
    analysis = standard_case(folder, options)
    units = {}
    for name, table in (("no cuts", {}), ("five cuts", five_cuts(options.lmax))):
        tree, costs = timed_run(analysis | {"cuts": table}, folder)
        units[name] = Counter()
        for activity, (_, spent) in costs.items():
            units[name][activity.title] += spent
    print(pd.DataFrame(units).fillna(0).round().astype(int))
    print(f"The cuts add {units['five cuts']['all'] / units['no cuts']['all'] - 1:.0%}.")
    names = ["sigma", "scatter", "sigma_shift", "scatter_shift", "response_error"]
    print(tree["cuts"].to_dataset()[names].to_dataframe()[names].round(3).to_string())


def accuracy(folder, options):
    """The default calibration, with cuts, over a far longer one on other skies, in per cent."""
    analysis = standard_case(folder, options) | {"cuts": five_cuts(options.lmax)}
    by_default = run(analysis | {"simulations": {"count": 2}}, folder)

    def other_skies(_seed, *key):
        return generator(1, *key)

    with (
        mock.patch.object(pools, "generator", other_skies),
        mock.patch.object(sky_pairs, "generator", other_skies),
    ):
        longer = {"count": 2, "response_rounds": REFERENCE_ROUNDS}
        reference = run(analysis | {"simulations": longer}, folder)

    def difference(values_of):
        return (100 * (values_of(by_default) / values_of(reference) - 1)).round(2)

    def triplet_responses(tree):
        response = tree["templates/response"]
        diagonal = np.einsum("titi->ti", response.values)
        return pd.DataFrame(diagonal, response["template"].values, response["part"].values)

    def cut_responses(tree):
        """The same sky is measured in both runs, so its amplitudes differ by the response alone."""
        return 1 / tree["cuts/fnl_simulated"].isel(sim=0).to_pandas()

    tables = {
        "response": lambda tree: tree["templates/mask_response"].to_pandas(),
        "response of each triplet": triplet_responses,
        "response in each cut": cut_responses,
        "sigma": lambda tree: tree["results/sigma"].to_pandas(),
        "sigma in each cut": lambda tree: tree["cuts/sigma"].to_pandas(),
        "lensing bias": lambda tree: tree["results/lensing_bias"].to_pandas(),
    }
    for title, values_of in tables.items():
        print(f"\n{title}\n{difference(values_of).to_string()}")
    print("\nThe longer calibration states these errors:")
    print_accuracy(reference)


def main():
    commands = {"standard": standard, "cuts": cuts, "accuracy": accuracy, "b-modes": b_modes}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("command", choices=commands)
    parser.add_argument("--nside", type=int, default=512)
    parser.add_argument("--lmax", type=int, default=500)
    parser.add_argument("--weighting", choices=["isotropic", "optimal"], default="isotropic")
    parser.add_argument("--scratch", help="where inputs and stores go, to be deleted at the end")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.scratch) as folder, threadpool_limits(1):
        warnings.simplefilter("ignore", xm.ResultWarning)
        commands[options.command](Path(folder), options)


if __name__ == "__main__":
    main()
