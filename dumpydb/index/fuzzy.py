"""Chooses the entries that a neighbouring leaf lists too: section 6 of Wang et al., "Dumpy", 2023.

This is Dumpy-Fuzzy. Suppose that a node splits a segment at 0, and an entry's mean there is 0.02. A
query whose mean is -0.02 goes to the other child, and would miss the entry unless it is copied.
"""

from __future__ import annotations

import numpy as np

from dumpydb.common.model import Array
from dumpydb.index.options import IndexOptions
from dumpydb.index.symbols import midpoints
from dumpydb.index.tree import Tree

_WORDS_AT_A_TIME = 2**18


def choose_copies(tree: Tree, words: Array, options: IndexOptions) -> tuple[Array, Array]:
    """Returns the positions in `words` to copy, and the leaf that gets each copy.

    They are sorted by leaf, and then nearest first. A leaf takes no more than it has room for, so
    copies never cause a split.
    """
    found = [(np.empty(0, np.uint32), np.empty(0, np.int32), np.empty(0, np.float32))]
    for first in range(0, len(words) if options.makes_copies else 0, _WORDS_AT_A_TIME):
        targets, gaps = tree.router.fuzzy_targets(
            words[first : first + _WORDS_AT_A_TIME],
            midpoints(options.bits),
            options.fuzzy,
            options.max_copies,
        )
        near = targets >= 0
        found.append(((first + near.nonzero()[0]).astype(np.uint32), targets[near], gaps[near]))
    positions, leaves, gaps = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort((gaps, leaves))
    positions, leaves = positions[order], leaves[order]
    rank = np.arange(len(leaves)) - leaves.searchsorted(leaves)
    fits = rank < options.leaf_size - tree.nodes["size"][leaves]
    return positions[fits], leaves[fits]
