"""Writes to a series file on a helper thread, while the caller prepares the next buffer."""

from __future__ import annotations

import _thread
import contextlib
import functools
import threading
from collections.abc import Callable

from dumpydb.common.model import Array
from dumpydb.storage.transaction import Transaction

_WORTH_A_THREAD = 2**22
_SYNCED_AFTER = 2**26  # bytes; the drive then empties its own cache as we go, not at the commit


class _Task:
    """An action that runs at most once, on whichever thread comes to it first.

    So it does not matter whether a helper thread was refused, is late, or never runs at all.
    """

    def __init__(self, action: Callable[[], None] | None) -> None:
        self._action = action
        self._mutex = threading.Lock()
        self._failure: BaseException | None = None

    def run(self) -> None:
        """Runs the action unless it has run, and keeps any exception for `finish`."""
        with self._mutex:
            action, self._action = self._action, None
            try:
                if action is not None:
                    action()
            except BaseException as failure:
                self._failure = failure

    def start(self) -> None:
        """Tries to run the action on a new thread, and does not wait for that."""
        # Not even HelperThread's wait for it to begin is needed.
        with contextlib.suppress(RuntimeError, MemoryError):
            _thread.start_new_thread(self.run, ())

    @property
    def is_running(self) -> bool:
        return self._mutex.locked()

    def finish(self) -> None:
        """Waits for the action, or runs it here if no thread has; then raises what it raised."""
        self.run()
        failure, self._failure = self._failure, None
        if failure is not None:
            raise failure

    def abandon(self) -> None:
        """Waits for the action if it is running, or else cancels it, and drops any exception."""
        with self._mutex:
            self._action = self._failure = None


class WriteBehind:
    """Appends buffers to a series file, the large ones on a helper thread.

    A buffer must not change until the next `append` returns. Leaving the `with` block waits for
    every write.
    """

    def __init__(self, transaction: Transaction, file: int, position: int) -> None:
        self.position = position
        self._transaction = transaction
        self._file = file
        self._writing = self._syncing = _Task(None)
        self._synced = position

    def __enter__(self) -> WriteBehind:
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        try:
            if error is None:
                self._writing.finish()
                self._syncing.finish()
        finally:
            self._abandon_tasks()

    def append(self, data: Array) -> None:
        """Waits for the previous write, and then starts writing `data` at the file's end."""
        self._writing.finish()
        if self.position - self._synced >= _SYNCED_AFTER and not self._syncing.is_running:
            self.sync_meanwhile()
        position, self.position = self.position, self.position + len(data)
        if self._is_worth_a_thread(len(data)):
            self._writing = _Task(functools.partial(self._write, data, position))
            self._writing.start()
        else:
            self._write(data, position)

    def sync_meanwhile(self) -> None:
        """Starts syncing a large file on a helper thread, so that the commit waits less."""
        if self._transaction.store.durable and self._is_worth_a_thread(self.position):
            self._syncing.finish()
            self._synced = self.position
            self._syncing = _Task(functools.partial(self._transaction.sync_file, self._file))
            self._syncing.start()

    def _is_worth_a_thread(self, size: int) -> bool:
        """Returns whether writing or syncing `size` bytes should go to a helper thread."""
        return size >= _WORTH_A_THREAD and self._transaction.control.threads > 1

    def _abandon_tasks(self) -> None:
        """Cancels or waits out the write and the sync, even through Ctrl-C.

        No write may be in flight once the statement is undone.
        """
        interruption = None
        while True:
            try:
                self._writing.abandon()
                self._syncing.abandon()
                break
            except KeyboardInterrupt as caught:
                interruption = caught
        if interruption is not None:
            raise interruption

    def _write(self, data: Array, position: int) -> None:
        """Writes `data` at `position`, and has the kernel start sending a large write to disk."""
        self._transaction.write_file(self._file, data, position)
        self._transaction.start_syncing(self._file, len(data))
