"""The entries of a list of maps or a_ℓm: a file, a part of one, a table by field, or a sum."""

import posixpath
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from operator import methodcaller
from typing import Any

import numpy as np

from xmodal.analysis.bounds import MAX_FACTORS, MAX_NUMBER
from xmodal.core.digest import digest
from xmodal.errors import InputError
from xmodal.io.arrays import Entry
from xmodal.io.catalog import suggestion
from xmodal.io.labelled.skies import LabelledSky
from xmodal.io.labelled.sources import IN_MEMORY, LabelledInput, is_labelled
from xmodal.io.maps.car import wcs_header
from xmodal.io.tables.labelled import LabelledCurves
from xmodal.storage.files import expand
from xmodal.storage.fingerprints import fingerprint
from xmodal.storage.urls import redact

Term = Any
"""One term of a sum of skies: a file, an `Entry` of one, or a mapping from field to those.

A *file* here is a URL, an array or a `LabelledInput`, which expands to `LabelledSky`s.
"""
Locate = Callable[[Any, str | None], Any]
"""A function that turns a value, and any `variable` that the user has chosen, into a file."""
Pairs = Mapping[str, Sequence[str]]
"""By the name of each spin-2 field, the two keys that a list of two files under it stands for."""

_FILE_KEYS = ("file", "column", "hdu", "variable")


