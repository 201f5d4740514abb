"""Joins a table's catalogue entry and columns to its series file."""

from __future__ import annotations

import numpy as np

from dumpydb.common.model import Array
from dumpydb.errors import CorruptionError
from dumpydb.kernels.records import Records
from dumpydb.storage.tables.bitmap import live_rows
from dumpydb.storage.tables.series_file import MappedFile
from dumpydb.storage.tables.series_layout import layout_of
from dumpydb.storage.tables.state import StoredTable, per_version


def mapped_file(table: StoredTable) -> MappedFile:
    """Returns the table's series file in memory, and maps it if this version has not yet."""
    state = table.state
    if state.file is None:
        state.file = state.files.remap(table.record, state.earlier_file)
    return state.file


@per_version
def records_of(table: StoredTable) -> Records:
    """Returns the table's series, in the form in which C reads them."""
    return layout_of(table.record.schema.series).records(table, mapped_file(table))


def rows_in_file_order(table: StoredTable) -> Array:
    """Returns the live rows in the order in which they lie in the series file."""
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
