"""Sizing the tasks of a step in which every task reads all of one large input."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Sweep:
    """The sizes that decide the tasks of such a step.

    The input is read as often as there are tasks, so each task holds many items at once.

    Attributes
    ----------
    item_bytes
        The bytes that each item takes while the input goes by.
    enough_bytes
        The bytes of items beyond which a task would save little more reading.
    max_readers
        The most tasks that are made just to keep workers busy.
    overhead_bytes
        The bytes that a task takes besides its items.
    resident_bytes
        The bytes that a process holds once, for all its tasks.
    """

    item_bytes: Mapping[str, int]
    enough_bytes: int
    max_readers: int
    overhead_bytes: int
    resident_bytes: int

    def batches(self, items: Sequence[str], slots: int, room: int) -> list[Sequence[str]]:
        """Split `items`, in order, into few batches of nearly equal bytes, for so many threads.

        A batch holds at most `room` bytes, unless it is a single item.
        """
        sizes = [self.item_bytes[item] for item in items]
        at_once = min(slots, self.max_readers)
        room = min(room, self.enough_bytes)
        # Start from the fewest tasks that could hold all, in whole waves of `at_once`.
        bytes_per_wave = max(room, *sizes) * at_once
        waves = -(-sum(sizes) // bytes_per_wave)  # rounded up
        while True:
            spans = list(itertools.pairwise(_even_edges(sizes, waves * at_once)))
            if all(stop - start == 1 or sum(sizes[start:stop]) <= room for start, stop in spans):
                return [items[start:stop] for start, stop in spans]
            waves += 1

    def task_bytes(self, batches: Sequence[Sequence[str]]) -> int:
        """Return the bytes that the largest of `batches` takes, apart from what is resident."""
        return self.overhead_bytes + max(
            sum(self.item_bytes[item] for item in batch) for batch in batches
        )


def _even_edges(sizes: Sequence[int], count: int) -> list[int]:
    """Return the indices that split `sizes` into at most `count` parts of nearly equal sum.

    The items are laid end to end, and each goes to the part that its middle falls in.
    """
    ends = list(itertools.accumulate(sizes))
    total = ends[-1]
    parts = [(2 * end - size) * count // (2 * total) for end, size in zip(ends, sizes, strict=True)]
    starts = [index for index in range(1, len(parts)) if parts[index] != parts[index - 1]]
    return [0, *starts, len(parts)]
