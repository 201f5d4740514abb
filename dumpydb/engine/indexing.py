"""Builds and maintains a table's indexes inside a write transaction."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from dumpydb.common.model import Array, Schema
from dumpydb.engine.changed_tables import ChangedTables
from dumpydb.engine.rewrite import Rewrite, compacted
from dumpydb.engine.table_view import TableView
from dumpydb.engine.write_behind import WriteBehind
from dumpydb.index import maintain
from dumpydb.index.build import (
    Blueprint,
    design,
    finish_index,
    index_blobs,
    write_index,
    write_runs_for_rewrite,
)
from dumpydb.index.options import IndexOptions
from dumpydb.index.stored import StoredIndex
from dumpydb.storage.catalog import IndexRecord
from dumpydb.storage.tables.bitmap import renumbered
from dumpydb.storage.tables.columns import CHUNK_ROWS
from dumpydb.storage.tables.series import records_of, rows_in_file_order
from dumpydb.storage.tables.series_file import first_record

_MOST_OVER_RAW = 1.19  # stored over raw bytes; with the columns, that stays under 1.2


def _phase(table: TableView, task: str, begin: float, end: float) -> Callable[[float], None]:
    """Returns a callback that reports one phase's progress as `begin` to `end` of a whole task."""
    return lambda share: table.control.report(f"{task} {table.name}", begin + share * (end - begin))


def free_index(tables: ChangedTables, index: StoredIndex) -> None:
    """Frees an index's blobs. If damage hides some, has the commit free all unreachable blobs."""
    blobs = index_blobs(index)
    tables.needs_sweep |= blobs is None
    for blob in blobs or ():
        tables.transaction.free(blob)


def with_index(tables: ChangedTables, table: TableView, record: IndexRecord) -> TableView:
    """Saves the table with this index added, or replacing the one of its name; returns the view."""
    indexes = {index.name: index for index in (*table.record.indexes, record)}
    return tables.save(table.record._replace(indexes=tuple(indexes.values())), table)


def build_index(
    tables: ChangedTables, table: TableView, name: str, options: IndexOptions
) -> TableView:
    """Builds an index without moving any series, and returns the table that has it."""
    blueprint = design(table, name, options, _phase(table, "Indexing", 0, 0.4))
    record = write_index(table, tables.transaction, blueprint, _phase(table, "Indexing", 0.4, 1))
    return with_index(tables, table, record)


def rebuild_table(
    tables: ChangedTables, table: TableView, added: Mapping[str, IndexOptions], schema: Schema
) -> None:
    """Rewrites a table without its deleted rows, and rebuilds its indexes.

    If it has an index on whole series, the new file is in that index's leaf order. `added` names a
    new such index to build, and `schema` is the table's schema afterwards.
    """
    if schema.series_column is None:
        tables.save(compacted(table, tables.transaction), table)
        return
    indexes = {index.record.name: index.options for index in table.indexes()} | dict(added)
    whole = next((name for name, each in indexes.items() if each.pattern_length is None), None)
    # Entries of a pattern index name rows, not places in the file, so only renumbering spoils them.
    keep_patterns = bool(added) and not table.record.deleted_rows
    kept = table.record.indexes if keep_patterns else ()
    for index in [] if keep_patterns else table.indexes():
        free_index(tables, index)
    if whole is None:
        record = Rewrite(
            table, tables.transaction, schema, _phase(table, "Rewriting", 0, 0.8)
        ).in_order()
        table = tables.save(record, table)
        _read_back(table, _phase(table, "Rewriting", 0.8, 1))
    else:
        table = _rewrite_by_leaf(tables, table, whole, indexes.pop(whole), schema, kept)
    for name, options in {} if keep_patterns else indexes.items():
        table = build_index(tables, table, name, options)


