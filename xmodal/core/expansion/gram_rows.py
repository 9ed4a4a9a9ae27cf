"""The kernel of `mode_gram`: the inner products of some terms of the modes with all the modes."""

from typing import NamedTuple

import numpy as np

from xmodal.core.compiled.jit import kernel, lean_kernel
from xmodal.core.compiled.simd import add_product, load, store, times
from xmodal.core.expansion.lane_tiles import (
    TILE_HEIGHT,
    TILE_WIDTH,
    add_lane_sums,
    lane_zeros,
    padded,
    tile_product,
)
from xmodal.core.types import Bools, Floats, Ints

_RUNS_AT_ONCE = 32  # so that the operands of their products stay in the processor's cache


class RowGroups(NamedTuple):
    """Terms of different modes, in groups whose terms have the same first two legs.

    Attributes
    ----------
    mode, legs, weight
        As in `Terms`.
    bounds
        The first term of each group, and the term after its last; shape (group, 2).
    """

    mode: Ints
    legs: Ints
    weight: Floats
    bounds: Ints


class ColumnTable(NamedTuple):
    """Terms of the column modes, listed by their first two legs and then by their third.

    Attributes
    ----------
    pairs
        The distinct first two legs, shape (pair, 2). They meet a row's first two legs in both
        orders.
    starts
        The first term with each pair and each third leg, at the index pair × leg count + third
        leg. A last entry is the number of terms.
    mode, weight
        Shape (term,).
    """

    pairs: Ints
    starts: Ints
    mode: Ints
    weight: Floats


class MeetingTables(NamedTuple):
    """The `LegCorrelations` between the legs 1, 2, 3 of a row and the legs a, b, c of a column.

    Attributes
    ----------
    straight, crossed
        The tables of Z_1a and Z_2b, and those of Z_1b and Z_2a, each for the spins of its legs.
    third
        The table of Z_3c.
    node_weight
        The weights of the quadrature, shape (1, run, lane).
    coupled, pair_index
        The attributes of the `LegCorrelations`.
    """

    straight: tuple[Floats, Floats]
    crossed: tuple[Floats, Floats]
    third: Floats
    node_weight: Floats
    coupled: Bools
    pair_index: Ints


def add_row_products(
    tau: Floats, rows: RowGroups, columns: ColumnTable, tables: MeetingTables
) -> None:
    """Add 8π² ∫ dµ (Z_1a Z_2b + Z_1b Z_2a) Z_3c of all `rows` and `columns` to `tau` (mode, mode).

    τ is symmetric, so a column is skipped if it has a leg below all the legs of a group of rows.
    """
    products = lane_zeros(padded(len(columns.pairs)), _RUNS_AT_ONCE)
    thirds = lane_zeros(TILE_WIDTH, _RUNS_AT_ONCE)
    spare = lane_zeros(TILE_HEIGHT, TILE_WIDTH)
    _add_groups(tau, rows, columns, tables, (products, thirds, spare))


@kernel
def _add_groups(
    tau: Floats,
    rows: RowGroups,
    columns: ColumnTable,
    tables: MeetingTables,
    workspace: tuple[Floats, Floats, Floats],
) -> None:
    """Do the work of `add_row_products`, group by group."""
    leg_count = len(tables.coupled)
    for group in range(len(rows.bounds)):
        start, stop = rows.bounds[group]
        legs = rows.legs[start:stop]
        lowest_leg = legs.min()
        pairs = _needed_pairs(legs[0], lowest_leg, columns.pairs, tables.coupled)
        third_rows, place = _needed_thirds(legs, lowest_leg, tables)
        integrals = _integrate(legs[0], columns.pairs, pairs, third_rows, tables, workspace)

        for term in range(start, stop):
            tau_row = tau[rows.mode[term]]
            third_leg = rows.legs[term, 2]
            for index, pair in enumerate(pairs):
                for c in range(lowest_leg, leg_count):
                    if not tables.coupled[third_leg, c]:
                        continue
                    integral = integrals[index, place[tables.pair_index[third_leg, c]]]
                    code = pair * leg_count + c
                    for entry in range(columns.starts[code], columns.starts[code + 1]):
                        weight = rows.weight[term] * columns.weight[entry]
                        tau_row[columns.mode[entry]] += weight * integral


