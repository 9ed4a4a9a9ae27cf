"""The steps that make a basis, each to arrays that can be saved."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from xmodal.core.basis import Basis
from xmodal.core.modes import all_triplets
from xmodal.core.spectra import Spectra
from xmodal.core.types import PARITIES, Arrays, Floats, Ints, Parity, Support
from xmodal.modal.basis.edges import piecewise_functions
from xmodal.modal.basis.families import BasisChoice, make_dictionary
from xmodal.modal.basis.growth import find_basis
from xmodal.modal.layout import Layout
from xmodal.modal.overlaps import Overlaps
from xmodal.theory.template import Template


def pad_functions(basis: Basis) -> Floats:
    """q, shape (field, function, ℓ), with zeros where a field has fewer functions."""
    longest = max(basis.sizes)
    return np.stack([np.pad(q, ((0, longest - len(q)), (0, 0))) for q in basis.functions])


def unpad_functions(spectra: Spectra, arrays: Arrays) -> Basis:
    """The basis whose `pad_functions` is the array "q"."""
    return Basis(spectra.covariance, _functions(arrays))


def dictionary_arrays(spectra: Spectra, *templates: Template, choice: BasisChoice) -> Arrays:
    """The functions "q" within whose span the basis is sought."""
    return {"q": pad_functions(make_dictionary(spectra.covariance, choice, templates))}


def sharpened_arrays(
    spectra: Spectra, saved: Sequence[Arrays], *templates: Template, choice: BasisChoice
) -> Arrays:
    """The same, given the templates' overlaps with those; nothing unless these show sharp edges."""
    covariance = spectra.covariance
    profiles = [
        own["profile"]
        for own, template in zip(saved, templates, strict=True)
        if "profile" in own and template.directions(covariance, 0) is None
    ]
    guesses = piecewise_functions(profiles, covariance)
    if not any(map(len, guesses)):
        return {}
    return {"q": pad_functions(make_dictionary(covariance, choice, templates, guesses))}


def search_arrays(
    dictionary: Basis,
    saved: Sequence[Sequence[Arrays]],
    choice: BasisChoice,
    labels: Sequence[str],
    threads: int = 1,
) -> Arrays:
    """The basis "q" and its "sectors", from the templates' overlaps with the dictionary."""
    overlaps = [[Overlaps.from_arrays(arrays) for arrays in row] for row in saved]
    basis, sectors = find_basis(dictionary, choice, labels, *overlaps, threads=threads)
    return {"q": pad_functions(basis), "sectors": sectors_table(sectors)}


def sectors_table(sectors: Support) -> Ints:
    """A row for each, with the index of its parity and its three fields."""
    return np.array([(PARITIES.index(parity), *triplet) for parity, triplet in sorted(sectors)])


def sectors_in(table: Ints) -> Support:
    """The inverse of `sectors_table`."""
    return frozenset((PARITIES[parity], (x, y, z)) for parity, x, y, z in table.tolist())


def rotated_overlaps(saved: Arrays, dictionary: Arrays, basis: Arrays) -> Arrays:
    """A template's overlaps with a basis, from those with the dictionary that spans it."""
    rotation = rotation_between(_functions(dictionary), _functions(basis))
    return {**saved, **Overlaps.from_arrays(saved).rotate(rotation).to_arrays()}


def rotation_between(dictionary: Sequence[Floats], functions: Sequence[Floats]) -> Floats:
    """Each field's `functions` in terms of its orthonormal `dictionary`, shape (leg, entry)."""
    return linalg.block_diag(*(q @ own.T for q, own in zip(functions, dictionary, strict=True)))


def gamma_arrays(layout: Layout, basis: Basis) -> Arrays:
    """γ of Eqs. (3.14) and (4.9), shape (parity, triplet, mode, mode2)."""
    gamma = np.zeros((*layout.shape, layout.shape[2]))
    for index, (parity, modes) in enumerate(layout.modes.items()):
        for triplet in modes.triplets:
            own = basis.gamma(parity, triplet)
            row = all_triplets(len(layout.fields)).index(triplet)
            gamma[index, row, : len(own), : len(own)] = own
    return {"gamma": gamma}


def covariance_arrays(layout: Layout, basis: Basis, spectra: Spectra) -> Arrays:
    """τ of Eqs. (3.25) and (4.19) on the full and the observed sky; (mode, mode) by parity."""
    arrays = {}
    for parity, modes in layout.modes.items():
        tau = arrays[f"tau {parity}"] = basis.tau(modes)
        observed = spectra.coverage.observed_tau(basis, spectra, modes, tau)
        arrays[f"tau_observed {parity}"] = observed
    return arrays


def tau_by_parity(arrays: Arrays, name: str) -> dict[Parity, Floats]:
    """The "tau" or the "tau_observed" of `covariance_arrays`."""
    return {p: arrays[f"{name} {p}"] for p in PARITIES if f"{name} {p}" in arrays}


def _functions(arrays: Arrays) -> tuple[Floats, ...]:
    return tuple(own[own.any(axis=1)] for own in np.asarray(arrays["q"]))
