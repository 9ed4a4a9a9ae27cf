"""Families of basis functions, the q of Eq. (3.4), on the multipoles of one field.

Each family is returned as orthonormal rows, shape (function, ℓ), with ℓ from lmin to lmax. It never
has more functions than there are multipoles.
"""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import BSpline

from xmodal.core.linalg import orthonormal_rows
from xmodal.core.types import Floats

# Graded edges are evenly spaced in a coordinate that is part ln ℓ and part ℓ, with these weights.
_LOGARITHMIC_WEIGHT = 0.3
_LINEAR_WEIGHT = 0.7
_COORDINATE_SAMPLES = 2000
_SPLINE_DEGREE = 3


def legendre(lmin: int, lmax: int, size: int) -> Floats:
    """Return the polynomials of degree below `size` that are orthonormal on ℓ = lmin … lmax."""
    x = np.linspace(-1, 1, lmax - lmin + 1)
    rows = np.full((1, x.size), x.size**-0.5)
    # Arnoldi's recurrence stays accurate up to a complete basis; P_n(x) itself does not.
    for _degree in range(1, min(size, x.size)):
        row = x * rows[-1]
        for _ in range(2):  # projecting twice is enough to reach rounding error
            row -= (rows @ row) @ rows
        rows = np.vstack([rows, row / np.linalg.norm(row)])
    return rows


def fourier(lmin: int, lmax: int, size: int) -> Floats:
    """Return the normalised cos(π n x) for n < `size`, where x runs from 0 to 1 across the range.

    Unlike a periodic Fourier series, a cosine series has no jump at the ends.
    """
    ell_count = lmax - lmin + 1
    x = (np.arange(ell_count) + 0.5) / ell_count
    n = np.arange(min(size, ell_count))[:, None]
    return orthonormal_rows(np.cos(np.pi * n * x))


def bins(lmin: int, lmax: int, edges: Sequence[int]) -> Floats:
    """Return normalised top hats on edges[i] ≤ ℓ < edges[i+1].

    The last bin includes its upper edge. Bins without a multipole in the range are left out.
    """
    ell = np.arange(lmin, lmax + 1)
    bin_of_ell = np.searchsorted(edges[:-1], ell, side="right") - 1
    is_in_bin = (bin_of_ell == np.arange(len(edges) - 1)[:, None]) & (ell <= edges[-1])
    return orthonormal_rows(is_in_bin.astype(float))


def graded_edges(lmin: int, lmax: int, count: int) -> list[int]:
    """Return the edges of `count` bins that are logarithmic at low ℓ and linear at high ℓ.

    The edges run from lmin to lmax + 1. There is at most one bin for each multipole.
    """
    count = min(count, lmax - lmin + 1)
    ell = np.geomspace(lmin, lmax + 1, _COORDINATE_SAMPLES)
    logarithmic_part = _LOGARITHMIC_WEIGHT * np.linspace(0, 1, ell.size)
    linear_part = _LINEAR_WEIGHT * (ell - lmin) / (lmax + 1 - lmin)
    coordinate = logarithmic_part + linear_part
    edges = np.rint(np.interp(np.linspace(0, 1, count + 1), coordinate, ell)).astype(int)
    # Push coinciding edges upwards, so that each exceeds the one before by at least 1.
    index = np.arange(count + 1)
    distinct_edges = np.maximum.accumulate(edges - index) + index
    return [int(edge) for edge in distinct_edges]


def splines(lmin: int, lmax: int, size: int) -> Floats:
    """Return `size` orthonormalised cubic B-splines, with knots at the `graded_edges`.

    The knots are spaced logarithmically at low ℓ and linearly at high ℓ. The shape is (function,
    ℓ from lmin to lmax). `size` must exceed 3, unless it allows a function for every multipole, in
    which case the result is the identity matrix.
    """
    ell = np.arange(lmin, lmax + 1.0)
    if size >= ell.size:
        return np.eye(ell.size)
    breakpoints = np.array(graded_edges(lmin, lmax, size - _SPLINE_DEGREE)) - 0.5
    knots = np.pad(breakpoints, _SPLINE_DEGREE, mode="edge")
    return orthonormal_rows(BSpline.design_matrix(ell, knots, _SPLINE_DEGREE).toarray().T)
