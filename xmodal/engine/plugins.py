"""What a run changes on a cluster, and undoes when it ends or its client dies."""

import contextlib
import ctypes
import os
from collections.abc import Iterable
from typing import Any

import scipy.linalg  # noqa: F401 (its BLAS must be loaded before it can be limited)
from distributed import SchedulerPlugin, WorkerPlugin
from threadpoolctl import threadpool_limits

from xmodal.core.compiled.compiling import watch_compiling
from xmodal.core.threads import reserve_threads
from xmodal.engine.local import task_budget
from xmodal.engine.memory import machine_memory

# The dask resources that every worker offers, and that large tasks claim.
BYTES = "xmodal-bytes"
THREADS = "xmodal-threads"

# The numbers of two parameters of glibc's allocator, from malloc.h, and values for them in bytes.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_TRIM_BYTES_IN_RUNS = 128 * 2**20
_MMAP_BYTES_IN_RUNS = 32 * 2**20
_DEFAULT_MMAP_BYTES = 2**17

# One process may hold several workers, and each may serve several runs at once.
_RUNS_BY_WORKER: dict[str, set[str]] = {}
_WATCHING: dict[tuple[str, str], contextlib.ExitStack] = {}  # by worker and run
_PROCESS_CHANGES = contextlib.ExitStack()  # closing it undoes them


class WorkerSetup(WorkerPlugin):
    """Gives each library its share of threads, and offers the worker's memory and threads.

    It reaches workers that join later too. Each run has its own; the last to end undoes it all.
    Whenever the worker compiles a kernel, it logs an event under the topic `name`.
    """

    def __init__(self, name: str) -> None:
        self.name = name

    async def setup(self, worker: Any) -> None:
        """Prepare the process and the worker, unless another run has done so."""
        is_first_in_process = not any(_RUNS_BY_WORKER.values())
        runs = _RUNS_BY_WORKER.setdefault(worker.id, set())
        is_first_on_worker = not runs
        runs.add(self.name)
        watching = _WATCHING.setdefault((worker.id, self.name), contextlib.ExitStack())
        watching.enter_context(
            watch_compiling(lambda is_kept: worker.log_event(self.name, {"is_kept": is_kept}))
        )
        if is_first_in_process:
            _prepare_process(worker.state.nthreads)
        if is_first_on_worker:
            await _offer_resources(worker)

    def teardown(self, worker: Any) -> None:
        """Restore the worker and the process, unless another run still uses them."""
        runs = _RUNS_BY_WORKER.get(worker.id, set())
        runs.discard(self.name)
        if watching := _WATCHING.pop((worker.id, self.name), None):
            watching.close()
        if not runs:
            _withdraw_resources(worker)
        if not any(_RUNS_BY_WORKER.values()):
            _PROCESS_CHANGES.close()


class Cleanup(SchedulerPlugin):
    """Takes a run's plugins off the cluster when its client leaves, even if that is killed."""

    def __init__(self, name: str, client_id: str) -> None:
        self.name = name
        self.client_id = client_id

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self.client_id:
            scheduler.loop.add_callback(remove_run, self.name, scheduler)


async def remove_run(name: str, dask_scheduler: Any) -> None:
    """On the scheduler: remove a run's two plugins, and the resources if no other run is left."""
    with contextlib.suppress(ValueError):
        dask_scheduler.remove_plugin(name)
    with contextlib.suppress(ValueError, OSError):
        await dask_scheduler.unregister_worker_plugin(None, name)
    if any(isinstance(plugin, Cleanup) for plugin in dask_scheduler.plugins.values()):
        return
    for resource in (BYTES, THREADS):
        dask_scheduler.resources.pop(resource, None)
        for worker in dask_scheduler.workers.values():
            worker.resources.pop(resource, None)
            if not _claims_on(resource, worker.processing):
                worker.used_resources.pop(resource, None)


async def _offer_resources(worker: Any) -> None:
    """Declare a worker's memory and threads as resources."""
    limit = min(worker.memory_manager.memory_limit or float("inf"), machine_memory())
    offered = {BYTES: task_budget(int(limit)), THREADS: worker.state.nthreads}
    for resource, quantity in offered.items():
        # Tasks of a run that was interrupted give back their claims only as they end.
        in_use = sum(_claims_on(resource, worker.state.all_running_tasks))
        worker.state.total_resources[resource] = quantity
        worker.state.available_resources[resource] = quantity - in_use
    await worker.set_resources(**offered)


def _withdraw_resources(worker: Any) -> None:
    """Remove a worker's resources, but keep the account of any that a task has yet to give back."""
    for resource in (BYTES, THREADS):
        worker.state.total_resources.pop(resource, None)
        if not _claims_on(resource, worker.state.tasks.values()):
            worker.state.available_resources.pop(resource, None)


def _claims_on(resource: str, tasks: Iterable[Any]) -> list[float]:
    """Return the amount of a resource for each of dask's task states that claims some."""
    all_claims = (task.resource_restrictions or {} for task in tasks)
    return [claims[resource] for claims in all_claims if resource in claims]


def _prepare_process(threads: int) -> None:
    """Set the threads of BLAS, ducc0 and CAMB, and the allocator, for a worker's tasks."""
    _PROCESS_CHANGES.enter_context(threadpool_limits(1, user_api="blas"))
    reserve_threads(threads)
    _PROCESS_CHANGES.callback(_set_variable, "OMP_NUM_THREADS", os.environ.get("OMP_NUM_THREADS"))
    _set_variable("OMP_NUM_THREADS", str(threads))  # CAMB reads it as it is loaded

    # dask's nanny has glibc return every array to the system, and each new one costs page faults.
    nanny_threshold = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if nanny_threshold.isdecimal():
        _set_allocator(_TRIM_BYTES_IN_RUNS, _MMAP_BYTES_IN_RUNS)
        _PROCESS_CHANGES.callback(_set_allocator, int(nanny_threshold), _DEFAULT_MMAP_BYTES)


def _set_variable(name: str, value: str | None) -> None:
    if value is None:
        os.environ.pop(name, None)
    else:
        os.environ[name] = value


def _set_allocator(trim_bytes: int, mmap_bytes: int) -> None:
    """Set how much freed memory glibc keeps, and the size from which it maps a block by itself."""
    with contextlib.suppress(OSError, AttributeError):  # another C library
        library = ctypes.CDLL("libc.so.6")
        library.mallopt(_M_MMAP_THRESHOLD, mmap_bytes)
        library.mallopt(_M_TRIM_THRESHOLD, trim_bytes)
