"""Fitting tasks into the workers' memory. Needs are in bytes."""

from collections.abc import Callable, Mapping

from xmodal.engine.local import PROCESS_BYTES, Executor
from xmodal.errors import InputError

_FATAL = 0.95  # of its memory, at which dask ends a worker


def require_memory(needs: Mapping[str, int], executor: Executor) -> None:
    """Refuse work whose largest task cannot fit. Each key says what it is, and how to shrink it."""
    cause, need = max(needs.items(), key=lambda item: item[1])
    if (need := int((PROCESS_BYTES + need) / _FATAL)) > executor.memory():
        raise InputError(
            f"a worker has {executor.memory() / 1e9:.2g} GB of memory here, but "
            f"{need / 1e9:.2g} GB are needed for {cause}, or give the workers more memory"
        )


def choose_batch(need: Callable[[int], int], most: int, executor: Executor) -> int:
    """The most items per task whose `need` of memory can be met with all slots busy.

    Where even one item needs more than a slot's share, the batch fills the slots that it takes up.
    """
    share = executor.memory_per_slot()
    room = share * min(-(-need(1) // share), executor.cores)
    return max(batch for batch in range(1, most + 1) if batch == 1 or need(batch) <= room)


def choose_threads(need: Callable[[int], int], tasks: int, executor: Executor) -> int:
    """Threads for each of so many tasks: those that would be idle, as far as memory allows."""
    share = executor.memory_per_slot()
    slots = min(max(executor.slots // tasks, -(-need(1) // share)), executor.cores)
    return max(count for count in range(1, slots + 1) if count == 1 or need(count) <= slots * share)
