"""Running dask tasks on the workers of a `distributed` cluster, and setting those up."""

import contextlib
import ctypes
import logging
import os
import queue
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from importlib.metadata import version
from typing import Any

import scipy.linalg  # noqa: F401 (its BLAS must be loaded before it can be limited)
from dask.delayed import Delayed, delayed
from distributed import Client, KilledWorker, WorkerPlugin
from distributed.system import MEMORY_LIMIT
from threadpoolctl import threadpool_limits

from xmodal.core.threads import reserve_threads
from xmodal.engine.lease import Lease, is_held
from xmodal.engine.local import Executor, Finished, machine_memory, task_budget
from xmodal.errors import InputError, StorageError
from xmodal.io.files import redact
from xmodal.io.folder import Folder

_CONNECTION_TIMEOUT = 15  # seconds
_QUIET = 10  # seconds without a finished task, after which the workers are counted

BYTES, THREADS = "xmodal-bytes", "xmodal-threads"
"""The resources that every worker offers, and that large tasks claim."""


@contextlib.contextmanager
def connect(address: str) -> Iterator[Client]:
    """A client of the scheduler at `address`."""
    try:
        client = Client(address, timeout=_CONNECTION_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(redact(f"no dask scheduler answers at {address}: {error}")) from None
    try:
        yield client
    finally:
        # If the scheduler is gone, closing logs a traceback that adds nothing to the run's error.
        logger = logging.getLogger("distributed.client")
        level = logger.level
        logger.setLevel(logging.CRITICAL)
        try:
            client.close()
        finally:
            logger.setLevel(level)


class ClusterExecutor(Executor):
    """The workers of a client, which share no disk with this machine and may come and go."""

    def __init__(self, client: Client, say: Callable[[str], None]) -> None:
        self.client, self.say = client, say
        self._count_workers()
        try:
            client.register_plugin(WorkerSetup())
        except ImportError as error:
            raise InputError(
                f"install xmodal where the scheduler and the workers run ({error})"
            ) from None

    def require_store(self, lease: Lease) -> None:
        arguments = version("xmodal"), lease.folder, str(lease.number), lease.token
        with _reporting():
            faults = self.client.run(find_fault, *arguments, on_error="ignore")
        for address, fault in faults.items():
            if fault:
                raise InputError(f"the worker at {address} {fault}")

    def share(self, value: Any) -> Delayed:
        with _reporting():
            self._count_workers()
            (future,) = self.client.scatter([value], hash=False, direct=False)
        return delayed(future)

    def keep(self, tasks: Sequence[Delayed], finished: Finished) -> list[Delayed]:
        with self._submitted(tasks) as futures:
            for index in self._as_finished(futures):
                finished(index)
        return [delayed(future) for future in futures]

    def run(
        self, tasks: Sequence[Delayed], finished: Finished, *, memory: int = 0, threads: int = 1
    ) -> None:
        with self._submitted(tasks, self._resources(memory, threads)) as futures:
            for index in self._as_finished(futures):
                futures[index].release()  # else it would be done again if its worker died
                finished(index)

    def _resources(self, memory: int, threads: int) -> dict[str, int] | None:
        """What each task claims; nothing if all threads can be busy, for dask then queues tasks."""
        if self.slots == len(self.sizes) or (threads == 1 and memory <= self.memory_per_slot()):
            return None
        return {BYTES: min(memory, task_budget(self.memory())), THREADS: threads}

    @contextlib.contextmanager
    def _submitted(
        self, tasks: Sequence[Delayed], resources: dict[str, int] | None = None
    ) -> Iterator[list[Any]]:
        with _reporting():
            futures = self.client.compute(list(tasks), optimize_graph=False, resources=resources)
            try:
                yield futures
            except BaseException:
                with contextlib.suppress(Exception):  # the scheduler may be gone
                    self.client.cancel(futures)
                raise
            self.sizes = self._sizes_now() or self.sizes

    def _as_finished(self, futures: Sequence[Any]) -> Iterator[int]:
        done: queue.SimpleQueue[int] = queue.SimpleQueue()
        for index, future in enumerate(futures):
            future.add_done_callback(lambda _, index=index: done.put(index))
        for _ in futures:
            index = self._next(done)
            if futures[index].status in ("error", "cancelled"):
                futures[index].result()
            yield index

    def _next(self, done: queue.SimpleQueue[int]) -> int:
        while True:
            with contextlib.suppress(queue.Empty):
                return done.get(timeout=_QUIET)
            self._count_workers()

    def _count_workers(self) -> None:
        """Note each worker's threads and memory limit, waiting for one if there is none."""
        while not (sizes := self._sizes_now()):
            self.say("Waiting for a worker to join the cluster")
            self.client.wait_for_workers(1)
        self.sizes = sizes

    def _sizes_now(self) -> list[tuple[int, int]]:
        if self.client.status != "running":
            raise ConnectionError("the connection to the dask scheduler is lost")
        workers, here = self.client.scheduler_info(n_workers=-1)["workers"], machine_memory()
        return [(own["nthreads"], own["memory_limit"] or here) for own in workers.values()]


@contextlib.contextmanager
def _reporting() -> Iterator[None]:
    """Turn the ways in which a cluster fails into errors that say what happened."""
    try:
        yield
    except KilledWorker:
        raise ConnectionError(
            "workers died repeatedly on one task; they may be short of memory or of time"
        ) from None
    except CancelledError:
        raise ConnectionError(
            "the dask scheduler is gone, or a worker has died with an array that it was sent"
        ) from None


class WorkerSetup(WorkerPlugin):
    """Gives each library its share of threads, and offers the worker's memory and threads.

    It reaches workers that join later too, and stays with the cluster, since
    other runs may be using it.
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
