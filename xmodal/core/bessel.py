"""Integrals over k with spherical Bessel functions j_ℓ(kr), on large grids of r.

j_ℓ(x) is tabulated at evenly spaced x. The table is raised from one ℓ to the next by the upward
recurrence, and is interpolated to each product kr. Each lane of a register takes one multipole.
"""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from xmodal.core.compiled.jit import kernel, lean_kernel
from xmodal.core.compiled.simd import add_outer, add_to, load, span, store, zeros
from xmodal.core.expansion.lane_tiles import (
    COLUMNS,
    LANES,
    ROWS,
    TILE_HEIGHT,
    TILE_WIDTH,
    lane_zeros,
    padded,
)
from xmodal.core.types import Floats

_TABLE_STEP = 0.125  # in x; the error of cubic Hermite interpolation is step⁴/384
_WAVENUMBERS_AT_ONCE = 64  # so that the part of the table that they need stays in the cache


def bessel_sums(
    ells: Iterable[int], r: Floats, k: Floats, sources: Iterable[Floats], window: Floats
) -> Iterator[Floats]:
    """Yield Σ_k j_ℓ(kr) window(r, k) source(k), shape (r, source), for each of the `ells`.

    The error of j_ℓ is below 2·10⁻⁶ of its peak, and is absolute: far below the turning point
    kr = ℓ it is zero. A multipole that is skipped costs little.

    Parameters
    ----------
    ells
        Increasing multipoles.
    r, k
        Non-negative.
    sources
        For each multipole, an array of the same shape (source, k).
    window
        Its values at the last few radii, shape (any, k). It is 1 at all others.
    """
    k = np.array(k, float)
    window = np.array(window, float)
    steps_per_k = np.zeros(padded(len(r)))
    steps_per_k[: len(r)] = r / _TABLE_STEP
    table_size = int(steps_per_k.max() * k.max()) + 2
    by_multipole = np.zeros((LANES, 2, table_size))
    table = lane_zeros(table_size, 2)
    bessels = lane_zeros(TILE_HEIGHT, _WAVENUMBERS_AT_ONCE)

    tables_and_sources = zip(_tabulate(ells, table_size), sources, strict=True)
    while batch := list(itertools.islice(tables_and_sources, LANES)):
        source_count = len(batch[0][1])
        source_lanes = lane_zeros(padded(source_count), k.size)
        for lane, (value_and_slope, source) in enumerate(batch):
            by_multipole[lane] = value_and_slope
            source_lanes[:source_count, :, lane] = source
        table[:] = by_multipole.T
        sums = lane_zeros(steps_per_k.size, len(source_lanes))
        first_windowed = len(r) - len(window)
        _add_sums(sums, table, (steps_per_k, k), source_lanes, window, first_windowed, bessels)
        yield from np.moveaxis(sums[: len(r), :source_count, : len(batch)], 2, 0)


def _tabulate(ells: Iterable[int], size: int) -> Iterator[tuple[Floats, Floats]]:
    """Yield j_ℓ at so many x, a `_TABLE_STEP` apart, and its derivative by the index of x."""
    x = _TABLE_STEP * np.arange(size)
    inverse_x = np.divide(1.0, x, out=np.zeros_like(x), where=x > 0)
    table_ell = 0
    j_ell = np.sinc(x / np.pi)
    j_next = (j_ell - np.cos(x)) * inverse_x
    for ell in ells:
        if ell < table_ell:
            raise ValueError("multipoles must be non-negative and increasing")
        _raise_multipole(j_ell, j_next, inverse_x, table_ell, int(ell))
        table_ell = int(ell)
        derivative = ell * inverse_x * j_ell - j_next
        derivative[0] = 1 / 3 if ell == 1 else 0.0  # the limit at x = 0
        yield j_ell.copy(), _TABLE_STEP * derivative


@kernel
def _raise_multipole(
    j_ell: Floats, j_next: Floats, inverse_x: Floats, start: int, stop: int
) -> None:
    """Take the tables of j_ℓ and j_ℓ₊₁ from ℓ = `start` to ℓ = `stop`, in place.

    The recurrence is j_ℓ₊₁ = (2ℓ+1) j_ℓ / x − j_ℓ₋₁. Below the turning point, x < ℓ, it is
    unstable. There the true j is positive and falls with ℓ, so a value that does otherwise has sunk
    into rounding error, near 10⁻⁸, and is set to zero for good.
    """
    for ell in range(start + 1, stop + 1):
        for i in range(inverse_x.size):
            value = j_next[i]
            next_value = (2 * ell + 1) * inverse_x[i] * value - j_ell[i]
            # `&` and `|` do not branch, which lets the loop vectorise.
            is_below_turn = ell * inverse_x[i] > 1.0
            is_noise = is_below_turn & ((next_value <= 0.0) | (next_value >= value))
            j_ell[i] = value
            j_next[i] = 0.0 if is_noise | (i == 0) else next_value


@kernel
def _add_sums(
    sums: Floats,
    table: Floats,
    grids: tuple[Floats, Floats],
    sources: Floats,
    window: Floats,
    first_windowed: int,
    bessels: Floats,
) -> None:
    """Add the `bessel_sums` of one multipole in each lane to `sums` (r, source, lane).

    `grids` are r over `_TABLE_STEP`, and k. `sources` has the shape (source, k, lane). `window`
    starts at the radius with the index `first_windowed`. `bessels` is overwritten.
    """
    r, k = grids
    for start in range(0, len(k), _WAVENUMBERS_AT_ONCE):
        some_k = k[start : start + _WAVENUMBERS_AT_ONCE]
        for row in range(0, len(r), TILE_HEIGHT):
            for step in range(TILE_HEIGHT):
                _interpolate_table(bessels[step], table, r[row + step], some_k)
                window_row = row + step - first_windowed
                if 0 <= window_row < len(window):
                    for index in range(len(some_k)):
                        faded = load(bessels, (step, index)) * window[window_row, start + index]
                        store(bessels, (step, index), faded)
            rows = span(row, ROWS)
            for column in range(0, len(sources), TILE_WIDTH):
                columns = span(column, COLUMNS)
                tile = zeros(sums, (ROWS, COLUMNS))
                for index in range(len(some_k)):
                    source = load(sources, (columns, start + index))
                    tile = add_outer(tile, load(bessels, (ROWS, index)), source)
                add_to(sums, (rows, columns), tile)


@lean_kernel
def _interpolate_table(result: Floats, table: Floats, r: float, k: Floats) -> None:
    """Set `result` (k, lane) to a function at x = kr, by cubic Hermite interpolation.

    `table` (x, 2, lane) has the function and its derivative at x = 0, 1, 2 …
    """
    for index in range(len(k)):
        x = r * k[index]
        left = int(x)
        t = x - left
        value = load(table, (left, 0))
        rise = load(table, (left + 1, 0)) - value
        bend = (load(table, (left, 1)) - rise) * (1 - t) + (rise - load(table, (left + 1, 1))) * t
        store(result, (index,), value + (rise + bend * (1 - t)) * t)
