"""A query's result columns: what each name stands for, and their values."""

from __future__ import annotations

from typing import NamedTuple

from dumpydb.common.model import Array
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.evaluator import Evaluator, unknown_column
from dumpydb.sql.expr.frames import Frame, TableFrame
from dumpydb.sql.expr.result import Rows
from dumpydb.sql.expr.traces import Trace
from dumpydb.sql.expr.vectors import Vector
from dumpydb.sql.parse.error_places import PlacedError
from dumpydb.sql.parse.syntax import Expression, Item, Literal, Name, Select, Star, names_in

MAX_RESULT_COLUMNS = 4000


class ResultColumns(NamedTuple):
    """The title of each result column and where its values come from, with the AS names."""

    titles: list[str]
    sources: list[Expression | int]  # a number is a position in the frame
    aliases: dict[str, Expression]
    alias_positions: dict[str, int]  # a title alone may also be that of an earlier column


def aliases_of(select: Select) -> dict[str, Expression]:
    """Maps each lower-case AS name to its expression. The first of equal names wins."""
    items = [item for item in select.items or () if isinstance(item, Item) and item.aliased]
    return {str(item.title).lower(): item.expression for item in reversed(items)}


def result_columns(select: Select, frame: Frame) -> ResultColumns:
    """Returns the title and source of each result column, with * expanded.

    Only the names of `frame` matter.
    """
    columns: list[tuple[str, Expression | int]] = []
    alias_positions: dict[str, int] = {}
    if select.items is None:
        assert isinstance(frame, TableFrame)
        series = frame.names.index(frame.table.schema.series.name)
        columns += [column for column in frame.star() if column[1] != series]
    for item in select.items or ():
        if isinstance(item, Item) and item.aliased:
            alias_positions.setdefault(str(item.title).lower(), len(columns))
        if isinstance(item, Star):
            if item.table is not None:
                frame.check_qualifier(Name("*", item.at, item.table.text))
            if select.relation is None:
                raise PlacedError(item.at, "* needs a table: add FROM.")
            columns += frame.star(item.table.text if item.table else None)
        elif isinstance(item.expression, Name):
            position = frame.position(item.expression)
            if position is None:
                raise unknown_column(item.expression, frame.names)
            columns.append((item.title or frame.names[position], position))
        else:
            columns.append((item.title or "", item.expression))
        if len(columns) > MAX_RESULT_COLUMNS:
            raise PlacedError(0, f"A result may have at most {MAX_RESULT_COLUMNS:,} columns.")
    titles, sources = [title for title, _ in columns], [source for _, source in columns]
    return ResultColumns(titles, sources, aliases_of(select), alias_positions)


class Projection(Frame):
    """A frame of a query's result columns, computed from the frame `source`.

    Each column is evaluated once, and as late as it can be: on the fewest rows.
    """

    alias = None

    def __init__(self, source: Frame, columns: ResultColumns, context: Context) -> None:
        self.names = columns.titles
        self.size = source.size
        self._source = source
        self._columns = columns
        self._context = context
        self._done: dict[int, Vector] = {}

    def column(self, position: int) -> Vector:
        """Returns a result column, evaluating it on first use."""
        if position not in self._done:
            source = self._columns.sources[position]
            if isinstance(source, int):
                self._done[position] = self._source.column(source)
            else:
                self._done[position] = Evaluator(self._context, self._source)(source)
        return self._done[position]

    def take(self, positions: Array) -> Projection:
        taken = Projection(self._source.take(positions), self._columns, self._context)
        taken._done = {position: vector.take(positions) for position, vector in self._done.items()}
        return taken

    def vectors(self) -> list[Vector]:
        """Evaluates and returns every result column."""
        return [self.column(position) for position in range(len(self.names))]

    def rows(self) -> Rows:
        """Evaluates every column, and returns the result."""
        traces = list(map(self.trace, range(len(self.names))))
        return Rows(self.names, self.vectors(), self.size, self.source_ids, traces)

    def trace(self, position: int) -> Trace | None:
        """Returns the trace of a result column. An expression counts as the source's first."""
        source = self._columns.sources[position]
        return self._source.trace(source if isinstance(source, int) else 0)

    def source_ids(self, position: int) -> Array | None:
        """Returns the ids of the stored rows that a result column came from.

        An expression counts as its first column of series or, failing that, as its first.
        """
        source, frame = self._columns.sources[position], self._source
        if isinstance(source, int):
            return frame.source_ids(source)
        used = [at for at in map(frame.position, names_in(source)) if at is not None]
        return frame.source_ids(next(filter(frame.holds_series, used), used[0] if used else 0))

    def key(self, key: Expression, aliases_first: bool) -> Vector:
        """Evaluates a key of ORDER BY or GROUP BY, which may be a column's number or alias."""
        aliases, width = self._columns.aliases, len(self.names)
        if isinstance(key, Literal) and type(key.value) is int:
            if not 1 <= key.value <= width:
                raise PlacedError(key.at, f"The result's columns are numbered 1 to {width}.")
            return self.column(key.value - 1)
        if aliases_first and isinstance(key, Name) and key.table is None:
            position = self._columns.alias_positions.get(key.text.lower())
            if position is not None:
                return self.column(position)
        return Evaluator(self._context, self._source, aliases)(key)
