"""What a running statement may use, and how it is watched and stopped."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Protocol

from dumpydb.cores import available_cores
from dumpydb.errors import OperationalError

DEFAULT_MEMORY_LIMIT = 4 * 2**30
MAX_THREADS = 256

# Orders the starts of public calls and the interruptions, so that each stops only earlier calls.
_tick = itertools.count(1).__next__


class Unfinished(Protocol):
    def wind_up(self) -> None: ...


class PublicCall:
    """The outermost call into DumpyDB on this thread."""

    __slots__ = ("began", "unfinished")

    def __init__(self) -> None:
        self.began = _tick()
        self.unfinished: list[Unfinished] = []  # statements that have begun and not ended


current_call: ContextVar[PublicCall | None] = ContextVar("current_call", default=None)


@dataclass
class Control:
    """One connection's limits, cancel flag and progress listener."""

    threads: int = field(default_factory=lambda: min(available_cores(), MAX_THREADS))
    memory_limit: int = DEFAULT_MEMORY_LIMIT
    on_progress: Callable[[str, float], None] | None = None  # the task, and its share done
    on_calibrated: Callable[[str], None] = lambda table: None  # so that it can be stored
    cancelled: bool = False  # stops all work, until it is cleared
    _interrupted: int = 0

    @property
    def buffer_bytes(self) -> int:
        """The size of one working buffer; a statement holds a few at a time."""
        return max(2**16, min(self.memory_limit // 8, 2**28))

    def interrupt(self) -> None:
        """Stops the public calls that are running now."""
        self._interrupted = _tick()

    @property
    def must_stop(self) -> bool:
        call = current_call.get()
        return self.cancelled or (call is not None and call.began < self._interrupted)

    def poll(self) -> None:
        if self.must_stop:
            raise OperationalError("The statement was interrupted.")

    def report(self, task: str, share_done: float) -> None:
        self.poll()
        if self.on_progress is not None:
            self.on_progress(task, share_done)
