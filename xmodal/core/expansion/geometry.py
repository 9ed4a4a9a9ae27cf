"""Geometric weights of triangles of multipoles, in closed form.

With Λ = ℓ(ℓ+1), S = ℓ₁+ℓ₂+ℓ₃ and h^{xyz} = √((2ℓ₁+1)(2ℓ₂+1)(2ℓ₃+1)/4π) (ℓ₁ ℓ₂ ℓ₃; x y z),
as in Eq. (4.2), each parity has one weight G that is symmetric in the multipoles and vanishes on
none of its triangles. For even S it is h^{000}, Eq. (3.3). For odd S it is √(Λ₂Λ₃) h^{0,1,−1}, in
place of the H of Eqs. (4.4) and (4.5), which depends on the fields and has zeros.
"""

import math
from functools import lru_cache

import numpy as np

from xmodal.core.compiled.jit import kernel
from xmodal.core.types import PARITIES, Bools, Floats, Ints, Parity, Spins


def is_triangle(parity: Parity, ell1: Ints, ell2: Ints, ell3: Ints) -> Bools:
    """Whether broadcast multipoles close a triangle of this parity: Eq. (3.1) or (4.1)."""
    total = ell1 + ell2 + ell3
    longest = np.maximum(np.maximum(ell1, ell2), ell3)
    return (total % 2 == PARITIES.index(parity)) & (2 * longest <= total)


def geometric_weight(parity: Parity, ell1: Ints, ell2: Ints, ell3: Ints) -> Floats:
    """G on the grid ell1 × ell2 × ell3; zero off the triangles of this parity."""
    axes = [np.ascontiguousarray(ell, dtype=np.int64) for ell in (ell1, ell2, ell3)]
    reach = sum(int(axis.max(initial=0)) for axis in axes)
    side, perimeter = _weight_factors(parity, 1 << reach.bit_length())
    return _weight_grid(axes[0], axes[1], axes[2], side, perimeter)


def spin_ratio(spins: Spins, ell1: Ints, ell2: Ints, ell3: Ints) -> Floats:
    """h^{spins} / G for multipoles ≥ 2 that broadcast together.

    `spins` is (0, 0, 0) on even triangles, or a permutation of (0, 1, −1) or (1, 1, −2) on odd.
    """
    if spins == (0, 0, 0):
        return np.ones(())
    eigenvalues = [ell * (ell + 1.0) for ell in (ell1, ell2, ell3)]
    # Cyclic permutations of its columns leave a 3j symbol unchanged.
    apex = spins.index(0 if 0 in spins else -2)
    top, left, right = (eigenvalues[(apex + step) % 3] for step in range(3))
    if spins[apex] == 0:
        return spins[(apex + 1) % 3] / np.sqrt(left * right)
    return (right - left) / np.sqrt(left * right) / np.sqrt(top * (top - 2))


@lru_cache(maxsize=8)
def _weight_factors(parity: Parity, size: int) -> tuple[Floats, Floats]:
    """Tables with G = √((2ℓ₁+1)(2ℓ₂+1)(2ℓ₃+1)) perimeter[S] Π side[S − 2ℓᵢ]."""
    n = np.arange(size)
    step = np.arange(1, size + 1)
    central = np.concatenate([[1.0], np.cumprod((2 * step - 1) / (2 * step))])  # C(2n, n) / 4ⁿ
    half = (n + 1) // 2
    sign = (-1.0) ** half * (n % 2 == PARITIES.index(parity))
    if parity == "even":
        return np.sqrt(central[half]), sign / np.sqrt(4 * np.pi * central[half] * (n + 1))
    return np.sqrt(central[half] * (n + 1)), sign / np.sqrt(16 * np.pi * central[half])


@kernel
def _weight_grid(ell1: Ints, ell2: Ints, ell3: Ints, side: Floats, perimeter: Floats) -> Floats:
    weight = np.zeros((ell1.size, ell2.size, ell3.size))
    root3 = np.sqrt(2.0 * ell3 + 1.0)
    for i, a in enumerate(ell1):
        for j, b in enumerate(ell2):
            root12 = math.sqrt((2.0 * a + 1.0) * (2.0 * b + 1.0))
            for k, c in enumerate(ell3):
                if abs(a - b) <= c <= a + b:
                    sides = side[b + c - a] * side[a + c - b] * side[a + b - c]
                    weight[i, j, k] = root12 * root3[k] * perimeter[a + b + c] * sides
    return weight
