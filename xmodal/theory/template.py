"""The interface of a bispectrum template, and its separable form."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from xmodal.core.covariance import Covariance
from xmodal.core.expansion.geometry import is_triangle
from xmodal.core.modes import sort_triplet
from xmodal.core.types import Floats, Ints, Parity, Support, Triplet

Tile = tuple[range, range, range]
"""A box in (ℓ₁, ℓ₂, ℓ₃), as the consecutive multipoles along each of its axes."""

_TINY = 1e-300  # the least divisor, so that a bispectrum of zeros gives no NaN
_SAMPLES_PER_LEG = 32  # of the grid on which the share of a bispectrum on triangles is estimated
_LEAST_SHARE_ON_TRIANGLES = 1e-20

# With Λ = ℓ(ℓ+1), odd modes divide each leg by Λ^(1/2) or Λ, and Λ₂ − Λ₁ multiplies two legs by Λ.
_POWERS_OF_ODD_LEGS = (-0.5, 0.5, 1.0)


@dataclass(frozen=True)
class Factors:
    """A reduced bispectrum b^{XYZ}_{ℓ₁ℓ₂ℓ₃} = Σ K^{XYZ}_{ijk} f^X_i(ℓ₁) f^Y_j(ℓ₂) f^Z_k(ℓ₃).

    Attributes
    ----------
    functions
        f of each field, shape (rank of that field, lmax + 1), the most important first.
    cores
        K of each sorted triplet, symmetric (antisymmetric, for odd parity) in repeated fields.
        Triplets left out are zero.
    swells
        True if b is known to be so much larger off the triangles than on them that quadrature
        loses its norm to rounding error.
    without_short_sides
        If b swells only where a side is far shorter than lmax, factors of the same b that serve
        for the triangles with no such side. They may have a lower rank.
    """

    functions: tuple[Floats, ...]
    cores: Mapping[Triplet, Floats]
    swells: bool = False
    without_short_sides: "Factors | None" = None

    def only_in(self, triplets: Collection[Triplet]) -> "Factors":
        """Return the factors of b in these sorted `triplets`, and of zero in all others."""
        cores = {triplet: core for triplet, core in self.cores.items() if triplet in triplets}
        plainer = self.without_short_sides and self.without_short_sides.only_in(triplets)
        return replace(self, cores=cores, without_short_sides=plainer)

    def block(self, triplet: Triplet, parity: Parity, ell1: Ints, ell2: Ints, ell3: Ints) -> Floats:
        """Return b on the grid ell1 × ell2 × ell3, for the fields `triplet` in any order.

        `parity` is that of these factors. If it is odd, b changes sign when two legs are exchanged.
        """
        core = self.cores[sort_triplet(triplet)]
        core_axes = np.argsort(np.argsort(triplet, kind="stable"))  # the core's axis for each leg
        first = self.functions[triplet[0]][:, ell1]
        second = self.functions[triplet[1]][:, ell2]
        third = self.functions[triplet[2]][:, ell3]
        if parity == "odd":
            first = first * permutation_sign(core_axes)

        # Contract one leg at a time. The first is a stack of products along the core's axes as they
        # lie in memory, which spares a transposed copy of the core.
        one_leg_done = first.T @ np.moveaxis(core, core_axes[0], 1)
        to_leg_order = (1, 0, 2) if core_axes[1] < core_axes[2] else (1, 2, 0)
        one_leg_done = one_leg_done.transpose(to_leg_order)  # (ℓ₁, j, k)
        two_legs_done = second.T @ np.ascontiguousarray(one_leg_done)  # (ℓ₁, ℓ₂, k)
        values = two_legs_done.reshape(-1, len(third)) @ third
        return values.reshape(len(ell1), len(ell2), len(ell3))

    def directions(self, covariance: Covariance, index: int) -> Floats:
        """Return functions of ℓ that span the legs of the field `index`, scaled by importance.

        The bispectrum is whitened by dividing each leg by `covariance.scale`. Up to a rotation
        among them, the functions are its singular vectors along that field's leg, times the
        singular values. Each triplet is taken relative to its size on the triangles, which can be
        far smaller than its size off them.

        Returns
        -------
        functions
            Shape (rank, ℓ in that field's range).
        """
        # For each field, the whitened functions are (orthonormal @ triangular).T.
        orthonormal = []
        triangular = []
        for functions, scale, (lmin, lmax) in zip(
            self.functions, covariance.scale, covariance.ranges, strict=True
        ):
            whitened = functions[:, lmin : lmax + 1] / scale[lmin : lmax + 1]
            q, r = np.linalg.qr(whitened.T)
            orthonormal.append(q)
            triangular.append(r)

        rank = len(triangular[index])
        unfoldings = [np.zeros((rank, 1))]  # not empty even if no triplet has this field
        for triplet, core in self.cores.items():
            if index not in triplet:
                continue
            for leg_field in triplet:
                core = np.tensordot(core, triangular[leg_field], (0, 1))
            share = _share_on_triangles(
                core,
                [orthonormal[leg_field] for leg_field in triplet],
                [covariance.ranges[leg_field][0] for leg_field in triplet],
            )
            norm_on_triangles = np.linalg.norm(core) * share**0.5
            unfolded = np.moveaxis(core, triplet.index(index), 0).reshape(rank, -1)
            unfoldings.append(unfolded / max(norm_on_triangles, _TINY))

        coefficients = np.linalg.qr(np.hstack(unfoldings).T, mode="r")
        return coefficients @ orthonormal[index].T / len(unfoldings) ** 0.5


def _share_on_triangles(core: Floats, legs: Sequence[Floats], lmins: Sequence[int]) -> float:
    """Estimate, on a coarse grid, the share of Σ b² that lies on triangles of either parity.

    Parameters
    ----------
    core
        The coefficients of b in the functions `legs`.
    legs
        Orthonormal functions for each of the three legs, shape (ℓ, function). Since they are
        orthonormal, Σ b² over the whole box of multipoles is Σ core².
    lmins
        The multipole of the first row of each of the `legs`.
    """
    values = core
    ells = []
    cell_volume = 1.0
    for functions, lmin in zip(legs, lmins, strict=True):
        rows = np.unique(np.linspace(0, len(functions) - 1, _SAMPLES_PER_LEG).astype(int))
        values = np.tensordot(values, functions[rows], (0, 1))
        ells.append(lmin + rows)
        cell_volume *= len(functions) / len(rows)

    grid = np.ix_(*ells)
    on_triangles = is_triangle("even", *grid) | is_triangle("odd", *grid)
    sum_on_triangles = cell_volume * np.square(values[on_triangles]).sum()
    share = sum_on_triangles / max(np.square(core).sum(), _TINY)
    return float(np.clip(share, _LEAST_SHARE_ON_TRIANGLES, 1))


def permutation_sign(order: Ints | Sequence[int]) -> int:
    """Return the sign of a permutation of (0, 1, 2): +1 if it is cyclic, and −1 otherwise."""
    return 1 if (order[1] - order[0]) % 3 == 1 else -1


class Template(ABC):
    """A bispectrum at unit amplitude, ⟨a a a⟩ = B (ℓ₁ ℓ₂ ℓ₃; m₁ m₂ m₃) as in Eq. (2.1), in µK³.

    B = G b on even triangles, Eq. (3.2), and B = i G b on odd ones, with the geometric weight G of
    `core.expansion.geometry`. The reduced bispectrum b is real. Exchanging two legs (field and
    multipole together) leaves it unchanged on even triangles and reverses its sign on odd ones,
    unlike the imaginary and symmetric b of Eq. (4.3).

    A subclass must define `support` and `block`, and must be picklable.
    """

    @property
    @abstractmethod
    def support(self) -> Support:
        """The pairs (parity, sorted triplet of field indices) in which b may be non-zero."""

    @abstractmethod
    def block(self, triplet: Triplet, parity: Parity, ell1: Ints, ell2: Ints, ell3: Ints) -> Floats:
        """Return b on the grid ell1 × ell2 × ell3, for any ordering of a triplet in `support`.

        The multipoles are increasing, from 2 to lmax. Off the triangles of this parity the values
        are finite and meaningless.
        """

    def tile_shape(self, lmax: int) -> tuple[int, int, int]:
        """Return the extent in ℓ₁ ≥ ℓ₂ ≥ ℓ₃ of the tiles in which the template is best visited."""
        return 16, min(max(48, lmax // 10), 200), min(lmax + 1, 2048)

    def for_spectra(self, covariance: Covariance) -> "Template":
        """Return the template with any checks on its values made in terms of signal to noise."""
        return self

    def load(self, tile: Tile) -> "Template":
        """Return a template that is ready to give blocks within `tile`. A table reads it here."""
        return self

    def factors(self) -> Factors | None:
        """Return the even part in separable form, or None if it has no such form.

        Factors are projected by quadrature, without a sum over triangles.
        """
        return None

    def directions(self, covariance: Covariance, index: int) -> Floats | None:
        """Return basis functions q that span the template's legs of the field `index`, if known.

        They have the shape (function, ℓ in that field's range), and are scaled by importance.
        """
        return None

    @property
    def accuracy(self) -> Mapping[str, float]:
        """Figures of merit of any approximation made in building the template."""
        return {}


@dataclass(frozen=True)
class SeparableTemplate(Template):
    """A template that is given by its factors, for one parity or both.

    Attributes
    ----------
    parts
        The factors of each parity in which there is signal.
    figures
        The figures of merit that `accuracy` reports.
    """

    parts: Mapping[Parity, Factors]
    figures: Mapping[str, float] = field(default_factory=dict)

    @property
    def support(self) -> Support:
        """The pairs (parity, sorted triplet) that have a core."""
        return frozenset(
            (parity, triplet) for parity, part in self.parts.items() for triplet in part.cores
        )

    def block(self, triplet: Triplet, parity: Parity, ell1: Ints, ell2: Ints, ell3: Ints) -> Floats:
        """Return b on the grid ell1 × ell2 × ell3, from the factors of this parity."""
        return self.parts[parity].block(triplet, parity, ell1, ell2, ell3)

    def factors(self) -> Factors | None:
        """Return the factors of the even part, or None if the template is purely odd."""
        return self.parts.get("even")

    def directions(self, covariance: Covariance, index: int) -> Floats | None:
        """Return functions that span the legs of the field `index`, for both parities together.

        Odd modes contain powers of ℓ(ℓ+1) besides the basis functions. So the functions of an odd
        part are returned times each of those powers, and rescaled to their former norm.
        """
        lmin, lmax = covariance.ranges[index]
        ell = np.arange(lmin, lmax + 1)
        groups: list[Floats] = [np.empty((0, ell.size))]
        for parity, part in self.parts.items():
            functions = part.directions(covariance, index)
            if parity == "even":
                groups.append(functions)
                continue
            norm = np.linalg.norm(functions)
            for power in _POWERS_OF_ODD_LEGS:
                tilted = functions * (ell * (ell + 1.0)) ** power
                groups.append(tilted * norm / max(np.linalg.norm(tilted), _TINY))
        return np.vstack(groups)

    @property
    def accuracy(self) -> Mapping[str, float]:
        """Figures of merit of any approximation made in finding the factors."""
        return self.figures
