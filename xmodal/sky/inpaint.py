"""Diffusive inpainting: each hidden pixel becomes the mean of its neighbours.

Sweeping one grid until that holds takes thousands of passes. Here the holes are first filled on a
grid half as fine, in the same way, so that a fixed few passes on each grid are enough. Neighbours
follow from the geometry of the rings, and no table of them is stored.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xmodal.core.grid import Grid
from xmodal.core.jit import kernel
from xmodal.core.types import Bools, Floats, Ints

Field = NDArray[np.inexact[Any]]
"""A real scalar map, or a complex map Q + iU."""

_SWEEPS = 4  # on the finest grid; each coarser one has a quarter of the pixels and 3 times as many
_MOST_SWEEPS = 64
_POLARISATION_REACH = math.radians(0.5)  # or one pixel, if that is more


@dataclass(frozen=True, eq=False)
class Inpainter:
    """The holes of one grid, and the next coarser grid with its pixels' known fraction."""

    grid: Grid
    holes: Bools
    coarser: "tuple[Inpainter, Floats] | None"

    def fill(self, values: Field) -> None:
        """Overwrite the holes of `values`, linearly in the other pixels.

        A scalar map solves ∇²f = 0. Polarisation solves ∇²f = f / reach², so that it fades within
        a wide cut: carried across, the small scales at the rim would swamp the faint large ones.
        """
        sweeps = _SWEEPS if len(self.grid.theta) > 64 else _MOST_SWEEPS
        if np.iscomplexobj(values):
            self._fill(values, 2j, 1 / max(_POLARISATION_REACH**2, self.grid.area.max()), sweeps)
        else:
            self._fill(values, 0.0, 0.0, sweeps)

    def _fill(self, values: Field, twist: complex, screening: float, sweeps: int) -> None:
        """`twist` is i times the spin, and `screening` is 1 / reach²."""
        grid = self.grid
        values[self.holes] = 0
        if self.coarser is not None:
            coarser, known = self.coarser
            coarse = _coarsen(values, grid, coarser.grid, twist)
            np.divide(coarse, known, out=coarse, where=~coarser.holes)
            coarser._fill(coarse, twist, screening, min(3 * sweeps, _MOST_SWEEPS))
            rule = _bracket(coarser.grid, grid)
            _resample(coarse, coarser.grid, values, grid, rule, self.holes, twist)
        overshoot = min(math.exp(-4 / sweeps), 0.75)  # as much as dies out by the last sweep
        for _ in range(sweeps):
            _relax(values, grid, self.holes, twist, screening, overshoot)


def make_inpainter(holes: Bools, grid: Grid) -> Inpainter:
    """Prepare to fill the pixels where `holes` is true."""
    if len(grid.theta) <= 3 or holes.all() or not holes.any():
        return Inpainter(grid, holes, None)
    half = grid.coarser()
    known = _coarsen((~holes).astype(np.float64), grid, half, 0.0).astype(np.float32)
    return Inpainter(grid, holes, (make_inpainter(known < 0.49, half), known))


def _coarsen(values: Field, source: Grid, target: Grid, twist: complex) -> Field:
    """The mean over each pixel of the coarser grid, from the three rings that cross it."""
    middle = np.rint(_ring_numbers(source, target)).astype(np.int64)
    crossing = np.clip(middle[:, None] + np.arange(-1, 2), 0, source.size.size - 1)
    weights = np.tile([0.25, 0.5, 0.25], (middle.size, 1))
    coarse = np.empty(target.pixels, values.dtype)
    everywhere = np.ones(coarse.size, bool)
    _resample(values, source, coarse, target, (crossing, weights), everywhere, twist)
    return coarse


def _bracket(source: Grid, target: Grid) -> tuple[Ints, Floats]:
    """The source rings on either side of each target ring, and their interpolation weights."""
    position = _ring_numbers(source, target)
    above = np.minimum(position.astype(np.int64), source.size.size - 2)
    return above[:, None] + [0, 1], np.stack([above + 1 - position, position - above], axis=1)


def _ring_numbers(source: Grid, target: Grid) -> Floats:
    return np.interp(target.theta, source.theta, np.arange(source.size.size))


