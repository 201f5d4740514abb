"""How many cores this process can keep busy."""

from __future__ import annotations

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min((cores or 1, *cgroup_quotas(Path("/"))))


@functools.cache
def cgroup_quotas(root: Path) -> tuple[int, ...]:
    """In whole cores. Threads beyond a container's quota would only get it throttled."""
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
    """Ours and those above it, of version 2 or 1. A container may see its own as the top one."""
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
