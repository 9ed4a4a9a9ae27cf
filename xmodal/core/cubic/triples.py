"""The trilinear form of every three skies out of a pool, at the cost of about one cubic form each.

With β the cubic form, the polarisation identity gives

    6 T(a, b, c) = β(a+b+c) − β(a+b) − β(a+c) − β(b+c) + β(a) + β(b) + β(c).

The sums are formed from the filtered maps, so each sky is transformed only once.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from xmodal.core.compiled.simd import count_lanes
from xmodal.core.cubic.contraction import Integrator
from xmodal.core.cubic.filter_sums import stack_filters
from xmodal.core.cubic.filtered_maps import Transform, check_shapes, transform_bytes
from xmodal.core.cubic.form import sky_bytes
from xmodal.core.cubic.products import cubic_products
from xmodal.core.grids.gauss_legendre import ring_groups
from xmodal.core.modes import Modes
from xmodal.core.types import DTYPES, Complexes, Floats, Precision

_BYTES_PER_INTEGRAL = 32  # it is kept by tile and by mode, and is then copied into the result


class RingShare(NamedTuple):
    """Every `step`-th group of rings from number `first` on; the shares' integrals add up."""

    first: int
    step: int


ALL_RINGS = RingShare(0, 1)


def list_triples(sky_count: int) -> list[tuple[int, ...]]:
    """Return the indices of every three skies, in the order of `triple_forms`."""
    return list(itertools.combinations(range(sky_count), 3))


def triple_forms(
    alm: Sequence[Complexes],
    filters: Floats,
    modes: Modes,
    *,
    weights: Floats | None = None,
    precision: Precision = "double",
    share: RingShare = ALL_RINGS,
) -> Floats:
    """Return T(a, b, c) of every three skies of `alm`, with shape (triple, mode).

    T is symmetric and linear in each sky, and T(a, a, a) is the `cubic_form` of a. It is exact,
    unlike `trilinear_form`, whose aliases would add to a variance.

    Parameters
    ----------
    alm
        The skies, each of shape (field, lm).
    filters, modes, weights, precision
        See `cubic_form`.
    share
        The rings to integrate over.
    """
    for sky in alm:
        check_shapes(sky[None], filters, modes)
    sums, polarisation = _polarisation_identity(len(alm))
    groups = ring_groups(filters.shape[1] - 1)[share.first :: share.step]
    if not (len(modes) and groups):
        return np.zeros((polarisation.shape[0], len(modes)))

    products = cubic_products(modes)
    stacks = stack_filters(filters, products, len(modes.sizes), DTYPES[precision], weights)
    transform = Transform(stacks, products, len(alm), keep_all_maps=True)
    integrator = Integrator(products, stacks.dtype)
    integrals = integrator.zero_integrals(len(sums))
    next(transform.load_skies(alm, groups[0]))  # all skies fit in one batch
    for group in groups:
        for rings in group.split(count_lanes(stacks.dtype)):
            transform.sum_multipoles(rings)
            integrator.add_cubic_of_sums(transform.make_all_maps(), sums, rings, integrals)
    return polarisation @ integrator.to_modes(integrals)


def triples_memory(lmax: int, modes: Modes, sky_count: int, precision: Precision) -> int:
    """Return the peak bytes of `triple_forms`, without those of its input."""
    if not len(modes):
        return 0
    products = cubic_products(modes)
    per_sky = sky_bytes(lmax, len(modes.sizes), precision) + transform_bytes(lmax, products, 1)
    integrals = _BYTES_PER_INTEGRAL * count_sums(sky_count) * products.matrix.nnz
    return sky_count * per_sky + integrals


def count_sums(sky_count: int) -> int:
    """Return the number of cubic forms that `triple_forms` takes for so many skies."""
    return sum(math.comb(sky_count, size) for size in (1, 2, 3))


def _polarisation_identity(sky_count: int) -> tuple[Floats, csr_array]:
    """Return the sums of skies (sum, sky), and the matrix (triple, sum) from their β to each T."""
    subsets: list[tuple[int, ...]] = []
    for size in (1, 2, 3):
        subsets += itertools.combinations(range(sky_count), size)
    sums = np.zeros((len(subsets), sky_count))
    for row, subset in enumerate(subsets):
        sums[row, list(subset)] = 1

    row_of_subset = {subset: row for row, subset in enumerate(subsets)}
    triples = list_triples(sky_count)
    matrix = np.zeros((len(triples), len(subsets)))
    for row, triple in enumerate(triples):
        for size, sign in ((3, 1), (2, -1), (1, 1)):
            for subset in itertools.combinations(triple, size):
                matrix[row, row_of_subset[subset]] = sign / 6
    return sums, csr_array(matrix)
