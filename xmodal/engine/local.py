"""Running dask tasks on this machine's cores."""

import sys
import uuid
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
from dask.delayed import Delayed, delayed
from threadpoolctl import ThreadpoolController

from xmodal.engine.lease import Lease
from xmodal.engine.memory import machine_memory
from xmodal.errors import InputError

PROCESS_BYTES = 500 * 2**20
"""The interpreter, its libraries and the compiled kernels."""

_USABLE = 0.8  # of its memory, above which a dask worker pauses
_FATAL = 0.95  # of its memory, at which dask ends a worker

Finished = Callable[[int], None]


def task_budget(limit: int) -> int:
    """Bytes that the tasks of a process with this memory limit may take together."""
    return max(int(_USABLE * limit) - PROCESS_BYTES, 1)


class Executor:
    """This machine's cores, as threads: the kernels release the GIL and share their inputs.

    `sizes` has the threads and the memory limit of each process that runs tasks. Needs of memory
    are in bytes.
    """

    def __init__(self, workers: int) -> None:
        self.sizes = [(workers, machine_memory())]
        self._libraries = ThreadpoolController()  # slow to find, so found once

    @property
    def slots(self) -> int:
        """How many threads there are in all."""
        return sum(threads for threads, _ in self.sizes)

    @property
    def planned_slots(self) -> int:
        """How many threads to divide work up for, with any that may yet join."""
        return self.slots

    @property
    def cores(self) -> int:
        """The most threads that one task can have."""
        return min(threads for threads, _ in self.sizes)

    def memory(self) -> int:
        """The limit in bytes of the process that runs a task."""
        return min(limit for _, limit in self.sizes)

    def memory_per_slot(self) -> int:
        """Bytes that each task may take when all slots are busy."""
        return max(min(task_budget(limit) // threads for threads, limit in self.sizes), 1)

    def require_memory(self, needs: Mapping[str, int]) -> None:
        """Refuse work whose largest task cannot fit. Keys say what it is, and how to shrink it."""
        cause, need = max(needs.items(), key=lambda item: item[1])
        if (need := int((PROCESS_BYTES + need) / _FATAL)) > self.memory():
            raise InputError(
                f"a worker has {self.memory() / 1e9:.2g} GB of memory here, but "
                f"{need / 1e9:.2g} GB are needed for {cause}, or give the workers more memory"
            )

    def choose_batch(self, need: Callable[[int], int], most: int) -> int:
        """The most items per task whose `need` of memory can be met with all slots busy.

        Where even one item needs more than a slot's share, the batch fills the slots that it takes.
        """
        share = self.memory_per_slot()
        room = share * min(-(-need(1) // share), self.cores)
        return max(batch for batch in range(1, most + 1) if batch == 1 or need(batch) <= room)

    def choose_threads(self, need: Callable[[int], int], tasks: int) -> int:
        """Threads for each of so many tasks: those that would be idle, as far as memory allows."""
        share = self.memory_per_slot()
        slots = min(max(self.slots // tasks, -(-need(1) // share)), self.cores)
        return max(n for n in range(1, slots + 1) if n == 1 or need(n) <= slots * share)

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
            self._libraries.limit(limits=self.slots, user_api="openmp")  # for this thread only

        pool = ThreadPoolExecutor(at_once, initializer=limit_camb)
        options = {"scheduler": "threads", "callbacks": [(None, None, None, after, None)]}
        try:
            return dask.compute(*tasks, pool=pool, optimize_graph=False, **options)
        finally:
            # After a failure, let the other tasks save their work; after an interrupt, do not wait.
            pool.shutdown(wait=sys.exc_info()[0] is not KeyboardInterrupt, cancel_futures=True)
