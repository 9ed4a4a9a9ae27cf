"""The user's maps and multipoles: found and inspected at once, and read later inside tasks."""

import fnmatch
import os
import posixpath
from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from xmodal.analysis.bounds import MAX_SKIES
from xmodal.analysis.entries import IN_MEMORY, Listed
from xmodal.analysis.file import plain
from xmodal.analysis.keys import Keys, Skies
from xmodal.core.digest import digest
from xmodal.core.grids.pixels import Pixelisation, from_record, to_record
from xmodal.core.types import Complexes, Floats
from xmodal.errors import InputError
from xmodal.io.maps.alms import inspect_alm, read_alm
from xmodal.io.maps.skies import SkyInfo, inspect_sky, read_sky
from xmodal.remarks import Remark


@dataclass(frozen=True, repr=False)
class SkyFile:
    """One sky of the user's.

    Parameters
    ----------
    table
        The table of the analysis file that names it: `data` or `simulations`.
    source
        None for a sky that only a store recalls.
    name, label
        Its URL without credentials; and the user's name for it, or else a short form of that.
    key
        A digest of its content and of the options that it is read with.
    pixelisation, coarser
        That of its finest map, and those of the fields that have another.
    """

    table: str
    kind: Literal["maps", "alms"]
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

    def __repr__(self) -> str:
        return self.name

    @property
    def in_memory(self) -> bool:
        """Whether it is an array, which should not travel in a task graph."""
        return self.source.in_memory if self.source else self.name == IN_MEMORY

    def read_maps(
        self, fields: Sequence[str], dtype: type
    ) -> tuple[dict[str, Floats], list[Remark]]:
        """Its maps in µK, with NaN where unobserved, and notes on them."""
        options: Any = {"key": f"{self.table}.maps", "onto": self.pixelisation, **self.options}
        maps: dict[str, Floats] = {}
        notes: list[Remark] = []
        for term, weight in self._terms():
            sky = read_sky(term, fields, dtype=dtype, **options)
            notes += sky.notes
            for name, values in sky.components.items():
                if weight != 1:
                    values[:] *= weight
                maps[name] = values + maps[name] if name in maps else values
        return maps, notes

    def read_alm(
        self, fields: Sequence[str], lmax: Sequence[int]
    ) -> tuple[Complexes, list[Remark]]:
        """Its multipoles in µK, shape (field, lm), and notes on what was assumed."""
        total: Any = 0
        notes: list[Remark] = []
        for term, weight in self._terms():
            alm, own = read_alm(term, fields, lmax, key=f"{self.table}.alms", **self.options)
            total, notes = total + weight * alm, [*notes, *own]
        return total, notes

    def to_record(self) -> dict[str, Any]:
        """What the store keeps, so that the file is not needed once it is measured."""
        kept = ("kind", "options", "name", "key", "coordinates", "stokes")
        record = {name: plain(getattr(self, name)) for name in kept}
        record["remarks"] = [remark.to_record() for remark in self.notes]
        record["nside"] = to_record(self.pixelisation)
        coarser = {name: to_record(own) for name, own in self.coarser.items()}
        extras = {"coarser": coarser, "label": self.is_named and self.label}
        return record | {name: own for name, own in extras.items() if own}

    @classmethod
    def from_record(cls, table: str, record: Mapping[str, Any]) -> "SkyFile":
        """The inverse of `to_record`."""
        known = {**record, "is_named": "label" in record}
        known["notes"] = tuple(map(Remark.from_record, known.pop("remarks")))
        known["pixelisation"] = from_record(known.pop("nside"))
        known["coarser"] = {f: from_record(own) for f, own in record.get("coarser", {}).items()}
        return cls(table, source=None, **known)

    def _terms(self) -> list[tuple[Any, float]]:
        if self.source is None:
            raise InputError(
                f"{self.table}.{self.kind}: {self.name} is needed again, but is gone or not listed"
            )
        return list(zip(self.source.terms, self.source.weights, strict=True))


