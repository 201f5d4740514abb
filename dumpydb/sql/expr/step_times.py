"""The timestamps of a column of series, in microseconds. Stored ones need the snapshot."""

from __future__ import annotations

import abc
from typing import TYPE_CHECKING

import numpy as np

from dumpydb.common.model import MOMENT, NO_TIME, Array
from dumpydb.common.ranges import first_where

if TYPE_CHECKING:
    from dumpydb.engine.stored_series import StoredSeries
    from dumpydb.engine.table_view import TableView

_FEW_REPEATS = 64


class StepTimes(abc.ABC):
    """The timestamps of the steps of each series in a column, read on demand."""

    @abc.abstractmethod
    def are_known(self) -> Array:
        """Returns whether each series has timestamps."""

    @abc.abstractmethod
    def read(self) -> Array:
        """Returns every step's timestamp, rows end to end; NO_TIME in a series that has none."""

    @abc.abstractmethod
    def at(self, positions: Array) -> Array:
        """Returns the timestamp of one step of each series; NO_TIME if it is absent or untimed."""

    @abc.abstractmethod
    def positions_at(self, moments: Array) -> Array:
        """Returns how many steps of each series with timestamps come before that series' moment."""


class NoTimes(StepTimes):
    """The StepTimes of a column in which no series has timestamps."""

    def __init__(self, lengths: Array) -> None:
        self._lengths = lengths

    def are_known(self) -> Array:
        """Returns False for each series, as none has timestamps."""
        return np.zeros(len(self._lengths), bool)

    def read(self) -> Array:
        """Returns NO_TIME for every step."""
        return np.full(self._lengths.sum(), NO_TIME)

    def at(self, positions: Array) -> Array:
        """Returns NO_TIME for each series."""
        return np.full(len(self._lengths), NO_TIME)

    def positions_at(self, moments: Array) -> Array:
        """Returns 0 for each series."""
        return np.zeros(len(self._lengths), np.int64)


class StoredTimes(StepTimes):
    """The timestamps of stored series, or of parts of them, read from their table."""

    def __init__(self, table: TableView, series: StoredSeries) -> None:
        self._table = table
        self._series = series

    def are_known(self) -> Array:
        """Returns whether each series' row was stored with timestamps."""
        return self._table.are_timed(self._series.rows)

    def read(self) -> Array:
        """Reads the timestamp of every step, with the rows end to end."""
        return self._table.times_of(self._series).view(np.int64)

    def at(self, positions: Array) -> Array:
        """Reads the timestamp of one step of each series; NO_TIME if it is outside the series."""
        series, times = self._series, np.full(len(positions), NO_TIME)
        inside = (positions >= 0) & (positions < series.lengths)
        places = series.starts[inside] + positions[inside]
        times[inside] = self._table.times(series.rows[inside], places).view(np.int64)
        return times

    def positions_at(self, moments: Array) -> Array:
        """Returns how many steps of each series come before that series' moment."""
        table, series = self._table, self._series
        if np.count_nonzero(np.diff(series.rows) == 0) <= _FEW_REPEATS:
            found = table.positions_at(series.rows, moments.view(MOMENT))
            return np.clip(found - series.starts, 0, series.lengths)

        # The table takes long rows one by one, which is too slow for the many windows of one.
        def is_reached(which: Array, positions: Array) -> Array:
            times = table.times(series.rows[which], series.starts[which] + positions)
            return times.view(np.int64) >= moments[which]

        return first_where(is_reached, series.lengths)
