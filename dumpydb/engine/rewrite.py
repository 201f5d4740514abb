"""Writes a table afresh: without deleted rows, each row in one piece, and perhaps in leaf order."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from dumpydb.common.model import Array, Column, Schema, arrow_indices
from dumpydb.common.ranges import offsets_of
from dumpydb.engine.new_rows import NewRows, with_rows
from dumpydb.engine.write_behind import WriteBehind
from dumpydb.kernels.binding import Buffer, Progress, checksum
from dumpydb.kernels.records import OUTLINE_BYTES, Ranges, outlines_of
from dumpydb.storage.catalog import ID, OWN_COLUMNS, TableRecord, TimePiece
from dumpydb.storage.tables.bitmap import live_rows, renumbered
from dumpydb.storage.tables.clock import Clock
from dumpydb.storage.tables.columns import Columns
from dumpydb.storage.tables.extents import last_extents
from dumpydb.storage.tables.series import records_of, rows_in_file_order
from dumpydb.storage.tables.series_file import HEADER_BYTES, first_record, slots_end
from dumpydb.storage.tables.series_layout import can_be_outlined, layout_of
from dumpydb.storage.tables.state import StoredTable, TableState
from dumpydb.storage.tables.times import with_times
from dumpydb.storage.transaction import Transaction

if TYPE_CHECKING:
    import pyarrow as pa

_SEQUENTIAL_BUFFER = 2**23


def compacted(table: StoredTable, transaction: Transaction) -> TableRecord:
    """Rewrites a table that has no series column without its deleted rows; returns its record."""
    return _with_live_rows(
        table, transaction, table.record, lambda _, *row: NewRows.without_series(*row)
    )


def _with_live_rows(
    old: StoredTable,
    transaction: Transaction,
    record: TableRecord,
    new_rows: Callable[[slice, Array, Mapping[Column, pa.Array]], NewRows],
) -> TableRecord:
    """Returns `record` with new columns that hold only the live rows of `old`, and frees the old.

    `new_rows` makes the rows of each chunk from their place among the live rows, their ids and
    their scalar columns.
    """
    rows, columns = live_rows(old), Columns(old)
    record = record._replace(
        rows=0,
        deleted_rows=0,
        deleted_bytes=0,
        superseded_bytes=0,
        dense_rows=0,
        chunks=(),
        id_runs=(),
        bitmap=(),
        extents=(),
    )
    ends = rows.searchsorted(columns.first_rows).tolist()
    for chunk, own in enumerate(map(slice, ends, ends[1:])):
        old.control.poll()
        if len(kept := rows[own] - columns.first_rows[chunk]):
            scalars = {
                column: columns.piece(chunk, OWN_COLUMNS + i).take(arrow_indices(kept))
                for i, column in enumerate(record.schema.columns)
            }
            new = new_rows(own, columns.piece(chunk, ID)[kept], scalars)
            state = TableState(record, 0, old.state.files, None)
            record = with_rows(StoredTable(state, transaction, old.control), transaction, new)
    for blob in old.record.row_blobs():
        transaction.free(blob)
    return record


class Rewrite:
    """Copies a table's live series to a new file, which replaces the old one at the commit.

    Call one of `in_order`, `in_groups` and `by_leaf`. Each returns the table's new record, which
    has no indexes. `schema` is the table's own, or one whose series column no longer has a fixed
    length.
    """

    def __init__(
        self,
        table: StoredTable,
        transaction: Transaction,
        schema: Schema,
        progress: Progress,
        with_outlines: bool = False,
    ) -> None:
        self._table = table
        self._transaction = transaction
        self._schema = schema
        self._progress = progress or (lambda share: None)
        self._layout = layout_of(schema.series)
        self._records = records_of(table)
        self._wide = self._wide_rows()
        self._has_outlines = (
            with_outlines and can_be_outlined(schema.series) and not self._wide.any()
        )
        self._new_rows = renumbered(table, np.arange(table.record.rows, dtype=np.uint32))
        self._file = transaction.new_file(like=table.record)
        transaction.drop_file(table.record.file)

    def _wide_rows(self) -> Array:
        """Returns whether each row, deleted or not, is to be float64 in the new file."""
        table, rows = self._table, live_rows(self._table)
        wide, old = np.zeros(table.record.rows, bool), layout_of(table.record.schema.series)
        if table.record.wide_rows:
            wide[rows] = old.are_wide(table, rows)
        if not self._schema.series.holds_recordings:
            wide[:] = wide.any()
        elif table.record.extents or not table.record.schema.series.holds_recordings:
            # A record that is cut anew cannot keep an offset.
            recut = rows[last_extents(table, rows).starts > 0] if table.record.extents else rows
            wide[recut] |= self._records.verify(table.control, recut)
        return wide

    def in_order(self) -> TableRecord:
        """Copies the rows in the order of their insertion, and returns the new record."""
        return self._record(b"", 0, self._copy([live_rows(self._table)], 0))

    @property
    def may_read_at_random(self) -> bool:
        """Whether the old file fits in the memory limit, and so can be read in any order."""
        return self._table.record.file_bytes <= self._table.control.memory_limit

    def in_groups(self, groups: Iterable[Array]) -> TableRecord:
        """Copies the rows in the order in which `groups` yields them; returns the new record."""
        count, copied = self._table.record.live_rows, []

        def noted(rows: Array) -> Array:
            """Returns `rows`, having added them to the list of those copied."""
            copied.append(rows)
            return rows

        size, slots = self._copy(map(noted, groups), count), self._empty_slots()
        slots[self._new_rows[np.concatenate(copied)]] = np.arange(count, dtype=np.uint32)
        return self._with_slots(slots, size)

    def by_leaf(self, rows: Array, sizes: Array) -> TableRecord:
        """Copies the rows into leaf order, reading the old file in sequence; returns the record.

        `rows` lists the live rows leaf by leaf, and `sizes` has each leaf's size.
        """
        slots = self._empty_slots()
        return self._with_slots(slots, self._scatter(rows, sizes, slots))

    def _empty_slots(self) -> Array:
        """Returns a slot table of zeros. A row's slot is its place in the new file's order."""
        return np.zeros((slots_end(self._table.record.live_rows) - HEADER_BYTES) // 4, np.uint32)

    def _with_slots(self, slots: Array, size: int) -> TableRecord:
        """Writes the slot table to the new file, whose size is `size`; returns the new record."""
        self._transaction.write_file(self._file, slots, HEADER_BYTES)
        return self._record(slots.tobytes(), self._table.record.live_rows, size)

    def _copy(self, groups: Iterable[Array], ordered_rows: int) -> int:
        """Writes the rows of `groups` to the new file in sequence, and returns the file's size.

        Room is left at the start for the slots and outlines of `ordered_rows` rows.
        """
        records, control, blocking = self._records, self._table.control, self._layout.blocking
        live, start = live_rows(self._table), first_record(ordered_rows, self._has_outlines)
        block_bytes = blocking.bytes_for(blocking.length, bool(self._wide[live].any()))
        most = max(min(_SEQUENTIAL_BUFFER, control.buffer_bytes), block_bytes)
        size = start + int(blocking.bytes_for(records.lengths_of(live), self._wide[live]).sum())
        buffers = itertools.cycle(np.empty((2, min(most, size) // 8 + 1), np.int64).view(np.uint8))
        # Outlines are gathered, since each write of them would queue behind that of the records.
        outlines, outlined = bytearray(), 0
        with WriteBehind(self._transaction, self._file, start) as out:
            for rows in groups:
                wide, new_rows = self._wide[rows], self._new_rows[rows]
                for part, starts, counts in self._layout.portions(
                    records.lengths_of(rows), wide, most
                ):
                    ranges, buffer = Ranges(rows[part], starts, counts), next(buffers)
                    used = records.copy(
                        control, ranges, blocking, new_rows[part], wide[part], buffer
                    )
                    outlines += self._outlines_of(buffer[:used]).data
                    out.append(buffer[:used])
                    if len(outlines) >= most or (outlines and out.position == size):
                        self._write_outlines(outlines, outlined)
                        outlines, outlined = bytearray(), outlined + len(outlines) // OUTLINE_BYTES
                    control.poll()
                    self._progress(out.position / size)
        return size

    def _scatter(self, rows: Array, sizes: Array, slots: Array) -> int:
        """Writes each row to its leaf's part of the new file, fills in `slots`, returns the size.

        This is the Dumpy paper's method: read the old file once, and flush each full buffer with
        one write for each leaf.
        """
        table, transaction, file = self._table, self._transaction, self._file
        records, control, blocking = self._records, table.control, self._layout.blocking
        stride = blocking.bytes_for(blocking.length, bool(self._wide.any()))
        start, leaf_of = (
            first_record(len(rows), self._has_outlines),
            np.zeros(table.record.rows, np.uint32),
        )
        leaf_of[rows] = np.arange(len(sizes), dtype=np.uint32).repeat(sizes)
        old_rows = rows_in_file_order(table)
        new_rows, next_slots = self._new_rows[old_rows], offsets_of(sizes)
        transaction.reserve(file, start + len(rows) * stride)
        step = max(control.buffer_bytes // stride, 1)
        buffer = np.empty(min(step, len(rows)) * stride, np.uint8)
        for first in range(0, len(rows), step):
            order = first + leaf_of[old_rows[first : first + step]].argsort(kind="stable")
            batch = old_rows[order]
            ranges = Ranges(batch, np.zeros_like(batch), records.lengths_of(batch))
            records.copy(control, ranges, blocking, new_rows[order], self._wide[batch], buffer)
            leaves, firsts, counts = np.unique(
                leaf_of[batch], return_index=True, return_counts=True
            )
            slots[new_rows[order]] = (next_slots[leaves] - firsts).repeat(counts) + np.arange(
                len(batch)
            )
            outlines = self._outlines_of(buffer[: len(batch) * stride])
            for slot, at, count in zip(
                next_slots[leaves].tolist(), firsts.tolist(), counts.tolist(), strict=True
            ):
                transaction.write_file(
                    file, buffer[at * stride : (at + count) * stride], start + slot * stride
                )
                if len(outlines):
                    self._write_outlines(outlines[at : at + count], slot)
            next_slots[leaves] += counts
            transaction.start_syncing(file, len(batch) * stride)
            control.poll()
            self._progress(first / len(rows))
        return start + len(rows) * stride

    def _outlines_of(self, records: Array) -> Array:
        """Returns the outline of each of these new records, or none if the file has no outlines."""
        if not self._has_outlines:
            return np.empty((0, OUTLINE_BYTES), np.uint8)
        return outlines_of(self._table.control, records, self._layout.blocking.length)

    def _write_outlines(self, outlines: Buffer, first_slot: int) -> None:
        """Writes the outlines of consecutive slots to their place in the new file."""
        position = slots_end(self._table.record.live_rows) + first_slot * OUTLINE_BYTES
        self._transaction.write_file(self._file, outlines, position)

    def _record(self, slot_table: bytes, ordered_rows: int, size: int) -> TableRecord:
        """Returns the table's record for the new file, and rewrites the columns if rows moved."""
        old = self._table.record
        record = old._replace(
            schema=self._schema,
            file=self._file,
            file_bytes=size,
            ordered_rows=ordered_rows,
            slots_checksum=checksum(slot_table),
            wide_rows=int(np.count_nonzero(self._wide[live_rows(self._table)])),
            has_outlines=self._has_outlines,
            indexes=(),
        )
        rows_moved = old.deleted_rows or old.extents or old.schema != self._schema
        places_moved = self._schema.series.holds_recordings and old.wide_rows != record.wide_rows
        return self._with_new_columns(record) if rows_moved or places_moved else record

    def _with_new_columns(self, record: TableRecord) -> TableRecord:
        """Returns `record` with columns and timestamps written afresh for the new file's rows."""
        old, transaction, rows = self._table, self._transaction, live_rows(self._table)
        lengths, wide = self._records.lengths_of(rows), self._wide[rows]
        sizes = self._layout.blocking.bytes_for(lengths, wide)
        positions = (
            first_record(record.ordered_rows, record.has_outlines) + offsets_of(sizes)[:-1] + wide
        )
        pieces, time_places = self._new_times(rows, lengths)

        def new_rows(own: slice, ids: Array, scalars: Mapping[Column, pa.Array]) -> NewRows:
            """Returns the new columns' values for the part `own` of the live rows."""
            return NewRows(ids, lengths[own], positions[own], time_places[own], scalars)

        return _with_live_rows(old, transaction, record._replace(times=pieces), new_rows)

    def _new_times(self, rows: Array, lengths: Array) -> tuple[tuple[TimePiece, ...], Array]:
        """Copies the rows' timestamps to a new stream; returns its pieces and each row's place.

        A row without timestamps has the place -1.
        """
        old, pieces = self._table, tuple[TimePiece, ...]()
        if not old.record.times:
            return pieces, np.full(len(rows), -1)
        clock = Clock(old)
        counts = lengths * clock.are_timed(rows)
        for times in clock.ranges(rows, np.zeros_like(rows), counts):
            old.control.poll()
            pieces = with_times(old, self._transaction, pieces, times)
        return pieces, np.where(counts > 0, offsets_of(counts)[:-1], -1)
