"""Sums over triangles of multipoles as one Gauss–Legendre integral.

Σ_{ℓ₁ℓ₂ℓ₃} h^{xyz} h^{x'y'z'} f(ℓ₁) g(ℓ₂) k(ℓ₃) = 8π² ∫ dµ Z_f^{xx'} Z_g^{yy'} Z_k^{zz'}, where
Z_f^{ss'}(µ) = Σ_ℓ (2ℓ+1)/4π f(ℓ) d^ℓ_{ss'}(µ). The integrand is a polynomial of degree 3 lmax.
The identity is Eq. (3.15), or with spins Eq. (4.11), written with Wigner's d in place of ₛλ.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import ducc0
import numpy as np

from xmodal.core.compiled.jit import kernel
from xmodal.core.threads import map_in_threads
from xmodal.core.types import Floats, Ints, Parity, Spins


@lru_cache(maxsize=4)
def triangle_rule(lmax: int) -> tuple[Floats, Floats]:
    """The nodes µ, and the weights of 8π² ∫ dµ, that are exact for three legs up to `lmax`."""
    angles = _angles(lmax)
    return np.cos(angles), 4 * np.pi * ducc0.misc.GL_weights(angles.size, 1)


@lru_cache(maxsize=4)
def _angles(lmax: int) -> Floats:
    return np.asarray(ducc0.misc.GL_thetas(3 * lmax // 2 + 1))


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


class WignerSums:
    """Sums of (2ℓ+1)/4π d^ℓ_{spin, other}(µ) over ℓ, or over the nodes of `triangle_rule`."""

    def __init__(self, lmax: int, spin: int, other: int) -> None:
        self.table, self.weight = wigner_kernel(lmax, spin, other), triangle_rule(lmax)[1]

    def to_nodes(self, values: Floats) -> Floats:
        """Z of `values` (any, ℓ), shape (any, node)."""
        return values @ self.table

    def to_multipoles(self, values: Floats) -> Floats:
        """8π² ∫ dµ of the kernel times `values` (node, any), shape (ℓ, any)."""
        return self.table @ (self.weight[:, None] * values)


class LegendreSums:
    """`WignerSums` of spin 0, at half the cost, as P_ℓ(−µ) = (−1)^ℓ P_ℓ(µ).

    `nodes` picks among those with µ ≥ 0. Their mirror images follow, in reverse order.
    """

    def __init__(self, lmax: int, nodes: slice | Ints = slice(None), *, threads: int = 1) -> None:
        weight, self._threads = triangle_rule(lmax)[1], threads
        index = np.arange((weight.size + 1) // 2)[nodes]
        self._mirrored = np.count_nonzero(index < weight.size // 2)  # all but µ = 0
        self.weight = np.r_[weight[index], weight[index[: self._mirrored]][::-1]]
        self.table = np.empty((lmax + 1, index.size))
        _legendre_table(self.table, 2 * np.sin(_angles(lmax)[index] / 2) ** 2)

    def to_nodes(self, values: Floats) -> Floats:
        """Z of `values` (any, ℓ), shape (any, node)."""
        even, odd = self._by_parity(lambda i: values[:, i::2].copy() @ self.table[i::2])
        return np.hstack([even + odd, (even - odd)[:, : self._mirrored][:, ::-1]])

    def to_multipoles(self, values: Floats) -> Floats:
        """8π² ∫ dµ of the kernel times `values` (node, any), shape (ℓ, any)."""
        north, south = np.split(self.weight[:, None] * values, [self.table.shape[1]])
        south = np.pad(south[::-1], ((0, len(north) - len(south)), (0, 0)))
        result = np.empty((len(self.table), values.shape[1]))
        result[::2], result[1::2] = self._by_parity(
            lambda i: self.table[i::2] @ (north - south if i else north + south)
        )
        return result

    def _by_parity(self, function: Callable[[int], Floats]) -> list[Floats]:
        return list(map_in_threads(function, (0, 1), self._threads))


def kernel_sums(lmax: int, spin: int, other: int, threads: int) -> WignerSums | LegendreSums:
    """The quicker of the two for these spins."""
    return WignerSums(lmax, spin, other) if spin or other else LegendreSums(lmax, threads=threads)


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


@kernel
def _legendre_table(table: Floats, gap: Floats) -> None:
    """(2ℓ+1)/4π P_ℓ(1 − gap), by its differences in ℓ.

    Near the pole, rounding µ itself would cost a factor ℓ² in accuracy.
    """
    value, step = np.ones(gap.size), np.zeros(gap.size)
    for ell in range(len(table)):
        kept, gained = ell / (ell + 1), (2 * ell + 1) / (ell + 1)
        for node in range(gap.size):
            table[ell, node] = (2 * ell + 1) / (4 * np.pi) * value[node]
            step[node] = kept * step[node] - gained * gap[node] * value[node]
            value[node] += step[node]
