"""One process's hold on a database: its LMDB environment, its snapshots and its locks."""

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
    obstacle_to_locking,
    open_environment,
    release_environment_pages,
    write_new_file,
)
from dumpydb.storage.lmdb_file.map_size import MapSize
from dumpydb.storage.lmdb_file.page_check import Flaw, Harm, worst_flaw
from dumpydb.storage.lmdb_file.reader_table import ReaderTable
from dumpydb.storage.locks import SharedLock, WriterLock
from dumpydb.storage.tables.cache import TableCache
from dumpydb.system.disk import open_or_create, sync_path

_SECONDS_BETWEEN_READER_CHECKS = 1.0
_SECONDS_TO_WAIT_FOR_READERS = 1.0
_SECONDS_BETWEEN_OBSTACLE_CHECKS = 10.0  # by transactions that only read


class Terms(NamedTuple):
    """How a process holds a database."""

    sealed: bool  # a promise that nobody writes
    durable: bool
    timeout: float


class Snapshot:
    """One committed state of the database."""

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
        """If not, a writer does without whatever of format 2 it can: an upgrade is for good."""
        return self.format >= 2

    def verify_root(self) -> None:
        with self._damage_reported():
            self.get(NO_BLOB)

    @contextlib.contextmanager
    def _damage_reported(self) -> Iterator[None]:
        try:
            yield
        except DamagedBlobError as error:
            raise CorruptionError(f"The database {self.store.path} is damaged: {error}.") from None

    @property
    def read(self) -> Any:
        if self._read is None:
            raise InterfaceError(
                "This statement's snapshot has ended, or belongs to another process."
            )
        return self._read

    def get(self, number: int) -> memoryview:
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
        """Every stored blob's number, from `first` on."""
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
        """Writes a compact, synced LMDB file, with none of this one's flaws."""
        store = self.store
        if flaw := store.worst_flaw(Harm.READING):
            raise damage_error(store.path, flaw)
        size = (store.path / DATA_FILE).stat().st_size
        with store.copying, contextlib.closing(self._items(poll)) as items:
            write_new_file(path, items, size)
        sync_path(path)

    def _items(self, poll: Callable[[], None]) -> Generator[tuple[Any, Any], None, None]:
        for item in self.read.cursor():
            poll()
            if len(item[0]) not in (len(key_of(NO_BLOB)), len(FORMAT_KEY)):
                raise damage_error(self.store.path, Flaw(Harm.READING, "a key has the wrong size"))
            yield item

    def close(self) -> None:
        store = self.store
        with store.mutex:
            self._read = None
            store.snapshots.pop(id(self), None)
            if store.lets_go_when_idle:
                store.let_go_if_idle()


