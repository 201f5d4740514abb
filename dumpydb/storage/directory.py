"""A database's directory: telling it from any other, creating it, and opening LMDB in it."""

from __future__ import annotations

import contextlib
import os
import re
from pathlib import Path

import lmdb

from dumpydb.errors import CorruptionError, OperationalError
from dumpydb.storage.blobs import NO_BLOB, key_of, seal
from dumpydb.storage.catalog import FORMAT_VERSION, Root
from dumpydb.storage.disk import sync_path
from dumpydb.storage.locks import WRITER_LOCK, WriterLock
from dumpydb.storage.structure import structural_problems

DATA_FILE = "data.mdb"
NEXT_DATA_FILE = "dumpydb.next"  # a new or compacted DATA_FILE, before it takes that name
READERS_FILE = "lock.mdb"
FORMAT_KEY = b"format"

_LMDB_0_9 = 0  # the package also bundles 1.0, whose files 0.9 cannot read
_READERS = 4096


def prepare(path: Path, may_create: bool, timeout: float) -> None:
    """Makes sure that `path` is a database's directory, by creating one if need be."""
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
            _create(path)
    finally:
        lock.release(lock)  # a child forked meanwhile would otherwise keep it
        lock.close()


def _create(path: Path) -> None:
    draft = path / NEXT_DATA_FILE
    draft.unlink(missing_ok=True)
    root = Root(database_id=os.urandom(6).hex(), next_blob=1, changes=0, tables={})
    options = {"subdir": False, "lock": False, "lib_version": _LMDB_0_9, "mode": 0o666}
    with lmdb.open(str(draft), **options) as environment, environment.begin(write=True) as write:  # type: ignore[arg-type]
        write.put(FORMAT_KEY, b"DumpyDB %d" % FORMAT_VERSION)
        write.put(key_of(NO_BLOB), seal(NO_BLOB, root.encode()))
    draft.rename(path / DATA_FILE)
    sync_entries(path)


def sync_entries(path: Path) -> None:
    """Makes the names of a directory's files durable, and its own."""
    sync_path(path)
    with contextlib.suppress(PermissionError):  # a parent that may be entered but not read
        sync_path(path.parent)


def is_writable(path: Path) -> bool:
    files = [path / name for name in (DATA_FILE, READERS_FILE, WRITER_LOCK)]
    return all(os.access(each, os.W_OK) or not each.exists() for each in (path, *files))


def open_environment(path: Path, locking: bool, durable: bool, room: int) -> lmdb.Environment:
    """Opens LMDB, having made sure that its file is whole, ours and of a format we read.

    `room` is the size that the file should be able to reach.
    """
    size = (path / DATA_FILE).stat().st_size
    if size == 0:
        raise CorruptionError(f"The database {path} is damaged: its file {DATA_FILE} is empty.")
    if locking and not (path / WRITER_LOCK).exists():
        # Perhaps another program's: look without leaving a lock file behind.
        open_environment(path, locking=False, durable=durable, room=room).close()
    environment = _open_with_largest_map(path, size, room, locking, durable)
    try:
        page_size = environment.stat()["psize"]
        with environment.begin() as read:
            for problem in structural_problems(path / DATA_FILE, page_size, thorough=False):
                raise CorruptionError(f"The database {path} is damaged or truncated: {problem}.")
            _check_format(path, read.get(FORMAT_KEY))
        if locking:
            environment.reader_check()
    except BaseException:
        environment.close()
        raise
    return environment


def _open_with_largest_map(
    path: Path, size: int, room: int, locking: bool, durable: bool
) -> lmdb.Environment:
    """One map for good, since remapping would move every blob; less where addresses are capped."""
    import resource

    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    map_size = max(room if limit == resource.RLIM_INFINITY else min(room, limit // 8), 2 * size)
    while True:
        try:
            return lmdb.open(
                str(path),
                map_size=map_size // 2**16 * 2**16,
                readonly=not locking,
                lock=locking,
                sync=durable,
                create=False,
                mode=0o666,
                max_readers=_READERS,
                max_spare_txns=0,  # a forked child would free a spare one's slot
                lib_version=_LMDB_0_9,
            )
        except lmdb.MemoryError:
            map_size //= 4
            if map_size < max(size, 2**20):
                raise
        except (lmdb.InvalidError, lmdb.VersionMismatchError, lmdb.InvalidParameterError):
            raise CorruptionError(
                f"{path} is damaged, or is not a DumpyDB database: {DATA_FILE} has no valid header."
            ) from None


def _check_format(path: Path, marker: bytes | None) -> None:
    found = re.fullmatch(rb"DumpyDB ([1-9]\d{0,8})", marker or b"")
    if found is None:
        raise CorruptionError(f"{path} is not a DumpyDB database, or its format marker is damaged.")
    if int(found[1]) > FORMAT_VERSION:
        raise OperationalError(
            f"The database {path} has the newer format version {int(found[1])}, and this DumpyDB "
            f"reads up to {FORMAT_VERSION}. Upgrade DumpyDB to open it."
        )
