"""Joins a table's catalogue entry and columns to its series file."""

from __future__ import annotations

import numpy as np

from dumpydb.errors import CorruptionError
from dumpydb.kernels.records import Records
from dumpydb.model import Array
from dumpydb.storage.catalog import LENGTH, POSITION
from dumpydb.storage.tables.bitmap import live_rows
from dumpydb.storage.tables.columns import Columns
from dumpydb.storage.tables.series_file import MappedFile
from dumpydb.storage.tables.state import StoredTable


def mapped_file(table: StoredTable) -> MappedFile:
    def remap() -> MappedFile:
        state, number = table.state, table.record.file
        mapped = state.decoded[number] = state.files.remap(table.record, state.decoded.get(number))
        return mapped

    return table.derive("file", remap)


def records_of(table: StoredTable) -> Records:
    def describe() -> Records:
        if table.record.schema.length is not None:
            return mapped_file(table).records(table.record, None, None)
        columns = Columns(table)
        positions, lengths = columns.whole(POSITION), columns.whole(LENGTH)
        return mapped_file(table).records(table.record, positions, lengths)

    return table.derive("records", describe)


def rows_in_file_order(table: StoredTable) -> Array:
    """The live rows, so that reading them one after another sweeps the file once."""
    rows, ordered = live_rows(table), table.record.ordered_rows
    if ordered == 0:
        return rows
    slots = mapped_file(table).slots(table.record)
    if slots.max() >= ordered:
        raise CorruptionError(f"The series file of table {table.record.name} has a bad slot table.")
    first_unordered = rows.searchsorted(ordered)
    by_slot = np.full(ordered, -1)
    by_slot[slots[rows[:first_unordered]]] = rows[:first_unordered]
    return np.concatenate([by_slot[by_slot >= 0], rows[first_unordered:]])
