"""lock.mdb, where LMDB lists its readers and keeps its own locks."""

from __future__ import annotations

import contextlib
import errno
import os
import re
import struct
from pathlib import Path

from dumpydb.storage.file_names import DATA_FILE, READERS_FILE
from dumpydb.storage.lmdb_file.page_check import newest_commit
from dumpydb.system.disk import open_or_create

MAX_READERS = 4096
_SIZE = 64 * (2 + MAX_READERS)  # two cache lines of locks, then one for each reader

# Where the locks are named semaphores, as on macOS, LMDB's MDB_txninfo has these places.
_NEWEST_COMMIT_AT, _WRITER_NAME_AT, _NAME_BYTES = 40, 64, 32


class ReaderTable:
    """An open descriptor of lock.mdb, for allocating it and for mending it after a crash.

    Close it only after the environment: closing any descriptor drops the process's locks.
    """

    _descriptor = -1

    def __init__(self, database: Path) -> None:
        self._data_file = database / DATA_FILE
        self._descriptor = open_or_create(database / READERS_FILE, os.O_RDWR, self._data_file)

    def allocate(self) -> None:
        """Allocates the whole file on the disk.

        LMDB leaves it sparse and writes through a map, so a full disk would be SIGBUS.
        """
        size = os.fstat(self._descriptor).st_size
        if hasattr(os, "posix_fallocate"):
            try:
                return os.posix_fallocate(self._descriptor, 0, max(size, _SIZE))
            except OSError as error:
                if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS):
                    raise
        if size < _SIZE:
            # By appending, which cannot overwrite what another process has just put there.
            with open(f"{self._data_file.parent}/{READERS_FILE}", "ab") as file:
                file.write(bytes(_SIZE - size))

    def recover_from_dead_writer(self) -> None:
        """Where LMDB locks with semaphores, frees the writer's, and announces the last commit.

        A process that is killed while it commits leaves the semaphore taken, and may not have
        announced the commit. LMDB mends that by itself only for a robust mutex. The caller holds
        the writer's lock.
        """
        name = os.pread(self._descriptor, _NAME_BYTES, _WRITER_NAME_AT).partition(b"\0")[0]
        if re.fullmatch(rb"/MDBw.{9,10}", name):
            commit = struct.pack("=Q", newest_commit(self._data_file))
            if os.pread(self._descriptor, len(commit), _NEWEST_COMMIT_AT) != commit:
                os.pwrite(self._descriptor, commit, _NEWEST_COMMIT_AT)
            _free_semaphore(name)

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, -1
        if descriptor >= 0:
            with contextlib.suppress(OSError):
                os.close(descriptor)

    __del__ = close


def _free_semaphore(name: bytes) -> None:
    """Leaves the named POSIX semaphore free, whether or not it was taken."""
    import ctypes

    system = ctypes.CDLL(None, use_errno=True)
    system.sem_open.restype = ctypes.c_void_p
    semaphore = ctypes.c_void_p(system.sem_open(name, 0))
    if semaphore.value in (None, ctypes.c_void_p(-1).value):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    try:
        system.sem_trywait(semaphore)  # so that it is taken, whether or not it was
    finally:
        system.sem_post(semaphore)
        system.sem_close(semaphore)
