"""What a connection holds between statements, and its release at a close, a fork or exit."""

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
    """A connection's store, transaction, snapshot and background work.

    Each resource is recorded here before it is acquired, so that `clean_up` can release it wherever
    a statement is interrupted. Only one statement at a time may change the transaction. It has the
    *statement lock*: it holds `mutex`, and is the `lock_holder`.
    """

    def __init__(self, control: Control, temporary: TemporaryDirectory | None) -> None:
        self.control = control
        self.temporary = temporary
        self.store: Store | None = None
        self.closed = False
        self._reset()
        _all_states.add(self)

    def _reset(self) -> None:
        """Sets the state of a connection that has no statement, transaction or background work."""
        self.mutex = threading.RLock()
        self.lock_holder: weakref.ref[object] | None = None  # of the statement lock
        self.background = Background()
        self.in_transaction = False
        self.has_read = False  # whether the transaction has read from `pinned`
        self.pinned: SnapshotReader | None = None  # inside BEGIN, until the first write
        self.writer: Writer | None = None
        self._starting: Writer | None = None  # until `start_writing` has succeeded

    @property
    def lock_is_held(self) -> bool:
        """Whether a statement has the statement lock. A garbage collected one does not count."""
        return self.lock_holder is not None and self.lock_holder() is not None

    def open_store(self) -> Store:
        """Returns the store, or raises InterfaceError if the connection is closed."""
        if self.closed or self.store is None:
            raise InterfaceError("The connection is closed.")
        return self.store

    def start_writing(
        self, store: Store, timeout: float, briefly: bool = False, repair: bool = False
    ) -> Writer:
        """Takes the writer's lock, and returns the Writer that replaces any pinned snapshot.

        Raises OperationalError if this transaction has read, and another has committed since.
        `briefly` and `repair` are passed to `Transaction.begin`.
        """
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
        """Commits, and has the background thread rebuild any subtree that now needs it."""
        changed = (key for key, state in writer.changed.items() if state is not None)
        due = [key for key in changed if _has_new_tree_to_rebuild(writer, key)]
        writer.commit()
        for key in due:
            self.background.look_at(writer.transaction.store, key, self.control.memory_limit)

    def save_calibrations_in_background(self) -> None:
        """Arranges for each new recall calibration to be saved in the background.

        Temporary and read-only databases do not save them.
        """
        weak_self = weakref.ref(self)

        def store_later(table: str) -> None:
            """Has the background thread store a table's new calibrations, if it may."""
            state = weak_self()
            if (
                state
                and state.store
                and state.store.durable
                and state.store.read_only_reason is None
            ):
                state.background.look_at(state.store, table, state.control.memory_limit)

        self.control.on_calibrated = store_later

    def _unpin(self) -> None:
        """Closes the transaction's read snapshot, if it has one."""
        if self.pinned is not None:
            self.pinned.close()
            self.pinned = None

    def clean_up(self) -> None:
        """Undoes whatever a statement left unfinished, and outside a transaction ends the writer.

        It is safe to interrupt this, and to call it again.
        """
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
        """Rolls back, stops background work and removes any temporary directory.

        A closed connection also gives up its store. This runs at the latest when Python exits,
        when a daemon thread may still be writing.
        """
        self.control.interrupt()
        with self.mutex:
            if self.lock_is_held:
                return  # this thread is inside a statement, which releases everything as it ends
            # A finalizer may yet call commit(), which must not seem to succeed.
            self.closed |= self.in_transaction
            self.in_transaction = False
            self.clean_up()
            self.background.stop(0 if self.temporary else _CLOSING_GRACE)
            if self.closed and self.store is not None:
                self.store.remove_user(self)
                self.store = None
            if self.temporary is not None:
                self.temporary.release()
                self.temporary = None

    def __del__(self) -> None:
        if self.store is not None:
            self.store.remove_user(self)

    def after_fork_in_child(self) -> None:
        """Forgets the transaction in a forked child, without ending it for the parent."""
        if self.writer is not None:
            self.writer.after_fork_in_child()
        self._reset()


def _has_new_tree_to_rebuild(writer: Writer, key: str) -> bool:
    """Returns whether this transaction changed an index of table `key` that needs a rebuild."""
    first_new = writer.transaction.root.next_blob
    return any(
        index.record.tree >= first_new
        and index.record.written
        and subtree_to_rebuild(index) is not None
        for index in writer.table(key).indexes()
    )


_all_states: weakref.WeakSet[ConnectionState] = weakref.WeakSet()


def _before_fork() -> None:
    """Marks every temporary directory as shared with the child that is about to be made."""
    for state in list(_all_states):
        if (temporary := state.temporary) is not None:
            temporary.share()


def _after_fork_in_child() -> None:
    """Has every connection in a forked child forget its parent's transaction."""
    for state in list(_all_states):
        state.after_fork_in_child()


class _AfterExitHandlers:
    """Releases every connection at exit, after all other `atexit` handlers have run.

    The application's handlers may still use its connections, whenever they were registered. Python
    drops the handlers once it has called them all, so this one does its work in `__del__`.
    """

    _is_exiting = False

    def __call__(self) -> None:
        self._is_exiting = True

    def __del__(self) -> None:
        if self._is_exiting:
            for state in list(_all_states):
                state.release()
            remove_unused_directories()


os.register_at_fork(before=_before_fork, after_in_child=_after_fork_in_child)
atexit.register(_AfterExitHandlers())