def find_skies(keys: Keys, table: str, recalled: Sequence[SkyFile] = ()) -> list[SkyFile]:
    """The skies that a table names. Those `recalled` from a store need not exist any more."""
    skies: Skies = getattr(keys, table)
    kind: Literal["maps", "alms"] = "maps" if skies.maps else "alms"
    options = {k: v for k in ("units", "polarisation", "ordering") if (v := getattr(skies, k))}
    found: list[SkyFile] = []
    for entry in skies.maps or skies.alms or []:
        try:
            sources: list[Listed] = entry.expand()
        except InputError as error:
            gone = [s for s in recalled if _matches(s.name, entry.name) and s.options == options]
            if not gone:
                raise InputError(f"{table}.{kind}: {error}") from None
            found += gone
        else:
            named = {"label": entry.label, "is_named": bool(entry.label)}
            found += [SkyFile(table, kind, own, options, own.name, **named) for own in sources]
        if len(found) > MAX_SKIES:
            raise InputError(f"{table}.{kind}: it names more than {MAX_SKIES} skies")
    if table == "simulations" and (count := keys.simulations.count) is not None and found:
        if count > len(found):
            raise InputError(f"simulations.count = {count}, but only {len(found)} files are named")
        found = found[:count]
    with ThreadPoolExecutor(4) as pool:
        return list(pool.map(lambda sky: sky if sky.key else _inspect(sky, keys), found))


def with_labels(skies: Sequence[SkyFile]) -> list[SkyFile]:
    """Label skies by their file names, with as much of the path as tells them apart."""
    names = [sky.name for sky in skies if not sky.is_named]
    short = {name: posixpath.basename(name) for name in names}
    if len(set(short.values())) < len(short):
        shared = len(os.path.commonprefix(names).rpartition("/")[0])  # noqa: RUF071
        short = {name: name[shared:].lstrip("/") for name in names}
    labels = [sky.label if sky.is_named else short[sky.name] for sky in skies]
    totals, seen = Counter(labels), Counter[str]()
    labelled = []
    for sky, label in zip(skies, labels, strict=True):
        labelled.append(
            replace(sky, label=f"{label} {seen[label]}" if totals[label] > 1 else label)
        )
        seen[label] += 1
    return labelled


def _matches(name: str, pattern: str) -> bool:
    return name == pattern or fnmatch.fnmatchcase(name, pattern)


def _inspect(sky: SkyFile, keys: Keys) -> SkyFile:
    assert sky.source is not None
    options: Any = {"key": f"{sky.table}.{sky.kind}", **sky.options}
    terms: list[SkyInfo] = []
    for term in sky.source.terms:
        if sky.kind == "alms":
            found = inspect_alm(term, keys.names, [high for _, high in keys.ranges], **options)
            terms.append(SkyInfo({}, *found, stokes=True))
        else:
            onto = terms[0].pixelisations[keys.names[0]] if terms else None
            terms.append(inspect_sky(term, keys.names, onto=onto, **options))
    first, frames = terms[0], {own.coordinates for own in terms} - {None}
    forms = [(own.pixelisations, own.stokes) for own in terms]
    if len(frames) > 1 or forms.count(forms[0]) < len(forms):
        what = "coordinate systems" if len(frames) > 1 else "pixels or components"
        raise InputError(f"{options['key']}: {sky.name}: the terms of this sum differ in {what}")
    finest = max(first.pixelisations.values(), key=lambda own: own.grid.pixels, default=None)
    return replace(
        sky,
        key=digest(sky.kind, sky.source.content, dict(sky.options)),
        pixelisation=finest,
        coarser={name: own for name, own in first.pixelisations.items() if own != finest},
        coordinates=next(iter(frames), None),
        stokes=first.stokes,
        notes=tuple(dict.fromkeys(remark for own in terms for remark in own.notes)),
    )
