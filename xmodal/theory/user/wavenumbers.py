"""Triangles of wavenumbers on which a user's primordial shape is sampled, to tell it from others.

Stores contain digests and sketches of those samples, so the triangles must never change.
"""

import numpy as np

from xmodal.core.types import Floats

# In 1/Mpc. Along lines the wavenumbers are spaced logarithmically at first, and then by less than
# one multipole.
_SMALLEST_K = 1e-5
_END_OF_LOGARITHMIC_K = 5e-3
_LOGARITHMIC_K_COUNT = 512
_LINEAR_K_STEP = 5e-5

_SCATTERED_ROWS = (512, 128)  # the rows for each of two spacings, and the triangles in a row
_MOST_SQUEEZED = 1e-3  # the shortest side over the longest; beyond it, many formulae lose digits


def triangles_on_lines(largest_k: float) -> Floats:
    """Return triangles through wavenumbers less than a multipole apart; shape (side, row, 3).

    The wavenumber of each row, up to `largest_k`, is the longest side of an equilateral and of a
    flattened triangle, and the shortest of a squeezed one.
    """
    low_k = np.geomspace(_SMALLEST_K, _END_OF_LOGARITHMIC_K, _LOGARITHMIC_K_COUNT, endpoint=False)
    high_k = np.arange(_END_OF_LOGARITHMIC_K, largest_k, _LINEAR_K_STEP)
    k = np.concatenate([low_k, high_k])
    shorter = (0.6 * k).clip(_SMALLEST_K)
    longer = np.sqrt(k * largest_k)

    # The columns are the equilateral, the flattened and the squeezed triangle.
    k1 = np.column_stack([k, k, longer])
    k2 = np.column_stack([k, shorter, longer])
    k3 = np.column_stack([k, shorter, k])
    return np.array([k1, k2, k3])


def scattered_triangles(largest_k: float) -> Floats:
    """Return triangles of all sizes and shapes, from a fixed seed; shape (side, row, triangle).

    Those of a row have nearly the same longest side, which is spread evenly in log k for half of
    the rows, and in k for the others. The shortest side is likewise spread in two ways.
    """
    random = np.random.RandomState(0)  # whose stream is the same in every version of numpy
    row_count, row_length = _SCATTERED_ROWS
    position = (np.arange(row_count)[:, None] + random.uniform(size=_SCATTERED_ROWS)) / row_count
    logarithmic = _SMALLEST_K * (largest_k / _SMALLEST_K) ** position
    linear = _SMALLEST_K + (largest_k - _SMALLEST_K) * position
    longest = np.concatenate([logarithmic, linear])

    least = np.maximum(_MOST_SQUEEZED * longest, _SMALLEST_K)
    fraction = random.uniform(size=longest.shape)
    is_logarithmic = np.arange(row_length) % 4 == 0
    shortest = np.where(
        is_logarithmic, least * (longest / least) ** fraction, least + (longest - least) * fraction
    )
    middle = random.uniform(np.maximum(shortest, longest - shortest), longest)
    return np.array([longest, middle, shortest])
