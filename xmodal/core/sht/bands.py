"""The arrangement of a grid's rings in the lanes of vector registers.

A *lane* contains a ring and its mirror image about the equator, or whichever of the two is wanted.
A *block* is the few registers of lanes that one matrix product works on, and a *band* is the blocks
whose Fourier coefficients are in memory together. All run from the equator towards the poles.
"""

from typing import Any, NamedTuple

import numpy as np

from xmodal.core.compiled.simd import REGISTER_BYTES, REGISTERS
from xmodal.core.grids.gauss_legendre import highest_order
from xmodal.core.grids.grid import Grid
from xmodal.core.types import Bools, Floats, Ints

ROWS = 3
"""The number of maps that are transformed together, such as Q, U and T."""
COLUMNS = 2 * ROWS
"""The real numbers in one Fourier coefficient of all rows: a real and an imaginary part of each."""
BLOCK_REGISTERS = REGISTERS // 8
"""The registers in a block. With one sum for each column, a block fills 3/4 of all registers."""
SUMMED_BAND_BLOCKS = 2048 // (BLOCK_REGISTERS * REGISTER_BYTES)
"""The blocks in a band that is summed over ℓ. More would save little work, and miss the cache."""
INTERPOLATED_BAND_BLOCKS = SUMMED_BAND_BLOCKS // 4
"""The blocks in a band that is interpolated from nodes, which has no series to share."""
NEGLIGIBLE_DECAY = 34
"""Harmonics that have fallen by e⁻³⁴ are dropped."""

_NO_RING = -1
_MIRROR_TOLERANCE = 1e-14  # radians
_MOST_SPREAD = 250  # of lmax sin θ in a block, whose harmonics must fit one floating-point exponent


class LatitudeBand(NamedTuple):
    """Neighbouring rings and their mirror images, as arrays of shape (block, register, lane).

    Attributes
    ----------
    cos, sin
        Of the colatitude of the lane's northern ring.
    size, phi0, area
        The number of pixels in a ring, the longitude of the first, and the area of each.
    north, south
        The index in a map of the first pixel of each of the two rings, or −1 where there is none.
    orders
        The number of orders m that each block carries, shape (block,). It never increases.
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
        """The colatitude of each lane's northern ring."""
        return np.arctan2(self.sin, self.cos)

    @property
    def has_ring(self) -> Bools:
        """True for the lanes that contain a ring, and false for those that only pad a block."""
        return (self.north >= 0) | (self.south >= 0)

    @property
    def block_count(self) -> int:
        """The number of blocks."""
        return len(self.cos)

    def select(self, blocks: slice) -> "LatitudeBand":
        """Return the band of some of the blocks, as views of this band's arrays."""
        arrays: tuple[Any, ...] = self
        return LatitudeBand(*(array[blocks] for array in arrays))

    def block_slices(self, most_blocks: int) -> list[slice]:
        """Return consecutive slices of up to `most_blocks` blocks, which cover the band."""
        starts = range(0, self.block_count, most_blocks)
        return [slice(start, start + most_blocks) for start in starts]

    def split(self, most_blocks: int) -> list["LatitudeBand"]:
        """Divide the band into narrower ones of up to `most_blocks` blocks."""
        return [self.select(blocks) for blocks in self.block_slices(most_blocks)]


def plan_band(grid: Grid, wanted: Bools, lmax: int, lanes: int) -> LatitudeBand:
    """Arrange all the `wanted` rings of a grid in one band, for harmonics up to `lmax`.

    `wanted` has a flag for each ring, and `lanes` is the number of lanes in a register.
    """
    north, south = _pair_rings(grid, np.flatnonzero(wanted))
    pair_ring = np.where(north == _NO_RING, south, north)  # either ring gives a pair's geometry
    pair_theta = np.minimum(grid.theta[pair_ring], np.pi - grid.theta[pair_ring])

    equator_first = np.argsort(-pair_theta)
    turning_orders = lmax * np.sin(pair_theta[equator_first])
    ranks, has_ring = _fill_blocks(turning_orders, BLOCK_REGISTERS * lanes)
    pair = equator_first[ranks].reshape(-1, BLOCK_REGISTERS, lanes)
    has_ring = has_ring.reshape(pair.shape)

    def first_pixels(rings: Ints) -> Ints:
        return np.where(has_ring & (rings != _NO_RING), grid.start[rings], _NO_RING)

    theta = pair_theta[pair]
    ring = pair_ring[pair]
    # A block's first lane is nearest the equator, and so carries the most orders.
    orders = [highest_order(lmax, widest, NEGLIGIBLE_DECAY) + 1 for widest in theta[:, 0, 0]]
    return LatitudeBand(
        cos=np.cos(theta),
        sin=np.sin(theta),
        size=grid.size[ring],
        phi0=grid.phi0[ring],
        area=grid.area[ring],
        north=first_pixels(north[pair]),
        south=first_pixels(south[pair]),
        orders=np.array(orders, int),
    )


def _pair_rings(grid: Grid, rings: Ints) -> tuple[Ints, Ints]:
    """Pair each of the `rings` with its mirror image, if that is among them and has like pixels.

    Returns the index in the grid of the northern and of the southern ring of each pair. A ring
    without a partner makes a pair with −1.
    """
    theta = grid.theta[rings]
    nearest = np.searchsorted(theta, np.pi - theta - _MIRROR_TOLERANCE).clip(max=len(rings) - 1)
    mirror = rings[nearest]
    is_paired = (mirror != rings) & (abs(theta + theta[nearest] - np.pi) < _MIRROR_TOLERANCE)
    for quantity in (grid.size, grid.phi0, grid.area):
        is_paired &= np.isclose(quantity[rings], quantity[mirror], rtol=1e-13, atol=0)

    is_north = theta <= np.pi / 2
    partner = np.where(is_paired, mirror, _NO_RING)
    north = np.where(is_north, rings, _NO_RING)
    south = np.where(is_north, partner, rings)
    kept = is_north | ~is_paired  # a paired southern ring is already listed with its partner
    return north[kept], south[kept]


def _fill_blocks(turning_orders: Floats, block_lanes: int) -> tuple[Ints, Bools]:
    """Group consecutive pairs of rings into blocks of `block_lanes` lanes.

    `turning_orders` is lmax sin θ of each pair, in decreasing order. A block ends early if that
    would spread by `_MOST_SPREAD`, and is then padded with copies of its last pair.

    Returns
    -------
    indices
        The index in `turning_orders` of each lane's pair, shape (block, lane).
    has_ring
        False for the lanes that are padding, of the same shape.
    """
    edges = [0]
    while edges[-1] < len(turning_orders):
        start = edges[-1]
        candidates = turning_orders[start : start + block_lanes]
        edges.append(start + int(np.sum(candidates > candidates[0] - _MOST_SPREAD)))
    starts = np.array(edges[:-1], int)[:, None]
    stops = np.array(edges[1:], int)[:, None]
    indices = starts + np.arange(block_lanes)
    return np.minimum(indices, stops - 1), indices < stops
