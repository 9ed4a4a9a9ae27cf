"""The linear term, band by band in pixel space, at a cost of O(simulations + maps).

    β_linear = ∫ ⟨M_a M_b⟩ M_c + ⟨M_a M_c⟩ M_b + ⟨M_b M_c⟩ M_a,    Eq. (3.20) or (4.18).

A *band* is a run of groups of rings, or a part of one group where a whole one is too large. Its
pair sums have shape (chunk, pair, pixel, ring), with the pairs of `linear_products` and the pixels
in the order that the Fourier transform leaves.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from xmodal.core.contraction import Integrator, Place, add_pairs
from xmodal.core.legendre import stack_filters
from xmodal.core.modes import Modes
from xmodal.core.products import linear_products
from xmodal.core.rings import CHUNK, GROUP, Rings, ring_groups
from xmodal.core.simd import count_lanes
from xmodal.core.transform import Transform, check_shapes
from xmodal.core.types import DTYPES, Complexes, Floats, Precision
from xmodal.errors import InputError

PAIR_LAYOUT = 1
"""Version of the pair sums' layout. Raise it when the grid, bands, pairs or pixel order change."""

_BAND_BYTES = 400_000_000


class _Piece(NamedTuple):
    """Chunks of one register of rings, and where they lie in the maps and the pair sums."""

    rings: Rings
    chunks: slice
    place: Place


def count_bands(lmax: int, modes: Modes) -> int:
    """Number of bands, such that the pair sums of each take at most 400 MB in double precision."""
    return len(_plan_bands(lmax, _band_capacity(modes)))


def pair_sums(
    batches: Iterable[Complexes],
    filters: Floats,
    modes: Modes,
    band: int,
    *,
    precision: Precision = "double",
) -> Floats:
    """Σ M_a M_b over all skies in `batches`, each (batch, field, lm), on the pixels of one band.

    The result is in double precision, and its layout depends only on lmax, `modes` and `band`.
    """
    dtype = DTYPES[precision]
    pieces, shape = _list_pieces(filters.shape[1] - 1, modes, band, dtype)
    sums = np.zeros(shape)
    if not len(modes):
        return sums
    products = linear_products(modes)
    stacks = stack_filters(filters, products, len(modes.sizes), dtype)
    transform = Transform(stacks, products)
    registers = sums.reshape(*shape[:-1], -1, count_lanes(dtype))
    for alm in batches:
        check_shapes(alm, filters, modes)
        for _ in transform.load_skies(alm, pieces[0].rings):
            for rings, chunks, place in pieces:
                transform.sum_multipoles(rings)
                maps = transform.make_all_maps()
                add_pairs(maps, (products.factors, products.signs), registers[chunks], place)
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
    """One band's share of β_linear, shape (batch, mode), for `pairs` laid out as by `pair_sums`."""
    check_shapes(alm, filters, modes)
    dtype = DTYPES[precision]
    pieces, shape = _list_pieces(filters.shape[1] - 1, modes, band, dtype)
    if pairs.shape != shape:
        raise InputError(
            f"pair sums of shape {pairs.shape} do not belong to band {band} of these modes, "
            f"which has shape {shape}; compute them again"
        )
    beta = np.zeros((len(alm), len(modes)))
    if not beta.size:
        return beta
    products = linear_products(modes)
    stacks = stack_filters(filters, products, len(modes.sizes), dtype)
    transform, integrator = Transform(stacks, products, len(alm)), Integrator(products, dtype)
    registers = np.ascontiguousarray(pairs).reshape(*shape[:-1], -1, count_lanes(dtype))
    for skies in transform.load_skies(alm, pieces[0].rings):
        integrals = integrator.zeros(len(skies))
        for rings, chunks, place in pieces:
            transform.sum_multipoles(rings)
            for sky, total in enumerate(integrals):
                maps = transform.make_maps(sky)
                integrator.add_linear(maps, registers[chunks], place, rings, total)
        beta[skies] = integrator.combine(integrals)
    return beta


def _count_pairs(modes: Modes) -> int:
    return linear_products(modes).shape[0] if len(modes) else 0


def _band_capacity(modes: Modes) -> int:
    """The most chunks that a band may have."""
    return max(1, _BAND_BYTES // (8 * max(1, _count_pairs(modes)) * CHUNK * GROUP))


@lru_cache(maxsize=8)
def _plan_bands(lmax: int, capacity: int) -> list[list[tuple[Rings, int, int]]]:
    """The groups in each band, with their first and last + 1 chunks."""
    bands: list[list[tuple[Rings, int, int]]] = []
    total, room, done = sum(group.chunks for group in ring_groups(lmax)), 0, 0
    # Bands are the pieces that workers share out, so a few of them are best made equal.
    share = total / (4 * -(-total // (4 * capacity))) if total > capacity else total
    for group in ring_groups(lmax):
        parts = -(-group.chunks // capacity)
        for part in range(parts):
            start, stop = group.chunks * part // parts, group.chunks * (part + 1) // parts
            if stop - start > room or parts > 1 or done + (stop - start) / 2 > share * len(bands):
                bands.append([])
                room = capacity
            bands[-1].append((group, start, stop))
            room, done = room - (stop - start), done + stop - start
    return bands


def _list_pieces(
    lmax: int, modes: Modes, band: int, dtype: type
) -> tuple[list[_Piece], tuple[int, ...]]:
    """A band's pieces, and the shape of its pair sums."""
    pieces, filled = [], 0
    for group, start, stop in _plan_bands(lmax, _band_capacity(modes))[band]:
        chunks = slice(filled, filled + stop - start)
        for register, rings in enumerate(group.split(count_lanes(dtype))):
            pieces.append(_Piece(rings, chunks, (start * CHUNK, register)))
        filled = chunks.stop
    return pieces, (filled, _count_pairs(modes), CHUNK, GROUP)
