"""Compares the timestamps of an append with those stored, to find repeats and steps back."""

from __future__ import annotations

import numpy as np

from dumpydb.common.model import NO_TIME, Array, Batch, Overlap, Ragged, lengths_of
from dumpydb.common.ranges import offsets_of
from dumpydb.common.wording import counted
from dumpydb.engine.table_view import TableView
from dumpydb.errors import DataError, DataWarning, warn
from dumpydb.storage.tables.extents import Extents, last_extents
from dumpydb.storage.tables.times import TimeStream
from dumpydb.times.durations import moment_text
from dumpydb.times.steps import Timestamps, first_step_back
from dumpydb.times.zones import are_in_repeated_hour

_NEEDS_TIMES = (
    "has timestamps, so what is appended needs them too: give times= or rate= in Python, or append "
    "from a file or a frame with a time column."
)
_TAKES_NO_TIMES = "has no timestamps, so it cannot take samples that have them."
_WAYS_OUT = "The option overlap = 'skip' leaves such steps out, and 'replace' stores them instead"


def check_times(
    table: TableView, last: Extents, lengths: Array, times: Array | None, overlap: Overlap
) -> None:
    """Refuses an append whose timestamps cannot follow its rows', and warns of one that repeats."""
    are_timed = last.times >= 0
    if times is None and not np.count_nonzero(are_timed):
        return
    offsets = offsets_of(lengths)
    firsts = np.full(len(lengths), NO_TIME) if times is None else times[offsets[:-1]]
    if np.count_nonzero(wrong := are_timed != (firsts != NO_TIME)):
        problem = _NEEDS_TIMES if are_timed[wrong.argmax()] else _TAKES_NO_TIMES
        raise DataError(f"{_recording(table, last.rows[wrong])} {problem}")
    assert times is not None
    if overlap is not Overlap.ALLOW:
        _refuse_step_back(table, last.rows, Ragged(times, offsets))
    lasts = _last_times(table, last)
    repeats = are_timed & (firsts == lasts)
    if np.count_nonzero(wrong := (firsts < lasts) | (repeats & (overlap is Overlap.ERROR))):
        at = wrong.argmax()
        may_be_local = are_in_repeated_hour(firsts[wrong], lasts[wrong])[0]
        raise DataError(
            f"{_recording(table, last.rows[wrong])} reaches {moment_text(lasts[at])}, so a sample "
            f"at {moment_text(firsts[at])} cannot follow. An append never goes back in time. "
            f"{_WAYS_OUT}." + " A log in local time needs the option zone." * bool(may_be_local)
        )
    if overlap is Overlap.WARN and (count := int(np.count_nonzero(repeats))):
        others = f", as do {counted(count - 1, 'other')}" * (count > 1)
        warn(
            DataWarning(
                f"{_recording(table, last.rows[repeats])} gets a second step at "
                f"{moment_text(lasts[repeats][0])}{others}. {_WAYS_OUT}."
            )
        )


def without_stored_steps(table: TableView, rows: Array, batch: Batch) -> Batch:
    """Returns the batch less the steps at or before the last timestamps of its rows."""
    if batch.times is None:
        return batch
    times = Ragged(batch.times, offsets_of(lengths_of(batch.series)))
    _refuse_step_back(table, rows, times)
    lasts = _last_times(table, last_extents(table, rows))
    counts = Timestamps.of(times).count_before(np.arange(len(rows)), lasts + 1)
    return batch.without_first(np.where(times.first_values == NO_TIME, 0, counts))


def steps_before(table: TableView, rows: Array, batch: Batch) -> Array:
    """Returns how many steps of each row come before the series that is to be appended."""
    stamps = table.timestamps(rows)
    if batch.times is None:
        return stamps.lengths
    times = Ragged(batch.times, offsets_of(lengths_of(batch.series)))
    _refuse_step_back(table, rows, times)
    return stamps.steps_before(times.first_values)


def _refuse_step_back(table: TableView, rows: Array, times: Ragged) -> None:
    """Raises DataError if the timestamps go back within a series that is to be appended."""
    if (at := first_step_back(times)) is not None:
        raise DataError(
            f"{_recording(table, rows[times.offsets[1:] > at])} reaches "
            f"{moment_text(times.values[at - 1])}, so a sample at {moment_text(times.values[at])} "
            "cannot follow. An append never goes back in time."
        )


def _last_times(table: TableView, last: Extents) -> Array:
    """Returns the last stored timestamp of each row, or NO_TIME for a row without any."""
    unknown = (last.times >= 0) & (last.last_times == NO_TIME)
    if not np.count_nonzero(unknown):
        return last.last_times
    places = np.where(unknown, last.times + last.lengths - 1, -1)
    return np.where(unknown, TimeStream(table).at(places), last.last_times)


def _recording(table: TableView, rows: Array) -> str:
    """Returns "The recording with id ..." for the first of these rows, to begin a message."""
    return f"The recording with id {table.ids(rows[:1])[0]} in {table.name}"
