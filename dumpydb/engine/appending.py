"""Continues stored recordings. An append writes an extent, and changes no stored byte."""

from __future__ import annotations

import numpy as np

from dumpydb.engine.new_records import NewRecords
from dumpydb.engine.new_rows import stored_times
from dumpydb.engine.rows import checked_channels, length_is_fixed
from dumpydb.engine.seams import across_seams
from dumpydb.engine.table_view import TableView
from dumpydb.errors import DataError
from dumpydb.model import NO_TIME, Array, Batch, lengths_of
from dumpydb.ranges import offsets_of
from dumpydb.storage.catalog import TableRecord
from dumpydb.storage.tables.extents import Extents, last_extents, with_extents
from dumpydb.storage.tables.times import TimeStream
from dumpydb.storage.transaction import Transaction


def appended(
    table: TableView, transaction: Transaction, rows: Array, batch: Batch, first: int
) -> TableRecord:
    """`rows` are live and distinct, and no series is empty. `first` is as for `NewRecords`."""
    record, lengths = table.record, lengths_of(batch.series)
    if not table.schema.series.holds_recordings:
        raise length_is_fixed(table.name, table.schema, "so its series cannot grow")
    checked_channels(batch.series, table.schema, table.name)
    last, ids = last_extents(table, rows), table.ids(rows)
    _check_times(table, last, ids, lengths, batch.times)
    needed = NewRecords(table, batch.series, lengths, batch.keeps_gaps, first).need_float64()
    series, wide = across_seams(table, last, batch.series, needed)
    written = NewRecords(table, series, lengths, batch.keeps_gaps, first).write(
        transaction, rows, ids, wide
    )
    new = Extents.of(rows, last.ends, lengths, written.positions, -1)
    pieces = record.times
    if batch.times is not None:
        pieces, new.times[:] = stored_times(table, transaction, lengths, batch.times)
        new.last_times[:] = batch.times[lengths.cumsum() - 1]
    return record._replace(
        file_bytes=written.file_bytes,
        has_gaps=written.has_gaps,
        wide_rows=record.wide_rows + int(np.count_nonzero(wide > last.are_wide)),
        times=pieces,
        extents=with_extents(table, transaction, new),
    )


def _check_times(
    table: TableView, last: Extents, ids: Array, lengths: Array, times: Array | None
) -> None:
    def refusal(wrong: Array, problem: str) -> DataError:
        return DataError(f"The recording with id {ids[wrong.argmax()]} in {table.name} {problem}")

    are_timed = last.times >= 0
    if times is None and not are_timed.any():
        return
    offsets = offsets_of(lengths)
    firsts = np.full(len(ids), NO_TIME) if times is None else times[offsets[:-1]]
    if (wrong := are_timed & (firsts == NO_TIME)).any():
        raise refusal(
            wrong,
            "has timestamps, so what is appended needs them too: give times= in Python, or "
            "append from a file or a frame with a time column.",
        )
    if (wrong := ~are_timed & (firsts != NO_TIME)).any():
        raise refusal(wrong, "has no timestamps, so it cannot take samples that have them.")
    assert times is not None
    lasts = last.last_times.copy()
    if (unknown := are_timed & (lasts == NO_TIME)).any():
        lasts[unknown] = TimeStream(table).at((last.times + last.lengths - 1)[unknown])
    before = np.concatenate([[NO_TIME], times[:-1]])
    before[offsets[:-1]] = lasts
    if (backwards := times < before).any():
        at = backwards.argmax()
        raise refusal(
            offsets[1:] > at,
            f"reaches {moment_text(before[at])}, so a sample at {moment_text(times[at])} cannot "
            "follow. An append never goes back in time.",
        )


def moment_text(microseconds: int) -> str:
    text = str(np.datetime64(int(microseconds), "us"))
    return text.removesuffix(".000000").replace("T", " ") if microseconds != NO_TIME else text
