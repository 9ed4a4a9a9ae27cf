"""Dividing the dask graph of a stack of skies, so that each sky can be read like a file.

If the chunks of a stack were inputs of the tasks that use them, dask would hold each in memory
until its last use. Instead, whatever only one *chunk of skies* needs is computed within the task
that reads those skies. The rest is left to dask: results that several chunks share, such as the
mean of the stack, and data that already are in memory, here or on a cluster.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.core import get_dependencies
from dask.delayed import Delayed
from dask.task_spec import DataNode, TaskRef
from dask.typing import Key
from numpy.typing import NDArray

Graph = dict[Key, Any]


@dataclass(frozen=True, eq=False)
class SharedInput:
    """A node of the graph that is left to dask, and whose result the reading tasks are given.

    Attributes
    ----------
    task
        The node with all that it depends on.
    array
        Its value, if that is an array in this process's memory; otherwise None.
    """

    task: Delayed
    array: NDArray[Any] | None


@dataclass(frozen=True)
class PrivateGraph:
    """The `tasks` that only one chunk of skies needs, and the `inputs` that they refer to."""

    tasks: Graph
    inputs: Mapping[Key, SharedInput]


def divide_graph(
    graph: Graph, keys_by_chunk: Mapping[Hashable, Iterable[Key]]
) -> dict[Hashable, PrivateGraph]:
    """Return the part of `graph` that each chunk of skies computes, given the keys it needs."""
    dependencies = {key: get_dependencies(graph, key) for key in graph}
    left_to_dask = _shared_keys(dependencies, keys_by_chunk)
    for key, node in graph.items():
        if _array_in(node) is not None or _is_on_cluster(node, graph):
            left_to_dask.add(key)
        elif _is_handle(node):
            left_to_dask.discard(key)

    shared_inputs: dict[Key, SharedInput] = {}
    divided = {}
    for chunk, keys in keys_by_chunk.items():
        reached = _ancestors(dependencies, keys, stop_at=left_to_dask)
        for key in (reached & left_to_dask) - shared_inputs.keys():
            subgraph = {name: graph[name] for name in _ancestors(dependencies, [key])}
            shared_inputs[key] = SharedInput(Delayed(key, subgraph), _array_in(graph[key]))
        divided[chunk] = PrivateGraph(
            tasks={key: graph[key] for key in reached - left_to_dask},
            inputs={key: shared_inputs[key] for key in reached & left_to_dask},
        )
    return divided


def _shared_keys(
    dependencies: Mapping[Key, set[Key]], keys_by_chunk: Mapping[Hashable, Iterable[Key]]
) -> set[Key]:
    """Return the keys that more than one chunk of skies depends on."""
    first_user: dict[Key, Hashable] = {}
    shared: set[Key] = set()
    for chunk, keys in keys_by_chunk.items():
        for key in _ancestors(dependencies, keys, stop_at=shared):
            if first_user.setdefault(key, chunk) != chunk:
                shared.add(key)
    return shared


def _ancestors(
    dependencies: Mapping[Key, set[Key]],
    keys: Iterable[Key],
    stop_at: set[Key] | frozenset[Key] = frozenset(),
) -> set[Key]:
    """Return `keys` and all that they depend on, without going past any key in `stop_at`."""
    reached: set[Key] = set()
    pending = list(keys)
    while pending:
        key = pending.pop()
        if key in reached or key not in dependencies:
            continue
        reached.add(key)
        if key not in stop_at:
            pending += dependencies[key]
    return reached


def _array_in(node: Any) -> NDArray[Any] | None:
    """Return the array that a node is, or None if it is anything else."""
    value = node.value if isinstance(node, DataNode) else node
    return value if isinstance(value, np.ndarray) else None


def _is_on_cluster(node: Any, graph: Graph) -> bool:
    """Tell whether a node is a future, or a task that takes one."""
    if isinstance(node, TaskRef):
        return True
    return any(key not in graph for key in getattr(node, "dependencies", ()))


def _is_handle(node: Any) -> bool:
    """Tell whether a node is an opened array, such as zarr's, which any task can copy."""
    value = node.value if isinstance(node, DataNode) else node
    return hasattr(value, "shape") and hasattr(value, "dtype")
