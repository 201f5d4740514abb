"""Finds how far a search may cut corners and still keep a promise of recall or of probability.

The knob is `reach`: boxes farther than that share of the k-th distance are skipped. It is set by
trial, on stored series as queries. A stored series is an easier query than a new one, since it
finds itself and perhaps overlapping windows of the same recording. So each trial leaves out its
own row, a second trial leaves out its nearest rows too, and both must keep the promise.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dumpydb.index.stored import StoredIndex
from dumpydb.index.training import sample_of
from dumpydb.kernels.search import Answer, Settings
from dumpydb.model import Array
from dumpydb.storage.bitmap import live_rows

_LEFT_OUT = (1, 12)
_HALVINGS = 6
_DEVIATIONS = 2.5  # of the sample's mean, kept in hand
_STALE_AFTER = 0.05  # of the entries, written since
_TOO_SMALL_TO_GAIN = 2000
_REMEMBERED = 64

Search = Callable[[Settings, Array], Answer]


class Promise(NamedTuple):
    share: float
    of_queries: bool  # a share of queries within epsilon, rather than of true neighbours found


def reach_for(index: StoredIndex, search: Search, settings: Settings, promise: Promise) -> float:
    record, carried = index.record, index.table.state.carried
    written, known = carried.get((record.model, "reach"), (0, None))
    size = int(index.tree.nodes["size"][0])
    if (
        known is None
        or abs(record.written - written) > _STALE_AFTER * size
        or len(known) > _REMEMBERED
    ):
        written, known = record.written, {}
    if (settings, promise) not in known:
        worthwhile = size >= max(_TOO_SMALL_TO_GAIN, 20 * settings.k) and promise.share < 1
        reach = _calibrate(index, search, settings, promise) if worthwhile else 1.0
        # A new dictionary: the old one may belong to a version that outlives this transaction.
        known = {**known, (settings, promise): reach}
        carried[record.model, "reach"] = written, known
    return known[settings, promise]


def _calibrate(index: StoredIndex, search: Search, settings: Settings, promise: Promise) -> float:
    source = index.source
    trials = 1000 if settings.k < 5 or promise.of_queries else 500 if settings.k <= 100 else 200
    if settings.window or source.windows_per_entry:
        trials //= 4  # each costs a hundred times more
    entries = sample_of(source.entries_of(live_rows(index.table)), source.length, trials, seed=2)
    queries = source.read(index.table.control, entries)
    exact = search(settings._replace(k=settings.k + max(_LEFT_OUT), epsilon=0.0), queries)
    if (np.diff(exact.offsets) < settings.k + max(_LEFT_OUT)).any():
        return 1.0
    truth = exact.distances.reshape(len(queries), -1)

    def holds(reach: float, left_out: int) -> bool:
        wanted = settings.k + left_out
        answer = search(settings._replace(k=wanted, reach=reach), queries)
        if len(answer.distances) < wanted * len(queries):
            return False
        found = answer.distances.reshape(len(queries), -1)
        if promise.of_queries:
            within = found <= truth[:, :wanted] * (1 + settings.epsilon)
            return _surely_above(within[:, left_out:].min(axis=1), 1, promise.share)
        recalled = (found > truth[:, left_out - 1, None]) & (found <= truth[:, wanted - 1, None])
        asked = (truth[:, left_out:wanted] > truth[:, left_out - 1, None]).sum(axis=1)
        return _surely_above(
            1 - (asked - recalled.sum(axis=1)) / settings.k, settings.k, promise.share
        )

    low, high = 0.0, 1.0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if all(holds(middle, left_out) for left_out in _LEFT_OUT):
            high = middle
        else:
            low = middle
    return high


def _surely_above(scores: Array, parts: int, share: float) -> bool:
    """Two more misses are assumed, so that a sample without any does not look certain."""
    scores = np.append(scores, [1 - 1 / parts] * 2)
    return bool(scores.mean() - _DEVIATIONS * scores.std() / math.sqrt(len(scores)) >= share)
