"""Cosmological-collider shapes: the imprints of further particles during inflation.

Each function returns the dimensionless S in B_ζ = (18/5) fNL (P₁P₂P₃)^(2/3) S, on closed triangles.
K = k₁+k₂+k₃, and Σ runs over all six permutations. S is scaled to 1 on equilateral triangles,
except for `equilateral_collider`.
"""

import itertools
from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import eval_legendre, yv

from xmodal.core.types import Floats


def quasi_single_field(k1: Floats, k2: Floats, k3: Floats, *, nu: float) -> Floats:
    """Return the shape of quasi-single-field inflation, with a scalar of mass m² = (9/4 − ν²) H².

    S ∝ √κ Y_ν(8κ), where κ = k₁k₂k₃ / (k₁+k₂+k₃)³ and Y is the Bessel function of the second kind.
    """
    log_27_kappa = np.log(27 * k1 * k2 * k3 / (k1 + k2 + k3) ** 3)
    return np.exp(_quasi_single_field_spline(nu)(log_27_kappa))


@lru_cache(maxsize=16)
def _quasi_single_field_spline(nu: float) -> CubicSpline:
    """Return a spline of ln S against ln 27κ for `quasi_single_field`, accurate to 10⁻⁸.

    scipy's Y_ν is too slow to call on every triangle.
    """
    log_27_kappa = -60 * np.linspace(1, 0, 300) ** 3  # densest at 0, the equilateral triangle
    bessel_ratio = yv(nu, 8 / 27 * np.exp(log_27_kappa)) / yv(nu, 8 / 27)
    return CubicSpline(log_27_kappa, log_27_kappa / 2 + np.log(bessel_ratio))


def multi_speed(k1: Floats, k2: Floats, k3: Floats, *, c1: float, c2: float) -> Floats:
    """Return the shape of three fields with sound speeds in the ratio c₁ : c₂ : 1.

    S ∝ Σ k₁k₂k₃ / (c₁k₁ + c₂k₂ + k₃)³, summed over the permutations of the wavenumbers.
    """
    energies = [c1 * ka + c2 * kb + kc for ka, kb, kc in itertools.permutations((k1, k2, k3))]
    inverse_cubes = sum(1 / (energy * energy * energy) for energy in energies)
    normalisation = (c1 + c2 + 1) ** 3 / 6
    return normalisation * k1 * k2 * k3 * inverse_cubes


def low_speed_collider(k1: Floats, k2: Floats, k3: Floats, *, alpha: float) -> Floats:
    """Return the shape of the low-speed collider, whose resonance lies at x = 1/α.

    S ∝ Σ [k₁/k₂ − x/2 − 1/3 + (x/3) / (1 + α²x²)], summed over permutations, with x = k₁²/(k₂k₃).
    """
    product = k1 * k2 * k3
    # The first three terms, in a form that does not cancel on squeezed triangles.
    equilateral = (k1 + k2 - k3) * (k2 + k3 - k1) * (k3 + k1 - k2) / product

    def resonant_term(k: Floats) -> Floats:
        x = k * k * k / product
        return x / (1 + (alpha * x) ** 2)

    resonance = resonant_term(k1) + resonant_term(k2) + resonant_term(k3)
    at_equilateral = 1 + 2 / (1 + alpha**2)
    return (equilateral + 2 / 3 * resonance) / at_equilateral


def equilateral_collider(
    k1: Floats, k2: Floats, k3: Floats, *, mu: float, c: float, delta: float
) -> Floats:
    """Return the equilateral collider shape, which oscillates in the logarithm of a ratio of sides.

    S = (2^(5/2)/6) Σ k₁k₂/(k₁+k₂)² √y cos(μ ln(y/2c) + δ), summed over the six permutations, with
    y = k₃/(k₁+k₂). It is not scaled to 1 on equilateral triangles.
    """

    def term(ka: Floats, kb: Floats, kc: Floats) -> Floats:
        y = kc / (ka + kb)
        oscillation = np.cos(mu * np.log(y / (2 * c)) + delta)
        return ka * kb / (ka + kb) ** 2 * np.sqrt(y) * oscillation

    # A term is symmetric in its first two sides, so three of them stand for all six.
    return 2**2.5 / 3 * (term(k1, k2, k3) + term(k2, k3, k1) + term(k3, k1, k2))


def spin_exchange(k1: Floats, k2: Floats, k3: Floats, *, spin: float) -> Floats:
    """Return the shape from the exchange of a heavy particle of integer spin s.

    S ∝ Σ P_s(cos θ) k₂ (k₁k₃)^(s−1) K^(−2s−1) [(2s−1) ((k₁+k₃) K + 2s k₁k₃) + K²],

    summed over permutations, with K = k₁+k₂+k₃ and cos θ = (k₁²+k₃²−k₂²)/(2k₁k₃).
    """
    s = round(spin)

    def term(x1: Floats | float, x2: Floats | float, x3: Floats | float) -> Floats:
        """Return one term of the sum, for sides xᵢ = kᵢ / K."""
        cosine = (x1 * x1 + x3 * x3 - x2 * x2) / (2 * x1 * x3)
        bracket = (2 * s - 1) * (x1 + x3 + 2 * s * x1 * x3) + 1
        return eval_legendre(s, cosine) * x2 * (x1 * x3) ** (s - 1) * bracket

    perimeter = k1 + k2 + k3
    x1, x2, x3 = (k / perimeter for k in (k1, k2, k3))
    at_equilateral = 3 * term(1 / 3, 1 / 3, 1 / 3)
    return (term(x1, x2, x3) + term(x2, x3, x1) + term(x3, x1, x2)) / at_equilateral
