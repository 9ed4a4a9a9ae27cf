"""Products of filtered maps, pixel by pixel, in tiles that fit the vector registers.

The maps of one sky have shape (row, pixel, lane), with one ring in each lane. A *pair* is made from
two or four rows by its recipe, and is then multiplied by a third row. Sums along a ring are taken
in the maps' precision, chunk by chunk; sums over rings are taken in double precision.

In the kernels, `load` and `store` move blocks of registers. A tuple in an index selects several
registers at once, and `span(start, like)` is the tuple of len(like) consecutive indices.
"""

from typing import Any

import numpy as np

from xmodal.core.compiled.jit import kernel
from xmodal.core.compiled.simd import (
    PARTS,
    REGISTERS,
    add_to,
    aligned_zeros,
    count_lanes,
    entries,
    load,
    outer,
    span,
    store,
    zeros,
)
from xmodal.core.cubic.products import PairRecipes, Products
from xmodal.core.cubic.tiles import Tiles, gradient_tiles, integral_tiles
from xmodal.core.grids.gauss_legendre import CHUNK, Rings
from xmodal.core.types import Floats, Ints

# The sizes of tiles, and the numbers of pixels that are worked on at once, suit the registers.
_PAIRS_PER_TILE = 7 if REGISTERS == 32 else 4
_ROWS_PER_TILE = 3
_ROWS_PER_GRADIENT_TILE = 4
_PIXELS_PER_STEP = REGISTERS // 8  # when making pairs
_PIXELS_PER_RUN = REGISTERS // 4  # when summing over skies

# Constant tuples, used as indices, unroll an axis of each of those sizes into registers.
_TILE_PAIRS = tuple(range(_PAIRS_PER_TILE))
_TILE_ROWS = tuple(range(_ROWS_PER_TILE))
_GRADIENT_TILE_ROWS = tuple(range(_ROWS_PER_GRADIENT_TILE))
_STEP = tuple(range(_PIXELS_PER_STEP))
_RUN = tuple(range(_PIXELS_PER_RUN))

# So many chunks of a few skies stay in the second-level cache. An odd number spreads the rows over
# the sets of the cache.
_CHUNKS_PER_STRETCH = 7

_Recipe = tuple[tuple[int, ...], tuple[float, ...]]
"""The rows (a, b, c, d) and the signs (s, t) of the pair s × a b + t × c d."""
_Registers = Any
"""A block of vector registers, whose type exists only in compiled code."""


class Integrator:
    """One thread's work space for integrating pairs times rows over the sphere.

    Start from `zero_integrals`, add each register of rings to them by one of the `add_` methods,
    and convert the totals with `to_modes`.

    Parameters
    ----------
    products
        The pairs and rows to multiply.
    dtype
        The real type of the maps.
    third_count
        For `add_trilinear`, the number of skies that take turns as the third factor.
    """

    def __init__(self, products: Products, dtype: type, third_count: int = 1) -> None:
        self._recipes = products.recipes
        self._tiles, self._matrix = integral_tiles(products, _PAIRS_PER_TILE, _ROWS_PER_TILE)
        lanes = count_lanes(dtype)
        tile_count = len(self._tiles.partners)
        # The spare pixel spreads the pairs over the sets of the cache.
        self._pairs = aligned_zeros((_PAIRS_PER_TILE, CHUNK + 1, lanes), dtype)
        sums_shape = (third_count, tile_count, _PAIRS_PER_TILE, _ROWS_PER_TILE, lanes)
        self._ring_sums = aligned_zeros(sums_shape, dtype)

    def zero_integrals(self, sky_count: int) -> Floats:
        """Return zeros of shape (sky, integral), with one integral for each entry of each tile."""
        return np.zeros((sky_count, self._matrix.shape[1]))

    def add_cubic(self, maps: Floats, rings: Rings, integrals: Floats) -> None:
        """Add ∫ pair × row over `rings` to `integrals` (integral,), for the `maps` of one sky."""
        ring_sums = self._ring_sums[0]
        _sum_cubic(maps, rings.chunks, self._recipes, self._tiles, self._pairs, ring_sums)
        _flush_ring_sums(ring_sums, rings.area, integrals)

    def add_trilinear(self, maps: Floats, rings: Rings, integrals: Floats) -> None:
        """Add ∫ pair × row over `rings` to `integrals`, with the three factors from three skies.

        `maps` has shape (sky, row, pixel, lane). The pairs take one factor from each of the first
        two skies, in both orders. Each further sky gives the rows for one line of `integrals`.
        """
        _sum_trilinear(maps, rings.chunks, self._recipes, self._tiles, self._pairs, self._ring_sums)
        for ring_sums, sky_integrals in zip(self._ring_sums, integrals, strict=True):
            _flush_ring_sums(ring_sums, rings.area, sky_integrals)

    def add_cubic_of_sums(
        self, maps: Floats, coefficients: Floats, rings: Rings, integrals: Floats
    ) -> None:
        """Add ∫ pair × row over `rings` to `integrals`, for several weighted sums of skies.

        The shapes are (sky, row, pixel, lane) for `maps`, (sum, sky) for `coefficients`, and
        (sum, integral) for `integrals`.
        """
        _, row_count, _, lanes = maps.shape
        summed_maps = aligned_zeros((row_count, _CHUNKS_PER_STRETCH * CHUNK, lanes), maps.dtype)
        _integrate_weighted_sums(
            maps,
            rings.chunks,
            coefficients,
            summed_maps,
            self._recipes,
            self._tiles,
            self._pairs,
            self._ring_sums[0],
            rings.area,
            integrals,
        )

    def to_modes(self, integrals: Floats) -> Floats:
        """Combine `integrals` (sky, integral) into the values of the modes, shape (sky, mode)."""
        return (self._matrix @ integrals.T).T


