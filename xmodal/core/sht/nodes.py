"""Phases on many rings, interpolated from those on a few evenly spaced ones, the *nodes*.

At each m, a phase is a trigonometric polynomial in θ of degree lmax at most. It is fixed by its
values at σ lmax nodes from pole to pole, for any σ ≥ 1. The interpolating function is

    sinc(x) exp β(√(1 − x²/r²) − 1),   r = β / π(1 − 1/σ),

with x in units of the nodes' spacing. It ends at |x| = r, and its error is about exp(−β).
"""

from typing import NamedTuple

import numpy as np

from xmodal.core.compiled.jit import kernel
from xmodal.core.compiled.simd import (
    PARTS,
    add_to,
    aligned_zeros,
    count_lanes,
    lanes_of,
    load,
    load_lane,
    outer,
    store,
    zeros,
)
from xmodal.core.grids.grid import Grid
from xmodal.core.sht.bands import BLOCKS, FEW_BLOCKS, ROWS, WIDTH, Band
from xmodal.core.types import Floats, Ints

_BETA: dict[type, float] = {np.float32: 15.0, np.float64: 32.0}
_OVERSAMPLING = 1.1, 2.0  # the range of σ
_SUMS_OVER_ELL = 6.0  # measured cost for one ring and one m, in multiplications per unit of lmax
_COLUMNS = tuple(range(2 * ROWS))
_EQUATOR, _POLE = 1, 2  # the mirror images of a ring, after the ring itself


class Nodes(NamedTuple):
    """Northern colatitudes `theta`, which are `step` apart, with the β and r of the formula."""

    theta: Floats
    step: float
    beta: float
    reach: float


class Stencil(NamedTuple):
    """A banded matrix from the lanes of one band to the registers of another.

    `spans` (block, register, image, 3) has the first and the end of the lanes that reach a
    register, and the first of their rows in `weights` (row, lane).
    """

    spans: Ints
    weights: Floats
    source_orders: Ints
    target_orders: Ints


def choose_nodes(theta: Floats, lmax: int, dtype: type) -> Nodes | None:
    """The cheapest for lanes at northern `theta`, or none if sums over ℓ at those cost less."""
    beta, lanes = _BETA[dtype], count_lanes(dtype)
    counts = np.arange(*(int(own * lmax / 2) + 1 for own in _OVERSAMPLING))
    step, reach = np.pi / 2 / counts, beta / np.pi / (1 - lmax / 2 / counts)
    first = np.ceil(theta.min() / step - reach - 0.5).clip(0)
    stop = np.minimum(np.floor(theta.max() / step + reach + 0.5), counts)
    filled = np.ceil((stop - first) / (WIDTH * lanes)) * WIDTH * lanes
    weights = 2 * reach * theta.size + lanes * (stop - first)
    cost = _SUMS_OVER_ELL * lmax * filled + 2 * len(_COLUMNS) * weights
    cost[reach > counts] = np.inf  # one reflection at each end would not do
    if not cost.min(initial=np.inf) < _SUMS_OVER_ELL * lmax * theta.size:
        return None
    best = cost.argmin()
    chosen = (np.arange(first[best], stop[best]) + 0.5) * step[best]
    return Nodes(chosen, step[best], beta, reach[best])


def phase_bytes(grid: Grid, lmax: int, dtype: type) -> int:
    """The most that the phases of a transform on this grid take."""
    lanes = np.unique(np.minimum(grid.theta, np.pi - grid.theta).round(9))
    nodes, block = choose_nodes(lanes, lmax, dtype), WIDTH * count_lanes(dtype)
    held = max(BLOCKS * block, len(nodes.theta) + (FEW_BLOCKS + 1) * block if nodes else 0)
    return held * (lmax + 1) * 2 * len(_COLUMNS) * np.dtype(dtype).itemsize


def plan_stencil(nodes: Nodes, source: Band, target: Band, dtype: type) -> Stencil:
    """One of the two bands holds the `nodes`. Swapping them gives the transposed matrix."""
    given, wanted = source.theta.ravel(), target.theta
    images = np.stack([wanted, np.pi - wanted, -wanted], axis=2)
    reach = nodes.reach * nodes.step
    first = np.searchsorted(-given, -images.max(axis=-1) - reach)
    counts = np.searchsorted(-given, -images.min(axis=-1) + reach) - first
    rows = counts.cumsum().reshape(counts.shape) - counts
    owner = np.repeat(np.arange(counts.size), counts.ravel())
    lane = np.arange(len(owner)) + (first - rows).ravel()[owner]
    x = (images.reshape(counts.size, -1)[owner] - given[lane, None]) / nodes.step
    inside = (1 - (x / nodes.reach) ** 2).clip(0)
    is_real = np.repeat(target.is_real.reshape(-1, x.shape[1]), 3, axis=0)[owner]
    is_used = (inside > 0) & is_real & source.is_real.ravel()[lane, None]
    weights = aligned_zeros(x.shape, dtype)
    weights[:] = is_used * np.sinc(x) * np.exp(nodes.beta * (np.sqrt(inside) - 1))
    return Stencil(
        np.stack([first, first + counts, rows], -1), weights, source.orders, target.orders
    )


@kernel
def interpolate(source: Floats, target: Floats, stencil: Stencil, adds: bool, orders: Ints) -> None:
    """Set the phases `target` from the phases `source` at the rising `orders` m, or add to them.

    Beyond the equator the antisymmetric part changes sign, and beyond the pole that of an odd m.
    """
    spans, weights, source_orders, target_orders = stencil
    lanes = lanes_of(source)
    for block in range(len(spans)):
        valid = len(source_orders)
        for m in orders:
            if m >= target_orders[block]:
                break
            while valid and source_orders[valid - 1] <= m:
                valid -= 1
            for register in range(WIDTH):
                if not adds:
                    store(
                        target,
                        (block, m, PARTS, register, _COLUMNS),
                        zeros(target, (PARTS, _COLUMNS)),
                    )
                for image in range(3):
                    first, row = spans[block, register, image, 0], spans[block, register, image, 2]
                    stop = min(spans[block, register, image, 1], valid * WIDTH * lanes)
                    if first >= stop:
                        continue
                    even = odd = zeros(target, (_COLUMNS,))
                    for own in range(first // lanes, (stop - 1) // lanes + 1):
                        start, at, within = own * lanes, own // WIDTH, own % WIDTH
                        for lane in range(max(first - start, 0), min(stop - start, lanes)):
                            weight = load(weights, (row + start + lane - first,))
                            even += outer(
                                weight, load_lane(source, (at, m, 0, within, _COLUMNS), lane)
                            )
                            odd += outer(
                                weight, load_lane(source, (at, m, 1, within, _COLUMNS), lane)
                            )
                    sign = -1.0 if image == _POLE and m & 1 else 1.0
                    add_to(target, (block, m, 0, register, _COLUMNS), even * sign)
                    sign = -1.0 if image == _EQUATOR else sign
                    add_to(target, (block, m, 1, register, _COLUMNS), odd * sign)
