"""One version of a table, for reading."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from dumpydb.common.model import MOMENT, Array, Schema
from dumpydb.engine.stored_series import StoredSeries
from dumpydb.errors import ProgrammingError, suggestion
from dumpydb.index.stored import StoredIndex
from dumpydb.kernels.entries import Spans
from dumpydb.storage.catalog import ID, OWN_COLUMNS
from dumpydb.storage.tables import bitmap
from dumpydb.storage.tables.clock import Clock
from dumpydb.storage.tables.columns import Columns
from dumpydb.storage.tables.id_lookup import find_rows
from dumpydb.storage.tables.series import records_of
from dumpydb.storage.tables.series_layout import layout_of
from dumpydb.storage.tables.state import StoredTable, per_version
from dumpydb.times.durations import Duration
from dumpydb.times.steps import StepSurvey, Timestamps, samples_in

if TYPE_CHECKING:
    import pyarrow as pa

_FILTERS_REMEMBERED = 32


class RowFilter:
    """The rows that a WHERE clause lets into a search, and perhaps just some of their windows."""

    def __init__(self, passes: Array, windows: Spans | None = None) -> None:
        self.skipped = bitmap.skipped_bits(passes)
        self.count = int(np.count_nonzero(passes))
        self.windows = windows

    def rows(self, total: int) -> Array:
        """Returns the rows that pass, of a table that has `total` rows."""
        passes = np.unpackbits(~self.skipped, count=total, bitorder="little").view(bool)
        return np.flatnonzero(passes).astype(np.uint32)


class TableView(StoredTable):
    """One version of a table, with methods to read its rows, columns, series and indexes.

    It is valid during the statement that asked for it. A *row* is a position, not an id.
    """

    __slots__ = ()

    @property
    def name(self) -> str:
        return self.record.name

    @property
    def schema(self) -> Schema:
        return self.record.schema

    @property
    def live_rows(self) -> int:
        """The number of rows that are not deleted."""
        return self.record.live_rows

    @property
    def has_times(self) -> bool:
        """Whether the table stores any timestamps."""
        return bool(self.record.times)

    @property
    def index_names(self) -> list[str]:
        return [index.name for index in self.record.indexes]

    def rows(self) -> Array:
        """Returns the live rows, in the order of their insertion."""
        return bitmap.live_rows(self)

    def find(self, ids: Array) -> Array:
        """Returns the live row that has each id, or -1."""
        return find_rows(self, np.asarray(ids, np.int64))

    def ids(self, rows: Array) -> Array:
        """Returns the id of each row."""
        if self.record.dense_rows == self.record.rows:
            return np.array(rows, np.int64)
        return Columns(self).numbers(ID, rows)

    @per_version
    def live_ids(self) -> Array:
        """Returns the id of every live row, in the order of `rows()`."""
        return self.ids(self.rows())

    @per_version
    def column_number(self, name: str) -> int:
        """Returns a scalar column's place among the stored columns, which begin with our own."""
        return OWN_COLUMNS + self.schema.columns.index(self.schema.column(name))

    def column(self, name: str, rows: Array | None = None) -> pa.ChunkedArray:
        """Returns a scalar column's values in `rows`, or in every live row, as an Arrow array."""
        number = self.column_number(name)
        return self._live_column(number) if rows is None else Columns(self).arrow(number, rows)

    @per_version
    def _live_column(self, number: int) -> pa.ChunkedArray:
        """Returns the values of the stored column `number` in every live row."""
        return Columns(self).arrow(number, self.rows() if self.record.deleted_rows else None)

    def values(self, name: str, rows: Array) -> list[Any]:
        """Returns a scalar column's values in `rows`, as Python objects."""
        return Columns(self).values(self.column_number(name), rows)

    def series(self, rows: Array) -> StoredSeries:
        """Returns references to the whole series of these rows, without reading any sample."""
        records, rows = records_of(self), np.asarray(rows, np.int64)
        starts = np.zeros(len(rows), np.int64)
        ranges, channels = (rows, starts, records.lengths_of(rows)), self.schema.series.channels
        return StoredSeries(records, self.control.threads, self.state.leases, *ranges, channels)

    @per_version
    def no_series(self) -> StoredSeries:
        """Returns an empty StoredSeries, whose `of_rows` works even after the statement."""
        return self.series(np.empty(0, np.int64))

    def are_timed(self, rows: Array) -> Array:
        """Returns whether each row has timestamps."""
        return Clock(self).are_timed(rows)

    def times(self, rows: Array, positions: Array) -> Array:
        """Returns the timestamp of step `positions[i]`, which must exist, of each `rows[i]`.

        It is NaT in a row without timestamps.
        """
        return Clock(self).at(rows, positions).view(MOMENT)

    def times_of(self, series: StoredSeries) -> Array:
        """Returns the timestamps of every step of some of this table's series, end to end."""
        times, done = np.empty(series.lengths.sum(), np.int64), 0
        for part in Clock(self).ranges(series.rows, series.starts, series.lengths):
            self.control.poll()
            times[done : done + len(part)] = part
            done += len(part)
        return times.view(MOMENT)

    def positions_at(self, rows: Array, moments: Array) -> Array:
        """Returns how many steps of each `rows[i]`, which has timestamps, precede `moments[i]`."""
        lengths, microseconds = (
            records_of(self).lengths_of(rows),
            moments.astype(MOMENT).view(np.int64),
        )
        return Clock(self).positions(rows, lengths, microseconds)

    def timestamps(self, rows: Array) -> Timestamps:
        """Returns the timestamps of these rows, which are read as they are asked for."""
        clock = Clock(self)
        lengths = layout_of(self.schema.series).lengths(self, rows)
        return Timestamps(lengths, lambda series, positions: clock.at(rows[series], positions))

    def samples_in(self, duration: Duration, what: str) -> int:
        """Returns the samples that a duration stands for. `what` names the clause that gave it."""
        survey = self.step_survey(duration, self.live_rows)
        return samples_in(duration, survey, what, f" of {self.name}")

    @per_version
    def step_survey(self, duration: Duration, rows_in_all: int) -> StepSurvey | None:
        """Returns a survey of the time between steps, for turning `duration` into samples.

        Returns None if there is no row, or one has no timestamps. A shard passes the size of its
        whole table as `rows_in_all`.
        """
        rows = self.rows()
        if not (len(rows) and self.are_timed(rows).all()):
            return None
        return StepSurvey.of(self.timestamps(rows), duration, rows_in_all)

    def filter_of_rows(self, rows: Array, windows: Spans | None = None) -> RowFilter:
        """Returns a filter that lets in just these rows, or just these `windows` of them."""
        passes = np.zeros(self.record.rows, bool)
        passes[rows] = True
        return RowFilter(passes, windows)

    def passing_rows(self, row_filter: RowFilter | None) -> Array:
        """Returns the rows that pass a filter, or all the live ones, in the order of insertion."""
        rows = self.rows() if row_filter is None else row_filter.rows(self.record.rows)
        return rows.astype(np.int64)

    def passing_windows(self, row_filter: RowFilter | None, length: int) -> Spans:
        """Returns the windows of this length that pass a filter, gaps and flat ones included."""
        records = records_of(self)
        if row_filter is not None and row_filter.windows is not None:
            return row_filter.windows.within(records, length)
        rows = self.passing_rows(row_filter)
        return Spans(rows, np.zeros_like(rows), records.lengths_of(rows)).within(records, length)

    def row_filter(self, key: Hashable, passing: Callable[[], Array | Spans]) -> RowFilter:
        """Returns the RowFilter cached under `key`, or else makes it from `passing()`.

        `passing` gives a flag for each of `rows()`, or else spans of window starts in live rows.
        The spans are sorted, do not overlap, and may run past their rows' ends.
        """
        filters = self._recent_filters()
        found = filters.pop(key, None)
        if found is None:
            given, passes = passing(), np.zeros(self.record.rows, bool)
            if isinstance(given, Spans):
                passes[given.rows] = True
            else:
                passes[self.rows() if self.record.deleted_rows else slice(None)] = given
            found = RowFilter(passes, given if isinstance(given, Spans) else None)
            for oldest in list(filters)[:-_FILTERS_REMEMBERED]:
                filters.pop(oldest, None)
        filters[key] = found
        return found

    @per_version
    def _recent_filters(self) -> dict[Hashable, RowFilter]:
        """Returns this version's cache of filters, with the most recently used last."""
        return {}

    def indexes(self) -> list[StoredIndex]:
        return [StoredIndex(self, record) for record in self.record.indexes]

    def index(self, name: str | None) -> StoredIndex:
        """Returns the index of this name, or raises ProgrammingError.

        For None, it returns the only index, or else the one on whole series.
        """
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
