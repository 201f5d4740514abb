"""CHECK, for one index."""

from __future__ import annotations

import numpy as np

from dumpydb.common.model import Array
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
        """Raises the CorruptionError for `problem`, unless `holds` is true."""
        if not holds:
            raise index.damage(f"in its index, {problem}")

    def check_and_count(summaries: Array, box: Array, owner: str) -> None:
        """Checks a leaf's or side run's SAX words and box, and counts its entries as listed."""
        entries, words = summaries["entry"], summaries["word"]
        require((source.words(control, index.model, entries) == words).all(), "a SAX word is wrong")
        require(
            _are_inside(words, box["word"])
            and _are_inside(summaries["codes"][:, :STAGE], box["sketch"]),
            f"an entry lies outside its {owner}'s bounds",
        )
        np.add.at(listed, entries, 1)

    require(
        index.record.entries <= index.summarised <= source.count, "there are more entries than rows"
    )
    for leaf in tree.leaves.tolist():
        control.poll()
        node, own = tree.nodes[leaf], index.summaries(tree, leaf)
        copied, words = index.summaries(tree, leaf, [COPIES])["entry"], own["word"]
        require(
            (np.append(own["entry"], copied) < index.record.entries).all(), "an entry has no row"
        )
        require(len(own) == node["size"], "a leaf has lost count of its entries")
        require((tree.router.route(words)[0] == leaf).all(), "an entry is in the wrong leaf")
        check_and_count(own, node["box"], "leaf")
        require(_are_inside(words, node), "an entry lies outside its leaf's bounds")
        fits = len(own) + len(copied) <= index.options.leaf_size
        require(fits or (len(copied) == 0 and (words == words[0]).all()), "a leaf is too full")
        np.add.at(copies, copied, 1)
    for side in index.side_runs:
        control.poll()
        own = index.live_summaries([(int(side["run"]), int(side["count"]))])
        entries, end = own["entry"], min(int(side["end"]), len(listed))
        require(((entries >= index.record.entries) & (entries < end)).all(), "an entry has no row")
        check_and_count(own, side["box"], "run")
    expected = source.entries_of(live_rows(index.table))
    expected = expected[expected < len(listed)]
    require((listed[expected] == 1).all(), "a row is missing or listed twice")
    require(copies.max(initial=0) <= index.options.max_copies, "a row has too many copies")


def _are_inside(values: Array, bounds: Array) -> bool:
    """Returns whether every row of `values` lies between the bounds' `low` and `high`."""
    return bool(((values >= bounds["low"]) & (values <= bounds["high"])).all())
