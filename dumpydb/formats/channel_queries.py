"""Queries on a column with channels, in whatever shape they come."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from dumpydb.errors import DataError
from dumpydb.formats.gate import Given, is_table, to_numbers
from dumpydb.formats.values import squared
from dumpydb.model import Array, Ragged, SeriesColumn, rows_of
from dumpydb.wording import counted


class ChannelReading:
    """Brings queries to (channels, time), with just the `listed` channels, in their order."""

    def __init__(
        self, column: SeriesColumn, listed: Sequence[int], whole_rows: bool, noun: str = "query"
    ) -> None:
        self._what = f"the {noun}"
        self._column = column
        self._listed = list(listed)
        self._names = [column.channels[position] for position in listed]
        self._whole_rows = whole_rows

    def read(self, value: object) -> Given:
        if is_table(value) and (by_name := self._by_name(value)) is not None:
            return Given(by_name[np.newaxis], True)
        if isinstance(value, list | tuple) and len(value) and hasattr(type(value[0]), "columns"):
            each = [self.read(frame).series[0] for frame in value]
            return Given(squared(Ragged.of(each)), False)
        numbers = to_numbers(value, self._what)
        if isinstance(numbers, np.ndarray) and numbers.ndim < 3:
            return Given(self._fitted(np.atleast_2d(numbers)[np.newaxis], numbers.shape), True)
        if isinstance(numbers, np.ndarray):
            return Given(self._fitted(numbers, numbers.shape), False)
        rows = numbers if isinstance(numbers, list) else rows_of(numbers)
        each = [self._fitted(np.atleast_2d(row)[np.newaxis], row.shape)[0] for row in rows]
        return Given(squared(Ragged.of(each)), False)

    def _by_name(self, table: Any) -> Array | None:
        """None if its columns are only numbered, like an array's."""
        if isinstance(table, list | tuple):
            table = {name: [record.get(name) for record in table] for name in table[0]}
        titles = list(
            table
            if isinstance(table, dict)
            else table.dtype.names
            if isinstance(table, np.ndarray)
            else getattr(table, "column_names", None) or table.columns
        )
        if titles == list(range(len(titles))):
            return None
        known = {str(title).lower(): title for title in titles}
        for name in self._names:
            if name.lower() not in known:
                raise DataError(
                    f"There is no column {name} in {self._what}. A frame is matched with the "
                    f"channels by name, and these are {', '.join(self._names[:20])}."
                )
        columns = [
            to_numbers(table[known[name.lower()]], f"column {name} of {self._what}")
            for name in self._names
        ]
        if any(np.ndim(each) != 1 or len(each) != len(columns[0]) for each in columns):  # type: ignore[arg-type]
            raise DataError(f"The columns of {self._what} must be numbers, as many in each.")
        return np.stack(columns)  # type: ignore[arg-type]

    def _fitted(self, queries: Array, given: tuple[int, ...]) -> Array:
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
