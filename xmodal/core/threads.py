"""The pool of threads that ducc0 shares among its calls."""

import threading

import ducc0

_POOL_LOCK = threading.Lock()


def reserve_threads(count: int) -> None:
    """Let ducc0 use this many threads: dask's OMP_NUM_THREADS=1 caps it, whatever nthreads says."""
    with _POOL_LOCK:
        if count > ducc0.misc.thread_pool_size():
            ducc0.misc.resize_thread_pool(count)
