"""Plans that cover the products which the modes need with small dense tiles."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from xmodal.core.products import Products
from xmodal.core.types import Bools, Ints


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
