"""Sizing the tasks of a step in which every task reads all of one large input."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Sweep:
    """Tasks hold many items at once, since the input is read as often as there are tasks.

    Parameters
    ----------
    sizes
        The bytes that each item takes while the input goes by.
    enough
        Bytes of items beyond which a task would save little more reading.
    readers
        The most tasks that are made just to keep workers busy.
    overhead, resident
        The further bytes that a task takes, and those that a process holds for all its tasks.
    """

    sizes: Mapping[str, int]
    enough: int
    readers: int
    overhead: int
    resident: int

    def deal(self, items: Sequence[str], slots: int, room: int) -> list[Sequence[str]]:
        """Runs of nearly equal size for so many `slots`, each within `room` bytes or one item."""
        sizes, busy = [self.sizes[item] for item in items], min(slots, self.readers)
        room = min(room, self.enough)
        count = -(-sum(sizes) // (max(room, *sizes) * busy)) * busy
        while True:
            edges = _cut_evenly(sizes, count)
            if all(b - a == 1 or sum(sizes[a:b]) <= room for a, b in itertools.pairwise(edges)):
                return [items[a:b] for a, b in itertools.pairwise(edges)]
            count += busy

    def memory(self, runs: Sequence[Sequence[str]]) -> int:
        """The bytes that the largest of these tasks takes, apart from what is resident."""
        return self.overhead + max(sum(self.sizes[item] for item in run) for run in runs)


def _cut_evenly(sizes: Sequence[int], count: int) -> list[int]:
    """The edges of at most `count` runs; an item goes to the run that its middle falls in."""
    ends = list(itertools.accumulate(sizes))
    runs = [(2 * end - own) * count // (2 * ends[-1]) for end, own in zip(ends, sizes, strict=True)]
    return [0, *(k for k in range(1, len(runs)) if runs[k] != runs[k - 1]), len(runs)]
