"""Families of the q of Eq. (3.4) on one field's multipoles, shape (function, ℓ in range)."""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import BSpline

from xmodal.core.linalg import orthonormal_rows
from xmodal.core.types import Floats


def legendre(lmin: int, lmax: int, size: int) -> Floats:
    """Polynomials of degree below `size`, orthonormal on the integers of the range."""
    x = np.linspace(-1, 1, lmax - lmin + 1)
    rows = np.full((1, x.size), x.size**-0.5)
    # Arnoldi's recurrence stays accurate up to a complete basis; P_n(x) itself does not.
    for _ in range(1, min(size, x.size)):
        row = x * rows[-1]
        for _ in range(2):
            row -= (rows @ row) @ rows
        rows = np.vstack([rows, row / np.linalg.norm(row)])
    return rows


def fourier(lmin: int, lmax: int, size: int) -> Floats:
    """cos(π n x) with x from 0 to 1 across the range: a Fourier series with no jump at the ends."""
    count = lmax - lmin + 1
    x = (np.arange(count) + 0.5) / count
    return orthonormal_rows(np.cos(np.pi * np.arange(min(size, count))[:, None] * x))


def bins(lmin: int, lmax: int, edges: Sequence[int]) -> Floats:
    """Top hats on edges[i] ≤ ℓ < edges[i+1], the last including its upper edge; none is empty."""
    ell = np.arange(lmin, lmax + 1)
    index = np.searchsorted(edges[:-1], ell, side="right") - 1
    hats = (index == np.arange(len(edges) - 1)[:, None]) & (ell <= edges[-1])
    return orthonormal_rows(hats.astype(float))


def graded_edges(lmin: int, lmax: int, count: int) -> list[int]:
    """Edges of `count` bins, or one per multipole: logarithmic at low ℓ, linear at high ℓ."""
    count = min(count, lmax - lmin + 1)
    # They are evenly spaced in a coordinate that is part ln ℓ and part ℓ.
    ell = np.geomspace(lmin, lmax + 1, 2000)
    stretched = 0.3 * np.linspace(0, 1, ell.size) + 0.7 * (ell - lmin) / (lmax + 1 - lmin)
    edges = np.rint(np.interp(np.linspace(0, 1, count + 1), stretched, ell)).astype(int)
    steps = np.arange(count + 1)
    return [int(edge) for edge in np.maximum.accumulate(edges - steps) + steps]


def splines(lmin: int, lmax: int, size: int) -> Floats:
    """Cubic B-splines on graded knots, or every multipole by itself where `size` allows."""
    ell = np.arange(lmin, lmax + 1.0)
    if size >= ell.size:
        return np.eye(ell.size)
    knots = np.pad(np.array(graded_edges(lmin, lmax, size - 3)) - 0.5, 3, mode="edge")
    return orthonormal_rows(BSpline.design_matrix(ell, knots, 3).toarray().T)
