"""Appends checked rows to a table's series file, columns and id lookup."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dumpydb.engine.write_behind import WriteBehind
from dumpydb.errors import DataError
from dumpydb.kernels.binding import BadSampleError
from dumpydb.kernels.records import encode
from dumpydb.model import Array, Column, Ragged, Series
from dumpydb.ranges import offsets_of
from dumpydb.samples import bad_sample
from dumpydb.storage.catalog import ID, OWN_COLUMNS, TIMES, TableRecord
from dumpydb.storage.tables.columns import Columns
from dumpydb.storage.tables.id_lookup import with_ids
from dumpydb.storage.tables.series_layout import Stretch, layout_of
from dumpydb.storage.tables.state import StoredTable
from dumpydb.storage.tables.times import new_pieces
from dumpydb.storage.transaction import Transaction

if TYPE_CHECKING:
    import pyarrow as pa

_STRETCH_BYTES = 2**23  # small enough to be written from the processor's cache


def _samples(series: Series, stretch: Stretch) -> Array:
    start, total = int(stretch.starts[0]), int(stretch.counts.sum())
    if isinstance(series, Ragged):
        start += int(series.offsets[stretch.series.start])
        return series.values[start : start + total]
    return series[stretch.series, start : start + int(stretch.counts[0])].reshape(-1)


def append_series(
    table: StoredTable,
    transaction: Transaction,
    series: Series,
    lengths: Array,
    ids: Array,
    first: int,
) -> None:
    """`first` is the batch's place among the statement's rows, for messages."""
    record, control = table.record, table.control
    layout, done, total = layout_of(record.schema.series), 0, int(lengths.sum())
    length = layout.record_length
    transaction.open_file(record)
    with WriteBehind(transaction, record.file, record.file_bytes) as file:
        for stretch in layout.stretches(lengths, min(_STRETCH_BYTES, control.buffer_bytes)):
            samples, row = _samples(series, stretch), stretch.series.start
            try:
                file.append(
                    encode(
                        control,
                        samples,
                        stretch.counts,
                        ids[stretch.series],
                        record.rows + row,
                        length,
                    )
                )
            except BadSampleError as error:
                raise _located(error.first_in(samples), samples, stretch, first) from None
            control.poll()
            done += len(samples)
            if 4 * total > 2 * control.buffer_bytes:  # too much to be one of a file's batches
                control.report("Storing", done / total)


def _located(position: int, samples: Array, stretch: Stretch, first: int) -> DataError:
    offsets = offsets_of(stretch.counts)
    within = int(offsets.searchsorted(position, "right")) - 1
    place = f"The series in row {first + stretch.series.start + within}"
    return bad_sample(
        place, int(stretch.starts[within] + position - offsets[within]), samples[position]
    )


def with_rows(
    table: StoredTable,
    transaction: Transaction,
    lengths: Array,
    ids: Array,
    scalars: Mapping[Column, pa.Array],
    time_positions: Array | None,
) -> TableRecord:
    """The record that counts rows whose series are in the file already."""
    record = table.record
    layout = layout_of(record.schema.series)
    positions = record.file_bytes + offsets_of(layout.stored_bytes(lengths))
    dense_rows, id_runs = with_ids(table, transaction, ids)
    columns: list[Any] = [None] * OWN_COLUMNS + [
        scalars.get(each) for each in record.schema.columns
    ]
    columns[ID] = None if dense_rows == record.rows + len(ids) else ids
    columns[TIMES] = time_positions
    for column, values in layout.place_columns(positions[:-1], lengths).items():
        columns[column] = values
    return record._replace(
        file_bytes=int(positions[-1]),
        rows=record.rows + len(ids),
        next_id=max(record.next_id, int(ids.max()) + 1),
        dense_rows=dense_rows,
        chunks=Columns(table).appended(transaction, len(ids), columns),
        id_runs=id_runs,
    )


def with_times(
    record: TableRecord, transaction: Transaction, lengths: Array, times: Array
) -> tuple[tuple[Any, ...], Array]:
    """The table's timestamps with these added, and where each row's begin."""
    assert len(times) == np.sum(lengths)
    positions = sum(piece.size for piece in record.times) + offsets_of(lengths)[:-1]
    return (*record.times, *new_pieces(transaction, times)), positions
