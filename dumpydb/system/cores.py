"""How many cores this process can keep busy."""

from __future__ import annotations

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def available_cores() -> int:
    """Returns how many cores this process may use, by its affinity and any cgroup's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min((cores or 1, *cgroup_quotas(Path("/"))))


@functools.cache
def cgroup_quotas(root: Path) -> tuple[int, ...]:
    """Returns the CPU quota, in whole cores, of each cgroup that limits this process.

    Threads beyond a container's quota would only get it throttled. `root` is the file system's.
    """
    quotas = []
    for group in _cgroups(root):
        with contextlib.suppress(OSError, ValueError, ZeroDivisionError):  # "max" is no quota
            if (group / "cpu.max").exists():
                quota, period = (group / "cpu.max").read_text().split()
            else:
                quota, period = (
                    (group / f"cpu.cfs_{name}_us").read_text() for name in ("quota", "period")
                )
            if int(quota) > 0:
                quotas.append(math.ceil(int(quota) / int(period)))
    return tuple(quotas)


def _cgroups(root: Path) -> Iterator[Path]:
    """Yields the directories of this process's CPU cgroups, of version 1 or 2, and their parents.

    A container may see its own cgroup as the top one.
    """
    try:
        lines = os.fsdecode((root / "proc/self/cgroup").read_bytes()).splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers or "cpu" in controllers.split(","):
            group = PurePosixPath(name.lstrip("/"))
            for mount in {controllers, "cpu"} if controllers else [""]:
                yield from (root / "sys/fs/cgroup" / mount / up for up in (group, *group.parents))
