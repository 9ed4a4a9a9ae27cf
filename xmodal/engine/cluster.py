"""Running dask tasks on the workers of a `distributed` cluster."""

import contextlib
import logging
import pickle
import queue
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from importlib.metadata import version
from typing import Any

import cloudpickle
from dask.delayed import Delayed, delayed
from dask.utils import key_split
from distributed import Client, KilledWorker
from distributed.comm import CommClosedError

from xmodal.engine.cache import itself, named_call
from xmodal.engine.lease import Lease, is_held
from xmodal.engine.local import Executor, Finished, task_budget
from xmodal.engine.memory import machine_memory, memory_and_job
from xmodal.engine.plugins import BYTES, THREADS, Cleanup, WorkerSetup, leave
from xmodal.errors import InputError, StorageError
from xmodal.storage.folder import Folder
from xmodal.storage.urls import redact

_CONNECTION_TIMEOUT = 15  # seconds
_QUIET = 10  # seconds without a finished task, after which the workers are counted
_GROWN_SLOTS = 8  # that work is divided up for, at the least, on a cluster that may grow
_SMALL_BYTES = 2**23  # of a value that the scheduler keeps, so that no worker's death can lose it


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
        self._name, self._is_set_up = f"xmodal-{uuid.uuid4().hex}", False
        self._limits: dict[str, tuple[int, str]] = {}  # `memory_and_job` by address
        self._lease: Lease | None = None
        self._may_grow, self.sizes = False, []
        with _reporting():
            self._count_workers()

    def close(self) -> None:
        """Leave the cluster as it was found."""
        if self._is_set_up and self.client.status == "running":
            with contextlib.suppress(Exception):  # the scheduler may be gone
                self.client.run_on_scheduler(leave, self._name)

    @property
    def planned_slots(self) -> int:
        asked = len(getattr(self.client.cluster, "plan", ()))
        may_grow = self._may_grow or asked > len(self.sizes)
        return max(self.slots, asked * self.cores, _GROWN_SLOTS) if may_grow else self.slots

    def require_store(self, lease: Lease) -> None:
        self._lease, self._limits = lease, {}  # so that all workers count as new
        with _reporting():
            self._count_workers()

    def share(self, value: Any) -> Delayed:
        with _reporting():
            if (packed := _packed(value)) is not None:
                return delayed(self.client.submit(pickle.loads, packed, pure=False))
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
        left = dict(enumerate(tasks))
        while left:  # again, with smaller claims, if smaller workers replace all that there were
            numbers, claims = list(left), self._resources(memory, min(threads, self.cores))
            with (
                contextlib.suppress(_OutgrownError),
                self._submitted([*left.values()], claims) as futures,
            ):
                for index in self._as_finished(futures, claims):
                    futures[index].release()  # else it would be done again if its worker died
                    del left[numbers[index]]
                    finished(numbers[index])
            # Under new keys, since word that the old ones are cancelled may still be on its way.
            left = {
                number: named_call(key_split(own.key), itself, own) for number, own in left.items()
            }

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
            self._set_up()
            futures = self.client.compute(list(tasks), optimize_graph=False, resources=resources)
            try:
                yield futures
            except BaseException:
                with contextlib.suppress(Exception):  # the scheduler may be gone
                    self.client.cancel(futures)
                raise
            self._note(self._sizes_now())

    def _set_up(self) -> None:
        if not self._is_set_up:
            self._is_set_up = True
            self.client.register_plugin(Cleanup(self._name, self.client.id))
            self.client.register_plugin(WorkerSetup(self._name))

    def _as_finished(
        self, futures: Sequence[Any], claims: dict[str, int] | None = None
    ) -> Iterator[int]:
        done: queue.SimpleQueue[int] = queue.SimpleQueue()
        for index, future in enumerate(futures):
            future.add_done_callback(lambda _, index=index: done.put(index))
        for _ in futures:
            index = self._next(done, claims)
            if futures[index].status in ("error", "cancelled"):
                futures[index].result()
            yield index

    def _next(self, done: queue.SimpleQueue[int], claims: dict[str, int] | None) -> int:
        while True:
            with contextlib.suppress(queue.Empty):
                return done.get(timeout=_QUIET)
            self._count_workers()
            if claims and not any(
                threads >= claims[THREADS] and task_budget(limit) >= claims[BYTES]
                for threads, limit in self.sizes
            ):
                raise _OutgrownError

    def _count_workers(self) -> None:
        """Note each worker's threads and memory limit, waiting for one if there is none."""
        while not (sizes := self._sizes_now()):
            self.say("Waiting for a worker to join the cluster")
            self._may_grow = True
            # An adaptive cluster starts a worker only once there is a task for it.
            self.client.submit(abs, 0, pure=False).result()
        self._note(sizes)

    def _note(self, sizes: list[tuple[int, int]]) -> None:
        self._may_grow |= len(sizes) > len(self.sizes) > 0
        self.sizes = sizes or self.sizes

    def _sizes_now(self) -> list[tuple[int, int]]:
        if self.client.status != "running":
            raise ConnectionError("the connection to the dask scheduler is lost")
        workers = self.client.scheduler_info(n_workers=-1)["workers"]
        if new := [address for address in workers if address not in self._limits]:
            self._meet(new)
        own = {address: self._limits[address] for address in workers}
        sharers = Counter(job for _, job in own.values() if job)
        return [
            (
                workers[address]["nthreads"],
                min(workers[address]["memory_limit"] or limit, limit // (sharers[job] or 1)),
            )
            for address, (limit, job) in own.items()
        ]

    def _meet(self, addresses: list[str]) -> None:
        """Ask new workers for the limits that dask misses, and check that they can work for us."""
        answers = self._ask(addresses, memory_and_job)
        self._limits |= {own: answers.get(own, (machine_memory(), "")) for own in addresses}
        if lease := self._lease:
            arguments = version("xmodal"), lease.folder, str(lease.number), lease.token
            for address, fault in self._ask(list(answers), find_fault, *arguments).items():
                if fault:
                    raise InputError(f"the worker at {address} {fault}")

    def _ask(
        self, addresses: list[str], function: Callable[..., Any], *arguments: Any
    ) -> dict[str, Any]:
        """The answers of those that give one; a worker may leave at any time."""
        answers = self.client.run(function, *arguments, workers=addresses, on_error="return")
        for answer in answers.values():
            if isinstance(answer, ImportError):
                raise answer
        return {address: own for address, own in answers.items() if not isinstance(own, Exception)}


class _OutgrownError(Exception):
    """No worker that is left offers what the tasks claim."""


def _packed(value: Any) -> bytes | None:
    """`value` as a pickle, if that is small."""
    buffers: list[pickle.PickleBuffer] = []
    size = len(cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append))
    size += sum(memoryview(own).nbytes for own in buffers)
    return bytes(cloudpickle.dumps(value)) if size <= _SMALL_BYTES else None


@contextlib.contextmanager
def _reporting() -> Iterator[None]:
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
