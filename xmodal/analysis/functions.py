"""Users' own Python functions, in a form that reaches workers that cannot see their files.

Fingerprints, which are digests, tell whether a function is still the one that a store was made
with. Stores contain them, so the descriptions that are hashed here must keep their form.
"""

import contextlib
import inspect
import sys
import threading
import types
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from xmodal.analysis.imports import LocalImports, ModuleSource
from xmodal.core.digest import digest
from xmodal.errors import InputError
from xmodal.io.text import read_text
from xmodal.storage.urls import resolve

_IMPORT_LOCK = threading.RLock()
_EXECUTED_LOADS: set[str] = set()  # each `load_id` for which this process has run the file
_IMPORTS: dict[str, LocalImports] = {}  # by the name of the module that a file was last run as

_Scalar = str | bytes | int | float | complex | np.generic | None
_Descriptor = property | cached_property | staticmethod | classmethod

_LIBRARY_DEPTH = 4  # of attributes: enough for the arrays of a spline or a dataset
_MANTISSA_BITS = 20  # about six decimal digits
_NEGLIGIBLE = 1e-13  # of the largest value in a row


@dataclass(frozen=True, repr=False)
class FileFunction:
    """A function in a user's Python file, which carries the text of that file with it.

    Attributes
    ----------
    path, text
        The local file, and its contents.
    name
        The name of the function in that file.
    values_digest
        A digest of the values that the function refers to, just after the file was run.
    load_id
        Identifies one call of `load_function`. The data that the file reads may change, so each
        process, a long-lived worker included, runs the file once for each load.
    sources
        The modules beside the file that it has imported so far, by name. A worker runs this text.
    """

    path: str
    name: str
    text: str
    values_digest: str = ""
    load_id: str = field(default_factory=lambda: uuid.uuid4().hex, compare=False)
    sources: dict[str, ModuleSource] = field(default_factory=dict, compare=False)

    @property
    def __name__(self) -> str:
        return f"{self.path}:{self.name}"

    def __call__(self, *arguments: Any, **parameters: Any) -> Any:
        module, imports = self._loaded()
        with imports.running():
            result = getattr(module, self.name)(*arguments, **parameters)
        self.sources.update(imports.sources)  # the call may have imported more
        return result

    def fingerprint_parts(self) -> list[str]:
        """Return what identifies the function, wherever its file lies."""
        return [self.name, self.text, self.values_digest]

    def module(self) -> types.ModuleType:
        """Return the file as a module, running it unless this process has done so for this load."""
        module, _ = self._loaded()
        return module

    def _loaded(self) -> tuple[types.ModuleType, LocalImports]:
        """Return the file's `module`, and the modules that it imports from beside it."""
        module_name = f"xmodal_user_{digest(self.path, self.text)}"
        with _IMPORT_LOCK:
            if self.load_id not in _EXECUTED_LOADS or not self._is_loaded_as(module_name):
                self._execute_as(module_name)
                _EXECUTED_LOADS.add(self.load_id)
            return sys.modules[module_name], _IMPORTS[module_name]

    def _is_loaded_as(self, module_name: str) -> bool:
        """Tell whether the process has the module, and no later load gave it other `sources`."""
        if module_name not in sys.modules:
            return False
        in_use = _IMPORTS[module_name].sources
        return all(in_use.get(name, text) == text for name, text in self.sources.copy().items())

    def _execute_as(self, module_name: str) -> None:
        """Run the text as a new module in `sys.modules`, which is removed again if it fails."""
        imports = LocalImports(str(Path(self.path).parent), self.sources)
        module = types.ModuleType(module_name)
        vars(module).update(__file__=self.path, __builtins__=imports.builtins)
        sys.modules[module_name] = module
        try:
            with imports.loading():
                exec(compile(self.text, self.path, "exec"), module.__dict__)
        except BaseException:
            del sys.modules[module_name]
            raise
        _IMPORTS[module_name] = imports
        self.sources.update(imports.sources)


