"""The linear term, at a cost of O(simulations + maps).

    β_linear = ∫ ⟨M_a M_b⟩ M_c + ⟨M_a M_c⟩ M_b + ⟨M_b M_c⟩ M_a,    Eq. (3.20) or (4.18).

M_c has no multipole above lmax, so no other part of a pair ⟨M_a M_b⟩ matters. `pair_phases` sums
the pairs over simulations and transforms them along the rings, `pair_alm` takes those phases to
multipoles, and `linear_form` gets β_linear from their cross spectra with a sky. `pairs.py`
cuts up the work. The `weights` (ℓ, field, field) are those of `cubic_form`.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from xmodal.core.alm import alm_size
from xmodal.core.compiled.fft import fourier_plan, maps_to_phases
from xmodal.core.compiled.simd import aligned_zeros, count_lanes
from xmodal.core.cubic.contraction import add_pairs
from xmodal.core.cubic.filter_sums import stack_filters, sweep_tables
from xmodal.core.cubic.filtered_maps import Transform, check_shapes, count_skies, transform_bytes
from xmodal.core.cubic.harmonics import MIRROR_FLIP, table_factors
from xmodal.core.cubic.pairs import Band, Block, Panel, plan_pairs
from xmodal.core.cubic.products import KINDS, linear_products
from xmodal.core.grids.gauss_legendre import CHUNK, GROUP, Rings, ring_groups
from xmodal.core.modes import Modes
from xmodal.core.types import DTYPES, Complexes, Floats, Precision
from xmodal.errors import InputError

_SLAB = 32
"""Multipoles whose cross spectra are held at once."""


def pair_phases(
    skies: Iterable[Complexes],
    filters: Floats,
    modes: Modes,
    bands: Sequence[Band],
    *,
    weights: Floats | None = None,
    precision: Precision = "double",
) -> Iterator[dict[Block, Floats]]:
    """∫ e^{−imφ} Σ M_a M_b on each of the `bands`, in one pass over `skies`, each (field, lm).

    A band's phases come cut by the blocks that it meets, and end at the last m that its rings
    carry. They are those of `core/compiled/fft.py`, with shape (m, symmetry, ring, part, pair).
    """
    plan, dtype = plan_pairs(filters.shape[1] - 1, modes), DTYPES[precision]
    sums = _sum_pairs(skies, filters, modes, bands, weights, dtype)
    for band in bands:
        group, kind = ring_groups(plan.lmax)[band.group], plan.panels[band.panel].kind
        phases = _to_phases(sums.pop(band), group, plan.orders[band.group], kind, dtype)
        met = [block for block in plan.blocks if plan.meets(band, block)]
        yield {block: phases[block.start : block.stop] for block in met}
        del phases


def pair_alm(
    bands: Sequence[Band],
    phases: Iterable[Floats],
    lmax: int,
    modes: Modes,
    block: Block,
    *,
    precision: Precision = "double",
) -> Floats:
    """What the `phases` of these `bands` add to a block of multipoles; a band may come repeatedly.

    The result has the plan's `block_shape`. It is the sum over rings of the phases times the table
    in `core/cubic/harmonics.py` of the rows that the pairs multiply.
    """
    plan, dtype = plan_pairs(lmax, modes), DTYPES[precision]
    kind, groups = plan.panels[block.panel].kind, sorted({band.group for band in bands})
    alm: Floats = np.zeros(plan.block_shape(block), dtype)
    if not bands:
        return alm
    count, pairs = block.stop - block.start, alm.shape[-1]
    whole: Floats = np.zeros((count, 2, len(groups), GROUP, 2, pairs), dtype)
    for band, own in zip(bands, phases, strict=True):
        whole[: len(own), :, groups.index(band.group)] += own
    whole, offsets = whole.reshape(count, 2, -1, 2 * pairs), block.offsets(lmax)
    rings = [ring_groups(lmax)[group] for group in groups]
    for step, table in enumerate(sweep_tables(lmax, rings, kind, block.start, block.stop, dtype)):
        for first in range(2):
            side = whole[step, (first + MIRROR_FLIP[kind]) % 2, : table.shape[1]]
            places = offsets[step + first : -1 : 2] + step
            alm.reshape(len(alm), -1)[places] = table[first::2] @ side
    return alm


def linear_form(
    pairs: Floats,
    alm: Complexes,
    filters: Floats,
    modes: Modes,
    block: Block,
    *,
    weights: Floats | None = None,
) -> Floats:
    """One block's share of β_linear, shape (batch, mode), for `pairs` as given by `pair_alm`.

    ∫ P M_c = Σ_ℓ f_c Σ_m P*_ℓm a_ℓm. It is cheap, and so always done in double precision.
    """
    check_shapes(alm, filters, modes)
    plan = plan_pairs(filters.shape[1] - 1, modes)
    if pairs.shape != plan.block_shape(block):
        raise InputError(
            f"pair sums of shape {pairs.shape} do not belong to {block} of these modes, "
            f"which has shape {plan.block_shape(block)}; compute them again"
        )
    panel, offsets = plan.panels[block.panel], block.offsets(plan.lmax)
    factors = _row_factors(filters, modes, panel, weights)
    (batch, fields, _), count = alm.shape, len(panel.pairs)
    m = np.arange(block.start, block.stop)
    origins = m * (2 * plan.lmax + 1 - m) // 2
    spectra = np.empty((_SLAB, fields * batch, count))
    integrals = np.zeros((batch * count, len(panel.rows)))
    for first in range(block.start, plan.lmax + 1, _SLAB):
        ells = range(first, min(first + _SLAB, plan.lmax + 1))
        for ell, spectrum in zip(ells, spectra, strict=False):
            own = pairs[offsets[ell - block.start] : offsets[ell + 1 - block.start]]
            skies = alm.take(origins[: len(own)] + ell, axis=2).swapaxes(0, 1).astype(complex, "C")
            if not block.start:
                skies[..., 0] /= 2  # the others stand for −m as well
            parts = skies.view(float).reshape(fields * batch, 2 * len(own))
            np.matmul(parts, own.reshape(-1, count).astype(float), out=spectrum)
        by_ell = spectra[: len(ells)].reshape(len(ells) * fields, batch * count)
        integrals += by_ell.T @ factors[first : ells.stop].reshape(len(by_ell), -1)
    return 2 * (panel.matrix @ integrals.reshape(batch, panel.matrix.shape[1]).T).T


def phases_memory(lmax: int, modes: Modes, precision: Precision) -> int:
    """Bytes that `pair_phases` takes, with a copy of one band's result, apart from the bands."""
    plan, products = plan_pairs(lmax, modes), linear_products(modes)
    size, skies = np.dtype(DTYPES[precision]).itemsize, count_skies(lmax, products)
    # A sky that is being read is there twice, beside the one before it.
    alm = (skies + 3) * 2 * size * len(modes.sizes) * alm_size(lmax)
    band = max(map(plan.band_size, plan.bands))
    return max(alm + transform_bytes(lmax, products, skies), 2 * size * band)


