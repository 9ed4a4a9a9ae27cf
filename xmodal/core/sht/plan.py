"""The choice of bands for a transform, and of whether their phases are interpolated from nodes."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from xmodal.core.compiled.simd import count_lanes
from xmodal.core.grids.grid import Grid, ring_grid
from xmodal.core.sht.bands import (
    INTERPOLATED_BAND_BLOCKS,
    SUMMED_BAND_BLOCKS,
    LatitudeBand,
    plan_band,
)
from xmodal.core.sht.nodes import Nodes, Stencil, choose_nodes, plan_stencil
from xmodal.core.sht.series import MAX_SHIFT
from xmodal.core.types import Bools


class StencilPair(NamedTuple):
    """The interpolation from the nodes to one band, and its transpose."""

    from_nodes: Stencil
    to_nodes: Stencil


class BeltPlan(NamedTuple):
    """The bands of a transform, and how their phases are found.

    Attributes
    ----------
    bands
        The wanted rings, from the equator to the poles. No band is larger than the first.
    nodes
        The rings on which the sums over ℓ are done, or None if they are done on the bands.
    stencils
        A pair for each band if there are nodes, and otherwise empty.
    """

    bands: list[LatitudeBand]
    nodes: LatitudeBand | None
    stencils: list[StencilPair]


def plan_belt(grid: Grid, wanted: Bools, lmax: int, dtype: type) -> BeltPlan:
    """Plan the transforms on the `wanted` rings of a grid. The last few plans are cached."""
    arrays = (grid.theta, grid.size, grid.phi0, grid.start, grid.area, wanted)
    content = tuple(array.tobytes() for array in arrays)
    return _cached_plan(_HashableRings(content, grid, wanted), lmax, dtype)


@dataclass(frozen=True)
class _HashableRings:
    """The `wanted` rings of a `grid` as a cache key, compared by the bytes of their arrays."""

    content: tuple[bytes, ...]
    grid: Grid = field(compare=False)
    wanted: Bools = field(compare=False)


@lru_cache(maxsize=8)
def _cached_plan(rings: _HashableRings, lmax: int, dtype: type) -> BeltPlan:
    """Divide the `rings` into bands, and add nodes if interpolation is cheaper than direct sums."""
    if not rings.wanted.any():
        return BeltPlan(bands=[], nodes=None, stencils=[])
    belt = _arrange_rings(rings.grid, rings.wanted, lmax, dtype)
    nodes = choose_nodes(belt.theta, lmax + MAX_SHIFT, dtype)
    if nodes is None:
        return BeltPlan(bands=belt.split(SUMMED_BAND_BLOCKS), nodes=None, stencils=[])

    node_band = _arrange_nodes(nodes, lmax, dtype)
    bands = belt.split(INTERPOLATED_BAND_BLOCKS)
    stencils = [
        StencilPair(
            from_nodes=plan_stencil(nodes, node_band, band, dtype),
            to_nodes=plan_stencil(nodes, band, node_band, dtype),
        )
        for band in bands
    ]
    return BeltPlan(bands, node_band, stencils)


def _arrange_rings(grid: Grid, wanted: Bools, lmax: int, dtype: type) -> LatitudeBand:
    """Put the `wanted` rings in one band, for series that go beyond `lmax` in ℓ but not in m."""
    band = plan_band(grid, wanted, lmax + MAX_SHIFT, count_lanes(dtype))
    return band._replace(orders=band.orders.clip(max=lmax + 1))


def _arrange_nodes(nodes: Nodes, lmax: int, dtype: type) -> LatitudeBand:
    """Put the `nodes` in one band. Only their colatitudes matter, so each is given one pixel."""
    count = len(nodes.theta)
    grid = ring_grid(nodes.theta, np.ones(count, int), np.zeros(count), np.ones(count))
    return _arrange_rings(grid, np.ones(count, bool), lmax, dtype)
