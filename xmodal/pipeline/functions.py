"""Users' own Python functions, in a form that reaches workers that cannot see their files."""

import sys
import threading
import types
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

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
