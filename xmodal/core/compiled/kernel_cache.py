"""The disk cache of compiled kernels, built on private classes of numba.

It differs from numba's cache in two ways: an entry expires when an imported source file changes
(see `source_stamp`), and several processes can write at once.

A failure of the cache never stops a kernel. `jit` catches errors in importing this module and in
making a cache, and `_KernelCache` catches errors in using one.
"""

import hashlib
import logging
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

from xmodal.core.compiled.compiling import tell_watchers
from xmodal.core.compiled.source_stamp import source_stamp

_logger = logging.getLogger(__name__)

_REPLACED_ATTRIBUTES = ("_cache_file", "load_overload", "save_overload")
"""What `_KernelCache` replaces in numba's `FunctionCache`."""


def make_cache(function: Callable[..., Any], folder: Path) -> FunctionCache:
    """Return a cache that keeps the compiled code of `function` in a subfolder of `folder`."""
    # numba reads this setting as a cache is made. Restoring it leaves the user's kernels in place.
    settings = vars(numba.config)
    previous_folder = settings["CACHE_DIR"]
    settings["CACHE_DIR"] = str(folder)
    try:
        return _KernelCache(function)
    finally:
        settings["CACHE_DIR"] = previous_folder


class _KernelCache(FunctionCache):
    """The cache of one kernel, which treats any error as a missing entry."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # If numba renamed one of these, it would bypass the replacement and could load stale code.
        for name in _REPLACED_ATTRIBUTES:
            if name not in vars(self) and not hasattr(FunctionCache, name):
                raise AttributeError(f"numba's FunctionCache has no attribute {name}")
        stamp = source_stamp(Path(function.__code__.co_filename))
        self._cache_file = _SpecialisationFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, *args: Any, **kwargs: Any) -> Any:
        """Return the compiled code for a signature, or None to make numba compile it."""
        try:
            return super().load_overload(*args, **kwargs)
        except Exception:  # a damaged pickle or a changed numba can raise anything
            _logger.debug("could not load a compiled kernel", exc_info=True)
            return None

    def save_overload(self, *args: Any, **kwargs: Any) -> None:
        """Save the compiled code for a signature, if possible."""
        try:
            super().save_overload(*args, **kwargs)
        except Exception:  # a full disk or a changed numba only costs time
            _logger.debug("could not save a compiled kernel", exc_info=True)
            tell_watchers(is_kept=False)


class _SpecialisationFiles(IndexDataCacheFile):
    """Storage with one self-contained file for each specialisation of a kernel, and no index.

    numba's index is rewritten without a lock. Workers that compile at the same time would lose
    each other's entries, or file two specialisations under one name.
    """

    def save(self, key: Any, data: Any) -> None:
        """Write the compiled code `data` for `key`, which names the signature and the processor."""
        entry = self._dump((key, data))
        self._save_data(self._file_name(key), (self._checksum(entry), entry))

    def load(self, key: Any) -> Any:
        """Return the compiled code for `key`, or None if it is missing, stale or altered."""
        try:
            checksum, entry = self._load_data(self._file_name(key))
        except FileNotFoundError:
            return None
        if checksum != self._checksum(entry):
            return None
        saved_key, data = pickle.loads(entry)
        return data if saved_key == key else None

    def _checksum(self, entry: bytes) -> bytes:
        """Hash `entry` with the source stamp, so that a change to either invalidates the file."""
        return hashlib.sha256(self._source_stamp + entry).digest()

    def _file_name(self, key: Any) -> str:
        """Name a file after numba's version and `key`, in place of numba's running number."""
        digest = hashlib.sha256(repr((self._version, key)).encode()).hexdigest()
        return str(self._data_name(int(digest[:15], 16)))
