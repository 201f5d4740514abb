"""SELECT KNN: turns NEAR or MATCHING into the engine's request, and its answer into a frame."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np

from dumpydb import formats
from dumpydb.engine.search import explain
from dumpydb.engine.search.request import Request
from dumpydb.engine.search.run import Neighbours
from dumpydb.errors import DataError
from dumpydb.formats.queries import Queries, queries_of
from dumpydb.model import Ragged, Schema, Series
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.evaluator import constant, file_path, option_values
from dumpydb.sql.expr.frames import TableFrame
from dumpydb.sql.expr.result import SearchTrace
from dumpydb.sql.expr.series_vectors import SeriesVector, rows_of, series_of
from dumpydb.sql.expr.vectors import Numbers, Vector, vector_of
from dumpydb.sql.parse.error_places import PlacedError, placed
from dumpydb.sql.parse.syntax import File, Name, SearchClause, Select, StoredRow, Subquery
from dumpydb.sql.plan.filters import row_filter
from dumpydb.sql.queries import REQUEST_ARGUMENTS, Found, request_of, search_all

if TYPE_CHECKING:
    from dumpydb.engine.stored_series import StoredSeries
    from dumpydb.engine.table_view import RowFilter, TableView


def search_frame(select: Select, context: Context) -> TableFrame:
    clause, relation = select.search, select.relation
    assert clause and relation and isinstance(relation.source, Name)
    table = context.table(relation.source)
    with placed(clause.at):
        request = request_for(clause, context)
        queries = _queries(clause, table, context)
        passing = select.where and row_filter(table, relation.alias, select.where, context)
        if context.steps is None:
            found = search_all(table, request, queries.series, passing)
        else:
            found = _explain(select, table, request, queries.series, passing, context)

    columns: dict[str, Vector] = {}
    if queries.labels is not None:
        labels = queries.labels[: len(found.offsets) - 1]
        columns["query"] = Numbers("INTEGER", np.repeat(labels, np.diff(found.offsets)))
    if clause.matching:
        columns["start"] = Numbers("INTEGER", found.starts)
        if table.has_times:
            times = table.times(found.rows, found.starts)
            columns["time"] = vector_of("TIMESTAMP", times, len(times), np.isnat(times))
    columns["distance"] = Numbers("REAL", found.distances)
    if not context.planning:
        hits = table.series(found.rows)
        known = table.name, table.schema.normalized, queries.series, found, clause.matching, hits
        context.trace = functools.partial(_trace, *known)
    return TableFrame(table, relation.alias, found.rows, columns, found.ids)


def _explain(
    select: Select,
    table: TableView,
    request: Request,
    queries: Series,
    passing: RowFilter | None,
    context: Context,
) -> Found:
    found = search_all(table, request, np.empty((0, 0)) if context.planning else queries, passing)
    if isinstance(found, Neighbours) and not isinstance(queries, Ragged):
        facts = explain.analysis(table, request, queries, passing, found)
    elif len(queries):
        facts = explain.plan(table, request, len(queries[0]), passing)
    else:
        facts = [("table", table.name)]
    facts.insert(1, ("queries", len(queries)))
    if select.where is not None:
        facts.insert(2, ("filter", select.where.text))
    for fact in facts:
        context.note(*fact)
    return found


def request_for(clause: SearchClause, context: Context) -> Request:
    given = {}
    for name, expression in clause.arguments.items():
        given[name] = constant(expression, context)
        if given[name] is None:
            raise PlacedError(expression.at, f"The search's {name} cannot be NULL.")
    return request_of(clause.matching, clause.metric, *map(given.get, REQUEST_ARGUMENTS))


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
        hint = Schema(length=None if clause.matching else table.schema.length)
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
    return queries_of(constant(given, context), table.schema.length, clause.matching)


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
    found: Found,
    matching: bool,
    hits: StoredSeries,
) -> SearchTrace:
    if matching:
        lengths = np.array([len(query) for query in rows_of(queries)], np.int64)
        hits = hits.slice(found.starts, np.repeat(lengths, np.diff(found.offsets)))
    return SearchTrace(table, normalized, queries, found, matching, hits)
