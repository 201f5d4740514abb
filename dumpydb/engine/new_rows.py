"""Adds rows, whose series are already in the file, to a table's columns, ids and timestamps."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dumpydb.common.model import NO_TIME, Array, Column
from dumpydb.common.ranges import offsets_of
from dumpydb.storage.catalog import ID, OWN_COLUMNS, TIMES, TableRecord, TimePiece
from dumpydb.storage.tables.columns import Columns
from dumpydb.storage.tables.id_lookup import with_ids
from dumpydb.storage.tables.series_layout import layout_of
from dumpydb.storage.tables.state import StoredTable
from dumpydb.storage.tables.times import stream_size, with_times
from dumpydb.storage.transaction import Transaction

if TYPE_CHECKING:
    import pyarrow as pa


class NewRows(NamedTuple):
    """What a table's columns will hold for a batch of new rows."""

    ids: Array
    lengths: Array
    positions: Array  # in the file, plus WIDE
    time_places: Array | None  # in the stream; -1 for a row without timestamps
    scalars: Mapping[Column, pa.Array]

    @classmethod
    def without_series(cls, ids: Array, scalars: Mapping[Column, pa.Array]) -> NewRows:
        nothing = np.zeros_like(ids)
        return cls(ids, nothing, nothing, None, scalars)


def with_rows(table: StoredTable, transaction: Transaction, new: NewRows) -> TableRecord:
    """Writes new rows to the columns and the id lookup, and returns the table's new record."""
    record, count = table.record, len(new.ids)
    dense_rows, id_runs = with_ids(table, transaction, new.ids)
    columns: list[Any] = [None] * OWN_COLUMNS + [
        new.scalars.get(each) for each in record.schema.columns
    ]
    columns[ID] = None if dense_rows == record.rows + count else new.ids
    columns[TIMES] = new.time_places
    if series := record.schema.series_column:
        for column, values in layout_of(series).place_columns(new.positions, new.lengths).items():
            columns[column] = values
    return record._replace(
        rows=record.rows + count,
        next_id=max(record.next_id, int(new.ids.max()) + 1),
        dense_rows=dense_rows,
        chunks=Columns(table).appended(transaction, count, columns),
        id_runs=id_runs,
    )


def stored_times(
    table: StoredTable, transaction: Transaction, lengths: Array, times: Array
) -> tuple[tuple[TimePiece, ...], Array]:
    """Adds the timestamps of some series, which lie end to end in `times`, to the table's stream.

    Returns the stream's new pieces, and the place of each series' first timestamp in it, or -1 for
    a series that has none.
    """
    pieces = table.record.times
    if len(lengths) == 1 and times.item(0) != NO_TIME:
        return with_times(table, transaction, pieces, times), np.array([stream_size(pieces)])
    offsets = offsets_of(lengths)
    assert len(times) == offsets[-1]
    places, timed = offsets[:-1] + stream_size(pieces), times[offsets[:-1]] != NO_TIME
    if np.count_nonzero(timed) < len(timed):
        times = times[timed.repeat(lengths)]
        places = np.where(timed, places[0] + offsets_of(lengths * timed)[:-1], -1)
    return with_times(table, transaction, pieces, times), places
