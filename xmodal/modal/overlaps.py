"""A template's norm, and its overlaps with products of three basis functions.

These are the inner products of Eqs. (3.9) and (4.7), under any weight between the fields. They are
all that a projection needs to know of a template. `xmodal.modal.overlap_sums` computes them.

The *part* B_I of a template is what it has in the sorted triplet of fields I.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from xmodal.core.linalg import transform_axes
from xmodal.core.modes import Modes, all_triplets, triplet_labels
from xmodal.core.types import PARITIES, Arrays, Floats, Parity, Spins, Support, Triplet
from xmodal.errors import InputError

_NEGLIGIBLE_PART = 1e-24  # of the largest part's squared norm; anything smaller is rounding noise

Tensors = dict[tuple[Spins, Triplet], Floats]
"""An array of shape (leg, leg, leg) for each pair (spins, part)."""


@dataclass(frozen=True)
class Overlaps:
    """The inner products of the parts B_I of one template, under one weight W.

    Overlaps from different triangles, or from different quadrature nodes, can be added.

    Attributes
    ----------
    norms
        ⟨B_I, B_J⟩, shape (parity, triplet, triplet).
    tensors
        By spins and part, Σ h^{spins} u_a u_b u_c (W W W B_I), where u are the filters of the
        basis; shape (leg, leg, leg).
    profile
        The power and the volume at each multipole, as `add_profile` defines them, of the triangles
        that were visited; shape (2, field, ℓ). None if there was no sum over triangles.
    """

    norms: Floats
    tensors: Tensors
    profile: Floats | None = None

    def __add__(self, other: Self) -> "Overlaps":
        tensors = dict(self.tensors)
        for key, tensor in other.tensors.items():
            tensors[key] = tensors[key] + tensor if key in tensors else tensor
        profiles = [term.profile for term in (self, other) if term.profile is not None]
        profile = np.sum(profiles, axis=0) if profiles else None
        return Overlaps(self.norms + other.norms, tensors, profile)

    @classmethod
    def zero(cls, field_count: int) -> Self:
        """Return the overlaps of a bispectrum that is zero."""
        part_count = len(all_triplets(field_count))
        return cls(np.zeros((len(PARITIES), part_count, part_count)), {})

    @property
    def triplets(self) -> list[Triplet]:
        """The sorted triplets of fields, one for each part."""
        part_count = self.norms.shape[1]
        field_count = 1
        while len(all_triplets(field_count)) < part_count:
            field_count += 1
        return all_triplets(field_count)

    @property
    def support(self) -> Support:
        """The pairs (parity, triplet) that have signal."""
        triplets = self.triplets
        with_signal = np.argwhere(self.norms.diagonal(axis1=1, axis2=2) > 0)
        return frozenset((PARITIES[parity], triplets[part]) for parity, part in with_signal)

    def pruned(self) -> "Overlaps":
        """Return these overlaps without the parts that are no more than rounding noise."""
        triplets = self.triplets
        squared_norms = self.norms.diagonal(axis1=1, axis2=2)  # (parity, part)
        is_noise = squared_norms <= _NEGLIGIBLE_PART * squared_norms.max()

        tensors = {}
        for (spins, part), tensor in self.tensors.items():
            parity: Parity = "odd" if any(spins) else "even"
            if not is_noise[PARITIES.index(parity), triplets.index(part)]:
                tensors[spins, part] = tensor

        # Multiplying, unlike assigning zeros, leaves an overflow for `require_signal` to report.
        factor = np.where(is_noise, 0.0, 1.0)
        norms = self.norms * factor[:, :, None] * factor[:, None, :]
        return Overlaps(norms, tensors, self.profile)

    def combine(self, mixture: Floats) -> dict[Spins, Floats]:
        """Return the tensors, by spins, of the bispectrum Σ_I mixture_I B_I."""
        triplets = self.triplets
        combined: dict[Spins, Floats] = {}
        for (spins, part), tensor in self.tensors.items():
            combined[spins] = combined.get(spins, 0) + mixture[triplets.index(part)] * tensor
        return combined

    def rotate(self, rotation: Floats) -> "Overlaps":
        """Return the overlaps with other legs, which are `rotation` (new leg, leg) times these."""
        tensors = {
            key: transform_axes(tensor, [rotation] * 3) for key, tensor in self.tensors.items()
        }
        return Overlaps(self.norms, tensors, self.profile)

    def with_modes(self, modes: Modes) -> Floats:
        """Return ⟨Q_n, B_I⟩, the mean of β for each part at unit amplitude; shape (part, mode)."""
        triplets = self.triplets
        overlaps = np.zeros((len(triplets), len(modes)))
        for terms in modes.terms:
            for row, part in enumerate(triplets):
                tensor = self.tensors.get((terms.spins, part))
                if tensor is not None:
                    values = terms.weight * tensor[tuple(terms.legs.T)]
                    overlaps[row] += np.bincount(terms.mode, values, minlength=len(modes))
        return overlaps

    def to_arrays(self) -> Arrays:
        """Return the form that is saved."""
        arrays = {
            "norms": self.norms,
            "keys": np.array(list(self.tensors), int).reshape(-1, 2, 3),
            "tensors": np.array(list(self.tensors.values())),
        }
        if self.profile is not None:
            arrays["profile"] = self.profile
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """Read the result of `to_arrays`, or of `SavedOverlaps.to_arrays`."""
        keys = [(tuple(spins), tuple(part)) for spins, part in arrays["keys"].tolist()]
        tensors = dict(zip(keys, arrays["tensors"], strict=True))
        return cls(arrays["norms"], tensors, arrays.get("profile"))


@dataclass(frozen=True)
class SavedOverlaps:
    """All that is saved of a template, so that it need not be built again.

    Attributes
    ----------
    primordial_correlation
        The figure of that name in `Template.accuracy`; NaN if the template has none.
    """

    overlaps: Overlaps
    primordial_correlation: float

    def to_arrays(self) -> Arrays:
        """Return the form that is saved."""
        return {**self.overlaps.to_arrays(), "accuracy": np.array(self.primordial_correlation)}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """Read the result of `to_arrays`."""
        return cls(Overlaps.from_arrays(arrays), float(arrays["accuracy"]))


def read_overlaps(saved: Sequence[Arrays]) -> list[Overlaps]:
    """Return the overlaps of several templates from their saved arrays."""
    return [Overlaps.from_arrays(arrays) for arrays in saved]


def require_signal(
    labels: Sequence[str], overlaps: Sequence[Overlaps], fields: tuple[str, ...]
) -> None:
    """Raise an `InputError` for a template that is zero wherever it is used, or that overflows.

    The message lists the triplets of `fields`, since a user's function may test for other labels.
    """
    for label, template in zip(labels, overlaps, strict=True):
        squared_norm = template.norms.sum()
        if not 0 < squared_norm < np.inf:
            fault = "is zero on all triangles in use" if squared_norm == 0 else "overflows"
            raise InputError(
                f"templates.{label}: the bispectrum {fault}; check its triplets and parity, and "
                "the ranges in [fields]. The labels of the triplets, as a function of ℓ is given "
                f"them, are {', '.join(triplet_labels(fields))}"
            )
