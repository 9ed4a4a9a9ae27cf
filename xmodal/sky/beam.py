"""Transfer functions of a Gaussian beam and of the pixels."""

import math
from functools import lru_cache

import numpy as np

from xmodal.core.grids.pixels import Car, Pixelisation
from xmodal.core.types import Floats, Ints

SIGMA_PER_FWHM = math.radians(1 / 60) / math.sqrt(8 * math.log(2))
"""A Gaussian's σ in radians for each arcminute of its FWHM."""

_SERIES_TERMS = 24
_LAST_ELL = 4  # over the pixels' width in radians; the series is good up to there


def gaussian_beam(fwhm_arcmin: float, lmax: int, *, polarised: bool) -> Floats:
    """b_ℓ = exp(−[ℓ(ℓ+1) − s²] σ²/2) for spin s = 0 or 2, shape (lmax + 1,)."""
    ell = np.arange(lmax + 1)
    return np.exp(-0.5 * (ell * (ell + 1) - 4 * polarised) * (fwhm_arcmin * SIGMA_PER_FWHM) ** 2)


def pixel_window(
    pixelisation: Pixelisation, lmax: int, *, polarised: bool, seen: Floats | None = None
) -> Floats:
    """The rms response w_ℓ of an average over a pixel, shape (lmax + 1,).

    w_ℓ² is the mean of d^ℓ_ss(γ) over pairs of points, a distance γ apart, in the same pixel. With
    x = sin²(γ/2), d^ℓ_ss = (1 − x)^s ₂F₁(s − ℓ, s + ℓ + 1; 1; x), so the moments of x are enough.
    Below the spin s the window is 1, and far beyond what the pixels resolve it is constant.

    CAR pixels narrow towards the poles. Their mean is over the area that is `seen` of each ring, or
    else over the image.
    """
    spin = 2 * polarised
    if isinstance(pixelisation, Car):
        scale = 1 / math.radians(max(pixelisation.step, _widest(pixelisation)))
        moments = _car_moments(pixelisation, seen, scale, spin)
    else:
        scale, moments = pixelisation.nside, _healpix_moments(pixelisation.nside, spin)
    ell = np.arange(lmax + 1.0).clip(max=_LAST_ELL * scale)
    power, coefficient = np.zeros(lmax + 1), np.ones(lmax + 1)
    for k, moment in enumerate(moments):
        power += coefficient * moment
        coefficient *= (k + spin - ell) * (k + spin + ell + 1) / ((k + 1) * scale) ** 2
    power[:spin] = 1
    return np.sqrt(power)


def _widest(car: Car) -> float:
    """The greatest width of a pixel, in degrees."""
    return float(360 / car.size * np.sin(car.grid.theta).max())


def _car_moments(car: Car, seen: Floats | None, scale: float, spin: int) -> tuple[float, ...]:
    grid = car.grid
    if seen is None:
        seen = grid.area * np.isin(grid.start, car.indices(car)[0])
    groups = [own for own in _groups(np.arange(len(seen))) if seen[own].any()]
    share = np.c_[[seen[own].sum() for own in groups]]
    centre = np.c_[[np.average(grid.theta[own], weights=seen[own]) for own in groups]]
    a, b, weights = _points_in_square(6)
    theta, phi = centre + a * math.radians(car.step), b * 2 * np.pi / car.size
    points = np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)
    return _separation_moments(points, share, weights, scale, spin)


@lru_cache(maxsize=16)
def _healpix_moments(nside: int, spin: int) -> tuple[float, ...]:
    ring, offset, share = _typical_pixels(nside).T[..., None]
    a, b, weights = _points_in_square(6 if nside > 4 else 16)
    points = _position(nside, ring + a + b, offset + (a - b) / 2)
    return _separation_moments(points, share, weights, nside, spin)


def _points_in_square(count: int) -> tuple[Floats, Floats, Floats]:
    """Coordinates from −1/2 to 1/2, and the weights of a mean over them."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    a, b = (grid.ravel() / 2 for grid in np.meshgrid(nodes, nodes))
    return a, b, np.outer(weights, weights).ravel() / 4


def _separation_moments(
    points: tuple[Floats, Floats, Floats], share: Floats, weights: Floats, scale: float, spin: int
) -> tuple[float, ...]:
    """⟨(1 − x)^spin (scale² x)^k⟩ over pairs of `points` (pixel, point), and over pixels."""
    x = sum((axis[:, :, None] - axis[:, None, :]) ** 2 for axis in points) / 4
    term = share[..., None] * np.outer(weights, weights) * (1 - x) ** spin
    x *= scale**2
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
