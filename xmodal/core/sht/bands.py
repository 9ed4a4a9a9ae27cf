"""The rings of a grid, dealt into the lanes of vector registers.

A *lane* holds a ring and its mirror image, or whichever of the two is wanted. A *block* is the few
registers of lanes that one matrix product works on, and a *band* the blocks whose Fourier
coefficients are in memory together. All run from the equator towards the poles.
"""

from typing import Any, NamedTuple, cast

import numpy as np

from xmodal.core.compiled.simd import REGISTER_BYTES, REGISTERS
from xmodal.core.grids.gauss_legendre import highest_order
from xmodal.core.grids.grid import Grid
from xmodal.core.types import Bools, Floats, Ints

ROWS = 3
"""Maps that are transformed together, such as Q, U and T."""
WIDTH = REGISTERS // 8
"""Registers in a block. With two parts for each row, their sums fill 3/4 of all registers."""
BLOCKS = 2048 // (WIDTH * REGISTER_BYTES)
"""In a band that is summed over ℓ. More would save little work, and miss the cache."""
FEW_BLOCKS = BLOCKS // 4
"""In a band that is interpolated, which has no series to share."""

_DECAY = 34  # harmonics that have fallen by e⁻³⁴ are dropped
_SPREAD = 250  # of lmax sin θ in a block, whose harmonics must fit one floating-point exponent


class Band(NamedTuple):
    """Arrays over (block, register, lane), and the number of `orders` m in each block.

    `north` and `south` are the first pixels of the two rings, or −1 where there is none.
    """

    cos: Floats
    sin: Floats
    size: Ints
    phi0: Floats
    area: Floats
    north: Ints
    south: Ints
    orders: Ints

    @property
    def theta(self) -> Floats:
        """The colatitudes in the north."""
        return np.arctan2(self.sin, self.cos)

    @property
    def is_real(self) -> Bools:
        """Which lanes are not there only to fill a block."""
        return (self.north >= 0) | (self.south >= 0)

    def split(self, blocks: int) -> list[tuple[slice, "Band"]]:
        """Bands of so many `blocks`, each with its place in this one."""
        places = (np.s_[first : first + blocks] for first in range(0, len(self.cos), blocks))
        return [(place, Band(*(cast(Any, own)[place] for own in self))) for place in places]


def plan_band(grid: Grid, wanted: Bools, lmax: int, lanes: int) -> Band:
    """The `wanted` rings of a grid, for harmonics up to `lmax` and registers of so many `lanes`."""
    north, south = _pair_rings(grid, np.flatnonzero(wanted))
    ring = np.where(north < 0, south, north)
    theta = np.minimum(grid.theta[ring], np.pi - grid.theta[ring])
    order = np.argsort(-theta)
    blocks, is_real = _fill_blocks(lmax * np.sin(theta[order]), WIDTH * lanes)
    lane, is_real = order[blocks].reshape(-1, WIDTH, lanes), is_real.reshape(-1, WIDTH, lanes)
    theta, ring = theta[lane], ring[lane]
    starts = (
        np.where(is_real & (own >= 0), grid.start[own], -1) for own in (north[lane], south[lane])
    )
    orders = np.array([highest_order(lmax, own, _DECAY) + 1 for own in theta[:, 0, 0]], int)
    geometry = np.cos(theta), np.sin(theta), grid.size[ring], grid.phi0[ring], grid.area[ring]
    whole: tuple[Any, ...] = *geometry, *starts, orders
    return Band(*whole)


def _pair_rings(grid: Grid, rings: Ints) -> tuple[Ints, Ints]:
    """The northern and the southern ring of each lane, or −1."""
    theta = grid.theta[rings]
    nearest = np.searchsorted(theta, np.pi - theta - 1e-14).clip(max=len(rings) - 1)
    mirror = rings[nearest]
    is_paired = (mirror != rings) & (abs(theta + theta[nearest] - np.pi) < 1e-14)
    for own in (grid.size, grid.phi0, grid.area):
        is_paired &= np.isclose(own[rings], own[mirror], rtol=1e-13, atol=0)
    is_north = theta <= np.pi / 2
    south = np.where(is_north, np.where(is_paired, mirror, -1), rings)
    kept = is_north | ~is_paired
    return np.where(is_north, rings, -1)[kept], south[kept]


def _fill_blocks(turn: Floats, size: int) -> tuple[Ints, Bools]:
    """Indices (block, lane) into a falling `turn`, and which are not there only to fill a block."""
    edges = [0]
    while (first := edges[-1]) < len(turn):
        edges.append(first + int(np.sum(turn[first : first + size] > turn[first] - _SPREAD)))
    starts, stops = np.array(edges[:-1], int)[:, None], np.array(edges[1:], int)[:, None]
    index = starts + np.arange(size)
    return np.minimum(index, stops - 1), index < stops
