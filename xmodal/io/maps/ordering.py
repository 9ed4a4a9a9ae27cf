"""A test of whether a HEALPix map is RING or NESTED, from the smoothness of its values."""

from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from ducc0.healpix import Healpix_Base

from xmodal.core.types import Floats, Ints

_SAMPLE_COUNT = 2**16
_LOWEST_NSIDE = 4
# A map is at least this many times as rough in the wrong ordering; more at any nside above 8.
_DECISIVE_RATIO = 2
_RATIO_OF_BANDS = 10  # by which a map of whole rings is smoother along them, at least


class OrderingVerdict(Enum):
    """What a map's values say of the ordering in which it was read."""

    RIGHT = auto()
    WRONG = auto()
    UNDECIDED = auto()


class _Neighbourhoods(NamedTuple):
    """The indices of some `pixels` of a map, and of their `neighbours`, shape (pixel, 8)."""

    pixels: Ints
    neighbours: Ints


def is_power_of_two(nside: int) -> bool:
    """Return whether a positive `nside` is a power of 2, as the NESTED ordering requires."""
    return nside.bit_count() == 1


def judge_ordering(
    values: Floats, nside: int, *, read_as: str, ratio: float = _DECISIVE_RATIO
) -> OrderingVerdict:
    """Decide whether a map was read in the right ordering, in which it would be far smoother.

    The differences between neighbouring pixels are compared with what they would be had the file
    been read in the other ordering.

    Parameters
    ----------
    values
        The map after reading, and so in RING order, shape (pixel,).
    read_as
        "ring" or "nested": the ordering that its file was taken to have.
    ratio
        How many times as rough it must be in one ordering as in the other.
    """
    if nside < _LOWEST_NSIDE or not is_power_of_two(nside):
        return OrderingVerdict.UNDECIDED
    as_read, as_other = _neighbourhoods(nside, read_as)
    roughness = _mean_difference(values[as_read.pixels, None], values[as_read.neighbours])
    other_roughness = _mean_difference(values[as_other.pixels, None], values[as_other.neighbours])
    # A band of whole rings is a long run of pixels, which is also compact if it is read as NESTED.
    roughness_along_rings = _mean_difference(values[as_read.pixels], values[as_read.pixels - 1])
    is_zonal = roughness_along_rings < other_roughness / 2

    if roughness > ratio * other_roughness and not is_zonal:
        return OrderingVerdict.WRONG
    has_bands = _RATIO_OF_BANDS * roughness_along_rings < min(roughness, other_roughness)
    if other_roughness > ratio * roughness or has_bands:
        return OrderingVerdict.RIGHT
    return OrderingVerdict.UNDECIDED


@lru_cache(maxsize=1)
def _neighbourhoods(nside: int, read_as: str) -> tuple[_Neighbourhoods, _Neighbourhoods]:
    """Return sampled pixels of a map as it was read, and as the other ordering would put them."""
    base = Healpix_Base(nside, "RING")
    pixels = _sample_pixels(base.npix())
    neighbours = base.neighbors(pixels)
    neighbours = np.where(neighbours < 0, pixels[:, None], neighbours)  # a few have only seven
    reorder = base.ring2nest if read_as == "ring" else base.nest2ring
    as_other = _Neighbourhoods(reorder(pixels), reorder(neighbours))
    return _Neighbourhoods(pixels, neighbours), as_other


def _sample_pixels(pixel_count: int) -> Ints:
    """Return distinct pixels that are spread uniformly over a map, by steps of the golden ratio."""
    fractions = np.arange(_SAMPLE_COUNT) * (5**0.5 - 1) / 2 % 1
    return np.unique((fractions * pixel_count).astype(np.int64))


def _mean_difference(first: Floats, second: Floats) -> float:
    """Return the mean of |first − second|, with NaN counted as zero."""
    return float(np.abs(np.nan_to_num(first) - np.nan_to_num(second)).mean())
