"""The linear term of β, at a cost of O(simulations + maps).

    β_linear = ∫ ⟨M_a M_b⟩ M_c + ⟨M_a M_c⟩ M_b + ⟨M_b M_c⟩ M_a,    Eq. (3.20) or (4.18).

M_c has no multipole above lmax, so no other part of a pair ⟨M_a M_b⟩ matters. The steps are:

1. `pair_phases` sums the pairs over simulations, and Fourier transforms them along the rings.
   The same filtered maps give the simulations' cubic terms.
2. `pair_alm` takes those phases to harmonic coefficients.
3. `linear_form` gets β_linear from the cross spectra of those coefficients with a sky.

`xmodal.core.cubic.pairs` divides the work into panels, bands and blocks.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from xmodal.core.compiled.jit import kernel
from xmodal.core.compiled.simd import count_lanes, prefetch
from xmodal.core.cubic.contraction import Integrator
from xmodal.core.cubic.filter_sums import stack_filters, tables_by_order
from xmodal.core.cubic.filtered_maps import Transform, check_shapes, skies_at_once, transform_bytes
from xmodal.core.cubic.form import sky_bytes
from xmodal.core.cubic.harmonics import MIRROR_FLIP, table_factors
from xmodal.core.cubic.pair_sums import PairSums
from xmodal.core.cubic.pairs import PairBand, PairBlock, PairPlan, Panel, plan_pairs
from xmodal.core.cubic.products import ROW_KINDS, cubic_products, linear_products
from xmodal.core.grids.gauss_legendre import GROUP, ring_groups
from xmodal.core.modes import Modes
from xmodal.core.types import DTYPES, Complexes, Floats, Ints, Precision
from xmodal.errors import InputError

_COLLECTED_SIZE = 13_000_000  # about so many numbers of a block's phases are in memory together
_ELLS_AT_ONCE = 8  # multipoles that are gathered from the skies together: a cache line or two
_ORDERS_AHEAD = 32  # how far ahead in m they are fetched into the cache


class BandResult(NamedTuple):
    """What some simulations give on one band.

    Attributes
    ----------
    phases
        The phases of their pair sums, split by the blocks that the band contributes to. Each array
        has shape (m, symmetry, ring, part, pair), with symmetry and part as in
        `xmodal.core.compiled.fft`. It ends early if the band's rings carry no higher m.
    cubic
        The part of each one's `cubic_form` that comes from the band's rings, shape (sky, mode).
        It is None unless the band `has_cubic_terms`.
    """

    phases: dict[PairBlock, Floats]
    cubic: Floats | None


class _BandSums(NamedTuple):
    """A band's pair sums for each register of its rings, and any cubic terms of each sky so far."""

    registers: list[PairSums]
    cubic: list[Floats]


def pair_phases(
    skies: Iterable[Complexes],
    filters: Floats,
    modes: Modes,
    bands: Sequence[PairBand],
    *,
    weights: Floats | None = None,
    precision: Precision = "double",
) -> Iterator[BandResult]:
    """Sum the pairs M_a M_b over `skies`, and yield their phases ∫ e^{−imφ} Σ M_a M_b by band.

    Parameters
    ----------
    skies
        The simulations, each of shape (field, lm). They are read once, for all bands.
    bands
        The panels of pairs and groups of rings to compute.
    filters, modes, weights, precision
        See `cubic_form`.

    Yields
    ------
    result
        For each of the `bands` in turn, its phases and its part of the skies' cubic terms.
    """
    plan = plan_pairs(filters.shape[1] - 1, modes)
    dtype = DTYPES[precision]
    sums = _sum_pairs_over_skies(skies, filters, modes, bands, weights, dtype)
    for band in bands:
        panel = plan.panels[band.panel]
        registers, cubic = sums.pop(band)
        shape = (plan.order_counts[band.group], 2, GROUP, 2, len(panel.pairs))
        phases: Floats = np.zeros(shape, dtype)
        for index in range(len(registers)):
            registers.pop(0).write_phases(panel.kind, phases, index * count_lanes(dtype))
        blocks = [block for block in plan.blocks if plan.meets(band, block)]
        yield BandResult(
            phases={block: phases[block.start : block.stop] for block in blocks},
            cubic=np.reshape(cubic, (-1, len(modes))) if band.has_cubic_terms else None,
        )
        del phases  # before the next band's are made


