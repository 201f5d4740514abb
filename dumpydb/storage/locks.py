"""Locks between threads and processes. `flock` ends with its holder, so none is ever stale."""

from __future__ import annotations

import contextlib
import fcntl
import os
import threading
import time
from collections.abc import Callable
from pathlib import Path

from dumpydb.common.control import current_deadline
from dumpydb.errors import OperationalError
from dumpydb.storage.file_names import DATA_FILE, WRITER_LOCK
from dumpydb.system.disk import open_or_create

_RETRY_SECONDS = 0.001
_UNTIDY, _WANTED = 0, 1  # the places of the lock file's two flags


class _FileLock:
    """An open descriptor of one of a database's files, on which `flock` is taken."""

    _descriptor = -1

    def __init__(self, descriptor: int, database: Path) -> None:
        self._descriptor = descriptor
        self._database = database

    def _try(self, mode: int) -> bool:
        """Tries to lock the file in this `flock` mode without waiting; returns whether it did."""
        try:
            fcntl.flock(self._descriptor, mode | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True

    def _pause(self, deadline: float, timeout: float) -> None:
        """Sleeps before the next try, or raises "database is locked" once past `deadline`."""
        if time.monotonic() >= deadline:
            raise OperationalError(
                f"The database {self._database} is locked: another connection was still "
                f"writing after {timeout:g} s. Try again, or connect with a longer timeout."
            )
        time.sleep(_RETRY_SECONDS)

    def close(self) -> None:
        """Closes the descriptor without unlocking, so that a forked parent keeps its lock."""
        descriptor, self._descriptor = self._descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)

    __del__ = close


class WriterLock(_FileLock):
    """The writer's lock, which admits one write transaction among all threads and processes.

    LMDB's own lock has no timeout, and covers only one commit.
    """

    def __init__(self, database: Path) -> None:
        path = database / WRITER_LOCK
        super().__init__(open_or_create(path, os.O_RDWR, database / DATA_FILE), database)
        self._mutex = threading.Lock()
        self._holder: object | None = None
        self._held_briefly = False

    @property
    def is_held(self) -> bool:
        """Whether some thread of this process holds the lock."""
        return self._holder is not None

    def is_held_by(self, holder: object) -> bool:
        return self._holder is holder and self._descriptor >= 0

    def _try_acquire(self, holder: object, briefly: bool) -> bool:
        """Tries once to take the lock for `holder`, and returns whether it did."""
        with self._mutex:
            if self._holder is not None:
                return False
            # Claimed first, so that `release` undoes an acquisition cut short by Ctrl-C.
            self._holder, self._held_briefly = holder, briefly
            if not self._try(fcntl.LOCK_EX):
                self._holder = None
            return self._holder is holder

    def acquire(
        self, holder: object, timeout: float, poll: Callable[[], None], briefly: bool = False
    ) -> None:
        """Takes the lock for `holder`, or raises OperationalError after `timeout` seconds.

        `poll` is called while waiting. `briefly` marks housekeeping, for which this process's other
        writers wait whatever their timeout.
        """
        deadline = time.monotonic() + timeout
        wanted = os.pread(self._descriptor, 1, _WANTED) == b"1"
        if wanted and timeout > 0:
            time.sleep(2 * _RETRY_SECONDS)  # or a writer in a tight loop would starve the others
        while not self._try_acquire(holder, briefly):
            poll()
            if self._holder is not None and self._held_briefly:
                deadline = max(deadline, time.monotonic() + 1)
            wanted = True
            self._set_wanted_flag(b"1")
            self._pause(deadline, timeout)
        if wanted:
            self._set_wanted_flag(b"0")

    def _set_wanted_flag(self, flag: bytes) -> None:
        """Writes the lock file's flag that asks the next writer to let a waiting one go first."""
        with contextlib.suppress(OSError):
            os.pwrite(self._descriptor, flag, _WANTED)

    def release(self, holder: object) -> None:
        """Releases the lock if `holder` has it, and otherwise does nothing."""
        if self.is_held_by(holder):
            fcntl.flock(self._descriptor, fcntl.LOCK_UN)
            self._holder = None

    @property
    def untidy(self) -> bool:
        """Whether a writer is at work, or the last one may have left something behind."""
        return os.pread(self._descriptor, 1, _UNTIDY) != b"0"

    @untidy.setter
    def untidy(self, value: bool) -> None:
        os.pwrite(self._descriptor, b"1" if value else b"0", _UNTIDY)


class SharedLock(_FileLock):
    """A lock on a file or a directory that many processes can hold. It needs no write access."""

    def __init__(self, path: Path, database: Path) -> None:
        super().__init__(os.open(path, os.O_RDONLY), database)

    def share(self, timeout: float) -> None:
        """Takes the lock in shared mode, waiting up to `timeout` for an exclusive holder."""
        deadline = time.monotonic() + timeout
        while not self._try(fcntl.LOCK_SH):
            current_deadline().check()
            self._pause(deadline, timeout)

    def try_to_be_alone(self) -> bool:
        """Tries to take the lock exclusively without waiting, and returns whether it did.

        A failure may lose the shared lock, so call `share` afterwards in either case.
        """
        return self._try(fcntl.LOCK_EX)

    def release(self) -> None:
        fcntl.flock(self._descriptor, fcntl.LOCK_UN)
