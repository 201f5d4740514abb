"""BACKUP TO: copies one snapshot while writes go on."""

from __future__ import annotations

import os
import shutil
from pathlib import Path

from dumpydb.engine.reader import SnapshotReader
from dumpydb.engine.table import TableView
from dumpydb.errors import OperationalError
from dumpydb.storage.directory import DATA_FILE, sync_entries
from dumpydb.storage.disk import disk_errors, sync_path
from dumpydb.storage.table_records import mapped_file

_PIECE_BYTES = 2**23


def back_up(reader: SnapshotReader, target: Path) -> None:
    """The copy takes its name only when it is whole and synced."""
    with disk_errors("back up to", target):
        if os.path.lexists(target) and not (target.is_dir() and not any(target.iterdir())):
            raise OperationalError(f"{target} already exists, and a backup never overwrites.")
        reader.readable_tables()
        target = target.resolve()
        draft = target.with_name(f".{target.name[:64]}.{os.urandom(4).hex()}.partial")
        try:
            draft.mkdir()
            for key in reader.keys():  # noqa: SIM118
                _copy_series(reader.table(key), draft)
            reader.snapshot.copy_to(draft / DATA_FILE)
            sync_path(draft)
            draft.rename(target)
        except BaseException:
            shutil.rmtree(draft, ignore_errors=True)
            raise
        sync_entries(target)


def _copy_series(table: TableView, directory: Path) -> None:
    # From the mapping, since a writer may have replaced the file by now.
    mapping, size = mapped_file(table).mapping, table.record.file_bytes
    path = directory / table.state.files.path(table.record.file).name
    with open(path, "wb") as file:
        for position in range(0, size, _PIECE_BYTES):
            table.control.report(f"Backing up {table.name}", position / size)
            file.write(mapping.read(position, min(_PIECE_BYTES, size - position)))
    sync_path(path)
