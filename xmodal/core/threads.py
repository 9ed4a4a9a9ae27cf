"""Threads within one task: the pool that ducc0 shares among its calls, and a threaded `map`."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import ducc0

Item = TypeVar("Item")
Result = TypeVar("Result")

_POOL_LOCK = threading.Lock()


def reserve_threads(count: int) -> None:
    """Grow ducc0's thread pool to at least `count` threads.

    dask sets OMP_NUM_THREADS=1, which otherwise caps the pool whatever `nthreads` a call asks for.
    """
    with _POOL_LOCK:
        if count > ducc0.misc.thread_pool_size():
            ducc0.misc.resize_thread_pool(count)


def map_in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[Result]:
    """Yield `function` of each item, computed on so many `threads`.

    The results come in the order of the items, so that their sum does not depend on the number of
    threads.
    """
    if threads == 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        yield from pool.map(function, items)
