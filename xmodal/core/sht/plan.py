"""Which bands a transform sweeps, and whether their phases are interpolated from nodes."""

from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from xmodal.core.compiled.simd import count_lanes
from xmodal.core.grids.grid import Grid, ring_grid
from xmodal.core.sht.bands import BLOCKS, FEW_BLOCKS, Band, plan_band
from xmodal.core.sht.nodes import Stencil, choose_nodes, plan_stencil
from xmodal.core.sht.series import REACH
from xmodal.core.types import Bools


class BeltPlan(NamedTuple):
    """Where there are `nodes`, each band has a stencil from them and one back to them."""

    bands: list[Band]
    nodes: Band | None
    stencils: list[tuple[Stencil, Stencil]]


def plan_belt(grid: Grid, wanted: Bools, lmax: int, dtype: type) -> BeltPlan:
    """For the `wanted` rings of a grid. The last few plans are kept."""
    arrays = grid.theta, grid.size, grid.phi0, grid.start, grid.area, wanted
    return _plan(_Rings(tuple(own.tobytes() for own in arrays), grid, wanted), lmax, dtype)


@dataclass(frozen=True)
class _Rings:
    """Some rings, as a key that follows their `content`."""

    content: tuple[bytes, ...]
    grid: Grid = field(compare=False)
    wanted: Bools = field(compare=False)


@lru_cache(maxsize=8)
def _plan(rings: _Rings, lmax: int, dtype: type) -> BeltPlan:
    whole = _in_lanes(rings.grid, rings.wanted, lmax, dtype)
    if not (rings.wanted.any() and (nodes := choose_nodes(whole.theta, lmax + REACH, dtype))):
        return BeltPlan([band for _, band in whole.split(BLOCKS)], None, [])
    ones = np.ones(len(nodes.theta), int)
    on_nodes = _in_lanes(
        ring_grid(nodes.theta, ones, 0.0 * ones, 1.0 * ones), ones > 0, lmax, dtype
    )
    bands = [band for _, band in whole.split(FEW_BLOCKS)]
    between = partial(plan_stencil, nodes, dtype=dtype)
    stencils = [(between(on_nodes, own), between(own, on_nodes)) for own in bands]
    return BeltPlan(bands, on_nodes, stencils)


def _in_lanes(grid: Grid, wanted: Bools, lmax: int, dtype: type) -> Band:
    band = plan_band(grid, wanted, lmax + REACH, count_lanes(dtype))
    return band._replace(orders=band.orders.clip(max=lmax + 1))
