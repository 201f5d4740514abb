"""CHECK, for one index."""

from __future__ import annotations

import numpy as np

from dumpydb.index.stored import StoredIndex
from dumpydb.index.tree import COPIES
from dumpydb.kernels.summaries import STAGE
from dumpydb.storage.tables.bitmap import live_rows


def verify_index(index: StoredIndex) -> None:
    """Checks an index against its table's series; raises CorruptionError at the first problem."""
    tree, source, control = index.tree, index.source, index.table.control
    listed = np.zeros(index.summarised, np.uint8)
    copies = np.zeros(index.record.entries, np.uint8)

    def require(holds: object, problem: str) -> None:
        if not holds:
            raise index.damage(f"in its index, {problem}")

    require(
        index.record.entries <= index.summarised <= source.count, "there are more entries than rows"
    )
    for leaf in tree.leaves.tolist():
        control.poll()
        node, own = tree.nodes[leaf], index.summaries(tree, leaf)
        copied = index.summaries(tree, leaf, [COPIES])["entry"]
        entries, words, box = own["entry"], own["word"], node["box"]
        require((np.append(entries, copied) < index.record.entries).all(), "an entry has no row")
        require(len(own) == node["size"], "a leaf has lost count of its entries")
        require((tree.router.route(words)[0] == leaf).all(), "an entry is in the wrong leaf")
        require((source.words(control, index.model, entries) == words).all(), "a SAX word is wrong")
        sketches = own["codes"][:, : len(box["sketch"]["low"])]
        for values, bounds in ((words, node), (words, box["word"]), (sketches, box["sketch"])):
            inside = (values >= bounds["low"]) & (values <= bounds["high"])
            require(inside.all(), "an entry lies outside its leaf's bounds")
        fits = len(own) + len(copied) <= index.options.leaf_size
        require(fits or (len(copied) == 0 and (words == words[0]).all()), "a leaf is too full")
        np.add.at(listed, entries, 1)
        np.add.at(copies, copied, 1)
    for blob, count, end, box in index.side_runs.tolist():
        control.poll()
        own = index.live_summaries([(blob, count)])
        entries, words = own["entry"], own["word"]
        require(
            ((entries >= index.record.entries) & (entries < min(end, len(listed)))).all(),
            "an entry has no row",
        )
        require((source.words(control, index.model, entries) == words).all(), "a SAX word is wrong")
        for values, (low, high, _) in zip((own["codes"][:, :STAGE], words), box, strict=True):
            require(
                ((values >= low) & (values <= high)).all(), "an entry lies outside its run's bounds"
            )
        np.add.at(listed, entries, 1)
    expected = source.entries_of(live_rows(index.table))
    expected = expected[expected < len(listed)]
    require((listed[expected] == 1).all(), "a row is missing or listed twice")
    require(copies.max(initial=0) <= index.options.max_copies, "a row has too many copies")
