"""The user's maps and a_ℓm: found and inspected at once, and read later inside tasks."""

import fnmatch
import os
import posixpath
from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from xmodal.analysis.bounds import MAX_SKIES
from xmodal.analysis.channel_keys import blaming_channel, keys_of_channel
from xmodal.analysis.entries import Listed, Term
from xmodal.analysis.experiment_keys import Channel
from xmodal.analysis.file import plain
from xmodal.analysis.keys import Keys
from xmodal.analysis.pairing import check_pairing
from xmodal.analysis.template_keys import Skies
from xmodal.core.alm import alm_size, resize_alm
from xmodal.core.digest import digest
from xmodal.core.grids.pixels import Pixelisation, Pixels, from_record, to_record
from xmodal.core.observables import UNDECLARED, Observables
from xmodal.core.types import POLARISATION, Complexes, Floats
from xmodal.errors import InputError
from xmodal.io.labelled.sources import IN_MEMORY
from xmodal.io.maps.alms import inspect_alm, is_one_field, read_alm
from xmodal.io.maps.skies import SkyInfo, components_of_fields, inspect_sky, is_one_map, read_sky
from xmodal.remarks import Remark, note, warning
from xmodal.sky.maps import field_of

SkyKind = Literal["maps", "alms"]

_FILE_OPTIONS = ("units", "polarisation", "ordering")
_INSPECTING_THREADS = 4


