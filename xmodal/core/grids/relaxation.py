"""Resampling and relaxing the runs of a map, a register of pixels at a time.

The maps are one scalar, or Q and U. Those are the parts of a complex number, which is turned as it
is carried along a ring; a scalar takes the real parts of the same factors, for no turn.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from xmodal.core.compiled.jit import lean_kernel
from xmodal.core.compiled.simd import (
    add_product,
    aligned_zeros,
    conjugate,
    count_lanes,
    entries,
    lanes_of,
    load,
    span,
    times,
)
from xmodal.core.compiled.simd_runs import (
    each_twice,
    each_twice_lagging,
    every_other,
    first_lane,
    last_lane,
    load_run,
    scan,
    store_run,
)
from xmodal.core.grids.grid import Grid
from xmodal.core.grids.interpolation import Sampling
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
    """

    west: Floats
    registers: Floats


class Sweeps(NamedTuple):
    """`steps` (ring, 2) weighs the eastern neighbour, and each of `turns` is a ring's pieces."""

    factors: _Factors
    steps: Floats
    overshoot: float
    turns: Ints


def clear(maps: Sequence[Floats], grid: Grid, runs: Ints) -> None:
    """Set the `runs` to zero."""
    for values in maps:
        _clear(values, grid.start[runs[:, :1]] + runs[:, 1:])


def resample(maps: Sequence[Floats], sampling: Sampling, out: Sequence[Floats], grid: Grid) -> None:
    """Set the runs of `out`, which is on the target `grid`, to the samples of `maps`."""
    factors = _find_factors(maps, sampling, sampling.weight)
    _resample(tuple(maps), sampling, factors, tuple(out), grid.start)


