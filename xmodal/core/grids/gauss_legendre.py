"""The grid on which a product of three maps, as in Eq. (3.20), is integrated exactly.

Gauss–Legendre rings are taken with their mirror images, in *groups* of 16 from the equator to the
pole. A ring at colatitude θ carries no m much above lmax sin θ, so rings get shorter towards the
pole. The grid is the same on every machine.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import ducc0
import numpy as np

from xmodal.core.types import Floats

GROUP = 16
"""The number of northern rings in a group."""
CHUNK = 32
"""The pixels of a ring and its mirror image come in chunks of this many."""

_DEGREE_MARGIN = 128
"""How far beyond 2 lmax a grid for means over skies is exact."""
_MAP_DECAY = 30
"""The harmonics of one map are dropped once they have fallen by e⁻³⁰."""
_FACTOR_DECAY = 10
"""In a product of three maps, a fall by e⁻¹⁰ in each factor makes e⁻³⁰."""
_ORDER_MARGIN = 4
"""Orders added to the estimate from the Airy tail, to cover spin and small m."""


class Rings(NamedTuple):
    """Northern rings of one length, nearest the equator first. Each also stands for its mirror.

    Attributes
    ----------
    cos, sin
        Of each ring's colatitude.
    area
        The quadrature weight of a pixel of each ring, in steradians. It is zero for padding.
    length
        The number of pixels in a ring.
    """

    cos: Floats
    sin: Floats
    area: Floats
    length: int

    @property
    def chunks(self) -> int:
        """The number of chunks of `CHUNK` pixels in a ring and its mirror image together."""
        return 2 * self.length // CHUNK

    def split(self, lanes: int) -> list["Rings"]:
        """Divide the rings into sets of `lanes`, leaving out the sets that are only padding."""
        ring_count = np.count_nonzero(self.area)
        parts = [slice(start, start + lanes) for start in range(0, ring_count, lanes)]
        return [
            Rings(self.cos[part], self.sin[part], self.area[part], self.length) for part in parts
        ]


def count_orders(lmax: int, rings: Rings) -> int:
    """Return how many orders m, from m = 0, a map up to `lmax` has on `rings`, to within e⁻³⁰."""
    widest_theta = math.atan2(rings.sin[0], rings.cos[0])
    return 1 + highest_order(lmax, widest_theta, _MAP_DECAY)


def degree_for_means(lmax: int) -> int:
    """Return the ℓ₁ + ℓ₂ + ℓ₃ up to which a grid must be exact, for an integral's mean over skies.

    The mean of a product is as smooth as the mask, so aliasing adds a little noise, and no bias.
    That is true only if the skies were not themselves made with such aliases.
    """
    return min(2 * lmax + _DEGREE_MARGIN, 3 * lmax)


@lru_cache(maxsize=16)
def ring_groups(lmax: int, degree: int | None = None) -> tuple[Rings, ...]:
    """Return the groups of rings that integrate a product of three maps up to `lmax`.

    They run from the equator to the pole, and the last is padded with rings of no area. A `degree`
    of at least 2 lmax asks for a coarser grid, which is exact only up to ℓ₁ + ℓ₂ + ℓ₃ = `degree`.
    """
    degree = min(degree or 3 * lmax, 3 * lmax)
    factor_count = degree / lmax if degree < 3 * lmax else 3
    northern_count = degree // 4 + 1  # 2n Gauss–Legendre rings are exact up to degree 4n − 1

    equator_to_pole = slice(northern_count - 1, None, -1)
    thetas = ducc0.misc.GL_thetas(2 * northern_count)[equator_to_pole]
    ring_areas = ducc0.misc.GL_weights(2 * northern_count, 1)[equator_to_pole]
    padding = (0, -northern_count % GROUP)
    thetas = np.pad(thetas, padding, mode="edge").reshape(-1, GROUP)
    ring_areas = np.pad(ring_areas, padding).reshape(-1, GROUP)

    groups = []
    for theta, ring_area in zip(thetas, ring_areas, strict=True):
        length = _ring_length(lmax, theta[0], factor_count)
        groups.append(Rings(np.cos(theta), np.sin(theta), ring_area / length, length))
    return tuple(groups)


def _ring_length(lmax: int, theta: float, factor_count: float) -> int:
    """Return the number of pixels for a ring at colatitude `theta`, for maps up to `lmax`.

    They resolve each map, and alias no product of `factor_count` maps onto m = 0, to within e⁻³⁰.
    The length suits an FFT, and with the mirror image it fills whole chunks.
    """
    for_one_map = 2 * highest_order(lmax, theta, _MAP_DECAY)
    for_product = factor_count * highest_order(lmax, theta, _FACTOR_DECAY)
    needed = 1 + max(for_one_map, for_product)
    step = CHUNK // 2
    return step * ducc0.fft.good_size(math.ceil(needed / step), True)


def highest_order(lmax: int, theta: float, decay: float) -> int:
    """Return the m at which the harmonics up to `lmax` have fallen by e^−`decay` on a ring.

    At colatitude `theta` they oscillate for m below the turning point lmax sin θ, and beyond it
    they die away like an Airy function. The result is at most `lmax`.
    """
    turning_point = lmax * math.sin(theta)
    airy_tail = (9 / 8 * decay**2 * turning_point * math.cos(theta) ** 2) ** (1 / 3)
    return min(lmax, math.ceil(turning_point + airy_tail) + _ORDER_MARGIN)
