"""What a run sets up on the workers of a cluster, those that join later included."""

import contextlib
import ctypes
import os
from importlib.metadata import version
from typing import Any

import scipy.linalg  # noqa: F401 (its BLAS must be loaded before it can be limited)
from distributed import WorkerPlugin
from distributed.system import MEMORY_LIMIT
from threadpoolctl import threadpool_limits

from xmodal.core.threads import reserve_threads
from xmodal.engine.lease import is_held
from xmodal.engine.local import task_budget
from xmodal.errors import StorageError
from xmodal.io.folder import Folder

BYTES, THREADS = "xmodal-bytes", "xmodal-threads"
"""The resources that every worker offers, and that large tasks claim."""


class WorkerSetup(WorkerPlugin):
    """Gives each library its share of threads, and offers the worker's memory and threads.

    It stays with the cluster, since other runs may be using it.
    """

    name = "xmodal"
    idempotent = True

    async def setup(self, worker: Any) -> None:
        threads = worker.state.nthreads
        threadpool_limits(1, user_api="blas")
        reserve_threads(threads)
        _reuse_freed_memory()
        os.environ["OMP_NUM_THREADS"] = str(threads)  # CAMB reads it as it is loaded
        budget = task_budget(worker.memory_manager.memory_limit or MEMORY_LIMIT)
        await worker.set_resources(**{BYTES: budget, THREADS: threads})


def _reuse_freed_memory() -> None:
    """Let glibc keep a little freed memory, as it does by default.

    dask's nanny has it return every array to the system, and each new one then costs page faults.
    """
    trim_threshold, mmap_threshold = -1, -3  # from malloc.h
    with contextlib.suppress(OSError, AttributeError):  # another C library
        library = ctypes.CDLL("libc.so.6")
        library.mallopt(mmap_threshold, 32 * 2**20)
        library.mallopt(trim_threshold, 128 * 2**20)


def find_fault(release: str, leases: Folder, name: str, token: str) -> str | None:
    """Why this process cannot work for a run of this `release` that holds this lease."""
    if (own := version("xmodal")) != release:
        return f"has xmodal {own}, not {release}; install the same release everywhere"
    try:
        if is_held(leases, name, token):
            return None
    except StorageError as error:
        return f"{error}; give it the same storage settings and credentials"
    return "does not see the store; put that in object storage or on a disk that all share"
