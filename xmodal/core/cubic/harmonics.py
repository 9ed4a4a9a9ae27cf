"""Tables of spherical harmonics at one m, over ℓ and a register of rings.

With Y_ℓm = λ e^{imφ} and Λ = ℓ(ℓ+1), each kind of row is Σ a_ℓm e^{imφ} times its table:

====== ================================ ================= ===========
row    table                            factor left out   mirror sign
====== ================================ ================= ===========
M₀     λ                                1                 (−1)^{ℓ+m}
Re M₁  −λ′                              1 / √Λ            opposite
Im M₁  −m λ / sin θ                     i / √Λ            the same
Re M₂  (2m²/sin²θ − Λ) λ − 2 λ′ cot θ   1 / √(Λ(Λ−2))     the same
Im M₂  2m (λ′ − λ cot θ) / sin θ        i / √(Λ(Λ−2))     opposite
====== ================================ ================= ===========

The recurrence in ℓ always runs in double precision. It starts from sinᵐθ, which can underflow, so
a lane holds λ × 2^(500 level), kept negligibly small until its level has come down to zero.
"""

import math
from typing import NamedTuple

import numpy as np

from xmodal.core.compiled.jit import kernel
from xmodal.core.compiled.simd import aligned_zeros, count_lanes, load_like, store
from xmodal.core.types import Floats

MIRROR_FLIP = (0, 1, 0, 0, 1)
"""For each kind of row, whether its mirror sign is opposite to that of λ."""

_LEVEL, _SMALLEST, _LARGEST = 2.0**500, 2.0**-900, 2.0**-400
_STEPS = 32
"""Steps between changes of level, over which λ grows by less than 2³⁰⁰."""
_FLOOR = 2.0**-70
"""Added to λ to keep it off the subnormal numbers, which are slow."""


class Harmonics(NamedTuple):
    """The tables (kind, ℓ, lane), the size below which λ is dropped, and the work space.

    `rings` holds cos θ, sin θ and 1 / sin θ of the rings that `fill_tables` works on.
    """

    tables: Floats
    negligible: float
    roots: Floats
    steps: Floats
    rings: Floats
    seed: Floats
    state: Floats


def allocate_harmonics(lmax: int, dtype: type, *, spin: bool) -> Harmonics:
    """Room for the table of λ, and with `spin` for all five."""
    lanes = count_lanes(dtype)
    n = np.arange(2 * lmax + 3.0)
    root, norm = np.sqrt(n), np.sqrt(abs(4 * n**2 - 1))
    return Harmonics(
        tables=aligned_zeros((5 if spin else 1, lmax + 1, lanes), dtype),
        negligible=3e-8 if dtype is np.float32 else 1e-14,
        roots=np.array([root, 1 / np.maximum(root, 1), norm, 1 / norm]),
        steps=np.zeros((2, lmax + 2)),
        rings=aligned_zeros((3, lanes), float),
        seed=aligned_zeros((2, lanes), float),
        state=aligned_zeros((3, lanes), float),
    )


def table_factors(lmax: int) -> Floats:
    """The real factor that the tables leave out, shape (spin, ℓ); zero below ℓ = spin."""
    ell = np.arange(lmax + 1.0)
    squares = np.cumprod([np.ones_like(ell), ell * (ell + 1), (ell - 1) * (ell + 2)], axis=0)
    return (squares > 0) / np.sqrt(np.maximum(squares, 1))


@kernel
def fill_tables(harmonics: Harmonics, m: int) -> int:
    """Fill the tables for m = 0, 1, 2 … in turn, and give the first ℓ that is not negligible."""
    tables, state = harmonics.tables, harmonics.state
    end = tables.shape[1]
    _start_order(harmonics, m)
    _find_steps(harmonics.roots, m, end, harmonics.steps)
    ell = m
    while ell < end:
        stop = min(ell + _STEPS, end) if _lower_levels(state) else end
        _recur(harmonics, m, ell, stop)
        ell = stop
    # λ is largest in the first lane, and spin raises it by up to 1 / sin²θ.
    negligible = harmonics.negligible * (harmonics.rings[1, 0] ** 2 if len(tables) > 1 else 1.0)
    ell = m
    while ell < end and abs(tables[0, ell, 0]) < negligible:
        ell += 1
    return ell


@kernel
def skip_orders(harmonics: Harmonics, m: int) -> None:
    """Advance the seed so that `fill_tables` can go on from `m`."""
    for order in range(m):
        _start_order(harmonics, order)


@kernel
def _start_order(harmonics: Harmonics, m: int) -> None:
    """Advance the seed (λ_mm, level), and set the state (λ_ℓ₋₁, λ_ℓ, level) to ℓ = m."""
    seed, state = harmonics.seed, harmonics.state
    growth = -math.sqrt(1 + 0.5 / max(m, 1))
    for lane in range(seed.shape[1]):
        value, level = 1 / math.sqrt(4 * math.pi), 0.0
        if m:
            value, level = seed[0, lane] * growth * harmonics.rings[1, lane], seed[1, lane]
        if abs(value) < _SMALLEST:
            value, level = value * _LEVEL, level + 1
        seed[0, lane], seed[1, lane] = value, level
        state[0, lane], state[1, lane], state[2, lane] = 0.0, value, level


@kernel
def _find_steps(roots: Floats, m: int, end: int, steps: Floats) -> None:
    """ε_ℓ = √((ℓ² − m²) / (4ℓ² − 1)) and its inverse, over ℓ − m."""
    for row in range(2):
        lower, upper, norm = roots[row], roots[row, 2 * m :], roots[3 - row, m:]
        for k in range(end + 1 - m):
            steps[row, k] = lower[k] * upper[k] * norm[k]


@kernel
def _lower_levels(state: Floats) -> bool:
    """Lower the level of lanes that have grown, and tell whether any is still above zero."""
    raised = False
    for lane in range(state.shape[1]):
        if state[2, lane] > 0 and abs(state[1, lane]) > _LARGEST:
            state[0, lane] /= _LEVEL
            state[1, lane] /= _LEVEL
            state[2, lane] -= 1
        raised |= state[2, lane] > 0
    return raised


@kernel
def _recur(harmonics: Harmonics, m: int, start: int, stop: int) -> None:
    """Tabulate from `start` to `stop`, by ε_ℓ₊₁ λ_ℓ₊₁ = λ_ℓ cos θ − ε_ℓ λ_ℓ₋₁."""
    tables, steps, state = harmonics.tables, harmonics.steps, harmonics.state
    cos, csc = load_like(harmonics.rings, (0,), tables), load_like(harmonics.rings, (2,), tables)
    cot, twist = cos * csc, csc * -m
    previous, current = load_like(state, (0,), tables), load_like(state, (1,), tables)
    for ell in range(start, stop):
        lower = previous * load_like(steps, (0, ell - m), tables)
        value = current + _FLOOR
        store(tables, (0, ell), value)
        if len(tables) > 1:
            real = (lower + _FLOOR) * csc * (2 * ell + 1) - value * cot * ell
            imaginary = value * twist
            store(tables, (1, ell), real)
            store(tables, (2, ell), imaginary)
            store(
                tables, (3, ell), value * (twist * twist * 2 - ell * (ell + 1)) + real * (cot * 2)
            )
            store(tables, (4, ell), real * (twist * 2) + imaginary * (cot * 2))
        rise = load_like(steps, (1, ell + 1 - m), tables)
        previous, current = current, (current * cos - lower) * rise
    store(state, (0,), previous)
    store(state, (1,), current)
