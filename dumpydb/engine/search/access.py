"""Chooses how a table is searched: through an index, by scan, or by reading a few rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from dumpydb.common.model import MAX_SERIES_LENGTH, Comparison
from dumpydb.engine.search.request import Request, RestOfRow, Target, WholeRows, Windows
from dumpydb.engine.table_view import RowFilter, TableView
from dumpydb.errors import DataError, ProgrammingError
from dumpydb.index.calibration import Promise
from dumpydb.index.searchable import Searchable, searchable
from dumpydb.index.stored import StoredIndex
from dumpydb.kernels.entries import EntrySource, RowEntries, SpanEntries, WindowEntries
from dumpydb.kernels.search import Scope, Settings
from dumpydb.storage.catalog import IndexRecord
from dumpydb.storage.tables.bitmap import deleted_bits
from dumpydb.storage.tables.series import records_of
from dumpydb.storage.tables.state import per_version

# Below these shares of the rows, reading just the rows that pass is the quicker way.
_FEW_BESIDE_AN_INDEX = 1 / 64
_FEW_BESIDE_A_SCAN = 1 / 4
_ALWAYS_FEW = 256
# The best of each row, for more than this share of the rows, leaves an index little to rule out.
_MOST_ROWS_RANKED = 1 / 16


# The kind of target, the length, and whether an index could help.
_Key: TypeAlias = tuple[type[Target], int, bool]


@dataclass(slots=True)
class Access:
    """How one version of a table is searched, for one kind of target and one length."""

    key: _Key
    scope: Scope
    index: IndexRecord | None = None
    searchable: Searchable | None = None
    few_rows: bool = False
    scan: Access | None = None  # of the same rows, once it has been wanted
    last_calibration: tuple[tuple[Settings, Promise], Settings] | None = None


class _LastAccesses:
    """The latest access path without a filter and with each one, kept for the next search."""

    def __init__(self) -> None:
        self.unfiltered: Access | None = None
        self.filtered: WeakKeyDictionary[RowFilter, Access] = WeakKeyDictionary()


@per_version
def _last_accesses(table: TableView) -> _LastAccesses:
    """Returns the cache of access paths for this version of the table."""
    return _LastAccesses()


def access_to(
    table: TableView, request: Request, length: int, row_filter: RowFilter | None
) -> Access:
    """Returns the access path for queries of this length: an index, a scan, or a few rows.

    Raises if the length does not suit the table.
    """
    last = _last_accesses(table)
    access = last.unfiltered if row_filter is None else last.filtered.get(row_filter)
    target = request.target
    ranks_rows = type(target) is Windows and type(target.exclude) is RestOfRow
    may_use_index = not ranks_rows or request.k <= _MOST_ROWS_RANKED * table.live_rows
    if type(request.comparison) is Comparison:  # an index bounds only its column's comparison
        may_use_index &= request.comparison is table.schema.series.comparison
    key = type(target), length, may_use_index
    if access is None or access.key != key:
        _check_length(table, target, length)
        access = _choose(table, key, row_filter)
        if row_filter is None:
            last.unfiltered = access
        else:
            last.filtered[row_filter] = access
    return access


def rows_access(table: TableView, row_filter: RowFilter | None, comparison: Comparison) -> Access:
    """Returns the access path to the whole rows of a SERIES(n) column."""
    may_use_index = comparison is table.schema.series.comparison
    return _choose(table, (WholeRows, records_of(table).blocking.length, may_use_index), row_filter)


def scan_beside(table: TableView, access: Access, row_filter: RowFilter | None) -> Access:
    """Returns the access path that scans the rows which `access` searches through an index."""
    if access.scan is None:
        access.scan = _choose(table, (*access.key[:2], False), row_filter)
    return access.scan


def index_for(table: TableView, kind: type[Target], length: int) -> StoredIndex | None:
    """Returns the table's index on whole rows, or on windows of this length, if it has one."""
    wanted = length if kind is Windows else None
    return next((each for each in table.indexes() if each.options.pattern_length == wanted), None)


def _choose(table: TableView, key: _Key, row_filter: RowFilter | None) -> Access:
    """Builds the access path: the fitting index, unless few rows pass the filter, or a scan."""
    kind, length, may_use_index = key
    of_windows, records = kind is Windows, records_of(table)
    index = index_for(table, kind, length) if may_use_index else None
    skipped = deleted_bits(table) if row_filter is None else row_filter.skipped
    allowed = (
        row_filter.windows.within(records, length) if row_filter and row_filter.windows else None
    )
    source: EntrySource
    if index is not None:
        source = index.source
    else:
        source = WindowEntries(records, length, 1) if of_windows else RowEntries(records)
    few_rows = row_filter is not None and _few_pass(table, source, row_filter, index is not None)
    if index is not None and not few_rows:
        ready = searchable(index)
        return Access(key, Scope(source, ready.kernel, skipped, None, allowed), index.record, ready)
    if allowed is not None:
        # A window costs less than the start of a span, so the scan steps over short holes.
        source = SpanEntries(records, length, 1, allowed.joined(length))
    elif index is not None and of_windows:
        source = WindowEntries(records, length, 1)  # whose spans are whole rows
    rows = (
        row_filter.rows(table.record.rows) if row_filter and few_rows and not of_windows else None
    )
    return Access(key, Scope(source, None, skipped, rows, allowed), few_rows=few_rows)


def _few_pass(
    table: TableView, source: EntrySource, row_filter: RowFilter, has_index: bool
) -> bool:
    """Returns whether so few rows or windows pass the filter that reading just those is best."""
    share = _FEW_BESIDE_AN_INDEX if has_index else _FEW_BESIDE_A_SCAN
    if isinstance(source, RowEntries):
        return row_filter.count <= max(
            share * table.live_rows, min(_ALWAYS_FEW, table.live_rows // 4)
        )
    return (
        passing_series(table, source, row_filter) <= share * source.count * source.series_per_entry
    )


def passing_series(table: TableView, source: EntrySource, row_filter: RowFilter) -> int:
    """Returns how many of the rows or windows in `source` pass the filter."""
    if row_filter.windows is None:
        return int(source.series_in(row_filter.rows(table.record.rows).astype(np.int64)).sum())
    spans = row_filter.windows.within(source.records, source.length)
    return int((spans.ends - spans.starts).sum())


def _check_length(table: TableView, target: Target, length: int) -> None:
    """Raises if a query of this length cannot be compared with the table's rows or windows."""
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