@dataclass(frozen=True)
class Listed:
    """One entry of `maps` or `alms`: the sum of its `terms` times their `weights`.

    It is one sky, or several if its files are globs or stacks of labelled skies.
    `label` is the user's name for it, if any. If it is given by channel, `channels` has the
    channel of each term, and only the terms of one channel are added.
    """

    terms: tuple[Term, ...]
    weights: tuple[float, ...] = (1.0,)
    label: str = ""
    channels: tuple[str, ...] = ()

    @classmethod
    def parse(cls, value: Any, locate: Locate, fields: Collection[str], pairs: Pairs) -> "Listed":
        """Read an entry as it is written in the analysis file, or raise a `ValueError`.

        A key that is one of the `fields` has no other meaning, even if it is "name" or "sum".
        """
        if not _is_table(value):
            return cls((locate(value, None),))
        table = dict(value)

        def take(key: str) -> Any:
            return None if key in fields else table.pop(key, None)

        label = _parse_label(take("name"))
        by_channel = take("channels")
        if by_channel is not None:
            if table or not (_is_table(by_channel) and by_channel):
                raise ValueError(
                    'give a sky as { channels = { first = "a.fits" } }, with a name at most'
                )
            parts = {
                name: cls.parse(part, locate, fields, pairs) for name, part in by_channel.items()
            }
            return cls._of_channels(parts, label)
        summands = take("sum")
        weights = take("weights")
        if summands is None and weights is None:
            return cls((_parse_term(table, locate, pairs),), label=label)

        if table or not isinstance(summands, list | tuple) or not summands:
            raise ValueError(
                "give a sum as { sum = [first, second] }, with weights and a name at most"
            )
        if len(summands) > MAX_FACTORS:
            raise ValueError(f"a sum has at most {MAX_FACTORS} terms")
        weights = _parse_weights(weights, len(summands))
        terms = tuple(_parse_term(summand, locate, pairs) for summand in summands)
        return cls(terms, weights, label)

    @classmethod
    def _of_channels(cls, parts: Mapping[str, "Listed"], label: str) -> "Listed":
        """Join the entries of some channels, in the order of their names."""
        terms: list[Term] = []
        weights: list[float] = []
        channels: list[str] = []
        for name, part in sorted(parts.items(), key=lambda item: item[0]):
            if part.label or part.channels:
                raise ValueError(f"channels.{name}: give name and channels for the whole sky")
            terms += part.terms
            weights += part.weights
            channels += [name] * len(part.terms)
        return cls(tuple(terms), tuple(weights), label, tuple(channels))

    def of_channel(self, name: str) -> "Listed":
        """Return the part of the entry that is for one channel."""
        indices = [index for index, channel in enumerate(self.channels) if channel == name]
        terms = tuple(self.terms[index] for index in indices)
        return Listed(terms, tuple(self.weights[index] for index in indices))

    def split_by_channel(self, names: Collection[str]) -> "Listed":
        """Return labelled skies with a dimension `channel` as an entry for these channels.

        Any other entry is returned as it is, and so is every entry if there are no `names`.
        """
        is_labelled_input = all(isinstance(file, LabelledInput) for file in self.files)
        if self.channels or not (names and is_labelled_input):
            return self
        unnamed = replace(self, label="")
        parts = {name: unnamed.with_files(methodcaller("of_channel", name)) for name in names}
        return self._of_channels(parts, self.label)

    @property
    def _by_channel(self) -> dict[str, "Listed"]:
        return {name: self.of_channel(name) for name in self.channels}

    @property
    def name(self) -> str:
        """A name for messages, without credentials: "/data/a.fits (HDU 2) - b.fits", say.

        The files of several channels are joined by "&", and equal names are given once.
        """
        names = [part._name_of_sum for part in self._by_channel.values() or [self]]
        _, *others = dict.fromkeys(map(posixpath.basename, names))
        name = " & ".join([names[0], *others])
        label_in_stack = _label_in_stack(self.terms)
        return f"{name} ({label_in_stack})" if label_in_stack else name

    @property
    def _name_of_sum(self) -> str:
        """The URL of the first term, and the sign and the file name of each other."""
        name = _name_of(self.terms[0])
        for term, weight in zip(self.terms[1:], self.weights[1:], strict=True):
            sign = "-" if weight < 0 else "+"
            name += f" {sign} {posixpath.basename(_name_of(term))}"
        return name

    @property
    def files_by_field(self) -> str:
        """The file names of fields that are given apart: "T = a.fits, y = b.fits"; or else ""."""
        return ", ".join(
            f"{field} = {posixpath.basename(_name_of(item))}"
            for term in self.terms
            if isinstance(term, Mapping) and len(term) > 1
            for field, item in term.items()
        )

    @property
    def parts(self) -> tuple[str, ...]:
        """All that the entry says of each file: its weight, field, name, HDU and columns."""
        parts = list(self.channels)
        for term, weight in zip(self.terms, self.weights, strict=True):
            by_field = term if isinstance(term, Mapping) else {"": term}
            for field, item in sorted(by_field.items()):
                later_columns = map(str, Entry.of(item).columns[1:])
                parts.append(" ".join([repr(weight), field, _name_of(item), *later_columns]))
        return tuple(parts)

    @property
    def files(self) -> list[Any]:
        """The URL or the array of every part, term by term."""
        return [entry.file for entry in _entries_in(self.terms)]

    @property
    def in_memory(self) -> bool:
        """Whether any part is a plain array, or the sky has no other name than an array has."""
        return self.name == IN_MEMORY or any(isinstance(file, np.ndarray) for file in self.files)

    @property
    def labelled_skies(self) -> list[LabelledSky]:
        """The parts of an expanded entry that are labelled."""
        return [file for file in self.files if isinstance(file, LabelledSky)]

    @property
    def content(self) -> Any:
        """A JSON-like value that changes whenever the sky does. It is hashed into the sky's key."""
        if self.channels:
            return {name: part.content for name, part in self._by_channel.items()}
        term_keys = [content_key(term) for term in self.terms]
        return [term_keys, self.weights] if self._is_sum else term_keys[0]

    def expand(self) -> list["Listed"]:
        """Return one entry for each sky that the globs match, or that the stacks hold.

        Files are paired in sorted order, and labelled skies by their labels, which name the result.
        """
        entries = []
        for terms in _expand_together(self.terms):
            label_in_stack = _label_in_stack(terms)
            label = " ".join(part for part in (self.label, label_in_stack) if part)
            entries.append(replace(self, terms=terms, label=label))
        return entries

    def with_files(self, convert: Callable[[Any], Any]) -> "Listed":
        """Return the entry with each of its `files` replaced by the result of `convert`."""
        return replace(self, terms=tuple(_with_files(term, convert) for term in self.terms))

    def as_written(self) -> Any:
        """Return the entry in a form that `parse` reads back."""
        terms = [_as_written(term) for term in self.terms]
        name = {"name": self.label} if self.label else {}
        if self.channels:
            by_channel = {key: part.as_written() for key, part in self._by_channel.items()}
            return name | {"channels": by_channel}
        if self._is_sum:
            return name | {"sum": terms, "weights": self.weights}
        if isinstance(terms[0], dict):
            return name | terms[0]
        return name | {"file": terms[0]} if name else terms[0]

    @property
    def _is_sum(self) -> bool:
        """Whether it is anything but one term with the weight 1."""
        return self.weights != (1,)


