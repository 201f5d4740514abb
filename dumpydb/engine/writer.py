"""Everything that a statement can change."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dumpydb.engine import indexing
from dumpydb.engine.appending import appended
from dumpydb.engine.changed_tables import ChangedTables, Mark
from dumpydb.engine.keys import continued_rows
from dumpydb.engine.new_records import NewRecords
from dumpydb.engine.new_rows import NewRows, stored_times, with_rows
from dumpydb.engine.rows import (
    check_name,
    check_schema,
    checked_columns,
    checked_lengths,
    null_refused,
    numbered,
)
from dumpydb.engine.table_view import TableView
from dumpydb.errors import (
    CorruptionError,
    DataError,
    IntegrityError,
    OperationalError,
    ProgrammingError,
    suggestion,
)
from dumpydb.index.options import checked_options
from dumpydb.kernels.binding import checksum
from dumpydb.model import AnyLength, Array, Batch, Column, Schema, lengths_of
from dumpydb.storage.blobs import NO_BLOB
from dumpydb.storage.catalog import MAX_ROWS, Chunk, TableRecord
from dumpydb.storage.tables.bitmap import is_live, with_deleted
from dumpydb.storage.tables.columns import Columns
from dumpydb.storage.tables.series_file import HEADER_BYTES
from dumpydb.storage.tables.series_layout import layout_of
from dumpydb.storage.tables.state import Lease

if TYPE_CHECKING:
    import pyarrow as pa

# A table is compacted once this share of its file, and at least so many bytes, are dead.
_DEAD_SHARE = 0.4
_DEAD_BYTES = 2**16
# An append counts as so many dead bytes a channel: its headers, and a search's time at its seam.
_SEAM_BYTES = 256


class Appended(NamedTuple):
    ids: Array  # of the row that each series went to
    new_rows: int


class Writer(ChangedTables):
    """Rows keep their numbers until the statement ends."""

    _statement: Mark | None = None  # where the unfinished statement began

    def start_statement(self) -> None:
        self._statement = self.mark()
        self._leases = (*self._leases, Lease())

    def finish_statement(self) -> None:
        start = self._statement
        assert start is not None
        for key in dict.fromkeys(edit.key for edit in self._edits[start.edits :]):
            if self.has_table(key):
                self._compact_if_wasteful(self.table(key))
        self._statement, self._leases, self._edits = None, start.leases, []
        self.transaction.release(start.savepoint)

    def undo_unfinished_statement(self) -> None:
        if self._statement is not None:
            self.undo(self._statement)
            self._statement = None

    def _compact_if_wasteful(self, table: TableView) -> None:
        record = table.record
        seams = sum(run.size for run in record.extents) * record.schema.series.width
        dead = record.deleted_bytes + seams * _SEAM_BYTES
        if dead > max(_DEAD_SHARE * record.file_bytes, _DEAD_BYTES):
            mark = self.mark()
            try:
                indexing.rebuild_table(self, table, {}, table.schema)
            except (OperationalError, CorruptionError, MemoryError):
                # Short of disk or memory, or with a damaged row, the statement still stands.
                self.undo(mark)
            self.control.poll()

    def _check_new_table(self, name: str) -> None:
        check_name("a table", name)
        if self.has_table(name):
            raise ProgrammingError(f"Table {name} already exists.")

    def create_table(self, name: str, schema: Schema) -> None:
        self._check_new_table(name)
        check_schema(schema)
        if schema.series.position is None:  # so that a column added later comes last
            schema = schema.with_series(position=len(schema.columns))
        file = self.transaction.new_file(schema.series.format)
        self.save(TableRecord(name, schema, file, HEADER_BYTES, slots_checksum=checksum(b"")), None)

    def drop_table(self, name: str) -> None:
        try:
            table = self.table(name)
        except CorruptionError:
            self.needs_sweep = True
            self.transaction.drop_unknown_file()
        else:
            for index in table.indexes():
                indexing.free_index(self, index)
            for blob in table.record.row_blobs():
                self.transaction.free(blob)
            self.transaction.drop_file(table.record.file)
        self._change(name, None)

    def rename_table(self, name: str, new_name: str) -> None:
        table = self.table(name)
        self._change(name, None)
        self._check_new_table(new_name)
        self.save(table.record._replace(name=new_name), table)

    def _alter(self, table: TableView, schema: Schema, chunks: Iterable[Chunk]) -> None:
        check_schema(schema)
        self.save(table.record._replace(schema=schema, chunks=tuple(chunks)), table)

    def add_column(self, name: str, column: Column) -> None:
        table = self.table(name)
        if column.not_null and table.live_rows:
            raise IntegrityError(
                f"Column {column.name} cannot be NOT NULL: the stored rows have no value for it."
            )
        chunks = (Chunk(rows, [*blobs, NO_BLOB]) for rows, blobs in table.record.chunks)
        self._alter(table, replace(table.schema, columns=(*table.schema.columns, column)), chunks)

    def drop_column(self, name: str, column: str) -> None:
        table = self.table(name)
        schema = table.schema
        if column.lower() in ("id", schema.series.name.lower()):
            raise ProgrammingError(
                f"Column {column} cannot be dropped: every table has an id and a series."
            )
        number, dropped = table.column_number(column), schema.column(column)
        for chunk in table.record.chunks:
            self.transaction.free(chunk.blobs[number])
        kept = tuple(each for each in schema.columns if each != dropped)
        position = schema.series.position or 0
        position -= schema.columns.index(dropped) < position
        chunks = (
            Chunk(rows, blobs[:number] + blobs[number + 1 :]) for rows, blobs in table.record.chunks
        )
        self._alter(table, replace(schema, columns=kept).with_series(position=position), chunks)

    def rename_column(self, name: str, column: str, new_name: str) -> None:
        table = self.table(name)
        schema = table.schema
        if column.lower() == "id":
            raise ProgrammingError("Column id cannot be renamed.")
        if column.lower() == schema.series.name.lower():
            schema = schema.with_series(name=new_name)
        else:
            old = schema.column(column)
            columns = (
                replace(old, name=new_name) if each == old else each for each in schema.columns
            )
            schema = replace(schema, columns=tuple(columns))
        self._alter(table, schema, table.record.chunks)

    def free_length(self, name: str) -> None:
        """Makes recordings of SERIES(n). An index on whole series needs one length, so it goes."""
        table = self.table(name)
        if table.schema.series.holds_recordings:
            return
        for index in table.indexes():
            if index.options.pattern_length is None:
                self.drop_index(index.record.name)
        indexing.rebuild_table(
            self, self.table(name), {}, table.schema.with_series(shape=AnyLength())
        )

    def insert(self, name: str, batches: Iterable[Batch], replace: bool = False) -> Array:
        """Returns the rows' ids."""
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
        if table.record.rows + len(batch) > MAX_ROWS:
            raise OperationalError(f"Table {table.name} would pass the limit of {MAX_ROWS:,} rows.")
        lengths = checked_lengths(batch.series, table.schema, table.name, first)
        scalars = checked_columns(batch.columns, table.schema, len(batch), first)
        for column in table.schema.columns:
            if column.not_null and column not in scalars:
                raise null_refused(column, first)
        replaced = None if batch.ids is None else self._replaced_rows(table, ids, first, replace)
        record, transaction = table.record, self.transaction
        records = NewRecords(table, batch.series, lengths, batch.keeps_gaps, first)
        wide = layout_of(record.schema.series).widths_after(
            record.wide_rows, records.need_float64()
        )
        written = records.write(
            transaction, np.arange(record.rows, record.rows + len(ids)), ids, wide
        )
        times, time_places = record.times, None
        if batch.times is not None:
            times, time_places = stored_times(table, transaction, lengths, batch.times)
        new = NewRows(ids, lengths, written.positions, time_places, scalars)
        record = with_rows(table, transaction, new)._replace(
            file_bytes=written.file_bytes,
            has_gaps=written.has_gaps,
            wide_rows=record.wide_rows + int(np.count_nonzero(wide)),
            times=times,
        )
        table = self.save(record, table)
        return table if replaced is None else self._delete(table, replaced)

    def _replaced_rows(self, table: TableView, ids: Array, first: int, replace: bool) -> Array:
        """The stored rows, and the batch's own, whose ids come again."""
        order = ids.argsort(kind="stable")
        repeats = np.flatnonzero(ids[order[1:]] == ids[order[:-1]])
        stored = table.find(ids)
        if not replace and len(repeats):
            row = int(order[repeats + 1].min())
            raise IntegrityError(
                f"The id {ids[row]} is given twice, the second time in row {first + row}."
            )
        if not replace and (stored >= 0).any():
            row = int((stored >= 0).argmax())
            raise IntegrityError(
                f"Table {table.name} already has the id {ids[row]} (row {first + row}). "
                "INSERT OR REPLACE, or replace=True, would overwrite it."
            )
        return np.concatenate([np.unique(stored[stored >= 0]), table.record.rows + order[repeats]])

    def append(self, name: str, rows: Array, batch: Batch) -> None:
        """Series i continues rows[i]. The rows are live and distinct."""
        indexing.index_new_rows(self, self._append_batch(self.table(name), rows, batch, 0))

    def _append_batch(self, table: TableView, rows: Array, batch: Batch, first: int) -> TableView:
        lengths = lengths_of(batch.series)
        if np.count_nonzero(lengths) < len(lengths):
            kept = np.flatnonzero(lengths)
            rows, batch, lengths = rows[kept], batch.take(kept), lengths[kept]
        if len(rows) == 0:
            return table
        return self.save(appended(table, self.transaction, rows, batch, lengths, first), table)

    def append_by_key(self, name: str, batches: Iterable[Batch], key: Sequence[str]) -> Appended:
        """Each series continues the row that has its `key` columns, or makes a new one.

        Without a key it continues the row that has its id, or else the table's only row.
        """
        table, done, rows_before = self.table(name), 0, self.table(name).record.rows
        continued = [np.empty(0, np.int64)]
        for batch in batches:
            rows, left = np.empty(len(batch), np.int64), np.arange(len(batch))
            while len(left):  # a key that comes again waits for the next round
                waiting = batch if len(left) == len(batch) else batch.take(left)
                found, codes = continued_rows(table, waiting, key, done)
                now = np.sort(np.unique(codes, return_index=True)[1])
                known, new = now[found[now] >= 0], now[found[now] < 0]
                own = waiting if len(known) == len(waiting) else waiting.take(known)
                table = self._append_batch(table, found[known], own, done)
                found[new] = table.record.rows + np.arange(len(new))
                if len(new):
                    own = waiting if len(new) == len(waiting) else waiting.take(new)
                    ids = numbered(own.ids, len(own), table.record.next_id)
                    table = self._insert_batch(table, own, ids, done, replace=False)
                rows[left[now]], left = found[now], np.delete(left, now)
            continued.append(rows)
            done += len(batch)
        indexing.index_new_rows(self, table)
        return Appended(table.ids(np.concatenate(continued)), table.record.rows - rows_before)

    def delete(self, name: str, rows: Array) -> int:
        table = self.table(name)
        rows = np.unique(rows).astype(np.int64)
        rows = rows[is_live(table, rows)]
        self._delete(table, rows)
        return len(rows)

    def _delete(self, table: TableView, rows: Array) -> TableView:
        if len(rows) == 0:
            return table
        record, layout = table.record, layout_of(table.schema.series)
        sizes = layout.blocking.bytes_for(layout.lengths(table, rows), layout.are_wide(table, rows))
        record = record._replace(
            bitmap=with_deleted(table, self.transaction, rows),
            deleted_rows=record.deleted_rows + len(rows),
            deleted_bytes=record.deleted_bytes + int(sizes.sum()),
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
        """A new series or id moves the row to the table's end, since records never change."""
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
        if series is None:
            stored = table.series(rows)
            times = table.times_of(stored).view(np.int64) if table.has_times else None
            series = Batch(stored.read(), times=times, keeps_gaps=True)
        values = {
            each.name: scalars[each] if each in scalars else table.column(each.name, rows)
            for each in table.schema.columns
        }
        batch = replace(series, columns=values, ids=table.ids(rows) if ids is None else ids)
        self._delete(table, rows)
        self.insert(name, [batch])

    def create_index(
        self,
        name: str,
        index_name: str | None,
        options: Mapping[str, object],
        if_not_exists: bool = False,
    ) -> str:
        table = self.table(name)
        chosen = checked_options(options, table.name, table.schema)
        length = chosen.pattern_length
        if index_name is None:
            index_name = f"{table.name}_index" if length is None else f"{table.name}_index_{length}"
        check_name("an index", index_name)
        twin = next(
            (each for each in table.indexes() if each.options.pattern_length == length), None
        )
        if if_not_exists and (twin or self.index_owner(index_name)):
            return twin.record.name if twin else index_name
        if self.index_owner(index_name):
            raise ProgrammingError(f"Index {index_name} already exists.")
        if twin:
            kind = "on whole series" if length is None else f"for patterns of length {length}"
            raise ProgrammingError(
                f"Table {table.name} already has an index {kind}, {twin.record.name}."
            )
        if length is None:
            indexing.rebuild_table(self, table, {index_name: chosen}, table.schema)
        else:
            indexing.build_index(self, table, index_name, chosen)
        return index_name

    def drop_index(self, name: str) -> None:
        table = self.index_owner(name)
        if table is None:
            known = (index for each in self.readable_tables() for index in each.index_names)
            raise ProgrammingError(f"There is no index {name}.{suggestion(name, known)}")
        index = table.index(name)
        indexing.free_index(self, index)
        kept = tuple(each for each in table.record.indexes if each is not index.record)
        self.save(table.record._replace(indexes=kept), table)

    def reindex(self, name: str) -> None:
        table = self.table(name)
        indexing.rebuild_table(self, table, {}, table.schema)

    def vacuum(self) -> None:
        self.needs_sweep = True
        for key in self.keys():
            record = self.table(key).record
            if (
                record.deleted_rows
                or record.extents
                or any(index.written for index in record.indexes)
            ):
                self.reindex(key)
