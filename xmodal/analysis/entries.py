"""The entries of a list of maps or a_ℓm: a file, a part of one, a table by field, or a sum."""

import posixpath
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from xmodal.analysis.bounds import MAX_FACTORS
from xmodal.core.digest import digest
from xmodal.errors import InputError
from xmodal.io.arrays import Entry
from xmodal.io.catalog import suggestion
from xmodal.io.maps.car import wcs_header
from xmodal.storage.files import expand
from xmodal.storage.fingerprints import fingerprint
from xmodal.storage.urls import redact

IN_MEMORY = "array"


@dataclass(frozen=True)
class Listed:
    """One sky, or with globs several: the sum of its `terms` times their `weights`.

    A term is a URL, an array, an `Entry`, or a mapping from field to one of those.
    """

    terms: tuple[Any, ...]
    weights: tuple[float, ...] = (1.0,)
    label: str = ""

    @classmethod
    def parse(cls, value: Any, locate: Callable[[Any], Any], fields: Collection[str]) -> "Listed":
        """From the analysis file. A key that is one of the `fields` has no other meaning."""
        if not isinstance(value, Mapping):
            return cls((locate(value),))
        table = dict(value)
        label, terms, weights = (
            None if key in fields else table.pop(key, None) for key in ("name", "sum", "weights")
        )
        if not (label is None or (isinstance(label, str) and label.isprintable() and label)):
            raise ValueError(f"name must be some text, not {label!r}")
        if terms is None and weights is None:
            return cls((_term(table, locate),), label=label or "")
        if table or not isinstance(terms, list | tuple) or not terms:
            raise ValueError(
                "give a sum as { sum = [first, second] }, with weights and a name at most"
            )
        if len(terms) > MAX_FACTORS:
            raise ValueError(f"a sum has at most {MAX_FACTORS} terms")
        weights = [1.0] * len(terms) if weights is None else weights
        is_listed = isinstance(weights, list | tuple | np.ndarray) and len(weights) == len(terms)
        if not (is_listed and all(map(_is_number, weights)) and any(weights)):
            raise ValueError(f"weights must be {len(terms)} finite numbers, not all of them zero")
        return cls(tuple(_term(t, locate) for t in terms), tuple(map(float, weights)), label or "")

    @property
    def name(self) -> str:
        """Its URL without credentials, and what else tells it from another sky."""
        first, *others = map(_name, self.terms)
        signs = ("-" if weight < 0 else "+" for weight in self.weights[1:])
        return " ".join([first, *map("{} {}".format, signs, map(posixpath.basename, others))])

    @property
    def in_memory(self) -> bool:
        """Whether any part is an array."""
        return any(not isinstance(entry.file, str) for entry in _entries(self.terms))

    @property
    def content(self) -> Any:
        """What identifies its values."""
        keys = list(map(content_key, self.terms))
        return keys[0] if self.weights == (1,) else [keys, self.weights]

    def expand(self) -> list["Listed"]:
        """The skies that its globs match, which are paired in sorted order."""
        terms = _paired([_expand(term) for term in self.terms], self.terms)
        return [replace(self, terms=own) for own in terms]

    def as_written(self) -> Any:
        """The inverse of `parse`."""
        terms, named = list(map(_written, self.terms)), {"name": self.label} if self.label else {}
        if self.weights != (1,):
            return named | {"sum": terms, "weights": self.weights}
        return named | terms[0] if isinstance(terms[0], dict) else _named(terms[0], named)


def content_key(source: Any) -> Any:
    """What identifies the content of a file, an array, an `Entry`, or a mapping of them."""
    if isinstance(source, Mapping):
        return {name: content_key(own) for name, own in source.items()}
    if isinstance(source, Entry):
        return [content_key(source.file), source.hdu, source.columns]
    if hasattr(source, "wcs"):
        return digest(source, wcs_header(source))
    return fingerprint(source) if isinstance(source, str) else digest(source)


def _named(file: Any, named: dict[str, str]) -> Any:
    return named | {"file": file} if named else file


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) < 1e30


def _term(value: Any, locate: Callable[[Any], Any], *, is_inner: bool = False) -> Any:
    if not isinstance(value, Mapping):
        return locate(value)
    if "file" not in value:
        if is_inner or not value or "column" in value:
            raise ValueError('expected a file, as in { file = "x.fits", column = 1, hdu = 1 }')
        return {field: _term(own, locate, is_inner=True) for field, own in value.items()}
    for key in set(value) - set(known := ["file", "column", "hdu"]):
        raise ValueError(f"unknown key '{key}' beside file{suggestion(key, [*known, 'name'])}")
    column, hdu = value.get("column", []), value.get("hdu")
    columns = tuple(column) if isinstance(column, list | tuple) else (column,)
    if any(type(own) not in (int, str) for own in (*columns, *[hdu] * (hdu is not None))):
        raise ValueError("column and hdu are names or whole numbers; column may be a list of them")
    if isinstance(file := locate(value["file"]), Mapping):
        raise ValueError("file is a name or an array")
    return Entry(file, hdu, columns) if columns or hdu is not None else file


def _written(term: Any) -> Any:
    if isinstance(term, Mapping):
        return {field: _written(own) for field, own in term.items()}
    if not isinstance(term, Entry):
        return term
    chosen = {"column": term.columns or None, "hdu": term.hdu}
    return {"file": term.file} | {key: own for key, own in chosen.items() if own is not None}


def _entries(terms: Any) -> Iterator[Entry]:
    for term in terms:
        yield from _entries(term.values()) if isinstance(term, Mapping) else [Entry.of(term)]


def _name(term: Any) -> str:
    entry = next(_entries([term]))
    if not isinstance(entry.file, str):
        return IN_MEMORY
    chosen = [*[f"HDU {entry.hdu}"] * (entry.hdu is not None), *map(str, entry.columns[:1])]
    return redact(entry.file) + f" ({', '.join(chosen)})" * bool(chosen)


def _expand(term: Any) -> list[Any]:
    if isinstance(term, Mapping):
        rows = _paired([_expand(own) for own in term.values()], term.values())
        return [dict(zip(term, row, strict=True)) for row in rows]
    if isinstance(term, Entry):
        return [replace(term, file=file) for file in _expand(term.file)]
    return expand(term) if isinstance(term, str) else [term]


def _paired(matches: list[list[Any]], patterns: Any) -> list[tuple[Any, ...]]:
    if len({len(own) for own in matches}) > 1:
        counts = ", ".join(
            f"{len(m)} for {_name(p)}" for m, p in zip(matches, patterns, strict=True)
        )
        raise InputError(f"the patterns match different numbers of files: {counts}")
    return list(zip(*matches, strict=True))
