"""Copies the rows of a subquery or a WITH name into a temporary table, so a search can read them.

The table has the query's columns, channels, gaps and timestamps, and every digit of its samples.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from dumpydb.common.model import (
    MAX_SERIES_LENGTH,
    AnyLength,
    Array,
    Column,
    ColumnType,
    FixedLength,
    Schema,
    SeriesColumn,
    SeriesShape,
)
from dumpydb.common.wording import counted
from dumpydb.errors import DataError, DataWarning, ProgrammingError, warn
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.frames import Frame, ResultFrame
from dumpydb.sql.expr.result import Rows
from dumpydb.sql.expr.series.measures import measured
from dumpydb.sql.expr.series.series_math import have_gaps
from dumpydb.sql.expr.series_vectors import InMemory, SeriesVector
from dumpydb.sql.expr.vectors import Numbers, Vector
from dumpydb.sql.parse.error_places import clip, placed
from dumpydb.sql.parse.syntax import Common, Select
from dumpydb.sql.plan import nodes
from dumpydb.sql.plan.knn import SearchNode
from dumpydb.sql.plan.planner import Plan, plan_once
from dumpydb.sql.plan.temporary_tables import detached_table
from dumpydb.sql.plan.writes import batches_of

if TYPE_CHECKING:
    from dumpydb.engine.table_view import TableView


def query_table(
    query: Select | Common, context: Context, reads_rows: bool, whole_rows: bool
) -> TableView:
    """Returns the table that holds a query's rows, running the query on first use.

    Without `reads_rows` it is empty. With `whole_rows`, the series must fit a SERIES(n) column.
    """
    table = context.once(_QueryRows if reads_rows else _unread_query_rows, query).table(whole_rows)
    context.detached_tables.append(table)
    return table


class _QueryRows:
    """The rows of one searched query, checked, and the tables that have been made of them."""

    def __init__(self, query: Select | Common, context: Context, reads_rows: bool = True) -> None:
        is_named = isinstance(query, Common)
        self._name = query.name.text if isinstance(query, Common) else "subquery"
        self._subject = f"The query {clip(self._name)}" if is_named else "The subquery"
        self._at, self._control = query.at, context.control
        self._tables: dict[SeriesShape, TableView] = {}
        plan = plan_once(query, context, reads_rows)
        self._nodes = list(_nodes_under(plan.root))
        rows = plan.root.run(context).rows()._replace(names=plan.titles)
        with placed(self._at):
            self._check_names(rows.names)
            position = self._series_position(rows, plan)
            kept = self._with_samples(rows.vectors[position]) if reads_rows else np.arange(0)
            frame = ResultFrame(rows).take(kept) if len(kept) < rows.size else ResultFrame(rows)
            self._columns = {name: frame.column(at) for at, name in enumerate(rows.names)}
            self._series_name = rows.names[position]
            series = frame.column(position)  # of kind NULL where an aggregate had no rows
            self._series = series if isinstance(series, SeriesVector) else _no_series()
            given = [self._columns.pop(name) for name in rows.names if name.lower() == "id"]
            self._ids = self._given_ids(*given) if given else self._inherited_ids(frame, position)

    def table(self, whole_rows: bool) -> TableView:
        """Returns the rows as a table, which is made on first use.

        With `whole_rows`, the series must have one length and no gaps.
        """
        with placed(self._at):
            shape = self._one_length() if whole_rows and self._series.size else self._shape()
            if shape not in self._tables:
                schema, vectors = self._schema(shape), list(self._columns.values())
                ids = Numbers("INTEGER", self._ids)
                rows = Rows(["id", *self._columns], [ids, *vectors], ids.size)
                batches = batches_of(rows, self._name, schema) if rows.size else ()
                unrounded = (dataclasses.replace(batch, is_stored=True) for batch in batches)
                self._tables[shape] = detached_table(self._name, schema, unrounded, self._control)
        return self._tables[shape]

    def _check_names(self, names: list[str]) -> None:
        """Raises if two columns have one name."""
        seen = set()
        for name in names:
            if name.lower() in seen:
                problem = f"{self._subject} gives two columns called {clip(name)}."
                raise ProgrammingError(f"{problem} To search it, rename one with AS.")
            seen.add(name.lower())

    def _series_position(self, rows: Rows, plan: Plan) -> int:
        """Returns the position of the query's column of series, or raises unless it has one."""
        positions = [
            at
            for at, vector in enumerate(rows.vectors)
            if vector.kind == "SERIES" or (vector.kind == "NULL" and plan.holds_series(at))
        ]
        if not positions:
            raise ProgrammingError(f"{self._subject} gives no column of series to search.")
        if len(positions) > 1:
            names = clip(", ".join(rows.names[at] for at in positions), 200)
            problem = f"{self._subject} gives {len(positions)} columns of series: {names}."
            raise ProgrammingError(f"{problem} Select only the one to search.")
        if rows.names[positions[0]].lower() == "id":
            raise ProgrammingError(f"{self._subject} calls its series id. Rename them with AS.")
        return positions[0]

    def _with_samples(self, series: Vector) -> Array:
        """Returns the positions of the series that are not NULL or empty, and warns of the rest."""
        kept = np.arange(0)
        if isinstance(series, SeriesVector):
            kept = np.flatnonzero(~series.nulls() & (series.lengths > 0))
        if left_out := series.size - len(kept):
            problem = f"{self._subject} gives a NULL or empty series in {counted(left_out)}"
            warn(DataWarning(f"{problem} of {series.size:,}, which the search leaves out."))
        return kept

    def _given_ids(self, ids: Vector) -> Array:
        """Returns the values of the query's `id` column, or raises if they cannot be ids."""
        if not ids.size:
            return np.arange(0)
        if ids.kind != "INTEGER":
            problem = f"an id of type {ids.kind}"
        else:
            values, nulls = (np.broadcast_to(each, ids.size) for each in ids.masked())
            if nulls.any() or values.min() < 0:
                problem = f"the id {'NULL' if nulls.any() else values.min()}"
            elif len(repeated := _repeated(values)):
                problem = f"the id {repeated[0]} more than once"
            else:
                return values
        raise DataError(
            f"{self._subject} gives {problem}, but each row of a search needs its own integer from "
            "0 up. Rename the column, as in id AS source, and the rows are given ids."
        )

    def _inherited_ids(self, frame: Frame, position: int) -> Array:
        """Returns the ids of the stored rows that the series come from, or else 0, 1, 2 and so on.

        The stored ids serve only if each series comes from a row of its own.
        """
        is_grouped = any(isinstance(node, nodes.Aggregate) for node in self._nodes)
        ids = None if is_grouped else frame.source_ids(position)
        if ids is None or (ids < 0).any() or len(_repeated(ids)):
            return np.arange(frame.size)
        return ids

    def _shape(self) -> SeriesShape:
        """Returns SERIES(n) for several gapless series of one length that are not of recordings.

        A stored column that is selected as it is keeps its type.
        """
        series = self._series
        if series.column is not None:
            return series.column.shape
        shapes = [column.shape for column in _stored_columns(self._nodes)]
        if AnyLength() in shapes:
            return AnyLength()
        if not series.size:
            return shapes[0] if shapes else AnyLength()
        if series.size == 1 or self._why_not_one_length():
            return AnyLength()
        return FixedLength(int(series.lengths[0]))

    def _one_length(self) -> FixedLength:
        """Returns the SERIES(n) that can hold every series, or raises if there is none."""
        if problem := self._why_not_one_length():
            raise DataError(
                f"{self._subject} gives series {problem}, which NEAR cannot compare whole. Use "
                "MATCHING to find a pattern inside them, or slice or resample them."
            )
        return FixedLength(int(self._series.lengths[0]))

    def _why_not_one_length(self) -> str | None:
        """Returns what keeps the series out of a SERIES(n) column, or None if nothing does."""
        series = self._series
        shortest, longest = series.lengths.min(), series.lengths.max()
        if shortest < longest:
            return f"of {shortest:,} to {longest:,} steps"
        if longest > MAX_SERIES_LENGTH:
            return f"of more than {MAX_SERIES_LENGTH:,} steps"
        if series.may_have_gaps and measured(self._control, have_gaps, series).any():
            return "with gaps"
        return None

    def _schema(self, shape: SeriesShape) -> Schema:
        """Returns the table's schema. Series that derive from a RAW column stay RAW."""
        series, name = self._series, self._series_name
        scalars = [_scalar_column(*each) for each in self._columns.items() if each[0] != name]
        is_raw = bool(series.are_raw().any())
        position = list(self._columns).index(name)
        column = SeriesColumn(shape, not is_raw, name, position, tuple(series.channels))
        return Schema(tuple(scalars), column)


