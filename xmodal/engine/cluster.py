"""Running dask tasks on the workers of a `distributed` cluster."""

import contextlib
import logging
import pickle
import queue
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import cloudpickle
from dask.delayed import Delayed, delayed
from dask.utils import key_split
from distributed import Client, Future, KilledWorker
from distributed.comm import CommClosedError

from xmodal.core.compiled.compiling import Watcher
from xmodal.engine.census import WorkerCensus
from xmodal.engine.lease import Lease
from xmodal.engine.local import Executor, OnFinished, WorkerSize, task_budget
from xmodal.engine.plugins import BYTES, THREADS, Cleanup, WorkerSetup, remove_run
from xmodal.engine.tasks import itself, named_call
from xmodal.errors import InputError
from xmodal.storage.urls import redact

_CONNECTION_TIMEOUT = 15  # seconds
_RECOUNT_SECONDS = 10  # without a finished task, after which the workers are counted again
_FEWEST_SLOTS_IF_GROWING = 8  # that work is divided up for, on a cluster that may grow
_FEWEST_WORKERS_TO_SPARE = 8  # fewer are kept busy by one step at a time
_SMALL_BYTES = 2**23  # of a value that the scheduler keeps, so that no worker's death can lose it


@contextlib.contextmanager
def connect(address: str) -> Iterator[Client]:
    """Yield a client of the scheduler at `address`, which does not become dask's default."""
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


class _Claim(NamedTuple):
    """The bytes and the threads of its worker that a task reserves while it runs."""

    memory: int
    threads: int

    def as_resources(self) -> dict[str, int]:
        return {BYTES: self.memory, THREADS: self.threads}

    def fits(self, worker: WorkerSize) -> bool:
        return worker.threads >= self.threads and task_budget(worker.memory_limit) >= self.memory


class _ClaimTooLargeError(Exception):
    """No worker that is left offers what the tasks claim."""


