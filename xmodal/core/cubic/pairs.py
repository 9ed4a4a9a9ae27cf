"""How the sums ⟨M_a M_b⟩ of the linear term are cut up, so that no piece is large.

A *panel* is a set of the pairs of `linear_products` that all multiply rows of one kind. While it is
summed over simulations, a panel is cut into *bands*, one for each group of rings. As multipoles it
is cut into *blocks*, each a range of m. The cuts depend only on lmax and the modes.
"""

import itertools
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from xmodal.core.cubic.products import linear_products
from xmodal.core.grids.gauss_legendre import GROUP, count_orders, ring_groups
from xmodal.core.modes import Modes
from xmodal.core.types import Ints

PAIR_LAYOUT = 2
"""Version of the pair sums' layout. Raise it when the grid, the pairs or the cuts change."""

# The most numbers in a band, and in the phases that a block is made from.
_BAND_SIZE, _BLOCK_SIZE = 25_000_000, 50_000_000


class Panel(NamedTuple):
    """`pairs` and the `rows` of their `kind`; `matrix` takes (pair, row) integrals to the modes."""

    kind: int
    pairs: Ints
    rows: Ints
    matrix: csc_array


class Band(NamedTuple):
    """A panel on one of the `ring_groups`."""

    panel: int
    group: int


class Block(NamedTuple):
    """A panel at `start` ≤ m < `stop`."""

    panel: int
    start: int
    stop: int

    def offsets(self, lmax: int) -> Ints:
        """Where each ℓ from `start` to lmax + 1 begins, in a list by ℓ and then by m."""
        counts = np.minimum(np.arange(lmax + 2 - self.start), self.stop - self.start)
        return np.cumsum(counts)


class PairPlan(NamedTuple):
    """The cuts for some modes. `orders` has the number of values of m on each group of rings."""

    lmax: int
    panels: list[Panel]
    orders: list[int]
    edges: list[int]

    @property
    def bands(self) -> list[Band]:
        """Long and short rings take turns, so that runs of equal size cost the same."""
        count = len(self.orders)
        groups = sorted(range(count), key=lambda group: min(group, count - 1 - group))
        return [Band(panel, group) for group in groups for panel in range(len(self.panels))]

    @property
    def blocks(self) -> list[Block]:
        spans = list(itertools.pairwise(self.edges))
        return [Block(panel, *span) for panel in range(len(self.panels)) for span in spans]

    def meets(self, band: Band, block: Block) -> bool:
        """Whether a band contributes to a block."""
        return band.panel == block.panel and block.start < self.orders[band.group]

    def band_size(self, band: Band) -> int:
        """How many real numbers a band has in pixel space."""
        pixels = 2 * GROUP * ring_groups(self.lmax)[band.group].length
        return len(self.panels[band.panel].pairs) * pixels

    def phases_size(self, block: Block) -> int:
        """How many real numbers the phases have that a block is made from."""
        rings = GROUP * sum(block.start < orders for orders in self.orders)
        return 4 * len(self.panels[block.panel].pairs) * rings * (block.stop - block.start)

    def block_shape(self, block: Block) -> tuple[int, int, int]:
        """(ℓm, real or imaginary part, pair)."""
        return int(block.offsets(self.lmax)[-1]), 2, len(self.panels[block.panel].pairs)


def plan_pairs(lmax: int, modes: Modes) -> PairPlan:
    """The panels, bands and blocks of some modes."""
    return _plan(lmax, modes, _BAND_SIZE, _BLOCK_SIZE)


@lru_cache(maxsize=8)
def _plan(lmax: int, modes: Modes, band_size: int, block_size: int) -> PairPlan:
    groups = ring_groups(lmax)
    most = max(1, band_size // (2 * GROUP * groups[0].length))
    panels = _list_panels(modes, most) if len(modes) else []
    orders = [count_orders(lmax, group) for group in groups]
    edges, widest = [0], max((len(panel.pairs) for panel in panels), default=1)
    while edges[-1] <= lmax:
        per_order = 4 * widest * GROUP * sum(edges[-1] < own for own in orders)
        edges.append(min(edges[-1] + max(1, block_size // per_order), lmax + 1))
    return PairPlan(lmax, panels, orders, edges)


def _list_panels(modes: Modes, most: int) -> list[Panel]:
    """Panels of at most so many pairs."""
    products = linear_products(modes)
    matrix, (count, width) = products.matrix.tocsc(), products.shape
    # Spins add up to zero and the parity fixes the part, so a pair meets only one kind of row.
    kinds = np.zeros(count, int)
    kinds[products.matrix.indices // width] = products.kind[products.matrix.indices % width]
    panels = []
    for kind in np.unique(kinds):
        own, rows = np.flatnonzero(kinds == kind), np.flatnonzero(products.kind == kind)
        for pairs in np.array_split(own, -(-len(own) // most)):
            columns = (pairs[:, None] * width + rows).ravel()
            panels.append(Panel(int(kind), pairs, rows, matrix[:, columns]))
    return panels
