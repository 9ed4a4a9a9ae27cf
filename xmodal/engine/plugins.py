"""What a run changes on a cluster, and undoes when it ends or its client dies."""

import contextlib
import ctypes
import os
from collections.abc import Iterable
from typing import Any

import scipy.linalg  # noqa: F401 (its BLAS must be loaded before it can be limited)
from distributed import SchedulerPlugin, WorkerPlugin
from threadpoolctl import threadpool_limits

from xmodal.core.threads import reserve_threads
from xmodal.engine.local import task_budget
from xmodal.engine.memory import machine_memory

BYTES, THREADS = "xmodal-bytes", "xmodal-threads"
"""The resources that every worker offers, and that large tasks claim."""

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # from malloc.h
_GLIBC_DEFAULT = 2**17

_RUNS: dict[str, set[str]] = {}  # by worker of this process, the runs that use it
_UNDO = contextlib.ExitStack()


class WorkerSetup(WorkerPlugin):
    """Gives each library its share of threads, and offers the worker's memory and threads.

    It reaches workers that join later too. Each run has its own; the last to end undoes it all.
    """

    def __init__(self, name: str) -> None:
        self.name = name

    async def setup(self, worker: Any) -> None:
        threads, is_first = worker.state.nthreads, not any(_RUNS.values())
        runs = _RUNS.setdefault(worker.id, set())
        is_new = not runs
        runs.add(self.name)
        if is_first:
            _prepare_process(threads)
        if is_new:
            limit = min(worker.memory_manager.memory_limit or float("inf"), machine_memory())
            offered = {BYTES: task_budget(int(limit)), THREADS: threads}
            # Tasks of a run that was interrupted give back their claims only as they end.
            running = worker.state.all_running_tasks
            for name, quantity in offered.items():
                worker.state.total_resources[name] = quantity
                worker.state.available_resources[name] = quantity - sum(_claims(running, name))
            await worker.set_resources(**offered)

    def teardown(self, worker: Any) -> None:
        (runs := _RUNS.get(worker.id, set())).discard(self.name)
        for name in () if runs else (BYTES, THREADS):
            worker.state.total_resources.pop(name, None)
            if not _claims(worker.state.tasks.values(), name):
                worker.state.available_resources.pop(name, None)
        if not any(_RUNS.values()):
            _UNDO.close()


class Cleanup(SchedulerPlugin):
    """Takes a run's plugins off the cluster, also if its client is killed."""

    def __init__(self, name: str, client: str) -> None:
        self.name, self.client = name, client

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self.client:
            scheduler.loop.add_callback(leave, self.name, scheduler)


async def leave(name: str, dask_scheduler: Any) -> None:
    """On the scheduler: remove a run's two plugins, and the resources if no other run is left."""
    with contextlib.suppress(ValueError):
        dask_scheduler.remove_plugin(name)
    with contextlib.suppress(ValueError, OSError):
        await dask_scheduler.unregister_worker_plugin(None, name)
    if not any(isinstance(own, Cleanup) for own in dask_scheduler.plugins.values()):
        for resource in (BYTES, THREADS):
            dask_scheduler.resources.pop(resource, None)
            for worker in dask_scheduler.workers.values():
                worker.resources.pop(resource, None)
                if not _claims(worker.processing, resource):
                    worker.used_resources.pop(resource, None)


def _claims(tasks: Iterable[Any], name: str) -> list[float]:
    claims = (own.resource_restrictions or {} for own in tasks)
    return [own[name] for own in claims if name in own]


def _prepare_process(threads: int) -> None:
    _UNDO.enter_context(threadpool_limits(1, user_api="blas"))
    reserve_threads(threads)
    _UNDO.callback(_set_variable, "OMP_NUM_THREADS", os.environ.get("OMP_NUM_THREADS"))
    _set_variable("OMP_NUM_THREADS", str(threads))  # CAMB reads it as it is loaded
    # dask's nanny has glibc return every array to the system, and each new one costs page faults.
    if (trim := os.environ.get("MALLOC_TRIM_THRESHOLD_", "")).isdecimal():
        _set_allocator(128 * 2**20, 32 * 2**20)
        _UNDO.callback(_set_allocator, int(trim), _GLIBC_DEFAULT)


def _set_variable(name: str, value: str | None) -> None:
    if value is None:
        os.environ.pop(name, None)
    else:
        os.environ[name] = value


def _set_allocator(trim: int, mmap: int) -> None:
    with contextlib.suppress(OSError, AttributeError):  # another C library
        library = ctypes.CDLL("libc.so.6")
        library.mallopt(_MMAP_THRESHOLD, mmap)
        library.mallopt(_TRIM_THRESHOLD, trim)
