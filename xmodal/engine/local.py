"""Running dask tasks on this machine's cores."""

import contextlib
import sys
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
import psutil
from dask.delayed import Delayed, delayed
from threadpoolctl import threadpool_limits

from xmodal.engine.lease import Lease

PROCESS_BYTES = 500 * 2**20
"""The interpreter, its libraries and the compiled kernels."""

_USABLE = 0.8  # of its memory, above which a dask worker pauses

Finished = Callable[[int], None]


def task_budget(limit: int) -> int:
    """Bytes that the tasks of a process with this memory limit may take together."""
    return max(int(_USABLE * limit) - PROCESS_BYTES, 1)


class Executor:
    """This machine's cores, as threads: the kernels release the GIL and share their inputs."""

    def __init__(self, workers: int) -> None:
        self._workers = workers

    @property
    def slots(self) -> int:
        """How many threads there are in all."""
        return self._workers

    @property
    def cores(self) -> int:
        """The most threads that one task can have."""
        return self._workers

    def memory(self) -> int:
        """The limit in bytes of the process that runs a task."""
        limit = psutil.virtual_memory().total
        for name in ("memory.max", "memory/memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError), open(f"/sys/fs/cgroup/{name}") as file:  # noqa: PTH123
                limit = min(limit, int(file.read()))
        return int(limit)

    def memory_per_slot(self) -> int:
        """Bytes that each task may take when all slots are busy."""
        return max(task_budget(self.memory()) // self.slots, 1)

    def require_store(self, lease: Lease) -> None:
        """Refuse to go on unless tasks can reach the store that `lease` holds. Threads can."""

    def share(self, value: Any) -> Delayed:
        """A value of the client's, however large, as an input of tasks."""
        return delayed(value, name=f"shared-{uuid.uuid4().hex}", traverse=False)

    def keep(self, tasks: Sequence[Delayed], finished: Finished) -> list[Delayed]:
        """Compute tasks, and hold their results for later ones."""
        return [self.share(value) for value in self._compute(tasks, finished, self.slots)]

    def run(
        self, tasks: Sequence[Delayed], finished: Finished, *, memory: int = 0, threads: int = 1
    ) -> None:
        """Compute tasks that each take `memory` bytes and `threads` threads.

        `finished` is called with each one's index.
        """
        at_once = min(self.slots // threads, task_budget(self.memory()) // max(memory, 1))
        self._compute(tasks, finished, max(at_once, 1))

    def _compute(self, tasks: Sequence[Delayed], finished: Finished, at_once: int) -> Sequence[Any]:
        index = {task.key: number for number, task in enumerate(tasks)}

        def after(key: Any, *_: Any) -> None:
            if key in index:
                finished(index[key])

        def limit_camb() -> None:
            threadpool_limits(self.slots, user_api="openmp")  # holds for the calling thread only

        pool = ThreadPoolExecutor(at_once, initializer=limit_camb)
        options = {"scheduler": "threads", "callbacks": [(None, None, None, after, None)]}
        try:
            return dask.compute(*tasks, pool=pool, optimize_graph=False, **options)
        finally:
            # After a failure, let the other tasks save their work; after an interrupt, do not wait.
            pool.shutdown(wait=sys.exc_info()[0] is not KeyboardInterrupt, cancel_futures=True)
