"""Turn the entries of [templates] into templates that any worker can build."""

import contextlib
import copy
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from xmodal.analysis.cross_spectra import entry_key, load_cross_spectrum, require_ranges
from xmodal.analysis.file import require_cosmology
from xmodal.analysis.function_keys import Evidence, FunctionKeys, Identify
from xmodal.analysis.functions import fingerprint_function, fingerprint_values, with_defaults
from xmodal.analysis.keys import Keys
from xmodal.analysis.sketch import Sketch, sketch_rows
from xmodal.analysis.template_keys import TemplateTable
from xmodal.core.digest import digest
from xmodal.core.modes import all_triplets, parse_triplet, sectors_of, sort_triplet, triplet_labels
from xmodal.core.observables import Observables
from xmodal.core.types import PARITIES, Floats, Form, Parity, Ranges, Support, Triplet
from xmodal.errors import InputError
from xmodal.io.catalog import suggestion
from xmodal.io.store.bispectrum_table import (
    LabelledBispectra,
    TableContent,
    check_table_units,
    locate_bispectrum,
    open_bispectrum,
)
from xmodal.io.tables.cross_spectrum import CrossSpectrum
from xmodal.remarks import Remark, note
from xmodal.theory.parameters import resolve_parameters
from xmodal.theory.primordial.scalar import primordial_template
from xmodal.theory.registry import SCALAR_SIGNAL, TEMPLATES, template_identity
from xmodal.theory.secondary.shot_noise import CountField, shot_noise_signal
from xmodal.theory.template import Template
from xmodal.theory.transfer import largest_wavenumber
from xmodal.theory.user.functions import FunctionTemplate, SelectedTemplate
from xmodal.theory.user.inspector import Inspector
from xmodal.theory.user.tabulated import TabulatedTemplate
from xmodal.theory.user.wavenumbers import scattered_triangles, triangles_on_lines

Builder = Callable[[], Template]


@dataclass(frozen=True, repr=False)
class TemplateEntry:
    """One template of an analysis: an entry of [templates], or one point of its scan.

    Attributes
    ----------
    entry
        The label of the entry in [templates], which all points of a scan share.
    key
        A digest of all that defines the template, apart from the cosmology.
    builder
        Builds the template, before it is restricted to `sectors`. It can be sent to a worker.
    sectors
        The pairs (parity, sorted triplet) that the entry asks for and that may have signal.
    unrestricted
        Stands for its bispectrum before that is restricted to `sectors`, whatever its label. Two
        templates for which it is equal have the same values in every sector that they share.
    point
        The values of the scanned parameters; empty unless the entry is a scan.
    notes
        Remarks on the template for the user.
    others
        The templates that it is to be made orthogonal to. `build` leaves that to the caller.
    dropped
        The pairs (parity, sorted triplet) that may have signal, but that `triplets` leaves out.
    """

    entry: str
    key: str
    builder: Builder
    sectors: Support
    unrestricted: object
    point: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[Remark, ...] = ()
    others: tuple["TemplateEntry", ...] = ()
    dropped: Support = frozenset()

    @property
    def label(self) -> str:
        """The entry's label, with the point of a scan, as in "wave (frequency = 2.0)"."""
        point = ", ".join(f"{name} = {value!r}" for name, value in self.point.items())
        return f"{self.entry} ({point})" if point else self.entry

    @property
    def may_be_odd(self) -> bool:
        """Whether the template, or one that it is made orthogonal to, can have an odd part."""
        sectors = self.sectors.union(*(other.sectors for other in self.others))
        return any(parity == "odd" for parity, _ in sectors)

    def shared_sectors(self, other: "TemplateEntry") -> Support:
        """Return the sectors in which this template and another are the same bispectrum."""
        is_same_bispectrum = self.unrestricted == other.unrestricted
        return self.sectors & other.sectors if is_same_bispectrum else frozenset()

    def is_part_of(self, contaminant: "TemplateEntry") -> bool:
        """Tell whether this template is the bispectrum of a contaminant, or a piece of it."""
        return self.shared_sectors(contaminant) == self.sectors

    def is_all_of(self, contaminant: "TemplateEntry") -> bool:
        """Tell whether this template is the whole bispectrum of a contaminant, and is unaltered."""
        has_all_sectors = self.sectors == contaminant.sectors
        return self.is_part_of(contaminant) and has_all_sectors and not self.others

    def build(self) -> Template:
        """Return the template, restricted to the parities and triplets that the entry asks for."""
        with _errors_naming(f"templates.{self.label}"):
            template = self.builder()
        if template.support <= self.sectors:
            return template
        return SelectedTemplate(template, self.sectors)


