"""Resampling and relaxing the runs of a map, a register of pixels at a time.

The maps are one scalar, or Q and U. Those are the parts of a complex number, which is turned as it
is carried along a ring; a scalar takes the real parts of the same factors, for no turn.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from xmodal.core.grid import Grid
from xmodal.core.jit import lean_kernel
from xmodal.core.sampling import Sampling
from xmodal.core.simd import (
    add_product,
    aligned_zeros,
    conjugate,
    count_lanes,
    entries,
    load,
    span,
    store,
    times,
    zeros,
)
from xmodal.core.simd_runs import (
    each_twice,
    each_twice_lagging,
    every_other,
    first_lane,
    last_lane,
    load_run,
    scan,
    store_run,
)
from xmodal.core.types import Floats, Ints

_Maps = tuple[Floats, ...]

_THREE = (0, 1, 2)
_TERMS = 6  # of the series for cos x and sin x / x; x is at most π/2
_SMALL_ANGLE = 0.03  # for which two terms are good to 3e-8
_LANE, _FIRST, _FRACTION, _LAGGING_FRACTION, _REAL, _IMAGINARY, _SERIES = range(7)


class _Factors(NamedTuple):
    """What the kernels multiply by, in the maps' precision.

    Parameters
    ----------
    west
        The weight of a western neighbour that is carried half a pixel; (target ring, source, 2).
    registers
        Shape (kind, 2, lane): each lane's number k, whether it is the first, k `ratio` less the
        shift of its neighbours, the numbers 1 and i, and the terms of the two series.
    current
        Room for the weights of a register's neighbours, shape (source, side, 2, lane).
    """

    west: Floats
    registers: Floats
    current: Floats


def clear(maps: Sequence[Floats], grid: Grid, runs: Ints) -> None:
    """Set the `runs` to zero."""
    for values in maps:
        _clear(values, grid.start[runs[:, :1]] + runs[:, 1:])


def resample(maps: Sequence[Floats], sampling: Sampling, out: Sequence[Floats], grid: Grid) -> None:
    """Set the runs of `out`, which is on the target `grid`, to the samples of `maps`."""
    factors = _find_factors(maps, sampling, sampling.weight)
    _resample(tuple(maps), sampling, factors, tuple(out), grid.start)


def relax(
    maps: Sequence[Floats],
    grid: Grid,
    across: Sampling,
    along: Floats,
    screening: float,
    sweeps: int,
) -> None:
    """Sweep some runs towards ∇²f = `screening` f, by successive over-relaxation.

    ∇² weighs their samples `across` the rings, and by `along` (ring) the two neighbours in a ring.
    """
    overshoot = min(math.exp(-4 / sweeps), 0.75)  # as much as dies out by the last sweep
    gain = (1 + overshoot) / (across.weight.sum(axis=1) + 2 * along + screening)
    east = gain * along * np.exp(4j * np.pi * (len(maps) - 1) / grid.size * np.cos(grid.theta))
    dtype, factors = maps[0].dtype, _find_factors(maps, across, gain[:, None] * across.weight)
    steps = np.c_[east.real, east.imag].astype(dtype)
    # Each sweep follows one ring behind the one before, while that ring is still in the cache.
    rings = (np.arange(len(along) + sweeps)[:, None] - np.arange(sweeps)).ravel()
    edges = np.searchsorted(across.pieces[:, 0], np.arange(len(along) + 1))
    turns = edges.take(rings[:, None] + np.arange(2), mode="clip")
    _relax(tuple(maps), grid, across, factors, steps, overshoot, turns)


def _find_factors(maps: Sequence[Floats], sampling: Sampling, weight: Floats) -> _Factors:
    dtype, west = maps[0].dtype, weight * np.exp(-0.5j * (len(maps) - 1) * sampling.turn)
    current = aligned_zeros((weight.shape[1], 2, 2, count_lanes(dtype)), dtype)
    parts = np.stack([west.real, west.imag], axis=2).astype(dtype)
    return _Factors(parts, _registers(sampling.ratio, dtype), current)


@cache
def _registers(ratio: float, dtype: np.dtype[Any]) -> Floats:
    lane = np.arange(count_lanes(dtype))
    registers = aligned_zeros((_SERIES + _TERMS, 2, len(lane)), dtype)
    registers[_LANE] = lane
    for lag in range(2):
        registers[_FRACTION + lag] = lane * ratio - np.floor((lane + lag) * ratio)
    registers[_FIRST, :, 0] = registers[_REAL, 0] = registers[_IMAGINARY, 1] = 1
    for n in range(2 * _TERMS):
        registers[_SERIES + n // 2, n % 2] = (-1) ** (n // 2) / math.factorial(n)
    return registers


@lean_kernel
def _clear(values: Floats, ranges: Ints) -> None:
    for first, stop in ranges:
        values[first:stop] = 0


@lean_kernel
def _resample(maps: _Maps, sampling: Sampling, factors: _Factors, out: _Maps, start: Ints) -> None:
    for piece in range(len(sampling.pieces)):
        ring, first, stop = entries(sampling.pieces, (piece, _THREE))
        for k in range(0, stop - first, factors.registers.shape[2]):
            count = stop - first - k
            total = _sum_samples(maps, sampling, factors, piece, k, count)
            store_run(out, start[ring] + first + k, count, total)


@lean_kernel
def _relax(
    maps: _Maps,
    grid: Grid,
    across: Sampling,
    factors: _Factors,
    steps: Floats,
    overshoot: float,
    turns: Ints,
) -> None:
    """`steps` (ring, 2) weighs the eastern neighbour, and `turns` has ranges of pieces in order."""
    parts, lanes = span(0, maps), factors.registers.shape[2]
    for turn in range(len(turns)):
        for piece in range(turns[turn, 0], turns[turn, 1]):
            ring, first, stop = entries(across.pieces, (piece, _THREE))
            start, size, east = grid.start[ring], grid.size[ring], load(steps, (ring, parts))
            west = conjugate(east)
            # Each pixel waits for its western neighbour, so a register is solved for as a whole.
            values = first_lane(load_run(maps, start + (first if first else size) - 1, 1))
            powers = scan(load(factors.registers, (_FIRST, parts)) * west, west)
            for k in range(first, stop, lanes):
                count, ahead = stop - k, start + (k + 1 if k + 1 < size else 0)
                terms = _sum_samples(maps, across, factors, piece, k - first, count)
                terms = terms - load_run(maps, start + k, count) * overshoot
                terms = add_product(terms, east, load_run(maps, ahead, count))
                values = add_product(scan(terms, west), powers, last_lane(values))
                store_run(maps, start + k, count, values)


@lean_kernel
def _sum_samples(
    maps: _Maps, sampling: Sampling, factors: _Factors, piece: int, k: int, count: int
) -> Any:
    """For the register of pixels from the k-th of a piece on; those before it come first."""
    (weights, registers, current), ring = factors, sampling.pieces[piece, 0]
    parts, ratio, lanes = span(0, maps), sampling.ratio, registers.shape[2]
    total, shift = zeros(registers, (parts,)), int(2 * ratio) * k // 2
    for source in range(len(current)):
        west, east, lag = entries(sampling.neighbours, (piece, source, _THREE))
        drift, turn = sampling.drift[ring, source], sampling.turn[ring, source]
        if k == 0 or drift:
            beyond = load(registers, (_LANE, parts)) * drift + load(
                registers, (_FRACTION + lag, parts)
            )
            beyond = beyond + (sampling.beyond[piece, source] + k * drift)
            factor = load(weights, (ring, source, parts))
            near, far = factor - factor * beyond, conjugate(factor) * beyond
            if len(maps) > 1:  # both neighbours have been carried half way
                rest = _rotation((beyond - 0.5) * -turn, abs(turn) / 2, registers, parts)
                near, far = times(near, rest), times(far, rest)
            store(current, (source, 0, parts), near)
            store(current, (source, 1, parts), far)
        for side, pixel in enumerate((west, east)):
            values = _load_spaced(maps, pixel + shift, count, ratio, lag, lanes)
            total = add_product(total, load(current, (source, side, parts)), values)
    return total


@lean_kernel
def _load_spaced(maps: _Maps, start: int, count: int, ratio: float, lag: int, lanes: int) -> Any:
    """The pixels `start` + ⌊(k + `lag`) `ratio`⌋, for k below `count`."""
    if ratio == 1:
        return load_run(maps, start, count)
    if ratio < 1:
        values = load_run(maps, start, (count + lag + 1) // 2)
        return each_twice_lagging(values) if lag else each_twice(values)
    reach = 2 * count - 1
    return every_other(load_run(maps, start, reach), load_run(maps, start + lanes, reach - lanes))


@lean_kernel
def _rotation(angle: Any, most: float, registers: Floats, parts: tuple[int, ...]) -> Any:
    """exp(i angle), for an angle that is in both registers of a block, and at `most` so large."""
    last = _SERIES + (1 if most < _SMALL_ANGLE else _TERMS - 1)
    series, square = load(registers, (last, parts)), angle * angle
    for term in range(last - 1, _SERIES - 1, -1):
        series = series * square + load(registers, (term, parts))
    return series * (load(registers, (_REAL, parts)) + load(registers, (_IMAGINARY, parts)) * angle)
