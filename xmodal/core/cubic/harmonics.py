"""Tables of spherical harmonics at one m, over ℓ and a register of rings.

Write Y_ℓm = λ(θ) e^{imφ}, λ′ = dλ/dθ and Λ = ℓ(ℓ+1). Each kind of row (the real or imaginary part
of a filtered map M_s of spin s) is Σ f_ℓ a_ℓm e^{imφ} times its table and a factor that the table
leaves out. The *mirror sign* is the sign that the table takes under θ → π − θ.

====== ================================ ================= ===========
row    table                            factor left out   mirror sign
====== ================================ ================= ===========
M₀     λ                                1                 (−1)^{ℓ+m}
Re M₁  −λ′                              1 / √Λ            opposite
Im M₁  −m λ / sin θ                     i / √Λ            the same
Re M₂  (2m²/sin²θ − Λ) λ − 2 λ′ cot θ   1 / √(Λ(Λ−2))     the same
Im M₂  2m (λ′ − λ cot θ) / sin θ        i / √(Λ(Λ−2))     opposite
====== ================================ ================= ===========

The recurrence in ℓ always runs in double precision. It starts from λ_mm ∝ sinᵐθ, which can
underflow. So each lane has an integer *level*, and stores λ × 2^(500 level). That value is kept
negligibly small until the level has come down to zero.
"""

import math
from typing import NamedTuple

import numpy as np

from xmodal.core.compiled.jit import kernel
from xmodal.core.compiled.simd import aligned_zeros, count_lanes, load_like, store
from xmodal.core.cubic.products import ROW_KINDS
from xmodal.core.grids.gauss_legendre import Rings
from xmodal.core.types import Floats

MIRROR_FLIP = (0, 1, 0, 0, 1)
"""For each kind of row, 1 if its mirror sign is opposite to that of λ, and otherwise 0."""

_LEVEL_FACTOR = 2.0**500
_RAISE_LEVEL_BELOW = 2.0**-900
_LOWER_LEVEL_ABOVE = 2.0**-400
_STEPS_PER_LEVEL_CHECK = 32  # over so many multipoles λ grows by less than 2³⁰⁰
_FLOOR = 2.0**-70  # added to λ to keep it off the subnormal numbers, which are slow
_NEGLIGIBLE_IN_SINGLE = 3e-8
_NEGLIGIBLE_IN_DOUBLE = 1e-14

# Indices along the first axis of the arrays of `Harmonics`.
_SPIN0, _SPIN1_REAL, _SPIN1_IMAGINARY, _SPIN2_REAL, _SPIN2_IMAGINARY = range(5)  # tables
_EPSILON, _INVERSE_EPSILON = range(2)  # coefficients
_COS, _SIN, _CSC = range(3)  # angles
_SEED_VALUE, _SEED_LEVEL = range(2)  # seed
_PREVIOUS, _CURRENT, _LEVEL = range(3)  # state


class Harmonics(NamedTuple):
    """The tables of harmonics at one m on a register of rings, and the work space that fills them.

    Attributes
    ----------
    tables
        Shape (kind, ℓ, lane), in the precision of the maps. Without spin there is only one kind.
    negligible
        The size below which λ is dropped.
    roots
        The four rows √n, 1 / √n, √|4n² − 1| and 1 / √|4n² − 1|, for n = 0, 1, 2 …
    coefficients
        The recurrence's ε_ℓ and 1 / ε_ℓ at the present m, shape (2, ℓ − m).
    angles
        The `ring_angles` of the rings to work on, shape (3, lane). The caller sets them.
    seed
        λ_mm at the present m, and its level; shape (2, lane).
    state
        λ_ℓ₋₁, λ_ℓ and their level, where the recurrence has got to; shape (3, lane).
    """

    tables: Floats
    negligible: float
    roots: Floats
    coefficients: Floats
    angles: Floats
    seed: Floats
    state: Floats


