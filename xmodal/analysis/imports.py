"""The modules that lie beside a user's Python file, kept apart from those of any other file.

Python has one module of each name in a process. But two analyses may each have a `helper.py`, and
one may be edited between two runs. So each load of a user's file has modules of its own, which are
in `sys.modules` only while its code runs. Installed libraries are shared as usual.
"""

import builtins
import contextlib
import importlib
import site
import sys
import sysconfig
import threading
import weakref
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextvars import ContextVar
from functools import cache
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ExtensionFileLoader, ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NamedTuple

_ALWAYS_SHARED = ("xmodal", "__main__")

_LOCK = threading.RLock()  # for changes to `sys.modules` and `_RUNNING`
_RUNNING: list["LocalImports"] = []  # in any thread; the last has its modules in `sys.modules`
_IN_THIS_THREAD: ContextVar["LocalImports | None"] = ContextVar("imports", default=None)
_COMPILED: dict[str, ModuleType] = {}  # by file, since a process can load each only once
# For each module that the process has imported for itself: its import, and its text at first sight.
_FIRST_SEEN: weakref.WeakKeyDictionary[ModuleType, tuple[ModuleSpec | None, bytes | None]]
_FIRST_SEEN = weakref.WeakKeyDictionary()


class ModuleSource(NamedTuple):
    """The `path` of a module's file, and its `text`. A package's file is its `__init__.py`."""

    path: str
    text: bytes


