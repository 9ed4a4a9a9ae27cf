"""Spherical Bessel functions j_ℓ(kr) on large grids, one multipole at a time."""

from collections.abc import Iterable, Iterator

import numpy as np

from xmodal.core.compiled.jit import kernel
from xmodal.core.types import Floats

_STEP = 0.125  # of the table in x; cubic Hermite interpolation errs by step⁴/384


def bessel_matrices(ells: Iterable[int], r: Floats, k: Floats) -> Iterator[Floats]:
    """Yield j_ℓ(kr), shape (r, k), for each of the increasing multipoles `ells`.

    `r` and `k` are non-negative. The error is below 2·10⁻⁶ of the peak of j_ℓ, and is absolute: far
    below the turning point kr = ℓ the result is zero. A multipole that is skipped costs little.
    """
    r, k = (np.ascontiguousarray(axis, dtype=np.float64) for axis in (r, k))
    x = _STEP * np.arange(int(r.max() * k.max() / _STEP) + 2)
    inverse = np.divide(1.0, x, out=np.zeros_like(x), where=x > 0)
    current = np.sinc(x / np.pi)
    following = (current - np.cos(x)) * inverse
    reached = 0
    for ell in ells:
        if ell < reached:
            raise ValueError("multipoles must be non-negative and increasing")
        _advance(current, following, inverse, reached, int(ell))
        reached = int(ell)
        slope = ell * inverse * current - following
        slope[0] = 1 / 3 if ell == 1 else 0.0
        yield _interpolate(current, _STEP * slope, r / _STEP, k)


@kernel
def _advance(current: Floats, following: Floats, inverse: Floats, start: int, stop: int) -> None:
    """Take (j_ℓ, j_ℓ₊₁) from ℓ = start to ℓ = stop, in place.

    Below the turning point the recurrence is unstable, and j falls with ℓ and stays positive. Once
    it does otherwise it has sunk into rounding error, near 10⁻⁸, and is set to zero for good.
    """
    for ell in range(start + 1, stop + 1):
        for i in range(inverse.size):
            now = following[i]
            after = (2 * ell + 1) * inverse[i] * now - current[i]
            lost = (ell * inverse[i] > 1.0) & ((after <= 0.0) | (after >= now))
            current[i] = now
            following[i] = 0.0 if lost | (i == 0) else after


@kernel
def _interpolate(value: Floats, slope: Floats, r: Floats, k: Floats) -> Floats:
    """Cubic Hermite interpolation of a table with unit steps, at every product of r and k."""
    result = np.empty((r.size, k.size))
    for i in range(r.size):
        for j in range(k.size):
            x = r[i] * k[j]
            left = np.uint64(x)
            right = left + np.uint64(1)
            t = x - left
            rise = value[right] - value[left]
            bend = (1 - t) * (slope[left] - rise) + t * (rise - slope[right])
            result[i, j] = value[left] + t * (rise + (1 - t) * bend)
    return result
