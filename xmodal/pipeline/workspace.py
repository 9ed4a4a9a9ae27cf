"""Stages of work that are done once: tasks whose results are checkpoints."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from dask.delayed import Delayed, delayed

from xmodal.errors import InputError, StorageError
from xmodal.io.checkpoints import Arrays, Checkpoints, digest
from xmodal.io.folder import for_each
from xmodal.pipeline.executor import Executor
from xmodal.view.progress import Reporter

REVISION = 2
"""Of the numerics. Raise it with any change to what a checkpoint holds, so that none is reused."""

ONLY = "all"
"""The item of a stage that has just one."""

_SHARES_PER_SLOT = 4


def call(function: Callable[..., Any], *lazy: Any, **plain: Any) -> Delayed:
    """`function` as a task. dask resolves the `lazy` arguments, and never looks at the `plain`."""
    name = f"{function.__name__.strip('_')}-{uuid.uuid4().hex}"
    task = partial(_without_context, partial(function, **plain))
    return delayed(task, name=function.__name__)(*lazy, dask_key_name=name)


def itself(value: Any) -> Any:
    """`value`, for where a task or a builder is wanted of something that is already there."""
    return value


class Workspace:
    """Where tasks run and where their results are kept. `used` names the stages of this run."""

    def __init__(self, checkpoints: Checkpoints, executor: Executor, reporter: Reporter) -> None:
        self.checkpoints, self.executor, self.reporter = checkpoints, executor, reporter
        self.used: set[str] = set()

    def stage(self, kind: str, *dependencies: Any) -> str:
        """The name of a stage that depends on these values and on nothing else."""
        name = f"{kind}-{digest(REVISION, *dependencies)}"
        self.used.add(name)
        return name

    def count_shares(self, pieces: int) -> int:
        """How many tasks to deal these pieces of work out to, so that the graph stays small."""
        return min(pieces, _SHARES_PER_SLOT * self.executor.slots)

    def lazy(self, stage: str, item: str = ONLY) -> Delayed:
        """A task that loads a checkpoint, so that its arrays never travel in the graph."""
        return call(self.checkpoints.load, stage=stage, item=item)

    def load(self, stage: str, items: Sequence[str]) -> list[Arrays]:
        """Many small checkpoints, here."""
        return for_each(partial(self.checkpoints.load, stage), items)

    def result(
        self, title: str, stage: str, task: Callable[[], Delayed], *, memory: int = 0
    ) -> Arrays:
        """The checkpoint of a stage with one item, computed if it is missing."""
        self.complete(title, stage, {ONLY: task}, memory=memory)
        return self.checkpoints.load(stage, ONLY)

    def complete(
        self, title: str, stage: str, tasks: Mapping[str, Callable[[], Delayed]], *, memory: int = 0
    ) -> None:
        """Build, run and save the tasks of those items that are not finished."""
        finished = self.checkpoints.finished(stage)
        saves = [
            call(_save, task(), checkpoints=self.checkpoints, stage=stage, item=item)
            for item, task in tasks.items()
            if item not in finished
        ]
        self.run(title, saves, memory=memory)

    def run(
        self,
        title: str,
        tasks: Sequence[Delayed],
        sizes: Sequence[int] = (),
        *,
        memory: int = 0,
        threads: int = 1,
    ) -> None:
        """Compute tasks under a progress bar, in which each counts for its entry of `sizes`."""
        if not tasks:
            return
        sizes = sizes or [1] * len(tasks)
        with self.reporter.progress(title, sum(sizes)) as advance:
            self.executor.run(
                tasks, lambda index: advance(sizes[index]), memory=memory, threads=threads
            )

    def keep(self, title: str, tasks: Sequence[Delayed]) -> list[Delayed]:
        """Compute tasks whose results several stages use, and hold those in memory."""
        if not tasks:
            return []
        with self.reporter.progress(title, len(tasks)) as advance:
            return self.executor.keep(tasks, lambda _: advance(1))


def _without_context(function: Callable[..., Any], *arguments: Any) -> Any:
    """dask sends an error with all that led to it, which may hold credentials or fail to pickle."""
    try:
        return function(*arguments)
    except (InputError, StorageError) as error:
        error.__context__ = None
        raise


def _save(arrays: Arrays, checkpoints: Checkpoints, stage: str, item: str) -> None:
    checkpoints.save(stage, item, arrays)
