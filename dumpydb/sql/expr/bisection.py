"""Many binary searches at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dumpydb.model import Array

_PROBES = 2048  # a round costs about the same up to here, so few searches each probe many places


def first_where(holds: Callable[[Array, Array], Array], counts: Array) -> Array:
    """For each search, the first of its `counts` positions that holds; else that count.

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
