"""Literal sums over ℓ and m, which share no code with the package."""

import itertools
import math
from fractions import Fraction
from functools import cache

import numpy as np


@cache
def wigner3j(l1, l2, l3, m1, m2, m3):
    """Racah's formula, in exact arithmetic."""
    if m1 + m2 + m3 or not abs(l1 - l2) <= l3 <= l1 + l2:
        return 0.0
    if abs(m1) > l1 or abs(m2) > l2 or abs(m3) > l3:
        return 0.0
    f = math.factorial
    total = Fraction(0)
    for k in range(l1 + l2 - l3 + 1):
        terms = (k, l1 + l2 - l3 - k, l1 - m1 - k, l2 + m2 - k, l3 - l2 + m1 + k, l3 - l1 - m2 + k)
        if min(terms) >= 0:
            total += Fraction((-1) ** k, math.prod(map(f, terms)))
    square = Fraction(f(l1 + l2 - l3) * f(l1 - l2 + l3) * f(l2 + l3 - l1), f(l1 + l2 + l3 + 1))
    square *= math.prod(map(f, (l1 + m1, l1 - m1, l2 + m2, l2 - m2, l3 + m3, l3 - m3)))
    return (-1) ** (l1 - l2 - m3) * math.copysign(math.sqrt(square * total**2), total)


@cache
def coupling(lmax, spins, parity):
    """h^{spins} over (ℓ₁, ℓ₂, ℓ₃), on triangles of one parity."""
    h = np.zeros((lmax + 1,) * 3)
    for ells in itertools.product(range(lmax + 1), repeat=3):
        if sum(ells) % 2 == (parity == "odd"):
            size = math.prod(2 * ell + 1 for ell in ells)
            h[ells] = math.sqrt(size / (4 * math.pi)) * wigner3j(*ells, *spins)
    return h


@cache
def symbols(l1, l2, l3):
    """The 3j symbols over (m₁, m₂, m₃)."""
    ms = itertools.product(*(range(-ell, ell + 1) for ell in (l1, l2, l3)))
    shape = [2 * ell + 1 for ell in (l1, l2, l3)]
    return np.reshape([wigner3j(l1, l2, l3, *m) for m in ms], shape)


def multiplet(alm, ell):
    """a_ℓm for m = −ℓ … ℓ, from healpy's layout along the last axis."""
    lmax = (math.isqrt(8 * alm.shape[-1] + 1) - 3) // 2
    m = np.arange(ell + 1)
    positive = alm[..., m * (2 * lmax + 1 - m) // 2 + ell]
    return np.concatenate([((-1.0) ** m * positive.conj())[..., :0:-1], positive], axis=-1)


def triangles(lmax):
    for l1, l2, l3 in itertools.product(range(2, lmax + 1), repeat=3):
        if abs(l1 - l2) <= l3 <= l1 + l2:
            yield l1, l2, l3


def observed_bispectrum(lmax, first, second, third):
    """Σ_m (ℓ₁ ℓ₂ ℓ₃; m₁ m₂ m₃) a a a over (X, Y, Z, ℓ₁, ℓ₂, ℓ₃), from three (field, lm) arrays."""
    result = np.zeros((len(first),) * 3 + (lmax + 1,) * 3, complex)
    for ells in triangles(lmax):
        legs = [multiplet(alm, ell) for alm, ell in zip((first, second, third), ells, strict=True)]
        result[(..., *ells)] = np.einsum("ijk,xi,yj,zk->xyz", symbols(*ells), *legs, optimize=True)
    return result


def mode_weight(lmax, parity, fields):
    """The geometric weight H of the paper's sections 3 and 4, for a sorted triplet of fields."""
    x, y, z = fields
    if parity == "even":
        choices = [(0, 0, 0)]
    elif x == y == z:
        choices = [(1, 1, -2), (1, -2, 1), (-2, 1, 1)]
    else:
        choices = [(1, 1, -2) if x == y else (-2, 1, 1) if y == z else (0, 1, -1)]
    return np.mean([coupling(lmax, spins, parity) for spins in choices], axis=0)


def mode_bispectra(parity, legs, leg_field, functions):
    """Each mode's B (or B/i), averaged over all six orderings: (mode, X, Y, Z, ℓ₁, ℓ₂, ℓ₃)."""
    lmax, count = functions.shape[1] - 1, max(leg_field) + 1
    result = np.zeros((len(legs),) + (count,) * 3 + (lmax + 1,) * 3)
    for n, mode in enumerate(legs):
        fields = leg_field[mode]
        term = mode_weight(lmax, parity, fields) * np.einsum("i,j,k", *functions[mode])
        for order in itertools.permutations(range(3)):
            swapped = (order[1] - order[0]) % 3 != 1
            sign = -1 if parity == "odd" and swapped else 1
            result[(n, *fields[list(order)])] += sign * term.transpose(order) / 6
    return result
