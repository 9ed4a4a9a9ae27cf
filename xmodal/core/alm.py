"""Harmonic coefficients and their spectra. The layout is healpy's: by m, with mmax = lmax."""

import math
from functools import lru_cache

import numpy as np

from xmodal.core.compiled.jit import kernel
from xmodal.core.types import Bools, Complexes, Floats, Ints


def alm_size(lmax: int, mmax: int | None = None) -> int:
    """Number of coefficients with 0 ≤ m ≤ ℓ ≤ lmax, or of the first ones, up to `mmax`."""
    mmax = lmax if mmax is None else mmax
    return (mmax + 1) * (2 * lmax + 2 - mmax) // 2


def alm_lmax(size: int) -> int:
    """The band limit of an array of `size` coefficients."""
    lmax = (math.isqrt(8 * size + 1) - 3) // 2
    if alm_size(lmax) != size:
        raise ValueError(f"{size} is not the length of an a_lm array with mmax = lmax")
    return lmax


@lru_cache(maxsize=4)
def alm_indices(lmax: int) -> tuple[Ints, Ints]:
    """ℓ and m of every coefficient, as read-only arrays."""
    m, ell = (index.astype(np.int32) for index in np.triu_indices(lmax + 1))
    ell.flags.writeable = m.flags.writeable = False
    return ell, m


def resize_alm(alm: Complexes, lmax: int) -> Complexes:
    """Cut or zero-pad `alm`, shape (..., lm), to the band limit `lmax`."""
    old = alm_lmax(alm.shape[-1])
    if old == lmax:
        return alm
    resized = np.zeros((*alm.shape[:-1], alm_size(lmax)), alm.dtype)
    for m in range(shared := min(old, lmax) + 1):
        source, target = (m * (2 * end + 3 - m) // 2 for end in (old, lmax))
        resized[..., target : target + shared - m] = alm[..., source : source + shared - m]
    return resized


def low_places(lmax: int, limit: int) -> Ints:
    """Where the coefficients up to the band `limit` lie among those up to `lmax`."""
    ell, m = np.array(np.triu_indices(limit + 1)[::-1])
    return m * (2 * lmax + 1 - m) // 2 + ell


def to_real(alm: Complexes) -> Floats:
    """The (lmax + 1)² amplitudes of real orthonormal modes, along the last axis."""
    zonal, rest = np.split(alm, [alm_lmax(alm.shape[-1]) + 1], axis=-1)
    return np.concatenate([zonal.real, 2**0.5 * rest.real, 2**0.5 * rest.imag], -1, dtype=float)


def from_real(values: Floats) -> Complexes:
    """The inverse of `to_real`."""
    zonal, rest = np.split(values, [math.isqrt(values.shape[-1])], axis=-1)
    real, imaginary = np.split(rest / 2**0.5, 2, axis=-1)
    return np.concatenate([zonal, real + 1j * imaginary], axis=-1)


def real_ells(lmax: int) -> Ints:
    """ℓ of each amplitude of `to_real`."""
    ell = alm_indices(lmax)[0]
    return np.r_[ell, ell[lmax + 1 :]]


def alm_dot(first: Complexes, second: Complexes) -> float:
    """The integral of the product of two skies (field, lm), summed over the fields."""
    zonal = np.s_[:, : alm_lmax(first.shape[-1]) + 1]
    x, y = (own.view(own.real.dtype) for own in (first, second))
    whole = np.einsum("ij,ij->", x, y, dtype=float)
    return float(2 * whole - np.sum(first[zonal].real * second[zonal].real, dtype=float))


def mix_fields(matrix: Floats, alm: Complexes) -> Complexes:
    """Σ_Y matrix[ℓ, X, Y] a^Y_ℓm, for `alm` of shape (..., field, lm), in its precision."""
    lmax, skies = alm_lmax(alm.shape[-1]), alm.reshape(-1, *alm.shape[-2:])
    if len(matrix) <= lmax or matrix.shape[2] != alm.shape[-2]:
        raise ValueError(f"a matrix of shape {matrix.shape} cannot mix a_lm of shape {alm.shape}")
    dtype = np.result_type(alm, np.complex64)
    mixed = np.zeros((len(skies), matrix.shape[1], alm.shape[-1]), dtype)
    by_pair = np.ascontiguousarray(matrix[: lmax + 1].transpose(1, 2, 0), float)
    is_zero = np.count_nonzero(by_pair, axis=2) == 0
    for sky, out in zip(skies, mixed, strict=True):
        _add_mixed(by_pair, is_zero, np.require(sky, dtype, ["C", "W"]), out)
    return mixed.reshape(*alm.shape[:-2], *mixed.shape[1:])


def scale_fields(factors: Floats, alm: Complexes) -> Complexes:
    """factors[ℓ, X] a^X_ℓm, for `alm` of shape (..., field, lm)."""
    return mix_fields(factors[:, :, None] * np.eye(factors.shape[1]), alm)


def cross_spectra(alm: Complexes) -> Floats:
    """Ĉ_ℓ^XY = Σ_m Re(a^X a^Y*) / (2ℓ+1), shape (ℓ, field, field), of `alm` (field, lm)."""
    lmax = alm_lmax(alm.shape[-1])
    sums = np.zeros((len(alm), len(alm), lmax + 1))
    _add_products(np.require(alm, np.complex128, ["C", "W"]), sums)
    return np.moveaxis(sums / (2 * np.arange(lmax + 1) + 1), -1, 0)


def band_edges(lmin: int, lmax: int) -> Ints:
    """First ℓ of each band, then lmax + 1. Bands are about a fifth of ℓ wide, and at least 3."""
    edges = [lmax + 1]
    while edges[-1] > lmin:
        lower = edges[-1] - max(3, edges[-1] // 6)
        edges.append(lower if lower >= lmin + 2 else lmin)
    return np.array(edges[::-1])


def band_means(values: Floats, edges: Ints) -> Floats:
    """The mean of `values`, which start at ℓ = 0, over the modes of each band."""
    modes = 2 * np.arange(edges[-1]) + 1
    return np.add.reduceat(modes * values[: edges[-1]], edges[:-1]) / np.diff(edges**2)


def white_alm(rng: np.random.Generator, fields: int, lmax: int) -> Complexes:
    """Independent Gaussian fields with C_ℓ = 1, shape (field, lm)."""
    alm = rng.standard_normal((fields, 2 * alm_size(lmax))).view(np.complex128)
    alm[:, : lmax + 1] = alm[:, : lmax + 1].real
    alm[:, lmax + 1 :] *= math.sqrt(0.5)
    return alm


@kernel
def _add_mixed(matrix: Floats, is_zero: Bools, alm: Complexes, mixed: Complexes) -> None:
    start, size = 0, matrix.shape[2]
    for m in range(size):
        stop = start + size - m
        for row in range(len(mixed)):
            for column in range(len(alm)):
                if is_zero[row, column]:
                    continue
                factors, source = matrix[row, column, m:], alm[column, start:stop]
                target = mixed[row, start:stop]
                for k in range(factors.size):
                    target[k] += complex(factors[k] * source[k].real, factors[k] * source[k].imag)
        start = stop


@kernel
def _add_products(alm: Complexes, sums: Floats) -> None:
    start, size = 0, sums.shape[2]
    for m in range(size):
        for row in range(len(alm)):
            for column in range(len(alm)):
                x, y, total = alm[row, start:], alm[column, start:], sums[row, column, m:]
                for k in range(total.size):
                    total[k] += (2 if m else 1) * (x[k].real * y[k].real + x[k].imag * y[k].imag)
        start += size - m
