"""One connection's statements and transaction."""

from __future__ import annotations

import contextlib
import os
import weakref
from pathlib import Path

from dumpydb.common.control import NO_TIME_LIMIT, Control
from dumpydb.common.model import ColumnOrder
from dumpydb.engine.backup import back_up
from dumpydb.engine.check import problems
from dumpydb.engine.connection_state import ConnectionState
from dumpydb.engine.reader import Reader, SnapshotReader
from dumpydb.engine.statement import Exclusive, Naming, Reading, Writing
from dumpydb.engine.writer import Writer
from dumpydb.errors import Error, OperationalError, ProgrammingError
from dumpydb.kernels.binding import chosen_simd_level, use_simd_level
from dumpydb.storage.registry import open_store
from dumpydb.storage.store import Snapshot
from dumpydb.storage.table_codec import column_order_in
from dumpydb.storage.temporary import TemporaryDirectory

__all__ = ["Reader", "Session", "Writer"]


class Session:
    """One connection to a database: it starts statements, and begins and ends transactions.

    Threads may share it. Reads run side by side; writes, and the statements of a transaction, run
    one at a time.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | None,
        control: Control,
        *,
        readonly: bool = False,
        timeout: float = 5.0,
        sealed: bool = False,
    ) -> None:
        """Opens the database at `path`, or a temporary one. If `sealed`, nobody may write it."""
        use_simd_level(chosen_simd_level())
        self.control = control
        self.readonly = readonly or sealed
        self.timeout = timeout
        held = self._held = ConnectionState(control, TemporaryDirectory() if path is None else None)
        weakref.finalize(
            self, held.release
        ).atexit = False  # `ConnectionState` picks a later moment
        held.store = open_store(
            held.temporary.database if held.temporary else _checked_path(path),
            held,
            readonly=readonly and path is not None,
            sealed=sealed,
            durable=path is not None,
            timeout=timeout,
        )
        self._directory = held.store.path
        self.path = None if path is None else self._directory
        if not self.readonly:
            self._tidy_after_a_crash()
            held.save_calibrations_in_background()

    def _tidy_after_a_crash(self) -> None:
        """Removes what a failed writer left behind, if the writer's lock is free at once."""
        with contextlib.suppress(Error, OSError), Exclusive(self._held) as store:
            if store.read_only_reason is None and store.writer_lock().untidy:
                self._held.start_writing(store, timeout=0, briefly=True)

    @property
    def closed(self) -> bool:
        return self._held.closed

    @property
    def in_transaction(self) -> bool:
        return self._held.in_transaction

    @property
    def new_column_order(self) -> ColumnOrder:
        """The column order that a table created now would get, which depends on the format.

        Asking does not count as a read of the open transaction.
        """
        if (store := self._held.store) is None or self.closed:  # the write will say so
            return ColumnOrder.UNKNOWN
        with contextlib.closing(Snapshot(store)) as snapshot:
            return column_order_in(snapshot.format)

    def owns(self, path: str | os.PathLike[str]) -> bool:
        """Returns whether `path` is the database's directory, or lies inside it."""
        return Path(os.path.realpath(path)).is_relative_to(self._directory)

    def interrupt(self) -> None:
        """Cancels this connection's running statements. Any thread may call it."""
        self.control.interrupt()

    def reading(self) -> Reading:
        """Returns the context of a statement that reads: a new snapshot, or the transaction's."""
        return Reading(self._held)

    def naming(self) -> Naming:
        """As `reading`, for looking names up: it does not tie a transaction to its snapshot."""
        return Naming(self._held)

    def writing(self) -> Writing:
        """Returns the context of one atomic statement that writes, which gives a Writer."""
        self._refuse_if_read_only()
        return Writing(self._held, self.timeout)

    def _refuse_if_read_only(self) -> None:
        if self.readonly and not self.closed:
            raise OperationalError("This connection is read-only.")

    def begin(self, immediate: bool = False) -> None:
        """Opens a transaction, on the newest snapshot.

        An `immediate` one takes the writer's lock at once, and so its snapshot is never stale.
        """
        held = self._held
        if immediate:
            self._refuse_if_read_only()
        with Exclusive(held) as store:
            if held.in_transaction:
                raise ProgrammingError("A transaction is already open; they do not nest.")
            if immediate:
                held.start_writing(store, self.timeout)
            else:
                if not self.readonly:
                    store.expect_writes()
                held.pinned = SnapshotReader(store, self.control)
                held.pinned.hold_every_file()
            held.has_read, held.in_transaction = False, True

    def commit(self) -> None:
        """Commits the open transaction.

        A commit that fails rolls the transaction back, so no time limit applies to it.
        """
        NO_TIME_LIMIT.start()
        with Exclusive(self._held):
            self._leave_transaction("commit")
            if self._held.writer is not None:
                self._held.commit(self._held.writer)

    def rollback(self) -> None:
        NO_TIME_LIMIT.start()
        with Exclusive(self._held):
            self._leave_transaction("roll back")

    def _leave_transaction(self, action: str) -> None:
        """Marks the transaction as ended, or raises if none is open.

        Whatever is not committed when the statement lock is released is then undone.
        """
        if not self.in_transaction:
            raise ProgrammingError(f"There is no transaction to {action}.")
        self._held.in_transaction = False

    def vacuum(self) -> None:
        """Rewrites the changed tables, frees unused blobs, and shrinks or repairs data.mdb."""
        self._refuse_if_read_only()
        with Exclusive(self._held) as store:
            if self.in_transaction:
                raise ProgrammingError("VACUUM cannot run inside a transaction.")
            self._held.background.stop(0)
            writer = self._held.start_writing(store, self.timeout, repair=True)
            writer.vacuum()
            writer.commit()
            NO_TIME_LIMIT.start()  # what has committed must not be reported as failed
            writer.transaction.shrink()

    def wait_for_rebuilds(self, seconds: float = 300) -> None:
        """Waits up to `seconds` for the background maintenance of indexes to finish."""
        self._held.background.wait(seconds)

    def backup(self, path: str | os.PathLike[str]) -> None:
        """Copies the newest snapshot to a new database at `path`."""
        target = _checked_path(path)
        if self.owns(target):
            raise OperationalError(
                f"A backup cannot go inside the database itself, as {target} is."
            )
        with self.naming() as reader:
            if reader is self._held.pinned or not isinstance(reader, SnapshotReader):
                raise ProgrammingError("BACKUP cannot run inside a transaction.")
            back_up(reader, target)

    def check(self) -> list[str]:
        """Checks the whole database, and returns a message for each problem found."""
        with self.reading() as reader:
            return problems(reader)

    def close(self) -> None:
        """Closes the connection: interrupts its statements, and rolls back any transaction."""
        self._held.closed = True
        self._held.release()


def _checked_path(path: str | os.PathLike[str] | None) -> Path:
    """Returns a database's path with `~` expanded, or raises if it cannot name a directory."""
    text = os.fsdecode(path) if isinstance(path, str | bytes | os.PathLike) else None
    if not text or "\0" in text:
        raise ProgrammingError(f"A database's path must be the name of a directory, not {path!r}.")
    return Path(os.path.expanduser(text))