@dataclass(frozen=True, repr=False)
class _Definition:
    """What a built-in shape, a file or a function contributes to a `TemplateEntry`.

    Attributes
    ----------
    identity
        A JSON-like value that follows the template's values. Stores contain its digest.
    signal
        The pairs (parity, sorted triplet) in which the template may be non-zero.
    code, sketch
        For a user's function, a digest of its code, and what samples its results. Its `identity`
        then gives only its former key; see `Evidence`.
    unrestricted
        As in `TemplateEntry`, where `identity` is too fine: it may follow a label or a store.
    """

    builder: Builder
    identity: Any
    signal: Support
    notes: tuple[Remark, ...] = ()
    code: str = ""
    sketch: Callable[[], Sketch] | None = None
    unrestricted: object = None


@dataclass(frozen=True, eq=False)
class Counted:
    """What an entry of shot noise takes from the model of the whole analysis's sky.

    Attributes
    ----------
    fields
        The fields of counts, by name.
    identity
        A digest of the settings that they follow from.
    """

    fields: Mapping[str, CountField]
    identity: str
    notes: tuple[Remark, ...]


def list_templates(
    keys: Keys, identify: Identify | None = None, *, is_widened: bool = False
) -> list[TemplateEntry]:
    """Return every template of an analysis, after all the checks that take no long computation.

    A scan gives one template for each combination of the values of its scanned parameters.
    `identify` gives users' functions their keys; by default those that they get in a new store.
    `is_widened` says that the ranges of ℓ go beyond those in use, so a `spectrum` may end in them.
    """
    identify = identify or FunctionKeys().identify
    entries = []
    for label, table in keys.templates.items():
        with _errors_naming(entry_key(label, table)):
            spectrum = load_cross_spectrum(label, table, shape_name(label, table))
            if spectrum and not is_widened:
                require_ranges(spectrum, keys, label)
            scanned = scanned_parameters(table)
            for values in itertools.product(*scanned.values()):
                point = dict(zip(scanned, values, strict=True))
                entries.append(_make_entry(keys, label, point, spectrum, identify))
    _require_distinct_labels(entries)
    unscanned = {entry.entry: entry for entry in entries if not entry.point}
    return [_with_orthogonal_to(entry, keys, unscanned) for entry in entries]


def scanned_parameters(table: TemplateTable) -> dict[str, list[float]]:
    """Return the parameters of an entry of [templates] that are given as lists of values."""
    return {name: value for name, value in table.parameters.items() if isinstance(value, list)}


def shape_name(label: str, table: TemplateTable) -> str | None:
    """Return the built-in template that an entry names, or None if it gives a file or function."""
    if table.file or table.function:
        return None
    return table.shape or label


def takes_counts(label: str, table: TemplateTable) -> bool:
    """Tell whether an entry is a built-in template that is made from fields of counts."""
    declared = TEMPLATES.get(shape_name(label, table) or "")
    return declared is not None and declared.needs_counts and not table.is_given_as_skies


def _require_distinct_labels(entries: Iterable[TemplateEntry]) -> None:
    """Raise an `InputError` if the label of a scan's point is also that of another template."""
    owners: dict[str, str] = {}
    for entry in entries:
        owner = owners.setdefault(entry.label, entry.entry)
        if owner != entry.entry:
            raise InputError(
                f"templates: the entries '{owner}' and '{entry.entry}' both give the label "
                f"'{entry.label}', as a scan's points are named by their values; rename one"
            )


def _with_orthogonal_to(
    entry: TemplateEntry, keys: Keys, unscanned: Mapping[str, TemplateEntry]
) -> TemplateEntry:
    """Return `entry` with the templates that its `orthogonal_to` names, and a key that has theirs.

    `unscanned` are all entries of the analysis that are not scans, by label.
    """
    labels = keys.templates[entry.entry].orthogonal_to
    if not labels:
        return entry
    allowed = [label for label in unscanned if not keys.templates[label].orthogonal_to]
    for label in labels:
        if label not in allowed:
            raise InputError(
                f"templates.{entry.entry}.orthogonal_to: '{label}' must be another entry of "
                "[templates] that is no scan and has no orthogonal_to of its own"
                f"{suggestion(label, allowed)}"
            )
    others = tuple(unscanned[label] for label in dict.fromkeys(labels))
    return replace(entry, others=others, key=digest(entry.key, [other.key for other in others]))


