"""Running dask tasks in one way on this machine's cores or on a cluster."""

import contextlib
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
from dask.delayed import Delayed, delayed
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from xmodal.errors import InputError
from xmodal.io.files import redact

MEMORY_RESOURCE = "MEMORY"
_CONNECTION_TIMEOUT = 15  # seconds

Finished = Callable[[int], None]


class Executor:
    """This machine's cores, as threads: the kernels release the GIL and share their inputs."""

    def __init__(self, workers: int) -> None:
        self.slots = workers
        """How many tasks run at once."""

    def memory(self) -> int:
        """Bytes that one task may take if it runs alone."""
        import psutil

        limit = psutil.virtual_memory().total
        for name in ("memory.max", "memory/memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError), open(f"/sys/fs/cgroup/{name}") as file:  # noqa: PTH123
                limit = min(limit, int(file.read()))
        return int(limit)

    def memory_per_slot(self) -> int:
        """Bytes that each task may take when all slots are busy."""
        return self.memory() // self.slots

    def threads(self, tasks: int) -> int:
        """Threads that each of so many tasks may use."""
        return max(self.slots // max(tasks, 1), 1)

    def share(self, value: Any) -> Delayed:
        """A value of the client's, however large, as an input of tasks."""
        return delayed(value, name=f"shared-{uuid.uuid4().hex}", traverse=False)

    def keep(self, tasks: Sequence[Delayed], finished: Finished) -> list[Delayed]:
        """Compute tasks, and hold their results for later ones."""
        return [self.share(value) for value in self.run(tasks, finished)]

    def run(self, tasks: Sequence[Delayed], finished: Finished, *, memory: int = 0) -> list[Any]:
        """Compute tasks that take `memory` bytes each, calling `finished` with each one's index."""
        index = {task.key: number for number, task in enumerate(tasks)}

        def after(key: Any, *_: Any) -> None:
            if key in index:
                finished(index[key])

        def limit_camb() -> None:
            threadpool_limits(self.slots, user_api="openmp")  # holds for the calling thread only

        slots = min(self.slots, max(self.memory() // max(memory, 1), 1))
        pool = ThreadPoolExecutor(slots, initializer=limit_camb)
        try:
            return list(
                dask.compute(
                    *tasks, scheduler="threads", pool=pool, optimize_graph=False,
                    callbacks=[(None, None, None, after, None)],
                )
            )  # fmt: skip
        finally:
            # After a failure, let the other tasks save their work; after an interrupt, do not wait.
            pool.shutdown(wait=sys.exc_info()[0] is not KeyboardInterrupt, cancel_futures=True)


class ClusterExecutor(Executor):
    """The workers of a `distributed` client, which share no disk with this machine."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self.workers = list(client.scheduler_info(n_workers=-1)["workers"].values())
        super().__init__(max(sum(worker["nthreads"] for worker in self.workers), 1))

    def memory(self) -> int:
        limits = [w["memory_limit"] // w["nthreads"] for w in self.workers if w["memory_limit"]]
        return min(limits, default=super().memory())

    def memory_per_slot(self) -> int:
        return self.memory()

    def threads(self, tasks: int) -> int:
        return (
            min(super().threads(tasks), *(worker["nthreads"] for worker in self.workers))
            if tasks == 1
            else 1
        )

    def share(self, value: Any) -> Delayed:
        (future,) = self.client.scatter([value], hash=False)
        return delayed(future)

    def keep(self, tasks: Sequence[Delayed], finished: Finished) -> list[Delayed]:
        return [delayed(future) for future in self._submit(tasks, finished, 0)]

    def run(self, tasks: Sequence[Delayed], finished: Finished, *, memory: int = 0) -> list[Any]:
        return list(self.client.gather(self._submit(tasks, finished, memory)))

    def _submit(self, tasks: Sequence[Delayed], finished: Finished, memory: int) -> list[Any]:
        from distributed import KilledWorker, as_completed

        # A task that asks for a resource which no worker declares would wait for ever.
        declared = [worker["resources"].get(MEMORY_RESOURCE, 0) for worker in self.workers]
        resources = {MEMORY_RESOURCE: min(memory, *declared)} if memory and min(declared) else None
        futures = self.client.compute(list(tasks), optimize_graph=False, resources=resources)
        index = {future.key: number for number, future in enumerate(futures)}
        try:
            for future in as_completed(futures):
                if future.status != "finished":
                    future.result()
                finished(index[future.key])
        except BaseException as error:
            with contextlib.suppress(Exception):
                self.client.cancel(futures)
            if isinstance(error, KilledWorker):
                raise MemoryError("workers died repeatedly on one task") from None
            raise
        return list(futures)


@contextlib.contextmanager
def open_executor(
    scheduler: str | None, workers: int | None, say: Callable[[str], None]
) -> Iterator[Executor]:
    """The cluster at `scheduler`; else `workers` cores; else the active client; else all cores."""
    if workers is not None and (workers < 1 or scheduler):
        raise InputError("workers must be 1 or more, and cannot be given with a scheduler")
    with contextlib.ExitStack() as stack:
        # dask supplies the one level of threading.
        stack.enter_context(threadpool_limits(1, user_api="blas"))
        client = stack.enter_context(_connect(scheduler)) if scheduler else None
        if client is None and workers is None and "distributed" in sys.modules:
            with contextlib.suppress(ValueError):
                client = sys.modules["distributed"].get_client()
        if client is None:
            stack.enter_context(threadpool_limits(workers or CPU_COUNT, user_api="openmp"))
            yield Executor(workers or CPU_COUNT)
            return
        if not client.nthreads():
            say("Waiting for a worker to join the cluster")
            client.wait_for_workers(1)
        from xmodal.pipeline.worker import single_threaded_blas

        stack.enter_context(single_threaded_blas(client))
        yield ClusterExecutor(client)


def _connect(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, timeout=_CONNECTION_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(redact(f"no dask scheduler answers at {address}: {error}")) from None