@kernel
def _needed_pairs(row_legs: Ints, lowest_leg: int, pairs: Ints, coupled: Bools) -> Ints:
    """List the `pairs` from `lowest_leg` up that are `coupled` to the first two `row_legs`."""
    first = coupled[row_legs[0]]
    second = coupled[row_legs[1]]
    needed = np.empty(len(pairs), np.intp)
    count = 0
    for index in range(len(pairs)):
        a = pairs[index, 0]
        b = pairs[index, 1]
        if min(a, b) >= lowest_leg and ((first[a] and second[b]) or (first[b] and second[a])):
            needed[count] = index
            count += 1
    return needed[:count]


@kernel
def _needed_thirds(legs: Ints, lowest_leg: int, tables: MeetingTables) -> tuple[Ints, Ints]:
    """List the distinct rows of Z_3c for terms with these `legs`, and any c from `lowest_leg` up.

    The second result has the place in that list of each row of the table that is in it.
    """
    needed = np.empty(len(tables.third), np.intp)
    place = np.full(len(tables.third), -1)
    count = 0
    for third_leg in legs[:, 2]:
        for c in range(lowest_leg, len(tables.coupled)):
            row = tables.pair_index[third_leg, c]
            if tables.coupled[third_leg, c] and place[row] < 0:
                needed[count] = row
                place[row] = count
                count += 1
    return needed[:count], place


@kernel
def _integrate(
    row_legs: Ints,
    all_pairs: Ints,
    pairs: Ints,
    third_rows: Ints,
    tables: MeetingTables,
    workspace: tuple[Floats, Floats, Floats],
) -> Floats:
    """Return the integrals of the products of some `pairs` with some `third_rows` of Z_3c.

    The shape is (pair, third row), padded to whole tiles with meaningless numbers.
    """
    products, thirds, spare = workspace
    height = -(-len(pairs) // TILE_HEIGHT) * TILE_HEIGHT
    width = -(-len(third_rows) // TILE_WIDTH) * TILE_WIDTH
    integrals = np.zeros((height, width // 2, 2))
    run_count = tables.third.shape[1] if height else 0
    for first_run in range(0, run_count, _RUNS_AT_ONCE):
        depth = min(_RUNS_AT_ONCE, run_count - first_run)
        for index, pair in enumerate(pairs):
            _multiply_pair(products[index], row_legs, all_pairs[pair], tables, first_run, depth)
        for column in range(0, width, TILE_WIDTH):
            for step, table_row in enumerate(third_rows[column : column + TILE_WIDTH]):
                for run in range(depth):
                    weight = load(tables.node_weight, (0, first_run + run))
                    z = load(tables.third, (table_row, first_run + run))
                    store(thirds, (step, run), times(weight, z))
            for row in range(0, height, TILE_HEIGHT):
                tile = tile_product(products, row, thirds, 0, depth)
                add_lane_sums(integrals, row, column, tile, spare)
    return integrals.reshape(height, width)


@lean_kernel
def _multiply_pair(
    product: Floats, row_legs: Ints, pair: Ints, tables: MeetingTables, first_run: int, depth: int
) -> None:
    """Set `product` (run, lane) to Z_1a Z_2b + Z_1b Z_2a, on `depth` runs from `first_run` on."""
    first = tables.pair_index[row_legs[0]]
    second = tables.pair_index[row_legs[1]]
    z_1a = tables.straight[0][first[pair[0]]]
    z_2b = tables.straight[1][second[pair[1]]]
    z_1b = tables.crossed[0][first[pair[1]]]
    z_2a = tables.crossed[1][second[pair[0]]]
    for step in range(depth):
        run = (first_run + step,)
        in_order = times(load(z_1a, run), load(z_2b, run))
        store(product, (step,), add_product(in_order, load(z_1b, run), load(z_2a, run)))
