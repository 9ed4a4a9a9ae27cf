"""Two ways to compute a template's `Overlaps`: by a sum over triangles, and by quadrature.

The sum over triangles works for any template. Quadrature, Eq. (3.15), is far quicker, but needs
separable factors and even parity, and may lose the norm to rounding error. The two are combined in
three steps, of which the first and the last can be shared among tasks:

1. `quadrature_share` does what quadrature can;
2. `drop_inaccurate_norms` checks the sum of those shares;
3. `triangle_share` adds what is then missing.

If only short sides make the norm unfit for quadrature, as in lensing, it is split: quadrature takes
the triangles with no short side, and the few others are summed.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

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
    with_shortest_below,
)
from xmodal.core.modes import PERMUTATIONS, all_triplets, orderings, sort_triplet
from xmodal.core.types import PARITIES, Floats, Ints, Parity, Spins, Triplet
from xmodal.modal.overlaps import Overlaps, Tensors
from xmodal.theory.template import Factors, Template

_ELL1_AT_ONCE = 64  # values of ℓ₁ that are contracted with the basis together
_MOST_CANCELLATION = 1e8  # a norm by quadrature errs by about 1e-17 of its gross value
_SHORT_SIDE_DIVISOR = 8  # a side is short if it is below lmax over this

# The spins of the modes' terms; see `Modes.terms`.
_EVEN_SPINS: Spins = (0, 0, 0)
_ODD_SPINS: Spins = (1, 1, -2)
_ODD_SPINS_OF_THREE_FIELDS: Spins = (0, 1, -1)

_PartialSums = defaultdict[tuple[Spins, Triplet], dict[tuple[int, ...], Floats]]
"""Sums over ℓ₂ and ℓ₃ by (spins, ordered fields), and then by the run of ℓ₁.

