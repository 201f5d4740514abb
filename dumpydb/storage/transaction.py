"""A write transaction: the writer's lock, new blobs and appended bytes, until they are committed.

No LMDB transaction stays open. Blobs gather in memory, and past a limit are stored early, under
numbers that no root names yet; so a statement of any size is atomic, on any thread.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from dumpydb.control import Control
from dumpydb.errors import Error
from dumpydb.kernels.binding import Buffer
from dumpydb.kernels.records import start_writeback
from dumpydb.storage.blobs import HEADER_BYTES, NO_BLOB, seal
from dumpydb.storage.catalog import Root, TableRecord
from dumpydb.storage.directory import NEXT_DATA_FILE
from dumpydb.storage.disk import disk_errors, sync_data, sync_path, write_at
from dumpydb.storage.series_file import SeriesFiles
from dumpydb.storage.store import Snapshot, Store

_WRITTEN_BACK_EARLY = 2**20


class Savepoint(NamedTuple):
    next_blob: int
    freed: int


class Transaction:
    """Call `begin`, perhaps `commit`, and in any case `end`."""

    def __init__(self, store: Store, control: Control) -> None:
        self.store = store
        self.control = control
        self._lock = store.lock
        self._process = os.getpid()
        self._snapshot: Snapshot | None = None
        self._unstored: dict[int, bytes] = {}
        self._unstored_bytes = 0
        self._stored_early: set[int] = set()
        self._freed: list[int] = []
        self._descriptors: dict[int, int] = {}
        self._new_files = False
        self._untidy = False

    def begin(self, timeout: float, briefly: bool = False) -> None:
        with disk_errors("lock", self.store.path):
            self._lock.acquire(self, timeout, self.control.poll, briefly)
            if self._lock.untidy or not self.store.tidied:
                self._untidy = not tidy(self.store)
                self.store.tidied = True
            self._lock.untidy = True
        self._snapshot = Snapshot(self.store)
        self.root = self._snapshot.root
        self.files = SeriesFiles(self.store.path, self.root.database_id)
        self._next_blob = self._oldest_droppable = self.root.next_blob

    @property
    def snapshot(self) -> Snapshot:
        assert self._snapshot is not None
        return self._snapshot

    def get(self, number: int) -> memoryview:
        value = self._unstored.get(number)
        return self.snapshot.get(number) if value is None else memoryview(value)[HEADER_BYTES:]

    def _new_number(self) -> int:
        self._next_blob += 1
        return self._next_blob - 1

    def put(self, payload: Buffer) -> int:
        if self._unstored_bytes > self.control.buffer_bytes // 2:
            self._store_early()
        number = self._new_number()
        value = self._unstored[number] = seal(number, payload)
        self._unstored_bytes += len(value)
        return number

    def _store_early(self) -> None:
        self._untidy = True
        self.store.write(self._unstored, ())
        self._stored_early.update(self._unstored)
        previous, self._snapshot = self.snapshot, Snapshot(self.store)
        previous.close()
        self._unstored, self._unstored_bytes = {}, 0

    def free(self, number: int) -> None:
        if number >= self._oldest_droppable and number in self._unstored:
            self._unstored_bytes -= len(self._unstored.pop(number))
        elif number != NO_BLOB:
            self._freed.append(number)

    def keep_only(self, numbers: set[int]) -> None:
        """Frees every other blob, for when the owner of some could not be read."""
        self._freed.extend({*self.snapshot.numbers(), *self._unstored} - numbers)

    def savepoint(self) -> Savepoint:
        self._oldest_droppable = self._next_blob
        return Savepoint(self._next_blob, len(self._freed))

    def restore(self, savepoint: Savepoint) -> None:
        """Appended bytes need no undoing: the restored records do not count them."""
        self._untidy = True
        del self._freed[savepoint.freed :]
        self._oldest_droppable = savepoint.next_blob
        for number in [*self._unstored, *self._stored_early]:
            if number >= savepoint.next_blob:
                self.free(number)
        for number in [number for number in self._descriptors if number >= savepoint.next_blob]:
            os.close(self._descriptors.pop(number))
            with contextlib.suppress(OSError):
                self.files.path(number).unlink()

    def release(self, savepoint: Savepoint) -> None:
        """Forgets blobs that the statement replaced, so that a long transaction stays small."""
        freed = self._freed[savepoint.freed :]
        del self._freed[savepoint.freed :]
        self._oldest_droppable = self.root.next_blob
        for number in freed:
            self.free(number)

    def new_file(self) -> int:
        number = self._new_number()
        self._new_files = self._untidy = True
        self.write_file(number, self.files.header(number), 0, os.O_CREAT | os.O_TRUNC)
        return number

    def drop_file(self) -> None:
        """A file that the new root does not name goes after the commit."""
        self._untidy = True

    def write_file(self, number: int, data: Buffer, position: int, flags: int = 0) -> None:
        path = self.files.path(number)
        with disk_errors("write to", path):
            if number not in self._descriptors:
                self._descriptors[number] = os.open(path, os.O_WRONLY | flags, 0o666)
            write_at(self._descriptors[number], data, position)

    def reserve(self, number: int, size: int) -> None:
        """Keeps a file in one piece on the disk, though it is written out of order."""
        if hasattr(os, "posix_fallocate"):
            with disk_errors("write to", self.files.path(number)):
                os.posix_fallocate(self._descriptors[number], 0, size)

    def start_syncing(self, number: int, written: int) -> None:
        if self.store.durable and written >= _WRITTEN_BACK_EARLY:
            start_writeback(self._descriptors[number])

    def commit(self, tables: Mapping[str, int], noticeable: bool = True) -> Root:
        if self.store.durable:
            self._sync_files()
        self.control.poll()
        root = Root(self.root.database_id, self._next_blob, self.root.changes + noticeable, tables)
        self.store.write({**self._unstored, NO_BLOB: seal(NO_BLOB, root.encode())}, self._freed)
        self._close_files()
        return root

    def _sync_files(self) -> None:
        for number, descriptor in self._descriptors.items():
            with disk_errors("sync", self.files.path(number)):
                sync_data(descriptor)
        if self._new_files:
            with disk_errors("sync", self.store.path):
                sync_path(self.store.path)

    def _close_files(self) -> None:
        while self._descriptors:
            with contextlib.suppress(OSError):
                os.close(self._descriptors.popitem()[1])

    def end(self, shrink: bool = False) -> None:
        """Tidies by what is committed, so it is right however far a failed commit got."""
        try:
            untidy = self._untidy or bool(self._descriptors)
            self._close_files()
            snapshot, self._snapshot, self._unstored = self._snapshot, None, {}
            if snapshot is not None and self._process == os.getpid():
                snapshot.close()
                if not untidy or tidy(self.store):
                    with contextlib.suppress(OSError):
                        self._lock.untidy = False
                if shrink:
                    self.store.shrink()
        finally:
            self._lock.release(self)

    def __del__(self) -> None:
        self._close_files()


def tidy(store: Store) -> bool:
    """Removes what the committed root does not name. Needs the writer's lock; never raises."""
    try:
        snapshot = Snapshot(store)
        try:
            root = snapshot.root
            tables = [TableRecord.decode(snapshot.get(blob)) for blob in root.tables.values()]
            unnamed = snapshot.numbers(root.next_blob)
        finally:
            snapshot.close()
        _tidy_files(SeriesFiles(store.path, root.database_id), tables)
        if unnamed:
            store.write({}, unnamed)
    except (Error, OSError):
        return False
    return True


def _tidy_files(files: SeriesFiles, tables: Iterable[TableRecord]) -> None:
    sizes = {table.file: table.file_bytes for table in tables}
    (files.directory / NEXT_DATA_FILE).unlink(missing_ok=True)
    for number in files.numbers():
        path = files.path(number)
        if number not in sizes:
            path.unlink()
        elif path.stat().st_size > sizes[number]:
            os.truncate(path, sizes[number])
