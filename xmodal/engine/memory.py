"""How much memory this process may use."""

import contextlib
import os
import socket
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import psutil

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_CGROUPS_OF_PROCESS = Path("/proc/self/cgroup")

_SLURM_UNIT = 2**20  # bytes


class MemoryLimit(NamedTuple):
    """The memory limit of a process in bytes.

    If it is the limit of a batch job, `job` is a name for all processes that share it; otherwise
    `job` is empty.
    """

    limit: int
    job: str


def machine_memory() -> int:
    """Return the lowest limit, in bytes, of the machine, a container, SLURM and `ulimit`."""
    limits = [psutil.virtual_memory().total, *_cgroup_limits(), *_resource_limits(), _slurm_limit()]
    return int(min(limit for limit in limits if limit > 0))


def process_memory_limit() -> MemoryLimit:
    """Return the limit of `machine_memory`, with the batch job whose processes share it."""
    limit = machine_memory()
    job_id = os.environ.get("SLURM_JOB_ID", "")
    if job_id and limit in (*_cgroup_limits(), _slurm_limit()):
        return MemoryLimit(limit, job=f"{socket.gethostname()} {job_id}")
    return MemoryLimit(limit, job="")


def _cgroup_limits() -> Iterator[int]:
    """Yield the memory limits of all control groups that this process is in."""
    for group in _memory_cgroups():
        files = (
            _CGROUP_ROOT / group / "memory.max",  # cgroups v2
            _CGROUP_ROOT / group / "memory.high",
            _CGROUP_ROOT / "memory" / group / "memory.limit_in_bytes",  # cgroups v1
        )
        for file in files:
            with contextlib.suppress(OSError, ValueError):  # no such file, or it says "max"
                yield int(file.read_text())


def _memory_cgroups() -> list[Path]:
    """Return this process's control group and all above it: SLURM limits the job, not the step."""
    groups = [Path()]
    with contextlib.suppress(OSError):
        for line in _CGROUPS_OF_PROCESS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                group = Path(name.lstrip("/"))
                groups += [group, *group.parents]
    return groups


def _resource_limits() -> Iterator[int]:
    """Yield the soft and the hard limits of `ulimit`; they are negative where there is none."""
    if sys.platform != "win32":
        import resource

        for kind in (resource.RLIMIT_RSS, resource.RLIMIT_AS, resource.RLIMIT_DATA):
            yield from resource.getrlimit(kind)


def _slurm_limit() -> int:
    """Return the bytes that a SLURM job has asked for, or 0. A site may enforce it by watching."""
    per_node = _slurm_number("MEM_PER_NODE")
    if not per_node:
        per_node = _slurm_number("MEM_PER_CPU") * _slurm_number("CPUS_ON_NODE")
    return _SLURM_UNIT * per_node


def _slurm_number(name: str) -> int:
    text = os.environ.get(f"SLURM_{name}", "")
    return int(text) if text.isdecimal() else 0
