"""The interface of a bispectrum template, and its separable form."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from xmodal.core.modes import sort_triplet
from xmodal.core.types import Floats, Ints, Parity, Triplet

Support = frozenset[tuple[Parity, Triplet]]
"""The parities and sorted triplets in which a bispectrum may be non-zero."""


@dataclass(frozen=True)
class Factors:
    """A reduced bispectrum b^{XYZ}_{ℓ₁ℓ₂ℓ₃} = Σ K^{XYZ}_{ijk} f^X_i(ℓ₁) f^Y_j(ℓ₂) f^Z_k(ℓ₃).

    Parameters
    ----------
    functions
        f of each field, shape (rank of that field, lmax + 1), the most important first.
    cores
        K of each sorted triplet, symmetric (antisymmetric, for odd parity) in repeated fields.
        Triplets left out are zero.
    """

    functions: tuple[Floats, ...]
    cores: Mapping[Triplet, Floats]

    def block(self, triplet: Triplet, parity: Parity, ell1: Ints, ell2: Ints, ell3: Ints) -> Floats:
        """b on the grid ell1 × ell2 × ell3, for fields in any order."""
        ranks = np.argsort(np.argsort(triplet, kind="stable"))
        core = self.cores[sort_triplet(triplet)].transpose(ranks)
        first, second, third = (
            self.functions[x][:, ell] for x, ell in zip(triplet, (ell1, ell2, ell3), strict=True)
        )
        if parity == "odd":
            first = first * permutation_sign(ranks)
        pairs = second.T @ np.tensordot(first, core, (0, 0))
        return (pairs.reshape(-1, len(third)) @ third).reshape(len(ell1), len(ell2), len(ell3))


def permutation_sign(order: Ints | Triplet) -> int:
    """+1 for a cyclic ordering of (0, 1, 2), else −1."""
    return 1 if (order[1] - order[0]) % 3 == 1 else -1


class Template(ABC):
    """A bispectrum at unit amplitude, ⟨a a a⟩ = B (ℓ₁ ℓ₂ ℓ₃; m₁ m₂ m₃), in µK³.

    B = G b on even triangles and i G b on odd ones, with the weight G of `core.geometry`. The
    reduced bispectrum b is real. Exchanging two legs (field and multipole together) leaves it
    unchanged on even triangles and reverses its sign on odd ones. Templates can be pickled.
    """

    @property
    @abstractmethod
    def support(self) -> Support:
        """Where b may be non-zero."""

    @abstractmethod
    def block(self, triplet: Triplet, parity: Parity, ell1: Ints, ell2: Ints, ell3: Ints) -> Floats:
        """b on the grid ell1 × ell2 × ell3, for any ordering of a triplet in `support`.

        The multipoles are increasing, from 2 to lmax. Off the triangles of this parity the values
        are finite and meaningless.
        """

    def factors(self) -> Factors | None:
        """The even part in separable form, where there is one: it is projected by quadrature."""
        return None

    @property
    def accuracy(self) -> Mapping[str, float]:
        """Figures of merit of any approximation made in building the template."""
        return {}


@dataclass(frozen=True)
class SeparableTemplate(Template):
    """A template that is given by its factors, for one parity or both."""

    parts: Mapping[Parity, Factors]
    figures: Mapping[str, float] = field(default_factory=dict)

    @property
    def support(self) -> Support:
        return frozenset(
            (parity, triplet) for parity, part in self.parts.items() for triplet in part.cores
        )

    def block(self, triplet: Triplet, parity: Parity, ell1: Ints, ell2: Ints, ell3: Ints) -> Floats:
        return self.parts[parity].block(triplet, parity, ell1, ell2, ell3)

    def factors(self) -> Factors | None:
        return self.parts.get("even")

    @property
    def accuracy(self) -> Mapping[str, float]:
        return self.figures
