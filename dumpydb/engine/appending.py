"""Continues stored recordings. An append writes an extent, and changes no stored byte."""

from __future__ import annotations

import numpy as np

from dumpydb.common.model import NO_TIME, Array, Batch, Overlap
from dumpydb.engine.new_records import NewRecords
from dumpydb.engine.new_rows import stored_times
from dumpydb.engine.overlaps import check_times
from dumpydb.engine.seams import across_seams
from dumpydb.engine.table_view import TableView
from dumpydb.storage.catalog import TableRecord
from dumpydb.storage.tables.extents import Extents, last_extents, with_extents
from dumpydb.storage.transaction import Transaction


def appended(
    table: TableView,
    transaction: Transaction,
    rows: Array,
    batch: Batch,
    lengths: Array,
    first: int,
    overlap: Overlap,
) -> tuple[TableRecord, Array]:
    """The new record, and the step at which each series begins.

    `rows` are live and distinct, and no series is empty. `first` is as for `NewRecords`.
    """
    record = table.record
    last, ids = last_extents(table, rows), table.ids(rows)
    if not _plainly_follows(last, batch.times):
        check_times(table, last, lengths, batch.times, overlap)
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
    """The usual single append, told without the arithmetic of `check_times`."""
    if len(last) > 1:
        return False
    if times is None:
        return bool(last.times.item() < 0)
    is_in_order = not np.count_nonzero(times[1:] < times[:-1])
    return bool(NO_TIME < last.last_times.item() < times.item(0)) and is_in_order
