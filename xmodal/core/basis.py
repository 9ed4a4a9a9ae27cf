"""A modal basis: the functions q of each field, and the filters and Gram matrices they give.

See `xmodal.core.modes` for the terms *leg* and *mode*.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from xmodal.core.covariance import Covariance
from xmodal.core.expansion.gram import mode_gram
from xmodal.core.modes import Modes
from xmodal.core.types import PARITIES, Floats, Ints, Parity, Triplet


@dataclass(frozen=True)
class Basis:
    """The one-dimensional basis functions q_i^X(ℓ) of Eq. (3.4), for every field X.

    Parameters
    ----------
    covariance
        The C_ℓ that scales the functions and weights their inner products.
    functions
        For each field, an array (function, ℓ) that is orthonormal over the field's multipoles.
    """

    covariance: Covariance
    functions: tuple[Floats, ...]

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of functions of each field."""
        return tuple(map(len, self.functions))

    @cached_property
    def leg_field(self) -> Ints:
        """The field index of each leg (one function of one field), shape (leg,)."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def filters(self) -> Floats:
        """The filter u = q √C / v of every leg, with v = (2ℓ+1)^(1/6); shape (leg, ℓ).

        In terms of the filters, the expansion of Eq. (3.7) is b = Σ α u u u, and the filtered maps
        of Eqs. (3.17) and (3.18) are M = Σ u (C⁻¹a) Y.
        """
        return np.concatenate(self.functions) * self.covariance.scale[self.leg_field]

    def tau(self, modes: Modes, *, threads: int = 1) -> Floats:
        """Return τ = ⟨β βᵀ⟩ / 6 on the full sky, Eq. (3.24) or (4.19); shape (mode, mode)."""
        return mode_gram(self.filters, self.covariance.inverse, modes, threads=threads)

    def gamma(self, parity: Parity, triplet: Triplet) -> Floats:
        """Return the Gram matrix γ of one triplet's modes, Eq. (3.8) or (4.9); (mode, mode)."""
        modes = Modes(parity, self.sizes, (triplet,))
        gram = mode_gram(self.filters, self.covariance.diagonal_inverse, modes)
        # `mode_gram` averages over the orderings of the fields, whereas γ is for one ordering.
        return gram * modes.multiplicity


def modes_by_parity(
    sizes: tuple[int, ...], sectors: Iterable[tuple[Parity, Triplet]]
) -> dict[Parity, Modes]:
    """Return the modes of some sectors, grouped by parity; a parity without sectors is left out.

    `sizes` is the number of functions of each field. A sector is a parity and a sorted triplet.
    """
    sorted_sectors = sorted(set(sectors))
    modes = {}
    for parity in PARITIES:
        triplets = tuple(triplet for its_parity, triplet in sorted_sectors if its_parity == parity)
        if triplets:
            modes[parity] = _shared_modes(parity, sizes, triplets)
    return modes


@lru_cache(maxsize=8)
def _shared_modes(parity: Parity, sizes: tuple[int, ...], triplets: tuple[Triplet, ...]) -> Modes:
    """Return `Modes` that keep their tables from one call to the next."""
    return Modes(parity, sizes, triplets)
