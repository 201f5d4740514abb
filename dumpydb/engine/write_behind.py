"""Overlaps writing a series file with preparing what comes next."""

from __future__ import annotations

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
        if len(data) < _WORTH_A_THREAD or self._transaction.control.threads == 1:
            return self._write(data, position)
        from concurrent.futures import ThreadPoolExecutor

        self._thread = self._thread or ThreadPoolExecutor(1, "dumpydb write")
        try:
            self._pending = self._thread.submit(self._write, data, position)
        except RuntimeError:  # no thread to be had
            self._write(data, position)
        return None

    def _finish_pending(self) -> None:
        pending, self._pending = self._pending, None
        if pending is not None:
            pending.result()

    def _write(self, data: Array, position: int) -> None:
        self._transaction.write_file(self._file, data, position)
        self._transaction.start_syncing(self._file, len(data))
