"""The cubic form: β is its value, and the non-Gaussian part of a simulation its gradient."""

import numpy as np

from xmodal.core.alm import alm_size
from xmodal.core.linear import count_bands
from xmodal.core.modes import Modes
from xmodal.core.products import cubic_products
from xmodal.core.transform import add_adjoint, multiply_pairs, ring_band, synthesize
from xmodal.core.types import Complexes, Floats, Precision


def cubic_form(
    alm: Complexes,
    filters: Floats,
    modes: Modes,
    *,
    precision: Precision = "double",
    threads: int = 1,
) -> Floats:
    """β, shape (batch, mode), from `alm` (batch, field, lm) and `filters` (leg, ℓ)."""
    beta = np.zeros((len(alm), len(modes)))
    if not len(modes):
        return beta
    lmax, products = filters.shape[1] - 1, cubic_products(modes)
    bands = count_bands(lmax, modes)
    for band in range(bands):
        geometry, area = ring_band(lmax, band, bands)
        for sky, total in zip(alm, beta, strict=True):
            rows = synthesize(sky, filters, products, geometry)
            total += products.matrix @ (multiply_pairs(rows, products) @ (rows * area).T).ravel()
    return beta


def cubic_gradient(
    alm: Complexes,
    filters: Floats,
    modes: Modes,
    amplitudes: Floats,
    *,
    precision: Precision = "double",
    threads: int = 1,
) -> Complexes:
    """g, shape (batch, field, lm), with δ Σ_n amplitudes_n β_n = Σ_{X ℓ, m = −ℓ…ℓ} g* δa."""
    gradient = np.zeros(alm.shape, complex)
    if not len(modes):
        return gradient
    lmax, products = filters.shape[1] - 1, cubic_products(modes)
    coupling = (products.matrix.T @ amplitudes).reshape(products.shape)
    bands = count_bands(lmax, modes)
    for band in range(bands):
        geometry, area = ring_band(lmax, band, bands)
        for sky, total in zip(alm, gradient, strict=True):
            rows = synthesize(sky, filters, products, geometry)
            slopes = coupling.T @ multiply_pairs(rows, products)
            partners = coupling @ rows
            for pair, k in zip(*np.nonzero(products.signs), strict=True):
                a, b = products.factors[pair, k]
                slopes[a] += products.signs[pair, k] * partners[pair] * rows[b]
                slopes[b] += products.signs[pair, k] * partners[pair] * rows[a]
            add_adjoint(total, slopes * area, filters, products, geometry)
    return gradient


def working_memory(lmax: int, modes: Modes, batch: int, precision: Precision) -> int:
    """A safe estimate of the peak bytes of `cubic_form` or `cubic_gradient`, inputs included."""
    return 16 * alm_size(lmax) * (2 * batch * len(modes.sizes) + 4) + 1_200_000_000


def best_batch(lmax: int) -> int:
    """How many maps per call give nearly the best speed within about 2.5 GB for T+E."""
    return 8 if lmax <= 1000 else 4 if lmax <= 2500 else 1