@dataclass(frozen=True, repr=False)
class SkyFile:
    """One sky of the user's, as maps or as a_ℓm.

    Attributes
    ----------
    table
        The table of the analysis file that names it: `data`, `simulations`, or a contaminant.
    source
        The files or arrays that it is read from; None for a sky that only a store recalls.
    options
        Those of `units`, `polarisation` and `ordering` that its table gives.
    name
        Its URL without credentials, as in `Listed.name`.
    label
        Its coordinate in the results: the user's name for it, or else a short form of `name`.
    key
        A digest of its content and of the options that it is read with; empty until inspected.
    pixelisation
        The pixelisation of its finest map; None for a_ℓm.
    coarser
        The pixelisation of each field that has another.
    coordinates
        Its coordinate system, if its files state one.
    stokes
        False if E or B is given as a scalar map, rather than as Q and U.
    notes
        What was inferred or assumed about its files.
    is_named
        True if `label` is the user's.
    parts
        The `Listed.parts` of its source; empty if it is recalled from a store of 0.1.0.
    is_nested
        Whether any of its files is NESTED. A store does not recall this.
    is_labelled
        Whether any part of it is read by label.
    absent_fields
        The fields in use that a foreground or a channel does not have, such as E and B. Those of a
        foreground are read as zero.
    observables
        The spin and the unit of each field that it is read for. A store does not recall them.
    channels
        In an analysis with channels, what the headers of each say; see `of_channel`. The sky then
        has no pixels and no frame of its own.
    """

    table: str
    kind: SkyKind
    source: Listed | None
    options: Mapping[str, str]
    name: str
    label: str = ""
    key: str = ""
    pixelisation: Pixelisation | None = None
    coarser: Mapping[str, Pixelisation] = field(default_factory=dict)
    coordinates: str | None = None
    stokes: bool = True
    notes: tuple[Remark, ...] = ()
    is_named: bool = False
    parts: Sequence[str] = ()
    is_nested: bool = False
    is_labelled: bool = False
    absent_fields: tuple[str, ...] = ()
    observables: Observables = UNDECLARED
    channels: Mapping[str, "SkyFile"] = field(default_factory=dict)

    def __repr__(self) -> str:
        return self.name

    @property
    def in_memory(self) -> bool:
        """Whether it is an array, which should not travel in a task graph."""
        return self.source.in_memory if self.source else self.name == IN_MEMORY

    @property
    def is_foreground(self) -> bool:
        """Whether an entry of [contaminants] names it."""
        return self.table.startswith("contaminants.")

    @property
    def identity(self) -> str:
        """What the user knows it by: the name that they gave it, or else its `name`."""
        return self.label if self.is_named else self.name

    @property
    def pixels(self) -> Pixels:
        """The pixelisations of all its fields. It must be a map."""
        assert self.pixelisation is not None
        return Pixels(self.pixelisation, self.coarser)

    @property
    def lacks_polarisation(self) -> bool:
        """Whether it is a foreground without the CMB's E and B, although they are in use."""
        return any(name in POLARISATION for name in self.absent_fields)

    def of_channel(self, name: str) -> "SkyFile":
        """Return the part of the sky that one channel has observed."""
        source = self.source.of_channel(name) if self.source else None
        return replace(self.channels[name], source=source, label=self.label)

    def fields_among(self, fields: Sequence[str]) -> list[str]:
        """Return those of the `fields` that its files provide."""
        return [name for name in fields if name not in self.absent_fields]

    def read_maps(
        self, fields: Sequence[str], dtype: type
    ) -> tuple[dict[str, Floats], list[Remark]]:
        """Return the maps that `fields` need, with NaN where unobserved, and notes on them.

        The maps are named by component, such as "T", "Q" and "U", and are in their fields' units.
        """
        key = f"{self.table}.maps"
        maps: dict[str, Floats] = {}
        notes: list[Remark] = []
        given = self.fields_among(fields)
        for term, weight in self._weighted_terms():
            sky = read_sky(
                term,
                given,
                key=key,
                observables=self.observables,
                dtype=dtype,
                onto=self.pixelisation,
                **self.options,
            )
            notes += sky.notes
            for component, values in sky.components.items():
                if weight != 1:
                    values[:] *= weight
                maps[component] = values + maps[component] if component in maps else values
        absent = [name for name in fields if name not in given]
        for component in components_of_fields(
            absent, self.observables, scalar_polarisation=not self.stokes
        ):
            grid = self.pixels.of(field_of(component, fields, self.observables)).grid
            maps[component] = np.zeros(grid.pixels, dtype)
        return maps, notes

    def read_alm(
        self, fields: Sequence[str], lmax: Sequence[int]
    ) -> tuple[Complexes, list[Remark]]:
        """Return the a_ℓm up to each field's `lmax`, shape (field, lm), and notes on them."""
        key = f"{self.table}.alms"
        given = self.fields_among(fields)
        rows = [fields.index(name) for name in given]
        given_lmax = [lmax[row] for row in rows]
        total = np.zeros((len(fields), alm_size(max(lmax))), complex)
        notes: list[Remark] = []
        for term, weight in self._weighted_terms():
            alm = read_alm(
                term, given, given_lmax, key=key, observables=self.observables, **self.options
            )
            for row, values in zip(rows, alm.values, strict=True):
                total[row] += weight * resize_alm(values, max(lmax))
            notes += alm.notes
        return total, notes

    def to_record(self) -> dict[str, Any]:
        """Return what the store keeps, so that the file is not needed once it is measured."""
        attributes = ("kind", "options", "name", "key", "coordinates", "stokes", "parts")
        record = {name: plain(getattr(self, name)) for name in attributes}
        record["remarks"] = [remark.to_record() for remark in self.notes]
        record["nside"] = to_record(self.pixelisation)  # it describes a CAR image too
        if self.coarser:
            record["coarser"] = {name: to_record(pixels) for name, pixels in self.coarser.items()}
        if self.is_named:
            record["label"] = self.label
        if self.is_labelled:
            record["is_labelled"] = True
        if self.absent_fields:
            record["absent_fields"] = self.absent_fields
        if self.channels:
            record["channels"] = {name: part.to_record() for name, part in self.channels.items()}
        return record

    @classmethod
    def from_record(cls, table: str, record: Mapping[str, Any]) -> "SkyFile":
        """Rebuild a sky of `table`, without its `source`, from the result of `to_record`."""
        attributes = dict(record)
        remarks = attributes.pop("remarks")
        finest = attributes.pop("nside")
        coarser_records = attributes.pop("coarser", {})
        coarser: dict[str, Any] = {
            name: from_record(pixels) for name, pixels in coarser_records.items()
        }
        parts = attributes.pop("channels", {})
        return cls(
            table,
            source=None,
            absent_fields=tuple(attributes.pop("absent_fields", ())),
            channels={name: cls.from_record(table, part) for name, part in parts.items()},
            pixelisation=from_record(finest),
            coarser=coarser,
            notes=tuple(map(Remark.from_record, remarks)),
            is_named="label" in record,
            **attributes,
        )

    def _weighted_terms(self) -> list[tuple[Term, float]]:
        """Return each term of the sky with its weight, or refuse if its files are not known."""
        if self.source is None:
            raise InputError(
                f"{self.table}.{self.kind}: {self.name} is needed again, but is gone or not "
                "listed. Restore it, or remove it from the analysis and pass --overwrite"
            )
        return list(zip(self.source.terms, self.source.weights, strict=True))


