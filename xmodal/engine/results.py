"""How later steps get at the results of a step, and its form outside a run."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from dask.delayed import Delayed

from xmodal.core.types import Arrays
from xmodal.engine.tasks import task

Stream = Iterable[tuple[str, Callable[[str], Any]]]
"""Pairs of an item's name and a function that reads one array of its result, by name.

Nothing is read until that function is called, so a task can go through more than fits in memory.
"""


class StepResults(ABC):
    """The lazy results of the items of a step."""

    @abstractmethod
    def groups(self, items: Sequence[str]) -> list[list[str]]:
        """Split `items`, in order, into groups whose results become available together."""

    @abstractmethod
    def load(self, items: Sequence[str]) -> Delayed:
        """Return the task of a list of the items' results, without the step's `large_array`."""

    @abstractmethod
    def streams(self, items: Sequence[str]) -> list[Delayed]:
        """Return tasks of `Stream`s, which together hold all `items` in order.

        If the step keeps an array apart, that is the one to read from them.
        """

    @abstractmethod
    def stream(self, *items: str) -> Any:
        """Return one `Stream`, or its task, of a few items that are in one of the `groups`."""


@dataclass(frozen=True)
class LazyResults(StepResults):
    """Results that are not saved, and are computed as part of any graph that uses them.

    Attributes
    ----------
    batch_tasks
        For each item, the task of its batch, which gives the batch's results by item.
    large_array
        The name of the array that `load` leaves out, if any.
    """

    batch_tasks: Mapping[str, Delayed]
    large_array: str

    def groups(self, items: Sequence[str]) -> list[list[str]]:
        """Split `items` wherever the next one is in another batch."""
        groups: list[list[str]] = []
        for item in items:
            if not groups or self.batch_tasks[groups[-1][0]] is not self.batch_tasks[item]:
                groups.append([])
            groups[-1].append(item)
        return groups

    def load(self, items: Sequence[str]) -> Delayed:
        lists = [
            task(_select)(self.batch_tasks[group[0]], group, self.large_array)
            for group in self.groups(items)
        ]
        return task(concatenate)(*lists)

    def streams(self, items: Sequence[str]) -> list[Delayed]:
        return [self.stream(*group) for group in self.groups(items)]

    def stream(self, *items: str) -> Delayed:
        return task(_stream)(self.batch_tasks[items[0]], items)

    @property
    def tasks(self) -> list[Delayed]:
        """The task of each batch, once."""
        return list({work.key: work for work in self.batch_tasks.values()}.values())

    def without(self, name: str) -> "LazyResults":
        """Return these results without the array of this `name`."""
        return self.with_tasks(lambda work: task(_without)(work, name))

    def plus(self, other: "LazyResults") -> "LazyResults":
        """Return the sum of these results and `other` ones of the same items and batches."""
        sums: dict[str, Delayed] = {}
        for group in self.groups(list(self.batch_tasks)):
            total = task(add_results)(self.batch_tasks[group[0]], other.batch_tasks[group[0]])
            sums |= dict.fromkeys(group, total)
        return LazyResults(sums, self.large_array)

    def with_tasks(self, change: Callable[[Delayed], Delayed]) -> "LazyResults":
        """Return these results with `change` applied to the task of each batch."""
        changed = {work.key: change(work) for work in self.tasks}
        tasks = {item: changed[work.key] for item, work in self.batch_tasks.items()}
        return LazyResults(tasks, self.large_array)


def add_results(first: Mapping[str, Arrays], second: Mapping[str, Arrays]) -> dict[str, Arrays]:
    """Add two results of one batch, item by item and array by array."""
    total: dict[str, Arrays] = {}
    for item, arrays in first.items():
        total[item] = {name: array + second[item][name] for name, array in arrays.items()}
    return total


def concatenate(*lists: list[Arrays]) -> list[Arrays]:
    """Join the lists of results of several batches."""
    return [arrays for results in lists for arrays in results]


def _stream(results: Mapping[str, Arrays], items: Sequence[str]) -> Stream:
    return [(item, partial(operator.getitem, results[item])) for item in items]


def _without(results: Mapping[str, Arrays], name: str) -> dict[str, Arrays]:
    return dict(zip(results, _select(results, list(results), name), strict=True))


def _select(results: Mapping[str, Arrays], items: Sequence[str], left_out: str) -> list[Arrays]:
    """Return the results of `items`, each without the array named `left_out`."""
    selected: list[Arrays] = []
    for item in items:
        selected.append({name: array for name, array in results[item].items() if name != left_out})
    return selected
