"""One process's hold on a database: its LMDB environment, its snapshots and its locks."""

from __future__ import annotations

import contextlib
import os
import threading
import time
import weakref
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import lmdb

from dumpydb.errors import CorruptionError, InterfaceError, OperationalError
from dumpydb.storage import directory
from dumpydb.storage.blobs import NO_BLOB, DamagedBlobError, key_of, unseal
from dumpydb.storage.catalog import Root
from dumpydb.storage.directory import DATA_FILE, NEXT_DATA_FILE
from dumpydb.storage.disk import disk_error, disk_errors, sync_path
from dumpydb.storage.locks import WRITER_LOCK, SharedLock, WriterLock
from dumpydb.storage.structure import structural_problems

_SECONDS_BETWEEN_READER_CHECKS = 1.0
_SECONDS_TO_WAIT_FOR_READERS = 1.0


class Terms(NamedTuple):
    """How a process holds a database."""

    writable: bool
    sealed: bool  # a promise that nobody writes
    durable: bool
    timeout: float
    room: int  # the size that LMDB's file should be able to reach


class Snapshot:
    """One committed state of the database."""

    # The LMDB transaction is never put in a variable, where a traceback could keep it alive: a
    # forked child must be able to drop it.
    __slots__ = ("__weakref__", "_read", "root", "store")

    def __init__(self, store: Store) -> None:
        self.store = store
        self._read: Any = None
        with store.mutex:
            try:
                store.snapshots[id(self)] = weakref.ref(self)
                self._read = store.begin(write=False)
                version = self._read.id()
                if store.latest is None or store.latest[0] != version:
                    store.latest = version, self.read_root()
                    store.forget_dropped_tables()
                self.root: Root = store.latest[1]
            except BaseException:
                self.close()
                raise

    def read_root(self) -> Root:
        try:
            return Root.decode(self.get(NO_BLOB))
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

    def structural_problems(self) -> list[str]:
        store = self.store
        with disk_errors("read", store.path):
            found = structural_problems(store.path / DATA_FILE, store.page_size, thorough=True)
        return [f"The database {store.path} is damaged: {problem}." for problem in found]

    def copy_to(self, path: Path) -> None:
        """Writes a compact, synced LMDB file."""
        for problem in self.structural_problems():
            raise CorruptionError(problem)
        with self.store.copying, open(path, "wb") as file:
            self.store.environment.copyfd(file.fileno(), compact=True, txn=self.read)
        sync_path(path)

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

    def __init__(self, path: Path, terms: Terms) -> None:
        self.path = path
        self.terms = terms
        self.durable = terms.durable
        self._make_mutexes()
        self.snapshots: dict[int, weakref.ref[Snapshot]] = {}
        self.latest: tuple[int, Root] | None = None
        self.cache: dict[str, Any] = {}  # by table; it may point into the map
        self.recovered = False  # whether the last write is known to have ended well
        self.lets_go_when_idle = False
        self.page_size = 0
        self._users: weakref.WeakSet[object] = weakref.WeakSet()
        self._environment: Any = None
        self._identity: tuple[int, int] | None = None
        self._lock: WriterLock | None = None
        self._presence: SharedLock | None = None  # on the directory, while it is open
        self._alone = False
        # Who cannot write to LMDB's list of readers keeps writers out instead, while it reads.
        self._barrier: SharedLock | None = None
        self._next_reader_check = 0.0
        self._last_failure = ""

    def _make_mutexes(self) -> None:
        self.writing = threading.RLock()  # taken in this order
        self.copying = threading.RLock()
        self.mutex = threading.RLock()  # around each short use of LMDB

    def join(self, user: object) -> None:
        with self.mutex:
            self._users.add(user)
            self.lets_go_when_idle = self._barrier is not None
            try:
                Snapshot(self).close()
            except BaseException:
                self.leave(user)
                raise

    def leave(self, user: object) -> None:
        with self.mutex:
            self._users.discard(user)
            if not self._users:
                self.lets_go_when_idle = True
                self.let_go_if_idle()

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
            elif self._barrier is not None:
                self._barrier.release()

    def retire(self) -> None:
        """Gives way to the database that has taken this one's place."""
        if not self.is_idle:
            raise OperationalError(f"The database {self.path} was replaced while it is being read.")
        self._users.clear()
        self._close()

    def _close_environment(self) -> None:
        environment, self._environment = self._environment, None
        self.latest, self.cache = None, {}
        if environment is not None:
            environment.close()

    def _close(self) -> None:
        self._close_environment()
        locks = self._lock, self._barrier, self._presence
        self._lock = self._barrier = self._presence = None
        self.recovered = False
        for lock in filter(None, locks):
            lock.close()

    __del__ = _close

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
        if not terms.sealed and not terms.writable and os.access(path / WRITER_LOCK, os.R_OK):
            self.lets_go_when_idle = True
            self._barrier = self._barrier or SharedLock(path / WRITER_LOCK, path)
            self._barrier.share(terms.timeout)
        environment = directory.open_environment(path, terms.writable, terms.durable, terms.room)
        try:
            self.page_size, self._identity = environment.stat()["psize"], self._identity_now()
            if terms.writable and self._lock is None:
                self._lock = WriterLock(path)
        except BaseException:
            environment.close()
            raise
        self._environment = environment

    def begin(self, write: bool) -> Any:
        """An LMDB transaction. The caller holds `mutex`."""
        try:
            if self._barrier is not None:
                self._barrier.share(self.terms.timeout)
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

    @property
    def lock(self) -> WriterLock:
        if not self.terms.writable:
            raise OperationalError(
                f"The database {self.path} is read-only: it cannot be written to."
            )
        if self._lock is None:
            Snapshot(self).close()
        assert self._lock is not None
        return self._lock

    def _identity_now(self) -> tuple[int, int] | None:
        try:
            status = os.stat(f"{self.path}/{DATA_FILE}")
        except FileNotFoundError:
            return None
        return status.st_dev, status.st_ino

    @property
    def was_replaced(self) -> bool:
        with self.mutex:
            return self._environment is not None and self._identity != self._identity_now()

    def refuse_if_replaced(self) -> None:
        """A commit would go to a file that no longer has a name."""
        if self.was_replaced:
            raise OperationalError(
                f"The database {self.path} was removed, moved or replaced while open."
            )

    def forget_dropped_tables(self) -> None:
        """A cached table keeps its file mapped, and so keeps its space on the disk."""
        assert self.latest is not None
        for key in self.cache.keys() - self.latest[1].tables.keys():
            self.cache.pop(key, None)

    def write(self, values: Mapping[int, bytes], freed: Iterable[int]) -> None:
        """One LMDB transaction. The caller holds the writer's lock."""
        with self.writing, disk_errors("write to", self.path):
            self._free_dead_readers()
            recovered, self.recovered = self.recovered, False
            write = None
            try:
                with self.mutex:
                    write = self.begin(write=True)
                for number, value in values.items():
                    write.put(key_of(number), value)
                for number in freed:
                    write.delete(key_of(number))
                write.commit()
            except lmdb.Error as error:
                self._last_failure = str(error)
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
        self.write({}, ())
        if self.durable:
            with self.writing, disk_errors("sync", self.path):
                self.environment.sync(True)
                directory.sync_entries(self.path)
        self.recovered = True

    def shrink(self) -> None:
        """Swaps in a compact LMDB file, if nobody else is reading.

        Needs the writer's lock, and a call of `stop_being_alone` afterwards.
        """
        assert self._presence is not None
        draft, self._alone = self.path / NEXT_DATA_FILE, True
        with disk_errors("compact", self.path):
            if not self._presence.try_to_be_alone():
                return
            with contextlib.closing(Snapshot(self)) as snapshot:
                snapshot.copy_to(draft)
            deadline = time.monotonic() + _SECONDS_TO_WAIT_FOR_READERS
            while not self._swap_in(draft) and time.monotonic() < deadline:
                time.sleep(0.001)

    def _swap_in(self, draft: Path) -> bool:
        with self.writing, self.mutex:
            if not self.is_idle:
                return False
            status = (self.path / DATA_FILE).stat()
            with contextlib.suppress(PermissionError):
                os.chown(draft, status.st_uid, status.st_gid)
            os.chmod(draft, status.st_mode)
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
