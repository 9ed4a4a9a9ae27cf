"""Lists, made once, of the pixels that a few neighbouring rings are interpolated to.

*Runs* have shape (run, 3): a ring, and the first and last + 1 pixel within it.
"""

from typing import Any, NamedTuple

import numpy as np

from xmodal.core.compiled.jit import kernel
from xmodal.core.grids.grid import Grid
from xmodal.core.types import Bools, Floats, Ints

_ROUNDING = 1e-9  # of a position along a ring, in pixels


class Sampling(NamedTuple):
    """Weighted samples of a map, each between a western and an eastern pixel of a source ring.

    The target's runs are cut into *pieces*. Along one, the two neighbours of the k-th pixel lie
    ⌊(k + lag) `ratio`⌋ beyond those of the first.

    Parameters
    ----------
    ratio
        Source pixels to a target pixel, roughly: 1/2, 1 or 2.
    weight, drift, turn
        Shape (target ring, source): the weight, the true ratio less `ratio`, and the angle by which
        Q + iU turns in one source pixel to the west.
    pieces
        As runs.
    neighbours
        Of each piece's first pixel, shape (piece, source, 3): west and east, and the lag.
    beyond
        How far that pixel is from its western neighbour, shape (piece, source).
    """

    ratio: float
    weight: Floats
    drift: Floats
    turn: Floats
    pieces: Ints
    neighbours: Ints
    beyond: Floats


def find_runs(flags: Bools, grid: Grid) -> Ints:
    """The runs where `flags` is true. A ring's last pixel, which borders its first, has its own."""
    changes = np.flatnonzero(np.diff(flags, prepend=False))
    edges = np.unique(np.hstack([changes, grid.start, grid.start + grid.size - 1, grid.pixels]))
    first, stop = (own[flags[edges[:-1]]] for own in (edges[:-1], edges[1:]))
    ring = np.searchsorted(grid.start, first, side="right") - 1
    return np.stack([ring, first - grid.start[ring], stop - grid.start[ring]], axis=1)


def whole_rings(grid: Grid) -> Ints:
    """The runs of all pixels."""
    return np.stack([np.arange(grid.size.size), 0 * grid.size, grid.size], axis=1)


def sample_rings(source: Grid, target: Grid, runs: Ints, rings: Ints, weights: Floats) -> Sampling:
    """For the `runs` of a target, from some `rings` of the source; shape (target ring, source)."""
    size = source.size[rings]
    spacing, stride = 2 * np.pi / size, size / target.size[:, None]
    ratio = 2.0 ** np.sign(len(source.size) - len(target.size))
    offset = (target.phi0[:, None] - source.phi0[rings]) / spacing
    pieces = _cut_runs(runs, size, offset, stride, ratio)
    ring, first, _ = pieces.T
    west, beyond, lag = _locate(offset[ring] + first[:, None] * stride[ring], stride[ring], ratio)
    pixels = [source.start[rings[ring]] + (west + side) % size[ring] for side in range(2)]
    neighbours = np.stack([*pixels, lag], axis=2).astype(np.int64)
    turn = 2 * spacing * np.cos(source.theta[rings])
    return Sampling(float(ratio), weights, stride - ratio, turn, pieces, neighbours, beyond)


@kernel
def _cut_runs(runs: Ints, size: Ints, offset: Floats, stride: Floats, ratio: float) -> Ints:
    """The longest pieces along which no source's neighbours slip, or pass the end of its ring."""
    pieces = [(0, 0, 0)]
    for ring, first, stop in runs:
        while first < stop:
            most = stop - first
            for source in range(size.shape[1]):
                step, length = stride[ring, source], size[ring, source]
                west, beyond, lag = _locate(offset[ring, source] + first * step, step, ratio)
                room = length - max(west % length, (west + 1) % length)
                for k in range(1, most):
                    shift = int((k + lag) * ratio)
                    if abs(beyond + k * step - shift - 0.5) > 0.5 + 2 * _ROUNDING or shift >= room:
                        most = k
                        break
            pieces.append((ring, first, first + most))
            first += most
    return np.array(pieces)[1:]


@kernel
def _locate(position: Any, stride: Any, ratio: float) -> tuple[Any, Any, Any]:
    """The western neighbour, the distance from it, and the lag."""
    west = np.floor(position + _ROUNDING)
    return west, position - west, (ratio < 1) * (position - west + stride > 1 - _ROUNDING)
