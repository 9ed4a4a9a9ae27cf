"""A cache on this machine's disk for arrays that take long to compute."""

import contextlib
import hashlib
import json
import threading
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

from xmodal.core.types import Arrays
from xmodal.storage.npz import read_npz, write_npz
from xmodal.user_cache import user_cache

# One lock for each cache file, so that two threads do not compute the same arrays at once.
_LOCKS: defaultdict[str, threading.Lock] = defaultdict(threading.Lock)


def cached(name: str, key: Mapping[str, Any], compute: Callable[[], Arrays]) -> Arrays:
    """Return the result of `compute()`, from the disk if it was computed before under this key.

    A cache that is damaged or cannot be written only costs time.

    Parameters
    ----------
    name
        The kind of result, with which the name of the cache file begins.
    key
        JSON-like values that cover all that the result depends on, including the revision of the
        code.
    """
    digest = hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()[:24]
    path = user_cache() / f"{name}-{digest}.npz"
    with _LOCKS[path.name]:
        with contextlib.suppress(OSError, ValueError), path.open("rb") as file:
            return read_npz(file)
        arrays = compute()
        with contextlib.suppress(OSError), write_atomically(path) as file:
            write_npz(file, arrays)
        return arrays


@contextlib.contextmanager
def write_atomically(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file that replaces `path` once it is whole, and is deleted on failure."""
    unfinished = path.with_name(unfinished_file_name())
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with unfinished.open("wb") as file:
            yield file
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def unfinished_file_name() -> str:
    """Return a unique, hidden name for a file that is still being written."""
    return f".{uuid.uuid4().hex}.partial"
