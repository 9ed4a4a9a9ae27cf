"""A template of the analysis beyond the ranges in use, as far as it has values."""

from bisect import bisect_left
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from xmodal.analysis.keys import Keys, Range, TemplateTable
from xmodal.analysis.templates import TemplateEntry, list_templates, shape_name
from xmodal.core.types import Ints, Ranges
from xmodal.errors import InputError
from xmodal.theory.template import Template
from xmodal.theory.user.functions import FunctionTemplate


def keys_of_point(keys: Keys, label: str, table: TemplateTable, point: Mapping[str, float]) -> Keys:
    """Keys with nothing but one template, so that they are small enough to go with a task."""
    changes = {"parameters": {**table.parameters, **point}, "orthogonal_to": None}
    table = table.model_copy(update=changes)
    theory = keys.theory.model_copy(update={"spectra": "lensed"})
    return Keys.model_construct(fields=keys.fields, theory=theory, templates={label: table})


def widest_ranges(keys: Keys, limits: Ranges) -> Ranges:
    """Those within `limits` over which the one template of `keys` has values."""
    ((label, table),) = keys.templates.items()
    if shape_name(label, table):
        return limits
    ranges = np.array(keys.ranges)
    for field, end in np.ndindex(ranges.shape):
        step, edge = 2 * end - 1, ranges[field, end]
        beyond = range(edge + step, limits[field][end] + step, step)
        lacks = partial(_lacks_values, keys, ranges, field, end)
        is_short = beyond and lacks(beyond[-1])
        ranges[field, end] += step * (
            bisect_left(beyond, True, key=lacks) if is_short else len(beyond)
        )
    return tuple(map(tuple, ranges.tolist()))


def build_over(ranges: Ranges, keys: Keys) -> Template:
    """The one template of `keys`, over other ranges."""
    return _entry_over(keys, ranges).build()


def _entry_over(keys: Keys, ranges: Iterable[Any]) -> TemplateEntry:
    fields = [Range.model_construct(lmin=int(low), lmax=int(high)) for low, high in ranges]
    keys = keys.model_copy(update={"fields": dict(zip(keys.names, fields, strict=True))})
    return list_templates(keys)[0]


def _lacks_values(keys: Keys, ranges: Ints, field: int, end: int, ell: int) -> bool:
    """Whether one end of one field's range cannot be moved out to `ell`.

    Zeros are padding in a table, and in a function if they begin just where the range in use ends.
    """
    wider, in_use = ranges.copy(), np.array(keys.ranges)
    wider[field, end] = ell
    try:
        entry, (table,) = _entry_over(keys, wider), keys.templates.values()
        if table.function and table.form in (None, "primordial"):
            return False  # it has been tried at all the wavenumbers that it needs
        template = entry.builder()
        if isinstance(template, FunctionTemplate):
            with np.errstate(all="ignore"):
                if not all(np.isfinite(values).all() for values in template.samples()):
                    return True
            wider, ell = in_use, in_use[field, end] + 2 * end - 1
        is_empty = _is_zero(template, wider, field, ell)
        return is_empty and not _is_zero(template, in_use, field, in_use[field, end])
    except InputError:
        return True


def _is_zero(template: Template, ranges: Ints, field: int, ell: int) -> bool:
    """On some triangles with a leg of this field at `ell`, and the others as high as both go."""
    for parity, triplet in template.support:
        if field in triplet:
            top = ranges[np.delete(triplet, triplet.index(field)), 1].min()
            ells = [np.arange(top - 1, top + 1)] * 3
            ells[triplet.index(field)] = np.array([ell])
            if template.block(triplet, parity, *ells).any():
                return False
    return True
