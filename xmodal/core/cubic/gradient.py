"""The gradient of the cubic form, which is the non-Gaussian part of a simulation."""

from functools import partial

import numpy as np

from xmodal.core.cubic.contraction import Gradient
from xmodal.core.cubic.filter_sums import Stacks, scale_alm, stack_filters
from xmodal.core.cubic.filtered_maps import Transform, check_shapes, count_skies
from xmodal.core.cubic.form import sum_over_rings
from xmodal.core.cubic.products import Products, linear_products
from xmodal.core.grids.gauss_legendre import Rings, degree_for_means
from xmodal.core.modes import Modes
from xmodal.core.types import DTYPES, Complexes, Floats, Precision


def cubic_gradient(
    alm: Complexes,
    filters: Floats,
    modes: Modes,
    amplitudes: Floats,
    *,
    precision: Precision = "double",
    threads: int = 1,
) -> Complexes:
    """g, shaped like `alm`, with δ Σ_n amplitudes_n β_n = Σ_{X, ℓ, m = −ℓ…ℓ} g* δa.

    `amplitudes` has shape (mode,), and the other arguments are as for `cubic_form`. At
    `alm` = C⁻¹a, g / 18 does the work of the A of Eq. (3.27) or (4.20) in a simulation, but is
    shared evenly among the three legs, where Eq. (2.5) gives all cross terms to the second field.
    """
    check_shapes(alm, filters, modes)
    if not len(alm) or not np.any(amplitudes):
        return np.zeros(alm.shape, complex)
    products, largest = linear_products(modes), np.max(np.abs(amplitudes))
    stacks = stack_filters(filters, products, len(modes.sizes), DTYPES[precision])
    task = partial(_differentiate, alm, stacks, products, amplitudes / largest)
    return _rescale(sum_over_rings(task, stacks, threads), largest, stacks)


def bilinear_gradients(
    pair: Complexes,
    filters: Floats,
    modes: Modes,
    amplitudes: Floats,
    *,
    seen: int | None = None,
    precision: Precision = "double",
) -> Complexes:
    """[g(a + b) − g(a − b)] / 4, where g is `cubic_gradient`, for the `pair` of skies (a, b).

    There is one for each row of `amplitudes` (row, mode), and all share the filtered maps of the
    pair. The shape is (row, field, lm).

    If a `trilinear_form` is to measure them only up to the band limit `seen`, the grid need be
    exact only for its triangles. With less, the two would share aliases, and bias the mean.
    """
    check_shapes(pair, filters, modes)
    if not np.any(amplitudes):
        return np.zeros((len(amplitudes), *pair.shape[1:]), complex)
    products, largest = linear_products(modes), np.max(np.abs(amplitudes))
    stacks = stack_filters(filters, products, len(modes.sizes), DTYPES[precision])
    task = partial(_differentiate_across, pair, stacks, products, amplitudes / largest)
    degree = max(3 * (seen or stacks.lmax), degree_for_means(stacks.lmax))
    return _rescale(sum_over_rings(task, stacks, 1, degree), largest / 2, stacks)


def _rescale(gradients: Complexes, factor: float, stacks: Stacks) -> Complexes:
    for sky in gradients:
        scale_alm(sky, factor * stacks.scale, stacks.lmax + 1, sky)
    return gradients


def _differentiate(
    alm: Complexes, stacks: Stacks, products: Products, amplitudes: Floats, share: list[Rings]
) -> Complexes:
    """The part of the gradient that comes from some of the rings, over `stacks.scale`."""
    transform = Transform(stacks, products, min(len(alm), count_skies(stacks.lmax, products)))
    in_pixels = Gradient(products, amplitudes[None], stacks.dtype)
    gradient = np.zeros(alm.shape, complex)
    for skies in transform.load_skies(alm, share[0]):
        for rings in share:
            transform.sum_multipoles(rings)
            for sky in range(len(skies)):
                maps = transform.make_maps(sky)
                in_pixels.replace(maps, rings)
                transform.return_maps(sky, maps)
            transform.add_multipoles(gradient[skies.start : skies.stop])
    return gradient


def _differentiate_across(
    pair: Complexes, stacks: Stacks, products: Products, amplitudes: Floats, share: list[Rings]
) -> Complexes:
    """The same, from products with one factor of each sky."""
    transform = Transform(stacks, products, 2, every_sky=True, results=len(amplitudes))
    in_pixels = Gradient(products, amplitudes, stacks.dtype)
    gradients = np.zeros((len(amplitudes), *pair.shape[1:]), complex)
    next(transform.load_skies(pair, share[0]))
    for rings in share:
        transform.sum_multipoles(rings)
        (first, second), results = transform.make_all_maps(), transform.spare_maps()
        in_pixels.fill(results, first, second, rings)
        for row, maps in enumerate(results):
            transform.return_maps(row, maps)
        transform.add_multipoles(gradients)
    return gradients
