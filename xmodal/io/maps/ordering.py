"""A test of whether a HEALPix map is RING or NESTED, from the smoothness of its values."""

from enum import Enum, auto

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
    base = Healpix_Base(nside, "RING")
    pixels = _sample_pixels(values.size)
    neighbours = base.neighbors(pixels)
    neighbours = np.where(neighbours < 0, pixels[:, None], neighbours)  # a few have only seven
    reorder = base.ring2nest if read_as == "ring" else base.nest2ring

    roughness = _mean_difference(values[pixels, None], values[neighbours])
    other_roughness = _mean_difference(values[reorder(pixels), None], values[reorder(neighbours)])
    # A band of whole rings is a long run of pixels, which is also compact if it is read as NESTED.
    roughness_along_rings = _mean_difference(values[pixels], values[pixels - 1])
    is_zonal = roughness_along_rings < other_roughness / 2

    if roughness > ratio * other_roughness and not is_zonal:
        return OrderingVerdict.WRONG
    has_bands = _RATIO_OF_BANDS * roughness_along_rings < min(roughness, other_roughness)
    if other_roughness > ratio * roughness or has_bands:
        return OrderingVerdict.RIGHT
    return OrderingVerdict.UNDECIDED


def _sample_pixels(pixel_count: int) -> Ints:
    """Return distinct pixels that are spread uniformly over a map, by steps of the golden ratio."""
    fractions = np.arange(_SAMPLE_COUNT) * (5**0.5 - 1) / 2 % 1
    return np.unique((fractions * pixel_count).astype(np.int64))


def _mean_difference(first: Floats, second: Floats) -> float:
    """Return the mean of |first − second|, with NaN counted as zero."""
    return float(np.abs(np.nan_to_num(first) - np.nan_to_num(second)).mean())