def find_skies(keys: Keys, table: str, recalled: Sequence[SkyFile] = ()) -> list[SkyFile]:
    """Find and inspect the skies that the `table` "data" or "simulations" names.

    The files of skies that a store has measured, and so has `recalled`, need not exist any more.
    """
    skies = _list_skies(getattr(keys, table), table, keys, recalled)
    count = keys.simulations.count
    if table == "simulations" and count is not None and skies:
        if count > len(skies):
            raise InputError(f"simulations.count = {count}, but only {len(skies)} files are named")
        skies = skies[:count]
    return _inspect_all(skies, keys)


def find_skies_in(table: Skies, name: str, keys: Keys) -> list[SkyFile]:
    """Find and inspect the skies of a foreground's `table`, whose dotted path is `name`.

    Unlike data, a foreground may be given in temperature alone where E or B is in use too. If
    any field is declared, a table by field may leave out whichever fields it does not affect.
    It may also leave out channels.
    """
    skies = _list_skies(table, name, keys, recalled=())
    if not keys.channels:  # or else it is found for each channel
        skies = [replace(sky, absent_fields=_absent_fields(sky, keys)) for sky in skies]
    inspected = _inspect_all(skies, keys)
    if len({frozenset(sky.channels) for sky in inspected}) > 1:
        raise InputError(f"{name}: its skies differ in their channels; give each of them the same")
    return with_labels(inspected)


def _absent_fields(sky: SkyFile, keys: Keys) -> tuple[str, ...]:
    """Return the fields in use that a foreground's sky does not have."""
    assert sky.source is not None
    terms = sky.source.terms
    if keys.observables.declared and all(isinstance(term, Mapping) for term in terms):
        return _fields_left_out({name for term in terms for name in term}, keys)
    if "T" in keys.names and keys.has_polarisation and _is_unpolarised(sky, keys):
        return tuple(name for name in keys.names if name in POLARISATION)
    return ()


def _fields_left_out(table_keys: set[str], keys: Keys) -> tuple[str, ...]:
    """Return the fields for which a table has no key; none, if a key may be a misspelt field."""
    left_out = []
    known = set()
    for name in keys.names:
        observable = keys.observables.of(name)
        names = {observable.name, *observable.fields, *observable.components}
        known |= names
        if not names & table_keys:
            left_out.append(name)
    return tuple(left_out) if table_keys <= known else ()


def _is_unpolarised(sky: SkyFile, keys: Keys) -> bool:
    """Tell whether no term of a sky has anything that could be its polarisation."""
    assert sky.source is not None
    key = f"{sky.table}.{sky.kind}"
    scalars = set(keys.names) - set(POLARISATION)

    def is_unpolarised(term: Term) -> bool:
        if isinstance(term, Mapping):
            return set(term) <= scalars
        if sky.kind == "alms":
            return is_one_field(term, key=key)
        return is_one_map(term, key=key, ordering=sky.options.get("ordering"))

    return all(map(is_unpolarised, sky.source.terms))


def _inspect_all(skies: Sequence[SkyFile], keys: Keys) -> list[SkyFile]:
    with ThreadPoolExecutor(_INSPECTING_THREADS) as pool:
        return list(pool.map(partial(_inspect, keys=keys), skies))


def with_labels(skies: Sequence[SkyFile]) -> list[SkyFile]:
    """Return the skies with their labels: the user's names, or else short names of their files.

    Skies that would have the same label are numbered from 0, past any label that is taken.
    """
    short_names = _short_names([sky.name for sky in skies if not sky.is_named])
    labels = [sky.label if sky.is_named else short_names[sky.name] for sky in skies]
    totals = Counter(labels)
    next_number = Counter[str]()
    labelled = []
    for sky, label in zip(skies, labels, strict=True):
        while totals[f"{label} {next_number[label]}"] == 1:
            next_number[label] += 1
        unique_label = f"{label} {next_number[label]}" if totals[label] > 1 else label
        labelled.append(replace(sky, label=unique_label))
        next_number[label] += 1
    return labelled


def with_parts(skies: Sequence[SkyFile], parts: Mapping[str, Sequence[SkyFile]]) -> list[SkyFile]:
    """Return skies whose `channels` are replaced. `parts` has, by channel, a part of each sky."""
    return [
        replace(sky, channels={name: replace(parts[name][index], source=None) for name in parts})
        for index, sky in enumerate(skies)
    ]


