"""The cubic form, whose value is β.

For mode n, with filters f and the legs (a, b, c), spins and weight of each of its terms,

    β_n = Σ_terms weight Σ_ℓ h^{spins} f_a f_b f_c Part Σ_m (ℓ₁ ℓ₂ ℓ₃; m₁ m₂ m₃) a a a,

where Part is the real part for even parity and the imaginary part for odd. The Gaunt integral,
Eq. (3.16) or (4.14), turns the sums into an integral of three filtered maps.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from xmodal.core.alm import alm_size
from xmodal.core.compiled.simd import count_lanes
from xmodal.core.cubic.contraction import Integrator
from xmodal.core.cubic.filter_sums import Stacks, stack_filters
from xmodal.core.cubic.filtered_maps import (
    MOST_SKIES,
    Transform,
    check_shapes,
    count_skies,
    transform_bytes,
)
from xmodal.core.cubic.products import Products, cubic_products, linear_products
from xmodal.core.grids.gauss_legendre import Rings, degree_for_means, ring_groups
from xmodal.core.modes import Modes
from xmodal.core.types import COMPLEX_DTYPES, DTYPES, Complexes, Floats, Precision

_MOST_SUMS_BYTES = 450_000_000  # beyond it, as for a large basis, sums are formed from the a_ℓm


def cubic_form(
    alm: Complexes,
    filters: Floats,
    modes: Modes,
    *,
    weights: Floats | None = None,
    sums: Floats | None = None,
    precision: Precision = "double",
    threads: int = 1,
) -> Floats:
    """The cubic part of β, Eq. (3.20) or (4.18), of each sky; shape (batch, mode).

    Parameters
    ----------
    alm
        Shape (batch, field, lm).
    filters
        Shape (leg, ℓ), zero below ℓ = 2.
    weights
        The inverse covariance, shape (ℓ, field, field), unless `alm` is already weighted by it.
    sums
        Shape (sum, batch). If given, the result is that of these weighted sums of the skies, which
        need no transforms of their own.
    precision
        "single" needs filtered maps with an rms between about 1e-9 and 1e9; `alm` and `filters`
        can have any scale.
    threads
        Number of threads that share the rings.
    """
    check_shapes(alm, filters, modes)
    if not len(alm) or not len(modes):
        return np.zeros((len(alm if sums is None else sums), len(modes)))
    products = cubic_products(modes)
    stacks = stack_filters(filters, products, len(modes.sizes), DTYPES[precision], weights)
    if sums is not None and _sums_bytes(stacks.lmax, products, *sums.shape) <= _MOST_SUMS_BYTES:
        return sum_over_rings(
            partial(_integrate_sums, alm, sums, stacks, products), stacks, threads
        )
    return sum_over_rings(partial(_integrate, alm, sums, stacks, products), stacks, threads)


def trilinear_form(
    alm: Sequence[Complexes],
    filters: Floats,
    modes: Modes,
    *,
    weights: Floats | None = None,
    precision: Precision = "double",
) -> Floats:
    """T(a, b, c) for the skies `alm` = (a, b, c, c′ …); shape (c, mode).

    T is symmetric and linear in each sky, and T(a, a, a) is `cubic_form`. It is for averaging over
    skies, so above lmax 128 it is exact only up to the `degree_for_means`.
    """
    for sky in alm:
        check_shapes(sky[None], filters, modes)
    if len(alm) < 3 or not len(modes):
        return np.zeros((len(alm[2:]), len(modes)))
    products = linear_products(modes)
    stacks = stack_filters(filters, products, len(modes.sizes), DTYPES[precision], weights)
    task = partial(_integrate_across, alm, stacks, products)
    return sum_over_rings(task, stacks, 1, degree_for_means(stacks.lmax)) / 6


def working_memory(
    lmax: int, modes: Modes, batch: int, precision: Precision, *, threads: int = 1
) -> int:
    """A safe estimate of the peak bytes of `cubic_form` or `cubic_gradient`, inputs included."""
    sky = 16 * len(modes.sizes) * alm_size(lmax)
    if not len(modes):
        return 2 * batch * sky
    products = linear_products(modes)
    skies = min(batch, count_skies(lmax, products))
    scaled = skies * sky * np.dtype(DTYPES[precision]).itemsize // 8
    results = batch * (sky + 8 * len(modes))
    thread = results + scaled + transform_bytes(lmax, products, skies) + _plan_bytes(lmax, products)
    return (batch + 1) * sky + threads * thread


def sums_memory(lmax: int, modes: Modes, skies: int, precision: Precision) -> int:
    """The peak bytes of `cubic_form` for the sums of up to three of so many `skies`, less those."""
    if not len(modes):
        return 0
    shared = _sums_bytes(lmax, cubic_products(modes), skies**3 // 4 + 4, skies)
    scaled = (
        skies * np.dtype(COMPLEX_DTYPES[precision]).itemsize * len(modes.sizes) * alm_size(lmax)
    )
    return max(scaled + min(shared, _MOST_SUMS_BYTES), working_memory(lmax, modes, 2, precision))


def across_memory(lmax: int, modes: Modes, skies: int, precision: Precision) -> int:
    """The peak bytes of `trilinear_form` or `bilinear_gradients`, less their `skies`."""
    if not len(modes):
        return 0
    products, number = linear_products(modes), np.dtype(COMPLEX_DTYPES[precision]).itemsize
    each = number * len(modes.sizes) * alm_size(lmax) + transform_bytes(lmax, products, 1)
    return skies * (each + 100 * products.matrix.shape[1]) + _plan_bytes(lmax, products)


def best_batch(lmax: int) -> int:
    """How many maps per call give nearly the best speed within about 2.5 GB for T+E."""
    batch, sky = 2 * MOST_SKIES, 2 * 16 * alm_size(lmax)
    # Input, gradient and one copy of the caller's; the rest is left to the transforms.
    while batch > 1 and 3 * batch * sky > 1.5e9:
        batch //= 2
    return batch


def sum_over_rings(
    task: Callable[[list[Rings]], Any], stacks: Stacks, threads: int, degree: int | None = None
) -> Any:
    """Deal the rings out to threads, and add up their results in a fixed order."""
    lanes, groups = count_lanes(stacks.dtype), ring_groups(stacks.lmax, degree)
    registers = [rings for group in groups for rings in group.split(lanes)]
    threads = min(threads, len(registers))
    if threads <= 1:
        return task(registers)
    # Rings get cheaper towards the pole, so dealing back and forth evens out the work.
    lap = 2 * threads
    shares = [registers[k::lap] + registers[lap - 1 - k :: lap] for k in range(threads)]
    with ThreadPoolExecutor(threads) as pool:
        total, *others = pool.map(task, shares)
    for other in others:
        total += other
    return total


def _integrate(
    alm: Complexes, sums: Floats | None, stacks: Stacks, products: Products, share: list[Rings]
) -> Floats:
    """The part of β that comes from some of the rings."""
    count = len(alm if sums is None else sums)
    transform = Transform(stacks, products, min(count, count_skies(stacks.lmax, products)))
    integrator = Integrator(products, stacks.dtype)
    beta = np.zeros((count, products.matrix.shape[0]))
    given = alm if sums is None else (_weighted_sum(own, alm) for own in sums)
    for skies in transform.load_skies(given, share[0]):
        integrals = integrator.zeros(len(skies))
        for rings in share:
            transform.sum_multipoles(rings)
            for sky, total in enumerate(integrals):
                integrator.add_cubic(transform.make_maps(sky), rings, total)
        beta[skies] = integrator.combine(integrals)
    return beta


def _integrate_sums(
    alm: Complexes, sums: Floats, stacks: Stacks, products: Products, share: list[Rings]
) -> Floats:
    """The same, with the sums formed from the maps of all skies."""
    transform = Transform(stacks, products, len(alm), every_sky=True)
    integrator = Integrator(products, stacks.dtype)
    integrals, sums = integrator.zeros(len(sums)), np.ascontiguousarray(sums, float)
    next(transform.load_skies(alm, share[0]))
    for rings in share:
        transform.sum_multipoles(rings)
        integrator.add_cubic_of_sums(transform.make_all_maps(), sums, rings, integrals)
    return integrator.combine(integrals)


def _integrate_across(
    alm: Sequence[Complexes], stacks: Stacks, products: Products, share: list[Rings]
) -> Floats:
    """Six times the part of `trilinear_form` that comes from some of the rings."""
    transform = Transform(stacks, products, len(alm), every_sky=True)
    integrator = Integrator(products, stacks.dtype, len(alm) - 2)
    integrals = integrator.zeros(len(alm) - 2)
    next(transform.load_skies(alm, share[0]))
    for rings in share:
        transform.sum_multipoles(rings)
        integrator.add_trilinear(transform.make_all_maps(), rings, integrals)
    return integrator.combine(integrals)


def _weighted_sum(weights: Floats, alm: Complexes) -> Complexes:
    return sum(
        (weights[k] * alm[k] for k in np.flatnonzero(weights)), np.zeros(alm.shape[1:], complex)
    )


def _sums_bytes(lmax: int, products: Products, sums: int, skies: int) -> int:
    return skies * transform_bytes(lmax, products, 1) + 24 * sums * products.matrix.nnz


def _plan_bytes(lmax: int, products: Products) -> int:
    """Generous for the tiles, their sums, and the tables over ℓ."""
    return 400 * products.matrix.nnz + 24 * products.matrix.shape[1] + 8192 * lmax + 2**20
