"""Products of maps, pixel by pixel, in tiles that fit the registers.

Maps have shape (row, pixel, lane), with one ring in each lane. Sums along a ring are in the maps'
precision, chunk by chunk; sums over rings are in double precision.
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
    prefetch,
    span,
    store,
    zeros,
)
from xmodal.core.cubic.products import Products, Tiles, gradient_tiles, integral_tiles
from xmodal.core.grids.gauss_legendre import CHUNK, Rings
from xmodal.core.types import Floats, Ints

_TILE_PAIRS, _TILE_ROWS = (8, 2) if REGISTERS == 32 else (4, 3)
_GRADIENT_ROWS, _STEP = 4, REGISTERS // 8
# Constant tuples, as indices, unroll a tile into registers.
_PAIRS, _PARTNERS = tuple(range(_TILE_PAIRS)), tuple(range(_TILE_ROWS))
_ROWS, _PIXELS = tuple(range(_GRADIENT_ROWS)), tuple(range(_STEP))
_RUN = tuple(range(REGISTERS // 4))
_STRETCH = 7  # chunks of a few skies that stay in the second-level cache; odd, to spread the rows

Recipes = tuple[Ints, Floats]
"""The `factors` and `signs` of some `Products`."""


class Integrator:
    """One thread's work space for the integrals of pairs times rows, of so many `thirds`."""

    def __init__(self, products: Products, dtype: type, thirds: int = 1) -> None:
        self._recipes = products.factors, products.signs
        self._tiles, self._matrix = integral_tiles(products, _TILE_PAIRS, _TILE_ROWS)
        lanes, tiles = count_lanes(dtype), len(self._tiles.partners)
        # The spare pixel spreads the pairs over the sets of the cache.
        self._pairs = aligned_zeros((_TILE_PAIRS, CHUNK + 1, lanes), dtype)
        self._sums = aligned_zeros((thirds, tiles, _TILE_PAIRS, _TILE_ROWS, lanes), dtype)

    def zeros(self, skies: int) -> Floats:
        """Integrals to add to, shape (sky, integral)."""
        return np.zeros((skies, self._matrix.shape[1]))

    def add_cubic(self, maps: Floats, rings: Rings, integrals: Floats) -> None:
        """Add the integrals over `rings`, with pairs made from `maps` themselves."""
        _sum_cubic(maps, rings.chunks, self._recipes, self._tiles, self._pairs, self._sums[0])
        _move_sums(self._sums[0], rings.area, integrals)

    def add_trilinear(self, maps: Floats, rings: Rings, integrals: Floats) -> None:
        """The same with pairs made across the first two `maps`, and the rows of each other."""
        _sum_trilinear(maps, rings.chunks, self._recipes, self._tiles, self._pairs, self._sums)
        for sums, total in zip(self._sums, integrals, strict=True):
            _move_sums(sums, rings.area, total)

    def add_cubic_of_sums(
        self, maps: Floats, sums: Floats, rings: Rings, integrals: Floats
    ) -> None:
        """`add_cubic` for each of the `sums` (sum, sky) of `maps` (sky, row, pixel, lane)."""
        summed = aligned_zeros((maps.shape[1], _STRETCH * CHUNK, maps.shape[3]), maps.dtype)
        work = self._recipes, self._tiles, self._pairs, self._sums[0]
        _sum_each_cubic(maps, rings.chunks, sums, summed, *work, rings.area, integrals)

    def combine(self, integrals: Floats) -> Floats:
        """The modes, shape (sky, mode)."""
        return (self._matrix @ integrals.T).T


