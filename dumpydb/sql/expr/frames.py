"""Frames: the rows that an expression is evaluated on, from a table, a subquery or GROUP BY."""

from __future__ import annotations

import abc
import itertools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from dumpydb.common.model import Array, Column
from dumpydb.sql.expr.result import Rows
from dumpydb.sql.expr.series_vectors import Stored
from dumpydb.sql.expr.traces import Trace
from dumpydb.sql.expr.vectors import (
    ArrowValues,
    Coded,
    Constant,
    Masked,
    Numbers,
    Values,
    Vector,
    encode_text,
    vector_of,
)
from dumpydb.sql.parse.error_places import UnknownName, unknown
from dumpydb.sql.parse.syntax import Name
from dumpydb.storage.tables.state import per_version

if TYPE_CHECKING:
    import pyarrow as pa

    from dumpydb.engine.table_view import TableView

_FEW_ROWS = 64  # up to here, fetching single values beats assembling a column
_WORTH_CODING = 2**13  # rows


class Frame(abc.ABC):
    """`size` rows with named columns. A column is read or computed only when it is asked for."""

    alias: str | None
    names: list[str]
    size: int

    @abc.abstractmethod
    def column(self, position: int) -> Vector:
        """Returns the values of the column at this position in `names`."""

    @abc.abstractmethod
    def take(self, positions: Array) -> Frame:
        """Returns a frame of the rows at `positions`, in that order."""

    def source_ids(self, position: int) -> Array | None:
        """Returns the ids of the stored rows that a column came from; -1 for a value with none.

        Returns None if the column comes from no table, whatever the tables hold.
        """
        return None

    def trace(self, position: int) -> Trace | None:
        """Returns the search that these rows came from, if any, and their hits.

        Where two searches were joined, it is the one that gave the column at `position`.
        """
        return None

    def holds_series(self, position: int) -> bool:
        """Returns whether the column at `position` is a column of series."""
        return self.column(position).kind == "SERIES"

    def position(self, name: Name) -> int | None:
        """Returns the position of the column with this name, ignoring case, or else None."""
        self.check_qualifier(name)
        wanted = name.text.lower()
        for position, known in enumerate(self.names):
            if known.lower() == wanted:
                return position
        return None

    def aliases(self) -> list[str]:
        """Returns the names by which the query knows the tables in this frame."""
        return [] if self.alias is None else [self.alias]

    def is_called(self, table: str) -> bool:
        """Returns whether one of the frame's tables has this name or alias, ignoring case."""
        return table.lower() in map(str.lower, self.aliases())

    def check_qualifier(self, name: Name) -> None:
        """Raises if `name` is written table.column and the frame has no such table."""
        if name.table is not None and not self.is_called(name.table):
            problem = unknown("table in this query called", name.table, name.at, self.aliases())
            raise UnknownName(name, str(problem))

    def has(self, name: Name) -> bool:
        """Returns whether a qualified name's table, or a bare name's column, is in this frame."""
        if name.table is not None:
            return self.is_called(name.table)
        return name.text.lower() in map(str.lower, self.names)

    def star(self, table: str | None = None) -> list[tuple[str, int]]:
        """Returns the title and position of each column that * or table.* stands for."""
        return [(name, position) for position, name in enumerate(self.names)]


class ResultFrame(Frame):
    """A frame over the rows that a subquery gave."""

    def __init__(self, rows: Rows, alias: str | None = None) -> None:
        self.alias = alias
        self.names = rows.names
        self.size = rows.size
        self._rows = rows

    def column(self, position: int) -> Vector:
        return self._rows.vectors[position]

    def take(self, positions: Array) -> Frame:
        def ids(position: int) -> Array | None:
            every = self.source_ids(position)
            return None if every is None else every[positions]

        vectors = [vector.take(positions) for vector in self._rows.vectors]
        traces = [trace and trace.take(positions) for trace in self._rows.traces]
        return ResultFrame(Rows(self.names, vectors, len(positions), ids, traces), self.alias)

    def source_ids(self, position: int) -> Array | None:
        """Returns the ids of the stored rows behind a column, if the subquery knows them."""
        return self._rows.source_ids(position) if self._rows.source_ids else None

    def trace(self, position: int) -> Trace | None:
        """Returns the search, if any, that a column of the subquery came from."""
        return self._rows.traces[position] if self._rows.traces else None


class PlannedFrame(ResultFrame):
    """A frame without rows, for planning: a subquery's column names, and which hold series."""

    def __init__(
        self, titles: list[str], holds_series: Callable[[int], bool], alias: str | None
    ) -> None:
        super().__init__(Rows(titles, [], 0), alias)
        self._holds_series = holds_series

    def holds_series(self, position: int) -> bool:
        return self._holds_series(position)


ONE_ROW = ResultFrame(Rows([], [], 1))  # for expressions that have no FROM


