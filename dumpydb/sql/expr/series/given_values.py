"""Converts a literal or a parameter to one series, of shape (time,) or (channels, time)."""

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
    """Converts a value to one series with the channels of `column`, or raises.

    The channels decide what the value's shape means. `noun` names the value in messages. With
    `may_be_one_step`, a number for each channel is a series of one step.
    """
    what = f"the {noun}"
    if not column.channels:
        if is_one_array(value):
            return value
        return _only_series(given_series(value, what, order=column.column_order).series, what)
    reading = ChannelReading(column, range(column.width), True, noun)
    if named := reading.by_name(value):
        return _only_series(named.series, what)
    numbers = _stacked_numbers(value, what)
    numbers = as_one_step(numbers, column.width) if may_be_one_step else numbers
    return _only_series(reading.by_position(numbers).series, what)


def series_beside(value: Any, channels: tuple[str, ...], may_be_one_step: bool) -> Array:
    """Converts a value to one series that can be combined with a series that has these channels."""
    return series_for(value, SeriesColumn(AnyLength(), channels=channels), "value", may_be_one_step)


def own_channels(value: Any) -> tuple[str, ...]:
    """Returns the channel names that a value carries itself, or () if it has none.

    This is for a value with no other series to take channels from. One step, or a frame, is then a
    plain series.
    """
    found = named_channels(value, ())
    if not isinstance(found, NamedColumns) or found.is_step:
        return ()
    return () if is_read_by_name(value, ()) or len(found.titles) < 2 else tuple(found.titles)


def as_one_step(numbers: Any, width: int) -> Any:
    """Reshapes a 1-D array with a number for each of `width` channels to one step, (width, 1).

    An empty one becomes (width, 0). Anything else is returned as it is.
    """
    if isinstance(numbers, np.ndarray) and numbers.ndim == 1 and len(numbers) in (0, width):
        return numbers.reshape(width, len(numbers) // width)
    return numbers


def any_series(value: Any, is_literal: bool) -> Array:
    """Converts a value to one series, where no column says which channels it should have.

    Two dimensions are channels and time, but a single row, or a parameter's single column, is a
    series without channels.
    """
    what = "this value"
    if is_one_array(value):
        return value
    numbers = value if is_table(value) else _stacked_numbers(value, what)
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
    return _only_series(given_series(numbers, what).series, what)


def _stacked_numbers(value: Any, what: str) -> Any:
    """Converts a value to numbers, stacking a list of channels; raises if their lengths differ."""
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


def _only_series(series: Series, what: str) -> Array:
    """Returns the single row of `series`, and raises if there is not exactly one."""
    if len(series) != 1:
        raise DataError(f"Expected one series for {what}; got {len(series)}.")
    return series[0]