class Gradient:
    """One thread's work space for differentiating Σ_n amplitude_n β_n by each row, pixel by pixel.

    The integrand is cubic in the rows, so its derivative by a row is Σ coupling × pair.

    Parameters
    ----------
    products
        They must have all three pairings of each term, as `linear_products` do.
    amplitudes
        Shape (result, mode): the amplitudes of several sums of modes, which share the pairs.
    dtype
        The real type of the maps.
    """

    def __init__(self, products: Products, amplitudes: Floats, dtype: type) -> None:
        self._recipes = products.recipes
        self._tiles = gradient_tiles(products, _ROWS_PER_GRADIENT_TILE)
        couplings = []
        for mode_amplitudes in amplitudes:
            by_pair_and_row = (products.matrix.T @ mode_amplitudes).reshape(products.shape)
            couplings.append(by_pair_and_row[self._tiles.partners, self._tiles.members])
        self._couplings: Floats = np.array(couplings, dtype)
        pair_count, _ = products.shape
        self._pairs = aligned_zeros((pair_count, _PIXELS_PER_STEP, count_lanes(dtype)), dtype)

    def replace(self, maps: Floats, rings: Rings) -> None:
        """Overwrite each row of `maps` with the derivative by that row, for a single result."""
        self.fill(maps[None], maps, None, rings)

    def fill(self, results: Floats, maps: Floats, direction: Floats | None, rings: Rings) -> None:
        """Set `results` (result, row, pixel, lane) to the derivatives by each row, at `maps`.

        If a `direction` is given, which is the maps of a second sky, set them instead to the
        first-order change of those derivatives along it.
        """
        _differentiate_rows(
            results,
            maps,
            direction,
            rings.chunks,
            self._recipes,
            self._tiles,
            self._couplings,
            self._pairs,
        )


@kernel
def _sum_cubic(
    maps: Floats,
    chunk_count: int,
    recipes: PairRecipes,
    tiles: Tiles,
    pairs: Floats,
    ring_sums: Floats,
) -> None:
    """Sum pair × row along each ring, for one sky and every entry of the `tiles`.

    On each chunk of pixels, one group of pairs is made at a time, and is multiplied by its rows.

    Parameters
    ----------
    maps
        Shape (row, pixel, lane). The first `chunk_count` chunks of pixels are summed.
    pairs
        Scratch for one group of pairs on one chunk, shape (pair, pixel, lane).
    ring_sums
        Shape (tile, pair, row, lane). The sums are added to it.
    """
    factors, signs = recipes
    for start in range(0, chunk_count * CHUNK, CHUNK):
        for group in range(len(tiles.groups)):
            for member in range(_PAIRS_PER_TILE):
                recipe = _read_recipe(factors, signs, tiles.groups[group, member])
                for k in range(0, CHUNK, _PIXELS_PER_STEP):
                    pair = _make_pair(maps, maps, recipe, start + k)
                    store(pairs, (member, span(k, _STEP)), pair)
            _add_tiles_of_group(pairs, maps, start, tiles, group, ring_sums)


