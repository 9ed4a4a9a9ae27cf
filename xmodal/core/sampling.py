"""Sums of interpolated neighbours, on runs of pixels of a grid of rings.

*Runs* have shape (run, 3): a ring, and the first and last + 1 pixel within it. The maps are one
scalar, or Q and U, which are turned as they are carried along a ring.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xmodal.core.grid import Grid
from xmodal.core.jit import kernel
from xmodal.core.types import Bools, Floats, Ints

_Pair = tuple[Floats, Floats]
"""Q and U, or a scalar map twice."""

_LEAST_RUN = 12  # that is worth vector arithmetic
_SMALL_TURN = 0.03


class Sampling(NamedTuple):
    """The few source rings that each target ring takes from; arrays over (target ring, source).

    A source has `size` pixels from `start` on. The target's first pixel falls on it at `first`,
    and each next one `stride` further. Q + iU turns by the angle `turn` in one pixel to the west.
    """

    weight: Floats
    start: Ints
    size: Ints
    first: Floats
    stride: Floats
    turn: Floats


def sample_rings(source: Grid, target: Grid, rings: Ints, weights: Floats) -> Sampling:
    """The `Sampling` of some `rings` of the source, with `weights`; both (target ring, source)."""
    size = source.size[rings]
    spacing = 2 * np.pi / size
    first = (target.phi0[:, None] - source.phi0[rings]) / spacing
    stride, turn = size / target.size[:, None], 2 * spacing * np.cos(source.theta[rings])
    return Sampling(weights, source.start[rings], size, first, stride, turn)


def find_runs(flags: Bools, grid: Grid) -> Ints:
    """The runs where `flags` is true. The last pixel of a ring has its own: it follows the first."""
    changes = np.flatnonzero(np.diff(flags, prepend=False))
    edges = np.unique(np.hstack([changes, grid.start, grid.start + grid.size - 1, grid.pixels]))
    first, stop = (own[flags[edges[:-1]]] for own in (edges[:-1], edges[1:]))
    ring = np.searchsorted(grid.start, first, side="right") - 1
    return np.stack([ring, first - grid.start[ring], stop - grid.start[ring]], axis=1)


def whole_rings(grid: Grid) -> Ints:
    """The runs of all pixels."""
    return np.stack([np.arange(grid.size.size), 0 * grid.size, grid.size], axis=1)


def clear(maps: Sequence[Floats], grid: Grid, runs: Ints) -> None:
    """Set the `runs` to zero."""
    for values in maps:
        _clear(values, grid.start[runs[:, :1]] + runs[:, 1:])


def resample(
    maps: Sequence[Floats], sampling: Sampling, out: Sequence[Floats], grid: Grid, runs: Ints
) -> None:
    """Set the `runs` of `out`, which is on `grid`, to the samples of `maps`."""
    _resample((maps[0], maps[-1]), len(maps), sampling, (out[0], out[-1]), grid, runs)


def relax(
    maps: Sequence[Floats],
    grid: Grid,
    runs: Ints,
    across: Sampling,
    along: Floats,
    overshoot: float,
    sweeps: int,
) -> None:
    """Successive over-relaxation, in which each pixel in turn takes a new value.

    That is its samples `across` the rings, plus `along` (ring) times its two neighbours in the
    ring, less `overshoot` times itself.
    """
    turned = along * np.exp(4j * np.pi * (len(maps) - 1) / grid.size * np.cos(grid.theta))
    _relax((maps[0], maps[-1]), len(maps), grid, runs, across, turned, overshoot, sweeps)


@kernel
def _clear(values: Floats, ranges: Ints) -> None:
    for first, stop in ranges:
        values[first:stop] = 0


@kernel
def _resample(maps: _Pair, parts: int, sampling: Sampling, out: _Pair, grid: Grid, runs: Ints) -> None:
    total = np.empty((2, grid.size.max()))
    for ring, first, stop in runs:
        for part in range(parts):
            for k in range(stop - first):
                total[part, k] = 0
        _add_samples(maps, parts, sampling, ring, first, stop, total)
        for part in range(parts):
            line = out[part][grid.start[ring] + first :]
            for k in range(stop - first):
                line[k] = total[part, k]


@kernel
def _relax(
    maps: _Pair,
    parts: int,
    grid: Grid,
    runs: Ints,
    across: Sampling,
    turned: Floats,
    overshoot: float,
    sweeps: int,
) -> None:
    total, (real, imaginary) = np.empty((2, grid.size.max())), maps
    for _ in range(sweeps):
        for ring, first, stop in runs:
            start, size, count, east = grid.start[ring], grid.size[ring], stop - first, turned[ring]
            here, ahead = np.uint64(start + first), np.uint64(start + (first + 1) % size)
            for part in range(parts):
                own, other, skew = maps[part], maps[1 - part], east.imag * (2 * part - 1)
                for k in range(np.uint64(count)):
                    neighbour = east.real * own[ahead + k] + skew * other[ahead + k]
                    total[part, k] = neighbour - overshoot * own[here + k]
            _add_samples(maps, parts, across, ring, first, stop, total)
            # Only the neighbour to the west, which has just been changed, must wait its turn.
            behind, west = start + (first - 1) % size, east.conjugate()
            if parts == 1:
                level = float(real[behind])
                for k in range(np.uint64(count)):
                    real[here + k] = level = total[0, k] + west.real * level
                continue
            value = complex(real[behind], imaginary[behind])
            for k in range(np.uint64(count)):
                value = complex(total[0, k], total[1, k]) + west * value
                real[here + k], imaginary[here + k] = value.real, value.imag


@kernel
def _add_samples(
    maps: _Pair, parts: int, sampling: Sampling, ring: int, first: int, stop: int, total: Floats
) -> None:
    """Add the samples for one run to `total` (part, pixel of the run)."""
    (real, imaginary), (weights, starts, sizes, firsts, strides, turns) = maps, sampling
    for source in range(weights.shape[1]):
        at = ring, source
        weight, start, size, stride = weights[at], starts[at], sizes[at], strides[at]
        origin, turn, count = firsts[at] + first * stride, turns[at] * (parts - 1), stop - first
        # Where the stride is whole, the pixels between the run's two ends share their weights.
        is_even = count >= _LEAST_RUN and (stride == 1 or stride == 2)
        if is_even:
            j = int(origin + stride + 1) - 1
            west, east = _weigh_neighbours(weight, origin + stride - j, turn)
            for part in range(parts):
                own, other = maps[part][start + j :], maps[1 - part][start + j :]
                factors = west.real, east.real, west.imag * (2 * part - 1), east.imag * (2 * part - 1)
                if stride == 1:
                    _add_evenly(own, other, factors, 1, total[part, 1 : count - 1])
                else:
                    _add_evenly(own, other, factors, 2, total[part, 1 : count - 1])
        for k in range(0, count, count - 1 if is_even else 1):
            position = origin + k * stride
            j = int(position + 1) - 1
            left = np.uint64(start + (j if j >= 0 else j + size))
            right = np.uint64(start + (j + 1 if j + 1 < size else j + 1 - size))
            if parts == 1:
                total[0, k] += weight * (real[left] + (position - j) * (real[right] - real[left]))
                continue
            west, east = _weigh_neighbours(weight, position - j, turn)
            value = west * complex(real[left], imaginary[left])
            value += east * complex(real[right], imaginary[right])
            total[0, k], total[1, k] = total[0, k] + value.real, total[1, k] + value.imag


@kernel
def _add_evenly(own: Floats, other: Floats, factors: tuple[float, ...], step: int, total: Floats) -> None:
    (a, b, c, d), own_east, other_east = factors, own[1:], other[1:]
    for k in range(len(total)):
        j = np.uint64(k * step)
        total[k] += a * own[j] + b * own_east[j] + c * other[j] + d * other_east[j]


@kernel
def _weigh_neighbours(weight: float, beyond: float, turn: float) -> tuple[complex, complex]:
    """Of the pixels west and east of a point `beyond` the first, carried to its frame."""
    west, east = _rotation(-turn * beyond), _rotation(turn * (1 - beyond))
    near, far = weight * (1 - beyond), weight * beyond
    return complex(near * west.real, near * west.imag), complex(far * east.real, far * east.imag)


@kernel
def _rotation(angle: float) -> complex:
    """exp(i angle), for an angle that is tiny except next to the poles."""
    if abs(angle) < _SMALL_TURN:
        return complex(1 - 0.5 * angle * angle, angle)
    return complex(math.cos(angle), math.sin(angle))
