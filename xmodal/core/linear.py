"""The linear term, band by band in pixel space, at a cost of O(simulations + maps)."""

import math
from collections.abc import Iterable

import numpy as np

from xmodal.core.modes import Modes
from xmodal.core.products import linear_products
from xmodal.core.transform import grid_shape, multiply_pairs, ring_band, synthesize
from xmodal.core.types import Complexes, Floats, Precision

PAIR_LAYOUT = 0


def count_bands(lmax: int, modes: Modes) -> int:
    """Number of bands, such that the pair sums of each take at most about 400 MB."""
    rings, points = grid_shape(lmax)
    pairs = linear_products(modes).shape[0] if len(modes) else 1
    return min(rings, math.ceil(8 * pairs * rings * points / 4e8))


def pair_sums(
    batches: Iterable[Complexes],
    filters: Floats,
    modes: Modes,
    band: int,
    *,
    precision: Precision = "double",
) -> Floats:
    """Σ M_a M_b over all maps, on the pixels of one band."""
    lmax, products = filters.shape[1] - 1, linear_products(modes)
    geometry, area = ring_band(lmax, band, count_bands(lmax, modes))
    sums = np.zeros((products.shape[0], len(area)))
    for alm in batches:
        for sky in alm:
            sums += multiply_pairs(synthesize(sky, filters, products, geometry), products)
    return sums


def linear_form(
    pairs: Floats,
    alm: Complexes,
    filters: Floats,
    modes: Modes,
    band: int,
    *,
    precision: Precision = "double",
) -> Floats:
    """One band's share of the linear term, shape (batch, mode)."""
    lmax, products = filters.shape[1] - 1, linear_products(modes)
    geometry, area = ring_band(lmax, band, count_bands(lmax, modes))
    integrals = [pairs @ (synthesize(sky, filters, products, geometry) * area).T for sky in alm]
    return np.array([products.matrix @ integral.ravel() for integral in integrals])
