"""Continues stored recordings. An append writes an extent, and changes no stored byte."""

from __future__ import annotations

import numpy as np

from dumpydb.durations import moment_text
from dumpydb.engine.new_records import NewRecords
from dumpydb.engine.new_rows import stored_times
from dumpydb.engine.rows import checked_channels, length_is_fixed
from dumpydb.engine.seams import across_seams
from dumpydb.engine.table_view import TableView
from dumpydb.errors import DataError
from dumpydb.model import NO_TIME, Array, Batch
from dumpydb.ranges import offsets_of
from dumpydb.storage.catalog import TableRecord
from dumpydb.storage.tables.extents import Extents, last_extents, with_extents
from dumpydb.storage.tables.times import TimeStream
from dumpydb.storage.transaction import Transaction

_NEEDS_TIMES = (
    "has timestamps, so what is appended needs them too: give times= in Python, or append from a "
    "file or a frame with a time column."
)
_TAKES_NO_TIMES = "has no timestamps, so it cannot take samples that have them."


def appended(
    table: TableView,
    transaction: Transaction,
    rows: Array,
    batch: Batch,
    lengths: Array,
    first: int,
) -> tuple[TableRecord, Array]:
    """The new record, and the step at which each series begins.

    `rows` are live and distinct, and no series is empty. `first` is as for `NewRecords`.
    """
    record = table.record
    if not table.schema.series.holds_recordings:
        raise length_is_fixed(table.name, table.schema, "so its series cannot grow")
    checked_channels(batch.series, table.schema, table.name)
    last, ids = last_extents(table, rows), table.ids(rows)
    if not _plainly_follows(last, batch.times):
        _check_times(table, last, ids, lengths, batch.times)
    records = NewRecords(table, batch.series, lengths, batch.keeps_gaps, first)
    series, wide, remainders = across_seams(
        table, last, batch.series, lengths, records.need_float64()
    )
    if series is not batch.series:
        records = NewRecords(table, series, lengths, batch.keeps_gaps, first)
    written = records.write(transaction, rows, ids, wide, remainders)
    pieces = record.times
    if batch.times is None:
        new = Extents.of(rows, last.ends, lengths, written.positions, -1)
    else:
        pieces, places = stored_times(table, transaction, lengths, batch.times)
        last_times = batch.times[-1] if len(rows) == 1 else batch.times[lengths.cumsum() - 1]
        new = Extents.of(rows, last.ends, lengths, written.positions, places, last_times)
    record = record._replace(
        file_bytes=written.file_bytes,
        has_gaps=written.has_gaps,
        wide_rows=record.wide_rows + int(np.count_nonzero(wide > last.are_wide)),
        times=pieces,
        extents=with_extents(table, transaction, new),
    )
    return record, new.starts


def _plainly_follows(last: Extents, times: Array | None) -> bool:
    """The usual single append, told without the arithmetic of `_check_times`."""
    if len(last) > 1:
        return False
    if times is None:
        return bool(last.times.item() < 0)
    is_in_order = not np.count_nonzero(times[1:] < times[:-1])
    return bool(NO_TIME < last.last_times.item() <= times.item(0)) and is_in_order


def _check_times(
    table: TableView, last: Extents, ids: Array, lengths: Array, times: Array | None
) -> None:
    def refusal(wrong: Array, problem: str) -> DataError:
        return DataError(f"The recording with id {ids[wrong.argmax()]} in {table.name} {problem}")

    are_timed = last.times >= 0
    if times is None and not np.count_nonzero(are_timed):
        return
    offsets = offsets_of(lengths)
    firsts = np.full(len(ids), NO_TIME) if times is None else times[offsets[:-1]]
    if np.count_nonzero(wrong := are_timed != (firsts != NO_TIME)):
        raise refusal(wrong, _NEEDS_TIMES if are_timed[wrong.argmax()] else _TAKES_NO_TIMES)
    assert times is not None
    lasts = last.last_times
    if np.count_nonzero(unknown := are_timed & (lasts == NO_TIME)):
        lasts = np.where(
            unknown,
            TimeStream(table).at(np.where(unknown, last.times + last.lengths - 1, -1)),
            lasts,
        )
    before = np.empty_like(times)
    before[1:], before[offsets[:-1]] = times[:-1], lasts
    if np.count_nonzero(backwards := times < before):
        at = backwards.argmax()
        raise refusal(
            offsets[1:] > at,
            f"reaches {moment_text(before[at])}, so a sample at {moment_text(times[at])} "
            "cannot follow. An append never goes back in time.",
        )
