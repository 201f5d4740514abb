"""One version of a table, for reading."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from dumpydb.engine.stored_series import StoredSeries
from dumpydb.errors import ProgrammingError, suggestion
from dumpydb.index.stored import StoredIndex
from dumpydb.model import Array, Schema
from dumpydb.storage.catalog import ID, OWN_COLUMNS, TIMES
from dumpydb.storage.tables import bitmap
from dumpydb.storage.tables.columns import Columns
from dumpydb.storage.tables.id_lookup import find_rows
from dumpydb.storage.tables.series import records_of
from dumpydb.storage.tables.state import StoredTable, per_version
from dumpydb.storage.tables.times import times_at

if TYPE_CHECKING:
    import pyarrow as pa

_FILTERS_REMEMBERED = 32


class RowFilter:
    """The rows that a WHERE clause lets into a search."""

    def __init__(self, passes: Array) -> None:
        self.skipped = ~np.packbits(passes, bitorder="little")
        self.count = int(np.count_nonzero(passes))

    def rows(self, total: int) -> Array:
        passes = np.unpackbits(~self.skipped, count=total, bitorder="little").view(bool)
        return np.flatnonzero(passes).astype(np.uint32)


class TableView(StoredTable):
    """Valid during the statement that asked for it. A *row* is a position, not an id."""

    __slots__ = ()

    @property
    def name(self) -> str:
        return self.record.name

    @property
    def schema(self) -> Schema:
        return self.record.schema

    @property
    def live_rows(self) -> int:
        return self.record.live_rows

    @property
    def has_times(self) -> bool:
        return bool(self.record.times)

    @property
    def index_names(self) -> list[str]:
        return [index.name for index in self.record.indexes]

    def rows(self) -> Array:
        """The live rows, in the order of their insertion."""
        return bitmap.live_rows(self)

    def find(self, ids: Array) -> Array:
        """Each id's row, or -1."""
        return find_rows(self, np.asarray(ids, np.int64))

    def ids(self, rows: Array) -> Array:
        if self.record.dense_rows == self.record.rows:
            return np.array(rows, np.int64)
        return Columns(self).numbers(ID, rows)

    @per_version
    def live_ids(self) -> Array:
        return self.ids(self.rows())

    @per_version
    def column_number(self, name: str) -> int:
        return OWN_COLUMNS + self.schema.columns.index(self.schema.column(name))

    def column(self, name: str, rows: Array | None = None) -> pa.ChunkedArray:
        """Without `rows`, the value in every live row."""
        number = self.column_number(name)
        return self._live_column(number) if rows is None else Columns(self).arrow(number, rows)

    @per_version
    def _live_column(self, number: int) -> pa.ChunkedArray:
        return Columns(self).arrow(number, self.rows() if self.record.deleted_rows else None)

    def values(self, name: str, rows: Array) -> list[Any]:
        return Columns(self).values(self.column_number(name), rows)

    def series(self, rows: Array) -> StoredSeries:
        records, rows = records_of(self), np.asarray(rows, np.int64)
        starts = np.zeros(len(rows), np.int64)
        return StoredSeries(
            records, self.control.threads, self.state.leases, rows, starts, records.lengths_of(rows)
        )

    def times(self, rows: Array, starts: Array) -> Array:
        """The timestamp of one sample of each row; NaT where the row has none."""
        first = Columns(self).numbers(TIMES, rows)
        return times_at(self, np.where(first < 0, -1, first + starts)).view("datetime64[us]")

    def row_filter(self, key: Hashable, passing: Callable[[], Array]) -> RowFilter:
        """`passing` gives a flag for each of `rows()`, and is not called if `key` is remembered."""
        filters = self._recent_filters()
        found = filters.pop(key, None)
        if found is None:
            passes = np.asarray(passing(), bool)
            if self.record.deleted_rows:
                flags, passes = passes, np.zeros(self.record.rows, bool)
                passes[self.rows()] = flags
            found = RowFilter(passes)
            for oldest in list(filters)[:-_FILTERS_REMEMBERED]:
                filters.pop(oldest, None)
        filters[key] = found
        return found

    @per_version
    def _recent_filters(self) -> dict[Hashable, RowFilter]:
        return {}

    def indexes(self) -> list[StoredIndex]:
        return [StoredIndex(self, record) for record in self.record.indexes]

    def index(self, name: str | None) -> StoredIndex:
        """Without a name: the only index, or else the one on whole series."""
        indexes = self.indexes()
        if not indexes:
            raise ProgrammingError(
                f"Table {self.name} has no index. CREATE INDEX ON {self.name} makes one."
            )
        for index in indexes:
            if name is None and (len(indexes) == 1 or index.options.pattern_length is None):
                return index
            if name is not None and index.record.name.lower() == name.lower():
                return index
        if name is None:
            raise ProgrammingError(
                f"Name one of the indexes of {self.name}: {', '.join(self.index_names)}."
            )
        raise ProgrammingError(
            f"Table {self.name} has no index {name}.{suggestion(name, self.index_names)}"
        )

    def index_options(self, name: str) -> dict[str, Any]:
        return self.index(name).options._asdict()

    def index_stats(self, name: str | None = None) -> dict[str, Any]:
        return self.index(name).statistics()
