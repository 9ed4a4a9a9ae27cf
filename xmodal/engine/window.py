"""Pacing the batches of a lazy computation, so that only a few are in memory at once.

dask starts any task whose inputs are ready. Tasks that make large arrays can therefore run far
ahead of the tasks that use those up. A `Window` rules that out in the graph itself, whatever the
scheduler: each batch waits for an earlier one to be finished with.
"""

import uuid
from typing import Any

import dask
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT

from xmodal.engine.connect import active_client
from xmodal.engine.tasks import task

_THREADS_OF_EMPTY_CLUSTER = 8  # its workers are still to come


def window_width() -> int:
    """Return how many batches must be under way to keep the active scheduler's threads busy."""
    client = active_client()
    if client is None or client.asynchronous:
        threads = dask.config.get("num_workers", None) or CPU_COUNT
    else:
        threads = sum(client.nthreads().values()) or _THREADS_OF_EMPTY_CLUSTER
    spare = (threads + 1) // 2  # so that one slow batch does not hold up all threads
    return int(threads + spare)


class Window:
    """A sequence of batches, of which at most `width` are under way at once.

    For each batch in turn, make its first tasks depend on the `gate`, and pass its last tasks to
    `close_batch`.
    """

    def __init__(self, width: int, graph: "SharedGraph") -> None:
        self._width = width
        self._graph = graph
        self._closed: list[Delayed] = []  # for each batch, a task that ends when the batch does

    def gate(self) -> Delayed | None:
        """Return the task that the next batch has to wait for; None if it may start at once."""
        if len(self._closed) < self._width:
            return None
        return self._closed[-self._width]

    def close_batch(self, *last_tasks: Delayed) -> None:
        """End a batch, whose large arrays are freed once the `last_tasks` have run."""
        # Each result is waited for where it is, so that none travels between workers.
        signals = [task(_signal)(last_task) for last_task in last_tasks]
        self._closed.append(self._graph.add(task(_signal)(*signals)))


class SharedGraph:
    """One graph for a long chain of tasks.

    A `Delayed` carries a copy of the graph of all that it depends on, so a chain of them takes
    quadratic time and memory to build. `add` swaps a task for a bare reference to it, which later
    tasks can depend on, and `complete` makes such tasks computable again.
    """

    def __init__(self) -> None:
        self._tasks: dict[Any, Any] = {}
        self._layer_names: set[str] = set()

    def add(self, work: Delayed) -> Delayed:
        """Take over the graph of `work`, and return a reference to its result."""
        graph = work.dask
        assert isinstance(graph, HighLevelGraph)
        for name, layer in graph.layers.items():
            if name not in self._layer_names:
                self._layer_names.add(name)
                for key, value in layer.items():
                    self._tasks.setdefault(key, value)  # a reference must not replace its task
        return _in_one_layer(work.key, {work.key: None}, str(work.key))

    def complete(self, *works: Delayed) -> list[Delayed]:
        """Return tasks that depend on references, with all the tasks that those stand for."""
        for work in works:
            self.add(work)
        layer_name = f"batches-{uuid.uuid4().hex}"
        tasks = dict(self._tasks)
        return [_in_one_layer(work.key, tasks, layer_name) for work in works]


def _in_one_layer(key: Any, tasks: dict[Any, Any], layer_name: str) -> Delayed:
    graph = HighLevelGraph({layer_name: tasks}, {layer_name: set()})
    return Delayed(key, graph, layer=layer_name)


def _signal(*_results: Any) -> None:
    """Do nothing. As a task, this tells that its inputs have been computed."""
