"""Transforms of the rings round the poles, by ducc0. They are few and short, and carry low m.

*Phases* are the Fourier coefficients of the rings, which ducc0 calls `leg`; shape (row, ring, m).
"""

from collections.abc import Iterator, Sequence
from typing import Any

import ducc0
import numpy as np

from xmodal.core.alm import alm_size
from xmodal.core.grids.gauss_legendre import highest_order
from xmodal.core.grids.grid import Grid
from xmodal.core.sht.bands import NEGLIGIBLE_DECAY
from xmodal.core.types import Bools, Complexes, Floats

_CAP_SINE = 0.04
"""sin θ at the edge of a cap. Beyond it, 1 / sin²θ leaves single precision good to 1e-6 rms."""
_ALL_RINGS = slice(None)


def find_caps(grid: Grid, mmax: int) -> Bools:
    """Flag the rings that are near a pole, or too short to tell the orders up to `mmax` apart."""
    return (np.sin(grid.theta) < _CAP_SINE) | (grid.size <= 2 * mmax)


class Caps:
    """Spherical harmonic transforms on the `wanted` rings of a grid, done by ducc0.

    Rows are scalar fields, except that with `is_polarised` the first two are Q, U and E, B.
    """

    def __init__(self, grid: Grid, wanted: Bools, lmax: int, *, is_polarised: bool) -> None:
        self._lmax = lmax
        self._is_polarised = is_polarised
        self._theta = grid.theta[wanted]
        self._size = grid.size[wanted]
        self._phi0 = grid.phi0[wanted]
        self._area = grid.area[wanted]

        widest_theta = np.arcsin(np.sin(self._theta).max(initial=0))
        self._mmax = highest_order(lmax, widest_theta, NEGLIGIBLE_DECAY)

        # ducc0 sees only these rings, packed end to end. `_pixels` are their indices in a full map.
        packed_start = self._size.cumsum() - self._size
        shift = grid.start[wanted] - packed_start
        self._pixels = np.arange(self._size.sum()) + np.repeat(shift, self._size)

    def synthesise(self, alm: Sequence[Complexes], maps: Floats) -> None:
        """Set the caps' pixels of `maps` (row, pixel) to Σ a_ℓm Y_ℓm."""
        low_m_size = alm_size(self._lmax, self._mmax)
        for rows, spin in self._spin_groups(len(alm)):
            low_m_alm = np.stack([row[:low_m_size] for row in alm[rows]])
            phases = ducc0.sht.alm2leg(alm=low_m_alm, **self._legendre_arguments(spin, self._mmax))
            maps[rows, self._pixels] = ducc0.sht.leg2map(leg=phases, **self._ring_arguments())

    def add_quadrature(self, maps: Sequence[Floats], alm: Complexes) -> None:
        """Add to `alm` (row, lm) the sum of area × map × Y*_ℓm over the caps' pixels."""
        for rows, spin in self._spin_groups(len(alm)):
            pixels = np.stack([row[self._pixels] for row in maps[rows]])
            phases = ducc0.sht.map2leg(map=pixels, mmax=self._mmax, **self._ring_arguments())
            self._add_integrals(phases, spin, self._mmax, alm[rows])

    def add_round_trip(self, alm: Complexes, mmax: int, result: Complexes) -> None:
        """Add to `result` the quadrature of the synthesis of `alm`, for the orders up to `mmax`.

        Only the rings that alias these orders go through pixels. On the others, the two Fourier
        transforms just multiply the phases by the number of pixels.
        """
        is_aliased = self._size <= 2 * mmax
        aliased_rings = self._ring_arguments(is_aliased)
        for rows, spin in self._spin_groups(len(alm)):
            phases = ducc0.sht.alm2leg(alm=alm[rows], **self._legendre_arguments(spin, mmax))
            pixels = ducc0.sht.leg2map(leg=phases[:, is_aliased], **aliased_rings)
            phases *= self._size[:, None].astype(pixels.dtype)
            phases[:, is_aliased] = ducc0.sht.map2leg(map=pixels, mmax=mmax, **aliased_rings)
            self._add_integrals(phases, spin, mmax, result[rows])

    def _add_integrals(self, phases: Complexes, spin: int, mmax: int, alm: Complexes) -> None:
        """Weight `phases` in place by the pixel areas, and add their sum over rings to `alm`."""
        phases *= self._area[:, None].astype(phases.real.dtype)
        low_m_alm = ducc0.sht.leg2alm(leg=phases, **self._legendre_arguments(spin, mmax))
        alm[:, : low_m_alm.shape[1]] += low_m_alm

    def _spin_groups(self, row_count: int) -> Iterator[tuple[slice, int]]:
        """Yield the rows that ducc0 takes in one call, and their spin; nothing if no rings."""
        if self._size.size == 0:
            return
        if self._is_polarised and self._lmax >= 2:
            yield slice(0, 2), 2
        first_scalar_row = 2 if self._is_polarised else 0
        for row in range(first_scalar_row, row_count):
            yield slice(row, row + 1), 0

    def _legendre_arguments(self, spin: int, mmax: int) -> dict[str, Any]:
        """Return ducc0's keyword arguments for the sums over ℓ, at the orders up to `mmax`."""
        m = np.arange(mmax + 1, dtype=np.uint64)
        return {
            "lmax": self._lmax,
            "spin": spin,
            "theta": self._theta,
            "mval": m,
            "mstart": m * (2 * self._lmax + 1 - m) // 2,  # the index that ℓ = 0 would have
        }

    def _ring_arguments(self, rings: slice | Bools = _ALL_RINGS) -> dict[str, Any]:
        """Return ducc0's keyword arguments for the sums over m, on `rings` packed end to end."""
        size = self._size[rings].astype(np.uint64)
        return {"nphi": size, "phi0": self._phi0[rings], "ringstart": size.cumsum() - size}
