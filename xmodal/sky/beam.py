"""Transfer functions of a Gaussian beam and of the HEALPix pixels."""

import math
from functools import lru_cache

import numpy as np

from xmodal.core.types import Floats, Ints
from xmodal.errors import InputError

SIGMA_PER_FWHM = math.radians(1 / 60) / math.sqrt(8 * math.log(2))
"""A Gaussian's σ in radians for each arcminute of its FWHM."""

_SERIES_TERMS = 24


def gaussian_beam(fwhm_arcmin: float, lmax: int, *, polarised: bool) -> Floats:
    """b_ℓ = exp(−[ℓ(ℓ+1) − s²] σ²/2) for spin s = 0 or 2, shape (lmax + 1,)."""
    ell = np.arange(lmax + 1)
    return np.exp(-0.5 * (ell * (ell + 1) - 4 * polarised) * (fwhm_arcmin * SIGMA_PER_FWHM) ** 2)


def pixel_window(nside: int, lmax: int, *, polarised: bool) -> Floats:
    """The rms response w_ℓ of an average over a pixel, shape (lmax + 1,), for lmax ≤ 4 nside.

    w_ℓ² is the mean of d^ℓ_ss(γ) over pairs of points, a distance γ apart, in the same pixel. With
    x = sin²(γ/2), d^ℓ_ss = (1 − x)^s ₂F₁(s − ℓ, s + ℓ + 1; 1; x), so the moments of x are enough.
    Below the spin s, the window is 1.
    """
    if lmax > 4 * nside:
        raise InputError(
            f"the pixel window of nside {nside} ends at ℓ = {4 * nside}, below lmax = {lmax}; "
            "lower lmax or use finer maps"
        )
    spin = 2 * polarised
    ell = np.arange(lmax + 1.0)
    power, coefficient = np.zeros(lmax + 1), np.ones(lmax + 1)
    for k, moment in enumerate(_separation_moments(nside, spin)):
        power += coefficient * moment
        coefficient *= (k + spin - ell) * (k + spin + ell + 1) / ((k + 1) * nside) ** 2
    power[:spin] = 1
    return np.sqrt(power)


@lru_cache(maxsize=16)
def _separation_moments(nside: int, spin: int) -> tuple[float, ...]:
    """⟨(1 − x)^spin (nside² x)^k⟩ over pairs of points in one pixel, and over pixels."""
    ring, offset, share = _typical_pixels(nside).T[..., None]
    nodes, weights = np.polynomial.legendre.leggauss(6 if nside > 4 else 16)
    a, b = (grid.ravel() / 2 for grid in np.meshgrid(nodes, nodes))
    weights = np.outer(weights, weights).ravel() / 4
    points = _position(nside, ring + a + b, offset + (a - b) / 2)
    x = sum((axis[:, :, None] - axis[:, None, :]) ** 2 for axis in points) / 4
    term = share[..., None] * np.outer(weights, weights) * (1 - x) ** spin
    x *= nside**2
    moments = []
    for _ in range(_SERIES_TERMS):
        moments.append(float(term.sum() / share.sum()))
        term *= x
    return tuple(moments)


def _typical_pixels(nside: int) -> Floats:
    """Rows of (ring, offset from the middle of its quadrant, number of pixels that it stands for).

    The shape of a pixel varies smoothly in the polar cap and in the belt, so at high resolution
    one pixel stands for a patch of its neighbours.
    """
    rows = [(2.0 * nside, 0.0, nside / 2)]  # half of the equator belongs to the south
    for group in [*_groups(np.arange(1, nside)), np.array([nside])]:
        ring = np.average(group, weights=group)
        across = min(round(ring), 32)
        offsets = ring * ((np.arange(across) + 0.5) / across - 0.5)
        rows += [(ring, offset, group.sum() / across) for offset in offsets]
    rows += [(g.mean(), 0.0, nside * g.size) for g in _groups(np.arange(nside + 1, 2 * nside))]
    return np.array(rows)


def _groups(ring_numbers: Ints) -> list[Ints]:
    return [group for group in np.array_split(ring_numbers, 48) if group.size]


def _position(nside: int, ring: Floats, offset: Floats) -> tuple[Floats, Floats, Floats]:
    """Unit vectors at fractional ring numbers and offsets along the ring, in the north."""
    depth = np.where(ring < nside, ring**2 / nside, 2 * ring - nside) / (3 * nside)  # 1 − cos θ
    phi = np.pi / 2 * offset / np.minimum(ring, nside)
    radius = np.sqrt(depth * (2 - depth))
    return radius * np.cos(phi), radius * np.sin(phi), 1 - depth
