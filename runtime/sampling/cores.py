"""How many threads this process can keep busy."""

import contextlib
import functools
import math
import os
import time
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

# Where a control group states its quota and its period: in version 2, and in version 1.
_QUOTA_FILES = ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")
_TRUSTED = 10.0  # seconds for which a quota is taken to hold


def all_cores(root: Path = Path("/")) -> int:
    """The cores that it may run on, or a container's quota if that is less. Linux's files are under `root`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _least_quota(root, int(time.monotonic() / _TRUSTED)) or cores)


@functools.lru_cache(maxsize=1)
def _least_quota(root: Path, period: int) -> int | None:
    """Read once in each period, since reading takes as long as planning a small run does."""
    return min((quota for group in _groups(root) for quota in _quotas(group)), default=None)


def _groups(root: Path) -> Iterator[Path]:
    """The folders of our control group and of all above it. A container may see its own as the topmost."""
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            own = PurePosixPath(name.lstrip("/"))
            for mount in _mounts(root / "sys/fs/cgroup", controllers):
                yield from (mount / group for group in (own, *own.parents))


def _mounts(top: Path, controllers: str) -> list[Path]:
    """Where the groups of these controllers are, if they limit the processor. Version 2 names no controllers."""
    if not controllers:
        return [top]
    if "cpu" not in controllers.split(","):
        return []
    # The folder need not list them in the kernel's order: "cpuacct,cpu" is often mounted as "cpu,cpuacct".
    return [folder for folder in top.glob("*cpu*") if "cpu" in folder.name.split(",")]


def _quotas(group: Path) -> Iterator[int]:
    """In cores, rounded up. A group with no quota says "max" or −1."""
    for names in _QUOTA_FILES:
        with contextlib.suppress(OSError, ValueError):
            quota, period = (int(word) for name in names for word in (group / name).read_text().split())
            if quota > 0 and period > 0:
                yield math.ceil(quota / period)
