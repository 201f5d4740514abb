"""Inserts into and deletes from a tree, leaf by leaf: section 5.6 of Wang et al., "Dumpy", 2023.

A new entry is routed to its leaf by its SAX word, and joins the leaf's short *tail* run, so that
the *main* run is seldom rewritten. A leaf that overflows is split, and a pack that overflows gives
the child keys that grew leaves of their own. A subtree that shrinks becomes one leaf.

For example, with a leaf size of 100, a pack holds the child keys 00 and 01, with 60 and 30 entries.
If 20 more arrive for 01, that key moves to a new leaf of 50, and the pack keeps the 60.
"""

from __future__ import annotations

import math

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.ranges import groups, offsets_of
from dumpydb.errors import CorruptionError
from dumpydb.index.fuzzy import choose_copies
from dumpydb.index.leaves import LeafWriter
from dumpydb.index.split import fit_regions, grow, pack_nodes
from dumpydb.index.stored import StoredIndex, joined, select
from dumpydb.index.symbols import midpoints
from dumpydb.index.tree import COPIES, DETACHED, MAIN, TAIL, Tree
from dumpydb.kernels.entries import EntrySource
from dumpydb.storage.blobs import BlobWriter

# A leaf is rewritten whole, which reuses its dead slots, past either share of its main run.
_TAIL_SHARE = 1 / 8
_DEAD_SHARE = 1 / 4
_COLLAPSE_BELOW = 0.9  # of a leaf, so that a collapse is not at once split again


def _longest_tail(main: int, arriving: int) -> float:
    """Returns how many entries a leaf's tail may hold before it is merged into the main run.

    At the square root, rewriting the tail for each batch of `arriving` entries has cost as much as
    rewriting the `main` entries once.
    """
    return min(max(_TAIL_SHARE * main, math.sqrt(2 * main * arriving)), main / 2)


