"""What follows NEAR or MATCHING, as the series that the engine searches for."""

from __future__ import annotations

import contextlib
import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from dumpydb import formats
from dumpydb.common.model import Schema, Series, SeriesColumn, rows_of
from dumpydb.errors import DataError, DataWarning, warn
from dumpydb.queries.reading import Queries, queries_for
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.evaluator import Evaluator, constant, file_path, is_given, option_values
from dumpydb.sql.expr.frames import ONE_ROW, ResultFrame
from dumpydb.sql.expr.series.channel_matching import searched
from dumpydb.sql.expr.series_vectors import (
    InMemory,
    SeriesVector,
    Stored,
    series_of,
)
from dumpydb.sql.parse.error_places import PlacedError, UnknownName, placed
from dumpydb.sql.parse.syntax import EachRow, File, Name, SearchClause, StoredRow, Subquery

if TYPE_CHECKING:
    from dumpydb.engine.table_view import TableView


def queries_in(
    clause: SearchClause, table: TableView, listed: list[int], context: Context
) -> Queries:
    """Returns the series that NEAR or MATCHING gives, with their labels.

    Where the table has channels, the series hold the `listed` ones, in that order.
    """
    given, column = clause.queries, table.schema.series
    assert not isinstance(given, EachRow)
    if isinstance(given, StoredRow):
        return Queries(_read(_stored_row(given, table, context), column, listed), None)
    if isinstance(given, File):
        series = _read(_file(given, clause.matching, column, listed, context), column, listed)
        return Queries(series, np.arange(len(series)))
    if isinstance(given, Subquery):
        return _subquery(given, column, listed, context)
    if isinstance(given, Name):
        raise UnknownName(
            given, "Expected a series: [1, 2, 3], ?, ROW id, FILE 'path' or (SELECT ...)."
        )
    if is_given(given):
        return queries_for(constant(given, context), column, listed, not clause.matching)
    computed = Evaluator(context, ONE_ROW)(given)
    if not isinstance(computed, SeriesVector):
        raise DataError(f"Expected a series of numbers for the query; got {computed.kind}.")
    return Queries(_read(computed, column, listed), None)


def _read(series: SeriesVector, column: SeriesColumn, listed: list[int]) -> Series:
    """Returns the samples of the `listed` channels of `series`."""
    return searched(series, column, listed).read() if series.size else np.empty((0, 0))


def _stored_row(row: StoredRow, table: TableView, context: Context) -> SeriesVector:
    """Returns the series that ROW id names, or raises if the table has no such row."""
    id = constant(row.id, context)
    if type(id) is not int:
        raise PlacedError(row.id.at, "ROW takes a row's id, which is an integer.")
    rows = table.find(np.array([id]))
    if rows[0] < 0:
        raise PlacedError(row.id.at, f"{table.name} has no row with id {id}.", DataError)
    return Stored.of(table, rows)


def _file(
    file: File, matching: bool, column: SeriesColumn, listed: list[int], context: Context
) -> SeriesVector:
    """Loads the queries in a file, which holds the `listed` channels or else all of them."""
    path, options = file_path(file.path, context), option_values(file.options, context)

    def loaded(channels: tuple[str, ...]) -> SeriesVector:
        hint = Schema.of_series(None if matching else column.fixed_length, channels=channels)
        hint = hint.with_series(column_order=column.column_order)
        with formats.open_source(path, options, context.control, hint) as source:
            rows = [row for batch in source.batches for row in rows_of(batch.series)]
        series = InMemory.of(series_of(rows))
        is_named = len(series.channels) == len(channels)
        return dataclasses.replace(series, channels=channels) if is_named else series

    try:
        return loaded(tuple(column.channels[at] for at in listed) if column.channels else ())
    except DataError:
        if len(listed) < column.width:
            with contextlib.suppress(DataError):
                return loaded(column.channels)
        raise


def _subquery(
    subquery: Subquery, column: SeriesColumn, listed: list[int], context: Context
) -> Queries:
    """Returns a subquery's series, labelled by their rows' ids or else by their positions."""
    rows = context.subquery(subquery.select)
    columns = [vector for vector in rows.vectors if isinstance(vector, SeriesVector)]
    if len(columns) != 1:
        raise PlacedError(
            subquery.at, f"This subquery must give one series column, not {len(columns)}."
        )
    if columns[0].nulls().any():
        raise PlacedError(subquery.at, "This subquery gives a NULL series.", DataError)
    if not rows.size:
        warn(DataWarning("The subquery gave no rows, so nothing was searched for."))
    ids = ResultFrame(rows).source_ids(rows.vectors.index(columns[0]))
    with placed(subquery.at):
        series = _read(columns[0], column, listed)
    return Queries(series, np.arange(rows.size) if ids is None else ids)
