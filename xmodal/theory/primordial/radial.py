"""Radial functions, and the grid in r over which they are integrated into a bispectrum."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline, make_interp_spline
from scipy.special import erfc

from xmodal.core.bessel import bessel_matrices
from xmodal.core.digest import digest
from xmodal.core.types import Complexes, Floats, Ints
from xmodal.storage.local_cache import cached
from xmodal.theory.coupling import wigner3j
from xmodal.theory.transfer import Resolution, Transfers

_REVISION = 1
_SHELL = 400.0  # Mpc: acoustic waves spread the signal this far from last scattering
_LATE_STEP = 100.0  # Mpc: resolves reionisation and the integrated Sachs–Wolfe effect


class Radii(NamedTuple):
    """Nodes `r` in Mpc with weights r² dr; `clearance` is how far each lies beyond all sources."""

    r: Floats
    weight: Floats
    clearance: Floats


def radii(transfers: Transfers, resolution: Resolution, delay: float) -> Radii:
    """A grid from the origin to well beyond the horizon.

    The nodes are densest within `delay` of the shell of last scattering. Further off only longer
    waves matter, and the step grows in proportion to the distance, smoothly, so that the trapezoid
    rule converges fast.
    """
    finest = 1.25 / transfers.k[-1]  # three legs oscillate at up to 3 k_max
    width = _SHELL + delay

    def density(r: Floats) -> Floats:
        offset = r - transfers.distance
        excess = sum(50 * np.logaddexp(0, (side - width) / 50) for side in (offset, -offset))
        inside = 1 / (1 + (r / (1.1 * transfers.horizon)) ** 8)
        return resolution.r * (1 / (finest + 0.1 * excess) + inside / _LATE_STEP)

    fine = np.arange(0, resolution.horizons * transfers.horizon, 5.0)
    count = CubicSpline(fine, density(fine)).antiderivative()(fine)
    r = CubicSpline(count, fine)(np.arange(0.5, count[-1]))
    clearance = np.maximum(r - transfers.horizon - width, 0) / resolution.r
    return Radii(r, r**2 / density(r), clearance)


def radial_transform(
    transfers: Transfers, fields: Sequence[str], legs: Floats, grid: Radii
) -> Floats:
    """R_ℓ(r) = (2/π) ∫ dk q(k) Δ_ℓ(k) j_ℓ(kr), shape (field, r, leg, ell), for q = `legs`.

    Waves much shorter than a node's clearance add nothing there but CAMB's interpolation errors,
    which the long steps would magnify. They are left out.
    """
    weighted = 2 / np.pi * transfers.dk * legs
    result = np.empty((len(fields), grid.r.size, len(legs), transfers.ell.size))
    for n, bessel in enumerate(_windowed_bessels(transfers.ell, grid, transfers.k)):
        sources = np.concatenate([weighted * transfers.delta[field][n] for field in fields])
        result[..., n] = (bessel @ sources.T).reshape(grid.r.size, len(fields), -1).swapaxes(0, 1)
    return result


def spin_transform(
    transfers: Transfers, fields: Sequence[str], legs: Floats, grid: Radii, rank: int, helicity: int
) -> Complexes:
    """The radial functions of a leg that carries a tensor of rank J, built from its direction.

    For a wave of helicity λ, the component of spin s = 0 … J about the line of sight is

        R^s_ℓ(r) = (2/π) ∫ dk q Δ_ℓ Σ_L i^{L−ℓ} (2L+1) (L ℓ J; 0 −s s) (L ℓ J; 0 −λ λ) j_L(kr).

    The shape is (field, s, r, leg, ell).
    """
    ell = transfers.ell
    weighted = 2 / np.pi * transfers.dk * legs
    responses = np.array([transfers.delta[field] for field in fields])
    radial = np.zeros((ell.size, rank + 1, len(fields), grid.r.size, len(legs)), complex)
    shifts = np.arange(-rank, rank + 1, 1 if helicity else 2)
    orders = np.unique(ell[:, None] + shifts)
    for order, bessel in zip(orders, _windowed_bessels(orders, grid, transfers.k), strict=True):
        for n in np.flatnonzero(np.isin(order - ell, shifts)):
            moments = bessel @ (responses[:, n, None] * weighted).swapaxes(1, 2)
            symbols = np.array([wigner3j(order, ell[n], rank, -s, s) for s in range(rank + 1)])
            weights = 1j ** int(order - ell[n]) * (2 * order + 1) * symbols * symbols[helicity]
            radial[n] += np.multiply.outer(weights, moments)
    return radial.transpose(2, 1, 3, 4, 0)


def _windowed_bessels(orders: Ints, grid: Radii, k: Floats) -> Iterator[Floats]:
    outer = np.count_nonzero(grid.clearance == 0)
    window = erfc(np.outer(grid.clearance[outer:], k) / 8 - 4) / 2
    for bessel in bessel_matrices(orders, grid.r, k):
        bessel[outer:] *= window
        yield bessel


def shared_radial_transform(
    transfers: Transfers, fields: Sequence[str], legs: Floats, grid: Radii
) -> Floats:
    """`radial_transform`, cached on disk for the legs that the standard shapes have in common."""
    compute = partial(radial_transform, transfers, fields, legs, grid)
    if not np.array_equal(legs, transfers.power_legs):
        return compute()
    key = {"inputs": digest(vars(transfers), list(fields), grid), "revision": _REVISION}
    return cached("radial", key, lambda: {"radial": compute()})["radial"]


def every_multipole(values: Floats, ell: Ints, lmax: int) -> Floats:
    """Interpolate `values`, shape (..., ell), to ℓ = 0 … lmax; they are zero below ℓ = 2."""
    result = np.zeros((*values.shape[:-1], lmax + 1))
    wanted = np.arange(2, lmax + 1)
    if ell[-1] == ell.size + 1:
        result[..., 2:] = values[..., : wanted.size]
    else:
        spline = make_interp_spline(np.log(ell), values * ell, k=5, axis=-1)
        result[..., 2:] = spline(np.log(wanted)) / wanted
    return result
