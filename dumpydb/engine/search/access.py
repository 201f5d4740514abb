"""Chooses how a table is searched: through an index, by scan, or by reading a few rows."""

from __future__ import annotations

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from dumpydb.engine.search.request import Request, Target, Windows
from dumpydb.engine.table_view import RowFilter, TableView
from dumpydb.errors import DataError, ProgrammingError
from dumpydb.index.calibration import Promise
from dumpydb.index.searchable import Searchable, searchable
from dumpydb.kernels.entries import EntrySource, RowEntries, WindowEntries
from dumpydb.kernels.search import Scope, Settings
from dumpydb.model import MAX_SERIES_LENGTH
from dumpydb.storage.catalog import IndexRecord
from dumpydb.storage.tables.bitmap import deleted_bits
from dumpydb.storage.tables.series import records_of
from dumpydb.storage.tables.state import per_version

# Below these shares of the rows, reading just the rows that pass is the quicker way.
_FEW_BESIDE_AN_INDEX = 1 / 64
_FEW_BESIDE_A_SCAN = 1 / 4
_ALWAYS_FEW = 256


@dataclass(slots=True)
class Access:
    """How one version of a table is searched, for one kind of target and one length."""

    key: tuple[type[Target], int]
    scope: Scope
    index: IndexRecord | None = None
    searchable: Searchable | None = None
    few_rows: bool = False
    last_calibration: tuple[tuple[Settings, Promise], Settings] | None = None


class _LastAccesses:
    """The next search is often like the last one with its filter."""

    def __init__(self) -> None:
        self.unfiltered: Access | None = None
        self.filtered: WeakKeyDictionary[RowFilter, Access] = WeakKeyDictionary()


@per_version
def _last_accesses(table: TableView) -> _LastAccesses:
    return _LastAccesses()


def access_to(
    table: TableView, request: Request, length: int, row_filter: RowFilter | None
) -> Access:
    last = _last_accesses(table)
    access = last.unfiltered if row_filter is None else last.filtered.get(row_filter)
    if access is None or access.key != (type(request.target), length):
        access = _choose(table, request.target, length, row_filter)
        if row_filter is None:
            last.unfiltered = access
        else:
            last.filtered[row_filter] = access
    return access


def _choose(table: TableView, target: Target, length: int, row_filter: RowFilter | None) -> Access:
    _check_length(table, target, length)
    key, of_windows = (type(target), length), isinstance(target, Windows)
    wanted = length if of_windows else None
    index = next((each for each in table.indexes() if each.options.pattern_length == wanted), None)
    if index is not None:
        source = index.source
    else:
        records = records_of(table)
        source = WindowEntries(records, length, 1) if of_windows else RowEntries(records)
    skipped = deleted_bits(table) if row_filter is None else row_filter.skipped
    if row_filter is not None and _few_pass(table, source, row_filter, index is not None):
        rows = None if of_windows else row_filter.rows(table.record.rows)
        return Access(key, Scope(source, None, skipped, rows), few_rows=True)
    if index is None:
        return Access(key, Scope(source, None, skipped))
    ready = searchable(index)
    return Access(key, Scope(source, ready.kernel, skipped), index.record, ready)


def _few_pass(
    table: TableView, source: EntrySource, row_filter: RowFilter, has_index: bool
) -> bool:
    share = _FEW_BESIDE_AN_INDEX if has_index else _FEW_BESIDE_A_SCAN
    if isinstance(source, RowEntries):
        return row_filter.count <= max(
            share * table.live_rows, min(_ALWAYS_FEW, table.live_rows // 4)
        )
    passing = source.series_in(row_filter.rows(table.record.rows).astype(np.int64)).sum()
    return passing <= share * source.count * source.series_per_entry


def _check_length(table: TableView, target: Target, length: int) -> None:
    if not 0 < length <= MAX_SERIES_LENGTH:
        raise DataError(f"A query needs 1 to {MAX_SERIES_LENGTH:,} samples; this has {length:,}.")
    expected = table.schema.series.fixed_length
    if isinstance(target, Windows) or length == expected:
        return
    if expected is None:
        raise ProgrammingError(
            f"Table {table.name} holds recordings of any length, which NEAR (knn in Python) cannot "
            "compare whole. Use MATCHING (match) to find a pattern inside them, or load them with "
            "the length option to resample them to one length."
        )
    hint = " MATCHING finds a shorter pattern inside each series." if length < expected else ""
    raise DataError(
        f"The query has length {length}, but table {table.name} holds series of "
        f"length {expected}.{hint}"
    )
