"""Opens and writes whole LMDB files."""

from __future__ import annotations

import errno
import mmap
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import lmdb

from dumpydb.errors import CorruptionError, OperationalError
from dumpydb.kernels.binding import address_of
from dumpydb.kernels.mapping import number_at, prefer_huge_pages, release_pages
from dumpydb.storage.catalog import NEWEST_FORMAT
from dumpydb.storage.file_names import DATA_FILE, READERS_FILE
from dumpydb.storage.lmdb_file.page_check import Flaw, Harm, header_flaw, worst_flaw
from dumpydb.storage.lmdb_file.reader_table import MAX_READERS

FORMAT_KEY = b"format"

_LMDB_0_9 = 0  # the package also bundles 1.0, whose files 0.9 cannot read
_COMMIT_BYTES = 2**23  # of a file being written: LMDB keeps values in memory until a commit
_SMALLEST_MAP = 2**20
_SMALLEST_IN_HUGE_PAGES = 2**24
_REMEDIES = {
    Harm.NOTHING: " Nothing is lost, and VACUUM repairs it.",
    Harm.WRITING: " It can still be read. VACUUM repairs it, and BACKUP TO writes a sound copy.",
    Harm.READING: "",
}


def damage_error(database: Path, flaw: Flaw) -> CorruptionError:
    """Returns the error that reports a flaw in data.mdb, with its remedy."""
    what = "damaged or truncated" if flaw.harm is Harm.READING else "damaged"
    return CorruptionError(
        f"The database {database} is {what}: in {DATA_FILE}, {flaw.text}.{_REMEDIES[flaw.harm]}"
    )


def _open(path: Path, map_size: int, least: int, **options: Any) -> Any:
    """Opens LMDB, retrying with smaller maps, down to `least`, if `map_size` is refused.

    Emulators refuse a large map with EINVAL.
    """
    while True:
        try:
            return lmdb.open(
                os.fsencode(path),  # type: ignore[arg-type, unused-ignore]
                map_size=-(-map_size // 2**16) * 2**16,
                mode=0o666,
                lib_version=_LMDB_0_9,
                **options,
            )
        except (lmdb.MemoryError, lmdb.InvalidParameterError):
            if map_size <= max(least, _SMALLEST_MAP):
                raise
            map_size = max(map_size // 4, least)


def open_environment(database: Path, map_size: int, locking: bool, durable: bool) -> Any:
    """Opens LMDB, having made sure that its file can be read, and is ours and of a known format."""
    size = (database / DATA_FILE).stat().st_size
    if size == 0:
        raise CorruptionError(f"The database {database} is damaged: its file {DATA_FILE} is empty.")
    if flaw := header_flaw(database / DATA_FILE):
        raise CorruptionError(
            f"{database} is damaged, or is not a DumpyDB database: in {DATA_FILE}, {flaw.text}."
        )
    environment = _open(
        database,
        map_size,
        size,
        readonly=not locking,
        lock=locking,
        sync=durable,
        create=False,
        max_readers=MAX_READERS,
        max_spare_txns=0,  # a forked child would free a spare one's slot
    )
    try:
        with environment.begin(buffers=True) as read:
            if flaw := worst_flaw(database / DATA_FILE, Harm.READING):
                raise damage_error(database, flaw)
            checked_format(database, bytes(read.get(FORMAT_KEY, b"")))
            if size >= _SMALLEST_IN_HUGE_PAGES and environment.stat()["psize"] == mmap.PAGESIZE:
                prefer_huge_pages(_start_of_map(address_of(read.get(FORMAT_KEY))), size)
        if locking:
            environment.reader_check()
    except BaseException:
        environment.close()
        raise
    return environment


def release_environment_pages(environment: Any) -> None:
    """Takes LMDB's mapped pages out of the resident set. Nobody may close it meanwhile."""
    if environment.stat()["psize"] == mmap.PAGESIZE:
        with environment.begin(buffers=True) as read:
            start = _start_of_map(address_of(read.get(FORMAT_KEY)))
            sizes = environment.info()
            release_pages(start, min((sizes["last_pgno"] + 1) * mmap.PAGESIZE, sizes["map_size"]))


def _start_of_map(small_value: int) -> int:
    """Returns the address of LMDB's map, given that of a small value in it.

    LMDB does not tell, but the page around a small value begins with its own number.
    """
    page = small_value - small_value % mmap.PAGESIZE
    return page - number_at(page) * mmap.PAGESIZE


def why_locking_failed(error: OSError | lmdb.Error) -> str | None:
    """Returns why LMDB's locks could not be set up, or None if `error` is of another kind.

    Given a reason, the database may still be readable without the locks.
    """
    if isinstance(error, lmdb.LockError):
        return (
            f"a process in another container has it open under the same process id, {os.getpid()}"
            ", and LMDB cannot tell the two apart. Let the containers share one pid namespace"
        )
    if isinstance(error, lmdb.InvalidError | lmdb.VersionMismatchError):
        return f"another process has {READERS_FILE} open in a state that LMDB does not accept"
    code = error.errno if isinstance(error, OSError) else getattr(error, "code", None)
    refusals = errno.EACCES, errno.EPERM, errno.EROFS, errno.EINVAL, errno.ENODEV, errno.ENOLCK
    if code in (errno.ENOSPC, errno.EDQUOT, *refusals):
        return f"its lock files cannot be set up: {os.strerror(code)}"
    return None


def format_marker(version: int) -> bytes:
    """Returns the value under FORMAT_KEY that marks a database of this format."""
    return b"DumpyDB %d" % version


def checked_format(database: Path, marker: bytes) -> int:
    """Returns the format that `marker` names, or raises if it is damaged or too new."""
    found = re.fullmatch(rb"DumpyDB ([1-9]\d{0,8})", marker)
    if found is None:
        raise CorruptionError(
            f"{database} is not a DumpyDB database, or its format marker is damaged."
        )
    if int(found[1]) > NEWEST_FORMAT:
        raise OperationalError(
            f"The database {database} has the newer format version {int(found[1])}, and this "
            f"DumpyDB reads up to {NEWEST_FORMAT}. Upgrade DumpyDB to open it."
        )
    return int(found[1])


def write_new_file(path: Path, items: Iterable[tuple[Any, Any]], most_bytes: int) -> None:
    """Writes keys and values as a compact LMDB file, and checks it. It is not yet synced.

    LMDB's own compacting copy needs a thread and a sound list of free pages, and can copy a given
    snapshot only with py-lmdb's patches.
    """
    room = 2 * most_bytes + _SMALLEST_MAP
    with _open(path, room, most_bytes, subdir=False, lock=False, sync=False) as environment:
        items, count, has_more = iter(items), 0, True
        while has_more:
            with environment.begin(write=True) as write:
                size, has_more = 0, False
                for key, value in items:
                    if not write.put(key, value, append=True):  # out of order, and so damaged
                        count -= write.get(key) is not None
                        write.put(key, value)
                    size, count = size + len(value), count + 1
                    if has_more := size > _COMMIT_BYTES:
                        break
        is_whole = environment.stat()["entries"] == count
    if not is_whole or worst_flaw(path, Harm.NOTHING):
        raise OSError(errno.EIO, "the new file does not hold what was written to it")