@kernel
def _resample(
    values: Field, source: Grid, out: Field, target: Grid, rule: Any, wanted: Bools, twist: complex
) -> None:
    """Set the `wanted` pixels of `out` to weighted sums over the `crossing` source rings."""
    crossing, weights = rule
    for ring in range(target.size.size):
        start, size = target.start[ring], target.size[ring]
        for j in range(size):
            if wanted[start + j]:
                out[start + j] = 0
        for k in range(crossing.shape[1]):
            line, first, stride, spin = _view(
                values, source, crossing[ring, k], target, ring, twist
            )
            for j in range(size):
                if wanted[start + j]:
                    out[start + j] += weights[ring, k] * _sample(line, first + j * stride, spin)


@kernel
def _relax(
    values: Field, grid: Grid, holes: Bools, twist: complex, screening: float, overshoot: float
) -> None:
    """One sweep of successive over-relaxation through the holes."""
    last = grid.size.size - 1
    for ring in range(last + 1):
        north, south = max(ring - 1, 0), min(ring + 1, last)
        above, above_first, above_stride, above_spin = _view(values, grid, north, grid, ring, twist)
        below, below_first, below_stride, below_spin = _view(values, grid, south, grid, ring, twist)
        line, _, _, spin = _view(values, grid, ring, grid, ring, twist)
        up, down, sideways = _stencil(grid, north, ring, south)
        gain = (1 + overshoot) / (up + down + 2 * sideways + screening)
        up, down = gain * up, gain * down
        east, west = gain * sideways * np.exp(spin), gain * sideways * np.exp(-spin)
        hidden = holes[grid.start[ring] :]
        for j in range(line.size):
            if hidden[j]:
                total = up * _sample(above, above_first + j * above_stride, above_spin)
                total += down * _sample(below, below_first + j * below_stride, below_spin)
                line[j] = (
                    total
                    + east * line[j + 1 - line.size]
                    - overshoot * line[j]
                    + west * line[j - 1]
                )


@kernel
def _stencil(grid: Grid, north: int, ring: int, south: int) -> tuple[float, float, float]:
    """The weights in ∇² of the ring above, the ring below, and each neighbour in the ring."""
    above, theta, below = grid.theta[north], grid.theta[ring], grid.theta[south]
    width = 2 * math.pi * math.sin(theta) / grid.size[ring]
    band = (below - above) / (south - north) * math.sin(theta)
    up = math.sin((above + theta) / 2) / ((theta - above) * band) if north < ring else 0.0
    down = math.sin((below + theta) / 2) / ((below - theta) * band) if south > ring else 0.0
    # Interpolating in the other two rings already diffuses along this one.
    spread = 1 / 8 if grid.size[north] == grid.size[south] else 1 / 12
    return up, down, max(1 / width**2 - spread * (up + down), 0.0)


@kernel
def _view(
    values: Field, source: Grid, ring: int, target: Grid, target_ring: int, twist: complex
) -> tuple[Field, float, float, Any]:
    """A source ring as a target ring sees it.

    Returns its values; where the target's first pixel falls on it and how far each next one, in
    pixels; and the logarithm of the rotation that carries Q + iU one pixel to the west.
    """
    start, size = source.start[ring], source.size[ring]
    spacing = 2 * math.pi / size
    first = (target.phi0[target_ring] - source.phi0[ring]) / spacing
    spin = twist * spacing * math.cos(source.theta[ring])
    return values[start : start + size], first, size / target.size[target_ring], spin


@kernel
def _sample(line: Field, position: float, spin: Any) -> Any:
    """Interpolate round a ring, with both neighbours carried to the frame at `position`."""
    j = int(position + 1) - 1
    beyond = position - j
    west, east = line[j], line[j + 1 - line.size]
    if spin != 0:
        west, east = west * _exp(-spin * beyond), east * _exp(spin * (1 - beyond))
    return west + beyond * (east - west)


@kernel
def _exp(phase: Any) -> Any:
    """exp of an imaginary number, which is tiny except next to the poles."""
    return 1 + phase * (1 + 0.5 * phase) if abs(phase.imag) < 0.03 else np.exp(phase)
