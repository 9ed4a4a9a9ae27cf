"""A template of the analysis beyond the ranges in use, as far as it has values."""

import bisect
from collections.abc import Mapping

import numpy as np

from xmodal.analysis.keys import Keys, Range, TemplateTable
from xmodal.analysis.templates import list_templates, shape_name
from xmodal.core.types import Ranges
from xmodal.errors import InputError
from xmodal.theory.template import Template


def keys_of_point(keys: Keys, label: str, table: TemplateTable, point: Mapping[str, float]) -> Keys:
    """Keys with nothing but one template, so that they are small enough to go with a task."""
    table = table.model_copy(update={"parameters": {**table.parameters, **point}})
    theory = keys.theory.model_copy(update={"spectra": "lensed"})
    return Keys.model_construct(fields=keys.fields, theory=theory, templates={label: table})


def widest_ranges(keys: Keys, limits: Ranges) -> Ranges:
    """Those within `limits` over which the one template of `keys` has values."""
    if shape_name(*next(iter(keys.templates.items()))):
        return limits
    ranges, outermost = np.array(keys.ranges), np.array(limits)
    for end in (np.array([-1, 0]), np.array([0, 1])):

        def widened(steps: int, start: np.ndarray = ranges, end: np.ndarray = end) -> np.ndarray:
            return np.clip(start + steps * end, outermost[:, :1], outermost[:, 1:])

        steps = int(((outermost - ranges) * end).max())
        if not _has_values(keys, widened(steps)):
            lacks = lambda own: not _has_values(keys, widened(own))  # noqa: E731
            steps = bisect.bisect_left(range(1, steps), True, key=lacks)
        ranges = widened(steps)
    return tuple(map(tuple, ranges.tolist()))


def build_over(keys: Keys, ranges: Ranges) -> Template:
    """The one template of `keys`, over other ranges."""
    fields = [Range.model_construct(lmin=low, lmax=high) for low, high in ranges]
    keys = keys.model_copy(update={"fields": dict(zip(keys.names, fields, strict=True))})
    return list_templates(keys)[0].build()


def _has_values(keys: Keys, ranges: np.ndarray) -> bool:
    """A function has them if it can be evaluated. A table may also be padded with zeros."""
    try:
        template = build_over(keys, tuple(map(tuple, ranges.tolist())))
        is_table = next(iter(keys.templates.values())).file is not None
        for end in np.flatnonzero((ranges != keys.ranges).any(axis=0)):
            blocks = []
            for parity, triplet in template.support:
                tops = [np.arange(max(high - 1, low), high + 1) for low, high in ranges[[*triplet]]]
                blocks.append(template.block(triplet, parity, ranges[triplet[0], [end]], *tops[1:]))
            if is_table and not any(block.any() for block in blocks):
                return False
    except InputError:
        return False
    return True
