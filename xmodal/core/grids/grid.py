"""A grid on the sphere is a list of rings. HEALPix in RING order is one such list."""

import math
from functools import lru_cache
from typing import NamedTuple

import ducc0
import numpy as np
from ducc0.healpix import Healpix_Base

from xmodal.core.types import Floats, Ints


class Grid(NamedTuple):
    """Rings of evenly spaced pixels, from north to south. A map lists them ring by ring.

    Each ring has a colatitude `theta`, `size` pixels of `area` steradians, and a first pixel at
    longitude `phi0` and index `start`. The areas are the weights of a quadrature. On HEALPix
    `nside` is set. A grid `is_partial` if its rings stop short of a pole.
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
        """The length of a map."""
        return int(self.size.sum())

    @property
    def pixel_area(self) -> Floats:
        """Of each pixel, or one number if they are all alike."""
        return np.repeat(self.area, self.size) if np.ptp(self.area) else self.area[0]

    @property
    def highest_ell(self) -> int:
        """The last multipole that it resolves."""
        if self.nside:
            return 3 * self.nside - 1
        widest = np.sin(self.theta).max() if self.is_partial else 1
        across = np.pi / np.diff(self.theta).max() - 1
        return int(min(across, (self.size.max() - 1) // 2 / widest) + 1e-6)

    @property
    def sphere(self) -> float:
        """The area of the sphere, in units of the largest pixel."""
        top = self.area.max()
        return float(4 * np.pi / top if self.is_partial else self.size @ (self.area / top))

    def relative_area(self, pixels: Ints) -> Floats:
        """Of these pixels, in the same units."""
        return (self.area / self.area.max())[np.searchsorted(self.start, pixels, "right") - 1]

    def mean(self, values: Floats) -> float:
        """Of a map over the sphere, if it is zero beyond the grid."""
        sums = np.add.reduceat(values, self.start, dtype=float)
        return float(sums @ (self.area / self.area.max()) / self.sphere)

    def coarser(self) -> "Grid":
        """A grid about half as fine."""
        if self.nside:
            return healpix((self.nside + 1) // 2)
        size = (self.size[::2] + 1) // 2
        return ring_grid(self.theta[::2], size, self.phi0[::2], 4 * self.area[::2])


def ring_grid(theta: Floats, size: Ints, phi0: Floats, area: Floats) -> Grid:
    """The `Grid` of any rings."""
    theta, phi0, area = (np.array(own, float) for own in (theta, phi0, area))
    size = np.array(size, np.int64)
    return Grid(theta, size, phi0, size.cumsum() - size, area)


@lru_cache(maxsize=32)
def healpix(nside: int) -> Grid:
    """The 4 nside − 1 rings of HEALPix."""
    info = Healpix_Base(nside, "RING").sht_info()
    area = np.full(4 * nside - 1, pixel_area(nside))
    return ring_grid(info["theta"], info["nphi"], info["phi0"], area)._replace(nside=nside)


def gauss_legendre(lmax: int) -> Grid:
    """Equal rings that integrate a product of two maps of band limit `lmax` exactly."""
    count, size = lmax + 1, ducc0.fft.good_size(2 * lmax + 1, True)
    theta, area = ducc0.misc.GL_thetas(count), ducc0.misc.GL_weights(count, size)
    return ring_grid(theta, np.full(count, size), np.zeros(count), area)


def pixel_area(nside: int) -> float:
    """Area of one HEALPix pixel in steradians."""
    return 4 * math.pi / (12 * nside**2)


def equiangular_rule(theta: Floats) -> str | None:
    """ducc0's name for evenly spaced rings from pole to pole, if these are such."""
    if len(theta) < 2 or np.ptp(steps := np.diff(theta)) > 1e-9:
        return None
    gaps = (round(float(own / steps[0]), 4) for own in (theta[0], np.pi - theta[-1]))
    rules = {(0, 0): "CC", (0.5, 0.5): "F1", (0.5, 0): "MW", (0, 0.5): "MWflip"}
    return rules.get((next(gaps), next(gaps)))
