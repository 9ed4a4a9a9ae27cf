"""How the norm of an expansion depends on the functions of its first leg, at each ℓ.

For an expansion Σ T_abc u_a u_b u_c, the matrix N_aa'(µ) = Σ T_abc T_a'b'c' Z_bb'(µ) Z_cc'(µ) is
all that the quadrature of its norm needs besides Z_aa'. Z is zero between the `groups` of its
`LegCorrelations`, so the sum is taken block by block, over the blocks of T that are not zero.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from xmodal.core.compiled.jit import kernel, lean_kernel
from xmodal.core.compiled.simd import add_outer, add_to, load, span, store, zeros
from xmodal.core.expansion.correlations import LegCorrelations
from xmodal.core.expansion.lane_tiles import (
    COLUMNS,
    ROWS,
    TILE_HEIGHT,
    TILE_WIDTH,
    lane_zeros,
    padded,
    tile_product,
)
from xmodal.core.expansion.quadrature import kernel_sums, parity_filter
from xmodal.core.modes import Modes
from xmodal.core.threads import map_in_threads
from xmodal.core.types import Floats, Ints, Spins, Triplet


class _BlockProduct(NamedTuple):
    """One term of N: `coefficient` times the sum over the blocks `left` of T and `right` of T'.

    Attributes
    ----------
    left, right
        Shapes (b, a, c) and (c', a', b'), with a and a' padded to whole tiles.
    first_rows, second_rows, third_rows
        The `pair_index` of the legs (a, a'), of (b, b') and of (c, c').
    second, third
        The tables of Z_bb' and of Z_cc'.
    integrand
        The table to which N_aa' is added, laid out like those.
    """

    coefficient: float
    left: Floats
    right: Floats
    first_rows: Ints
    second_rows: Ints
    third_rows: Ints
    second: Floats
    third: Floats
    integrand: Floats


class _Block(NamedTuple):
    """One block of a tensor T, as the `left` and as the `right` of a `_BlockProduct`."""

    left: Floats
    right: Floats


class Curvature:
    """The sum of N_aa'(µ) over some expansions in one basis, whose legs have these `correlations`.

    The number of `threads` does not affect the result.
    """

    def __init__(self, correlations: LegCorrelations, threads: int) -> None:
        self._correlations = correlations
        self._threads = threads
        groups = correlations.groups
        self._group_rows = [correlations.pair_index[np.ix_(legs, legs)] for legs in groups]
        self._integrands: dict[tuple[int, int], Floats] = {}  # by the spins of a and a'

    def add(self, modes: Modes, tensors: dict[Spins, Floats]) -> None:
        """Add the expansion whose T are `tensors`, the result of `modes.symmetric_tensors`."""
        products = list(self._block_products(modes, tensors))
        if not products:
            return
        size = padded(max(map(len, self._group_rows)))

        def add_runs(runs: Ints) -> None:
            halves = lane_zeros(2, size, size, size)
            matrix = lane_zeros(size, size)
            for product in products:
                _add_block_product(product, runs, halves, matrix)

        all_runs = np.arange(products[0].integrand.shape[1])
        list(map_in_threads(add_runs, np.array_split(all_runs, self._threads), self._threads))

    def by_multipole(self) -> Floats:
        """Return 8π² ∫ dµ (2ℓ+1)/4π d^ℓ(µ) N_aa'(µ), summed over spins; shape (ℓ, leg, leg).

        Entries of legs that are not coupled are zero.
        """
        correlations = self._correlations
        by_pair = np.zeros((correlations.lmax + 1, correlations.pair_count + 1))
        for spins, integrand in self._integrands.items():
            sums = kernel_sums(correlations.lmax, *spins, self._threads)
            on_nodes = integrand.reshape(len(integrand), -1)[:-1, : sums.weight.size]
            by_pair[:, :-1] += sums.to_multipoles(on_nodes.T)
        return by_pair[:, correlations.pair_index]

    def _block_products(
        self, modes: Modes, tensors: dict[Spins, Floats]
    ) -> Iterator[_BlockProduct]:
        """Yield the terms of N for one expansion."""
        correlations = self._correlations
        for groups, blocks in _blocks_by_groups(tensors, correlations.groups).items():
            rows = [self._group_rows[group] for group in groups]
            for left_spins, right_spins in itertools.product(blocks, repeat=2):
                # Swapping the last two legs gives an equal term, so one of the two counts twice.
                second_leg = left_spins[1], groups[1]
                third_leg = left_spins[2], groups[2]
                if second_leg < third_leg:
                    continue
                copies = 2 if second_leg > third_leg else 1
                for coefficient, signed_spins in parity_filter(modes.parity, right_spins):
                    second = correlations.table(left_spins[1], signed_spins[1])
                    first_spins = left_spins[0], signed_spins[0]
                    if first_spins not in self._integrands:
                        self._integrands[first_spins] = lane_zeros(*second.shape[:2])
                    yield _BlockProduct(
                        coefficient=coefficient * copies,
                        left=blocks[left_spins].left,
                        right=blocks[right_spins].right,
                        first_rows=rows[0],
                        second_rows=rows[1],
                        third_rows=rows[2],
                        second=second,
                        third=correlations.table(left_spins[2], signed_spins[2]),
                        integrand=self._integrands[first_spins],
                    )


def _blocks_by_groups(
    tensors: dict[Spins, Floats], groups: Sequence[Ints]
) -> dict[Triplet, dict[Spins, _Block]]:
    """Return the blocks of `tensors` that are not zero, by their legs' groups and then by spins."""
    blocks: dict[Triplet, dict[Spins, _Block]] = {}
    for x, y, z in np.ndindex(len(groups), len(groups), len(groups)):
        entries = np.ix_(groups[x], groups[y], groups[z])
        for spins, tensor in tensors.items():
            values = tensor[entries]
            if not values.any():
                continue
            taller = np.zeros((padded(len(values)), *values.shape[1:]))
            taller[: len(values)] = values
            block = _Block(taller.transpose(1, 0, 2).copy(), taller.transpose(2, 0, 1).copy())
            blocks.setdefault((x, y, z), {})[spins] = block
    return blocks


@kernel
def _add_block_product(product: _BlockProduct, runs: Ints, halves: Floats, matrix: Floats) -> None:
    """Add a `product` to its integrand on some `runs` of nodes. The last two are overwritten.

    The integral of N is symmetric, so only a ≤ a' is computed.
    """
    left_half = halves[0]  # Σ_c T_abc Z_cc', shape (b, a, c', lane)
    right_half = halves[1]  # Σ_b' T_a'b'c' Z_bb', shape (c', a', b, lane)
    a_count = len(product.first_rows)
    for run in runs:
        _transform_half(left_half, product.left, product.third, product.third_rows, run, matrix)
        _transform_half(right_half, product.right, product.second, product.second_rows, run, matrix)
        for row in range(0, a_count, TILE_HEIGHT):
            rows = span(row, ROWS)
            for column in range(row, a_count, TILE_WIDTH):
                columns = span(column, COLUMNS)
                tile = zeros(matrix, (ROWS, COLUMNS))
                for b in range(len(product.left)):
                    for c in range(len(product.right)):
                        left = load(left_half, (b, rows, c))
                        tile = add_outer(tile, left, load(right_half, (c, columns, b)))
                store(matrix, (rows, columns), tile * product.coefficient)
        for a in range(a_count):
            for other in range(a, a_count):
                place = product.first_rows[a, other], run
                add_to(product.integrand, place, load(matrix, (a, other)))


@lean_kernel
def _transform_half(
    half: Floats, block: Floats, table: Floats, table_rows: Ints, run: int, matrix: Floats
) -> None:
    """Set `half` (i, a, k', lane) to Σ_k block_iak Z_kk' on one `run`; `matrix` is overwritten.

    Z_kk' is in the row `table_rows[k, k']` of `table`.
    """
    count = len(table_rows)
    for k in range(count):
        for other in range(count):
            store(matrix, (k, other), load(table, (table_rows[k, other], run)))
    for i in range(len(block)):
        for row in range(0, block.shape[1], TILE_HEIGHT):
            for column in range(0, count, TILE_WIDTH):
                tile = tile_product(block[i], row, matrix, column, count)
                store(half, (i, span(row, ROWS), span(column, COLUMNS)), tile)
