"""From the entries of [templates] to templates that any worker can build."""

import contextlib
import copy
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from xmodal.analysis.file import require_cosmology
from xmodal.analysis.functions import fingerprint_function, fingerprint_values
from xmodal.analysis.keys import Keys, TemplateTable
from xmodal.core.digest import digest
from xmodal.core.modes import all_triplets, parse_triplet, sectors_of, sort_triplet, triplet_labels
from xmodal.core.types import PARITIES, Ranges, Support
from xmodal.errors import InputError
from xmodal.io.catalog import suggestion
from xmodal.io.store.hierarchy import fingerprint_bispectrum, open_bispectrum
from xmodal.remarks import Remark, note
from xmodal.storage.files import expand
from xmodal.storage.urls import is_http
from xmodal.theory.primordial.anisotropic import scalar_tensor_template
from xmodal.theory.primordial.isocurvature import ISOCURVATURE_SHAPES
from xmodal.theory.primordial.scalar import (
    isocurvature_template,
    primordial_template,
    shape_template,
)
from xmodal.theory.primordial.shapes import OTHER_SHAPES, SHAPES, SST_SHAPES, check_parameters
from xmodal.theory.primordial.tensor import tensor_template
from xmodal.theory.secondary.lensing import lensing_template, point_source_template
from xmodal.theory.template import Template
from xmodal.theory.transfer import largest_wavenumber
from xmodal.theory.user.functions import FunctionTemplate, SelectedTemplate
from xmodal.theory.user.inspector import Inspector
from xmodal.theory.user.tabulated import TabulatedTemplate

Builder = Callable[[], Template]


@dataclass(frozen=True, repr=False)
class TemplateEntry:
    """One template: an entry of [templates], or one point of its scan.

    `key` is a digest of all that defines it. `point` holds the values of the scanned parameters.
    `build` leaves it to the caller to make the template orthogonal to the `others`.
    """

    entry: str
    key: str
    builder: Builder
    sectors: Support
    point: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[Remark, ...] = ()
    others: tuple["TemplateEntry", ...] = ()

    @property
    def label(self) -> str:
        """The entry's label, with the point of a scan."""
        where = ", ".join(f"{name} = {value!r}" for name, value in self.point.items())
        return f"{self.entry} ({where})" if where else self.entry

    @property
    def may_be_odd(self) -> bool:
        """Whether it can have a part of odd parity."""
        return any(parity == "odd" for own in (self, *self.others) for parity, _ in own.sectors)

    def build(self) -> Template:
        """The template, cut down to the parities and triplets that the entry asks for."""
        with _naming(f"templates.{self.label}"):
            template = self.builder()
        is_whole = template.support <= self.sectors
        return template if is_whole else SelectedTemplate(template, self.sectors)


def list_templates(keys: Keys) -> list[TemplateEntry]:
    """Every template of an analysis, after all the checks that take no long computation."""
    entries = []
    for label, table in keys.templates.items():
        with _naming(f"templates.{label}"):
            scanned = scanned_parameters(table)
            for values in itertools.product(*scanned.values()):
                point = dict(zip(scanned, values, strict=True))
                entries.append(_entry(keys, label, table, point))
    fixed = {own.entry: own for own in entries if not own.point}
    return [_with_others(own, keys, fixed) for own in entries]


def scanned_parameters(table: TemplateTable) -> dict[str, list[float]]:
    """The parameters of an entry that are given as lists."""
    return {name: value for name, value in table.parameters.items() if isinstance(value, list)}


def shape_name(label: str, table: TemplateTable) -> str | None:
    """The built-in shape that an entry names, if it names one."""
    return None if table.file or table.function else table.shape or label


def _with_others(
    entry: TemplateEntry, keys: Keys, fixed: Mapping[str, TemplateEntry]
) -> TemplateEntry:
    """The entry with the templates that its `orthogonal_to` names."""
    if not (names := keys.templates[entry.entry].orthogonal_to):
        return entry
    known = [name for name in fixed if not keys.templates[name].orthogonal_to]
    for name in set(names) - set(known):
        raise InputError(
            f"templates.{entry.entry}.orthogonal_to: '{name}' must be another entry of [templates] "
            f"that is no scan and has no orthogonal_to of its own{suggestion(name, known)}"
        )
    others = tuple(fixed[name] for name in dict.fromkeys(names))
    return replace(entry, others=others, key=digest(entry.key, [own.key for own in others]))


