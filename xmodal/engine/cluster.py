"""Running dask tasks on the workers of a `distributed` cluster."""

import contextlib
import logging
import queue
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from importlib.metadata import version
from typing import Any

from dask.delayed import Delayed, delayed
from distributed import Client, KilledWorker

from xmodal.engine.lease import Lease
from xmodal.engine.local import Executor, Finished, machine_memory, task_budget
from xmodal.engine.worker import BYTES, THREADS, WorkerSetup, find_fault
from xmodal.errors import InputError
from xmodal.io.files import redact

_CONNECTION_TIMEOUT = 15  # seconds
_QUIET = 10  # seconds without a finished task, after which the workers are counted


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
