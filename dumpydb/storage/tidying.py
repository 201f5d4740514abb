"""Removes what the committed root does not name."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable

from dumpydb.errors import CorruptionError, Error
from dumpydb.storage.catalog import TableRecord
from dumpydb.storage.file_names import NEXT_DATA_FILE
from dumpydb.storage.store import Snapshot, Store
from dumpydb.storage.table_codec import decode_table
from dumpydb.storage.tables.series_file import SeriesFiles


def tidy(store: Store) -> bool:
    """Removes uncommitted blobs, files and bytes, and returns whether it succeeded.

    The caller holds the writer's lock. After a failure, a later writer can try again.
    """
    try:
        store.refuse_if_replaced()
        if not store.recovered:
            store.recover()
        with contextlib.closing(Snapshot(store)) as snapshot:
            root = snapshot.root
            tables = [decode_table(snapshot.get(blob)) for blob in root.tables.values()]
            unnamed = snapshot.numbers(root.next_blob)
        _tidy_files(SeriesFiles(store.path, root.database_id), tables)
        if unnamed:
            store.write({}, unnamed)
    except (Error, OSError):
        return False
    return True


def _tidy_files(files: SeriesFiles, tables: Iterable[TableRecord]) -> None:
    """Deletes the files that no table owns, and cuts the others to their committed sizes."""
    owners = {table.file: table for table in tables}
    (files.directory / NEXT_DATA_FILE).unlink(missing_ok=True)
    for number in files.numbers():
        if number not in owners:
            files.path(number).unlink()
        elif files.path(number).stat().st_size > owners[number].file_bytes:
            with contextlib.suppress(CorruptionError):  # perhaps not ours, and so left as it is
                os.close(files.open(owners[number], os.O_RDONLY))
                os.truncate(files.path(number), owners[number].file_bytes)
