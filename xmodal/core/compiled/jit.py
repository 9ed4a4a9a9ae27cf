"""Compiler options for every numba kernel, and the cache that keeps compiled code between runs."""

import contextlib
import hashlib
import pickle
import re
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding
from numba.core.caching import FunctionCache, IndexDataCacheFile

from xmodal.user_cache import user_cache

Function = TypeVar("Function", bound=Callable[..., Any])

_ROOT = Path(__file__).parents[3]
_IMPORT = re.compile(rb"^from (xmodal[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def processor_features() -> str:
    """Of the processor that numba compiles for, which its settings may make another than this."""
    chosen = vars(numba.config)["CPU_FEATURES"]
    return str(binding.get_host_cpu_features().flatten() if chosen is None else chosen)


@cache
def cache_folder() -> Path | None:
    """Where this kind of processor keeps its compiled code; None if no folder can be written."""
    settings = vars(numba.config)
    name = settings["CPU_NAME"] or binding.get_host_cpu_name()
    digest = hashlib.sha256(f"{processor_features()} {settings['BOUNDSCHECK']}".encode())
    for parent in filter(None, [settings["CACHE_DIR"], _ROOT / "xmodal/__pycache__", user_cache()]):
        with contextlib.suppress(OSError):
            folder = Path(parent, f"kernels-{name}-{digest.hexdigest()[:12]}")
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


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
    if folder := cache_folder():
        settings = vars(numba.config)
        # numba reads this setting as a cache is made, so the user's own kernels are not moved.
        usual, settings["CACHE_DIR"] = settings["CACHE_DIR"], str(folder)
        try:
            compiled._cache = _Cache(function)
        finally:
            settings["CACHE_DIR"] = usual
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
        entry = self._dump((key, data))
        with contextlib.suppress(OSError):  # a full disk only costs time
            self._save_data(self._name(key), (self._stamp_of(entry), entry))

    def load(self, key: Any) -> Any:
        try:
            stamp, entry = self._load_data(self._name(key))
        except Exception:  # a damaged pickle can raise anything
            return None
        if stamp != self._stamp_of(entry):
            return None
        saved, data = pickle.loads(entry)
        return data if saved == key else None

    def _stamp_of(self, entry: bytes) -> bytes:
        return hashlib.sha256(self._source_stamp + entry).digest()

    def _name(self, key: Any) -> str:
        digest = hashlib.sha256(repr((self._version, key)).encode()).hexdigest()
        return str(self._data_name(int(digest[:15], 16)))
