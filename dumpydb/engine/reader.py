"""Looks tables up by name, in a snapshot or in a transaction."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable

from dumpydb.common.control import Control
from dumpydb.engine.table_view import TableView
from dumpydb.errors import CorruptionError, OperationalError, ProgrammingError, suggestion
from dumpydb.storage.blobs import DamagedBlobError
from dumpydb.storage.store import Snapshot, Store
from dumpydb.storage.table_codec import decode_table
from dumpydb.storage.tables.series import mapped_file
from dumpydb.storage.tables.series_file import MissingFileError, SeriesFiles
from dumpydb.storage.tables.state import TableState


def committed_state(snapshot: Snapshot, key: str) -> TableState:
    """Returns a table's state as of `snapshot`, from the store's cache or else from its blob.

    The cache keeps the newest version of each table that this process has seen.
    """
    store, root = snapshot.store, snapshot.root
    known = store.cache.states.get(key)
    blob = root.tables[key]
    if known is not None and known.blob == blob:
        return known
    try:
        record = decode_table(snapshot.get(blob), snapshot.format)
    except DamagedBlobError as error:
        raise CorruptionError(f"Table {key} is damaged: {error}.") from None
    state = TableState(record, blob, SeriesFiles(store.path, root.database_id), known)
    if known is None or known.blob < blob:
        store.cache.states[key] = state
    return state


class Reader:
    """The tables that a statement sees: those of a snapshot, or of its own transaction."""

    __slots__ = ()

    def keys(self) -> Iterable[str]:
        """Returns the tables' names in lower case."""
        raise NotImplementedError

    def _view(self, key: str) -> TableView | None:
        """Returns the table whose name in lower case is `key`, or None if there is none."""
        raise NotImplementedError

    def table(self, name: str) -> TableView:
        """Returns the table of this name, in any case, or raises ProgrammingError."""
        view = self._view(name.lower())
        if view is None:
            raise ProgrammingError(
                f"There is no table {name}.{suggestion(name, self.table_names())}"
            )
        return view

    def has_table(self, name: str) -> bool:
        return name.lower() in self.keys()

    def tables_called(self, name: str) -> list[TableView]:
        """Returns the tables of this name, of which a snapshot has one or none."""
        return [self.table(name)] if self.has_table(name) else []

    def table_names(self) -> list[str]:
        """Returns the tables' names as they were written, in alphabetical order."""
        names = {table.name.lower(): table.name for table in self.readable_tables()}
        return [names.get(key, key) for key in sorted(self.keys())]

    def readable_tables(self) -> list[TableView]:
        """Returns every table whose record can be read, and passes over the damaged ones."""
        tables = []
        for key in list(self.keys()):
            with contextlib.suppress(CorruptionError):
                tables.append(self._view(key))
        return [table for table in tables if table is not None]

    def index_owner(self, name: str) -> TableView | None:
        """Returns the table that has the index of this name, or None."""
        for table in self.readable_tables():
            if name.lower() in map(str.lower, table.index_names):
                return table
        return None


class SnapshotReader(Reader):
    """The tables of the newest committed snapshot, held until `close`."""

    __slots__ = ("_earlier", "_is_unseen", "_states", "control", "snapshot")

    def __init__(self, store: Store, control: Control) -> None:
        self.control = control
        self._states: dict[str, TableState] = {}
        self._earlier: list[Snapshot] = []
        self._is_unseen = False  # whether no caller has yet seen the tables in `_states`
        self.snapshot = Snapshot(store)

    def keys(self) -> Iterable[str]:
        return self.snapshot.root.tables.keys()

    def _view(self, key: str) -> TableView | None:
        """Returns a table or None, and maps its series file when it is first asked for."""
        snapshot = self.snapshot
        state = self._states.get(key)
        if state is not None:
            return TableView(state, snapshot, self.control)
        if key not in snapshot.root.tables:
            return None
        state = committed_state(snapshot, key)
        view = TableView(state, snapshot, self.control)
        if state.file is None and not self._holds_file(view, key):
            return self._view(key)
        self._states[key] = state
        return view

    def hold_every_file(self) -> None:
        """Maps every table's series file, so that no later commit can take it from this reader.

        Unlike `readable_tables`, this costs only the tables that have changed since the last call.
        """
        snapshot, store = self.snapshot, self.snapshot.store
        with store.mutex:
            cache = store.cache
            is_newest = cache.root is snapshot.root
            states = cache.mapped.copy() if is_newest else {}
            unmapped = list(cache.unmapped if is_newest else snapshot.root.tables)
        for key in unmapped:
            try:
                states[key] = committed_state(snapshot, key)
                mapped_file(TableView(states[key], snapshot, self.control))
            except MissingFileError:
                self.readable_tables()
                return
            except CorruptionError:
                continue  # the error is raised again when the table is read
            with store.mutex:
                cache.note_mapped(key, states[key])
        self._states = states

    def readable_tables(self) -> list[TableView]:
        """Returns every undamaged table, with its file mapped, so the snapshot changes no more."""
        self._is_unseen, snapshot, tables = not self._states, None, []
        try:
            while snapshot is not self.snapshot:
                snapshot = self.snapshot
                tables = super().readable_tables()
        finally:
            self._is_unseen = False
        return tables

    def _holds_file(self, view: TableView, key: str) -> bool:
        """Maps a table's series file, and returns whether the reader is still on its snapshot.

        If a later commit has unlinked the file, the reader moves to the newest snapshot, or raises
        OperationalError if a table that it has already given out has changed too.
        """
        try:
            mapped_file(view)
        except MissingFileError:
            newer = Snapshot(self.snapshot.store)
            self._earlier.append(newer)
            if newer.root.tables.get(key) == view.state.blob:
                return True  # damage, which is reported when the series are read
            if self._is_unseen:
                self._states.clear()
            if any(
                newer.root.tables.get(seen) != state.blob for seen, state in self._states.items()
            ):
                raise OperationalError(
                    f"Table {view.name} was rewritten just as this statement began. Try again."
                ) from None
            self._earlier[-1], self.snapshot = self.snapshot, newer
            return False
        except CorruptionError:
            pass
        return True

    def close(self) -> None:
        """Ends the reader's snapshots."""
        self.snapshot.close()
        for snapshot in self._earlier:
            snapshot.close()
