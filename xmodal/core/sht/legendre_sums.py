"""Sums over ℓ for all the rows at once, as products of a small table of harmonics and the series.

*Phases* have shape (block, m, 2, register, column, lane): the parts that are symmetric and
antisymmetric about the equator, with a column for the real and the imaginary part of each row.

The recurrence in ℓ runs in double precision. It starts from sinᵐθ, which can underflow, so a block
holds its harmonics times 2^(500 level) until they have grown.
"""

import math
from typing import NamedTuple

import numpy as np

from xmodal.core.compiled.jit import kernel
from xmodal.core.compiled.simd import (
    PARTS,
    add_outer,
    add_to,
    add_total,
    aligned_zeros,
    entries,
    inner,
    load,
    load_like,
    span,
    store,
    zeros,
)
from xmodal.core.sht.bands import ROWS, WIDTH, Band
from xmodal.core.sht.series import Rows, Series, read_order, start_order, write_order
from xmodal.core.types import Floats, Ints

_STEPS = 64
"""Multipoles in a table, which stays in the first-level cache; they grow by less than 2³⁰⁰."""
_LEVEL, _LARGEST, _VANISHING = 2.0**500, 2.0**-100, 2.0**-400
_COUNTS = -1  # the level of a block whose harmonics are no longer negligible
_REGISTERS, _ROWS, _COLUMNS = (tuple(range(count)) for count in (WIDTH, ROWS, 2 * ROWS))
_ALL_SUMS = PARTS, _REGISTERS, _COLUMNS


class Recurrence(NamedTuple):
    """One thread's work space for a band.

    `seed` is sinᵐθ over that of the block's first lane, and `state` the last two harmonics.
    """

    negligible: float
    seed: Floats
    state: Floats
    level: Ints
    table: Floats
    totals: Floats


def allocate_recurrence(band: Band, dtype: type) -> Recurrence:
    """One that is ready for m = 0."""
    lanes = band.cos.shape[-1]
    return Recurrence(
        negligible=1e-9 if dtype is np.float32 else 1e-17,
        seed=np.ones(band.cos.shape),
        state=aligned_zeros((len(band.cos), 2, WIDTH, lanes), float),
        level=np.zeros(len(band.cos), int),
        table=aligned_zeros((_STEPS, WIDTH, lanes), dtype),
        totals=aligned_zeros((_STEPS, 2 * ROWS, lanes), dtype),
    )


@kernel
def sum_multipoles(
    alm: Rows,
    phases: Floats,
    band: Band,
    series: Series,
    work: Recurrence,
    orders: Ints,
    is_adjoint: bool,
) -> None:
    """Set `phases` from `alm` at the rising `orders` m, or add the adjoint to `alm`."""
    (negligible, _, state, level, table, totals), reached = work, 0
    cos, steps, terms = band.cos, series.steps, series.parts
    for m in orders:
        blocks = int(np.count_nonzero(band.orders > m))
        _start_blocks(band, work, blocks, m - reached, m)
        length, reached = start_order(series, m), m
        if not is_adjoint:
            read_order(series, alm, m)
            for block in range(blocks):
                store(phases, (block, m, PARTS, _REGISTERS, _COLUMNS), zeros(table, _ALL_SUMS))
        for first in range(0, length, _STEPS):
            count = min(_STEPS, length - first)
            for block in range(blocks):
                _tabulate(cos, steps, block, first, count, state, table)
                if level[block] != _COUNTS:
                    level[block] = _next_level(state[block], level[block], negligible)
                for parity in range(2 if level[block] == _COUNTS else 0):
                    sums = load(phases, (block, m, parity, _REGISTERS, _COLUMNS))
                    if is_adjoint:
                        for k in range(parity, count, 2):
                            add_to(totals, (k, _COLUMNS), inner(load(table, (k, _REGISTERS)), sums))
                        continue
                    for k in range(parity, count, 2):
                        factors = load(terms, (_ROWS, first + k, PARTS))
                        sums = add_outer(sums, load(table, (k, _REGISTERS)), factors)
                    store(phases, (block, m, parity, _REGISTERS, _COLUMNS), sums)
            for k in range(count if is_adjoint else 0):
                for row in range(ROWS):
                    add_total(terms, (row, first + k), load(totals, (k, span(2 * row, PARTS))))
                store(totals, (k, _COLUMNS), zeros(totals, (_COLUMNS,)))
        if is_adjoint:
            write_order(series, alm, m)


@kernel
def _start_blocks(band: Band, work: Recurrence, blocks: int, steps: int, m: int) -> None:
    """Advance the seeds by so many `steps` to the order m, and set the states to ℓ = m."""
    log_norm = math.lgamma(m + 1.5) - math.lgamma(m + 1) - math.log(2 * math.pi**1.5)
    seed, sin, state, levels = work.seed, band.sin, work.state, work.level
    for block in range(blocks):
        log_size, unit = log_norm / 2 + m * math.log(sin[block, 0, 0]), 1 / sin[block, 0, 0]
        levels[block] = level = max(int((math.log(_LARGEST) - log_size) / math.log(_LEVEL)), 0)
        size = math.exp(log_size + level * math.log(_LEVEL)) * (1 - 2 * (m & 1))
        for k in range(WIDTH):
            for _ in range(steps):
                for lane in range(seed.shape[2]):
                    value = seed[block, k, lane]
                    seed[block, k, lane] = value * sin[block, k, lane] * unit * (value > _VANISHING)
            for lane in range(seed.shape[2]):
                state[block, 0, k, lane], state[block, 1, k, lane] = 0, seed[block, k, lane] * size


@kernel
def _tabulate(
    cos: Floats, steps: Floats, block: int, first: int, count: int, state: Floats, table: Floats
) -> None:
    """Fill the table with a block's next harmonics."""
    x = load_like(cos, (block, _REGISTERS), table)
    odd = load_like(state, (block, 0, _REGISTERS), table)
    even = load_like(state, (block, 1, _REGISTERS), table)
    for k in range(0, count, 2):
        store(table, (k, _REGISTERS), even)
        odd = x * entries(steps, (first + k,))[0] * even - odd
        store(table, (k + 1, _REGISTERS), odd)
        even = x * entries(steps, (first + k + 1,))[0] * odd - even
    store(state, (block, 0, _REGISTERS), odd)
    store(state, (block, 1, _REGISTERS), even)


@kernel
def _next_level(state: Floats, level: int, negligible: float) -> int:
    """Scale a block's state down if it has grown. The first lane, nearest the equator, leads."""
    size = abs(state[0, 0, 0]) + abs(state[1, 0, 0])
    if level > 0 and size > _LARGEST:
        state /= _LEVEL
        return level - 1
    return _COUNTS if level == 0 and size > negligible else level
