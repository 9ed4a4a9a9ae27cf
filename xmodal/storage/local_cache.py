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

_LOCKS: defaultdict[str, threading.Lock] = defaultdict(threading.Lock)


def cached(name: str, key: Mapping[str, Any], compute: Callable[[], Arrays]) -> Arrays:
    """The arrays that `compute` returns, computed once for each `name` and JSON-like `key`.

    The key must hold all that the result depends on, the revision of the code included. A cache
    that is damaged or cannot be written only costs time.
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
    """A new file that takes the place of `path` once it is whole, and is deleted on failure."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with partial.open("wb") as file:
            yield file
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