class Store:
    """Shared by every connection to one directory, as LMDB demands, and closed with the last.

    It stays open while any snapshot does, so memory that C is reading is never unmapped.
    """

    def __init__(self, path: Path, terms: Terms, map_size: MapSize) -> None:
        self.path = path
        self.map_size = map_size
        self.terms = terms
        self.durable = terms.durable
        self._make_mutexes()
        self.snapshots: dict[int, weakref.ref[Snapshot]] = {}
        self.cache = TableCache()
        self.identity: tuple[int, int] | None = None  # of the file that is open
        self.obstacle: str | None = None  # why this process can only read
        self.recovered = False  # whether the last write is known to have ended well
        self.lets_go_when_idle = False
        self.page_size = 0
        self._users: set[int] = set()  # by identity; each leaves at the latest as it dies
        self._environment: Any = None
        self._reader_table: ReaderTable | None = None
        self._is_safe_to_write = False
        self._lock: WriterLock | None = None
        self._presence: SharedLock | None = None  # on the directory, while it is open
        self._alone = False
        # Who cannot write to LMDB's list of readers keeps writers out instead, while it reads.
        self._writers_out: SharedLock | None = None
        self._next_reader_check = self._next_obstacle_check = 0.0
        self._last_failure = ""

    def _make_mutexes(self) -> None:
        self.writing = threading.RLock()  # taken in this order
        self.copying = threading.RLock()
        self.mutex = threading.RLock()  # around each short use of LMDB

    def join(self, user: object) -> None:
        with self.mutex:
            self._users.add(id(user))
            self.lets_go_when_idle = self._writers_out is not None
            try:
                Snapshot(self).close()
            except BaseException:
                self.leave(user)
                raise

    def leave(self, user: object) -> None:
        """The garbage collector may call this, so it takes the mutex only if it must."""
        self._users.discard(id(user))
        if not self._users:
            self.close_if_unused()

    def close_if_unused(self) -> None:
        with self.mutex:
            if not self._users:
                self.lets_go_when_idle = True
                self.let_go_if_idle()

    @property
    def has_users(self) -> bool:
        return bool(self._users)

    @property
    def is_in_use(self) -> bool:
        return bool(self._users) or self._environment is not None

    @property
    def is_idle(self) -> bool:
        return not any(snapshot._read is not None for snapshot in self._known_snapshots())

    def _known_snapshots(self) -> list[Snapshot]:
        return [snapshot for held in list(self.snapshots.values()) if (snapshot := held())]

    def let_go_if_idle(self) -> None:
        if self.is_idle:
            if not self._users:
                self._close()
            elif self._writers_out is not None:
                self._writers_out.release()

    def retire(self) -> None:
        """Gives way to the database that has taken this one's place."""
        if not self.is_idle:
            raise OperationalError(f"The database {self.path} was replaced while it is being read.")
        self._users.clear()
        self._close()

    def _close_environment(self) -> None:
        environment, self._environment = self._environment, None
        self.cache, self.identity, self._is_safe_to_write = TableCache(), None, False
        if environment is not None:
            environment.close()
        if self._reader_table is not None:
            self._reader_table.close()
            self._reader_table = None

    def _close(self) -> None:
        self._close_environment()
        locks = self._lock, self._writers_out, self._presence
        self._lock = self._writers_out = self._presence = None
        self.recovered = False
        for lock in filter(None, locks):
            lock.close()

    @property
    def environment(self) -> Any:
        """Opened when it is first needed, and again after a fork, a swap or a fatal error."""
        with self.mutex, disk_errors("open", self.path):
            if self._environment is None:
                self._open()
            return self._environment

    def _open(self) -> None:
        path, terms = self.path, self.terms
        if not self._users:
            raise OperationalError(f"The database {path} was closed, or replaced while open.")
        if not terms.sealed and not self._alone:
            self._presence = self._presence or SharedLock(path, path)
            self._presence.share(max(terms.timeout, 5))
        try:
            self.obstacle = "it is sealed" if terms.sealed else self._open_for_writing()
            if self.obstacle is not None:
                self._open_for_reading()
            self.page_size = self._environment.stat()["psize"]
            self.identity = directory.identity(path)
        except BaseException:
            self._close_environment()
            raise

    def _open_for_writing(self) -> str | None:
        """Returns the obstacle, if there is one that does not stand in the way of reading."""
        path, size = self.path, self.map_size.choose()
        if not directory.is_writable(path):
            self._next_obstacle_check = math.inf  # until a write is tried
            return "this user may not write to its files"
        if not (path / WRITER_LOCK).exists():
            # Perhaps another program's: look without leaving a lock file behind.
            open_environment(path, 0, locking=False, durable=False).close()
        try:
            self._lock = self._lock or WriterLock(path)
            self._reader_table = ReaderTable(path)
            self._reader_table.allocate()
            self._environment = open_environment(path, size, locking=True, durable=self.durable)
        except (OSError, lmdb.Error) as error:
            if (obstacle := obstacle_to_locking(error)) is None:
                raise
            self._close_environment()
            return obstacle
        if self._writers_out is not None:
            self._writers_out.close()
            self._writers_out, self.lets_go_when_idle = None, False
        return None

    def _open_for_reading(self) -> None:
        path, size = self.path, self.map_size.choose()
        if self._lock is not None and self._lock.is_held:
            self._refuse_if_read_only()
        if not self.terms.sealed and os.access(path / WRITER_LOCK, os.R_OK):
            self.lets_go_when_idle = True
            self._writers_out = self._writers_out or SharedLock(path / WRITER_LOCK, path)
            self._writers_out.share(self.terms.timeout)
        self._environment = open_environment(path, size, locking=False, durable=False)

    def begin(self, write: bool) -> Any:
        """An LMDB transaction. The caller holds `mutex`."""
        try:
            if self._writers_out is not None:
                self._writers_out.share(self.terms.timeout)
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
        """Before a transaction's snapshot, which would keep LMDB from being opened again."""
        with self.mutex, disk_errors("open", self.path):
            is_due = self.obstacle is not None and time.monotonic() >= self._next_obstacle_check
            if is_due:
                self._next_obstacle_check = time.monotonic() + _SECONDS_BETWEEN_OBSTACLE_CHECKS
            if (is_due or self.map_size.should_grow()) and not self.was_replaced:
                self._close_to_reopen()

    def _close_to_reopen(self) -> None:
        if self.is_idle and not (self._lock and self._lock.is_held):
            self.refuse_if_replaced()
            self._close_environment()

    def writer_lock(self) -> WriterLock:
        """First opens LMDB again, if it can and that may remove an obstacle or make more room."""
        with self.mutex, disk_errors("open", self.path):
            if self.obstacle is not None or self.map_size.should_grow():
                self._next_obstacle_check = 0.0
                self._close_to_reopen()
            if self._environment is None:
                Snapshot(self).close()
            self._refuse_if_read_only()
            assert self._lock is not None
            return self._lock

    def _refuse_if_read_only(self) -> None:
        if self.obstacle is not None:
            raise OperationalError(f"The database {self.path} is read-only: {self.obstacle}.")

    def release_pages(self) -> None:
        """Takes data.mdb's mapped pages out of the resident set."""
        with self.mutex, contextlib.suppress(lmdb.Error):
            # Where it keeps writers out instead of registering, it may read only in a snapshot.
            if self._environment is not None and self._writers_out is None:
                release_environment_pages(self._environment)

    def worst_flaw(self, least: Harm) -> Flaw | None:
        with disk_errors("read", self.path):
            flaw = worst_flaw(self.path / DATA_FILE, least)
        if flaw is not None and flaw.harm >= Harm.WRITING:
            self._is_safe_to_write = False
        return flaw

    def refuse_if_unsafe_to_write(self) -> None:
        """Needs the writer's lock."""
        if not self._is_safe_to_write:
            if flaw := self.worst_flaw(Harm.WRITING):
                raise damage_error(self.path, flaw)
            self._is_safe_to_write = True

    @property
    def was_replaced(self) -> bool:
        with self.mutex:
            return self._environment is not None and self.identity != directory.identity(self.path)

    def refuse_if_replaced(self) -> None:
        """A commit would go to a file that no longer has a name."""
        if self.was_replaced:
            raise OperationalError(
                f"The database {self.path} was removed, moved or replaced while open."
            )

    def write(
        self, values: Mapping[int, bytes], freed: Iterable[int], new_format: int | None = None
    ) -> None:
        """One LMDB transaction. The caller holds the writer's lock."""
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
        """A killed reader's snapshot would keep every later commit from reusing pages."""
        if time.monotonic() >= self._next_reader_check:
            self._next_reader_check = time.monotonic() + _SECONDS_BETWEEN_READER_CHECKS
            self.environment.reader_check()

    def recover(self) -> None:
        """Settles what a failed writer did or did not commit. Needs the writer's lock."""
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
        """Swaps in a compact LMDB file, unless somebody else is reading.

        Needs the writer's lock, and a call of `stop_being_alone` afterwards.
        """
        assert self._presence is not None
        draft, self._alone = self.path / NEXT_DATA_FILE, True
        with disk_errors("compact", self.path):
            if not self._presence.try_to_be_alone():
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
        with self.writing, self.mutex:
            if not self.is_idle:
                return False
            self._close_environment()
            self.recovered = False
            draft.rename(self.path / DATA_FILE)
            self.recover()
            return True

    def stop_being_alone(self) -> None:
        if self._alone and self._presence is not None:
            self._presence.share(self.terms.timeout)
        self._alone = False

    def after_fork_in_child(self) -> None:
        """Ending the parent's LMDB transactions would free its reader slots; dropping does not."""
        for snapshot in self._known_snapshots():
            snapshot._read = None
        self.snapshots, self._alone = {}, False
        self._make_mutexes()
        self._close()
