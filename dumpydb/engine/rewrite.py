"""Writes a table afresh: without its deleted rows, and perhaps with its series in leaf order."""

from __future__ import annotations

import itertools

import numpy as np

from dumpydb.engine.append import with_rows
from dumpydb.engine.write_behind import WriteBehind
from dumpydb.kernels.binding import Progress, checksum
from dumpydb.kernels.records import record_bytes
from dumpydb.model import Array
from dumpydb.ranges import offsets_of
from dumpydb.storage.catalog import ID, OWN_COLUMNS, TIMES, TableRecord
from dumpydb.storage.tables.bitmap import is_live, live_rows
from dumpydb.storage.tables.columns import Columns, arrow_indices
from dumpydb.storage.tables.series import records_of, rows_in_file_order
from dumpydb.storage.tables.series_file import HEADER_BYTES, first_record
from dumpydb.storage.tables.series_layout import layout_of
from dumpydb.storage.tables.state import StoredTable, TableState
from dumpydb.storage.tables.times import kept_pieces
from dumpydb.storage.transaction import Transaction

_SEQUENTIAL_BUFFER = 2**23


def renumbered(table: StoredTable, rows: Array) -> Array:
    """Live rows' numbers once the deleted ones are gone."""
    if not table.record.deleted_rows:
        return rows
    numbers = np.zeros(table.record.rows, np.uint32)
    numbers[live_rows(table)] = np.arange(table.record.live_rows, dtype=np.uint32)
    return numbers[rows]


def rewrite(
    table: StoredTable,
    transaction: Transaction,
    leaf_order: tuple[Array, Array] | None,
    progress: Progress,
) -> TableRecord:
    """`leaf_order` is the live rows leaf by leaf, and each leaf's size. Indexes are left out."""
    file = transaction.new_file(table.record.schema.series.format, like=table.record)
    transaction.drop_file(table.record.file)
    ordered_rows = 0 if leaf_order is None else table.record.live_rows
    if leaf_order is None:
        slot_table, size = (
            b"",
            _copy_in_order(table, transaction, file, live_rows(table), 0, progress),
        )
    else:
        slot_table, size = _copy_by_leaf(table, transaction, file, *leaf_order, progress)
    record = table.record._replace(
        file=file, ordered_rows=ordered_rows, slots_checksum=checksum(slot_table), indexes=()
    )
    if record.deleted_rows:
        record = _without_deleted_rows(table, transaction, record)
    return record._replace(file_bytes=size)


