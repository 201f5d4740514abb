"""A write transaction: the writer's lock, new blobs and appended bytes, until they are committed.

No LMDB transaction stays open. Blobs gather in memory, and past a limit are stored early, under
numbers that no root names yet; so a statement of any size is atomic, on any thread.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping
from typing import NamedTuple

from dumpydb.common.control import Control
from dumpydb.errors import Error, InterfaceError, OperationalError
from dumpydb.kernels.binding import Buffer
from dumpydb.kernels.mapping import start_writeback
from dumpydb.storage.blobs import HEADER_BYTES, NO_BLOB, seal
from dumpydb.storage.catalog import TableRecord
from dumpydb.storage.failures import disk_error, disk_errors
from dumpydb.storage.file_names import DATA_FILE, NEXT_DATA_FILE
from dumpydb.storage.lmdb_file.page_check import Harm
from dumpydb.storage.store import Snapshot, Store
from dumpydb.storage.tables.series_file import SeriesFiles
from dumpydb.storage.tidying import tidy
from dumpydb.system.disk import open_or_create, sync_data, sync_path, write_at

_WRITTEN_BACK_EARLY = 2**20
_MOST_OPEN_FILES = 16


class Savepoint(NamedTuple):
    """How far a transaction had got, so that `Transaction.restore` can go back there."""

    next_blob: int
    freed: int
    dropped_files: int


class Transaction:
    """The blobs and series files that one writer changes, until it commits or ends.

    Call `begin`, perhaps `commit`, and in any case `end`. Ctrl-C may cut any of them short.
    """

    def __init__(self, store: Store, control: Control) -> None:
        self._descriptors: dict[int, int] = {}
        self.store = store
        self.control = control
        self._lock = store.writer_lock()
        self._snapshot: Snapshot | None = None
        self._unstored: dict[int, bytes] = {}
        self._unstored_bytes = 0
        self._stored_early: set[int] = set()
        self._freed: list[int] = []
        self._written_files: set[int] = set()
        self._failed_syncs: dict[int, OSError] = {}
        self._dropped_files: list[int] = []
        self._new_files = False
        self._untidy = False

    def begin(self, timeout: float, briefly: bool = False, repair: bool = False) -> None:
        """Takes the writer's lock, removes what a failed writer left, and opens a snapshot.

        `timeout` and `briefly` are for `WriterLock.acquire`. `repair` first mends a damaged
        data.mdb.
        """
        with disk_errors("lock", self.store.path):
            self._lock.acquire(self, timeout, self.control.poll, briefly)
            self.store.refuse_if_replaced()
            if self._lock.untidy:
                self.store.recovered = False
            self._lock.untidy = True
        if repair:
            self._repair()
        self.store.refuse_if_unsafe_to_write()
        if not self.store.recovered:
            self.store.recover()
            self._untidy = not tidy(self.store)
        self._snapshot = Snapshot(self.store)
        self.root = self._snapshot.root
        self.files = SeriesFiles(self.store.path, self.root.database_id)
        if self._untidy:  # what could not be tidied away goes with the commit
            self._freed = self._snapshot.numbers(self.root.next_blob)
        self._next_blob = max(self._freed, default=self.root.next_blob - 1) + 1
        self._oldest_droppable = self._next_blob

    def _repair(self) -> None:
        """Replaces data.mdb with a fresh copy, if it can be read but not safely written to."""
        if self.store.worst_flaw(Harm.WRITING) is None:
            return
        try:
            if not self.store.shrink(self.control.poll):
                raise OperationalError(
                    f"The database {self.store.path} is damaged, and VACUUM cannot repair it while "
                    "others are using it. Close them first, or BACKUP TO a sound copy."
                )
        finally:
            with contextlib.suppress(OSError):
                (self.store.path / NEXT_DATA_FILE).unlink()

    @property
    def snapshot(self) -> Snapshot:
        assert self._snapshot is not None
        return self._snapshot

    def _require_lock(self) -> None:
        """Raises InterfaceError unless this transaction holds the writer's lock."""
        if not self._lock.is_held_by(self):
            raise InterfaceError("This transaction has ended, or belongs to another process.")

    def get(self, number: int) -> memoryview:
        """Returns the payload of a blob, which may be one that this transaction has added."""
        value = self._unstored.get(number)
        return self.snapshot.get(number) if value is None else memoryview(value)[HEADER_BYTES:]

    def _new_number(self) -> int:
        """Returns the next unused number for a blob or a series file."""
        self._next_blob += 1
        return self._next_blob - 1

    def put(self, payload: Buffer) -> int:
        """Adds a blob, which the commit will make part of the database, and returns its number."""
        if self._unstored_bytes > self.control.buffer_bytes // 2:
            self._store_early()
        number = self._new_number()
        value = self._unstored[number] = seal(number, payload)
        self._unstored_bytes += len(value)
        return number

    def _store_early(self) -> None:
        """Writes the blobs that are in memory to LMDB, where no root names them yet."""
        self._require_lock()
        previous, self._untidy = self.snapshot, True
        self._stored_early.update(self._unstored)
        self.store.write(self._unstored, ())
        self._snapshot = Snapshot(self.store)
        self._unstored, self._unstored_bytes = {}, 0
        previous.close()

    def _is_only_in_memory(self, number: int) -> bool:
        """Returns whether a blob is new, and has not been written to LMDB."""
        return number in self._unstored and number not in self._stored_early

    def free(self, number: int) -> None:
        """Has a blob deleted at the commit, or drops it now if no savepoint can need it."""
        if number >= self._oldest_droppable and self._is_only_in_memory(number):
            self._unstored_bytes -= len(self._unstored.pop(number))
        elif number != NO_BLOB:
            self._freed.append(number)

    def keep_only(self, numbers: set[int]) -> None:
        """Frees every blob but `numbers`, which also removes those whose owner is unknown."""
        self._freed.extend({*self.snapshot.numbers(), *self._unstored} - numbers)

    def savepoint(self) -> Savepoint:
        """Returns the transaction's present point, for `restore` or `release`."""
        self._oldest_droppable = self._next_blob
        return Savepoint(self._next_blob, len(self._freed), len(self._dropped_files))

    def restore(self, savepoint: Savepoint) -> None:
        """Goes back to `savepoint`: drops the blobs and files made since, and keeps those freed.

        Appended bytes need no undoing, since the restored records do not count them.
        """
        self._untidy |= bool(self._written_files)
        del self._freed[savepoint.freed :], self._dropped_files[savepoint.dropped_files :]
        self._oldest_droppable = savepoint.next_blob
        for number in [*self._unstored, *self._stored_early]:
            if number >= savepoint.next_blob:
                self.free(number)
        for number in [number for number in self._written_files if number >= savepoint.next_blob]:
            self._close_file(number)
            self._written_files.discard(number)
            with contextlib.suppress(OSError):
                self.files.path(number).unlink()

    def release(self, savepoint: Savepoint) -> None:
        """Gives up `savepoint`, and drops the in-memory blobs that were freed since it was taken.

        That keeps a long transaction small.
        """
        freed = self._freed[savepoint.freed :]
        dropped = set(filter(self._is_only_in_memory, freed))
        self._unstored_bytes -= sum(len(self._unstored.pop(number)) for number in dropped)
        self._freed[savepoint.freed :] = [number for number in freed if number not in dropped]

    def new_file(self, like: TableRecord | None = None) -> int:
        """Creates a series file that holds only its header, and returns its number.

        It gets the owner and permissions of the file of the table `like`, or else of data.mdb.
        """
        number = self._new_number()
        path = self.files.path(number)
        model = self.store.path / DATA_FILE if like is None else self.files.path(like.file)
        self._require_lock()
        self._new_files = True
        self._written_files.add(number)
        with disk_errors("write to", path):
            self._keep_open(number, open_or_create(path, os.O_WRONLY | os.O_TRUNC, model))
        self.write_file(number, self.files.header(number), 0)
        return number

    def drop_file(self, number: int) -> None:
        """Has a series file deleted after the commit."""
        self._dropped_files.append(number)

    def drop_unknown_file(self) -> None:
        """Has `end` delete any series file that no table owns, such as a damaged table's."""
        self._untidy = True

    def open_file(self, table: TableRecord) -> None:
        """Opens a table's series file for writing, and checks its header and size.

        Call this before appending, which would otherwise hide a truncation or spoil a foreign file.
        """
        if table.file not in self._descriptors:
            self._keep_open(table.file, self.files.open(table, os.O_RDWR))

    def _descriptor(self, number: int) -> int:
        """Returns a descriptor for writing to a series file, which it opens if need be."""
        self._require_lock()
        if number not in self._descriptors:
            self._keep_open(number, os.open(self.files.path(number), os.O_WRONLY))
        return self._descriptors[number]

    def _keep_open(self, number: int, descriptor: int) -> None:
        """Keeps a series file's descriptor, and closes the oldest if too many are open.

        The commit will sync the file.
        """
        self._written_files.add(number)
        self._descriptors[number] = descriptor
        if len(self._descriptors) > _MOST_OPEN_FILES:
            self._close_file(next(iter(self._descriptors)))

    def write_file(self, number: int, data: Buffer, position: int) -> None:
        """Writes `data` at `position` in the series file `number`."""
        view = memoryview(data)  # type: ignore[arg-type, unused-ignore]
        self.store.map_size.note_written(view.nbytes)
        try:
            write_at(self._descriptor(number), view, position)
        except OSError as error:
            raise disk_error(error, "write to", self.files.path(number)) from None

    def reserve(self, number: int, size: int) -> None:
        """Allocates `size` bytes for a series file, if the system can.

        That keeps the file in one piece on the disk, although it is written out of order.
        """
        if hasattr(os, "posix_fallocate"):
            with contextlib.suppress(OSError):  # only a hint: the writes will find a full disk
                os.posix_fallocate(self._descriptor(number), 0, size)

    def start_syncing(self, number: int, written: int) -> None:
        """After a large write, has the kernel start sending the file to disk, without waiting."""
        if self.store.durable and written >= _WRITTEN_BACK_EARLY:
            start_writeback(self._descriptors[number])

    def commit(self, changed: Mapping[str, int], least_format: int, noticeable: bool) -> None:
        """Syncs the series files, and stores the new blobs and root in one LMDB transaction.

        `changed` has the new blob of each table that changes, or `NO_BLOB` if it is dropped. A
        database older than `least_format` is upgraded in the same step. Only a `noticeable` commit
        makes other transactions stale.
        """
        if self.store.durable:
            self._sync_files()
        self.control.poll()
        root = self.root.following(self._next_blob, self.root.changes + noticeable, changed)
        values = {**self._unstored, NO_BLOB: seal(NO_BLOB, root.stored)}
        self._require_lock()
        self.store.cache.expect(self.root, root, changed)
        untidy, self._untidy = self._untidy, True  # should Ctrl-C strike just after the commit
        self.store.write(
            values, self._freed, least_format if least_format > self.snapshot.format else None
        )
        self._written_files = set()
        with contextlib.suppress(OSError):
            for number in self._dropped_files:
                self.files.path(number).unlink(missing_ok=True)
            self._untidy = untidy
        if self._dropped_files:
            with contextlib.suppress(Error):
                Snapshot(self.store).close()  # so that the cache lets go of them, and their space

    def sync_file(self, number: int) -> None:
        """Syncs a series file, or raises if this or any earlier sync of it failed.

        The kernel reports lost writes only once, and they may be an earlier statement's.
        """
        if number not in self._failed_syncs:
            try:
                return sync_data(self._descriptor(number))
            except OSError as error:
                self._failed_syncs[number] = error.with_traceback(None)
        raise disk_error(self._failed_syncs[number], "sync", self.files.path(number))

    def _sync_files(self) -> None:
        """Syncs every series file that was written, and the directory if a file is new."""
        for number in self._written_files:
            self.sync_file(number)
        if self._new_files:
            with disk_errors("sync", self.store.path):
                sync_path(self.store.path)

    def shrink(self) -> None:
        """After the commit, replaces data.mdb with a compact copy, if nobody else is using it."""
        self.snapshot.close()
        self._untidy = True
        tidy(self.store)  # first, since it may free the space that the copy needs
        self.store.shrink(self.control.poll)

    def _close_file(self, number: int) -> None:
        if number in self._descriptors:
            with contextlib.suppress(OSError):
                os.close(self._descriptors.pop(number))

    def _close_files(self) -> None:
        for number in list(self._descriptors):
            self._close_file(number)

    __del__ = _close_files

    def end(self) -> None:
        """Closes the files and snapshot, removes what is uncommitted, and releases the lock.

        It goes by the committed root, so it is right however far a failed commit got.
        """
        try:
            self._close_files()
            if self._snapshot is not None:
                self._snapshot.close()
            if self._snapshot is not None and self._lock.is_held_by(self):
                self._snapshot, self._unstored = None, {}
                is_tidy = not (self._untidy or self._written_files) and self.store.recovered
                if is_tidy or tidy(self.store):
                    with contextlib.suppress(OSError):
                        self._lock.untidy = False
        finally:
            if self._lock.is_held_by(self):
                self.store.file_locks.end_exclusive_access()
                self._lock.release(self)
