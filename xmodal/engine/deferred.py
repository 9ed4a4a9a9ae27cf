"""Inputs that a run puts on its workers only when a step that uses them has work to do.

So a run that finds all its checkpoints neither computes nor sends any of them.
"""

import uuid
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from dask.delayed import Delayed
from dask.task_spec import Alias

from xmodal.engine.activity import Activity
from xmodal.engine.local import Executor
from xmodal.engine.progress import Reporter


class _Promise(NamedTuple):
    """A task to compute under an activity, or else, with no activity, a value to send as it is."""

    activity: Activity | None
    source: Any


class DeferredInputs:
    """Hands out placeholders for inputs, and later binds them to values that the workers hold."""

    def __init__(self, executor: Executor, reporter: Reporter) -> None:
        self._executor = executor
        self._reporter = reporter
        # Both are by the dask key of the placeholder.
        self._promised: dict[str, _Promise] = {}
        self._on_workers: dict[str, Delayed] = {}

    def defer_value(self, value: Any) -> Delayed:
        """Return a placeholder for a value of the client's."""
        return self._placeholder(_Promise(None, value))

    def defer_task(self, activity: Activity, work: Delayed) -> Delayed:
        """Return a placeholder for the result of a task."""
        return self._placeholder(_Promise(activity, work))

    def bind(self, tasks: Sequence[Delayed]) -> list[Delayed]:
        """Return `tasks` with their placeholders replaced, making now any inputs that are new."""
        graphs = [dict(task.dask) for task in tasks]
        self._keep_promises(graphs)
        for graph in graphs:
            for key in graph.keys() & self._on_workers.keys():
                held = self._on_workers[key]
                graph.update(held.dask)
                graph[key] = Alias(key, held.key)
        return [Delayed(task.key, graph) for task, graph in zip(tasks, graphs, strict=True)]

    def _placeholder(self, promise: _Promise) -> Delayed:
        key = f"kept-{uuid.uuid4().hex}"
        self._promised[key] = promise
        return Delayed(key, {key: None})

    def _keep_promises(self, graphs: Sequence[Mapping[str, Any]]) -> None:
        """Put on the workers all promised inputs of `graphs`.

        This goes one activity at a time, and looks again after each, since making one input may
        also make another that is wanted here.
        """
        while wanted := self._promised_in(graphs):
            activity = self._promised[wanted[0]].activity
            keys = [key for key in wanted if self._promised[key].activity == activity]
            sources = [self._promised.pop(key).source for key in keys]
            self._on_workers.update(zip(keys, self._put_on_workers(activity, sources), strict=True))

    def _promised_in(self, graphs: Iterable[Mapping[str, Any]]) -> list[str]:
        """Return the placeholders in `graphs` whose inputs are not yet made, each once."""
        keys = (key for graph in graphs for key in graph if key in self._promised)
        return list(dict.fromkeys(keys))

    def _put_on_workers(self, activity: Activity | None, sources: Sequence[Any]) -> list[Delayed]:
        """Compute tasks under a progress bar, or with no `activity` send values as they are."""
        if activity is None:
            return [self._executor.scatter(value) for value in sources]
        tasks = self.bind(sources)
        with self._reporter.progress(activity, len(tasks)) as advance:
            return self._executor.persist(tasks, lambda _: advance(1))
