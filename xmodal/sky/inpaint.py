"""Diffusive inpainting: each masked pixel becomes the mean of its neighbours.

Relaxing on one grid until that is true takes thousands of sweeps. This is a multigrid method: the
holes are first filled on a grid half as fine, in the same way, so that a fixed few sweeps on each
grid are enough. A sweep visits only the holes, which are listed once.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xmodal.core.compiled.jit import kernel
from xmodal.core.grids.grid import Grid
from xmodal.core.grids.interpolation import Sampling, find_runs, sample_rings, whole_rings
from xmodal.core.grids.relaxation import (
    Resampling,
    Sweeps,
    clear,
    plan_resampling,
    plan_sweeps,
    relax,
    resample,
)
from xmodal.core.types import Bools, Floats, Ints

_FINEST_SWEEPS = 4
_SWEEP_GROWTH = 3  # from one grid to the next coarser, which has a quarter of the pixels
_MOST_SWEEPS = 64
_FEW_RINGS = 64  # a grid with no more rings gets the most sweeps from the start
_COARSEST_RINGS = 3  # a grid with no more rings has no coarser one
_LEAST_KNOWN_FRACTION = 0.49  # a coarse pixel with less of its area known is a hole
_POLARISATION_DECAY_LENGTH = math.radians(0.5)  # or one pixel, if that is more


class _CoarserLevel(NamedTuple):
    """The next coarser grid of the multigrid hierarchy, and the operators to and from it.

    Attributes
    ----------
    restriction
        Averages a fine map over each coarse pixel.
    prolongation
        Interpolates a coarse map into the fine holes.
    rim
        The coarse pixels that are not holes, but overlap some.
    rim_known_fraction
        The fraction of each `rim` pixel that lies outside the fine holes.
    """

    inpainter: "Inpainter"
    restriction: Sampling
    prolongation: Sampling
    rim: Ints
    rim_known_fraction: Floats


class _SweepSettings(NamedTuple):
    """All that the `_Plans` of one grid depend on."""

    map_count: int
    dtype: np.dtype[np.floating]
    screening: float
    sweep_count: int


class _Plans(NamedTuple):
    """The `sweeps` of one grid, and the `transfers` to and from any coarser one, in that order."""

    sweeps: Sweeps
    transfers: list[Resampling]


@dataclass(frozen=True, eq=False)
class Inpainter:
    """The discrete Laplacian in the holes of one grid. Build it with `make_inpainter`.

    Attributes
    ----------
    across_rings
        Samples the rings north and south of each masked pixel, with their weights in ∇².
    along_ring
        The weight in ∇² of each of a pixel's two neighbours in its ring, shape (ring,).
    coarser
        The next level of the multigrid hierarchy, if there is one.
    fade
        The factor on the result in each ring. It is below 1 only in masked rings at an end of a
        grid that stops short of a pole.
    """

    grid: Grid
    across_rings: Sampling
    along_ring: Floats
    coarser: _CoarserLevel | None
    fade: Floats

    def fill(self, maps: Sequence[Floats]) -> None:
        """Overwrite the holes of one scalar map, or of Q and U, linearly in the other pixels.

        A scalar map solves ∇²f = 0. Polarisation solves ∇²f = f / L², so that it decays over a
        length L within a wide mask: carried across, the small scales at the rim would swamp the
        faint large ones.
        """
        grid = self.grid
        sweep_count = _FINEST_SWEEPS if len(grid.theta) > _FEW_RINGS else _MOST_SWEEPS
        is_polarised = len(maps) == 2
        screening = 1 / max(_POLARISATION_DECAY_LENGTH**2, grid.area.max()) if is_polarised else 0.0
        self._solve(maps, screening, sweep_count)
        for ring, values in itertools.product(np.flatnonzero(self.fade < 1), maps):
            start = grid.start[ring]
            values[start : start + grid.size[ring]] *= self.fade[ring]

    def _solve(self, maps: Sequence[Floats], screening: float, sweep_count: int) -> None:
        """Relax the holes of `maps` towards ∇²f = screening × f, from the coarser grid's result."""
        grid = self.grid
        plans = self._plans(maps, screening, sweep_count)
        clear(maps, grid, self.across_rings.pieces)
        if self.coarser is not None:
            level = self.coarser
            restriction, prolongation = plans.transfers
            coarse_grid = level.inpainter.grid
            coarse_maps = np.empty((len(maps), coarse_grid.pixels), maps[0].dtype)
            resample(maps, restriction, list(coarse_maps), coarse_grid)
            _divide_pixels(coarse_maps, level.rim, level.rim_known_fraction)  # holes counted as 0
            coarse_sweep_count = min(_SWEEP_GROWTH * sweep_count, _MOST_SWEEPS)
            level.inpainter._solve(list(coarse_maps), screening, coarse_sweep_count)
            resample(list(coarse_maps), prolongation, maps, grid)
        relax(maps, grid, self.across_rings, plans.sweeps)

    def _plans(self, maps: Sequence[Floats], screening: float, sweep_count: int) -> _Plans:
        """Return the plans for `_solve` with these arguments, which are made only once."""
        settings = _SweepSettings(len(maps), maps[0].dtype, screening, sweep_count)
        if settings not in self._plans_by_settings:
            sweeps = plan_sweeps(
                maps, self.grid, self.across_rings, self.along_ring, screening, sweep_count
            )
            level = self.coarser
            samplings = [] if level is None else [level.restriction, level.prolongation]
            transfers = [plan_resampling(maps, sampling) for sampling in samplings]
            self._plans_by_settings[settings] = _Plans(sweeps, transfers)
        return self._plans_by_settings[settings]

    @cached_property
    def _plans_by_settings(self) -> dict[_SweepSettings, _Plans]:
        return {}


