"""Resampling and relaxing the runs of a map, a register of pixels at a time.

The maps are one scalar, or Q and U. Those are the parts of a complex number, which is turned as it
is carried along a ring; a scalar takes the real parts of the same factors, for no turn.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xmodal.core.grid import Grid
from xmodal.core.jit import lean_kernel
from xmodal.core.sampling import Sampling
from xmodal.core.simd import add_product, conjugate, count_lanes, entries, load, span, times, zeros
from xmodal.core.simd_runs import (
    each_twice,
    every_other,
    first_lane,
    last_lane,
    load_run,
    scan,
    store_run,
)
from xmodal.core.types import Floats, Ints

_Maps = tuple[Floats, ...]

_TERMS = 6  # of the series for cos x and sin x / x; x is at most π/2
_SMALL_ANGLE = 0.03  # for which two terms are good to 3e-8
_LANE, _FIRST, _FRACTION, _REAL, _IMAGINARY, _SERIES = range(6)


class _Factors(NamedTuple):
    """In the maps' precision: of each link's western pixel, shape (link, 2), and some registers.

    `registers` (kind, 2, lane) holds each lane's number k, whether it is the first, the fraction
    of k `ratio`, the numbers 1 and i, and the terms of the two series.
    """

    west: Floats
    registers: Floats


def clear(maps: Sequence[Floats], grid: Grid, runs: Ints) -> None:
    """Set the `runs` to zero."""
    for values in maps:
        _clear(values, grid.start[runs[:, :1]] + runs[:, 1:])


def add_samples(
    maps: Sequence[Floats], sampling: Sampling, out: Sequence[Floats], grid: Grid
) -> None:
    """Add the samples of `maps` to `out`, which is on the target `grid`."""
    factors = _find_factors(maps, sampling, sampling.weight)
    _add_all_samples(tuple(maps), sampling, factors, tuple(out), grid.start)


def relax(
    maps: Sequence[Floats],
    grid: Grid,
    runs: Ints,
    across: Sampling,
    along: Floats,
    screening: float,
    sweeps: int,
) -> None:
    """Sweep the `runs` towards ∇²f = `screening` f, by successive over-relaxation.

    ∇² weighs the samples `across` the rings, and by `along` (ring) the two neighbours in a ring.
    """
    overshoot = min(math.exp(-4 / sweeps), 0.75)  # as much as dies out by the last sweep
    gain = (1 + overshoot) / (across.weight.sum(axis=1) + 2 * along + screening)
    east = gain * along * np.exp(4j * np.pi * (len(maps) - 1) / grid.size * np.cos(grid.theta))
    dtype, factors = maps[0].dtype, _find_factors(maps, across, gain[:, None] * across.weight)
    totals = tuple(np.zeros((len(maps), grid.size.max()), dtype))
    steps = np.c_[east.real, east.imag].astype(dtype)
    _relax(tuple(maps), grid, runs, across, factors, steps, overshoot, sweeps, totals)


def _find_factors(maps: Sequence[Floats], sampling: Sampling, weight: Floats) -> _Factors:
    dtype, west = maps[0].dtype, weight * np.exp(-0.5j * (len(maps) - 1) * sampling.turn)
    lane = np.arange(count_lanes(dtype))
    registers = np.zeros((_SERIES + _TERMS, 2, len(lane)), dtype)
    registers[_LANE], registers[_FRACTION] = lane, lane * sampling.ratio % 1
    registers[_FIRST, :, 0] = registers[_REAL, 0] = registers[_IMAGINARY, 1] = 1
    for n in range(2 * _TERMS):
        registers[_SERIES + n // 2, n % 2] = (-1) ** (n // 2) / math.factorial(n)
    return _Factors(np.c_[west.real.ravel(), west.imag.ravel()].astype(dtype), registers)


@lean_kernel
def _clear(values: Floats, ranges: Ints) -> None:
    for first, stop in ranges:
        values[first:stop] = 0


@lean_kernel
def _add_all_samples(
    maps: _Maps, sampling: Sampling, factors: _Factors, out: _Maps, start: Ints
) -> None:
    for ring in range(len(start)):
        _add_ring(maps, sampling, factors, ring, out, start[ring])


@lean_kernel
def _relax(
    maps: _Maps,
    grid: Grid,
    runs: Ints,
    across: Sampling,
    factors: _Factors,
    steps: Floats,
    overshoot: float,
    sweeps: int,
    totals: _Maps,
) -> None:
    """`steps` (ring, 2) weighs the eastern neighbour, and `totals` is a ring of zeros."""
    parts, lanes = span(0, maps), factors.registers.shape[2]
    for _ in range(sweeps):
        sampled = -1
        for ring, first, stop in runs:
            if ring != sampled:
                _add_ring(maps, across, factors, ring, totals, 0)
                sampled = ring
            start, size, east = grid.start[ring], grid.size[ring], load(steps, (ring, parts))
            west = conjugate(east)
            # Each pixel waits for its western neighbour, so a register is solved for as a whole.
            carried = first_lane(load_run(maps, start + (first if first else size) - 1, 1))
            powers = scan(load(factors.registers, (_FIRST, parts)) * west, west)
            for k in range(first, stop, lanes):
                count, ahead = stop - k, start + (k + 1 if k + 1 < size else 0)
                terms = load_run(totals, k, count) - load_run(maps, start + k, count) * overshoot
                terms = add_product(terms, east, load_run(maps, ahead, count))
                values = add_product(scan(terms, west), powers, carried)
                store_run(maps, start + k, count, values)
                store_run(totals, k, count, zeros(steps, (parts,)))
                carried = last_lane(values)


@lean_kernel
def _add_ring(
    maps: _Maps, sampling: Sampling, factors: _Factors, ring: int, out: _Maps, start: int
) -> None:
    """Add the samples for one target ring to `out`, in which it begins at `start`."""
    registers, parts, ratio = factors.registers, span(0, maps), sampling.ratio
    lanes, sources = registers.shape[2], sampling.weight.shape[1]
    for source in range(sources):
        drift, turn = sampling.drift[ring, source], sampling.turn[ring, source]
        link = ring * sources + source
        factor = load(factors.west, (link, parts))
        near = far = factor
        spread = load(registers, (_LANE, parts)) * drift + load(registers, (_FRACTION, parts))
        for piece in range(sampling.edges[link], sampling.edges[link + 1]):
            first, length, west, east = entries(sampling.pieces, (piece, (0, 1, 2, 3)))
            for k in range(0, length, lanes):
                if k == 0 or drift:
                    beyond = spread + (sampling.beyond[piece] + k * drift)
                    near, far = factor - factor * beyond, conjugate(factor) * beyond
                    if len(maps) > 1:  # both neighbours have been carried half way
                        rest = _rotation((beyond - 0.5) * -turn, abs(turn) / 2, registers, parts)
                        near, far = times(near, rest), times(far, rest)
                count, shift, at = length - k, int(2 * ratio) * k // 2, start + first + k
                western = _load_spaced(maps, west + shift, count, ratio, lanes)
                eastern = _load_spaced(maps, east + shift, count, ratio, lanes)
                total = add_product(load_run(out, at, count), near, western)
                store_run(out, at, count, add_product(total, far, eastern))


@lean_kernel
def _load_spaced(maps: _Maps, start: int, count: int, ratio: float, lanes: int) -> Any:
    """The pixels `start` + ⌊k `ratio`⌋, for k below `count`."""
    if ratio == 1:
        return load_run(maps, start, count)
    if ratio < 1:
        return each_twice(load_run(maps, start, (count + 1) // 2))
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
