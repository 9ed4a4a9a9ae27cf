"""Harmonic coefficients a_ℓm of real fields, and their power spectra.

The layout is healpy's: only m ≥ 0 is stored, ordered by m and then by ℓ, with mmax = lmax. So a_ℓm
lies at index m (2 lmax + 1 − m) / 2 + ℓ, and the first lmax + 1 entries have m = 0. In shapes, this
axis is called `lm`.
"""

import math
from functools import lru_cache

import numpy as np

from xmodal.core.compiled.jit import kernel
from xmodal.core.compiled.ziggurat import standard_normal
from xmodal.core.types import Bools, Complexes, Floats, Ints

_NARROWEST_BAND = 3


def alm_size(lmax: int, mmax: int | None = None) -> int:
    """Count the coefficients with 0 ≤ m ≤ ℓ ≤ lmax, or only those with m ≤ `mmax` if given."""
    if mmax is None:
        mmax = lmax
    return (mmax + 1) * (2 * lmax + 2 - mmax) // 2


def alm_lmax(size: int) -> int:
    """Return the band limit of an array of `size` coefficients; this inverts `alm_size`."""
    lmax = (math.isqrt(8 * size + 1) - 3) // 2
    if alm_size(lmax) != size:
        raise ValueError(f"{size} is not the length of an a_lm array with mmax = lmax")
    return lmax


@lru_cache(maxsize=4)
def alm_indices(lmax: int) -> tuple[Ints, Ints]:
    """Return ℓ and m of every coefficient. The arrays are cached, and therefore read-only."""
    m, ell = (index.astype(np.int32) for index in np.triu_indices(lmax + 1))
    ell.flags.writeable = False
    m.flags.writeable = False
    return ell, m


def sorting_indices(ell: Ints, m: Ints, lmax: int) -> Ints | None:
    """Return the indices that put a_ℓm with these labels in healpy's order.

    The result is None unless the labels hold each 0 ≤ m ≤ ℓ ≤ `lmax` exactly once.
    """
    if not np.shape(ell) == np.shape(m) == (alm_size(lmax),):
        return None
    order = np.lexsort((ell, m))
    healpy_ell, healpy_m = alm_indices(lmax)
    is_complete = np.array_equal(ell[order], healpy_ell) and np.array_equal(m[order], healpy_m)
    return order if is_complete else None


def resize_alm(alm: Complexes, lmax: int) -> Complexes:
    """Truncate or zero-pad `alm`, shape (..., lm), to the band limit `lmax`.

    If `alm` already has that band limit, it is returned without a copy.
    """
    old_lmax = alm_lmax(alm.shape[-1])
    if old_lmax == lmax:
        return alm
    resized = np.zeros((*alm.shape[:-1], alm_size(lmax)), alm.dtype)
    shared_lmax = min(old_lmax, lmax)
    for m in range(shared_lmax + 1):
        source = _first_index_of_order(old_lmax, m)
        target = _first_index_of_order(lmax, m)
        count = shared_lmax + 1 - m
        resized[..., target : target + count] = alm[..., source : source + count]
    return resized


def _first_index_of_order(lmax: int, m: int) -> int:
    """Return the index of the coefficient with ℓ = m."""
    return m * (2 * lmax + 3 - m) // 2


def low_places(lmax: int, limit: int) -> Ints:
    """Return the indices of the coefficients with ℓ ≤ `limit` in an array of band limit `lmax`.

    Indexing with them gives an a_ℓm array of band limit `limit`.
    """
    m, ell = np.triu_indices(limit + 1)
    return m * (2 * lmax + 1 - m) // 2 + ell


def to_real(alm: Complexes) -> Floats:
    """Convert `alm` (..., lm) to the (lmax + 1)² amplitudes of real orthonormal harmonics.

    The last axis lists a_ℓ0, then √2 Re a_ℓm for m > 0, then √2 Im a_ℓm for m > 0.
    """
    lmax = alm_lmax(alm.shape[-1])
    zonal, positive_m = np.split(alm, [lmax + 1], axis=-1)
    parts = [zonal.real, 2**0.5 * positive_m.real, 2**0.5 * positive_m.imag]
    return np.concatenate(parts, axis=-1, dtype=float)


def from_real(values: Floats) -> Complexes:
    """Convert amplitudes of real harmonics, laid out as by `to_real`, to a_ℓm (..., lm)."""
    zonal_count = math.isqrt(values.shape[-1])  # lmax + 1
    zonal, positive_m = np.split(values, [zonal_count], axis=-1)
    real, imaginary = np.split(positive_m / 2**0.5, 2, axis=-1)
    return np.concatenate([zonal, real + 1j * imaginary], axis=-1)


def real_ells(lmax: int) -> Ints:
    """Return the multipole ℓ of each amplitude that `to_real` gives."""
    ell, _ = alm_indices(lmax)
    return np.concatenate([ell, ell[lmax + 1 :]])


def alm_dot(first: Complexes, second: Complexes) -> float:
    """Integrate the product of two skies (field, lm) over the sphere, and sum over the fields.

    The result is Σ Re(a_ℓm b*_ℓm) over m = −ℓ … ℓ, summed in double precision.
    """
    first_parts = first.view(first.real.dtype)
    second_parts = second.view(second.real.dtype)
    stored_sum = np.einsum("ij,ij->", first_parts, second_parts, dtype=float)
    zonal = np.s_[:, : alm_lmax(first.shape[-1]) + 1]
    zonal_sum = np.sum(first[zonal].real * second[zonal].real, dtype=float)
    # Each m > 0 also stands for −m, but m = 0 counts once.
    return float(2 * stored_sum - zonal_sum)


