"""Sums over triangles of multipoles as one Gauss–Legendre integral.

    Σ_{ℓ₁ℓ₂ℓ₃} h^{xyz} h^{x'y'z'} f(ℓ₁) g(ℓ₂) k(ℓ₃) = 8π² ∫ dµ Z_f^{xx'} Z_g^{yy'} Z_k^{zz'},

where Z_f^{ss'}(µ) = Σ_ℓ (2ℓ+1)/4π f(ℓ) d^ℓ_{ss'}(µ) is the correlation function of the spectrum f.
The integrand is a polynomial of degree 3 lmax. The identity is Eq. (3.15), or with spins
Eq. (4.11), written with Wigner's d in place of ₛλ.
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
    """Return the Gauss–Legendre nodes µ and the weights of 8π² ∫ dµ, from north to south.

    The rule is exact for a product of three functions of band limit `lmax`.
    """
    angles = _node_angles(lmax)
    # ducc0's weights include the 2π of the integral over longitude.
    return np.cos(angles), 4 * np.pi * ducc0.misc.GL_weights(angles.size, 1)


@lru_cache(maxsize=4)
def _node_angles(lmax: int) -> Floats:
    """Return the colatitudes θ of the Gauss–Legendre rule that is exact to degree 3 lmax."""
    return np.asarray(ducc0.misc.GL_thetas(3 * lmax // 2 + 1))


def wigner_kernel(lmax: int, spin: int, other: int) -> Floats:
    """Tabulate (2ℓ+1)/4π d^ℓ_{spin, other}(µ) at the nodes of `triangle_rule`; shape (ℓ, node)."""
    mu, _ = triangle_rule(lmax)
    # d is zero below the first ℓ. There it is a product of powers of sin(θ/2) and cos(θ/2).
    first_ell = max(abs(spin), abs(other))
    sin_power = abs(spin - other)
    cos_power = abs(spin + other)
    sign = (-1) ** sin_power if spin > other else 1
    binomial = math.comb(2 * first_ell, sin_power)
    first_squared = binomial * ((1 - mu) / 2) ** sin_power * ((1 + mu) / 2) ** cos_power
    table = np.zeros((lmax + 1, mu.size))
    table[first_ell] = sign * np.sqrt(first_squared)
    _fill_wigner_table(table, mu, first_ell, spin, other)
    table *= (2 * np.arange(lmax + 1)[:, None] + 1) / (4 * np.pi)
    return table


class WignerSums:
    """Transforms between multipoles and the nodes of `triangle_rule`, for one pair of spins.

    Attributes
    ----------
    table
        The kernel (2ℓ+1)/4π d^ℓ_{spin, other}(µ), shape (ℓ, node).
    weight
        The weights of 8π² ∫ dµ, shape (node,).
    """

    def __init__(self, lmax: int, spin: int, other: int) -> None:
        self.table = wigner_kernel(lmax, spin, other)
        _, self.weight = triangle_rule(lmax)

    def to_nodes(self, values: Floats) -> Floats:
        """Return the correlation functions Z(µ) of spectra `values` (any, ℓ), as (any, node)."""
        return values @ self.table

    def to_multipoles(self, values: Floats) -> Floats:
        """Return 8π² ∫ dµ of the kernel times `values` (node, any), with shape (ℓ, any)."""
        return self.table @ (self.weight[:, None] * values)


class LegendreSums:
    """The transforms of `WignerSums` for spin 0, at half the cost, as P_ℓ(−µ) = (−1)^ℓ P_ℓ(µ).

    Parameters
    ----------
    lmax
        The band limit.
    nodes
        A selection from the northern nodes, those with µ ≥ 0. The node axis of arguments and
        results lists these, and then their mirror images in reverse order.
    threads
        With two or more, even and odd ℓ are summed at the same time.

    Attributes
    ----------
    table
        The kernel (2ℓ+1)/4π P_ℓ(µ), shape (ℓ, northern node).
    weight
        The weights of 8π² ∫ dµ, shape (node,).
    """

    def __init__(self, lmax: int, nodes: slice | Ints = slice(None), *, threads: int = 1) -> None:
        _, all_weights = triangle_rule(lmax)
        northern = np.arange((all_weights.size + 1) // 2)[nodes]
        self._threads = threads
        # A node at µ = 0 has no mirror image.
        self._southern_count = np.count_nonzero(northern < all_weights.size // 2)
        southern_weights = all_weights[northern[: self._southern_count]][::-1]
        self.weight = np.concatenate([all_weights[northern], southern_weights])
        self.table = np.empty((lmax + 1, northern.size))
        one_minus_mu = 2 * np.sin(_node_angles(lmax)[northern] / 2) ** 2
        _fill_legendre_table(self.table, one_minus_mu)

    def to_nodes(self, values: Floats) -> Floats:
        """Return the correlation functions Z(µ) of spectra `values` (any, ℓ), as (any, node)."""

        def sum_alternate_ells(first_ell: int) -> Floats:
            return self.table[first_ell::2].T @ values[:, first_ell::2].copy().T

        even, odd = self._for_even_and_odd_ells(sum_alternate_ells)
        mirrored = slice(self._southern_count)
        by_node = np.empty((self.weight.size, len(values)))
        north, south = np.split(by_node, [len(even)])
        np.add(even, odd, out=north)
        np.subtract(even[mirrored], odd[mirrored], out=south[::-1])
        return by_node.T

    def to_multipoles(self, values: Floats) -> Floats:
        """Return 8π² ∫ dµ of the kernel times `values` (node, any), with shape (ℓ, any)."""
        north, south = np.split(self.weight[:, None] * values, [self.table.shape[1]])
        # Line each southern node up with its mirror image, and give µ = 0 a partner of zero.
        south = np.pad(south[::-1], ((0, len(north) - len(south)), (0, 0)))

        def integrate_alternate_ells(first_ell: int) -> Floats:
            folded = north + south if first_ell == 0 else north - south
            return self.table[first_ell::2] @ folded

        result = np.empty((len(self.table), values.shape[1]))
        result[::2], result[1::2] = self._for_even_and_odd_ells(integrate_alternate_ells)
        return result

    def _for_even_and_odd_ells(self, function: Callable[[int], Floats]) -> list[Floats]:
        """Return [function(0), function(1)], computed in parallel if there are threads."""
        return list(map_in_threads(function, (0, 1), self._threads))


def kernel_sums(lmax: int, spin: int, other: int, threads: int) -> WignerSums | LegendreSums:
    """Return the fastest transforms between multipoles and nodes for this pair of spins."""
    if spin == 0 and other == 0:
        return LegendreSums(lmax, threads=threads)
    return WignerSums(lmax, spin, other)


def parity_filter(parity: Parity, spins: Spins) -> list[tuple[float, Spins]]:
    """Return pairs (c, s) such that Σ c h^s is h^{spins} on this parity's triangles, else zero.

    Negating all spins multiplies h by (−1)^{ℓ₁+ℓ₂+ℓ₃}, so half the difference keeps only the odd
    triangles. Even parity has spins (0, 0, 0), for which h already vanishes on those. This replaces
    the separate sums over even and odd ℓ in Eqs. (4.9) and (4.19).
    """
    if parity == "even":
        return [(1.0, spins)]
    negated = (-spins[0], -spins[1], -spins[2])
    return [(0.5, spins), (-0.5, negated)]


@kernel
def _fill_wigner_table(table: Floats, mu: Floats, first_ell: int, spin: int, other: int) -> None:
    """Fill `table` (ℓ, node) with d^ℓ_{ss'}(µ), given its row at `first_ell`.

    With c_ℓ = √((ℓ² − s²)(ℓ² − s'²)) / ℓ, the recurrence is

        c_ℓ₊₁ d^{ℓ+1} = (2ℓ+1) (µ − s s' / ℓ(ℓ+1)) d^ℓ − c_ℓ d^{ℓ−1}.
    """
    c_ell = 0.0
    for ell in range(first_ell, len(table) - 1):
        next_squared = (ell + 1.0) ** 2
        c_next = math.sqrt((next_squared - spin**2) * (next_squared - other**2)) / (ell + 1)
        shift = spin * other / max(ell * (ell + 1.0), 1.0)
        previous = table[max(ell - 1, 0)]
        for node in range(mu.size):
            leading = (2 * ell + 1) * (mu[node] - shift) * table[ell, node]
            table[ell + 1, node] = (leading - c_ell * previous[node]) / c_next
        c_ell = c_next


@kernel
def _fill_legendre_table(table: Floats, one_minus_mu: Floats) -> None:
    """Fill `table` (ℓ, node) with (2ℓ+1)/4π P_ℓ(µ).

    Near the pole, rounding µ itself would cost a factor ℓ² in accuracy. So the recurrence is
    written in 1 − µ, for the differences D_ℓ = P_ℓ − P_ℓ₋₁:

        (ℓ+1) D_ℓ₊₁ = ℓ D_ℓ − (2ℓ+1) (1 − µ) P_ℓ.
    """
    value = np.ones(one_minus_mu.size)
    difference = np.zeros(one_minus_mu.size)
    for ell in range(len(table)):
        decay = ell / (ell + 1)
        gain = (2 * ell + 1) / (ell + 1)
        for node in range(one_minus_mu.size):
            table[ell, node] = (2 * ell + 1) / (4 * np.pi) * value[node]
            difference[node] = decay * difference[node] - gain * one_minus_mu[node] * value[node]
            value[node] += difference[node]
