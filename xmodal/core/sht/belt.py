"""The rings between the polar caps, through our own kernels: band by band, three rows at a time."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from xmodal.core.compiled.fft import fourier_plan
from xmodal.core.compiled.simd import aligned_zeros
from xmodal.core.grids.grid import Grid
from xmodal.core.sht.bands import BLOCKS, ROWS, WIDTH, Band
from xmodal.core.sht.legendre_sums import allocate_recurrence, sum_multipoles
from xmodal.core.sht.nodes import Stencil, interpolate
from xmodal.core.sht.plan import plan_belt
from xmodal.core.sht.ring_fourier import (
    TABLES,
    TILE,
    Lanes,
    phases_to_pixels,
    pixels_to_phases,
    transform_length,
)
from xmodal.core.sht.series import allocate_series
from xmodal.core.types import Bools, Complexes, Floats


class Belt:
    """Transforms on the `wanted` rings of a grid, for rows as `HarmonicTransform` takes them.

    Threads share out the orders m and then the rings, so their number changes no digit.
    """

    def __init__(
        self, grid: Grid, wanted: Bools, lmax: int, dtype: type, threads: int, *, is_polarised: bool
    ) -> None:
        self._lmax, self._dtype, self._threads = lmax, dtype, threads
        self._is_polarised = is_polarised
        self._plan = plan_belt(grid, wanted, lmax, dtype)

    def synthesise(self, alm: Sequence[Complexes], maps: Floats) -> None:
        """Set these rings of `maps`."""
        for rows, spin in self._passes(len(alm)):
            for band, phases in self._sweep(alm[rows], None, spin, self._lmax + 1):
                factor = _undo_sines(band, spin)[:, :, : len(alm[rows])]
                self._share(
                    partial(self._fourier, phases_to_pixels, maps[rows], phases, band, factor)
                )

    def add_quadrature(self, maps: Sequence[Floats], alm: Complexes) -> None:
        """Add the integrals over these rings to `alm`."""
        for rows, spin in self._passes(len(alm)):
            for band, phases in self._sweep(None, alm[rows], spin, self._lmax + 1):
                factor = (_undo_sines(band, spin) * band.area[:, :, None])[:, :, : len(alm[rows])]
                self._share(
                    partial(self._fourier, pixels_to_phases, maps[rows], phases, band, factor)
                )

    def add_round_trip(self, alm: Complexes, mmax: int, result: Complexes) -> None:
        """Add quadrature ∘ synthesis up to `mmax`, on symmetric rings that do not alias it."""
        for rows, spin in self._passes(len(alm)):
            for band, phases in self._sweep(alm[rows], result[rows], spin, mmax + 1):
                area = band.area * band.size * (1.0 * (band.north >= 0) + (band.south >= 0))
                factor = np.repeat(_undo_sines(band, spin) ** 2 * area[:, :, None], 2, axis=2)
                phases *= factor[:, None, None].astype(self._dtype)

    def _passes(self, count: int) -> Iterator[tuple[slice, bool]]:
        """The rows that go together, and whether they begin with polarisation."""
        for first in range(0, count if self._plan.bands else 0, ROWS):
            yield np.s_[first : first + ROWS], self._is_polarised and not first

    def _sweep(
        self, alm: Any, result: Any, spin: bool, orders: int
    ) -> Iterator[tuple[Band, Floats]]:
        """Each band, with the phases of `alm`; what the caller leaves there is added to `result`.

        Either may be None.
        """
        bands, nodes, stencils = self._plan
        room = self._allocate(bands[0], orders)
        if nodes is None:
            for band in bands:
                self._sum_multipoles(alm, phases := room[: len(band.cos)], band, spin, False)
                yield band, phases
                self._sum_multipoles(result, phases, band, spin, True)
            return
        given, found = (self._allocate(nodes, orders * (own is not None)) for own in (alm, result))
        self._sum_multipoles(alm, given, nodes, spin, False)
        for band, (from_nodes, to_nodes) in zip(bands, stencils, strict=True):
            self._interpolate(given, phases := room[: len(band.cos)], from_nodes, False)
            yield band, phases
            self._interpolate(phases, found, to_nodes, True)
        self._sum_multipoles(result, found, nodes, spin, True)

    def _allocate(self, band: Band, orders: int) -> Floats:
        blocks, _, lanes = band.cos.shape
        return aligned_zeros((blocks, orders, 2, WIDTH, 2 * ROWS, lanes), self._dtype)

    def _interpolate(self, source: Floats, target: Floats, stencil: Stencil, adds: bool) -> None:
        if orders := min(source.shape[1], target.shape[1]):
            task = partial(interpolate, source, target, stencil, adds)
            self._share(lambda thread: task(np.arange(thread, orders, self._threads)))

    def _sum_multipoles(
        self, alm: Any, phases: Floats, band: Band, spin: bool, is_adjoint: bool
    ) -> None:
        for place, own in band.split(BLOCKS) if alm is not None else ():
            self._share(partial(self._legendre, alm, phases[place], own, spin, is_adjoint))

    def _legendre(
        self, alm: Any, phases: Floats, band: Band, spin: bool, is_adjoint: bool, thread: int
    ) -> None:
        series = allocate_series(self._lmax, len(alm), self._dtype, is_polarised=spin)
        orders = np.arange(thread, min(band.orders[0], phases.shape[1]), self._threads)
        work = allocate_recurrence(band, self._dtype)
        sum_multipoles(_fill_rows(alm), phases, band, series, work, orders, is_adjoint)

    def _fourier(
        self,
        kernel: Callable[..., None],
        maps: Any,
        phases: Floats,
        band: Band,
        factor: Floats,
        thread: int,
    ) -> None:
        registers = list(itertools.product(range(len(phases)), range(WIDTH)))
        registers, orders = registers[thread :: self._threads], band.orders.tolist()
        lengths = [transform_length(band.size[at], orders[at[0]]) for at in registers]
        points = max([*lengths, orders[0]]) + TILE + 1
        work = aligned_zeros((TABLES, points, 2, band.cos.shape[-1]), self._dtype)
        for (block, register), length in zip(registers, lengths, strict=True):
            at, plan = (block, register), fourier_plan(length, self._dtype)
            rings = band.size[at], band.phi0[at], band.north[at], band.south[at]
            lanes = Lanes(register, orders[block], *rings, factor[at].astype(self._dtype))
            kernel(phases[block], lanes, plan, work, _fill_rows(maps))

    def _share(self, task: Callable[[int], None]) -> None:
        if self._threads == 1:
            return task(0)
        with ThreadPoolExecutor(self._threads) as pool:
            list(pool.map(task, range(self._threads)))


def _fill_rows(rows: Any) -> tuple[Any, ...]:
    """Always `ROWS` of them, so that the kernels are compiled once."""
    return tuple(rows[row % len(rows)] for row in range(ROWS))


def _undo_sines(band: Band, spin: bool) -> Floats:
    """What takes each row's series to its map, shape (block, register, row, lane)."""
    is_stokes = spin & (np.arange(ROWS) < 2)
    return np.where(is_stokes[:, None], 1 / np.square(band.sin[:, :, None]), 1.0)
