"""Durable writes, and the errors that the disk gives."""

from __future__ import annotations

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import lmdb

from dumpydb.errors import CorruptionError, Error, OperationalError
from dumpydb.kernels.binding import Buffer

_DAMAGE = (
    lmdb.CorruptedError,
    lmdb.InvalidError,
    lmdb.PageNotFoundError,
    lmdb.VersionMismatchError,
    lmdb.CursorFullError,
    lmdb.IncompatibleError,
    lmdb.BadTxnError,
)


def disk_error(error: OSError | lmdb.Error, action: str, path: Path) -> Error:
    if isinstance(error, _DAMAGE):
        return CorruptionError(f"The database {path} is damaged: {error}.")
    if isinstance(error, lmdb.MapFullError):
        return OperationalError(f"Cannot {action} {path}: it has outgrown its address space.")
    cause = error.strerror if isinstance(error, OSError) else error
    return OperationalError(f"Cannot {action} {path}: {cause or error}.")


@contextlib.contextmanager
def disk_errors(action: str, path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, lmdb.Error) as error:
        raise disk_error(error, action, path) from None


def write_at(descriptor: int, data: Buffer, position: int) -> None:
    left = memoryview(data).cast("B")  # type: ignore[arg-type, unused-ignore]
    while left:
        written = os.pwrite(descriptor, left, position)
        left, position = left[written:], position + written


def sync_data(descriptor: int) -> None:
    if sys.platform == "darwin":
        import fcntl

        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    else:
        os.fdatasync(descriptor)


def sync_path(path: Path) -> None:
    """Syncs a file, or the entries of a directory."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some file systems cannot sync a directory
            raise
    finally:
        os.close(descriptor)