_unread_query_rows = functools.partial(_QueryRows, reads_rows=False)


def _no_series() -> SeriesVector:
    """Returns a column of series that has no rows."""
    return InMemory.of(np.empty((0, 0)))


def _scalar_column(name: str, vector: Vector) -> Column:
    """Returns the column that can store `vector`. One of only NULLs becomes TEXT."""
    if vector.kind == "INTERVAL":
        advice = f"Select ({clip(name)}) / INTERVAL '1 second' instead."
        raise ProgrammingError(f"A searched query cannot have an INTERVAL column. {advice}")
    return Column(name, ColumnType["TEXT" if vector.kind == "NULL" else vector.kind])


def _repeated(ids: Array) -> Array:
    """Returns the ids that occur more than once."""
    ordered = np.sort(ids)
    return ordered[1:][ordered[1:] == ordered[:-1]]


def _nodes_under(root: nodes.Node) -> Iterable[nodes.Node]:
    """Returns `root` and every node that it reads from, each once."""
    found, waiting = {}, [root]
    while waiting:
        if id(node := waiting.pop()) not in found:
            found[id(node)] = node
            waiting += node.inputs()
    return found.values()


def _stored_columns(plan: list[nodes.Node]) -> Iterator[SeriesColumn]:
    """Yields the series column of each table that these nodes scan or search."""
    for node in plan:
        if isinstance(node, nodes.Scan | SearchNode):
            table = node.table.table if isinstance(node, nodes.Scan) else node.table
            if table.schema.series_column is not None:
                yield table.schema.series_column