class Gradient:
    """One thread's work space for the derivative of Σ amplitudes × modes by each row.

    `products` must hold all three pairings of each term. `amplitudes` (result, mode) are those of
    several such sums, which share the pairs.
    """

    def __init__(self, products: Products, amplitudes: Floats, dtype: type) -> None:
        self._recipes = products.factors, products.signs
        self._tiles = tiles = gradient_tiles(products, _GRADIENT_ROWS)
        couplings = ((products.matrix.T @ own).reshape(products.shape) for own in amplitudes)
        by_tile = [own[tiles.partners, tiles.members] for own in couplings]
        self._coupling: Floats = np.array(by_tile, dtype)
        self._pairs = aligned_zeros((products.shape[0], _STEP, count_lanes(dtype)), dtype)

    def replace(self, maps: Floats, rings: Rings) -> None:
        """Overwrite each row of `maps` with the derivative by it."""
        self.fill(maps[None], maps, None, rings)

    def fill(self, results: Floats, maps: Floats, other: Floats | None, rings: Rings) -> None:
        """Set `results` to the derivatives at `maps`, or to their change along `other`."""
        work = self._recipes, self._tiles, self._coupling, self._pairs
        _find_gradient(results, maps, other, rings.chunks, *work)


@kernel
def add_pairs(maps: Floats, recipes: Recipes, sums: Floats) -> None:
    """Add the pairs of several skies' `maps` to `sums` (chunk, pair, pixel, lane)."""
    factors, signs = recipes
    for chunk in range(len(sums)):
        for pair in range(len(factors)):
            (a, b, c, d), (sign, other_sign) = _read_recipe(factors, signs, pair)
            for k in range(0, CHUNK, len(_RUN)):
                pixels = span(chunk * CHUNK + k, _RUN)
                prefetch(sums, (chunk, min(pair + 2, len(factors) - 1), span(k, _RUN)))
                total = _sum_skies(maps, a, b, pixels) * sign
                if other_sign:
                    total += _sum_skies(maps, c, d, pixels) * other_sign
                add_to(sums, (chunk, pair, span(k, _RUN)), total)


@kernel
def _sum_skies(maps: Floats, first: int, second: int, pixels: tuple[int, ...]) -> Any:
    """The product of two rows on a few pixels, summed over the skies."""
    total = zeros(maps, (pixels,))
    for sky in range(len(maps)):
        total += load(maps, (sky, first, pixels)) * load(maps, (sky, second, pixels))
    return total


@kernel
def _sum_cubic(
    maps: Floats, chunks: int, recipes: Recipes, tiles: Tiles, pairs: Floats, sums: Floats
) -> None:
    """Make one group of `pairs` at a time, and add them times their rows to `sums`."""
    factors, signs = recipes
    for start in range(0, chunks * CHUNK, CHUNK):
        for group in range(len(tiles.groups)):
            for slot in range(_TILE_PAIRS):
                recipe = _read_recipe(factors, signs, tiles.groups[group, slot])
                for k in range(0, CHUNK, _STEP):
                    store(pairs, (slot, span(k, _PIXELS)), _multiply(maps, maps, recipe, start + k))
            _sum_group(pairs, maps, start, tiles, group, sums)


@kernel
def _sum_trilinear(
    maps: Floats, chunks: int, recipes: Recipes, tiles: Tiles, pairs: Floats, sums: Floats
) -> None:
    """`_sum_cubic` for `maps` (sky, row, pixel, lane), with `sums` for all but the first two."""
    (factors, signs), first, second = recipes, maps[0], maps[1]
    for start in range(0, chunks * CHUNK, CHUNK):
        for group in range(len(tiles.groups)):
            for slot in range(_TILE_PAIRS):
                recipe = _read_recipe(factors, signs, tiles.groups[group, slot])
                for k in range(0, CHUNK, _STEP):
                    product = _multiply(first, second, recipe, start + k)
                    product += _multiply(second, first, recipe, start + k)
                    store(pairs, (slot, span(k, _PIXELS)), product)
            for third in range(len(sums)):
                _sum_group(pairs, maps[2 + third], start, tiles, group, sums[third])


