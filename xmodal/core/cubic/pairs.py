"""The division of the linear term's sums ⟨M_a M_b⟩ into pieces, so that no piece is large.

- A *panel* is a set of the pairs of `linear_products` that all multiply rows of one kind.
- A *band* is a panel in pixel space, on one group of rings. The sum over simulations is taken band
  by band.
- A *block* is a panel in harmonic space, in a range of m.

The division depends only on lmax and the modes, so it is the same on every machine.
"""

import itertools
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from xmodal.core.cubic.products import linear_products
from xmodal.core.grids.gauss_legendre import GROUP, Rings, count_orders, ring_groups
from xmodal.core.modes import Modes
from xmodal.core.types import Ints

PAIR_LAYOUT = 2
"""The version of the stored pair sums. Raise it when the grid, the pairs or the pieces change."""

_BAND_SIZE = 25_000_000  # the most real numbers in a band
_BLOCK_SIZE = 50_000_000  # the most real numbers in the phases that a block is made from
_NUMBERS_PER_PHASE = 4  # a symmetric and an antisymmetric complex number, for each ring and m


class Panel(NamedTuple):
    """A set of pairs that all multiply rows of one kind.

    Attributes
    ----------
    kind
        The kind of those rows, an index into `ROW_KINDS`.
    pairs, rows
        The panel's pairs and all rows of its kind, as indices into those of `linear_products`.
    matrix
        Takes the integrals of pair × row, flattened from (pair, row), to the modes.
    """

    kind: int
    pairs: Ints
    rows: Ints
    matrix: csc_array


class PairBand(NamedTuple):
    """One panel of pairs on one group of rings, as indices into `panels` and `ring_groups`."""

    panel: int
    group: int

    @property
    def has_cubic_terms(self) -> bool:
        """Whether this is the one band of its group that integrates the cubic terms there too."""
        return self.panel == 0


class PairBlock(NamedTuple):
    """The harmonic coefficients of one panel of pairs with `start` ≤ m < `stop`.

    They are listed by ℓ, from `start` to lmax, and within each ℓ by m.
    """

    panel: int
    start: int
    stop: int

    def offsets(self, lmax: int) -> Ints:
        """Return where each ℓ from `start` to lmax begins in the block, and then its length."""
        # Entry i counts the m of ℓ = start + i − 1, which end at m = ℓ or with the block.
        m_counts = np.minimum(np.arange(lmax + 2 - self.start), self.stop - self.start)
        return np.cumsum(m_counts)


class PairPlan(NamedTuple):
    """The division of the pair sums of some modes into panels, bands and blocks.

    Attributes
    ----------
    lmax
        The band limit.
    panels
        Together they contain every pair once.
    order_counts
        For each group of rings, the number of values of m that it carries.
    block_edges
        The first m of each of a panel's blocks, and then lmax + 1.
    """

    lmax: int
    panels: list[Panel]
    order_counts: list[int]
    block_edges: list[int]

    @property
    def bands(self) -> list[PairBand]:
        """The pieces of the pair sums in pixel space: each panel of pairs on each ring group.

        Long and short rings take turns, so that runs of bands of equal size cost the same.
        """
        last = len(self.order_counts) - 1
        groups = sorted(range(last + 1), key=lambda group: min(group, last - group))
        panels = range(len(self.panels))
        return [PairBand(panel, group) for group, panel in itertools.product(groups, panels)]

    @property
    def blocks(self) -> list[PairBlock]:
        """All blocks, ordered by panel and then by m."""
        blocks = []
        for panel in range(len(self.panels)):
            for start, stop in itertools.pairwise(self.block_edges):
                blocks.append(PairBlock(panel, start, stop))
        return blocks

    def meets(self, band: PairBand, block: PairBlock) -> bool:
        """Tell whether a band contributes to a block: same panel, and some m in common."""
        return band.panel == block.panel and block.start < self.order_counts[band.group]

    def band_count(self, block: PairBlock) -> int:
        """Count the bands that contribute to a block."""
        return _count_groups_carrying(block.start, self.order_counts)

    def band_size(self, band: PairBand) -> int:
        """Count the real numbers of a band in pixel space."""
        pixel_count = _count_pixels(ring_groups(self.lmax)[band.group])
        return len(self.panels[band.panel].pairs) * pixel_count

    def phases_size(self, block: PairBlock) -> int:
        """Count the real numbers in the phases, on all rings, that a block is made from."""
        pair_count = len(self.panels[block.panel].pairs)
        ring_count = GROUP * self.band_count(block)
        return _NUMBERS_PER_PHASE * pair_count * ring_count * (block.stop - block.start)

    def block_shape(self, block: PairBlock) -> tuple[int, int, int]:
        """Return the shape of a block's array, which is (lm, real or imaginary part, pair)."""
        lm_count = int(block.offsets(self.lmax)[-1])
        return lm_count, 2, len(self.panels[block.panel].pairs)


