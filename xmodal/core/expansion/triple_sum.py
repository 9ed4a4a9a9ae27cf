"""The quadrature of a 3-index tensor whose axes are each transformed by a matrix at every node."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from xmodal.core.compiled.jit import kernel, lean_kernel
from xmodal.core.compiled.simd import add_outer, load, span, store, zeros
from xmodal.core.expansion.lane_tiles import (
    COLUMNS,
    LANES,
    ROWS,
    TILE_HEIGHT,
    TILE_WIDTH,
    add_lane_sums,
    lane_zeros,
    padded,
    tile_product,
)
from xmodal.core.types import Floats, Ints, Triplet

_PRODUCT_DEPTH = 48  # the summed length of a product at which adding up its lanes costs little


class _SparseCore(NamedTuple):
    """A core (i, j, k) that is padded along j, with the places where it is not zero.

    Attributes
    ----------
    used, used_count
        For each i and each tile of j, the k of any non-zero entries, and their number. `used` has
        the shape (i, tile, k), and only its first `used_count` entries along k count.
    """

    values: Floats
    used: Ints
    used_count: Ints


class _Workspace(NamedTuple):
    """The arrays for one batch of runs of nodes. The last axis of each is that of the lanes.

    Attributes
    ----------
    first
        The first matrix times the weights, shape (run, a, i).
    second, third
        The other two matrices, shapes (run, b, j) and (run, c, k).
    over_k
        The core with its last axis transformed, for one tile of c; shape (run × i, c, j).
    over_jk
        The core with its last two axes transformed, for one tile; shape (b, c, run × i).
    spare
        For `add_lane_sums`.
    """

    first: Floats
    second: Floats
    third: Floats
    over_k: Floats
    over_jk: Floats
    spare: Floats


def triple_sum(
    core: Floats, weight: Floats, matrices: Sequence[Floats] | Mapping[int, Floats], which: Triplet
) -> Floats:
    """Return Σ_n weight_n Σ_ijk core_ijk X_nia Y_njb Z_nkc, with shape (a, b, c).

    Parameters
    ----------
    core
        Shape (i, j, k). The sum is quicker if most entries are zero.
    weight
        The weights of the quadrature nodes, shape (n,).
    matrices
        Arrays of shape (n, index of `core`, index of the result).
    which
        The indices of X, Y and Z in `matrices`, in increasing order. Where an index is repeated,
        `core` must be symmetric in those axes. The result is then symmetric too, and only part of
        it is computed.
    """
    # Reorder the axes so that a matrix that occurs twice is on the last two.
    order = (2, 0, 1) if which[0] == which[1] != which[2] else (0, 1, 2)
    contiguous = {index: np.require(matrices[index], float, ["C", "W"]) for index in set(which)}
    first, second, third = (contiguous[which[axis]] for axis in order)
    core = core.transpose(order)
    equal_axes = 4 - len(set(which))  # 1 if all differ

    a_count, b_count, c_count = (matrix.shape[2] for matrix in (first, second, third))
    total = np.zeros((padded(b_count), padded(a_count), padded(c_count)))
    if total.size and core.size:
        workspace = _make_workspace(core.shape, (a_count, b_count, c_count))
        _add_nodes(
            total.reshape(*total.shape[:2], -1, 2),
            _sparse_core(core),
            np.array(weight, float),
            (first, second, third),
            equal_axes,
            workspace,
        )
        _fill_by_symmetry(total, equal_axes)
    in_order = total.swapaxes(0, 1)[:a_count, :b_count, :c_count]
    return np.ascontiguousarray(in_order.transpose(np.argsort(order)))


def _sparse_core(core: Floats) -> _SparseCore:
    """Pad a core (i, j, k) to whole tiles of j, and list where it is not zero."""
    i_count, j_count, k_count = core.shape
    values = np.zeros((i_count, padded(j_count), k_count))
    values[:, :j_count] = core
    is_used = values.reshape(i_count, -1, TILE_HEIGHT, k_count).any(axis=2)
    used_first = np.argsort(~is_used, axis=2, kind="stable")
    return _SparseCore(values, used_first, np.count_nonzero(is_used, axis=2))


def _make_workspace(core_shape: Sequence[int], result_shape: Sequence[int]) -> _Workspace:
    """Allocate the arrays for a core of shape (i, j, k) and a result of shape (a, b, c)."""
    i_count, j_count, k_count = core_shape
    a_count, b_count, c_count = map(padded, result_shape)
    run_count = -(-_PRODUCT_DEPTH // i_count)
    depth = run_count * i_count
    return _Workspace(
        first=lane_zeros(run_count, a_count, i_count),
        second=lane_zeros(run_count, b_count, j_count),
        third=lane_zeros(run_count, c_count, k_count),
        over_k=lane_zeros(depth, TILE_WIDTH, padded(j_count)),
        over_jk=lane_zeros(TILE_HEIGHT, TILE_WIDTH, depth),
        spare=lane_zeros(TILE_HEIGHT, TILE_WIDTH),
    )


@kernel
def _add_nodes(
    total: Floats,
    core: _SparseCore,
    weight: Floats,
    matrices: tuple[Floats, Floats, Floats],
    equal_axes: int,
    workspace: _Workspace,
) -> None:
    """Add the `triple_sum` to `total` (b, a, c / 2, 2), one batch of runs of nodes at a time.

    If the last two axes are equal, only tiles with b ≥ c are computed; if all three, a ≥ b ≥ c.
    """
    first, second, third, over_k, over_jk, spare = workspace
    run_count = len(first)
    unweighted = np.ones_like(weight)
    for first_node in range(0, len(weight), run_count * LANES):
        _gather_runs(first, matrices[0], weight, first_node)
        _gather_runs(second, matrices[1], unweighted, first_node)
        _gather_runs(third, matrices[2], unweighted, first_node)
        for c in range(0, matrices[2].shape[2], TILE_WIDTH):
            _transform_last_axis(over_k, core, third, c)
            lowest_b = c - c % TILE_HEIGHT if equal_axes >= 2 else 0
            for b in range(lowest_b, len(total), TILE_HEIGHT):
                _transform_middle_axis(over_jk, over_k, second, b)
                lowest_a = b if equal_axes == 3 else 0
                _add_first_axis(total, over_jk, first, (lowest_a, b, c), spare)


@kernel
def _gather_runs(runs: Floats, matrix: Floats, weight: Floats, first_node: int) -> None:
    """Fill `runs` (run, a, i, lane) with `weight` times `matrix` (node, i, a), from `first_node`.

    Lanes beyond the last node are set to zero.
    """
    node_count, i_count, a_count = matrix.shape
    for run in range(len(runs)):
        start = first_node + run * LANES
        lane_count = min(LANES, node_count - start)
        if lane_count < LANES:
            runs[run] = 0.0
        for i in range(i_count):
            for a in range(a_count):
                for lane in range(lane_count):
                    runs[run, a, i, lane] = weight[start + lane] * matrix[start + lane, i, a]


@lean_kernel
def _transform_last_axis(over_k: Floats, core: _SparseCore, third: Floats, c: int) -> None:
    """Set `over_k` (run × i, c, j) to Σ_k core_ijk Z_kc, for the tile that starts at `c`."""
    i_count, j_count, _ = core.values.shape
    columns = span(c, COLUMNS)
    for run in range(len(third)):
        for i in range(i_count):
            for j in range(0, j_count, TILE_HEIGHT):
                rows = span(j, ROWS)
                used = core.used[i, j // TILE_HEIGHT]
                tile = zeros(third, (COLUMNS, ROWS))
                for place in range(core.used_count[i, j // TILE_HEIGHT]):
                    k = used[place]
                    entries = load(core.values, (i, rows, k))
                    tile = add_outer(tile, load(third, (run, columns, k)), entries)
                store(over_k, (run * i_count + i, COLUMNS, rows), tile)


@lean_kernel
def _transform_middle_axis(over_jk: Floats, over_k: Floats, second: Floats, b: int) -> None:
    """Set `over_jk` (b, c, run × i) to Σ_j over_k_icj Y_jb, for the tile that starts at `b`."""
    run_count, _, j_count, _ = second.shape
    i_count = len(over_k) // run_count
    for run in range(run_count):
        for place in range(run * i_count, (run + 1) * i_count):
            tile = tile_product(second[run], b, over_k[place], 0, j_count)
            store(over_jk, (ROWS, COLUMNS, place), tile)


@lean_kernel
def _add_first_axis(
    total: Floats, over_jk: Floats, first: Floats, corner: tuple[int, int, int], spare: Floats
) -> None:
    """Add Σ_n Σ_i X_nia over_jk_bcni to `total`, for the tile of b and c at `corner`.

    `corner` is (a, b, c), and all a from there on are computed.
    """
    lowest_a, b, c = corner
    run_count, a_count, i_count, _ = first.shape
    for step in range(TILE_HEIGHT):
        for a in range(lowest_a, a_count, TILE_HEIGHT):
            rows = span(a, ROWS)
            tile = zeros(first, (ROWS, COLUMNS))
            for run in range(run_count):
                for i in range(i_count):
                    transformed = load(over_jk, (step, COLUMNS, run * i_count + i))
                    tile = add_outer(tile, load(first, (run, rows, i)), transformed)
            add_lane_sums(total[b + step], a, c, tile, spare)


@kernel
def _fill_by_symmetry(total: Floats, equal_axes: int) -> None:
    """Complete `total` (b, a, c) from the entries that `_add_nodes` computes."""
    if equal_axes == 1:
        return
    for b in range(len(total)):
        for a in range(total.shape[1]):
            for c in range(total.shape[2]):
                high = max(b, c)
                low = min(b, c)
                if equal_axes == 2:
                    total[b, a, c] = total[high, a, low]
                else:
                    total[b, a, c] = total[min(max(a, low), high), max(a, high), min(a, low)]
