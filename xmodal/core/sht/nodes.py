"""Phases on many rings, interpolated from those on a few evenly spaced rings, the *nodes*.

At each m, a phase (a ring's Fourier coefficient) is a trigonometric polynomial in θ of degree lmax
at most. It is fixed by its values at σ lmax nodes from pole to pole, for any oversampling σ ≥ 1.
The interpolating function is the windowed sinc

    sinc(x) exp β(√(1 − x²/r²) − 1),   r = β / π(1 − 1/σ),

with x in units of the nodes' spacing. It ends at |x| = r, and its error is about exp(−β).

Only northern nodes are kept. A ring near the equator or the pole also draws on them through its
*images*, its reflections about those two.
"""

from typing import NamedTuple

import numpy as np

from xmodal.core.compiled.jit import kernel, lean_kernel
from xmodal.core.compiled.simd import (
    BlockValue,
    add_to,
    aligned_zeros,
    count_lanes,
    lanes_of,
    load,
    load_lane,
    outer,
    prefetch,
    store,
    zeros,
)
from xmodal.core.grids.grid import Grid
from xmodal.core.sht.bands import (
    BLOCK_REGISTERS,
    COLUMNS,
    INTERPOLATED_BAND_BLOCKS,
    SUMMED_BAND_BLOCKS,
    LatitudeBand,
)
from xmodal.core.types import Floats, Ints

_BETA: dict[type, float] = {np.float32: 15.0, np.float64: 32.0}
_LEAST_OVERSAMPLING = 1.1
_MOST_OVERSAMPLING = 2.0
_SUM_OVER_ELL_COST = 6.0
"""The measured cost of the sums over ℓ for one ring and one m, in multiplications per lmax."""
_ORDERS_AHEAD = 1
"""How far ahead in m the interpolated phases are fetched into the cache."""

# The images of a ring. Image 0 is the ring itself.
_EQUATOR_IMAGE = 1
_POLE_IMAGE = 2
_IMAGES = 3

_ALL_COLUMNS = tuple(range(COLUMNS))
_BOTH_SYMMETRIES = (0, 1)


class Nodes(NamedTuple):
    """Evenly spaced northern rings, and the function that interpolates between them.

    Attributes
    ----------
    theta, step
        The colatitudes and their spacing, in radians.
    beta, reach
        The window's shape β, and its half-width r in units of `step`.
    """

    theta: Floats
    step: float
    beta: float
    reach: float


class Stencil(NamedTuple):
    """A banded matrix from the lanes of a source band to the registers of a target band.

    Attributes
    ----------
    first_lane, stop_lane
        The range of source lanes, counted through the whole band, that reach each image of each
        target register. The shape is (block, register, image).
    first_row
        The row of `weights` that belongs to `first_lane`. The rest of the range follows it.
    weights
        The weight of one source lane in each lane of a target register, shape (row, lane).
    source_orders, target_orders
        The number of orders m in each block of the two bands.
    """

    first_lane: Ints
    stop_lane: Ints
    first_row: Ints
    weights: Floats
    source_orders: Ints
    target_orders: Ints


def choose_nodes(theta: Floats, lmax: int, dtype: type) -> Nodes | None:
    """Return the cheapest nodes for lanes at the northern colatitudes `theta`.

    Denser nodes need more sums over ℓ, but a shorter window. The result is None if summing over ℓ
    directly at `theta` costs less than any choice.
    """
    beta = _BETA[dtype]
    lanes = count_lanes(dtype)
    block_lanes = BLOCK_REGISTERS * lanes

    # Each candidate has `counts` nodes in a hemisphere, at (k + 1/2) step, and needs those from
    # k = `first` up to `stop`.
    fewest = int(_LEAST_OVERSAMPLING * lmax / 2) + 1
    most = int(_MOST_OVERSAMPLING * lmax / 2)
    counts = np.arange(fewest, most + 1)
    step = np.pi / 2 / counts
    reach = beta / np.pi / (1 - lmax / 2 / counts)
    first = np.ceil(theta.min() / step - reach - 0.5).clip(0)
    stop = np.minimum(np.floor(theta.max() / step + reach + 0.5), counts)

    padded_lanes = np.ceil((stop - first) / block_lanes) * block_lanes
    weight_count = 2 * reach * theta.size + lanes * (stop - first)
    cost = _SUM_OVER_ELL_COST * lmax * padded_lanes + 2 * COLUMNS * weight_count
    cost[reach > counts] = np.inf  # one reflection at each end would not be enough
    direct_cost = _SUM_OVER_ELL_COST * lmax * theta.size
    if not cost.min(initial=np.inf) < direct_cost:
        return None

    best = cost.argmin()
    node_theta = (np.arange(first[best], stop[best]) + 0.5) * step[best]
    return Nodes(node_theta, step[best], beta, reach[best])


def phase_bytes(grid: Grid, lmax: int, dtype: type) -> int:
    """Return the most memory that the phases (the rings' Fourier coefficients) of a transform take.

    That is one band's worth, or that of the nodes and one interpolated band if it is more.
    """
    northern_theta = np.unique(np.minimum(grid.theta, np.pi - grid.theta).round(9))
    nodes = choose_nodes(northern_theta, lmax, dtype)
    block_lanes = BLOCK_REGISTERS * count_lanes(dtype)
    lane_count = SUMMED_BAND_BLOCKS * block_lanes
    if nodes is not None:
        padded_node_lanes = len(nodes.theta) + block_lanes
        lane_count = max(lane_count, padded_node_lanes + INTERPOLATED_BAND_BLOCKS * block_lanes)
    return lane_count * (lmax + 1) * 2 * COLUMNS * np.dtype(dtype).itemsize


