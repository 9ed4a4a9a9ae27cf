"""The user's maps and multipoles: found and inspected at once, and read later inside tasks."""

import fnmatch
import os
import posixpath
from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, Literal

from xmodal.analysis.file import plain
from xmodal.analysis.keys import Keys, Skies
from xmodal.core.digest import digest
from xmodal.core.types import Complexes
from xmodal.errors import InputError
from xmodal.io.alms import inspect_alm, read_alm
from xmodal.io.files import expand, fingerprint, redact
from xmodal.io.maps import SkyMap, inspect_sky, read_sky


@dataclass(frozen=True, repr=False)
class SkyFile:
    """One sky of the user's.

    Parameters
    ----------
    table
        The table of the analysis file that names it: `data` or `simulations`.
    source
        A URL, an array, or a mapping of either by field. None for a sky that only a store recalls.
    name, label
        Its URL without credentials, and a short form of that.
    key
        A digest of its content and of the options that it is read with.
    """

    table: str
    kind: Literal["maps", "alms"]
    source: Any
    options: Mapping[str, str]
    name: str
    label: str = ""
    key: str = ""
    nside: int | None = None
    coordinates: str | None = None
    stokes: bool = True
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return self.name

    @property
    def in_memory(self) -> bool:
        """Whether it is an array, which should not travel in a task graph."""
        return self.name == "array"

    def read_maps(self, fields: Sequence[str], dtype: type) -> SkyMap:
        """Its maps in µK, with NaN where unobserved, and notes on them."""
        return read_sky(
            self._source(), fields, key=f"{self.table}.maps", dtype=dtype, **self.options
        )

    def read_alm(
        self, fields: Sequence[str], lmax: Sequence[int]
    ) -> tuple[Complexes, Sequence[str]]:
        """Its multipoles in µK, shape (field, lm), and notes on what was assumed."""
        return read_alm(self._source(), fields, lmax, key=f"{self.table}.alms", **self.options)

    def to_record(self) -> dict[str, Any]:
        """What the store keeps, so that the file is not needed once it is measured."""
        kept = ("kind", "options", "name", "key", "nside", "coordinates", "stokes", "notes")
        return {name: plain(getattr(self, name)) for name in kept}

    @classmethod
    def from_record(cls, table: str, record: Mapping[str, Any]) -> "SkyFile":
        """The inverse of `to_record`."""
        return cls(table, source=None, **{**record, "notes": tuple(record["notes"])})

    def _source(self) -> Any:
        if self.source is None:
            raise InputError(
                f"{self.table}.{self.kind}: {self.name} is needed again, but is gone or not listed"
            )
        return self.source


def find_skies(keys: Keys, table: str, recalled: Sequence[SkyFile] = ()) -> list[SkyFile]:
    """The skies that a table names. Those `recalled` from a store need not exist any more."""
    skies: Skies = getattr(keys, table)
    kind: Literal["maps", "alms"] = "maps" if skies.maps else "alms"
    options = {k: v for k in ("units", "polarisation", "ordering") if (v := getattr(skies, k))}
    found: list[SkyFile] = []
    for entry in skies.maps or skies.alms or []:
        try:
            sources = _expand(entry)
        except InputError as error:
            gone = [s for s in recalled if _matches(s.name, entry) and s.options == options]
            if not gone:
                raise InputError(f"{table}.{kind}: {error}") from None
            found += gone
        else:
            found += [SkyFile(table, kind, own, options, _name(own)) for own in sources]
    if table == "simulations" and (count := keys.simulations.count) is not None and found:
        if count > len(found):
            raise InputError(f"simulations.count = {count}, but only {len(found)} files are named")
        found = found[:count]
    with ThreadPoolExecutor(4) as pool:
        return list(pool.map(lambda sky: sky if sky.key else _inspect(sky, keys), found))


def with_labels(skies: Sequence[SkyFile]) -> list[SkyFile]:
    """Label skies by their file names, with as much of the path as tells them apart."""
    names = [sky.name for sky in skies]
    short = [posixpath.basename(name) for name in names]
    if len(set(short)) < len(set(names)):
        shared = len(os.path.commonprefix(names).rpartition("/")[0])  # noqa: RUF071
        short = [name[shared:].lstrip("/") for name in names]
    totals, seen = Counter(short), Counter[str]()
    labelled = []
    for sky, label in zip(skies, short, strict=True):
        labelled.append(
            replace(sky, label=f"{label} {seen[label]}" if totals[label] > 1 else label)
        )
        seen[label] += 1
    return labelled


def content_key(source: Any) -> Any:
    """What identifies the content of a file, an array, or a mapping of them."""
    if isinstance(source, Mapping):
        return {name: content_key(own) for name, own in source.items()}
    return fingerprint(source) if isinstance(source, str) else digest(source)


def _expand(entry: Any) -> list[Any]:
    """The skies of one entry of a list; the globs of a table by field are matched up in order."""
    if not isinstance(entry, Mapping):
        return expand(entry) if isinstance(entry, str) else [entry]
    columns = {name: _expand(own) for name, own in entry.items()}
    if len(counts := {len(own) for own in columns.values()}) != 1:
        raise InputError(f"the patterns {plain(entry)} match different numbers of files: {counts}")
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _name(source: Any) -> str:
    if isinstance(source, Mapping):
        return _name(next(iter(source.values())))
    return redact(source) if isinstance(source, str) else "array"


def _matches(name: str, entry: Any) -> bool:
    pattern = _name(entry)
    return name == pattern or fnmatch.fnmatchcase(name, pattern)


def _inspect(sky: SkyFile, keys: Keys) -> SkyFile:
    fields, where = keys.names, f"{sky.table}.{sky.kind}"
    if sky.kind == "alms":
        lmax = [high for _, high in keys.ranges]
        sky = replace(sky, notes=inspect_alm(sky.source, fields, lmax, key=where, **sky.options))
    else:
        info = inspect_sky(sky.source, fields, key=where, **sky.options)
        sky = replace(sky, **vars(info))
    return replace(sky, key=digest(sky.kind, content_key(sky.source), dict(sky.options)))