def _rewrite_by_leaf(
    tables: ChangedTables,
    table: TableView,
    name: str,
    options: IndexOptions,
    schema: Schema,
    kept: tuple[IndexRecord, ...],
) -> TableView:
    """Builds the index on whole series, and rewrites the series file in its leaf order.

    Returns the new table, whose other indexes are `kept`.
    """
    transaction, last_part = tables.transaction, _phase(table, "Indexing", 0.8, 1)
    blueprint = design(table, name, options, _phase(table, "Indexing", 0, 0.25))
    with_outlines = transaction.snapshot.has_format_2 and _has_room_for_outlines(table, blueprint)
    rewrite = Rewrite(
        table, transaction, schema, _phase(table, "Indexing", 0.25, 0.8), with_outlines
    )
    new_rows = renumbered(table, blueprint.members)
    if has_runs := rewrite.may_read_at_random:
        record = rewrite.in_groups(write_runs_for_rewrite(table, transaction, blueprint, new_rows))
    else:
        record = rewrite.by_leaf(blueprint.members, blueprint.tree.leaf_sizes)
    blueprint = blueprint._replace(members=new_rows, copies=renumbered(table, blueprint.copies))
    table = tables.save(record._replace(indexes=kept), table)
    with WriteBehind(transaction, record.file, record.file_bytes) as file:
        file.sync_meanwhile()
        if has_runs:
            _read_back(table, last_part)
            written = finish_index(table, transaction, blueprint)
        else:  # this reads every new record against its checksum too
            written = write_index(table, transaction, blueprint, last_part)
    return with_index(tables, table, written)


def _has_room_for_outlines(table: TableView, blueprint: Blueprint) -> bool:
    """Returns whether records, summaries and outlines fit in `_MOST_OVER_RAW` of the raw size."""
    blocking, rows = records_of(table).blocking, 4096
    stored = blueprint.model.run_bytes(rows) + rows * blocking.bytes_for(blocking.length, False)
    stored += first_record(rows, has_outlines=True)
    return bool(stored <= _MOST_OVER_RAW * rows * 4 * blocking.length)


def _read_back(table: TableView, progress: Callable[[float], None]) -> None:
    """Verifies the checksum of every live record in a table's newly written file.

    The old file may be removed only once the new one is known to be whole.
    """
    records, rows = records_of(table), rows_in_file_order(table)
    for first in range(0, len(rows), CHUNK_ROWS):
        progress(first / len(rows))
        records.verify(table.control, rows[first : first + CHUNK_ROWS])


def index_new_rows(tables: ChangedTables, table: TableView) -> None:
    """Brings each index of a table up to date with its new rows and windows.

    A few new entries are left waiting. More become a side run or go into the tree, unless the index
    is outgrown, and is built afresh.
    """
    for name in table.index_names:
        index = table.index(name)
        if not maintain.has_work(index):
            continue
        if tables.transaction.snapshot.has_format_2 and maintain.has_room_for_side_run(index):
            with WriteBehind(
                tables.transaction, table.record.file, table.record.file_bytes
            ) as file:
                file.sync_meanwhile()
                record = maintain.add_side_run(index, tables.transaction)
            table = with_index(tables, table, record)
        elif maintain.is_outgrown(index):
            free_index(tables, index)
            table = build_index(tables, table, name, index.options)
        else:
            table = with_index(tables, table, maintain.insert_waiting(index, tables.transaction))


def unindex_rows(tables: ChangedTables, table: TableView, rows: Array) -> TableView:
    """Takes rows that were just deleted out of every index, and returns the new table."""
    for index in table.indexes():
        table = with_index(tables, table, maintain.delete_rows(index, tables.transaction, rows))
    return table


def unindex_superseded(tables: ChangedTables, table: TableView, before: TableView) -> TableView:
    """Takes the windows of steps replaced since `before` out of every index; returns the table."""
    for index, earlier in zip(table.indexes(), before.indexes(), strict=True):
        record = maintain.delete_superseded(index, tables.transaction, earlier)
        table = with_index(tables, table, record)
    return table
