"""The tasks that sum a template against every product of three basis functions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from dask.delayed import Delayed

from xmodal.core.types import Arrays
from xmodal.engine.cache import Step, task
from xmodal.modal.overlaps import Overlaps
from xmodal.modal.projection import Projection, overlap_share
from xmodal.stages.bispectra import LazyTemplate
from xmodal.theory.template import Template

_MAX_SHARES = 32
_TRIANGLES_PER_SHARE = 300**3
_IS_DIAGONAL = {"joint": [False], "triplet": [False, True]}  # each weight that a projection needs


def overlaps_step(functions: Any) -> Step:
    """The step of `overlap_tasks`, with a key that tells which `functions` they are for."""
    return Step("overlaps", "Projecting templates", functions)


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
    """The triangles are spread over a bounded number of tasks, and added up in a fixed order."""
    count = min(-(-(lmax**3) // _TRIANGLES_PER_SHARE), _MAX_SHARES)
    shares = [None, *((index, count) for index in range(count))]
    tasks = [task(overlap_share)(template, basis, diagonal, share) for share in shares]
    while len(tasks) > 4:
        tasks = [task(_add)(*tasks[start : start + 4]) for start in range(0, len(tasks), 4)]
    return task(_to_arrays)(template, *tasks)


def _add(first: Overlaps, *rest: Overlaps) -> Overlaps:
    return sum(rest, first)


def _to_arrays(template: Template, *shares: Overlaps) -> Arrays:
    correlation = np.array(template.accuracy.get("primordial_correlation", np.nan))
    return {**_add(*shares).pruned().to_arrays(), "accuracy": correlation}
