"""A database as one process has it open: its LMDB environment and its snapshots."""

from __future__ import annotations

import contextlib
import math
import os
import threading
import time
import weakref
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import lmdb

from dumpydb.errors import CorruptionError, InterfaceError, OperationalError
from dumpydb.storage import directory
from dumpydb.storage.blobs import NO_BLOB, DamagedBlobError, key_of, unseal
from dumpydb.storage.catalog import Root
from dumpydb.storage.failures import disk_error, disk_errors
from dumpydb.storage.file_names import DATA_FILE, NEXT_DATA_FILE, WRITER_LOCK
from dumpydb.storage.lmdb_file.environment import (
    FORMAT_KEY,
    checked_format,
    damage_error,
    format_marker,
    open_environment,
    release_environment_pages,
    why_locking_failed,
    write_new_file,
)
from dumpydb.storage.lmdb_file.map_size import MapSize
from dumpydb.storage.lmdb_file.page_check import Flaw, Harm, worst_flaw
from dumpydb.storage.lmdb_file.reader_table import ReaderTable
from dumpydb.storage.locks import WriterLock
from dumpydb.storage.store_locks import StoreLocks
from dumpydb.storage.tables.cache import TableCache
from dumpydb.system.disk import open_or_create, sync_path

_SECONDS_BETWEEN_READER_CHECKS = 1.0
_SECONDS_TO_WAIT_FOR_READERS = 1.0
_SECONDS_BETWEEN_WRITABLE_CHECKS = 10.0  # by transactions that only read


class OpenOptions(NamedTuple):
    """The options with which a process first opened a database."""

    sealed: bool  # the user's promise that nobody writes, so no locks are needed
    durable: bool  # whether commits are synced to the disk
    timeout: float  # seconds to wait for a lock


class Snapshot:
    """One committed state of the database, held by an LMDB read transaction until `close`."""

    # The LMDB transaction is never put in a variable, where a traceback could keep it alive: a
    # forked child must be able to drop it.
    __slots__ = ("__weakref__", "_read", "format", "root", "store")

    def __init__(self, store: Store) -> None:
        self.store = store
        self._read: Any = None
        with store.mutex:
            try:
                store.snapshots[id(self)] = weakref.ref(self)
                self._read = store.begin(write=False)
                cache, commit = store.cache, self._read.id()
                if cache.lmdb_commit != commit:
                    # Another process may have upgraded the database since it was opened.
                    with disk_errors("read", store.path):
                        cache.format = checked_format(
                            store.path, bytes(self._read.get(FORMAT_KEY, b""))
                        )
                    with self._damage_reported():
                        cache.catch_up(commit, bytes(self.get(NO_BLOB)))
                assert cache.root is not None
                self.root: Root = cache.root
                self.format = cache.format
            except BaseException:
                self.close()
                raise

    @property
    def has_format_2(self) -> bool:
        """Whether the database is in format 2 or later.

        If not, a writer avoids the features of format 2 where it can, as an upgrade is for good.
        """
        return self.format >= 2

    def verify_root(self) -> None:
        """Reads the root again, and raises CorruptionError if it is damaged."""
        with self._damage_reported():
            self.get(NO_BLOB)

    @contextlib.contextmanager
    def _damage_reported(self) -> Iterator[None]:
        """Turns a DamagedBlobError into a CorruptionError that names the database."""
        try:
            yield
        except DamagedBlobError as error:
            raise CorruptionError(f"The database {self.store.path} is damaged: {error}.") from None

    @property
    def read(self) -> Any:
        """The LMDB read transaction. Raises InterfaceError after `close`, or in a forked child."""
        if self._read is None:
            raise InterfaceError(
                "This statement's snapshot has ended, or belongs to another process."
            )
        return self._read

    def get(self, number: int) -> memoryview:
        """Returns the contents of a blob, or raises DamagedBlobError."""
        with self.store.mutex:
            try:
                value = self.read.get(key_of(number))
            except lmdb.Error as error:
                raise DamagedBlobError(f"stored value {number} cannot be read: {error}") from None
        # A smaller value may share a page with others, and so may move while it lives.
        if value is not None and len(value) <= self.store.page_size // 2:
            value = memoryview(bytes(value))
        return unseal(number, value)

    def numbers(self, first: int = 1) -> list[int]:
        """Returns the number of every stored blob, from `first` on."""
        with self.store.mutex, disk_errors("read", self.store.path):
            cursor = self.read.cursor()
            try:
                if not cursor.set_range(key_of(first)):
                    return []
                keys = list(map(bytes, cursor.iternext(values=False)))
            finally:
                del cursor
        return [int.from_bytes(key, "big") for key in keys if len(key) == 8]

    def copy_to(self, path: Path, poll: Callable[[], None]) -> None:
        """Writes this snapshot to a new, compact LMDB file, and syncs it.

        The copy has new pages, so it is free of any flaw that only keeps the original from being
        written to.
        """
        store = self.store
        if flaw := store.worst_flaw(Harm.READING):
            raise damage_error(store.path, flaw)
        size = (store.path / DATA_FILE).stat().st_size
        with store.copying, contextlib.closing(self._items(poll)) as items:
            write_new_file(path, items, size)
        sync_path(path)

    def _items(self, poll: Callable[[], None]) -> Generator[tuple[Any, Any], None, None]:
        """Yields every LMDB key with its value, and raises at a key of impossible size."""
        for item in self.read.cursor():
            poll()
            if len(item[0]) not in (len(key_of(NO_BLOB)), len(FORMAT_KEY)):
                raise damage_error(self.store.path, Flaw(Harm.READING, "a key has the wrong size"))
            yield item

    def close(self) -> None:
        """Ends the read transaction, and lets the store release what only it was keeping."""
        store = self.store
        with store.mutex:
            self._read = None
            store.snapshots.pop(id(self), None)
            if store.releases_when_idle:
                store.release_if_idle()


