"""Rebuilds subtrees of indexes and stores calibrations, in a background thread."""

from __future__ import annotations

import contextlib
import functools
import math
import threading
from collections.abc import Callable

from dumpydb.common.control import Control
from dumpydb.engine.changed_tables import ChangedTables
from dumpydb.engine.indexing import with_index
from dumpydb.engine.reader import SnapshotReader
from dumpydb.errors import Error
from dumpydb.index.calibration import current_calibrations
from dumpydb.index.rebuild import Rebuild, subtree_to_rebuild
from dumpydb.index.stored import StoredIndex
from dumpydb.storage.catalog import IndexRecord
from dumpydb.storage.store import Store
from dumpydb.storage.transaction import Transaction
from dumpydb.system.helper_thread import HelperThread

# Garbage collection may close a connection while its thread holds a lock that the rebuild needs.
_SECONDS_TO_STOP = 30.0
_Change = Callable[[StoredIndex, Transaction], IndexRecord | None]


class Background:
    """One connection's background thread, and the tables whose indexes it has yet to maintain.

    Nothing shows until a rebuild commits, so stopping the thread at any point loses nothing.
    """

    def __init__(self) -> None:
        self._control = Control(threads=1)
        self._mutex = threading.Lock()
        self._tables: set[str] = set()
        self._thread: HelperThread | None = None

    def look_at(self, store: Store, table: str, memory_limit: int) -> None:
        """Queues a table for the maintenance of its indexes, and starts the thread if need be."""
        with self._mutex:
            self._tables.add(table)
            self._control.memory_limit, self._control.cancelled = memory_limit, False
            if self._thread is None or not self._thread.is_alive:
                self._thread = HelperThread(functools.partial(self._run, store))
                self._thread.start()  # if it is refused, the next commit asks again

    def wait(self, seconds: float) -> None:
        """Waits up to `seconds` for the thread to finish its queue."""
        if (thread := self._thread) is not None:
            thread.join(seconds)

    def stop(self, grace: float) -> None:
        """Gives the thread `grace` seconds to finish, then cancels it and waits for it to end.

        Without the grace, a short-lived process would never finish a rebuild.
        """
        try:
            self.wait(grace)
        finally:
            self._control.cancelled = True
        self.wait(_SECONDS_TO_STOP)

    def _run(self, store: Store) -> None:
        """Maintains the queued tables until none is left. A failure is logged, not raised."""
        while True:
            with self._mutex:
                if self._thread is None or not self._thread.is_current:
                    return  # its start was cut short by Ctrl-C, and another has taken its place
                if not self._tables:
                    self._thread = None
                    return
                table = self._tables.pop()
            try:
                self._store_calibrations(store, table)
                while self._rebuild_one(store, table):
                    pass
            except (Error, OSError, MemoryError) as error:
                if not self._control.cancelled:
                    import logging

                    logging.getLogger("dumpydb").warning(
                        "An index of %s was not brought up to date: %s", table, error
                    )

    def _store_calibrations(self, store: Store, name: str) -> None:
        """Commits the calibrations of a table's indexes that so far exist only in memory."""

        def with_calibrations(index: StoredIndex, _: Transaction) -> IndexRecord:
            """Returns the index's record with the calibrations that are current."""
            return index.record._replace(calibrations=current_calibrations(index))

        with contextlib.closing(SnapshotReader(store, self._control)) as reader:
            can_store = reader.snapshot.has_format_2 and reader.has_table(name)
            due = [
                index.record.name
                for index in (reader.table(name).indexes() if can_store else [])
                if not set(current_calibrations(index)) <= set(index.record.calibrations)
            ]
        for index_name in due:
            self._change(store, name, index_name, with_calibrations)

    def _rebuild_one(self, store: Store, name: str) -> bool:
        """Rebuilds and commits one subtree of a table's indexes; returns whether one was due."""
        self._control.poll()
        with contextlib.closing(SnapshotReader(store, self._control)) as reader:
            indexes = reader.table(name).indexes() if reader.has_table(name) else []
            due = ((index, subtree_to_rebuild(index)) for index in indexes)
            index, node = next((pair for pair in due if pair[1] is not None), (None, None))
            if index is None or node is None:
                return False
            rebuild = Rebuild(index, node)
        with contextlib.closing(rebuild):
            self._change(store, name, index.record.name, rebuild.swap_in)
        return True

    def _change(self, store: Store, name: str, index_name: str, change: _Change) -> None:
        """Commits the record that `change` returns for an index, in a transaction of its own.

        Does nothing if the index has gone, or `change` returns None.
        """
        transaction = Transaction(store, self._control)
        tables = ChangedTables(transaction)
        try:
            transaction.begin(math.inf, briefly=True)
            if tables.has_table(name) and index_name in (table := tables.table(name)).index_names:
                record = change(table.index(index_name), transaction)
                if record is not None:
                    with_index(tables, table, record)
                    tables.commit(noticeable=False)
        finally:
            tables.end()
