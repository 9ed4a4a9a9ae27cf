"""Lists, made once, of the pixels that a few neighbouring rings are interpolated to.

*Runs* have shape (run, 3): a ring, and the first and last + 1 pixel within it.
"""

import math
from typing import NamedTuple

import numpy as np

from xmodal.core.grid import Grid
from xmodal.core.jit import kernel
from xmodal.core.types import Bools, Floats, Ints

_ROUNDING = 1e-9  # of a position along a ring, in pixels


class Sampling(NamedTuple):
    """Weighted samples of a map, each between a western and an eastern pixel of a source ring.

    A *link* joins a target ring to one of its source rings. It is cut into *pieces*, along which
    the two neighbours of the k-th target pixel lie ⌊k `ratio`⌋ beyond those of the first.

    Parameters
    ----------
    ratio
        Source pixels to a target pixel, roughly: 1/2, 1 or 2.
    weight, drift, turn
        Of each link, shape (target ring, source): its weight, the true ratio less `ratio`, and the
        angle by which Q + iU turns in one source pixel to the west.
    edges
        The first piece of each link, in C order, and then their number.
    pieces
        The first target pixel within its ring, the number of them, and the first one's two
        neighbours within the source map.
    beyond
        How far the first target pixel of each piece is from its western neighbour.
    """

    ratio: float
    weight: Floats
    drift: Floats
    turn: Floats
    edges: Ints
    pieces: Ints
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
    by_ring = np.searchsorted(runs[:, 0], np.arange(len(rings) + 1))
    edges, found = _cut_links(runs, by_ring, source.start[rings], size, offset, stride, ratio)
    turn = 2 * spacing * np.cos(source.theta[rings])
    pieces, beyond = found[:, :4].astype(np.int64), found[:, 4].copy()
    return Sampling(float(ratio), weights, stride - ratio, turn, edges, pieces, beyond)


@kernel
def _cut_links(
    runs: Ints, by_ring: Ints, start: Ints, size: Ints, offset: Floats, stride: Floats, ratio: float
) -> tuple[Ints, Floats]:
    """The `edges`, and the pieces with `beyond` as a fifth column."""
    edges, found = [0], [(0.0, 0.0, 0.0, 0.0, 0.0)]
    for link in np.ndindex(size.shape):
        for _, first, stop in runs[by_ring[link[0]] : by_ring[link[0] + 1]]:
            while first < stop:
                position = offset[link] + first * stride[link]
                j = math.floor(position + _ROUNDING)
                west, east, count = j % size[link], (j + 1) % size[link], 1
                while first + count < stop:
                    step = int(count * ratio)
                    beyond = position + count * stride[link] - j - step
                    if abs(beyond - 0.5) > 0.5 + _ROUNDING or max(west, east) + step >= size[link]:
                        break
                    count += 1
                left, right = float(start[link] + west), float(start[link] + east)
                found.append((float(first), float(count), left, right, position - j))
                first += count
        edges.append(len(found) - 1)
    return np.array(edges), np.array(found)[1:]