def allocate_harmonics(lmax: int, dtype: type, *, spin: bool) -> Harmonics:
    """Allocate the table of λ, or with `spin` the tables of all five kinds of row."""
    lanes = count_lanes(dtype)
    n = np.arange(2 * lmax + 3.0)
    root = np.sqrt(n)
    norm = np.sqrt(abs(4 * n**2 - 1))
    kind_count = len(ROW_KINDS) if spin else 1
    return Harmonics(
        tables=aligned_zeros((kind_count, lmax + 1, lanes), dtype),
        negligible=_NEGLIGIBLE_IN_SINGLE if dtype is np.float32 else _NEGLIGIBLE_IN_DOUBLE,
        roots=np.array([root, 1 / np.maximum(root, 1), norm, 1 / norm]),
        coefficients=np.zeros((2, lmax + 2)),
        angles=aligned_zeros((3, lanes), float),
        seed=aligned_zeros((2, lanes), float),
        state=aligned_zeros((3, lanes), float),
    )


def ring_angles(rings: Rings) -> Floats:
    """Return cos θ, sin θ and 1 / sin θ of some rings, with shape (3, ring)."""
    return np.array([rings.cos, rings.sin, 1 / rings.sin])


def table_factors(lmax: int) -> Floats:
    """Return the real factor that the tables of harmonics leave out, with shape (spin, ℓ).

    For spin s = 0, 1, 2 it is √((ℓ − s)! / (ℓ + s)!), and zero for ℓ < s.
    """
    ell = np.arange(lmax + 1.0)
    ratios = np.cumprod([np.ones_like(ell), ell * (ell + 1), (ell - 1) * (ell + 2)], axis=0)
    return np.where(ratios > 0, 1 / np.sqrt(np.maximum(ratios, 1)), 0.0)


@kernel
def fill_tables(harmonics: Harmonics, m: int) -> int:
    """Fill `harmonics.tables` for ℓ ≥ m, and return the first ℓ at which they are not negligible.

    The result is lmax + 1 if they are negligible at every ℓ. Each m builds on the seed of the one
    before, so calls must take m = 0, 1, 2 … in turn, or start after `skip_orders`.
    """
    tables = harmonics.tables
    state = harmonics.state
    ell_count = tables.shape[1]
    _start_order(harmonics, m)
    _fill_coefficients(harmonics.roots, m, ell_count, harmonics.coefficients)
    ell = m
    while ell < ell_count:
        is_any_scaled = _lower_levels(state)
        stop = min(ell + _STEPS_PER_LEVEL_CHECK, ell_count) if is_any_scaled else ell_count
        _tabulate_multipoles(harmonics, m, ell, stop)
        ell = stop

    # λ is largest in the first lane, which is nearest the equator. Spin raises the other tables
    # above λ by up to 1 / sin²θ.
    spin_margin = harmonics.angles[_SIN, 0] ** 2 if len(tables) > 1 else 1.0
    negligible = harmonics.negligible * spin_margin
    ell = m
    while ell < ell_count and abs(tables[_SPIN0, ell, 0]) < negligible:
        ell += 1
    return ell


@kernel
def skip_orders(harmonics: Harmonics, m: int) -> None:
    """Advance the seed λ_mm through the orders below `m`, so that `fill_tables` can start there."""
    for order in range(m):
        _start_order(harmonics, order)


@kernel
def _start_order(harmonics: Harmonics, m: int) -> None:
    """Advance the seed from order m − 1 to `m`, and start the recurrence in ℓ from it, at ℓ = m.

    The seed is λ_00 = 1 / √(4π), and then λ_mm = −√(1 + 1/(2m)) sin θ λ_m₋₁,m₋₁. A lane in which
    it comes near underflow is scaled up by one level.
    """
    seed = harmonics.seed
    state = harmonics.state
    growth = -math.sqrt(1 + 0.5 / max(m, 1))
    for lane in range(seed.shape[1]):
        if m == 0:
            value = 1 / math.sqrt(4 * math.pi)
            level = 0.0
        else:
            value = seed[_SEED_VALUE, lane] * growth * harmonics.angles[_SIN, lane]
            level = seed[_SEED_LEVEL, lane]
        if abs(value) < _RAISE_LEVEL_BELOW:
            value *= _LEVEL_FACTOR
            level += 1
        seed[_SEED_VALUE, lane] = value
        seed[_SEED_LEVEL, lane] = level
        state[_PREVIOUS, lane] = 0.0
        state[_CURRENT, lane] = value
        state[_LEVEL, lane] = level


