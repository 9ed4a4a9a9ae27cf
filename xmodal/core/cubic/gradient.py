"""The gradient of the cubic form by the a_ℓm, which is the non-Gaussian part of a simulation."""

from functools import partial

import numpy as np

from xmodal.core.cubic.contraction import Gradient
from xmodal.core.cubic.filter_sums import FilterStacks, scale_alm, stack_filters
from xmodal.core.cubic.filtered_maps import Transform, check_shapes, skies_at_once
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
    """Return the gradient g of a sum of modes by the a_ℓm, for each sky.

    With β the `cubic_form`, g is defined by

        δ Σ_n amplitudes_n β_n = Σ_X Σ_ℓ Σ_{m = −ℓ … ℓ} g^X*_ℓm δa^X_ℓm.

    At `alm` = C⁻¹a, g / 18 takes the place of the A of Eq. (3.27) or (4.20) in a simulation. But it
    is shared equally among the three legs, where Eq. (2.5) gives all cross terms to the second
    field.

    Parameters
    ----------
    alm
        The skies, shape (batch, field, lm). The result has the same shape.
    amplitudes
        Shape (mode,).
    filters, modes, precision, threads
        See `cubic_form`.
    """
    check_shapes(alm, filters, modes)
    if not len(alm) or not np.any(amplitudes):
        return np.zeros(alm.shape, complex)
    products = linear_products(modes)
    stacks = stack_filters(filters, products, len(modes.sizes), DTYPES[precision])
    largest = np.max(np.abs(amplitudes))  # divided out, so that single precision suits any scale
    task = partial(_differentiate_skies, alm, stacks, products, amplitudes / largest)
    gradients = sum_over_rings(task, stacks, threads)
    _restore_scale(gradients, largest, stacks)
    return gradients


def bilinear_gradients(
    pair: Complexes,
    filters: Floats,
    modes: Modes,
    amplitudes: Floats,
    *,
    seen: int | None = None,
    precision: Precision = "double",
) -> Complexes:
    """Return [g(a + b) − g(a − b)] / 4, the part of `cubic_gradient` g that mixes two skies.

    It is symmetric and linear in a and in b, and equals g(a) for b = a.

    Parameters
    ----------
    pair
        The skies (a, b), shape (2, field, lm).
    amplitudes
        Shape (result, mode). Each line gives one gradient, and all share the skies' filtered maps.
    seen
        The band limit up to which a `trilinear_form` will measure the gradients; lmax by default.
        The grid is then made exact only for the triangles within that limit. With a still coarser
        grid the two would share aliases, which would bias the mean.
    filters, modes, precision
        See `cubic_form`.

    Returns
    -------
    gradients
        Shape (result, field, lm).
    """
    check_shapes(pair, filters, modes)
    if not np.any(amplitudes):
        return np.zeros((len(amplitudes), *pair.shape[1:]), complex)
    products = linear_products(modes)
    stacks = stack_filters(filters, products, len(modes.sizes), DTYPES[precision])
    largest = np.max(np.abs(amplitudes))  # divided out, so that single precision suits any scale
    task = partial(_differentiate_bilinear, pair, stacks, products, amplitudes / largest)
    measured_lmax = seen or stacks.lmax
    degree = max(3 * measured_lmax, degree_for_means(stacks.lmax))
    gradients = sum_over_rings(task, stacks, 1, degree)
    _restore_scale(gradients, largest / 2, stacks)  # halved, since both orders of a, b were added
    return gradients


def _restore_scale(gradients: Complexes, factor: float, stacks: FilterStacks) -> None:
    """Multiply `gradients` in place by `factor`, and by the scale taken out of the filters.

    The kernels differentiate by the a_ℓm times `stacks.alm_scale`, so this is the chain rule.
    """
    for gradient in gradients:
        scale_alm(gradient, factor * stacks.alm_scale, stacks.lmax + 1, gradient)


def _differentiate_skies(
    alm: Complexes, stacks: FilterStacks, products: Products, amplitudes: Floats, share: list[Rings]
) -> Complexes:
    """Return the contribution of the rings in `share` to `cubic_gradient`; (sky, field, lm).

    Each filtered map is overwritten with the derivative by it, and is transformed back to a_ℓm.
    The longest rings come first in `share`, and so set the orders m that are loaded. The result
    still lacks the factor `stacks.alm_scale`.
    """
    transform = Transform(stacks, products, min(len(alm), skies_at_once(stacks.lmax, products)))
    pixel_gradient = Gradient(products, amplitudes[None], stacks.dtype)
    gradients = np.zeros(alm.shape, complex)
    for batch in transform.load_skies(alm, share[0]):
        for rings in share:
            transform.sum_multipoles(rings)
            for sky in range(len(batch)):
                maps = transform.make_maps(sky)
                pixel_gradient.replace(maps, rings)
                transform.return_maps(sky, maps)
            transform.add_multipoles(gradients[batch.start : batch.stop])
    return gradients


def _differentiate_bilinear(
    two_skies: Complexes,
    stacks: FilterStacks,
    products: Products,
    amplitudes: Floats,
    share: list[Rings],
) -> Complexes:
    """Return the contribution of the rings in `share` to twice the `bilinear_gradients`.

    Each product of two maps takes one factor from either sky, in both orders. The result has shape
    (result, field, lm), and still lacks the factor `stacks.alm_scale`.
    """
    result_count = len(amplitudes)
    transform = Transform(stacks, products, 2, keep_all_maps=True, spare_count=result_count)
    pixel_gradient = Gradient(products, amplitudes, stacks.dtype)
    gradients = np.zeros((result_count, *two_skies.shape[1:]), complex)
    next(transform.load_skies(two_skies, share[0]))  # both skies fit in one batch
    for rings in share:
        transform.sum_multipoles(rings)
        first_maps, second_maps = transform.make_all_maps()
        derivatives = transform.spare_maps()
        pixel_gradient.fill(derivatives, first_maps, second_maps, rings)
        for result, maps in enumerate(derivatives):
            transform.return_maps(result, maps)
        transform.add_multipoles(gradients)
    return gradients