def alm_memory(lmax: int, modes: Modes, precision: Precision) -> int:
    """Bytes that `pair_alm` takes, and that two copies of its result take after it."""
    plan, size = plan_pairs(lmax, modes), np.dtype(DTYPES[precision]).itemsize
    table = (lmax + 1) * (GROUP * len(plan.orders) + max(len(own.pairs) for own in plan.panels))
    needs = []
    for block in plan.blocks:
        alm, phases = math.prod(plan.block_shape(block)), plan.phases_size(block)
        one_band = phases // sum(block.start < orders for orders in plan.orders)
        needs.append(size * (alm + table) + max(size * phases + 12 * one_band, 9 * alm))
    return max(needs)


def form_memory(lmax: int, modes: Modes) -> tuple[int, int]:
    """Bytes that `linear_form` takes while blocks are read, and for each sky besides its a_ℓm."""
    plan, fields, legs = plan_pairs(lmax, modes), len(modes.sizes), sum(modes.sizes)
    block = max(math.prod(plan.block_shape(block)) for block in plan.blocks)
    pairs = max(len(panel.pairs) for panel in plan.panels)
    each = pairs * (_SLAB * fields + 2 * legs) + 6 * fields * (lmax + 1) + 3 * len(modes)
    return 12 * block + 8 * (lmax + 1) * (2 * pairs + 3 * fields * legs), 8 * each


