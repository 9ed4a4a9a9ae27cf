"""Grids on the sphere as lists of rings. HEALPix in RING order is one such list."""

import math
from functools import lru_cache
from typing import NamedTuple

import ducc0
import numpy as np
from ducc0.healpix import Healpix_Base

from xmodal.core.types import Floats, Ints

_EQUIANGULAR_RULES = {(0, 0): "CC", (0.5, 0.5): "F1", (0.5, 0): "MW", (0, 0.5): "MWflip"}
"""ducc0's names for equiangular grids, by the gaps at the two poles in units of the spacing."""


class Grid(NamedTuple):
    """Rings of evenly spaced pixels, from north to south. A map lists its pixels ring by ring.

    Attributes
    ----------
    theta
        The colatitude of each ring, in radians.
    size
        The number of pixels in each ring.
    phi0, start
        The longitude in radians of each ring's first pixel, and its index in a map.
    area
        The area of one pixel of each ring, in steradians. These are the weights of a quadrature.
    nside
        The resolution of a HEALPix grid, and 0 for any other.
    is_partial
        True if the rings stop short of a pole.
    """

    theta: Floats
    size: Ints
    phi0: Floats
    start: Ints
    area: Floats
    nside: int = 0
    is_partial: bool = False

    @property
    def pixels(self) -> int:
        """The number of pixels, which is the length of a map."""
        return int(self.size.sum())

    @property
    def pixel_area(self) -> Floats:
        """The area of each pixel in steradians, or a single number if all are equal."""
        if np.ptp(self.area) == 0:
            return self.area[0]
        return np.repeat(self.area, self.size)

    @property
    def highest_ell(self) -> int:
        """The highest multipole that the grid resolves, both across its rings and along them."""
        if self.nside:
            return 3 * self.nside - 1
        across_rings = np.pi / np.diff(self.theta).max() - 1
        # A ring carries m up to ℓ sin θ, so rings far from the equator need fewer pixels.
        widest_sine = np.sin(self.theta).max() if self.is_partial else 1
        along_rings = (self.size.max() - 1) // 2 / widest_sine
        return int(min(across_rings, along_rings) + 1e-6)  # the margin is for rounding

    @property
    def sphere(self) -> float:
        """The area of the whole sphere, in units of the largest pixel."""
        largest = self.area.max()
        if self.is_partial:
            return float(4 * np.pi / largest)
        return float(self.size @ (self.area / largest))

    def relative_area(self, pixels: Ints) -> Floats:
        """Return the areas of the pixels with these indices, in units of the largest pixel."""
        rings = np.searchsorted(self.start, pixels, "right") - 1
        return (self.area / self.area.max())[rings]

    def mean(self, values: Floats) -> float:
        """Return the area-weighted mean of a map over the sphere, with zero beyond the grid."""
        ring_sums = np.add.reduceat(values, self.start, dtype=float)
        return float(ring_sums @ (self.area / self.area.max()) / self.sphere)

    def coarser(self) -> "Grid":
        """Return a grid with about half as many rings, each with about half as many pixels."""
        if self.nside:
            return healpix((self.nside + 1) // 2)
        size = (self.size[::2] + 1) // 2
        return ring_grid(self.theta[::2], size, self.phi0[::2], 4 * self.area[::2])


def ring_grid(theta: Floats, size: Ints, phi0: Floats, area: Floats) -> Grid:
    """Return the grid of any rings, laid end to end in a map. See `Grid` for the arguments."""
    size = np.array(size, np.int64)
    return Grid(
        theta=np.array(theta, float),
        size=size,
        phi0=np.array(phi0, float),
        start=size.cumsum() - size,
        area=np.array(area, float),
    )


@lru_cache(maxsize=32)
def healpix(nside: int) -> Grid:
    """Return the grid of the 4 `nside` − 1 rings of HEALPix."""
    rings = Healpix_Base(nside, "RING").sht_info()
    area = np.full(4 * nside - 1, pixel_area(nside))
    return ring_grid(rings["theta"], rings["nphi"], rings["phi0"], area)._replace(nside=nside)


def gauss_legendre(lmax: int) -> Grid:
    """Return rings of one size that integrate a product of two maps up to `lmax` exactly."""
    ring_count = lmax + 1
    size = ducc0.fft.good_size(2 * lmax + 1, True)
    return ring_grid(
        theta=ducc0.misc.GL_thetas(ring_count),
        size=np.full(ring_count, size),
        phi0=np.zeros(ring_count),
        area=ducc0.misc.GL_weights(ring_count, size),
    )


def pixel_area(nside: int) -> float:
    """Return the area of one HEALPix pixel in steradians."""
    return 4 * math.pi / (12 * nside**2)


def equiangular_rule(theta: Floats) -> str | None:
    """Return ducc0's name for the grid with rings at the colatitudes `theta`, or None.

    It has one if the rings are evenly spaced, and each end lies on its pole or half a step from it.
    """
    if len(theta) < 2:
        return None
    steps = np.diff(theta)
    if np.ptp(steps) > 1e-9:
        return None
    north_gap = round(float(theta[0] / steps[0]), 4)
    south_gap = round(float((np.pi - theta[-1]) / steps[0]), 4)
    return _EQUIANGULAR_RULES.get((north_gap, south_gap))
