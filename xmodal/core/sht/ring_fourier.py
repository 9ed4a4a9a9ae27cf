"""Between phases and pixels, for one register of rings.

A ring and its mirror image are the real and imaginary parts of one complex transform. Where the
lanes differ in size n, as in HEALPix's caps, each sum is a convolution with the *chirp*
w_t = exp(iπt²/n), since 2mk = m² + k² − (k − m)² (Bluestein 1970). One length then serves them all.
"""

import math
from typing import NamedTuple

import ducc0
import numpy as np

from xmodal.core.compiled.fft import FourierPlan, fourier_transform
from xmodal.core.compiled.jit import kernel, lean_kernel
from xmodal.core.compiled.simd import (
    PARTS,
    add_to,
    conjugate,
    lanes_of,
    load,
    load_like,
    prefetch,
    span,
    store,
    times,
    times_i,
    zeros,
)
from xmodal.core.compiled.simd_runs import each_lane, load_run, store_run, transposed
from xmodal.core.types import Floats, Ints

TABLES = 6
"""Work arrays (point, 2, lane): two transforms, e^{imφ₀}, the chirp, its spectrum, and a tile."""
TILE = 64
"""Pixels that move between lanes and rings at a time; the arrays have so many spare points."""

_EXACT_EVERY = 128  # points, between which rounding grows to 5e-13 in a chirp


class Lanes(NamedTuple):
    """One register of a `Band`, with a `factor` (row, lane) for the pixels of each row."""

    register: int
    orders: int
    size: Ints
    phi0: Floats
    north: Ints
    south: Ints
    factor: Floats


