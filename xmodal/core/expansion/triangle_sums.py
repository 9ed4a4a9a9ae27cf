"""Sums over triangles of multipoles, block by block, for bispectra of any form.

Only ℓ₁ ≥ ℓ₂ ≥ ℓ₃ is visited, and only the parity at hand: a twenty-fourth of the cube.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from xmodal.core.compiled.jit import kernel
from xmodal.core.expansion.geometry import geometric_weight
from xmodal.core.types import PARITIES, Floats, Ints, Parity

Tile = tuple[range, range, range]


def tiles(lmin: int, lmax: int, shape: tuple[int, int, int]) -> Iterator[Tile]:
    """The cells of a grid with cells of `shape` that hold triangles with ℓ₁ ≥ ℓ₂ ≥ ℓ₃."""
    axes = [
        [
            range(max(low, lmin), min(low + step, lmax + 1))
            for low in range(lmin // step * step, lmax + 1, step)
        ]
        for step in shape
    ]
    for first, second, third in itertools.product(*axes):
        top2 = min(second[-1], first[-1])
        top3 = min(third[-1], top2)
        if second[0] <= top2 and third[0] <= top3 and first[0] <= top2 + top3:
            yield first, second, third


def lattices(tile: Tile, parity: Parity) -> Iterator[tuple[Ints, Ints, Ints]]:
    """Grids of every second multipole that together hold a tile's triangles of one parity."""
    first, second, third = tile
    top2 = min(second[-1], first[-1])
    trimmed = (
        np.arange(first[0], first[-1] + 1),
        np.arange(max(second[0], first[0] // 2), top2 + 1),
        np.arange(max(third[0], first[0] - top2), min(third[-1], top2) + 1),
    )
    for odd in itertools.product((0, 1), repeat=3):
        ell1, ell2, ell3 = (ell[ell % 2 == bit] for ell, bit in zip(trimmed, odd, strict=True))
        if sum(odd) % 2 == PARITIES.index(parity) and ell1.size and ell2.size and ell3.size:
            yield ell1, ell2, ell3


def sorted_measure(parity: Parity, ell1: Ints, ell2: Ints, ell3: Ints) -> Floats:
    """G² on ℓ₁ ≥ ℓ₂ ≥ ℓ₃, over the number of permutations that leave the multipoles unchanged."""
    measure = geometric_weight(parity, ell1, ell2, ell3)
    _square_sorted(measure, ell1, ell2, ell3)
    return measure


def block_products(
    blocks: Floats, measure: Floats, fields: Ints, weight: Floats, ells: Sequence[Ints]
) -> Floats:
    """Σ measure b_m W W W b_n over a grid, shape (m, n): terms of the Fisher sum, Eq. (2.4).

    `blocks` (m, ℓ₁, ℓ₂, ℓ₃) are reduced bispectra of the ordered triplets `fields` (m, 3), on the
    grid `ells`; `weight` is W, shape (ℓ, field, field).
    """
    first, second, third = (np.ascontiguousarray(weight[ell].transpose(1, 2, 0)) for ell in ells)
    lower = _lower_products(blocks, measure, fields, first, second, third)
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
    """Add to `profile` (2, field, ℓ) the sums over all triangles with a leg there.

    The first is that of measure b² Π `weight`, and the second that of measure Π `unit` where b is
    not zero. Both factors have shape (field, ℓ); the rest is as in `block_products`.
    """
    lines, factors = np.zeros((2, ell3.size)), np.empty((2, ell3.size))
    for m in range(len(blocks)):
        x, y, z = fields[m]
        lines[:] = 0.0
        for k, c in enumerate(ell3):
            factors[0, k], factors[1, k] = weight[z, c], unit[z, c]
        for i, a in enumerate(ell1):
            for j, b in enumerate(ell2):
                outer, outer_unit = weight[x, a] * weight[y, b], unit[x, a] * unit[y, b]
                values, line, power, count = blocks[m, i, j], measure[i, j], 0.0, 0.0
                for k in range(ell3.size):
                    own = outer * factors[0, k] * line[k] * values[k] * values[k]
                    own_unit = outer_unit * factors[1, k] * line[k] * (values[k] != 0)
                    lines[0, k] += own
                    lines[1, k] += own_unit
                    power += own
                    count += own_unit
                profile[0, x, a] += power
                profile[0, y, b] += power
                profile[1, x, a] += count
                profile[1, y, b] += count
        for k, c in enumerate(ell3):
            profile[0, z, c] += lines[0, k]
            profile[1, z, c] += lines[1, k]


@kernel
def _square_sorted(weight: Floats, ell1: Ints, ell2: Ints, ell3: Ints) -> None:
    for i, a in enumerate(ell1):
        for j, b in enumerate(ell2):
            distinct = 0.0 if b > a else 0.5 if b == a else 1.0
            repeated = 0.0 if b > a else 1 / 6 if b == a else 0.5
            for k, c in enumerate(ell3):
                weight[i, j, k] *= weight[i, j, k] * (
                    distinct if c < b else repeated if c == b else 0.0
                )


@kernel
def _lower_products(
    blocks: Floats, measure: Floats, fields: Ints, first: Floats, second: Floats, third: Floats
) -> Floats:
    count, rows, columns, depth = blocks.shape
    sums = np.zeros((count, count))
    for i in range(rows):
        for j in range(columns):
            for m in range(count):
                for n in range(m + 1):
                    outer = first[fields[m, 0], fields[n, 0], i]
                    outer *= second[fields[m, 1], fields[n, 1], j]
                    if outer == 0.0:
                        continue
                    inner, line = third[fields[m, 2], fields[n, 2]], measure[i, j]
                    left, right = blocks[m, i, j], blocks[n, i, j]
                    total = 0.0
                    for k in range(depth):
                        total += line[k] * inner[k] * left[k] * right[k]
                    sums[m, n] += outer * total
    return sums
