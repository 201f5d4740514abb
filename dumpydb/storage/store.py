"""One process's hold on a database: its LMDB environment, its snapshots and its locks."""

from __future__ import annotations

import os
import threading
import time
import weakref
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import lmdb

from dumpydb.errors import CorruptionError, InterfaceError, OperationalError
from dumpydb.storage import directory
from dumpydb.storage.blobs import NO_BLOB, DamagedBlobError, key_of, unseal
from dumpydb.storage.catalog import Root
from dumpydb.storage.directory import DATA_FILE, NEXT_DATA_FILE
from dumpydb.storage.disk import disk_error, disk_errors, sync_path
from dumpydb.storage.locks import Presence, WriterLock

# A smaller value may share a page with others, and so may move while it lives.
_KEEPS_ITS_ADDRESS = os.sysconf("SC_PAGE_SIZE") // 2 + 64


class _Handles:
    """What must be closed before the database can be opened again in this process."""

    def __init__(self, path: Path, locking: bool, durable: bool) -> None:
        self.presence: Presence | None = None
        self.environment: lmdb.Environment | None = None
        self.lock: WriterLock | None = None
        try:
            self.presence = Presence(path) if locking else None
            self.environment = directory.open_environment(path, locking, durable)
            self.lock = WriterLock(path) if locking else None
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        for handle in (self.environment, self.lock, self.presence):
            if handle is not None:
                handle.close()
        self.environment = self.lock = self.presence = None

    def abandon(self) -> None:
        """In a forked child: closing LMDB here would free the parent's reader slots."""
        self.environment = None
        self.close()


class Snapshot:
    """One committed state of the database."""

    __slots__ = ("__weakref__", "_read", "root", "store")

    def __init__(self, store: Store) -> None:
        self.store = store
        with store.mutex:
            try:
                self._read: Any = store.environment.begin(buffers=True)
            except lmdb.Error as error:
                raise disk_error(error, "read", store.path) from None
            store.snapshots[id(self)] = weakref.ref(self)
            version = self._read.id()
            if store.latest is None or store.latest[0] != version:
                store.latest = version, self._read_root()
                store.forget_dropped_tables()
            self.root: Root = store.latest[1]

    def _read_root(self) -> Root:
        try:
            return Root.decode(self.get(NO_BLOB))
        except DamagedBlobError as error:
            self.close()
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
        if value is not None and len(value) < _KEEPS_ITS_ADDRESS:
            value = memoryview(bytes(value))
        return unseal(number, value)

    def numbers(self, first: int = 1) -> list[int]:
        """Every stored blob's number, from `first` on."""
        with self.store.mutex, disk_errors("read", self.store.path):
            cursor = self.read.cursor()
            keys = cursor.iternext(values=False) if cursor.set_range(key_of(first)) else ()
            return [int.from_bytes(key, "big") for key in keys if len(key) == 8]

    def copy_to(self, path: Path) -> None:
        """Writes a compact, synced LMDB file."""
        with self.store.writing, open(path, "wb") as file:
            self.store.environment.copyfd(file.fileno(), compact=True, txn=self.read)
        sync_path(path)

    def close(self) -> None:
        with self.store.mutex:
            read, self._read = self._read, None
            self.store.snapshots.pop(id(self), None)
            if read is not None:
                read.abort()


