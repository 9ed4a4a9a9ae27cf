"""Sums over ℓ for all the rows at once, as products of a small table of harmonics and the series.

*Phases* are the Fourier coefficients of rings, with shape (block, m, 2, register, column, lane).
The third axis has the parts that are symmetric and antisymmetric about the equator, which come from
even and odd ℓ − m. There is a column for the real and for the imaginary part of each row.

The harmonics are the q_ℓ of `series`, whose recurrence in ℓ runs in double precision. It starts
from sinᵐθ, which can underflow, so a block keeps its harmonics multiplied by 2^(500 level) until
they have grown.
"""

import math
from typing import NamedTuple

import numpy as np

from xmodal.core.compiled.jit import kernel, lean_kernel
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
from xmodal.core.sht.bands import BLOCK_REGISTERS, COLUMNS, ROWS, LatitudeBand
from xmodal.core.sht.series import AlmRows, Series, add_terms_to_alm, set_terms, start_order
from xmodal.core.types import Floats, Ints

_TABLE_LENGTH = 64
"""The multipoles in a table, which stays in the first-level cache. They grow by less than 2³⁰⁰."""
_LEVEL_FACTOR = 2.0**500
"""The factor by which each level magnifies a block's harmonics."""
_RESCALE_ABOVE = 2.0**-100
"""The size at which magnified harmonics move down a level."""
_SMALLEST_SEED = 2.0**-400
"""A smaller seed is set to zero."""
_SIGNIFICANT = -1
"""The level of a block whose harmonics are no longer negligible, and so enter the sums."""

# Indices that select a whole axis of a block of registers.
_ALL_REGISTERS = tuple(range(BLOCK_REGISTERS))
_ALL_ROWS = tuple(range(ROWS))
_ALL_COLUMNS = tuple(range(COLUMNS))
_BOTH_SYMMETRIES = (0, 1)


class Recurrence(NamedTuple):
    """One thread's work space for the recurrence in ℓ on a band.

    Attributes
    ----------
    negligible
        A block is left out of the sums until its harmonics exceed this.
    seed
        sinᵐθ divided by that of the block's first lane, shape (block, register, lane).
    state
        The last two harmonics, shape (block, 2, register, lane).
    level
        The power of `_LEVEL_FACTOR` in each block's state, or `_SIGNIFICANT`.
    table
        One block's harmonics at consecutive ℓ, shape (ℓ, register, lane).
    totals
        The adjoint's sums over blocks, not yet summed over lanes, shape (ℓ, column, lane).
    """

    negligible: float
    seed: Floats
    state: Floats
    level: Ints
    table: Floats
    totals: Floats


def allocate_recurrence(band: LatitudeBand, dtype: type) -> Recurrence:
    """Return the work space for sums in the precision `dtype` on a band, ready for m = 0."""
    blocks, registers, lanes = band.cos.shape
    return Recurrence(
        negligible=1e-9 if dtype is np.float32 else 1e-17,
        seed=np.ones(band.cos.shape),
        state=aligned_zeros((blocks, 2, registers, lanes), float),
        level=np.zeros(blocks, int),
        table=aligned_zeros((_TABLE_LENGTH, registers, lanes), dtype),
        totals=aligned_zeros((_TABLE_LENGTH, COLUMNS, lanes), dtype),
    )


@kernel
def sum_multipoles(
    alm: AlmRows,
    phases: Floats,
    band: LatitudeBand,
    series: Series,
    recurrence: Recurrence,
    orders: Ints,
    is_adjoint: bool,
) -> None:
    """Set a band's `phases` to the sums over ℓ of `alm` times the harmonics, at the `orders` m.

    With `is_adjoint`, add to `alm` the sums over rings of `phases` times the harmonics instead.
    The orders must increase. `series` and `recurrence` are work space, the second newly allocated.
    """
    # Taking arrays out of their tuples here keeps reference counting out of the loops.
    negligible, _, state, level, table, totals = recurrence
    cos = band.cos
    steps = series.steps
    terms = series.term_parts

    previous_m = 0
    for m in orders:
        block_count = int(np.count_nonzero(band.orders > m))
        _start_blocks(band, recurrence, block_count, m - previous_m, m)
        previous_m = m
        length = start_order(series, m)
        if not is_adjoint:
            set_terms(series, alm, m)
            _clear_phases(phases, block_count, m)

        for first in range(0, length, _TABLE_LENGTH):  # values of ℓ − m
            count = min(_TABLE_LENGTH, length - first)
            for block in range(block_count):
                _tabulate(cos, steps, block, first, count, state, table)
                if level[block] != _SIGNIFICANT:
                    level[block] = _next_level(state[block], level[block], negligible)
                if level[block] != _SIGNIFICANT:
                    continue
                if is_adjoint:
                    _add_to_totals(table, count, phases, block, m, totals)
                else:
                    _add_to_phases(table, count, terms, first, phases, block, m)
            if is_adjoint:
                _move_totals_to_terms(totals, count, terms, first)

        if is_adjoint:
            add_terms_to_alm(series, alm, m)


@lean_kernel
def _clear_phases(phases: Floats, block_count: int, m: int) -> None:
    """Set the phases of order `m` to zero in the first `block_count` blocks."""
    zero = zeros(phases, (_BOTH_SYMMETRIES, _ALL_REGISTERS, _ALL_COLUMNS))
    for block in range(block_count):
        store(phases, (block, m, _BOTH_SYMMETRIES, _ALL_REGISTERS, _ALL_COLUMNS), zero)


