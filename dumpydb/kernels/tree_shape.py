"""Splitting, packing and routing SAX words."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dumpydb.common.model import Array
from dumpydb.kernels.binding import ffi, int64s, lib, out_of_memory, pointer


class Region(NamedTuple):
    """An iSAX word: the lowest and highest symbol that it admits in each segment."""

    low: Array
    high: Array


def _bytes(array: Array) -> Any:
    """Returns a C pointer to the array's values as contiguous uint8."""
    return pointer(np.ascontiguousarray(array, np.uint8))


def best_split(
    words: Array, region: Region, midpoints: Array, leaf_size: int, alpha: float, sizes: range
) -> tuple[int, float]:
    """Returns the best split plan, as a bit mask of segments, and its score.

    The plan has a number of segments in `sizes`. The score is the Dumpy paper's Equation 1.
    """
    options = ffi.new(
        "dumpy_split_options *",
        (words.shape[1], pointer(midpoints, "double"), leaf_size, alpha, sizes[0], sizes[-1]),
    )
    plan, score = ffi.new("uint64_t *"), ffi.new("double *")
    if lib.dumpy_best_split(options, _bytes(words), len(words), *map(_bytes, region), plan, score):
        raise out_of_memory()
    return plan[0], score[0]


def partition(words: Array, numbers: Array, plan: int, region: Region) -> tuple[Array, Array]:
    """Sorts `words` and `numbers` in place by child key; returns the keys used and their sizes."""
    assert words.dtype == np.uint8 and numbers.dtype == np.uint32 and len(words) == len(numbers)
    most = min(len(words), 2 ** plan.bit_count())
    sids, sizes = np.empty(most, np.uint64), np.empty(most, np.int64)
    count = lib.dumpy_partition(
        pointer(words),
        pointer(numbers, "uint32_t"),
        *words.shape,
        plan,
        *map(_bytes, region),
        pointer(sids, "uint64_t"),
        pointer(sizes, "int64_t"),
    )
    return sids[:count], sizes[:count]


def pack(
    sids: Array, demoted: Array, sizes: Array, seeds: int, capacity: int, max_demoted: int
) -> Array:
    """Returns the pack of each of some sibling nodes, by the Dumpy paper's Algorithm 3.

    The first `seeds` nodes start a pack each. A pack holds up to `capacity` entries, and its child
    keys differ in up to `max_demoted` bits. `demoted` has the bits that vary within each node.
    """
    packs = np.empty(len(sids), np.int32)
    bits = [pointer(np.ascontiguousarray(each, np.uint64), "uint64_t") for each in (sids, demoted)]
    limits = len(sids), seeds, capacity, max_demoted
    if lib.dumpy_pack(*bits, int64s(sizes), *limits, pointer(packs, "int32_t")):
        raise out_of_memory()
    return packs


class Router:
    """A settled tree in the form that C walks; `dumpy_tree` describes the fields."""

    _TYPES = (
        ("split", "uint64"),
        ("low", "uint8"),
        ("high", "uint8"),
        ("size", "int64"),
        ("first_child", "int32"),
        ("first_route", "int32"),
        ("route_sid", "uint64"),
        ("route_child", "int32"),
        ("leaf_number", "int32"),
    )

    def __init__(self, **arrays: Array) -> None:
        self._held = {
            name: pointer(np.array(arrays[name], dtype, order="C"), f"{dtype}_t")
            for name, dtype in self._TYPES
        }
        self.struct = ffi.new("dumpy_tree *", {"segments": arrays["low"].shape[1], **self._held})

    def route(self, words: Array) -> tuple[Array, Array]:
        """Returns each SAX word's leaf, and the child key of its last step down the tree.

        Where a node has no child for the word's key, that node is returned instead of a leaf.
        """
        nodes, sids = np.empty(len(words), np.int32), np.empty(len(words), np.uint64)
        out = pointer(nodes, "int32_t"), pointer(sids, "uint64_t")
        lib.dumpy_route(self.struct, _bytes(words), len(words), *out)
        return nodes, sids

    def nearest_leaves(self, words: Array, midpoints: Array) -> Array:
        """Returns each SAX word's leaf, taking the nearest sibling where its key has no child."""
        nodes = np.empty(len(words), np.int32)
        lib.dumpy_route_nearest(
            self.struct,
            pointer(midpoints, "double"),
            _bytes(words),
            len(words),
            pointer(nodes, "int32_t"),
        )
        return nodes

    def fuzzy_targets(
        self, words: Array, midpoints: Array, fuzzy: float, max_copies: int
    ) -> tuple[Array, Array]:
        """Returns, for each word, other leaves whose boundary it is near, and how near it is.

        Both are (words, max_copies), nearest first. The leaves are padded with -1.
        """
        shape = len(words), max_copies
        targets, gaps = np.empty(shape, np.int32), np.empty(shape, np.float32)
        lib.dumpy_fuzzy_targets(
            self.struct,
            pointer(midpoints, "double"),
            len(midpoints),
            fuzzy,
            max_copies,
            _bytes(words),
            len(words),
            pointer(targets, "int32_t"),
            pointer(gaps, "float"),
        )
        return targets, gaps