def _make_entry(
    keys: Keys,
    label: str,
    point: dict[str, float],
    spectrum: CrossSpectrum | None,
    identify: Identify,
) -> TemplateEntry:
    """Return the template of the entry `label` of [templates], at one `point` if it is a scan.

    `spectrum` is what its key of that name has been read as, if it has one.
    """
    table = keys.templates[label]
    parameters = {**table.parameters, **point}
    parities = [parity for parity in PARITIES if table.parity in (parity, "both")]
    requested = sectors_of(parities, _requested_triplets(table, keys.names))

    if table.counts and not takes_counts(label, table):
        raise InputError('counts goes with shape = "shot-noise"')
    if name := shape_name(label, table):
        definition = _define_built_in(keys, name, parameters, spectrum, table.counted)
    elif table.file:
        definition = _define_from_file(keys, label, table.file)
    else:
        definition = _define_from_function(keys, label, parameters, requested)

    sectors = requested & definition.signal
    if not sectors:
        raise InputError(
            f"it has no signal in {', '.join(keys.names)} with this parity and these triplets"
        )
    key = digest(definition.identity, sorted(requested))
    if definition.sketch:
        code = digest(definition.code, sorted(requested))
        key = identify(Evidence(code, definition.sketch, former_key=key))
    dropped = (sectors_of(parities, all_triplets(len(keys.names))) & definition.signal) - sectors
    return TemplateEntry(
        label,
        key,
        definition.builder,
        sectors,
        unrestricted=definition.unrestricted or definition.identity,
        point=point,
        notes=definition.notes,
        dropped=dropped,
    )


def _requested_triplets(table: TemplateTable, fields: tuple[str, ...]) -> list[Triplet]:
    """Return the sorted triplets that an entry's key `triplets` names, which by default is all."""
    if table.triplets is None:
        return all_triplets(len(fields))
    triplets = []
    for name in table.triplets:
        triplet = parse_triplet(fields, name)
        if triplet is None:
            raise InputError(f"'{name}' is not a triplet{suggestion(name, triplet_labels(fields))}")
        triplets.append(sort_triplet(triplet))
    return triplets


def _define_built_in(
    keys: Keys,
    name: str,
    parameters: Mapping[str, float],
    spectrum: CrossSpectrum | None,
    counted: Counted | None,
) -> _Definition:
    """Define the template `name` of the registry, after checking the `parameters` given for it."""
    if name not in TEMPLATES:
        raise InputError(
            f"there is no shape '{name}', and no file or function is given"
            f"{suggestion(name, list(TEMPLATES))}"
        )
    declared = TEMPLATES[name]
    cosmology = require_cosmology(keys, f"the shape '{name}'") if declared.needs_cosmology else None
    values = resolve_parameters(name, declared.parameters, parameters)
    bind = partial(declared.bind, cosmology, keys.names, keys.lmax)
    identity = template_identity(name, values)
    signal = declared.signal.sectors(keys.names)
    if declared.needs_counts:
        assert counted is not None, "find_inputs gives such an entry its counted fields"
        return _Definition(
            builder=bind({**values, "counts": counted.fields}),
            identity=[identity, counted.identity],
            signal=shot_noise_signal(keys.names, counted.fields),
            notes=counted.notes,
            unrestricted=identity,  # each field of counts has its sectors to itself
        )
    if spectrum is None:
        return _Definition(bind(values), identity, signal)

    tracers = {index for index, field in enumerate(keys.names) if field in spectrum.values}
    return _Definition(
        builder=bind({**values, "spectrum": spectrum.values}),
        identity=[identity, spectrum.identity],
        signal=frozenset((parity, triplet) for parity, triplet in signal if tracers & set(triplet)),
        notes=spectrum.notes,
    )


def _define_from_file(keys: Keys, label: str, file: str | LabelledBispectra) -> _Definition:
    """Define a template by a tabulated bispectrum, after checking the labels of its table."""
    source = locate_bispectrum(file)
    open_table = _TableOpener(source, label, keys.names, keys.ranges, keys.observables)
    template = open_table()
    content = TableContent(source, key=f"templates.{label}", label=label)
    notes = []
    if template.table.name not in (label, "bispectrum"):
        text = f"its only table, {template.table.name}, is read."
        notes.append(note("only-table-read", text, f"templates.{label}"))
    if unused := ", ".join(template.unused_triplets):
        text = f"{unused} left out, for having fields that are not in use."
        notes.append(note("unused-triplets", text, f"templates.{label}"))
    return _Definition(
        open_table, content.fingerprint, template.support, tuple(notes), unrestricted=content
    )


