"""Array idioms for ranges laid end to end."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from dumpydb.common.model import Array

_PROBES = 2048  # a round costs about the same up to here, so few searches each probe many places


def offsets_of(sizes: Array) -> Array:
    """Returns where ranges of these sizes start when laid end to end, and then the total."""
    if len(sizes) == 1:  # a single insert or append asks several times
        return np.array((0, sizes.item()), np.int64)
    offsets = np.zeros(len(sizes) + 1, np.int64)
    np.add.accumulate(sizes, out=offsets[1:], dtype=np.int64)
    return offsets


def spread(starts: Array, sizes: Array) -> Array:
    """Returns every position in the ranges: starts [5, 0] and sizes [2, 1] give [5, 6, 0]."""
    offsets = offsets_of(sizes)
    positions = np.repeat(starts - offsets[:-1], sizes)
    positions += np.arange(offsets[-1])
    return positions


def spread_in_parts(starts: Array, sizes: Array, limit: int) -> Iterator[Array]:
    """Yields the positions that `spread` would return, `limit` at a time."""
    offsets = offsets_of(sizes)
    for low in range(0, int(offsets[-1]), limit):
        first, end = offsets.searchsorted(low, "right") - 1, offsets.searchsorted(low + limit)
        edges = offsets[first : end + 1].clip(low, low + limit)
        yield spread(starts[first:end] + edges[:-1] - offsets[:-1][first:end], np.diff(edges))


def groups(keys: Array) -> Iterator[tuple[int, Array]]:
    """Yields each distinct key, ascending, with the positions that hold it."""
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]
    cuts = [0, *(np.flatnonzero(ordered[1:] != ordered[:-1]) + 1).tolist(), len(keys)]
    for first, end in zip(cuts, cuts[1:] if len(keys) else [], strict=False):
        yield int(ordered[first]), order[first:end]


def bounded_slices(offsets: Array, limit: int) -> Iterator[slice]:
    """Yields slices of consecutive ranges that hold at most `limit` positions together.

    A larger range is a slice by itself.
    """
    first, count = 0, len(offsets) - 1
    while first < count:
        end = max(int(offsets.searchsorted(offsets[first] + limit, "right")) - 1, first + 1)
        yield slice(first, end)
        first = end


def begin_runs(keys: Array) -> Array:
    """Returns for each key whether it is the first, or differs from the one before it."""
    are_new = np.ones(len(keys), bool)
    are_new[1:] = keys[1:] != keys[:-1]
    return are_new


def first_where(holds: Callable[[Array, Array], Array], counts: Array) -> Array:
    """Runs many binary searches, and returns the first position that holds in each, or its count.

    `holds(searches, positions)` must stay true, within a search, once it has become true.
    """
    lows, highs = np.zeros(len(counts), np.int64), np.array(counts, np.int64)
    while len(searches := np.flatnonzero(lows < highs)):
        low, high = lows[searches], highs[searches]
        count = max(min(_PROBES // len(searches), int((high - low).max())), 1)
        probes = low[:, None] + (high - low)[:, None] * np.arange(1, count + 1) // (count + 1)
        failed = count - holds(searches.repeat(count), probes.ravel()).reshape(-1, count).sum(1)
        edges, each = np.column_stack([low - 1, probes, high]), np.arange(len(searches))
        lows[searches], highs[searches] = edges[each, failed] + 1, edges[each, failed + 1]
    return lows
