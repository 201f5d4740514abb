"""Finds how far a search may cut corners and still keep a promise of recall or of probability.

The knobs are `reach` and `sketch_reach`: boxes, and single sketches, that are farther than those
shares of the k-th distance are skipped. A trial looks for a sample of stored series, exactly and
then at several reaches, and takes the least that serve.

A stored series is an easier query than a new one, since it finds itself and perhaps overlapping
windows of the same recording. So the promise must hold with its own row left out, and again with
its nearest rows left out too.

A filter makes neighbours rarer, which the trial imitates by hiding rows at random. A real one may
also hide all that are near. So under a filter, the squared distance that a search gives up grows
no further than it has at the trial's median distance.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dumpydb.common.model import Array
from dumpydb.index.stored import StoredIndex
from dumpydb.index.training import sample_of
from dumpydb.kernels.search import Answer, MetricKind, Scope, Settings
from dumpydb.storage.catalog import Calibration, Circumstances
from dumpydb.storage.tables.bitmap import live_rows
from dumpydb.storage.tables.state import PerModel

# Raise it with any change to what a reach skips, or to the order in which a search goes.
_METHOD = 1
_LEFT_OUT = (12, 1)  # the harder first
_REACHES = np.linspace(0, 1, 128).tolist()
_DEVIATIONS = 2.5  # of the sample's mean, kept in hand
_STALE_AFTER = 0.05  # of the entries, written since
_TOO_SMALL_TO_GAIN = 2000
_REMEMBERED = 16
_PILOT_QUERIES, _FEWEST_QUERIES, _MOST_QUERIES = 4, 50, 1000
_MOST_WORK = 2e7  # of the exact search, in raw series read or the like: a second or so
_EVERY_ROW = 1

RunSearch = Callable[[Scope, Settings, Array], Answer]


class Promise(NamedTuple):
    share: float
    of_queries: bool  # a share of queries within epsilon, rather than of true neighbours found


# By this process, and perhaps not yet stored. Versions share it, as a commit may come mid-trial.
_LEARNT = PerModel[dict[Circumstances, Calibration]]()


def rarity(passing: int, rows: int) -> int:
    """A trial with one row in so many serves this filter. Few values, so that few trials do."""
    return 2 * 4 ** max(math.ceil(math.log2(rows / max(passing, 1)) / 2 - 0.5), 0)


def current_calibrations(index: StoredIndex) -> tuple[Calibration, ...]:
    size, record = int(index.tree.nodes["size"][0]), index.record
    learnt = (_LEARNT.get(index.table, record) or {}).copy().values()
    newest: dict[Circumstances, Calibration] = {}
    for each in (*record.calibrations, *learnt):
        if each.method == _METHOD and abs(record.written - each.written) <= _STALE_AFTER * size:
            newest.pop(each.circumstances, None)
            newest[each.circumstances] = each
    return tuple(newest.values())[-_REMEMBERED:]


def calibrated(
    index: StoredIndex,
    scope: Scope,
    search: RunSearch,
    settings: Settings,
    promise: Promise,
    one_in: int,
) -> Settings:
    size = int(index.tree.nodes["size"][0]) // one_in
    if size < max(_TOO_SMALL_TO_GAIN, 20 * settings.k) or promise.share == 1:
        return settings
    wanted = Circumstances(
        settings.k, settings.band, settings.exclusion, settings.epsilon, *promise, one_in
    )
    found = next(
        (each for each in current_calibrations(index) if each.circumstances == wanted), None
    )
    if found is None:
        if (learnt := _LEARNT.get(index.table, index.record)) is None:
            _LEARNT.set(index.table, index.record, learnt := {})
        trial = _Trial(index, scope, search, settings, promise, one_in)
        least = trial.least_reach()
        found = Calibration(
            wanted,
            _METHOD,
            index.record.written,
            least.reach,
            least.sketch_reach,
            trial.median_distance,
        )
        learnt.pop(wanted, None)  # so that it comes last
        learnt[wanted] = found
        index.table.control.on_calibrated(index.table.record.name)
    scales_up_to = math.inf if one_in == _EVERY_ROW else found.median_distance
    return settings._replace(
        reach=found.reach, sketch_reach=found.sketch_reach, reach_scales_up_to=scales_up_to
    )


class _Trial:
    def __init__(
        self,
        index: StoredIndex,
        scope: Scope,
        search: RunSearch,
        settings: Settings,
        promise: Promise,
        one_in: int,
    ) -> None:
        self._search, self._settings, self._promise = search, settings, promise
        self.median_distance = 0.0
        rows, generator = live_rows(index.table), np.random.default_rng(2)
        if one_in != _EVERY_ROW:
            rows = rows[generator.random(len(rows)) * one_in < 1]
            passes = np.zeros(index.table.record.rows, bool)
            passes[rows] = True
            scope = Scope(scope.source, scope.index, ~np.packbits(passes, bitorder="little"))
        self._scope, source = scope, index.source
        count = min(max(100_000 // (settings.k + max(_LEFT_OUT)), _FEWEST_QUERIES), _MOST_QUERIES)
        sample = sample_of(source.entries_of(rows), source.samples, count, seed=2)
        self._queries = source.read(index.table.control, generator.permutation(sample))

    def least_reach(self) -> Settings:
        """Unchanged if some query has too few neighbours, or a fair trial would take minutes."""
        exact = self._settings._replace(k=self._settings.k + max(_LEFT_OUT), epsilon=0.0)
        counts = self._search(self._scope, exact, self._queries[:_PILOT_QUERIES]).counts
        work = counts.after_blocks / 20 + counts.after_summaries + 5 * counts.after_improved
        self._queries = self._queries[: int(_MOST_WORK * _PILOT_QUERIES / max(work, 1))]
        if len(self._queries) < _FEWEST_QUERIES or not self._is_kept(np.ones(len(self._queries))):
            return self._settings
        truth = self._distances(exact)
        if np.isinf(truth).any():
            return self._settings
        self.median_distance = float(np.median(truth[:, self._settings.k]))
        least = self._lowered(self._settings, "reach", truth)
        if least.reach == 1 or least.metric is not MetricKind.EUCLIDEAN:
            return least
        return self._lowered(least, "sketch_reach", truth)

    def _lowered(self, settings: Settings, knob: str, truth: Array) -> Settings:
        def set_to(reach: float) -> Settings:
            return settings._replace(**{knob: reach})  # type: ignore[arg-type]

        least, last = 0, len(_REACHES) - 1
        for left_out in _LEFT_OUT:

            def holds(reach: float, left_out: int = left_out) -> bool:
                return self._holds(set_to(reach), truth[:, : left_out + settings.k], left_out)

            if least == 0 or (least < last and not holds(_REACHES[least])):
                least = bisect.bisect_left(_REACHES, True, least, last, key=holds)
        return set_to(_REACHES[least])

    def _distances(self, settings: Settings) -> Array:
        """A row for each query, nearest first."""
        found = self._search(self._scope, settings, self._queries)
        distances = np.full((len(self._queries), settings.k), np.inf)
        distances[np.arange(settings.k) < np.diff(found.offsets)[:, np.newaxis]] = found.distances
        return distances

    def _holds(self, settings: Settings, truth: Array, left_out: int) -> bool:
        found = self._distances(settings._replace(k=truth.shape[1]))
        if self._promise.of_queries:
            is_close = found <= truth * (1 + settings.epsilon)
            return self._is_kept(np.min(is_close[:, left_out:], axis=1))
        missed = (found > truth[:, -1:]).sum(axis=1)
        missed -= (found[:, :left_out] > truth[:, left_out - 1, np.newaxis]).sum(axis=1)
        return self._is_kept(np.clip(1 - missed / settings.k, 0, 1))

    def _is_kept(self, scores: Array) -> bool:
        """Two more misses are assumed, so that a sample without any does not look certain."""
        parts = 1 if self._promise.of_queries else self._settings.k
        scores = np.append(scores, [1 - 1 / parts] * 2)
        doubt = _DEVIATIONS * scores.std() / math.sqrt(len(scores))
        return bool(scores.mean() - doubt >= self._promise.share)
