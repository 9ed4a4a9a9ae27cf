"""Geometric weights of triangles of multipoles, in closed form.

Write Λ = ℓ(ℓ+1), S = ℓ₁+ℓ₂+ℓ₃ and, as in Eq. (4.2),

    h^{xyz} = √((2ℓ₁+1)(2ℓ₂+1)(2ℓ₃+1)/4π) (ℓ₁ ℓ₂ ℓ₃; x y z).

Each parity has one weight G that is symmetric in the multipoles and vanishes on none of its
triangles. For even S it is h^{000}, Eq. (3.3). For odd S it is √(Λ₂Λ₃) h^{0,1,−1}, in place of the
H of Eqs. (4.4) and (4.5), which depends on the fields and has zeros.
"""

import math
from functools import lru_cache

import numpy as np

from xmodal.core.compiled.jit import kernel
from xmodal.core.types import PARITIES, Bools, Floats, Ints, Parity, Spins


def is_triangle(parity: Parity, ell1: Ints, ell2: Ints, ell3: Ints) -> Bools:
    """Test whether multipoles close a triangle whose sum has this parity: Eq. (3.1) or (4.1).

    The three arrays broadcast together.
    """
    perimeter = ell1 + ell2 + ell3
    longest = np.maximum(np.maximum(ell1, ell2), ell3)
    return (perimeter % 2 == PARITIES.index(parity)) & (2 * longest <= perimeter)


def geometric_weight(parity: Parity, ell1: Ints, ell2: Ints, ell3: Ints) -> Floats:
    """Return the geometric weight G on the grid ell1 × ell2 × ell3, with shape (ℓ₁, ℓ₂, ℓ₃).

    G is h^{000} for even parity, and √(ℓ₂(ℓ₂+1) ℓ₃(ℓ₃+1)) h^{0,1,−1} for odd parity. It is zero off
    the triangles of the given parity.
    """
    axes = [np.ascontiguousarray(ell, dtype=np.int64) for ell in (ell1, ell2, ell3)]
    largest_perimeter = sum(int(axis.max(initial=0)) for axis in axes)
    table_size = 1 << largest_perimeter.bit_length()  # a power of two, so that tables are reused
    side_factor, perimeter_factor = _weight_factors(parity, table_size)
    return _weight_grid(axes[0], axes[1], axes[2], side_factor, perimeter_factor)


def spin_ratio(spins: Spins, ell1: Ints, ell2: Ints, ell3: Ints) -> Floats:
    """Return h^{spins} / G, where G is the `geometric_weight`.

    `spins` is (0, 0, 0) on even triangles, or a permutation of (0, 1, −1) or (1, 1, −2) on odd
    ones. The multipoles are at least 2, and broadcast together. With Λ = ℓ(ℓ+1),

        h^{0,±1,∓1} / G = ±1 / √(Λ₂Λ₃),    h^{−2,1,1} / G = (Λ₃ − Λ₂) / √(Λ₂Λ₃ Λ₁(Λ₁ − 2)).
    """
    if spins == (0, 0, 0):
        return np.ones(())
    eigenvalues = [ell * (ell + 1.0) for ell in (ell1, ell2, ell3)]
    # Cyclic permutations of its columns leave a 3j symbol unchanged, so put the even spin first.
    first = spins.index(0 if 0 in spins else -2)
    lambda1, lambda2, lambda3 = (eigenvalues[(first + step) % 3] for step in range(3))
    if spins[first] == 0:
        second_spin = spins[(first + 1) % 3]
        return second_spin / np.sqrt(lambda2 * lambda3)
    return (lambda3 - lambda2) / np.sqrt(lambda2 * lambda3) / np.sqrt(lambda1 * (lambda1 - 2))


@lru_cache(maxsize=8)
def _weight_factors(parity: Parity, size: int) -> tuple[Floats, Floats]:
    """Return the tables `side` and `perimeter`, of length `size`, into which G factorises.

    With S = ℓ₁+ℓ₂+ℓ₃, G = √((2ℓ₁+1)(2ℓ₂+1)(2ℓ₃+1)) perimeter[S] Π_i side[S − 2ℓᵢ].
    """
    n = np.arange(size)
    k = np.arange(1, size + 1)
    # C(2k, k) / 4ᵏ, from k = 0 on. Unlike the factorials in a 3j symbol, it cannot overflow.
    central_binomial = np.concatenate([[1.0], np.cumprod((2 * k - 1) / (2 * k))])
    half = (n + 1) // 2
    binomial = central_binomial[half]
    parity_mask = np.where(n % 2 == PARITIES.index(parity), 1.0, 0.0)
    sign = (-1.0) ** half * parity_mask
    if parity == "even":
        return np.sqrt(binomial), sign / np.sqrt(4 * np.pi * binomial * (n + 1))
    return np.sqrt(binomial * (n + 1)), sign / np.sqrt(16 * np.pi * binomial)


@kernel
def _weight_grid(ell1: Ints, ell2: Ints, ell3: Ints, side: Floats, perimeter: Floats) -> Floats:
    """Multiply out the tables of `_weight_factors` on the triangles of a grid of multipoles."""
    weight = np.zeros((ell1.size, ell2.size, ell3.size))
    root3 = np.sqrt(2.0 * ell3 + 1.0)
    for i, l1 in enumerate(ell1):
        for j, l2 in enumerate(ell2):
            root12 = math.sqrt((2.0 * l1 + 1.0) * (2.0 * l2 + 1.0))
            for k, l3 in enumerate(ell3):
                if abs(l1 - l2) <= l3 <= l1 + l2:
                    sides = side[l2 + l3 - l1] * side[l1 + l3 - l2] * side[l1 + l2 - l3]
                    weight[i, j, k] = root12 * root3[k] * perimeter[l1 + l2 + l3] * sides
    return weight
