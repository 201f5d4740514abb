"""Keeps a child process to a limit of memory, also where the system does not."""

from __future__ import annotations

import contextlib
import mmap
import os
import resource
import sys
import threading
import time

OVER_THE_CAP = 86  # an exit status that Python does not use


def cap_memory(limit: int) -> None:
    """Limits this process to `limit` bytes, by an rlimit or else by a thread that watches it."""
    before = resource.getrlimit(resource.RLIMIT_DATA)[0]
    limit = limit if before == resource.RLIM_INFINITY else min(limit, before)
    with contextlib.suppress(ValueError, OSError, OverflowError):
        resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
    try:  # a system may refuse the limit, or accept it and exempt mappings
        mmap.mmap(-1, limit + mmap.PAGESIZE, flags=mmap.MAP_PRIVATE).close()
    except (OSError, OverflowError):
        return
    inherited = _peak()  # Linux counts that of the parent
    threading.Thread(target=_watch, args=[max(limit, inherited)], daemon=True).start()


def _peak() -> int:
    """Returns the most memory that this process has had resident, in bytes."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def _watch(limit: int) -> None:
    """Waits until the peak memory passes `limit`, and then ends the process with OVER_THE_CAP."""
    while _peak() <= limit:
        time.sleep(0.05)
    os._exit(OVER_THE_CAP)