class FoundWindows(NamedTuple):
    """The start and length of the window that a search found in each row."""

    starts: Array
    lengths: Array

    def take(self, positions: Array) -> FoundWindows:
        return FoundWindows(self.starts[positions], self.lengths[positions])


class TableFrame(Frame):
    """A frame over some `rows` of a stored table, or over all of them if `rows` is None.

    `found` holds the columns that a search adds, such as `distance`.
    """

    def __init__(
        self,
        table: TableView,
        alias: str | None,
        rows: Array | None = None,
        found: dict[str, Vector] | None = None,
        ids: Array | None = None,
        windows: FoundWindows | None = None,
        trace: Trace | None = None,
    ) -> None:
        self.table = table
        self.alias = alias or table.name
        self.size = table.live_rows if rows is None else len(rows)
        self._rows = rows
        self._found = found or {}
        self._ids = ids
        self._windows = windows
        self._trace = trace
        self._stored_names = table.schema.names
        self.names = [*self._stored_names, *self._found]

    def rows(self) -> Array:
        """Returns the table's row number for each row of the frame."""
        return self.table.rows() if self._rows is None else self._rows

    def ids(self) -> Array:
        """Returns each row's id, reading the ids on first use."""
        if self._ids is None and self._rows is None:
            self._ids = self.table.live_ids()
        elif self._ids is None:
            self._ids = self.table.ids(self.rows())
        return self._ids

    def source_ids(self, position: int) -> Array:
        """Returns each row's id, which is the same for every column."""
        return self.ids()

    def trace(self, position: int) -> Trace | None:
        """Returns the search that found these rows, if one did."""
        return self._trace

    def holds_series(self, position: int) -> bool:
        is_stored = position < len(self._stored_names)
        return is_stored and self.names[position] == self.table.schema.series_name

    def in_id_order(self) -> TableFrame:
        """Returns the same rows, sorted by id."""
        ids = self.ids()
        return self if (ids[:-1] < ids[1:]).all() else self.take(np.argsort(ids))

    def column(self, position: int) -> Vector:
        """Returns a column of these rows: ids, a search's column, or a stored one, still unread."""
        name, schema = self.names[position], self.table.schema
        if position == 0:
            return Numbers("INTEGER", self.ids())
        if position >= len(self._stored_names):
            return self._found[name]
        if name == schema.series_name:
            series = Stored.of(self.table, self.rows())
            return series.with_focus(*self._windows) if self._windows else series
        return _StoredColumn(self, schema.column(name))

    def take(self, positions: Array) -> TableFrame:
        found = {name: vector.take(positions) for name, vector in self._found.items()}
        ids = None if self._ids is None else self._ids[positions]
        windows = self._windows and self._windows.take(positions)
        rows, trace = self.rows()[positions], self._trace and self._trace.take(positions)
        return TableFrame(self.table, self.alias, rows, found, ids, windows, trace)

    def position(self, name: Name) -> int | None:
        """Returns a column's position. A bare name means a search's column before a stored one."""
        if name.table is None and name.text.lower() in self._found:
            return self.names.index(name.text.lower(), len(self._stored_names))
        return super().position(name)

    def star(self, table: str | None = None) -> list[tuple[str, int]]:
        """Returns the title and position of each column of *, with a search's `query` first.

        A stored column that has the name of one that the search adds is titled table.column.
        """
        columns = super().star()
        for position, name in enumerate(self._stored_names):
            if name.lower() in self._found:
                columns[position] = f"{self.alias}.{name}", position
        if "correlation" in self._found:  # it is there only for the expression that names it
            columns.pop()
        if "query" in self._found:
            columns.insert(0, columns.pop(len(self._stored_names)))
        return columns

    def chosen_rows(self) -> Array | None:
        """Returns the table's row numbers, or None for all rows, which the engine reads faster."""
        return self._rows


def read_column(table: TableView, column: Column, rows: Array | None) -> Vector:
    """Reads a stored scalar column at these rows, or at all rows if `rows` is None."""
    if rows is not None and len(rows) <= _FEW_ROWS:
        return Values(column.type.name, table.values(column.name, rows))
    return ArrowValues(column.type.name, table.column(column.name, rows))


def window_times(table: TableView, rows: Array, starts: Array) -> Vector:
    """Returns the timestamp of each window's first step; NULL where its row has no timestamps."""
    times = table.times(rows, starts)
    return vector_of("TIMESTAMP", times, len(times), np.isnat(times))


