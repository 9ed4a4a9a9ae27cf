"""The coefficients of one order m, rewritten so that any map is a sum over scalar harmonics.

With Y_ℓm = λ_ℓ e^{imφ} and ε_ℓ = √((ℓ² − m²) / (4ℓ² − 1)), the harmonics obey
λ_ℓ cos θ = ε_ℓ₊₁ λ_ℓ₊₁ + ε_ℓ λ_ℓ₋₁. Written as λ_ℓ = c_ℓ q_ℓ, for suitable c, that becomes
q_ℓ₊₁ = a_ℓ q_ℓ cos θ − q_ℓ₋₁, which takes one operation less.

Polarisation is Q = −Σ (E W + i B X) and U = −Σ (B W − i E X). Times √((ℓ+2)!/(ℓ−2)!) sin²θ,

    W_ℓ = ℓ(ℓ−1) ε_ℓ₊₁ ε_ℓ₊₂ λ_ℓ₊₂ + (ℓ+1)(ℓ+2) ε_ℓ ε_ℓ₋₁ λ_ℓ₋₂
          + [2m² − ℓ(ℓ+1) + ℓ(ℓ−1) ε²_ℓ₊₁ + (ℓ+1)(ℓ+2) ε²_ℓ] λ_ℓ,
    X_ℓ = 2m [(ℓ+2) ε_ℓ λ_ℓ₋₁ − (ℓ−1) ε_ℓ₊₁ λ_ℓ₊₁].

So Q sin²θ and U sin²θ are two scalar maps up to lmax + 2, at half the cost of a spin-2 transform.
Dividing by sin²θ magnifies their rounding, which is why the polar caps are left to ducc0.

The loops index shifted views, such as `epsilon[1:]`, rather than shift their indices. numba then
need not allow for a negative index, which would stop them from vectorising.
"""

import math
from typing import NamedTuple

import numpy as np

from xmodal.core.compiled.jit import lean_kernel
from xmodal.core.sht.bands import ROWS
from xmodal.core.types import Complexes, Floats

MAX_SHIFT = 2
"""The largest shift in ℓ within W and X, and so how far beyond lmax a series goes."""
AlmRows = tuple[Complexes, ...]
"""The a_ℓm of `ROWS` fields, of which a series may use fewer."""


class Series(NamedTuple):
    """One thread's work space for the series of one order m. Most arrays run over ℓ − m.

    Attributes
    ----------
    rows, is_polarised
        The number of rows in use, and whether the first two are polarisation.
    steps, norm
        The a_ℓ of the recurrence, and the c_ℓ of λ_ℓ = c_ℓ q_ℓ.
    terms
        The coefficients of the q_ℓ, shape (row, ℓ − m).
    term_parts
        A view of `terms` as real numbers, shape (row, ℓ − m, 2).
    spin_norm
        √((ℓ−2)!/(ℓ+2)!), or zero for ℓ < 2. It runs over ℓ.
    epsilon
        The ε_ℓ, after `MAX_SHIFT` zeros.
    coupling
        The factors of λ_ℓ₋₂ … λ_ℓ₊₂ in −W and −X, one row for each, after `MAX_SHIFT` zeros.
    uncoupled, coupled
        The two rows of input and of output of `_couple`. The input follows `MAX_SHIFT` zeros.
    """

    lmax: int
    rows: int
    is_polarised: bool
    steps: Floats
    norm: Floats
    terms: Complexes
    term_parts: Floats
    spin_norm: Floats
    epsilon: Floats
    coupling: Floats
    uncoupled: Complexes
    coupled: Complexes