class LocalImports:
    """The modules that one load of a user's file imports from its `folder`.

    That includes packages, and the modules in any folder that the file adds to `sys.path`.

    Attributes
    ----------
    sources
        By name, the modules that are read so far. Those given at the start are not read from disk.
    builtins
        The `__builtins__` for the user's code, by which each `import` in it comes here.
    """

    def __init__(self, folder: str, sources: Mapping[str, ModuleSource]) -> None:
        self.sources = dict(sources)
        self.builtins = {**vars(builtins), "__import__": self._import}
        self._folder = folder
        self._path_before = list(sys.path)
        self._path_after: list[str] | None = None  # `sys.path` as the file left it
        self._claimed: set[str] = set()  # top-level names
        self._hidden: dict[str, ModuleType] = {}  # those of the names that are not in `sys.modules`

    @contextlib.contextmanager
    def loading(self) -> Iterator[None]:
        """Let the block run the user's file. Only one thread at a time may do so."""
        importlib.invalidate_caches()  # files may have been added
        sys.path.insert(0, self._folder)
        try:
            with self.running():
                for name in self._names_in_folder() & sys.modules.keys():
                    self._claim(name)  # for `importlib.import_module`, which bypasses `_import`
                yield
        finally:
            self._path_after = list(sys.path)
            for folder in self._folders():
                while sys.path.count(folder) > self._path_before.count(folder):
                    sys.path.remove(folder)
            with _LOCK:
                self._claimed &= self._hidden.keys()

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Let the block call the user's code, with these modules in `sys.modules`."""
        with _LOCK:
            if _FINDER not in sys.meta_path:
                sys.meta_path.insert(sys.meta_path.index(PathFinder), _FINDER)
            _set_running([*_RUNNING, self])
        token = _IN_THIS_THREAD.set(self)
        try:
            yield
        finally:
            _IN_THIS_THREAD.reset(token)
            with _LOCK:
                position = len(_RUNNING) - 1 - _RUNNING[::-1].index(self)
                _set_running(_RUNNING[:position] + _RUNNING[position + 1 :])

    def exchange_modules(self) -> None:
        """Put these modules in `sys.modules` in place of the process's own, or the reverse."""
        visible = _pop_modules(self._claimed.copy())
        sys.modules.update(self._hidden)
        self._hidden = visible

    def find_spec(self, name: str, path: Sequence[str] | None) -> ModuleSpec | None:
        """Return how to import the module `name` if it is one of these, and otherwise None.

        `path` has the folders of its package, if it is in one.
        """
        # Python holds its own lock here, so taking `_LOCK` could block two threads for ever.
        if path is None and self._is_local(name):
            self._claimed.add(name)
        if name.partition(".")[0] not in self._claimed:
            return None
        if name not in self.sources:
            spec = PathFinder.find_spec(name, self._search_path() if path is None else path)
            if spec is None:
                return None
            if isinstance(spec.loader, ExtensionFileLoader):
                spec.loader = _CompiledLoader(name, spec.loader.path)
                return spec
            if spec.origin is None:  # a folder without `__init__.py`
                self.sources[name] = ModuleSource(str(_places(spec)[0] / "__init__.py"), b"")
            elif isinstance(spec.loader, SourceFileLoader):
                self.sources[name] = ModuleSource(spec.origin, Path(spec.origin).read_bytes())
            else:
                return spec
        source = self.sources[name]
        loader: Loader = _TextLoader(name, source, self.builtins)
        return spec_from_file_location(name, source.path, loader=loader)

    def _import(
        self,
        name: str,
        globals: Mapping[str, Any] | None = None,
        locals: Mapping[str, Any] | None = None,
        fromlist: Sequence[str] = (),
        level: int = 0,
    ) -> ModuleType:
        """Do an `import` statement of the user's, even while other threads run other files."""
        top_name = name.partition(".")[0]
        if not level and self._is_library(top_name):
            return builtins.__import__(name, globals, locals, fromlist, level)
        with _LOCK, self.running():
            if not level:
                self._claim(top_name)
            return builtins.__import__(name, globals, locals, fromlist, level)

    def _is_library(self, top_name: str) -> bool:
        """Tell whether a top-level module is installed, or else new and not one of these."""
        module = sys.modules.get(top_name)
        if module is not None:
            return _is_installed_module(module)
        return not self._is_local(top_name)

    def _claim(self, top_name: str) -> None:
        """Make a top-level module one of these if it is local, and set aside any of that name."""
        with _LOCK, self.running():
            if top_name in self._claimed or not self._is_local(top_name):
                return
            if top_name in self.sources or not self._is_shared(top_name):
                self._hidden |= _pop_modules({top_name})
                self._claimed.add(top_name)

    def _is_local(self, top_name: str) -> bool:
        """Tell whether a search for a top-level module ends in the user's folders."""
        if top_name in _ALWAYS_SHARED:
            return False
        if top_name in self.sources:
            return True
        spec = PathFinder.find_spec(top_name, self._search_path())
        if spec is None:
            return False
        if spec.origin is None and _file_of(sys.modules.get(top_name)):
            return False  # a mere folder gives way to a module
        folders = {Path(folder).resolve() for folder in self._folders()}
        return all(place.parent.resolve() in folders for place in _places(spec))

    def _is_shared(self, top_name: str) -> bool:
        """Tell whether the process has a module of this name that the user's code is to get.

        That is a library, or the user's very file as a notebook has imported it and perhaps set its
        variables. The latter holds only until any such file is edited, as they import each other.
        """
        module = sys.modules.get(top_name)
        if module is None or _is_installed_module(module):
            return module is not None
        local = _places(PathFinder.find_spec(top_name, self._search_path()))
        imported = _places(getattr(module, "__spec__", None))
        is_same_file = list(map(Path.resolve, local)) == list(map(Path.resolve, imported))
        return is_same_file and not self._has_edited_modules(top_name)

    def _has_edited_modules(self, top_name: str) -> bool:
        """Tell whether the process has imported a file of these folders that has changed since."""
        folders = {Path(folder).resolve() for folder in self._folders()}
        names = (self._names_in_folder() | {top_name}) - self._claimed - set(_ALWAYS_SHARED)
        are_edited = [
            _is_edited(module)
            for module in (_modules_named(names) | self._hidden).values()
            if _file_of(module) and folders & set(Path(_file_of(module)).resolve().parents)
        ]
        return any(are_edited)

    def _search_path(self) -> list[str]:
        return sys.path if self._path_after is None else self._path_after

    def _folders(self) -> list[str]:
        """Return the file's folder, and those that it has added to `sys.path`."""
        added = Counter(self._search_path()) - Counter(self._path_before)
        return [self._folder, *(entry for entry in added if not _is_installed(entry))]

    def _names_in_folder(self) -> set[str]:
        """Return the names of all that may be a module or a package beside the file."""
        names = set(self.sources)
        with contextlib.suppress(OSError):  # a worker need not see the folder
            names.update(path.name for path in Path(self._folder).iterdir())
        return {name.partition(".")[0] for name in names}