def load_function(reference: Any, base: str, *, key: str) -> Callable[..., Any]:
    """Return the function that `"file.py:name"` names, or `reference` itself if it is callable.

    The file must be local, and is run here. A relative path starts from the folder `base`. `key`
    is the key of the analysis that error messages name.
    """
    if callable(reference):
        return reference
    file, _, name = str(reference).rpartition(":")
    if not file or not name.isidentifier():
        raise InputError(f'{key}: expected "file.py:name", not {reference!r}')
    path = resolve(file, base)
    if "://" in path:
        raise InputError(f"{key}: code is run only from a local file, never from a URL")

    function = FileFunction(path, name, read_text(path, key=key))
    try:
        module = function.module()
    except (Exception, SystemExit) as error:
        raise InputError(f"{key}: {path} fails: {type(error).__name__}: {error}") from error
    if not callable(getattr(module, name, None)):
        raise InputError(f"{key}: {path} defines no function '{name}'")
    # The digest is taken before any call, which may fill caches.
    reachable = _ReachableValues(module).describe(getattr(module, name))
    return replace(function, values_digest=digest(reachable))


def with_defaults(
    function: Callable[..., Any], parameters: Mapping[str, float]
) -> dict[str, float]:
    """Return the `parameters` given for a user's function, and the numbers that it defaults to."""
    if isinstance(function, FileFunction):
        function = getattr(function.module(), function.name)
    try:
        declared = inspect.signature(function).parameters
    except (TypeError, ValueError):  # a compiled function may have no signature
        return dict(parameters)
    defaults = {name: parameter.default for name, parameter in declared.items()}
    numbers = {name: value for name, value in defaults.items() if isinstance(value, int | float)}
    return {**numbers, **parameters}


def fingerprint_function(function: Any) -> str:
    """Return a digest of a function's code and of the plain values that it refers to.

    It is the same in another process. It cannot see other modules, or files that are read during a
    call, so a sketch of its results completes the function's identity (see `function_keys`).
    """
    return digest(_describe(function, frozenset()))


def fingerprint_values(values: ArrayLike) -> str:
    """Return a digest of `values` to six digits, which another machine's rounding seldom changes.

    Each row, along the last axis, has a scale of its own, far below which values count as zero.
    It serves only for the keys that functions have in stores without sketches.
    """
    # The real and imaginary parts lie side by side in each row.
    rows = np.nan_to_num(np.ascontiguousarray(values, complex)).view(float)
    floor = _NEGLIGIBLE * abs(rows).max(axis=-1, keepdims=True)
    mantissa, exponent = np.frexp(np.where(abs(rows) > floor, rows, 0.0))
    return digest(np.rint(np.ldexp(mantissa, _MANTISSA_BITS)), exponent)


def _describe(value: Any, ancestors: frozenset[int]) -> Any:
    """Return a JSON-like description of a function or a value that is the same in any process.

    Functions and containers are described by their parts, and other objects only by the name of
    their class. `ancestors` are the ids of the objects that contain `value`, so that cycles end.
    """
    if hasattr(type(value), "fingerprint_parts"):
        return value.fingerprint_parts()
    if isinstance(value, _Scalar):
        return repr(value)
    if isinstance(value, np.ndarray):
        return _describe_array(value)
    if id(value) in ancestors:
        return "again"

    parts: Sequence[Any]
    if isinstance(value, partial):
        parts = [value.func, value.args, value.keywords]
    elif isinstance(value, types.FunctionType):
        parts = [
            _source_or_bytecode(value),
            value.__defaults__,
            value.__kwdefaults__,
            _closure_values(value),
            _globals_of_same_module(value),
        ]
    elif isinstance(value, Mapping):
        parts = sorted(value.items(), key=lambda item: repr(item[0]))
    elif isinstance(value, list | tuple):
        parts = value
    else:
        return type(value).__name__
    ancestors = ancestors | {id(value)}
    return [_describe(part, ancestors) for part in parts]


def _describe_array(array: NDArray[Any]) -> Any:
    """Return a JSON-like description of an array: a digest if it is numerical, else its shape.

    A structured array is described column by column, and a masked one by its data and its mask.
    """
    if array.dtype.names:
        return [_describe(array[name], frozenset()) for name in array.dtype.names]
    if np.ma.isMaskedArray(array):
        return _describe([np.ma.filled(array, 0), np.ma.getmaskarray(array)], frozenset())
    return digest(array) if array.dtype.kind in "biufc" else repr(array.shape)


def _globals_of_same_module(function: types.FunctionType) -> list[Any]:
    """Return the global values that `function` names, but for those that other modules define.

    What a library's functions refer to is the library's own, and may contain caches that change.
    """
    namespace = function.__globals__
    named = [namespace[name] for name in _names_in(function.__code__) if name in namespace]
    module_name = function.__module__
    return [value for value in named if getattr(value, "__module__", module_name) == module_name]