def _entry(keys: Keys, label: str, table: TemplateTable, point: dict[str, float]) -> TemplateEntry:
    parameters, fields = {**table.parameters, **point}, keys.names
    parities = [parity for parity in PARITIES if table.parity in (parity, "both")]
    sectors = sectors_of(parities, _chosen_triplets(table, fields))
    builder: Builder
    identity: Any
    notes: tuple[Remark, ...] = ()
    if name := shape_name(label, table):
        builder, identity, possible = _built_in(keys, name, parameters)
    elif table.file:
        url = table.file if is_http(table.file) else expand(table.file)[0]
        builder = reader = _Table(url, label, fields, keys.ranges)
        identity = fingerprint_bispectrum(url, key=f"templates.{label}")
        possible = (tabulated := reader()).support
        if unused := ", ".join(tabulated.unused):
            notes = (
                note(
                    "unused-triplets",
                    f"{unused} left out, for having fields that are not in use.",
                    f"templates.{label}",
                ),
            )
    elif table.form is None or table.form == "primordial":
        cosmology = require_cosmology(keys, f"templates.{label}")
        function = partial(table.function, **parameters)
        builder = partial(primordial_template, function, cosmology, fields, keys.lmax)
        identity = [
            label,
            fingerprint_function(function),
            _probe_primordial(function, keys.lmax),
        ]
        possible = _cmb_sectors(fields, ["even"], "TE")
    else:
        possible = sectors_of(PARITIES[: 1 + (table.form != "reduced")], all_triplets(len(fields)))
        inspector = Inspector(label, table.form, fields, keys.ranges)
        function = partial(table.function, **parameters)
        template = FunctionTemplate(function, inspector, sectors & possible).probed()
        builder = partial(copy.copy, template)
        samples = [fingerprint_values(values) for values in template.samples()]
        identity = [label, fingerprint_function(function), table.form, samples]
    if not sectors & possible:
        raise InputError(
            f"it has no signal in {', '.join(fields)} with this parity and these triplets"
        )
    return TemplateEntry(
        label, digest(identity, sorted(sectors)), builder, sectors & possible, point, notes
    )


def _built_in(keys: Keys, name: str, parameters: dict[str, float]) -> tuple[Builder, Any, Support]:
    fields, lmax = keys.names, keys.lmax
    if name not in (*SHAPES, *OTHER_SHAPES):
        raise InputError(
            f"there is no shape '{name}', and no file or function is given"
            f"{suggestion(name, [*SHAPES, *OTHER_SHAPES])}"
        )
    if name in OTHER_SHAPES and parameters:
        raise InputError(f"the shape '{name}' has no parameters")
    if name == "point-sources":
        return (
            partial(point_source_template, fields, lmax),
            name,
            _cmb_sectors(fields, ["even"], "T"),
        )
    cosmology = require_cosmology(keys, f"the shape '{name}'")
    scalar = _cmb_sectors(fields, ["even"], "TE")
    if name in ISOCURVATURE_SHAPES:
        modes = ISOCURVATURE_SHAPES[name]
        return partial(isocurvature_template, modes, cosmology, fields, lmax), name, scalar
    if name in SST_SHAPES:
        odd = _cmb_sectors(fields, ["odd"], "TEB")
        one_b = {own for own in odd if [fields[x] for x in own[1]].count("B") == 1}
        sst = partial(scalar_tensor_template, SST_SHAPES[name], cosmology, fields, lmax)
        return sst, name, scalar | one_b
    if name in OTHER_SHAPES:
        every = _cmb_sectors(fields, PARITIES, "TEB")
        if name == "tensor":
            return partial(tensor_template, cosmology, fields, lmax), name, every
        lensed = every - _cmb_sectors(fields, PARITIES, "B")
        return partial(lensing_template, cosmology, fields, lmax), name, lensed
    parameters = check_parameters(name, parameters)
    builder = partial(shape_template, name, parameters, cosmology, fields, lmax)
    return builder, [name, parameters], scalar


def _cmb_sectors(fields: tuple[str, ...], parities: Any, legs: str) -> Support:
    triplets = [t for t in all_triplets(len(fields)) if {fields[x] for x in t} <= set(legs)]
    return sectors_of(parities, triplets)


def _chosen_triplets(table: TemplateTable, fields: tuple[str, ...]) -> list[Any]:
    if table.triplets is None:
        return all_triplets(len(fields))
    chosen = []
    for name in table.triplets:
        if (triplet := parse_triplet(fields, name)) is None:
            raise InputError(f"'{name}' is not a triplet{suggestion(name, triplet_labels(fields))}")
        chosen.append(sort_triplet(triplet))
    return chosen


@dataclass(frozen=True, repr=False)
class _Table:
    url: str
    label: str
    fields: tuple[str, ...]
    ranges: Ranges

    def __call__(self) -> TabulatedTemplate:
        table = open_bispectrum(self.url, key=f"templates.{self.label}")
        return TabulatedTemplate.from_array(table, self.label, self.fields, self.ranges)


def _probe_primordial(function: Callable[..., Any], lmax: int) -> str:
    """A digest of the shape on triangles whose sides are less than a multipole apart."""
    top = largest_wavenumber(lmax)
    low, high = np.geomspace(1e-5, 5e-3, 512, endpoint=False), np.arange(5e-3, top, 5e-5)
    # Each side is the longest of an equilateral and a flat triangle, and the shortest of another.
    side = np.concatenate([low, high])[:, None]
    longer = np.sqrt(side * top)
    half = (0.6 * side).clip(1e-5)
    k1, k2, k3 = (
        np.hstack(own).ravel()
        for own in ([side, side, longer], [side, half, longer], [side, half, side])
    )
    try:
        with np.errstate(all="ignore"):
            values = function(k1.copy(), k2.copy(), k3.copy()) * (k1 * k2 * k3) ** 2
            return fingerprint_values(np.reshape(values, (-1, 3)))
    except Exception as error:
        raise InputError(
            f"function(k1, k2, k3) fails on numpy arrays: {type(error).__name__}: {error}. For a "
            'function of multipoles give form = "reduced" or "angle-averaged"'
        ) from error


@contextlib.contextmanager
def _naming(key: str) -> Any:
    """Make sure that a message on a template names it."""
    try:
        yield
    except InputError as error:
        if key.partition(" (")[0] in str(error):
            raise
        raise InputError(f"{key}: {error}") from error.__cause__
