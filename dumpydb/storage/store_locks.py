"""The file locks by which one process's Store keeps out of the way of other processes."""

from __future__ import annotations

import os
from pathlib import Path

from dumpydb.storage.file_names import WRITER_LOCK
from dumpydb.storage.locks import SharedLock, WriterLock

_LEAST_SECONDS_TO_OPEN = 5.0  # however short the timeout, since another process may be in VACUUM


class StoreLocks:
    """The three file locks of an open database. A sealed database takes none.

    - The directory's lock comes first, and is shared while the store is open. `Store.shrink` takes
      it exclusively, to be sure that no other process has data.mdb open.
    - `writer`, the writer's lock, is held exclusively for the length of a write transaction.
    - `read_only` is a shared lock on that same file, and so blocks writers. A process that cannot
      register its snapshots in `lock.mdb` holds it while it has one.

    The locks are opened and closed under the store's `mutex`. Only the holder of the writer's lock
    begins and ends exclusive access.
    """

    def __init__(self, database: Path, timeout: float) -> None:
        self._database = database
        self._timeout = timeout
        self._directory: SharedLock | None = None
        self._wants_exclusive = False  # from `try_exclusive_access` to `end_exclusive_access`
        self.writer: WriterLock | None = None
        self.read_only: SharedLock | None = None

    def share_directory(self) -> None:
        """Takes the directory's lock in shared mode, unless this process wants it exclusively."""
        if not self._wants_exclusive:
            self._directory = self._directory or SharedLock(self._database, self._database)
            self._directory.share(max(self._timeout, _LEAST_SECONDS_TO_OPEN))

    def try_exclusive_access(self) -> bool:
        """Tries to lock the directory exclusively, and returns whether no other process has it.

        Call `end_exclusive_access` afterwards in either case.
        """
        assert self._directory is not None
        self._wants_exclusive = True
        return self._directory.try_to_be_alone()

    def end_exclusive_access(self) -> None:
        """Shares the directory's lock again, if need be, so that other processes can open it."""
        if self._wants_exclusive and self._directory is not None:
            self._directory.share(self._timeout)
        self._wants_exclusive = False

    def open_writer_lock(self) -> None:
        """Opens the file of the writer's lock, creating it if need be, without locking it."""
        self.writer = self.writer or WriterLock(self._database)

    @property
    def is_writing(self) -> bool:
        """Whether some thread of this process holds the writer's lock."""
        return self.writer is not None and self.writer.is_held

    @property
    def can_block_writers(self) -> bool:
        """Whether the file of the writer's lock exists, and this user may read it."""
        return os.access(self._database / WRITER_LOCK, os.R_OK)

    def block_writers(self) -> None:
        """Takes the `read_only` lock, opening it if need be, once no writer is at work."""
        self.read_only = self.read_only or SharedLock(self._database / WRITER_LOCK, self._database)
        self.read_only.share(self._timeout)

    def close_read_only(self) -> None:
        """Closes the open `read_only` lock, once this process has become able to write."""
        assert self.read_only is not None
        self.read_only.close()
        self.read_only = None

    def close(self) -> None:
        """Closes all the locks' files. A forked parent keeps the locks that it holds."""
        locks = self.writer, self.read_only, self._directory
        self.writer = self.read_only = self._directory = None
        for lock in filter(None, locks):
            lock.close()

    def after_fork_in_child(self) -> None:
        """Forgets the parent's exclusive access, so that the child shares the directory's lock."""
        self._wants_exclusive = False
