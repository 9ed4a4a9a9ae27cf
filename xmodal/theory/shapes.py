"""The library of primordial shapes."""

import numpy as np

from xmodal.core.types import Floats
from xmodal.theory.separable import SeparableShape, symmetric_core
from xmodal.theory.transfer import Transfers


def power_legs(transfers: Transfers) -> Floats:
    """k² P^p for p = 0, 1/3, 2/3 and 1."""
    return transfers.k**2 * transfers.power ** (np.arange(4)[:, None] / 3)


def _powers(local: float, constant: float, mixed: float) -> SeparableShape:
    """B_ζ = (18/5) [local Σ P₁P₂ + constant (P₁P₂P₃)^(2/3) + mixed Σ P₁^(1/3) P₂^(2/3) P₃]."""
    entries = {(0, 3, 3): local, (2, 2, 2): constant, (1, 2, 3): mixed}
    return SeparableShape(power_legs, 18 / 5 * symmetric_core(4, entries))


STANDARD = {
    "local": _powers(1 / 3, 0, 0),
    "equilateral": _powers(-1, -2, 1),
    "orthogonal": _powers(-3, -8, 3),
}
