"""Reading the rows of a dask array a few at a time, in any chunking, and no sooner than needed.

A *row* is the matrix in the last two axes at one index of the others. Rows are numbered in C order.
"""

import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import dask.array as da
import dask.core
import numpy as np
from dask.base import tokenize
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key
from dask.utils import key_split
from numpy.typing import NDArray

from xmodal.engine.tasks import task

# Chunks that cut across more rows than fit in so many bytes are read several times.
_SLAB_BYTES = 2**28


class Slab(NamedTuple):
    """Some whole rows that are read together.

    Attributes
    ----------
    position
        The index, along the leading axes, of the chunks that they lie in.
    start, stop
        Their range among the rows of those chunks.
    """

    position: tuple[int, ...]
    start: int
    stop: int


class Row(NamedTuple):
    """Where a row of an array is: at this `offset` in a `slab`."""

    slab: Slab
    offset: int


@dataclass(frozen=True, eq=False)
class ChunkedRows:
    """A dask `array` that is to be read row by row."""

    array: da.Array

    def locations(self) -> dict[int, Row]:
        """Return where each row is, by its number, in the order in which they are best read."""
        leading_shape = self.array.shape[:-2]
        numbers = np.arange(math.prod(leading_shape)).reshape(leading_shape)
        edges = [np.cumsum((0, *sizes)) for sizes in self.array.chunks[:-2]]
        locations = {}
        for index in np.ndindex(self.array.numblocks[:-2]):
            region = [slice(*axis[at : at + 2]) for axis, at in zip(edges, index, strict=True)]
            numbers_in_chunk = numbers[tuple(region)].ravel().tolist()
            for slab in self._slabs(index, len(numbers_in_chunk)):
                for offset, number in enumerate(numbers_in_chunk[slab.start : slab.stop]):
                    locations[number] = Row(slab, offset)
        return locations

    def chunk_keys(self, slab: Slab) -> list[Key]:
        """Return the keys of the chunks that a slab is cut from, in C order."""
        trailing_indices = np.ndindex(self.array.numblocks[-2:])
        return [(self.array.name, *slab.position, *trailing) for trailing in trailing_indices]

    @cached_property
    def tasks(self) -> dict[Key, Any]:
        """The graph of the array."""
        return dict(self.array.dask)

    def dependencies(self, key: Key) -> list[Key]:
        """Return the keys of the inputs of a task of the array."""
        return list(dask.core.get_dependencies(self.tasks, key) - {key})

    def can_repeat(self, key: Key) -> bool:
        """Return whether a task is one to run again, or later, under another key.

        That is not so for plain values and futures, for tasks that use futures, for the set-up
        that all chunks share, or for the tasks of a rechunking that the scheduler organises.
        """
        if key in self._fixed_keys:
            return False
        value = self.tasks[key]
        if not (dask.core.istask(value) or self.dependencies(key)):
            return False
        inputs = getattr(value, "dependencies", ())
        return all(name in self.tasks and name != key for name in inputs)

    @cached_property
    def _fixed_keys(self) -> set[Key]:
        """The tasks that both the first and the last chunk need, and those of P2P rechunking."""
        first = (self.array.name, *[0] * self.array.ndim)
        last = (self.array.name, *[count - 1 for count in self.array.numblocks])
        fixed = self._with_ancestors(first) & self._with_ancestors(last)
        for layer in self.array.dask.layers.values():
            if type(layer).__name__.startswith("P2P"):
                fixed.update(layer)
        return fixed

    def _with_ancestors(self, key: Key) -> set[Key]:
        """Return a key, and those of all tasks that it depends on, however indirectly."""
        seen = {key}
        pending = [key]
        while pending:
            new_keys = set(self.dependencies(pending.pop())) - seen
            seen |= new_keys
            pending += new_keys
        return seen

    def _slabs(self, index: tuple[int, ...], row_count: int) -> Iterator[Slab]:
        """Divide the rows of the chunks at `index` into slabs that fit in memory."""
        row_size = math.prod(self.array.shape[-2:])
        chunk_size = row_count * math.prod(self.array.chunksize[-2:])
        room = max(_SLAB_BYTES // self.array.itemsize, chunk_size)
        rows_per_slab = max(int(room // row_size), 1)
        for start in range(0, row_count, rows_per_slab):
            yield Slab(index, start, min(start + rows_per_slab, row_count))


class RowReader:
    """One pass over the rows of an array, in the order of `ChunkedRows.locations`.

    The array's own tasks could all run at once. So those behind a row that has to wait are copied
    under new keys, and the copies wait too. Within a pass no task is run twice, unless its chunk
    goes into several slabs.
    """

    def __init__(self, rows: ChunkedRows) -> None:
        self._rows = rows
        self._slabs: dict[Slab, Delayed] = {}
        self._keys_in_use: dict[Key, Key] = {}  # by the array's key: itself, or that of its copy
        self._copies: dict[Key, Task] = {}  # by the array's key

    def read(self, row: Row, after: Delayed | None) -> Delayed:
        """Return the task of a row. No new work for it starts before the task `after` has run."""
        if row.slab not in self._slabs:
            self._slabs = {row.slab: self._read_slab(row.slab, after)}
        return task(operator.getitem)(self._slabs[row.slab], row.offset)

    def _read_slab(self, slab: Slab, after: Delayed | None) -> Delayed:
        """Return the task of the rows of a slab, with one leading axis."""
        array = self._rows.array
        gate = None if after is None else after.key
        if slab.start:  # its chunks were read for an earlier slab, and were too large to keep
            self._keys_in_use.clear()
        chunk_keys = self._rows.chunk_keys(slab)
        layer = self._tasks_behind(chunk_keys, gate, slab.start)

        used_keys = [self._keys_in_use[key] for key in chunk_keys]
        name = f"slab-{tokenize(used_keys, slab.start, slab.stop)}"
        pieces = []
        for number, key in enumerate(used_keys):
            piece = (f"piece-of-{name}", number)
            layer[piece] = Task(piece, _cut_rows, TaskRef(key), slab.start, slab.stop)
            pieces.append(TaskRef(piece))
        layer[name] = Task(name, _join_pieces, array.numblocks[-1], *pieces)
        inputs: list[Any] = [array] if after is None else [array, after]
        return Delayed(name, HighLevelGraph.from_collections(name, layer, inputs))

    def _tasks_behind(
        self, chunk_keys: Sequence[Key], gate: Key | None, first_row: int
    ) -> dict[Key, Task]:
        """Choose the keys under which some chunks are computed, and return any copied tasks."""
        makes_copies = gate is not None or first_row > 0
        visited = set(chunk_keys)
        pending = list(chunk_keys)
        new_copies = []
        while pending:
            key = pending.pop()
            is_new = key not in self._keys_in_use
            can_repeat = self._rows.can_repeat(key)
            if is_new and makes_copies and can_repeat:
                self._keys_in_use[key] = f"{key_split(key)}-{tokenize(key, gate, first_row)}"
                new_copies.append(key)
            elif is_new:
                self._keys_in_use[key] = key
            if can_repeat:
                unvisited = set(self._rows.dependencies(key)) - visited
                visited |= unvisited
                pending += unvisited

        for key in new_copies:
            self._copies[key] = self._copy(key, gate)
        copied = [key for key in visited if self._keys_in_use[key] != key]
        return {self._keys_in_use[key]: self._copies[key] for key in copied}

    def _copy(self, key: Key, gate: Key | None) -> Task:
        """Return a copy of one of the array's tasks that also waits for the `gate`."""
        input_keys = sorted(self._rows.dependencies(key), key=str)
        inputs = [TaskRef(self._keys_in_use[input_key]) for input_key in input_keys]
        function = partial(_run_task, key, self._rows.tasks[key], input_keys)
        waited_for = None if gate is None else TaskRef(gate)
        return Task(self._keys_in_use[key], function, waited_for, *inputs)


def _run_task(key: Key, work: Any, input_keys: Sequence[Key], _gate: None, *inputs: Any) -> Any:
    """Run one task of a graph, given the values of its inputs."""
    graph = {name: DataNode(name, value) for name, value in zip(input_keys, inputs, strict=True)}
    (result,) = dask.core.get({**graph, key: work}, [key])
    return result


def _cut_rows(chunk: NDArray[Any], start: int, stop: int) -> NDArray[Any]:
    """Return some rows of a chunk, with one leading axis, without keeping the others in memory."""
    leading_size = math.prod(chunk.shape[:-2])
    rows = np.asarray(chunk).reshape(leading_size, *chunk.shape[-2:])
    return rows if stop - start == len(rows) else rows[start:stop].copy()


def _join_pieces(column_count: int, *pieces: NDArray[Any]) -> NDArray[Any]:
    """Join a grid of pieces, given in C order, along their last two axes."""
    if len(pieces) == 1:
        return pieces[0]
    edges = range(0, len(pieces) + 1, column_count)
    return np.block([list(pieces[start:stop]) for start, stop in itertools.pairwise(edges)])