class Editor:
    """Edits a copy of an index's tree, writing new runs and freeing those that they replace.

    Each public method starts and ends with a settled tree, as `Tree` defines that.
    """

    def __init__(self, index: StoredIndex, blobs: BlobWriter) -> None:
        self.tree = index.tree.copy()
        self._index = index
        self._blobs = blobs
        self._options = index.options
        self._shaping = index.shaping
        self._writer = LeafWriter(index.table.control, index.model, blobs.put)
        self._staged: dict[int, dict[int, Array]] = {MAIN: {}, TAIL: {}, COPIES: {}}
        self._staged_entries = 0
        # The fuzzy copies of removed leaves, each with a word that leads near its old leaf.
        self._displaced_copies: list[tuple[Array, Array]] = []

    def insert(self, entries: Array, with_copies: bool = True) -> None:
        """Summarises these entries from their series, and adds them to the tree."""
        index, step = self._index, self._writer.entries_at_a_time
        for first in range(0, len(entries), step):
            own = entries[first : first + step]
            summaries = index.source.summaries(index.table.control, index.model, own)
            self.insert_summaries(summaries, with_copies)

    def insert_summaries(self, summaries: Array, with_copies: bool = True) -> None:
        """Adds summarised entries to their leaves, and splits or repacks what overflows.

        With `with_copies`, a fuzzy index also copies them to neighbouring leaves.
        """
        leaves, sids = self.tree.router.route(summaries["word"])
        self._add_missing_routes(leaves, sids)
        for leaf, positions in groups(leaves):
            self._add(leaf, select(summaries, positions))
        self._tidy()
        self._place_copies(summaries if with_copies else summaries[:0])

    def delete(self, entries: Array, source: EntrySource) -> None:
        """Takes entries that the table already hides out of their leaves' counts.

        Leaves with many dead entries are rewritten. `source` must still be able to read the
        entries.
        """
        index, nodes = self._index, self.tree.nodes
        step = self._writer.entries_at_a_time
        try:
            for first in range(0, len(entries), step):
                own = entries[first : first + step]
                words = source.words(index.table.control, index.model, own)
                nodes["size"] -= np.bincount(self.tree.router.route(words)[0], minlength=len(nodes))
        except CorruptionError:
            # A damaged series cannot say which leaf it is in, so every leaf is counted again.
            for leaf in self.tree.leaves.tolist():
                index.table.control.poll()
                nodes["size"][leaf] = len(index.summaries(self.tree, leaf))
        self._drop_dead()

    def replace(self, node: int, subtree: Tree) -> None:
        """Puts `subtree`, whose runs are written, in place of `node` and all below it."""
        self._clear(node)
        self.tree.graft(node, subtree)
        self._drop_dead()

    def _drop_dead(self) -> None:
        """Rewrites or frees the leaves with too many deleted entries, and tidies the tree."""
        nodes = self.tree.nodes
        stored = nodes["counts"][:, :COPIES].sum(axis=1)
        if (nodes["size"] < 0).any():
            raise self._index.damage("an index has lost count of its entries")
        for leaf in np.flatnonzero(stored - nodes["size"] > _DEAD_SHARE * stored).tolist():
            nodes["extractions"][max(nodes["parent"][leaf], 0)] += 1
            if nodes["size"][leaf] == 0:
                self._release(leaf)
            else:
                self._stage(leaf, MAIN, self._take(leaf, MAIN, TAIL))
        self._tidy()
        self._place_copies(joined([], self._index.model))

    def _take(self, leaf: int, *kinds: int) -> Array:
        """Empties a leaf's runs of these kinds, and returns the summaries of their live entries."""
        summaries = self._index.summaries(self.tree, leaf, kinds)
        self._free(leaf, *kinds)
        return summaries

    def _free(self, leaf: int, *kinds: int) -> None:
        """Frees the blobs of a leaf's runs of these kinds, and marks the runs as empty."""
        nodes = self.tree.nodes
        for kind in kinds:
            self._blobs.free(int(nodes["runs"][leaf, kind]))
            nodes["runs"][leaf, kind] = nodes["counts"][leaf, kind] = 0

    def _release(self, leaf: int) -> None:
        """Frees all of a leaf's runs, and keeps its fuzzy copies for `_place_copies` to move."""
        if self.tree.nodes["counts"][leaf, COPIES]:
            copies = self._take(leaf, COPIES)
            self._displaced_copies.append((copies, copies["word"].clip(*self.tree.region(leaf))))
        self._free(leaf, MAIN, TAIL)

    def _dissolve(self, leaves: list[int]) -> Array:
        """Frees these leaves' runs, and returns the summaries of their own live entries."""
        parts = [self._index.summaries(self.tree, leaf) for leaf in leaves]
        for leaf in leaves:
            self._release(leaf)
        return joined(parts, self._index.model)

    def _clear(self, node: int) -> None:
        """Frees the runs of every leaf below `node`, and detaches its children."""
        for leaf in self.tree.leaves_below(node).tolist():
            self._release(leaf)
        self.tree.nodes["parent"][self.tree.nodes["parent"] == node] = DETACHED

    def _stage(self, leaf: int, kind: int, summaries: Array) -> None:
        """Queues `summaries` to become a leaf's run of this kind, and flushes a full queue."""
        self._staged[kind][leaf] = summaries
        self._staged_entries += len(summaries)
        if self._staged_entries > self._writer.entries_at_a_time:
            self._flush()

    def _flush(self) -> None:
        """Writes the queued runs as blobs, and enters them in their leaves."""
        for kind, staged in self._staged.items():
            if staged:
                runs = list(staged.values())
                summaries, counts = joined(runs, self._index.model), np.array(list(map(len, runs)))
                self._writer.write(self.tree, np.array(list(staged)), kind, summaries, counts)
                staged.clear()
        self._staged_entries = 0
        self._shaping.control.poll()

    def _settle(self) -> None:
        """Writes the queued runs, drops empty nodes and renumbers the others."""
        self._flush()
        self.tree = self.tree.settled()

    def _leaf_children(self, parent: int) -> tuple[Array, Array, Array]:
        """Returns a node's leaves, one child key of each, and the bits where its keys differ."""
        nodes, routes = self.tree.nodes, self.tree.routes
        routes = routes[nodes["parent"][routes["child"]] == parent]
        routes = np.sort(routes[nodes["split"][routes["child"]] == 0], order="child")
        leaves, first, counts = np.unique(routes["child"], return_index=True, return_counts=True)
        sids = routes["sid"][first]
        return leaves, sids, np.bitwise_or.reduceat(routes["sid"] ^ sids.repeat(counts), first)

    def _refit(self, parent: int, leaves: Array) -> None:
        """Recomputes the regions of these children of `parent` from their child keys."""
        routes = self.tree.routes[np.isin(self.tree.routes["child"], leaves)]
        fit_regions(self.tree, parent, routes["child"], routes["sid"])

    def _add_missing_routes(self, leaves: Array, sids: Array) -> None:
        """Finds a leaf for each new entry whose child key has none: a pack with room, or a new one.

        For such an entry `leaves` holds the internal node where routing stopped, and is corrected
        in place.
        """
        tree = self.tree
        lost = np.flatnonzero(tree.nodes["split"][leaves] != 0)
        arriving = np.bincount(leaves, minlength=len(tree.nodes))
        for parent, positions in groups(leaves[lost]):
            new_sids, slot, sizes = np.unique(
                sids[lost[positions]], return_inverse=True, return_counts=True
            )
            old, old_sids, demoted = self._leaf_children(parent)
            packs = pack_nodes(
                np.concatenate([old_sids, new_sids]),
                np.concatenate([demoted, np.zeros_like(new_sids)]),
                np.concatenate([tree.nodes["size"][old] + arriving[old], sizes]),
                int(tree.nodes["split"][parent]),
                self._shaping,
                seeds=len(old),
            )
            homes = np.full(packs.max() + 1, -1)
            homes[packs[: len(old)]] = old
            homes[homes < 0] = tree.add_nodes(parent, int((homes < 0).sum()))
            homes = homes[packs[len(old) :]]
            tree.add_routes(homes, new_sids)
            self._refit(parent, homes)
            leaves[lost[positions]] = homes[slot]

    def _add(self, leaf: int, summaries: Array) -> None:
        """Adds entries to one leaf: to its tail, by rewriting its main run, or by splitting it."""
        nodes, model = self.tree.nodes, self._index.model
        main, tail, _ = nodes["counts"][leaf].tolist()
        nodes["size"][leaf] = size = int(nodes["size"][leaf]) + len(summaries)
        if size > self._options.leaf_size and not self._stays_one_word(leaf, summaries):
            self._overflow(leaf, summaries)
        elif tail + len(summaries) > _longest_tail(main, len(summaries)):
            self._stage(leaf, MAIN, joined([self._take(leaf, MAIN, TAIL), summaries], model))
        else:
            self._stage(leaf, TAIL, joined([self._take(leaf, TAIL), summaries], model))

    def _stays_one_word(self, leaf: int, summaries: Array) -> bool:
        """Returns whether a leaf's entries and these new ones all have the same SAX word.

        Such a leaf cannot be split. Its box tells, so its runs need not be read.
        """
        node = self.tree.nodes[leaf]
        low, high = node["box"]["word"]["low"], node["box"]["word"]["high"]
        return bool(
            node["counts"][MAIN] and (low == high).all() and (summaries["word"] == low).all()
        )

    def _overflow(self, leaf: int, arriving: Array) -> None:
        """Adds entries to a leaf that has no room for them, by splitting it.

        A pack instead moves the child keys that grew to leaves of their own, the largest first,
        until the rest fit.
        """
        tree = self.tree
        summaries = joined([self._dissolve([leaf]), arriving], self._index.model)
        own_routes = np.flatnonzero(tree.routes["child"] == leaf)
        if len(own_routes) < 2:
            return self._fill(leaf, summaries)
        parent, sids = int(tree.nodes["parent"][leaf]), tree.router.route(summaries["word"])[1]
        targets = np.unique(sids[-len(arriving) :])
        ordered = np.sort(sids)
        sizes = ordered.searchsorted(targets, "right") - ordered.searchsorted(targets)
        order = np.argsort(-sizes, kind="stable")
        needed = len(summaries) - offsets_of(sizes[order])[:-1] > self._options.leaf_size
        extracted = targets[order[needed]]
        homes = tree.add_nodes(parent, len(extracted))
        for home, sid in zip(homes.tolist(), extracted, strict=True):
            tree.routes["child"][own_routes[tree.routes["sid"][own_routes] == sid]] = home
        tree.nodes["extractions"][parent] += len(homes)
        self._refit(parent, np.append(homes, leaf))
        for home, sid in zip(homes.tolist(), extracted, strict=True):
            self._fill(home, select(summaries, sids == sid))
        return self._keep(leaf, select(summaries, ~np.isin(sids, extracted)))

    def _keep(self, leaf: int, summaries: Array) -> None:
        """Makes `summaries` the whole of an emptied leaf: sets its size, queues its main run."""
        self.tree.nodes["size"][leaf] = len(summaries)
        self._stage(leaf, MAIN, summaries)

    def _fill(self, node: int, summaries: Array) -> None:
        """Makes a childless node hold these entries: as a leaf or, if need be, a subtree."""
        if len(summaries) <= self._options.leaf_size:
            return self._keep(node, summaries)
        positions = np.arange(len(summaries), dtype=np.uint32)
        grown = grow(
            summaries["word"].copy(), positions, self.tree.region(node), self._shaping, node == 0
        )
        leaves = self.tree.graft(node, grown.tree)[grown.tree.leaves]
        for leaf, members in zip(
            leaves.tolist(), np.split(grown.members, grown.offsets[1:-1]), strict=True
        ):
            self._stage(leaf, MAIN, select(summaries, members))
        return None

    def _tidy(self) -> None:
        """Settles the tree, collapses small subtrees, and repacks leaves that have changed much."""
        self._settle()
        if self._collapse_small_subtrees():
            self._settle()
        nodes = self.tree.nodes
        children = np.bincount(nodes["parent"][1:], minlength=len(nodes))
        due = np.flatnonzero((children > 1) & (nodes["extractions"] > children // 4))
        for parent in due.tolist():
            self._repack(parent)
        if len(due):
            self._settle()

    def _collapse_small_subtrees(self) -> bool:
        """Turns each subtree that fits in a leaf into one, and returns whether there was any."""
        nodes = self.tree.nodes
        small = (nodes["split"] != 0) & (nodes["size"] <= _COLLAPSE_BELOW * self._options.leaf_size)
        topmost = np.flatnonzero(small & ~(small[nodes["parent"]] & (nodes["parent"] >= 0)))
        for node in topmost.tolist():
            summaries = self._dissolve(self.tree.leaves_below(node).tolist())
            self._clear(node)
            nodes["split"][node] = 0
            self._keep(node, summaries)
        return len(topmost) > 0

    def _repack(self, parent: int) -> None:
        """Merges a node's small leaves into packs. Leaves that stay alone are not rewritten."""
        tree = self.tree
        tree.nodes["extractions"][parent] = 0
        leaves, sids, demoted = self._leaf_children(parent)
        plan = int(tree.nodes["split"][parent])
        packs = pack_nodes(sids, demoted, tree.nodes["size"][leaves], plan, self._shaping)
        for _, positions in groups(packs):
            if len(positions) > 1:
                kept, *merged = leaves[positions].tolist()
                summaries = self._dissolve([kept, *merged])
                tree.routes["child"][np.isin(tree.routes["child"], merged)] = kept
                tree.nodes["parent"][merged] = DETACHED
                self._refit(parent, np.array([kept]))
                self._keep(kept, summaries)

    def _place_copies(self, new: Array) -> None:
        """Writes the fuzzy copies of `new` summaries, and those of removed leaves, to leaves.

        It also drops copies from leaves that no longer have room for them.
        """
        if not self._options.makes_copies:
            return
        tree, model = self.tree, self._index.model
        positions, leaves = choose_copies(tree, new["word"], self._options)
        parts, targets = [select(new, positions)], [leaves]
        while self._displaced_copies:
            copies, words = self._displaced_copies.pop()
            parts.append(copies)
            targets.append(tree.router.nearest_leaves(words, midpoints(self._options.bits)))
        copies = joined(parts, model)
        arriving = dict(groups(np.concatenate(targets)))
        room = np.maximum(self._options.leaf_size - tree.nodes["size"], 0)
        for leaf in np.flatnonzero(tree.nodes["counts"][:, COPIES] > room).tolist():
            arriving.setdefault(leaf, positions[:0])
        for leaf, own in arriving.items():
            wanted = joined([self._take(leaf, COPIES), select(copies, own)], model)
            distinct = np.sort(np.unique(wanted["entry"], return_index=True)[1])
            foreign = tree.router.route(wanted["word"][distinct])[0] != leaf
            self._stage(leaf, COPIES, select(wanted, distinct[foreign][: room[leaf]]))
        self._flush()
