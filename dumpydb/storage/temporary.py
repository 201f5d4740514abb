"""The directory of a temporary database, which lasts until no process uses it.

Before a fork, its creator takes a shared `flock`, which the child inherits with the descriptor.
Each process closes its descriptor when it is done, and removes the directory if the lock has ended.
"""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

from dumpydb.errors import Error
from dumpydb.storage.failures import disk_errors
from dumpydb.storage.locks import SharedLock

# Those that this process is done with, but another may not be. A child that leaves by `os._exit`,
# as a multiprocessing worker does, removes nothing, so this process tries again later.
_released: set[Path] = set()


class TemporaryDirectory:
    """A new directory for a temporary database, which forked children may share."""

    def __init__(self) -> None:
        import tempfile

        with disk_errors("create a temporary database in", Path(os.environ.get("TMPDIR", "/tmp"))):
            self._path = Path(tempfile.mkdtemp(prefix="dumpydb-")).absolute()
        self._creator = os.getpid()
        self._lock: SharedLock | None = None  # a program that never forks spares the descriptor

    @property
    def database(self) -> Path:
        """The database's directory. It lies one level down, since a store locks its own."""
        return self._path / "database"

    def share(self) -> None:
        """Takes the shared lock that a forked child will inherit.

        If that fails, the directory is removed when its creator is done, whatever the child does.
        """
        if self._lock is None and self._creator == os.getpid():
            with contextlib.suppress(Error, OSError):
                lock = SharedLock(self._path, self._path)
                lock.share(0)
                self._lock = lock

    def release(self) -> None:
        """Removes the directory, now or once the other processes are done with it."""
        if self._lock is not None:
            _released.add(self._path)
            self._lock.close()
        elif self._creator == os.getpid():
            _remove(self._path)
        remove_unused_directories()


def remove_unused_directories() -> None:
    """Removes the directories that this process has released and no other holds."""
    for path in list(_released):
        if _remove_if_unused(path):
            _released.discard(path)


def _remove_if_unused(path: Path) -> bool:
    """Removes a directory if no process holds its lock, and returns whether it is gone."""
    with contextlib.suppress(OSError), contextlib.closing(SharedLock(path, path)) as lock:
        if lock.try_to_be_alone():
            _remove(path)
    return not os.path.exists(path)


def _remove(path: Path) -> None:
    """Deletes a directory with all that it holds, and ignores any failure."""
    import shutil

    shutil.rmtree(path, ignore_errors=True)
