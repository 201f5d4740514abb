"""The length of a window, from what the user gave: a count, a duration or nothing."""

from __future__ import annotations

from dumpydb.common.arguments import shown, whole_number
from dumpydb.common.model import MAX_SERIES_LENGTH, Array, Comparison
from dumpydb.engine.table_view import TableView
from dumpydb.errors import ProgrammingError
from dumpydb.times.durations import Duration
from dumpydb.times.steps import warn_of_long_windows


def checked_length(length: object, comparison: Comparison) -> int:
    """Returns `length` as a number of samples, or raises if no window can have it."""
    if length is None or isinstance(length, str):
        raise ProgrammingError(
            f"The length must be a number of samples, or a duration such as '1 day'; "
            f"{shown(length)} is neither."
        )
    samples = whole_number("The length", length, 1, MAX_SERIES_LENGTH)
    if samples == 1 and comparison is not Comparison.RAW:
        raise ProgrammingError("The length must be 2 or more: one sample has no shape.")
    return samples


def window_length(
    table: TableView, length: object, comparison: Comparison, rows: Array | None = None
) -> int:
    """Returns the number of samples in a window, given a count, a duration, or None for a row.

    A duration is checked against the timestamps of `rows`, or of all rows.
    """
    if length is None and (row_length := table.schema.series.fixed_length) is not None:
        return row_length
    if duration := Duration.of(length):
        length = table.samples_in(duration, "The length")
        stamps = table.timestamps(table.rows() if rows is None else rows)
        warn_of_long_windows(stamps, duration, min(length, MAX_SERIES_LENGTH))
    return checked_length(length, comparison)
