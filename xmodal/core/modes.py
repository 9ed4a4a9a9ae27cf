"""Modes: symmetrised products of three basis functions, the Q of Eqs. (3.4) and (3.5).

A *leg* is one basis function of one field; legs are numbered field by field. A *mode* is an
unordered triple of legs. Its geometric weight is a sum of *terms*, each a 3j symbol with one spin
on each leg, and that is all that tells the parities apart.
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


def all_triplets(fields: int) -> list[Triplet]:
    """Every sorted triplet of field indices: TTT, TTE, TEE, EEE for two fields."""
    return cast(list[Triplet], list(itertools.combinations_with_replacement(range(fields), 3)))


def orderings(triplet: Triplet) -> list[Triplet]:
    """The distinct orderings of a triplet: 1, 3 or 6 of them."""
    return cast(list[Triplet], sorted(set(itertools.permutations(triplet))))


def sectors_of(parities: Sequence[Parity], triplets: Sequence[Triplet]) -> Support:
    """Every pair of one of the parities and one of the triplets."""
    return frozenset(itertools.product(parities, triplets))


def sort_triplet(triplet: Iterable[int]) -> Triplet:
    """The sorted form of a triplet."""
    first, second, third = sorted(int(field) for field in triplet)
    return first, second, third


def triplet_label(fields: Sequence[str], triplet: Triplet) -> str:
    """`"TTE"`, or `"T-T-mu"` if any field of the analysis has a longer name."""
    joint = "" if all(len(name) == 1 for name in fields) else "-"
    return joint.join(fields[index] for index in triplet)


def triplet_labels(fields: tuple[str, ...]) -> list[str]:
    """The labels of all sorted triplets."""
    return [triplet_label(fields, triplet) for triplet in all_triplets(len(fields))]


def parse_triplet(fields: Sequence[str], label: str) -> Triplet | None:
    """The fields that a label names, in its order; None if one is not among `fields`."""
    names = label.split("-") if "-" in label else list(label)
    if len(names) != 3 or not set(names) <= set(fields):
        return None
    return fields.index(names[0]), fields.index(names[1]), fields.index(names[2])


class Terms(NamedTuple):
    """Terms that share their spins: term t adds `weight[t]` h^{spins} on `legs[t]` to `mode[t]`."""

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
        Of ℓ₁+ℓ₂+ℓ₃.
    sizes
        Number of basis functions of each field.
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
        """The field of each leg, shape (leg,)."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def legs(self) -> Ints:
        """The legs a ≤ b ≤ c of each mode, shape (mode, 3)."""
        blocks = [np.empty((0, 3), int)]
        for triplet in self.triplets:
            axes = [np.flatnonzero(self.leg_field == field) for field in triplet]
            grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
            blocks.append(grid[(np.diff(grid) >= 0).all(axis=1)])
        return np.concatenate(blocks)

    @property
    def functions(self) -> Ints:
        """The same legs, counted from the first function of their own field."""
        return self.legs - np.cumsum([0, *self.sizes])[self.leg_field[self.legs]]

    @cached_property
    def slices(self) -> dict[Triplet, slice]:
        """Where each triplet's modes lie."""
        counts = [count_modes(self.sizes, [triplet]) for triplet in self.triplets]
        edges = list(itertools.accumulate(counts, initial=0))
        return dict(zip(self.triplets, map(slice, edges, edges[1:]), strict=True))

    @cached_property
    def multiplicity(self) -> Floats:
        """Number of orderings of each mode's triplet, shape (mode,)."""
        changes = np.count_nonzero(np.diff(self.leg_field[self.legs]), axis=1)
        return np.array([1.0, 3.0, 6.0])[changes]

    @cached_property
    def terms(self) -> tuple[Terms, ...]:
        """The terms of all modes, grouped by their spins.

        Even modes have spins (0, 0, 0). Odd modes have the paper's (1, 1, −2), with spin 1 on two
        legs of one field, Eq. (4.5), averaged over the three choices where all legs share a field,
        Eq. (4.4). Those spins vanish at ℓ₁ = ℓ₂, where three different fields have signal, so these
        take (0, 1, −1); the paper has only two fields.
        """
        legs, index = self.legs, np.arange(len(self))
        if self.parity == "even":
            return (Terms((0, 0, 0), index, legs, np.ones(len(self))),)
        field = self.leg_field[legs]
        share = np.where(self.multiplicity == 1, 1 / 3, 1.0)
        choices = []
        for order in ([0, 1, 2], [1, 2, 0], [0, 2, 1]):
            repeated = field[:, order[0]] == field[:, order[1]]
            choices.append((index[repeated], legs[repeated][:, order], share[repeated]))
        distinct = self.multiplicity == 6
        groups = (
            Terms((1, 1, -2), *(np.concatenate(part) for part in zip(*choices, strict=True))),
            Terms((0, 1, -1), index[distinct], legs[distinct], share[distinct]),
        )
        return tuple(group for group in groups if group.mode.size)

    def symmetric_tensors(self, amplitudes: Floats) -> dict[Spins, Floats]:
        """T (leg, leg, leg) by spins, with Σ_n amplitudes_n Q_n = Σ h^{spins} T_abc u u u."""
        count = len(self.leg_field)
        tensors: dict[Spins, Floats] = {}
        for terms, (i, j, k) in itertools.product(self.terms, PERMUTATIONS):
            spins = terms.spins[i], terms.spins[j], terms.spins[k]
            tensor = tensors.setdefault(spins, np.zeros((count, count, count)))
            index = tuple(terms.legs[:, [i, j, k]].T)
            np.add.at(tensor, index, amplitudes[terms.mode] * terms.weight / 6)
        return tensors


def count_modes(sizes: Sequence[int], triplets: Iterable[Triplet]) -> int:
    """Number of modes in `triplets`, without listing them."""
    total = 0
    for triplet in triplets:
        count = 1
        for field in set(triplet):
            repeats = triplet.count(field)
            count *= math.comb(sizes[field] + repeats - 1, repeats)
        total += count
    return total