def _copy_in_order(
    table: StoredTable,
    transaction: Transaction,
    file: int,
    rows: Array,
    ordered_rows: int,
    progress: Progress,
) -> int:
    records, control = records_of(table), table.control
    layout = layout_of(table.record.schema.series)
    lengths, new_rows = records.lengths_of(rows), renumbered(table, rows)
    most = max(min(_SEQUENTIAL_BUFFER, control.buffer_bytes), record_bytes(layout.record_length))
    start = first_record(ordered_rows)
    size = start + int(layout.stored_bytes(lengths).sum())
    buffers = itertools.cycle(np.empty((2, min(most, size) // 8 + 1), np.int64).view(np.uint8))
    with WriteBehind(transaction, file, start) as out:
        for (part, starts, counts), buffer in zip(
            layout.stretches(lengths, most), buffers, strict=False
        ):
            used = records.copy(control, rows[part], starts, counts, new_rows[part], buffer)[-1]
            out.append(buffer[:used])
            control.poll()
            if progress is not None:
                progress(out.position / size)
    return size


def _copy_by_leaf(
    table: StoredTable,
    transaction: Transaction,
    file: int,
    rows: Array,
    sizes: Array,
    progress: Progress,
) -> tuple[bytes, int]:
    in_memory = table.record.file_bytes <= table.control.memory_limit
    slots = np.zeros((first_record(len(rows)) - HEADER_BYTES) // 4, np.uint32)
    if in_memory:
        slots[renumbered(table, rows)] = np.arange(len(rows), dtype=np.uint32)
        size = _copy_in_order(table, transaction, file, rows, len(rows), progress)
    else:
        size = _scatter(table, transaction, file, rows, sizes, slots, progress)
    transaction.write_file(file, slots, HEADER_BYTES)
    return slots.tobytes(), size


def _scatter(
    table: StoredTable,
    transaction: Transaction,
    file: int,
    rows: Array,
    sizes: Array,
    slots: Array,
    progress: Progress,
) -> int:
    """The paper's way: read the old file once, and flush a full buffer with one write a leaf."""
    records, control = records_of(table), table.control
    stride, start = record_bytes(records.record_length), first_record(len(rows))
    leaf_of = np.zeros(table.record.rows, np.uint32)
    leaf_of[rows] = np.arange(len(sizes), dtype=np.uint32).repeat(sizes)
    old_rows = rows_in_file_order(table)
    new_rows, next_slots = renumbered(table, old_rows), offsets_of(sizes)
    transaction.reserve(file, start + len(rows) * stride)
    step = max(control.buffer_bytes // stride, 1)
    buffer = np.empty(min(step, len(rows)) * stride, np.uint8)
    for first in range(0, len(rows), step):
        order = first + leaf_of[old_rows[first : first + step]].argsort(kind="stable")
        batch = old_rows[order]
        records.copy(
            control, batch, np.zeros_like(batch), records.lengths_of(batch), new_rows[order], buffer
        )
        leaves, firsts, counts = np.unique(leaf_of[batch], return_index=True, return_counts=True)
        slots[new_rows[order]] = (next_slots[leaves] - firsts).repeat(counts) + np.arange(
            len(batch)
        )
        for slot, at, count in zip(
            next_slots[leaves].tolist(), firsts.tolist(), counts.tolist(), strict=True
        ):
            transaction.write_file(
                file, buffer[at * stride : (at + count) * stride], start + slot * stride
            )
        next_slots[leaves] += counts
        transaction.start_syncing(file, len(batch) * stride)
        control.poll()
        if progress is not None:
            progress(first / len(rows))
    return start + len(rows) * stride


def _without_deleted_rows(
    old: StoredTable, transaction: Transaction, record: TableRecord
) -> TableRecord:
    columns, records, scalars = Columns(old), records_of(old), record.schema.columns
    record = record._replace(
        file_bytes=HEADER_BYTES,
        rows=0,
        deleted_rows=0,
        deleted_bytes=0,
        dense_rows=0,
        chunks=(),
        id_runs=(),
        bitmap=(),
    )
    time_positions = None
    if record.times:
        timed = live_rows(old)[columns.whole(TIMES)[live_rows(old)] >= 0]
        starts, lengths = columns.whole(TIMES)[timed], records.lengths_of(timed)
        record = record._replace(times=tuple(kept_pieces(old, transaction, starts, lengths)))
        time_positions = np.full(old.record.rows, -1)
        time_positions[timed] = offsets_of(lengths)[:-1]
    for chunk, first in enumerate(columns.first_rows[:-1].tolist()):
        old.control.poll()
        kept = np.flatnonzero(is_live(old, np.arange(first, columns.first_rows[chunk + 1])))
        if len(kept):
            values = {
                column: columns.piece(chunk, OWN_COLUMNS + i).take(arrow_indices(kept))
                for i, column in enumerate(scalars)
            }
            new = StoredTable(
                TableState(record, 0, old.state.files, None), transaction, old.control
            )
            ids, lengths = columns.piece(chunk, ID)[kept], records.lengths_of(first + kept)
            times = None if time_positions is None else time_positions[first + kept]
            record = with_rows(new, transaction, lengths, ids, values, times)
    for blob in old.record.row_blobs():
        transaction.free(blob)
    return record
