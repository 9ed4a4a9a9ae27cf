"""The cache to which a stage hands its expensive steps, so that a run can save them.

A stage hands each expensive step to `active_cache()`. Outside a run that is the `Cache` of this
module, which only builds the step's dask graph. Within a run it is a `StoreCache`, which computes
what its store lacks, and builds a graph that loads it.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from functools import partial, reduce
from typing import Any

import dask
from dask.delayed import Delayed

# Every stage imports this module, so the package's source is hashed as its code is first loaded.
import xmodal.engine.release  # noqa: F401
from xmodal.core.types import Arrays
from xmodal.engine.activity import Activity
from xmodal.engine.results import LazyResults, StepResults, add_results
from xmodal.engine.step import ONLY_ITEM, Step
from xmodal.engine.tasks import call, itself, task, without_error_context
from xmodal.remarks import Remark, issue_warnings

_SWEEP_BYTES = 2**30  # for the items of one task of a sweep, since the workers are not known


class Cache:
    """The cache outside a run: it saves nothing, and computes only what is asked for by value.

    The docstrings here also say what each method does within a run, where `StoreCache` overrides
    it. A stage gets the same numbers from both.
    """

    saves_steps = False
    """Whether each step is computed and saved as it is handed over. No result may depend on it."""
    collects_remarks = False
    """Whether warnings are left for the end of a run, rather than issued where they arise."""

    @property
    def slots(self) -> int:
        """The number of threads to divide work up for; one if the workers are not known."""
        return 1

    def map_items(
        self,
        step: Step,
        function: Callable[..., Iterable[Arrays]],
        items: Mapping[str, Any],
        *inputs: Any,
        summed_over: Sequence[Any] = (),
        after: Delayed | None = None,
    ) -> StepResults:
        """Apply `function` to the items of a step, in batches, and return their lazy results.

        A run computes at once the items that have no checkpoint yet, and saves each by itself.

        Parameters
        ----------
        function
            `function(values, *inputs)` is given the values of one batch of items, and yields the
            result of each in order.
        items
            The value of each item, by a name that also names its checkpoint.
        inputs
            Further arguments, which all batches share. They may be tasks, as may the values.
        summed_over
            Last arguments, over which the results are a sum. Outside a run, `function` is called
            with one at a time and its results are added. A run passes all of them in one call.
        after
            A task that all batches wait for, such as the gate of a `Window`. A run has no use for
            it, since it finishes each step before it starts the next.
        """
        tasks: dict[str, Delayed] = {}
        for batch in self._lazy_batches(step, list(items)):
            values = [items[name] for name in batch]
            apply = partial(task(_results_by_item), after, function, batch, *values, *inputs)
            if summed_over:
                batch_task = reduce(task(add_results), [apply(term) for term in summed_over])
            else:
                batch_task = apply()
            tasks |= dict.fromkeys(batch, batch_task)
        return LazyResults(tasks, large_array=step.large_array)

    @contextlib.contextmanager
    def side_analysis(self, label: str) -> Iterator[None]:
        """Mark the steps within the block as those of a side analysis, such as a stability test.

        A run keeps their checkpoints apart from its own of the same kind, adds `label` to their
        titles, and does not count their items in the store's status.
        """
        yield

    def has_checkpoints(self, step: Step, items: Iterable[str]) -> bool:
        """Return whether the results of all these items of a step are saved."""
        return False

    def discard_checkpoints(self, kind: str) -> None:
        """Delete the checkpoints of every step of this kind, whatever its key."""

    def checkpoint_each(self, step: Step, tasks: Mapping[str, Delayed]) -> dict[str, Delayed]:
        """Return the lazy results, by item, of a step that has one task for each item.

        A run computes and saves those that it lacks, and returns tasks that load them.
        """
        return dict(tasks)

    def checkpoint(self, step: Step, work: Delayed) -> Delayed:
        """Return the lazy result of a step that is one task; see `checkpoint_each`."""
        return self.checkpoint_each(step, {ONLY_ITEM: work})[ONLY_ITEM]

    def checkpoint_now(self, step: Step, compute: Callable[[], Arrays]) -> Arrays:
        """Return `compute()`, which is called in this thread and so may take steps of its own.

        A run saves the result, and does not call `compute` if it is saved already.
        """
        return compute()

    def checkpoint_small(self, arrays: Arrays) -> Delayed:
        """Return small arrays of the client's as an input of tasks.

        A run saves them under a digest of their values, and its workers load them from the store.
        """
        return task(dict)(arrays)

    def scatter(self, value: Any) -> Delayed:
        """Return any value of the client's, however large, as an input of tasks.

        A run sends it to the workers apart from the graph, and only if a step that uses it has
        work to do. The result is then an input for steps alone, and not for `compute`.
        """
        return call(itself, value=value)

    def persist_on_workers(self, activity: Activity, work: Delayed) -> Delayed:
        """Return a task whose result several steps use, but which is not worth saving.

        A run computes it once, when a step that uses it first has work to do, and holds it in the
        workers' memory. The result is then an input for steps alone, and not for `compute`.
        """
        return work

    def persist_unless_saved(self, results: Mapping[str, Delayed]) -> dict[str, Delayed]:
        """Make sure that using the `results` of a step several times computes them only once.

        Outside a run they are computed now and held in memory. A run has saved them already.
        """
        return dict(zip(results, dask.persist(*results.values()), strict=True))

    def memoise_in_run(self, function: Callable[[Any], Any], argument: Any) -> Any:
        """Return `function(argument)`, which a run remembers for the next stage that asks."""
        return function(argument)

    def compute(self, *values: Any) -> tuple[Any, ...]:
        """Compute lazy values now. A run does so in this thread, so they should be cheap."""
        return dask.compute(*values)

    def say(self, text: str) -> None:
        """Add a line to the progress of a run."""

    def warn(self, remarks: Iterable[Remark], stacklevel: int = 2) -> None:
        """Issue the warnings among `remarks`, unless a run is to give its own with its results."""
        if not self.collects_remarks:
            issue_warnings(remarks, stacklevel + 1)

    def spare_threads(self, tasks: int) -> int:
        """Return how many threads each of so many tasks can have, if nothing else is running."""
        return 1

    def require_memory(self, needs: Mapping[str, int]) -> None:
        """Refuse work that cannot fit in a worker, if the workers are known.

        `needs` has the bytes of the largest tasks, by a text that names the cause and the remedy.
        """

    def _lazy_batches(self, step: Step, names: Sequence[str]) -> list[Sequence[str]]:
        """Split the items of a step into batches, without knowing where they will run."""
        if step.sweep and names:
            return step.sweep.batches(names, self.slots, _SWEEP_BYTES)
        size = step.max_batch or 1
        return [names[start : start + size] for start in range(0, len(names), size)]


ACTIVE_CACHE: ContextVar[Cache | None] = ContextVar("cache", default=None)


def active_cache() -> Cache:
    """Return the cache of the run that this thread is doing, or else one that saves nothing."""
    return ACTIVE_CACHE.get() or Cache()


def _results_by_item(
    _after: None, function: Callable[..., Iterable[Arrays]], items: Sequence[str], *arguments: Any
) -> dict[str, Arrays]:
    """Apply a step's function to a batch. `arguments` are its items' values, then the inputs."""
    values = list(arguments[: len(items)])
    inputs = arguments[len(items) :]
    return without_error_context(lambda: dict(zip(items, function(values, *inputs), strict=True)))
