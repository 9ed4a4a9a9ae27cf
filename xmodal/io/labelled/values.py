"""The values of one sky in a stack of skies, which are found at once and read within tasks."""

import itertools
import uuid
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.local import get_sync
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key
from numpy.typing import NDArray

from xmodal.io.labelled.graphs import Graph, SharedInput, divide_graph

Item = TypeVar("Item")

_GROUP_BYTES = 2**27  # the most that is read ahead, which is dask's usual size of a chunk


class PlaneChoice(NamedTuple):
    """One plane of every sky: a map, a set of a_ℓm, or the labels of their pixels or multipoles.

    Attributes
    ----------
    array
        Its first axes are those that count the skies, with length 1 where all have the same values.
    component
        The index along the next axis, after which come those of the plane itself.
    """

    array: da.Array
    component: int


class _Piece(NamedTuple):
    """A part of a plane: the `key` of its chunk, its `indices` there, and its `place` here."""

    key: Key
    indices: tuple[int, ...]
    place: tuple[slice, ...]


class _Plane(NamedTuple):
    """The shape and the type of one plane of one sky, and the pieces that it is made of."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    pieces: tuple[_Piece, ...]


@dataclass(frozen=True, eq=False)
class SkyValues:
    """The recipe for the planes of one sky.

    Attributes
    ----------
    chunk
        A name that only skies in the same chunks have in common.
    tasks
        The part of the stack's graph that is computed when the sky is read.
    inputs
        The nodes that those tasks refer to, by key. A pickled copy has none: see `with_inputs`.
    loaded
        The planes themselves, if they have been read ahead.
    """

    planes: tuple[_Plane, ...]
    chunk: str
    tasks: Graph
    inputs: Mapping[Key, SharedInput] = field(default_factory=dict)
    loaded: Sequence[NDArray[Any]] = ()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"inputs": {}}

    @property
    def size_in_bytes(self) -> int:
        """The memory that all planes take together."""
        return sum(int(np.prod(plane.shape)) * plane.dtype.itemsize for plane in self.planes)

    def with_inputs(self, results: Mapping[Key, Any]) -> "SkyValues":
        """Return the recipe with the `results` of its `inputs` filled in, as a worker needs it."""
        nodes = {key: DataNode(key, result) for key, result in results.items()}
        return replace(self, tasks=self.tasks | nodes, inputs={})

    def read(self, numbers: Sequence[int]) -> list[NDArray[Any]]:
        """Return the planes with these `numbers`. The caller must not change them."""
        if self.loaded:
            return [self.loaded[number] for number in numbers]
        return self._compute([self.planes[number] for number in numbers])

    def _compute(self, planes: Sequence[_Plane]) -> list[NDArray[Any]]:
        """Compute some planes in this thread. A chunk is freed as soon as its pieces are copied."""
        recipe = self
        if self.inputs:
            results = dask.compute(*(shared.task for shared in self.inputs.values()))
            recipe = self.with_inputs(dict(zip(self.inputs, results, strict=True)))

        outputs = [np.empty(plane.shape, plane.dtype) for plane in planes]
        copies_by_chunk = defaultdict(list)
        for plane, output in zip(planes, outputs, strict=True):
            for piece in plane.pieces:
                copies_by_chunk[piece.key].append((piece, output))
        copying: Graph = {}
        for key, copies in copies_by_chunk.items():
            name = f"copy-{uuid.uuid4().hex}"
            copying[name] = Task(name, _ChunkCopier(copies), TaskRef(key))
        # Without callbacks, since those of the user's progress bars are for the outer computation.
        get_sync(recipe.tasks | copying, list(copying), callbacks=())
        return outputs


@dataclass(frozen=True)
class _ChunkCopier:
    """A function that copies pieces of a chunk into the planes that they belong to."""

    copies: Sequence[tuple[_Piece, NDArray[Any]]]

    def __call__(self, chunk: Any) -> None:
        values = np.asanyarray(chunk)
        for piece, output in self.copies:
            part = values[piece.indices]
            unobserved = np.nan if output.dtype.kind in "fc" else 0
            output[piece.place] = np.ma.filled(part, unobserved)


def in_groups(
    items: Iterable[Item], values_of: Callable[[Item], Sequence[SkyValues]]
) -> Iterator[list[Item]]:
    """Yield runs of consecutive `items` whose values lie in the same chunks, and fit in memory."""
    for chunks, run in itertools.groupby(
        items, lambda item: [sky.chunk for sky in values_of(item)]
    ):
        members = list(run)
        size = sum(sky.size_in_bytes for sky in values_of(members[0]))
        count = max(_GROUP_BYTES // size, 1) if chunks else len(members)
        for start in range(0, len(members), count):
            yield members[start : start + count]


def read_together(skies: Sequence[SkyValues]) -> list[SkyValues]:
    """Return skies of one `chunk` with their planes loaded, which reads that chunk only once."""
    planes = iter(skies[0]._compute([plane for sky in skies for plane in sky.planes]))
    return [replace(sky, loaded=list(itertools.islice(planes, len(sky.planes)))) for sky in skies]


def split_into_skies(choices: Sequence[PlaneChoice], shape: tuple[int, ...]) -> list[SkyValues]:
    """Return the recipe of each sky in a stack of this `shape`, in C order. Nothing is read."""
    graph: Graph = {}
    for array in {choice.array.name: choice.array for choice in choices}.values():
        graph.update(array.__dask_graph__())

    planes_by_sky = []
    chunk_by_sky = []
    keys_by_chunk: dict[Hashable, list[Key]] = {}
    for position in np.ndindex(shape):
        planes = tuple(_locate_plane(choice, position) for choice in choices)
        chunk = tuple(plane.pieces[0].key for plane in planes)
        planes_by_sky.append(planes)
        chunk_by_sky.append(chunk)
        if chunk not in keys_by_chunk:
            keys_by_chunk[chunk] = [piece.key for plane in planes for piece in plane.pieces]

    divided = divide_graph(graph, keys_by_chunk)
    names = {chunk: uuid.uuid4().hex for chunk in divided}
    return [
        SkyValues(planes, names[chunk], divided[chunk].tasks, divided[chunk].inputs)
        for planes, chunk in zip(planes_by_sky, chunk_by_sky, strict=True)
    ]


def as_chunks_of_one_sky(values: NDArray[Any], sky_axis_count: int) -> da.Array:
    """Wrap an array in memory as a dask array with one chunk for each sky, without copying it."""
    name = f"array-{tokenize(values)}"
    sky_shape = values.shape[:sky_axis_count]
    other_shape = values.shape[sky_axis_count:]
    graph: Graph = {}
    for position in np.ndindex(sky_shape):
        view = values[tuple(slice(index, index + 1) for index in position)]
        graph[(name, *position, *(0 for _ in other_shape))] = view
    chunks = (*((1,) * length for length in sky_shape), *((length,) for length in other_shape))
    return da.Array(graph, name, chunks, dtype=values.dtype)


def _locate_plane(choice: PlaneChoice, position: tuple[int, ...]) -> _Plane:
    """Find the pieces of one plane of the sky at this `position` in the stack."""
    array = choice.array
    lengths = array.shape[: len(position)]
    indices = [min(index, length - 1) for index, length in zip(position, lengths, strict=True)]
    chunk_numbers = []
    indices_in_chunk = []
    for index, chunk_lengths in zip([*indices, choice.component], array.chunks, strict=False):
        starts = np.cumsum([0, *chunk_lengths])
        number = int(np.searchsorted(starts, index, side="right")) - 1
        chunk_numbers.append(number)
        indices_in_chunk.append(int(index - starts[number]))

    plane_chunks = array.chunks[len(chunk_numbers) :]
    pieces = []
    for spans in itertools.product(*map(_numbered_spans, plane_chunks)):
        key = (array.name, *chunk_numbers, *(number for number, _ in spans))
        pieces.append(_Piece(key, tuple(indices_in_chunk), tuple(span for _, span in spans)))
    return _Plane(array.shape[len(chunk_numbers) :], array.dtype, tuple(pieces))


def _numbered_spans(chunk_lengths: Sequence[int]) -> Iterator[tuple[int, slice]]:
    """Yield the number of each chunk along an axis, and the part of the axis that it covers."""
    start = 0
    for number, length in enumerate(chunk_lengths):
        yield number, slice(start, start + length)
        start += length
