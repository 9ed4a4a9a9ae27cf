"""Couplings of legs with spins up to 2, as polynomials in Λ = ℓ(ℓ+1).

With the weight G of `core.expansion.geometry`, and N_s = √((ℓ+|s|)! / (ℓ−|s|)!), Eq. (4.2) is

    h^{s₁s₂s₃} = G P(Λ₁, Λ₂, Λ₃) / (N_{s₁}(ℓ₁) N_{s₂}(ℓ₂) N_{s₃}(ℓ₃)),

where P is a polynomial that depends on the parity. That makes spin couplings separable.
"""

import numpy as np
from ducc0.misc import wigner3j_int
from numpy.polynomial.polynomial import polygrid3d

from xmodal.core.types import Floats, Ints, Parity, Spins


def wigner3j(ell1: int, ell2: int, ell3: int, m2: int, m3: int) -> float:
    """(ℓ₁ ℓ₂ ℓ₃; −m₂−m₃ m₂ m₃), for multipoles that close a triangle."""
    lowest, symbols = wigner3j_int(ell2, ell3, m2, m3)
    return float(symbols[ell1 - lowest])


def spin_norm(spin: int, ell: Ints) -> Floats:
    """N_s = √((ℓ+|s|)! / (ℓ−|s|)!)."""
    square = np.ones(np.shape(ell))
    for step in range(abs(spin)):
        square *= (ell - step) * (ell + step + 1.0)
    return np.sqrt(square)


def coupling_grid(spins: Spins, parity: Parity, ell: Ints) -> Floats:
    """h^{spins} / G on the grid ell × ell × ell, for multipoles ≥ 2."""
    eigenvalue = ell * (ell + 1.0)
    polynomial = polygrid3d(eigenvalue, eigenvalue, eigenvalue, coupling_polynomial(spins, parity))
    return polynomial / np.einsum("i,j,k", *(spin_norm(spin, ell) for spin in spins))


def coupling_polynomial(spins: Spins, parity: Parity) -> Floats:
    """P for spins that add up to 0: entry [a, b, c] multiplies Λ₁ᵃ Λ₂ᵇ Λ₃ᶜ, shape (4, 4, 4).

    No power exceeds 2, which leaves room for one more `times_eigenvalue`.
    """
    one = np.zeros((4, 4, 4))
    one[0, 0, 0] = 1.0
    highest = max(range(3), key=lambda leg: abs(spins[leg]))
    if spins[highest] == 0:
        return one * (parity == "even")
    if abs(spins[highest]) == 1:
        apex = spins.index(0)
        return -times_gradients(one, apex) if parity == "even" else spins[(apex + 1) % 3] * one
    # The 3j symbols' ladder relation: stepping the spin of each leg in turn adds up to zero.
    step = spins[highest] // 2
    total = np.zeros_like(one)
    for leg in {0, 1, 2} - {highest}:
        moved = list(spins)
        moved[highest] -= step
        moved[leg] += step
        term = coupling_polynomial((moved[0], moved[1], moved[2]), parity)
        if abs(moved[leg]) < abs(spins[leg]):
            term = times_eigenvalue(term, leg) - spins[leg] * moved[leg] * term
        total -= term
    return total


def times_eigenvalue(polynomial: Floats, leg: int) -> Floats:
    """Multiply by the Λ of one leg."""
    return np.roll(polynomial, 1, axis=leg)


def times_gradients(polynomial: Floats, apex: int) -> Floats:
    """Multiply by (Λ_b + Λ_c − Λ_apex) / 2, the product of gradients on the other legs b and c."""
    top, left, right = (times_eigenvalue(polynomial, (apex + step) % 3) for step in range(3))
    return (left + right - top) / 2
