"""Cuts stored recordings short, for an append that replaces their last steps.

No stored byte changes. The block that holds the last step to stay is written again, up to that
step, as an extent that supersedes the rest of the row. So the cost is that of one block.
"""

from __future__ import annotations

import numpy as np

from dumpydb.common.model import Array, Batch, Ragged, lengths_of
from dumpydb.common.ranges import offsets_of, spread
from dumpydb.engine.new_records import NewRecords, exceed_float32
from dumpydb.engine.new_rows import stored_times
from dumpydb.engine.row_tails import RowTails
from dumpydb.engine.seams import MOST_ROUNDING_ERROR
from dumpydb.engine.table_view import TableView
from dumpydb.storage.catalog import TableRecord
from dumpydb.storage.tables.extents import Extents, last_extents, with_extents
from dumpydb.storage.transaction import Transaction


def unchanged_steps(table: TableView, rows: Array, starts: Array, batch: Batch) -> Array:
    """Returns how many first steps of each series equal what its row holds from `starts` on."""
    new, last = Ragged.view(batch.series), last_extents(table, rows)
    counts = np.minimum(new.lengths, last.ends - starts)
    if not len(own := np.flatnonzero(counts)) or batch.times is None:
        return counts
    tails = RowTails(table, last.take(own), starts[own])
    stored = tails.samples_with_times(starts[own], counts[own])
    at, old = spread(new.offsets[own], counts[own]), Ragged.view(stored.series).values
    given = new.values[at].reshape(old.shape)
    is_same = (given == old) | (np.isnan(old) & np.isnan(given))
    if old.dtype == np.float32:
        is_same |= (given.astype(np.float32) == old) & (np.abs(given - old) <= MOST_ROUNDING_ERROR)
    is_same = is_same.all(axis=1) & (batch.times[at] == stored.times)
    changes = np.where(is_same, counts[own].repeat(counts[own]), spread(0 * own, counts[own]))
    counts[own] = np.minimum.reduceat(changes, offsets_of(counts[own])[:-1])
    return counts


def truncated(
    table: TableView, transaction: Transaction, rows: Array, lengths: Array
) -> tuple[TableRecord, Extents]:
    """Cuts `rows` to `lengths` steps, and returns the table's new record and the added extents.

    The rows are live and distinct, and have timestamps. Each length is less than its row's, and
    above 0.
    """
    record, last = table.record, last_extents(table, rows)
    tails = RowTails(table, last, lengths - 1)
    cut, block = tails.extents_at(lengths - 1), tails.blocking.length
    starts = cut.starts + (lengths - 1 - cut.starts) // block * block
    kept = tails.samples_with_times(starts, lengths - starts)
    assert kept.times is not None
    counts, wide = lengths_of(kept.series), last.are_wide | exceed_float32(kept.series)
    written = NewRecords(table, kept.series, counts, True, 0).write(
        transaction, rows, table.ids(rows), wide
    )
    pieces, places = stored_times(table, transaction, counts, kept.times)
    last_times = kept.times[counts.cumsum() - 1]
    new = Extents.of(rows, starts, counts, written.positions, places, last_times)
    staying = Extents.merged([tails.extents, new]).live()
    before, after = (
        int(tails.blocking.bytes_for(each.lengths, each.are_wide).sum())
        for each in (tails.extents, staying)
    )
    record = record._replace(
        file_bytes=written.file_bytes,
        wide_rows=record.wide_rows + int(np.count_nonzero(wide > last.are_wide)),
        times=pieces,
        extents=with_extents(table, transaction, new),
        superseded_bytes=record.superseded_bytes
        + before
        + written.file_bytes
        - record.file_bytes
        - after,
    )
    return record, new
