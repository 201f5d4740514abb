"""Columns, in chunks of many rows: the table's own as int64, the scalar ones as Arrow."""

from __future__ import annotations

import bisect
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dumpydb.common.model import Array, arrow_indices
from dumpydb.common.ranges import groups, offsets_of
from dumpydb.storage.blobs import NO_BLOB, BlobWriter, DamagedBlobError
from dumpydb.storage.catalog import ID, OWN_COLUMNS, Chunk, TableRecord
from dumpydb.storage.tables.state import StoredTable, per_version

if TYPE_CHECKING:
    import pyarrow as pa

CHUNK_ROWS = 2**16
_CHUNK_BYTES = 2**26  # keeps a merged text column far from Arrow's 2 GB


def _encode(values: Any) -> Any:
    """Returns one column of a chunk as a blob's payload: plain int64, or Arrow's IPC format."""
    if isinstance(values, np.ndarray):
        return np.ascontiguousarray(values, np.int64)
    import pyarrow as pa

    return pa.RecordBatch.from_arrays([values], ["values"]).serialize()


def _decode_arrow(payload: memoryview, kind: pa.DataType) -> pa.Array:
    """Returns the Arrow array in a blob, or raises DamagedBlobError."""
    import pyarrow as pa

    try:
        # A copy: the array may reach the user, and outlive the snapshot.
        batch = pa.ipc.read_record_batch(
            pa.py_buffer(bytes(payload)), pa.schema([("values", kind)])
        )
        batch.validate(full=True)
    except (pa.ArrowException, OSError) as error:
        raise DamagedBlobError(f"a column cannot be read: {error}") from None
    return batch.column(0)


def _default(record: TableRecord, column: int, first_row: int, rows: int) -> Any:
    """Returns the values of a chunk's column that has no blob: row numbers as ids, -1 or NULL."""
    if column == ID:
        return np.arange(first_row, first_row + rows)
    if column < OWN_COLUMNS:
        return np.full(rows, -1)
    import pyarrow as pa

    return pa.nulls(rows, record.schema.columns[column - OWN_COLUMNS].type.arrow)


def _is_default(values: Any, column: int, first_row: int) -> bool:
    """Returns whether `values` are None or those of `_default`, so that they need no blob."""
    if values is None:
        return True
    if column >= OWN_COLUMNS:
        return values.null_count == len(values)
    return bool(
        (values == (np.arange(first_row, first_row + len(values)) if column == ID else -1)).all()
    )


def _put(blobs: BlobWriter, values: Any, column: int, first_row: int) -> int:
    """Stores one column of a chunk and returns its blob, or NO_BLOB if it holds the default."""
    return NO_BLOB if _is_default(values, column, first_row) else blobs.put(_encode(values))