@kernel
def _sum_trilinear(
    maps: Floats,
    chunk_count: int,
    recipes: PairRecipes,
    tiles: Tiles,
    pairs: Floats,
    ring_sums: Floats,
) -> None:
    """Sum pair × row along each ring, with pairs made across two skies and rows from the others.

    Parameters
    ----------
    maps
        Shape (sky, row, pixel, lane). A pair takes one factor from each of the first two skies, and
        both orders are added. The first `chunk_count` chunks of pixels are summed.
    pairs
        Scratch for one group of pairs on one chunk, shape (pair, pixel, lane).
    ring_sums
        Shape (sky − 2, tile, pair, row, lane). The sums for each further sky are added to it.
    """
    factors, signs = recipes
    first_sky = maps[0]
    second_sky = maps[1]
    for start in range(0, chunk_count * CHUNK, CHUNK):
        for group in range(len(tiles.groups)):
            for member in range(_PAIRS_PER_TILE):
                recipe = _read_recipe(factors, signs, tiles.groups[group, member])
                for k in range(0, CHUNK, _PIXELS_PER_STEP):
                    pair = _make_pair(first_sky, second_sky, recipe, start + k)
                    pair += _make_pair(second_sky, first_sky, recipe, start + k)
                    store(pairs, (member, span(k, _STEP)), pair)
            for third in range(len(ring_sums)):
                _add_tiles_of_group(pairs, maps[2 + third], start, tiles, group, ring_sums[third])


@kernel
def _integrate_weighted_sums(
    maps: Floats,
    chunk_count: int,
    coefficients: Floats,
    summed_maps: Floats,
    recipes: PairRecipes,
    tiles: Tiles,
    pairs: Floats,
    ring_sums: Floats,
    area: Floats,
    integrals: Floats,
) -> None:
    """Add ∫ pair × row to `integrals` (sum, integral), for each weighted sum of some skies.

    All sums are done on one stretch of pixels before the next, so that the skies stay in the cache.

    Parameters
    ----------
    maps
        Shape (sky, row, pixel, lane). The first `chunk_count` chunks of pixels are integrated.
    coefficients
        The weight of each sky in each sum, shape (sum, sky).
    summed_maps
        Scratch for one sum on one stretch, shape (row, pixel, lane).
    pairs, ring_sums
        Scratch for `_sum_cubic`. `ring_sums` must be zero, and is left so.
    area
        The area of a pixel on each ring, shape (lane,).
    """
    for first_chunk in range(0, chunk_count, _CHUNKS_PER_STRETCH):
        stretch_chunks = min(_CHUNKS_PER_STRETCH, chunk_count - first_chunk)
        for index in range(len(coefficients)):
            skies = np.flatnonzero(coefficients[index])
            for row in range(len(summed_maps)):
                for k in range(0, stretch_chunks * CHUNK, _PIXELS_PER_RUN):
                    total = zeros(maps, (_RUN,))
                    pixels = span(first_chunk * CHUNK + k, _RUN)
                    for sky in skies:
                        total += load(maps, (sky, row, pixels)) * coefficients[index, sky]
                    store(summed_maps, (row, span(k, _RUN)), total)
            _sum_cubic(summed_maps, stretch_chunks, recipes, tiles, pairs, ring_sums)
            _flush_ring_sums(ring_sums, area, integrals[index])


