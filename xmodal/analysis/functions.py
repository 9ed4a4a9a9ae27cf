"""Users' own Python functions, in a form that reaches workers that cannot see their files.

Digests tell whether a function is still the one that a store was made with.
"""

import contextlib
import inspect
import sys
import threading
import types
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from xmodal.core.digest import digest
from xmodal.errors import InputError
from xmodal.io.text import read_text
from xmodal.storage.urls import resolve

_IMPORTING = threading.RLock()
_LOADED: set[str] = set()  # the loads for which this process has run the file

_LIBRARY_DEPTH = 4  # of attributes: enough for the arrays of a spline or a dataset


@dataclass(frozen=True, repr=False)
class FileFunction:
    """The function `name` in the text of the local file `path`.

    What the file reads may change, so each process, a long-lived worker included, runs it once for
    each `load`. `values` is a digest of the values that the function then refers to.
    """

    path: str
    name: str
    text: str
    values: str = ""
    load: str = field(default_factory=lambda: uuid.uuid4().hex, compare=False)

    @property
    def __name__(self) -> str:
        return f"{self.path}:{self.name}"

    def __call__(self, *arguments: Any, **parameters: Any) -> Any:
        return getattr(self.module(), self.name)(*arguments, **parameters)

    def fingerprint_parts(self) -> list[str]:
        """What identifies it, wherever its file lies."""
        return [self.name, self.text, self.values]

    def module(self) -> types.ModuleType:
        """The file as a module."""
        key, folder = f"xmodal_user_{digest(self.path, self.text)}", str(Path(self.path).parent)
        with _IMPORTING:
            if self.load not in _LOADED or key not in sys.modules:
                module = sys.modules[key] = types.ModuleType(key)
                module.__file__ = self.path
                sys.path.insert(0, folder)  # for modules that lie beside it
                try:
                    exec(compile(self.text, self.path, "exec"), module.__dict__)
                except BaseException:
                    del sys.modules[key]
                    raise
                finally:
                    sys.path.remove(folder)
                _LOADED.add(self.load)
            return sys.modules[key]


def load_function(reference: Any, base: str, *, key: str) -> Callable[..., Any]:
    """The function that `"file.py:name"` names, or `reference` itself if it is one."""
    if callable(reference):
        return reference
    file, _, name = str(reference).rpartition(":")
    if not file or not name.isidentifier():
        raise InputError(f'{key}: expected "file.py:name", not {reference!r}')
    if "://" in (path := resolve(file, base)):
        raise InputError(f"{key}: code is run only from a local file, never from a URL")
    function = FileFunction(path, name, read_text(path, key=key))
    try:
        module = function.module()
    except (Exception, SystemExit) as error:
        raise InputError(f"{key}: {path} fails: {type(error).__name__}: {error}") from error
    if not callable(getattr(module, name, None)):
        raise InputError(f"{key}: {path} defines no function '{name}'")
    # Taken before any call, which may fill caches.
    return replace(function, values=fingerprint_module_values(getattr(module, name), module))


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
