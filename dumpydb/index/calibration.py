"""Finds how far a search may cut corners and still keep a promise of recall or of probability.

The knob is `reach`: boxes farther than that share of the k-th distance are skipped. A neighbour is
sure to be found if its *barrier*, the largest bound on the way to it, is within reach. So one exact
search for a sample of stored series tells what every reach would find.

A stored series is an easier query than a new one, since it finds itself and perhaps overlapping
windows of the same recording. So the promise must hold with its own row left out, and again with
its nearest rows left out too.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dumpydb.index.stored import StoredIndex
from dumpydb.index.training import sample_of
from dumpydb.kernels.binding import KernelCall
from dumpydb.kernels.search import Answer, Scope, Settings
from dumpydb.model import Array
from dumpydb.storage.tables.bitmap import live_rows
from dumpydb.storage.tables.state import PerModel

_LEFT_OUT = (1, 12)
_REACHES = np.linspace(0, 1, 201)
_DEVIATIONS = 2.5  # of the sample's mean, kept in hand
_STALE_AFTER = 0.05  # of the entries, written since
_TOO_SMALL_TO_GAIN = 2000
_REMEMBERED = 16
_PILOT_QUERIES, _FEWEST_QUERIES, _MOST_QUERIES = 4, 50, 1000
_MOST_WORK = 3e7  # in raw series read, or the like: some ten seconds

RunSearch = Callable[[Settings, Array], Answer]


class Promise(NamedTuple):
    share: float
    of_queries: bool  # a share of queries within epsilon, rather than of true neighbours found


class Trial(NamedTuple):
    """A row for each sampled query, and a column for each of its neighbours, nearest first."""

    distances: Array
    barriers: Array


# How many entries had been written at the time, and the trial of each exact search.
_TRIALS = PerModel[tuple[int, dict[Settings, Trial | None]]]()


def reach_for(
    index: StoredIndex, scope: Scope, search: RunSearch, settings: Settings, promise: Promise
) -> float:
    size = int(index.tree.nodes["size"][0])
    if size < max(_TOO_SMALL_TO_GAIN, 20 * settings.k) or promise.share == 1:
        return 1.0
    written = index.record.written
    tried_at, trials = _TRIALS.get(index.table, index.record) or (written, {})
    if abs(written - tried_at) > _STALE_AFTER * size or len(trials) > _REMEMBERED:
        tried_at, trials = written, {}
    exact = settings._replace(k=settings.k + max(_LEFT_OUT), epsilon=0.0)
    if exact not in trials:
        trials = {**trials, exact: _try(index, scope, search, exact)}
        _TRIALS.set(index.table, index.record, (tried_at, trials))
    trial = trials[exact]
    if trial is None:
        return 1.0
    return max(_least_reach(trial, left_out, settings, promise) for left_out in _LEFT_OUT)


def _try(index: StoredIndex, scope: Scope, search: RunSearch, exact: Settings) -> Trial | None:
    """None if some query has too few neighbours, or a fair trial would take minutes."""
    source, tree, control = index.source, index.tree, index.table.control
    count = min(max(100_000 // exact.k, _FEWEST_QUERIES), _MOST_QUERIES)
    sample = sample_of(source.entries_of(live_rows(index.table)), source.samples, count, seed=2)
    queries = source.read(control, np.random.default_rng(2).permutation(sample))
    pilot = search(exact, queries[:_PILOT_QUERIES])
    work = (
        pilot.counts.after_blocks / 20
        + pilot.counts.after_summaries
        + 5 * pilot.counts.after_improved
    )
    queries = queries[: int(_MOST_WORK * _PILOT_QUERIES / max(work, 1))]
    if len(queries) < _FEWEST_QUERIES:
        return None
    found = search(exact, queries)
    if len(found.ids) < len(queries) * exact.k:
        return None
    entries = source.entries_at(found.rows, found.starts)
    nodes = tree.router.route(source.words(control, index.model, entries))[0]
    leaves = np.where(entries < index.record.entries, tree.leaves.searchsorted(nodes), -1)
    shape = len(queries), exact.k
    call = KernelCall(control, index.table.record.name)
    barriers = scope.barriers(call, exact, queries, entries.reshape(shape), leaves.reshape(shape))
    return Trial(found.distances.reshape(shape), barriers)


def _least_reach(trial: Trial, left_out: int, settings: Settings, promise: Promise) -> float:
    distances, barriers = (each[:, left_out : left_out + settings.k] for each in trial)
    # A neighbour skipped with its barrier within reach of its own distance is missed only because
    # the answer is within epsilon of it already.
    allowed = np.maximum(distances, distances[:, -1:] / (1 + settings.epsilon))

    def holds(reach: float) -> bool:
        kept = barriers <= reach * allowed
        if promise.of_queries:
            return _surely_above(kept.min(axis=1), 1, promise.share)
        return _surely_above(kept.mean(axis=1), settings.k, promise.share)

    return float(_REACHES[bisect.bisect_left(_REACHES[:-1].tolist(), True, key=holds)])


def _surely_above(scores: Array, parts: int, share: float) -> bool:
    """Two more misses are assumed, so that a sample without any does not look certain."""
    scores = np.append(scores, [1 - 1 / parts] * 2)
    return bool(scores.mean() - _DEVIATIONS * scores.std() / math.sqrt(len(scores)) >= share)
