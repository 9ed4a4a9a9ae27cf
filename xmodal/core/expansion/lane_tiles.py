"""Products of small matrices at many quadrature nodes, with one node in each lane of a register.

The matrices have a few tens of rows, which is too few for BLAS to be quick. A *run* is as many
consecutive nodes as a register has lanes. A *tile* is the part of a product that stays in the
registers: `ROWS` × `COLUMNS` entries. Arrays are padded with zeros to whole tiles.
"""

from xmodal.core.compiled.jit import lean_kernel
from xmodal.core.compiled.simd import (
    PARTS,
    REGISTERS,
    BlockValue,
    add_outer,
    add_total,
    aligned_zeros,
    count_lanes,
    load,
    span,
    store,
    zeros,
)
from xmodal.core.types import Floats

LANES = count_lanes(float)
"""The number of nodes in a run."""
ROWS = tuple(range(4))
COLUMNS = tuple(range(REGISTERS // 8))
TILE_HEIGHT = len(ROWS)
TILE_WIDTH = len(COLUMNS)  # which divides the height


def padded(count: int) -> int:
    """Round a number of rows or columns up to whole tiles."""
    return -(-count // TILE_HEIGHT) * TILE_HEIGHT


def lane_zeros(*shape: int) -> Floats:
    """Return zeros with this `shape`, and a further axis for the lanes of one register."""
    return aligned_zeros((*shape, LANES), float)


def in_runs(values: Floats) -> Floats:
    """Return `values` (row, node) as (row, run, lane), with zeros to fill the last run."""
    row_count, node_count = values.shape
    runs = lane_zeros(row_count, -(-node_count // LANES))
    runs.reshape(row_count, -1)[:, :node_count] = values
    return runs


@lean_kernel
def tile_product(left: Floats, row: int, right: Floats, column: int, depth: int) -> BlockValue:
    """Return the tile of Σ_k left[r, k] right[c, k] that starts at r = `row` and c = `column`.

    The sum is over k < `depth`. `right` has the shape (c, k, lane). `left` has the shape
    (r, k, lane), or (r, k) if it is the same at every node.
    """
    rows = span(row, ROWS)
    columns = span(column, COLUMNS)
    tile = zeros(right, (ROWS, COLUMNS))
    for k in range(depth):
        tile = add_outer(tile, load(left, (rows, k)), load(right, (columns, k)))
    return tile


@lean_kernel
def add_lane_sums(total: Floats, row: int, column: int, tile: BlockValue, spare: Floats) -> None:
    """Add the sums over the lanes of a `tile` to the matrix `total`, from `row` and `column` on.

    The columns of `total` are in pairs: its shape is (row, column / 2, 2). `spare` is overwritten,
    and has the shape (`TILE_HEIGHT`, `TILE_WIDTH`, lane).
    """
    store(spare, (ROWS, COLUMNS), tile)
    for step in range(TILE_HEIGHT):
        for pair in range(TILE_WIDTH // 2):
            two_entries = load(spare, (step, span(2 * pair, PARTS)))
            add_total(total, (row + step, column // 2 + pair), two_entries)
