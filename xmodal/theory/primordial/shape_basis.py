"""Fixed functions of k, in whose products any smooth primordial shape is quickly expanded."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.interpolate import CubicSpline

from xmodal.core.types import Arrays, Floats, Ints
from xmodal.theory.primordial.expansion import Bispectrum, check_shape, shape_values
from xmodal.theory.primordial.tetrapyd import DirectFit, Quadrature, RandomTriangles, Tetrapyd
from xmodal.theory.transfer import Transfers

_DEFAULT_SIZE = 16
_RIDGE = 1e-8
_TEST_TRIANGLES = 2048
_SYMMETRY_TEST_TRIANGLES = 128


class ShapeExpansion(NamedTuple):
    """A primordial shape, expanded in a `ShapeBasis`.

    Attributes
    ----------
    coefficients
        The coefficients c_abc, in the order of `tetrapyd.sorted_triples`.
    correlation
        The correlation of the expansion with the shape, on triangles that the fit did not use.
    """

    coefficients: Floats
    correlation: float


@dataclass(frozen=True)
class ShapeBasis:
    """A fixed basis of functions q(k) for primordial shapes.

    A shape is written (k₁k₂k₃)² B_ζ = Σ c_abc [q_a(k₁) q_b(k₂) q_c(k₃) + 5 permutations], where the
    sum is over a ≤ b ≤ c.

    Attributes
    ----------
    domain
        The wavenumbers, and the weights of their triangles.
    legs
        The functions q at those wavenumbers, shape (leg, k).
    spectrum
        The power spectrum P(k) of ζ in Mpc³ at those wavenumbers.
    fineness
        Shapes are fitted on enough triangles for this many times as many functions as there are.
    """

    domain: Tetrapyd
    legs: Floats
    spectrum: Floats
    fineness: int = 1

    @classmethod
    def of(cls, transfers: Transfers, size: int = _DEFAULT_SIZE) -> Self:
        """Return a basis of `size` orthonormal functions on the wavenumbers of `transfers`.

        It spans the four legs k² P^p of the standard shapes, two more with p = 1/2 and 5/6, and
        polynomials in a variable like ln k.
        """
        domain = Tetrapyd.from_transfers(transfers)
        powers = transfers.power_legs
        intermediate_powers = np.sqrt(powers[1:3] * powers[2:])
        polynomial_count = size - len(powers) - len(intermediate_powers)
        polynomials = chebvander(domain.coordinate, polynomial_count - 1).T
        functions = np.vstack([powers, intermediate_powers, polynomials])
        legs = domain.orthonormalise(functions, domain.measure(1))
        return cls(domain, legs, transfers.power)

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """Rebuild a basis from the result of `to_arrays`. Other entries are ignored."""
        domain = Tetrapyd(arrays["k"], float(arrays["horizon"]), float(arrays["knee"]))
        return cls(domain, arrays["k_functions"], arrays["primordial_power"])

    def to_arrays(self) -> Arrays:
        """Return the basis as named arrays, for saving. The `fineness` is not included."""
        return {
            "k": np.asarray(self.domain.k),
            "horizon": np.asarray(self.domain.horizon),
            "knee": np.asarray(self.domain.knee),
            "k_functions": self.legs,
            "primordial_power": self.spectrum,
        }

    def power(self, k: Floats) -> Floats:
        """Return the power spectrum P(k) of ζ in Mpc³, interpolated to any `k` in 1/Mpc."""
        return np.exp(self._log_power(np.log(k)))

    def is_zero(self, function: Bispectrum) -> bool:
        """Return whether a primordial bispectrum vanishes on all the random test triangles."""
        return not shape_values(function, self.domain.k[self._test_triangles.sides]).any()

    def expand(self, function: Bispectrum) -> ShapeExpansion:
        """Fit the primordial bispectrum `function` in this basis, by least squares.

        Raises an `InputError` if the function fails, or is zero, not finite or not symmetric.
        """
        sides, weight = self._test_triangles
        exact = np.sqrt(weight) * shape_values(function, self.domain.k[sides])

        # Symmetry is tested on a subset, spread from the most important triangle to the least.
        by_importance = np.argsort(-abs(exact))
        subset = by_importance[:: _TEST_TRIANGLES // _SYMMETRY_TEST_TRIANGLES]
        check_shape(function, self.domain.k[sides[:, subset]], weight[subset])

        values = self._quadrature.spread(shape_values(function, self._quadrature_sides))
        coefficients = self._fit.solve(values)
        fitted = np.sqrt(weight) * self._evaluate(coefficients, sides)
        return ShapeExpansion(coefficients, _correlation(fitted, exact))

    def _evaluate(self, coefficients: Floats, sides: Ints) -> Floats:
        """Return the shape with these `coefficients`, at indices (3, triangle) of wavenumbers."""
        first, second, third = (self.legs[:, side] for side in sides)
        summed_over_c = np.tensordot(self._fit.core(coefficients), third, 1)
        summed_over_bc = np.einsum("abt,bt->at", summed_over_c, second)
        return np.sum(first * summed_over_bc, axis=0)

    @cached_property
    def _log_power(self) -> CubicSpline:
        """A spline of ln P against ln k."""
        return CubicSpline(np.log(self.domain.k), np.log(self.spectrum))

    @cached_property
    def _test_triangles(self) -> RandomTriangles:
        """The random triangles on which fits are judged."""
        return self.domain.random_triangles(_TEST_TRIANGLES)

    @cached_property
    def _quadrature(self) -> Quadrature:
        """The triangles on which shapes are fitted."""
        return self.domain.quadrature(self.fineness * len(self.legs))

    @cached_property
    def _quadrature_sides(self) -> Floats:
        """The wavenumbers of the triangles on which shapes are fitted, shape (3, triangle)."""
        return self.domain.k[self._quadrature.sides()]

    @cached_property
    def _fit(self) -> DirectFit:
        """The factorised normal equations, which all shapes share."""
        return DirectFit(self.legs, self._quadrature, _RIDGE)


def _correlation(fitted: Floats, exact: Floats) -> float:
    """Return the cosine between two vectors, clipped to [0, 1]; it is 0 if either vanishes."""
    # Scaling first keeps the squares from overflowing or underflowing.
    fitted = fitted / (abs(fitted).max() or 1)
    exact = exact / (abs(exact).max() or 1)
    norms = np.linalg.norm(fitted) * np.linalg.norm(exact)
    return float(np.clip(fitted @ exact / (norms or 1), 0, 1))
