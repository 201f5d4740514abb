"""Appends steps to stored recordings. An append adds an extent, and changes no stored byte.

An *extent* is what one insert or append added to a recording. Suppose that row 0 was inserted with
1,000 steps, and then row 1 with 500. `table.append(0, [4.0, 5.0, 6.0])` writes three samples at the
end of the series file, and logs where they belong:

    series file   | row 0, steps 0-999 | row 1, steps 0-499 | row 0, steps 1,000-1,002 |
    extent log    (row 0, start 1,000, length 3, position of the third piece)

Readers join a row's extents, so row 0 now has 1,003 steps. The path of that call:

1. `Table.append` (api/table.py) enters a `Writing` statement (statement.py). That takes the
   connection's statement lock and the database's writer's lock, and notes a savepoint.
2. `append_to_row` (api/recordings.py) finds the id's row, and makes a `Batch` of the values.
3. `Writer.append` (writer.py) checks the channels. If the `overlap` option asks for it, it drops
   the steps that are already stored, or cuts the row short to replace them (truncating.py).
4. `write_extents`, below, checks that the timestamps follow the row's (overlaps.py), and chooses
   float32 or float64 (seams.py). It writes the samples past the file's committed size
   (new_records.py), and puts any timestamps and the log's new entry in new blobs.
5. The Writer keeps the table's new `TableRecord` in memory (changed_tables.py). Each pattern index
   takes in the new windows, once enough of them are waiting (`index_new_rows` in indexing.py).
6. As the statement ends, `Writer.finish_statement` rewrites a table that appends have fragmented.
7. The commit follows at once or, inside BEGIN, at COMMIT. `ChangedTables.commit` encodes the
   record. `Transaction.commit` (storage/transaction.py) syncs the series file, and then stores the
   new blobs and the root in one LMDB transaction.

Until step 7 no committed record counts the new bytes, so other connections do not see them. After
an error or a crash, storage/tidying.py cuts the file back to its committed size.
"""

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


def write_extents(
    table: TableView,
    transaction: Transaction,
    rows: Array,
    batch: Batch,
    lengths: Array,
    first: int,
    overlap: Overlap,
) -> tuple[TableRecord, Array]:
    """Writes `batch` as a new extent of each of `rows`.

    Returns the table's new record, and the step at which each extent starts. `rows` are live and
    distinct, and no series is empty. `first` is the batch's place among the statement's rows.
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
    """Returns whether this is a single append that `check_times` would pass in silence.

    That is the usual case, and this test is much quicker than `check_times`.
    """
    if len(last) > 1:
        return False
    if times is None:
        return bool(last.times.item() < 0)
    is_in_order = not np.count_nonzero(times[1:] < times[:-1])
    return bool(NO_TIME < last.last_times.item() < times.item(0)) and is_in_order
