"""The tasks that sum a template against every product of three basis functions."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from dask.delayed import Delayed

from xmodal.core.types import Arrays
from xmodal.engine.cache import Step, task
from xmodal.modal.overlaps import Overlaps
from xmodal.modal.projection import (
    Projection,
    checked_norms,
    node_share,
    parities_left,
    triangle_share,
)
from xmodal.planning import activities
from xmodal.stages.bispectra import LazyTemplate
from xmodal.theory.template import Template

_MAX_SHARES = 32
_TRIANGLES_PER_SHARE = 300**3
_MULTIPOLES_PER_SHARE = 400  # for the quadrature, whose nodes grow in number as lmax
_IS_DIAGONAL = {"joint": [False], "triplet": [False, True]}  # each weight that a projection needs


def overlaps_step(functions: Any) -> Step:
    """The step of `overlap_tasks`, with a key that tells which `functions` they are for."""
    return Step("overlaps", activities.PROJECTING_TEMPLATES, functions)


def overlap_tasks(
    templates: Mapping[str, LazyTemplate], basis: Delayed, lmax: int, projection: Projection
) -> dict[str, Delayed]:
    """The arrays of each template's `Overlaps`, under each weight that `projection` needs."""
    return {
        f"{template.key}-{diagonal:d}": _overlaps(template.task, basis, lmax, diagonal)
        for diagonal in _IS_DIAGONAL[projection]
        for template in templates.values()
    }


def by_weight(
    tasks: Mapping[str, Delayed], templates: Mapping[str, LazyTemplate], projection: Projection
) -> list[list[Delayed]]:
    """`overlap_tasks` in rows: one for each weight, with all templates in order."""
    return [
        [tasks[f"{template.key}-{diagonal:d}"] for template in templates.values()]
        for diagonal in _IS_DIAGONAL[projection]
    ]


def _overlaps(template: Delayed, basis: Delayed, lmax: int, diagonal: bool) -> Delayed:
    """Nodes, and then triangles, are spread over a bounded number of tasks."""
    inputs = template, basis, diagonal
    nodes = [task(node_share)(*inputs, own) for own in _shares(lmax / _MULTIPOLES_PER_SHARE)]
    checked = task(checked_norms)(*inputs, _total(nodes))
    left, shares = task(parities_left)(checked), _shares(lmax**3 / _TRIANGLES_PER_SHARE)
    triangles = [task(triangle_share)(*inputs, left, own) for own in shares]
    return task(_to_arrays)(template, checked, _total(triangles))


def _shares(wanted: float) -> list[tuple[int, int]]:
    count = min(math.ceil(wanted), _MAX_SHARES)
    return [(index, count) for index in range(count)]


def _total(tasks: list[Delayed]) -> Delayed:
    """The sum, in a fixed order."""
    while len(tasks) > 1:
        tasks = [task(_add)(*tasks[start : start + 4]) for start in range(0, len(tasks), 4)]
    return tasks[0]


def _add(first: Overlaps, *rest: Overlaps) -> Overlaps:
    return sum(rest, first)


def _to_arrays(template: Template, *shares: Overlaps) -> Arrays:
    correlation = np.array(template.accuracy.get("primordial_correlation", np.nan))
    return {**_add(*shares).pruned().to_arrays(), "accuracy": correlation}
