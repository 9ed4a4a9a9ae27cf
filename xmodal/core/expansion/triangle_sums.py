"""Explicit sums over triangles of multipoles, tile by tile, for bispectra of any form.

Only ℓ₁ ≥ ℓ₂ ≥ ℓ₃ is visited, and only the parity at hand: a twenty-fourth of the cube.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from xmodal.core.compiled.jit import kernel
from xmodal.core.expansion.geometry import geometric_weight
from xmodal.core.types import PARITIES, Floats, Ints, Parity

Tile = tuple[range, range, range]
"""A box of multipoles: the ranges of ℓ₁, ℓ₂ and ℓ₃."""


def tiles(lmin: int, lmax: int, shape: tuple[int, int, int]) -> Iterator[Tile]:
    """Cut the cube of multipoles into tiles, and yield those with triangles ℓ₁ ≥ ℓ₂ ≥ ℓ₃.

    Along each axis the tiles start at multiples of its entry in `shape`, and are clipped to the
    range from `lmin` to `lmax`.
    """
    axes = [_aligned_ranges(lmin, lmax, width) for width in shape]
    for first, second, third in itertools.product(*axes):
        highest_ell2 = min(second[-1], first[-1])
        highest_ell3 = min(third[-1], highest_ell2)
        can_be_sorted = second[0] <= highest_ell2 and third[0] <= highest_ell3
        can_close = first[0] <= highest_ell2 + highest_ell3
        if can_be_sorted and can_close:
            yield first, second, third


def with_shortest_below(all_tiles: Iterable[Tile], limit: int) -> Iterator[Tile]:
    """Clip tiles to ℓ₃ < `limit`, and yield those in which sorted triangles may remain."""
    for first, second, third in all_tiles:
        short = range(third.start, min(third.stop, limit))
        if not short:
            continue
        middle = range(max(second.start, first[0] - short[-1]), second.stop)
        if middle:
            yield first, middle, short


def _aligned_ranges(lmin: int, lmax: int, width: int) -> list[range]:
    """Split ℓ = lmin … lmax at the multiples of `width`."""
    starts = range(lmin // width * width, lmax + 1, width)
    return [range(max(start, lmin), min(start + width, lmax + 1)) for start in starts]


def lattices(tile: Tile, parity: Parity) -> Iterator[tuple[Ints, Ints, Ints]]:
    """Yield grids (ell1, ell2, ell3) that together cover a tile's sorted triangles of one parity.

    Each axis of a grid has only even or only odd multipoles, so ℓ₁+ℓ₂+ℓ₃ has the given parity on
    the whole grid. There are at most four grids.
    """
    first, second, third = tile
    highest_ell2 = min(second[-1], first[-1])
    # A sorted triangle has ℓ₁ / 2 ≤ ℓ₂ ≤ ℓ₁ and ℓ₁ − ℓ₂ ≤ ℓ₃ ≤ ℓ₂.
    axes = (
        np.arange(first[0], first[-1] + 1),
        np.arange(max(second[0], first[0] // 2), highest_ell2 + 1),
        np.arange(max(third[0], first[0] - highest_ell2), min(third[-1], highest_ell2) + 1),
    )
    for remainders in itertools.product((0, 1), repeat=3):
        if sum(remainders) % 2 != PARITIES.index(parity):
            continue
        ell1, ell2, ell3 = (
            ell[ell % 2 == remainder] for ell, remainder in zip(axes, remainders, strict=True)
        )
        if ell1.size and ell2.size and ell3.size:
            yield ell1, ell2, ell3


def sorted_measure(parity: Parity, ell1: Ints, ell2: Ints, ell3: Ints) -> Floats:
    """Return the weight of each triangle in a sum over ℓ₁ ≥ ℓ₂ ≥ ℓ₃, with shape (ℓ₁, ℓ₂, ℓ₃).

    It is G² / Δ on sorted triangles, and zero elsewhere. G is the `geometric_weight`, and Δ is the
    number of permutations that leave the multipoles unchanged: 1, 2 or 6.
    """
    measure = geometric_weight(parity, ell1, ell2, ell3)
    _square_on_sorted_triangles(measure, ell1, ell2, ell3)
    return measure


def block_products(
    blocks: Floats, measure: Floats, fields: Ints, weight: Floats, ells: Sequence[Ints]
) -> Floats:
    """Return Σ measure b_m W W W b_n over a grid: terms of the Fisher sum, Eq. (2.4); shape (m, n).

    Parameters
    ----------
    blocks
        The reduced bispectra b on the grid, shape (m, ℓ₁, ℓ₂, ℓ₃).
    measure
        The `sorted_measure` of the grid.
    fields
        The ordered triplet of fields of each block, shape (m, 3).
    weight
        The inverse covariance W, shape (ℓ, field, field).
    ells
        The multipoles along the three axes of the grid.
    """
    weight1, weight2, weight3 = (
        np.ascontiguousarray(weight[ell].transpose(1, 2, 0)) for ell in ells
    )
    lower = _lower_block_products(blocks, measure, fields, weight1, weight2, weight3)
    return lower + np.tril(lower, -1).T


@kernel
def add_profile(
    profile: Floats,
    blocks: Floats,
    measure: Floats,
    fields: Ints,
    weight: Floats,
    unit: Floats,
    ell1: Ints,
    ell2: Ints,
    ell3: Ints,
) -> None:
    """Add to `profile` the sums over a grid's triangles that have a leg at each field and ℓ.

    Parameters
    ----------
    profile
        Shape (2, field, ℓ). Row 0 receives the *power*, measure b² Π `weight`. Row 1 receives the
        *volume*, measure Π `unit` where b is not zero. The products Π are over the three legs.
    blocks
        The reduced bispectra b on the grid, shape (m, ℓ₁, ℓ₂, ℓ₃).
    measure
        The `sorted_measure` of the grid.
    fields
        The ordered triplet of fields of each block, shape (m, 3).
    weight, unit
        Shape (field, ℓ).
    ell1, ell2, ell3
        The multipoles along the three axes of the grid.
    """
    # Contiguous arrays over ℓ₃, for power and volume, let the innermost loop vectorise.
    sums3 = np.zeros((2, ell3.size))
    factors3 = np.empty((2, ell3.size))
    for m in range(len(blocks)):
        x, y, z = fields[m]
        sums3[:] = 0.0
        for k, l3 in enumerate(ell3):
            factors3[0, k] = weight[z, l3]
            factors3[1, k] = unit[z, l3]
        for i, l1 in enumerate(ell1):
            for j, l2 in enumerate(ell2):
                weight12 = weight[x, l1] * weight[y, l2]
                unit12 = unit[x, l1] * unit[y, l2]
                b = blocks[m, i, j]
                line_measure = measure[i, j]
                line_power = 0.0
                line_volume = 0.0
                for k in range(ell3.size):
                    power = weight12 * factors3[0, k] * line_measure[k] * b[k] * b[k]
                    # Multiplying by the test, rather than branching on it, keeps the loop simple.
                    volume = unit12 * factors3[1, k] * line_measure[k] * (b[k] != 0)
                    sums3[0, k] += power
                    sums3[1, k] += volume
                    line_power += power
                    line_volume += volume
                profile[0, x, l1] += line_power
                profile[0, y, l2] += line_power
                profile[1, x, l1] += line_volume
                profile[1, y, l2] += line_volume
        for k, l3 in enumerate(ell3):
            profile[0, z, l3] += sums3[0, k]
            profile[1, z, l3] += sums3[1, k]


@kernel
def _square_on_sorted_triangles(weight: Floats, ell1: Ints, ell2: Ints, ell3: Ints) -> None:
    """Replace G in `weight` (ℓ₁, ℓ₂, ℓ₃) by the `sorted_measure`, G² / Δ or zero."""
    for i, l1 in enumerate(ell1):
        for j, l2 in enumerate(ell2):
            # 1 / Δ for ℓ₃ < ℓ₂, and for ℓ₃ = ℓ₂.
            if l2 > l1:
                if_shorter = 0.0
                if_equal = 0.0
            elif l2 == l1:
                if_shorter = 0.5
                if_equal = 1 / 6
            else:
                if_shorter = 1.0
                if_equal = 0.5
            for k, l3 in enumerate(ell3):
                if l3 < l2:
                    symmetry_factor = if_shorter
                elif l3 == l2:
                    symmetry_factor = if_equal
                else:
                    symmetry_factor = 0.0
                weight[i, j, k] *= weight[i, j, k] * symmetry_factor


@kernel
def _lower_block_products(
    blocks: Floats, measure: Floats, fields: Ints, weight1: Floats, weight2: Floats, weight3: Floats
) -> Floats:
    """Return the lower triangle of `block_products`.

    The three weights are W along each axis of the grid, with shape (field, field, ℓ).
    """
    block_count, ell1_count, ell2_count, ell3_count = blocks.shape
    sums = np.zeros((block_count, block_count))
    for i in range(ell1_count):
        for j in range(ell2_count):
            for m in range(block_count):
                for n in range(m + 1):
                    weight12 = weight1[fields[m, 0], fields[n, 0], i]
                    weight12 *= weight2[fields[m, 1], fields[n, 1], j]
                    if weight12 == 0.0:
                        continue
                    line_weight = weight3[fields[m, 2], fields[n, 2]]
                    line_measure = measure[i, j]
                    left = blocks[m, i, j]
                    right = blocks[n, i, j]
                    total = 0.0
                    for k in range(ell3_count):
                        total += line_measure[k] * line_weight[k] * left[k] * right[k]
                    sums[m, n] += weight12 * total
    return sums
