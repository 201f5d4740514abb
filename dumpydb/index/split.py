"""Grows a tree by splitting and packing: Algorithms 2 and 3 of Wang et al., "Dumpy", SIGMOD 2023.

A node with too many entries splits by a *plan*, a bit mask of segments, chosen for high variance
and evenly filled children. An entry's *child key* (`sid`) is the next bit of each of them. Small
children then share *packs*, within which the keys differ in only a few, *demoted*, bits.

For example, with a leaf size of 100, a plan of two segments gives the keys 00, 01, 10 and 11 to
150, 90, 30 and 40 entries. The first child splits again, the second is a leaf, and the last two
make the pack 1*, with one bit demoted.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from dumpydb.common.control import Control
from dumpydb.common.model import Array
from dumpydb.common.ranges import offsets_of, spread
from dumpydb.index.options import IndexOptions
from dumpydb.index.symbols import breakpoints, midpoints
from dumpydb.index.tree import ROUTE, Tree, child_regions, node_type
from dumpydb.kernels.tree_shape import Region, best_split, pack, partition

_BALANCING_SAMPLE = 2**16


class Grown(NamedTuple):
    """A new subtree, and the entries of its leaves."""

    tree: Tree  # settled, but its leaves have no runs yet
    members: Array  # of the first leaf, then of the second, and so on

    @property
    def offsets(self) -> Array:
        """Where each leaf's entries start in `members`, and where the last leaf's end."""
        return offsets_of(self.tree.leaf_sizes)


class Shaping(NamedTuple):
    """The settings that decide how a subtree is split and packed."""

    options: IndexOptions
    capacity: int  # of a pack: less than a leaf's in a table that is often written to
    control: Control


def grow(words: Array, numbers: Array, region: Region, shaping: Shaping, is_root: bool) -> Grown:
    """Returns a subtree over `region` for the entries `numbers`, whose SAX words are `words`.

    It reorders both arrays in place.
    """
    options = shaping.options
    tree = Tree(np.zeros(1, node_type(options.segments)), np.empty(0, ROUTE))
    tree.nodes["parent"], tree.nodes["size"] = -1, len(words)
    tree.nodes["low"], tree.nodes["high"] = region
    placed: list[Array] = []  # rows of (leaf, start, size)
    waiting = deque([(0, 0, len(words))])
    while waiting:
        shaping.control.poll()
        node, start, size = waiting.popleft()
        own = words[start : start + size]
        if size <= options.leaf_size or _all_alike(own):
            placed.append(np.array([[node, start, size]]))
            continue
        region = tree.region(node)
        plan = _choose_plan(own, region, options, is_root and node == 0)
        sids, sizes = partition(own, numbers[start : start + size], plan, region)
        tree.nodes["split"][node] = plan
        children = _add_children(tree, node, sids, sizes, shaping)
        slots = np.column_stack([children, start + offsets_of(sizes)[:-1], sizes])
        placed.append(slots[sizes <= options.leaf_size])
        waiting.extend(map(tuple, slots[sizes > options.leaf_size].tolist()))
    tree = tree.settled()
    tree.nodes["built_size"] = tree.nodes["size"]
    tree.nodes["built_leaves"] = tree.totals(1, tree.levels())
    ranges = np.concatenate(placed)
    _, starts, sizes = ranges[ranges[:, 0].argsort(kind="stable")].T
    return Grown(tree, numbers[spread(starts, sizes)])


def _all_alike(words: Array) -> bool:
    """Returns whether all the SAX words are equal, so that no split can separate them."""
    return bool((words[-1] == words[0]).all() and (words.min(axis=0) == words.max(axis=0)).all())


def _choose_plan(words: Array, region: Region, options: IndexOptions, is_root: bool) -> int:
    """Returns the segments on which to split a node with these words, as a bit mask."""
    available = np.flatnonzero(region.low < region.high)
    if options.split == "full" or (is_root and options.root == "full"):
        return sum(1 << segment for segment in available.tolist())
    if options.split == "binary":
        return 1 << _most_balanced(words, region, available, options.bits)
    sizes = options.plan_sizes(len(words), len(available))
    centres = midpoints(options.bits)
    return best_split(words, region, centres, options.leaf_size, options.alpha, sizes)[0]


def _most_balanced(words: Array, region: Region, available: Array, bits: int) -> int:
    """Returns the segment for a binary split, by the rule of iSAX 2.0.

    That is the one whose next breakpoint is nearest to the words' mean, if possible among those
    within three standard deviations of it.
    """
    values = midpoints(bits)[words[:: len(words) // _BALANCING_SAMPLE + 1, available]]
    cuts = breakpoints(bits)[(region.low[available].astype(int) + region.high[available]) // 2]
    gaps = np.abs(values.mean(axis=0) - cuts)
    return int(available[np.lexsort((gaps, gaps > 3 * values.std(axis=0)))[0]])


def pack_nodes(
    sids: Array, demoted: Array, sizes: Array, plan: int, shaping: Shaping, seeds: int | None = None
) -> Array:
    """Groups small sibling nodes into packs, and returns each node's group, numbered from 0.

    A large node is a group by itself. The first `seeds` nodes are packs already; without `seeds`,
    the largest of the small nodes start the packs.
    """
    options = shaping.options
    small = np.flatnonzero(sizes < options.pack_below * options.leaf_size)
    fixed = 0 if seeds is None else int(small.searchsorted(seeds))
    small[fixed:] = small[fixed:][np.argsort(-sizes[small[fixed:]], kind="stable")]
    if seeds is None:
        fixed = int(sizes[small].sum()) // options.leaf_size
    packs = np.arange(len(sids))
    packs[small] = len(sids) + pack(
        sids[small],
        demoted[small],
        sizes[small],
        fixed,
        shaping.capacity,
        options.max_demoted(plan),
    )
    return np.unique(packs, return_inverse=True)[1]


def _add_children(tree: Tree, node: int, sids: Array, sizes: Array, shaping: Shaping) -> Array:
    """Adds the children of a split node, packing the small ones; returns each key's child."""
    plan = int(tree.nodes["split"][node])
    packs = pack_nodes(sids, np.zeros_like(sids), sizes, plan, shaping)
    added = tree.add_nodes(node, int(packs.max()) + 1)
    tree.nodes["size"][added] = np.bincount(packs, sizes)
    tree.add_routes(added[packs], sids)
    fit_regions(tree, node, added[packs], sids)
    return added[packs]


def fit_regions(tree: Tree, parent: int, children: Array, sids: Array) -> None:
    """Gives each of `children` the smallest region that covers its child keys.

    Key `sids[i]` leads to `children[i]`, and all the keys of those children must be given.
    """
    order = children.argsort(kind="stable")
    distinct, first = np.unique(children[order], return_index=True)
    low, high = child_regions(tree.region(parent), int(tree.nodes["split"][parent]), sids[order])
    tree.nodes["low"][distinct] = np.minimum.reduceat(low, first)
    tree.nodes["high"][distinct] = np.maximum.reduceat(high, first)
