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

_TOLERATED_ERROR = 4e-6
"""The rms error allowed in the higher orders m. It moves fNL by about as much, in units of σ."""
_COARSE_NSIDE = 16
"""Below this nside, HEALPix's quadrature is poor enough to need more steps."""
_FINE_NSIDE = 64
"""From this nside on, the lowest orders m are refined by themselves, if lmax ≤ 2 nside."""
_POLAR_STEPS = 3
"""The number of steps that refine the lowest orders."""

Maps = Floats | Sequence[Floats]


@dataclass(frozen=True, eq=False)
class HarmonicTransform:
    """Spherical harmonic transforms between maps (row, pixel) and coefficients (row, lm).

    Three rows cost little more than one.

    Attributes
    ----------
    is_polarised
        If true, the first two rows are Q, U in maps and E, B in coefficients. All other rows are
        scalar fields.
    precision
        The precision of both maps and coefficients.
    threads
        The number of threads.
    rings
        A flag for each ring of the grid. Where it is false, maps are taken to be zero. None stands
        for all rings.
    """

    grid: Grid
    lmax: int
    is_polarised: bool = False
    precision: Precision = "double"
    threads: int = 1
    rings: Bools | None = None

    def synthesis(self, alm: Complexes | Sequence[Complexes]) -> Floats:
        """Return the maps Σ a_ℓm Y_ℓm at the pixel centres, shape (row, pixel)."""
        alm = [np.require(row, COMPLEX_DTYPES[self.precision], ["C", "W"]) for row in alm]
        self._check_rows(alm, alm_size(self.lmax))
        maps: Floats = np.zeros((len(alm), self.grid.pixels), DTYPES[self.precision])
        for region in self._regions:
            region.synthesise(alm, maps)
        return maps

    def quadrature(self, maps: Maps) -> Complexes:
        """Return the sums over pixels of area × map × Y*_ℓm, shape (row, lm).

        On HEALPix this inverts `synthesis` only roughly; `analysis` does better.
        """
        maps = [np.require(row, DTYPES[self.precision], ["C", "W"]) for row in maps]
        self._check_rows(maps, self.grid.pixels)
        alm: Complexes = np.zeros((len(maps), alm_size(self.lmax)), COMPLEX_DTYPES[self.precision])
        for region in self._regions:
            region.add_quadrature(maps, alm)
        return alm

    def analysis(self, maps: Maps) -> Complexes:
        """Return the least-squares coefficients of `maps`, shape (row, lm).

        On HEALPix and on images of the whole sphere, the quadrature is refined by Chebyshev
        iteration, unless ducc0 has an exact rule. Other grids get the plain quadrature. The steps
        depend on the grid and lmax alone, so the result is linear in the maps.
        """
        nside = self.grid.nside
        is_whole_image = self.rings is None and _is_whole_image(self.grid)
        if is_whole_image and (rule := equiangular_rule(self.grid.theta)):
            return self._equiangular_analysis(maps, rule)
        rough_alm = self.quadrature(maps)
        if not (nside or is_whole_image):
            return rough_alm

        alm = rough_alm.copy()
        # The maps are zero on the rings that are left out, and the fit must match that too.
        on_all_rings = self if self.rings is None else replace(self, rings=None)
        if nside >= _FINE_NSIDE and self.lmax <= 2 * nside:
            # Nearly all of the error is at low m, where a step costs a fraction of a transform.
            low_m = np.s_[:, : alm_size(self.lmax, self._polar_mmax)]
            polar_nodes = chebyshev_nodes(*self.eigenvalue_range(), _POLAR_STEPS)
            refine(alm[low_m], rough_alm[low_m], on_all_rings._polar_round_trip, polar_nodes)
            high_m_error = 0.03 * self.lmax**0.5 / nside**2  # a measured rms
            nodes = [1.0] if high_m_error > _TOLERATED_ERROR else []
        else:
            nodes = self._refinement_nodes()
        refine(alm, rough_alm, on_all_rings._round_trip, nodes)
        return alm

    def eigenvalue_range(self) -> tuple[float, float]:
        """Return measured bounds (lowest, highest) on the eigenvalues of quadrature ∘ synthesis."""
        nside = self.grid.nside
        if not nside:
            return (0.4, 1.2) if _is_whole_image(self.grid) else (1.0, 1.0)
        if self.lmax > 2.5 * nside:
            return 0.0, 2.0  # m and its alias become indistinguishable
        if nside < _COARSE_NSIDE:
            return 0.48, 1.35
        if self.lmax <= 2 * nside:
            return 0.86, 1.05
        return 0.7, 1.3

    def _refinement_nodes(self) -> list[float]:
        """Return the Chebyshev nodes, one for each step, that refine all orders of a quadrature."""
        lowest, highest = self.eigenvalue_range()
        if lowest == 0:  # converging on the degenerate modes would only amplify aliased power
            return chebyshev_nodes(0.4, highest, count=6)
        step_count = 10 if self.grid.nside < _COARSE_NSIDE else 5
        return chebyshev_nodes(lowest, highest, step_count)

    def _equiangular_analysis(self, maps: Maps, rule: str) -> Complexes:
        """Analyse `maps` on evenly spaced rings with ducc0, whose name for the grid is `rule`.

        This is exact for any band limit that the rings resolve. Their plain quadrature is exact
        only for half of that.
        """

        def analyse(images: Floats, spin: int) -> Complexes:
            """Return the a_ℓm of one scalar image, or of the pair Q, U."""
            return ducc0.sht.analysis_2d(
                map=images,
                spin=spin,
                lmax=self.lmax,
                geometry=rule,
                phi0=self.grid.phi0[0],
                nthreads=self.threads,
            )

        shape = (1, len(self.grid.theta), -1)
        images = [np.require(row, DTYPES[self.precision]).reshape(shape) for row in maps]
        alm = []
        if self.is_polarised:
            alm.append(analyse(np.vstack(images[:2]), spin=2))
            images = images[2:]
        alm += [analyse(image, spin=0) for image in images]
        return np.vstack(alm)

    def _round_trip(self, alm: Complexes) -> Complexes:
        """Return the quadrature of the synthesis of `alm`."""
        return self.quadrature(self.synthesis(alm))

    def _polar_round_trip(self, alm: Complexes) -> Complexes:
        """Return the quadrature of the synthesis of `alm`, which ends at m = `_polar_mmax`."""
        alm = np.ascontiguousarray(alm)
        result = np.zeros(alm.shape, alm.dtype)
        for region in self._regions:
            region.add_round_trip(alm, self._polar_mmax, result)
        return result

    def _check_rows(self, rows: Sequence[Floats | Complexes], length: int) -> None:
        """Raise unless there are enough `rows`, all of this `length`. Kernels check no bounds."""
        fewest = 2 if self.is_polarised else 1
        if len(rows) < fewest or any(row.shape != (length,) for row in rows):
            raise ValueError(f"this transform takes {fewest} or more rows of {length}")

    @property
    def _polar_mmax(self) -> int:
        """The highest order m at which the short rings at HEALPix's poles spoil its quadrature."""
        mmax = 8 if self.lmax <= self.grid.nside else 32
        return min(mmax, self.lmax)

    @cached_property
    def _regions(self) -> tuple[Caps, Belt]:
        """The transforms of the polar caps and of the belt between them."""
        is_polar = find_caps(self.grid, self._polar_mmax)
        is_wanted = np.ones_like(is_polar) if self.rings is None else self.rings
        caps = Caps(self.grid, is_wanted & is_polar, self.lmax, is_polarised=self.is_polarised)
        belt = Belt(
            self.grid,
            is_wanted & ~is_polar,
            self.lmax,
            DTYPES[self.precision],
            self.threads,
            is_polarised=self.is_polarised,
        )
        return caps, belt


