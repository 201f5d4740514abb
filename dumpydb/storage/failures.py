"""Turns the failures of the disk and of LMDB into DumpyDB's errors."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

import lmdb

from dumpydb.errors import CorruptionError, Error, OperationalError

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
    """Returns the CorruptionError or OperationalError for a failure to `action` the `path`."""
    if isinstance(error, _DAMAGE):
        return CorruptionError(f"The database {path} is damaged: {error}.")
    if isinstance(error, lmdb.MapFullError):
        return OperationalError(
            f"Cannot {action} {path}: it has outgrown the addresses reserved for it. More are "
            "reserved as soon as this process's transactions on it have ended, so try again."
        )
    cause = error.strerror if isinstance(error, OSError) else getattr(error, "reason", None)
    if isinstance(error, lmdb.Error) and not getattr(error, "code", 0):
        cause = None  # py-lmdb's own complaint, whose reason would read "Success"
    return OperationalError(f"Cannot {action} {path}: {cause or error}.")


@contextlib.contextmanager
def disk_errors(action: str, path: Path) -> Iterator[None]:
    """Raises any OSError or LMDB error of the block as the error that `disk_error` gives."""
    try:
        yield
    except (OSError, lmdb.Error) as error:
        raise disk_error(error, action, path) from None