class _StoredColumn(Vector):
    """A scalar column that is read only when, and only where, it is needed."""

    def __init__(self, frame: TableFrame, column: Column) -> None:
        self.kind = column.type.name
        self.size = frame.size
        self._frame = frame
        self._column = column

    def take(self, positions: Array) -> Vector:
        return _StoredColumn(self._frame.take(positions), self._column)

    def arrow(self) -> pa.ChunkedArray:
        """Reads the frame's rows of the column, as an Arrow array."""
        return self._frame.table.column(self._column.name, self._frame.chosen_rows())

    def masked(self) -> Masked:
        """Reads the column as NumPy values and NULL flags. A whole column is cached."""
        if self._frame.chosen_rows() is not None:
            return super().masked()
        return _whole_column_masked(self._frame.table, self._column)

    def tolist(self) -> list[Any]:
        return self.detached().tolist()

    def detached(self) -> Vector:
        """Reads the column now, so that its values outlive the snapshot."""
        return read_column(self._frame.table, self._column, self._frame.chosen_rows())

    def coded(self) -> Coded | None:
        """Returns a whole, large, repetitive text column dictionary-encoded, or else None.

        Encoding costs as much as five plain comparisons, so it waits for the column's second use.
        """
        table, name = self._frame.table, self._column.name
        if self._frame.chosen_rows() is not None or self.size < _WORTH_CODING:
            return None
        return _coded_text(table, name) if next(_text_use_counter(table, name)) else None


@per_version
def _whole_column_masked(table: TableView, column: Column) -> Masked:
    """Returns a whole column as NumPy values and NULL flags, cached until the table changes."""
    return ArrowValues(column.type.name, table.column(column.name)).masked()


@per_version
def _text_use_counter(table: TableView, name: str) -> Iterator[int]:
    """Returns the counter of how often a text column was used since the table last changed."""
    return itertools.count()


@per_version
def _coded_text(table: TableView, name: str) -> Coded | None:
    """Returns a text column dictionary-encoded, or None if its first rows seldom repeat."""
    text = table.column(name)
    sample = encode_text(ArrowValues("TEXT", text[:_WORTH_CODING]))
    is_repetitive = sample.distinct.size <= _WORTH_CODING // 2
    return encode_text(ArrowValues("TEXT", text)) if is_repetitive else None


OfGroups: TypeAlias = Callable[["GroupFrame"], Vector]


class GroupFrame(Frame):
    """A frame with one row for each group of `source`, and the aggregates' values.

    As in SQLite, a bare column shows the value of one row of the group.
    """

    def __init__(
        self,
        source: Frame,
        group_of_row: Array,
        samples: Array,
        aggregates: dict[int, Vector],
        of_series: dict[int, OfGroups],
    ) -> None:
        self.alias = source.alias
        self.names = source.names
        self.size = len(samples)
        self.aggregates = aggregates  # by the offset of their call
        self.of_series = of_series  # the other calls that need all of a group's rows, by `id`
        self._source = source
        self._group_of_row = group_of_row
        self._samples = samples  # the row that each group shows

    def members(self) -> tuple[Frame, Array]:
        """Returns the rows of these groups, and the position in this frame of each one's group."""
        if not self._source.size:
            return self._source, np.empty(0, np.int64)
        positions = np.full(self._source.size, -1)
        positions[self._group_of_row[self._samples]] = np.arange(self.size)
        of_row = positions[self._group_of_row]
        rows = np.flatnonzero(of_row >= 0)
        return self._source.take(rows), of_row[rows]

    def as_single_rows(self) -> GroupFrame:
        """Returns the same groups, with every function of series applied to the row shown."""
        return GroupFrame(self._source, self._group_of_row, self._samples, self.aggregates, {})

    def position(self, name: Name) -> int | None:
        """Returns the position of the named column among the ungrouped columns, or None."""
        return self._source.position(name)

    def aliases(self) -> list[str]:
        """Returns the names of the tables whose rows were grouped."""
        return self._source.aliases()

    def star(self, table: str | None = None) -> list[tuple[str, int]]:
        """Returns the title and position of each column of *, as before grouping."""
        return self._source.star(table)

    def source_ids(self, position: int) -> Array | None:
        """Returns the id of the stored row that each group shows in this column."""
        ids = self._source.source_ids(position)
        if ids is None:
            return None
        return ids[self._samples] if len(ids) else np.full(self.size, -1)

    def trace(self, position: int) -> Trace | None:
        """Returns the search that the grouped rows came from, with all the hits of each group."""
        trace = self._source.trace(position)
        return trace and trace.grouped(self._group_of_row, self._samples)

    def column(self, position: int) -> Vector:
        """Returns a column's value in the one row that each group shows."""
        column = self._source.column(position)
        if not self._source.size and self.size:  # the one group of no rows
            return Constant(None, 1, "NULL" if column.kind == "SERIES" else column.kind)
        return column.take(self._samples)

    def take(self, positions: Array) -> Frame:
        aggregates = {at: vector.take(positions) for at, vector in self.aggregates.items()}
        samples = self._samples[positions]
        return GroupFrame(self._source, self._group_of_row, samples, aggregates, self.of_series)
