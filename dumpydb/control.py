"""What a running statement may use, and how it is watched and stopped."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field

from dumpydb.cores import available_cores
from dumpydb.errors import OperationalError

DEFAULT_MEMORY_LIMIT = 4 * 2**30
MAX_THREADS = 256

# Orders the starts of public calls and the interruptions, so that each stops only earlier calls.
tick = itertools.count(1).__next__
call_began: ContextVar[int | None] = ContextVar("call_began", default=None)


@dataclass
class Control:
    """One connection's limits, cancel flag and progress listener."""

    threads: int = field(default_factory=lambda: min(available_cores(), MAX_THREADS))
    memory_limit: int = DEFAULT_MEMORY_LIMIT
    on_progress: Callable[[str, float], None] | None = None  # the task, and its share done
    cancelled: bool = False  # stops all work, until it is cleared
    _interrupted: int = 0

    @property
    def buffer_bytes(self) -> int:
        """The size of one working buffer; a statement holds a few at a time."""
        return max(2**16, min(self.memory_limit // 8, 2**28))

    def interrupt(self) -> None:
        """Stops the public calls that are running now."""
        self._interrupted = tick()

    @property
    def must_stop(self) -> bool:
        began = call_began.get()
        return self.cancelled or (began is not None and began < self._interrupted)

    def poll(self) -> None:
        if self.must_stop:
            raise OperationalError("The statement was interrupted.")

    def report(self, task: str, share_done: float) -> None:
        self.poll()
        if self.on_progress is not None:
            self.on_progress(task, share_done)