def pair_alm(
    bands: Sequence[PairBand],
    phases: Iterable[Floats],
    lmax: int,
    modes: Modes,
    block: PairBlock,
    *,
    precision: Precision = "double",
) -> Floats:
    """Return what the phases of some bands contribute to one block of the pairs' a_ℓm.

    The result is the sum over rings of the phases times the table of harmonics, from
    `xmodal.core.cubic.harmonics`, of the kind of row that the pairs multiply.

    Parameters
    ----------
    bands
        The band of each array of `phases`. One may occur several times, with the phases of
        different simulations, which are then added. It is quickest if they are sorted.
    phases
        The arrays that `pair_phases` gave for this `block`.

    Returns
    -------
    alm
        Shape (lm, real or imaginary part, pair), with lm in the block's order.
    """
    plan = plan_pairs(lmax, modes)
    dtype = DTYPES[precision]
    alm: Floats = np.zeros(plan.block_shape(block), dtype)
    order_count = block.stop - block.start
    most_groups = _groups_at_once(plan, block)
    shape = (order_count, 2, most_groups, GROUP, 2, alm.shape[-1])
    collected: Floats = np.empty(shape, dtype)
    kind = plan.panels[block.panel].kind
    remaining_phases = iter(phases)
    for run in _split_bands(bands, most_groups):
        groups = sorted({band.group for band in run})
        collected.fill(0)
        for band, band_phases in zip(run, remaining_phases, strict=False):
            collected[: len(band_phases), :, groups.index(band.group)] += band_phases
        _add_sums_over_rings(collected, groups, kind, lmax, block, alm)
    return alm


def _groups_at_once(plan: PairPlan, block: PairBlock) -> int:
    """Return how many groups of rings `pair_alm` collects the phases of, before it sums them."""
    band_count = plan.band_count(block)
    return math.ceil(band_count / math.ceil(plan.phases_size(block) / _COLLECTED_SIZE))


def _split_bands(bands: Sequence[PairBand], most_groups: int) -> list[list[PairBand]]:
    """Split `bands`, in order, into runs that each lie on at most `most_groups` groups of rings."""
    runs: list[list[PairBand]] = []
    groups: set[int] = set()
    for band in bands:
        groups.add(band.group)
        if not runs or len(groups) > most_groups:
            runs.append([])
            groups = {band.group}
        runs[-1].append(band)
    return runs


def _add_sums_over_rings(
    phases: Floats, groups: Sequence[int], kind: int, lmax: int, block: PairBlock, alm: Floats
) -> None:
    """Add Σ harmonic × phase over some `groups` of rings to a block's `alm` (lm, part, pair).

    `phases` has shape (m, symmetry, group, ring, part, pair). The `groups` must be sorted, and
    `kind` is that of the rows which the pairs multiply.
    """
    flat_alm = alm.reshape(len(alm), -1)
    by_ring = phases.reshape(len(phases), 2, -1, flat_alm.shape[1])
    rings = [ring_groups(lmax)[group] for group in groups]
    tables = tables_by_order(lmax, rings, kind, block.start, block.stop, alm.dtype.type)
    offsets = block.offsets(lmax)
    for m_index, table in enumerate(tables):
        ring_count = table.shape[1]
        # The harmonics of even and of odd ℓ − m have opposite symmetries about the equator.
        for ell_parity in range(2):
            symmetry = (ell_parity + MIRROR_FLIP[kind]) % 2
            lm = offsets[m_index + ell_parity : -1 : 2] + m_index
            _add_rows(table[ell_parity::2] @ by_ring[m_index, symmetry, :ring_count], lm, flat_alm)


@kernel
def _add_rows(rows: Floats, indices: Ints, total: Floats) -> None:
    """Do `total[indices] += rows`, in one pass."""
    for row, index in enumerate(indices):
        source = rows[row]
        target = total[index]
        for k in range(len(source)):
            target[k] += source[k]


