"""The Dumpy tree as two flat arrays: its nodes, and the routing tables of the internal ones.

See section 5.1 of Wang et al., "Dumpy", SIGMOD 2023. A *route* leads from a child key (`sid`) to a
child, and a pack has several. Here a root splits on segments 0 and 2, and no entry has the key 01:

    node   parent   split            routes   sid   child
    0      -1       0b101                     00    1
    1       0       0 (a leaf)                10    2
    2       0       0 (a pack)                11    2
"""

from __future__ import annotations

import struct
from typing import Any

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.ranges import offsets_of, spread
from dumpydb.kernels.lazy import MadeOnce
from dumpydb.kernels.summaries import box_type
from dumpydb.kernels.tree_shape import Region, Router
from dumpydb.storage.blobs import DamagedBlobError

# A leaf's runs. New entries join the small tail, so that an insert does not rewrite the main run.
MAIN, TAIL, COPIES = range(3)
DETACHED = -2  # the parent of a node that `settled` will drop
ROUTE = np.dtype([("child", "<i4"), ("sid", "<u8")])
_HEADER = struct.Struct("<II")


def node_type(segments: int) -> np.dtype[Any]:
    """Returns the dtype of a stored node, for SAX words of so many segments."""
    return np.dtype(
        [
            ("parent", "<i4"),
            ("split", "<u8"),  # a bit for each chosen segment; 0 in a leaf
            ("low", "u1", (segments,)),
            ("high", "u1", (segments,)),
            ("size", "<i8"),  # live entries, without copies
            ("built_size", "<i8"),
            ("built_leaves", "<i4"),
            ("extractions", "<i4"),  # children that left a pack or shrank since the last packing
            ("runs", "<u8", 3),
            ("counts", "<u4", 3),  # dead entries too
            ("box", box_type(segments)),
        ]
    )


def whole_space(segments: int, bits: int) -> Region:
    """Returns the root's region, which admits every symbol in every segment."""
    return Region(np.zeros(segments, np.uint8), np.full(segments, 2**bits - 1, np.uint8))


def segments_of(plan: int) -> list[int]:
    """Returns the segments whose bits are set in a split's `plan`."""
    return [segment for segment in range(plan.bit_length()) if plan >> segment & 1]


def child_regions(parent: Region, plan: int, sids: Array) -> Region:
    """Returns the region of each child key in `sids`, a row each, if `parent` splits by `plan`."""
    chosen = segments_of(plan)
    upper = (sids[:, None] >> np.arange(len(chosen), dtype=np.uint64)[::-1] & 1).astype(bool)
    low, high = (np.tile(corner, (len(sids), 1)) for corner in parent)
    middle = (parent.low[chosen].astype(int) + parent.high[chosen]) // 2
    low[:, chosen] = np.where(upper, middle + 1, parent.low[chosen])
    high[:, chosen] = np.where(upper, parent.high[chosen], middle)
    return Region(low, high)


def routes_to(children: Array | int, sids: Array) -> Array:
    """Returns routes that lead from each child key `sids[i]` to `children[i]`."""
    routes = np.empty(len(sids), ROUTE)
    routes["child"], routes["sid"] = children, sids
    return routes


