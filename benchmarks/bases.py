"""Correlation against size for each kind of basis: the worst of the three standard shapes in T+E.

python benchmarks/bases.py --store PATH [--lmax N] [--sizes 4 6 8 12 16]
"""

import argparse

from threadpoolctl import threadpool_limits

import xmodal as xm
from xmodal.analysis.file import read_keys, require_cosmology
from xmodal.analysis.templates import list_templates
from xmodal.core.basis import modes_by_parity
from xmodal.io.catalog import read_entry
from xmodal.modal.basis.families import BasisChoice, fixed_basis, make_dictionary
from xmodal.modal.basis.growth import find_basis
from xmodal.modal.overlap_sums import overlaps_by_quadrature
from xmodal.modal.overlaps import Overlaps
from xmodal.modal.projection import fit_templates
from xmodal.stages.spectra import lazy_spectra


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--analysis", default="planck-forecast")
    parser.add_argument("--lmax", type=int, help="in place of the analysis's ranges and instrument")
    parser.add_argument("--sizes", type=int, nargs="+", default=[4, 6, 8, 12, 16])
    parser.add_argument("--store", required=True, help="where to run the analysis, for its norms")
    options = parser.parse_args()
    tables = read_entry("analyses", options.analysis, key="analysis")
    if options.lmax:
        tables |= {"fields": {name: {"lmax": options.lmax} for name in "TE"}, "experiment": {}}
    tree, analysis = xm.run(tables, options.store), read_keys(tables)
    covariance = lazy_spectra(tree["basis"].to_dataset()).compute().covariance
    templates = [entry.build() for entry in list_templates(analysis)]
    # The exact norms are the same for all bases, and the run has found them.
    fisher = tree["templates"]["fisher"].values
    norms = [
        [6 * fisher[t, :, t] / float(tree["results"]["correlation"][t]) ** 2, 0 * fisher[t, :, t]]
        for t in range(3)
    ]

    def overlaps(basis):
        found = (
            overlaps_by_quadrature(own.factors(), basis, covariance.inverse) for own in templates
        )
        return [
            Overlaps(own.norms + norm, own.tensors) for own, norm in zip(found, norms, strict=True)
        ]

    def worst(choice):
        basis = (
            fixed_basis(covariance, choice)
            if choice.is_fixed
            else make_dictionary(covariance, choice, templates)
        )
        basis, sectors = find_basis(basis, choice, list(analysis.templates), overlaps(basis))
        modes = modes_by_parity(basis.sizes, sectors)
        tau = {parity: basis.tau(own) for parity, own in modes.items()}
        return fit_templates(basis, modes, tau, overlaps(basis)).correlation.min()

    cosmology = require_cosmology(analysis, "the radial functions")
    kinds = {
        "adapted": {},
        "legendre": {},
        "legendre, radial": {"radial": cosmology},
        "fourier": {},
        "bins": {},
    }
    print(
        f"| functions per field | {' | '.join(map(str, options.sizes))} |\n"
        f"|---{'|---' * len(options.sizes)}|"
    )
    for name, extra in kinds.items():
        row = [worst(BasisChoice(name.partition(",")[0], size, **extra)) for size in options.sizes]
        print(f"| {name} | {' | '.join(f'{value:.4f}' for value in row)} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
