"""Locks between threads and processes. `flock` ends with its holder, so none is ever stale."""

from __future__ import annotations

import fcntl
import os
import threading
import time
from collections.abc import Callable
from pathlib import Path

from dumpydb.errors import OperationalError

WRITER_LOCK = "dumpydb.lock"
_RETRY_SECONDS = 0.002


def _try_flock(descriptor: int, mode: int) -> bool:
    try:
        fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


class WriterLock:
    """One writer at a time. LMDB's own lock has no timeout, and covers only one commit.

    The file's first byte says whether its last holder may have left something behind.
    """

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._descriptor = os.open(directory / WRITER_LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        self._mutex = threading.Lock()
        self._holder: object | None = None
        self._held_briefly = False

    def try_acquire(self, holder: object, briefly: bool = False) -> bool:
        """`briefly` marks housekeeping, which this process's other writers always wait out."""
        with self._mutex:
            if self._holder is not None:
                return False
            # Claimed first, so that `release` undoes an acquisition cut short by Ctrl-C.
            self._holder, self._held_briefly = holder, briefly
            if not _try_flock(self._descriptor, fcntl.LOCK_EX):
                self._holder = None
            return self._holder is holder

    def acquire(
        self, holder: object, timeout: float, poll: Callable[[], None], briefly: bool = False
    ) -> None:
        deadline = time.monotonic() + timeout
        while not self.try_acquire(holder, briefly):
            poll()
            if self._holder is not None and self._held_briefly:
                deadline = max(deadline, time.monotonic() + 10 * _RETRY_SECONDS)
            if time.monotonic() >= deadline:
                raise OperationalError(
                    f"The database {self._directory} is locked: another connection was still "
                    f"writing after {timeout:g} s. Try again, or connect with a longer timeout."
                )
            time.sleep(_RETRY_SECONDS)

    def release(self, holder: object) -> None:
        if self._holder is holder:
            if self._descriptor >= 0:
                fcntl.flock(self._descriptor, fcntl.LOCK_UN)
            self._holder = None

    @property
    def untidy(self) -> bool:
        return os.pread(self._descriptor, 1, 0) != b"0"

    @untidy.setter
    def untidy(self, value: bool) -> None:
        os.pwrite(self._descriptor, b"1" if value else b"0", 0)

    def close(self) -> None:
        """Closing without unlocking leaves a forked parent's lock as it is."""
        descriptor, self._descriptor, self._holder = self._descriptor, -1, None
        if descriptor >= 0:
            os.close(descriptor)


class Presence:
    """A shared lock on the directory, held by every process that has the database open."""

    def __init__(self, directory: Path) -> None:
        self._descriptor = os.open(directory, os.O_RDONLY)
        self.share()

    def share(self) -> None:
        fcntl.flock(self._descriptor, fcntl.LOCK_SH)

    def try_to_be_alone(self) -> bool:
        """Call `share` afterwards, whatever the outcome."""
        return _try_flock(self._descriptor, fcntl.LOCK_EX)

    def close(self) -> None:
        os.close(self._descriptor)
