"""Tables, made once, for interpolating chosen pixels of a grid from a few neighbouring rings.

A *run* is a stretch of consecutive pixels in one ring. An array of runs has shape (run, 3): the
ring, and the first and the last + 1 pixel within it. The kernels of `relaxation` use these tables.
"""

from typing import Any, NamedTuple

import numpy as np

from xmodal.core.compiled.jit import kernel
from xmodal.core.grids.grid import Grid
from xmodal.core.types import Bools, Floats, Ints

_ROUNDING = 1e-9  # of a position along a ring, in pixels


class Sampling(NamedTuple):
    """A linear map that makes each target pixel a weighted sum of samples of a few source rings.

    A sample is a linear interpolation between a western and an eastern pixel of its ring. The
    target's runs are split into *pieces*. Along a piece, the two neighbours of the k-th pixel lie
    ⌊(k + lag) `ratio`⌋ beyond those of the first pixel, so vector loads can fetch them.

    Attributes
    ----------
    ratio
        The nominal number of source pixels to a target pixel: 1/2, 1 or 2.
    weight
        The weight of each source ring, shape (target ring, source).
    drift
        The true ratio minus the nominal one, shape (target ring, source).
    rotation
        The angle by which Q + iU turns when it is parallel-transported one source pixel to the
        west, shape (target ring, source).
    pieces
        The pieces, as an array of runs.
    neighbours
        For each piece's first pixel, the indices in the source map of its western and eastern
        neighbours, and then the lag, 0 or 1. The shape is (piece, source, 3).
    distance
        How far each piece's first pixel is from its western neighbour, in source pixels; shape
        (piece, source).
    """

    ratio: float
    weight: Floats
    drift: Floats
    rotation: Floats
    pieces: Ints
    neighbours: Ints
    distance: Floats


def find_runs(flags: Bools, grid: Grid) -> Ints:
    """Return the runs of pixels where the map `flags` is true, as rows of (ring, first, stop).

    A ring's last pixel is a run by itself, because its eastern neighbour is the ring's first.
    """
    changes = np.flatnonzero(np.diff(flags, prepend=False))
    last_pixels = grid.start + grid.size - 1
    edges = np.unique(np.hstack([changes, grid.start, last_pixels, grid.pixels]))
    is_flagged = flags[edges[:-1]]
    first = edges[:-1][is_flagged]
    stop = edges[1:][is_flagged]
    ring = np.searchsorted(grid.start, first, side="right") - 1
    return np.stack([ring, first - grid.start[ring], stop - grid.start[ring]], axis=1)


def whole_rings(grid: Grid) -> Ints:
    """Return the runs that cover all pixels of a grid: (ring, 0, size) for each ring."""
    return np.stack([np.arange(len(grid.size)), np.zeros_like(grid.size), grid.size], axis=1)


def sample_rings(source: Grid, target: Grid, runs: Ints, rings: Ints, weights: Floats) -> Sampling:
    """Plan the interpolation from rings of the grid `source` to some pixels of the grid `target`.

    Parameters
    ----------
    source, target
        The same grid, or two of which one is about twice as fine as the other.
    runs
        The target pixels, as rows of (ring, first, stop).
    rings, weights
        The source rings that each target ring draws on, and their weights. Both have shape
        (target ring, source).
    """
    # The k-th pixel of a target ring lies at offset + k stride in a source ring, in source pixels.
    size = source.size[rings]
    spacing = 2 * np.pi / size
    offset = (target.phi0[:, None] - source.phi0[rings]) / spacing
    stride = size / target.size[:, None]
    ratio = 2.0 ** np.sign(len(source.size) - len(target.size))

    pieces = _split_runs(runs, size, offset, stride, ratio)
    ring, first, _ = pieces.T
    position = offset[ring] + first[:, None] * stride[ring]
    west, distance, lag = _locate(position, stride[ring], ratio)
    ring_start = source.start[rings[ring]]
    west_pixel = ring_start + west % size[ring]
    east_pixel = ring_start + (west + 1) % size[ring]
    return Sampling(
        ratio=float(ratio),
        weight=weights,
        drift=stride - ratio,
        rotation=2 * spacing * np.cos(source.theta[rings]),
        pieces=pieces,
        neighbours=np.stack([west_pixel, east_pixel, lag], axis=2).astype(np.int64),
        distance=distance,
    )


@kernel
def _split_runs(runs: Ints, size: Ints, offset: Floats, stride: Floats, ratio: float) -> Ints:
    """Split `runs` into the longest pieces along which the neighbours advance at the fixed `ratio`.

    The k-th pixel of a target ring lies at `offset` + k `stride` in a source ring of `size` pixels;
    these three have shape (target ring, source). A piece ends where, in any source ring, the pixel
    slips out from between its predicted neighbours, or these would pass the end of the ring.
    """
    pieces = [(0, 0, 0)]  # a dummy, from which numba infers the type
    for ring, first, stop in runs:
        while first < stop:
            length = stop - first
            for source in range(size.shape[1]):
                step = stride[ring, source]
                ring_size = size[ring, source]
                west, distance, lag = _locate(offset[ring, source] + first * step, step, ratio)
                room = ring_size - max(west % ring_size, (west + 1) % ring_size)
                for k in range(1, length):
                    shift = int((k + lag) * ratio)
                    from_midpoint = abs(distance + k * step - shift - 0.5)
                    if from_midpoint > 0.5 + 2 * _ROUNDING or shift >= room:
                        length = k
                        break
            pieces.append((ring, first, first + length))
            first += length
    return np.array(pieces)[1:]


@kernel
def _locate(position: Any, stride: Any, ratio: float) -> tuple[Any, Any, Any]:
    """Return the pixel to the west of a `position` in a ring, the distance from it, and the lag.

    `position` and `stride` are numbers or arrays, in source pixels. The lag is true if the source
    is the coarser grid, and the next target pixel, `stride` further on, has the next neighbours.
    """
    west = np.floor(position + _ROUNDING)
    distance = position - west
    lag = (ratio < 1) & (distance + stride > 1 - _ROUNDING)
    return west, distance, lag
