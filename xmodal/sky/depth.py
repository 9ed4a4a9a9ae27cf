"""How deeply the sky is observed, as a few uniform patches.

The *depth* of a pixel is its mask over its relative noise variance. With optimal weighting each
patch informs about as much as a whole sky of its depth would, times its area.
"""

from collections.abc import Iterable

import numpy as np

from xmodal.core.grids.grid import Grid
from xmodal.core.types import Floats, Ints

_SAMPLES = 2**16
_SPREAD = 1e-3  # the variance of √(depth / the greatest) that needs no more patches
_DEEPEST = 4  # times the depth that all but a thousandth of the observed pixels stay below
_POWER = 1.5  # information goes as depth to a power from 0 to 3


def depth_patches(
    depths: Iterable[Floats], grid: Grid, limit: int
) -> tuple[Floats, Floats, Floats]:
    """Areas (patch,), whether a field is seen (patch, field), and its relative noise there.

    `depths` has a map for each field. The patch that varies most is halved until there are `limit`.
    """
    pixels, share = _sample(grid)
    samples = np.array([own[pixels] for own in depths], float)
    top = np.c_[[_greatest(own) for own in samples]]
    samples = np.minimum(samples, _DEEPEST * top)
    features = np.where(samples > 0, np.sqrt(samples / top), -1)
    observed = np.flatnonzero(samples.any(axis=0))
    patches = [observed]
    while True:
        spreads = np.array([len(own) * features[:, own].var(axis=1) for own in patches])
        if len(patches) == limit or spreads.sum() <= _SPREAD * len(observed):
            break
        patch, field = np.unravel_index(spreads.argmax(), spreads.shape)
        own = patches.pop(patch)
        values = features[field, own]
        is_low = values < (0 if values.min() < 0 else values.mean())
        patches += [own[is_low], own[~is_low]]
    depth = np.array([np.mean(samples[:, own] ** _POWER, axis=1) for own in patches]) ** (
        1 / _POWER
    )
    area = np.array([len(own) for own in patches]) * share
    return area, 1.0 * (depth > 0), 1 / np.where(depth > 0, depth, 1)


def typical_noise(area: Floats, seen: Floats, noise: Floats) -> Floats:
    """The relative noise of each field where most of the information is, were all of it noise."""
    weight = area[:, None] * seen / noise.clip(1e-30) ** 3
    total = weight.sum(axis=0)
    return np.divide((weight * noise).sum(axis=0), total, out=np.ones_like(total), where=total > 0)


def _greatest(depth: Floats) -> float:
    known = depth[(depth > 0) & np.isfinite(depth)]
    return float(np.quantile(known, 0.999)) if known.size else 1.0


def _sample(grid: Grid) -> tuple[Ints, float]:
    """Pixels at no regular spacing, and the share of the sphere that each stands for."""
    if grid.nside and grid.pixels <= _SAMPLES:
        return np.arange(grid.pixels), 1 / grid.pixels
    edges = np.r_[0, np.cumsum(grid.size * (grid.area / grid.area.max()))]
    jitter = np.arange(_SAMPLES) * (5**0.5 - 1) / 2 % 1
    places = (np.arange(_SAMPLES) + jitter) * (edges[-1] / _SAMPLES)
    pixels = np.interp(places, edges, np.r_[grid.start, grid.pixels]).astype(int)
    return pixels, edges[-1] / grid.sphere / _SAMPLES