@kernel
def _fill_coefficients(roots: Floats, m: int, ell_count: int, coefficients: Floats) -> None:
    """Set the two rows of `coefficients` to ε_ℓ = √((ℓ² − m²) / (4ℓ² − 1)) and to 1 / ε_ℓ.

    They are indexed by k = ℓ − m, up to ℓ = `ell_count`. The `roots` are √n, 1 / √n, √|4n² − 1| and
    1 / √|4n² − 1|, so ε takes rows 0, 0 and 3 of them, and its inverse rows 1, 1 and 2.
    """
    for row in range(2):
        at_ell_minus_m = roots[row]
        at_ell_plus_m = roots[row, 2 * m :]
        norm = roots[3 - row, m:]
        for k in range(ell_count + 1 - m):
            coefficients[row, k] = at_ell_minus_m[k] * at_ell_plus_m[k] * norm[k]


@kernel
def _lower_levels(state: Floats) -> bool:
    """Undo one level of scaling in the lanes where λ has grown enough not to underflow.

    Return True if any lane of the recurrence's `state` is still scaled.
    """
    is_any_scaled = False
    for lane in range(state.shape[1]):
        if state[_LEVEL, lane] > 0 and abs(state[_CURRENT, lane]) > _LOWER_LEVEL_ABOVE:
            state[_PREVIOUS, lane] /= _LEVEL_FACTOR
            state[_CURRENT, lane] /= _LEVEL_FACTOR
            state[_LEVEL, lane] -= 1
        is_any_scaled |= state[_LEVEL, lane] > 0
    return is_any_scaled


@kernel
def _tabulate_multipoles(harmonics: Harmonics, m: int, start: int, stop: int) -> None:
    """Fill the tables for `start` ≤ ℓ < `stop`, and advance the state from `start` to `stop`.

    All lanes are computed at once. The recurrence for λ and the formula for its derivative are

        ε_ℓ₊₁ λ_ℓ₊₁ = λ_ℓ cos θ − ε_ℓ λ_ℓ₋₁,    −λ′_ℓ = (2ℓ+1) ε_ℓ λ_ℓ₋₁ / sin θ − ℓ λ_ℓ cot θ.

    The tables of spin 1 are −λ′ and −m λ / sin θ, and those of spin 2 follow from them.
    """
    tables = harmonics.tables
    coefficients = harmonics.coefficients
    state = harmonics.state
    cos = load_like(harmonics.angles, (_COS,), tables)
    csc = load_like(harmonics.angles, (_CSC,), tables)
    cot = cos * csc
    minus_m_csc = csc * -m
    previous = load_like(state, (_PREVIOUS,), tables)
    current = load_like(state, (_CURRENT,), tables)
    for ell in range(start, stop):
        lower_term = previous * load_like(coefficients, (_EPSILON, ell - m), tables)
        spin0 = current + _FLOOR
        store(tables, (_SPIN0, ell), spin0)
        if len(tables) > 1:
            spin1_real = (lower_term + _FLOOR) * csc * (2 * ell + 1) - spin0 * cot * ell
            spin1_imaginary = spin0 * minus_m_csc
            store(tables, (_SPIN1_REAL, ell), spin1_real)
            store(tables, (_SPIN1_IMAGINARY, ell), spin1_imaginary)
            spin0_factor = minus_m_csc * minus_m_csc * 2 - ell * (ell + 1)
            spin2_real = spin0 * spin0_factor + spin1_real * (cot * 2)
            store(tables, (_SPIN2_REAL, ell), spin2_real)
            spin2_imaginary = spin1_real * (minus_m_csc * 2) + spin1_imaginary * (cot * 2)
            store(tables, (_SPIN2_IMAGINARY, ell), spin2_imaginary)
        inverse_epsilon = load_like(coefficients, (_INVERSE_EPSILON, ell + 1 - m), tables)
        following = (current * cos - lower_term) * inverse_epsilon
        previous = current
        current = following
    store(state, (_PREVIOUS,), previous)
    store(state, (_CURRENT,), current)
