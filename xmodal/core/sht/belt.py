"""Transforms of the rings between the polar caps, by xmodal's compiled kernels.

A synthesis goes from the a_ℓm to *phases*, the Fourier coefficients of each ring, by sums over ℓ,
and from phases to pixels by sums over m. A quadrature takes the adjoint steps in reverse order.
Both work on one band of rings and three rows at a time. See `legendre_sums` for the phases' layout.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from xmodal.core.compiled.fft import fourier_plan
from xmodal.core.compiled.simd import aligned_empty, aligned_zeros
from xmodal.core.grids.grid import Grid
from xmodal.core.sht.bands import BLOCK_REGISTERS, COLUMNS, ROWS, SUMMED_BAND_BLOCKS, LatitudeBand
from xmodal.core.sht.legendre_sums import allocate_recurrence, sum_multipoles
from xmodal.core.sht.nodes import Stencil, interpolate
from xmodal.core.sht.plan import plan_belt
from xmodal.core.sht.ring_fourier import (
    RegisterRings,
    allocate_work,
    count_points,
    phases_to_pixels,
    pixels_to_phases,
    transform_length,
)
from xmodal.core.sht.series import allocate_series
from xmodal.core.types import Bools, Complexes, Floats

_AlmRows = Complexes | Sequence[Complexes]
_MapRows = Floats | Sequence[Floats]


class Belt:
    """Spherical harmonic transforms on the `wanted` rings of a grid, none of them near a pole.

    Rows are scalar fields, except that with `is_polarised` the first two are Q, U and E, B. The
    threads divide the orders m and then the rings, so their number changes no digit of a result.
    A belt keeps no work space between calls, since tasks in several threads may share it.
    """

    def __init__(
        self, grid: Grid, wanted: Bools, lmax: int, dtype: type, threads: int, *, is_polarised: bool
    ) -> None:
        self._lmax = lmax
        self._dtype = dtype
        self._threads = threads
        self._is_polarised = is_polarised
        self._plan = plan_belt(grid, wanted, lmax, dtype)

    def synthesise(self, alm: Sequence[Complexes], maps: Floats) -> None:
        """Set the belt's pixels of `maps` (row, pixel) to Σ a_ℓm Y_ℓm."""
        work_spaces = self._allocate_work_spaces()
        for rows, has_spin in self._row_groups(len(alm)):
            row_count = len(alm[rows])
            for band, phases in self._sweep(alm[rows], None, self._lmax + 1, has_spin):
                factor = _series_to_map_factor(band, has_spin)[:, :, :row_count]
                self._transform_rings(
                    phases_to_pixels, maps[rows], phases, band, factor, work_spaces
                )

    def add_quadrature(self, maps: Sequence[Floats], alm: Complexes) -> None:
        """Add to `alm` (row, lm) the sum of area × map × Y*_ℓm over the belt's pixels."""
        work_spaces = self._allocate_work_spaces()
        for rows, has_spin in self._row_groups(len(alm)):
            row_count = len(alm[rows])
            for band, phases in self._sweep(None, alm[rows], self._lmax + 1, has_spin):
                factor = _series_to_map_factor(band, has_spin) * band.area[:, :, None]
                factor = factor[:, :, :row_count]
                self._transform_rings(
                    pixels_to_phases, maps[rows], phases, band, factor, work_spaces
                )

    def add_round_trip(self, alm: Complexes, mmax: int, result: Complexes) -> None:
        """Add to `result` the quadrature of the synthesis of `alm`, for the orders up to `mmax`.

        The rings must be symmetric about the equator, and long enough not to alias these orders.
        The two Fourier transforms then reduce to a factor for each ring, and no map is made.
        """
        for rows, has_spin in self._row_groups(len(alm)):
            for band, phases in self._sweep(alm[rows], result[rows], mmax + 1, has_spin):
                rings_in_lane = (band.north >= 0).astype(float) + (band.south >= 0)
                lane_area = band.area * band.size * rings_in_lane
                row_factor = _series_to_map_factor(band, has_spin) ** 2 * lane_area[:, :, None]
                column_factor = np.repeat(row_factor, 2, axis=2)
                phases *= column_factor[:, None, None].astype(self._dtype)

    def _row_groups(self, row_count: int) -> Iterator[tuple[slice, bool]]:
        """Yield each group of rows that is transformed together, and whether it starts with Q, U.

        A belt without rings yields nothing.
        """
        if not self._plan.bands:
            return
        for first in range(0, row_count, ROWS):
            yield slice(first, first + ROWS), self._is_polarised and first == 0

    def _sweep(
        self, alm: _AlmRows | None, result: Complexes | None, orders: int, has_spin: bool
    ) -> Iterator[tuple[LatitudeBand, Floats]]:
        """Yield each band with an array of its phases, for the caller to read or overwrite.

        Parameters
        ----------
        alm
            If given, the phases are those of these coefficients. Otherwise the caller sets them.
        result
            If given, the adjoint sum of what the caller leaves in the phases is added to it. It is
            complete only when the iterator is exhausted.
        orders
            The number of orders m, from m = 0.
        has_spin
            Whether the first two rows are polarisation.
        """
        nodes = self._plan.nodes
        if nodes is None:
            return self._sweep_directly(alm, result, orders, has_spin)
        return self._sweep_through_nodes(nodes, alm, result, orders, has_spin)

    def _sweep_directly(
        self, alm: _AlmRows | None, result: Complexes | None, orders: int, has_spin: bool
    ) -> Iterator[tuple[LatitudeBand, Floats]]:
        """Yield each band and its phases as `_sweep` does, with sums over ℓ on every ring."""
        buffer = self._allocate_phases(self._plan.bands[0], orders)
        for band in self._plan.bands:
            phases = buffer[: band.block_count]
            if alm is not None:
                self._sum_over_ell(alm, phases, band, has_spin, is_adjoint=False)
            yield band, phases
            if result is not None:
                self._sum_over_ell(result, phases, band, has_spin, is_adjoint=True)

    def _sweep_through_nodes(
        self,
        nodes: LatitudeBand,
        alm: _AlmRows | None,
        result: Complexes | None,
        orders: int,
        has_spin: bool,
    ) -> Iterator[tuple[LatitudeBand, Floats]]:
        """Yield each band and its phases as `_sweep` does, with sums over ℓ on the `nodes` only."""
        buffer = self._allocate_phases(self._plan.bands[0], orders)
        if alm is not None:
            node_phases = aligned_empty(_phases_shape(nodes, orders), self._dtype)
            self._sum_over_ell(alm, node_phases, nodes, has_spin, is_adjoint=False)
        if result is not None:
            node_totals = self._allocate_phases(nodes, orders)

        for band, stencils in zip(self._plan.bands, self._plan.stencils, strict=True):
            phases = buffer[: band.block_count]
            if alm is not None:
                self._interpolate(node_phases, phases, stencils.from_nodes, add=False)
            yield band, phases
            if result is not None:
                self._interpolate(phases, node_totals, stencils.to_nodes, add=True)

        if result is not None:
            self._sum_over_ell(result, node_totals, nodes, has_spin, is_adjoint=True)

    def _allocate_phases(self, band: LatitudeBand, orders: int) -> Floats:
        """Return zero phases for a band, shape (block, m, symmetry, register, column, lane)."""
        return aligned_zeros(_phases_shape(band, orders), self._dtype)

    def _interpolate(self, source: Floats, target: Floats, stencil: Stencil, *, add: bool) -> None:
        """Apply a `stencil` to the phases `source`, and write or `add` the result to `target`."""

        def interpolate_share(thread: int) -> None:
            orders = np.arange(thread, source.shape[1], self._threads)
            interpolate(source, target, stencil, add, orders)

        self._share(interpolate_share)

    def _sum_over_ell(
        self, alm: _AlmRows, phases: Floats, band: LatitudeBand, has_spin: bool, *, is_adjoint: bool
    ) -> None:
        """Set the `phases` of a band from `alm`, or with `is_adjoint` add their adjoint to `alm`.

        A wide band, such as that of the nodes, is done in parts that fit the cache.
        """
        for blocks in band.block_slices(SUMMED_BAND_BLOCKS):
            self._sum_part_over_ell(alm, phases[blocks], band.select(blocks), has_spin, is_adjoint)

    def _sum_part_over_ell(
        self, alm: _AlmRows, phases: Floats, band: LatitudeBand, has_spin: bool, is_adjoint: bool
    ) -> None:
        """Run `sum_multipoles` on a narrow band, with its orders m split over the threads."""
        order_count = min(band.orders[0], phases.shape[1])

        def sum_share(thread: int) -> None:
            series = allocate_series(self._lmax, len(alm), self._dtype, is_polarised=has_spin)
            recurrence = allocate_recurrence(band, self._dtype)
            orders = np.arange(thread, order_count, self._threads)
            sum_multipoles(_pad_rows(alm), phases, band, series, recurrence, orders, is_adjoint)

        self._share(sum_share)

    def _transform_rings(
        self,
        kernel: Callable[..., None],
        maps: _MapRows,
        phases: Floats,
        band: LatitudeBand,
        factor: Floats,
        work_spaces: list[Floats],
    ) -> None:
        """Run `phases_to_pixels` or `pixels_to_phases` on a band, its registers split over threads.

        The pixels are multiplied by `factor`, shape (block, register, row, lane). Each thread's
        entry of `work_spaces` is replaced when it is too small.
        """
        all_places = list(itertools.product(range(band.block_count), range(BLOCK_REGISTERS)))
        orders = band.orders.tolist()
        shortest = band.size.min(axis=-1).tolist()
        longest = band.size.max(axis=-1).tolist()
        factor = factor.astype(self._dtype, "C")
        padded_maps = _pad_rows(maps)

        def transform_share(thread: int) -> None:
            for block, register in all_places[thread :: self._threads]:
                length = transform_length(
                    shortest[block][register], longest[block][register], orders[block]
                )
                rings = RegisterRings(
                    register=register,
                    orders=orders[block],
                    size=band.size[block, register],
                    phi0=band.phi0[block, register],
                    north=band.north[block, register],
                    south=band.south[block, register],
                    factor=factor[block, register],
                )
                points = max(length, orders[block])
                if count_points(work_spaces[thread]) < points:
                    work_spaces[thread] = allocate_work(points, self._dtype)
                plan = fourier_plan(length, self._dtype)
                kernel(phases[block], rings, plan, work_spaces[thread], padded_maps)

        self._share(transform_share)

    def _allocate_work_spaces(self) -> list[Floats]:
        """Return an empty work space for each thread's Fourier transforms."""
        return [allocate_work(0, self._dtype) for _ in range(self._threads)]

    def _share(self, task: Callable[[int], None]) -> None:
        """Call `task` with the number of each thread, in parallel, and wait for all the calls."""
        if self._threads == 1:
            task(0)
            return
        with ThreadPoolExecutor(self._threads) as pool:
            list(pool.map(task, range(self._threads)))


def _phases_shape(band: LatitudeBand, orders: int) -> tuple[int, ...]:
    blocks, registers, lanes = band.cos.shape
    return blocks, orders, 2, registers, COLUMNS, lanes


def _pad_rows(rows: _AlmRows | _MapRows) -> tuple[Any, ...]:
    """Repeat the `rows` to make a tuple of exactly `ROWS`, so that a kernel is compiled once."""
    return tuple(rows[row % len(rows)] for row in range(ROWS))


def _series_to_map_factor(band: LatitudeBand, has_spin: bool) -> Floats:
    """Return the factor that turns each row's series into its map, (block, register, row, lane).

    It is 1 / sin²θ for Q and U, whose series are those of Q sin²θ and U sin²θ, and otherwise 1.
    """
    blocks, registers, lanes = band.sin.shape
    factor = np.ones((blocks, registers, ROWS, lanes))
    if has_spin:
        factor[:, :, :2] = 1 / np.square(band.sin[:, :, None])
    return factor