@lean_kernel
def _add_to_phases(
    table: Floats, count: int, terms: Floats, first: int, phases: Floats, block: int, m: int
) -> None:
    """Add Σ_k table[k] terms[:, first + k], over k < `count`, to one block's phases of order m.

    Even k go to the symmetric phases, and odd k to the antisymmetric ones.
    """
    for symmetry in range(2):
        sums = load(phases, (block, m, symmetry, _ALL_REGISTERS, _ALL_COLUMNS))
        for k in range(symmetry, count, 2):
            coefficients = load(terms, (_ALL_ROWS, first + k, PARTS))
            sums = add_outer(sums, load(table, (k, _ALL_REGISTERS)), coefficients)
        store(phases, (block, m, symmetry, _ALL_REGISTERS, _ALL_COLUMNS), sums)


@lean_kernel
def _add_to_totals(
    table: Floats, count: int, phases: Floats, block: int, m: int, totals: Floats
) -> None:
    """Add to totals[k] the sum over one block's registers of table[k] times its phases of order m.

    Of the k < `count`, even ones take the symmetric phases, and odd ones the antisymmetric.
    """
    for symmetry in range(2):
        block_phases = load(phases, (block, m, symmetry, _ALL_REGISTERS, _ALL_COLUMNS))
        for k in range(symmetry, count, 2):
            harmonics = load(table, (k, _ALL_REGISTERS))
            add_to(totals, (k, _ALL_COLUMNS), inner(harmonics, block_phases))


@lean_kernel
def _move_totals_to_terms(totals: Floats, count: int, terms: Floats, first: int) -> None:
    """Add the sum over lanes of totals[k] to terms[:, first + k], and clear it, for k < `count`."""
    for k in range(count):
        for row in range(ROWS):
            add_total(terms, (row, first + k), load(totals, (k, span(2 * row, PARTS))))
        store(totals, (k, _ALL_COLUMNS), zeros(totals, (_ALL_COLUMNS,)))


@kernel
def _start_blocks(
    band: LatitudeBand, recurrence: Recurrence, block_count: int, m_step: int, m: int
) -> None:
    """Start the recurrence of the first `block_count` blocks at ℓ = m, where λ ∝ (−sin θ)ᵐ.

    The seeds are advanced from the order m − `m_step`. The size of a block's first lane is found
    from logarithms, and decides the block's level.
    """
    log_squared_norm = math.lgamma(m + 1.5) - math.lgamma(m + 1) - math.log(2 * math.pi**1.5)
    sin = band.sin
    seed = recurrence.seed
    state = recurrence.state
    levels = recurrence.level
    for block in range(block_count):
        log_size = log_squared_norm / 2 + m * math.log(sin[block, 0, 0])
        inverse_first_sin = 1 / sin[block, 0, 0]
        level = max(int((math.log(_RESCALE_ABOVE) - log_size) / math.log(_LEVEL_FACTOR)), 0)
        levels[block] = level
        magnified_size = math.exp(log_size + level * math.log(_LEVEL_FACTOR))
        first_harmonic = magnified_size * (1 - 2 * (m & 1))  # the sign is (−1)ᵐ
        for register in range(BLOCK_REGISTERS):
            for _ in range(m_step):
                for lane in range(seed.shape[2]):
                    value = seed[block, register, lane]
                    advanced = value * sin[block, register, lane] * inverse_first_sin
                    # The comparison is a factor, so that the loop has no branch.
                    seed[block, register, lane] = advanced * (value > _SMALLEST_SEED)
            for lane in range(seed.shape[2]):
                harmonic = seed[block, register, lane] * first_harmonic
                state[block, 0, register, lane] = 0
                state[block, 1, register, lane] = harmonic


@kernel
def _tabulate(
    cos: Floats, steps: Floats, block: int, first: int, count: int, state: Floats, table: Floats
) -> None:
    """Fill `table` with a block's `count` harmonics from ℓ − m = `first` on, and advance its state.

    The recurrence is q_ℓ₊₁ = a_ℓ q_ℓ cos θ − q_ℓ₋₁, with the a_ℓ in `steps`. Both `first` and
    `count` are even.
    """
    cos_theta = load_like(cos, (block, _ALL_REGISTERS), table)
    odd = load_like(state, (block, 0, _ALL_REGISTERS), table)
    even = load_like(state, (block, 1, _ALL_REGISTERS), table)
    for k in range(0, count, 2):
        store(table, (k, _ALL_REGISTERS), even)
        odd = cos_theta * entries(steps, (first + k,))[0] * even - odd
        store(table, (k + 1, _ALL_REGISTERS), odd)
        even = cos_theta * entries(steps, (first + k + 1,))[0] * odd - even
    store(state, (block, 0, _ALL_REGISTERS), odd)
    store(state, (block, 1, _ALL_REGISTERS), even)


@kernel
def _next_level(state: Floats, level: int, negligible: float) -> int:
    """Return a block's new level, and scale its `state` (2, register, lane) down if that drops.

    The first lane decides, since it is nearest the equator and grows first. A block at level 0,
    which is not magnified, becomes `_SIGNIFICANT` once it exceeds `negligible`.
    """
    size = abs(state[0, 0, 0]) + abs(state[1, 0, 0])
    if level > 0 and size > _RESCALE_ABOVE:
        state /= _LEVEL_FACTOR
        return level - 1
    if level == 0 and size > negligible:
        return _SIGNIFICANT
    return level
