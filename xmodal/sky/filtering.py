"""The user's filter of maps, such as one that a ground-based survey's map-making applies."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from xmodal.core.types import Floats
from xmodal.errors import InputError

Filter = Callable[[Floats], Any]
"""Linear, from maps (1 or 3, pixel) in µK and RING order to the same."""

_STOKES = ("T", "Q", "U")
_NONLINEARITY = 1e-3  # well above the rounding of single precision


def filter_maps(function: Filter, maps: Mapping[str, Floats]) -> dict[str, Floats]:
    """The filtered maps. T, Q and U go through it together, and any other map by itself."""
    together = _STOKES if "Q" in maps else ()
    filtered = {k: _call(function, own[None])[0] for k, own in maps.items() if k not in together}
    if together:
        stacked = np.stack([maps.get(name, 0 * maps["Q"]) for name in together])
        filtered |= zip(together, _call(function, stacked), strict=True)
    return {name: filtered[name] for name in maps}


def probe_filter(function: Filter, count: int, pixels: int) -> Floats:
    """Some sums of what a filter makes of `count` fixed maps, once it is found to be linear."""
    first, second = np.random.default_rng(0).normal(0, 100, (2, count, pixels))
    one, other, both = (_call(function, own) for own in (first, second, first - 2 * second))
    if not one.any():
        raise InputError("experiment.filter: it returns zeros for any map")
    if (flaw := np.std(both - one + 2 * other) / np.std(one)) > _NONLINEARITY:
        raise InputError(
            f"experiment.filter: it must be linear and the same in every call, but filter(a - 2b) "
            f"differs from filter(a) - 2 filter(b) by {flaw:.2g} of its size"
        )
    return np.sum(one * (one + first), axis=1)


def _call(function: Filter, maps: Floats) -> Floats:
    try:
        result = np.array(np.ma.filled(function(maps.astype(float)), np.nan), float, ndmin=2)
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
