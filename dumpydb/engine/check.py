"""CHECK: reads everything that is stored, and says what is wrong with it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator

import numpy as np

from dumpydb.engine.changed_tables import reachable_blobs
from dumpydb.engine.reader import Reader, SnapshotReader
from dumpydb.engine.table_view import TableView
from dumpydb.errors import CorruptionError
from dumpydb.index.verify import verify_index
from dumpydb.kernels.binding import DamagedRecordError
from dumpydb.storage.catalog import ID, OWN_COLUMNS, PackedTimes
from dumpydb.storage.lmdb_file.environment import damage_error
from dumpydb.storage.lmdb_file.page_check import Harm
from dumpydb.storage.tables.bitmap import is_live
from dumpydb.storage.tables.columns import CHUNK_ROWS, Columns
from dumpydb.storage.tables.series import mapped_file, records_of, rows_in_file_order
from dumpydb.storage.tables.state import TableState
from dumpydb.storage.tables.times import unpack


def problems(reader: Reader) -> list[str]:
    found = []
    if isinstance(reader, SnapshotReader):
        store = reader.snapshot.store
        if flaw := store.worst_flaw(Harm.NOTHING):
            found.append(str(damage_error(store.path, flaw)))
            if flaw.harm is Harm.READING:
                return found  # reading on through a broken B-tree could end in a signal
        try:
            reader.snapshot.verify_root()
        except CorruptionError as error:
            return [str(error)]
        reader.readable_tables()
    for key in sorted(reader.keys()):
        found += _table_problems(reader, key)
    if not found and isinstance(reader, SnapshotReader):
        found += _unowned_blobs(reader)
    return list(dict.fromkeys(found))


def _table_problems(reader: Reader, key: str) -> Iterator[str]:
    try:
        known = reader.table(key)
        if known.state.blob:
            known.read(known.state.blob, bytes)
    except CorruptionError as error:
        yield str(error)
        return
    # A state of its own, so that nothing is taken on trust from an earlier reading.
    table = TableView(
        TableState(known.record, 0, known.state.files, None), known.blobs, known.control
    )
    try:
        mapped_file(table)
    except CorruptionError as error:
        if known.state.file is None or not _was_replaced(reader, known):
            yield str(error)
            return
        table.state.file = known.state.file
    checks: list[Callable[[], None]] = [
        functools.partial(check, table) for check in (_verify_series, _verify_columns, _verify_ids)
    ]
    checks += (functools.partial(verify_index, index) for index in table.indexes())
    for check in checks:
        try:
            check()
        except CorruptionError as error:
            yield _with_id(table, error)


def _with_id(table: TableView, error: CorruptionError) -> str:
    """The id comes from its column, since the record cannot be trusted."""
    if not isinstance(error, DamagedRecordError) or error.row >= table.record.rows:
        return str(error)
    row = error.row
    damage, rows = f"The series file of table {table.name} is damaged", np.array([row])
    try:
        if not is_live(table, rows)[0]:  # whose id a sound row may have by now
            return f"{damage} at a deleted series (stored as row {row}). VACUUM removes it."
        (row_id,) = table.ids(rows)
    except CorruptionError:
        return str(error)
    return (
        f"{damage} at the series with id {row_id} (stored as row {row}). "
        f"Delete it, WHERE id = {row_id}, and then VACUUM."
    )


def _was_replaced(reader: Reader, table: TableView) -> bool:
    """Whether a later commit, rather than damage, has unlinked the table's file."""
    if not isinstance(reader, SnapshotReader):
        return False
    newer = SnapshotReader(reader.snapshot.store, table.control)
    try:
        return all(each.record.file != table.record.file for each in newer.readable_tables())
    finally:
        newer.close()


def _verify_series(table: TableView) -> None:
    mapped_file(table).slots(table.record)
    if table.schema.series_column is None:
        return
    deleted = np.setdiff1d(np.arange(table.record.rows), table.rows(), assume_unique=True)
    rows = np.concatenate([rows_in_file_order(table), deleted])
    unsound = False  # told last, since a damaged record is the likelier cause
    for first in range(0, len(rows), CHUNK_ROWS):
        table.control.report(f"Checking {table.name}", first / len(rows))
        records_of(table).verify(table.control, rows[first : first + CHUNK_ROWS])
        slots = range(table.record.ordered_rows * table.record.has_outlines)[
            first : first + CHUNK_ROWS
        ]
        if slots and not records_of(table).outlines_are_sound(table.control, slots):
            unsound = True
    if unsound:
        raise CorruptionError(
            f"The series file of table {table.name} has a damaged outline. "
            f"REINDEX {table.name} mends it."
        )


def _verify_columns(table: TableView) -> None:
    columns = Columns(table)
    for number in range(OWN_COLUMNS + len(table.schema.columns)):
        table.control.poll()
        columns.pieces(number)
    for piece in table.record.times:
        if isinstance(piece, PackedTimes):
            unpack(table, piece)
    for blob in table.record.row_blobs():
        table.read(blob, len)


def _verify_ids(table: TableView) -> None:
    rows = table.rows()
    ids = Columns(table).whole(ID)[rows]
    if not (
        len(rows) == table.live_rows
        and np.array_equal(table.find(ids), rows)
        and (
            table.schema.series_column is None
            or np.array_equal(records_of(table).ids(table.control, rows), ids)
        )
        and (len(ids) == 0 or int(ids.max()) < table.record.next_id)
    ):
        raise CorruptionError(f"Table {table.name} is damaged: its ids disagree with each other.")


def _unowned_blobs(reader: SnapshotReader) -> list[str]:
    reachable, snapshot = reachable_blobs(reader) or set(), reader.snapshot
    stored = {number for number in snapshot.numbers() if number < snapshot.root.next_blob}
    unowned = len(stored - reachable)
    return [f"{unowned} stored values belong to no table. VACUUM removes them."] if unowned else []
