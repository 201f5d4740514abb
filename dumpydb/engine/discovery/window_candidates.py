"""Windows as candidates, with two ways to find their neighbours.

A *join* compares many windows with all the others, along the diagonals of their distance matrix,
as SCAMP does (Zimmerman and others, "Matrix Profile XIV", SoCC 2019). A pair's dot product follows
from that of the pair before it, so it costs the same at any length. In the series a b c d e f g:

    (b c d)·(e f g) = (a b c)·(d e f) - a·d + d·g

`csrc/pairs/` does that, for the Euclidean distance only. Under DTW, or for a few scattered
windows, each window is instead the query of an ordinary search.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.position_ranges import PositionRanges
from dumpydb.common.ranges import begin_runs
from dumpydb.engine.discovery.candidates import CandidateSet, Searched
from dumpydb.engine.discovery.join_costs import (
    LOAD_COST,
    SEARCH_COST,
    TIES_PER_WINDOW,
    budgets_up_to,
    cost_of_pass,
    steps_of_join,
    windows_per_search,
)
from dumpydb.kernels.binding import TooCostlyError
from dumpydb.kernels.entries import Spans
from dumpydb.kernels.pairs import JoinOptions, Nearest
from dumpydb.kernels.search import Direction, MetricKind

# A bin is twice as wide as `exclusion_zone`, so each window of a pair excludes from at most two.
_BINS_PER_PAIR = 4


class Deduplicated(NamedTuple):
    """A set of candidates, split into those that are kept and surplus copies of them."""

    kept: WindowCandidates
    duplicates: Array  # the positions that were removed, sorted
    originals: Array  # for each duplicate, the first window that equals it


@dataclass(eq=False)
class WindowCandidates(CandidateSet):
    """Windows of one length, from any number of rows, that are each other's partners."""

    within_rows: bool = False  # a partner must be in the same row; Euclidean distance only
    is_deduplicated: bool = False

    def as_euclidean(self) -> WindowCandidates:
        """Returns the same candidates under the Euclidean distance."""
        euclidean = replace(self.concatenated, metric=MetricKind.EUCLIDEAN, band=0)
        return replace(self, concatenated=euclidean)

    @cached_property
    def spans(self) -> Spans:
        """The candidates as runs of consecutive windows, sorted by row as a search needs them."""
        return self.spans_of(PositionRanges.of_positions(self.positions, self.concatenated.offsets))

    @cached_property
    def _scan(self) -> Searched:
        """An ordinary search of exactly these candidates."""
        return self.scan_of(self.spans)

    @property
    def windows_per_search(self) -> int:
        return windows_per_search(self.concatenated)

    @property
    def diagonal_steps(self) -> int:
        return self.concatenated.length // 4 if self.concatenated.is_dtw else 0

    def nearest(self, queries: Array, limits: Array, once_per_pair: bool = False) -> Nearest:
        """Finds each query's exact neighbour within its limit, by a join or by searches.

        Many equal windows make a join too costly. With `once_per_pair`, that raises TooCostlyError,
        and the caller must turn to `deduplicated_for`. Otherwise it is dealt with here.
        """
        if not (len(queries) and len(self.positions)):
            return Nearest.none(len(queries))
        if self.concatenated.is_dtw or self._are_searches_cheaper(queries):
            direction = Direction.LATER_ONLY if once_per_pair else Direction.ANY_OTHER
            settings = self.search_settings()
            return self._search_each(self._scan, settings, queries, limits, direction).neighbours
        if once_per_pair:
            return self._join(Direction.LATER_ONLY, queries, limits)
        if "_deduplicated" not in vars(self):  # no join has failed yet
            try:
                return self._join(self._direction(queries), queries, limits)
            except TooCostlyError:
                pass
        kept, duplicates, originals = self._deduplicated
        found, are_duplicates = Nearest.none(len(queries)), np.isin(queries, duplicates)
        found.put(~are_duplicates, kept.nearest(queries[~are_duplicates], limits[~are_duplicates]))
        found.distances[are_duplicates] = 0
        found.partners[are_duplicates] = originals[duplicates.searchsorted(queries[are_duplicates])]
        return found

    def search_budgets(self) -> Iterator[int]:
        """Yields growing numbers of positions to look on either side; the last covers them all."""
        return budgets_up_to(self._full_budget, self.concatenated)

    @property
    def _full_budget(self) -> int:
        """The number of positions from the first candidate to the last."""
        return int(self.positions[-1] - self.positions[0]) + 1

    def cost_in_searches(self, queries: Array, budget: int) -> float:
        if self.concatenated.is_dtw:
            return super().cost_in_searches(queries, budget)
        around = np.minimum(np.diff(queries), 2 * budget).sum() + 2 * budget
        tried, is_full = min(int(around), len(self.positions)), budget >= self._full_budget
        cost = cost_of_pass(queries, tried, 2 * budget, self.concatenated.length, is_full)
        return cost / (SEARCH_COST * len(self.positions))

    def approximate_nearest(
        self, queries: Array, limits: Array, budget: int, good_enough: float
    ) -> Nearest:
        """Looks for partners by an approximate join over `budget` positions around each query.

        Only the full budget tries every diagonal. Under DTW the join still picks partners by the
        Euclidean distance, without limits, and their DTW distances are then measured.
        """
        concatenated = self.concatenated
        call = self.progress.call(share=0.5 if concatenated.is_dtw else 1)
        options = JoinOptions(
            self._direction(queries),
            is_approximate=True,
            skips_diagonals=budget < self._full_budget,
            max_lag=budget,
            good_enough=good_enough,
        )
        if not concatenated.is_dtw:
            return concatenated.join(call, options, queries, self.positions, limits)
        found = concatenated.join(call, options, queries, self.positions, limits + np.inf)
        return concatenated.remeasured(self.progress.call(0.5, 0.5), queries, found)

    def _are_searches_cheaper(self, queries: Array) -> bool:
        """Returns whether a search for each query would cost less than one join."""
        steps = steps_of_join(queries, self.concatenated.length)
        return not self.within_rows and SEARCH_COST * len(queries) < LOAD_COST + steps

    def _direction(self, queries: Array) -> Direction:
        """Returns MUTUAL, which halves a join's work, if every candidate is a query."""
        return Direction.MUTUAL if len(queries) == len(self.positions) else Direction.ANY_OTHER

    def _join(self, direction: Direction, queries: Array, limits: Array) -> Nearest:
        """Finds exact neighbours by a join, or raises TooCostlyError if it meets too many ties."""
        most_ties = 0 if self.is_deduplicated else TIES_PER_WINDOW * len(self.positions)
        options, call = JoinOptions(direction, self.within_rows, most_ties), self.progress.call()
        return self.concatenated.join(call, options, queries, self.positions, limits)

    @cached_property
    def _deduplicated(self) -> Deduplicated:
        """The candidates without the copies that can be no window's neighbour."""
        return self.deduplicated_for(1)

    def deduplicated_for(self, pair_count: int) -> Deduplicated:
        """Removes the copies of equal windows that cannot be in the best `pair_count` pairs.

        The lowest position wins a tie, so a copy is needed only if all earlier ones are excluded.
        Each window's copies are put in bins by position, and those in the first bins are kept.
        """
        concatenated, positions, progress = self.concatenated, self.positions, self.progress
        keys = concatenated.fingerprints(progress.silent_call(), positions)
        rows = concatenated.row_indices(positions)
        if self.within_rows:
            keys += rows.astype(np.uint64)
        order = keys.argsort(kind="stable")
        progress.control.poll()
        copies, rows, are_first = positions[order], rows[order], begin_runs(keys[order])
        are_first |= self.within_rows & begin_runs(rows)
        originals = copies[np.flatnonzero(are_first)[are_first.cumsum() - 1]]
        # A fingerprint may be shared by chance.
        are_equal = concatenated.distances(progress.silent_call(), copies, originals) == 0
        copies, rows, originals = (each[are_equal] for each in (copies, rows, originals))
        are_first, bin_width = begin_runs(originals), 2 * concatenated.exclusion_zone
        bins = (are_first | begin_runs(rows) | begin_runs(copies // bin_width)).cumsum()
        are_surplus = bins - np.maximum.accumulate(bins * are_first) >= _BINS_PER_PAIR * pair_count
        order = copies[are_surplus].argsort()
        duplicates = copies[are_surplus][order]
        kept = np.delete(positions, positions.searchsorted(duplicates))
        candidates = replace(self, positions=kept, is_deduplicated=True)
        return Deduplicated(candidates, duplicates, originals[are_surplus][order])