def linear_form(
    pairs: Floats,
    alm: Complexes,
    filters: Floats,
    modes: Modes,
    block: PairBlock,
    *,
    weights: Floats | None = None,
) -> Floats:
    """Return one block's contribution to the linear term of each sky, with shape (batch, mode).

    The integral of a pair P times a filtered map is ∫ P M_c = Σ_ℓ f_c Σ_m P*_ℓm a_ℓm, so no map is
    made. This is cheap, and is always done in double precision. The result is proportional to
    `pairs`, so it is a sum over the simulations if they are.

    Parameters
    ----------
    pairs
        The P_ℓm of this `block`, as given by `pair_alm`; shape (lm, part, pair).
    alm
        The skies, shape (batch, field, lm).
    filters, modes, weights
        See `cubic_form`.
    """
    check_shapes(alm, filters, modes)
    lmax = filters.shape[1] - 1
    plan = plan_pairs(lmax, modes)
    if pairs.shape != plan.block_shape(block):
        raise InputError(
            f"pair sums of shape {pairs.shape} do not belong to {block} of these modes, "
            f"which has shape {plan.block_shape(block)}; compute them again"
        )
    panel = plan.panels[block.panel]
    row_filters = _row_filters(filters, modes, panel, weights)
    offsets = block.offsets(lmax)
    alm = np.require(alm, np.complex64 if alm.dtype == np.complex64 else complex, ["C", "W"])

    batch, field_count, _ = alm.shape
    pair_count = len(panel.pairs)
    gathered = np.empty((_ELLS_AT_ONCE, field_count * batch, block.stop - block.start), complex)
    spectra = np.empty((_ELLS_AT_ONCE, field_count * batch, pair_count))
    integrals = np.zeros((len(panel.rows), batch * pair_count))
    for first_ell in range(block.start, lmax + 1, _ELLS_AT_ONCE):
        ells = range(first_ell, min(first_ell + _ELLS_AT_ONCE, lmax + 1))
        _gather_multipoles(alm, lmax, first_ell, block.start, gathered[: len(ells)])
        for ell, coefficients, spectrum in zip(ells, gathered, spectra, strict=False):
            # Σ_m Re(P*_ℓm a_ℓm) is a product of real matrices, summed over m and the two parts.
            pairs_at_ell = pairs[offsets[ell - block.start] : offsets[ell + 1 - block.start]]
            real_pairs = pairs_at_ell.reshape(-1, pair_count).astype(float, copy=False)
            np.matmul(coefficients.view(float)[:, : len(real_pairs)], real_pairs, out=spectrum)
        # Sum these multipoles, and the fields, with the filter of each row.
        by_ell_and_field = spectra[: len(ells)].reshape(len(ells) * field_count, batch * pair_count)
        filters_at_ells = row_filters[first_ell : ells.stop].reshape(len(by_ell_and_field), -1)
        integrals += filters_at_ells.T @ by_ell_and_field

    by_sky = integrals.T.reshape(batch, panel.matrix.shape[1])
    return 2 * (panel.matrix @ by_sky.T).T  # each m > 0 also stands for −m


@kernel
def _gather_multipoles(
    alm: Complexes, lmax: int, first_ell: int, first_m: int, out: Complexes
) -> None:
    """Copy a few multipoles of the skies `alm` (sky, field, lm) to `out` (ℓ, field × sky, m).

    Its axes start at `first_ell` and `first_m`, and its entries with m > ℓ are left alone. m = 0
    gets half weight, so that twice a sum over m ≥ 0 counts both signs of m.
    """
    sky_count, field_count, _ = alm.shape
    ell_count, _, order_count = out.shape
    for field in range(field_count):
        for sky in range(sky_count):
            row = np.uint64(field * sky_count + sky)
            coefficients = alm[sky, field]
            for m in range(first_m, min(first_m + order_count, first_ell + ell_count)):
                first_lm = m * (2 * lmax + 1 - m) // 2 + first_ell
                upcoming_m = min(m + _ORDERS_AHEAD, first_ell)
                upcoming_lm = upcoming_m * (2 * lmax + 1 - upcoming_m) // 2 + first_ell
                prefetch(coefficients, ((upcoming_lm, upcoming_lm + ell_count - 1),))
                for k in range(max(m - first_ell, 0), ell_count):
                    value = coefficients[np.uint64(first_lm + k)]
                    out[np.uint64(k), row, np.uint64(m - first_m)] = value
            if first_m == 0:
                for k in range(ell_count):
                    out[k, row, 0] *= 0.5


def _row_filters(filters: Floats, modes: Modes, panel: Panel, weights: Floats | None) -> Floats:
    """Return the factor of each field's a_ℓm in each row of a panel, with shape (ℓ, field, row).

    It is the product of the row's filter, the factor that its table of harmonics leaves out, and
    the inverse covariance `weights` between the field and the row's field.
    """
    products = linear_products(modes)
    spin_factor = table_factors(filters.shape[1] - 1)[ROW_KINDS[panel.kind].spin]
    by_row = filters[products.leg[panel.rows]] * spin_factor
    mixing = np.eye(len(modes.sizes))[None] if weights is None else weights
    return np.ascontiguousarray(by_row.T[:, None] * mixing[:, products.field[panel.rows]].mT)