def _is_whole_image(grid: Grid) -> bool:
    """Return whether evenly spaced rings of one size cover the sphere, as in a full CAR map."""
    if grid.nside or grid.is_partial or len(grid.theta) <= 3:
        return False
    is_evenly_spaced = np.ptp(np.diff(grid.theta)) < 1e-9
    return bool(is_evenly_spaced and np.ptp(grid.size) == 0)


def chebyshev_nodes(lowest: float, highest: float, count: int) -> list[float]:
    """Return the roots of the Chebyshev polynomial of degree `count` on [`lowest`, `highest`].

    That polynomial is the smallest of its degree between the two bounds, so its roots are the best
    nodes for `refine` if the operator's eigenvalues lie there.
    """
    angles = np.pi * (np.arange(count) + 0.5) / count
    return ((highest + lowest + (highest - lowest) * np.cos(angles)) / 2).tolist()


def refine(
    guess: Complexes,
    target: Complexes,
    operator: Callable[[Complexes], Complexes],
    nodes: Iterable[float],
) -> None:
    """Move `guess` towards operator(guess) = target in place, by one Richardson step per node.

    The error along an eigenvector of eigenvalue λ shrinks by Π (1 − λ/node). Unlike the conjugate
    gradient method, this is linear in `target`.
    """
    for node in nodes:
        guess += (target - operator(guess)) / node
