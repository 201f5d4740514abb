"""What a connection holds between its statements, and how it lets go."""

from __future__ import annotations

import atexit
import os
import threading
import weakref

from dumpydb.common.control import Control
from dumpydb.engine.background import Background
from dumpydb.engine.reader import SnapshotReader
from dumpydb.engine.writer import Writer
from dumpydb.errors import InterfaceError, OperationalError
from dumpydb.index.rebuild import subtree_to_rebuild
from dumpydb.storage.store import Store
from dumpydb.storage.temporary import TemporaryDirectory, remove_unused_directories
from dumpydb.storage.transaction import Transaction

_CLOSING_GRACE = 1.0  # seconds that closing lets a background rebuild finish


class ConnectionState:
    """Everything is noted here before it is taken, so that `settle` can always give it back.

    The transaction is changed only by the statement that has the turn, under `mutex`.
    """

    def __init__(self, control: Control, temporary: TemporaryDirectory | None) -> None:
        self.control = control
        self.temporary = temporary
        self.store: Store | None = None
        self.closed = False
        self._start_afresh()
        _everyone.add(self)

    def _start_afresh(self) -> None:
        self.mutex = threading.RLock()
        self.turn: weakref.ref[object] | None = None
        self.background = Background()
        self.in_transaction = False
        self.has_read = False
        self.pinned: SnapshotReader | None = None  # inside BEGIN, until the first write
        self.writer: Writer | None = None
        self._starting: Writer | None = None

    @property
    def turn_is_taken(self) -> bool:
        return self.turn is not None and self.turn() is not None

    def open_store(self) -> Store:
        if self.closed or self.store is None:
            raise InterfaceError("The connection is closed.")
        return self.store

    def start_writing(
        self, store: Store, timeout: float, briefly: bool = False, repair: bool = False
    ) -> Writer:
        writer = self._starting = Writer(Transaction(store, self.control))
        writer.transaction.begin(timeout, briefly, repair)
        pinned = self.pinned if self.has_read else None
        if pinned and pinned.snapshot.root.changes != writer.transaction.root.changes:
            raise OperationalError(
                "This transaction's snapshot is stale: another connection has committed since "
                "it began. ROLLBACK and try again, or start with BEGIN IMMEDIATE."
            )
        self.writer, self._starting = writer, None
        self._unpin()
        return writer

    def commit(self, writer: Writer) -> None:
        changed = (key for key, state in writer.changed.items() if state is not None)
        due = [key for key in changed if _has_new_tree_to_rebuild(writer, key)]
        writer.commit()
        for key in due:
            self.background.look_at(writer.transaction.store, key, self.control.memory_limit)

    def keep_calibrations(self) -> None:
        """From now on they are stored, unless nobody else could use them."""
        weak_self = weakref.ref(self)

        def store_later(table: str) -> None:
            held = weak_self()
            if held and held.store and held.store.durable and held.store.obstacle is None:
                held.background.look_at(held.store, table, held.control.memory_limit)

        self.control.on_calibrated = store_later

    def _unpin(self) -> None:
        if self.pinned is not None:
            self.pinned.close()
            self.pinned = None

    def settle(self) -> None:
        """Undoes whatever a statement left unfinished. It may be cut short, and repeated."""
        if self._starting is not None:
            self._starting.end()
            self._starting = None
        if self.writer is not None or not self.in_transaction:
            self._unpin()
        if self.writer is not None and self.in_transaction:
            self.writer.undo_unfinished_statement()
        elif self.writer is not None:
            self.writer.end()
            self.writer = None

    def release(self) -> None:
        """Runs at the latest when Python exits, while a daemon thread may be writing."""
        self.control.interrupt()
        with self.mutex:
            if self.turn_is_taken:
                return  # by this very thread, whose statement closes the connection as it ends
            # A finalizer may yet call commit(), which must not seem to succeed.
            self.closed |= self.in_transaction
            self.in_transaction = False
            self.settle()
            self.background.stop(0 if self.temporary else _CLOSING_GRACE)
            if self.closed and self.store is not None:
                self.store.leave(self)
                self.store = None
            if self.temporary is not None:
                self.temporary.release()
                self.temporary = None

    def __del__(self) -> None:
        if self.store is not None:
            self.store.leave(self)

    def after_fork_in_child(self) -> None:
        """The transaction stays the parent's."""
        if self.writer is not None:
            self.writer.after_fork_in_child()
        self._start_afresh()


def _has_new_tree_to_rebuild(writer: Writer, key: str) -> bool:
    first_new = writer.transaction.root.next_blob
    return any(
        index.record.tree >= first_new
        and index.record.written
        and subtree_to_rebuild(index) is not None
        for index in writer.table(key).indexes()
    )


_everyone: weakref.WeakSet[ConnectionState] = weakref.WeakSet()


def _before_fork() -> None:
    for holdings in list(_everyone):
        if (temporary := holdings.temporary) is not None:
            temporary.share()


def _after_fork_in_child() -> None:
    for holdings in list(_everyone):
        holdings.after_fork_in_child()


class _AfterExitHandlers:
    """The application's handlers may still use its connections, whenever they were registered.

    Python drops the handlers once it has called them all, and that is when this one acts.
    """

    _is_exiting = False

    def __call__(self) -> None:
        self._is_exiting = True

    def __del__(self) -> None:
        if self._is_exiting:
            for holdings in list(_everyone):
                holdings.release()
            remove_unused_directories()


os.register_at_fork(before=_before_fork, after_in_child=_after_fork_in_child)
atexit.register(_AfterExitHandlers())
