"""Compiler options for every numba kernel, and the cache that keeps compiled code between runs."""

import hashlib
import pickle
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

Function = TypeVar("Function", bound=Callable[..., Any])

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from (xmodal[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile `function` as serial code that releases the GIL, so that dask can thread it.

    Sums may be reordered and fused, which lets them vectorise; NaN and infinity keep their meaning.
    """
    return _compile(function)


def lean_kernel(function: Function) -> Function:
    """A `kernel` that creates no array, and so need not count references to any.

    Counting them takes most of the time where arrays are sliced or passed on for a few numbers.
    """
    return _compile(function, _nrt=False, forceinline=True)


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
    compiled: Any = numba.njit(**options)(function)
    compiled._cache = _Cache(function)
    return cast(Function, compiled)


@cache
def _stamp(path: Path) -> bytes:
    """A digest of a file's content, and of all that it takes from xmodal by `from … import`.

    numba watches only a kernel's own file, but compiles in the code and constants of others.
    """
    source = path.read_bytes()
    digest = hashlib.sha256(source)
    for package, names in _IMPORT.findall(source):
        place = _ROOT.joinpath(*package.decode().split("."))
        for module in (place, *(place / name for name in re.findall(r"\w+", names.decode()))):
            if (file := module.with_suffix(".py")).is_file():
                digest.update(_stamp(file))
    return digest.digest()


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _stamp(Path(function.__code__.co_filename))
        self._cache_file = _Files(self.cache_path, self._impl.filename_base, stamp)


class _Files(IndexDataCacheFile):
    """One whole file for each specialisation.

    numba's own index is rewritten without a lock. Workers that compile at the same time would lose
    each other's entries, or file two specialisations under one name.
    """

    def save(self, key: Any, data: Any) -> None:
        self._save_data(self._name(key), (self._source_stamp, self._dump((key, data))))

    def load(self, key: Any) -> Any:
        try:
            stamp, entry = self._load_data(self._name(key))
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        if stamp != self._source_stamp:
            return None
        saved, data = pickle.loads(entry)
        return data if saved == key else None

    def _name(self, key: Any) -> str:
        digest = hashlib.sha256(repr((self._version, key)).encode()).hexdigest()
        return str(self._data_name(int(digest[:15], 16)))
