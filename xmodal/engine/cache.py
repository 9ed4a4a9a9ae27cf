"""Function calls as dask tasks, and the costly steps of a stage, which a run saves.

A stage hands each costly step to `active_cache()`. The `Cache` here only builds its dask graph.
Within a run, a `StoreCache` computes what its store lacks, and builds a graph that loads it.
"""

import contextlib
import operator
import re
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from typing import Any

import dask
from dask.delayed import Delayed, delayed

from xmodal.core.types import Arrays
from xmodal.engine.activity import Activity
from xmodal.engine.sweep import Sweep
from xmodal.errors import InputError, StorageError
from xmodal.remarks import Remark, issue_warnings

ONLY = "all"
"""The item of a step that has just one."""

Stream = Iterable[tuple[str, Callable[[str], Any]]]
"""Items, each with a function that gives an array of its result by name, and reads it only then."""

_SWEEP_BYTES = 2**30  # for the items of one task, where the workers are not known


@lru_cache(maxsize=256)
def task(function: Callable[..., Any]) -> Delayed:
    """Make a function lazy. Equal calls are one task, so its arguments should be quick to hash.

    dask optimises the graphs of any tasks within a list, which is slow; pass those one by one.
    """
    return delayed(function, pure=True)


def call(function: Callable[..., Any], *lazy: Any, **plain: Any) -> Delayed:
    """`function` as a task. dask resolves the `lazy` arguments, and never looks at the `plain`."""
    return named_call(function.__name__, function, *lazy, **plain)


def named_call(title: str, function: Callable[..., Any], /, *lazy: Any, **plain: Any) -> Delayed:
    """`call`, under a title that dask's dashboard shows, as far as it is letters."""
    name = "-".join([*re.findall("[a-z]+", title.lower()), uuid.uuid4().hex])
    bound = partial(without_context, partial(function, **plain))
    return delayed(bound, name=function.__name__)(*lazy, dask_key_name=name)


def itself(value: Any) -> Any:
    """`value`, for where a task or a builder is wanted of something that is already there."""
    return value


def without_context(function: Callable[..., Any], *arguments: Any) -> Any:
    """dask sends an error with all that led to it, which may hold credentials or fail to pickle."""
    try:
        return function(*arguments)
    except (InputError, StorageError) as error:
        error.__context__ = None
        raise


@dataclass(frozen=True)
class Step:
    """Work whose result, for each of some items, is worth saving.

    Parameters
    ----------
    kind
        The first word in the name of its checkpoints.
    activity
        What the user sees as it runs; None for a step that is too quick to mention.
    key
        All that an item's result depends on, apart from the item's name. It may hold tasks.
    batch
        The most items in one task; None deals them all out to a few tasks for each worker.
    memory
        The bytes that a task takes, given its numbers of items and of threads.
    sweep
        In place of `batch` and `memory`, if every task reads all of one large input.
    threaded
        Whether the function takes `threads`.
    apart
        The name of a large array in each result, which is kept apart from the others.
    split
        Whether each array of a result is saved by itself, so that a stream can read it alone.
    rounded
        Whether single precision is enough for saving the result.
    counts
        What the items are called in the store's status, if they are counted there.
    temporary
        Whether the result is of no use once the run has ended.
    on_client
        Whether it reads files that workers may not see.
    """

    kind: str
    activity: Activity | None
    key: Any = None
    batch: int | None = 1
    memory: Callable[[int, int], int] = lambda items, threads: 0
    sweep: Sweep | None = None
    threaded: bool = False
    apart: str = ""
    split: bool = False
    rounded: bool = False
    counts: str = ""
    temporary: bool = False
    on_client: bool = False


@dataclass(frozen=True)
class StepResults:
    """The lazy results of a step. `tasks` has the task that gives each item, among others."""

    tasks: Mapping[str, Delayed]
    apart: str = ""

    def groups(self, items: Sequence[str]) -> list[list[str]]:
        """`items` in runs that come at once."""
        runs: list[list[str]] = []
        for item in items:
            if not runs or self.tasks[runs[-1][0]] is not self.tasks[item]:
                runs.append([])
            runs[-1].append(item)
        return runs

    def load(self, items: Sequence[str]) -> Delayed:
        """A list of the items' results, without what is kept apart."""
        picked = [task(_pick)(self.tasks[run[0]], run, self.apart) for run in self.groups(items)]
        return task(reduce)(operator.add, picked, [])

    def streams(self, items: Sequence[str]) -> list[Delayed]:
        """`Stream`s of the large results, which together hold all `items` in order."""
        return [self.large(*run) for run in self.groups(items)]

    def large(self, *items: str) -> Any:
        """One such stream, of items that come at once, as an input of tasks."""
        return task(_stream)(self.tasks[items[0]], items)


