"""Converts between positions in a row and their timestamps."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.ranges import bounded_slices, offsets_of, spread
from dumpydb.storage.catalog import TIMES
from dumpydb.storage.tables.columns import Columns
from dumpydb.storage.tables.extents import all_extents
from dumpydb.storage.tables.state import StoredTable, per_version
from dumpydb.storage.tables.times import STEPS_AT_A_TIME, TimeStream


@per_version
def _extent_offsets(table: StoredTable) -> tuple[Array, Array]:
    """Returns the step at which each extent begins, and each row, with all rows end to end."""
    extents = all_extents(table)
    offsets = offsets_of(extents.lengths)
    return offsets, offsets[:-1][extents.starts == 0]


class Clock:
    """Looks up the timestamps of a table's steps, and the steps at given times.

    Times are int64 microseconds, and positions must lie inside their rows.
    """

    def __init__(self, table: StoredTable) -> None:
        self._table = table
        self._stream = TimeStream(table)

    def are_timed(self, rows: Array) -> Array:
        """Returns whether each row has timestamps."""
        return Columns(self._table).numbers(TIMES, rows) >= 0

    def _places(self, rows: Array, positions: Array) -> Array:
        """Returns the place in the time stream of step `positions[i]` of `rows[i]`, or -1."""
        table = self._table
        if table.record.extents:
            offsets, row_offsets = _extent_offsets(table)
            wanted = row_offsets[rows] + positions
            extent = offsets.searchsorted(wanted, "right") - 1
            firsts, positions = all_extents(table).times[extent], wanted - offsets[extent]
        else:
            firsts = Columns(table).numbers(TIMES, rows)
        return np.where(firsts < 0, -1, firsts + positions)

    def at(self, rows: Array, positions: Array) -> Array:
        """Returns the timestamp of step `positions[i]` of each `rows[i]`, or NO_TIME."""
        return self._stream.at(self._places(rows, positions))

    def ranges(self, rows: Array, starts: Array, counts: Array) -> Iterator[Array]:
        """Yields the times of `counts` steps of each row from `starts`, end to end, in parts."""
        rows, starts, counts = (each[counts > 0] for each in (rows, starts, counts))
        if self._table.record.extents:
            offsets, row_offsets = _extent_offsets(self._table)
            lows = row_offsets[rows] + starts
            firsts = offsets.searchsorted(lows, "right") - 1
            crossed = offsets.searchsorted(lows + counts) - firsts
            extent, highs = spread(firsts, crossed), (lows + counts).repeat(crossed)
            lows = np.maximum(lows.repeat(crossed), offsets[extent])
            rows, counts = rows.repeat(crossed), np.minimum(highs, offsets[extent + 1]) - lows
            starts = lows - row_offsets[rows]
        return self._stream.ranges(self._places(rows, starts), counts)

    def positions(self, rows: Array, lengths: Array, moments: Array) -> Array:
        """Returns how many steps of each `rows[i]`, of `lengths[i]`, precede `moments[i]`."""
        lows, highs = np.zeros(len(rows), np.int64), np.array(lengths, np.int64)
        # A few rows at a time, so that each step of the bisection finds their pieces unpacked.
        for part in bounded_slices(offsets_of(lengths), STEPS_AT_A_TIME):
            while len(open_ := part.start + np.flatnonzero(lows[part] < highs[part])):
                middles = (lows[open_] + highs[open_]) // 2
                before = self.at(rows[open_], middles) < moments[open_]
                lows[open_[before]], highs[open_[~before]] = middles[before] + 1, middles[~before]
        return lows
