"""Modes: symmetrised products of three basis functions, the Q of Eqs. (3.4) and (3.5).

- A *triplet* is three field indices, such as (0, 0, 1) for TTE.
- A *leg* is one basis function of one field. Legs are numbered field by field.
- A *mode* is an unordered triple of legs.
- The geometric weight of a mode is a sum of *terms*, each a 3j symbol h^{spins} of Eq. (4.2) with
  one spin on each leg. The terms are all that tells the two parities apart.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from xmodal.core.types import Floats, Ints, Parity, Spins, Support, Triplet

PERMUTATIONS = tuple(itertools.permutations(range(3)))
"""The six orders of three axes."""


def all_triplets(fields: int) -> list[Triplet]:
    """List every sorted triplet of so many fields: TTT, TTE, TEE and EEE for two."""
    return cast(list[Triplet], list(itertools.combinations_with_replacement(range(fields), 3)))


def orderings(triplet: Triplet) -> list[Triplet]:
    """List the distinct orderings of a triplet, of which there are 1, 3 or 6."""
    return cast(list[Triplet], sorted(set(itertools.permutations(triplet))))


def sectors_of(parities: Sequence[Parity], triplets: Sequence[Triplet]) -> Support:
    """Return every sector, or pair (parity, triplet), of these parities and triplets."""
    return frozenset(itertools.product(parities, triplets))


def sort_triplet(triplet: Iterable[int]) -> Triplet:
    """Return three field indices in increasing order, as plain Python integers."""
    first, second, third = sorted(int(field) for field in triplet)
    return first, second, third


def triplet_label(fields: Sequence[str], triplet: Triplet) -> str:
    """Name a triplet: `"TTE"`, or `"T-T-mu"` if any of `fields` has a name of several letters."""
    separator = "" if all(len(name) == 1 for name in fields) else "-"
    return separator.join(fields[index] for index in triplet)


def triplet_labels(fields: tuple[str, ...]) -> list[str]:
    """Name all sorted triplets of `fields`, in the order of `all_triplets`."""
    return [triplet_label(fields, triplet) for triplet in all_triplets(len(fields))]


def parse_triplet(fields: Sequence[str], label: str) -> Triplet | None:
    """Return the field indices of a label such as `"TTE"` or `"T-T-mu"`, in the label's order.

    The result is None unless the label consists of three names from `fields`.
    """
    names = label.split("-") if "-" in label else list(label)
    if len(names) != 3 or not set(names) <= set(fields):
        return None
    return fields.index(names[0]), fields.index(names[1]), fields.index(names[2])


class Terms(NamedTuple):
    """The terms of the modes' geometric weights that have one set of spins.

    Term t adds weight[t] h^{spins} u_a u_b u_c to mode[t], where (a, b, c) = legs[t].

    Attributes
    ----------
    spins
        The spin on each of the three legs.
    mode, weight
        Shape (term,). A mode may have several terms.
    legs
        Shape (term, 3), in the order of `spins`.
    """

    spins: Spins
    mode: Ints
    legs: Ints
    weight: Floats


@dataclass(frozen=True)
class Modes:
    """All modes of one parity in the given triplets, ordered by triplet and then by leg.

    Parameters
    ----------
    parity
        The parity of ℓ₁+ℓ₂+ℓ₃.
    sizes
        The number of basis functions of each field.
    triplets
        Sorted triplets of field indices, in increasing order.
    """

    parity: Parity
    sizes: tuple[int, ...]
    triplets: tuple[Triplet, ...]

    def __len__(self) -> int:
        return len(self.legs)

    @cached_property
    def leg_field(self) -> Ints:
        """The field index of each leg (one function of one field), shape (leg,)."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def legs(self) -> Ints:
        """The legs a ≤ b ≤ c of each mode, shape (mode, 3)."""
        by_triplet = [np.empty((0, 3), int)]
        for triplet in self.triplets:
            choices = [np.flatnonzero(self.leg_field == field) for field in triplet]
            triples = np.stack(np.meshgrid(*choices, indexing="ij"), axis=-1).reshape(-1, 3)
            is_sorted = (np.diff(triples) >= 0).all(axis=1)
            by_triplet.append(triples[is_sorted])
        return np.concatenate(by_triplet)

    @property
    def functions(self) -> Ints:
        """The three functions of each mode, each numbered within its field; shape (mode, 3)."""
        first_leg_of_field = np.cumsum([0, *self.sizes])
        return self.legs - first_leg_of_field[self.leg_field[self.legs]]

    @cached_property
    def slices(self) -> dict[Triplet, slice]:
        """The slice of the mode axis that belongs to each triplet."""
        slices = {}
        start = 0
        for triplet in self.triplets:
            stop = start + count_modes(self.sizes, [triplet])
            slices[triplet] = slice(start, stop)
            start = stop
        return slices

    @cached_property
    def multiplicity(self) -> Floats:
        """The number of orderings of each mode's triplet (1, 3 or 6), shape (mode,)."""
        field_changes = np.count_nonzero(np.diff(self.leg_field[self.legs]), axis=1)
        return np.array([1.0, 3.0, 6.0])[field_changes]

    @cached_property
    def terms(self) -> tuple[Terms, ...]:
        """The terms of the geometric weights of all modes, grouped by their spins.

        Even modes have spins (0, 0, 0). Odd modes have the paper's (1, 1, −2), with spin 1 on two
        legs of one field, Eq. (4.5), averaged over the three choices where all legs share a field,
        Eq. (4.4). Those spins vanish at ℓ₁ = ℓ₂, where three different fields have signal, so these
        take (0, 1, −1); the paper has only two fields.
        """
        if self.parity == "even":
            return (Terms((0, 0, 0), np.arange(len(self)), self.legs, np.ones(len(self))),)
        groups = self._odd_terms_with_repeated_field(), self._odd_terms_with_distinct_fields()
        return tuple(group for group in groups if group.mode.size)

    def _odd_terms_with_repeated_field(self) -> Terms:
        """Return one term of spins (1, 1, −2) for each pair of a mode's legs that share a field."""
        fields = self.leg_field[self.legs]
        mode_weight = np.where(self.multiplicity == 1, 1 / 3, 1.0)
        modes_by_order = []
        legs_by_order = []
        for order in ([0, 1, 2], [1, 2, 0], [0, 2, 1]):  # the first two legs get spin 1
            chosen = np.flatnonzero(fields[:, order[0]] == fields[:, order[1]])
            modes_by_order.append(chosen)
            legs_by_order.append(self.legs[chosen][:, order])
        mode = np.concatenate(modes_by_order)
        return Terms((1, 1, -2), mode, np.concatenate(legs_by_order), mode_weight[mode])

    def _odd_terms_with_distinct_fields(self) -> Terms:
        """Return one term of spins (0, 1, −1) for each mode of three different fields."""
        mode = np.flatnonzero(self.multiplicity == 6)
        return Terms((0, 1, -1), mode, self.legs[mode], np.ones(mode.size))

    def symmetric_tensors(self, amplitudes: Floats) -> dict[Spins, Floats]:
        """Write a sum of modes as tensors T over three legs, one for each ordering of the spins.

        With `amplitudes` of shape (mode,), and each T of shape (leg, leg, leg),

            Σ_n amplitudes_n Q_n = Σ_spins h^{spins} Σ_abc T_abc u_a u_b u_c.
        """
        leg_count = len(self.leg_field)
        tensors: dict[Spins, Floats] = {}
        for terms, (i, j, k) in itertools.product(self.terms, PERMUTATIONS):
            spins = terms.spins[i], terms.spins[j], terms.spins[k]
            if spins not in tensors:
                tensors[spins] = np.zeros((leg_count, leg_count, leg_count))
            entries = tuple(terms.legs[:, [i, j, k]].T)
            np.add.at(tensors[spins], entries, amplitudes[terms.mode] * terms.weight / 6)
        return tensors


def count_modes(sizes: Sequence[int], triplets: Iterable[Triplet]) -> int:
    """Count the modes in `triplets` without listing them; each field has `sizes` functions."""
    total = 0
    for triplet in triplets:
        count = 1
        for field in set(triplet):
            repeats = triplet.count(field)
            count *= math.comb(sizes[field] + repeats - 1, repeats)  # choices with replacement
        total += count
    return total
