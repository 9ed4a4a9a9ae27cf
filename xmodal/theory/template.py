"""The interface of a bispectrum template, and its separable form."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from xmodal.core.covariance import Covariance
from xmodal.core.expansion.geometry import is_triangle
from xmodal.core.modes import sort_triplet
from xmodal.core.types import Floats, Ints, Parity, Support, Triplet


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
    swells
        Whether b is known to be so much larger off the triangles that quadrature loses its norm.
    """

    functions: tuple[Floats, ...]
    cores: Mapping[Triplet, Floats]
    swells: bool = False

    def block(self, triplet: Triplet, parity: Parity, ell1: Ints, ell2: Ints, ell3: Ints) -> Floats:
        """b on the grid ell1 × ell2 × ell3, for fields in any order."""
        ranks = np.argsort(np.argsort(triplet, kind="stable"))
        core = self.cores[sort_triplet(triplet)]
        first, second, third = (
            self.functions[x][:, ell] for x, ell in zip(triplet, (ell1, ell2, ell3), strict=True)
        )
        if parity == "odd":
            first = first * permutation_sign(ranks)
        # A stack of products along the core's own axes, which spares a transposed copy of it.
        slabs = first.T @ np.moveaxis(core, ranks[0], 1)
        slabs = slabs.transpose((1, 0, 2) if ranks[1] < ranks[2] else (1, 2, 0))
        pairs = second.T @ np.ascontiguousarray(slabs)
        return (pairs.reshape(-1, len(third)) @ third).reshape(len(ell1), len(ell2), len(ell3))

    def directions(self, covariance: Covariance, index: int) -> Floats:
        """The singular vectors of b / (scale scale scale) along one field, times their values.

        The shape is (rank, ℓ in that field's range). Each triplet is taken relative to its size on
        the triangles, which can be far smaller than that off them.
        """
        weighted = [
            own[:, low : high + 1] / scale[low : high + 1]
            for own, scale, (low, high) in zip(
                self.functions, covariance.scale, covariance.ranges, strict=True
            )
        ]
        frames, lengths = zip(*(np.linalg.qr(own.T) for own in weighted), strict=True)
        columns = [np.zeros((len(lengths[index]), 1))]
        for triplet, core in self.cores.items():
            if index in triplet:
                for x in triplet:
                    core = np.tensordot(core, lengths[x], (0, 1))
                share = _share_on_triangles(
                    core, [(frames[x], covariance.ranges[x][0]) for x in triplet]
                )
                unfolded = np.moveaxis(core, triplet.index(index), 0).reshape(
                    len(lengths[index]), -1
                )
                columns.append(unfolded / max(np.linalg.norm(core) * share**0.5, 1e-300))
        return np.linalg.qr(np.hstack(columns).T, mode="r") @ frames[index].T / len(columns) ** 0.5


def _share_on_triangles(core: Floats, frames: list[tuple[Floats, int]]) -> float:
    """Roughly, the share of Σ b² on triangles, from orthonormal factors and their lmin."""
    ells, cell = [], 1.0
    values = core
    for frame, lmin in frames:
        rows = np.unique(np.linspace(0, len(frame) - 1, 32).astype(int))
        values = np.tensordot(values, frame[rows], (0, 1))
        ells.append(lmin + rows)
        cell *= len(frame) / len(rows)
    grid = np.ix_(*ells)
    closed = is_triangle("even", *grid) | is_triangle("odd", *grid)
    share = cell * np.square(values[closed]).sum() / max(np.square(core).sum(), 1e-300)
    return float(np.clip(share, 1e-20, 1))


def permutation_sign(order: Ints | Triplet) -> int:
    """+1 for a cyclic ordering of (0, 1, 2), else −1."""
    return 1 if (order[1] - order[0]) % 3 == 1 else -1


class Template(ABC):
    """A bispectrum at unit amplitude, ⟨a a a⟩ = B (ℓ₁ ℓ₂ ℓ₃; m₁ m₂ m₃) as in Eq. (2.1), in µK³.

    B = G b on even triangles, Eq. (3.2), and i G b on odd ones, with the G of
    `core.expansion.geometry`. The
    reduced bispectrum b is real. Exchanging two legs (field and multipole together) leaves it
    unchanged on even triangles and reverses its sign on odd ones, unlike the imaginary and
    symmetric b of Eq. (4.3). Templates can be pickled.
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

    def tile_shape(self, lmax: int) -> tuple[int, int, int]:
        """The extent in ℓ₁ ≥ ℓ₂ ≥ ℓ₃ of the tiles in which the whole template is best visited."""
        return 16, min(max(48, lmax // 10), 200), min(lmax + 1, 2048)

    def for_spectra(self, covariance: Covariance) -> "Template":
        """The same template, with any checks on its values made in terms of signal to noise."""
        return self

    def load(self, tile: tuple[range, range, range]) -> "Template":
        """The template, ready to give blocks within one tile."""
        return self

    def factors(self) -> Factors | None:
        """The even part in separable form, where there is one: it is projected by quadrature."""
        return None

    def directions(self, covariance: Covariance, index: int) -> Floats | None:
        """Functions q over the range of one field that span the template, scaled by importance."""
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

    def directions(self, covariance: Covariance, index: int) -> Floats | None:
        low, high = covariance.ranges[index]
        ell = np.arange(low, high + 1)
        found: list[Floats] = [np.empty((0, ell.size))]
        for parity, part in self.parts.items():
            rows = part.directions(covariance, index)
            if parity == "even":
                found.append(rows)
                continue
            # Odd modes divide each leg by one of these, and Λ₂ − Λ₁ multiplies two of them by Λ.
            for power in (-0.5, 0.5, 1.0):
                changed = rows * (ell * (ell + 1.0)) ** power
                found.append(changed * np.linalg.norm(rows) / max(np.linalg.norm(changed), 1e-300))
        return np.vstack(found)

    @property
    def accuracy(self) -> Mapping[str, float]:
        return self.figures
