"""The sums over ℓ that take a_ℓm to the phases of filtered maps, for many filters at once.

Each a_ℓm times its harmonic is formed once, and is then added into one accumulator for each filter.
A *stack* is a set of rows of one kind and one field, as many as the vector registers can accumulate
together. All stacks have the same *height*, and a *slot* is one place in one stack.
"""

import math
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
    ring_angles,
    skip_orders,
    table_factors,
)
from xmodal.core.cubic.products import ROW_KINDS, Products
from xmodal.core.grids.gauss_legendre import GROUP, Rings, count_orders
from xmodal.core.types import Complexes, Floats, Ints

# A row of a stack takes two registers, and four more are needed for the operands.
_POSSIBLE_HEIGHTS = range(4, REGISTERS // 2 - 1)


class FilterStacks(NamedTuple):
    """The filters of all rows, arranged in stacks for the kernels that sum over ℓ.

    Attributes
    ----------
    filters
        Shape (stack, ℓ, height), with zeros in unused slots. At each ℓ, a filter is divided by the
        largest of its field, and is multiplied by the `table_factors` of its spin.
    alm_scale
        Those divisors times the inverse covariance, shape (field, field, ℓ). It is applied to the
        a_ℓm, so that both they and `filters` fit the range of single precision.
    layout
        Shape (stack, 5): each stack's field, kind and `MIRROR_FLIP`, and the start and stop of the
        range of ℓ outside which its filters are zero.
    slots
        The place of each row in (stack, height), flattened; shape (row,).
    height_tuple
        A tuple whose length is the height. The length is part of its numba type, so the kernels are
        compiled for each height, with a stack unrolled into registers.
    """

    filters: Floats
    alm_scale: Floats
    layout: Ints
    slots: Ints
    height_tuple: tuple[int, ...]

    @property
    def lmax(self) -> int:
        """The band limit of the filters."""
        return self.filters.shape[1] - 1

    @property
    def dtype(self) -> type:
        """The real type in which the maps are computed."""
        return self.filters.dtype.type


def stack_rows(products: Products) -> tuple[list[Ints], int]:
    """Divide the rows into stacks, each of one kind and field, at the height that costs least.

    Return the indices of the rows in each stack, and that height.
    """
    is_boundary = (np.diff(products.kind) != 0) | (np.diff(products.field) != 0)
    runs = np.split(np.arange(len(products.kind)), np.flatnonzero(is_boundary) + 1)

    def cost(height: int) -> int:
        # A stack takes one multiplication for each slot, and one for a_ℓm times its harmonic.
        stack_count = sum(math.ceil(len(run) / height) for run in runs)
        return (height + 1) * stack_count

    height = min(_POSSIBLE_HEIGHTS, key=cost)
    stacks: list[Ints] = []
    for run in runs:
        stacks += [run[start : start + height] for start in range(0, len(run), height)]
    return stacks, height


def stack_filters(
    filters: Floats,
    products: Products,
    field_count: int,
    dtype: type,
    weights: Floats | None = None,
) -> FilterStacks:
    """Arrange `filters` (leg, ℓ) in stacks, for the rows of `products` and maps of type `dtype`.

    `weights` is an inverse covariance, shape (ℓ, field, field), to apply to the a_ℓm before them.
    """
    rows_by_stack, height = stack_rows(products)
    ell_count = filters.shape[1]
    largest_filter = np.zeros((field_count, ell_count))
    np.maximum.at(largest_filter, products.field, abs(filters[products.leg]))
    divisors = np.where(largest_filter == 0, 1, largest_filter)
    spin_factors = table_factors(ell_count - 1)

    stacked: Floats = np.zeros((len(rows_by_stack), ell_count, height), dtype)
    layout = []
    slots = np.empty(len(products.leg), int)
    for stack, rows in enumerate(rows_by_stack):
        kind = products.kind[rows[0]]
        field = products.field[rows[0]]
        normalised = filters[products.leg[rows]] / divisors[field]
        stacked[stack, :, : len(rows)] = (normalised * spin_factors[ROW_KINDS[kind].spin]).T
        used_ells = np.flatnonzero(stacked[stack].any(axis=1))
        start, stop = (used_ells[0], used_ells[-1] + 1) if used_ells.size else (0, 0)
        layout.append((field, kind, MIRROR_FLIP[kind], start, stop))
        slots[rows] = stack * height + np.arange(len(rows))

    mixing = np.eye(field_count)[..., None] if weights is None else weights.transpose(1, 2, 0)
    alm_scale = np.ascontiguousarray(largest_filter[:, None] * mixing)
    return FilterStacks(stacked, alm_scale, np.array(layout), slots, (0,) * height)


def tables_by_order(
    lmax: int, groups: Sequence[Rings], kind: int, start: int, stop: int, dtype: type
) -> Iterator[Floats]:
    """Yield the table of harmonics of one `kind` of row on many rings, for `start` ≤ m < `stop`.

    `groups` of rings run from the equator to the pole. A table has shape (ℓ − m, ring), and covers
    only the groups that carry its m; the tables end early if none does. Each table is overwritten
    by the next.
    """
    harmonics = allocate_harmonics(lmax, dtype, spin=kind > 0)
    lanes = count_lanes(dtype)
    by_ring = np.concatenate([ring_angles(group) for group in groups], axis=1)
    angles = np.ascontiguousarray(by_ring.reshape(3, -1, lanes).swapaxes(0, 1))
    register_count = len(angles)

    seeds = np.empty((register_count, 2, lanes))
    for register in range(register_count):
        harmonics.angles[:] = angles[register]
        skip_orders(harmonics, start)
        seeds[register] = harmonics.seed

    table = aligned_zeros((lmax + 1, register_count, lanes), dtype)
    order_counts = np.array([count_orders(lmax, group) for group in groups])
    for m in range(start, min(stop, order_counts[0])):
        ring_count = GROUP * np.count_nonzero(order_counts > m)
        _tabulate_registers(harmonics, angles[: ring_count // lanes], seeds, kind, m, table)
        yield table.reshape(lmax + 1, -1)[m:, :ring_count]


@kernel
def _tabulate_registers(
    harmonics: Harmonics, angles: Floats, seeds: Floats, kind: int, m: int, table: Floats
) -> None:
    """Fill `table` (ℓ, register, lane) with one kind's harmonics at `m`, on several registers.

    `harmonics` is work space for one register of rings at a time. Each register has its own
    `angles` (register, 3, lane), and `seeds` (register, 2, lane), which advance from m − 1 to m.
    """
    for register in range(len(angles)):
        for lane in range(table.shape[2]):
            for k in range(3):
                harmonics.angles[k, lane] = angles[register, k, lane]
            for k in range(2):
                harmonics.seed[k, lane] = seeds[register, k, lane]
        fill_tables(harmonics, m)
        for lane in range(table.shape[2]):
            for k in range(2):
                seeds[register, k, lane] = harmonics.seed[k, lane]
        for ell in range(m, len(table)):
            store(table, (ell, register), load(harmonics.tables, (kind, ell)))


@kernel
def scale_alm(alm: Complexes, scale: Floats, order_count: int, scaled: Complexes) -> None:
    """Set scaled[X] to Σ_Y scale[X, Y, ℓ] alm[Y], for m < `order_count`.

    `alm` and `scaled` have shape (field, lm), and may be the same array. The sum is taken in double
    precision.
    """
    field_count, _, ell_count = scale.shape
    sums = np.empty((field_count, ell_count), np.complex128)
    for m in range(order_count):
        first = m * (2 * ell_count - 1 - m) // 2 + m  # index of the coefficient with ℓ = m
        for field in range(field_count):
            total = sums[field, : ell_count - m]
            total[:] = 0
            for other_field in range(field_count):
                source = alm[other_field, first:]
                factor = scale[field, other_field, m:]
                for k in range(ell_count - m):
                    total[k] += complex(source[k].real * factor[k], source[k].imag * factor[k])
        for field in range(field_count):
            total = sums[field]
            target = scaled[field, first:]
            for k in range(ell_count - m):
                target[k] = total[k]


@kernel
def alm_to_phases(
    alm: Floats, stacks: FilterStacks, harmonics: Harmonics, order_count: int, phases: Floats
) -> int:
    """Set `phases` to Σ_ℓ filter_ℓ a_ℓm harmonic_ℓm(θ) on one register of rings, for all filters.

    Even and odd ℓ are summed separately. One sum is symmetric about the equator and the other is
    antisymmetric, so together they serve a ring and its mirror image.

    Parameters
    ----------
    alm
        Real and imaginary parts, shape (sky, field, lm, 2), already scaled by `stacks.alm_scale`.
    harmonics
        Work space, with its `angles` set to the rings.
    order_count
        The largest number of values of m to compute.
    phases
        Shape (sky, slot, m, symmetry, part, lane), with the symmetric sum first.

    Returns
    -------
    count
        The number of values of m that were set. From there on the harmonics are negligible.
    """
    tables = harmonics.tables
    filters = stacks.filters
    height = stacks.height_tuple
    ell_count = tables.shape[1]
    for m in range(order_count):
        lowest_ell = fill_tables(harmonics, m)
        if lowest_ell == ell_count:
            return m
        origin = m * (2 * ell_count - 1 - m) // 2  # a_ℓm lies at origin + ℓ
        next_origin = origin + ell_count - 1 - m
        for sky in range(len(alm)):
            for stack in range(len(filters)):
                field, kind, mirror_flip, start, stop = stacks.layout[stack]
                start = max(start, lowest_ell)
                slots = span(stack * len(height), height)
                prefetch(phases, (sky, slots, m, PARTS, PARTS))
                for first_ell in range(start, start + 2):
                    sums = zeros(tables, (height, PARTS))
                    for ell in range(first_ell, stop, 2):
                        prefetch(alm, (sky, field, next_origin + ell, 0))
                        coefficient = load(alm, (sky, field, origin + ell, PARTS))
                        term = outer(coefficient, load(tables, (kind, ell)))
                        sums += outer(load(filters, (stack, ell, span(0, height))), term)
                    symmetry = (first_ell + m + mirror_flip) & 1
                    store(phases, (sky, slots, m, symmetry, PARTS), sums)
    return order_count


@kernel
def add_phases_to_alm(
    alm: Floats, stacks: FilterStacks, harmonics: Harmonics, order_count: int, phases: Floats
) -> None:
    """Add Σ filter_ℓ harmonic_ℓm(θ) phase_m(θ), over all filters and a register of rings, to `alm`.

    This is the adjoint of `alm_to_phases`, for m < `order_count`. `alm` has shape
    (sky, field, lm, part), and `phases` has shape (sky, slot, m, symmetry, part, lane). The
    `angles` of `harmonics` must be set to the rings.
    """
    tables = harmonics.tables
    filters = stacks.filters
    height = stacks.height_tuple
    ell_count = tables.shape[1]
    for m in range(order_count):
        lowest_ell = fill_tables(harmonics, m)
        origin = m * (2 * ell_count - 1 - m) // 2  # a_ℓm lies at origin + ℓ
        next_origin = origin + ell_count - 1 - m
        for sky in range(len(alm)):
            for stack in range(len(filters)):
                field, kind, mirror_flip, start, stop = stacks.layout[stack]
                start = max(start, lowest_ell)
                slots = span(stack * len(height), height)
                prefetch(phases, (sky, slots, min(m + 1, ell_count - 1), PARTS, PARTS))
                for first_ell in range(start, start + 2):
                    symmetry = (first_ell + m + mirror_flip) & 1
                    stack_phases = load(phases, (sky, slots, m, symmetry, PARTS))
                    for ell in range(first_ell, stop, 2):
                        prefetch(alm, (sky, field, next_origin + ell, 0))
                        filtered = inner(load(filters, (stack, ell, span(0, height))), stack_phases)
                        by_ring = outer(filtered, load(tables, (kind, ell)))
                        add_total(alm, (sky, field, origin + ell), by_ring)
