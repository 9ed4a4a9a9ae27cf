"""Dividing the items of a step into tasks that fit the workers of a run and keep them busy."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from xmodal.engine.local import Executor
from xmodal.engine.step import Step
from xmodal.engine.sweep import Sweep

_TASKS_PER_SLOT = 4


class Batching(NamedTuple):
    """The items of each task, and the bytes that a task claims given its number of threads."""

    batches: list[Sequence[str]]
    task_bytes: Callable[[int], int]


def count_tasks(pieces: int, executor: Executor) -> int:
    """Return how many tasks to deal so many pieces of work out to, so that the graph is small."""
    return min(pieces, _TASKS_PER_SLOT * executor.planned_slots)


def batch_items(step: Step, items: Sequence[str], executor: Executor) -> Batching:
    """Split the items of a step, in order, into batches of nearly equal size.

    Where there are items enough, the number of batches is a multiple of the number of threads, so
    that all are busy to the end.
    """
    if step.sweep:
        return batch_sweep(step.sweep, items, executor)
    if step.max_batch:
        slots = executor.planned_slots
        largest = executor.choose_batch(lambda size: step.task_bytes(size, 1), step.max_batch)
        batches_per_slot = math.ceil(len(items) / (largest * slots))
        count = min(batches_per_slot * slots, len(items))
    else:
        count = count_tasks(len(items), executor)
    edges = [len(items) * index // count for index in range(count + 1)]
    batches = [items[start:stop] for start, stop in itertools.pairwise(edges)]
    return Batching(batches, partial(step.task_bytes, max(map(len, batches))))


def batch_sweep(sweep: Sweep, items: Sequence[str], executor: Executor) -> Batching:
    """Split the items of a sweep into as few batches as the memory of each thread allows."""
    slot_bytes = executor.memory_per_slot()
    room = slot_bytes - sweep.resident_bytes // executor.max_task_threads
    batches = sweep.batches(items, executor.planned_slots, room - sweep.overhead_bytes)
    largest_task = sweep.task_bytes(batches)
    claim = largest_task + sweep.resident_bytes
    if largest_task <= room:  # all tasks fit in a process at once, and share what is resident
        claim = min(claim, slot_bytes)
    return Batching(batches, lambda threads: claim)
