"""The sum of the pairs M_a M_b over simulations, on one register of rings, and its phases.

The sums are far larger than the cache. So they are laid out in the order in which they are added
to, as (run of pixels, pair, pixel within the run, lane), and each pass adds several skies.
"""

import numpy as np

from xmodal.core.compiled.fft import fourier_plan, maps_to_phases
from xmodal.core.compiled.jit import kernel, lean_kernel
from xmodal.core.compiled.simd import (
    PARTS,
    REGISTERS,
    BlockValue,
    add_to,
    aligned_zeros,
    count_lanes,
    entries,
    lanes_of,
    load,
    prefetch,
    span,
    store,
    zeros,
)
from xmodal.core.compiled.simd_runs import lane_indices, store_run, transposed
from xmodal.core.cubic.products import ROW_KINDS, PairRecipes
from xmodal.core.grids.gauss_legendre import GROUP, Rings
from xmodal.core.types import Floats

_PIXELS_PER_RUN = REGISTERS // 4  # so few pixels of all rows and skies stay in the first cache
_RUN = tuple(range(_PIXELS_PER_RUN))
_RUNS_AHEAD = 2  # how early the maps and the sums are fetched into the cache


class PairSums:
    """Σ M_a M_b over skies, for some pairs on one register of rings.

    Parameters
    ----------
    recipes
        How each of the pairs is made from the rows of a sky's maps.
    rings
        The register of rings.
    dtype
        The real type of the maps.
    """

    def __init__(self, recipes: PairRecipes, rings: Rings, dtype: type) -> None:
        self._recipes = recipes
        self._rings = rings
        self._dtype = dtype
        run_count = 2 * rings.length // _PIXELS_PER_RUN
        shape = (run_count, len(recipes.factors), _PIXELS_PER_RUN, count_lanes(dtype))
        self._sums = aligned_zeros(shape, dtype)

    def add(self, maps: Floats) -> None:
        """Add the pairs of each sky in `maps`, which has shape (sky, row, pixel, lane)."""
        _add_pairs(maps, self._recipes, self._sums)

    def write_phases(self, kind: int, phases: Floats, first_ring: int) -> None:
        """Fourier transform the sums along the rings, weighted by the area of the pixels.

        Parameters
        ----------
        kind
            The kind of row that the pairs multiply. For an imaginary part, the phases take on the
            conjugate of the factor i that its table of harmonics leaves out.
        phases
            The output for a whole group of rings, shape (m, symmetry, ring, part, pair).
        first_ring
            The place of this register's first ring in that group.
        """
        _, pair_count, _, lanes = self._sums.shape
        length = self._rings.length
        order_count = len(phases)
        area: Floats = self._rings.area.astype(self._dtype)[None]
        plan = fourier_plan(length, self._dtype)
        is_imaginary = np.array([ROW_KINDS[kind].part])
        row = aligned_zeros((1, length, 2, lanes), self._dtype)
        scratch = aligned_zeros((length, 2, lanes), self._dtype)
        # An odd number of orders spreads the pairs over the sets of the cache.
        by_pair = aligned_zeros((lanes, order_count | 1, 2, 2, lanes), self._dtype)
        tile = aligned_zeros((lanes, lanes), self._dtype)
        for first_pair in range(0, pair_count, lanes):
            for pair in range(first_pair, min(first_pair + lanes, pair_count)):
                _copy_pair(self._sums, pair, row.reshape(-1, lanes))
                slots = np.array([pair - first_pair])
                maps_to_phases(area, scratch, by_pair, order_count, slots, is_imaginary, plan, row)
            _transpose_phases(by_pair, tile, phases, first_ring, first_pair)


@kernel
def _add_pairs(maps: Floats, recipes: PairRecipes, sums: Floats) -> None:
    """Make the pairs of each sky in `maps` (sky, row, pixel, lane), and add them all to `sums`."""
    factors, signs = recipes
    for run in range(len(sums)):
        pixels = span(run * _PIXELS_PER_RUN, _RUN)
        upcoming_run = min(run + _RUNS_AHEAD, len(sums) - 1)
        for sky in range(len(maps)):
            for row in range(maps.shape[1]):
                prefetch(maps, (sky, row, span(upcoming_run * _PIXELS_PER_RUN, _RUN)))
        for pair in range(len(factors)):
            prefetch(sums, (upcoming_run, pair, _RUN))
            a, b, c, d = entries(factors, (pair, PARTS, PARTS))
            first_sign, second_sign = entries(signs, (pair, PARTS))
            total = _product_over_skies(maps, a, b, pixels) * first_sign
            if second_sign:
                total += _product_over_skies(maps, c, d, pixels) * second_sign
            add_to(sums, (run, pair, _RUN), total)


@lean_kernel
def _product_over_skies(
    maps: Floats, first_row: int, second_row: int, pixels: tuple[int, ...]
) -> BlockValue:
    """Return the product of two rows on a few `pixels`, summed over the skies of `maps`."""
    total = zeros(maps, (pixels,))
    for sky in range(len(maps)):
        total += load(maps, (sky, first_row, pixels)) * load(maps, (sky, second_row, pixels))
    return total


@kernel
def _copy_pair(sums: Floats, pair: int, row: Floats) -> None:
    """Copy one pair of the `sums` to `row`, which has shape (pixel, lane)."""
    for run in range(len(sums)):
        store(row, (span(run * _PIXELS_PER_RUN, _RUN),), load(sums, (run, pair, _RUN)))


@kernel
def _transpose_phases(
    by_pair: Floats, tile: Floats, phases: Floats, first_ring: int, first_pair: int
) -> None:
    """Copy the phases of as many pairs as there are lanes, so that the pairs become the last axis.

    `by_pair` has shape (pair, m, symmetry, part, lane). It goes to `phases`, of shape (m, symmetry,
    ring, part, pair), from `first_ring` and `first_pair` on. `tile` is scratch, (lane, lane).
    """
    all_lanes = lane_indices(by_pair)
    pair_count = phases.shape[-1]
    flat_phases = (phases.reshape(-1),)
    for m in range(len(phases)):
        for symmetry in range(2):
            for part in range(2):
                store(tile, (all_lanes,), transposed(load(by_pair, (all_lanes, m, symmetry, part))))
                for lane in range(lanes_of(by_pair)):
                    ring = (2 * m + symmetry) * GROUP + first_ring + lane
                    start = (2 * ring + part) * pair_count + first_pair
                    store_run(flat_phases, start, pair_count - first_pair, load(tile, (lane,)))
