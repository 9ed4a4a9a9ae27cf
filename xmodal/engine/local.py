"""Running dask tasks on this machine's cores, and fitting tasks to the memory of any workers."""

import math
import sys
import uuid
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import dask
from dask.delayed import Delayed, delayed
from threadpoolctl import ThreadpoolController

from xmodal.engine.lease import Lease
from xmodal.engine.memory import machine_memory
from xmodal.errors import InputError

PROCESS_BYTES = 500 * 2**20
"""The memory of the interpreter, its libraries and the compiled kernels."""

# The shares of its memory limit at which dask pauses a worker, and ends it.
_PAUSE_FRACTION = 0.8
_TERMINATE_FRACTION = 0.95

OnFinished = Callable[[int], None]
"""A function that is called with the index of each task as it finishes."""


class WorkerSize(NamedTuple):
    """The threads of one process that runs tasks, and its memory limit in bytes."""

    threads: int
    memory_limit: int


def task_budget(memory_limit: int) -> int:
    """Return the bytes that the tasks of a process with this memory limit may take together."""
    return max(int(_PAUSE_FRACTION * memory_limit) - PROCESS_BYTES, 1)


class Executor:
    """Runs tasks in threads of this process: the kernels release the GIL and share their inputs.

    A *slot* is one thread of one worker. All amounts of memory are in bytes.

    Attributes
    ----------
    workers
        The size of each process that runs tasks. Here there is one; `ClusterExecutor` has many.
    """

    def __init__(self, threads: int) -> None:
        self.workers = [WorkerSize(threads, machine_memory())]
        self._libraries = ThreadpoolController()  # slow to find, so found once

    @property
    def slots(self) -> int:
        """The number of threads of all workers together."""
        return sum(worker.threads for worker in self.workers)

    @property
    def planned_slots(self) -> int:
        """The number of threads to divide work up for, with any that may yet join."""
        return self.slots

    @property
    def max_task_threads(self) -> int:
        """The most threads that one task can have, whichever worker runs it."""
        return min(worker.threads for worker in self.workers)

    @property
    def has_spare_workers(self) -> bool:
        """Whether tasks can `start` in the background, and short steps leave many workers idle."""
        return False

    def start(self, tasks: Sequence[Delayed]) -> Callable[[OnFinished], None]:
        """Submit tasks behind all others, and return the function that waits for them.

        Without `has_spare_workers`, they run only once they are waited for.
        """
        return partial(self.run, tasks)

    def cancel_started(self) -> None:
        """Cancel whatever is left of the tasks of `start`."""

    def memory_limit(self) -> int:
        """Return the memory limit of the smallest worker."""
        return min(worker.memory_limit for worker in self.workers)

    def memory_per_slot(self) -> int:
        """Return the bytes that each task may take when all slots are busy."""
        shares = (task_budget(worker.memory_limit) // worker.threads for worker in self.workers)
        return max(min(shares), 1)

    def require_memory(self, needs: Mapping[str, int]) -> None:
        """Raise an `InputError` if the largest of some tasks cannot fit in a worker.

        `needs` has the bytes of each, by a text that says what it is and how to shrink it.
        """
        cause = max(needs, key=needs.__getitem__)
        needed_limit = int((PROCESS_BYTES + needs[cause]) / _TERMINATE_FRACTION)
        if needed_limit > self.memory_limit():
            raise InputError(
                f"a worker has {self.memory_limit() / 1e9:.2g} GB of memory here, but "
                f"{needed_limit / 1e9:.2g} GB are needed for {cause}, or give the workers more "
                "memory"
            )

    def choose_batch(self, task_bytes: Callable[[int], int], most: int) -> int:
        """Return the most items per task, up to `most`, that fit in memory with all slots busy.

        `task_bytes` is a function of the number of items. Where even one item needs more than a
        slot's share, the batch fills the memory of the slots that it takes.
        """
        slot_bytes = self.memory_per_slot()
        slots_taken = min(math.ceil(task_bytes(1) / slot_bytes), self.max_task_threads)
        return _largest_that_fits(task_bytes, most, room=slots_taken * slot_bytes)

    def choose_threads(self, task_bytes: Callable[[int], int], tasks: int) -> int:
        """Return the threads for each of so many tasks: all that would be idle, if memory allows.

        `task_bytes` is a function of the number of threads. Slots are idle if there are few tasks,
        or if one task takes the memory of several slots.
        """
        slot_bytes = self.memory_per_slot()
        slots_for_memory = math.ceil(task_bytes(1) / slot_bytes)
        slots_taken = min(max(self.slots // tasks, slots_for_memory), self.max_task_threads)
        return _largest_that_fits(task_bytes, slots_taken, room=slots_taken * slot_bytes)

    def require_store(self, lease: Lease) -> None:
        """Refuse to go on unless tasks can reach the store that `lease` holds. Threads can."""

    def scatter(self, value: Any) -> Delayed:
        """Return a value of the client's, however large, as an input of tasks."""
        return delayed(value, name=f"shared-{uuid.uuid4().hex}", traverse=False)

    def persist(self, tasks: Sequence[Delayed], on_finished: OnFinished) -> list[Delayed]:
        """Compute tasks, and return their results as inputs of later tasks."""
        return [self.scatter(value) for value in self._compute(tasks, on_finished, self.slots)]

    def gather(
        self, tasks: Sequence[Delayed], on_finished: OnFinished, *, memory: int
    ) -> list[Any]:
        """Compute tasks that each claim `memory` bytes, and return their small results."""
        fit_in_memory = task_budget(self.memory_limit()) // max(memory, 1)
        return list(self._compute(tasks, on_finished, max(min(self.slots, fit_in_memory), 1)))

    def run(
        self,
        tasks: Sequence[Delayed],
        on_finished: OnFinished,
        *,
        memory: int = 0,
        threads: int = 1,
    ) -> None:
        """Compute tasks for their side effects, as many at once as their claims allow.

        Each claims `memory` bytes and so many `threads`.
        """
        fit_in_memory = task_budget(self.memory_limit()) // max(memory, 1)
        at_once = min(self.slots // threads, fit_in_memory)
        self._compute(tasks, on_finished, max(at_once, 1))

    def _compute(
        self, tasks: Sequence[Delayed], on_finished: OnFinished, at_once: int
    ) -> Sequence[Any]:
        """Return the results of `tasks`, computed in a pool of `at_once` threads."""
        index_of = {task.key: index for index, task in enumerate(tasks)}

        def after_task(key: Any, *_: Any) -> None:
            if key in index_of:
                on_finished(index_of[key])

        def limit_camb() -> None:
            self._libraries.limit(limits=self.slots, user_api="openmp")  # for this thread only

        pool = ThreadPoolExecutor(at_once, initializer=limit_camb)
        # dask's order is start, start_state, pretask, posttask, finish.
        callbacks = [(None, None, None, after_task, None)]
        try:
            return dask.compute(
                *tasks, scheduler="threads", pool=pool, callbacks=callbacks, optimize_graph=False
            )
        finally:
            # After a failure, let the other tasks save their work; after an interrupt, do not wait.
            is_interrupted = sys.exc_info()[0] is KeyboardInterrupt
            pool.shutdown(wait=not is_interrupted, cancel_futures=True)


def _largest_that_fits(task_bytes: Callable[[int], int], most: int, room: int) -> int:
    """Return the largest count up to `most` whose `task_bytes` are within `room`, or else 1."""
    return max((count for count in range(2, most + 1) if task_bytes(count) <= room), default=1)