def transform_length(size: Ints, orders: int) -> int:
    """Of the transforms for rings of these sizes; it is their own size if no chirp is needed."""
    longest = int(size.max())
    if size.min() == longest == ducc0.fft.good_size(longest, True):
        return longest
    return int(16 * ducc0.fft.good_size((longest + 2 * orders) // 16 + 1, True))


@kernel
def phases_to_pixels(
    phases: Floats, lanes: Lanes, plan: FourierPlan, work: Floats, maps: tuple[Floats, ...]
) -> None:
    """Set the rings of `maps` from one block's `phases`."""
    z, other, twist, chirp, tile = work[0], work[1], work[2], work[3], _tile(work)
    length, longest = len(plan.roots), lanes.size.max()
    is_chirped = _prepare(lanes, plan, longest + lanes.orders - 1, work)
    for row in range(len(lanes.factor)):
        columns = span(2 * row, PARTS)
        z[:length] = 0
        for m in range(lanes.orders):
            even = load(phases, (m, 0, lanes.register, columns))
            odd = load(phases, (m, 1, lanes.register, columns))
            turn = load(twist, (m, PARTS)) * (1.0 if m else 0.5)
            north, south = times(even + odd, turn), times_i(times(even - odd, turn))
            ahead, behind = north + south, conjugate(north - south)
            if is_chirped:
                ahead = times(ahead, load(chirp, (m, PARTS)))
                behind = times(behind, load(chirp, (m, PARTS)))
            point = m if m < length else m % length
            add_to(z, (point, PARTS), ahead)
            add_to(z, (length - point if point else 0, PARTS), behind)
        _sum_points(plan, is_chirped, work)
        for first in range(0, longest, TILE):
            for k in range(first, min(first + TILE, longest)):
                if is_chirped:
                    value = times(load(other, (plan.position[-k], PARTS)), load(chirp, (k, PARTS)))
                    store(z, (k - first, PARTS), value)
                else:
                    store(other, (k - first, PARTS), load(z, (plan.position[k], PARTS)))
            _write_tile(z if is_chirped else other, lanes, row, first, maps[row], tile)


@kernel
def pixels_to_phases(
    phases: Floats, lanes: Lanes, plan: FourierPlan, work: Floats, maps: tuple[Floats, ...]
) -> None:
    """The adjoint of `phases_to_pixels`."""
    z, other, twist, chirp, tile = work[0], work[1], work[2], work[3], _tile(work)
    length, longest = len(plan.roots), lanes.size.max()
    is_chirped = _prepare(lanes, plan, lanes.orders, work)
    for row in range(len(lanes.factor)):
        columns = span(2 * row, PARTS)
        z[longest:length] = 0
        for first in range(0, longest, TILE):
            stop = min(first + TILE, longest)
            _read_tile(z, lanes, row, first, maps[row], tile)
            for k in range(first, stop if is_chirped else first):
                store(z, (k, PARTS), times(load(z, (k, PARTS)), load(chirp, (k, PARTS))))
        _sum_points(plan, is_chirped, work)
        for m in range(lanes.orders):
            if is_chirped:
                ahead = times(load(other, (plan.position[m], PARTS)), load(chirp, (m, PARTS)))
                behind = times(load(other, (plan.position[-m], PARTS)), load(chirp, (m, PARTS)))
            else:
                point = m if m < length else m % length
                ahead = load(z, (plan.position[-point], PARTS))
                behind = load(z, (plan.position[point], PARTS))
            turn, behind = conjugate(load(twist, (m, PARTS))) * 0.5, conjugate(behind)
            north, south = times(ahead + behind, turn), times(times_i(behind - ahead), turn)
            store(phases, (m, 0, lanes.register, columns), north + south)
            store(phases, (m, 1, lanes.register, columns), north - south)


@kernel
def _prepare(lanes: Lanes, plan: FourierPlan, ahead: int, work: Floats) -> bool:
    """Fill the tables, and tell whether to convolve: with w*_t at each t below `ahead`."""
    z, chirp, spectrum, length = work[0], work[3], work[4], len(plan.roots)
    _fill_turns(lanes.phi0, lanes.size, 0, work[2, : lanes.orders])
    if length == lanes.size[0]:
        return False
    _fill_turns(0 * lanes.phi0, lanes.size, 1, chirp[: max(ahead, length - ahead + 1)])
    for t in range(length):
        store(z, (t, PARTS), conjugate(load(chirp, (t if t < ahead else length - t, PARTS))))
    fourier_transform(z, plan)
    for q in range(length):
        store(spectrum, (q, PARTS), load(z, (plan.position[q], PARTS)) * (1 / length))
    return True


@kernel
def _sum_points(plan: FourierPlan, is_chirped: bool, work: Floats) -> None:
    """Transform the first array in place, or convolve it into the second, in reverse order."""
    z, other, spectrum = work[0], work[1], work[4]
    fourier_transform(z, plan)
    if is_chirped:
        for q in range(len(plan.roots)):
            product = times(load(z, (plan.position[q], PARTS)), load(spectrum, (q, PARTS)))
            store(other, (q, PARTS), product)
        fourier_transform(other, plan)


@kernel
def _fill_turns(phi0: Floats, size: Ints, bend: int, turns: Floats) -> None:
    """Set `turns` (t, 2, lane) to exp i(t φ₀ + bend π t²/n), by products in double precision."""
    start = np.empty((3, 2, len(size)))  # the value, its ratio to the next, and the ratio of those
    for first in range(0, len(turns), _EXACT_EVERY):
        for lane, n in enumerate(size):
            angles = (
                first * phi0[lane] + bend * (first**2 % (2 * n)) * math.pi / n,
                phi0[lane] + bend * (2 * first + 1) * math.pi / n,
                bend * 2 * math.pi / n,
            )
            for k in range(1 if first and not bend else 2 if first else 3):
                start[k, 0, lane], start[k, 1, lane] = math.cos(angles[k]), math.sin(angles[k])
        value, ratio = load_like(start, (0, PARTS), turns), load_like(start, (1, PARTS), turns)
        change = load_like(start, (2, PARTS), turns)
        for t in range(first, min(first + _EXACT_EVERY, len(turns))):
            store(turns, (t, PARTS), value)
            value, ratio = times(value, ratio), times(ratio, change)


@kernel
def _tile(work: Floats) -> Floats:
    """Room for a tile as square blocks, shape (block, ring, lane)."""
    width = work.shape[-1]
    return work[5, : TILE // 2].reshape(TILE // width, width, width)


@lean_kernel
def _write_tile(
    z: Floats, lanes: Lanes, row: int, first: int, pixels: Floats, tile: Floats
) -> None:
    """Set the pixels from `first` on of each ring to the first points of `z`."""
    every, width = each_lane(z), lanes_of(z)
    for part, starts in enumerate((lanes.north, lanes.south)):
        for k in range(TILE // width):
            store(tile, (k, every), transposed(load(z, (span(k * width, every), part))))
        for lane in range(width):
            start, factor = starts[lane] + first, lanes.factor[row, lane]
            count = lanes.size[lane] - first if start >= first else 0
            for k in range(TILE // width):
                if count > k * width:
                    prefetch(pixels, (min(start + k * width + 2 * TILE, len(pixels) - 1),))
                    values = load(tile, (k, lane)) * factor
                    store_run((pixels,), start + k * width, count - k * width, values)


@lean_kernel
def _read_tile(z: Floats, lanes: Lanes, row: int, first: int, pixels: Floats, tile: Floats) -> None:
    """Set the points of `z` from `first` on to those pixels of each ring, or else to zero."""
    every, width = each_lane(z), lanes_of(z)
    for part, starts in enumerate((lanes.north, lanes.south)):
        for lane in range(width):
            start, factor = starts[lane] + first, lanes.factor[row, lane]
            count = lanes.size[lane] - first if start >= first else 0
            for k in range(TILE // width):
                values = zeros(tile, (0,))
                if count > k * width:
                    prefetch(pixels, (min(start + k * width + 2 * TILE, len(pixels) - 1),))
                    values = load_run((pixels,), start + k * width, count - k * width)
                store(tile, (k, lane), values * factor)
        for k in range(TILE // width):
            store(z, (span(first + k * width, every), part), transposed(load(tile, (k, every))))
