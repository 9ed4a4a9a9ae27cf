"""Choosing between this machine's cores and a cluster."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from xmodal.core.compiled.compiling import Watcher
from xmodal.core.threads import reserve_threads
from xmodal.engine.local import Executor
from xmodal.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

MAX_WORKERS = 1024


@contextlib.contextmanager
def open_executor(
    scheduler: str | None,
    workers: int | None,
    say: Callable[[str], None],
    on_compiling: Watcher | None = None,
) -> Iterator[Executor]:
    """Yield the executor of a run, with the libraries' own threads limited to suit it.

    It is the first there is of: the cluster at the address `scheduler`, so many `workers` among
    this machine's cores, the active dask client, and all cores. `say` shows a line of progress,
    and `on_compiling` is told when a cluster's worker compiles a kernel.
    """
    if workers is not None and (scheduler or not 1 <= workers <= MAX_WORKERS):
        raise InputError(
            f"workers must be 1 or more and at most {MAX_WORKERS}, and cannot be given with a "
            "scheduler"
        )
    client = None if scheduler or workers else active_client()
    with contextlib.ExitStack() as stack:
        # dask supplies the one level of threading.
        stack.enter_context(threadpool_limits(1, user_api="blas"))
        if scheduler or client:
            from xmodal.engine.cluster import ClusterExecutor, connect  # slow to import

            if scheduler:
                client = stack.enter_context(connect(scheduler))
            assert client is not None
            executor = ClusterExecutor(client, say, on_compiling)
            yield stack.enter_context(contextlib.closing(executor))
        else:
            cores = workers or CPU_COUNT
            reserve_threads(cores)
            stack.enter_context(threadpool_limits(cores, user_api="openmp"))
            yield Executor(cores)


def active_client() -> "Client | None":
    """Return the active dask client, if any. There is none unless `distributed` is imported."""
    with contextlib.suppress(KeyError, ValueError):
        return sys.modules["distributed"].get_client()
    return None
