"""Sums over ℓ, for all the filters of a field at once.

Each a_ℓm times its harmonic is formed once, and then added into one accumulator for each filter.
A *stack* is as many rows of one kind and field as the registers can accumulate together.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from xmodal.core.compiled.jit import kernel
from xmodal.core.compiled.simd import (
    PARTS,
    REGISTERS,
    add_total,
    aligned_zeros,
    count_lanes,
    inner,
    load,
    outer,
    prefetch,
    span,
    store,
    zeros,
)
from xmodal.core.cubic.harmonics import (
    MIRROR_FLIP,
    Harmonics,
    allocate_harmonics,
    fill_tables,
    skip_orders,
    table_factors,
)
from xmodal.core.cubic.products import KINDS, Products
from xmodal.core.grids.gauss_legendre import GROUP, Rings, count_orders
from xmodal.core.types import Complexes, Floats, Ints

_HEIGHTS = range(4, REGISTERS // 2 - 1)
"""A row takes two registers, and four are needed for the operands."""


class Stacks(NamedTuple):
    """Filters arranged for the kernels.

    Parameters
    ----------
    filters
        Shape (stack, ℓ, height), divided by the largest of their field, and padded with zeros.
    scale
        Shape (field, field, ℓ): those divisors times the weights. It goes into the a_ℓm, so that
        both fit single precision.
    layout
        Each stack's field, kind, mirror flip, first ℓ and last ℓ + 1.
    slots
        Where each row lies in (stack, height), flattened.
    height
        A tuple of that length, for which the kernels are compiled.
    """

    filters: Floats
    scale: Floats
    layout: Ints
    slots: Ints
    height: tuple[int, ...]

    @property
    def lmax(self) -> int:
        return self.filters.shape[1] - 1

    @property
    def dtype(self) -> type:
        return self.filters.dtype.type


def stack_rows(products: Products) -> tuple[list[Ints], int]:
    """The rows of each stack, and the height that costs least."""
    edges = np.flatnonzero(np.diff(products.kind) | np.diff(products.field)) + 1
    runs = np.split(np.arange(len(products.kind)), edges)
    height = min(_HEIGHTS, key=lambda n: (n + 1) * sum(-(-len(run) // n) for run in runs))
    return [run[k : k + height] for run in runs for k in range(0, len(run), height)], height


def stack_filters(
    filters: Floats, products: Products, fields: int, dtype: type, weights: Floats | None = None
) -> Stacks:
    """Arrange `filters` (leg, ℓ) for the rows of `products`, after `weights` (ℓ, field, field)."""
    members, height = stack_rows(products)
    scale = np.zeros((fields, filters.shape[1]))
    np.maximum.at(scale, products.field, abs(filters[products.leg]))
    factors = table_factors(filters.shape[1] - 1)
    stacked: Floats = np.zeros((len(members), filters.shape[1], height), dtype)
    layout, slots = [], np.empty(len(products.leg), int)
    for stack, rows in enumerate(members):
        kind, field = products.kind[rows[0]], products.field[rows[0]]
        relative = filters[products.leg[rows]] / np.where(scale[field] == 0, 1, scale[field])
        stacked[stack, :, : len(rows)] = (relative * factors[KINDS[kind][0]]).T
        used = np.flatnonzero(stacked[stack].any(axis=1))
        start, stop = (used[0], used[-1] + 1) if used.size else (0, 0)
        layout.append((field, kind, MIRROR_FLIP[kind], start, stop))
        slots[rows] = stack * height + np.arange(len(rows))
    mixing = np.eye(fields)[..., None] if weights is None else weights.transpose(1, 2, 0)
    scale = np.ascontiguousarray(scale[:, None] * mixing)
    return Stacks(stacked, scale, np.array(layout), slots, (0,) * height)


def sweep_tables(
    lmax: int, groups: Sequence[Rings], kind: int, start: int, stop: int, dtype: type
) -> Iterator[Floats]:
    """For each m from `start` to `stop`, one kind's table over ℓ ≥ m and the rings that carry m.

    `groups` run from the equator to the pole. A table lasts until the next is made.
    """
    harmonics, lanes = allocate_harmonics(lmax, dtype, spin=kind > 0), count_lanes(dtype)
    places = np.concatenate([[own.cos, own.sin, 1 / own.sin] for own in groups], axis=1)
    registers = np.ascontiguousarray(places.reshape(3, -1, lanes).swapaxes(0, 1))
    seeds = np.empty((len(registers), 2, lanes))
    for rings, seed in zip(registers, seeds, strict=True):
        harmonics.rings[:] = rings
        skip_orders(harmonics, start)
        seed[:] = harmonics.seed
    table = aligned_zeros((lmax + 1, len(registers), lanes), dtype)
    orders = np.array([count_orders(lmax, own) for own in groups])
    for m in range(start, min(stop, orders[0])):
        used = GROUP * np.count_nonzero(orders > m)
        _tabulate(harmonics, registers[: used // lanes], seeds, kind, m, table)
        yield table.reshape(lmax + 1, -1)[m:, :used]


@kernel
def _tabulate(
    harmonics: Harmonics, registers: Floats, seeds: Floats, kind: int, m: int, table: Floats
) -> None:
    """Fill `table` (ℓ, register, lane), and advance the seed of each register."""
    for register in range(len(registers)):
        for lane in range(table.shape[2]):
            for row in range(3):
                harmonics.rings[row, lane] = registers[register, row, lane]
            for row in range(2):
                harmonics.seed[row, lane] = seeds[register, row, lane]
        fill_tables(harmonics, m)
        for lane in range(table.shape[2]):
            for row in range(2):
                seeds[register, row, lane] = harmonics.seed[row, lane]
        for ell in range(m, len(table)):
            store(table, (ell, register), load(harmonics.tables, (kind, ell)))


@kernel
def scale_alm(alm: Complexes, scale: Floats, orders: int, scaled: Complexes) -> None:
    """Set `scaled` to Σ_Y scale[X, Y, ℓ] alm[Y], summed in double precision, for m < `orders`."""
    fields, _, end = scale.shape
    sums = np.empty((fields, end), np.complex128)
    for m in range(orders):
        first = m * (2 * end - 1 - m) // 2 + m
        for field in range(fields):
            total = sums[field, : end - m]
            total[:] = 0
            for other in range(fields):
                source, factor = alm[other, first:], scale[field, other, m:]
                for k in range(end - m):
                    total[k] += complex(source[k].real * factor[k], source[k].imag * factor[k])
        for field in range(fields):
            total, target = sums[field], scaled[field, first:]
            for k in range(end - m):
                target[k] = total[k]


@kernel
def alm_to_phases(
    alm: Floats, stacks: Stacks, harmonics: Harmonics, orders: int, phases: Floats
) -> int:
    """Sum scaled `alm` (sky, field, lm, 2) into `phases` (sky, slot, m, 2, 2, lane).

    Gives the number of values of m that the rings carry, which is at most `orders`.
    """
    tables, filters, height = harmonics.tables, stacks.filters, stacks.height
    end = tables.shape[1]
    for m in range(orders):
        lowest = fill_tables(harmonics, m)
        if lowest == end:
            return m
        origin = m * (2 * end - 1 - m) // 2
        next_origin = origin + end - 1 - m
        for sky in range(len(alm)):
            for stack in range(len(filters)):
                field, kind, flip, start, stop = stacks.layout[stack]
                start = max(start, lowest)
                slots = span(stack * len(height), height)
                prefetch(phases, (sky, slots, m, PARTS, PARTS))
                for first in range(start, start + 2):
                    sums = zeros(tables, (height, PARTS))
                    for ell in range(first, stop, 2):
                        prefetch(alm, (sky, field, next_origin + ell, 0))
                        coefficient = load(alm, (sky, field, origin + ell, PARTS))
                        term = outer(coefficient, load(tables, (kind, ell)))
                        sums += outer(load(filters, (stack, ell, span(0, height))), term)
                    store(phases, (sky, slots, m, (first + m + flip) & 1, PARTS), sums)
    return orders


@kernel
def add_phases_to_alm(
    alm: Floats, stacks: Stacks, harmonics: Harmonics, orders: int, phases: Floats
) -> None:
    """Add the adjoint of `alm_to_phases` to `alm`."""
    tables, filters, height = harmonics.tables, stacks.filters, stacks.height
    end = tables.shape[1]
    for m in range(orders):
        lowest = fill_tables(harmonics, m)
        origin = m * (2 * end - 1 - m) // 2
        next_origin = origin + end - 1 - m
        for sky in range(len(alm)):
            for stack in range(len(filters)):
                field, kind, flip, start, stop = stacks.layout[stack]
                start = max(start, lowest)
                slots = span(stack * len(height), height)
                prefetch(phases, (sky, slots, min(m + 1, end - 1), PARTS, PARTS))
                for first in range(start, start + 2):
                    rows = load(phases, (sky, slots, m, (first + m + flip) & 1, PARTS))
                    for ell in range(first, stop, 2):
                        prefetch(alm, (sky, field, next_origin + ell, 0))
                        term = inner(load(filters, (stack, ell, span(0, height))), rows)
                        term = outer(term, load(tables, (kind, ell)))
                        add_total(alm, (sky, field, origin + ell), term)
