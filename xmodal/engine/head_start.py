"""Steps that start before their turn, so that a large cluster is busy while short steps run.

A run takes one step at a time. Many of them have fewer tasks than a large cluster has workers. So a
long step that does not depend on those is submitted early, at a low priority, and is waited for
only when its turn comes. No result depends on this.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from dask.delayed import Delayed

from xmodal.engine.activity import Activity
from xmodal.engine.local import Executor, OnFinished
from xmodal.engine.progress import Reporter
from xmodal.engine.step import Step

_TASKS_PER_SLOT = 16  # tasks are short, since an urgent one must wait until a worker is free


class _StepReachedError(Exception):
    """Ends the work of `HeadStarts.give`, since what follows needs the results of the step."""


class _Started(NamedTuple):
    """Tasks of so many items each, and the function that waits for them."""

    sizes: Sequence[int]
    wait: Callable[[OnFinished], None]


class HeadStarts:
    """The steps of one run that have been started early."""

    def __init__(self, executor: Executor, reporter: Reporter) -> None:
        self._executor = executor
        self._reporter = reporter
        self._wanted: Activity | None = None
        self._started: dict[str, _Started] = {}  # by stage

    def give(self, activity: Activity, work: Callable[[], object]) -> None:
        """Do `work` up to the step of this `activity`, and leave that running in the background.

        The same work must be done in full later. Steps that are given a head start later go first.
        """
        self._wanted = activity
        try:
            work()
        except _StepReachedError:
            pass
        finally:
            self._wanted = None

    def is_wanted(self, step: Step) -> bool:
        """Tell whether `step` is the one that is being given a head start."""
        return self._wanted is not None and step.activity == self._wanted

    def with_short_tasks(self, step: Step, item_count: int) -> Step:
        """Return a step that `is_wanted` with batches that keep no worker busy for long."""
        batch = math.ceil(item_count / (_TASKS_PER_SLOT * self._executor.planned_slots))
        return replace(step, max_batch=min(batch, step.max_batch or batch))

    def start(self, stage: str, tasks: Sequence[Delayed], sizes: Sequence[int]) -> None:
        """Submit the `tasks` of the step that `is_wanted`, and end the work that led to it."""
        self._started[stage] = _Started(sizes, self._executor.start(tasks))
        raise _StepReachedError

    def wait_for(self, stage: str, activity: Activity | None) -> None:
        """Wait for any tasks of this `stage` that were started early, and raise their errors."""
        if stage not in self._started:
            return
        sizes, wait = self._started.pop(stage)
        with self._reporter.progress(activity, sum(sizes)) as advance:
            wait(lambda index: advance(sizes[index]))

    def cancel(self) -> None:
        """Give up all steps that have not been waited for."""
        self._started.clear()
        self._executor.cancel_started()
