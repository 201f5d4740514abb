"""Rebuilds subtrees in a thread of its own, while queries and writes go on."""

from __future__ import annotations

import contextlib
import functools
import math
import threading

from dumpydb.control import Control
from dumpydb.engine.changed_tables import ChangedTables
from dumpydb.engine.indexing import with_index
from dumpydb.engine.reader import SnapshotReader
from dumpydb.errors import Error
from dumpydb.helper_thread import HelperThread
from dumpydb.index.rebuild import Rebuild, subtree_to_rebuild
from dumpydb.storage.store import Store
from dumpydb.storage.transaction import Transaction

# Garbage collection may close a connection while its thread holds a lock that the rebuild needs.
_SECONDS_TO_STOP = 30.0


class Background:
    """Nothing shows until a rebuild commits, so stopping it at any point loses nothing."""

    def __init__(self) -> None:
        self._control = Control(threads=1)
        self._mutex = threading.Lock()
        self._tables: set[str] = set()
        self._thread: HelperThread | None = None

    def look_at(self, store: Store, table: str, memory_limit: int) -> None:
        with self._mutex:
            self._tables.add(table)
            self._control.memory_limit, self._control.cancelled = memory_limit, False
            if self._thread is None or not self._thread.is_alive:
                self._thread = HelperThread(functools.partial(self._run, store))
                self._thread.start()  # if it is refused, the next commit asks again

    def wait(self, seconds: float) -> None:
        if (thread := self._thread) is not None:
            thread.join(seconds)

    def stop(self, grace: float) -> None:
        """A short-lived process would never finish a rebuild without a little grace."""
        try:
            self.wait(grace)
        finally:
            self._control.cancelled = True
        self.wait(_SECONDS_TO_STOP)

    def _run(self, store: Store) -> None:
        while True:
            with self._mutex:
                if self._thread is None or not self._thread.is_current:
                    return  # its start was cut short by Ctrl-C, and another has taken its place
                if not self._tables:
                    self._thread = None
                    return
                table = self._tables.pop()
            try:
                while self._rebuild_one(store, table):
                    pass
            except (Error, OSError, MemoryError) as error:
                if not self._control.cancelled:
                    import logging

                    logging.getLogger("dumpydb").warning(
                        "An index of %s was not rebuilt: %s", table, error
                    )

    def _rebuild_one(self, store: Store, name: str) -> bool:
        self._control.poll()
        with contextlib.closing(SnapshotReader(store, self._control)) as reader:
            indexes = reader.table(name).indexes() if reader.has_table(name) else []
            due = ((index, subtree_to_rebuild(index)) for index in indexes)
            index, node = next((pair for pair in due if pair[1] is not None), (None, None))
            if index is None or node is None:
                return False
            rebuild = Rebuild(index, node)
        with contextlib.closing(rebuild):
            self._swap_in(store, name, index.record.name, rebuild)
        return True

    def _swap_in(self, store: Store, name: str, index_name: str, rebuild: Rebuild) -> None:
        transaction = Transaction(store, self._control)
        tables = ChangedTables(transaction)
        try:
            transaction.begin(math.inf, briefly=True)
            if tables.has_table(name) and index_name in (table := tables.table(name)).index_names:
                record = rebuild.swap_in(table.index(index_name), transaction)
                if record is not None:
                    with_index(tables, table, record)
                    tables.commit(noticeable=False)
        finally:
            tables.end()