class Columns:
    """Reads a table's columns, and writes new chunks for it."""

    def __init__(self, table: StoredTable) -> None:
        self._table = table
        self._record = table.record
        self.first_rows = _first_rows(table)

    def piece(self, chunk: int, column: int) -> Any:
        """Returns the values of one column in one chunk."""
        rows, blobs = self._record.chunks[chunk]
        if blobs[column] == NO_BLOB:
            return _default(self._record, column, int(self.first_rows[chunk]), rows)

        def decode(payload: memoryview) -> Any:
            """Returns the values in the blob, or raises DamagedBlobError."""
            if column < OWN_COLUMNS:
                values = np.frombuffer(bytes(payload), np.int64, len(payload) // 8)
            else:
                kind = self._record.schema.columns[column - OWN_COLUMNS].type.arrow
                values = _decode_arrow(payload, kind)
            if len(values) != rows:
                raise DamagedBlobError("a column has the wrong number of rows")
            return values

        return self._table.load(blobs[column], decode)

    def pieces(self, column: int) -> list[Any]:
        """Returns the values of one column, as an array for each chunk."""
        return [self.piece(chunk, column) for chunk in range(len(self._record.chunks))]

    def _by_chunk(self, rows: Array) -> Iterator[tuple[int, Array, Array]]:
        """Yields each chunk that has some of `rows`, with their places in `rows` and in it."""
        for chunk, positions in groups(self.first_rows.searchsorted(rows, "right") - 1):
            yield chunk, positions, rows[positions] - self.first_rows[chunk]

    def whole(self, column: int) -> Array:
        """Returns all of one of the table's own int64 columns, deleted rows included."""
        return _whole_column(self._table, column)

    def numbers(self, column: int, rows: Array) -> Array:
        """Returns the values of one of the table's own int64 columns in these rows."""
        if len(rows) > self._record.rows // 8:
            return self.whole(column)[rows]
        out = np.empty(len(rows), np.int64)
        for chunk, positions, within in self._by_chunk(rows):
            out[positions] = self.piece(chunk, column)[within]
        return out

    def arrow(self, column: int, rows: Array | None) -> pa.ChunkedArray:
        """Returns a scalar column's values in `rows`, or in all stored rows, as an Arrow array."""
        import pyarrow as pa

        kind = self._record.schema.columns[column - OWN_COLUMNS].type.arrow
        if rows is None:
            return pa.chunked_array(self.pieces(column), kind)
        parts = list(self._by_chunk(rows))
        taken = pa.chunked_array(
            [self.piece(chunk, column).take(arrow_indices(within)) for chunk, _, within in parts],
            kind,
        )
        if len(parts) < 2 or (rows[1:] >= rows[:-1]).all():
            return taken
        return taken.take(arrow_indices(np.concatenate([part[1] for part in parts]).argsort()))

    def values(self, column: int, rows: Array) -> list[Any]:
        """Returns a scalar column's values in `rows`, as Python objects."""
        if len(rows) > 64:
            return self.arrow(column, rows).to_pylist()
        first_rows = _first_rows_listed(self._table)
        pieces: dict[int, Any] = {}
        found: list[Any] = []
        for row in rows.tolist():
            chunk = bisect.bisect_right(first_rows, row) - 1
            if self._record.chunks[chunk].blobs[column] == NO_BLOB:
                found.append(None)
                continue
            if chunk not in pieces:
                pieces[chunk] = self.piece(chunk, column)
            found.append(pieces[chunk][row - first_rows[chunk]].as_py())
        return found

    def appended(self, blobs: BlobWriter, rows: int, columns: Sequence[Any]) -> tuple[Chunk, ...]:
        """Writes `rows` new rows, and returns the table's chunks with them added.

        `columns` has each column's values, or None for its default. The new rows merge with
        trailing chunks no larger than themselves, as in a binary counter, so a single insert seldom
        rewrites much and the number of chunks stays small.
        """
        chunks, first_row = list(self._record.chunks), self._record.rows
        while chunks and chunks[-1].rows <= rows and chunks[-1].rows + rows <= CHUNK_ROWS:
            merged = self._merged(len(chunks) - 1, rows, columns)
            if sum(values.nbytes for values in merged if values is not None) > _CHUNK_BYTES:
                break
            swallowed = chunks.pop()
            for blob in swallowed.blobs:
                blobs.free(blob)
            columns, rows, first_row = merged, rows + swallowed.rows, first_row - swallowed.rows
        for start in range(0, rows, CHUNK_ROWS):
            parts = (None if each is None else each[start : start + CHUNK_ROWS] for each in columns)
            stored = [_put(blobs, part, i, first_row + start) for i, part in enumerate(parts)]
            chunks.append(Chunk(min(CHUNK_ROWS, rows - start), stored))
        return tuple(chunks)

    def _merged(self, chunk: int, rows: int, columns: Sequence[Any]) -> list[Any]:
        """Returns each column of `chunk`, followed by the `rows` new values in `columns`."""
        merged: list[Any] = []
        for column, values in enumerate(columns):
            if values is None and self._record.chunks[chunk].blobs[column] == NO_BLOB:
                merged.append(None)
                continue
            if values is None:
                values = _default(self._record, column, int(self.first_rows[chunk + 1]), rows)
            if column < OWN_COLUMNS:
                merged.append(np.concatenate([self.piece(chunk, column), values]))
            else:
                import pyarrow as pa

                merged.append(pa.concat_arrays([self.piece(chunk, column), values]))
        return merged

    def updated(
        self, blobs: BlobWriter, rows: Array, columns: dict[int, pa.Array]
    ) -> tuple[Chunk, ...]:
        """Writes new values of scalar `columns` in `rows`, and returns the table's new chunks."""
        import pyarrow as pa

        chunks = list(self._record.chunks)
        for chunk, positions, within in self._by_chunk(rows):
            size, stored = chunks[chunk].rows, list(chunks[chunk].blobs)
            choice = np.arange(size)
            choice[within] = size + np.arange(len(within))
            for column, values in columns.items():
                both = [self.piece(chunk, column), values.take(arrow_indices(positions))]
                blobs.free(stored[column])
                stored[column] = _put(
                    blobs, pa.concat_arrays(both).take(arrow_indices(choice)), column, 0
                )
            chunks[chunk] = Chunk(size, stored)
        return tuple(chunks)


@per_version
def _first_rows(table: StoredTable) -> Array:
    """Returns the first row of each chunk, followed by the number of rows."""
    return offsets_of(np.array([chunk.rows for chunk in table.record.chunks], int))


@per_version
def _first_rows_listed(table: StoredTable) -> list[int]:
    """Returns `_first_rows` as a list, which is quicker to bisect for a few rows."""
    return _first_rows(table).tolist()


@per_version
def _whole_column(table: StoredTable, column: int) -> Array:
    """Returns one of the table's own int64 columns as a single array."""
    return np.concatenate([np.empty(0, np.int64), *Columns(table).pieces(column)])