def content_key(source: Any) -> Any:
    """Return a JSON-like value that identifies the content of a file, an array or any `Term`."""
    if isinstance(source, Mapping):
        return {name: content_key(item) for name, item in source.items()}
    if isinstance(source, Entry):
        return [content_key(source.file), source.hdu, source.columns]
    if isinstance(source, LabelledSky | LabelledCurves):
        return source.key
    if hasattr(source, "wcs"):  # an enmap of pixell
        return digest(source, wcs_header(source))
    return fingerprint(source) if isinstance(source, str) else digest(source)


def _parse_label(label: Any) -> str:
    """Check the `name` of an entry, and return it; or "" if there is none."""
    if label is None:
        return ""
    if not (isinstance(label, str) and label and label.isprintable()):
        raise ValueError(f"name must be some text, not {label!r}")
    return label


def _parse_weights(weights: Any, count: int) -> tuple[float, ...]:
    """Check the `weights` of a sum of `count` terms, and return them. By default all are 1."""
    if weights is None:
        return (1.0,) * count
    has_right_length = isinstance(weights, list | tuple | np.ndarray) and len(weights) == count
    if not (has_right_length and all(map(_is_number, weights)) and any(weights)):
        raise ValueError(f"weights must be {count} finite numbers, not all of them zero")
    return tuple(map(float, weights))


def _is_number(value: Any) -> bool:
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    return is_real and abs(float(value)) < MAX_NUMBER


def _parse_term(value: Any, locate: Locate, pairs: Pairs) -> Term:
    """Read one term of a sum: a file, or a table with a file for each field."""
    is_by_field = _is_table(value) and value and not {"file", "column"} & set(value)
    if not is_by_field:
        return _parse_file(value, locate)
    by_field: dict[str, Any] = {}
    for field, item in value.items():
        is_pair = field in pairs and isinstance(item, list | tuple) and len(item) == 2
        if is_pair and any(name in value for name in pairs[field]):
            raise ValueError(f"{field} is given twice; keep that, or {' and '.join(pairs[field])}")
        by_field |= dict(zip(pairs[field], item, strict=True)) if is_pair else {field: item}
    return {field: _parse_file(item, locate) for field, item in by_field.items()}


def _parse_file(value: Any, locate: Locate) -> Term:
    """Read a path, an array, or a table `{ file, column, hdu, variable }`.

    The result is an `Entry` only if a column or an HDU is chosen.
    """
    if not _is_table(value):
        return locate(value, None)
    if "file" not in value:
        raise ValueError('expected a file, as in { file = "x.fits", column = 1, hdu = 1 }')
    for key in value:
        if key not in _FILE_KEYS:
            hint = suggestion(key, [*_FILE_KEYS, "name"])
            raise ValueError(f"unknown key '{key}' beside file{hint}")

    column = value.get("column", [])
    columns = tuple(column) if isinstance(column, list | tuple) else (column,)
    hdu = value.get("hdu")
    choices = columns if hdu is None else (*columns, hdu)
    if any(type(choice) not in (int, str) for choice in choices):
        raise ValueError("column and hdu are names or whole numbers; column may be a list of them")
    file = locate(value["file"], value.get("variable"))
    if isinstance(file, Mapping):
        raise ValueError("file is a name or an array")
    return Entry(file, hdu, columns) if choices else file


def _is_table(value: Any) -> bool:
    """Tell a table of keys from a file. A Dataset is a mapping too."""
    return isinstance(value, Mapping) and not is_labelled(value)


