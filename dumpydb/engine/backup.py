"""BACKUP TO: copies one snapshot while writes go on."""

from __future__ import annotations

import contextlib
import os
import shutil
from pathlib import Path

from dumpydb.engine.reader import SnapshotReader
from dumpydb.engine.table_view import TableView
from dumpydb.errors import OperationalError
from dumpydb.storage.directory import sync_entries
from dumpydb.storage.failures import disk_errors
from dumpydb.storage.file_names import DATA_FILE
from dumpydb.storage.tables.series import mapped_file
from dumpydb.system.disk import sync_path

_PIECE_BYTES = 2**23


def back_up(reader: SnapshotReader, target: Path) -> None:
    """Copies the reader's snapshot to a new database directory, `target`.

    The copy is made under a hidden name, and renamed only when it is whole and synced.
    """
    with disk_errors("back up to", target):
        if os.path.lexists(target) and not (target.is_dir() and not any(target.iterdir())):
            raise OperationalError(f"{target} already exists, and a backup never overwrites.")
        reader.readable_tables()
        target = target.resolve()
        draft = target.with_name(f".{target.name[:64]}.{os.urandom(4).hex()}.partial")
        store = reader.snapshot.store
        # A private database has a private backup. A temporary one's directory says nothing.
        mode = (store.path / DATA_FILE).stat().st_mode & 0o666 | 0o600
        try:
            draft.mkdir(store.path.stat().st_mode & 0o777 | 0o700 if store.durable else 0o777)
            for key in reader.keys():  # noqa: SIM118
                _copy_series(reader.table(key), draft, mode)
            (draft / DATA_FILE).touch(mode)
            reader.snapshot.copy_to(draft / DATA_FILE, reader.control.poll)
            sync_path(draft)
            draft.rename(target)
        except BaseException:
            shutil.rmtree(draft, ignore_errors=True)
            raise
        sync_entries(target)


def _copy_series(table: TableView, directory: Path, mode: int) -> None:
    """Copies the committed bytes of a table's series file into `directory`, and syncs them."""
    # From the mapping, since a writer may have replaced the file by now.
    mapping, size = mapped_file(table).mapping, table.record.file_bytes
    original = table.state.files.path(table.record.file)
    path = directory / original.name
    with contextlib.suppress(FileNotFoundError):
        mode &= original.stat().st_mode | 0o600
    path.touch(mode)
    with open(path, "wb") as file:
        for position in range(0, size, _PIECE_BYTES):
            table.control.report(f"Backing up {table.name}", position / size)
            file.write(mapping.read(position, min(_PIECE_BYTES, size - position)))
    sync_path(path)