def plan_pairs(lmax: int, modes: Modes) -> PairPlan:
    """Divide the pair sums of `modes` into panels, bands and blocks of limited size."""
    return _plan_within_limits(lmax, modes, _BAND_SIZE, _BLOCK_SIZE)


@lru_cache(maxsize=8)
def _plan_within_limits(lmax: int, modes: Modes, band_size: int, block_size: int) -> PairPlan:
    """Plan bands of at most `band_size` numbers, and blocks whose phases have at most `block_size`.

    Whatever the limits, a panel has at least one pair, and a block at least one m.
    """
    groups = ring_groups(lmax)
    most_pairs = max(1, band_size // _count_pixels(groups[0]))  # the first group is the longest
    panels = _list_panels(modes, most_pairs) if len(modes) else []
    order_counts = [count_orders(lmax, group) for group in groups]

    # Fewer rings carry a higher m, so the blocks get wider as m grows.
    largest_panel = max((len(panel.pairs) for panel in panels), default=1)
    block_edges = [0]
    while block_edges[-1] <= lmax:
        start = block_edges[-1]
        ring_count = GROUP * _count_groups_carrying(start, order_counts)
        size_per_order = _NUMBERS_PER_PHASE * largest_panel * ring_count
        width = max(1, block_size // size_per_order)
        block_edges.append(min(start + width, lmax + 1))
    return PairPlan(lmax, panels, order_counts, block_edges)


def _list_panels(modes: Modes, most_pairs: int) -> list[Panel]:
    """Sort the pairs by the kind of row that they multiply, into panels of at most `most_pairs`."""
    products = linear_products(modes)
    pair_count, row_count = products.shape
    # Spins add up to zero and the parity fixes the part, so a pair meets only one kind of row.
    pair_of_entry, row_of_entry = np.divmod(products.matrix.indices, row_count)
    kind_of_pair = np.zeros(pair_count, int)
    kind_of_pair[pair_of_entry] = products.kind[row_of_entry]

    matrix = products.matrix.tocsc()
    panels = []
    for kind in np.unique(kind_of_pair):
        pairs_of_kind = np.flatnonzero(kind_of_pair == kind)
        rows = np.flatnonzero(products.kind == kind)
        panel_count = math.ceil(len(pairs_of_kind) / most_pairs)
        for pairs in np.array_split(pairs_of_kind, panel_count):
            columns = (pairs[:, None] * row_count + rows).ravel()
            panels.append(Panel(int(kind), pairs, rows, matrix[:, columns]))
    return panels


def _count_pixels(group: Rings) -> int:
    """Count the pixels of a group of rings and their mirror images."""
    return 2 * GROUP * group.length


def _count_groups_carrying(m: int, order_counts: list[int]) -> int:
    """Count the groups of rings that carry order `m`, given how many orders each one carries."""
    return sum(m < order_count for order_count in order_counts)
