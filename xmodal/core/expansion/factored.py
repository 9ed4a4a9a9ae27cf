"""Sums over triangles of a separable parity-even bispectrum, by the quadrature of Eq. (3.15).

The reduced bispectrum is b = Σ K_ijk f_i(ℓ₁) f_j(ℓ₂) f_k(ℓ₃), with *factors* f for each field and a
*core* K for each sorted triplet of fields. A *part* B_I is the bispectrum in one such triplet I,
with all its orderings. ⟨ , ⟩ is the inner product of `xmodal.core.expansion.gram`.
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from xmodal.core.expansion.quadrature import LegendreSums, triangle_rule
from xmodal.core.expansion.triple_sum import triple_sum
from xmodal.core.linalg import transform_axes
from xmodal.core.modes import PERMUTATIONS, orderings
from xmodal.core.types import Floats, Ints, Triplet

_ROUGH_NODE_COUNT = 16  # for `gross_norms`; they are spread evenly in ln θ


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
    ell_count = len(weight)
    share_index, share_count = share
    sums = LegendreSums(ell_count - 1, slice(share_index, None, share_count))

    # For each field: the legs that W couples to it, and Z of f W u, shape (node, factor, leg).
    # Under a diagonal W, those are only the field's own legs.
    coupled_legs = {}
    correlations = {}
    for field in set(itertools.chain(*cores)):
        weighted_legs = weight[:, field, leg_field].T * legs[:, :ell_count]
        coupled_legs[field] = np.flatnonzero(weighted_legs.any(axis=1))
        products = factors[field][:, None, :ell_count] * weighted_legs[coupled_legs[field]]
        on_nodes = np.ascontiguousarray(sums.to_nodes(products.reshape(-1, ell_count)).T)
        correlations[field] = on_nodes.reshape(len(on_nodes), *products.shape[:2])

    overlaps: dict[Triplet, Floats] = {}
    for triplet, core in cores.items():
        tensor = np.zeros((len(legs),) * 3)
        entries = np.ix_(*(coupled_legs[field] for field in triplet))
        tensor[entries] = triple_sum(core, sums.weight, correlations, triplet)
        permuted = [tensor.transpose(order) for order in PERMUTATIONS]
        overlaps[triplet] = len(orderings(triplet)) / 6 * np.sum(permuted, axis=0)
    return overlaps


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
    overlaps = leg_overlaps(factors, cores, np.concatenate(factors), factor_field, weight, share)
    products = np.zeros((len(cores), len(cores)))
    for column, (triplet, core) in enumerate(cores.items()):
        entries = np.ix_(*(factor_field == field for field in triplet))
        products[:, column] = [np.vdot(tensor[entries], core) for tensor in overlaps.values()]
        products[:, column] *= len(orderings(triplet))
    return (products + products.T) / 2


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
