"""Spherical Bessel functions j_ℓ(kr) on large grids, one multipole at a time.

j_ℓ(x) is tabulated at evenly spaced x. The table is raised from one ℓ to the next by the upward
recurrence, and is interpolated to each product kr.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from xmodal.core.compiled.jit import kernel
from xmodal.core.types import Floats

_TABLE_STEP = 0.125  # in x; the error of cubic Hermite interpolation is step⁴/384


def bessel_matrices(ells: Iterable[int], r: Floats, k: Floats) -> Iterator[Floats]:
    """Yield j_ℓ(kr), shape (r, k), for each of the increasing multipoles `ells`.

    `r` and `k` are non-negative. The error is below 2·10⁻⁶ of the peak of j_ℓ, and is absolute: far
    below the turning point kr = ℓ the result is zero. A multipole that is skipped costs little.
    """
    r = np.ascontiguousarray(r, dtype=np.float64)
    k = np.ascontiguousarray(k, dtype=np.float64)
    x = _TABLE_STEP * np.arange(int(r.max() * k.max() / _TABLE_STEP) + 2)
    inverse_x = np.divide(1.0, x, out=np.zeros_like(x), where=x > 0)
    table_ell = 0
    j_ell = np.sinc(x / np.pi)
    j_next = (j_ell - np.cos(x)) * inverse_x
    for ell in ells:
        if ell < table_ell:
            raise ValueError("multipoles must be non-negative and increasing")
        _raise_multipole(j_ell, j_next, inverse_x, table_ell, int(ell))
        table_ell = int(ell)
        derivative = ell * inverse_x * j_ell - j_next
        derivative[0] = 1 / 3 if ell == 1 else 0.0  # the limit at x = 0
        yield _interpolate_table(j_ell, _TABLE_STEP * derivative, r / _TABLE_STEP, k)


@kernel
def _raise_multipole(
    j_ell: Floats, j_next: Floats, inverse_x: Floats, start: int, stop: int
) -> None:
    """Take the tables of j_ℓ and j_ℓ₊₁ from ℓ = `start` to ℓ = `stop`, in place.

    The recurrence is j_ℓ₊₁ = (2ℓ+1) j_ℓ / x − j_ℓ₋₁. Below the turning point, x < ℓ, it is
    unstable. There the true j is positive and falls with ℓ, so a value that does otherwise has sunk
    into rounding error, near 10⁻⁸, and is set to zero for good.
    """
    for ell in range(start + 1, stop + 1):
        for i in range(inverse_x.size):
            value = j_next[i]
            next_value = (2 * ell + 1) * inverse_x[i] * value - j_ell[i]
            # `&` and `|` do not branch, which lets the loop vectorise.
            is_below_turn = ell * inverse_x[i] > 1.0
            is_noise = is_below_turn & ((next_value <= 0.0) | (next_value >= value))
            j_ell[i] = value
            j_next[i] = 0.0 if is_noise | (i == 0) else next_value


@kernel
def _interpolate_table(value: Floats, slope: Floats, r: Floats, k: Floats) -> Floats:
    """Interpolate a table to every product of `r` and `k`, by cubic Hermite polynomials.

    `value` and `slope` are the function and its derivative at x = 0, 1, 2 …
    """
    result = np.empty((r.size, k.size))
    for i in range(r.size):
        for j in range(k.size):
            x = r[i] * k[j]
            left = np.uint64(x)  # unsigned, so that numba does not test for a negative index
            right = left + np.uint64(1)
            t = x - left
            rise = value[right] - value[left]
            bend = (1 - t) * (slope[left] - rise) + t * (rise - slope[right])
            result[i, j] = value[left] + t * (rise + (1 - t) * bend)
    return result
