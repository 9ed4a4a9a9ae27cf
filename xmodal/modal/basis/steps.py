"""The tasks that make a basis, and the values that pass between them.

The result of each task is saved as a checkpoint, so it travels as named arrays. The names are
part of the format of a store, and are spelt out only in `to_arrays` and `from_arrays`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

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
from xmodal.modal.overlaps import Overlaps, SavedOverlaps, read_overlaps
from xmodal.theory.template import Template


@dataclass(frozen=True)
class PaddedFunctions:
    """The functions of a basis or a dictionary, as one array.

    Attributes
    ----------
    q
        Shape (field, function, ℓ), with rows of zeros where a field has fewer functions.
    """

    q: Floats

    @property
    def by_field(self) -> tuple[Floats, ...]:
        """Each field's functions without the padding, shape (function, ℓ)."""
        return tuple(rows[rows.any(axis=1)] for rows in self.q)

    def to_arrays(self) -> Arrays:
        """Return the form that is saved."""
        return {"q": self.q}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """Read the result of `to_arrays`, or of `SavedBasis.to_arrays`."""
        return cls(np.asarray(arrays["q"]))


@dataclass(frozen=True)
class SavedBasis:
    """The result of the search: the functions, and the pairs (parity, triplet) to measure."""

    functions: PaddedFunctions
    sectors: Support

    def to_arrays(self) -> Arrays:
        """Return the form that is saved."""
        return {**self.functions.to_arrays(), "sectors": sectors_table(self.sectors)}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """Read the result of `to_arrays`."""
        return cls(PaddedFunctions.from_arrays(arrays), sectors_from_table(arrays["sectors"]))


@dataclass(frozen=True)
class ModeCovariances:
    """τ = ⟨β βᵀ⟩ / 6, Eqs. (3.25) and (4.19), on two skies; shape (mode, mode) for each parity."""

    full_sky: Mapping[Parity, Floats]
    observed_sky: Mapping[Parity, Floats]

    def to_arrays(self) -> Arrays:
        """Return the form that is saved."""
        arrays = {}
        for parity in self.full_sky:
            arrays[f"tau {parity}"] = self.full_sky[parity]
            arrays[f"tau_observed {parity}"] = self.observed_sky[parity]
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """Read the result of `to_arrays`."""
        parities = [parity for parity in PARITIES if f"tau {parity}" in arrays]
        return cls(
            full_sky={parity: arrays[f"tau {parity}"] for parity in parities},
            observed_sky={parity: arrays[f"tau_observed {parity}"] for parity in parities},
        )


def pad_functions(basis: Basis) -> Floats:
    """Return q with shape (field, function, ℓ), and zeros where a field has fewer functions."""
    longest = max(basis.sizes)
    return np.stack([np.pad(q, ((0, longest - len(q)), (0, 0))) for q in basis.functions])


def basis_from_arrays(spectra: Spectra, arrays: Arrays) -> Basis:
    """Return the basis for `spectra` that has the saved `PaddedFunctions`."""
    return Basis(spectra.covariance, PaddedFunctions.from_arrays(arrays).by_field)


def sectors_table(sectors: Support) -> Ints:
    """Tabulate sectors in sorted order: each row has the index of a parity, and three fields."""
    return np.array([(PARITIES.index(parity), *triplet) for parity, triplet in sorted(sectors)])


def sectors_from_table(table: Ints) -> Support:
    """Return the sectors that a `sectors_table` lists."""
    return frozenset((PARITIES[parity], (x, y, z)) for parity, x, y, z in table.tolist())


def dictionary_arrays(spectra: Spectra, *templates: Template, choice: BasisChoice) -> Arrays:
    """Make the dictionary within whose span the basis is sought, as saved `PaddedFunctions`."""
    dictionary = make_dictionary(spectra.covariance, choice, templates)
    return PaddedFunctions(pad_functions(dictionary)).to_arrays()


def sharp_dictionary_arrays(
    spectra: Spectra, overlaps: Sequence[Arrays], *templates: Template, choice: BasisChoice
) -> Arrays:
    """Make a dictionary with functions that end at the templates' edges, if they have any.

    `overlaps` are the `SavedOverlaps` of the templates with the smooth dictionary. The result is
    saved `PaddedFunctions`, or is empty if there are no edges. Templates that suggest their own
    functions are not examined.
    """
    covariance = spectra.covariance
    profiles = []
    for arrays, template in zip(overlaps, templates, strict=True):
        profile = Overlaps.from_arrays(arrays).profile
        if profile is not None and template.directions(covariance, 0) is None:
            profiles.append(profile)

    guesses = piecewise_functions(profiles, covariance)
    if not any(len(functions) for functions in guesses):
        return {}
    dictionary = make_dictionary(covariance, choice, templates, guesses)
    return PaddedFunctions(pad_functions(dictionary)).to_arrays()


def search_arrays(
    dictionary: Basis,
    overlaps: Sequence[Arrays],
    diagonal_overlaps: Sequence[Arrays] | None,
    *,
    choice: BasisChoice,
    labels: Sequence[str],
    threads: int = 1,
) -> Arrays:
    """Run `find_basis` on saved overlaps with the dictionary; return a `SavedBasis`'s arrays."""
    diagonal = None if diagonal_overlaps is None else read_overlaps(diagonal_overlaps)
    basis, sectors = find_basis(
        dictionary, choice, labels, read_overlaps(overlaps), diagonal, threads=threads
    )
    return SavedBasis(PaddedFunctions(pad_functions(basis)), sectors).to_arrays()


def rotated_overlaps(overlaps: Arrays, dictionary: Arrays, basis: Arrays) -> Arrays:
    """Turn a template's `SavedOverlaps` with a dictionary into those with a basis in its span.

    `dictionary` and `basis` are saved `PaddedFunctions`.
    """
    rotation = rotation_between(
        PaddedFunctions.from_arrays(dictionary).by_field,
        PaddedFunctions.from_arrays(basis).by_field,
    )
    saved = SavedOverlaps.from_arrays(overlaps)
    return replace(saved, overlaps=saved.overlaps.rotate(rotation)).to_arrays()


def rotation_between(dictionary: Sequence[Floats], functions: Sequence[Floats]) -> Floats:
    """Express each field's `functions` in its orthonormal `dictionary`; shape (leg, entry)."""
    blocks = [q @ entries.T for q, entries in zip(functions, dictionary, strict=True)]
    return linalg.block_diag(*blocks)


def gamma_arrays(layout: Layout, basis: Basis) -> Arrays:
    """Compute the variable "gamma": γ of Eqs. (3.14) and (4.9); (parity, triplet, mode, mode2)."""
    triplets = all_triplets(len(layout.fields))
    padded = np.zeros((*layout.shape, layout.shape[2]))
    for parity_index, (parity, modes) in enumerate(layout.modes.items()):
        for triplet in modes.triplets:
            gamma = basis.gamma(parity, triplet)
            mode_count = len(gamma)
            padded[parity_index, triplets.index(triplet), :mode_count, :mode_count] = gamma
    return {"gamma": padded}


def covariance_arrays(layout: Layout, basis: Basis, spectra: Spectra) -> Arrays:
    """Compute τ on the full and on the observed sky, as saved `ModeCovariances`."""
    full_sky = {}
    observed_sky = {}
    for parity, modes in layout.modes.items():
        tau = basis.tau(modes)
        full_sky[parity] = tau
        observed_sky[parity] = spectra.coverage.observed_tau(basis, spectra, modes, tau)
    return ModeCovariances(full_sky, observed_sky).to_arrays()
