"""Covers of the needed products pair × row by small dense tiles, which fit the vector registers.

The modes need only some entries of the matrix of all pairs times all rows. A *tile* is a few lines
of that matrix times a few of its columns, none of which need be adjacent.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from xmodal.core.cubic.products import Products
from xmodal.core.types import Bools, Ints


class Tiles(NamedTuple):
    """Dense tiles that cover the needed entries of a matrix.

    The lines of the matrix are divided into groups. Each tile t with edges[g] ≤ t < edges[g + 1]
    consists of the lines `groups[g]` and the columns `partners[t]`.

    Attributes
    ----------
    groups
        The lines of each group, shape (group, tile height).
    edges
        The first tile of each group, and then the number of tiles.
    partners
        The columns of each tile, shape (tile, tile width).
    """

    groups: Ints
    edges: Ints
    partners: Ints

    @property
    def members(self) -> Ints:
        """The lines of each tile, which are those of its group; shape (tile, tile height)."""
        return np.repeat(self.groups, np.diff(self.edges), axis=0)


@lru_cache(maxsize=32)
def integral_tiles(
    products: Products, pairs_per_tile: int, rows_per_tile: int
) -> tuple[Tiles, csr_array]:
    """Cover the integrals of pair × row that the modes need with tiles.

    Returns
    -------
    tiles
        Their groups are pairs, and their partners are rows.
    to_modes
        The matrix that takes the integrals, flattened from (tile, pair, row), to the modes. An
        integral that occurs more than once, as padding, is used only once.
    """
    tiles = _cover(_needed_products(products), pairs_per_tile, rows_per_tile)
    matrix = products.matrix
    _, row_count = products.shape
    # The column of `matrix` that each entry of each tile stands for, and the reverse look-up.
    column_of_entry = (tiles.members[:, :, None] * row_count + tiles.partners[:, None, :]).ravel()
    entry_of_column = np.zeros(matrix.shape[1], int)
    entry_of_column[column_of_entry] = np.arange(len(column_of_entry))
    to_modes = csr_array(
        (matrix.data, entry_of_column[matrix.indices], matrix.indptr),
        shape=(matrix.shape[0], len(column_of_entry)),
    )
    return tiles, to_modes


@lru_cache(maxsize=32)
def gradient_tiles(products: Products, rows_per_tile: int) -> Tiles:
    """Cover the needed products with tiles whose groups are rows, and whose partner is one pair."""
    return _cover(_needed_products(products).T, rows_per_tile, 1)


def _needed_products(products: Products) -> Bools:
    """Return True for each product of a pair and a row that enters a mode; shape (pair, row)."""
    needed = np.zeros(products.shape, bool)
    needed.flat[products.matrix.indices] = True
    return needed


def _cover(needed: Bools, height: int, width: int) -> Tiles:
    """Cover the True entries of the matrix `needed` with tiles of `height` × `width`."""
    # Sorting brings together the lines that need much the same columns.
    groups = _split_padded(np.lexsort(needed.T), height)
    partners = []
    for group in groups:
        columns = np.flatnonzero(needed[group].any(axis=0))
        partners.append(_split_padded(columns, width))
    edges = np.cumsum([0, *map(len, partners)])
    return Tiles(groups, edges, np.concatenate(partners))


def _split_padded(indices: Ints, size: int) -> Ints:
    """Reshape `indices` to (set, size), repeating the last index to fill the last set."""
    padding = np.repeat(indices[-1:], -len(indices) % size)
    return np.concatenate([indices, padding]).reshape(-1, size)