class Tree:
    """The nodes and routes of an index. Node 0 is the root.

    A *settled* tree has no empty leaf, and its nodes are in breadth-first order. Editing unsettles
    it: `router` and `leaves` then still describe the tree as it was.
    """

    def __init__(self, nodes: Array, routes: Array) -> None:
        self._room = self.nodes = nodes
        self._routes = [routes]

    @property
    def routes(self) -> Array:
        """Every (child, child key) pair of the tree, as one array."""
        if len(self._routes) > 1:
            self._routes = [np.concatenate(self._routes)]
        return self._routes[0]

    def copy(self) -> Tree:
        """Returns a copy that may be edited."""
        copy = Tree(self.nodes.copy(), self.routes.copy())
        copy.router = self.router
        return copy

    def region(self, node: int) -> Region:
        """Returns the range of symbols that a node admits in each segment."""
        return Region(self.nodes["low"][node].copy(), self.nodes["high"][node].copy())

    def add_nodes(self, parent: int, count: int) -> Array:
        """Adds `count` empty children to `parent`, and returns their numbers.

        Views of `nodes` that were taken earlier are then out of date.
        """
        first = len(self.nodes)
        if first + count > len(self._room):
            self._room = np.zeros(2 * (first + count), self.nodes.dtype)
            self._room[:first] = self.nodes
        self.nodes = self._room[: first + count]
        self.nodes["parent"][first:] = parent
        return np.arange(first, first + count)

    def add_routes(self, children: Array | int, sids: Array) -> None:
        """Adds a route from each child key `sids[i]` to `children[i]`."""
        self._routes.append(routes_to(children, sids))

    def graft(self, node: int, subtree: Tree) -> Array:
        """Puts a subtree in place of a childless node; returns its nodes' new numbers."""
        numbers = np.concatenate([[node], self.add_nodes(node, len(subtree.nodes) - 1)])
        parents = np.concatenate(
            [[self.nodes["parent"][node]], numbers[subtree.nodes["parent"][1:]]]
        )
        self.nodes[numbers] = subtree.nodes
        self.nodes["parent"][numbers] = parents
        self.add_routes(numbers[subtree.routes["child"]], subtree.routes["sid"])
        return numbers

    def levels(self, root: int = 0) -> list[Array]:
        """Returns the nodes of the subtree at `root`, as an array for each level from the top."""
        parents = self.nodes["parent"]
        by_parent = parents.argsort(kind="stable")
        first = parents[by_parent].searchsorted(np.arange(len(parents) + 1))
        levels = [np.array([root])]
        while len(children := spread(first[levels[-1]], np.diff(first)[levels[-1]])):
            levels.append(by_parent[children])
        return levels

    def leaves_below(self, node: int) -> Array:
        """Returns the leaves of the subtree at `node`, which may be one itself."""
        below = np.concatenate(self.levels(node))
        return below[self.nodes["split"][below] == 0]

    def totals(self, of_leaves: Array | int, levels: list[Array]) -> Array:
        """Returns, for each node, the sum of `of_leaves` over the leaves below it."""
        totals = np.where(self.nodes["split"] == 0, of_leaves, 0).astype(np.int64)
        for level in reversed(levels[1:]):
            np.add.at(totals, self.nodes["parent"][level], totals[level])
        return totals

    def settled(self) -> Tree:
        """Returns a copy without empty or detached nodes, in breadth-first order, sizes summed."""
        levels = self.levels()
        sizes, kept = self.totals(self.nodes["size"], levels), np.concatenate(levels)
        kept = kept[(sizes[kept] > 0) | (kept == 0)]
        numbers = np.full(len(self.nodes), -1)
        numbers[kept] = np.arange(len(kept))
        nodes = self.nodes[kept]
        nodes["size"] = sizes[kept]
        nodes["parent"][1:] = numbers[nodes["parent"][1:]]
        if len(nodes) == 1:
            nodes["split"] = 0
        routes = routes_to(numbers[self.routes["child"]], self.routes["sid"])
        routes = routes[routes["child"] > 0]
        return Tree(nodes, routes[np.lexsort((routes["sid"], nodes["parent"][routes["child"]]))])

    @MadeOnce
    def leaves(self) -> Array:
        """The numbers of the nodes that are leaves."""
        return np.flatnonzero(self.nodes["split"] == 0)

    @property
    def leaf_sizes(self) -> Array:
        """The number of live entries in each of `leaves`."""
        return self.nodes["size"][self.leaves]

    @MadeOnce
    def router(self) -> Router:
        """The tree in the form in which C routes SAX words to leaves."""
        nodes, routes = self.nodes, self.routes
        children = np.bincount(nodes["parent"][1:], minlength=len(nodes))
        slots = np.bincount(nodes["parent"][routes["child"]], minlength=len(nodes))
        return Router(
            **{name: nodes[name] for name in ("split", "low", "high", "size")},
            first_child=offsets_of(children) + 1,
            first_route=offsets_of(slots),
            route_sid=routes["sid"],
            route_child=routes["child"],
            leaf_number=np.cumsum(nodes["split"] == 0) - 1,
        )

    def run_blobs(self) -> list[int]:
        """Returns the blob of every run of every leaf."""
        return self.nodes["runs"][self.nodes["counts"] > 0].tolist()

    def encode(self) -> bytes:
        """Returns the tree as the bytes of its blob."""
        header = _HEADER.pack(len(self.nodes), len(self.routes))
        return b"".join([header, self.nodes.tobytes(), self.routes.tobytes()])

    @classmethod
    def decode(cls, payload: memoryview, segments: int) -> Tree:
        """Returns the tree in a blob, or raises DamagedBlobError."""
        data, kind = bytes(payload), node_type(segments)
        nodes, routes = _HEADER.unpack_from(data.ljust(_HEADER.size))
        first_route = _HEADER.size + nodes * kind.itemsize
        if nodes > 0 and len(data) == first_route + routes * ROUTE.itemsize:
            tree = cls(
                np.frombuffer(data, kind, nodes, _HEADER.size),
                np.frombuffer(data, ROUTE, routes, first_route),
            )
            if tree._is_safe_to_walk(segments):
                return tree
        raise DamagedBlobError("the tree of an index cannot be read")

    def _is_safe_to_walk(self, segments: int) -> bool:
        """Returns whether the nodes form a tree whose links and splits are all in range."""
        parents, children = self.nodes["parent"][1:], self.routes["child"]
        return bool(
            ((parents >= 0) & (parents <= np.arange(len(parents)))).all()
            and (parents[1:] >= parents[:-1]).all()
            and ((children > 0) & (children < len(self.nodes))).all()
            and int(self.nodes["split"].max()) < 2**segments
            and np.array_equal(
                np.bincount(parents, minlength=len(self.nodes)) > 0, self.nodes["split"] != 0
            )
        )
