"""Users' own Python functions, in a form that reaches workers that cannot see their files."""

import sys
import threading
import types
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from xmodal.analysis.fingerprints import fingerprint_module_values
from xmodal.core.digest import digest
from xmodal.errors import InputError
from xmodal.io.files import resolve
from xmodal.io.text import read_text

_IMPORTING = threading.RLock()
_LOADED: set[str] = set()  # the loads for which this process has run the file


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
