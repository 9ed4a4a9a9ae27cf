"""Filtered maps, Eqs. (3.17) and (4.15), on one register of rings at a time, and the adjoint."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from xmodal.core.alm import alm_size
from xmodal.core.compiled.fft import fourier_plan, maps_to_phases, phases_to_maps
from xmodal.core.compiled.simd import REGISTER_BYTES, aligned_zeros, count_lanes
from xmodal.core.cubic.filter_sums import (
    Stacks,
    add_phases_to_alm,
    alm_to_phases,
    scale_alm,
    stack_rows,
)
from xmodal.core.cubic.harmonics import allocate_harmonics
from xmodal.core.cubic.products import KINDS, Products
from xmodal.core.grids.gauss_legendre import CHUNK, Rings, ring_groups
from xmodal.core.modes import Modes
from xmodal.core.types import Complexes, Floats
from xmodal.errors import InputError

MOST_SKIES = 4
"""Skies that share a table of harmonics; more would gain little, and overflow the cache."""

_SHARED_BYTES = 400_000_000


def check_shapes(alm: Complexes, filters: Floats, modes: Modes) -> None:
    """Refuse arrays that do not fit each other, since the kernels check no bounds."""
    legs, sky = sum(modes.sizes), (len(modes.sizes), alm_size(filters.shape[-1] - 1))
    if filters.shape[:-1] != (legs,) or alm.shape[1:] != sky:
        raise InputError(
            f"a_lm of shape {alm.shape} and filters of shape {filters.shape} do not fit: "
            f"give (batch, {sky[0]}, {sky[1]}) and ({legs}, lmax + 1), with one lmax for both"
        )


def transform_bytes(lmax: int, products: Products, skies: int) -> int:
    """The most that a `Transform` holds for `skies` skies, apart from their a_ℓm."""
    members, height = stack_rows(products)
    registers = len(members) * height * (lmax + 2) * 4 * skies
    registers += (len(products.leg) + 2) * _row_length(ring_groups(lmax)[0])
    return REGISTER_BYTES * registers


def count_skies(lmax: int, products: Products) -> int:
    """How many skies are transformed together."""
    return max(1, min(MOST_SKIES, _SHARED_BYTES // transform_bytes(lmax, products, 1)))


class Transform:
    """One thread's work space for so many `skies`, and for the maps of one or of `every_sky`.

    `load_skies` chooses the skies and `sum_multipoles` the rings that later calls work on. Maps
    have shape (row, pixel, lane), end in spare pixels, and last until the next are made. There
    is room to return the maps of as many skies, or of more `results`.
    """

    def __init__(
        self,
        stacks: Stacks,
        products: Products,
        skies: int,
        *,
        every_sky: bool = False,
        results: int = 0,
    ) -> None:
        lmax, dtype = stacks.lmax, stacks.dtype
        lanes, longest = count_lanes(dtype), ring_groups(lmax)[0]
        slots = len(stacks.filters) * len(stacks.height)
        self._stacks, self._imaginary = stacks, np.array(KINDS)[products.kind, 1]
        self._harmonics = allocate_harmonics(lmax, dtype, spin=bool(products.kind.any()))
        self._alm = np.empty(
            (skies, len(stacks.scale), alm_size(lmax)), np.result_type(dtype, np.complex64)
        )
        self._phases = aligned_zeros(
            (max(skies, results), slots, (lmax + 1) | 1, 2, 2, lanes), dtype
        )
        held = (skies if every_sky else 1) + results
        self._maps = aligned_zeros((held, len(stacks.slots), _row_length(longest), lanes), dtype)
        self._scratch = aligned_zeros((longest.length, 2, lanes), dtype)
        self._skies, self._rings, self._orders = 0, longest, 0

    def load_skies(self, alm: Iterable[Complexes], longest: Rings) -> Iterator[range]:
        """Take in a few skies of `alm` at a time, for rings no longer than `longest`."""
        rest, orders = iter(alm), self._count_orders(longest)
        for start in itertools.count(0, len(self._alm)):
            self._skies = 0
            for scaled, sky in zip(self._alm, rest, strict=False):
                dtype = np.complex64 if sky.dtype == np.complex64 else complex
                scale_alm(np.ascontiguousarray(sky, dtype), self._stacks.scale, orders, scaled)
                self._skies += 1
            if not self._skies:
                return
            yield range(start, start + self._skies)

    def sum_multipoles(self, rings: Rings) -> None:
        """Take the skies to phases on one register of `rings`."""
        self._harmonics.rings[:] = rings.cos, rings.sin, 1 / rings.sin
        alm, orders = _as_parts(self._alm[: self._skies]), self._count_orders(rings)
        self._orders = alm_to_phases(alm, self._stacks, self._harmonics, orders, self._phases)
        self._rings = rings

    def make_maps(self, sky: int) -> Floats:
        """The rows of one sky."""
        maps = self._shaped_maps(1)[0]
        phases_to_maps(*self._fourier_arguments(sky, maps))
        return maps

    def make_all_maps(self) -> Floats:
        """The rows of every sky, along a first axis; only with `every_sky`."""
        skies = self._shaped_maps(self._skies)
        for sky, maps in enumerate(skies):
            phases_to_maps(*self._fourier_arguments(sky, maps))
        return skies

    def spare_maps(self) -> Floats:
        """Room for the rows of the `results`, apart from those of the skies."""
        return self._shaped_maps(len(self._maps))[self._skies :]

    def return_maps(self, sky: int, maps: Floats) -> None:
        """Replace a sky's phases by the integrals of `maps` times e^{−imφ} over the rings."""
        area = self._rings.area.astype(maps.dtype)[None]
        maps_to_phases(area, self._scratch, *self._fourier_arguments(sky, maps))

    def add_multipoles(self, alm: Complexes) -> None:
        """Add the adjoint of `sum_multipoles` to `alm` (sky, field, lm)."""
        add_phases_to_alm(_as_parts(alm), self._stacks, self._harmonics, self._orders, self._phases)

    def _count_orders(self, rings: Rings) -> int:
        return min(self._stacks.lmax + 1, rings.length // 2)

    def _shaped_maps(self, skies: int) -> Floats:
        _, rows, _, lanes = self._maps.shape
        shape = (skies, rows, _row_length(self._rings), lanes)
        return self._maps.ravel()[: math.prod(shape)].reshape(shape)

    def _fourier_arguments(self, sky: int, maps: Floats) -> tuple[Any, ...]:
        plan = fourier_plan(self._rings.length, self._stacks.dtype)
        points = maps.reshape(len(maps), -1, 2, maps.shape[-1])
        return self._phases[sky], self._orders, self._stacks.slots, self._imaginary, plan, points


def _row_length(rings: Rings) -> int:
    """An odd number of chunks, which spreads the rows over the sets of the cache."""
    return (rings.chunks | 1) * CHUNK


def _as_parts(alm: Complexes) -> Floats:
    """A view with the real and imaginary parts along a new last axis."""
    return alm[..., None].view(alm.real.dtype)
