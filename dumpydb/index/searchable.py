"""An index made ready for C, with its leaves fetched as queries first need them."""

from __future__ import annotations

import numpy as np

from dumpydb.common.model import Array
from dumpydb.index.stored import StoredIndex
from dumpydb.index.tree import MAIN
from dumpydb.kernels.binding import address_of
from dumpydb.kernels.search import Index
from dumpydb.storage.tables.state import PerModel


class Searchable:
    """An index in the form that C searches, with the addresses of the runs loaded so far.

    Every snapshot with this tree shares it, since a run keeps its address while its blob lives.
    """

    def __init__(self, index: StoredIndex, previous: Searchable | None) -> None:
        tree, model, source = index.tree, index.model, index.source
        if (
            max(model.segments, len(model.mean)) > source.samples
            or not index.record.entries <= index.summarised <= source.count
        ):
            raise index.damage("an index does not fit its rows")
        leaves, sides = tree.nodes[tree.leaves], index.side_runs
        self.version = _version_of(index)

        def with_sides(of_leaves: Array, of_sides: Array) -> Array:
            """Returns a field of the leaves' runs, with a row added for each side run."""
            as_leaves = np.zeros((len(sides), of_leaves.shape[1]), of_leaves.dtype)
            as_leaves[:, MAIN] = of_sides
            return np.concatenate([of_leaves, as_leaves])

        counts, boxes = (
            with_sides(leaves["counts"], sides["count"]),
            np.append(leaves["box"], sides["box"]),
        )
        self.kernel = Index(model, tree.router, boxes, counts, len(sides), index.summarised)
        self._blobs = with_sides(leaves["runs"], sides["run"]).ravel()
        self._counts = counts.ravel()
        self._held: dict[int, memoryview] = {}
        if previous is not None and previous._held:
            known = dict(previous._held)
            for run in np.flatnonzero(np.isin(self._blobs, np.fromiter(known, np.uint64))).tolist():
                self._hold(run, known[int(self._blobs[run])])

    def _hold(self, run: int, payload: memoryview) -> None:
        """Gives C the address of a run's bytes, and keeps them alive."""
        payload = self._held.setdefault(int(self._blobs[run]), payload)
        self.kernel.addresses[run] = address_of(payload)

    def load(self, index: StoredIndex, run: int) -> None:
        """Reads the run at position `run` from its blob, and gives C its address."""
        self._hold(run, index.run(int(self._blobs[run]), int(self._counts[run])))


def _version_of(index: StoredIndex) -> tuple[int, ...]:
    """Returns a key that changes whenever the index's Searchable must be made again."""
    record = index.record
    return record.tree, record.entries, record.side_runs, index.table.record.superseded_bytes


_SEARCHABLE = PerModel[Searchable]()


def searchable(index: StoredIndex) -> Searchable:
    """Returns the index's Searchable: the cached one if it is current, or else a new one."""
    found = _SEARCHABLE.get(index.table, index.record)
    if found is None or found.version != _version_of(index):
        found = Searchable(index, found)
        _SEARCHABLE.set(index.table, index.record, found)
    return found
