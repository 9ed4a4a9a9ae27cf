"""Modes as sums of products of real maps, which is all that the kernels know of parity.

With M_s = Σ f_ℓ a_ℓm ₛY_ℓm and M₋ₛ = (−1)ˢ M_s*, a term with spins (x, y, z) is the real (even) or
imaginary (odd) part of ∫ M₋ₓ M₋ᵧ M₋z. A *row* is the real or imaginary part of one M_s with s ≥ 0,
and a *pair* is the real or imaginary part of a product of two M. Each β is then a combination of
the integrals of a pair times a row. The imaginary part is the sum over a + b + c odd of Eq. (4.18),
so the maps are not split into even and odd ℓ as in Eq. (4.15).

Plans of small dense *tiles* cover the products that the modes need.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from xmodal.core.modes import Modes
from xmodal.core.types import Bools, Floats, Ints

KINDS = ((0, 0), (1, 0), (1, 1), (2, 0), (2, 1))
"""The spin of each kind of row, and whether it is the imaginary part."""


@dataclass(frozen=True, eq=False)
class Products:
    """What to transform and multiply for a set of modes.

    Parameters
    ----------
    kind, leg, field
        Of each row, shape (row,), sorted by kind and then by leg. `kind` indexes `KINDS`.
    factors, signs
        Pair p is Σ_k signs[p, k] row[factors[p, k, 0]] row[factors[p, k, 1]], with k = 0, 1.
    matrix
        Takes the integrals over (pair, row), flattened, to the modes.
    """

    kind: Ints
    leg: Ints
    field: Ints
    factors: Ints
    signs: Floats
    matrix: csr_array

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of pairs and of rows."""
        return len(self.factors), len(self.leg)


@lru_cache(maxsize=8)
def cubic_products(modes: Modes) -> Products:
    """The products for β, where one pairing of each term is enough."""
    mode, legs, spins, weight = _list_terms(modes)
    if modes.parity == "even":
        # Two of any three legs lie in the same half, so pairs across halves are never needed.
        used = np.unique(legs)
        upper = np.searchsorted(used, legs[:, 1]) >= len(used) // 2
        legs = np.where(upper[:, None], np.roll(legs, -1, axis=1), legs)
    return _expand(modes, mode, legs, spins, weight)


@lru_cache(maxsize=8)
def linear_products(modes: Modes) -> Products:
    """The products for the linear term, which sums all three pairings of each term."""
    mode, legs, spins, weight = _list_terms(modes)
    legs, spins = (
        np.concatenate([np.roll(array, step, axis=1) for step in range(3)])
        for array in (legs, spins)
    )
    return _expand(modes, np.tile(mode, 3), legs, spins, np.tile(weight, 3))


def _list_terms(modes: Modes) -> tuple[Ints, Ints, Ints, Floats]:
    """The mode, legs, spins of the three maps, and weight of every term."""
    groups = modes.terms
    return (
        np.concatenate([terms.mode for terms in groups]),
        np.concatenate([terms.legs for terms in groups]),
        np.concatenate([-np.broadcast_to(terms.spins, terms.legs.shape) for terms in groups]),
        np.concatenate([terms.weight for terms in groups]),
    )


def _expand(modes: Modes, mode: Ints, legs: Ints, spins: Ints, weight: Floats) -> Products:
    """Write terms in real rows, with the first two maps of each as its pair."""
    count = len(modes.leg_field)
    maps, index = np.unique((spins + 2) * count + legs, return_inverse=True)
    index = index.reshape(-1, 3)
    rows, row, sign = _split_maps(maps // count - 2, maps % count, count)

    both = np.sort(index[:, :2], axis=1) @ np.array([len(maps), 1])
    # Re(PM) = Re P Re M − Im P Im M and Im(PM) = Re P Im M + Im P Re M; even maps are real.
    part = np.array([0, 1] if modes.parity == "odd" else [0])
    third = index[:, 2:], part[::-1]
    value = weight[:, None] * sign[third]
    term, column = np.nonzero(value)
    pairs, pair = np.unique(2 * both[term] + part[column], return_inverse=True)

    first, second = np.divmod(pairs[:, None] // 2, len(maps))
    left, right = np.array([0, 1]), np.array([[0, 1], [1, 0]])[pairs % 2]
    factors = np.stack([row[first, left], row[second, right]], axis=-1)
    signs = sign[first, left] * sign[second, right] * np.where(left & right, -1.0, 1.0)
    entries = value[term, column], (mode[term], pair * len(rows) + row[third][term, column])
    matrix = csr_array(entries, shape=(len(modes), len(pairs) * len(rows)))
    leg = rows % count
    return Products(rows // count, leg, modes.leg_field[leg], factors, signs, matrix)


def _split_maps(spin: Ints, leg: Ints, count: int) -> tuple[Ints, Ints, Floats]:
    """All rows as kind × count + leg, and the row and sign of each map's two parts (map, 2)."""
    kind = np.maximum(2 * abs(spin)[:, None] + np.array([-1, 0]), 0)
    rows, row = np.unique(kind * count + leg[:, None], return_inverse=True)
    real = np.where(spin == -1, -1.0, 1.0)
    return rows, row.reshape(-1, 2), np.stack([real, real * np.sign(spin)], axis=1)


class Tiles(NamedTuple):
    """Each tile t from edges[g] to edges[g + 1] joins `groups[g]` to `partners[t]`."""

    groups: Ints
    edges: Ints
    partners: Ints

    @property
    def members(self) -> Ints:
        """The group of each tile, shape (tile, member)."""
        return np.repeat(self.groups, np.diff(self.edges), axis=0)


@lru_cache(maxsize=8)
def integral_tiles(products: Products, pairs: int, rows: int) -> tuple[Tiles, csr_array]:
    """Tiles of `pairs` × `rows`, and the matrix from their flattened integrals to the modes."""
    tiles, matrix = _cover(_find_needed(products), pairs, rows), products.matrix
    covered = (tiles.members[:, :, None] * products.shape[1] + tiles.partners[:, None, :]).ravel()
    entry = np.zeros(matrix.shape[1], int)
    entry[covered] = np.arange(len(covered))
    shape = (matrix.shape[0], len(covered))
    return tiles, csr_array((matrix.data, entry[matrix.indices], matrix.indptr), shape=shape)


@lru_cache(maxsize=8)
def gradient_tiles(products: Products, rows: int) -> Tiles:
    """Tiles that join `rows` rows to one pair."""
    return _cover(_find_needed(products).T, rows, 1)


def _find_needed(products: Products) -> Bools:
    needed = np.zeros(products.shape, bool)
    needed.flat[products.matrix.indices] = True
    return needed


def _cover(needed: Bools, height: int, width: int) -> Tiles:
    """Cover a matrix with tiles, grouping lines that need much the same columns."""
    groups = _in_sets(np.lexsort(needed.T), height)
    partners = [_in_sets(np.flatnonzero(needed[group].any(axis=0)), width) for group in groups]
    return Tiles(groups, np.cumsum([0, *map(len, partners)]), np.concatenate(partners))


def _in_sets(members: Ints, size: int) -> Ints:
    """Shape (set, size); the last member is repeated to fill its set."""
    padding = np.repeat(members[-1:], -len(members) % size)
    return np.concatenate([members, padding]).reshape(-1, size)
