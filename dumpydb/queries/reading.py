"""Converts queries and parameters to series, reading a frame as a load would read it."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np

from dumpydb.common.bad_samples import bad_query
from dumpydb.common.model import Array, ColumnOrder, Ragged, Series, SeriesColumn
from dumpydb.convert.arrays import Given, is_table, shaped, to_numbers
from dumpydb.errors import DataError, DataWarning, warn
from dumpydb.queries.channels import ChannelReading

_MAY_BE_DATE = re.compile(r"(18|19|20)\d\d|[-/. ]\d\d")


class Queries(NamedTuple):
    """The series to search for, and the label of each in the result."""

    series: Series
    labels: Array | None  # the `query` column's values; None where there is a single query


def is_one_array(value: object) -> bool:
    """Returns whether `value` is a 1-D NumPy array of floats, which needs no conversion."""
    return type(value) is np.ndarray and value.ndim == 1 and value.dtype.kind == "f"


def queries_of(value: object, length: int | None = None) -> Queries:
    """Converts a value to queries without channels. `length` is that of the table's series.

    A NaN is never taken for padding here, since no option can say so.
    """
    return _labelled(given_series(value, "the query", length))


def queries_for(
    value: object, column: SeriesColumn, listed: list[int], whole_rows: bool
) -> Queries:
    """Converts a value to queries on `column`, with its `listed` channels in that order, if any.

    `whole_rows` is false for patterns, which may be shorter than the column's series.
    """
    if not column.channels:
        if isinstance(value, np.ndarray) and value.ndim == 3:
            value = _only_channel(value)
        length, order = column.fixed_length, column.column_order
        return _labelled(given_series(value, "the query", length, whole_rows, order))
    return _labelled(ChannelReading(column, listed, whole_rows).read(value))


def _only_channel(queries: Array) -> Array:
    """Checks that 3-D queries have one channel, as aeon's (n, 1, time) or tslearn's (n, time, 1).

    Returns them as they are, except that the ambiguous (n, 1, 1) becomes (n, 1).
    """
    if 1 not in queries.shape[1:]:
        raise DataError(
            "The table's series have no channels, so queries are (n, time), (n, 1, time) or "
            f"(n, time, 1); got an array of shape {queries.shape}."
        )
    return queries[:, 0] if queries.shape[1:] == (1, 1) else queries


def _labelled(given: Given) -> Queries:
    """Returns the series as Queries, numbered from 0 unless a single one was given.

    Raises if queries of unequal lengths hold a NaN or an infinity.
    """
    series, is_single = given
    # Each is searched alone, so the engine cannot number them.
    if isinstance(series, Ragged) and not np.isfinite(series.values).all():
        raise bad_query(series)
    return Queries(series, None if is_single else np.arange(len(series)))


def given_series(
    value: object,
    what: str,
    length: int | None = None,
    whole_rows: bool = True,
    order: ColumnOrder = ColumnOrder.UNKNOWN,
) -> Given:
    """Converts a query or a parameter, be it an array, a list or a frame, to series.

    `what` names the value in messages. `length` is that of the table's series, if they have one.
    """
    if is_table(value):
        return _table_series(value, what, length, whole_rows, order)
    return shaped(to_numbers(value, what), what, length)


def _table_series(
    table: Any, what: str, length: int | None, whole_rows: bool, order: ColumnOrder
) -> Given:
    """Converts a frame to series as a load would, unless it is a matrix that fits as it stands."""
    from dumpydb.formats.load import series_of_table

    shape: tuple[int, ...] = getattr(table, "shape", ())
    matrix = None
    if len(shape) == 2:
        try:
            matrix = shaped(to_numbers(table, what), what, length)
        except DataError:
            pass
        else:
            # Patterns may have any length, so a matrix of them always fits. Two columns are rather
            # a time and a value.
            may_be_patterns = 2 < shape[1] <= (length or shape[1])
            may_be_patterns &= not (whole_rows and shape[0] == length)
            if (
                shape[0] <= 1
                or shape[1] == length
                or (may_be_patterns and not _has_time_or_key(table))
            ):
                return _in_column_order(matrix, table, what, order)
    try:
        given = series_of_table(table, what, length, order)
    except DataError:
        if matrix is None:
            raise
        # No option can settle its layout here, so it is read as an array is.
        return _in_column_order(matrix, table, what, order)
    if order is ColumnOrder.UNKNOWN and _newest_first_columns(table):
        _warn_of_order(what, "reversed")
    return given


def _in_column_order(matrix: Given, table: Any, what: str, order: ColumnOrder) -> Given:
    """Returns a frame's matrix, reversed if its dated columns run backwards and `order` is BY_TIME.

    If they run backwards and the table's order is unknown, this warns and leaves them so.
    """
    if order is ColumnOrder.AS_GIVEN or isinstance(matrix.series, Ragged):
        return matrix
    if _newest_first_columns(table) != matrix.series.shape[-1]:
        return matrix
    if order is ColumnOrder.BY_TIME:
        return matrix._replace(series=matrix.series[:, ::-1])
    _warn_of_order(what, "kept in that order")
    return matrix


def _newest_first_columns(table: Any) -> int:
    """Returns how many columns of a frame are years or dates that run from newest to oldest."""
    from dumpydb.formats.infer.column_order import TimeDirection, direction_of
    from dumpydb.formats.text.names import longest_run

    if isinstance(table, list | tuple | dict):
        titles = list(map(str, table if isinstance(table, dict) else table[0]))
    else:
        fields = table.dtype.names if isinstance(table, np.ndarray) else None
        titles = list(map(str, fields or getattr(table, "column_names", None) or table.columns))
    if not titles or not _MAY_BE_DATE.search(titles[len(titles) // 2]):
        return 0
    run = longest_run(dict(enumerate(titles)))
    return len(run.columns) if direction_of(run, titles) is TimeDirection.NEWEST_FIRST else 0


def _warn_of_order(what: str, done: str) -> None:
    """Warns that a frame's columns run from newest to oldest, and says what was `done`."""
    warn(
        DataWarning(
            f"The columns of {what} run from the newest to the oldest, and were {done}. The table "
            "does not record which way its rows run; an array is always taken as it is."
        )
    )


def _has_time_or_key(table: Any) -> bool:
    """Returns whether a frame's index is a time, or a column is named like a time or a key."""
    from dumpydb.formats.text import names

    if getattr(getattr(table, "index", None), "dtype", np.dtype(int)).kind == "M":
        return True
    titles = getattr(table, "column_names", None) or table.columns
    words = [names.word_of(str(title)) for title in titles]
    return any(names.is_time(word) or names.is_key(word) for word in words)
