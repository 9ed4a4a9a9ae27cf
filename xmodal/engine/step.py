"""The description of one expensive step of a stage: what it depends on, and how to run it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from xmodal.engine.activity import Activity
from xmodal.engine.sweep import Sweep

ONLY_ITEM = "all"
"""The name of the item of a step that has just one."""


@dataclass(frozen=True)
class Step:
    """Work whose result is worth saving, for each of some items such as maps or templates.

    The result of an item is a dictionary of arrays. A run saves it as a checkpoint in a folder
    whose name follows from `kind` and `key` alone.

    Attributes
    ----------
    kind
        The first word in the name of the step's folder of checkpoints, in lower-case letters.
    activity
        What the user sees as it runs; None for a step that is too quick to mention.
    key
        All that an item's result depends on, apart from the item's name. It may hold tasks.
        Checkpoints are reused for as long as it stays the same.
    max_batch
        The most items in one task. With None, a run deals all out to a few tasks for each thread.
    task_bytes
        The bytes that a task takes, as a function of its numbers of items and of threads.
    sweep
        Sizes the tasks in place of `max_batch` and `task_bytes`, if each reads one large input.
    takes_threads
        Whether the step's function takes the keyword `threads`, by which a run gives it idle cores.
    large_array
        The name of a large array in each result, if there is one. It is saved in a folder of its
        own, of that kind. `StepResults.load` leaves it out, and the streams read it.
    is_split
        Whether each array of a result is saved in a file of its own, so that a stream can read it
        without the others.
    rounded
        Whether the arrays are rounded to single precision as they are saved.
    unrounded_array
        The name of an array that is saved as it is, although the step is `rounded`.
    completed_by
        The kind of a later step, of the same key, whose result has all of this step's but for the
        `large_array`. An item with that checkpoint needs none of this step.
    counted_as
        The name under which the store's status counts the finished items; empty if it does not.
    is_temporary
        Whether the checkpoints serve only to resume a run, and are deleted when it ends.
    runs_on_client
        Whether a run computes the step in its own process, since workers may not see its inputs.
    """

    kind: str
    activity: Activity | None
    key: Any = None
    max_batch: int | None = 1
    task_bytes: Callable[[int, int], int] = lambda items, threads: 0
    sweep: Sweep | None = None
    takes_threads: bool = False
    large_array: str = ""
    is_split: bool = False
    rounded: bool = False
    unrounded_array: str = ""
    completed_by: str = ""
    counted_as: str = ""
    is_temporary: bool = False
    runs_on_client: bool = False
