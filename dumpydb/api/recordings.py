"""Carries out `Table.append`, and reads the bounds of `Table.get` and `Table.times`."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dumpydb import formats
from dumpydb.common.arguments import NOT_NUMBERS
from dumpydb.common.model import Array, Batch, Series, SeriesColumn, lengths_of
from dumpydb.common.wording import counted
from dumpydb.convert.arrays import is_missing, is_table, library_of, to_numbers
from dumpydb.convert.timestamps import TimedSeries, moments_of, zone_of
from dumpydb.engine.stored_series import StoredSeries
from dumpydb.engine.table_view import TableView
from dumpydb.engine.writer import Writer
from dumpydb.errors import DataError, ProgrammingError, suggestion
from dumpydb.formats.file_options import FILE_CHOICES, Options
from dumpydb.queries.channels import ChannelReading
from dumpydb.queries.reading import given_series, is_one_array
from dumpydb.sql.expr.series.given_values import as_one_step

_MISSING = FILE_CHOICES["missing"]
_APPEND_OPTIONS = "overlap", "max_gap", "every", "align", "zone", "rate", "start"


def rows_with_ids(table: TableView, ids: Array) -> Array:
    """Returns the row number of each id, and raises if the table lacks one."""
    rows = table.find(ids)
    if np.count_nonzero(rows < 0):
        raise DataError(f"{table.name} has no row with id {ids[rows < 0][0]}.")
    return rows


def append_options(missing: object, others: dict[str, object]) -> dict[str, object]:
    """Returns the load options that `Table.append` was given, or refuses one that it lacks."""
    if not isinstance(missing, str) or missing not in _MISSING:
        raise ProgrammingError(f"missing must be one of {', '.join(map(repr, _MISSING))}.")
    options: dict[str, object] = {"missing": missing}
    for name, value in others.items():
        if name not in _APPEND_OPTIONS:
            hint = suggestion(name, _APPEND_OPTIONS) or " insert(data, append=True) takes them all."
            raise ProgrammingError(f"append has no option {name}.{hint}")
        if value is not None:
            options[name] = value
    return options


def append_to_row(
    writer: Writer, table: TableView, id: Array, values: Any, times: Any, options: dict[str, object]
) -> None:
    """Appends one series to the row with this id. `options` are those of a load.

    `engine/appending.py` follows the rest of the way.
    """
    rows, missing = rows_with_ids(table, id), options["missing"]
    if times is None and _may_carry_times(values):
        return _append_through_loader(writer, table, id, values, options)
    series = _values_as_series(values, table.schema.series)
    _check_is_one(len(series))
    stamps = None if times is None or not len(series) else _checked_times(times, series)
    if options.keys() == {"missing"} and missing in ("error", "keep"):
        writer.append(table.name, rows, Batch(series, times=stamps, keeps_gaps=missing == "keep"))
    elif not lengths_of(series).any():
        Options.of({**options, "append": True})  # nothing to add, but wrong options still raise
    elif stamps is None:
        _append_through_loader(writer, table, id, series, options)
    else:
        timed = TimedSeries(series, stamps, zone_of(times, "times"))
        _append_through_loader(writer, table, id, timed, options)


def _check_is_one(count: int) -> None:
    """Raises if the values given to append hold more than one series."""
    if count > 1:
        raise DataError(
            f"append continues one recording, but the values hold {count} series. "
            "insert(data, append=True) continues each by its key."
        )


def _checked_times(times: object, series: Series) -> Array:
    """Returns the timestamps in microseconds, and raises unless there is one for each step."""
    moments, steps = moments_of(times, "times"), int(lengths_of(series)[0])
    if len(moments) != steps:
        raise DataError(f"There are {counted(len(moments), 'time')} for {counted(steps, 'step')}.")
    return moments.view(np.int64)


def _may_carry_times(values: object) -> bool:
    """Returns whether the values are of a type, such as a frame, that may hold timestamps."""
    if type(values) is np.ndarray and not values.dtype.names:
        return False
    return (
        is_table(values) or hasattr(values, "_fields") or library_of(values) in ("pandas", "xarray")
    )


def _append_through_loader(
    writer: Writer, table: TableView, id: Array, data: object, options: dict[str, object]
) -> None:
    """Appends `data` to the row with this id by way of the loader, which applies the `options`."""

    def identify(batch: Batch, own: tuple[str, ...], first: int) -> tuple[Batch, Sequence[str]]:
        return replace(batch, ids=id.repeat(len(batch))), ()

    options = {**options, "append": True}
    with formats.open_source(data, options, table.control, table.schema, table, identify) as source:
        batches = [batch for batch in source.batches if len(batch)]
        _check_is_one(sum(map(len, batches)))
        for batch in batches:
            writer.append(table.name, table.find(id), batch, source.overlap)


def _values_as_series(values: Any, column: SeriesColumn) -> Series:
    """Converts append's values, which may be one number or step, to series that fit the column."""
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
    """Returns each series from `start` up to `stop`. Each is a position, a timestamp or None."""
    first = (
        np.zeros_like(series.lengths)
        if start is None
        else _bound_positions(table, series, start, "start")
    )
    end = series.lengths if stop is None else _bound_positions(table, series, stop, "stop")
    return series.slice(first, end - first)


def _bound_positions(table: TableView, series: StoredSeries, value: object, name: str) -> Array:
    """Returns the position in each series that a slice's bound, an integer or timestamp, means.

    A negative integer counts from the end, and one outside the series is clipped to it.
    """
    if isinstance(value, numbers.Integral) and not isinstance(value, NOT_NUMBERS):
        position = max(min(int(value), 2**62), -(2**62))
        return np.clip(position + (position < 0) * series.lengths, 0, series.lengths)
    if isinstance(value, numbers.Number) or _as_array(value).ndim:
        raise ProgrammingError(f"{name} must be a whole number or a timestamp.")
    moment = moments_of(value, name)
    if not (timed := table.are_timed(series.rows)).all():
        raise DataError(
            f"{name} is a timestamp, but the row of {table.name} with id "
            f"{table.ids(series.rows[~timed])[0]} has none."
        )
    return table.positions_at(series.rows, moment.repeat(len(series)))


def checked_positions(positions: object, length: int) -> Array:
    """Returns positions in a series of `length` steps as int64, and raises if one is outside it.

    Negative ones count from the end.
    """
    given = _as_array(positions)
    if given.size and given.dtype.kind not in "iu":
        raise ProgrammingError("positions must be whole numbers.")
    if (outside := (given < -length) | (given >= length)).any():
        raise DataError(f"There is no position {given[outside][0]} in {counted(length, 'step')}.")
    return given.astype(np.int64) % length


def _as_array(value: object) -> Array:
    """Returns `np.asarray(value)` or, for lists of unequal lengths, an array of one None."""
    try:
        return np.asarray(value)
    except ValueError:  # lists of unequal lengths, which are no numbers to the callers
        return np.array([None])
