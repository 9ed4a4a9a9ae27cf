"""The HEALPix grid in RING order: its rings, and changes of resolution."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from ducc0.healpix import Healpix_Base

from xmodal.core.types import Floats, Ints
from xmodal.errors import InputError


class Rings(NamedTuple):
    """For each ring: colatitude, number of pixels, longitude and index of its first pixel."""

    theta: Floats
    size: Ints
    phi0: Floats
    start: Ints


@lru_cache(maxsize=32)
def rings(nside: int) -> Rings:
    """The 4 nside − 1 rings, from north to south."""
    info = Healpix_Base(nside, "RING").sht_info()
    size, start = (info[key].astype(np.int64) for key in ("nphi", "ringstart"))
    return Rings(info["theta"], size, info["phi0"], start)


def pixel_count(nside: int) -> int:
    """Number of pixels on the sphere."""
    return 12 * nside**2


def pixel_area(nside: int) -> float:
    """Area of one pixel in steradians."""
    return 4 * math.pi / pixel_count(nside)


def nside_of(values: Floats) -> int:
    """The resolution of a map."""
    nside = math.isqrt(values.size // 12)
    if nside == 0 or values.shape != (pixel_count(nside),):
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
    regraded = np.empty(pixel_count(nside), np.result_type(values, np.float32))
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