def plan_sweeps(
    maps: Sequence[Floats],
    grid: Grid,
    across: Sampling,
    along: Floats,
    screening: float,
    sweeps: int,
) -> Sweeps:
    """Towards ∇²f = `screening` f, for any maps of the number and the precision of these.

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
    return Sweeps(factors, steps, overshoot, turns)


def relax(maps: Sequence[Floats], grid: Grid, across: Sampling, sweeps: Sweeps) -> None:
    """Sweep the runs of `across`, by successive over-relaxation."""
    _relax(tuple(maps), grid, across, sweeps)


def _find_factors(maps: Sequence[Floats], sampling: Sampling, weight: Floats) -> _Factors:
    dtype, west = maps[0].dtype, weight * np.exp(-0.5j * (len(maps) - 1) * sampling.turn)
    parts = np.stack([west.real, west.imag], axis=2).astype(dtype)
    return _Factors(parts, _registers(sampling.ratio, dtype))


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
    """From two source rings, or from three."""
    registers, ratio, last = factors.registers, sampling.ratio, sampling.weight.shape[1] - 1
    for piece in range(len(sampling.pieces)):
        ring, first, stop = entries(sampling.pieces, (piece, _THREE))
        above = _find_source(maps, sampling, factors, piece, ring, 0)
        middle = _find_source(maps, sampling, factors, piece, ring, 1) if last > 1 else above
        below = _find_source(maps, sampling, factors, piece, ring, last)
        pixel = start[ring] + first
        for k in range(0, stop - first, lanes_of(registers)):
            count = stop - first - k
            total = _sample(maps, above, k, count, ratio, registers)
            total += _sample(maps, below, k, count, ratio, registers)
            if last > 1:
                total += _sample(maps, middle, k, count, ratio, registers)
            store_run(out, pixel + k, count, total)


@lean_kernel
def _relax(maps: _Maps, grid: Grid, across: Sampling, sweeps: Sweeps) -> None:
    factors, steps, overshoot, turns = sweeps
    parts, registers = span(0, maps), factors.registers
    for turn in range(len(turns)):
        if turns[turn, 0] == turns[turn, 1]:
            continue
        ring = across.pieces[turns[turn, 0], 0]
        start, size, east = grid.start[ring], grid.size[ring], load(steps, (ring, parts))
        # Each pixel waits for its western neighbour, so a register is solved for as a whole.
        west = conjugate(east)
        powers = scan(load(registers, (_FIRST, parts)) * west, west)
        for piece in range(turns[turn, 0], turns[turn, 1]):
            _, first, stop = entries(across.pieces, (piece, _THREE))
            above = _find_source(maps, across, factors, piece, ring, 0)
            below = _find_source(maps, across, factors, piece, ring, 1)
            values = first_lane(load_run(maps, start + (first if first else size) - 1, 1))
            pixel, ahead = start + first, start + (first + 1 if first + 1 < size else 0)
            stencil, lanes = (above, below, pixel, ahead, east, overshoot), lanes_of(registers)
            later = _known_terms(maps, stencil, 0, stop - first, registers)
            for k in range(0, stop - first, lanes):
                # The next terms are begun early, and with no mask where they fill a register.
                terms, count = later, stop - first - k
                if count >= 2 * lanes:
                    later = _known_terms(maps, stencil, k + lanes, lanes, registers)
                elif count > lanes:
                    later = _known_terms(maps, stencil, k + lanes, count - lanes, registers)
                values = add_product(scan(terms, west), powers, last_lane(values))
                store_run(maps, pixel + k, count, values)


@lean_kernel
def _known_terms(maps: _Maps, stencil: Any, k: int, count: int, registers: Floats) -> Any:
    """The new values from the k-th of a piece on, but for those of their western neighbours."""
    above, below, pixel, ahead, east, overshoot = stencil
    along = times(east, load_run(maps, ahead + k, count))
    along = along - load_run(maps, pixel + k, count) * overshoot
    terms = _sample(maps, above, k, count, 1.0, registers)
    return terms + _sample(maps, below, k, count, 1.0, registers) + along


@lean_kernel
def _find_source(
    maps: _Maps, sampling: Sampling, factors: _Factors, piece: int, ring: int, source: int
) -> Any:
    """All that `_sample` needs of one source ring, found once for a piece."""
    parts, registers = span(0, maps), factors.registers
    west, east, lag = entries(sampling.neighbours, (piece, source, _THREE))
    (drift,), (turn,) = (
        entries(sampling.drift, (ring, source)),
        entries(sampling.turn, (ring, source)),
    )
    beyond = load(registers, (_LANE, parts)) * drift + load(registers, (_FRACTION + lag, parts))
    beyond = beyond + entries(sampling.beyond, (piece, source))[0]
    factor = load(factors.west, (ring, source, parts))
    first = _weigh(factor, beyond, turn, registers, parts)
    return (west, east, lag), (drift, turn), (factor, beyond), first


@lean_kernel
def _sample(maps: _Maps, source: Any, k: int, count: int, ratio: float, registers: Floats) -> Any:
    """The weighted samples of a `source`, at a register of pixels from the k-th of a piece on."""
    (west, east, lag), (drift, turn), (factor, beyond), (near, far) = source
    if k and drift:
        near, far = _weigh(factor, beyond + k * drift, turn, registers, span(0, maps))
    shift, lanes = (int(2 * ratio) * k) >> 1, lanes_of(registers)
    total = times(near, _load_spaced(maps, west + shift, count, ratio, lag, lanes))
    return add_product(total, far, _load_spaced(maps, east + shift, count, ratio, lag, lanes))


@lean_kernel
def _weigh(factor: Any, beyond: Any, turn: float, registers: Floats, parts: tuple[int, ...]) -> Any:
    """The weights of the western and the eastern neighbour of points so far `beyond` the first."""
    near, far = factor - factor * beyond, conjugate(factor) * beyond
    if len(parts) > 1:  # both neighbours have been carried half way
        rest = _rotation((beyond - 0.5) * -turn, abs(turn) / 2, registers, parts)
        near, far = times(near, rest), times(far, rest)
    return near, far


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
