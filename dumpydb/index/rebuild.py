"""Rebuilds one subtree: the slow part from a snapshot, then a short swap under the writer's lock.

As in section 5.6 of Wang et al., "Dumpy", SIGMOD 2023, a node is rebuilt when its split no longer
suits its size. With leaves of 10,000, a node of 30,000 entries may split on one or two segments.
Once it has grown to 300,000, the paper's Equation 3 asks for four or five.
"""

from __future__ import annotations

import numpy as np

from dumpydb.index.editor import Editor
from dumpydb.index.leaves import LeafWriter
from dumpydb.index.maintain import with_tree
from dumpydb.index.split import grow
from dumpydb.index.stored import StoredIndex
from dumpydb.index.tree import MAIN
from dumpydb.kernels.binding import Buffer
from dumpydb.storage.blobs import BlobWriter
from dumpydb.storage.catalog import IndexRecord

_MUCH_CHANGED = 1.5  # a fresh subtree can be outside Equation 3's range too
_FEW_LEAVES = 8


def subtree_to_rebuild(index: StoredIndex) -> int | None:
    """Returns the topmost node whose subtree needs rebuilding, or None.

    That is one whose split no longer suits its size, or whose leaves have half emptied.
    """
    tree, options = index.tree, index.options
    if options.split != "adaptive":
        return None
    nodes, leaves = tree.nodes, tree.totals(1, tree.levels())
    size, built = nodes["size"], nodes["built_size"]
    changed = (size > _MUCH_CHANGED * built) | (built > _MUCH_CHANGED * size)
    changed[0] &= options.root != "full"
    thinned = (leaves * built > 1.3 * nodes["built_leaves"] * size) & (leaves >= _FEW_LEAVES)
    thinned &= size < 0.5 * leaves * options.leaf_size
    for node in np.flatnonzero((nodes["split"] != 0) & (changed | thinned)).tolist():
        available = int((nodes["low"][node] < nodes["high"][node]).sum())
        allowed = options.plan_sizes(int(size[node]), available)
        if thinned[node] or int(nodes["split"][node]).bit_count() not in allowed:
            return node
    return None


class Rebuild:
    """A subtree grown afresh from a snapshot, which `swap_in` puts in place of the old one.

    Until then its runs wait in memory or, past the limit, in a temporary file.
    """

    def __init__(self, index: StoredIndex, node: int) -> None:
        import tempfile

        control, tree = index.table.control, index.tree
        self._record = index.record
        self._region = tree.region(node)
        self._spool = tempfile.SpooledTemporaryFile(  # noqa: SIM115
            control.buffer_bytes, dir=str(index.table.state.files.directory)
        )
        self._run_sizes: list[int] = []
        try:
            self._grow(index, node)
        except BaseException:
            self.close()
            raise

    def _grow(self, index: StoredIndex, node: int) -> None:
        """Grows a new subtree from the live entries below `node`, and spools its leaves' runs."""
        tree, size, done = index.tree, int(index.tree.nodes["size"][node]), 0
        words, entries = np.empty((size, index.model.segments), np.uint8), np.empty(size, np.uint32)
        for leaf in tree.leaves_below(node).tolist():
            index.table.control.poll()
            own = index.summaries(tree, leaf)
            if len(own) != tree.nodes["size"][leaf]:
                raise index.damage("an index has lost count of its entries")
            words[done : done + len(own)], entries[done : done + len(own)] = (
                own["word"],
                own["entry"],
            )
            done += len(own)
        self._grown = grown = grow(words, entries, self._region, index.shaping, is_root=node == 0)
        LeafWriter(index.table.control, index.model, self._put).write_from_series(
            index.source, grown.tree, grown.tree.leaves, MAIN, grown.members, np.diff(grown.offsets)
        )

    def _put(self, run: Buffer) -> int:
        """Adds a run to the spool, and returns 0 in place of the blob that `swap_in` will make."""
        self._run_sizes.append(self._spool.write(run))  # type: ignore[arg-type, unused-ignore]
        return 0

    def swap_in(self, index: StoredIndex, blobs: BlobWriter) -> IndexRecord | None:
        """Puts the new subtree into the current `index`, and returns the index's new record.

        It catches up with the writes since the snapshot. Returns None if the old subtree has gone.
        """
        if index.record.model != self._record.model:
            return None
        nodes, (low, high) = index.tree.nodes, self._region
        same = (nodes["low"] == low).all(axis=1) & (nodes["high"] == high).all(axis=1)
        found = np.flatnonzero(same & (nodes["split"] != 0))
        if len(found) == 0:
            return None
        subtree, members = self._grown
        self._spool.seek(0)
        runs = [blobs.put(self._spool.read(size)) for size in self._run_sizes]
        subtree.nodes["runs"][subtree.leaves, MAIN] = runs
        live = index.is_live(members)
        subtree.nodes["size"][subtree.leaves] = np.add.reduceat(
            live, self._grown.offsets[:-1], dtype=int
        )

        later = np.arange(self._record.entries, index.record.entries, dtype=np.uint32)
        later = later[index.is_live(later)]
        words = index.source.words(index.table.control, index.model, later)
        editor = Editor(index, blobs)
        editor.replace(int(found[0]), subtree)
        editor.insert(later[((words >= low) & (words <= high)).all(axis=1)], with_copies=False)
        return with_tree(index.record, editor, blobs)

    def close(self) -> None:
        """Discards the spooled runs."""
        self._spool.close()
