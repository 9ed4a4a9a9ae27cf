"""A sample of the even triangles of multipoles, over which any smooth sum can be taken."""

import numpy as np

from xmodal.core.expansion.geometry import geometric_weight
from xmodal.core.types import Floats, Ints

# Powers of the shortest and the longest side that a triangle's chance falls with. They suit
# equilateral shapes, squeezed ones, and those that lie at low multipoles.
_DENSITIES = (0, 0), (1, 1), (2, 0), (2, 1)


def sample_triangles(lmin: int, lmax: int, count: int) -> tuple[Ints, Floats]:
    """About `count` triangles ℓ₁ ≥ ℓ₂ ≥ ℓ₃, shape (3, triangle), or all if there are no more.

    With the weights that are returned they stand for the sum of G² over all orderings.
    """
    shortest, longest = (own + lmin for own in np.triu_indices(lmax + 1 - lmin))
    # The middle side takes every second value from `highest` down.
    highest = longest - shortest % 2
    choices = np.maximum((highest - np.maximum(shortest, longest - shortest)) // 2 + 1, 0)
    densities = (1.0 / shortest**a / longest**b for a, b in _DENSITIES)
    density = np.sum([own / max(own @ choices, 1e-300) for own in densities], axis=0)
    chance = _capped(density, choices, count)
    # Evenly spaced draws along the list of all triangles take none twice, and leave no gap.
    ends = np.cumsum(chance * choices)
    draws = np.arange(0.5, ends[-1])
    pair = np.searchsorted(ends, draws)
    step = np.minimum((ends[pair] - draws) // chance[pair], choices[pair] - 1).astype(int)
    ells = np.array([longest[pair], highest[pair] - 2 * step, shortest[pair]])
    orders = np.array([1, 3, 6])[np.count_nonzero(np.diff(ells, axis=0), axis=0)]
    geometry = [geometric_weight("even", *own[:, None]).item() for own in ells.T]
    return ells, orders * np.square(geometry) / chance[pair]


def _capped(density: Floats, choices: Ints, count: int) -> Floats:
    """Chances that follow `density` up to 1, and that add up to `count`."""
    if choices.sum() <= count:
        return np.ones(density.size)
    factor = count / (density @ choices)
    for _ in range(8):
        factor *= count / (np.minimum(factor * density, 1) @ choices)
    return np.minimum(factor * density, 1)
