"""What a running statement may use, and how it is watched and stopped."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from threading import TIMEOUT_MAX, RLock
from typing import NamedTuple, Protocol

from dumpydb.errors import OperationalError
from dumpydb.system.cores import available_cores

DEFAULT_MEMORY_LIMIT = 4 * 2**30
MAX_THREADS = 256

# Orders the starts of public calls and the interruptions, so that each stops only earlier calls.
_tick = itertools.count(1).__next__


class TimeLimit(NamedTuple):
    """How long one statement may take."""

    seconds: float

    def start(self) -> None:
        """Gives the current public call this long from now, in place of any earlier deadline."""
        if (call := current_call.get()) is not None:
            call.deadline = (
                NO_DEADLINE
                if self.seconds == math.inf
                else Deadline(self, time.monotonic() + self.seconds)
            )


class Deadline(NamedTuple):
    """When a running statement's time limit ends."""

    limit: TimeLimit
    moment: float  # by `time.monotonic`

    def check(self) -> None:
        """Raises OperationalError if the deadline has passed."""
        if self is not NO_DEADLINE and time.monotonic() >= self.moment:
            raise OperationalError(
                f"The statement was stopped at its time limit of {self.limit.seconds:g} s. "
                "Raise time_limit, or set it to 0 for no limit."
            )

    def acquire(self, lock: RLock) -> None:
        """Waits for `lock`, and raises if the deadline comes first."""
        while not lock.acquire(timeout=min(max(self.moment - time.monotonic(), 0), TIMEOUT_MAX)):
            self.check()


NO_TIME_LIMIT = TimeLimit(math.inf)
NO_DEADLINE = Deadline(NO_TIME_LIMIT, math.inf)


class Unfinished(Protocol):
    """A statement that has begun, and must be cleaned up if an exception cuts it short."""

    def wind_up(self) -> None:
        """Ends the statement, and releases what it holds."""


class PublicCall:
    """The outermost call into DumpyDB on this thread."""

    __slots__ = ("began", "deadline", "unfinished")

    def __init__(self) -> None:
        self.began = _tick()
        self.deadline: Deadline | None = None  # until it is known which time limit applies
        self.unfinished: list[Unfinished] = []  # statements that have begun and not ended


current_call: ContextVar[PublicCall | None] = ContextVar("current_call", default=None)


def current_deadline() -> Deadline:
    """Returns the deadline of the statement that this thread is running."""
    call = current_call.get()
    return (call and call.deadline) or NO_DEADLINE


@dataclass
class Control:
    """One connection's limits, cancel flag and progress listener."""

    threads: int = field(default_factory=lambda: min(available_cores(), MAX_THREADS))
    memory_limit: int = DEFAULT_MEMORY_LIMIT
    time_limit: TimeLimit = NO_TIME_LIMIT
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
        """Whether work is cancelled, or the current public call has been interrupted."""
        call = current_call.get()
        return self.cancelled or (call is not None and call.began < self._interrupted)

    def poll(self) -> None:
        """Raises if the statement has been interrupted, or has passed its time limit."""
        if self.must_stop:
            raise OperationalError("The statement was interrupted.")
        call = current_call.get()
        if call is not None and call.deadline is not NO_DEADLINE and call.deadline is not None:
            call.deadline.check()

    def report(self, task: str, share_done: float) -> None:
        """Raises as `poll` does, and otherwise tells the progress listener how far `task` is."""
        self.poll()
        if self.on_progress is not None:
            self.on_progress(task, share_done)