def mix_fields(matrix: Floats, alm: Complexes) -> Complexes:
    """Apply a matrix over the fields at each multipole: Σ_Y matrix[ℓ, X, Y] a^Y_ℓm.

    Parameters
    ----------
    matrix
        Shape (ℓ, output field, input field). It may extend beyond the band limit of `alm`.
    alm
        Shape (..., input field, lm).

    Returns
    -------
    mixed
        Shape (..., output field, lm), in the precision of `alm`.
    """
    lmax = alm_lmax(alm.shape[-1])
    skies = alm.reshape(-1, *alm.shape[-2:])
    if len(matrix) <= lmax or matrix.shape[2] != alm.shape[-2]:
        raise ValueError(f"a matrix of shape {matrix.shape} cannot mix a_lm of shape {alm.shape}")
    dtype = np.result_type(alm, np.complex64)
    mixed = np.zeros((len(skies), matrix.shape[1], alm.shape[-1]), dtype)
    ell_last = np.ascontiguousarray(matrix[: lmax + 1].transpose(1, 2, 0), float)
    is_zero = np.count_nonzero(ell_last, axis=2) == 0
    for sky, mixed_sky in zip(skies, mixed, strict=True):
        _add_mixed_fields(ell_last, is_zero, np.require(sky, dtype, ["C", "W"]), mixed_sky)
    return mixed.reshape(*alm.shape[:-2], *mixed.shape[1:])


def scale_fields(factors: Floats, alm: Complexes) -> Complexes:
    """Multiply each field of `alm` (..., field, lm) by its function of ℓ, `factors` (ℓ, field)."""
    diagonal = factors[:, :, None] * np.eye(factors.shape[1])
    return mix_fields(diagonal, alm)


def cross_spectra(alm: Complexes) -> Floats:
    """Return the auto and cross spectra of one sky (field, lm), with shape (ℓ, field, field).

    They are Ĉ_ℓ^XY = Σ_m Re(a^X_ℓm a^Y*_ℓm) / (2ℓ+1), with m from −ℓ to ℓ.
    """
    lmax = alm_lmax(alm.shape[-1])
    sums = np.zeros((len(alm), len(alm), lmax + 1))
    _add_cross_products(np.require(alm, np.complex128, ["C", "W"]), sums)
    return np.moveaxis(sums / (2 * np.arange(lmax + 1) + 1), -1, 0)


def band_edges(lmin: int, lmax: int) -> Ints:
    """Divide the multipoles into bands; return the first ℓ of each band, and then lmax + 1.

    A band is about a fifth of its first ℓ wide, and at least 3. Bands are laid from the top down,
    so the lowest takes what is left, and may be narrower.
    """
    edges = [lmax + 1]
    while edges[-1] > lmin:
        upper = edges[-1]
        lower = upper - max(_NARROWEST_BAND, upper // 6)
        if lower < lmin + 2:  # leave no band of a single multipole
            lower = lmin
        edges.append(lower)
    return np.array(edges[::-1])


def band_means(values: Floats, edges: Ints) -> Floats:
    """Average a spectrum over each of the bands of `band_edges`, with weights 2ℓ+1.

    `values` start at ℓ = 0.
    """
    mode_counts = 2 * np.arange(edges[-1]) + 1
    band_sums = np.add.reduceat(mode_counts * values[: edges[-1]], edges[:-1])
    return band_sums / np.diff(edges**2)  # Σ (2ℓ+1) over ℓ < L is L²


def white_alm(rng: np.random.Generator, fields: int, lmax: int) -> Complexes:
    """Draw independent Gaussian fields with C_ℓ = 1, with shape (field, lm)."""
    parts = standard_normal(rng, (fields, 2 * alm_size(lmax)))
    # Coefficients with m = 0 are real. The others share their variance between two parts.
    parts[:, 1 : 2 * (lmax + 1) : 2] = 0
    parts[:, 2 * (lmax + 1) :] *= math.sqrt(0.5)
    return parts.view(np.complex128)


@kernel
def _add_mixed_fields(matrix: Floats, is_zero: Bools, alm: Complexes, mixed: Complexes) -> None:
    """Add Σ_Y matrix[X, Y, ℓ] alm[Y] to mixed[X], skipping the pairs (X, Y) where `is_zero`."""
    ell_count = matrix.shape[2]
    start = 0  # alm[:, start:stop] are the coefficients of one m, from ℓ = m on
    for m in range(ell_count):
        stop = start + ell_count - m
        for row in range(len(mixed)):
            for column in range(len(alm)):
                if is_zero[row, column]:
                    continue
                factors = matrix[row, column, m:]
                source = alm[column, start:stop]
                target = mixed[row, start:stop]
                for k in range(factors.size):
                    target[k] += complex(factors[k] * source[k].real, factors[k] * source[k].imag)
        start = stop


@kernel
def _add_cross_products(alm: Complexes, sums: Floats) -> None:
    """Add Σ_m Re(a^X_ℓm a^Y*_ℓm), over m = −ℓ … ℓ, to sums[X, Y, ℓ]."""
    ell_count = sums.shape[2]
    start = 0  # index of the coefficient with ℓ = m
    for m in range(ell_count):
        for row in range(len(alm)):
            for column in range(len(alm)):
                x = alm[row, start:]
                y = alm[column, start:]
                total = sums[row, column, m:]
                for k in range(total.size):
                    copies = 2 if m else 1  # m > 0 also stands for −m
                    total[k] += copies * (x[k].real * y[k].real + x[k].imag * y[k].imag)
        start += ell_count - m
