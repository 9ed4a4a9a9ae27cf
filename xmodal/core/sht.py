"""Spherical harmonic transforms of one scalar map, or one Q, U pair, on any grid of rings."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import ducc0
import numpy as np

from xmodal.core.alm import alm_size
from xmodal.core.grid import Grid
from xmodal.core.threads import reserve_threads
from xmodal.core.types import Complexes, Floats

_POLAR_MMAX = 32  # the short rings round the poles spoil the quadrature only up to this order


@dataclass(frozen=True, eq=False)
class HarmonicTransform:
    """Between maps (component, pixel) and coefficients (component, lm).

    Spin 0 has one component. Spin 2 has Q, U and E, B; with `e_only` it has E alone.
    """

    grid: Grid
    lmax: int
    spin: int
    threads: int = 1
    e_only: bool = False

    def synthesis(self, alm: Complexes) -> Floats:
        """Σ a_ℓm Y_ℓm at the pixel centres."""
        if self.lmax < self.spin:
            return np.zeros((2, self.grid.pixels))
        return ducc0.sht.synthesis(alm=alm, **self._options())

    def quadrature(self, maps: Floats) -> Complexes:
        """Ω_pixel Σ map Y*_ℓm, which on HEALPix inverts `synthesis` only roughly."""
        if self.lmax < self.spin:
            return np.zeros((2 - self.e_only, alm_size(self.lmax)), np.complex128)
        return ducc0.sht.adjoint_synthesis(map=maps, ringfactor=self.grid.area, **self._options())

    def analysis(self, maps: Floats) -> Complexes:
        """The least-squares coefficients, by steps that depend on the grid and lmax alone."""
        rough, nside = self.quadrature(maps), self.grid.nside
        if self.lmax < self.spin or not nside:
            return rough
        alm = rough.copy()
        if nside >= 64 and self.lmax <= 2 * nside:
            # Nearly all of the error is at low m, where a step costs a fraction of a transform.
            low = np.s_[:, : alm_size(self.lmax) - alm_size(max(self.lmax - _POLAR_MMAX - 1, -1))]
            polar_nodes = chebyshev_nodes(*self.eigenvalue_range(), 3)
            refine(alm[low], rough[low], self._polar_round_trip, polar_nodes)
            rest = 0.03 * self.lmax**0.5 / nside**2  # measured rms error of the higher m
            nodes = [1.0] * (rest > 1.5e-6)
        else:
            nodes = self._nodes()
        refine(alm, rough, lambda guess: self.quadrature(self.synthesis(guess)), nodes)
        return alm

    def eigenvalue_range(self) -> tuple[float, float]:
        """Measured bounds on the eigenvalues of quadrature ∘ synthesis."""
        if not (nside := self.grid.nside):
            return 1.0, 1.0
        if self.lmax > 2.5 * nside:
            return 0.0, 2.0  # m and its alias become indistinguishable
        if nside < 16:
            return 0.48, 1.35
        return (0.86, 1.05) if self.lmax <= 2 * nside else (0.7, 1.3)

    def _nodes(self) -> list[float]:
        lowest, highest = self.eigenvalue_range()
        if lowest == 0:  # converging on the degenerate modes would only amplify aliased power
            return chebyshev_nodes(0.4, highest, 6)
        return chebyshev_nodes(lowest, highest, 10 if self.grid.nside < 16 else 5)

    def _polar_round_trip(self, alm: Complexes) -> Complexes:
        """quadrature ∘ synthesis for the lowest m, with FFTs only on the rings that alias them."""
        grid = self.grid
        m = np.arange(min(_POLAR_MMAX, self.lmax) + 1, dtype=np.uint64)
        legendre = {
            "lmax": self.lmax,
            "spin": self.spin,
            "theta": grid.theta,
            "mval": m,
            "mstart": m * (2 * self.lmax + 1 - m) // 2,
        }
        leg = ducc0.sht.alm2leg(alm=alm, **legendre)
        short = grid.size <= 2 * m[-1]
        size = grid.size[short].astype(np.uint64)
        fourier = {"nphi": size, "phi0": grid.phi0[short], "ringstart": size.cumsum() - size}
        pixels = ducc0.sht.leg2map(leg=leg[:, short], **fourier)
        leg *= grid.size[:, None]
        leg[:, short] = ducc0.sht.map2leg(map=pixels, mmax=m[-1], **fourier)
        return ducc0.sht.leg2alm(leg=leg, **legendre) * grid.area[0]

    def _options(self) -> dict[str, Any]:
        reserve_threads(self.threads)
        grid = self.grid
        return {
            "theta": grid.theta,
            "nphi": grid.size.astype(np.uint64),
            "phi0": grid.phi0,
            "ringstart": grid.start.astype(np.uint64),
            "lmax": self.lmax,
            "spin": self.spin,
            "mode": "GRAD_ONLY" if self.e_only else "STANDARD",
            "nthreads": self.threads,
        }


def chebyshev_nodes(lowest: float, highest: float, count: int) -> list[float]:
    """Roots of the polynomial of degree `count` that is smallest between the two bounds."""
    angles = np.pi * (np.arange(count) + 0.5) / count
    return list((highest + lowest + (highest - lowest) * np.cos(angles)) / 2)


def refine(
    guess: Complexes,
    target: Complexes,
    operator: Callable[[Complexes], Complexes],
    nodes: Iterable[float],
) -> None:
    """Move `guess` towards operator(guess) = target, in place.

    The error along an eigenvalue λ shrinks by Π (1 − λ/node). Unlike conjugate gradients, this is
    linear in `target`.
    """
    for node in nodes:
        guess += (target - operator(guess)) / node
