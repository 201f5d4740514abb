"""The function with_times, by which a statement gives timestamps to a series."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dumpydb.common.model import NO_TIME, Array, Ragged, Series
from dumpydb.common.ranges import first_where, spread
from dumpydb.common.wording import counted
from dumpydb.engine.reader import Reader
from dumpydb.errors import DataError, ProgrammingError
from dumpydb.sql.expr.conversions import cast
from dumpydb.sql.expr.series.parts import duration_of
from dumpydb.sql.expr.series_vectors import Repeated, SeriesVector, as_series
from dumpydb.sql.expr.step_times import StepTimes
from dumpydb.sql.expr.vectors import Vector
from dumpydb.times.durations import LATEST, Duration

LARGEST_TICK = 2**53  # up to here, the float64 of a literal holds every integer


@dataclass(frozen=True)
class _Grid(StepTimes):
    """Computed timestamps: step i of a series is at its origin + step * ticks[its start + i]."""

    origins: Array  # NO_TIME for a series without timestamps
    step: Duration
    ticks: Array | None  # None: 0, 1, 2 and so on
    starts: Array
    lengths: Array

    def are_known(self) -> Array:
        """Returns whether each series has timestamps, which it does if it has an origin."""
        return self.origins != NO_TIME

    def read(self) -> Array:
        """Returns the timestamp of every step, with the rows end to end."""
        return self._times(self.origins.repeat(self.lengths), spread(self.starts, self.lengths))

    def at(self, positions: Array) -> Array:
        """Returns the timestamp of one step of each series; NO_TIME if absent or untimed."""
        times, inside = (
            np.full(len(positions), NO_TIME),
            (positions >= 0) & (positions < self.lengths),
        )
        times[inside] = self._times(self.origins[inside], self.starts[inside] + positions[inside])
        return times

    def _times(self, origins: Array, places: Array) -> Array:
        """Returns the timestamp of the tick at each of `places`, counted from its origin."""
        ticks = places if self.ticks is None else self.ticks[places]
        return np.where(origins == NO_TIME, NO_TIME, origins + self.step.multiples(ticks))

    def positions_at(self, moments: Array) -> Array:
        """Returns how many steps of each series come before that series' moment."""
        return first_where(
            lambda rows, at: (
                self._times(self.origins[rows], self.starts[rows] + at) >= moments[rows]
            ),
            self.lengths,
        )


class Stamped(SeriesVector):
    """The series of `source`, with the timestamps of `grid` in place of their own."""

    def __init__(self, source: SeriesVector, grid: _Grid) -> None:
        self.size = source.size
        self.column = source.column
        self.channels = source.channels
        self.may_have_gaps = source.may_have_gaps
        self._source = source
        self._grid = grid

    @property
    def lengths(self) -> Array:
        return self._grid.lengths

    def samples_read(self) -> Array:
        """Returns how many samples reading each row of the source handles."""
        return self._source.samples_read()

    def dtype(self) -> type:
        return self._source.dtype()

    def are_raw(self) -> Array:
        """Returns which rows come from a RAW column and are not z-normalised."""
        return self._source.are_raw()

    def identity(self) -> list[Array]:
        """Returns keys on which rows agree only if their samples and timestamps are the same."""
        return [*self._source.identity(), self._grid.origins, self._grid.starts]

    def take(self, positions: Array) -> SeriesVector:
        source, grid = self._source.take(positions), self._grid
        origins, starts = grid.origins[positions], grid.starts[positions]
        return Stamped(
            source, replace(grid, origins=origins, starts=starts, lengths=source.lengths)
        )

    def slice(self, starts: Array, lengths: Array) -> SeriesVector:
        grid = replace(self._grid, starts=self._grid.starts + starts, lengths=lengths)
        return Stamped(self._source.slice(starts, lengths), grid)

    def with_snapshot(self, reader: Reader | None) -> SeriesVector:
        """Returns the same series, with stored timestamps read through `reader`, if at all."""
        return Stamped(self._source.with_snapshot(reader), self._grid)

    def read(self) -> Series:
        return self._source.read()

    def times(self) -> StepTimes:
        return self._grid


def with_times(
    operand: Vector, first: Vector, step: Vector | None = None, ticks: Vector | None = None
) -> Vector:
    """Returns the series with new timestamps: from `first`, one `step` apart.

    With `ticks`, step i is at first + ticks[i] * step. A NULL for `first` leaves the series without
    timestamps.
    """
    if operand.kind == "NULL":
        return operand
    series, (moments, nulls) = as_series(operand), cast(first, "TIMESTAMP").masked()
    lengths = series.lengths
    origins = np.broadcast_to(np.where(nulls, NO_TIME, moments.astype(np.int64)), series.size)
    are_known = origins != NO_TIME
    if step is None and (are_known & (lengths > 1)).any():
        raise ProgrammingError("For more than one sample, with_times needs a step such as '1 day'.")
    duration = Duration(1) if step is None else _step_duration(step)
    places = None if ticks is None else _checked_ticks(ticks, lengths)
    last = lengths - 1 if places is None else places.max(initial=0)
    room = LATEST - np.where(are_known, origins, 0)
    if (are_known & (last * float(duration.microseconds) > room)).any():
        raise DataError("The timestamps would pass the year 9999.")
    return Stamped(series, _Grid(origins, duration, places, np.zeros_like(lengths), lengths))


def _step_duration(vector: Vector) -> Duration:
    """Returns the `step` of with_times as a duration, and raises unless it is a constant one."""
    duration = duration_of(vector)
    if duration is None:
        raise ProgrammingError(
            "The step of with_times is one duration for every row, such as '1 day' or '800 ms'."
        )
    return duration


def _checked_ticks(vector: Vector, lengths: Array) -> Array:
    """Returns the `ticks` of with_times as integers: one a step, not negative, never falling."""
    given = vector.one if isinstance(vector, Repeated) else as_series(vector)
    if given.size != 1 or given.channels:
        raise ProgrammingError("The ticks of with_times are one list of numbers for every row.")
    ticks = Ragged.view(given.read()).values
    for length in lengths[lengths != len(ticks)][:1]:
        steps = counted(int(length), "step")
        raise DataError(f"with_times has {counted(len(ticks), 'tick')} for a series of {steps}.")
    fine = (ticks == np.trunc(ticks)) & (np.diff(ticks, prepend=0) >= 0) & (ticks <= LARGEST_TICK)
    if not fine.all():
        raise DataError(
            "The ticks of with_times are whole numbers from 0 that never go down, unlike "
            f"{ticks[fine.argmin()]:g} at position {fine.argmin()}."
        )
    return ticks.astype(np.int64)