def _sum_pairs(
    skies: Iterable[Complexes],
    filters: Floats,
    modes: Modes,
    bands: Sequence[Band],
    weights: Floats | None,
    dtype: type,
) -> dict[Band, list[Floats]]:
    """By band, the sums on each register of its rings, shape (chunk, pair, pixel, lane)."""
    plan, products = plan_pairs(filters.shape[1] - 1, modes), linear_products(modes)
    groups, lanes = ring_groups(plan.lmax), count_lanes(dtype)
    recipes = [(products.factors[own.pairs], products.signs[own.pairs]) for own in plan.panels]
    sums = {}
    for band in bands:
        shape = groups[band.group].chunks, len(plan.panels[band.panel].pairs), CHUNK, lanes
        sums[band] = [aligned_zeros(shape, dtype) for _ in groups[band.group].split(lanes)]
    stacks = stack_filters(filters, products, len(modes.sizes), dtype, weights)
    transform = Transform(stacks, products, count_skies(stacks.lmax, products), every_sky=True)
    longest = groups[min(band.group for band in bands)]
    for _ in transform.load_skies(_checked(skies, filters, modes), longest):
        for group, run in itertools.groupby(bands, lambda band: band.group):
            together = list(run)
            for register, rings in enumerate(groups[group].split(lanes)):
                transform.sum_multipoles(rings)
                maps = transform.make_all_maps()
                for band in together:
                    add_pairs(maps, recipes[band.panel], sums[band][register])
    return sums


def _checked(skies: Iterable[Complexes], filters: Floats, modes: Modes) -> Iterator[Complexes]:
    for sky in skies:
        check_shapes(sky[None], filters, modes)
        yield sky


def _to_phases(sums: list[Floats], group: Rings, orders: int, kind: int, dtype: type) -> Floats:
    """The phases of a band, from the sums on its registers."""
    _, pairs, _, lanes = sums[0].shape
    phases: Floats = np.zeros((pairs, orders, 2, 2, GROUP), dtype)
    scratch, row = (aligned_zeros((group.length, 2, lanes), dtype) for _ in range(2))
    result = aligned_zeros((1, orders, 2, 2, lanes), dtype)
    options = orders, np.array([0]), np.array([KINDS[kind][1]]), fourier_plan(group.length, dtype)
    for register, (rings, own) in enumerate(zip(group.split(lanes), sums, strict=True)):
        area: Floats = rings.area.astype(dtype)[None]
        for pair in range(pairs):
            row.reshape(-1, CHUNK, lanes)[:] = own[:, pair]
            maps_to_phases(area, scratch, result, *options, row[None])
            phases[pair, ..., register * lanes : (register + 1) * lanes] = result[0]
    return np.ascontiguousarray(phases.transpose(1, 2, 4, 3, 0))


def _row_factors(filters: Floats, modes: Modes, panel: Panel, weights: Floats | None) -> Floats:
    """What multiplies a sky's a_ℓm and the table in each row of a panel; (ℓ, field, row)."""
    products, end = linear_products(modes), filters.shape[1]
    own = filters[products.leg[panel.rows]] * table_factors(end - 1)[KINDS[panel.kind][0]]
    mixing = np.eye(len(modes.sizes))[None] if weights is None else weights
    return np.ascontiguousarray(own.T[:, None] * mixing[:, products.field[panel.rows]].mT)
