"""One connection's statements and transaction."""

from __future__ import annotations

import contextlib
import os
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path

from dumpydb.control import Control
from dumpydb.engine.background import Background
from dumpydb.engine.backup import back_up
from dumpydb.engine.check import problems
from dumpydb.engine.reader import Reader, SnapshotReader
from dumpydb.engine.writer import Writer
from dumpydb.errors import Error, InterfaceError, OperationalError, ProgrammingError
from dumpydb.index.rebuild import subtree_to_rebuild
from dumpydb.kernels.binding import chosen_simd_level, out_of_memory, use_simd_level
from dumpydb.storage.disk import disk_errors
from dumpydb.storage.store import Store, open_store
from dumpydb.storage.transaction import Transaction

__all__ = ["Reader", "Session", "Writer"]

_CLOSING_GRACE = 1.0  # seconds that `close` lets a background rebuild finish


class _Resources:
    """What must be let go of even if the connection is never closed."""

    def __init__(self, temporary: Path | None) -> None:
        self.process = os.getpid()
        self.temporary = temporary
        self.background = Background()
        self.pinned: SnapshotReader | None = None  # inside BEGIN, until the first write
        self.writer: Writer | None = None

    def end_transaction(self) -> None:
        pinned, writer, self.pinned, self.writer = self.pinned, self.writer, None, None
        if pinned is not None:
            pinned.close()
        if writer is not None:
            writer.end()

    def release(self) -> None:
        self.end_transaction()
        self.background.stop(0 if self.temporary else _CLOSING_GRACE)
        if self.temporary is not None and self.process == os.getpid():
            import shutil

            shutil.rmtree(self.temporary, ignore_errors=True)


class _Reading:
    """A class rather than a generator, because every query passes through it."""

    __slots__ = ("__weakref__", "_mutex", "_reader", "_session")

    def __init__(self, session: Session) -> None:
        self._session = session

    def __enter__(self) -> Reader:
        session = self._session
        store = session._start_statement(self)
        self._reader = self._mutex = None
        try:
            if session.in_transaction or session._held.writer is not None:
                shared = self._join_transaction()
                if shared is not None:
                    return shared
            reader = self._reader = SnapshotReader(store, session.control)
        except BaseException:
            self.__exit__(None, None, None)
            raise
        return reader

    def _join_transaction(self) -> Reader | None:
        """Statements inside a transaction take turns. A lone write of another thread is unseen."""
        session = self._session
        if not session._mutex.acquire(blocking=session.in_transaction):
            return None
        self._mutex = session._mutex
        session._has_read = True
        return session._held.writer or session._held.pinned

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        self._session._running.pop(id(self), None)
        if self._mutex is not None:
            self._mutex.release()
        if self._reader is not None:
            self._reader.close()
        if kind is MemoryError or isinstance(error, MemoryError):
            raise out_of_memory() from None


