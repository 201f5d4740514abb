"""The plan's node for SELECT KNN: NEAR or MATCHING as a request, and its answer as a frame."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dumpydb import formats
from dumpydb.engine.search import explain
from dumpydb.engine.search.access import access_to
from dumpydb.engine.search.request import Request, Windows, request_of
from dumpydb.engine.search.run import search_all
from dumpydb.errors import DataError
from dumpydb.formats.queries import Queries, queries_of
from dumpydb.kernels.search import Answer
from dumpydb.model import Ragged, Schema, Series, rows_of
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.evaluator import constant, file_path, option_values
from dumpydb.sql.expr.frames import TableFrame
from dumpydb.sql.expr.result import SearchTrace
from dumpydb.sql.expr.series_vectors import SeriesVector, series_of
from dumpydb.sql.expr.vectors import Constant, Numbers, Vector, vector_of
from dumpydb.sql.parse.error_places import PlacedError, placed
from dumpydb.sql.parse.syntax import (
    Condition,
    File,
    Name,
    SearchClause,
    Select,
    StoredRow,
    Subquery,
)
from dumpydb.sql.plan.filters import row_filter
from dumpydb.sql.plan.nodes import Node
from dumpydb.wording import Facts

if TYPE_CHECKING:
    from dumpydb.engine.stored_series import StoredSeries
    from dumpydb.engine.table_view import RowFilter, TableView


@dataclass
class Search(Node):
    """The nearest rows or windows, with the columns that a search adds to the table's."""

    clause: SearchClause
    table: TableView
    alias: str | None
    request: Request
    queries: Queries
    where: Condition | None
    passing: RowFilter | None
    reads_rows: bool
    _found: Answer | None = None  # once it has run

    @classmethod
    def of(cls, select: Select, context: Context, reads_rows: bool) -> Search:
        clause, relation, where = select.search, select.relation, select.where
        assert clause and relation and isinstance(relation.source, Name)
        table = context.table(relation.source)
        with placed(clause.at):
            request, queries = request_for(clause, context), _queries(clause, table, context)
            passing = where and row_filter(table, relation.alias, where, context)
            if len(queries.series):  # so that a wrong length is the first thing to be told
                access_to(table, request, queries.series[0].shape[-1], passing)
        return cls(clause, table, relation.alias, request, queries, where, passing, reads_rows)

    def _added_names(self) -> list[str]:
        names = [] if self.queries.labels is None else ["query"]
        if isinstance(self.request.target, Windows):
            names += ["start", "time"] if self.table.has_times else ["start"]
        return [*names, "distance"]

    def named(self) -> TableFrame:
        added: dict[str, Vector] = dict.fromkeys(self._added_names(), Constant(None, 0))
        return TableFrame(self.table, self.alias, np.empty(0, np.int64), added)

    def run(self, context: Context) -> TableFrame:
        table, queries = self.table, self.queries.series
        with placed(self.clause.at):
            searched = queries if self.reads_rows else np.empty((0, 0))
            found = search_all(table, self.request, searched, self.passing)
        if self.reads_rows:
            self._found, hits = found, table.series(found.rows)
            normalized, matching = table.schema.series.normalized, self.clause.matching
            known = table.name, normalized, queries, found, matching, hits
            context.trace = functools.partial(_trace, *known)
        added = {name: self._added(name, found) for name in self._added_names()}
        return TableFrame(table, self.alias, found.rows, added, found.ids)

    def _added(self, name: str, found: Answer) -> Vector:
        if name == "query":
            assert self.queries.labels is not None
            labels = self.queries.labels[: len(found.offsets) - 1]
            return Numbers("INTEGER", np.repeat(labels, np.diff(found.offsets)))
        if name == "start":
            return Numbers("INTEGER", found.starts)
        if name == "time":
            times = self.table.times(found.rows, found.starts)
            return vector_of("TIMESTAMP", times, len(times), np.isnat(times))
        return Numbers("REAL", found.distances)

    def facts(self) -> Facts:
        table, request, queries = self.table, self.request, self.queries.series
        if not len(queries):
            facts: Facts = [("table", table.name)]
        elif self._found is None or isinstance(queries, Ragged):
            facts = explain.plan(table, request, queries[0].shape[-1], self.passing)
        else:
            facts = explain.analysis(table, request, queries, self.passing, self._found)
        facts.insert(1, ("queries", len(queries)))
        if self.where is not None:
            facts.insert(2, ("filter", self.where.text))
        return facts


def request_for(clause: SearchClause, context: Context) -> Request:
    given = {}
    for name, expression in clause.arguments.items():
        given[name] = constant(expression, context)
        if given[name] is None:
            raise PlacedError(expression.at, f"The search's {name} cannot be NULL.")
    return request_of(matching=clause.matching, metric=clause.metric, **given)


def _queries(clause: SearchClause, table: TableView, context: Context) -> Queries:
    given = clause.queries
    if isinstance(given, StoredRow):
        id = constant(given.id, context)
        if type(id) is not int:
            raise PlacedError(given.id.at, "ROW takes a row's id, which is an integer.")
        rows = table.find(np.array([id]))
        if rows[0] < 0:
            raise PlacedError(given.id.at, f"{table.name} has no row with id {id}.", DataError)
        return Queries(table.series(rows).read(), None)
    if isinstance(given, File):
        hint = Schema.of_series(None if clause.matching else table.schema.series.fixed_length)
        path, options = file_path(given.path, context), option_values(given.options, context)
        with formats.open_source(path, options, context.control, hint) as source:
            series = series_of([row for batch in source.batches for row in rows_of(batch.series)])
        return Queries(series, np.arange(len(series)))
    if isinstance(given, Subquery):
        return _subquery(given, context)
    if isinstance(given, Name):
        raise PlacedError(
            given.at, "Expected a series: [1, 2, 3], ?, ROW id, FILE 'path' or (SELECT ...)."
        )
    return queries_of(constant(given, context), table.schema.series.fixed_length)


def _subquery(subquery: Subquery, context: Context) -> Queries:
    rows = context.subquery(subquery.select)
    columns = [vector for vector in rows.vectors if isinstance(vector, SeriesVector)]
    if len(columns) != 1:
        raise PlacedError(
            subquery.at, f"This subquery must give one series column, not {len(columns)}."
        )
    ids = rows.source_ids() if rows.source_ids else None
    series = columns[0].read() if rows.size else np.empty((0, 0))
    return Queries(series, np.arange(rows.size) if ids is None else ids)


def _trace(
    table: str,
    normalized: bool,
    queries: Series,
    found: Answer,
    matching: bool,
    hits: StoredSeries,
) -> SearchTrace:
    if matching:
        lengths = np.array([len(query) for query in rows_of(queries)], np.int64)
        hits = hits.slice(found.starts, np.repeat(lengths, np.diff(found.offsets)))
    return SearchTrace(table, normalized, queries, found, matching, hits)
