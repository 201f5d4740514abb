"""What a running statement may use, and how it is watched and stopped."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, field

from dumpydb.errors import OperationalError

DEFAULT_MEMORY_LIMIT = 4 * 2**30
MAX_THREADS = 256


def available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MAX_THREADS)


@dataclass
class Control:
    """One connection's limits, cancel flag and progress listener."""

    threads: int = field(default_factory=available_cores)
    memory_limit: int = DEFAULT_MEMORY_LIMIT
    on_progress: Callable[[str, float], None] | None = None  # the task, and its share done
    cancelled: bool = False

    @property
    def buffer_bytes(self) -> int:
        """The size of one working buffer; a statement holds a few at a time."""
        return max(2**16, min(self.memory_limit // 8, 2**28))

    def poll(self) -> None:
        if self.cancelled:
            raise OperationalError("The statement was interrupted.")

    def report(self, task: str, share_done: float) -> None:
        self.poll()
        if self.on_progress is not None:
            self.on_progress(task, share_done)
