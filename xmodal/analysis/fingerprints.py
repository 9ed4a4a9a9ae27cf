"""Digests that tell whether a user's function is still the one that a store was made with."""

import contextlib
import inspect
import types
from collections.abc import Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from xmodal.core.digest import digest

_LIBRARY_DEPTH = 4  # of attributes: enough for the arrays of a spline or a dataset


def fingerprint_function(function: Any) -> str:
    """A digest of a function's code and of the plain values that it refers to.

    It is the same in another process. It cannot see other modules, or files that are read during a
    call, so `fingerprint_values` of a sample completes its identity.
    """
    return digest(_describe(function, set()))


def fingerprint_module_values(function: Any, home: types.ModuleType) -> str:
    """A digest of the values that `function` can reach in its module, which has just been run."""
    return digest(_held(function, home, {}))


def fingerprint_values(values: Any) -> str:
    """A digest of values to six digits, which another machine's rounding seldom changes.

    Each row, along the last axis, has a scale of its own, far below which values count as zero.
    """
    rows = np.nan_to_num(np.ascontiguousarray(values, complex)).view(float)
    floor = 1e-13 * abs(rows).max(axis=-1, keepdims=True)
    mantissa, exponent = np.frexp(np.where(abs(rows) > floor, rows, 0.0))
    return digest(np.rint(np.ldexp(mantissa, 20)), exponent)


def _describe(value: Any, seen: set[int]) -> Any:
    if hasattr(type(value), "fingerprint_parts"):
        return value.fingerprint_parts()
    if isinstance(value, str | bytes | int | float | complex | np.generic | None):
        return repr(value)
    if isinstance(value, np.ndarray):
        if value.dtype.names:
            return [_describe(value[name], seen) for name in value.dtype.names]
        if np.ma.isMaskedArray(value):
            return _describe([np.ma.filled(value, 0), np.ma.getmaskarray(value)], seen)
        return digest(value) if value.dtype.kind in "biufc" else repr(value.shape)
    if id(value) in seen:
        return "again"
    seen = seen | {id(value)}
    if isinstance(value, partial):
        parts: Any = [value.func, value.args, value.keywords]
    elif isinstance(value, types.FunctionType):
        # What libraries' functions refer to is theirs, and may hold caches that change.
        names = [name for name in _names(value.__code__) if name in value.__globals__]
        used = [value.__globals__[name] for name in names]
        own = [v for v in used if getattr(v, "__module__", value.__module__) == value.__module__]
        parts = [_source(value), value.__defaults__, value.__kwdefaults__, _enclosed(value), own]
    elif isinstance(value, Mapping):
        parts = sorted(value.items(), key=lambda item: repr(item[0]))
    elif isinstance(value, list | tuple):
        parts = value
    else:
        return type(value).__name__
    return [_describe(part, seen) for part in parts]


def _held(value: Any, home: types.ModuleType, seen: dict[Any, Any], depth: int = 0) -> Any:
    """The values that can be reached from `value` in the module `home`, which has just been run.

    Of a library's objects, `depth` attributes deep, only arrays count: the rest may hold addresses
    and times.
    """
    if isinstance(value, np.ndarray):
        return _describe(value, set())
    if isinstance(value, str | bytes | int | float | complex | np.generic | None):
        if isinstance(value, str):  # a folder may move with all its files
            value = value.replace(str(Path(home.__file__ or "").parent), "")
            value = value.replace(home.__name__, "")
        return None if depth else repr(value)
    if (id(value), depth) in seen or depth > _LIBRARY_DEPTH or isinstance(value, types.ModuleType):
        return None
    seen[id(value), depth] = value  # kept alive, so that no other takes its id
    if isinstance(value, dict | np.lib.npyio.NpzFile | set | frozenset):
        items = list(value if isinstance(value, set | frozenset) else value.items())
        return sorted({digest(own) for i in items if (own := _held(i, home, seen, depth))})
    if isinstance(value, list | tuple):
        parts = value
    elif isinstance(value, partial):
        parts = [value.func, value.args, value.keywords]
    elif isinstance(value, types.MethodType):
        parts = [value.__func__, value.__self__]
    elif isinstance(value, property | cached_property | staticmethod | classmethod):
        parts = [getattr(value, name, None) for name in ("fget", "func", "__func__")]
    elif isinstance(value, types.FunctionType):
        parts = [value.__defaults__, value.__kwdefaults__, _enclosed(value), vars(value)]
        if value.__globals__ is vars(home):
            parts, depth = [*parts, *map(vars(home).get, _names(value.__code__))], 0
        else:
            depth += 1
    elif isinstance(value, type):
        if value.__module__ != home.__name__:
            return None
        own = {k: v for k, v in vars(value).items() if callable(v) or not k.startswith("__")}
        parts, depth = [own, value.__bases__], 0
    else:
        parts = [type(value), _attributes(value)]
        depth = 0 if type(value).__module__ == home.__name__ else depth + 1
    return [own for part in parts if (own := _held(part, home, seen, depth))]


def _enclosed(function: types.FunctionType) -> list[Any]:
    found = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a name that is not bound yet
            found.append(cell.cell_contents)
    return found


def _attributes(value: Any) -> Any:
    """Those in its `__dict__` and its slots, whatever its class does for pickling."""
    with contextlib.suppress(TypeError):
        return object.__getstate__(value)
    return getattr(value, "__dict__", None)


def _names(code: types.CodeType) -> list[str]:
    inner = (own for own in code.co_consts if isinstance(own, types.CodeType))
    return [*code.co_names, *(name for own in inner for name in _names(own))]


def _source(function: types.FunctionType) -> Any:
    """Its text, which outlives a version of Python, or else its compiled code."""
    with contextlib.suppress(OSError):
        return inspect.getsource(function)
    return function.__code__.co_code, function.__code__.co_consts
