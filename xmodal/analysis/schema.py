"""A JSON Schema of the analysis file, for editors and the manual.

Pydantic's own would describe the keys once they are read. This describes them as they are written.
"""

import types
import typing
from typing import Annotated, Any, Literal

from pydantic.fields import FieldInfo

from xmodal.analysis import bounds, keys
from xmodal.io.catalog import Section, entries
from xmodal.theory.primordial.shapes import SHAPES

Schema = dict[str, Any]

_TYPES = {bool: "boolean", int: "integer", float: "number", str: "string"}
_LIMITS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum"}
_TEXT, _NUMBER = {"type": "string"}, {"type": "number"}
_FUNCTION = {"type": "string", "pattern": "^.+:[^:/]+$"}


def json_schema() -> dict[str, Any]:
    """The schema, in draft 7 and without references.

    It checks each key by itself. What depends on several keys or on files is checked by a run.
    """
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "xmodal analysis",
        "description": "An analysis file of xmodal. Paths are relative to it, or fsspec URLs.",
    } | _table(keys.Keys)


def _table(model: type[keys.Table], *names: str) -> Schema:
    """A table with all keys of `model`, or with only these."""
    fields = {name: model.model_fields[name] for name in names or model.model_fields}
    properties = {name: _key(model, name, field) for name, field in fields.items()}
    return _closed(properties, *(name for name, field in fields.items() if field.is_required()))


def _closed(properties: dict[str, Schema], *required: str) -> Schema:
    table = {"type": "object", "properties": properties, "additionalProperties": False}
    return table | ({"required": list(required)} if required else {})


def _key(model: type[keys.Table], name: str, field: FieldInfo) -> Schema:
    schema = _shorthand(model, name) or _of_type(field.annotation, field.metadata)
    default = {"default": field.default} if type(field.default) in _TYPES else {}
    return {"description": " ".join((field.description or "").split())} | schema | default


def _of_type(annotation: Any, constraints: typing.Sequence[Any] = ()) -> Schema:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Annotated:
        inner = [c for own in arguments[1:] for c in getattr(own, "metadata", [own])]
        return _of_type(arguments[0], [*inner, *constraints])
    if origin in (typing.Union, types.UnionType):  # TOML has no None
        return _any_of(*(_of_type(own, constraints) for own in arguments if own is not type(None)))
    if origin is Literal:
        return {"type": "string", "enum": list(arguments)}
    if origin is list:
        item = _of_type(arguments[0])
        listed = {"type": "array", "items": item} | _limits(constraints, max_length="maxItems")
        may_be_one = any(getattr(own, "func", None) is keys.as_list for own in constraints)
        return _any_of(listed, item) if may_be_one else listed
    if origin is dict:
        sizes = _limits(constraints, min_length="minProperties", max_length="maxProperties")
        return {"type": "object", "additionalProperties": _of_type(arguments[1])} | sizes
    if annotation in _TYPES:
        return {"type": _TYPES[annotation]} | _limits(constraints, **_LIMITS)
    return _table(annotation)


def _limits(constraints: typing.Sequence[Any], **names: str) -> Schema:
    return {
        new: getattr(c, old) for c in constraints for old, new in names.items() if hasattr(c, old)
    }


def _any_of(*choices: Schema) -> Schema:
    flat = [own for choice in choices for own in choice.get("anyOf", [choice])]
    return flat[0] if len(flat) == 1 else {"anyOf": flat}


def _list_of(item: Schema, most: int | None = None) -> Schema:
    return {"type": "array", "items": item, "minItems": 1} | ({"maxItems": most} if most else {})


def _shorthand(model: type[keys.Table], name: str) -> Schema | None:
    """The keys that are written otherwise than they are held."""
    match name:
        case "file":
            return _TEXT
        case "function" | "filter":
            return _FUNCTION
        case "shape":
            return {"type": "string", "examples": list(SHAPES)}
        case "parameters":
            value = _any_of(_NUMBER, _list_of(_NUMBER), _table(keys.Steps))
            return {"type": "object", "additionalProperties": value}
        case "maps" | "alms":
            return _any_of(_list_of(_sky()), _sky())
        case "spectra":
            return _any_of({"type": "string", "enum": ["lensed", "unlensed"]}, _source(name))
        case "cosmology":
            file = {"type": "string", "pattern": r"/|\.[a-zA-Z]+$"}
            start = _any_of(_catalog("cosmologies"), file)
            about = {"description": "A catalog entry or a parameter file of CAMB to start from."}
            return _any_of(start, {"type": "object", "properties": {"name": about | start}})
        case "experiment":
            table, start = _table(keys.Experiment), _catalog("experiments")
            about = {"description": "An experiment of the catalog, which the other keys change."}
            table["properties"]["name"] = about | start
            return _any_of(table, start)
    return _by_field(name) if model is keys.Experiment and name in keys.RULES else None


def _catalog(section: Section) -> Schema:
    return {"type": "string", "enum": list(entries(section))}


def _source(name: str) -> Schema:
    """A value, the name of a file, or a file with the options that this key allows."""
    kind, options, forms = keys.RULES[name]
    table = _table(keys.Source, "file", "hdu", *options, *["form"] * bool(forms))
    if forms:
        table["properties"]["form"]["enum"] = list(forms)
    value: list[Schema] = [{"type": _TYPES[kind]}] if kind else []
    if kind is float:
        value[0] |= {"minimum": 0} | ({"maximum": bounds.MAX_FWHM} if name == "beam" else {})
    return _any_of(*value, _TEXT, table | {"required": ["file"]})


def _by_field(name: str) -> Schema:
    one = _source(name)
    if name == "mask":
        one = _any_of(one, _list_of(one, bounds.MAX_FACTORS))
    return _any_of(one, _each_field(one, sorted(keys.SOURCE_KEYS)))


def _each_field(value: Schema, reserved: list[str]) -> Schema:
    return {
        "title": "a table by field",
        "type": "object",
        "propertyNames": {"not": {"enum": reserved}},
        "additionalProperties": value,
    }


def _sky() -> Schema:
    """An entry of `maps` or `alms`, as `Listed.parse` reads it."""
    part = _table(keys.Source, "file", "hdu")["properties"]
    column = _of_type(int | str)
    part["column"] = {
        "description": "The column, by its name or its number from 1, or a list for I, Q and U. "
        "By default the columns are found by their names."
    } | _any_of(column, _list_of(column))
    components = _each_field(_any_of(_TEXT, _closed(part, "file")), ["file", "column", "sum"])
    term = _any_of(_TEXT, _closed(part, "file"), components)
    name = {"name": {"description": "The label of this sky in the results."} | _TEXT}
    summed = {
        "sum": {
            "description": "The skies to add up. The files of globs are paired in sorted order."
        }
        | _list_of(term, bounds.MAX_FACTORS),
        "weights": {"description": "A factor for each term of the sum. By default all are 1."}
        | _list_of(_NUMBER),
    }
    return _any_of(
        _TEXT,
        _closed(part | name, "file"),
        _closed(summed | name, "sum"),
        components | {"properties": name},
    )
