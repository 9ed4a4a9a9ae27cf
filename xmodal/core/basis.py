"""A basis: the functions q of each field, and the filters and modes that they make."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xmodal.core.covariance import Covariance
from xmodal.core.expansion.gram import mode_gram
from xmodal.core.modes import Modes
from xmodal.core.types import PARITIES, Floats, Ints, Parity, Triplet


@dataclass(frozen=True)
class Basis:
    """The q_i^X(ℓ) of Eq. (3.4): per field an array (function, ℓ), orthonormal over its range."""

    covariance: Covariance
    functions: tuple[Floats, ...]

    @property
    def sizes(self) -> tuple[int, ...]:
        """Number of functions of each field."""
        return tuple(map(len, self.functions))

    @cached_property
    def leg_field(self) -> Ints:
        """The field of each leg, shape (leg,)."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def filters(self) -> Floats:
        """u = q √C / v of every leg, shape (leg, ℓ).

        Eq. (3.7) is then b = Σ α u u u, and Eqs. (3.17) and (3.18) are M = Σ u (C⁻¹a) Y.
        """
        return np.concatenate(self.functions) * self.covariance.scale[self.leg_field]

    def tau(self, modes: Modes, *, threads: int = 1) -> Floats:
        """τ = ⟨β βᵀ⟩ / 6 on the full sky, Eq. (3.24) or (4.19); shape (mode, mode)."""
        return mode_gram(self.filters, self.covariance.inverse, modes, threads=threads)

    def gamma(self, parity: Parity, triplet: Triplet) -> Floats:
        """γ of one triplet, Eq. (3.8) or (4.9); shape (mode, mode)."""
        modes = Modes(parity, self.sizes, (triplet,))
        gram = mode_gram(self.filters, self.covariance.diagonal_inverse, modes)
        return gram * modes.multiplicity


def modes_by_parity(
    sizes: tuple[int, ...], sectors: Iterable[tuple[Parity, Triplet]]
) -> dict[Parity, Modes]:
    """The modes of the given pairs of a parity and a sorted triplet."""
    ordered = sorted(set(sectors))
    triplets = {parity: tuple(t for p, t in ordered if p == parity) for parity in PARITIES}
    return {parity: Modes(parity, sizes, found) for parity, found in triplets.items() if found}