@kernel
def _add_tiles_of_group(
    pairs: Floats, maps: Floats, start: int, tiles: Tiles, group: int, ring_sums: Floats
) -> None:
    """Multiply one group of pairs by the rows of each of its tiles, and sum over a chunk of pixels.

    `pairs` (pair, pixel, lane) are given on the chunk of `maps` (row, pixel, lane) that begins at
    pixel `start`. The sums are added to `ring_sums` (tile, pair, row, lane).
    """
    for tile in range(tiles.edges[group], tiles.edges[group + 1]):
        rows = entries(tiles.partners, (tile, _TILE_ROWS))
        total = zeros(maps, (_TILE_PAIRS, rows))
        for k in range(CHUNK):
            total += outer(load(pairs, (_TILE_PAIRS, k)), load(maps, (rows, start + k)))
        add_to(ring_sums, (tile, _TILE_PAIRS, _TILE_ROWS), total)


@kernel
def _flush_ring_sums(ring_sums: Floats, area: Floats, integrals: Floats) -> None:
    """Add Σ_lane area × `ring_sums` to `integrals`, in double precision, and zero `ring_sums`.

    `ring_sums` has one ring in each lane, and flattens to (integral, lane). `area` is that of a
    pixel on each ring.
    """
    by_lane = ring_sums.reshape(len(integrals), len(area))
    for index in range(len(integrals)):
        total = 0.0
        for lane in range(len(area)):
            total += area[lane] * by_lane[index, lane]
            by_lane[index, lane] = 0
        integrals[index] += total


@kernel
def _differentiate_rows(
    results: Floats,
    maps: Floats,
    direction: Floats | None,
    chunk_count: int,
    recipes: PairRecipes,
    tiles: Tiles,
    couplings: Floats,
    pairs: Floats,
) -> None:
    """Set each row of `results` to Σ coupling × pair, the derivative of the integrand by that row.

    Parameters
    ----------
    results
        Shape (result, row, pixel, lane). It may share its memory with `maps`, since all pairs on a
        few pixels are made before any result there is written.
    maps
        Shape (row, pixel, lane). The first `chunk_count` chunks of pixels are used.
    direction
        If given, the maps of a second sky. Each pair then takes one factor from either sky, and
        both orders are added.
    tiles, couplings
        Each tile joins a group of rows to one pair, with `couplings` (result, tile, row).
    pairs
        Scratch for all pairs on a few pixels, shape (pair, pixel, lane).
    """
    factors, signs = recipes
    for start in range(0, chunk_count * CHUNK, _PIXELS_PER_STEP):
        for pair in range(len(pairs)):
            recipe = _read_recipe(factors, signs, pair)
            # numba resolves these tests when it compiles, from the type of `direction`.
            product = _make_pair(maps, maps if direction is None else direction, recipe, start)
            if direction is not None:
                product += _make_pair(direction, maps, recipe, start)
            store(pairs, (pair, _STEP), product)
        for result in range(len(results)):
            for group in range(len(tiles.groups)):
                gradient = zeros(maps, (_GRADIENT_TILE_ROWS, _STEP))
                for tile in range(tiles.edges[group], tiles.edges[group + 1]):
                    (pair,) = entries(tiles.partners, (tile, 0))
                    coupling = load(couplings, (result, tile, _GRADIENT_TILE_ROWS))
                    gradient += outer(coupling, load(pairs, (pair, _STEP)))
                rows = entries(tiles.groups, (group, _GRADIENT_TILE_ROWS))
                store(results, (result, rows, span(start, _STEP)), gradient)


@kernel
def _read_recipe(factors: Ints, signs: Floats, pair: int) -> _Recipe:
    """Return the four rows and the two signs that make one pair, from the `PairRecipes` arrays."""
    return entries(factors, (pair, PARTS, PARTS)), entries(signs, (pair, PARTS))


@kernel
def _make_pair(left: Floats, right: Floats, recipe: _Recipe, start: int) -> _Registers:
    """Return the pair s × left[a] right[b] + t × left[c] right[d] on a few pixels from `start`.

    `recipe` has the rows (a, b, c, d) and the signs (s, t). `left` and `right` are the maps of one
    sky or of two, each of shape (row, pixel, lane).
    """
    (a, b, c, d), (first_sign, second_sign) = recipe
    pixels = span(start, _STEP)
    product = load(left, (a, pixels)) * load(right, (b, pixels))
    if first_sign == 1 and second_sign == 0:  # always so for even parity
        return product
    return product * first_sign + load(left, (c, pixels)) * load(right, (d, pixels)) * second_sign
