"""The memory and the cores that this process may use, which may be fewer than the computer has."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import psutil

_ROOT = Path("/")
_DASK_KILLS_AT = 0.95  # of a worker's memory limit
# The files of a control group with its limit and its use, in versions 2 and 1.
_MEMORY_FILES = {"memory.max": "memory.current", "memory.limit_in_bytes": "memory.usage_in_bytes"}


class FreeMemory(NamedTuple):
    """Bytes that are left, and what the user can do to have more."""

    size: float
    remedy: str


def free_memory() -> FreeMemory:
    """What is left under the tightest limit: the computer's, container's, process's or Dask's."""
    computer = FreeMemory(psutil.virtual_memory().available, "close other programs")
    tightest = min([computer, *_container_room(), *_process_room(), *_dask_room()])
    return tightest._replace(size=max(tightest.size, 0))


def usable_cores() -> int:
    """The cores that this process may run on, or its container's share of them."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return math.ceil(min(cores, _core_quota()))


@cache
def _core_quota() -> float:
    quotas = [math.inf]
    for folder in _control_groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # no limit is written as "max" or as -1
                text = " ".join((folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                quotas += [quota / period] if quota > 0 else []
    return min(quotas)


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of the Linux control groups around this process. Docker and Slurm use them."""
    with suppress(OSError, ValueError):
        for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = Path(name.lstrip("/"))
                for part in (group, *group.parents):
                    yield _ROOT / "sys/fs/cgroup" / controllers / part


def _container_room() -> Iterator[FreeMemory]:
    for folder in _control_groups("memory"):
        for names in _MEMORY_FILES.items():
            with suppress(OSError, ValueError):
                limit, used = (int((folder / name).read_text()) for name in names)
                room = limit - used + _file_cache(folder)
                yield FreeMemory(room, "give the container or the cluster job more memory")


def _file_cache(group: Path) -> int:
    """Cached files count as used, but give way when the memory is needed."""
    with suppress(OSError, ValueError):
        sizes = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
        names = ("active_file", "inactive_file")
        return sum(int(sizes.get(f"total_{name}", sizes.get(name, 0))) for name in names)
    return 0


def _process_room() -> Iterator[FreeMemory]:
    if not psutil.LINUX:  # macOS does not enforce these limits, and Windows has none
        return
    process = psutil.Process()
    used = process.memory_info()
    for kind, size in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            yield FreeMemory(limit - size, "raise the process's memory limit (ulimit)")


def _dask_room() -> Iterator[FreeMemory]:
    if "distributed" not in sys.modules:
        return
    with suppress(ValueError):  # outside a worker
        if limit := sys.modules["distributed"].get_worker().memory_manager.memory_limit:
            room = _DASK_KILLS_AT * limit - psutil.Process().memory_info().rss
            yield FreeMemory(room, "start the Dask workers with --memory-limit 0")