Their shape is (ℓ₁, leg, leg), with only the legs that the weight couples to each field.
"""


class Share(NamedTuple):
    """One of `total` shares of a sum, numbered from 0. The shares add up to the whole sum."""

    number: int
    total: int


WHOLE = Share(0, 1)


class _NormQuadrature(NamedTuple):
    """The part of a norm that is left to quadrature: the triangles with no side below `lowest_ell`.

    `weight` is W, and is zero below that multipole.
    """

    factors: Factors
    weight: Floats
    lowest_ell: int

    @classmethod
    def of(cls, factors: Factors, weight: Floats) -> Self:
        """Take all triangles, unless `factors` are known to swell at short sides."""
        if factors.without_short_sides is None:
            return cls(factors, weight, 0)
        lowest_ell = len(weight) // _SHORT_SIDE_DIVISOR
        long_sides_only = weight.copy()
        long_sides_only[:lowest_ell] = 0.0
        return cls(factors.without_short_sides, long_sides_only, lowest_ell)


def quadrature_share(
    template: Template, basis: Basis, share: Share = WHOLE, *, diagonal: bool = False
) -> Overlaps:
    """Return what a share of the quadrature nodes gives of a template's overlaps.

    That is the even tensors of a separable template, and its even norms if `suits_quadrature`.
    The weight is C⁻¹, or 1/C^XX if `diagonal`.
    """
    factors = template.factors()
    if factors is None:
        return Overlaps.zero(len(basis.sizes))
    weight = _weight(basis, diagonal)
    overlaps = overlaps_by_quadrature(factors, basis, weight, share)
    for_norms = _NormQuadrature.of(factors, weight)
    if suits_quadrature(for_norms.factors, for_norms.weight):
        return overlaps + _norms_by_quadrature(for_norms.factors, for_norms.weight, share)
    return overlaps


def drop_inaccurate_norms(
    template: Template, basis: Basis, total: Overlaps, *, diagonal: bool = False
) -> Overlaps:
    """Return the `total` of every `quadrature_share`, with zero norms unless they are accurate."""
    factors = template.factors()
    if factors:
        for_norms = _NormQuadrature.of(factors, _weight(basis, diagonal))
        if _has_accurate_norms(total, for_norms.factors, for_norms.weight):
            return total
    return replace(total, norms=np.zeros_like(total.norms))


def parities_without_norms(overlaps: Overlaps) -> list[Parity]:
    """List the parities whose norms are all zero, and so are left for the sum over triangles."""
    return [
        parity for parity, norms in zip(PARITIES, overlaps.norms, strict=True) if not norms.any()
    ]


def triangle_share(
    template: Template,
    basis: Basis,
    parities: Sequence[Parity],
    share: Share = WHOLE,
    *,
    diagonal: bool = False,
) -> Overlaps:
    """Return what a share of the triangles adds to the result of `drop_inaccurate_norms`.

    `parities` are the `parities_without_norms` of that result.
    """
    weight = _weight(basis, diagonal)
    sum_triangles = partial(
        overlaps_by_blocks, template, basis, weight, share=share, skip_factors=True
    )
    overlaps = sum_triangles(parities=parities)
    factors = template.factors()
    if factors and factors.without_short_sides and "even" not in parities:
        lowest_ell = _NormQuadrature.of(factors, weight).lowest_ell
        overlaps += sum_triangles(parities=["even"], shortest_below=lowest_ell)
    return overlaps


def _weight(basis: Basis, diagonal: bool) -> Floats:
    return basis.covariance.diagonal_inverse if diagonal else basis.covariance.inverse


def overlaps_by_quadrature(
    factors: Factors, basis: Basis, weight: Floats, share: Share = WHOLE
) -> Overlaps:
    """Integrate the tensors of a separable even bispectrum by Eq. (3.15). The norms are left zero.

    `weight` is W, shape (ℓ, field, field). Only a `share` of the quadrature nodes is used.
    """
    by_part = leg_overlaps(
        factors.functions, factors.cores, basis.filters, basis.leg_field, weight, share
    )
    tensors = {(_EVEN_SPINS, part): tensor for part, tensor in by_part.items()}
    return replace(Overlaps.zero(len(basis.sizes)), tensors=tensors)


def suits_quadrature(factors: Factors, weight: Floats) -> bool:
    """Return whether norms should be found by quadrature rather than by a sum over triangles.

    Quadrature costs O(lmax rank⁴), and the sum O(lmax³ rank). Quadrature is chosen if it is the
    quicker, unless it is known to lose the norms to rounding error.
    """
    lmax = len(weight) - 1
    ranks = np.array([len(functions) for functions in factors.functions], float)
    is_coupled = np.asarray(weight.any(axis=0))  # (field, field)
    coupled_ranks = np.array([ranks[coupled_fields].sum() for coupled_fields in is_coupled])

    # Counts of floating-point operations. The coefficients include overheads, as measured.
    quadrature_cost = 0.0
    triangle_cost = 0.0
    for part in factors.cores:
        rank = ranks[list(part)].mean()
        legs = coupled_ranks[list(part)].mean()
        quadrature_cost += 1.5 * lmax * legs * rank * (2 * rank**2 + 1.3 * legs * rank + legs**2)
        triangle_cost += len(orderings(part)) * (lmax + 250) ** 3 * (rank / 6 + 4)
    return quadrature_cost < triangle_cost and not factors.swells


def _norms_by_quadrature(factors: Factors, weight: Floats, share: Share) -> Overlaps:
    """Integrate the norms of a separable even bispectrum over a share of the nodes; no tensors."""
    overlaps = Overlaps.zero(len(factors.functions))
    parts = [overlaps.triplets.index(part) for part in factors.cores]
    even_norms = overlaps.norms[PARITIES.index("even")]
    even_norms[np.ix_(parts, parts)] = part_products(
        factors.functions, factors.cores, weight, share
    )
    return overlaps


def _has_accurate_norms(overlaps: Overlaps, factors: Factors, weight: Floats) -> bool:
    """Return whether the even norms stand well above the rounding errors of quadrature."""
    parts = [overlaps.triplets.index(part) for part in factors.cores]
    norms = overlaps.norms[PARITIES.index("even"), parts, parts]
    without_cancellation = gross_norms(factors.functions, factors.cores, weight)
    return bool((without_cancellation / _MOST_CANCELLATION < norms).all())


def overlaps_by_blocks(
    template: Template,
    basis: Basis,
    weight: Floats,
    *,
    share: Share = WHOLE,
    skip_factors: bool = False,
    parities: Sequence[Parity] = PARITIES,
    shortest_below: int | None = None,
) -> Overlaps:
    """Sum a template's overlaps over triangles, at a cost of O(lmax³) for each basis function.

    Parameters
    ----------
    weight
        W, shape (ℓ, field, field).
    share
        The share of the triangles to visit.
    skip_factors
        If the even part has separable factors, sum only its norms, and leave its tensors to
        `overlaps_by_quadrature`.
    parities
        The parities to visit.
    shortest_below
        If it is given, only the triangles with a side below this multipole are visited.
    """
    if not any(parity in parities for parity, _ in template.support):
        return Overlaps.zero(len(basis.sizes))
    covariance = basis.covariance
    template = template.for_spectra(covariance)

    spins: dict[Parity, list[Spins]] = {"even": [_EVEN_SPINS], "odd": [_ODD_SPINS]}
    if skip_factors and template.factors():
        spins["even"] = []
    if len(covariance.fields) >= 3:
        spins["odd"].append(_ODD_SPINS_OF_THREE_FIELDS)
    sums = _TriangleSums(basis, weight, {parity: spins[parity] for parity in parities})

    lmin = min(low for low, _ in covariance.ranges)
    all_tiles = list(tiles(lmin, covariance.lmax, template.tile_shape(covariance.lmax)))
    if shortest_below is not None:
        all_tiles = list(with_shortest_below(all_tiles, shortest_below))
    shared_tiles = _share_of_tiles(all_tiles, share)
    for _, band in itertools.groupby(shared_tiles, lambda tile: tile[0].start // _ELL1_AT_ONCE):
        sums.add_tiles(template, band)
    return sums.result()


def _share_of_tiles(all_tiles: Sequence[Tile], share: Share) -> list[Tile]:
    """Return a run of consecutive tiles, so that all shares have about the same cost."""
    costs = [len(ell1) * len(ell2) * len(ell3) * ell1.start for ell1, ell2, ell3 in all_tiles]
    total_cost = sum(costs)
    chosen = []
    cost_before = 0
    for tile, cost in zip(all_tiles, costs, strict=True):
        if cost_before * share.total // total_cost == share.number:
            chosen.append(tile)
        cost_before += cost
    return chosen


class _TriangleSums:
    """Running sums over the triangles ℓ₁ ≥ ℓ₂ ≥ ℓ₃, which `result` extends to all orderings.

    Parameters
    ----------
    weight
        W, shape (ℓ, field, field).
    spins
        For each parity to visit, the spins of the tensors wanted. With none, only norms are summed.
    """

    def __init__(self, basis: Basis, weight: Floats, spins: Mapping[Parity, list[Spins]]) -> None:
        covariance = basis.covariance
        field_count = weight.shape[1]
        self.weight = weight
        self.spins = spins
        self.triplets = all_triplets(field_count)
        # W u, by which a bispectrum's leg in the field X is multiplied. For each X, only the legs
        # for which that is not zero are kept, with shape (ℓ, coupled leg).
        self.leg_count = len(basis.leg_field)
        is_coupled = np.asarray(weight.any(axis=0))  # (field, field)
        self.coupled_legs = [np.flatnonzero(row[basis.leg_field]) for row in is_coupled]
        self.weighted_filters = [
            weight[:, field, basis.leg_field[legs]] * basis.filters[legs].T
            for field, legs in enumerate(self.coupled_legs)
        ]
        # The `weight` and the `unit` of `add_profile`; shape (field, ℓ).
        self.inverse_power = covariance.diagonal_inverse.sum(axis=2).T
        self.profile_unit = covariance.scale**2 * self.inverse_power

        self.norms = Overlaps.zero(field_count).norms
        # By spins and fields, in every ordering of both; shape (coupled leg,) * 3.
        self.sorted_tensors: Tensors = {}
        self.profile = np.zeros((2, *covariance.scale.shape))

    def add_tiles(self, template: Template, band: Iterable[Tile]) -> None:
        """Add tiles from a narrow range of ℓ₁. The sum over ℓ₁ is done once for them all."""
        partial_sums: _PartialSums = defaultdict(dict)
        for tile in band:
            loaded = template.load(tile)
            for parity in self.spins:
                parts = sorted(part for kind, part in template.support if kind == parity)
                if not parts:
                    continue
                for ells in lattices(tile, parity):
                    self._add_lattice(loaded, parity, parts, ells, partial_sums)

        for (spins, fields), by_ell1 in partial_sums.items():
            ell1 = np.concatenate(list(by_ell1))
            tensor = np.tensordot(
                self.weighted_filters[fields[0]][ell1],
                np.concatenate(list(by_ell1.values())),
                (0, 0),
            )
            key = spins, fields
            if key in self.sorted_tensors:
                tensor = self.sorted_tensors[key] + tensor
            self.sorted_tensors[key] = tensor

    def _add_lattice(
        self,
        template: Template,
        parity: Parity,
        parts: Sequence[Triplet],
        ells: tuple[Ints, Ints, Ints],
        partial_sums: _PartialSums,
    ) -> None:
        """Add one of a tile's `lattices` to the norms, the profile and `partial_sums`."""
        ell1, ell2, ell3 = ells
        measure = sorted_measure(parity, *ells)
        ordered_fields = [fields for part in parts for fields in orderings(part)]
        blocks = np.empty((len(ordered_fields), *measure.shape))
        for block, fields in zip(blocks, ordered_fields, strict=True):
            block[...] = template.block(fields, parity, *ells)

        field_table = np.array(ordered_fields)
        products = block_products(blocks, measure, field_table, self.weight, ells)
        to_parts = self._sum_by_part(ordered_fields)
        # The sorted triangles stand for all six orderings of the multipoles.
        self.norms[PARITIES.index(parity)] += 6 * to_parts @ products @ to_parts.T
        if not self.spins[parity]:
            return

        add_profile(
            self.profile, blocks, measure, field_table, self.inverse_power, self.profile_unit, *ells
        )
        ordered_spins = {order for spins in self.spins[parity] for order in orderings(spins)}
        second_legs = [filters[ell2] for filters in self.weighted_filters]
        third_legs = [filters[ell3] for filters in self.weighted_filters]
        rows = tuple(ell1.tolist())
        for spins in ordered_spins:
            spin_measure = measure * spin_ratio(spins, *np.ix_(*ells)) if any(spins) else measure
            for block, fields in zip(blocks, ordered_fields, strict=True):
                over_ell3 = (block * spin_measure).reshape(-1, len(ell3)) @ third_legs[fields[2]]
                over_both = second_legs[fields[1]].T @ over_ell3.reshape(len(ell1), len(ell2), -1)
                by_ell1 = partial_sums[spins, fields]
                if rows in by_ell1:
                    by_ell1[rows] += over_both
                else:
                    by_ell1[rows] = over_both

    def _sum_by_part(self, ordered_fields: Sequence[Triplet]) -> Ints:
        """Return the matrix (part, ordered triplet) that adds up the orderings of each part."""
        matrix = np.zeros((len(self.triplets), len(ordered_fields)), int)
        for column, fields in enumerate(ordered_fields):
            matrix[self.triplets.index(sort_triplet(fields)), column] = 1
        return matrix

    def result(self) -> Overlaps:
        """Return the sums over all orderings of the multipoles."""
        wanted_spins = set(itertools.chain.from_iterable(self.spins.values()))
        tensors: Tensors = {}
        for (spins, fields), tensor in sorted(self.sorted_tensors.items()):
            for i, j, k in PERMUTATIONS:
                key = (spins[i], spins[j], spins[k]), sort_triplet(fields)
                if key[0] not in wanted_spins:
                    continue
                if key not in tensors:
                    tensors[key] = np.zeros((self.leg_count,) * 3)
                entries = np.ix_(*(self.coupled_legs[fields[axis]] for axis in (i, j, k)))
                tensors[key][entries] += tensor.transpose(i, j, k)
        return Overlaps(self.norms, dict(sorted(tensors.items())), self.profile)
