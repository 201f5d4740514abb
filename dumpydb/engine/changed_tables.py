"""The tables as a write transaction has changed them so far."""

from __future__ import annotations

import threading
from collections.abc import Iterable
from typing import NamedTuple

from dumpydb.engine.reader import Reader, committed_state
from dumpydb.engine.table_view import TableView
from dumpydb.errors import CorruptionError
from dumpydb.index.build import index_blobs
from dumpydb.storage.blobs import NO_BLOB
from dumpydb.storage.catalog import TableRecord
from dumpydb.storage.table_codec import encode_table, format_needed_for
from dumpydb.storage.tables.state import Lease, TableState
from dumpydb.storage.transaction import Savepoint, Transaction


def reachable_blobs(reader: Reader) -> set[int] | None:
    """Returns every blob that a table or an index uses, or None if damage hides some."""
    found: set[int] = set()
    for key in reader.keys():  # noqa: SIM118
        try:
            table = reader.table(key)
        except CorruptionError:
            return None
        found.update([table.state.blob], table.record.row_blobs())
        for index in table.indexes():
            blobs = index_blobs(index)
            if blobs is None:
                return None
            found.update(blobs)
    return found


class Mark(NamedTuple):
    """A point in a transaction, to which `ChangedTables.undo` can go back."""

    edits: int
    savepoint: Savepoint
    leases: tuple[Lease, ...]


class _Edit(NamedTuple):
    """How to undo one change to `ChangedTables.changed`."""

    key: str
    was_changed: bool
    state: TableState | None


class ChangedTables(Reader):
    """A write transaction's view of the tables: its own changes, over its snapshot.

    `undo` and `end` may be repeated, so that a call cut short by Ctrl-C can be finished.
    """

    def __init__(self, transaction: Transaction) -> None:
        self.transaction = transaction
        self.control = transaction.control
        self.changed: dict[str, TableState | None] = {}  # None: dropped
        self.needs_sweep = False  # some freed blobs could not be listed
        self._edits: list[_Edit] = []  # of the statement under way
        self._leases: tuple[Lease, ...] = (Lease(),)

    def keys(self) -> Iterable[str]:
        tables = {**self.transaction.root.tables, **self.changed}
        return [key for key, table in tables.items() if table is not None]

    def has_table(self, name: str) -> bool:
        key = name.lower()
        if key in self.changed:
            return self.changed[key] is not None
        return key in self.transaction.root.tables

    def _view(self, key: str) -> TableView | None:
        """Returns the table `key` as this transaction has it, or None if there is none."""
        transaction = self.transaction
        if key in self.changed:
            state = self.changed[key]
        elif key in transaction.root.tables:
            state = committed_state(transaction.snapshot, key)
        else:
            return None
        return None if state is None else TableView(state, transaction, self.control)

    def save(self, record: TableRecord, previous: TableView | None) -> TableView:
        """Makes `record` the table's current, uncommitted version, and returns a view of it.

        The new version inherits what it can of the caches of `previous`.
        """
        state = TableState(record, 0, self.transaction.files, previous.state if previous else None)
        state.leases = self._leases
        self._change(record.name, state)
        return TableView(state, self.transaction, self.control)

    def _change(self, name: str, state: TableState | None) -> None:
        """Sets a table's new state, or None to drop it, and notes how to undo that."""
        key = name.lower()
        self._edits.append(_Edit(key, key in self.changed, self.changed.get(key)))
        self.changed[key] = state

    def mark(self) -> Mark:
        """Returns the transaction's present point, for `undo`."""
        return Mark(len(self._edits), self.transaction.savepoint(), self._leases)

    def undo(self, mark: Mark) -> None:
        """Undoes every change since `mark`, and revokes the leases on the series written since."""
        for lease in self._leases[len(mark.leases) :]:
            lease.revoke()
        while len(self._edits) > mark.edits:
            key, was_changed, self.changed[key] = self._edits[-1]
            if not was_changed:
                del self.changed[key]
            self._edits.pop()
        self._leases = mark.leases
        self.transaction.restore(mark.savepoint)

    def commit(self, noticeable: bool = True) -> None:
        """Encodes the changed tables' records, and commits them with the transaction's blobs.

        The database's format is upgraded if a table needs that. A commit that is not `noticeable`,
        such as a background rebuild's, makes no other transaction stale.
        """
        transaction, store = self.transaction, self.transaction.store
        if not self.changed and not self.needs_sweep:
            return
        needed = (format_needed_for(state.record) for state in self.changed.values() if state)
        version = max([transaction.snapshot.format, *needed])
        if transaction.snapshot.format < 2 <= version:
            for table in self.readable_tables():  # each must now record its column order
                if table.name.lower() not in self.changed:
                    self.save(table.record, table)
        if self.needs_sweep and (reachable := reachable_blobs(self)) is not None:
            transaction.keep_only(reachable)
        tables = dict.fromkeys(self.changed, NO_BLOB)
        for key, state in self.changed.items():
            transaction.free(transaction.root.tables.get(key, NO_BLOB))
            if state is not None:
                tables[key] = transaction.put(encode_table(state.record, version).payload)
        transaction.commit(tables, version, noticeable)
        self._leases = ()
        for key, state in self.changed.items():
            if state is not None:
                state.leases = ()
                state.blob = tables[key]
                store.cache.states[key] = state

    def end(self) -> None:
        """Undoes whatever is not committed, and releases the writer's lock."""
        for lease in self._leases:
            lease.revoke()
        self.changed, self._edits = {}, []
        self.transaction.end()

    def after_fork_in_child(self) -> None:
        """Revokes a forked child's leases on uncommitted series.

        The parent may yet roll back, and truncate the file that the child has mapped.
        """
        for lease in self._leases:
            lease.mutex, lease.revoked = threading.RLock(), True
