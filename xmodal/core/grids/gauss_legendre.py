"""The grid on which a product of three maps, as in Eq. (3.20), is integrated exactly.

Gauss–Legendre rings are taken with their mirror images, in *groups* of 16 from the equator to the
pole. A ring at colatitude θ carries no m much above lmax sin θ, so groups get shorter on the way.
The grid is the same on every machine.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import ducc0
import numpy as np

from xmodal.core.types import Floats

GROUP = 16
"""Northern rings in a group."""
CHUNK = 32
"""The pixels of a ring and its mirror image come in chunks of this many."""

_MARGIN_OF_MEANS = 128


class Rings(NamedTuple):
    """Northern rings of `length` points, nearest the equator first, with the area of a pixel."""

    cos: Floats
    sin: Floats
    area: Floats
    length: int

    @property
    def chunks(self) -> int:
        """Chunks of pixels in a ring and its mirror image."""
        return 2 * self.length // CHUNK

    def split(self, lanes: int) -> list["Rings"]:
        """The rings in sets of `lanes`, without the sets that only pad the last group."""
        parts = [slice(k, k + lanes) for k in range(0, np.count_nonzero(self.area), lanes)]
        return [Rings(self.cos[k], self.sin[k], self.area[k], self.length) for k in parts]


def count_orders(lmax: int, rings: Rings) -> int:
    """How many values of m some rings carry, to e⁻³⁰."""
    return 1 + highest_order(lmax, math.atan2(rings.sin[0], rings.cos[0]), 30)


def degree_for_means(lmax: int) -> int:
    """The ℓ₁ + ℓ₂ + ℓ₃ up to which a grid must be exact, for an integral's mean over skies.

    The mean of a product is as smooth as the mask, so what aliases is a little noise, and no bias.
    That holds only if the skies were not themselves made with such aliases.
    """
    return min(2 * lmax + _MARGIN_OF_MEANS, 3 * lmax)


@lru_cache(maxsize=16)
def ring_groups(lmax: int, degree: int | None = None) -> tuple[Rings, ...]:
    """All groups; the last is filled up with rings of no area.

    A coarser grid is exact only up to ℓ₁ + ℓ₂ + ℓ₃ = `degree`, which is at least 2 lmax.
    """
    degree = min(degree or 3 * lmax, 3 * lmax)
    count, factors = degree // 4 + 1, degree / lmax if degree < 3 * lmax else 3
    padding = (0, -count % GROUP)
    thetas = np.pad(ducc0.misc.GL_thetas(2 * count)[count - 1 :: -1], padding, mode="edge")
    areas = np.pad(ducc0.misc.GL_weights(2 * count, 1)[count - 1 :: -1], padding)
    groups = []
    for theta, area in zip(thetas.reshape(-1, GROUP), areas.reshape(-1, GROUP), strict=True):
        length = _ring_length(lmax, theta[0], factors)
        groups.append(Rings(np.cos(theta), np.sin(theta), area / length, length))
    return tuple(groups)


def _ring_length(lmax: int, theta: float, factors: float) -> int:
    """Points that resolve each map, and alias no product of so many `factors`, to e⁻³⁰."""
    needed = 1 + max(2 * highest_order(lmax, theta, 30), factors * highest_order(lmax, theta, 10))
    step = CHUNK // 2
    return step * ducc0.fft.good_size(math.ceil(needed / step), True)


def highest_order(lmax: int, theta: float, decay: float) -> int:
    """The m at which harmonics have fallen by e^−decay, from their Airy tail beyond lmax sin θ."""
    turn = lmax * math.sin(theta)
    tail = (9 / 8 * decay**2 * turn * math.cos(theta) ** 2) ** (1 / 3)
    return min(lmax, math.ceil(turn + tail) + 4)  # the margin covers spin and small m
