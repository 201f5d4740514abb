"""What a process remembers of a database between statements."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

from dumpydb.storage.catalog import Root
from dumpydb.storage.tables.state import TableState


class _Commit(NamedTuple):
    """A commit of this process: the roots before and after, and the tables that it changes."""

    before: Root
    after: Root
    changed: Collection[str]


class TableCache:
    """The newest root that this process has seen, and the newest version of each table.

    The versions may point into LMDB's map. Following this process's own commits costs what they
    change, however many tables there are.
    """

    def __init__(self) -> None:
        self.states: dict[str, TableState] = {}
        self.root: Root | None = None
        self.format = 0
        self.lmdb_commit = -1  # at which `root` and `format` were read
        # The tables of `root`, divided by whether their files are known to be mapped.
        self.mapped: dict[str, TableState] = {}
        self.unmapped: set[str] = set()
        self._expected: _Commit | None = None

    def expect(self, before: Root, after: Root, changed: Collection[str]) -> None:
        """Notes a commit that is about to be made, so that `catch_up` need not decode its root."""
        self._expected = _Commit(before, after, changed)

    def note_mapped(self, key: str, state: TableState) -> None:
        """Notes that a table's series file is mapped, if `state` is its version in `root`."""
        if self.root is not None and self.root.tables.get(key) == state.blob:
            self.mapped[key] = state
            self.unmapped.discard(key)

    def catch_up(self, lmdb_commit: int, stored: bytes) -> None:
        """Moves to the root `stored`, and forgets the mappings of tables that changed or went."""
        old, expected = self.root, self._expected
        if old is None or stored != old.stored:
            if expected and expected.before is old and stored == expected.after.stored:
                _, root, changed = expected
            else:
                root = Root.decode(stored)
                changed = {key for key, _ in root.tables.items() ^ (old or root).tables.items()}
            self.unmapped.update(root.tables if old is None else changed)
            for key in changed:
                self.mapped.pop(key, None)
                if key not in root.tables:
                    # A cached table keeps its file mapped, and so keeps its space on the disk.
                    self.states.pop(key, None)
                    self.unmapped.discard(key)
            self.root = root
        self.lmdb_commit = lmdb_commit