class Store:
    """A database directory as this process has it open.

    LMDB allows one environment for each file in a process, so every connection to the directory
    shares one Store, as its *users*. A store is *idle* when it has no open snapshot. It closes once
    it has no users and is idle, so memory that C is reading is never unmapped.

    States:

    - Closed: `_environment` is None. While there are users, the next use opens it again, in one of
      the three states below.
    - Writable: `read_only_reason` is None. Snapshots are registered in LMDB's `lock.mdb`. Before a
      transaction writes, data.mdb must pass a check (`_is_safe_to_write`), and the outcome of the
      last write must be known (`recovered`).
    - Read-only: `read_only_reason` says why. The process cannot register in `lock.mdb`, so while it
      has a snapshot it holds `file_locks.read_only`, if it can open that file. An attempt to write
      first reopens an idle store, in case the reason has gone.
    - Sealed: read-only by the user's promise that nobody writes. No file lock is taken.

    Mutexes, between threads, in the order in which they are taken:

    - `writing` is held for a whole LMDB write transaction or sync, and while data.mdb is swapped.
    - `copying` is held while a snapshot is copied to a new file.
    - `mutex` is held for each short use of LMDB. `__init__` says which fields each lock guards.

    A fork waits for all three (`registry.py`), so that no thread is inside LMDB at the time.

    `file_locks` has the locks between processes, and `StoreLocks` describes them.
    """

    def __init__(self, path: Path, options: OpenOptions, map_size: MapSize) -> None:
        self.path = path
        self.map_size = map_size
        self.options = options
        self.durable = options.durable
        self.file_locks = StoreLocks(path, options.timeout)
        self._make_mutexes()

        # Changed under `mutex`:
        self.snapshots: dict[int, weakref.ref[Snapshot]] = {}  # the open ones, by `id`
        self.cache = TableCache()  # replaced whenever the environment closes
        self.identity: tuple[int, int] | None = None  # of the data.mdb that is open
        self.read_only_reason: str | None = None  # None if this process may write
        self.releases_when_idle = False  # whether a closing snapshot calls `release_if_idle`
        self.page_size = 0
        self._environment: Any = None
        self._reader_table: ReaderTable | None = None
        self._next_writable_check = 0.0

        # The `id` of each connection. Added under `mutex`, but removed without it.
        self._users: set[int] = set()

        # Set by the holder of the writer's lock. Closing the store clears the first two, and so
        # does `worst_flaw` the second, without that lock.
        self.recovered = False  # whether the last write is known to have ended well
        self._is_safe_to_write = False  # whether data.mdb's pages have passed their check

        # Changed under `writing`:
        self._next_reader_check = 0.0
        self._last_failure = ""  # LMDB's message for the last commit that failed

    def _make_mutexes(self) -> None:
        self.writing = threading.RLock()
        self.copying = threading.RLock()
        self.mutex = threading.RLock()

    def add_user(self, user: object) -> None:
        """Registers `user`, and checks that the database can be read, opening it if need be."""
        with self.mutex:
            self._users.add(id(user))
            self.releases_when_idle = self.file_locks.read_only is not None
            try:
                Snapshot(self).close()
            except BaseException:
                self.remove_user(user)
                raise

    def remove_user(self, user: object) -> None:
        """Unregisters `user`, and closes the store if that was the last.

        The garbage collector may call this, so it takes the mutex only if it must.
        """
        self._users.discard(id(user))
        if not self._users:
            self.close_if_unused()

    def close_if_unused(self) -> None:
        """Closes a store that has no users: now, or else when its last snapshot ends."""
        with self.mutex:
            if not self._users:
                self.releases_when_idle = True
                self.release_if_idle()

    @property
    def has_users(self) -> bool:
        return bool(self._users)

    @property
    def is_in_use(self) -> bool:
        """Whether the store has users, or is still open."""
        return bool(self._users) or self._environment is not None

    @property
    def is_idle(self) -> bool:
        """Whether no snapshot is open."""
        return not any(snapshot._read is not None for snapshot in self._known_snapshots())

    def _known_snapshots(self) -> list[Snapshot]:
        """Returns the registered snapshots that have not been garbage collected."""
        return [snapshot for held in list(self.snapshots.values()) if (snapshot := held())]

    def release_if_idle(self) -> None:
        """If no snapshot is open, closes a store without users, or else stops blocking writers."""
        if self.is_idle:
            if not self._users:
                self._close()
            elif self.file_locks.read_only is not None:
                self.file_locks.read_only.release()

    def retire(self) -> None:
        """Closes the store and drops its users, because another database has replaced its files."""
        if not self.is_idle:
            raise OperationalError(f"The database {self.path} was replaced while it is being read.")
        self._users.clear()
        self._close()

    def _close_environment(self) -> None:
        """Closes LMDB and forgets what was read from it, but keeps the file locks."""
        environment, self._environment = self._environment, None
        self.cache, self.identity, self._is_safe_to_write = TableCache(), None, False
        if environment is not None:
            environment.close()
        if self._reader_table is not None:
            self._reader_table.close()
            self._reader_table = None

    def _close(self) -> None:
        """Closes LMDB and the file locks."""
        self._close_environment()
        self.recovered = False
        self.file_locks.close()

    @property
    def environment(self) -> Any:
        """The LMDB environment, opened on first use and after a fork, a swap or a fatal error."""
        with self.mutex, disk_errors("open", self.path):
            if self._environment is None:
                self._open()
            return self._environment

    def _open(self) -> None:
        """Opens LMDB for writing if it can, and otherwise for reading. The caller holds `mutex`."""
        path, options = self.path, self.options
        if not self._users:
            raise OperationalError(f"The database {path} was closed, or replaced while open.")
        if not options.sealed:
            self.file_locks.share_directory()
        try:
            self.read_only_reason = "it is sealed" if options.sealed else self._open_for_writing()
            if self.read_only_reason is not None:
                self._open_for_reading()
            self.page_size = self._environment.stat()["psize"]
            self.identity = directory.identity(path)
        except BaseException:
            self._close_environment()
            raise

    def _open_for_writing(self) -> str | None:
        """Opens LMDB with its locks and returns None, or returns why it can only be read."""
        path, size = self.path, self.map_size.choose()
        if not directory.is_writable(path):
            self._next_writable_check = math.inf  # until a write is tried
            return "this user may not write to its files"
        if not (path / WRITER_LOCK).exists():
            # The directory may be another program's, so check it without creating a lock file.
            open_environment(path, 0, locking=False, durable=False).close()
        try:
            self.file_locks.open_writer_lock()
            self._reader_table = ReaderTable(path)
            self._reader_table.allocate()
            self._environment = open_environment(path, size, locking=True, durable=self.durable)
        except (OSError, lmdb.Error) as error:
            if (reason := why_locking_failed(error)) is None:
                raise
            self._close_environment()
            return reason
        if self.file_locks.read_only is not None:
            self.file_locks.close_read_only()
            self.releases_when_idle = False
        return None

    def _open_for_reading(self) -> None:
        """Opens LMDB without its locks, and blocks writers instead unless the store is sealed."""
        path, size = self.path, self.map_size.choose()
        if self.file_locks.is_writing:
            self._refuse_if_read_only()
        if not self.options.sealed and self.file_locks.can_block_writers:
            self.releases_when_idle = True
            self.file_locks.block_writers()
        self._environment = open_environment(path, size, locking=False, durable=False)

    def begin(self, write: bool) -> Any:
        """Begins and returns an LMDB transaction. The caller holds `mutex`."""
        try:
            if self.file_locks.read_only is not None:
                self.file_locks.block_writers()
            try:
                return (self._environment or self.environment).begin(write=write, buffers=True)
            except (lmdb.PanicError, lmdb.MapResizedError) as error:
                # After a failed commit, or once the file outgrows the map, LMDB must start afresh.
                if not self.is_idle:
                    raise OperationalError(
                        f"The database {self.path} cannot be used until this process's open "
                        f"transactions on it have ended, after {self._last_failure or error}."
                    ) from None
                self._close_environment()
                return self.environment.begin(write=write, buffers=True)
        except (OSError, lmdb.Error) as error:
            raise disk_error(error, "write to" if write else "read", self.path) from None

    def expect_writes(self) -> None:
        """Has LMDB reopened if it needs a larger map, or may no longer be read-only.

        Call this before a transaction takes its snapshot, which would prevent the reopening.
        """
        with self.mutex, disk_errors("open", self.path):
            is_due = (
                self.read_only_reason is not None and time.monotonic() >= self._next_writable_check
            )
            if is_due:
                self._next_writable_check = time.monotonic() + _SECONDS_BETWEEN_WRITABLE_CHECKS
            if (is_due or self.map_size.should_grow()) and not self.was_replaced:
                self._close_to_reopen()

    def _close_to_reopen(self) -> None:
        """Closes LMDB so that its next use reopens it, unless a snapshot or a writer needs it."""
        if self.is_idle and not self.file_locks.is_writing:
            self.refuse_if_replaced()
            self._close_environment()

    def writer_lock(self) -> WriterLock:
        """Returns the writer's lock, not yet acquired, or raises if the database is read-only.

        It first reopens LMDB, if it can and that may make it writable or give it a larger map.
        """
        with self.mutex, disk_errors("open", self.path):
            if self.read_only_reason is not None or self.map_size.should_grow():
                self._next_writable_check = 0.0
                self._close_to_reopen()
            if self._environment is None:
                Snapshot(self).close()
            self._refuse_if_read_only()
            assert self.file_locks.writer is not None
            return self.file_locks.writer

    def _refuse_if_read_only(self) -> None:
        if self.read_only_reason is not None:
            reason = self.read_only_reason
            raise OperationalError(f"The database {self.path} is read-only: {reason}.")

    def release_pages(self) -> None:
        """Takes data.mdb's mapped pages out of the resident set."""
        with self.mutex, contextlib.suppress(lmdb.Error):
            # A store that blocks writers may read only inside a snapshot, when it holds that lock.
            if self._environment is not None and self.file_locks.read_only is None:
                release_environment_pages(self._environment)

    def worst_flaw(self, least: Harm) -> Flaw | None:
        """Checks data.mdb's pages, and returns the worst flaw that does at least `least` harm."""
        with disk_errors("read", self.path):
            flaw = worst_flaw(self.path / DATA_FILE, least)
        if flaw is not None and flaw.harm >= Harm.WRITING:
            self._is_safe_to_write = False
        return flaw

    def refuse_if_unsafe_to_write(self) -> None:
        """Raises if data.mdb is too damaged to write to. The caller holds the writer's lock.

        A check that passes is not repeated until LMDB is reopened, or `worst_flaw` finds damage.
        """
        if not self._is_safe_to_write:
            if flaw := self.worst_flaw(Harm.WRITING):
                raise damage_error(self.path, flaw)
            self._is_safe_to_write = True

    @property
    def was_replaced(self) -> bool:
        """Whether the data.mdb that is open is no longer the one in the directory."""
        with self.mutex:
            return self._environment is not None and self.identity != directory.identity(self.path)

    def refuse_if_replaced(self) -> None:
        """Raises if data.mdb was replaced, as a commit would go to a file that has no name."""
        if self.was_replaced:
            raise OperationalError(
                f"The database {self.path} was removed, moved or replaced while open."
            )

    def write(
        self, values: Mapping[int, bytes], freed: Iterable[int], new_format: int | None = None
    ) -> None:
        """Stores the blobs `values` and deletes the blobs `freed`, in one LMDB transaction.

        `new_format` also changes the format's marker. The caller holds the writer's lock.
        """
        with self.writing, disk_errors("write to", self.path):
            self._free_dead_readers()
            self._refuse_if_read_only()
            self.refuse_if_unsafe_to_write()
            size = sum(map(len, values.values()))
            self.map_size.note_written(size)
            recovered, self.recovered = self.recovered, False
            write = None
            try:
                with self.mutex:
                    write = self.begin(write=True)
                for number, value in values.items():
                    write.put(key_of(number), value)
                for number in freed:
                    write.delete(key_of(number))
                if new_format is not None:
                    write.put(FORMAT_KEY, format_marker(new_format))
                write.commit()
            except lmdb.Error as error:
                self._last_failure = str(error)
                if isinstance(error, lmdb.MapFullError):
                    self.map_size.note_full(size)
                raise
            finally:
                del write  # which aborts it if need be, even should a traceback keep this frame
            self.recovered = recovered

    def _free_dead_readers(self) -> None:
        """Clears the slots of dead processes from `lock.mdb`, at most once a second.

        A killed reader's snapshot would keep every later commit from reusing pages.
        """
        if time.monotonic() >= self._next_reader_check:
            self._next_reader_check = time.monotonic() + _SECONDS_BETWEEN_READER_CHECKS
            self.environment.reader_check()

    def recover(self) -> None:
        """Makes whatever a failed writer committed visible and, in a durable store, synced.

        The caller holds the writer's lock.
        """
        # A writer killed just after its commit has not announced it, so that snapshots still show
        # the state before. LMDB mends this when it next begins to write.
        with disk_errors("write to", self.path):
            if self.environment and self._reader_table is not None:
                self._reader_table.recover_from_dead_writer()
        self.write({}, ())
        if self.durable:
            with self.writing, disk_errors("sync", self.path):
                self.environment.sync(True)
                directory.sync_entries(self.path)
        self.recovered = True

    def shrink(self, poll: Callable[[], None]) -> bool:
        """Replaces data.mdb with a compact copy, and returns whether it could.

        It cannot while another process has the database open, or a snapshot here stays open. The
        caller holds the writer's lock, and in either case calls `file_locks.end_exclusive_access`.
        """
        draft = self.path / NEXT_DATA_FILE
        with disk_errors("compact", self.path):
            if not self.file_locks.try_exclusive_access():
                return False
            draft.unlink(missing_ok=True)
            os.close(open_or_create(draft, os.O_WRONLY, like=self.path / DATA_FILE))
            with contextlib.closing(Snapshot(self)) as snapshot:
                snapshot.copy_to(draft, poll)
            deadline = time.monotonic() + _SECONDS_TO_WAIT_FOR_READERS
            while not self._swap_in(draft):
                if time.monotonic() > deadline:
                    return False
                time.sleep(0.001)
        return True

    def _swap_in(self, draft: Path) -> bool:
        """Renames `draft` over data.mdb and reopens it, or returns False if a snapshot is open."""
        with self.writing, self.mutex:
            if not self.is_idle:
                return False
            self._close_environment()
            self.recovered = False
            draft.rename(self.path / DATA_FILE)
            self.recover()
            return True

    def after_fork_in_child(self) -> None:
        """Drops the snapshots, locks and environment that a forked child inherited.

        The snapshots are dropped, not ended: ending them would free the parent's reader slots.
        """
        for snapshot in self._known_snapshots():
            snapshot._read = None
        self.snapshots = {}
        self.file_locks.after_fork_in_child()
        self._make_mutexes()
        self._close()
