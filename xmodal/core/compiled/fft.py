"""Fourier transforms along rings, with one ring in each lane of a register.

A ring and its mirror image are the real and imaginary parts of one complex transform. It works in
place and leaves the pixels in digit-reversed order, which does not matter to a sum over pixels.

*Phases* are the Fourier coefficients of rings, with shape (slot, m, 2, 2, lane): the terms that are
symmetric and antisymmetric about the equator, each with its real and imaginary part. *Maps* have
shape (row, point, 2, lane): the northern ring and then the southern one.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from xmodal.core.compiled.jit import kernel, lean_kernel
from xmodal.core.compiled.simd import (
    PARTS,
    BlockValue,
    conjugate,
    load,
    store,
    times,
    times_i,
    zeros,
)
from xmodal.core.types import Floats, Ints

_CACHED_POINTS = 192
"""A transform of at most this many points stays in the first-level cache."""

# Fractions of a full turn, for the butterflies of radix 3 and 5.
_COS_THIRD = math.cos(2 * math.pi / 3)
_SIN_THIRD = math.sin(2 * math.pi / 3)
_COS_FIFTH = math.cos(2 * math.pi / 5)
_SIN_FIFTH = math.sin(2 * math.pi / 5)
_COS_TWO_FIFTHS = math.cos(4 * math.pi / 5)
_SIN_TWO_FIFTHS = math.sin(4 * math.pi / 5)


class FourierPlan(NamedTuple):
    """The tables for Fourier transforms of one length n.

    Attributes
    ----------
    radices
        The radix of each pass. Their product is n.
    roots
        The roots of unity exp(2πik/n) as real and imaginary parts, shape (n, 2).
    position
        Where `fourier_transform` leaves the k-th value of its result, shape (n,).
    """

    radices: Ints
    roots: Floats
    position: Ints


@lru_cache(maxsize=256)
def fourier_plan(length: int, dtype: type) -> FourierPlan:
    """Plan the transforms of `length` points, which must have no prime factor above 5."""
    radices = []
    remaining = length
    for radix in (4, 2, 3, 5):
        while remaining % radix == 0:
            radices.append(radix)
            remaining //= radix
    roots = np.exp(2j * np.pi / length * np.arange(length)).view(float).reshape(-1, 2)
    digit_reversed = np.arange(length).reshape(radices).T.ravel()
    return FourierPlan(np.array(radices), roots.astype(dtype), digit_reversed)


@kernel
def phases_to_maps(
    phases: Floats, orders: int, slots: Ints, imaginary: Ints, plan: FourierPlan, maps: Floats
) -> None:
    """Set each row of `maps` to the Fourier sum over m of its phases, in digit-reversed order.

    Parameters
    ----------
    phases
        Shape (slot, m, symmetry about the equator, real or imaginary part, lane).
    orders
        The number of values of m to sum, from m = 0. The rings must be long enough to resolve them.
    slots
        For each row, its index in `phases`.
    imaginary
        For each row, whether its phases are first multiplied by i.
    plan
        The plan for the rings' length.
    maps
        The output, shape (row, point, north or south, lane).
    """
    length = len(plan.roots)
    for row, slot in enumerate(slots):
        z = maps[row]
        for m in range(orders):
            symmetric = load(phases, (slot, m, 0, PARTS))
            antisymmetric = load(phases, (slot, m, 1, PARTS))
            if imaginary[row]:
                symmetric = times_i(symmetric)
                antisymmetric = times_i(antisymmetric)
            # z is the spectrum of north + i south. Each ring is real, which fixes the terms at −m.
            north = symmetric + antisymmetric
            i_south = times_i(symmetric - antisymmetric)
            if m:
                store(z, (m, PARTS), north + i_south)
                store(z, (length - m, PARTS), conjugate(north - i_south))
            else:
                store(z, (0, PARTS), (north + i_south + conjugate(north - i_south)) * 0.5)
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
    """Set `phases` to the area-weighted Fourier coefficients of `maps`.

    This is the adjoint of `phases_to_maps`, which describes the last six arguments. `area` is the
    area of a pixel of each ring, shape (1, lane), and `z` is scratch of shape (point, 2, lane).
    """
    length = len(plan.roots)
    natural_index = np.empty(length, np.intp)  # undoes the digit-reversed order of the maps
    for k in range(length):
        natural_index[plan.position[k]] = k
    weight = load(area, ((0, 0),)) * 0.5  # the half is for separating the two rings below
    for row, slot in enumerate(slots):
        for k in range(length):
            store(z, (natural_index[k], PARTS), load(maps, (row, k, PARTS)) * weight)
        fourier_transform(z, plan)
        for m in range(orders):
            # The transform has the sign e^{+imφ}, so the coefficient of order m is at −m.
            plus_m = load(z, (plan.position[-m], PARTS))
            minus_m_conjugate = conjugate(load(z, (plan.position[m], PARTS)))
            north = plus_m + minus_m_conjugate
            south = times_i(minus_m_conjugate - plus_m)
            symmetric = north + south
            antisymmetric = north - south
            if imaginary[row]:
                symmetric = times_i(symmetric) * -1.0
                antisymmetric = times_i(antisymmetric) * -1.0
            store(phases, (slot, m, 0, PARTS), symmetric)
            store(phases, (slot, m, 1, PARTS), antisymmetric)


@kernel
def fourier_transform(z: Floats, plan: FourierPlan) -> None:
    """Replace `z`, shape (point, 2, lane), by Σ_m z_m exp(2πimk/n), stored at `plan.position[k]`.

    The method is decimation in frequency. It goes depth first: all the passes on one *leaf*, a
    stretch that fits in the cache, are finished before the next leaf is begun.
    """
    length = len(plan.roots)
    leaf_size = length
    for radix in plan.radices:
        if leaf_size > _CACHED_POINTS:
            leaf_size //= radix
    for start in range(0, length, leaf_size):
        size = length  # of the transforms that the next pass splits
        for radix in plan.radices:
            # A pass that spans several leaves is done once, on reaching the first of them.
            extent = max(size, leaf_size)
            if start % extent == 0:
                _butterflies(z, plan.roots, start, start + extent, size, radix)
            size //= radix


@lean_kernel
def _butterflies(z: Floats, roots: Floats, start: int, stop: int, size: int, radix: int) -> None:
    """Split each transform of `size` points in `z[start:stop]` into `radix` smaller ones.

    A butterfly takes `radix` evenly spaced points a, b, …, and replaces them by their discrete
    Fourier transform. Its j-th output is multiplied by the twiddle factor `roots[j * twiddle]`.
    """
    gap = size // radix
    root_stride = len(roots) // size
    for first in range(start, stop, size):
        for k in range(first, first + gap):
            twiddle = (k - first) * root_stride
            a = load(z, (k, PARTS))
            b = load(z, (k + gap, PARTS))
            if radix == 4:
                c = load(z, (k + 2 * gap, PARTS))
                d = load(z, (k + 3 * gap, PARTS))
                store(z, (k, PARTS), (a + c) + (b + d))
                _store_twiddled(z, k + gap, (a - c) + times_i(b - d), roots, twiddle)
                _store_twiddled(z, k + 2 * gap, (a + c) - (b + d), roots, 2 * twiddle)
                _store_twiddled(z, k + 3 * gap, (a - c) - times_i(b - d), roots, 3 * twiddle)
            elif radix == 2:
                store(z, (k, PARTS), a + b)
                _store_twiddled(z, k + gap, a - b, roots, twiddle)
            elif radix == 3:
                c = load(z, (k + 2 * gap, PARTS))
                cosine_terms = a + (b + c) * _COS_THIRD
                sine_terms = times_i(b - c) * _SIN_THIRD
                store(z, (k, PARTS), a + (b + c))
                _store_twiddled(z, k + gap, cosine_terms + sine_terms, roots, twiddle)
                _store_twiddled(z, k + 2 * gap, cosine_terms - sine_terms, roots, 2 * twiddle)
            else:  # radix 5
                c = load(z, (k + 2 * gap, PARTS))
                d = load(z, (k + 3 * gap, PARTS))
                e = load(z, (k + 4 * gap, PARTS))
                store(z, (k, PARTS), a + (b + e) + (c + d))
                cosine_terms = a + (b + e) * _COS_FIFTH + (c + d) * _COS_TWO_FIFTHS
                sine_terms = times_i((b - e) * _SIN_FIFTH + (c - d) * _SIN_TWO_FIFTHS)
                _store_twiddled(z, k + gap, cosine_terms + sine_terms, roots, twiddle)
                _store_twiddled(z, k + 4 * gap, cosine_terms - sine_terms, roots, 4 * twiddle)
                cosine_terms = a + (b + e) * _COS_TWO_FIFTHS + (c + d) * _COS_FIFTH
                sine_terms = times_i((b - e) * _SIN_TWO_FIFTHS - (c - d) * _SIN_FIFTH)
                _store_twiddled(z, k + 2 * gap, cosine_terms + sine_terms, roots, 2 * twiddle)
                _store_twiddled(z, k + 3 * gap, cosine_terms - sine_terms, roots, 3 * twiddle)


@lean_kernel
def _store_twiddled(z: Floats, point: int, value: BlockValue, roots: Floats, twiddle: int) -> None:
    """Set `z[point]` to `value` times the root of unity `roots[twiddle]`."""
    store(z, (point, PARTS), times(value, load(roots, (twiddle, PARTS))))