class ClusterExecutor(Executor):
    """Runs tasks on a client's workers, which may come and go, and need share no disk with it.

    `workers` holds the latest count that found any. `say` shows a line of progress, and
    `on_compiling` is told when a worker compiles a kernel.
    """

    def __init__(
        self, client: Client, say: Callable[[str], None], on_compiling: Watcher | None = None
    ) -> None:
        self.client = client
        self.workers = []
        self._say = say
        self._on_compiling = on_compiling
        self._census = WorkerCensus(client)
        self._plugin_name = f"xmodal-{uuid.uuid4().hex}"
        self._has_plugins = False
        self._may_grow = False
        self._started: list[list[Future]] = []
        with _explaining_failures():
            self._wait_for_workers()

    def close(self) -> None:
        """Leave the cluster as it was found."""
        if self._has_plugins and self.client.status == "running":
            with contextlib.suppress(Exception):  # the scheduler may be gone
                self.client.run_on_scheduler(remove_run, self._plugin_name)
                self.client.unsubscribe_topic(self._plugin_name)

    @property
    def planned_slots(self) -> int:
        """The number of threads to divide work up for: more than there are, if more may join."""
        requested_workers = len(getattr(self.client.cluster, "plan", ()))
        if self._may_grow or requested_workers > len(self.workers):
            requested_slots = requested_workers * self.max_task_threads
            return max(self.slots, requested_slots, _FEWEST_SLOTS_IF_GROWING)
        return self.slots

    @property
    def has_spare_workers(self) -> bool:
        """Whether there are many workers, each of which runs one task at a time.

        The tasks of two steps then never share a worker's memory.
        """
        return self.slots == len(self.workers) >= _FEWEST_WORKERS_TO_SPARE

    def start(self, tasks: Sequence[Delayed]) -> Callable[[OnFinished], None]:
        """Submit tasks in the background; see `Executor.start`. Later calls go before this one."""
        priority = -1 / (1 + len(self._started))  # below that of all other tasks, which is 0
        with _explaining_failures():
            self._register_plugins()
            futures = self.client.compute(list(tasks), optimize_graph=False, priority=priority)
        self._started.append(futures)

        def wait(on_finished: OnFinished) -> None:
            with _explaining_failures():
                for index in self._as_finished(futures):
                    futures[index].release()  # else it would be done again if its worker died
                    on_finished(index)

        return wait

    def cancel_started(self) -> None:
        with contextlib.suppress(Exception):  # the scheduler may be gone
            while self._started:
                self.client.cancel(self._started.pop())

    def require_store(self, lease: Lease) -> None:
        """Refuse any worker, now or as it joins, that does not see the store of `lease`."""
        self._census.require_store(lease)
        with _explaining_failures():
            self._wait_for_workers()

    def scatter(self, value: Any) -> Delayed:
        """Send a small value as a task, which can be redone, and a large one to a worker."""
        with _explaining_failures():
            pickled = _pickle_if_small(value)
            if pickled is not None:
                return delayed(self.client.submit(pickle.loads, pickled, pure=False))
            self._wait_for_workers()
            (future,) = self.client.scatter([value], hash=False, direct=False)
        return delayed(future)

    def persist(self, tasks: Sequence[Delayed], on_finished: OnFinished) -> list[Delayed]:
        with self._submitted(tasks) as futures:
            for index in self._as_finished(futures):
                on_finished(index)
        return [delayed(future) for future in futures]

    def gather(
        self, tasks: Sequence[Delayed], on_finished: OnFinished, *, memory: int
    ) -> list[Any]:
        with self._submitted(tasks, self._claim(memory, threads=1)) as futures:
            for index in self._as_finished(futures):
                on_finished(index)
            return list(self.client.gather(futures))

    def run(
        self,
        tasks: Sequence[Delayed],
        on_finished: OnFinished,
        *,
        memory: int = 0,
        threads: int = 1,
    ) -> None:
        """Compute tasks for their side effects; see `Executor.run`.

        If smaller workers replace all that there were, the unfinished tasks are submitted again
        with smaller claims.
        """
        unfinished = dict(enumerate(tasks))
        while unfinished:
            indices = list(unfinished)
            claim = self._claim(memory, min(threads, self.max_task_threads))
            with (
                contextlib.suppress(_ClaimTooLargeError),
                self._submitted(list(unfinished.values()), claim) as futures,
            ):
                for position in self._as_finished(futures, claim):
                    futures[position].release()  # else it would be done again if its worker died
                    del unfinished[indices[position]]
                    on_finished(indices[position])
            # Word that the old keys are cancelled may still be on its way.
            unfinished = {index: _under_new_key(task) for index, task in unfinished.items()}

    def _claim(self, memory: int, threads: int) -> _Claim | None:
        """Return what each task claims; None if all threads can be busy, for dask then queues."""
        are_single_threaded = self.slots == len(self.workers)
        fits_one_slot = threads == 1 and memory <= self.memory_per_slot()
        if are_single_threaded or fits_one_slot:
            return None
        return _Claim(min(memory, task_budget(self.memory_limit())), threads)

    @contextlib.contextmanager
    def _submitted(
        self, tasks: Sequence[Delayed], claim: _Claim | None = None
    ) -> Iterator[list[Future]]:
        """Yield the futures of `tasks`. If the block fails they are cancelled.

        Otherwise the workers are counted afterwards, which checks any that have joined meanwhile.
        """
        resources = claim.as_resources() if claim else None
        with _explaining_failures():
            self._register_plugins()
            futures = self.client.compute(list(tasks), optimize_graph=False, resources=resources)
            try:
                yield futures
            except BaseException:
                with contextlib.suppress(Exception):  # the scheduler may be gone
                    self.client.cancel(futures)
                raise
            self._update_workers(self._census.count())

    def _register_plugins(self) -> None:
        if not self._has_plugins:
            self._has_plugins = True
            self.client.register_plugin(Cleanup(self._plugin_name, self.client.id))
            self.client.subscribe_topic(self._plugin_name, self._pass_on_compiling)
            self.client.register_plugin(WorkerSetup(self._plugin_name))

    def _pass_on_compiling(self, event: tuple[float, Any]) -> None:
        """Handle the event that `WorkerSetup` logs as a worker compiles a kernel."""
        _, message = event
        if self._on_compiling:
            self._on_compiling(message["is_kept"])

    def _as_finished(self, futures: Sequence[Future], claim: _Claim | None = None) -> Iterator[int]:
        """Yield the index of each future as it finishes, and raise the error of any that fails."""
        finished: queue.SimpleQueue[int] = queue.SimpleQueue()
        for index, future in enumerate(futures):
            future.add_done_callback(lambda _, index=index: finished.put(index))
        for _ in futures:
            index = self._next_finished(finished, claim)
            if futures[index].status in ("error", "cancelled"):
                futures[index].result()  # raises
            yield index

    def _next_finished(self, finished: queue.SimpleQueue[int], claim: _Claim | None) -> int:
        """Wait for the next index, and check now and then that some worker can meet the claim."""
        while True:
            with contextlib.suppress(queue.Empty):
                return finished.get(timeout=_RECOUNT_SECONDS)
            self._wait_for_workers()
            if claim and not any(claim.fits(worker) for worker in self.workers):
                raise _ClaimTooLargeError

    def _wait_for_workers(self) -> None:
        """Count the workers, waiting for one if there is none."""
        workers = self._census.count()
        while not workers:
            self._say("Waiting for a worker to join the cluster")
            self._may_grow = True
            # An adaptive cluster starts a worker only once there is a task for it.
            self.client.submit(abs, 0, pure=False).result()
            workers = self._census.count()
        self._update_workers(workers)

    def _update_workers(self, workers: list[WorkerSize]) -> None:
        if self.workers and len(workers) > len(self.workers):
            self._may_grow = True
        if workers:
            self.workers = workers


def _under_new_key(task: Delayed) -> Delayed:
    return named_call(key_split(task.key), itself, task)


def _pickle_if_small(value: Any) -> bytes | None:
    """Return `value` as a pickle, or None if that is large, which is found without copying."""
    buffers: list[pickle.PickleBuffer] = []
    size = len(cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append))
    size += sum(memoryview(buffer).nbytes for buffer in buffers)
    return bytes(cloudpickle.dumps(value)) if size <= _SMALL_BYTES else None


@contextlib.contextmanager
def _explaining_failures() -> Iterator[None]:
    """Turn the ways in which a cluster fails into errors that say what happened."""
    try:
        yield
    except ImportError as error:
        raise InputError(
            f"install xmodal where the scheduler and the workers run ({error})"
        ) from None
    except KilledWorker:
        raise ConnectionError(
            "workers died repeatedly on one task; they may be short of memory or of time"
        ) from None
    except (CancelledError, CommClosedError):
        raise ConnectionError(
            "the dask scheduler is gone, or a worker has died with an array that it was sent"
        ) from None
