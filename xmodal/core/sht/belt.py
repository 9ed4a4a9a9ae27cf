"""The rings between the polar caps, through our own kernels: band by band, three rows at a time."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from xmodal.core.fourier import fourier_plan
from xmodal.core.grid import Grid
from xmodal.core.sht.bands import ROWS, WIDTH, Band, plan_bands
from xmodal.core.sht.fourier import (
    TABLES,
    Lanes,
    phases_to_pixels,
    pixels_to_phases,
    transform_length,
)
from xmodal.core.sht.legendre import allocate_recurrence, sum_multipoles
from xmodal.core.sht.series import REACH, allocate_series
from xmodal.core.simd import aligned_zeros, count_lanes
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
        bands = plan_bands(grid, wanted, lmax + REACH, count_lanes(dtype))
        self._bands = [band._replace(orders=band.orders.clip(max=lmax + 1)) for band in bands]

    def synthesise(self, alm: Sequence[Complexes], maps: Floats) -> None:
        """Set these rings of `maps`."""
        for rows, spin, band, phases in self._passes(len(alm), self._lmax + 1):
            self._share(partial(self._legendre, alm[rows], phases, band, spin, False))
            factor = _undo_sines(band, spin)[:, :, : len(alm[rows])]
            self._share(partial(self._fourier, phases_to_pixels, maps[rows], phases, band, factor))

    def add_quadrature(self, maps: Sequence[Floats], alm: Complexes) -> None:
        """Add the integrals over these rings to `alm`."""
        for rows, spin, band, phases in self._passes(len(alm), self._lmax + 1):
            factor = (_undo_sines(band, spin) * band.area[:, :, None])[:, :, : len(alm[rows])]
            self._share(partial(self._fourier, pixels_to_phases, maps[rows], phases, band, factor))
            self._share(partial(self._legendre, alm[rows], phases, band, spin, True))

    def add_round_trip(self, alm: Complexes, mmax: int, result: Complexes) -> None:
        """Add quadrature ∘ synthesis up to `mmax`, on symmetric rings that do not alias it."""
        for rows, spin, band, phases in self._passes(len(alm), mmax + 1):
            self._share(partial(self._legendre, alm[rows], phases, band, spin, False))
            area = band.area * band.size * (1.0 * (band.north >= 0) + (band.south >= 0))
            factor = np.repeat(_undo_sines(band, spin) ** 2 * area[:, :, None], 2, axis=2)
            phases *= factor[:, None, None].astype(self._dtype)
            self._share(partial(self._legendre, result[rows], phases, band, spin, True))

    def _passes(self, count: int, orders: int) -> Iterator[tuple[slice, bool, Band, Floats]]:
        """Some rows, whether they begin with polarisation, a band, and room for its phases."""
        if not self._bands:
            return
        blocks, _, lanes = self._bands[0].cos.shape
        phases = aligned_zeros((blocks, orders, 2, WIDTH, 2 * ROWS, lanes), self._dtype)
        for first in range(0, count, ROWS):
            for band in self._bands:
                rows, spin = np.s_[first : first + ROWS], self._is_polarised and not first
                yield rows, spin, band, phases[: len(band.cos)]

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
        points = max([*lengths, orders[0]]) + 1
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
    return band.sin[:, :, None] ** np.where(spin & (np.arange(ROWS) < 2), -2.0, 0.0)[:, None]
