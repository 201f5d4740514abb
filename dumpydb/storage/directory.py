"""A database's directory: recognising it, creating it and syncing it."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

from dumpydb.errors import CorruptionError, OperationalError
from dumpydb.storage.blobs import NO_BLOB, key_of, seal
from dumpydb.storage.catalog import USUAL_FORMAT, Root
from dumpydb.storage.file_names import DATA_FILE, NEXT_DATA_FILE, READERS_FILE, WRITER_LOCK
from dumpydb.storage.lmdb_file.environment import FORMAT_KEY, format_marker, write_new_file
from dumpydb.storage.locks import WriterLock
from dumpydb.system.disk import sync_path


def prepare(path: Path, may_create: bool, durable: bool, timeout: float) -> None:
    """Creates a database at `path` if there is none; raises if it may not, or `path` is in use.

    Only a missing or empty directory can become a database.
    """
    if (path / DATA_FILE).exists():
        return
    if path.exists() and not path.is_dir():
        raise CorruptionError(f"{path} is a file, not a DumpyDB database, which is a directory.")
    names = set(os.listdir(path)) if path.exists() else set()
    if DATA_FILE in names or (path / DATA_FILE).exists():
        return
    others = names - {WRITER_LOCK, NEXT_DATA_FILE}
    if READERS_FILE in others or any(name.endswith(".series") for name in others):
        raise CorruptionError(f"The database {path} is damaged: its file {DATA_FILE} is missing.")
    if others:
        raise OperationalError(
            f"{path} is not a DumpyDB database: it holds other files. Name an empty directory."
        )
    if not may_create:
        raise OperationalError(
            f"There is no database at {path}, and a read-only one is not created."
        )
    path.mkdir(exist_ok=True)
    lock = WriterLock(path)
    try:
        lock.acquire(lock, max(timeout, 5), poll=lambda: None)
        if not (path / DATA_FILE).exists():
            _create(path, durable)
    finally:
        lock.release(lock)  # a child forked meanwhile would otherwise keep it
        lock.close()


def _create(path: Path, durable: bool) -> None:
    """Writes the data.mdb of an empty database under a draft's name, and renames it into place."""
    draft = path / NEXT_DATA_FILE
    draft.unlink(missing_ok=True)
    items = [
        (key_of(NO_BLOB), seal(NO_BLOB, Root.empty(os.urandom(6).hex()).stored)),
        (FORMAT_KEY, format_marker(USUAL_FORMAT)),
    ]
    write_new_file(draft, items, 0)
    if durable:
        sync_path(draft)
    draft.rename(path / DATA_FILE)
    if durable:
        sync_entries(path)


def sync_entries(path: Path) -> None:
    """Syncs a directory and its parent, so that its files' names and its own are durable."""
    sync_path(path)
    with contextlib.suppress(PermissionError):  # a parent that may be entered but not read
        sync_path(path.parent)


def is_writable(path: Path) -> bool:
    """Returns whether this user may write to a database's directory, data.mdb and lock files."""
    files = [path / name for name in (DATA_FILE, READERS_FILE, WRITER_LOCK)]
    effective = os.access in os.supports_effective_ids
    # In this order, since another process may be creating the lock files just now.
    return all(
        not each.exists() or os.access(each, os.W_OK, effective_ids=effective)
        for each in (path, *files)
    )


def identity(path: Path) -> tuple[int, int] | None:
    """Returns the device and inode of a database's data.mdb, or None if there is none.

    They tell one database from another, whatever their paths.
    """
    try:
        status = os.stat(f"{path}/{DATA_FILE}")
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_dev, status.st_ino
