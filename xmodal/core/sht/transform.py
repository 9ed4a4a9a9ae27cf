"""Synthesis, quadrature and least-squares analysis of several maps at once."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import ducc0
import numpy as np

from xmodal.core.alm import alm_size
from xmodal.core.grids.grid import Grid, equiangular_rule
from xmodal.core.sht.belt import Belt
from xmodal.core.sht.caps import Caps, find_caps
from xmodal.core.types import COMPLEX_DTYPES, DTYPES, Bools, Complexes, Floats, Precision

_TOLERATED = 4e-6  # rms error of the higher orders; it moves fNL by about as much, in units of σ

Maps = Floats | Sequence[Floats]


@dataclass(frozen=True, eq=False)
class HarmonicTransform:
    """Between maps (row, pixel) and coefficients (row, lm), both in the `precision` given.

    Rows are scalar fields, except that with `is_polarised` the first two are Q, U and E, B. Three
    rows cost little more than one. Where `rings` is false, maps are taken to be zero.
    """

    grid: Grid
    lmax: int
    is_polarised: bool = False
    precision: Precision = "double"
    threads: int = 1
    rings: Bools | None = None

    def synthesis(self, alm: Complexes | Sequence[Complexes]) -> Floats:
        """Σ a_ℓm Y_ℓm at the pixel centres."""
        alm = [np.require(own, COMPLEX_DTYPES[self.precision], ["C", "W"]) for own in alm]
        self._check(alm, alm_size(self.lmax))
        maps: Floats = np.zeros((len(alm), self.grid.pixels), DTYPES[self.precision])
        for part in self._parts:
            part.synthesise(alm, maps)
        return maps

    def quadrature(self, maps: Maps) -> Complexes:
        """Ω_pixel Σ map Y*_ℓm, which on HEALPix inverts `synthesis` only roughly."""
        maps = [np.require(own, DTYPES[self.precision], ["C", "W"]) for own in maps]
        self._check(maps, self.grid.pixels)
        alm: Complexes = np.zeros((len(maps), alm_size(self.lmax)), COMPLEX_DTYPES[self.precision])
        for part in self._parts:
            part.add_quadrature(maps, alm)
        return alm

    def analysis(self, maps: Maps) -> Complexes:
        """The least-squares coefficients, by steps that depend on the grid and lmax alone."""
        grid, nside = self.grid, self.grid.nside
        is_whole_image = self.rings is None and _is_whole_image(grid)
        if is_whole_image and (rule := equiangular_rule(grid.theta)):
            return self._equiangular_analysis(maps, rule)
        rough = self.quadrature(maps)
        if not (nside or is_whole_image):
            return rough
        alm, whole = rough.copy(), self if self.rings is None else replace(self, rings=None)
        if nside >= 64 and self.lmax <= 2 * nside:
            # Nearly all of the error is at low m, where a step costs a fraction of a transform.
            low = np.s_[:, : alm_size(self.lmax, self._polar_mmax)]
            polar_nodes = chebyshev_nodes(*self.eigenvalue_range(), 3)
            refine(alm[low], rough[low], whole._polar_round_trip, polar_nodes)
            rest = 0.03 * self.lmax**0.5 / nside**2  # measured rms error of the higher m
            nodes = [1.0] * (rest > _TOLERATED)
        else:
            nodes = self._nodes()
        refine(alm, rough, lambda guess: whole.quadrature(whole.synthesis(guess)), nodes)
        return alm

    def eigenvalue_range(self) -> tuple[float, float]:
        """Measured bounds on the eigenvalues of quadrature ∘ synthesis."""
        if not (nside := self.grid.nside):
            return (0.4, 1.2) if _is_whole_image(self.grid) else (1.0, 1.0)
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

    def _equiangular_analysis(self, maps: Maps, rule: str) -> Complexes:
        """Exact for any band limit that the rings resolve; their quadrature is for half of it."""
        shape, spin = (len(self.grid.theta), -1), 2 * self.is_polarised
        options = {"lmax": self.lmax, "geometry": rule, "phi0": self.grid.phi0[0]}
        rows = [np.require(own, DTYPES[self.precision]).reshape(1, *shape) for own in maps]
        images = [(2, np.vstack(rows[:2]))] if spin else []
        return np.vstack(
            [
                ducc0.sht.analysis_2d(map=image, spin=own, nthreads=self.threads, **options)
                for own, image in [*images, *((0, row) for row in rows[spin:])]
            ]
        )

    def _polar_round_trip(self, alm: Complexes) -> Complexes:
        """quadrature ∘ synthesis for the lowest m."""
        alm, result = np.ascontiguousarray(alm), np.zeros(alm.shape, alm.dtype)
        for part in self._parts:
            part.add_round_trip(alm, self._polar_mmax, result)
        return result

    def _check(self, rows: Sequence[Floats | Complexes], length: int) -> None:
        """The kernels check no bounds."""
        if len(rows) <= self.is_polarised or any(row.shape != (length,) for row in rows):
            raise ValueError(
                f"this transform takes {1 + self.is_polarised} or more rows of {length}"
            )

    @property
    def _polar_mmax(self) -> int:
        """The short rings round HEALPix's poles spoil its quadrature only up to this order."""
        return min(8 if self.lmax <= self.grid.nside else 32, self.lmax)

    @cached_property
    def _parts(self) -> tuple[Caps, Belt]:
        grid, lmax, spin = self.grid, self.lmax, self.is_polarised
        wanted, polar = (
            True if self.rings is None else self.rings,
            find_caps(grid, self._polar_mmax),
        )
        dtype = DTYPES[self.precision]
        belt = Belt(grid, wanted & ~polar, lmax, dtype, self.threads, is_polarised=spin)
        return Caps(grid, wanted & polar, lmax, is_polarised=spin), belt


def _is_whole_image(grid: Grid) -> bool:
    """Whether evenly spaced rings of one size cover the sphere, as in a CAR map."""
    is_regular = len(grid.theta) > 3 and np.ptp(np.diff(grid.theta)) < 1e-9
    return bool(is_regular and not (grid.nside or grid.is_partial or np.ptp(grid.size)))


def chebyshev_nodes(lowest: float, highest: float, count: int) -> list[float]:
    """Roots of the polynomial of degree `count` that is smallest between the two bounds."""
    angles = np.pi * (np.arange(count) + 0.5) / count
    return ((highest + lowest + (highest - lowest) * np.cos(angles)) / 2).tolist()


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
