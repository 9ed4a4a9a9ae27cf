"""Sums over triangles of a separable even bispectrum, by the quadrature of Eq. (3.15)."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from xmodal.core.expansion.quadrature import LegendreSums, triangle_rule
from xmodal.core.linalg import transform_axes, triple_sum
from xmodal.core.modes import PERMUTATIONS, orderings
from xmodal.core.types import Floats, Ints, Triplet

_SAMPLES = 16  # nodes, spread evenly in ln θ


def leg_overlaps(
    factors: Sequence[Floats],
    cores: Mapping[Triplet, Floats],
    legs: Floats,
    leg_field: Ints,
    weight: Floats,
    share: tuple[int, int] = (0, 1),
) -> dict[Triplet, Floats]:
    """Σ h⁰⁰⁰ u_a u_b u_c (W W W B_I) of each part B_I, symmetric and of shape (leg, leg, leg).

    Parameters
    ----------
    factors, cores
        b = Σ K_ijk f_i f_j f_k: f by field, shape (factor, ℓ), and K by sorted triplet.
    legs, leg_field
        u, shape (leg, ℓ), and the field of each.
    weight
        W, shape (ℓ, field, field).
    share
        (i, n): take only the i-th of n shares of the nodes. The shares add up to the whole.
    """
    sums = LegendreSums(len(weight) - 1, slice(share[0], None, share[1]))
    coupled, correlations = {}, {}
    for x in set(itertools.chain(*cores)):
        duals = weight[:, x, leg_field].T * legs[:, : len(weight)]
        coupled[x] = np.flatnonzero(duals.any(axis=1))  # under a diagonal W, one field's legs
        products = factors[x][:, None, : len(weight)] * duals[coupled[x]]
        found = np.ascontiguousarray(sums.to_nodes(products.reshape(-1, len(weight))).T)
        correlations[x] = found.reshape(len(found), *products.shape[:2])
    tensors: dict[Triplet, Floats] = {}
    for part, core in cores.items():
        total, place = np.zeros((len(legs),) * 3), np.ix_(*(coupled[x] for x in part))
        total[place] = triple_sum(core, sums.weight, correlations, part)
        tensors[part] = len(orderings(part)) / 6 * np.sum([*map(total.transpose, PERMUTATIONS)], 0)
    return tensors


def part_products(
    factors: Sequence[Floats],
    cores: Mapping[Triplet, Floats],
    weight: Floats,
    share: tuple[int, int] = (0, 1),
) -> Floats:
    """⟨B_I, B_J⟩ between the parts in `cores`, shape (part, part); arguments as in `leg_overlaps`.

    Terms off the triangles cancel only to rounding; `gross_norms` tells how large they are.
    """
    field = np.repeat(np.arange(len(factors)), list(map(len, factors)))
    tensors = leg_overlaps(factors, cores, np.concatenate(factors), field, weight, share)
    products = np.zeros((len(cores),) * 2)
    for column, (part, core) in enumerate(cores.items()):
        place = np.ix_(*(field == x for x in part))
        products[:, column] = [np.vdot(own[place], core) for own in tensors.values()]
        products[:, column] *= len(orderings(part))
    return (products + products.T) / 2


def gross_norms(
    factors: Sequence[Floats], cores: Mapping[Triplet, Floats], weight: Floats
) -> Floats:
    """Roughly, each ⟨B_I, B_I⟩ of `part_products` if none of its terms cancelled; shape (part,)."""
    node_weight = triangle_rule(len(weight) - 1)[1]
    edges = np.unique(np.geomspace(1, (node_weight.size + 1) // 2 + 1, _SAMPLES).astype(int)) - 1
    sizes = np.abs(LegendreSums(len(weight) - 1, edges[:-1]).table.T)
    norms = np.zeros(len(cores))
    widths = np.add.reduceat(node_weight[: edges[-1]], edges[:-1])
    for size, width in zip(sizes, widths, strict=True):
        used = (own[:, : len(weight)] for own in factors)
        squares = [own * (size * weight[:, x, x]) @ own.T for x, own in enumerate(used)]
        for index, (part, core) in enumerate(cores.items()):
            value = np.vdot(transform_axes(core, [squares[x] for x in part]), core)
            norms[index] += 2 * width * len(orderings(part)) * abs(value)
    return norms