def allocate_series(lmax: int, rows: int, dtype: type, *, is_polarised: bool) -> Series:
    """Return the work space for `rows` fields up to `lmax`, with terms in the precision `dtype`.

    With `is_polarised`, the first two rows are E and B.
    """
    size = lmax + 4 * MAX_SHIFT + 2  # with room for the padding at both ends
    ell = np.arange(size, dtype=float)
    factorial_ratio = (ell - 1) * ell * (ell + 1) * (ell + 2)
    spin_norm = np.zeros(size)
    spin_norm[2:] = 1 / np.sqrt(factorial_ratio[2:])
    steps, norm, epsilon = np.zeros((3, size))
    uncoupled, coupled = np.zeros((2, 2, size), complex)
    term_parts: Floats = np.zeros((ROWS, size, 2), dtype)
    return Series(
        lmax=lmax,
        rows=rows,
        is_polarised=is_polarised,
        steps=steps,
        norm=norm,
        terms=term_parts.reshape(ROWS, -1).view(np.result_type(dtype, np.complex64)),
        term_parts=term_parts,
        spin_norm=spin_norm,
        epsilon=epsilon,
        coupling=np.zeros((2 * MAX_SHIFT + 1, size)),
        uncoupled=uncoupled,
        coupled=coupled,
    )


@lean_kernel
def start_order(series: Series, m: int) -> int:
    """Prepare `series` for the order m, with zero terms, and return its length, which is even.

    The recurrence has c_m = c_m₊₁ = 1, c_ℓ₊₂ = c_ℓ ε_ℓ₊₁ / ε_ℓ₊₂ and a_ℓ = c_ℓ / (ε_ℓ₊₁ c_ℓ₊₁).
    """
    length = (series.lmax + MAX_SHIFT + 2 - m) // 2 * 2
    steps = series.steps
    norm = series.norm
    epsilon = series.epsilon[MAX_SHIFT:]
    for k in range(length + 1):  # k is ℓ − m
        epsilon[k] = math.sqrt(k * (k + 2.0 * m) / abs(4.0 * (m + k) ** 2 - 1))

    # Store the ratios c_ℓ₊₂ / c_ℓ, and then turn them into running products over even and odd k.
    epsilon_plus_1 = epsilon[1:]
    epsilon_plus_2 = epsilon[2:]
    norm_plus_2 = norm[2:]
    for k in range(length - 1):
        norm_plus_2[k] = epsilon_plus_1[k] / epsilon_plus_2[k]
    even_product = norm[0] = 1.0
    odd_product = norm[1] = 1.0
    for k in range(0, length, 2):
        even_product *= norm_plus_2[k]
        odd_product *= norm_plus_2[k + 1]
        norm_plus_2[k] = even_product
        norm_plus_2[k + 1] = odd_product

    norm_plus_1 = norm[1:]
    for k in range(length):
        steps[k] = norm[k] / (epsilon_plus_1[k] * norm_plus_1[k])
    if series.is_polarised:
        _fill_coupling(series, m)
    series.terms[:, :length] = 0
    return length


@lean_kernel
def set_terms(series: Series, alm: AlmRows, m: int) -> None:
    """Set `series.terms` from the a_ℓm of order m, after `start_order`.

    A scalar row's terms are c_ℓ a_ℓm. E and B first become the coefficients of Q sin²θ and U sin²θ.
    """
    count = series.lmax + 1 - m
    first = m * (2 * series.lmax + 3 - m) // 2  # the index of ℓ = m
    if series.is_polarised:
        for row in range(2):
            source = alm[row][first:]
            target = series.uncoupled[row, MAX_SHIFT:]
            for k in range(count):
                target[k] = source[k]
            target[count : count + 2 * MAX_SHIFT] = 0
        _couple(series, count + MAX_SHIFT, is_adjoint=False)
        for row in range(2):
            _set_scaled(series.coupled[row], series.norm, count + MAX_SHIFT, series.terms[row])
    first_scalar_row = 2 if series.is_polarised else 0
    for row in range(first_scalar_row, series.rows):
        _set_scaled(alm[row][first:], series.norm, count, series.terms[row])


@lean_kernel
def add_terms_to_alm(series: Series, alm: AlmRows, m: int) -> None:
    """Add `series.terms` to the a_ℓm of order m, by the adjoint of `set_terms`.

    A scalar row gains c_ℓ times its terms. The terms of Q and U are also coupled into E and B.
    """
    count = series.lmax + 1 - m
    first = m * (2 * series.lmax + 3 - m) // 2  # the index of ℓ = m
    if series.is_polarised:
        for row in range(2):
            series.uncoupled[row, MAX_SHIFT : count + 2 * MAX_SHIFT] = 0
            uncoupled = series.uncoupled[row, MAX_SHIFT:]
            _add_scaled(series.terms[row], series.norm, count + MAX_SHIFT, uncoupled)
        _couple(series, count, is_adjoint=True)
        for row in range(2):
            source = series.coupled[row]
            target = alm[row][first:]
            for k in range(count):
                target[k] += source[k]
    first_scalar_row = 2 if series.is_polarised else 0
    for row in range(first_scalar_row, series.rows):
        _add_scaled(series.terms[row], series.norm, count, alm[row][first:])


