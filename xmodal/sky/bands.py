"""Bands of multipoles, for smoothing the spectrum of one sky."""

import numpy as np

from xmodal.core.types import Floats, Ints


def band_edges(lmin: int, lmax: int) -> Ints:
    """First ℓ of each band, then lmax + 1. Bands are about a fifth of ℓ wide, and at least 3."""
    edges = [lmax + 1]
    while edges[-1] > lmin:
        lower = edges[-1] - max(3, edges[-1] // 6)
        edges.append(lower if lower >= lmin + 2 else lmin)
    return np.array(edges[::-1])


def band_means(values: Floats, edges: Ints) -> Floats:
    """The mean of `values`, which start at ℓ = 0, over the modes of each band."""
    modes = 2 * np.arange(edges[-1]) + 1
    return np.add.reduceat(modes * values[: edges[-1]], edges[:-1]) / np.diff(edges**2)