class _ReachableValues:
    """A walk over the values that a function can reach in a user's module, just after it is run.

    It finds the data that the file has loaded, even inside a library's object such as a spline.
    Within such objects only arrays count, since the rest may contain addresses and times.
    """

    def __init__(self, module: types.ModuleType) -> None:
        self._module = module
        # By (id, depth). The objects are kept alive here, so that no other can take their id.
        self._visited: dict[tuple[int, int], Any] = {}

    def describe(self, value: Any, depth: int = 0) -> Any:
        """Return a JSON-like description of all that can be reached from `value`; empty if nothing.

        `depth` is the number of library objects on the way here since the user's own code.
        """
        if isinstance(value, np.ndarray):
            return _describe(value, frozenset())
        if isinstance(value, _Scalar):
            return None if depth else repr(self._without_location(value))
        if (id(value), depth) in self._visited:
            return None
        if depth > _LIBRARY_DEPTH or isinstance(value, types.ModuleType):
            return None
        self._visited[id(value), depth] = value

        if isinstance(value, dict | np.lib.npyio.NpzFile | set | frozenset):
            items = list(value if isinstance(value, set | frozenset) else value.items())
            # Their order may differ in another process.
            return sorted({digest(described) for described in self._describe_all(items, depth)})
        if isinstance(value, type) and not self._is_users_class(value):
            return None
        return self._describe_all(self._parts_of(value), self._depth_within(value, depth))

    def _describe_all(self, values: Iterable[Any], depth: int) -> list[Any]:
        """Return the descriptions of `values`, leaving out those that are empty."""
        descriptions = []
        for value in values:
            description = self.describe(value, depth)
            if description:
                descriptions.append(description)
        return descriptions

    def _parts_of(self, value: Any) -> Sequence[Any]:
        """Return the objects that a sequence, a callable, a class or an instance refers to."""
        if isinstance(value, list | tuple):
            return value
        if isinstance(value, partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, _Descriptor):
            return [getattr(value, name, None) for name in ("fget", "func", "__func__")]
        if isinstance(value, types.FunctionType):
            parts = [value.__defaults__, value.__kwdefaults__, _closure_values(value), vars(value)]
            if self._is_users_function(value):
                parts += [value.__globals__.get(name) for name in _names_in(value.__code__)]
            return parts
        if isinstance(value, type):
            members = {
                name: member
                for name, member in vars(value).items()
                if callable(member) or not name.startswith("__")
            }
            return [members, value.__bases__]
        return [type(value), _instance_attributes(value)]

    def _depth_within(self, value: Any, depth: int) -> int:
        """Return the depth of the parts of `value`, which is itself at `depth`.

        It returns to zero in the user's own functions, classes and instances, and grows by one in a
        library's. Sequences and the wrappers of functions leave it as it is.
        """
        if isinstance(value, list | tuple | partial | types.MethodType | _Descriptor):
            return depth
        if isinstance(value, types.FunctionType):
            is_users = self._is_users_function(value)
        else:
            is_users = self._is_users_class(value if isinstance(value, type) else type(value))
        return 0 if is_users else depth + 1

    def _is_users_function(self, function: types.FunctionType) -> bool:
        return function.__globals__ is vars(self._module)

    def _is_users_class(self, cls: type) -> bool:
        return cls.__module__ == self._module.__name__

    def _without_location(self, value: Any) -> Any:
        """Remove the module's folder and name from a string: a folder may move with its files."""
        if not isinstance(value, str):
            return value
        folder = str(Path(self._module.__file__ or "").parent)
        return value.replace(folder, "").replace(self._module.__name__, "")


def _closure_values(function: types.FunctionType) -> list[Any]:
    """Return the values of the variables that `function` takes from enclosing functions."""
    values = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a name that is not bound yet
            values.append(cell.cell_contents)
    return values


def _instance_attributes(instance: Any) -> Any:
    """Return what an object has in its `__dict__` and its slots, however its class is pickled."""
    with contextlib.suppress(TypeError):
        return object.__getstate__(instance)
    return getattr(instance, "__dict__", None)


def _names_in(code: types.CodeType) -> list[str]:
    """Return the global and attribute names that `code` uses, with those of nested functions."""
    names = list(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names += _names_in(constant)
    return names


def _source_or_bytecode(function: types.FunctionType) -> Any:
    """Return a function's text, which outlives a version of Python, or else its compiled code."""
    with contextlib.suppress(OSError):
        return inspect.getsource(function)
    return function.__code__.co_code, function.__code__.co_consts
