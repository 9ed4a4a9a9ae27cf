"""Masks and maps of noise, brought from one pixelisation to another."""

import math

import numpy as np
from ducc0.healpix import Healpix_Base

from xmodal.core.grids.grid import Grid
from xmodal.core.grids.pixels import Healpix, Pixelisation
from xmodal.core.types import Floats, Ints
from xmodal.errors import InputError


def resample(values: Floats, source: Pixelisation, target: Pixelisation, outside: float) -> Floats:
    """The map on the `target`'s grid: the mean of finer pixels, or a copy of the coarser one.

    It is `outside` where the `source` has no pixel. NaN spreads to every pixel that it touches.
    """
    if source == target:
        return values
    if isinstance(source, Healpix) and isinstance(target, Healpix):
        return regrade(values, target.nside)
    grid, fine = target.grid, math.sqrt(source.grid.area.max())
    resampled = np.empty(grid.pixels, np.result_type(values, np.float32))
    for ring, (start, size) in enumerate(zip(grid.start, grid.size, strict=True)):
        pixels = source.locate(*_points(grid, ring, fine))
        found = np.where(pixels < 0, outside, values[pixels])
        resampled[start : start + size] = found.reshape(size, -1).mean(axis=1, dtype=float)
    return resampled


def regrade(values: Floats, nside: int) -> Floats:
    """`resample` within HEALPix, where one nside must be a multiple of the other."""
    old = math.isqrt(values.size // 12)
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


def _points(grid: Grid, ring: int, spacing: float) -> tuple[Floats, Floats]:
    """θ and φ (pixel × point) all over the pixels of a ring, closer than `spacing`."""
    theta, size = grid.theta[ring], grid.size[ring]
    height, width = np.gradient(grid.theta[max(ring - 1, 0) : ring + 2]).mean(), 2 * np.pi / size
    down, across = (
        ((np.arange(count) + 0.5) / count - 0.5) * extent
        for extent, length in ((height, height), (width, width * math.sin(theta)))
        for count in [max(math.ceil(1.5 * length / spacing - 0.5), 1)]
    )
    phi = grid.phi0[ring] + width * np.arange(size)[:, None, None] + across
    thetas, phis = np.broadcast_arrays((theta + down[:, None]).clip(0, np.pi), phi)
    return thetas.ravel(), phis.ravel()
