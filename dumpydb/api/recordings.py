"""The arguments of `Table.append`, and the bounds of `Table.get` and `Table.times`."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from dumpydb import formats
from dumpydb.engine.stored_series import StoredSeries
from dumpydb.engine.table_view import TableView
from dumpydb.errors import DataError, ProgrammingError
from dumpydb.formats.channel_queries import ChannelReading
from dumpydb.formats.gate import is_missing, is_table, library_of, to_numbers
from dumpydb.formats.moments import moments_of
from dumpydb.formats.queries import given_series, is_one_array
from dumpydb.model import Array, Batch, Series, SeriesColumn, lengths_of
from dumpydb.sql.expr.series.given_values import as_one_step
from dumpydb.wording import counted

_MISSING = ("error", "keep", "interpolate", "skip")


def rows_with_ids(table: TableView, ids: Array) -> Array:
    rows = table.find(ids)
    if np.count_nonzero(rows < 0):
        raise DataError(f"{table.name} has no row with id {ids[rows < 0][0]}.")
    return rows


def continuation(table: TableView, values: Any, times: Any, missing: object) -> list[Batch]:
    """The one series to append, or none if there are no values."""
    if missing not in _MISSING:
        raise ProgrammingError(f"missing must be one of {', '.join(map(repr, _MISSING))}.")
    if times is None and _may_carry_times(values):
        batches = _loaded(table, values, missing)
    elif missing in ("interpolate", "skip"):
        batches = _loaded(table, _one_series(values, table.schema.series), missing)
    else:
        batches = [Batch(_one_series(values, table.schema.series), keeps_gaps=missing == "keep")]
    if (count := sum(map(len, batches))) > 1:
        raise DataError(
            f"append continues one recording, but the values hold {count} series. "
            "insert(data, append=True) continues each by its key."
        )
    if times is None or not count:
        return batches
    moments, steps = moments_of(times, "times"), int(lengths_of(batches[0].series)[0])
    if len(moments) != steps:
        raise DataError(f"There are {counted(len(moments), 'time')} for {counted(steps, 'step')}.")
    return [Batch(batches[0].series, times=moments.view(np.int64), keeps_gaps=missing == "keep")]


def _may_carry_times(values: object) -> bool:
    if type(values) is np.ndarray and not values.dtype.names:
        return False
    return is_table(values) or library_of(values) in ("pandas", "xarray")


def _loaded(table: TableView, data: object, missing: object) -> list[Batch]:
    options = {"missing": missing, "append": True}
    with formats.open_source(data, options, table.control, table.schema, table) as source:
        return [batch for batch in source.batches if len(batch)]


def _one_series(values: Any, column: SeriesColumn) -> Series:
    if is_one_array(values) and not column.channels:
        return values[np.newaxis]
    if isinstance(values, numbers.Number | np.bool_) or is_missing(values):
        values = [values]
    if not column.channels:
        return given_series(values, "the values", order=column.column_order).series
    reading = ChannelReading(column, range(column.width), False, "values")
    if named := reading.by_name(values):
        return named.series
    return reading.by_position(as_one_step(to_numbers(values, "the values"), column.width)).series


def between(table: TableView, series: StoredSeries, start: object, stop: object) -> StoredSeries:
    first = (
        np.zeros_like(series.lengths) if start is None else _bound(table, series, start, "start")
    )
    end = series.lengths if stop is None else _bound(table, series, stop, "stop")
    return series.slice(first, end - first)


def _bound(table: TableView, series: StoredSeries, value: object, name: str) -> Array:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool | np.timedelta64):
        position = max(min(int(value), 2**62), -(2**62))
        return np.clip(position + (position < 0) * series.lengths, 0, series.lengths)
    if isinstance(value, numbers.Number) or _array(value).ndim:
        raise ProgrammingError(f"{name} must be a whole number or a timestamp.")
    moment = moments_of(value, name)
    if not (timed := table.are_timed(series.rows)).all():
        raise DataError(
            f"{name} is a timestamp, but the row of {table.name} with id "
            f"{table.ids(series.rows[~timed])[0]} has none."
        )
    return table.positions_at(series.rows, moment.repeat(len(series)))


def checked_positions(positions: object, length: int) -> Array:
    """Negative ones count from the end."""
    given = _array(positions)
    if given.size and given.dtype.kind not in "iu":
        raise ProgrammingError("positions must be whole numbers.")
    if (outside := (given < -length) | (given >= length)).any():
        raise DataError(f"There is no position {given[outside][0]} in {counted(length, 'step')}.")
    return given.astype(np.int64) % length


def _array(value: object) -> Array:
    try:
        return np.asarray(value)
    except ValueError:  # lists of unequal lengths, which are no numbers to the callers
        return np.array([None])
