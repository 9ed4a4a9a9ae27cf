"""The kernels of inpainting: resampling and relaxing runs of a map, a register of pixels at a time.

The maps are one scalar, or Q and U. The latter are the parts of the complex number Q + iU, which
rotates as it is parallel-transported along a ring. A scalar takes the real parts of the same
factors, with no rotation. So a block has one register for each map, and `parts` indexes those.
See `interpolation` for runs, pieces and samples.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from xmodal.core.compiled.jit import lean_kernel
from xmodal.core.compiled.simd import (
    BlockValue,
    add_product,
    aligned_zeros,
    conjugate,
    count_lanes,
    entries,
    lanes_of,
    load,
    span,
    times,
    zeros,
)
from xmodal.core.compiled.simd_runs import (
    each_twice,
    each_twice_lagging,
    every_other,
    first_lane,
    last_lane,
    load_run,
    solve_recurrence,
    store_run,
)
from xmodal.core.grids.grid import Grid
from xmodal.core.grids.interpolation import Sampling
from xmodal.core.types import Floats, Ints

_Maps = tuple[Floats, ...]

_TWO_COLUMNS = (0, 1)
_THREE_COLUMNS = (0, 1, 2)
_SERIES_TERMS = 6  # of the Taylor series for cos x and sin x / x, where x is at most π/2
_SMALL_ANGLE = 0.03  # below which two terms are good to 3e-8
_MOST_OVERSHOOT = 0.75

# The rows of the table of `_constant_registers`. Each is a pair of registers.
_LANE_NUMBER = 0  # the number k of each lane
_ONE_IN_FIRST_LANE = 1
_FRACTION = 2  # k ratio − ⌊(k + lag) ratio⌋, in two rows for the lags 0 and 1
_REAL_UNIT = 4
_IMAGINARY_UNIT = 5
_SERIES = 6  # the first of the rows of Taylor coefficients, of cos x and of sin x / x in x²


class _Factors(NamedTuple):
    """The numbers that the kernels multiply by, in the precision of the maps.

    Attributes
    ----------
    west
        The complex weight of a western neighbour that is transported by half a pixel, shape
        (target ring, source, 2). That of an eastern neighbour is its conjugate.
    constants
        The table of `_constant_registers`.
    """

    west: Floats
    constants: Floats


class Resampling(NamedTuple):
    """A `sampling`, with its `factors` for maps of one number and precision."""

    sampling: Sampling
    factors: _Factors


class Sweeps(NamedTuple):
    """The plan of some sweeps of successive over-relaxation.

    Attributes
    ----------
    factors
        The factors for the samples of the rings above and below a pixel.
    east
        The complex weight of a pixel's eastern neighbour in its ring, shape (ring, 2). That of the
        western neighbour is its conjugate.
    overshoot
        The relaxation factor minus one.
    schedule
        The first and the last + 1 piece of each visit to a ring, in order; shape (visit, 2).
    """

    factors: _Factors
    east: Floats
    overshoot: float
    schedule: Ints


class _SourceRing(NamedTuple):
    """All that a kernel needs to sample one source ring along one piece.

    Attributes
    ----------
    west, east, lag, drift, rotation
        The entries of the `Sampling` for this piece and ring.
    factor
        The entry of `_Factors.west`, in every lane.
    distance
        How far each of the piece's first register of pixels is from its western neighbour.
    west_weight, east_weight
        The weights of the two neighbours of each of those pixels.
    """

    west: int
    east: int
    lag: int
    drift: float
    rotation: float
    factor: BlockValue
    distance: BlockValue
    west_weight: BlockValue
    east_weight: BlockValue


class _Neighbourhood(NamedTuple):
    """All that a kernel needs to relax one piece, apart from each pixel's western neighbour.

    Attributes
    ----------
    above, below
        The rings on either side.
    pixel, east_pixel
        The index in a map of the piece's first pixel, and of its eastern neighbour.
    east_weight, overshoot
        The weight of an eastern neighbour, and minus the weight of a pixel's old value.
    """

    above: _SourceRing
    below: _SourceRing
    pixel: int
    east_pixel: int
    east_weight: BlockValue
    overshoot: float


def clear(maps: Sequence[Floats], grid: Grid, runs: Ints) -> None:
    """Set the pixels of the `runs`, rows of (ring, first, stop), to zero in each of the `maps`."""
    for values in maps:
        _clear_runs(values, grid.start, runs)


def plan_resampling(maps: Sequence[Floats], sampling: Sampling) -> Resampling:
    """Plan to apply `sampling` to `maps`, or to any others of their number and precision."""
    return Resampling(sampling, _make_factors(maps, sampling, sampling.weight))


def resample(maps: Sequence[Floats], plan: Resampling, out: Sequence[Floats], grid: Grid) -> None:
    """Interpolate `maps`, one scalar or Q and U, to the pixels that the `plan` is for.

    The results go to the maps `out` on the target `grid`, whose other pixels stay as they are.
    """
    _resample_pieces(tuple(maps), plan.sampling, plan.factors, tuple(out), grid.start)


def plan_sweeps(
    maps: Sequence[Floats],
    grid: Grid,
    across: Sampling,
    along: Floats,
    screening: float,
    sweeps: int,
) -> Sweeps:
    """Plan `sweeps` sweeps of successive over-relaxation towards ∇²f = `screening` f.

    A visit replaces f by (1 + overshoot) f̄ − overshoot f, where f̄ solves the equation at that
    pixel, given its neighbours.

    Parameters
    ----------
    maps
        Only their number and precision matter. The plan serves any maps like them.
    across
        The samples of the rings above and below the pixels to relax, with their weights in ∇².
    along
        The weight in ∇² of each of a pixel's two neighbours in its ring, shape (ring,).
    """
    overshoot = min(math.exp(-4 / sweeps), _MOST_OVERSHOOT)  # as much as dies out by the last sweep
    gain = (1 + overshoot) / (across.weight.sum(axis=1) + 2 * along + screening)
    half_spin = len(maps) - 1
    east = gain * along * np.exp(4j * np.pi * half_spin / grid.size * np.cos(grid.theta))
    return Sweeps(
        factors=_make_factors(maps, across, gain[:, None] * across.weight),
        east=np.c_[east.real, east.imag].astype(maps[0].dtype),
        overshoot=overshoot,
        schedule=_schedule_visits(across.pieces, len(along), sweeps),
    )


def relax(maps: Sequence[Floats], grid: Grid, across: Sampling, sweeps: Sweeps) -> None:
    """Do the planned `sweeps` of over-relaxation on the pixels of `across`, in place in `maps`."""
    _relax_pieces(tuple(maps), grid, across, sweeps)


def _schedule_visits(pieces: Ints, ring_count: int, sweeps: int) -> Ints:
    """Return the range of `pieces` for each visit of a sweep to a ring, shape (visit, 2).

    Each sweep follows one ring behind the one before, while that ring is still in the cache.
    Visits before the first ring or after the last have empty ranges.
    """
    leading_ring = np.arange(ring_count + sweeps)
    visited_rings = (leading_ring[:, None] - np.arange(sweeps)).ravel()
    first_piece = np.searchsorted(pieces[:, 0], np.arange(ring_count + 1))
    return first_piece.take(visited_rings[:, None] + np.arange(2), mode="clip")


def _make_factors(maps: Sequence[Floats], sampling: Sampling, weight: Floats) -> _Factors:
    """Return the factors for sampling `maps`, with a `weight` of shape (target ring, source)."""
    dtype = maps[0].dtype
    half_spin = len(maps) - 1
    west = weight * np.exp(-0.5j * half_spin * sampling.rotation)
    west_parts = np.stack([west.real, west.imag], axis=2).astype(dtype)
    return _Factors(west_parts, _constant_registers(sampling.ratio, dtype))


@cache
def _constant_registers(ratio: float, dtype: np.dtype[Any]) -> Floats:
    """Return the constants that the kernels load, for `ratio` source pixels to a target pixel.

    The shape is (row, 2, lane), with the rows named from `_LANE_NUMBER` to `_SERIES`. The rows up
    to the fractions are real numbers, repeated in both registers so as to scale Q and U alike.
    """
    lane = np.arange(count_lanes(dtype))
    constants = aligned_zeros((_SERIES + _SERIES_TERMS, 2, len(lane)), dtype)
    constants[_LANE_NUMBER] = lane
    constants[_ONE_IN_FIRST_LANE, :, 0] = 1
    for lag in range(2):
        constants[_FRACTION + lag] = lane * ratio - np.floor((lane + lag) * ratio)
    constants[_REAL_UNIT, 0] = 1
    constants[_IMAGINARY_UNIT, 1] = 1
    for term in range(_SERIES_TERMS):
        constants[_SERIES + term, 0] = (-1) ** term / math.factorial(2 * term)
        constants[_SERIES + term, 1] = (-1) ** term / math.factorial(2 * term + 1)
    return constants


@lean_kernel
def _clear_runs(values: Floats, ring_starts: Ints, runs: Ints) -> None:
    """Set the pixels of each run (ring, first, stop) to zero, in a map with these `ring_starts`."""
    for run in range(len(runs)):
        ring, first, stop = entries(runs, (run, _THREE_COLUMNS))
        start = ring_starts[ring]
        for pixel in range(first, stop, lanes_of(values)):
            store_run((values,), start + pixel, stop - pixel, zeros(values, (0,)))


@lean_kernel
def _resample_pieces(
    maps: _Maps, sampling: Sampling, factors: _Factors, out: _Maps, ring_starts: Ints
) -> None:
    """Set each piece of `out` to the sum of its weighted samples of two or three rings of `maps`.

    `ring_starts` is the index in `out` of the first pixel of each target ring.
    """
    constants = factors.constants
    ratio = sampling.ratio
    last_source = sampling.weight.shape[1] - 1
    has_middle = last_source > 1
    for piece in range(len(sampling.pieces)):
        ring, first, stop = entries(sampling.pieces, (piece, _THREE_COLUMNS))
        above = _prepare_source(maps, sampling, factors, piece, ring, 0)
        middle = _prepare_source(maps, sampling, factors, piece, ring, 1) if has_middle else above
        below = _prepare_source(maps, sampling, factors, piece, ring, last_source)
        pixel = ring_starts[ring] + first
        for k in range(0, stop - first, lanes_of(constants)):
            remaining = stop - first - k
            total = _sample(maps, above, k, remaining, ratio, constants)
            total += _sample(maps, below, k, remaining, ratio, constants)
            if has_middle:
                total += _sample(maps, middle, k, remaining, ratio, constants)
            store_run(out, pixel + k, remaining, total)


@lean_kernel
def _relax_pieces(maps: _Maps, grid: Grid, across: Sampling, sweeps: Sweeps) -> None:
    """Over-relax the pieces of `across` in `maps`, ring by ring in the order of `sweeps`."""
    for visit in range(len(sweeps.schedule)):
        first_piece, stop_piece = entries(sweeps.schedule, (visit, _TWO_COLUMNS))
        if first_piece == stop_piece:
            continue
        ring = across.pieces[first_piece, 0]
        if sweeps.east[ring, 0] or sweeps.east[ring, 1]:
            _relax_coupled_ring(maps, grid, across, sweeps, ring, first_piece, stop_piece)
        else:
            _relax_uncoupled_ring(maps, grid, across, sweeps, ring, first_piece, stop_piece)


@lean_kernel
def _relax_uncoupled_ring(
    maps: _Maps,
    grid: Grid,
    across: Sampling,
    sweeps: Sweeps,
    ring: int,
    first_piece: int,
    stop_piece: int,
) -> None:
    """Over-relax the pieces of a `ring` whose pixels give no weight to their neighbours in it.

    Such are HEALPix's rings within about 20° of the equator, where most masks are widest.
    """
    constants = sweeps.factors.constants
    lanes = lanes_of(constants)
    for piece in range(first_piece, stop_piece):
        _, first, stop = entries(across.pieces, (piece, _THREE_COLUMNS))
        above = _prepare_source(maps, across, sweeps.factors, piece, ring, 0)
        below = _prepare_source(maps, across, sweeps.factors, piece, ring, 1)
        pixel = grid.start[ring] + first
        for k in range(0, stop - first, lanes):
            count = stop - first - k
            values = _sample(maps, above, k, count, 1.0, constants)
            values += _sample(maps, below, k, count, 1.0, constants)
            values = values - load_run(maps, pixel + k, count) * sweeps.overshoot
            store_run(maps, pixel + k, count, values)


@lean_kernel
def _relax_coupled_ring(
    maps: _Maps,
    grid: Grid,
    across: Sampling,
    sweeps: Sweeps,
    ring: int,
    first_piece: int,
    stop_piece: int,
) -> None:
    """Over-relax the pieces of a `ring` from west to east.

    Each pixel needs the new value of its western neighbour: f[k] = terms[k] + west_weight f[k − 1].
    That recurrence is solved for a whole register at once. The last pixel of the register before
    then adds to lane k with the weight west_weight^(k + 1).
    """
    factors, east_weights, overshoot, _ = sweeps
    parts = span(0, maps)
    constants = factors.constants
    lanes = lanes_of(constants)
    start = grid.start[ring]
    size = grid.size[ring]
    east_weight = load(east_weights, (ring, parts))
    west_weight = conjugate(east_weight)
    impulse = load(constants, (_ONE_IN_FIRST_LANE, parts)) * west_weight
    west_powers = solve_recurrence(impulse, west_weight)

    for piece in range(first_piece, stop_piece):
        _, first, stop = entries(across.pieces, (piece, _THREE_COLUMNS))
        above = _prepare_source(maps, across, factors, piece, ring, 0)
        below = _prepare_source(maps, across, factors, piece, ring, 1)
        # The neighbours wrap round at the ends of the ring.
        west_pixel = start + (first if first else size) - 1
        values = first_lane(load_run(maps, west_pixel, 1))
        pixel = start + first
        east_pixel = start + (first + 1 if first + 1 < size else 0)
        nearby = _Neighbourhood(above, below, pixel, east_pixel, east_weight, overshoot)

        next_terms = _known_terms(maps, nearby, 0, stop - first, constants)
        for k in range(0, stop - first, lanes):
            terms = next_terms
            remaining = stop - first - k
            # The next terms are begun early, and with no mask where they fill a register.
            if remaining >= 2 * lanes:
                next_terms = _known_terms(maps, nearby, k + lanes, lanes, constants)
            elif remaining > lanes:
                next_terms = _known_terms(maps, nearby, k + lanes, remaining - lanes, constants)
            within_register = solve_recurrence(terms, west_weight)
            values = add_product(within_register, west_powers, last_lane(values))
            store_run(maps, pixel + k, remaining, values)


@lean_kernel
def _known_terms(
    maps: _Maps, nearby: _Neighbourhood, k: int, count: int, constants: Floats
) -> BlockValue:
    """Return the relaxed values of a register of pixels, without their western neighbours' part.

    The register has up to `count` pixels, from the k-th of the piece on. The terms are the samples
    of the rings above and below, the eastern neighbour, and −overshoot times the old value.
    """
    from_ring = times(nearby.east_weight, load_run(maps, nearby.east_pixel + k, count))
    from_ring = from_ring - load_run(maps, nearby.pixel + k, count) * nearby.overshoot
    from_above = _sample(maps, nearby.above, k, count, 1.0, constants)
    from_below = _sample(maps, nearby.below, k, count, 1.0, constants)
    return from_above + from_below + from_ring


@lean_kernel
def _prepare_source(
    maps: _Maps, sampling: Sampling, factors: _Factors, piece: int, ring: int, source: int
) -> _SourceRing:
    """Gather what `_sample` needs of one source ring, once for a `piece` of the target `ring`.

    `source` counts among the two or three rings that the target ring draws on.
    """
    parts = span(0, maps)
    constants = factors.constants
    west, east, lag = entries(sampling.neighbours, (piece, source, _THREE_COLUMNS))
    drift = entries(sampling.drift, (ring, source))[0]
    rotation = entries(sampling.rotation, (ring, source))[0]
    drifted = load(constants, (_LANE_NUMBER, parts)) * drift
    distance = drifted + load(constants, (_FRACTION + lag, parts))
    distance = distance + entries(sampling.distance, (piece, source))[0]
    factor = load(factors.west, (ring, source, parts))
    west_weight, east_weight = _neighbour_weights(factor, distance, rotation, constants, parts)
    return _SourceRing(west, east, lag, drift, rotation, factor, distance, west_weight, east_weight)


@lean_kernel
def _sample(
    maps: _Maps, source: _SourceRing, k: int, count: int, ratio: float, constants: Floats
) -> BlockValue:
    """Return the weighted samples of a `source` ring of `maps` at a register of target pixels.

    The register has up to `count` pixels, from the k-th of the piece on. `ratio` is the nominal
    number of source pixels to a target pixel. If it is exact, all registers have the same weights.
    """
    west_weight = source.west_weight
    east_weight = source.east_weight
    if k and source.drift:
        distance = source.distance + k * source.drift
        west_weight, east_weight = _neighbour_weights(
            source.factor, distance, source.rotation, constants, span(0, maps)
        )
    shift = (int(2 * ratio) * k) >> 1  # k ratio, in integer arithmetic
    lanes = lanes_of(constants)
    west_values = _load_spaced(maps, source.west + shift, count, ratio, source.lag, lanes)
    from_west = times(west_weight, west_values)
    east_values = _load_spaced(maps, source.east + shift, count, ratio, source.lag, lanes)
    return add_product(from_west, east_weight, east_values)


@lean_kernel
def _neighbour_weights(
    factor: BlockValue,
    distance: BlockValue,
    rotation: float,
    constants: Floats,
    parts: tuple[int, ...],
) -> tuple[BlockValue, BlockValue]:
    """Return the weights of the western and the eastern neighbour in a linear interpolation.

    The points lie `distance` pixels east of their western neighbours. `factor` is the ring's weight
    times the transport of a western neighbour to the midpoint. Q + iU is then transported from
    there to each point, and turns by `rotation` for each pixel to the west.
    """
    west_weight = factor - factor * distance
    east_weight = conjugate(factor) * distance
    if len(parts) > 1:
        angle = (distance - 0.5) * -rotation
        from_midpoint = _exp_i(angle, abs(rotation) / 2, constants, parts)
        west_weight = times(west_weight, from_midpoint)
        east_weight = times(east_weight, from_midpoint)
    return west_weight, east_weight


@lean_kernel
def _load_spaced(
    maps: _Maps, start: int, count: int, ratio: float, lag: int, lanes: int
) -> BlockValue:
    """Return a block with the pixel `start` + ⌊(k + `lag`) `ratio`⌋ in each lane k below `count`.

    `ratio` is 1/2, 1 or 2, and only with 1/2 can `lag` be 1. A register has `lanes` lanes.
    """
    if ratio == 1:
        return load_run(maps, start, count)
    if ratio < 1:
        values = load_run(maps, start, (count + lag + 1) // 2)
        return each_twice_lagging(values) if lag else each_twice(values)
    extent = 2 * count - 1
    return every_other(load_run(maps, start, extent), load_run(maps, start + lanes, extent - lanes))


@lean_kernel
def _exp_i(
    angle: BlockValue, largest_angle: float, constants: Floats, parts: tuple[int, ...]
) -> BlockValue:
    """Return exp(i `angle`) by Taylor series, for an angle that is in both registers of a block.

    Horner's rule gives cos x in one register and sin x / x in the other. Two terms are enough if
    `largest_angle`, a bound on the size of the angle, is small.
    """
    term_count = 2 if largest_angle < _SMALL_ANGLE else _SERIES_TERMS
    last_row = _SERIES + term_count - 1
    series = load(constants, (last_row, parts))
    square = angle * angle
    for row in range(last_row - 1, _SERIES - 1, -1):
        series = series * square + load(constants, (row, parts))
    one_and_angle = (
        load(constants, (_REAL_UNIT, parts)) + load(constants, (_IMAGINARY_UNIT, parts)) * angle
    )
    return series * one_and_angle