class Store:
    """Shared by every connection to one directory, as LMDB demands, and closed with the last.

    A snapshot refers to its store, so memory that C is reading is never unmapped.
    """

    def __init__(self, path: Path, locking: bool, durable: bool) -> None:
        self.path = path
        self.locking = locking
        self.durable = durable
        self.mutex = threading.RLock()  # around each short use of LMDB
        self.writing = threading.RLock()  # around each long one
        self.snapshots: dict[int, weakref.ref[Snapshot]] = {}
        self.latest: tuple[int, Root] | None = None
        self.cache: dict[str, Any] = {}  # by table; it may point into the map
        self.tidied = False
        self._handles: _Handles | None = None
        self._open()

    def _open(self) -> _Handles:
        with _registry_mutex, disk_errors("open", self.path):
            if self.path in _registry:
                _registry.pop(self.path)[1].close()
            handles = self._handles = _Handles(self.path, self.locking, self.durable)
            self.identity = _identity(self.path)
            self.latest, self.cache = None, {}
            _registry[self.path] = weakref.ref(self, lambda _: _release(handles)), handles
        return handles

    @property
    def environment(self) -> lmdb.Environment:
        environment = (self._handles or self._open()).environment
        if environment is None:
            raise OperationalError(f"The database {self.path} was removed or replaced while open.")
        return environment

    @property
    def lock(self) -> WriterLock:
        with self.mutex:
            lock = (self._handles or self._open()).lock
        if lock is None:
            raise OperationalError(
                f"The database {self.path} is read-only: it cannot be written to."
            )
        return lock

    def forget_dropped_tables(self) -> None:
        """A cached table keeps its file mapped, and so keeps its space on the disk."""
        assert self.latest is not None
        for key in self.cache.keys() - self.latest[1].tables.keys():
            self.cache.pop(key, None)

    def write(self, values: Mapping[int, bytes], freed: Iterable[int]) -> None:
        """One LMDB transaction. The caller holds the writer's lock."""
        with (
            self.writing,
            disk_errors("write to", self.path),
            self.environment.begin(write=True) as write,
        ):
            for number, value in values.items():
                write.put(key_of(number), value)
            for number in freed:
                write.delete(key_of(number))

    def structural_problems(self) -> list[str]:
        with self.writing, disk_errors("read", self.path):
            return directory.structural_problems(self.environment, self.path)

    def shrink(self) -> None:
        """Swaps in a compact LMDB file, if nobody else is reading. Needs the writer's lock."""
        handles, draft = self._handles, self.path / NEXT_DATA_FILE
        assert handles is not None and handles.presence is not None
        with disk_errors("compact", self.path):
            try:
                if handles.presence.try_to_be_alone():
                    snapshot = Snapshot(self)
                    try:
                        snapshot.copy_to(draft)
                    finally:
                        snapshot.close()
                    self.reopen(replacement=draft)
            finally:
                handles.presence.share()
                draft.unlink(missing_ok=True)

    def reopen(self, replacement: Path | None = None) -> None:
        """Gives up if this process's other snapshots have not ended within a second."""
        deadline = time.monotonic() + 1
        while time.monotonic() < deadline:
            with _registry_mutex, self.writing, self.mutex:
                if not self._open_snapshots():
                    return self._reopen(replacement)
            time.sleep(0.001)
        return None

    def _reopen(self, replacement: Path | None) -> None:
        assert self._handles is not None
        self.latest, self.cache = None, {}
        self.environment.close()
        try:
            if replacement is not None:
                os.chmod(replacement, (self.path / DATA_FILE).stat().st_mode)
                replacement.rename(self.path / DATA_FILE)
                sync_path(self.path)
        finally:
            self._handles.environment = directory.open_environment(self.path, True, self.durable)
            self.identity = _identity(self.path)

    def _open_snapshots(self) -> list[Snapshot]:
        return [snapshot for held in list(self.snapshots.values()) if (snapshot := held())]

    def _after_fork_in_child(self) -> None:
        for snapshot in self._open_snapshots():
            snapshot._read = None
        self.mutex, self.writing = threading.RLock(), threading.RLock()
        self.snapshots, self._handles, self.latest, self.cache = {}, None, None, {}


_registry: dict[Path, tuple[weakref.ref[Store], _Handles]] = {}
_inherited: weakref.WeakValueDictionary[Path, Store] = weakref.WeakValueDictionary()
_registry_mutex = threading.RLock()


def open_store(path: Path, *, readonly: bool, sealed: bool, durable: bool, timeout: float) -> Store:
    """`sealed` promises that nobody writes, so that no lock is needed."""
    with disk_errors("open", path):
        path = path.resolve()
        directory.prepare(path, may_create=not (readonly or sealed), timeout=timeout)
        with _registry_mutex:
            store = _registry[path][0]() if path in _registry else _inherited.get(path)
            if store is not None and store.identity == _identity(path):
                return store
            if store is not None and store._open_snapshots():
                raise OperationalError(f"The database {path} was replaced while it is being read.")
            return Store(path, locking=not sealed and directory.is_writable(path), durable=durable)


def _identity(path: Path) -> tuple[int, int]:
    status = (path / DATA_FILE).stat()
    return status.st_dev, status.st_ino


def _release(handles: _Handles) -> None:
    with _registry_mutex:
        handles.close()
        for path in [path for path, (_, held) in _registry.items() if held is handles]:
            del _registry[path]


_forking: list[Store] = []


def _before_fork() -> None:
    """A thread caught inside LMDB would leave the child an environment it can never drop."""
    _registry_mutex.acquire()
    _forking.extend(store for held, _ in list(_registry.values()) if (store := held()))
    for store in _forking:
        store.writing.acquire()
        store.mutex.acquire()


def _after_fork_in_parent() -> None:
    for store in _forking:
        store.mutex.release()
        store.writing.release()
    _forking.clear()
    _registry_mutex.release()


def _after_fork_in_child() -> None:
    global _registry_mutex
    _registry_mutex = threading.RLock()
    for store in _forking:
        store._after_fork_in_child()
        _inherited[store.path] = store
    for _, handles in list(_registry.values()):
        handles.abandon()
    _registry.clear()
    _forking.clear()


os.register_at_fork(
    before=_before_fork, after_in_parent=_after_fork_in_parent, after_in_child=_after_fork_in_child
)
