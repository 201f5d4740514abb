"""Inserts, appends, updates and deletes rows, in atomic statements of a write transaction."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dumpydb.common.model import Array, Batch, Column, Overlap, lengths_of
from dumpydb.engine import indexing
from dumpydb.engine.appending import write_extents
from dumpydb.engine.changed_tables import Mark
from dumpydb.engine.keys import continued_rows
from dumpydb.engine.new_records import NewRecords, exceed_float32
from dumpydb.engine.new_rows import NewRows, stored_times, with_rows
from dumpydb.engine.overlaps import steps_before, without_stored_steps
from dumpydb.engine.rows import (
    check_channels,
    checked_columns,
    checked_lengths,
    length_is_fixed,
    null_refused,
    numbered,
)
from dumpydb.engine.schema_changes import SchemaChanges
from dumpydb.engine.seams import show_no_shape
from dumpydb.engine.table_view import TableView
from dumpydb.engine.truncating import truncated, unchanged_steps
from dumpydb.errors import (
    CorruptionError,
    DataError,
    IntegrityError,
    OperationalError,
)
from dumpydb.index.stored import count_new_windows
from dumpydb.storage.catalog import MAX_ROWS, TableRecord
from dumpydb.storage.tables.bitmap import is_live, with_deleted
from dumpydb.storage.tables.columns import Columns
from dumpydb.storage.tables.series_layout import layout_of
from dumpydb.storage.tables.state import Lease

if TYPE_CHECKING:
    import pyarrow as pa

# A table is compacted once this share of its file, and at least so many bytes, are dead.
_DEAD_SHARE = 0.4
_DEAD_BYTES = 2**16
# An append counts as so many dead bytes a channel: its headers, and the time it costs a search.
_SEAM_BYTES = 256


class Appended(NamedTuple):
    """The outcome of `Writer.append_by_key`."""

    ids: Array  # of the row that each series went to
    new_rows: int


def _without_empty(rows: Array, batch: Batch) -> tuple[Array, Batch, Array]:
    """Returns the rows and the series that have a step to append, and their lengths."""
    lengths = lengths_of(batch.series)
    if np.count_nonzero(lengths) == len(lengths):
        return rows, batch, lengths
    kept = np.flatnonzero(lengths)
    return rows[kept], batch.take(kept), lengths[kept]


class Writer(SchemaChanges):
    """A write transaction's tables, with the operations that change their rows.

    Rows keep their numbers until the statement ends, when a table may be compacted.
    """

    _statement: Mark | None = None  # where the unfinished statement began

    def start_statement(self) -> None:
        """Notes the point to which a failure of the coming statement goes back."""
        self._statement = self.mark()
        self._leases = (*self._leases, Lease())

    def finish_statement(self) -> None:
        """Compacts the changed tables that need it, and keeps the statement's changes.

        They stay in the transaction, which this does not commit.
        """
        start = self._statement
        assert start is not None
        for key in dict.fromkeys(edit.key for edit in self._edits[start.edits :]):
            if self.has_table(key):
                self._compact_if_wasteful(self.table(key))
        self._statement, self._leases, self._edits = None, start.leases, []
        self.transaction.release(start.savepoint)

    def undo_unfinished_statement(self) -> None:
        """Undoes the statement that was started and not finished, if there is one."""
        if self._statement is not None:
            self.undo(self._statement)
            self._statement = None

    def _compact_if_wasteful(self, table: TableView) -> None:
        """Rewrites a table if deletions, replaced steps and appends waste too much of it."""
        record = table.record
        if record.schema.series_column is None:
            row_bytes = 8 * len(record.schema.names)
            dead, size = record.deleted_rows * row_bytes, record.rows * row_bytes
        else:
            seams = sum(run.size for run in record.extents) * record.schema.series.width
            dead = record.deleted_bytes + record.superseded_bytes + seams * _SEAM_BYTES
            size = record.file_bytes
        if dead > max(_DEAD_SHARE * size, _DEAD_BYTES):
            mark = self.mark()
            try:
                indexing.rebuild_table(self, table, {}, table.schema)
            except (OperationalError, CorruptionError, MemoryError):
                # Short of disk or memory, or with a damaged row, the statement still stands.
                self.undo(mark)
            self.control.poll()

    def insert(self, name: str, batches: Iterable[Batch], replace: bool = False) -> Array:
        """Adds the batches' rows to a table and its indexes, and returns their ids.

        With `replace`, a row replaces any earlier one that has its id.
        """
        table, done, ids = self.table(name), 0, [np.empty(0, np.int64)]
        for batch in batches:
            if len(batch):
                ids.append(numbered(batch.ids, len(batch), table.record.next_id))
                table = self._insert_batch(table, batch, ids[-1], done, replace)
                done += len(batch)
        indexing.index_new_rows(self, table)
        return np.concatenate(ids)

    def _insert_batch(
        self, table: TableView, batch: Batch, ids: Array, first: int, replace: bool
    ) -> TableView:
        """Checks and stores one batch under these ids, and returns the new table.

        The caller indexes the rows. `first` is the batch's place among the statement's rows.
        """
        if table.record.rows + len(batch) > MAX_ROWS:
            raise OperationalError(f"Table {table.name} would pass the limit of {MAX_ROWS:,} rows.")
        lengths = checked_lengths(batch.series, table.schema, table.name, first)
        scalars = checked_columns(batch.columns, table.schema, len(batch), first)
        for column in table.schema.columns:
            if column.not_null and column not in scalars:
                raise null_refused(column, first)
        replaced = None if batch.ids is None else self._replaced_rows(table, ids, first, replace)
        if table.schema.series_column is None:
            record = with_rows(table, self.transaction, NewRows.without_series(ids, scalars))
        else:
            record = self._with_series(table, batch, lengths, ids, scalars, first)
        before, table = table, self.save(record, table)
        count_new_windows(before, table, np.zeros_like(lengths), lengths)
        return table if replaced is None else self._delete(table, replaced)

    def _with_series(
        self,
        table: TableView,
        batch: Batch,
        lengths: Array,
        ids: Array,
        scalars: Mapping[Column, pa.Array],
        first: int,
    ) -> TableRecord:
        """Writes new rows' series, timestamps and columns, and returns the table's new record."""
        record, transaction = table.record, self.transaction
        records = NewRecords(table, batch.series, lengths, batch.keeps_gaps, first)
        records, needed = self._choose_precision(table, records, batch, lengths)
        wide = layout_of(record.schema.series).widths_after(record.wide_rows, needed)
        written = records.write(
            transaction, np.arange(record.rows, record.rows + len(ids)), ids, wide
        )
        times, time_places = record.times, None
        if batch.times is not None:
            times, time_places = stored_times(table, transaction, lengths, batch.times)
        new = NewRows(ids, lengths, written.positions, time_places, scalars)
        return with_rows(table, transaction, new)._replace(
            file_bytes=written.file_bytes,
            has_gaps=written.has_gaps,
            wide_rows=record.wide_rows + int(np.count_nonzero(wide)),
            times=times,
        )

    def _choose_precision(
        self, table: TableView, records: NewRecords, batch: Batch, lengths: Array
    ) -> tuple[NewRecords, Array]:
        """Returns the records to write, and whether each series needs float64."""
        # In format 1, float64 is only for what would lose its shape without.
        has_format_2 = self.transaction.snapshot.has_format_2 or bool(table.schema.series.channels)
        if not table.schema.series.holds_recordings:
            return records, records.need_float64(exactly=batch.is_stored and has_format_2)
        needed = exceed_float32(batch.series) if batch.is_stored else records.need_float64()
        if not has_format_2:
            if needed.any() and (with_offsets := records.with_block_offsets()):
                return with_offsets, np.zeros_like(needed)
        elif not batch.is_stored:
            needed = needed | show_no_shape(batch.series, lengths)
        return records, needed

    def _replaced_rows(self, table: TableView, ids: Array, first: int, replace: bool) -> Array:
        """Returns the rows, stored or of this batch, whose id a later row of the batch takes.

        Without `replace`, it raises IntegrityError if there is one.
        """
        order = ids.argsort(kind="stable")
        repeats = np.flatnonzero(ids[order[1:]] == ids[order[:-1]])
        stored = table.find(ids)
        if not replace and len(repeats):
            row = int(order[repeats + 1].min())
            raise IntegrityError(
                f"The id {ids[row]} is given twice, the second time in row {first + row}. A column "
                "called id is the table's key; under another name it may repeat."
            )
        if not replace and (stored >= 0).any():
            row = int((stored >= 0).argmax())
            raise IntegrityError(
                f"Table {table.name} already has the id {ids[row]} (row {first + row}). "
                "INSERT OR REPLACE, or replace=True, would overwrite it."
            )
        return np.concatenate([np.unique(stored[stored >= 0]), table.record.rows + order[repeats]])

    def append(self, name: str, rows: Array, batch: Batch, overlap: Overlap = Overlap.WARN) -> None:
        """Appends series i of `batch` to `rows[i]`, and updates the indexes.

        The rows are live and distinct. `appending.py` follows an append from start to end.
        """
        indexing.index_new_rows(self, self._append_batch(self.table(name), rows, batch, 0, overlap))

    def _append_batch(
        self, table: TableView, rows: Array, batch: Batch, first: int, overlap: Overlap
    ) -> TableView:
        """Appends series i to `rows[i]` as `overlap` says, and returns the new table.

        The caller indexes the new windows. `first` is the batch's place among the statement's rows.
        """
        rows, batch, lengths = _without_empty(rows, batch)
        if len(rows) == 0:
            return table
        if not table.schema.series.holds_recordings:
            raise length_is_fixed(table.name, table.schema, "so its series cannot grow")
        check_channels(batch.series, table.schema, table.name)
        if overlap is Overlap.SKIP:
            new = without_stored_steps(table, rows, batch)
            return self._append_batch(table, rows, new, first, Overlap.ALLOW)
        if overlap is Overlap.REPLACE:
            return self._replace_ends(table, rows, batch, first)
        record, starts = write_extents(
            table, self.transaction, rows, batch, lengths, first, overlap
        )
        grown = self.save(record, table)
        count_new_windows(table, grown, starts, lengths)
        return grown

    def _replace_ends(self, table: TableView, rows: Array, batch: Batch, first: int) -> TableView:
        """Appends each series in place of its row's steps from its first timestamp on."""
        kept = steps_before(table, rows, batch)
        unchanged = unchanged_steps(table, rows, kept, batch)
        kept, batch = kept + unchanged, batch.without_first(unchanged)
        lengths = layout_of(table.schema.series).lengths(table, rows)
        if len(cut := np.flatnonzero((kept > 0) & (kept < lengths))):
            record, new = truncated(table, self.transaction, rows[cut], kept[cut])
            before, table = table, self.save(record, table)
            count_new_windows(before, table, new.starts, new.lengths)
            table = indexing.unindex_superseded(self, table, before)
        if len(whole := np.flatnonzero(kept == 0)):
            self.update(table.name, rows[whole], {}, batch.take(whole))
            table, rows, batch = (
                self.table(table.name),
                rows[kept > 0],
                batch.take(np.flatnonzero(kept)),
            )
        return self._append_batch(table, rows, batch, first, Overlap.ALLOW)

    def append_by_key(
        self, name: str, batches: Iterable[Batch], key: Sequence[str], overlap: Overlap
    ) -> Appended:
        """Appends each series to the row that has its `key` columns, or inserts it if none does.

        Without a key, a series continues the row that has its id, or else the table's only row.
        """
        table, done, rows_before = self.table(name), 0, self.table(name).live_rows
        continued = [np.empty(0, np.int64)]
        for batch in batches:
            rows, left = np.empty(len(batch), np.int64), np.arange(len(batch))
            while len(left):  # a key that comes again waits for the next round
                waiting = batch if len(left) == len(batch) else batch.take(left)
                found, codes = continued_rows(table, waiting, key, done)
                now = np.sort(np.unique(codes, return_index=True)[1])
                known, new = now[found[now] >= 0], now[found[now] < 0]
                own = waiting if len(known) == len(waiting) else waiting.take(known)
                table = self._append_batch(table, found[known], own, done, overlap)
                found[new] = table.record.rows + np.arange(len(new))
                if len(new):
                    own = waiting if len(new) == len(waiting) else waiting.take(new)
                    ids = numbered(own.ids, len(own), table.record.next_id)
                    table = self._insert_batch(table, own, ids, done, replace=False)
                rows[left[now]], left = found[now], np.delete(left, now)
            continued.append(rows)
            done += len(batch)
        indexing.index_new_rows(self, table)
        return Appended(table.ids(np.concatenate(continued)), table.live_rows - rows_before)

    def delete(self, name: str, rows: Array) -> int:
        """Deletes those of `rows` that are live, and returns how many they were."""
        table = self.table(name)
        rows = np.unique(rows).astype(np.int64)
        rows = rows[is_live(table, rows)]
        self._delete(table, rows)
        return len(rows)

    def _delete(self, table: TableView, rows: Array) -> TableView:
        """Marks live, distinct rows as deleted, unindexes them, and returns the new table."""
        if len(rows) == 0:
            return table
        record, size = table.record, 0
        if table.schema.series_column:
            layout = layout_of(table.schema.series)
            lengths, are_wide = layout.lengths(table, rows), layout.are_wide(table, rows)
            size = int(layout.blocking.bytes_for(lengths, are_wide).sum())
        record = record._replace(
            bitmap=with_deleted(table, self.transaction, rows),
            deleted_rows=record.deleted_rows + len(rows),
            deleted_bytes=record.deleted_bytes + size,
        )
        return indexing.unindex_rows(self, self.save(record, table), rows)

    def update(
        self,
        name: str,
        rows: Array,
        columns: Mapping[str, pa.Array],
        series: Batch | None = None,
        ids: Array | None = None,
    ) -> None:
        """Gives `rows` new values in `columns` and, if they are given, new series or ids.

        A row with a new series or id is deleted and inserted again, since records never change.
        """
        table = self.table(name)
        scalars = checked_columns(columns, table.schema, len(rows), 0)
        if len(rows) == 0:
            return
        if series is None and ids is None:
            numbers = {table.column_number(each.name): values for each, values in scalars.items()}
            chunks = Columns(table).updated(self.transaction, rows, numbers)
            self.save(table.record._replace(chunks=chunks), table)
            return
        if ids is not None and ids.min() < 0:
            raise DataError(f"An id cannot be negative, as {ids.min()} is.")
        if table.schema.series_column is None:
            series = Batch.without_series(len(rows))
        elif series is None:
            stored = table.series(rows)
            times = table.times_of(stored).view(np.int64) if table.has_times else None
            series = Batch(stored.read(), times=times, keeps_gaps=True, is_stored=True)
        values = {
            each.name: scalars[each] if each in scalars else table.column(each.name, rows)
            for each in table.schema.columns
        }
        batch = replace(series, columns=values, ids=table.ids(rows) if ids is None else ids)
        self._delete(table, rows)
        self.insert(name, [batch])

    def reindex(self, name: str) -> None:
        """Rewrites a table without its deleted rows, and rebuilds all its indexes."""
        table = self.table(name)
        indexing.rebuild_table(self, table, {}, table.schema)

    def vacuum(self) -> None:
        """Rewrites each table that has deletions, appends or an edited index.

        The commit will also free every blob that belongs to no table.
        """
        self.needs_sweep = True
        for key in self.keys():
            record = self.table(key).record
            if (
                record.deleted_rows
                or record.extents
                or any(index.written or index.side_runs for index in record.indexes)
            ):
                self.reindex(key)