def _short_names(urls: Sequence[str]) -> dict[str, str]:
    """Map URLs to their file names; or, if two are equal, to paths from their common folder."""
    file_names = {url: posixpath.basename(url) for url in urls}
    if len(set(file_names.values())) == len(file_names):
        return file_names
    common_folder = os.path.commonprefix(urls).rpartition("/")[0]  # noqa: RUF071
    return {url: url.removeprefix(common_folder).lstrip("/") for url in urls}


def _list_skies(
    table: Skies, table_name: str, keys: Keys, recalled: Sequence[SkyFile]
) -> list[SkyFile]:
    """Expand the globs of a table. An entry whose files are gone gives the `recalled` skies."""
    kind: SkyKind = "maps" if table.maps else "alms"
    key = f"{table_name}.{kind}"
    options = {name: getattr(table, name) for name in _FILE_OPTIONS if getattr(table, name)}
    skies: list[SkyFile] = []
    for written in table.maps or table.alms or []:
        entry = written.split_by_channel(keys.channels)
        try:
            sources: list[Listed] = entry.expand()
        except InputError as error:
            measured = [
                sky
                for sky in recalled
                if _is_from(sky, entry) and _is_read_with(sky, options, keys)
            ]
            if not measured:
                raise InputError(f"{key}: {error}") from None
            is_stack = len(measured) > 1 and all(sky.is_named for sky in measured)
            if entry.label and not is_stack:
                measured = [replace(sky, label=entry.label, is_named=True) for sky in measured]
            skies += measured
        else:
            notes = tuple(check_pairing(sources, key))
            skies += [
                SkyFile(
                    table_name,
                    kind,
                    source,
                    options,
                    source.name,
                    source.label,
                    notes=notes,
                    is_named=bool(source.label),
                )
                for source in sources
            ]
        if len(skies) > MAX_SKIES:
            raise InputError(f"{key}: it names more than {MAX_SKIES} skies")
    return skies


def _is_from(sky: SkyFile, entry: Listed) -> bool:
    """Tell whether a recalled sky is one that `entry` would give, were its files still there."""
    if not sky.parts:
        return _matches(sky.name, entry.name)
    return len(sky.parts) == len(entry.parts) and all(map(_matches, sky.parts, entry.parts))


def _is_read_with(sky: SkyFile, options: Mapping[str, str], keys: Keys) -> bool:
    """Tell whether a recalled sky was read with a table's `options`, and those of each channel."""
    stored = {name: part.options for name, part in sky.channels.items()}
    given = {
        name: _options_of(channel, options, sky.kind) for name, channel in keys.channels.items()
    }
    return sky.options == options and stored == given


def _options_of(channel: Channel, options: Mapping[str, str], kind: SkyKind) -> dict[str, str]:
    """Return the `options` of a table of skies, with those that a channel overrules."""
    polarisation = channel.polarisation if kind == "maps" else None  # a_ℓm have no U
    overruling = {"units": channel.units, "polarisation": polarisation}
    return {**options, **{key: value for key, value in overruling.items() if value}}


def _options_in_channel(sky: SkyFile, channel: Channel) -> dict[str, str]:
    """Return the options that one channel's part of a sky is read with.

    A channel's keys overrule those of [data] and [simulations], which serve all channels. Those of
    a foreground's entry overrule the channel's, since its files are seldom the survey's.
    """
    options = _options_of(channel, sky.options, sky.kind)
    return {**options, **sky.options} if sky.is_foreground else options


def _matches(name: str, pattern: str) -> bool:
    """Tell whether `name` matches a glob, or equals it, as a name with brackets may."""
    return name == pattern or fnmatch.fnmatchcase(name, pattern)


def _inspect(sky: SkyFile, keys: Keys) -> SkyFile:
    """Return `sky` with its key and with what its headers say. A recalled one has them already."""
    if sky.source is None:
        return sky
    if keys.channels or sky.source.channels:
        return _inspect_channels(sky, sky.source, keys)
    terms = _inspect_terms(sky, sky.source.terms, keys)
    first = terms[0]
    frames = {term.coordinates for term in terms} - {None}
    refusal = f"{sky.table}.{sky.kind}: {sky.name}: the terms of this sum differ in"
    if len(frames) > 1:
        raise InputError(f"{refusal} coordinate systems")
    for term in terms[1:]:
        if term.pixelisations != first.pixelisations or term.stokes != first.stokes:
            raise InputError(f"{refusal} pixels or components")

    finest = max(first.pixelisations.values(), key=lambda pixels: pixels.grid.pixels, default=None)
    notes = [*sky.notes, *(remark for term in terms for remark in term.notes)]
    notes += _remarks_on_labels(sky, sky.source, keys)
    notes += _remarks_on_units(sky, keys)
    return replace(
        sky,
        key=digest(sky.kind, sky.source.content, dict(sky.options)),
        pixelisation=finest,
        coarser={name: pixels for name, pixels in first.pixelisations.items() if pixels != finest},
        coordinates=next(iter(frames), None),
        stokes=first.stokes,
        is_nested=any(term.is_nested for term in terms),
        notes=tuple(dict.fromkeys(notes)),
        parts=sky.source.parts,
        is_labelled=bool(sky.source.labelled_skies),
        observables=keys.observables,
    )