class _Finder(MetaPathFinder):
    """Finds the modules of the user's file whose code this thread is running, if it is."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        imports = _IN_THIS_THREAD.get()
        return imports.find_spec(name, path) if imports else None


_FINDER = _Finder()


class _TextLoader(SourceFileLoader):
    """Runs a module from its text, since cached bytecode misses an edit within the same second."""

    def __init__(self, name: str, source: ModuleSource, builtins: dict[str, Any]) -> None:
        super().__init__(name, source.path)
        self._text = source.text
        self._builtins = builtins

    def get_code(self, fullname: str | None) -> CodeType:
        return compile(self._text, self.path, "exec", dont_inherit=True)

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = self._builtins
        super().exec_module(module)


class _CompiledLoader(ExtensionFileLoader):
    """Loads a compiled module, such as one of f2py's, once in a process."""

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _COMPILED.get(self.path) or super().create_module(spec)

    def exec_module(self, module: ModuleType) -> None:
        if self.path not in _COMPILED:
            super().exec_module(module)
            _COMPILED[self.path] = module


def _set_running(running: list[LocalImports]) -> None:
    """Replace `_RUNNING`, and give `sys.modules` the modules of its last entry."""
    if _RUNNING[-1:] != running[-1:]:
        for imports in _RUNNING[-1:] + running[-1:]:
            imports.exchange_modules()
    _RUNNING[:] = running


def _modules_named(top_names: set[str]) -> dict[str, ModuleType]:
    """Return the entries of `sys.modules` with these top-level names, submodules included."""
    modules = {name: sys.modules[name] for name in top_names if name in sys.modules}
    packages = tuple(f"{name}." for name, module in modules.items() if hasattr(module, "__path__"))
    if packages:
        modules |= {
            name: module for name, module in sys.modules.copy().items() if name.startswith(packages)
        }
    return modules


def _pop_modules(top_names: set[str]) -> dict[str, ModuleType]:
    """Take the modules with these top-level names out of `sys.modules`, and return them."""
    return {name: sys.modules.pop(name) for name in _modules_named(top_names)}


def _is_edited(module: ModuleType) -> bool:
    """Tell whether a module's file has changed since it was first seen after its last import."""
    text = None
    with contextlib.suppress(OSError):
        text = Path(_file_of(module)).read_bytes()
    if module not in _FIRST_SEEN or _FIRST_SEEN[module][0] is not module.__spec__:
        _FIRST_SEEN[module] = (module.__spec__, text)
    return _FIRST_SEEN[module][1] != text


def _places(spec: ModuleSpec | None) -> list[Path]:
    """Return the file of a module, or the folders of a package."""
    if spec is None:
        return []
    return [Path(place) for place in spec.submodule_search_locations or [spec.origin or ""]]


def _file_of(module: ModuleType | None) -> str:
    """Return the path of a module's file, or an empty string if it has none."""
    return getattr(module, "__file__", None) or ""


def _is_installed_module(module: ModuleType | None) -> bool:
    """Tell whether a module is part of Python, or of an installed library."""
    if getattr(module, "__name__", "") in sys.builtin_module_names:
        return True
    return bool(_file_of(module)) and _is_installed(_file_of(module))


@cache
def _is_installed(path: str) -> bool:
    """Tell whether a path lies in the standard library, or where packages are installed."""
    roots = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return any(Path(path).resolve().is_relative_to(Path(root).resolve()) for root in roots)