@lean_kernel
def _set_scaled(values: Complexes, factors: Floats, count: int, out: Complexes) -> None:
    """Set the first `count` entries of `out` to complex `values` times real `factors`."""
    for k in range(count):
        out[k] = complex(values[k].real * factors[k], values[k].imag * factors[k])


@lean_kernel
def _add_scaled(values: Complexes, factors: Floats, count: int, out: Complexes) -> None:
    """Add complex `values` times real `factors` to the first `count` entries of `out`."""
    for k in range(count):
        out[k] += complex(values[k].real * factors[k], values[k].imag * factors[k])


@lean_kernel
def _fill_coupling(series: Series, m: int) -> None:
    """Fill `series.coupling` with the factors of λ_{ℓ+shift} in −W_ℓ sin²θ and −X_ℓ sin²θ.

    W and X are the spin-2 harmonics of order m, whose formulae are in the module's docstring. The
    even shifts belong to W, and the odd ones to X.
    """
    count = series.lmax + 1 - m
    spin_norm = series.spin_norm[m:]
    epsilon_minus_1 = series.epsilon[MAX_SHIFT - 1 :]
    epsilon = series.epsilon[MAX_SHIFT:]
    epsilon_plus_1 = series.epsilon[MAX_SHIFT + 1 :]
    epsilon_plus_2 = series.epsilon[MAX_SHIFT + 2 :]
    for shift in range(-MAX_SHIFT, MAX_SHIFT + 1):
        factors = series.coupling[MAX_SHIFT + shift, MAX_SHIFT:]
        for k in range(count):
            ell = float(m + k)
            down = (ell + 2) * epsilon[k]
            up = (ell - 1) * epsilon_plus_1[k]
            if shift == 0:
                factor = (
                    2.0 * m * m
                    + (ell + 1) * (down * epsilon[k] - ell)
                    + ell * up * epsilon_plus_1[k]
                )
            elif shift < 0:
                factor = down * (2.0 * m if shift == -1 else (ell + 1) * epsilon_minus_1[k])
            else:
                factor = up * (-2.0 * m if shift == 1 else ell * epsilon_plus_2[k])
            factors[k] = -factor * spin_norm[k]
        factors[count : count + 2 * MAX_SHIFT] = 0


@lean_kernel
def _couple(series: Series, count: int, is_adjoint: bool) -> None:
    """Turn E and B into the scalar coefficients of Q sin²θ and U sin²θ, or apply the adjoint.

    The input is `series.uncoupled`, and the output the first `count` entries of `series.coupled`.
    Even shifts in ℓ, from W, stay within a row. Odd ones, from X, take the other row times ±i.
    """
    for row in range(2):
        out = series.coupled[row]
        sign = 1.0 - 2 * row  # +i for the first row, and −i for the second
        out[:count] = 0
        for shift in range(-MAX_SHIFT, MAX_SHIFT + 1):
            # The input is at ℓ + shift. The factors are indexed by the ℓ of E and B.
            if is_adjoint:
                w = series.coupling[MAX_SHIFT + shift, MAX_SHIFT:]
            else:
                w = series.coupling[MAX_SHIFT - shift, MAX_SHIFT + shift :]
            is_odd_shift = shift & 1
            input_row = 1 - row if is_odd_shift else row
            z = series.uncoupled[input_row, MAX_SHIFT + shift :]
            for k in range(count):
                if is_odd_shift:
                    out[k] += complex(-sign * w[k] * z[k].imag, sign * w[k] * z[k].real)
                else:
                    out[k] += complex(w[k] * z[k].real, w[k] * z[k].imag)
