"""Threads within one task: the pool that ducc0 shares among its calls, and those of loops."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import ducc0

Item = TypeVar("Item")
Result = TypeVar("Result")

_POOL_LOCK = threading.Lock()


def reserve_threads(count: int) -> None:
    """Let ducc0 use this many threads: dask's OMP_NUM_THREADS=1 caps it, whatever nthreads says."""
    with _POOL_LOCK:
        if count > ducc0.misc.thread_pool_size():
            ducc0.misc.resize_thread_pool(count)


def map_in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[Result]:
    """`map`. Results come in order, so that their sum does not depend on the number of threads."""
    if threads == 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        yield from pool.map(function, items)
