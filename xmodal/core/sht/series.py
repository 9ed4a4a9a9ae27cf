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
"""

import math
from typing import NamedTuple

import numpy as np

from xmodal.core.compiled.jit import lean_kernel
from xmodal.core.sht.bands import ROWS
from xmodal.core.types import Complexes, Floats

REACH = 2
"""How far beyond lmax a series goes."""
Rows = tuple[Complexes, ...]
"""The a_ℓm of `ROWS` fields, of which a series may use fewer."""


class Series(NamedTuple):
    """One thread's work space. The arrays run over ℓ − m, and `spin_norm` over ℓ.

    `steps` is a, `norm` is c, and `terms` multiply the q; `parts` views those as (row, ℓ − m, 2).
    `coupling` holds the factors of λ_ℓ₋₂ … λ_ℓ₊₂ in W and X, which take `given` to `coupled`.
    It starts with `REACH` zeros, as do `epsilon` and `given`.
    """

    lmax: int
    rows: int
    is_polarised: bool
    steps: Floats
    norm: Floats
    terms: Complexes
    parts: Floats
    spin_norm: Floats
    epsilon: Floats
    coupling: Floats
    given: Complexes
    coupled: Complexes


def allocate_series(lmax: int, rows: int, dtype: type, *, is_polarised: bool) -> Series:
    """With `is_polarised`, the first two rows are E and B."""
    size = lmax + 4 * REACH + 2
    ell = np.arange(size + 0.0)
    factorials = (ell - 1) * ell * (ell + 1) * (ell + 2)
    spin_norm = (factorials > 0) / np.sqrt(np.maximum(factorials, 1))
    steps, norm, epsilon = np.zeros((3, size))
    parts: Floats = np.zeros((ROWS, size, 2), dtype)
    terms = parts.reshape(ROWS, -1).view(np.result_type(dtype, np.complex64))
    coupling = np.zeros((2 * REACH + 1, size))
    pairs = np.zeros((2, 2, size), complex)
    recurrence = steps, norm, terms, parts
    return Series(lmax, rows, is_polarised, *recurrence, spin_norm, epsilon, coupling, *pairs)


@lean_kernel
def start_order(series: Series, m: int) -> int:
    """Find the recurrence for one m, and give the length of its series, which is even."""
    length = (series.lmax + REACH + 2 - m) // 2 * 2
    steps, norm, epsilon = series.steps, series.norm, series.epsilon[REACH:]
    for k in range(length + 1):
        epsilon[k] = math.sqrt(k * (k + 2.0 * m) / abs(4.0 * (m + k) ** 2 - 1))
    lower, upper, later = epsilon[1:], epsilon[2:], norm[2:]
    for k in range(length - 1):
        later[k] = lower[k] / upper[k]
    even = odd = norm[0] = norm[1] = 1.0
    for k in range(0, length, 2):
        even, odd = even * later[k], odd * later[k + 1]
        later[k], later[k + 1] = even, odd
    later = norm[1:]
    for k in range(length):
        steps[k] = norm[k] / (lower[k] * later[k])
    if series.is_polarised:
        _find_coupling(series, m)
    series.terms[:, :length] = 0
    return length


@lean_kernel
def read_order(series: Series, alm: Rows, m: int) -> None:
    """Set the `terms` from `alm`."""
    count, first = series.lmax + 1 - m, m * (2 * series.lmax + 3 - m) // 2
    if series.is_polarised:
        for row in range(2):
            source, target = alm[row][first:], series.given[row, REACH:]
            for k in range(count):
                target[k] = source[k]
            target[count : count + 2 * REACH] = 0
        _couple(series, count + REACH, -1)
        for row in range(2):
            _put(series.coupled[row], series.norm, count + REACH, series.terms[row])
    for row in range(2 * series.is_polarised, series.rows):
        _put(alm[row][first:], series.norm, count, series.terms[row])


@lean_kernel
def write_order(series: Series, alm: Rows, m: int) -> None:
    """Add the adjoint of `read_order` to `alm`."""
    count, first = series.lmax + 1 - m, m * (2 * series.lmax + 3 - m) // 2
    if series.is_polarised:
        for row in range(2):
            series.given[row, REACH : count + 2 * REACH] = 0
            _take(series.terms[row], series.norm, count + REACH, series.given[row, REACH:])
        _couple(series, count, 1)
        for row in range(2):
            source, target = series.coupled[row], alm[row][first:]
            for k in range(count):
                target[k] += source[k]
    for row in range(2 * series.is_polarised, series.rows):
        _take(series.terms[row], series.norm, count, alm[row][first:])


@lean_kernel
def _put(values: Complexes, norm: Floats, count: int, terms: Complexes) -> None:
    for k in range(count):
        terms[k] = complex(values[k].real * norm[k], values[k].imag * norm[k])


@lean_kernel
def _take(terms: Complexes, norm: Floats, count: int, values: Complexes) -> None:
    for k in range(count):
        values[k] += complex(terms[k].real * norm[k], terms[k].imag * norm[k])


@lean_kernel
def _find_coupling(series: Series, m: int) -> None:
    count, spin_norm, epsilon = series.lmax + 1 - m, series.spin_norm[m:], series.epsilon
    before, own, after, last = epsilon[1:], epsilon[2:], epsilon[3:], epsilon[4:]
    for shift in range(-REACH, REACH + 1):
        factors = series.coupling[REACH + shift, REACH:]
        for k in range(count):
            ell = float(m + k)
            down, up = (ell + 2) * own[k], (ell - 1) * after[k]
            if shift == 0:
                factor = 2.0 * m * m + (ell + 1) * (down * own[k] - ell) + ell * up * after[k]
            elif shift < 0:
                factor = down * (2.0 * m if shift == -1 else (ell + 1) * before[k])
            else:
                factor = up * (-2.0 * m if shift == 1 else ell * last[k])
            factors[k] = -factor * spin_norm[k]
        factors[count : count + 2 * REACH] = 0


@lean_kernel
def _couple(series: Series, count: int, direction: int) -> None:
    """From `given` to `coupled`: E, B to Q, U with `direction` −1, and its adjoint with 1."""
    for row in range(2):
        out, sign = series.coupled[row], 1.0 - 2 * row
        out[:count] = 0
        for shift in range(-REACH, REACH + 1):
            w = series.coupling[REACH + direction * shift, REACH + shift * (direction < 0) :]
            z = series.given[row ^ (shift & 1), REACH + shift :]
            for k in range(count):
                if shift & 1:
                    out[k] += complex(-sign * w[k] * z[k].imag, sign * w[k] * z[k].real)
                else:
                    out[k] += complex(w[k] * z[k].real, w[k] * z[k].imag)
