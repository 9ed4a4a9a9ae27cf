"""Fixed functions of k, in whose products any smooth primordial shape is quickly expanded."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.interpolate import CubicSpline

from xmodal.core.types import Arrays, Floats, Ints
from xmodal.theory.primordial.expansion import Bispectrum, check_shape, shape_values
from xmodal.theory.primordial.tetrapyd import DirectFit, Quadrature, Tetrapyd
from xmodal.theory.transfer import Transfers

_SIZE = 16
_RIDGE = 1e-8
_CHECKS, _SYMMETRY_CHECKS = 2048, 128  # triangles


@dataclass(frozen=True)
class ShapeBasis:
    """(k₁k₂k₃)² B_ζ = Σ c_abc [q_a(k₁) q_b(k₂) q_c(k₃) + 5 permutations], over a ≤ b ≤ c.

    Parameters
    ----------
    legs, spectrum
        q, shape (leg, k), and the P(k) of ζ in Mpc³, at the wavenumbers of the `domain`.
    fineness
        How much finer than the legs need the triangles are, on which a shape is fitted.
    """

    domain: Tetrapyd
    legs: Floats
    spectrum: Floats
    fineness: int = 1

    @classmethod
    def of(cls, transfers: Transfers, size: int = _SIZE) -> Self:
        """The standard shapes' powers of k, two between those, and polynomials in about ln k."""
        knee = (transfers.lmax + 50) / transfers.distance
        domain, powers = Tetrapyd(transfers.k, transfers.horizon, knee), transfers.power_legs
        between = np.sqrt(powers[1:3] * powers[2:])
        polynomials = chebvander(domain.coordinate, size - len(powers) - len(between) - 1).T
        legs, _ = domain.orthonormal(np.vstack([powers, between, polynomials]), 1)
        return cls(domain, legs, transfers.power)

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """The inverse of `to_arrays`; there may be others among them."""
        domain = Tetrapyd(arrays["k"], float(arrays["horizon"]), float(arrays["knee"]))
        return cls(domain, arrays["k_functions"], arrays["primordial_power"])

    def to_arrays(self) -> Arrays:
        """A flat form for saving."""
        domain = {name: np.asarray(getattr(self.domain, name)) for name in ("k", "horizon", "knee")}
        return {**domain, "k_functions": self.legs, "primordial_power": self.spectrum}

    def power(self, k: Floats) -> Floats:
        """P(k) of ζ in Mpc³."""
        return np.exp(self._log_power(np.log(k)))

    def is_zero(self, function: Bispectrum) -> bool:
        """Whether a bispectrum vanishes on all triangles that are checked."""
        return not shape_values(function, self.domain.k[self._checks[0]]).any()

    def expand(self, function: Bispectrum) -> tuple[Floats, float]:
        """Its coefficients c, and their correlation with it on triangles that the fit never saw."""
        (triangles, weight), k, (grid, sides) = self._checks, self.domain.k, self._grid
        exact = np.sqrt(weight) * shape_values(function, k[triangles])
        largest = np.argsort(-abs(exact))[:: _CHECKS // _SYMMETRY_CHECKS]
        check_shape(function, k[triangles[:, largest]], weight[largest])
        values = np.zeros_like(grid.weight)
        values[grid.weight != 0] = shape_values(function, sides)
        coefficients = self._fit.solve(values)
        first, second, third = (self.legs[:, side] for side in triangles)
        slabs = np.tensordot(self._fit.core(coefficients), third, 1)
        fitted = np.sqrt(weight) * np.sum(first * np.einsum("abt,bt->at", slabs, second), axis=0)
        fitted, exact = (own / (abs(own).max() or 1) for own in (fitted, exact))
        size = np.linalg.norm(fitted) * np.linalg.norm(exact)
        return coefficients, float(np.clip(fitted @ exact / (size or 1), 0, 1))

    @cached_property
    def _log_power(self) -> CubicSpline:
        return CubicSpline(np.log(self.domain.k), np.log(self.spectrum))

    @cached_property
    def _checks(self) -> tuple[Ints, Floats]:
        return self.domain.random_triangles(_CHECKS)

    @cached_property
    def _grid(self) -> tuple[Quadrature, Floats]:
        grid = self.domain.quadrature(self.fineness * len(self.legs))
        return grid, self.domain.k[grid.sides()]

    @cached_property
    def _fit(self) -> DirectFit:
        return DirectFit(self.legs, self._grid[0], _RIDGE)