def _with_files(term: Term, convert: Callable[[Any], Any]) -> Term:
    if isinstance(term, Mapping):
        return {field: _with_files(item, convert) for field, item in term.items()}
    return replace(term, file=convert(term.file)) if isinstance(term, Entry) else convert(term)


def _as_written(term: Term) -> Any:
    """Return a term in a form that `_parse_term` reads back."""
    if isinstance(term, Mapping):
        return {field: _as_written(item) for field, item in term.items()}
    if isinstance(term, LabelledInput):
        return term.as_written()
    if not isinstance(term, Entry):
        return term
    file = _as_written(term.file)
    table = file if isinstance(file, dict) else {"file": file}
    if term.columns:
        table["column"] = term.columns
    if term.hdu is not None:
        table["hdu"] = term.hdu
    return table


def _entries_in(terms: Iterable[Term]) -> Iterator[Entry]:
    """Yield every file or array in `terms`, as an `Entry`."""
    for term in terms:
        if isinstance(term, Mapping):
            yield from _entries_in(term.values())
        else:
            yield Entry.of(term)


def _name_of(term: Term) -> str:
    """Name a term by its first file, with the HDU and the first column if they are chosen."""
    entry = next(_entries_in([term]))
    if isinstance(entry.file, LabelledSky):
        url = entry.file.source
    elif isinstance(entry.file, LabelledInput):
        url = entry.file.name
    elif isinstance(entry.file, str):
        url = redact(entry.file)
    else:
        return IN_MEMORY
    choices = []
    if entry.hdu is not None:
        choices.append(f"HDU {entry.hdu}")
    if entry.columns:
        choices.append(str(entry.columns[0]))
    return f"{url} ({', '.join(choices)})" if choices else url


def _expand_term(term: Term) -> list[Term]:
    """Return a copy of `term` for each file that its globs match."""
    if isinstance(term, Mapping):
        return [dict(zip(term, files, strict=True)) for files in _expand_together(term.values())]
    if isinstance(term, Entry):
        return [replace(term, file=file) for file in _expand_term(term.file)]
    if isinstance(term, LabelledInput):
        return [sky for stack in term.stacks for sky in stack.skies]
    return expand(term) if isinstance(term, str) else [term]


def _expand_together(patterns: Collection[Term]) -> list[tuple[Term, ...]]:
    """Return the first match of every pattern, then the second of every one, and so on."""
    matches = [_expand_term(pattern) for pattern in patterns]
    if len({len(files) for files in matches}) > 1:
        counts = ", ".join(
            f"{len(files)} for {_name_of(pattern)}"
            for files, pattern in zip(matches, patterns, strict=True)
        )
        raise InputError(f"the patterns match different numbers of files: {counts}")
    return list(zip(*(_in_order_of(matches[0], terms) for terms in matches), strict=True))


def _in_order_of(first: list[Term], other: list[Term]) -> list[Term]:
    """Order the skies of an `other` stack as those of the `first`; refuse other labels.

    Files have no labels, and keep their order.
    """
    if len(first) == 1:
        return other
    first_places, other_places = (
        [_place_in_stack(term) for term in side] for side in (first, other)
    )
    if first_places == other_places:
        return other
    by_place = dict(zip(other_places, other, strict=True))
    if len(by_place) < len(other) or set(by_place) != set(first_places):
        first_label, other_label = next(
            (_label_in_stack([one]), _label_in_stack([another]))
            for one, another in zip(first, other, strict=True)
            if _place_in_stack(one) != _place_in_stack(another)
        )
        raise InputError(
            "labelled skies are paired by label, but one stack has "
            f"{first_label or 'no label'} where another has {other_label or 'no label'}; give them "
            "the same dimensions and coordinates"
        )
    return [by_place[place] for place in first_places]


def _label_in_stack(terms: Iterable[Term]) -> str:
    """Return the label that the labelled skies in `terms` have in their stacks; or else ""."""
    files = (entry.file for entry in _entries_in(terms))
    return next((file.label for file in files if isinstance(file, LabelledSky)), "")


def _place_in_stack(term: Term) -> frozenset[str]:
    """Return the parts of a term's label, whose order depends on that of the dimensions."""
    return frozenset(_label_in_stack([term]).split(", "))
