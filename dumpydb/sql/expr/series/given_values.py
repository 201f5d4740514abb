"""The one series that a literal or a parameter holds, as (time,) or (channels, time)."""

from __future__ import annotations

from typing import Any

import numpy as np

from dumpydb.common.model import MAX_CHANNELS, AnyLength, Array, Series, SeriesColumn
from dumpydb.convert.arrays import is_table, to_numbers
from dumpydb.convert.named_channels import NamedColumns, is_read_by_name, named_channels
from dumpydb.errors import DataError
from dumpydb.queries.channels import ChannelReading
from dumpydb.queries.reading import given_series, is_one_array


def series_for(value: Any, column: SeriesColumn, noun: str, may_be_one_step: bool = False) -> Array:
    """With the column's channels, which settle what the shape of the value means."""
    what = f"the {noun}"
    if not column.channels:
        if is_one_array(value):
            return value
        return _only(given_series(value, what, order=column.column_order).series, what)
    reading = ChannelReading(column, range(column.width), True, noun)
    if named := reading.by_name(value):
        return _only(named.series, what)
    numbers = _numbers(value, what)
    numbers = as_one_step(numbers, column.width) if may_be_one_step else numbers
    return _only(reading.by_position(numbers).series, what)


def series_beside(value: Any, channels: tuple[str, ...], may_be_one_step: bool) -> Array:
    """The other operand of a series with these channels."""
    return series_for(value, SeriesColumn(AnyLength(), channels=channels), "value", may_be_one_step)


def own_channels(value: Any) -> tuple[str, ...]:
    """The channel names of a value that no other series is beside; empty if it has none.

    One step, or a frame, is a plain series there.
    """
    found = named_channels(value, ())
    if not isinstance(found, NamedColumns) or found.is_step:
        return ()
    return () if is_read_by_name(value, ()) or len(found.titles) < 2 else tuple(found.titles)


def as_one_step(numbers: Any, width: int) -> Any:
    """In what continues a series, a number for each channel is one step. Other shapes stay."""
    if isinstance(numbers, np.ndarray) and numbers.ndim == 1 and len(numbers) in (0, width):
        return numbers.reshape(width, len(numbers) // width)
    return numbers


def any_series(value: Any, is_literal: bool) -> Array:
    """Two dimensions are channels and time, but one row, or a parameter's one column, is plain."""
    what = "this value"
    if is_one_array(value):
        return value
    numbers = value if is_table(value) else _numbers(value, what)
    if isinstance(numbers, np.ndarray) and not is_table(numbers):
        if numbers.ndim == 3 and len(numbers) == 1:
            numbers = numbers[0]
        if numbers.ndim == 2 and len(numbers) > 1 and (is_literal or numbers.shape[1] != 1):
            if len(numbers) > MAX_CHANNELS:
                raise DataError(
                    f"A series is (channels, time), with at most {MAX_CHANNELS:,} channels; "
                    f"{what} has the shape {numbers.shape}."
                )
            return numbers
    return _only(given_series(numbers, what).series, what)


def _numbers(value: Any, what: str) -> Any:
    numbers = to_numbers(value, what)
    if isinstance(numbers, list) and all(row.ndim == 1 for row in numbers):
        lengths = sorted({len(row) for row in numbers})
        if len(lengths) > 1:
            raise DataError(
                f"Expected one series for {what}, but its channels have lengths from "
                f"{lengths[0]} to {lengths[-1]}."
            )
        return np.stack(numbers)
    return numbers


def _only(series: Series, what: str) -> Array:
    if len(series) != 1:
        raise DataError(f"Expected one series for {what}; got {len(series)}.")
    return series[0]
