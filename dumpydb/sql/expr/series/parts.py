"""Takes parts of series, by position or by time. Only the part is ever read."""

from __future__ import annotations

import math

import numpy as np

from dumpydb.common.control import Control
from dumpydb.common.model import MOMENT, NO_TIME, Array, Ragged
from dumpydb.errors import DataError, ProgrammingError
from dumpydb.sql.expr.conversions import cast
from dumpydb.sql.expr.series.channel_matching import described
from dumpydb.sql.expr.series.measures import measured
from dumpydb.sql.expr.series_vectors import SeriesVector, as_series
from dumpydb.sql.expr.vectors import Constant, Vector, vector_of
from dumpydb.times.durations import Duration

_TIMES = ("TIMESTAMP", "TEXT")
_A_DURATION = "a duration"
_STEPS_TO_TELL_A_RATE = 1024


def slice_of(operand: Vector, start: Vector, extent: Vector) -> Vector:
    """Evaluates slice(s, start, extent): a part of each series, clipped to its end.

    `start` is a position or a time. `extent` is a number of steps, a duration or the time to stop
    at.
    """
    series, lengths = as_series(operand), as_series(operand).lengths
    if start.kind in _TIMES:
        first = _positions_at(series, _timestamp_values(start, "The start of a slice"))
    else:
        first = np.minimum(_step_counts(start, "The start of a slice", "a timestamp"), lengths)
    if (duration := duration_of(extent)) is not None:
        is_time = start.kind in _TIMES
        began = (
            _timestamp_values(start, "The start of a slice")
            if is_time
            else series.times().at(first)
        )
        count = _positions_at(series, began + _microseconds(duration)) - first
        if not is_time and (is_fast := _exceeds_a_megahertz(series)).any():
            count += is_fast * (first - _positions_at(series, began))
    elif extent.kind in _TIMES:
        count = _positions_at(series, _timestamp_values(extent, "The end of a slice")) - first
    else:
        count = _step_counts(extent, "The length of a slice", _A_DURATION)
    return series.slice(first, np.clip(count, 0, lengths - first))


def tail(operand: Vector, extent: Vector) -> Vector:
    """Returns the end of each series: its last `extent` steps, or its last `extent` of time."""
    series, lengths = as_series(operand), as_series(operand).lengths
    if (duration := duration_of(extent)) is not None:
        last = np.where(lengths > 0, series.times().at(lengths - 1), 0)
        first = _positions_at(series, last - _microseconds(duration) + 1)
        if (is_fast := _exceeds_a_megahertz(series)).any():
            in_last = lengths - _positions_at(series, last)
            exact = _positions_at(series, last - _microseconds(duration)) + in_last
            first = np.where(is_fast, np.minimum(exact, first), first)
    else:
        first = np.maximum(lengths - _step_counts(extent, "The length of a tail", _A_DURATION), 0)
    return series.slice(first, lengths - first)


def _microseconds(duration: Duration) -> int:
    """Returns the duration in whole microseconds, rounded down but at least 1.

    The difference of two rounded timestamps may fall short by as much.
    """
    return max(math.floor(duration.microseconds), 1)


def _exceeds_a_megahertz(series: SeriesVector) -> Array:
    """Returns which series have more than one sample a microsecond, judging by their first steps.

    In those, several steps share a timestamp, and a part may start among them.
    """
    times, steps = series.times(), np.minimum(series.lengths - 1, _STEPS_TO_TELL_A_RATE)
    elapsed = times.at(steps) - times.at(np.zeros_like(steps))
    return (elapsed > 0) & (elapsed < steps)


def sample_at(control: Control, operand: Vector, position: Vector) -> Vector:
    """Evaluates s[i]: each series' sample at `position`, or NULL if that is outside it or a gap."""
    series = as_series(operand)
    if series.width > 1:
        raise ProgrammingError(
            f"The series has {described(series.channels)}, so a step is not one number. "
            "Pick a channel first: channel(s, name)[i]."
        )
    positions = _position_values(position)
    inside = np.flatnonzero((positions >= 0) & (positions < series.lengths))
    steps = series.take(inside).slice(positions[inside], np.ones(len(inside), np.int64))
    samples = np.full(series.size, np.nan)
    samples[inside] = measured(control, lambda rows: Ragged.view(rows).values.reshape(-1), steps)
    return vector_of("REAL", samples, series.size)


def time_at(operand: Vector, position: Vector) -> Vector:
    """Returns the timestamp of each series' step at `position`, or NULL if it has none."""
    times = as_series(operand).times().at(_position_values(position))
    return vector_of("TIMESTAMP", times.view(MOMENT), operand.size, times == NO_TIME)


def duration_of(vector: Vector) -> Duration | None:
    """Returns the duration that a constant operand stands for, or None if it is no duration."""
    return Duration.of(vector.value) if isinstance(vector, Constant) else None


def _position_values(vector: Vector) -> Array:
    """Returns an INTEGER operand as a position for each row, with -1 for NULL."""
    if vector.kind != "INTEGER":
        raise ProgrammingError(f"A position in a series is an INTEGER, not {vector.kind}.")
    values, nulls = vector.masked()
    return np.broadcast_to(np.where(nulls, -1, values), vector.size)


def _step_counts(vector: Vector, what: str, alternative: str) -> Array:
    """Returns an INTEGER operand's values, and raises if any is negative or NULL.

    `what` names the operand in messages, and `alternative` says what else it could have been.
    """
    if vector.kind == "INTERVAL" and alternative == _A_DURATION:
        raise ProgrammingError(
            f"{what} may be an interval only if positive and the same in every row."
        )
    if vector.kind != "INTEGER":
        raise ProgrammingError(f"{what} is an INTEGER or {alternative}, not {vector.kind}.")
    values, nulls = vector.masked()
    if vector.size and (nulls.any() or (values < 0).any()):
        raise DataError(f"{what} cannot be negative or NULL.")
    return values


def _timestamp_values(vector: Vector, what: str) -> Array:
    """Returns an operand as a timestamp for each row, in microseconds, and raises for a NULL."""
    values, nulls = cast(vector, "TIMESTAMP").masked()
    if vector.size and nulls.any():
        raise DataError(f"{what} cannot be NULL.")
    return np.broadcast_to(values, vector.size).astype(np.int64)


def _positions_at(series: SeriesVector, moments: Array) -> Array:
    """Returns how many steps of each series come before its moment; raises if one is untimed."""
    times = series.times()
    if not (times.are_known() | (series.lengths == 0)).all():
        raise DataError(
            "A series without timestamps cannot be cut by time. Give positions, or keep the rows "
            "WHERE time_at(s, 0) IS NOT NULL."
        )
    return times.positions_at(moments)