class Cache:
    """Saves nothing and computes nothing, unless a value is asked for."""

    saves_steps = False
    """Whether each step is computed and saved as it is handed over. No result may depend on it."""
    collects_remarks = False
    """Whether warnings are left for the end of a run, rather than issued where they arise."""

    @property
    def slots(self) -> int:
        """How many tasks are known to run at once."""
        return 1

    def map(
        self,
        step: Step,
        function: Callable[..., Iterable[Arrays]],
        items: Mapping[str, Any],
        *inputs: Any,
        summed_over: Sequence[Any] = (),
    ) -> StepResults:
        """`function(values, *inputs)` yields the result of each of a batch of `items`' values.

        With `summed_over`, it is called with each of those as a last input, and the results add.
        """
        names, size = list(items), step.batch or 1
        tasks: dict[str, Delayed] = {}
        batches: list[Sequence[str]] = [names[k : k + size] for k in range(0, len(names), size)]
        if step.sweep and names:
            batches = step.sweep.deal(names, self.slots, _SWEEP_BYTES)
        for batch in batches:
            arguments = function, batch, [items[name] for name in batch], *inputs
            terms = [task(_by_item)(*arguments, own) for own in summed_over]
            total = reduce(task(_add), terms) if terms else task(_by_item)(*arguments)
            tasks |= dict.fromkeys(batch, total)
        return StepResults(tasks, step.apart)

    @contextlib.contextmanager
    def side_analysis(self, label: str) -> Iterator[None]:
        """Steps of a side analysis, which are kept apart from the run's own of the same kind."""
        yield

    def has(self, step: Step, items: Iterable[str]) -> bool:
        """Whether the results of all these items are saved."""
        return False

    def discard(self, kind: str) -> None:
        """Delete what any step of this kind has saved."""

    def checkpoint_each(self, step: Step, tasks: Mapping[str, Delayed]) -> dict[str, Delayed]:
        """The results of a step that has one task for each item."""
        return dict(tasks)

    def checkpoint(self, step: Step, work: Delayed) -> Delayed:
        """The result of a step that is one task."""
        return self.checkpoint_each(step, {ONLY: work})[ONLY]

    def checkpoint_now(self, step: Step, compute: Callable[[], Arrays]) -> Arrays:
        """The result, here and now, of a step that takes steps of its own."""
        return compute()

    def checkpoint_small(self, arrays: Arrays) -> Delayed:
        """Small arrays as an input of tasks."""
        return task(dict)(arrays)

    def scatter(self, value: Any) -> Delayed:
        """Any value of the client's, however large, as an input of tasks."""
        return call(itself, value=value)

    def persist_on_workers(self, activity: Activity | None, work: Delayed) -> Delayed:
        """A task whose result several steps use, but which is not saved."""
        return work

    def persist(self, results: Mapping[str, Delayed]) -> dict[str, Delayed]:
        """The results of a step, which are computed now if they are not saved."""
        return dict(zip(results, dask.persist(*results.values()), strict=True))

    def once_per_run(self, function: Callable[[Any], Any], argument: Any) -> Any:
        """`function(argument)`, for what several stages of a run each ask for."""
        return function(argument)

    def compute(self, *values: Any) -> tuple[Any, ...]:
        """Lazy values, here and now."""
        return dask.compute(*values)

    def say(self, text: str) -> None:
        """Add a line to the progress of a run."""

    def warn(self, remarks: Iterable[Remark], stacklevel: int = 2) -> None:
        """Issue the warnings among `remarks`, unless a run is to give its own with its results."""
        if not self.collects_remarks:
            issue_warnings(remarks, stacklevel + 1)

    def spare_threads(self, tasks: int) -> int:
        """Threads for each of so many tasks, if nothing else is running."""
        return 1

    def require_memory(self, needs: Mapping[str, int]) -> None:
        """Refuse work that cannot fit in a worker, if it is known where it will run."""


ACTIVE: ContextVar[Cache | None] = ContextVar("cache", default=None)


def active_cache() -> Cache:
    """That of the run which this thread is doing, or else one that saves nothing."""
    return ACTIVE.get() or Cache()


def _by_item(function: Any, items: Sequence[str], *arguments: Any) -> dict[str, Arrays]:
    return without_context(lambda: dict(zip(items, function(*arguments), strict=True)))


def _add(first: Mapping[str, Arrays], second: Mapping[str, Arrays]) -> dict[str, Arrays]:
    return {
        item: {name: array + second[item][name] for name, array in arrays.items()}
        for item, arrays in first.items()
    }


def _stream(results: Mapping[str, Arrays], items: Sequence[str]) -> Stream:
    return [(item, partial(operator.getitem, results[item])) for item in items]


def _pick(results: Mapping[str, Arrays], items: Sequence[str], but: str) -> list[Arrays]:
    return [{name: own for name, own in results[item].items() if name != but} for item in items]