def _define_from_function(
    keys: Keys, label: str, parameters: Mapping[str, float], requested: Support
) -> _Definition:
    """Define the entry `label` of [templates] by its `function`, with these `parameters`."""
    table = keys.templates[label]
    function = partial(table.function, **parameters)
    form = table.form or "primordial"
    if form == "primordial":
        definition = _define_from_function_of_k(keys, label, function)
    else:
        definition = _define_from_function_of_ell(keys, label, function, form, requested)
    all_parameters = with_defaults(table.function, parameters)
    return replace(definition, unrestricted=(table.function, form, all_parameters))


def _define_from_function_of_k(keys: Keys, label: str, function: Callable[..., Any]) -> _Definition:
    """Define a template by a user's primordial bispectrum B_ζ = `function(k1, k2, k3)`."""
    cosmology = require_cosmology(keys, f"templates.{label}")
    largest_k = largest_wavenumber(keys.lmax)
    on_lines = _sample_shape(function, triangles_on_lines(largest_k))
    code = fingerprint_function(function)

    def sketch() -> Sketch:
        return sketch_rows([on_lines, _sample_shape(function, scattered_triangles(largest_k))])

    return _Definition(
        builder=partial(primordial_template, function, cosmology, keys.names, keys.lmax),
        identity=[label, code, fingerprint_values(on_lines)],
        signal=SCALAR_SIGNAL.sectors(keys.names),
        code=digest(label, code, keys.lmax),
        sketch=sketch,
    )


def _define_from_function_of_ell(
    keys: Keys, label: str, function: Callable[..., Any], form: Form, requested: Support
) -> _Definition:
    """Define a template by a user's `function(triplet, ell1, ell2, ell3)`, and check it coarsely.

    The function is called only for the `requested` pairs (parity, sorted triplet).
    """
    parities: tuple[Parity, ...] = ("even",) if form == "reduced" else PARITIES
    signal = sectors_of(parities, all_triplets(len(keys.names)))
    inspector = Inspector(label, form, keys.names, keys.ranges)
    template = FunctionTemplate(function, inspector, requested & signal).checked()
    on_lines = list(template.identifying_values())
    code = fingerprint_function(function)
    return _Definition(
        builder=partial(copy.copy, template),
        identity=[label, code, form, [fingerprint_values(values) for values in on_lines]],
        signal=signal,
        code=digest(label, code, form, keys.names, keys.ranges),
        sketch=lambda: sketch_rows(itertools.chain(on_lines, template.values_between_lines())),
    )


@dataclass(frozen=True, repr=False)
class _TableOpener:
    """The builder of a tabulated template: each worker that calls it opens the file for itself."""

    source: str | LabelledBispectra
    label: str
    fields: tuple[str, ...]
    ranges: Ranges
    observables: Observables

    def __call__(self) -> TabulatedTemplate:
        table = open_bispectrum(self.source, key=f"templates.{self.label}", label=self.label)
        template = TabulatedTemplate.from_array(
            table, self.label, self.fields, self.ranges, self.observables
        )
        check_table_units(table, self.fields, self.observables, key=f"templates.{self.label}")
        return template


def _sample_shape(function: Callable[..., Any], triangles: Floats) -> Floats:
    """Return (k₁k₂k₃)² B_ζ of a user's function on `triangles` (side, row, column), by row."""
    k1, k2, k3 = triangles.reshape(3, -1)
    try:
        with np.errstate(all="ignore"):
            # The function gets copies, since it may change its arguments.
            shape = function(k1.copy(), k2.copy(), k3.copy()) * (k1 * k2 * k3) ** 2
            return np.asarray(shape, complex).reshape(triangles.shape[1:])
    except Exception as error:
        raise InputError(
            f"function(k1, k2, k3) fails on numpy arrays: {type(error).__name__}: {error}. For a "
            'function of multipoles give form = "reduced" or "angle-averaged"'
        ) from error


@contextlib.contextmanager
def _errors_naming(key: str) -> Iterator[None]:
    """Put a template's `key` before the message of any `InputError` that does not yet name it."""
    try:
        yield
    except InputError as error:
        key_without_point = key.partition(" (")[0]
        if key_without_point in str(error):
            raise
        raise InputError(f"{key}: {error}") from error.__cause__
