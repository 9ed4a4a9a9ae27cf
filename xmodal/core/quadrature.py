"""Sums over triangles of multipoles as one Gauss–Legendre integral.

Σ_{ℓ₁ℓ₂ℓ₃} h^{xyz} h^{x'y'z'} f(ℓ₁) g(ℓ₂) k(ℓ₃) = 8π² ∫ dµ Z_f^{xx'} Z_g^{yy'} Z_k^{zz'}, where
Z_f^{ss'}(µ) = Σ_ℓ (2ℓ+1)/4π f(ℓ) d^ℓ_{ss'}(µ). The integrand is a polynomial of degree 3 lmax.
The identity is Eq. (3.15), or with spins Eq. (4.11), written with Wigner's d in place of ₛλ.
"""

import math
from functools import lru_cache

import ducc0
import numpy as np

from xmodal.core.jit import kernel
from xmodal.core.types import Floats, Ints, Parity, Spins


@lru_cache(maxsize=4)
def triangle_rule(lmax: int) -> tuple[Floats, Floats]:
    """The nodes µ, and the weights of 8π² ∫ dµ, that are exact for three legs up to `lmax`."""
    count = 3 * lmax // 2 + 1
    return np.cos(ducc0.misc.GL_thetas(count)), 4 * np.pi * ducc0.misc.GL_weights(count, 1)


def wigner_kernel(lmax: int, spin: int, other: int) -> Floats:
    """(2ℓ+1)/4π d^ℓ_{spin, other}(µ) at the nodes of `triangle_rule`, shape (ℓ, node)."""
    mu = triangle_rule(lmax)[0]
    first, minus, plus = max(abs(spin), abs(other)), abs(spin - other), abs(spin + other)
    sign = (-1) ** minus if spin > other else 1
    start = sign * np.sqrt(
        math.comb(2 * first, minus) * ((1 - mu) / 2) ** minus * ((1 + mu) / 2) ** plus
    )
    table = np.zeros((lmax + 1, mu.size))
    table[first] = start
    _recur_upwards(table, mu, first, spin, other)
    table *= (2 * np.arange(lmax + 1)[:, None] + 1) / (4 * np.pi)
    return table


def leg_correlations(
    left: Floats, left_field: Ints, right: Floats, right_field: Ints, weight: Floats, table: Floats
) -> Floats:
    """Z of left_a(ℓ) weight[ℓ, X_a, X_b] right_b(ℓ), shape (a, b, node), from a `wigner_kernel`.

    For filters and C⁻¹ it is Eq. (3.26), or Eq. (4.16) over all ℓ; for 1 / C^XX, ζ of Eq. (3.14).
    """
    products = left[:, None] * right * weight.transpose(1, 2, 0)[np.ix_(left_field, right_field)]
    return (products.reshape(-1, len(table)) @ table).reshape(len(left), len(right), table.shape[1])


def parity_filter(parity: Parity, spins: Spins) -> list[tuple[float, Spins]]:
    """Coefficients and spins whose sum is h^{spins} on this parity's triangles, else zero.

    It replaces the separate sums over even and odd ℓ in Eqs. (4.9) and (4.19).
    """
    if parity == "even":
        return [(1.0, spins)]
    return [(0.5, spins), (-0.5, (-spins[0], -spins[1], -spins[2]))]


@kernel
def _recur_upwards(table: Floats, mu: Floats, first: int, spin: int, other: int) -> None:
    below = 0.0
    for ell in range(first, len(table) - 1):
        top = (ell + 1.0) ** 2
        above = math.sqrt((top - spin**2) * (top - other**2)) / (ell + 1)
        shift = spin * other / max(ell * (ell + 1.0), 1.0)
        previous = table[max(ell - 1, 0)]
        for node in range(mu.size):
            step = (2 * ell + 1) * (mu[node] - shift) * table[ell, node]
            table[ell + 1, node] = (step - below * previous[node]) / above
        below = above
