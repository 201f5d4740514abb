"""Chooses how a table is searched: through an index, by scan, or by reading a few rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dumpydb.engine.search.request import Request
from dumpydb.engine.table_view import RowFilter, TableView
from dumpydb.errors import DataError, ProgrammingError
from dumpydb.index.searchable import Searchable, searchable
from dumpydb.kernels.search import Scope
from dumpydb.kernels.summaries import EntrySource
from dumpydb.model import MAX_SERIES_LENGTH
from dumpydb.storage.catalog import IndexRecord
from dumpydb.storage.tables.bitmap import deleted_bits
from dumpydb.storage.tables.series import records_of

# Below these shares of the rows, reading just the rows that pass is the quicker way.
_FEW_BESIDE_AN_INDEX = 1 / 64
_FEW_BESIDE_A_SCAN = 1 / 4
_ALWAYS_FEW = 256


@dataclass(frozen=True, slots=True)
class Access:
    """How one version of a table is searched for queries of one kind and length."""

    key: tuple[bool, int]
    scope: Scope
    index: IndexRecord | None = None
    searchable: Searchable | None = None
    few_rows: bool = False


def access_to(
    table: TableView, request: Request, length: int, row_filter: RowFilter | None
) -> Access:
    key = request.exclude is not None, length
    access = table.state.derived.get("access") if row_filter is None else row_filter.scope
    if access is None or access.key != key:
        access = _plan_access(table, key, row_filter)
        if row_filter is None:
            table.state.derived["access"] = access
        else:
            row_filter.scope = access
    return access


def _plan_access(table: TableView, key: tuple[bool, int], row_filter: RowFilter | None) -> Access:
    matching, length = key
    _check_length(table, matching, length)
    wanted = length if matching else None
    index = next((each for each in table.indexes() if each.options.pattern_length == wanted), None)
    source = index.source if index else EntrySource(records_of(table), length, int(matching))
    skipped = deleted_bits(table) if row_filter is None else row_filter.skipped
    if row_filter is not None and _few_pass(table, source, row_filter, index is not None):
        rows = None if matching else row_filter.rows(table.record.rows)
        return Access(key, Scope(source, None, skipped, rows), few_rows=True)
    if index is None:
        return Access(key, Scope(source, None, skipped))
    ready = searchable(index)
    return Access(key, Scope(source, ready.kernel, skipped), index.record, ready)


def _few_pass(
    table: TableView, source: EntrySource, row_filter: RowFilter, has_index: bool
) -> bool:
    share = _FEW_BESIDE_AN_INDEX if has_index else _FEW_BESIDE_A_SCAN
    if not source.windows_per_entry:
        return row_filter.count <= max(
            share * table.live_rows, min(_ALWAYS_FEW, table.live_rows // 4)
        )
    passing = source.windows_in(row_filter.rows(table.record.rows).astype(np.int64)).sum()
    return passing <= share * source.count * source.windows_per_entry


def _check_length(table: TableView, matching: bool, length: int) -> None:
    if not 0 < length <= MAX_SERIES_LENGTH:
        raise DataError(f"A query needs 1 to {MAX_SERIES_LENGTH:,} samples; this has {length:,}.")
    expected = table.schema.length
    if matching or length == expected:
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
