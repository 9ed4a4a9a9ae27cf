"""The cubic form of the a_ℓm, whose value is the cubic term of β, and the memory that it needs.

For mode n, with filters f and the legs (a, b, c), spins and weight of each of its terms,

    β_n = Σ_terms weight Σ_ℓ h^{spins} f_a f_b f_c Part Σ_m (ℓ₁ ℓ₂ ℓ₃; m₁ m₂ m₃) a a a,

where Part is the real part for even parity and the imaginary part for odd. The Gaunt integral,
Eq. (3.16) or (4.14), turns the sums into an integral of three filtered maps over the sphere.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

import numpy as np

from xmodal.core.alm import alm_size
from xmodal.core.compiled.simd import count_lanes
from xmodal.core.cubic.contraction import Integrator
from xmodal.core.cubic.filter_sums import FilterStacks, stack_filters
from xmodal.core.cubic.filtered_maps import (
    MOST_SKIES_AT_ONCE,
    Transform,
    check_shapes,
    skies_at_once,
    transform_bytes,
)
from xmodal.core.cubic.products import Products, cubic_products, linear_products
from xmodal.core.grids.gauss_legendre import Rings, degree_for_means, ring_groups
from xmodal.core.modes import Modes
from xmodal.core.types import COMPLEX_DTYPES, DTYPES, Complexes, Floats, Precision

Summand = TypeVar("Summand", Floats, Complexes)

# The a_ℓm of a batch may take so many bytes. The rest of about 2.5 GB is left to the transforms.
_MOST_BATCH_BYTES = 1.5e9


def cubic_form(
    alm: Complexes,
    filters: Floats,
    modes: Modes,
    *,
    weights: Floats | None = None,
    precision: Precision = "double",
    threads: int = 1,
) -> Floats:
    """Return the cubic term of β for each sky: ∫ M_a M_b M_c of Eq. (3.20) or (4.18).

    M_a is the sky, weighted by its inverse covariance and filtered by the function of leg a.

    Parameters
    ----------
    alm
        The skies, shape (batch, field, lm).
    filters
        Shape (leg, ℓ), zero below ℓ = 2.
    modes
        The triples of legs (a, b, c) to compute, and their parity.
    weights
        The inverse covariance, shape (ℓ, field, field). Omit it if `alm` is already weighted.
    precision
        "single" needs filtered maps with an rms between about 1e-9 and 1e9; `alm` and `filters`
        can have any scale.
    threads
        The number of threads that share the rings.

    Returns
    -------
    beta
        Shape (batch, mode).
    """
    check_shapes(alm, filters, modes)
    if not len(alm) or not len(modes):
        return np.zeros((len(alm), len(modes)))
    products = cubic_products(modes)
    stacks = stack_filters(filters, products, len(modes.sizes), DTYPES[precision], weights)
    task = partial(_integrate_skies, alm, stacks, products)
    return sum_over_rings(task, stacks, threads)


def trilinear_form(
    alm: Sequence[Complexes],
    filters: Floats,
    modes: Modes,
    *,
    weights: Floats | None = None,
    precision: Precision = "double",
) -> Floats:
    """Return T(a, b, c), the generalisation of `cubic_form` to three different skies.

    T is symmetric and linear in each sky, and T(a, a, a) is the cubic form of a. It is meant for
    averaging over skies, so above lmax 128 it uses a coarser grid, which is exact only for
    ℓ₁ + ℓ₂ + ℓ₃ up to `degree_for_means`.

    Parameters
    ----------
    alm
        The skies (a, b, c, c′, …), each of shape (field, lm). All third skies share a and b.
    filters, modes, weights, precision
        See `cubic_form`.

    Returns
    -------
    values
        T(a, b, c), T(a, b, c′), …, with shape (third sky, mode).
    """
    for sky in alm:
        check_shapes(sky[None], filters, modes)
    if len(alm) < 3 or not len(modes):
        return np.zeros((len(alm[2:]), len(modes)))
    products = linear_products(modes)
    stacks = stack_filters(filters, products, len(modes.sizes), DTYPES[precision], weights)
    task = partial(_integrate_trilinear, alm, stacks, products)
    sum_over_orderings = sum_over_rings(task, stacks, 1, degree_for_means(stacks.lmax))
    return sum_over_orderings / 6


def sum_over_rings(
    task: Callable[[list[Rings]], Summand],
    stacks: FilterStacks,
    threads: int,
    degree: int | None = None,
) -> Summand:
    """Deal the rings of the grid out to threads, and add up their results in a fixed order.

    Parameters
    ----------
    task
        Returns the contribution of one thread's share: a list of registers of rings, of which the
        first is the longest.
    stacks
        They give the band limit and the precision.
    threads
        The largest number of threads to use.
    degree
        The ℓ₁ + ℓ₂ + ℓ₃ up to which the grid is exact; 3 lmax by default.
    """
    lanes = count_lanes(stacks.dtype)
    registers = []
    for group in ring_groups(stacks.lmax, degree):
        registers += group.split(lanes)
    threads = min(threads, len(registers))
    if threads <= 1:
        return task(registers)
    # Rings get cheaper towards the pole, so dealing back and forth balances the work.
    lap = 2 * threads
    shares = [registers[k::lap] + registers[lap - 1 - k :: lap] for k in range(threads)]
    with ThreadPoolExecutor(threads) as pool:
        total, *others = pool.map(task, shares)
    for contribution in others:
        total += contribution
    return total


def _integrate_skies(
    alm: Complexes, stacks: FilterStacks, products: Products, share: list[Rings]
) -> Floats:
    """Return the contribution of the rings in `share` to β of each sky, with shape (sky, mode)."""
    transform = Transform(stacks, products, min(len(alm), skies_at_once(stacks.lmax, products)))
    integrator = Integrator(products, stacks.dtype)
    beta = np.zeros((len(alm), products.matrix.shape[0]))
    for batch in transform.load_skies(alm, share[0]):
        integrals = integrator.zero_integrals(len(batch))
        for rings in share:
            transform.sum_multipoles(rings)
            for sky, sky_integrals in enumerate(integrals):
                integrator.add_cubic(transform.make_maps(sky), rings, sky_integrals)
        beta[batch] = integrator.to_modes(integrals)
    return beta


def _integrate_trilinear(
    alm: Sequence[Complexes], stacks: FilterStacks, products: Products, share: list[Rings]
) -> Floats:
    """Return the contribution of the rings in `share` to 6 T(a, b, c); shape (third sky, mode).

    T is the `trilinear_form` of the skies `alm` = (a, b, c, c′, …). The factor 6 comes from summing
    over the three pairings of each term, and over both orders of a and b.
    """
    third_count = len(alm) - 2
    transform = Transform(stacks, products, len(alm), keep_all_maps=True)
    integrator = Integrator(products, stacks.dtype, third_count)
    integrals = integrator.zero_integrals(third_count)
    next(transform.load_skies(alm, share[0]))  # all skies fit in one batch
    for rings in share:
        transform.sum_multipoles(rings)
        integrator.add_trilinear(transform.make_all_maps(), rings, integrals)
    return integrator.to_modes(integrals)


def working_memory(
    lmax: int, modes: Modes, batch: int, precision: Precision, *, threads: int = 1
) -> int:
    """Return a safe estimate of the peak bytes of `cubic_form` or `cubic_gradient`.

    It includes the input, a `batch` of skies in double precision.
    """
    field_count = len(modes.sizes)
    sky = sky_bytes(lmax, field_count, "double")
    if not len(modes):
        return 2 * batch * sky
    products = linear_products(modes)
    loaded_count = min(batch, skies_at_once(lmax, products))
    loaded_alm = loaded_count * sky_bytes(lmax, field_count, precision)
    results = batch * (sky + 8 * len(modes))  # a gradient and a β for each sky
    transform = transform_bytes(lmax, products, loaded_count)
    per_thread = results + loaded_alm + transform + _plan_bytes(lmax, products)
    return (batch + 1) * sky + threads * per_thread


def across_memory(lmax: int, modes: Modes, skies: int, precision: Precision) -> int:
    """Return the peak bytes of `trilinear_form` or `bilinear_gradients` for a number of `skies`.

    The bytes of the input skies themselves are not counted.
    """
    if not len(modes):
        return 0
    products = linear_products(modes)
    loaded_alm = sky_bytes(lmax, len(modes.sizes), precision)
    integrals = 100 * products.matrix.shape[1]  # for each product of a pair and a row
    per_sky = loaded_alm + transform_bytes(lmax, products, 1) + integrals
    return skies * per_sky + _plan_bytes(lmax, products)


def best_batch(lmax: int) -> int:
    """Return the skies per call that give nearly the best speed within about 2.5 GB, for T+E."""
    # A sky is there three times: as the input, as its gradient, and in one copy of the caller's.
    bytes_per_sky = 3 * sky_bytes(lmax, 2, "double")
    batch = 2 * MOST_SKIES_AT_ONCE  # two full passes of the transform share one call's set-up
    while batch > 1 and batch * bytes_per_sky > _MOST_BATCH_BYTES:
        batch //= 2
    return batch


def sky_bytes(lmax: int, field_count: int, precision: Precision) -> int:
    """Return the bytes of the a_ℓm of one sky."""
    return np.dtype(COMPLEX_DTYPES[precision]).itemsize * field_count * alm_size(lmax)


def _plan_bytes(lmax: int, products: Products) -> int:
    """Return a generous allowance of bytes for the tiles, their sums, and the tables over ℓ."""
    tiles_and_sums = 400 * products.matrix.nnz + 24 * products.matrix.shape[1]
    tables = 8192 * lmax
    return tiles_and_sums + tables + 2**20