def _inspect_channels(sky: SkyFile, source: Listed, keys: Keys) -> SkyFile:
    """Return `sky` with its key and its `channels`, which must be the analysis's.

    Only a foreground may leave some of them out.
    """
    named = set(source.channels)
    may_be_fewer = sky.is_foreground and bool(named)
    if not (named <= set(keys.channels) if may_be_fewer else named == set(keys.channels)):
        example = ", ".join(f"{name} = ..." for name in keys.channels)
        remedy = f"give it as {{ channels = {{ {example} }} }}" if example else "add [channels]"
        given = ", ".join(dict.fromkeys(source.channels)) or "none"
        raise InputError(
            f"{sky.table}.{sky.kind}: {sky.name}: its channels ({given}) are not those of the "
            f"analysis; {remedy}"
        )
    parts = {}
    for name, channel in keys.channels.items():
        if name not in named:
            continue
        listed = source.of_channel(name)
        part = SkyFile(sky.table, sky.kind, listed, _options_in_channel(sky, channel), listed.name)
        with blaming_channel(name):
            channel_keys = keys_of_channel(keys, name)
            part = replace(part, absent_fields=_absent_fields(part, channel_keys))
            parts[name] = replace(_inspect(part, channel_keys), source=None)
    return replace(
        sky,
        key=digest({name: part.key for name, part in parts.items()}),
        channels=parts,
        parts=source.parts,
        is_labelled=bool(source.labelled_skies),
        observables=keys.observables,
    )


def _remarks_on_labels(sky: SkyFile, source: Listed, keys: Keys) -> list[Remark]:
    """Return a warning if a sky says that it has no beam, although the analysis divides one out."""
    experiment = keys.experiment
    smoothings = (*experiment.beam.values(), *experiment.pixel_window.values())
    has_beam = any(smoothing.value or smoothing.file is not None for smoothing in smoothings)
    if not (has_beam and any(part.description.is_deconvolved for part in source.labelled_skies)):
        return []
    fact = (
        "Its long_name says that it is deconvolved, but the experiment's beam and pixel window are "
        "divided out of it again. Multiply it by them and drop that attribute, or else pass it "
        "straight to measure."
    )
    return [warning("deconvolved-twice", fact, f"{sky.table}.{sky.kind}")]


def _remarks_on_units(sky: SkyFile, keys: Keys) -> list[Remark]:
    """Return a note if the option `units` is given, but some fields declare their own."""
    observables = keys.observables.among(sky.fields_among(keys.names))
    names = [observable.name for observable in observables if not observable.is_temperature]
    if not (names and "units" in sky.options):
        return []
    fact = f"it does not apply to {', '.join(names)}, whose unit is declared in [fields]."
    return [note("units-key-not-applied", fact, f"{sky.table}.units")]


def _inspect_terms(sky: SkyFile, terms: Sequence[Term], keys: Keys) -> list[SkyInfo]:
    """Read the headers of the `terms` of a sky. CAR images are cropped or padded to the first."""
    key = f"{sky.table}.{sky.kind}"
    fields = sky.fields_among(keys.names)
    observables = keys.observables
    lmax_by_field = [keys.fields[name].lmax for name in fields]
    headers: list[SkyInfo] = []
    for term in terms:
        if sky.kind == "alms":
            header = inspect_alm(
                term, fields, lmax_by_field, key=key, observables=observables, **sky.options
            )
            headers.append(
                SkyInfo({}, header.coordinates, header.notes, stokes=True, is_nested=False)
            )
        else:
            onto = headers[0].pixelisations[fields[0]] if headers else None
            headers.append(
                inspect_sky(
                    term, fields, key=key, observables=observables, onto=onto, **sky.options
                )
            )
    return headers
