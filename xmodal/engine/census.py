"""Finding out which workers a cluster has now, and checking that each can work for a run."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from distributed import Client

from xmodal.engine.lease import Lease, is_held
from xmodal.engine.local import WorkerSize
from xmodal.engine.memory import MemoryLimit, machine_memory, process_memory_limit
from xmodal.engine.release import LOADED_RELEASE, Release, describe_mismatch
from xmodal.errors import InputError, StorageError
from xmodal.storage.folder import Folder


class WorkerCensus:
    """Counts the workers of a client, and checks each one the first time that it is seen."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._limits: dict[str, MemoryLimit] = {}  # by the address of each worker seen so far
        self._lease: Lease | None = None

    def require_store(self, lease: Lease) -> None:
        """Make later counts refuse any worker that does not see the store of `lease`."""
        self._lease = lease
        self._limits = {}  # so that all workers count as new

    def count(self) -> list[WorkerSize]:
        """Return the size of each worker, or raise an `InputError` if a new one is unfit."""
        if self._client.status != "running":
            raise ConnectionError("the connection to the dask scheduler is lost")
        workers = self._client.scheduler_info(n_workers=-1)["workers"]
        newcomers = [address for address in workers if address not in self._limits]
        if newcomers:
            self._admit(newcomers)

        workers_per_job = Counter(self._limits[address].job for address in workers)
        sizes = []
        for address, info in workers.items():
            limit, job = self._limits[address]
            if job:
                limit //= workers_per_job[job]
            sizes.append(WorkerSize(info["nthreads"], min(info["memory_limit"] or limit, limit)))
        return sizes

    def _admit(self, addresses: Sequence[str]) -> None:
        """Check new workers, and ask them for the memory limits that dask does not know."""
        self._check_releases(addresses)
        limits = self._ask(addresses, process_memory_limit)
        for address in addresses:
            self._limits[address] = limits.get(address) or MemoryLimit(machine_memory(), job="")
        if self._lease:
            lease = self._lease
            arguments = lease.folder, str(lease.number), lease.token
            for address, fault in self._ask(list(limits), find_store_fault, *arguments).items():
                if fault:
                    raise InputError(f"the worker at {address} {fault}")

    def _check_releases(self, addresses: Sequence[str]) -> None:
        """Raise an `InputError` if a worker has loaded other code than this process has."""

        # A nested function travels by value, so this one runs whatever release the worker has.
        def report_release() -> tuple[str, ...]:
            from importlib.metadata import version

            try:
                from xmodal.engine.release import LOADED_RELEASE
            except ImportError:  # an earlier release, or none, in which case `version` raises too
                return version("xmodal"), "unknown"
            return tuple(LOADED_RELEASE)

        for address, answer in self._ask(addresses, report_release).items():
            mismatch = describe_mismatch(Release(*answer), LOADED_RELEASE)
            if mismatch:
                raise InputError(f"the worker at {address} {mismatch}")

    def _ask(
        self, addresses: Sequence[str], function: Callable[..., Any], *arguments: Any
    ) -> dict[str, Any]:
        """Call `function` on workers, and return the answers by address.

        A worker may leave at any time, so those that fail are left out, unless they lack a module.
        """
        replies = self._client.run(function, *arguments, workers=list(addresses), on_error="return")
        answers = {}
        for address, reply in replies.items():
            if isinstance(reply, ImportError):
                raise reply
            if not isinstance(reply, Exception):
                answers[address] = reply
        return answers


def find_store_fault(leases: Folder, name: str, token: str) -> str | None:
    """On a worker: return why it cannot see the lease file `name` of a run, or None if it can."""
    try:
        if is_held(leases, name, token):
            return None
    except StorageError as error:
        return f"{error}; give it the same storage settings and credentials"
    return "does not see the store; put that in object storage or on a disk that all share"
