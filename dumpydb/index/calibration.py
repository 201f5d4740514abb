"""Finds how much an approximate search may skip and still keep a promise of recall or probability.

A search skips a box of entries whose lower bound exceeds the *prune factor* times the k-th distance
so far, and a single sketch likewise by a second factor. With a k-th distance of 10, an exact search
(factor 1) must open a box whose bound is 9, but one with the factor 0.8 skips it. A *trial* looks
for a sample of stored series, exactly and then with several factors, and takes the least that keep
the promise. `Settings` and the stored record call the factors `reach` and `sketch_reach`.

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
from dumpydb.storage.tables.bitmap import live_rows, skipped_bits
from dumpydb.storage.tables.state import PerModel

# Raise it with any change to what a prune factor skips, or to the order in which a search goes.
_METHOD = 1
_LEFT_OUT = (12, 1)  # how many nearest neighbours do not count; the harder test first
_FACTORS = np.linspace(0, 1, 128).tolist()
_DEVIATIONS = 2.5  # the margin, in standard errors of the sample's mean score
_STALE_AFTER = 0.05  # of the entries, written since
_TOO_SMALL_TO_GAIN = 2000
_REMEMBERED = 16
_PILOT_QUERIES, _FEWEST_QUERIES, _MOST_QUERIES = 4, 50, 1000
_MOST_WORK = 2e7  # of the exact search, in raw series read or the like: a second or so
_EVERY_ROW = 1

RunSearch = Callable[[Scope, Settings, Array], Answer]


class Promise(NamedTuple):
    """What an approximate search must achieve: a recall, or a probability of a good answer."""

    share: float
    of_queries: bool  # a share of queries within epsilon, rather than of true neighbours found


# The calibrations that this process has made, and perhaps not yet stored. A table's versions share
# them, since a commit may come in the middle of a trial.
_LEARNT = PerModel[dict[Circumstances, Calibration]]()


def rarity(passing: int, rows: int) -> int:
    """Returns n, such that a trial on one row in n stands for a filter that passes `passing`.

    It is 2, 8, 32 and so on, so that a few trials serve all filters.
    """
    return 2 * 4 ** max(math.ceil(math.log2(rows / max(passing, 1)) / 2 - 0.5), 0)


def current_calibrations(index: StoredIndex) -> tuple[Calibration, ...]:
    """Returns the newest of an index's calibrations, stored or in memory, that are not stale."""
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
    """Returns `settings` with the least prune factors that keep `promise`.

    It runs a trial, unless a calibration for these circumstances is known. A small index is
    searched with `settings` as they are. One row in `one_in` passes the search's filter.
    """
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
        least = trial.least_prune_factors()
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
        reach=found.prune_factor,
        sketch_reach=found.sketch_prune_factor,
        reach_scales_up_to=scales_up_to,
    )


class _Trial:
    """A sample of stored series, used as queries to measure what lower prune factors lose."""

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
            scope = Scope(scope.source, scope.index, skipped_bits(passes))
        self._scope, source = scope, index.source
        count = min(max(100_000 // (settings.k + max(_LEFT_OUT)), _FEWEST_QUERIES), _MOST_QUERIES)
        sample = sample_of(source.entries_of(rows), source.samples, count, seed=2)
        self._queries = source.read(index.table.control, generator.permutation(sample))

    def least_prune_factors(self) -> Settings:
        """Returns the settings with the least prune factors that keep the promise.

        They are unchanged if some query has too few neighbours, or a fair trial would take minutes.
        """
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

    def _lowered(self, settings: Settings, field: str, truth: Array) -> Settings:
        """Returns `settings` with the prune factor `field` as low as keeps the promise.

        `truth` holds each query's exact distances.
        """

        def set_to(factor: float) -> Settings:
            """Returns the settings with `field` set to `factor`."""
            return settings._replace(**{field: factor})  # type: ignore[arg-type]

        least, last = 0, len(_FACTORS) - 1
        for left_out in _LEFT_OUT:

            def holds(factor: float, left_out: int = left_out) -> bool:
                """Returns whether the promise is kept with this prune factor."""
                return self._holds(set_to(factor), truth[:, : left_out + settings.k], left_out)

            if least == 0 or (least < last and not holds(_FACTORS[least])):
                least = bisect.bisect_left(_FACTORS, True, least, last, key=holds)
        return set_to(_FACTORS[least])

    def _distances(self, settings: Settings) -> Array:
        """Searches for the sample, and returns each query's k distances, padded with infinity."""
        found = self._search(self._scope, settings, self._queries)
        distances = np.full((len(self._queries), settings.k), np.inf)
        distances[np.arange(settings.k) < np.diff(found.offsets)[:, np.newaxis]] = found.distances
        return distances

    def _holds(self, settings: Settings, truth: Array, left_out: int) -> bool:
        """Returns whether a search with `settings` keeps the promise on the sample.

        `truth` holds the exact distances. Each query's `left_out` nearest neighbours do not count.
        """
        found = self._distances(settings._replace(k=truth.shape[1]))
        if self._promise.of_queries:
            is_close = found <= truth * (1 + settings.epsilon)
            return self._is_kept(np.min(is_close[:, left_out:], axis=1))
        missed = (found > truth[:, -1:]).sum(axis=1)
        missed -= (found[:, :left_out] > truth[:, left_out - 1, np.newaxis]).sum(axis=1)
        return self._is_kept(np.clip(1 - missed / settings.k, 0, 1))

    def _is_kept(self, scores: Array) -> bool:
        """Returns whether the queries' mean score reaches the promised share, with a margin.

        Two more misses are assumed, so that a sample without any does not look certain.
        """
        parts = 1 if self._promise.of_queries else self._settings.k
        scores = np.append(scores, [1 - 1 / parts] * 2)
        doubt = _DEVIATIONS * scores.std() / math.sqrt(len(scores))
        return bool(scores.mean() - doubt >= self._promise.share)
