"""A template's norm and its overlaps with products of basis functions.

They are the inner products of Eqs. (3.9) and (4.7), under any weight between the fields.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from xmodal.core.basis import Basis
from xmodal.core.expansion.factored import gross_norms, leg_overlaps, part_products
from xmodal.core.expansion.geometry import spin_ratio
from xmodal.core.expansion.triangle_sums import (
    Tile,
    add_profile,
    block_products,
    lattices,
    sorted_measure,
    tiles,
)
from xmodal.core.linalg import transform_axes
from xmodal.core.modes import PERMUTATIONS, Modes, all_triplets, orderings, sort_triplet
from xmodal.core.types import PARITIES, Floats, Parity, Spins, Support, Triplet
from xmodal.errors import InputError
from xmodal.theory.template import Factors, Template

_ROWS_AT_ONCE = 64  # values of ℓ₁
_NEGLIGIBLE = 1e-24  # of the squared norm: a part this small is rounding noise
_MOST_CANCELLATION = 1e8  # a norm by quadrature errs by about 1e-17 of its gross value

Tensors = dict[tuple[Spins, Triplet], Floats]


@dataclass(frozen=True)
class Overlaps:
    """Inner products of each triplet's part B_I of a template, under one weight W.

    Parameters
    ----------
    norms
        ⟨B_I, B_J⟩, shape (parity, triplet, triplet).
    tensors
        By spins and part: Σ h^{spins} u_a u_b u_c (W W W B_I), shape (leg, leg, leg).
    profile
        Of the triangles that were visited, the `add_profile` sums; shape (2, field, ℓ).
    """

    norms: Floats
    tensors: Tensors
    profile: Floats | None = None

    def __add__(self, other: Self) -> "Overlaps":
        tensors = dict(self.tensors)
        for key, tensor in other.tensors.items():
            tensors[key] = tensors[key] + tensor if key in tensors else tensor
        profiles = [own.profile for own in (self, other) if own.profile is not None]
        return Overlaps(
            self.norms + other.norms, tensors, np.sum(profiles, 0) if profiles else None
        )

    @classmethod
    def zero(cls, fields: int) -> Self:
        """Those of no bispectrum."""
        count = len(all_triplets(fields))
        return cls(np.zeros((len(PARITIES), count, count)), {})

    @property
    def triplets(self) -> list[Triplet]:
        """The sorted triplets, one for each part."""
        return next(
            own for n in itertools.count(1) if len(own := all_triplets(n)) == len(self.norms[0])
        )

    @property
    def support(self) -> Support:
        """The parities and triplets that hold signal."""
        found = np.argwhere(self.norms.diagonal(axis1=1, axis2=2) > 0)
        return frozenset((PARITIES[parity], self.triplets[part]) for parity, part in found)

    def pruned(self) -> "Overlaps":
        """Without the parts that are no more than rounding noise."""
        sizes = self.norms.diagonal(axis1=1, axis2=2)
        kept = ~(sizes <= _NEGLIGIBLE * sizes.max())
        tensors = {
            (spins, part): tensor
            for (spins, part), tensor in self.tensors.items()
            if kept[int(any(spins)), self.triplets.index(part)]
        }
        return Overlaps(self.norms * kept[:, :, None] * kept[:, None, :], tensors, self.profile)

    def combine(self, mixture: Floats) -> dict[Spins, Floats]:
        """The tensors, by spins, of the sum of the parts times `mixture`."""
        combined: dict[Spins, Floats] = {}
        for (spins, part), tensor in self.tensors.items():
            combined[spins] = combined.get(spins, 0) + mixture[self.triplets.index(part)] * tensor
        return combined

    def rotate(self, rotation: Floats) -> "Overlaps":
        """The overlaps with the functions `rotation` (new leg, leg) times these."""
        tensors = {key: transform_axes(own, [rotation] * 3) for key, own in self.tensors.items()}
        return Overlaps(self.norms, tensors)

    def with_modes(self, modes: Modes) -> Floats:
        """⟨Q_n, B_I⟩, shape (triplet, mode): the mean of β for each part at unit amplitude."""
        triplets = self.triplets
        overlaps = np.zeros((len(triplets), len(modes)))
        for terms, (row, part) in itertools.product(modes.terms, enumerate(triplets)):
            if (terms.spins, part) in self.tensors:
                values = terms.weight * self.tensors[terms.spins, part][tuple(terms.legs.T)]
                overlaps[row] += np.bincount(terms.mode, values, len(modes))
        return overlaps

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """A flat form for saving."""
        keys = np.array(list(self.tensors), int).reshape(-1, 2, 3)
        arrays = {"norms": self.norms, "keys": keys, "tensors": np.array([*self.tensors.values()])}
        return arrays if self.profile is None else arrays | {"profile": self.profile}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Self:
        """The inverse of `to_arrays`."""
        keys = [(tuple(spins), tuple(part)) for spins, part in arrays["keys"].tolist()]
        return cls(arrays["norms"], dict(zip(keys, arrays["tensors"], strict=True)))


def overlaps_by_blocks(
    template: Template,
    basis: Basis,
    weight: Floats,
    *,
    share: tuple[int, int] = (0, 1),
    skip_factors: bool = False,
    parities: Sequence[Parity] = PARITIES,
) -> Overlaps:
    """Sum over triangles, at a cost of O(lmax³) for each basis function.

    Parameters
    ----------
    weight
        W, shape (ℓ, field, field).
    share
        (i, n): visit only the i-th of n shares of the triangles. The shares add up to the whole.
    skip_factors
        Of a part that has separable factors take the norm alone, for `overlaps_by_quadrature`.
    parities
        Those to visit.
    """
    if not any(parity in parities for parity, _ in template.support):
        return Overlaps.zero(len(basis.sizes))
    covariance = basis.covariance
    template = template.for_spectra(covariance)
    lmin = min(low for low, _ in covariance.ranges)
    cells = list(tiles(lmin, covariance.lmax, template.tile_shape(covariance.lmax)))
    work = np.cumsum([0] + [np.prod([len(axis) for axis in tile]) * tile[0][0] for tile in cells])
    mine = [t for t, w in zip(cells, work, strict=False) if w * share[1] // work[-1] == share[0]]
    distinct = len(covariance.fields) > 2
    spins: dict[Parity, list[Spins]] = {
        "even": [] if skip_factors and template.factors() else [(0, 0, 0)],
        "odd": [(1, 1, -2), (0, 1, -1)] if distinct else [(1, 1, -2)],
    }
    summer = _BlockSummer(basis, weight, {parity: spins[parity] for parity in parities})
    for _, rows in itertools.groupby(mine, key=lambda tile: tile[0][0] // _ROWS_AT_ONCE):
        summer.add_tiles(template, rows)
    return summer.result()


class _BlockSummer:
    """Running sums over ℓ₁ ≥ ℓ₂ ≥ ℓ₃, which `result` extends to all orderings."""

    def __init__(self, basis: Basis, weight: Floats, spins: dict[Parity, list[Spins]]) -> None:
        self.weight, self.spins = weight, spins
        self.triplets = all_triplets(weight.shape[1])
        # What a bispectrum's leg in field X is multiplied by: shape (X, ℓ, leg).
        self.duals = weight[:, :, basis.leg_field].transpose(1, 0, 2) * basis.filters.T
        self.norms = Overlaps.zero(weight.shape[1]).norms
        self.sums: Tensors = {}
        self.scale = basis.covariance.scale
        self.diagonal = basis.covariance.diagonal_inverse.sum(axis=2).T
        self.profile = np.zeros((2, *self.scale.shape))

    def add_tiles(self, template: Template, cells: Iterable[Tile]) -> None:
        """Add tiles from a narrow range of ℓ₁, which is contracted once for them all."""
        pairs: defaultdict[Any, Any] = defaultdict(lambda: defaultdict(float))
        for tile in cells:
            loaded = template.load(tile)
            for parity in self.spins:
                parts = sorted(part for p, part in template.support if p == parity)
                for ells in lattices(tile, parity) if parts else ():
                    self._add_lattice(loaded, parity, parts, ells, pairs)
        for (spins, fields), by_ell in pairs.items():
            key = spins, sort_triplet(fields)
            tensor = np.tensordot(
                self.duals[fields[0], np.concatenate(list(by_ell))],
                np.concatenate(list(by_ell.values())),
                (0, 0),
            )
            self.sums[key] = self.sums[key] + tensor if key in self.sums else tensor

    def _add_lattice(
        self, template: Template, parity: Parity, parts: list[Triplet], ells: Any, pairs: Any
    ) -> None:
        measure = sorted_measure(parity, *ells)
        ordered = [fields for part in parts for fields in orderings(part)]
        blocks = np.empty((len(ordered), *measure.shape))
        for block, fields in zip(blocks, ordered, strict=True):
            block[...] = template.block(fields, parity, *ells)
        member = np.array([[sort_triplet(f) == t for f in ordered] for t in self.triplets])
        products = block_products(blocks, measure, np.array(ordered), self.weight, ells)
        self.norms[PARITIES.index(parity)] += 6 * member @ products @ member.T
        if self.spins[parity]:
            legs = np.array(ordered), self.diagonal, self.scale**2 * self.diagonal
            add_profile(self.profile, blocks, measure, *legs, *ells)

        for spins in {s for base in self.spins[parity] for s in orderings(base)}:
            weighted = measure * spin_ratio(spins, *np.ix_(*ells)) if any(spins) else measure
            for block, (x, y, z) in zip(blocks, ordered, strict=True):
                once = (block * weighted).reshape(-1, len(ells[2])) @ self.duals[z, ells[2]]
                twice = self.duals[y, ells[1]].T @ once.reshape(*block.shape[:2], -1)
                pairs[spins, (x, y, z)][tuple(ells[0])] += twice

    def result(self) -> Overlaps:
        """The sums over all orderings of the multipoles."""
        tensors: Tensors = {}
        for spins, part in sorted(self.sums):
            if any(spins in bases for bases in self.spins.values()):
                tensors[spins, part] = np.sum(
                    [
                        self.sums[(spins[i], spins[j], spins[k]), part].transpose(
                            np.argsort((i, j, k))
                        )
                        for i, j, k in PERMUTATIONS
                    ],
                    axis=0,
                )
        return Overlaps(self.norms, tensors, self.profile)


def overlaps_by_quadrature(
    factors: Factors, basis: Basis, weight: Floats, share: tuple[int, int] = (0, 1)
) -> Overlaps:
    """Those of a separable even bispectrum by Eq. (3.15), from a share of the nodes; no norms."""
    legs = basis.filters, basis.leg_field
    tensors = leg_overlaps(factors.functions, factors.cores, *legs, weight, share)
    by_spins: Tensors = {((0, 0, 0), part): own for part, own in tensors.items()}
    return Overlaps(Overlaps.zero(len(basis.sizes)).norms, by_spins)


def norms_by_quadrature(
    factors: Factors, weight: Floats, share: tuple[int, int] = (0, 1)
) -> Overlaps:
    """The norms that `overlaps_by_quadrature` lacks. Check their sum by `has_accurate_norms`."""
    result = Overlaps.zero(len(factors.functions))
    parts = list(map(result.triplets.index, factors.cores))
    products = part_products(factors.functions, factors.cores, weight, share)
    result.norms[PARITIES.index("even")][np.ix_(parts, parts)] = products
    return result


def suits_quadrature(factors: Factors, weight: Floats) -> bool:
    """Whether norms are quicker so, in O(lmax rank⁴), than by blocks, in O(lmax³ rank)."""
    ranks, lmax = np.array(list(map(len, factors.functions)), float), len(weight) - 1
    met = weight.any(axis=0) @ ranks
    by_nodes = by_blocks = 0.0  # floating-point operations, with overheads as measured
    for part in factors.cores:
        rank, legs = ranks[list(part)].mean(), met[list(part)].mean()
        by_nodes += 1.5 * lmax * legs * rank * (2 * rank**2 + 1.3 * legs * rank + legs**2)
        by_blocks += len(orderings(part)) * (lmax + 250) ** 3 * (rank / 6 + 4)
    return by_nodes < by_blocks and not factors.swells


def has_accurate_norms(overlaps: Overlaps, factors: Factors, weight: Floats) -> bool:
    """Whether the even norms stand well above the rounding errors of `norms_by_quadrature`."""
    parts = list(map(overlaps.triplets.index, factors.cores))
    norms = overlaps.norms[PARITIES.index("even"), parts, parts]
    gross = gross_norms(factors.functions, factors.cores, weight)
    return bool((gross / _MOST_CANCELLATION < norms).all())


def require_signal(labels: Sequence[str], overlaps: Sequence[Overlaps]) -> None:
    """Refuse a template that is zero wherever it is used."""
    for label, own in zip(labels, overlaps, strict=True):
        if not 0 < own.norms.sum() < np.inf:
            fault = "is zero on all triangles in use" if own.norms.sum() == 0 else "overflows"
            raise InputError(
                f"templates.{label}: the bispectrum {fault}; check its triplets and parity, and "
                "the ranges in [fields]"
            )
