"""Cosmological-collider shapes: the imprints of further particles during inflation.

Each function is the dimensionless S in B_ζ = (18/5) fNL (P₁P₂P₃)^(2/3) S, on closed triangles.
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
    """S ∝ √κ Y_ν(8κ), with κ = k₁k₂k₃/K³: a scalar of mass m² = (9/4 − ν²) H²."""
    return np.exp(_log_neumann(nu)(np.log(27 * k1 * k2 * k3 / (k1 + k2 + k3) ** 3)))


@lru_cache(maxsize=16)
def _log_neumann(nu: float) -> CubicSpline:
    """ln S against ln 27κ, good to 10⁻⁸: scipy's Y_ν is too slow to call on every triangle."""
    nodes = -60 * np.linspace(1, 0, 300) ** 3
    values = nodes / 2 + np.log(yv(nu, 8 / 27 * np.exp(nodes)) / yv(nu, 8 / 27))
    return CubicSpline(nodes, values)


def multi_speed(k1: Floats, k2: Floats, k3: Floats, *, c1: float, c2: float) -> Floats:
    """S ∝ Σ k₁k₂k₃ / (c₁k₁ + c₂k₂ + k₃)³: three fields with sound speeds in the ratio c₁:c₂:1."""
    sums = [c1 * a + c2 * b + c for a, b, c in itertools.permutations((k1, k2, k3))]
    return (c1 + c2 + 1) ** 3 / 6 * k1 * k2 * k3 * sum(1 / (own * own * own) for own in sums)


def low_speed_collider(k1: Floats, k2: Floats, k3: Floats, *, alpha: float) -> Floats:
    """S ∝ Σ [k₁/k₂ − x/2 − 1/3 + (x/3) / (1 + α²x²)], with x = k₁²/(k₂k₃)."""
    product = k1 * k2 * k3
    # The first three terms, in a form that does not cancel on squeezed triangles.
    equilateral = (k1 + k2 - k3) * (k2 + k3 - k1) * (k3 + k1 - k2) / product
    resonance = sum(x / (1 + (alpha * x) ** 2) for x in (k * k * k / product for k in (k1, k2, k3)))
    return (equilateral + 2 / 3 * resonance) / (1 + 2 / (1 + alpha**2))


def equilateral_collider(
    k1: Floats, k2: Floats, k3: Floats, *, mu: float, c: float, delta: float
) -> Floats:
    """S = (2^(5/2)/6) Σ k₁k₂/(k₁+k₂)² √y cos(μ ln(y/2c) + δ), with y = k₃/(k₁+k₂)."""

    def term(one: Floats, other: Floats, third: Floats) -> Floats:
        y = third / (one + other)
        wave = np.cos(mu * np.log(y / (2 * c)) + delta)
        return one * other / (one + other) ** 2 * np.sqrt(y) * wave

    return 2**2.5 / 3 * (term(k1, k2, k3) + term(k2, k3, k1) + term(k3, k1, k2))


def spin_exchange(k1: Floats, k2: Floats, k3: Floats, *, spin: float) -> Floats:
    """The exchange of a heavy particle of spin s, with cos θ = (k₁²+k₃²−k₂²)/(2k₁k₃).

    S ∝ Σ P_s(cos θ) k₂ (k₁k₃)^(s−1) K^(−2s−1) [(2s−1) ((k₁+k₃) K + 2s k₁k₃) + K²].
    """
    s = round(spin)

    def term(x1: Floats | float, x2: Floats | float, x3: Floats | float) -> Floats:
        cosine = (x1 * x1 + x3 * x3 - x2 * x2) / (2 * x1 * x3)
        bracket = (2 * s - 1) * (x1 + x3 + 2 * s * x1 * x3) + 1
        return eval_legendre(s, cosine) * x2 * (x1 * x3) ** (s - 1) * bracket

    x, y, z = (k / (k1 + k2 + k3) for k in (k1, k2, k3))
    return (term(x, y, z) + term(y, z, x) + term(z, x, y)) / (3 * term(1 / 3, 1 / 3, 1 / 3))
