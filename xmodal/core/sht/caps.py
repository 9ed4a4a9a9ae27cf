"""The rings round the poles, which ducc0 transforms: they are few and short, and carry low m."""

from collections.abc import Iterator, Sequence
from typing import Any

import ducc0
import numpy as np

from xmodal.core.alm import alm_size
from xmodal.core.grids.gauss_legendre import highest_order
from xmodal.core.grids.grid import Grid
from xmodal.core.types import Bools, Complexes, Floats

_SINE = 0.04  # beyond which 1 / sin²θ leaves the rounding of single precision below 1e-6 rms
_DECAY = 34


def find_caps(grid: Grid, mmax: int) -> Bools:
    """The rings near a pole, and those too short to tell the orders up to `mmax` apart."""
    return (np.sin(grid.theta) < _SINE) | (grid.size <= 2 * mmax)


class Caps:
    """Transforms on the `wanted` rings of a grid, for rows as `HarmonicTransform` takes them."""

    def __init__(self, grid: Grid, wanted: Bools, lmax: int, *, is_polarised: bool) -> None:
        self._lmax, self._is_polarised = lmax, is_polarised
        self._theta, self._size = grid.theta[wanted], grid.size[wanted]
        self._phi0, self._area = grid.phi0[wanted], grid.area[wanted]
        widest = np.arcsin(np.sin(self._theta).max(initial=0))
        self._mmax = highest_order(lmax, widest, _DECAY)
        shift = grid.start[wanted] - (self._size.cumsum() - self._size)
        self._pixels = np.arange(self._size.sum()) + np.repeat(shift, self._size)

    def synthesise(self, alm: Sequence[Complexes], maps: Floats) -> None:
        """Set these rings of `maps`."""
        for rows, legendre in self._calls(len(alm), self._mmax):
            low = np.stack([own[: alm_size(self._lmax, self._mmax)] for own in alm[rows]])
            phases = ducc0.sht.alm2leg(alm=low, **legendre)
            maps[rows, self._pixels] = ducc0.sht.leg2map(leg=phases, **self._fourier(np.s_[:]))

    def add_quadrature(self, maps: Sequence[Floats], alm: Complexes) -> None:
        """Add the integrals over these rings to `alm`."""
        for rows, legendre in self._calls(len(alm), self._mmax):
            pixels = np.stack([own[self._pixels] for own in maps[rows]])
            phases = ducc0.sht.map2leg(map=pixels, mmax=self._mmax, **self._fourier(np.s_[:]))
            self._add(phases, legendre, alm[rows])

    def add_round_trip(self, alm: Complexes, mmax: int, result: Complexes) -> None:
        """Add quadrature ∘ synthesis up to `mmax`, with FFTs only on the rings that alias it."""
        short = self._size <= 2 * mmax
        for rows, legendre in self._calls(len(alm), mmax):
            phases = ducc0.sht.alm2leg(alm=alm[rows], **legendre)
            pixels = ducc0.sht.leg2map(leg=phases[:, short], **self._fourier(short))
            phases *= self._size[:, None].astype(pixels.dtype)
            phases[:, short] = ducc0.sht.map2leg(map=pixels, mmax=mmax, **self._fourier(short))
            self._add(phases, legendre, result[rows])

    def _add(self, phases: Complexes, legendre: dict[str, Any], alm: Complexes) -> None:
        phases *= self._area[:, None].astype(phases.real.dtype)
        low = ducc0.sht.leg2alm(leg=phases, **legendre)
        alm[:, : low.shape[1]] += low

    def _calls(self, count: int, mmax: int) -> Iterator[tuple[slice, dict[str, Any]]]:
        """The rows that ducc0 takes together, and its arguments for the sums over ℓ."""
        m, lmax = np.arange(mmax + 1, dtype=np.uint64), self._lmax
        shared = {"lmax": lmax, "theta": self._theta, "mval": m}
        shared["mstart"] = m * (2 * lmax + 1 - m) // 2
        if not self._size.size:
            return
        if self._is_polarised and lmax >= 2:
            yield np.s_[:2], shared | {"spin": 2}
        for row in range(2 * self._is_polarised, count):
            yield np.s_[row : row + 1], shared | {"spin": 0}

    def _fourier(self, rings: Any) -> dict[str, Any]:
        size = self._size[rings].astype(np.uint64)
        return {"nphi": size, "phi0": self._phi0[rings], "ringstart": size.cumsum() - size}
