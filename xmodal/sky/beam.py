"""Transfer functions of a Gaussian beam and of the pixels."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from xmodal.core.grids.pixels import Car, Pixelisation
from xmodal.core.types import Floats, Ints

SIGMA_PER_FWHM = math.radians(1 / 60) / math.sqrt(8 * math.log(2))
"""A Gaussian's σ in radians for each arcminute of its FWHM."""

_SERIES_TERMS = 24  # of the hypergeometric series for the pixel window
_SERIES_LIMIT = 4  # the series is accurate up to this value of ℓ × (pixel width in radians)
_RING_GROUPS = 48  # neighbouring rings have pixels of nearly one shape, so they are grouped
_MOST_PIXELS_PER_GROUP = 32  # representative pixels across a quadrant of HEALPix's polar cap
_NODES_PER_SIDE = 6  # of the quadrature over a pixel
_NODES_PER_SIDE_OF_LARGE_PIXELS = 16  # for nside ≤ 4


class _UnitVectors(NamedTuple):
    """The Cartesian components of points on the sphere, each of shape (pixel, point)."""

    x: Floats
    y: Floats
    z: Floats


class _SquareQuadrature(NamedTuple):
    """Points (u, v) with coordinates from −1/2 to 1/2, and the `weights` of a mean over them."""

    u: Floats
    v: Floats
    weights: Floats


def gaussian_beam(fwhm_arcmin: float, lmax: int, *, polarised: bool) -> Floats:
    """Return the transfer function of a Gaussian beam, shape (lmax + 1,).

    It is b_ℓ = exp(−[ℓ(ℓ+1) − s²] σ²/2), with spin s = 2 for polarisation and 0 otherwise, and
    σ = FWHM / √(8 ln 2) in radians.
    """
    ell = np.arange(lmax + 1)
    spin = 2 if polarised else 0
    sigma = fwhm_arcmin * SIGMA_PER_FWHM
    return np.exp(-0.5 * (ell * (ell + 1) - spin**2) * sigma**2)


def pixel_window(
    pixelisation: Pixelisation, lmax: int, *, polarised: bool, seen: Floats | None = None
) -> Floats:
    """Return the pixel window w_ℓ, the rms response of an average over a pixel; shape (lmax + 1,).

    w_ℓ² is the mean of the Wigner function d^ℓ_ss(γ) over pairs of points, an angle γ apart, in the
    same pixel. With x = sin²(γ/2), d^ℓ_ss = (1 − x)^s ₂F₁(s − ℓ, s + ℓ + 1; 1; x), so the moments
    of x are enough. Below the spin s the window is 1, and far beyond what the pixels resolve it is
    constant.

    Parameters
    ----------
    seen
        The observed area of each ring. CAR pixels narrow towards the poles, so their window is
        averaged over this area, or by default over the image. HEALPix ignores it.
    """
    spin = 2 if polarised else 0
    if isinstance(pixelisation, Car):
        pixel_width = max(pixelisation.step, _greatest_pixel_width(pixelisation))
        inverse_width = 1 / math.radians(pixel_width)
        moments = _car_moments(pixelisation, seen, inverse_width, spin)
    else:
        inverse_width = pixelisation.nside
        moments = _healpix_moments(pixelisation.nside, spin)

    ell = np.arange(lmax + 1.0).clip(max=_SERIES_LIMIT * inverse_width)
    window_squared = np.zeros(lmax + 1)
    coefficient = np.ones(lmax + 1)
    for k, moment in enumerate(moments):
        window_squared += coefficient * moment
        coefficient *= (k + spin - ell) * (k + spin + ell + 1) / ((k + 1) * inverse_width) ** 2
    window_squared[:spin] = 1
    return np.sqrt(window_squared)


def _greatest_pixel_width(car: Car) -> float:
    """Return the east–west width, in degrees, of the pixels that are nearest to the equator."""
    return float(360 / car.size * np.sin(car.grid.theta).max())


def _car_moments(
    car: Car, observed_area: Floats | None, inverse_width: float, spin: int
) -> tuple[float, ...]:
    """Return the `_separation_moments` of CAR pixels, weighting each ring by its observed area."""
    grid = car.grid
    if observed_area is None:
        is_in_image = np.isin(grid.start, car.indices(car)[0])
        observed_area = np.where(is_in_image, grid.area, 0.0)
    all_groups = _group_rings(np.arange(len(observed_area)))
    groups = [rings for rings in all_groups if observed_area[rings].any()]
    group_area = np.array([observed_area[rings].sum() for rings in groups])
    group_theta = np.array(
        [np.average(grid.theta[rings], weights=observed_area[rings]) for rings in groups]
    )

    square = _square_quadrature(_NODES_PER_SIDE)
    theta = group_theta[:, None] + square.u * math.radians(car.step)
    phi = square.v * 2 * np.pi / car.size
    points = _UnitVectors(np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta))
    return _separation_moments(points, group_area[:, None], square.weights, inverse_width, spin)


