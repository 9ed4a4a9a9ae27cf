"""Fourier transforms along rings, with one ring in each lane of a register.

A ring and its mirror image are the real and imaginary parts of one complex transform. It works in
place and leaves the pixels in digit-reversed order, which no sum over pixels minds.

*Phases* have shape (slot, m, 2, 2, lane): the terms that are symmetric and antisymmetric about
the equator, each with its real and imaginary part. *Maps* have shape (row, point, 2, lane).
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from xmodal.core.compiled.jit import kernel, lean_kernel
from xmodal.core.compiled.simd import PARTS, conjugate, load, store, times, times_i, zeros
from xmodal.core.types import Floats, Ints

_CACHED_POINTS = 192
"""A transform of at most this many points stays in the first-level cache."""
_COS3, _SIN3 = math.cos(2 * math.pi / 3), math.sin(2 * math.pi / 3)
_COS5, _SIN5 = math.cos(2 * math.pi / 5), math.sin(2 * math.pi / 5)
_COS25, _SIN25 = math.cos(4 * math.pi / 5), math.sin(4 * math.pi / 5)


class FourierPlan(NamedTuple):
    """The radix of each pass, the roots of unity (point, 2), and where each result ends up."""

    radices: Ints
    roots: Floats
    position: Ints


@lru_cache(maxsize=256)
def fourier_plan(length: int, dtype: type) -> FourierPlan:
    """The plan for a length with no prime factor above 5."""
    radices: list[int] = []
    for radix in (4, 2, 3, 5):
        while length // math.prod(radices) % radix == 0:
            radices.append(radix)
    roots = np.exp(2j * np.pi / length * np.arange(length)).view(float).reshape(-1, 2)
    position = np.arange(length).reshape(radices).T.ravel()
    return FourierPlan(np.array(radices), roots.astype(dtype), position)


@kernel
def phases_to_maps(
    phases: Floats, orders: int, slots: Ints, imaginary: Ints, plan: FourierPlan, maps: Floats
) -> None:
    """Sum the first `orders` values of m; a row is multiplied by i where `imaginary` is set."""
    length = len(plan.roots)
    for row, slot in enumerate(slots):
        z = maps[row]
        for m in range(orders):
            even, odd = load(phases, (slot, m, 0, PARTS)), load(phases, (slot, m, 1, PARTS))
            if imaginary[row]:
                even, odd = times_i(even), times_i(odd)
            north, south = even + odd, times_i(even - odd)
            if m:
                store(z, (m, PARTS), north + south)
                store(z, (length - m, PARTS), conjugate(north - south))
            else:
                store(z, (0, PARTS), (north + south + conjugate(north - south)) * 0.5)
        for m in range(orders, length - orders + 1):
            store(z, (m, PARTS), zeros(z, (PARTS,)))
        fourier_transform(z, plan)


@kernel
def maps_to_phases(
    area: Floats,
    z: Floats,
    phases: Floats,
    orders: int,
    slots: Ints,
    imaginary: Ints,
    plan: FourierPlan,
    maps: Floats,
) -> None:
    """The adjoint of `phases_to_maps`, weighted by `area` (1, lane); `z` is one map of scratch."""
    length = len(plan.roots)
    point = np.empty(length, np.intp)
    for k in range(length):
        point[plan.position[k]] = k
    weight = load(area, ((0, 0),)) * 0.5
    for row, slot in enumerate(slots):
        for k in range(length):
            store(z, (point[k], PARTS), load(maps, (row, k, PARTS)) * weight)
        fourier_transform(z, plan)
        for m in range(orders):
            ahead = load(z, (plan.position[-m], PARTS))
            behind = conjugate(load(z, (plan.position[m], PARTS)))
            north, south = ahead + behind, times_i(behind - ahead)
            even, odd = north + south, north - south
            if imaginary[row]:
                even, odd = times_i(even) * -1.0, times_i(odd) * -1.0
            store(phases, (slot, m, 0, PARTS), even)
            store(phases, (slot, m, 1, PARTS), odd)


@kernel
def fourier_transform(z: Floats, plan: FourierPlan) -> None:
    """Σ_m z_m e^{imφ}, by decimation in frequency, depth first so as to stay in the cache."""
    length = leaf = len(plan.roots)
    for radix in plan.radices:
        if leaf > _CACHED_POINTS:
            leaf //= radix
    for start in range(0, length, leaf):
        size = length
        for radix in plan.radices:
            reach = max(size, leaf)
            if start % reach == 0:
                _butterflies(z, plan.roots, start, start + reach, size, radix)
            size //= radix


@lean_kernel
def _butterflies(z: Floats, roots: Floats, start: int, stop: int, size: int, radix: int) -> None:
    """Split each transform of `size` points from `start` to `stop` into `radix` smaller ones."""
    gap, stride = size // radix, len(roots) // size
    for first in range(start, stop, size):
        for k in range(first, first + gap):
            turn = (k - first) * stride
            a, b = load(z, (k, PARTS)), load(z, (k + gap, PARTS))
            if radix == 4:
                c, d = load(z, (k + 2 * gap, PARTS)), load(z, (k + 3 * gap, PARTS))
                store(z, (k, PARTS), (a + c) + (b + d))
                _put(z, k + gap, (a - c) + times_i(b - d), roots, turn)
                _put(z, k + 2 * gap, (a + c) - (b + d), roots, 2 * turn)
                _put(z, k + 3 * gap, (a - c) - times_i(b - d), roots, 3 * turn)
            elif radix == 2:
                store(z, (k, PARTS), a + b)
                _put(z, k + gap, a - b, roots, turn)
            elif radix == 3:
                c = load(z, (k + 2 * gap, PARTS))
                mean, skew = a + (b + c) * _COS3, times_i(b - c) * _SIN3
                store(z, (k, PARTS), a + (b + c))
                _put(z, k + gap, mean + skew, roots, turn)
                _put(z, k + 2 * gap, mean - skew, roots, 2 * turn)
            else:
                c, d = load(z, (k + 2 * gap, PARTS)), load(z, (k + 3 * gap, PARTS))
                e = load(z, (k + 4 * gap, PARTS))
                store(z, (k, PARTS), a + (b + e) + (c + d))
                mean = a + (b + e) * _COS5 + (c + d) * _COS25
                skew = times_i((b - e) * _SIN5 + (c - d) * _SIN25)
                _put(z, k + gap, mean + skew, roots, turn)
                _put(z, k + 4 * gap, mean - skew, roots, 4 * turn)
                mean = a + (b + e) * _COS25 + (c + d) * _COS5
                skew = times_i((b - e) * _SIN25 - (c - d) * _SIN5)
                _put(z, k + 2 * gap, mean + skew, roots, 2 * turn)
                _put(z, k + 3 * gap, mean - skew, roots, 3 * turn)


@lean_kernel
def _put(z: Floats, point: int, value: Any, roots: Floats, turn: int) -> None:
    """Store `value` times a root of unity."""
    store(z, (point, PARTS), times(value, load(roots, (turn, PARTS))))
