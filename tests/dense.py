"""Optimal weighting by inverting the covariance of the pixels, with healpy's harmonics alone."""

from functools import cache

import healpy as hp
import numpy as np


@cache
def harmonics(nside, lmax):
    """Orthonormal real modes as a_ℓm, with their ℓ, their scalar maps, and Q and U of E and B."""
    ell, m = hp.Alm.getlm(lmax)
    unit = np.eye(ell.size, dtype=complex)
    modes = np.vstack([unit[m == 0], unit[m > 0] / 2**0.5, 1j * unit[m > 0] / 2**0.5])
    maps = [[hp.alm2map([own, own * k, own * (1 - k)], nside) for own in modes] for k in (1, 0)]
    e, b = np.array(maps)
    stokes = (own[:, 1:].reshape(len(modes), -1).T for own in (e, b))
    return modes, np.r_[ell, ell[m > 0]], e[:, 0].T, *stokes


def weighted_alm(maps, fields, signal, white, coloured, patterns, masks):
    """Pᵀ C⁻¹ d, shape (field, lm), for skies whose `signal` (ℓ, field, field) includes the beam.

    `maps`, `white` (N_ℓ), `patterns` and `masks` are by "P" or a scalar's name; the first has Q and
    U end to end. `coloured` (ℓ, field) is the further noise that the root of a pattern multiplies.
    """
    nside = hp.npix2nside(len(next(iter(masks.values()))))
    modes, ell, scalar, *stokes = harmonics(nside, len(signal) - 1)
    group = ["P" if field in "EB" else field for field in fields]

    def tiled(values):
        return np.concatenate([np.tile(values[k], 1 + (k == "P")) for k in maps])

    def projection(field, name):
        own = stokes[field == "B"] if name == "P" else scalar
        return np.vstack(
            [own if k == name else np.zeros((len(m), len(ell))) for k, m in maps.items()]
        )

    seen, pattern = tiled(masks) > 0, tiled(patterns)
    ys = [projection(*own)[seen] for own in zip(fields, group, strict=True)]
    level = tiled({k: white[k] * patterns[k] for k in maps})[seen] / tiled(masks)[seen]
    covariance = np.diag(level / hp.nside2pixarea(nside))
    for x, first in enumerate(ys):
        covariance += sum(first * signal[ell, x, y] @ second.T for y, second in enumerate(ys))
        modulated = np.sqrt(pattern[seen])[:, None] * first
        covariance += modulated * coloured[ell, x] @ modulated.T
    offsets = np.hstack(
        [y[:, ell < 2] for y, k in zip(ys, group, strict=True) if k != "P"]
        or [level[:, None][:, :0]]
    )
    solved = np.linalg.solve(covariance, np.c_[np.concatenate(list(maps.values()))[seen], offsets])
    fit = np.linalg.solve(offsets.T @ solved[:, 1:], offsets.T @ solved[:, 0])
    weighted = solved[:, 0] - solved[:, 1:] @ fit
    return np.array([weighted @ y @ modes for y in ys])