@lru_cache(maxsize=16)
def _healpix_moments(nside: int, spin: int) -> tuple[float, ...]:
    """Return the `_separation_moments` of HEALPix pixels, averaged over the sphere."""
    ring, offset, pixel_count = _representative_pixels(nside).T[..., None]
    square = _square_quadrature(_NODES_PER_SIDE if nside > 4 else _NODES_PER_SIDE_OF_LARGE_PIXELS)
    # A pixel is a diamond in ring number and offset.
    points = _healpix_points(nside, ring + square.u + square.v, offset + (square.u - square.v) / 2)
    return _separation_moments(points, pixel_count, square.weights, nside, spin)


def _square_quadrature(nodes_per_side: int) -> _SquareQuadrature:
    """Return the Gauss–Legendre product rule for a mean over the unit square."""
    nodes, weights = np.polynomial.legendre.leggauss(nodes_per_side)
    u, v = np.meshgrid(nodes, nodes)
    return _SquareQuadrature(u.ravel() / 2, v.ravel() / 2, np.outer(weights, weights).ravel() / 4)


def _separation_moments(
    points: _UnitVectors,
    pixel_weights: Floats,
    point_weights: Floats,
    inverse_width: float,
    spin: int,
) -> tuple[float, ...]:
    """Return ⟨(1 − x)^spin (inverse_width² x)^k⟩ for each term k of the pixel window's series.

    Here x = sin²(γ/2) for two points an angle γ apart. The mean is over pairs of points in one
    pixel, with `point_weights` (point,), and then over pixels, with `pixel_weights` (pixel, 1).
    """
    chord_squared = sum((axis[:, :, None] - axis[:, None, :]) ** 2 for axis in points)
    x = chord_squared / 4
    term = pixel_weights[..., None] * np.outer(point_weights, point_weights) * (1 - x) ** spin
    x *= inverse_width**2
    moments = []
    for _ in range(_SERIES_TERMS):
        moments.append(float(term.sum() / pixel_weights.sum()))
        term *= x
    return tuple(moments)


def _representative_pixels(nside: int) -> Floats:
    """Return a few HEALPix pixels that stand for one northern quadrant, shape (pixel, 3).

    The columns are the ring number, the offset from the middle of the quadrant, and the number of
    pixels that the row stands for. The shape of a pixel varies smoothly in the polar cap and in the
    equatorial belt, so at high resolution one pixel stands for a patch of its neighbours.
    """
    rows = [(2.0 * nside, 0.0, nside / 2)]  # half of the equator belongs to the south
    cap_groups = [*_group_rings(np.arange(1, nside)), np.array([nside])]
    for rings in cap_groups:
        # In the cap, ring n has n pixels in each quadrant.
        mean_ring = np.average(rings, weights=rings)
        count = min(round(mean_ring), _MOST_PIXELS_PER_GROUP)
        offsets = mean_ring * ((np.arange(count) + 0.5) / count - 0.5)
        rows += [(mean_ring, offset, rings.sum() / count) for offset in offsets]
    belt_groups = _group_rings(np.arange(nside + 1, 2 * nside))
    rows += [(rings.mean(), 0.0, nside * rings.size) for rings in belt_groups]
    return np.array(rows)


def _group_rings(ring_numbers: Ints) -> list[Ints]:
    """Split consecutive rings into at most `_RING_GROUPS` groups, none of them empty."""
    return [rings for rings in np.array_split(ring_numbers, _RING_GROUPS) if rings.size]


def _healpix_points(nside: int, ring: Floats, offset: Floats) -> _UnitVectors:
    """Return the northern points at fractional ring numbers and offsets along the ring."""
    one_minus_cos = np.where(ring < nside, ring**2 / nside, 2 * ring - nside) / (3 * nside)
    phi = np.pi / 2 * offset / np.minimum(ring, nside)
    sin_theta = np.sqrt(one_minus_cos * (2 - one_minus_cos))
    return _UnitVectors(sin_theta * np.cos(phi), sin_theta * np.sin(phi), 1 - one_minus_cos)
