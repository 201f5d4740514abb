"""Overlaps writing a series file with preparing what comes next."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING

from dumpydb.model import Array
from dumpydb.storage.transaction import Transaction

if TYPE_CHECKING:
    from concurrent.futures import Future, ThreadPoolExecutor

_WORTH_A_THREAD = 2**22


class WriteBehind:
    """Appends buffers to a file. A buffer must stay as it is until the next `append` returns."""

    def __init__(self, transaction: Transaction, file: int, position: int) -> None:
        self.position = position
        self._transaction = transaction
        self._file = file
        self._thread: ThreadPoolExecutor | None = None
        self._pending: Future[None] | None = None

    def __enter__(self) -> WriteBehind:
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        interruption = None
        while self._thread is not None:  # no write may be in flight once the statement is undone
            try:
                self._thread.shutdown()
                self._thread = None
            except KeyboardInterrupt as caught:
                interruption = caught
        if interruption is not None:
            raise interruption
        if error is None:
            self._finish_pending()

    def append(self, data: Array) -> None:
        self._finish_pending()
        position, self.position = self.position, self.position + len(data)
        if not self._start(len(data), self._write, data, position):
            self._write(data, position)

    def sync_meanwhile(self) -> None:
        """Spares the commit most of its wait for the disk."""
        self._finish_pending()
        if self._transaction.store.durable:
            self._start(self.position, self._transaction.sync_file, self._file)

    def _start(self, size: int, action: Callable[..., None], *arguments: object) -> bool:
        if size < _WORTH_A_THREAD or self._transaction.control.threads == 1:
            return False
        from concurrent.futures import ThreadPoolExecutor

        self._thread = self._thread or ThreadPoolExecutor(1, "dumpydb write")
        with contextlib.suppress(RuntimeError):  # no thread to be had
            self._pending = self._thread.submit(action, *arguments)
        return self._pending is not None

    def _finish_pending(self) -> None:
        pending, self._pending = self._pending, None
        if pending is not None:
            pending.result()

    def _write(self, data: Array, position: int) -> None:
        self._transaction.write_file(self._file, data, position)
        self._transaction.start_syncing(self._file, len(data))