@kernel
def _sum_each_cubic(
    maps: Floats,
    chunks: int,
    weights: Floats,
    summed: Floats,
    recipes: Recipes,
    tiles: Tiles,
    pairs: Floats,
    sums: Floats,
    area: Floats,
    integrals: Floats,
) -> None:
    """Form each weighted sum of the skies on a stretch of pixels, and add its integrals."""
    for first in range(0, chunks, _STRETCH):
        count = min(_STRETCH, chunks - first)
        for index in range(len(weights)):
            skies = np.flatnonzero(weights[index])
            for row in range(len(summed)):
                for k in range(0, count * CHUNK, len(_RUN)):
                    total, pixels = zeros(maps, (_RUN,)), span(first * CHUNK + k, _RUN)
                    for sky in skies:
                        total += load(maps, (sky, row, pixels)) * weights[index, sky]
                    store(summed, (row, span(k, _RUN)), total)
            _sum_cubic(summed, count, recipes, tiles, pairs, sums)
            _move_sums(sums, area, integrals[index])


@kernel
def _sum_group(
    pairs: Floats, maps: Floats, start: int, tiles: Tiles, group: int, sums: Floats
) -> None:
    """Add a chunk of one group's `pairs` times their rows to `sums` (tile, pair, row, lane)."""
    for tile in range(tiles.edges[group], tiles.edges[group + 1]):
        rows = entries(tiles.partners, (tile, _PARTNERS))
        total = zeros(maps, (_PAIRS, rows))
        for k in range(CHUNK):
            total += outer(load(pairs, (_PAIRS, k)), load(maps, (rows, start + k)))
        add_to(sums, (tile, _PAIRS, _PARTNERS), total)


@kernel
def _move_sums(sums: Floats, area: Floats, integrals: Floats) -> None:
    """Add `sums` over lanes, weighted by `area`, to `integrals`, and clear them."""
    flat = sums.reshape(len(integrals), len(area))
    for entry in range(len(integrals)):
        total = 0.0
        for lane in range(len(area)):
            total += area[lane] * flat[entry, lane]
            flat[entry, lane] = 0
        integrals[entry] += total


@kernel
def _find_gradient(
    results: Floats,
    maps: Floats,
    other: Floats | None,
    chunks: int,
    recipes: Recipes,
    tiles: Tiles,
    coupling: Floats,
    pairs: Floats,
) -> None:
    """Make all `pairs` on a few pixels, and set each row of `results` to Σ coupling × pair."""
    factors, signs = recipes
    for start in range(0, chunks * CHUNK, _STEP):
        for pair in range(len(pairs)):
            recipe = _read_recipe(factors, signs, pair)
            product = _multiply(maps, maps if other is None else other, recipe, start)
            if other is not None:
                product += _multiply(other, maps, recipe, start)
            store(pairs, (pair, _PIXELS), product)
        for result in range(len(results)):
            for group in range(len(tiles.groups)):
                gradient = zeros(maps, (_ROWS, _PIXELS))
                for tile in range(tiles.edges[group], tiles.edges[group + 1]):
                    (pair,) = entries(tiles.partners, (tile, 0))
                    weights = load(coupling, (result, tile, _ROWS))
                    gradient += outer(weights, load(pairs, (pair, _PIXELS)))
                rows = entries(tiles.groups, (group, _ROWS))
                store(results, (result, rows, span(start, _PIXELS)), gradient)


@kernel
def _read_recipe(factors: Ints, signs: Floats, pair: int) -> tuple[Any, Any]:
    """The four rows and two signs that make a pair."""
    return entries(factors, (pair, PARTS, PARTS)), entries(signs, (pair, PARTS))


@kernel
def _multiply(left: Floats, right: Floats, recipe: tuple[Any, Any], start: int) -> Any:
    """One pair on a few pixels, with its first factor from `left` and its second from `right`."""
    (a, b, c, d), (sign, other_sign) = recipe
    pixels = span(start, _PIXELS)
    product = load(left, (a, pixels)) * load(right, (b, pixels))
    if sign == 1 and other_sign == 0:
        return product
    return product * sign + load(left, (c, pixels)) * load(right, (d, pixels)) * other_sign