def plan_stencil(nodes: Nodes, source: LatitudeBand, target: LatitudeBand, dtype: type) -> Stencil:
    """Build the interpolation matrix from the lanes of `source` to those of `target`.

    One of the two bands contains the `nodes`. Swapping the bands gives the transposed matrix.
    """
    source_theta = source.theta.ravel()
    target_theta = target.theta
    lanes = target_theta.shape[-1]
    image_theta = np.stack([target_theta, np.pi - target_theta, -target_theta], axis=2)

    # Find the source lanes within reach of each (block, register, image). The angles are negated
    # because θ decreases along a band.
    reach = nodes.reach * nodes.step
    first_lane = np.searchsorted(-source_theta, -image_theta.max(axis=-1) - reach)
    stop_lane = np.searchsorted(-source_theta, -image_theta.min(axis=-1) + reach)
    counts = stop_lane - first_lane
    first_row = counts.cumsum().reshape(counts.shape) - counts

    # Each row of weights joins one source lane to one image of a target register.
    row_image = np.repeat(np.arange(counts.size), counts.ravel())
    row_lane = np.arange(len(row_image)) + (first_lane - first_row).ravel()[row_image]
    x = (image_theta.reshape(-1, lanes)[row_image] - source_theta[row_lane, None]) / nodes.step
    radicand = (1 - (x / nodes.reach) ** 2).clip(0)

    target_has_ring = np.repeat(target.has_ring.reshape(-1, lanes), _IMAGES, axis=0)[row_image]
    source_has_ring = source.has_ring.ravel()[row_lane, None]
    weights = aligned_zeros(x.shape, dtype)
    weights[:] = np.sinc(x) * np.exp(nodes.beta * (np.sqrt(radicand) - 1))
    weights[~((radicand > 0) & target_has_ring & source_has_ring)] = 0
    return Stencil(first_lane, stop_lane, first_row, weights, source.orders, target.orders)


@kernel
def interpolate(source: Floats, target: Floats, stencil: Stencil, add: bool, orders: Ints) -> None:
    """Apply `stencil` to the phases `source`, and write or `add` the result to the phases `target`.

    Only the `orders` m are done, which must increase. Phases have shape (block, m, symmetry,
    register, column, lane). Beyond the equator their antisymmetric part changes sign, and beyond
    the pole both parts do if m is odd.
    """
    first_lane, stop_lane, first_row, weights, source_orders, target_orders = stencil
    block_lanes = BLOCK_REGISTERS * lanes_of(source)
    for block in range(len(target_orders)):
        source_blocks = len(source_orders)  # the number that carry the order m
        for m in orders:
            if m >= target_orders[block]:
                break
            while source_blocks > 0 and source_orders[source_blocks - 1] <= m:
                source_blocks -= 1
            upcoming_m = min(m + _ORDERS_AHEAD, target.shape[1] - 1)
            for register in range(BLOCK_REGISTERS):
                prefetch(target, (block, upcoming_m, _BOTH_SYMMETRIES, register, _ALL_COLUMNS))
                if not add:
                    zero = zeros(target, (_BOTH_SYMMETRIES, _ALL_COLUMNS))
                    store(target, (block, m, _BOTH_SYMMETRIES, register, _ALL_COLUMNS), zero)
                for image in range(_IMAGES):
                    first = first_lane[block, register, image]
                    stop = min(stop_lane[block, register, image], source_blocks * block_lanes)
                    if first >= stop:
                        continue
                    row = first_row[block, register, image]
                    symmetric, antisymmetric = _sum_lanes(source, m, first, stop, weights, row)
                    sign = -1.0 if image == _POLE_IMAGE and m & 1 else 1.0
                    add_to(target, (block, m, 0, register, _ALL_COLUMNS), symmetric * sign)
                    sign = -1.0 if image == _EQUATOR_IMAGE else sign
                    add_to(target, (block, m, 1, register, _ALL_COLUMNS), antisymmetric * sign)


@lean_kernel
def _sum_lanes(
    phases: Floats, m: int, first: int, stop: int, weights: Floats, first_row: int
) -> tuple[BlockValue, BlockValue]:
    """Return weighted sums of the symmetric and of the antisymmetric `phases` of order m.

    They run over the lanes from `first` up to `stop`, counted through the whole band. Each such
    lane has a register of `weights`, from `first_row` on. A sum has a register for each column.
    """
    lanes = lanes_of(phases)
    symmetric = zeros(phases, (_ALL_COLUMNS,))
    antisymmetric = zeros(phases, (_ALL_COLUMNS,))
    for band_register in range(first // lanes, (stop - 1) // lanes + 1):
        start = band_register * lanes
        block = band_register // BLOCK_REGISTERS
        register = band_register % BLOCK_REGISTERS
        for lane in range(max(first - start, 0), min(stop - start, lanes)):
            weight = load(weights, (first_row + start + lane - first,))
            values = load_lane(phases, (block, m, 0, register, _ALL_COLUMNS), lane)
            symmetric += outer(weight, values)
            values = load_lane(phases, (block, m, 1, register, _ALL_COLUMNS), lane)
            antisymmetric += outer(weight, values)
    return symmetric, antisymmetric
