"""Whether a HEALPix mask or map of hits is in the ordering that it is read in, by its values."""

import numpy as np
from ducc0.healpix import Healpix_Base

from xmodal.core.types import Floats

_SAMPLES = 2**16
_ROUGHER = 2  # times as rough in the wrong ordering; more at any nside above 8


def fits_ordering(values: Floats, nside: int, *, read_as: str) -> bool | None:
    """True if a RING map is far smoother than had it been `read_as` the other ordering.

    False if it is far rougher, and None where the values do not tell.
    """
    if nside < 4 or nside & (nside - 1):
        return None
    base, size = Healpix_Base(nside, "RING"), values.size
    pixels = np.unique((np.arange(_SAMPLES) * (5**0.5 - 1) / 2 % 1 * size).astype(np.int64))
    around = base.neighbors(pixels)
    around = np.where(around < 0, pixels[:, None], around)
    other = base.ring2nest if read_as == "ring" else base.nest2ring

    def roughness(first: Floats, second: Floats) -> float:
        return float(np.abs(np.nan_to_num(first) - np.nan_to_num(second)).mean())

    own = roughness(values[pixels, None], values[around])
    others = roughness(values[other(pixels), None], values[other(around)])
    # A band of whole rings is a long run of pixels, which is also compact if it is read as NESTED.
    is_zonal = roughness(values[pixels], values[pixels - 1]) < others / 2
    if own > _ROUGHER * others and not is_zonal:
        return False
    return True if others > _ROUGHER * own else None
