"""Users' own Python functions, in a form that reaches workers that cannot see their files."""

import contextlib
import inspect
import sys
import threading
import types
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from xmodal.errors import InputError
from xmodal.io.checkpoints import digest
from xmodal.io.files import resolve
from xmodal.io.text import read_text

_IMPORTING = threading.RLock()


@dataclass(frozen=True, repr=False)
class FileFunction:
    """The function `name` in the text of the local file `path`, which is run once per process."""

    path: str
    name: str
    text: str

    @property
    def __name__(self) -> str:
        return f"{self.path}:{self.name}"

    def __call__(self, *arguments: Any, **parameters: Any) -> Any:
        return getattr(self.module(), self.name)(*arguments, **parameters)

    def module(self, *, afresh: bool = False) -> types.ModuleType:
        """The file as a module; `afresh` runs it again, as what it reads may have changed."""
        key, folder = f"xmodal_user_{digest(self.path, self.text)}", str(Path(self.path).parent)
        with _IMPORTING:
            if afresh or key not in sys.modules:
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
        module = function.module(afresh=True)
    except (Exception, SystemExit) as error:
        raise InputError(f"{key}: {path} fails: {type(error).__name__}: {error}") from error
    if not callable(getattr(module, name, None)):
        raise InputError(f"{key}: {path} defines no function '{name}'")
    return function


def fingerprint_function(function: Any) -> str:
    """A digest of a function's code and of the plain values that it refers to.

    It is the same in another process. It cannot see into objects or files that the function uses,
    so `fingerprint_values` of a sample completes its identity.
    """
    return digest(_describe(function, set()))


def fingerprint_values(values: Any) -> str:
    """A digest of values to six digits, which another machine's rounding seldom changes."""
    flat = np.nan_to_num(np.ravel(values).astype(complex)).view(float)
    mantissa, exponent = np.frexp(np.where(abs(flat) > 1e-13 * abs(flat).max(), flat, 0.0))
    return digest(np.rint(np.ldexp(mantissa, 20)), exponent)


def _describe(value: Any, seen: set[int]) -> Any:
    if isinstance(value, FileFunction):
        return [value.name, value.text]
    if isinstance(value, str | bytes | int | float | complex | np.generic | None):
        return repr(value)
    if isinstance(value, np.ndarray):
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
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        parts = [_source(value), value.__defaults__, value.__kwdefaults__, cells, own]
    elif isinstance(value, Mapping):
        parts = sorted(value.items(), key=lambda item: repr(item[0]))
    elif isinstance(value, list | tuple):
        parts = value
    else:
        return type(value).__name__
    return [_describe(part, seen) for part in parts]


def _names(code: types.CodeType) -> list[str]:
    inner = (own for own in code.co_consts if isinstance(own, types.CodeType))
    return [*code.co_names, *(name for own in inner for name in _names(own))]


def _source(function: types.FunctionType) -> Any:
    """Its text, which outlives a version of Python, or else its compiled code."""
    with contextlib.suppress(OSError):
        return inspect.getsource(function)
    return function.__code__.co_code, function.__code__.co_consts
