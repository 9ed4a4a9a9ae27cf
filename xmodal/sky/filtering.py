"""The user's filter of maps, such as one that a ground-based survey's map-making applies."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from xmodal.core.grids.pixels import Pixelisation
from xmodal.core.types import Floats
from xmodal.errors import InputError

_STOKES = ("T", "Q", "U")
_NONLINEARITY = 1e-3  # well above the rounding of single precision


@dataclass(frozen=True)
class Filter:
    """A linear `function` from maps in µK to the same.

    It takes HEALPix maps as (1 or 3, pixel) in RING order, and CAR maps as (1 or 3, row, column).
    """

    function: Callable[[Floats], Any]
    pixelisation: Pixelisation

    def __call__(self, maps: Floats) -> Floats:
        """Filter maps (1 or 3, pixel) on the grid."""
        return self.pixelisation.from_image(_call(self.function, self.pixelisation.to_image(maps)))


def filter_maps(function: Filter, maps: Mapping[str, Floats]) -> dict[str, Floats]:
    """The filtered maps. T, Q and U go through it together, and any other map by itself."""
    together = _STOKES if "Q" in maps else ()
    filtered = {k: function(own[None])[0] for k, own in maps.items() if k not in together}
    if together:
        stacked = np.stack([maps.get(name, 0 * maps["Q"]) for name in together])
        filtered |= zip(together, function(stacked), strict=True)
    return {name: filtered[name] for name in maps}


def probe_filter(function: Filter, count: int) -> Floats:
    """Some sums of what a filter makes of `count` fixed maps, once it is found to be linear."""
    pixels = function.pixelisation.grid.pixels
    first, second = np.random.default_rng(0).normal(0, 100, (2, count, pixels))
    one, other, both = map(function, (first, second, first - 2 * second))
    if not one.any():
        raise InputError("experiment.filter: it returns zeros for any map")
    if (flaw := np.std(both - one + 2 * other) / np.std(one)) > _NONLINEARITY:
        raise InputError(
            f"experiment.filter: it must be linear and the same in every call, but filter(a - 2b) "
            f"differs from filter(a) - 2 filter(b) by {flaw:.2g} of its size"
        )
    return np.sum(one * (one + first), axis=1)


def _call(function: Callable[[Floats], Any], maps: Floats) -> Floats:
    try:
        result = np.array(
            np.ma.filled(function(maps.astype(float)), np.nan), float, ndmin=maps.ndim
        )
    except Exception as error:
        raise InputError(
            f"experiment.filter fails on maps of shape {maps.shape}: "
            f"{type(error).__name__}: {error}"
        ) from error
    if result.shape != maps.shape:
        raise InputError(
            f"experiment.filter: given maps of shape {maps.shape}, it must return the same shape, "
            f"not {result.shape}"
        )
    if not (abs(result) < 1e29).all():
        raise InputError("experiment.filter: it returns NaN or UNSEEN; give such pixels as zero")
    return result
