"""A grid on the sphere is a list of rings. HEALPix in RING order is one such list."""

import math
from functools import lru_cache
from typing import NamedTuple

import ducc0
import numpy as np
from ducc0.healpix import Healpix_Base

from xmodal.core.types import Floats, Ints
from xmodal.errors import InputError


class Grid(NamedTuple):
    """Rings of evenly spaced pixels, from north to south. A map lists them ring by ring.

    Each ring has a colatitude `theta`, `size` pixels of `area` steradians, and a first pixel at
    longitude `phi0` and index `start`. The areas are the weights of an exact quadrature, except on
    HEALPix, for which `nside` is set.
    """

    theta: Floats
    size: Ints
    phi0: Floats
    start: Ints
    area: Floats
    nside: int = 0

    @property
    def pixels(self) -> int:
        """The length of a map."""
        return int(self.size.sum())

    @property
    def pixel_area(self) -> Floats:
        """Of each pixel, or one number if they are all alike."""
        return np.repeat(self.area, self.size) if np.ptp(self.area) else self.area[0]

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


def nside_of(values: Floats) -> int:
    """The resolution of a map."""
    nside = math.isqrt(values.size // 12)
    if nside == 0 or values.shape != (12 * nside**2,):
        raise InputError(
            f"an array of shape {values.shape} is not a HEALPix map; give 12 nside² values"
        )
    return nside


def regrade(values: Floats, nside: int) -> Floats:
    """The map at another resolution: the mean of finer pixels, or a copy of the coarser one.

    One nside must be a multiple of the other. NaN spreads to every pixel that it touches.
    """
    old = nside_of(values)
    if old == nside:
        return values
    coarse, fine = sorted((old, nside))
    if coarse < 1 or fine % coarse:
        raise InputError(
            f"a map of nside {old} cannot be brought to nside {nside}, because their pixels do "
            "not nest; give it at an nside that is a multiple or a divisor of the other"
        )
    regraded = np.empty(12 * nside**2, np.result_type(values, np.float32))
    blocks = (coarse, fine // coarse) * 2
    for face in range(12):
        parents, children = _face_pixels(coarse, face), _face_pixels(fine, face).reshape(blocks)
        if nside == coarse:
            regraded[parents] = values[children].mean(axis=(1, 3), dtype=np.float64)
        else:
            regraded[children] = values[parents][:, None, :, None]
    return regraded


def _face_pixels(nside: int, face: int) -> Ints:
    """RING indices of one of the twelve base pixels, shape (nside, nside)."""
    xyf = np.full((nside, nside, 3), face)
    xyf[..., 0], xyf[..., 1] = np.ogrid[:nside, :nside]
    return Healpix_Base(nside, "RING").xyf2pix(xyf)
