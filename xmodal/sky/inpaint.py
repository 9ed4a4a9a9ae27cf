"""Diffusive inpainting: each hidden pixel becomes the mean of its neighbours.

Sweeping one grid until that holds takes thousands of passes. Here the holes are first filled on a
grid half as fine, in the same way, so that a fixed few passes on each grid are enough. A pass
visits only the holes, which are listed once.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from xmodal.core.grids.grid import Grid
from xmodal.core.grids.interpolation import Sampling, find_runs, sample_rings, whole_rings
from xmodal.core.grids.relaxation import Sweeps, clear, plan_sweeps, relax, resample
from xmodal.core.types import Bools, Floats, Ints

_SWEEPS = 4  # on the finest grid; each coarser one has a quarter of the pixels and 3 times as many
_MOST_SWEEPS = 64
_POLARISATION_REACH = math.radians(0.5)  # or one pixel, if that is more


class _Coarser(NamedTuple):
    """The next grid, the ways there and back, and its open pixels that are only partly `known`."""

    inpainter: "Inpainter"
    averaging: Sampling
    interpolation: Sampling
    rim: Ints
    known: Floats


@dataclass(frozen=True, eq=False)
class Inpainter:
    """∇² in the holes of one grid: `across` the rings, and `along` each.

    Where the grid ends short of a pole, the fill is multiplied by a `fade` for each ring.
    """

    grid: Grid
    across: Sampling
    along: Floats
    coarser: _Coarser | None
    fade: Floats
    _sweeps: dict[Any, Sweeps] = field(default_factory=dict)  # by the kind of maps

    def fill(self, maps: Sequence[Floats]) -> None:
        """Overwrite the holes of one scalar map, or of Q and U, linearly in the other pixels.

        A scalar map solves ∇²f = 0. Polarisation solves ∇²f = f / reach², so that it fades within
        a wide cut: carried across, the small scales at the rim would swamp the faint large ones.
        """
        sweeps = _SWEEPS if len(self.grid.theta) > 64 else _MOST_SWEEPS
        screening = 1 / max(_POLARISATION_REACH**2, self.grid.area.max()) if len(maps) == 2 else 0.0
        self._fill(maps, screening, sweeps)
        for ring, values in itertools.product(np.flatnonzero(self.fade < 1), maps):
            values[self.grid.start[ring] :][: self.grid.size[ring]] *= self.fade[ring]

    def _fill(self, maps: Sequence[Floats], screening: float, sweeps: int) -> None:
        """`screening` is 1 / reach²."""
        grid = self.grid
        clear(maps, grid, self.across.pieces)
        if self.coarser is not None:
            half, averaging, interpolation, rim, known = self.coarser
            coarse = np.empty((len(maps), half.grid.pixels), maps[0].dtype)
            resample(maps, averaging, list(coarse), half.grid)
            coarse[:, rim] /= known
            half._fill(list(coarse), screening, min(3 * sweeps, _MOST_SWEEPS))
            resample(list(coarse), interpolation, maps, grid)
        if (kind := (len(maps), maps[0].dtype, screening, sweeps)) not in self._sweeps:
            self._sweeps[kind] = plan_sweeps(maps, grid, self.across, self.along, screening, sweeps)
        relax(maps, grid, self.across, self._sweeps[kind])


def make_inpainter(holes: Bools, grid: Grid) -> Inpainter:
    """Prepare to fill the pixels where `holes` is true."""
    coarser, runs = None, find_runs(holes, grid)
    if len(grid.theta) > 3 and holes.any() and not holes.all():
        half = grid.coarser()
        averaging, mean = _averaging(grid, half), np.empty(half.pixels, np.float32)
        resample([(~holes).astype(np.float32)], averaging, [mean], half)
        hidden = mean < 0.49
        rim = np.flatnonzero(~hidden & (mean < 1 - 1e-6))
        ways = averaging, _bracket(half, grid, runs)
        coarser = _Coarser(make_inpainter(hidden, half), *ways, rim, mean[rim])
    return Inpainter(grid, *_laplacian(grid, runs), coarser, _fade(holes, grid))


def _fade(holes: Bools, grid: Grid) -> Floats:
    """It rises from 0 to 1 over the hidden rings at an end, which would else be a sharp edge."""
    fade = np.ones(len(grid.theta))
    if grid.is_partial:
        is_hidden, step = np.logical_and.reduceat(holes, grid.start), grid.theta[1] - grid.theta[0]
        for way, gap in ((1, grid.theta[0]), (-1, np.pi - grid.theta[-1])):
            count = int(is_hidden[::way].argmin()) * (gap > step)
            fade[::way][:count] = np.sin(np.pi / 2 * np.arange(1, count + 1) / (count + 1)) ** 2
    return fade


def _averaging(source: Grid, target: Grid) -> Sampling:
    """The mean over each pixel of the coarser grid, from the three rings that cross it."""
    middle = np.rint(_ring_numbers(source, target)).astype(np.int64)
    crossing = np.clip(middle[:, None] + np.arange(-1, 2), 0, source.size.size - 1)
    weights = np.tile([0.25, 0.5, 0.25], (middle.size, 1))
    return sample_rings(source, target, whole_rings(target), crossing, weights)


def _bracket(source: Grid, target: Grid, runs: Ints) -> Sampling:
    """Interpolation between the source rings on either side of each target ring."""
    position = _ring_numbers(source, target)
    above = np.minimum(position.astype(np.int64), source.size.size - 2)
    weights = np.stack([above + 1 - position, position - above], axis=1)
    return sample_rings(source, target, runs, above[:, None] + [0, 1], weights)


def _ring_numbers(source: Grid, target: Grid) -> Floats:
    return np.interp(target.theta, source.theta, np.arange(source.size.size))


def _laplacian(grid: Grid, runs: Ints) -> tuple[Sampling, Floats]:
    """The weights in ∇² of the rings above and below, and of each neighbour in the ring."""
    count, nearest = len(grid.theta), np.diff(grid.theta).min(initial=1) / 4
    theta = grid.theta.clip(nearest, np.pi - nearest)  # a ring on a pole has no width
    rings: Ints = np.clip(np.arange(count)[:, None] + [-1, 1], 0, count - 1)
    (above, below), (north, south) = theta[rings].T, rings.T
    band = (below - above) / (south - north) * np.sin(theta)
    gaps = abs(theta[rings] - theta[:, None]) * band[:, None]
    rims = np.sin((theta[rings] + theta[:, None]) / 2)
    across = np.divide(rims, gaps, out=np.zeros_like(rims), where=gaps > 0)
    # Interpolating in the other two rings already diffuses along this one.
    spread = np.where(grid.size[north] == grid.size[south], 1 / 8, 1 / 12)
    width = 2 * np.pi * np.sin(theta) / grid.size
    along = np.maximum(1 / width**2 - spread * across.sum(axis=1), 0)
    return sample_rings(grid, grid, runs, rings, across), along