@kernel
def _divide_pixels(maps: Floats, pixels: Ints, divisors: Floats) -> None:
    """Divide some `pixels` of the `maps` (map, pixel) by their `divisors`, in place."""
    for values in maps:
        for index, pixel in enumerate(pixels):
            values[pixel] /= divisors[index]


def make_inpainter(holes: Bools, grid: Grid) -> Inpainter:
    """Return an `Inpainter` that fills the pixels of `grid` where `holes` is true."""
    hole_runs = find_runs(holes, grid)
    coarser = None
    if len(grid.theta) > _COARSEST_RINGS and holes.any() and not holes.all():
        coarser = _make_coarser_level(holes, hole_runs, grid)
    across_rings, along_ring = _laplacian(grid, hole_runs)
    return Inpainter(grid, across_rings, along_ring, coarser, _edge_fade(holes, grid))


def _make_coarser_level(holes: Bools, hole_runs: Ints, grid: Grid) -> _CoarserLevel:
    """Return the multigrid level below `grid`, whose holes are the mostly masked coarse pixels."""
    coarse_grid = grid.coarser()
    restriction = _restriction(grid, coarse_grid)
    known_fraction = np.empty(coarse_grid.pixels, np.float32)
    is_known = [(~holes).astype(np.float32)]
    resample(is_known, plan_resampling(is_known, restriction), [known_fraction], coarse_grid)
    coarse_holes = known_fraction < _LEAST_KNOWN_FRACTION
    rim = np.flatnonzero(~coarse_holes & (known_fraction < 1 - 1e-6))
    del is_known  # before the coarser levels are made
    prolongation = _prolongation(coarse_grid, grid, hole_runs)
    inpainter = make_inpainter(coarse_holes, coarse_grid)
    return _CoarserLevel(inpainter, restriction, prolongation, rim, known_fraction[rim])


def _edge_fade(holes: Bools, grid: Grid) -> Floats:
    """Return a factor for each ring that takes the inpainted values to zero where the grid ends.

    It rises from 0 to 1 as sin² over the wholly masked rings at an end that stops short of a pole,
    which would otherwise be a sharp edge. Elsewhere it is 1.
    """
    fade = np.ones(len(grid.theta))
    if not grid.is_partial:
        return fade
    is_masked_ring = np.logical_and.reduceat(holes, grid.start)
    ring_spacing = grid.theta[1] - grid.theta[0]
    for direction, distance_to_pole in ((1, grid.theta[0]), (-1, np.pi - grid.theta[-1])):
        if distance_to_pole > ring_spacing:
            count = int(is_masked_ring[::direction].argmin())  # masked rings at this end
            ramp = np.sin(np.pi / 2 * np.arange(1, count + 1) / (count + 1)) ** 2
            fade[::direction][:count] = ramp
    return fade


def _restriction(fine: Grid, coarse: Grid) -> Sampling:
    """Return the operator that averages over each coarse pixel the three fine rings crossing it."""
    middle_ring = np.rint(_fractional_rings(fine, coarse)).astype(np.int64)
    rings = np.clip(middle_ring[:, None] + np.arange(-1, 2), 0, fine.size.size - 1)
    weights = np.tile([0.25, 0.5, 0.25], (middle_ring.size, 1))
    return sample_rings(fine, coarse, whole_rings(coarse), rings, weights)


def _prolongation(coarse: Grid, fine: Grid, hole_runs: Ints) -> Sampling:
    """Return the operator that interpolates the fine holes from the coarse rings on either side."""
    position = _fractional_rings(coarse, fine)
    north = np.minimum(position.astype(np.int64), coarse.size.size - 2)
    weights = np.stack([north + 1 - position, position - north], axis=1)
    return sample_rings(coarse, fine, hole_runs, north[:, None] + [0, 1], weights)


def _fractional_rings(source: Grid, target: Grid) -> Floats:
    """Return the position of each `target` ring as a fractional index among the `source` rings."""
    return np.interp(target.theta, source.theta, np.arange(source.size.size))


def _laplacian(grid: Grid, hole_runs: Ints) -> tuple[Sampling, Floats]:
    """Return the finite-difference stencil of ∇² on the sphere, for the pixels in `hole_runs`.

    Returns
    -------
    across_rings
        The weighted samples of the rings to the north and south, for (1/sin θ) ∂_θ sin θ ∂_θ.
    along_ring
        The weight of each neighbour in the same ring, for ∂²_φ / sin²θ; shape (ring,).
    """
    ring_count = len(grid.theta)
    least_theta = np.diff(grid.theta).min(initial=1) / 4
    theta = grid.theta.clip(least_theta, np.pi - least_theta)  # a ring on a pole has no width
    neighbours: Ints = np.clip(np.arange(ring_count)[:, None] + [-1, 1], 0, ring_count - 1)
    north, south = neighbours.T

    band_area = (theta[south] - theta[north]) / (south - north) * np.sin(theta)  # sin θ Δθ
    distance_times_area = abs(theta[neighbours] - theta[:, None]) * band_area[:, None]
    boundary_length = np.sin((theta[neighbours] + theta[:, None]) / 2)
    across = np.divide(
        boundary_length,
        distance_times_area,
        out=np.zeros_like(boundary_length),
        where=distance_times_area > 0,  # the first and the last ring have one neighbour
    )

    # Interpolating in the other two rings already diffuses along this one.
    interpolation_diffusion = np.where(grid.size[north] == grid.size[south], 1 / 8, 1 / 12)
    pixel_width = 2 * np.pi * np.sin(theta) / grid.size
    along = np.maximum(1 / pixel_width**2 - interpolation_diffusion * across.sum(axis=1), 0)
    return sample_rings(grid, grid, hole_runs, neighbours, across), along
