"""Telling those who watch when this process compiles a kernel, and whether the code is kept."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from typing import Any

from numba.core import event

CANNOT_CACHE = (
    "Compiled code cannot be saved, so every process compiles it again, for up to a minute. Set "
    "the environment variable NUMBA_CACHE_DIR to a folder that can be written and has free space, "
    "wherever the workers run."
)
"""What to tell a user whose kernels are not kept."""

Watcher = Callable[[bool], None]
"""Is called as a kernel is compiled, in the thread that does so, with whether it will be kept."""

_logger = logging.getLogger(__name__)
_watchers: list[Watcher] = []


@contextlib.contextmanager
def watch_compiling(watcher: Watcher) -> Iterator[None]:
    """Within the block, call `watcher` whenever any thread compiles one of xmodal's kernels.

    Loading a kernel from the cache does not count.
    """
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)


def tell_watchers(*, is_kept: bool) -> None:
    """Call all watchers. An error in one never stops the kernel."""
    for watcher in list(_watchers):
        try:
            watcher(is_kept)
        except Exception:
            _logger.debug("could not report the compiling of a kernel", exc_info=True)


class _Listener(event.Listener):
    """Passes on numba's events for xmodal's kernels. numba compiles in one thread at a time."""

    def __init__(self) -> None:
        self._depth = 0  # functions that a kernel calls are compiled within it, some with no cache

    def on_start(self, started: Any) -> None:
        """Tell the watchers of a kernel that is compiled for its own sake."""
        self._depth += 1
        if self._depth > 1:
            return
        with contextlib.suppress(AttributeError, KeyError):  # numba may describe it otherwise
            dispatcher = started.data["dispatcher"]
            if dispatcher.py_func.__module__.startswith("xmodal."):
                tell_watchers(is_kept=dispatcher.stats.cache_path is not None)

    def on_end(self, _ended: Any) -> None:
        self._depth = max(self._depth - 1, 0)


event.register("numba:compile", _Listener())
