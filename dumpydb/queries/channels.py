"""Reads queries for a column with channels, in whatever shape they come."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dumpydb.common.model import Array, Ragged, SeriesColumn, rows_of
from dumpydb.common.wording import counted
from dumpydb.convert.arrays import Given, to_numbers
from dumpydb.convert.arrow import squared
from dumpydb.convert.named_channels import named_channels
from dumpydb.errors import DataError


class ChannelReading:
    """Converts values to series of shape (channels, time), with the `listed` channels in order."""

    def __init__(
        self, column: SeriesColumn, listed: Sequence[int], whole_rows: bool, noun: str = "query"
    ) -> None:
        self._what = f"the {noun}"
        self._column = column
        self._listed = list(listed)
        self._names = [column.channels[position] for position in listed]
        self._whole_rows = whole_rows

    def read(self, value: object) -> Given:
        """Returns the series in a value, taking its channels by name or else in order."""
        return self.by_name(value) or self.by_position(to_numbers(value, self._what))

    def by_name(self, value: object) -> Given | None:
        """Returns the series in a value that names its channels, or None if it does not."""
        found = named_channels(value, self._column.channels)
        if found is None:
            return None
        if not isinstance(found, list):
            return Given(found.stacked(self._names, self._what)[np.newaxis], True)
        each = [frame.stacked(self._names, self._what) for frame in found]
        return Given(squared(Ragged.of(each)), False)

    def by_position(self, numbers: Array | Ragged | list[Array]) -> Given:
        """Returns the series in a result of `to_numbers`, taking its channels in order."""
        if isinstance(numbers, np.ndarray) and numbers.ndim < 3:
            return Given(
                self._as_channels_by_time(np.atleast_2d(numbers)[np.newaxis], numbers.shape), True
            )
        if isinstance(numbers, np.ndarray):
            return Given(self._as_channels_by_time(numbers, numbers.shape), False)
        rows = numbers if isinstance(numbers, list) else rows_of(numbers)
        each = [
            self._as_channels_by_time(np.atleast_2d(row)[np.newaxis], row.shape)[0] for row in rows
        ]
        return Given(squared(Ragged.of(each)), False)

    def _as_channels_by_time(self, queries: Array, given: tuple[int, ...]) -> Array:
        """Returns 3-D queries as (n, listed channels, time), swapping the last two axes if need be.

        Raises if neither axis fits the channels. `given` is the shape that the user passed.
        """
        length = self._column.fixed_length
        readings = [
            each
            for each in ((queries, queries.swapaxes(1, 2)) if len(given) > 1 else (queries,))
            if each.ndim == 3 and each.shape[1] in (len(self._listed), self._column.width)
        ]
        if not readings:
            wanted = f"{counted(len(self._names), 'channel')} ({', '.join(self._names[:20])})"
            raise DataError(
                f"Expected {wanted} for {self._what}, as (channels, time) or, for several series, "
                f"(n, channels, time); got the shape {given}."
            )
        # If no length fits, the engine says what is wrong with the first.
        fitting = (
            each
            for each in readings
            if length is None
            or (each.shape[2] == length if self._whole_rows else each.shape[2] <= length)
        )
        chosen = next(fitting, readings[0])
        return chosen if chosen.shape[1] == len(self._listed) else chosen[:, self._listed]
