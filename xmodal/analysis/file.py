"""Reading the keys of an analysis from a file, the catalog or a dictionary."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from xmodal.analysis.bounds import check_nesting
from xmodal.analysis.entries import Listed
from xmodal.analysis.functions import load_function
from xmodal.analysis.keys import ANY_FIELD, Keys, Source
from xmodal.errors import InputError
from xmodal.io import catalog
from xmodal.io.text import read_toml
from xmodal.storage.urls import redact, resolve
from xmodal.theory.cosmology import Cosmology

KeysLike = str | os.PathLike[str] | Mapping[str, Any]

_BY_FIELD = ("beam", "noise", "pixel_window", "mask", "hits", "variance")


def read_keys(source: KeysLike) -> Keys:
    """The checked keys, with absolute paths and the user's functions loaded."""
    base, trusted = str(Path.cwd()), True
    if isinstance(source, Mapping):
        content = dict(source)
    else:
        name = os.fspath(source)
        url = resolve(name, base)
        is_plain_name = "/" not in name and not Path(name).suffix
        if is_plain_name and not Path(url).is_file():
            content = catalog.read_entry("analyses", name, key="no such analysis file")
            trusted = False
        else:
            content = read_toml(url)
            base, trusted = url.partition("?")[0].rpartition("/")[0] or "/", "://" not in url
    check_nesting(content)
    fields = content["fields"] if isinstance(content.get("fields"), Mapping) else ()
    try:
        keys = Keys.model_validate(content, context={"base": base, "fields": fields})
    except ValidationError as error:
        raise InputError(redact(_explain(error))) from None
    _check_field_tables(keys)
    return _with_functions(keys, base, trusted)


def for_field(sources: Mapping[str, Source], field: str) -> Source | None:
    """A field's entry in a table by field, in which "P" stands for both E and B."""
    names = (field, "P", ANY_FIELD) if field in ("E", "B") else (field, ANY_FIELD)
    return next((sources[key] for key in names if key in sources), None)


def require_cosmology(keys: Keys, user: str) -> Cosmology:
    """The analysis's cosmology, which `user` cannot do without."""
    if keys.theory.cosmology is None:
        raise InputError(f'theory.cosmology is needed for {user}; give one, such as "planck2018"')
    return Cosmology(keys.theory.cosmology)


def plain(value: Any) -> Any:
    """Any part of an analysis as JSON-like values, without credentials, for the store."""
    if isinstance(value, Listed):
        return plain(value.as_written())
    if isinstance(value, Source):
        given = {key: getattr(value, key) for key in value.model_fields_set}
        return plain(next(iter(given.values())) if len(given) == 1 else dict(sorted(given.items())))
    if isinstance(value, BaseModel):
        items = {key: plain(item) for key, item in value}
        return {key: item for key, item in items.items() if item is not None and item != {}}
    if isinstance(value, Mapping):
        table = {str(key): plain(item) for key, item in value.items()}
        return table[ANY_FIELD] if set(table) == {ANY_FIELD} else table
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray):
        return f"array of shape {value.shape}"
    if isinstance(value, np.generic):
        return value.item()
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    return redact(value) if isinstance(value, str) else value


def _explain(error: ValidationError) -> str:
    """The first fault as one line, with its key."""
    faults = error.errors(include_url=False)
    fault = next((own for own in faults if "unknown key" in own["msg"]), faults[0])
    if isinstance(cause := fault.get("ctx", {}).get("error"), InputError):
        return str(cause)
    internal = (ANY_FIELD, "value", "bool", "float", "int", "str")
    path = [str(p) for p in fault["loc"] if p not in internal and "[" not in str(p)]
    message = fault["msg"].removeprefix("Value error, ")
    if fault["type"] == "missing":
        message = "this key is needed"
    elif fault["type"] in ("model_type", "dict_type"):
        message = f"expected a table, as in {{ key = value }}, not {fault['input']!r}"
    elif fault["type"] != "value_error":
        message = f"{message[0].lower()}{message[1:]}, not {plain(fault['input'])!r:.200}"
    return f"{'.'.join(path)}: {message}" if path else message


def _check_field_tables(keys: Keys) -> None:
    known = list(dict.fromkeys([*keys.names, "T", "E", "B", "P"]))
    for key in _BY_FIELD:
        for name in set(getattr(keys.experiment, key)) - {*known, ANY_FIELD}:
            hint = catalog.suggestion(name, [*known, "file"])
            raise InputError(f"experiment.{key}: unknown key '{name}'{hint}")


def _with_functions(keys: Keys, base: str, trusted: bool) -> Keys:
    def loaded(table: Any, key: str, name: str = "function") -> Any:
        if getattr(table, name) is None:
            return table
        if not trusted:
            raise InputError(
                f"{key}.{name}: code is run only for an analysis in a local file; copy this one "
                "and its function to your machine, read them, and run the copy"
            )
        function = load_function(getattr(table, name), base, key=f"{key}.{name}")
        return table.model_copy(update={name: function})

    templates = {name: loaded(t, f"templates.{name}") for name, t in keys.templates.items()}
    basis, experiment = loaded(keys.basis, "basis"), loaded(keys.experiment, "experiment", "filter")
    return keys.model_copy(
        update={"templates": templates, "basis": basis, "experiment": experiment}
    )
