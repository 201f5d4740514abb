"""How many addresses to reserve for LMDB's file.

Remapping would move every blob, so it can happen only while the process has no statement running
on the database. Addresses are usually free, and one huge map then serves for good. Where they are
capped, a database gets more as it grows, so that many small ones fit.
"""

from __future__ import annotations

import contextlib
import os
import resource
from pathlib import Path

from dumpydb.storage.file_names import DATA_FILE

_MOST, _LEAST = 2**40, 2**32
_DATABASES_TO_HALVE = 16  # 128 of the largest maps would take all of a process's addresses
_INDEX_TO_SERIES = 10  # the largest index, one for patterns, takes about eight times its series
_GROWTH = 4


class MapSize:
    """Decides the size of one database's LMDB map, and when it should grow."""

    def __init__(self, database: Path, others: int) -> None:
        """`others` is the number of databases that the process has open already."""
        self._database = database
        self._others = others
        self._needed = 0  # as shown by a write that did not fit
        self._written = 0  # since the files were last measured
        self._chosen = 0

    def choose(self) -> int:
        """Returns the size with which to open LMDB now, and remembers it."""
        self._chosen = self._wanted()
        return self._chosen

    def _wanted(self) -> int:
        """Measures the files, and returns the size of map that suits them and the process."""
        self._written = 0
        size = (self._database / DATA_FILE).stat().st_size
        cap, _ = resource.getrlimit(resource.RLIMIT_AS)
        room = max(_MOST >> self._others // _DATABASES_TO_HALVE, _LEAST)
        if cap != resource.RLIM_INFINITY:
            expected = _GROWTH * size + _INDEX_TO_SERIES * self._series_bytes()
            room = min(room, cap // 8, max(cap // 8 >> 2 * self._others, cap // 256, expected))
        return max(room, 2 * size, self._needed)

    def _series_bytes(self) -> int:
        """Returns the total size of the database's series files."""
        total = 0
        with os.scandir(self._database) as entries:
            for entry in entries:
                with contextlib.suppress(FileNotFoundError):
                    total += entry.stat().st_size if entry.name.endswith(".series") else 0
        return total

    def note_written(self, size: int) -> None:
        """Counts bytes written, so that `should_grow` knows when to measure the files again."""
        self._written += size

    def note_full(self, size_of_write: int) -> None:
        """Notes that a write did not fit in the map, so that the next map is large enough."""
        self._needed = max(_GROWTH * self._chosen, self._chosen + 2 * size_of_write)

    def should_grow(self) -> bool:
        """Returns whether LMDB should be reopened with a larger map."""
        if self._needed > self._chosen:
            return True
        is_due = self._written > self._chosen // (8 * _INDEX_TO_SERIES)
        return is_due and self._wanted() > 1.25 * self._chosen
