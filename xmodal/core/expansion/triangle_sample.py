"""An importance sample of the parity-even triangles of multipoles, for sums of smooth functions."""

import numpy as np

from xmodal.core.expansion.geometry import geometric_weight
from xmodal.core.types import Floats, Ints

# The sampling density is an equal mixture of 1 / (shortest^a longest^b) for these (a, b). They suit
# equilateral shapes, squeezed ones, and those that lie at low multipoles.
_DENSITY_POWERS = (0, 0), (1, 1), (2, 0), (2, 1)
_SMALLEST_NORM = 1e-300  # avoids 0 / 0 where the range has no triangle
_RESCALING_STEPS = 8


def sample_triangles(lmin: int, lmax: int, count: int) -> tuple[Ints, Floats]:
    """Choose about `count` even triangles ℓ₁ ≥ ℓ₂ ≥ ℓ₃, or all of them if there are no more.

    The choice is deterministic.

    Returns
    -------
    ells
        Shape (3, triangle).
    weights
        Shape (triangle,). For a symmetric f, Σ weights × f(ells) estimates the sum of G² f over all
        triangles in all orderings, where G is the `geometric_weight`.
    """
    # List the triangles by their pair of shortest and longest sides. For each pair, the middle
    # side takes every second value from `top_middle` down.
    shortest, longest = (index + lmin for index in np.triu_indices(lmax + 1 - lmin))
    top_middle = longest - shortest % 2
    middle_counts = np.maximum((top_middle - np.maximum(shortest, longest - shortest)) // 2 + 1, 0)
    density = _mixture_density(shortest, longest, middle_counts)
    probability = _inclusion_probabilities(density, middle_counts, count)

    # Systematic sampling: evenly spaced draws along the list take no triangle twice, and leave no
    # gap. Each triangle occupies a length equal to its probability.
    pair_ends = np.cumsum(probability * middle_counts)
    draws = np.arange(0.5, pair_ends[-1])
    pair = np.searchsorted(pair_ends, draws)
    steps_down = (pair_ends[pair] - draws) // probability[pair]
    steps_down = np.minimum(steps_down, middle_counts[pair] - 1).astype(int)
    ells = np.array([longest[pair], top_middle[pair] - 2 * steps_down, shortest[pair]])

    side_changes = np.count_nonzero(np.diff(ells, axis=0), axis=0)
    ordering_counts = np.array([1, 3, 6])[side_changes]
    geometry = [geometric_weight("even", *triangle[:, None]).item() for triangle in ells.T]
    return ells, ordering_counts * np.square(geometry) / probability[pair]


def _mixture_density(shortest: Ints, longest: Ints, middle_counts: Ints) -> Floats:
    """Return the relative sampling density of a triangle, for each pair of its outer sides."""
    components = []
    for shortest_power, longest_power in _DENSITY_POWERS:
        component = 1.0 / shortest**shortest_power / longest**longest_power
        component /= max(float(component @ middle_counts), _SMALLEST_NORM)
        components.append(component)
    return np.sum(components, axis=0)


def _inclusion_probabilities(density: Floats, middle_counts: Ints, count: int) -> Floats:
    """Return probabilities that follow `density` up to 1, and that select about `count` triangles.

    Each entry applies to `middle_counts` triangles.
    """
    if middle_counts.sum() <= count:
        return np.ones(density.size)
    factor = count / (density @ middle_counts)
    for _ in range(_RESCALING_STEPS):  # make up for what the cap at 1 removes
        expected_count = np.minimum(factor * density, 1) @ middle_counts
        factor *= count / expected_count
    return np.minimum(factor * density, 1)
