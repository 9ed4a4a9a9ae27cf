"""How much memory this process may use."""

import contextlib
import os
import socket
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

_CGROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def machine_memory() -> int:
    """The least limit in bytes that the machine, a container, a batch system or `ulimit` sets."""
    limits = psutil.virtual_memory().total, *_cgroup_limits(), *_resource_limits(), _slurm_limit()
    return int(min(limit for limit in limits if limit > 0))


def memory_and_job() -> tuple[int, str]:
    """That limit, and a name for all processes that share it if it is a batch job's."""
    job = os.environ.get("SLURM_JOB_ID", "")
    is_shared = job and machine_memory() in (*_cgroup_limits(), _slurm_limit())
    return machine_memory(), f"{socket.gethostname()} {job}" if is_shared else ""


def _cgroup_limits() -> Iterator[int]:
    """Those of this process's group and of all above it: SLURM limits the job, not the step."""
    groups = [Path()]
    with contextlib.suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups += Path(name.lstrip("/"), "itself").parents
    for group in groups:
        files = [_CGROUPS / group / name for name in ("memory.max", "memory.high")]
        for file in (*files, _CGROUPS / "memory" / group / "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                yield int(file.read_text())


def _resource_limits() -> Iterator[int]:
    if sys.platform != "win32":
        import resource

        for kind in (resource.RLIMIT_RSS, resource.RLIMIT_AS, resource.RLIMIT_DATA):
            yield from resource.getrlimit(kind)


def _slurm_limit() -> int:
    """What the job has asked for, which a site may enforce by watching it."""

    def number(name: str) -> int:
        return int(text) if (text := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0

    return 2**20 * (number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE"))
