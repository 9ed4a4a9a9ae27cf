"""Choosing between this machine's cores and a cluster."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from xmodal.core.threads import reserve_threads
from xmodal.engine.local import Executor
from xmodal.errors import InputError

MAX_WORKERS = 1024


@contextlib.contextmanager
def open_executor(
    scheduler: str | None, workers: int | None, say: Callable[[str], None]
) -> Iterator[Executor]:
    """The cluster at `scheduler`; else `workers` cores; else the active client; else all cores."""
    if workers is not None and (scheduler or not 1 <= workers <= MAX_WORKERS):
        raise InputError(
            f"workers must be 1 or more and at most {MAX_WORKERS}, and cannot be given with a "
            "scheduler"
        )
    client: Any = None if scheduler or workers else _active_client()
    with threadpool_limits(1, user_api="blas"):  # dask supplies the one level of threading
        if scheduler or client:
            from xmodal.engine.cluster import ClusterExecutor, connect  # slow to import

            with (
                connect(scheduler) if scheduler else contextlib.nullcontext(client) as own,
                contextlib.closing(ClusterExecutor(own, say)) as executor,
            ):
                yield executor
        else:
            reserve_threads(cores := workers or CPU_COUNT)
            with threadpool_limits(cores, user_api="openmp"):
                yield Executor(cores)


def _active_client() -> Any:
    with contextlib.suppress(KeyError, ValueError):
        return sys.modules["distributed"].get_client()
    return None