class Session:
    """May be shared by threads. Reads run side by side; writes, and a transaction, take turns."""

    def __init__(
        self,
        path: str | os.PathLike[str] | None,
        control: Control,
        *,
        readonly: bool = False,
        timeout: float = 5.0,
        sealed: bool = False,
    ) -> None:
        use_simd_level(chosen_simd_level())
        self.control = control
        self.readonly = readonly or sealed
        self.timeout = timeout
        self.in_transaction = False
        self._has_read = False
        self._mutex = threading.RLock()
        self._running: dict[int, weakref.ref[object]] = {}
        self._held = _Resources(None if path is not None else _temporary_directory())
        self._finalizer = weakref.finalize(self, self._held.release)
        self._store: Store | None = open_store(
            self._held.temporary or _checked_path(path),
            readonly=readonly and path is not None,
            sealed=sealed,
            durable=path is not None,
            timeout=timeout,
        )
        self._directory = self._store.path
        self.path = None if path is None else self._directory
        _sessions.add(self)
        if not self.readonly:
            self._tidy_after_a_crash(self._store)

    def _tidy_after_a_crash(self, store: Store) -> None:
        with contextlib.suppress(Error, OSError):
            if store.lock.untidy:
                transaction = Transaction(store, self.control)
                try:
                    transaction.begin(0, briefly=True)
                finally:
                    transaction.end()

    @property
    def closed(self) -> bool:
        return self._store is None

    def owns(self, path: str | os.PathLike[str]) -> bool:
        return Path(os.path.realpath(path)).is_relative_to(self._directory)

    def _open_store(self) -> Store:
        store = self._store
        if store is None:
            raise InterfaceError("The connection is closed.")
        return store

    def _start_statement(self, token: object) -> Store:
        """The token is held weakly, so a statement cut short by Ctrl-C does not seem to run on."""
        if self.control.cancelled and not any(held() for held in list(self._running.values())):
            self._running.clear()
            self.control.cancelled = False
        store = self._open_store()
        self._running[id(token)] = weakref.ref(token)
        return store

    def interrupt(self) -> None:
        """Stops the statements that are running now."""
        self.control.cancelled = True

    def reading(self) -> _Reading:
        return _Reading(self)

    @contextlib.contextmanager
    def _turn(self) -> Iterator[Store]:
        token = _Reading(self)
        with self._mutex:
            try:
                yield self._start_statement(token)
            except MemoryError:
                raise out_of_memory() from None
            finally:
                self._running.pop(id(token), None)

    @contextlib.contextmanager
    def writing(self, shrink: bool = False) -> Iterator[Writer]:
        """One atomic statement."""
        with self._turn() as store:
            if self.readonly:
                raise OperationalError("This connection is read-only.")
            held = self._held
            if self.in_transaction or held.writer is not None:
                with (held.writer or self._start_writing(store)).statement() as writer:
                    yield writer
                return
            try:
                with self._start_writing(store).statement() as writer:
                    yield writer
                self._commit(store, writer)
                del writer  # its snapshot must end before the file can shrink
            except BaseException:
                shrink = False
                raise
            finally:
                ended, held.writer = held.writer, None
                if ended is not None:
                    ended.end(shrink)

    def _start_writing(self, store: Store) -> Writer:
        held, transaction = self._held, Transaction(store, self.control)
        try:
            transaction.begin(self.timeout)
            pinned = held.pinned
            if (
                pinned
                and self._has_read
                and pinned.snapshot.root.changes != transaction.root.changes
            ):
                raise OperationalError(
                    "This transaction's snapshot is stale: another connection has committed since "
                    "it began. ROLLBACK and try again."
                )
            held.end_transaction()
            writer = held.writer = Writer(transaction)
        except BaseException:
            held.writer = None
            transaction.end()
            raise
        return writer

    def _commit(self, store: Store, writer: Writer) -> None:
        due = [
            key
            for key, state in writer.changed.items()
            if state is not None and _has_new_tree_to_rebuild(writer, key)
        ]
        writer.commit()
        for key in due:
            self._held.background.look_at(store, key, self.control.memory_limit)

    def begin(self) -> None:
        with self._turn() as store:
            if self.in_transaction:
                raise ProgrammingError("A transaction is already open; they do not nest.")
            self._held.pinned = self._pin(store)
            self._has_read, self.in_transaction = False, True

    def _pin(self, store: Store) -> SnapshotReader:
        """A snapshot that holds every table's file."""
        for attempts_left in reversed(range(10)):
            reader = SnapshotReader(store, self.control)
            try:
                snapshot = None
                while snapshot is not reader.snapshot:
                    snapshot = reader.snapshot
                    reader.readable_tables()
                break
            except OperationalError:
                reader.close()
                if not attempts_left:
                    raise
        return reader

    def commit(self) -> None:
        """A commit that fails ends the transaction too, as a rollback."""
        with self._ending("commit") as store:
            if self._held.writer is not None:
                self._commit(store, self._held.writer)

    def rollback(self) -> None:
        with self._ending("roll back"):
            pass

    @contextlib.contextmanager
    def _ending(self, action: str) -> Iterator[Store]:
        with self._turn() as store:
            if not self.in_transaction:
                raise ProgrammingError(f"There is no transaction to {action}.")
            try:
                yield store
            finally:
                self.in_transaction = False
                self._held.end_transaction()

    def _refuse_in_transaction(self, statement: str) -> None:
        if self.in_transaction:
            raise ProgrammingError(f"{statement} cannot run inside a transaction.")

    def vacuum(self) -> None:
        with self._mutex:
            self._refuse_in_transaction("VACUUM")
            self._stop_background()
            with self.writing(shrink=True) as writer:
                writer.vacuum()

    def _stop_background(self) -> None:
        self._held.background.stop(0)
        self._held.background = Background()

    def wait_for_rebuilds(self) -> None:
        self._held.background.wait()

    def backup(self, path: str | os.PathLike[str]) -> None:
        self._refuse_in_transaction("BACKUP")
        target = _checked_path(path)
        if self.owns(target):
            raise OperationalError(
                f"A backup cannot go inside the database itself, as {target} is."
            )
        with self.reading(), contextlib.closing(self._pin(self._open_store())) as reader:
            back_up(reader, target)

    def check(self) -> list[str]:
        with self.reading() as reader:
            if self.in_transaction:
                return problems(reader)
            with contextlib.closing(self._pin(self._open_store())) as pinned:
                return problems(pinned)

    def close(self) -> None:
        """Interrupts other threads' statements, and rolls back an open transaction."""
        self._store = None
        self.control.cancelled = True
        with self._mutex:
            self.in_transaction = False
            self._finalizer()

    def _after_fork_in_child(self) -> None:
        """A transaction stays the parent's; the child starts outside it."""
        self._mutex, self._running, self.in_transaction = threading.RLock(), {}, False
        self._held.pinned = self._held.writer = None
        self._held.background = Background()


def _has_new_tree_to_rebuild(writer: Writer, key: str) -> bool:
    first_new = writer.transaction.root.next_blob
    return any(
        index.record.tree >= first_new
        and index.record.written
        and subtree_to_rebuild(index) is not None
        for index in writer.table(key).indexes()
    )


def _checked_path(path: str | os.PathLike[str] | None) -> Path:
    text = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(text, str) or not text or "\0" in text:
        raise ProgrammingError(f"A database's path must be the name of a directory, not {path!r}.")
    return Path(os.path.expanduser(text))


def _temporary_directory() -> Path:
    import tempfile

    with disk_errors("create a temporary database in", Path(os.environ.get("TMPDIR", "/tmp"))):
        return Path(tempfile.mkdtemp(prefix="dumpydb-"))


_sessions: weakref.WeakSet[Session] = weakref.WeakSet()


def _after_fork_in_child() -> None:
    for session in list(_sessions):
        session._after_fork_in_child()


os.register_at_fork(after_in_child=_after_fork_in_child)
