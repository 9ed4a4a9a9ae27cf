"""The results of a step within a run, which pass through the store and never through the graph."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed, delayed
from numpy.typing import NDArray

from xmodal.core.digest import digest
from xmodal.core.types import Arrays
from xmodal.engine.cache import active_cache
from xmodal.engine.checkpoints import Checkpoints
from xmodal.engine.results import StepResults, Stream
from xmodal.engine.tasks import call
from xmodal.storage.folder import for_each


@dataclass(frozen=True)
class SavedResults(StepResults):
    """Results that are saved by the task that makes them, and loaded by those that need them.

    Attributes
    ----------
    stage
        The name of the step's folder of checkpoints.
    large_stage
        The name of the folder of the step's `large_array`; empty if there is none.
    large_array, is_rounded, is_split, unrounded_array
        The step's `large_array`, `rounded`, `is_split` and `unrounded_array`.
    """

    checkpoints: Checkpoints
    stage: str
    large_stage: str
    large_array: str
    is_rounded: bool
    is_split: bool
    unrounded_array: str = ""

    def compute_and_save(
        self, *arguments: Any, function: Callable[..., Iterable[Arrays]], items: Sequence[str]
    ) -> None:
        """Compute a batch of `items`, and save each result as soon as `function` yields it.

        The `arguments` are the value of each item, and then the inputs that all share. They come
        one by one since dask is slow with tasks within a list.
        """
        values = arguments[: len(items)]
        inputs = arguments[len(items) :]
        results = iter(function(values, *inputs))
        for item in items:
            arrays = dict(next(results))
            if self.is_rounded:
                arrays = _in_single_precision(arrays, but=self.unrounded_array)
            self._save(item, arrays)
            del arrays  # before the next result is made

    def groups(self, items: Sequence[str]) -> list[list[str]]:
        return [list(items)]

    def load(self, items: Sequence[str]) -> Delayed:
        load_all = partial(for_each, partial(self.checkpoints.load, self.stage), items)
        return delayed(load_all)(dask_key_name=f"load-{digest(self.stage, items)}")

    def streams(self, items: Sequence[str]) -> list[Delayed]:
        names = active_cache().scatter(np.array(items))  # too many for the graph
        stage = self.large_stage or self.stage
        return [call(_CheckpointStream, self.checkpoints, stage, names, is_split=self.is_split)]

    def stream(self, *items: str) -> Stream:
        stage = self.large_stage or self.stage
        return _CheckpointStream(self.checkpoints, stage, items, is_split=self.is_split)

    def _save(self, item: str, arrays: dict[str, Any]) -> None:
        """Save one result, and take out of `arrays` those that get files of their own.

        The item's main file is written last, since it marks the item as finished.
        """
        if self.large_stage:
            name = self.large_array
            self.checkpoints.save(self.large_stage, item, {name: arrays.pop(name)})
        if self.is_split:
            for name in list(arrays):
                self.checkpoints.save_part(self.stage, item, name, arrays.pop(name))
        self.checkpoints.save(self.stage, item, arrays)


class _CheckpointStream:
    """A `Stream` of checkpoints, which are read one at a time, as often as they are asked for.

    It is not a dataclass, since dask would search one for tasks.
    """

    def __init__(
        self, checkpoints: Checkpoints, stage: str, items: Sequence[str], *, is_split: bool
    ) -> None:
        self.checkpoints = checkpoints
        self.stage = stage
        self.items = items
        self.is_split = is_split

    def __iter__(self) -> Iterator[tuple[str, Callable[[str], Any]]]:
        return ((item, partial(self._read, item)) for item in self.items)

    def _read(self, item: str, name: str) -> NDArray[Any]:
        if self.is_split:
            return self.checkpoints.load_part(self.stage, item, name)
        return self.checkpoints.load(self.stage, item, remember=False)[name]


def _in_single_precision(arrays: Arrays, *, but: str) -> dict[str, NDArray[Any]]:
    return {
        name: array if name == but else array.astype(np.float32, copy=False)
        for name, array in arrays.items()
    }
