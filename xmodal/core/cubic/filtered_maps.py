"""Filtered maps, Eqs. (3.17) and (4.15), on one register of rings at a time, and their adjoint."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from xmodal.core.alm import alm_size
from xmodal.core.compiled.fft import fourier_plan, maps_to_phases, phases_to_maps
from xmodal.core.compiled.simd import REGISTER_BYTES, aligned_zeros, count_lanes
from xmodal.core.cubic.filter_sums import (
    FilterStacks,
    add_phases_to_alm,
    alm_to_phases,
    scale_alm,
    stack_rows,
)
from xmodal.core.cubic.harmonics import allocate_harmonics, ring_angles
from xmodal.core.cubic.products import ROW_KINDS, Products
from xmodal.core.grids.gauss_legendre import CHUNK, Rings, ring_groups
from xmodal.core.modes import Modes
from xmodal.core.types import Complexes, Floats
from xmodal.errors import InputError

MOST_SKIES_AT_ONCE = 4
"""Skies that share a table of harmonics. More would gain little, and would overflow the cache."""

_MOST_TRANSFORM_BYTES = 400_000_000  # fewer skies are transformed at once if they would exceed it


def check_shapes(alm: Complexes, filters: Floats, modes: Modes) -> None:
    """Raise an `InputError` unless `alm` (batch, field, lm) and `filters` (leg, ℓ) fit `modes`.

    They must also share one lmax. The kernels check no bounds themselves.
    """
    leg_count = sum(modes.sizes)
    field_count = len(modes.sizes)
    lm_count = alm_size(filters.shape[-1] - 1)
    if filters.shape[:-1] != (leg_count,) or alm.shape[1:] != (field_count, lm_count):
        raise InputError(
            f"a_lm of shape {alm.shape} and filters of shape {filters.shape} do not fit: give "
            f"(batch, {field_count}, {lm_count}) and ({leg_count}, lmax + 1), "
            "with one lmax for both"
        )


def transform_bytes(lmax: int, products: Products, sky_count: int) -> int:
    """Return the bytes that a `Transform` needs for the phases of some skies and the maps of one.

    The a_ℓm are not counted.
    """
    stacks, height = stack_rows(products)
    # At each m, a slot has a symmetric and an antisymmetric complex phase: four registers.
    phase_registers = sky_count * len(stacks) * height * (lmax + 2) * 4
    map_registers = (len(products.leg) + 2) * _padded_pixel_count(ring_groups(lmax)[0])
    return REGISTER_BYTES * (phase_registers + map_registers)


def skies_at_once(lmax: int, products: Products) -> int:
    """Return how many skies to transform together: as many as are useful and fit in memory."""
    affordable = _MOST_TRANSFORM_BYTES // transform_bytes(lmax, products, 1)
    return max(1, min(MOST_SKIES_AT_ONCE, affordable))


class Transform:
    """One thread's work space for taking a few skies to filtered maps, and maps back to a_ℓm.

    The steps are called in this order:

    1. `load_skies` chooses the skies.
    2. `sum_multipoles` chooses a register of rings, and computes the skies' phases there.
    3. `make_maps` or `make_all_maps` takes the phases to pixels.
    4. For the adjoint, `return_maps` takes maps to phases, and `add_multipoles` those to a_ℓm.

    Maps have shape (row, pixel, lane), where a lane has the pixels of a ring and its mirror image,
    followed by padding. They are views of one buffer, so they last only until the next are made.

    Parameters
    ----------
    stacks, products
        The filters, and the rows that they make.
    sky_count
        The number of skies that are loaded at once.
    keep_all_maps
        Make room for the maps of all loaded skies at once, rather than for those of one.
    spare_count
        Make room for so many more sets of maps, the `spare_maps`. The adjoint can take as many sets
        as the larger of `sky_count` and `spare_count`.
    """

    def __init__(
        self,
        stacks: FilterStacks,
        products: Products,
        sky_count: int,
        *,
        keep_all_maps: bool = False,
        spare_count: int = 0,
    ) -> None:
        lmax = stacks.lmax
        dtype = stacks.dtype
        lanes = count_lanes(dtype)
        longest_rings = ring_groups(lmax)[0]
        self._stacks = stacks
        self._is_imaginary = np.array([ROW_KINDS[kind].part for kind in products.kind])
        self._harmonics = allocate_harmonics(lmax, dtype, spin=bool(products.kind.any()))

        alm_shape = (sky_count, len(stacks.alm_scale), alm_size(lmax))
        self._alm = np.empty(alm_shape, np.result_type(dtype, np.complex64))

        slot_count = len(stacks.filters) * len(stacks.height_tuple)
        odd_order_count = (lmax + 1) | 1
        phases_shape = (max(sky_count, spare_count), slot_count, odd_order_count, 2, 2, lanes)
        self._phases = aligned_zeros(phases_shape, dtype)

        map_sets = (sky_count if keep_all_maps else 1) + spare_count
        maps_shape = (map_sets, len(stacks.slots), _padded_pixel_count(longest_rings), lanes)
        self._maps = aligned_zeros(maps_shape, dtype)
        self._scratch = aligned_zeros((longest_rings.length, 2, lanes), dtype)

        self._loaded_count = 0
        self._rings = longest_rings
        self._order_count = 0  # the number of values of m in the present phases

    def load_skies(self, alm: Iterable[Complexes], longest_rings: Rings) -> Iterator[range]:
        """Load the skies of `alm` a few at a time, and yield the indices of each batch.

        Each sky has shape (field, lm), and is scaled by `stacks.alm_scale` as it is copied. Only
        the m that `longest_rings` resolve are loaded, so no longer rings may be used afterwards.
        """
        remaining = iter(alm)
        order_count = self._resolved_orders(longest_rings)
        for start in itertools.count(0, len(self._alm)):
            self._loaded_count = 0
            # The buffer comes first, so that `zip` draws no sky for which there is no room.
            for scaled, sky in zip(self._alm, remaining, strict=False):
                dtype = np.complex64 if sky.dtype == np.complex64 else complex
                scale = self._stacks.alm_scale
                scale_alm(np.ascontiguousarray(sky, dtype), scale, order_count, scaled)
                self._loaded_count += 1
            if not self._loaded_count:
                return
            yield range(start, start + self._loaded_count)

    def sum_multipoles(self, rings: Rings) -> None:
        """Sum the loaded skies over ℓ, which gives their phases on one register of `rings`."""
        self._rings = rings
        self._harmonics.angles[:] = ring_angles(rings)
        alm = _as_real_parts(self._alm[: self._loaded_count])
        self._order_count = alm_to_phases(
            alm, self._stacks, self._harmonics, self._resolved_orders(rings), self._phases
        )

    def make_maps(self, sky: int) -> Floats:
        """Return the maps of one loaded sky on the present rings, with shape (row, pixel, lane)."""
        maps = self._map_buffer(1)[0]
        self._sum_orders(sky, maps)
        return maps

    def make_all_maps(self) -> Floats:
        """Return the maps of all loaded skies on the present rings; (sky, row, pixel, lane).

        This needs `keep_all_maps`.
        """
        maps_by_sky = self._map_buffer(self._loaded_count)
        for sky, maps in enumerate(maps_by_sky):
            self._sum_orders(sky, maps)
        return maps_by_sky

    def spare_maps(self) -> Floats:
        """Return the room for maps that no loaded sky uses, with shape (set, row, pixel, lane)."""
        return self._map_buffer(len(self._maps))[self._loaded_count :]

    def return_maps(self, sky: int, maps: Floats) -> None:
        """Replace the phases of one sky by the integrals of `maps` × e^{−imφ} over the rings.

        This is the adjoint of `make_maps`, weighted by the area of the pixels.
        """
        maps_to_phases(
            self._rings.area.astype(maps.dtype)[None],
            self._scratch,
            self._phases[sky],
            self._order_count,
            self._stacks.slots,
            self._is_imaginary,
            fourier_plan(self._rings.length, self._stacks.dtype),
            _by_hemisphere(maps),
        )

    def add_multipoles(self, alm: Complexes) -> None:
        """Take the phases to harmonic coefficients, and add those to `alm` (sky, field, lm).

        This is the adjoint of `sum_multipoles`. It does not apply `stacks.alm_scale`.
        """
        add_phases_to_alm(
            _as_real_parts(alm), self._stacks, self._harmonics, self._order_count, self._phases
        )

    def _sum_orders(self, sky: int, maps: Floats) -> None:
        """Set `maps` to the Fourier sum over m of one sky's phases."""
        phases_to_maps(
            self._phases[sky],
            self._order_count,
            self._stacks.slots,
            self._is_imaginary,
            fourier_plan(self._rings.length, self._stacks.dtype),
            _by_hemisphere(maps),
        )

    def _resolved_orders(self, rings: Rings) -> int:
        """Count the values of m ≤ lmax that lie below the Nyquist frequency of `rings`."""
        return min(self._stacks.lmax + 1, rings.length // 2)

    def _map_buffer(self, set_count: int) -> Floats:
        """View the start of the buffer as contiguous maps (set, row, pixel, lane) on the rings."""
        _, row_count, _, lanes = self._maps.shape
        shape = (set_count, row_count, _padded_pixel_count(self._rings), lanes)
        return self._maps.ravel()[: math.prod(shape)].reshape(shape)


def _padded_pixel_count(rings: Rings) -> int:
    """Return the length of the pixel axis of maps on `rings`, padded to an odd number of chunks.

    An odd number spreads the rows over the sets of the processor's cache.
    """
    return (rings.chunks | 1) * CHUNK


def _by_hemisphere(maps: Floats) -> Floats:
    """View `maps` (row, pixel, lane) as (row, point, north or south, lane), for the FFT."""
    return maps.reshape(len(maps), -1, 2, maps.shape[-1])


def _as_real_parts(alm: Complexes) -> Floats:
    """View a complex array as a real one, with its two parts along a new last axis."""
    return alm[..., None].view(alm.real.dtype)