def _sum_pairs_over_skies(
    skies: Iterable[Complexes],
    filters: Floats,
    modes: Modes,
    bands: Sequence[PairBand],
    weights: Floats | None,
    dtype: type,
) -> dict[PairBand, _BandSums]:
    """Return Σ M_a M_b over `skies` in pixel space, and any cubic terms, for each of the `bands`.

    Consecutive bands on the same group of rings share their filtered maps.
    """
    lmax = filters.shape[1] - 1
    plan = plan_pairs(lmax, modes)
    products = linear_products(modes)
    groups = ring_groups(lmax)
    lanes = count_lanes(dtype)
    recipes_by_panel = [products.recipes.select(panel.pairs) for panel in plan.panels]
    sums = {}
    for band in bands:
        recipes = recipes_by_panel[band.panel]
        registers = [PairSums(recipes, rings, dtype) for rings in groups[band.group].split(lanes)]
        sums[band] = _BandSums(registers, cubic=[])

    stacks = stack_filters(filters, products, len(modes.sizes), dtype, weights)
    transform = Transform(stacks, products, skies_at_once(lmax, products), keep_all_maps=True)
    integrator = Integrator(cubic_products(modes), dtype)  # its rows are those of `products`
    longest_rings = groups[min(band.group for band in bands)]
    for batch in transform.load_skies(_with_checked_shapes(skies, filters, modes), longest_rings):
        for group_index, run in itertools.groupby(bands, lambda band: band.group):
            bands_of_group = list(run)
            cubic_band = next((band for band in bands_of_group if band.has_cubic_terms), None)
            integrals = integrator.zero_integrals(len(batch))
            for register, rings in enumerate(groups[group_index].split(lanes)):
                transform.sum_multipoles(rings)
                maps = transform.make_all_maps()
                if cubic_band is not None:
                    for sky_maps, sky_integrals in zip(maps, integrals, strict=True):
                        integrator.add_cubic(sky_maps, rings, sky_integrals)
                for band in bands_of_group:
                    sums[band].registers[register].add(maps)
            if cubic_band is not None:
                sums[cubic_band].cubic.extend(integrator.to_modes(integrals))
    return sums


def _with_checked_shapes(
    skies: Iterable[Complexes], filters: Floats, modes: Modes
) -> Iterator[Complexes]:
    """Yield the `skies`, but raise an `InputError` at one whose shape does not fit the rest."""
    for sky in skies:
        check_shapes(sky[None], filters, modes)
        yield sky


def phases_memory(lmax: int, modes: Modes, precision: Precision) -> int:
    """Return the peak bytes of `pair_phases`, apart from its bands' sums and cubic terms.

    That is the larger of what it needs to transform the skies, and of one band's phases and a copy.
    """
    plan = plan_pairs(lmax, modes)
    products = linear_products(modes)
    loaded_count = skies_at_once(lmax, products)
    # Besides the loaded skies, one that is being read is there twice, and the one before it once.
    alm = (loaded_count + 3) * sky_bytes(lmax, len(modes.sizes), precision)
    transforming = alm + transform_bytes(lmax, products, loaded_count)
    largest_band = np.dtype(DTYPES[precision]).itemsize * max(map(plan.band_size, plan.bands))
    return max(transforming, 2 * largest_band)


def alm_memory(lmax: int, modes: Modes, precision: Precision) -> int:
    """Return the peak bytes of `pair_alm` for any block, allowing for two copies of its result."""
    plan = plan_pairs(lmax, modes)
    itemsize = np.dtype(DTYPES[precision]).itemsize
    ring_count = GROUP * len(plan.order_counts)
    most_pairs = max(len(panel.pairs) for panel in plan.panels)
    table_size = (lmax + 1) * (ring_count + most_pairs)  # the harmonics at one m, and their product
    peaks = []
    for block in plan.blocks:
        alm_size = math.prod(plan.block_shape(block))
        one_band_size = plan.phases_size(block) // plan.band_count(block)
        while_summing = (itemsize * _groups_at_once(plan, block) + 12) * one_band_size
        while_copying = 9 * alm_size
        peaks.append(itemsize * (alm_size + table_size) + max(while_summing, while_copying))
    return max(peaks)


class FormMemory(NamedTuple):
    """The bytes that `linear_form` needs.

    Attributes
    ----------
    overhead
        For the blocks as they are read, and the filters, however many skies there are.
    per_sky
        For each sky, besides its a_ℓm.
    """

    overhead: int
    per_sky: int


def form_memory(lmax: int, modes: Modes) -> FormMemory:
    """Estimate the bytes that `linear_form` needs for the largest block of `modes`."""
    plan = plan_pairs(lmax, modes)
    field_count = len(modes.sizes)
    leg_count = sum(modes.sizes)
    largest_block = max(math.prod(plan.block_shape(block)) for block in plan.blocks)
    most_pairs = max(len(panel.pairs) for panel in plan.panels)

    # These count numbers in double precision.
    pairs_and_filters = (lmax + 1) * (2 * most_pairs + 3 * field_count * leg_count)
    spectra_and_integrals = most_pairs * (_ELLS_AT_ONCE * field_count + 3 * leg_count)
    most_orders = max(block.stop - block.start for block in plan.blocks)
    gathered = 2 * _ELLS_AT_ONCE * field_count * most_orders
    results = 3 * len(modes)
    return FormMemory(
        overhead=12 * largest_block + 8 * pairs_and_filters,
        per_sky=8 * (spectra_and_integrals + gathered + results),
    )
