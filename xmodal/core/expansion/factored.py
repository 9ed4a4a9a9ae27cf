"""Sums over triangles of a separable parity-even bispectrum, by the quadrature of Eq. (3.15).

The reduced bispectrum is b = Σ K_ijk f_i(ℓ₁) f_j(ℓ₂) f_k(ℓ₃), with *factors* f for each field and a
*core* K for each sorted triplet of fields. A *part* B_I is the bispectrum in one such triplet I,
with all its orderings. ⟨ , ⟩ is the inner product of `xmodal.core.expansion.gram`.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from xmodal.core.expansion.quadrature import LegendreSums, triangle_rule
from xmodal.core.expansion.triple_sum import triple_sum
from xmodal.core.linalg import transform_axes
from xmodal.core.modes import PERMUTATIONS, orderings
from xmodal.core.types import Floats, Ints, Triplet

_ROUGH_NODE_COUNT = 16  # for `gross_norms`; they are spread evenly in ln θ


class _Correlations(NamedTuple):
    """The correlation functions Z of f W u, for the factors f of each field and some legs u.

    Attributes
    ----------
    coupled_legs
        By field, the legs that W couples to it. Under a diagonal W, those are only its own.
    tables
        By field, Z with shape (node, factor, coupled leg).
    """

    leg_count: int
    coupled_legs: dict[int, Ints]
    tables: dict[int, Floats]
    node_weight: Floats

    def from_leg(self, lowest_leg: int) -> "_Correlations":
        """Return these correlations as if W coupled no field to the legs below `lowest_leg`."""
        coupled_legs = {}
        tables = {}
        for field, legs in self.coupled_legs.items():
            start = int(np.searchsorted(legs, lowest_leg))
            coupled_legs[field] = legs[start:]
            tables[field] = self.tables[field][..., start:]
        return self._replace(coupled_legs=coupled_legs, tables=tables)


def leg_overlaps(
    factors: Sequence[Floats],
    cores: Mapping[Triplet, Floats],
    legs: Floats,
    leg_field: Ints,
    weight: Floats,
    share: tuple[int, int] = (0, 1),
) -> dict[Triplet, Floats]:
    """Return the overlaps of each part of a separable bispectrum with all products of three legs.

    For the part B_I they are Σ h⁰⁰⁰ u_a u_b u_c (W W W B_I), summed over the triangles.

    Parameters
    ----------
    factors, cores
        b = Σ K_ijk f_i f_j f_k: f by field, shape (factor, ℓ), and K by sorted triplet.
    legs, leg_field
        The functions u, shape (leg, ℓ), and the field index of each.
    weight
        The inverse covariance W, shape (ℓ, field, field).
    share
        (i, n): take only the i-th of n shares of the quadrature nodes. The results of the n shares
        add up to the whole.

    Returns
    -------
    overlaps
        For each triplet of `cores`, a symmetric tensor of shape (leg, leg, leg).
    """
    correlations = _correlate(factors, cores, legs, leg_field, weight, share)
    return {triplet: _part_overlaps(triplet, core, correlations) for triplet, core in cores.items()}


def part_products(
    factors: Sequence[Floats],
    cores: Mapping[Triplet, Floats],
    weight: Floats,
    share: tuple[int, int] = (0, 1),
) -> Floats:
    """Return the inner products ⟨B_I, B_J⟩ of the parts of a separable bispectrum; (part, part).

    The parts are in the order of `cores`, and the arguments are those of `leg_overlaps`. Terms off
    the triangles cancel only to rounding error; `gross_norms` tells how large they are.
    """
    factor_field = np.repeat(np.arange(len(factors)), list(map(len, factors)))
    correlations = _correlate(factors, cores, np.concatenate(factors), factor_field, weight, share)
    parts = list(cores)
    products = np.zeros((len(parts), len(parts)))
    for row, part in enumerate(parts):
        # The matrix is symmetric, so a part need meet only the later ones, with no lower field.
        lowest_leg = int(np.searchsorted(factor_field, part[0]))
        overlaps = _part_overlaps(part, cores[part], correlations.from_leg(lowest_leg))
        for column, other in enumerate(parts):
            if other >= part:
                entries = np.ix_(*(factor_field == field for field in other))
                product = len(orderings(other)) * np.vdot(overlaps[entries], cores[other])
                products[row, column] = products[column, row] = product
    return products


def _correlate(
    factors: Sequence[Floats],
    cores: Mapping[Triplet, Floats],
    legs: Floats,
    leg_field: Ints,
    weight: Floats,
    share: tuple[int, int],
) -> _Correlations:
    """Return Z of f W u for each field in `cores`. The arguments are those of `leg_overlaps`."""
    ell_count = len(weight)
    share_index, share_count = share
    sums = LegendreSums(ell_count - 1, slice(share_index, None, share_count))
    coupled_legs: dict[int, Ints] = {}
    tables = {}
    for field in set(itertools.chain(*cores)):
        weighted_legs = weight[:, field, leg_field].T * legs[:, :ell_count]
        coupled_legs[field] = np.flatnonzero(weighted_legs.any(axis=1))
        products = factors[field][:, None, :ell_count] * weighted_legs[coupled_legs[field]]
        on_nodes = sums.to_nodes(products.reshape(-1, ell_count)).T
        tables[field] = on_nodes.reshape(len(on_nodes), *products.shape[:2])
    return _Correlations(len(legs), coupled_legs, tables, sums.weight)


def _part_overlaps(triplet: Triplet, core: Floats, correlations: _Correlations) -> Floats:
    """Return the `leg_overlaps` of the part with this `core`, shape (leg, leg, leg)."""
    tensor = np.zeros((correlations.leg_count,) * 3)
    entries = np.ix_(*(correlations.coupled_legs[field] for field in triplet))
    tensor[entries] = triple_sum(core, correlations.node_weight, correlations.tables, triplet)
    if len(set(triplet)) == 1:  # it is symmetric already
        return tensor
    # Equal fields are in a symmetric pair of axes, so one permutation for each ordering is enough.
    distinct = {tuple(triplet[axis] for axis in order): order for order in PERMUTATIONS}
    return sum((tensor.transpose(order) for order in distinct.values()), np.zeros_like(tensor))


def gross_norms(
    factors: Sequence[Floats], cores: Mapping[Triplet, Floats], weight: Floats
) -> Floats:
    """Estimate each ⟨B_I, B_I⟩ of `part_products` if none of its terms cancelled; shape (part,).

    This sets the scale of the rounding errors. The estimate is rough: it takes |P_ℓ| in place of
    P_ℓ, the diagonal of W, and only a few nodes. The arguments are those of `leg_overlaps`.
    """
    lmax = len(weight) - 1
    _, node_weight = triangle_rule(lmax)
    # Bin the northern nodes logarithmically. The first node of a bin stands for all of it.
    northern_count = (node_weight.size + 1) // 2
    edges = np.unique(np.geomspace(1, northern_count + 1, _ROUGH_NODE_COUNT).astype(int)) - 1
    abs_legendre_by_bin = np.abs(LegendreSums(lmax, edges[:-1]).table.T)
    bin_weights = np.add.reduceat(node_weight[: edges[-1]], edges[:-1])

    factors_in_range = [functions[:, : lmax + 1] for functions in factors]
    norms = np.zeros(len(cores))
    for abs_legendre, bin_weight in zip(abs_legendre_by_bin, bin_weights, strict=True):
        correlations = [
            functions * (abs_legendre * weight[:, field, field]) @ functions.T
            for field, functions in enumerate(factors_in_range)
        ]
        for index, (triplet, core) in enumerate(cores.items()):
            matrices = [correlations[field] for field in triplet]
            integrand = np.vdot(transform_axes(core, matrices), core)
            # The factor 2 is for the southern nodes.
            norms[index] += 2 * bin_weight * len(orderings(triplet)) * abs(integrand)
    return norms
