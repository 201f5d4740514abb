"""Windows that are judged against a reference, or against their past.

The literature calls the first an AB-join, and the second the left matrix profile (Zhu, Imamura,
Nikovski and Keogh, "Matrix Profile VII: Time Series Chains", ICDM 2017). For the raw series
0 5 1 6, with a length of 1:

    window                          0    5    1    6
    neighbour in the past           -    0    0    5
    neighbour in the series 4 9     4    4    4    4

Neighbours are found as `window_candidates.py` describes, by joins or by searches.

With a rank of n, a window's neighbour is the n-th match that greedy selection takes. Any n partners
that are 2z - 1 apart, for an exclusion zone of z, bound its distance: each match excludes at most
one of them, so one is left after n - 1 matches.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.position_ranges import PositionRanges
from dumpydb.common.ranges import groups
from dumpydb.engine.discovery.candidates import Searched
from dumpydb.engine.discovery.join_costs import (
    LOAD_COST,
    SEARCH_COST,
    TIES_PER_WINDOW,
    budgets_up_to,
    cost_of_pass,
    steps_of_join,
    windows_per_search,
)
from dumpydb.engine.discovery.reference_candidates import POSITIONS_AT_A_TIME, ReferenceCandidates
from dumpydb.engine.discovery.window_index import WindowIndex
from dumpydb.kernels.binding import TooCostlyError
from dumpydb.kernels.pairs import NO_PARTNER, JoinOptions, Nearest
from dumpydb.kernels.search import Direction

_LENGTHS_PER_RUN = 4  # of a sample of the reference; a shorter run is mostly the cost of starting
_SHORTEST_BLOCK = 64
_GROUPS_PER_RANK = 2
_INDEX_GAIN = 16  # about how many times quicker than a scan a search through an index is


@dataclass(eq=False)
class WindowsAgainst(ReferenceCandidates):
    """Windows of one length, whose partners are in a reference. A past is that of the own row."""

    index: WindowIndex | None = None  # of the reference's windows

    @property
    def _is_past(self) -> bool:
        return self.direction is Direction.EARLIER_ONLY

    def without_the_earliest(self) -> WindowsAgainst:
        """Drops the candidates whose past is too short for `rank` matches, if against the past."""
        if not self._is_past:
            return self
        starts = self.concatenated.rows_and_starts(self.positions)[1]
        are_late = starts >= self.rank * self.concatenated.exclusion_zone
        return replace(self, positions=self.positions[are_late])

    @cached_property
    def _looks_nearby(self) -> bool:
        """Whether partners lie around the candidates, where the most similar ones usually are."""
        return self._is_past or bool(self.reference.contains(self.positions).all())

    @property
    def windows_per_search(self) -> int:
        return windows_per_search(self.concatenated) if self.rank == 1 else 1

    @property
    def diagonal_steps(self) -> int:
        return self.concatenated.length // 4 + 1 if self.rank == 1 else 0

    def are_partners(self, positions: Array, others: Array) -> Array:
        passes = super().are_partners(positions, others)
        if self._is_past:
            row_of = self.concatenated.row_indices
            passes &= row_of(positions) == row_of(others)
        return passes

    def nearest(self, queries: Array, limits: Array, once_per_pair: bool = False) -> Nearest:
        """Finds each query's exact neighbour within its limit, by joins or by searches."""
        if not (len(queries) and self.reference.count):
            return Nearest.none(len(queries))
        if self.rank == 1 and not self.concatenated.is_dtw and self._is_join_cheaper(queries):
            most_ties = TIES_PER_WINDOW * (len(queries) + self.reference.count)
            options = JoinOptions(self.direction, self._is_past, most_ties)
            try:
                return self._join(options, queries, limits, self.reference)
            except TooCostlyError:  # a search measures equal windows only once
                pass
        if self._is_past and len(self.concatenated.rows) > 1:
            return self._nearest_row_by_row(queries, limits)
        return self._nearest_by_searches(queries, limits)

    def _nearest_by_searches(self, queries: Array, limits: Array) -> Nearest:
        exclusion = self.concatenated.exclusion_zone if self.rank > 1 else 0
        settings = self.search_settings(self.rank)._replace(exclusion=exclusion)
        return self._search(queries, limits, self.direction, settings)

    def _nearest_row_by_row(self, queries: Array, limits: Array) -> Nearest:
        """Searches each row's own past for its queries, as one search has one scope."""
        found, offsets = Nearest.none(len(queries)), self.concatenated.offsets
        for index, own in groups(self.concatenated.row_indices(queries)):
            row = PositionRanges(offsets[index : index + 1], offsets[index + 1 : index + 2])
            if (past := row.intersection(self.reference)).count:
                alone = replace(self, reference=past)
                found.put(own, alone._nearest_by_searches(queries[own], limits[own]))
        return found

    def _searched(self, partners: PositionRanges) -> Searched:
        spans = self.spans_of(partners)
        return self.index.searched(spans) if self.index else self.scan_of(spans)

    @property
    def _search_cost(self) -> float:
        """What an exact search costs for each window of the reference, in steps of a join."""
        return SEARCH_COST * (1 + self.concatenated.band) / (_INDEX_GAIN if self.index else 1)

    def _is_join_cheaper(self, queries: Array) -> bool:
        """Returns whether one exact join would cost less than a search for each query."""
        if self._is_past and len(self.concatenated.rows) > len(queries) > 0:
            return False
        steps = steps_of_join(queries, self.concatenated.length)
        return LOAD_COST + steps <= self._search_cost * len(queries)

    def search_budgets(self) -> Iterator[int]:
        """Yields growing numbers of partners to try; the last is all of them."""
        return budgets_up_to(self._full_budget, self.concatenated, self.rank)

    @cached_property
    def _full_budget(self) -> int:
        """The budget with which a pass tries every partner."""
        if self._is_past:
            return int(np.diff(self.concatenated.offsets).max())
        if self._looks_nearby:
            return int(self.reference.ends[-1] - self.reference.firsts[0])
        return self.reference.count

    def _tried(self, queries: Array, budget: int) -> PositionRanges:
        """Returns the windows that a pass tries: those around the queries, or else a sample."""
        if not self._looks_nearby:
            return self.reference.sample(budget, _LENGTHS_PER_RUN * self._block_size)
        ahead = 0 if self._is_past else budget
        around = PositionRanges.covering(queries - budget, queries + ahead + 1)
        return self.reference.intersection(around)

    @property
    def _block_size(self) -> int:
        """The length of a window or of an exclusion zone, but enough for a join to be efficient."""
        concatenated = self.concatenated
        return max(
            concatenated.length,
            concatenated.exclusion_zone if self.rank > 1 else 0,
            _SHORTEST_BLOCK,
        )

    def cost_in_searches(self, queries: Array, budget: int) -> float:
        length, tried = self.concatenated.length, self._tried(queries, budget).count
        most_steps = 2 * budget if self._looks_nearby else np.inf
        cost = cost_of_pass(queries, tried, most_steps, length, budget >= self._full_budget)
        cost += len(queries) * length * self.concatenated.band  # to measure what it finds
        searched = self.reference.count / (len(self.concatenated.rows) if self._is_past else 1)
        return cost / (self._search_cost * searched)

    def searches_to_settle(self, suspects: int) -> float:
        # A search settles the suspects along its diagonal, on both sides.
        return max(suspects / (2 * self.diagonal_steps + 1), 1) / 2

    def approximate_nearest(
        self, queries: Array, limits: Array, budget: int, good_enough: float
    ) -> Nearest:
        """Looks for partners by an approximate join with about `budget` windows for each query."""
        options = JoinOptions(
            self.direction,
            within_rows=self._is_past,
            is_approximate=True,
            skips_diagonals=budget < self._full_budget,
            max_lag=budget if self._looks_nearby else int(self.concatenated.offsets[-1]),
            good_enough=good_enough,
        )
        if self.rank == 1:
            return self._bound_by_join(options, queries, limits, self._tried(queries, budget))
        found, step = Nearest.none(len(queries)), POSITIONS_AT_A_TIME // self.rank + 1
        for part in (slice(first, first + step) for first in range(0, len(queries), step)):
            tried = self._groups_of(self._tried(queries[part], budget))
            bounds = [self._bound_by_join(options, queries[part], limits[part], g) for g in tried]
            if len(bounds) >= self.rank:
                spacing = 2 * self.concatenated.exclusion_zone - 1
                found.put(part, _nth_of_spaced(bounds, self.rank, spacing))
        return found

    def _groups_of(self, partners: PositionRanges) -> Iterator[PositionRanges]:
        """Deals blocks of partners out to a few groups, each of which can supply one match."""
        if not partners.count:
            return
        size = _LENGTHS_PER_RUN * self._block_size
        spanned = PositionRanges.covering(partners.firsts // size, (partners.ends - 1) // size + 1)
        blocks, count = spanned.positions() * size, _GROUPS_PER_RANK * self.rank
        for group in range(min(count, len(blocks))):
            yield partners.intersection(
                PositionRanges(blocks[group::count], blocks[group::count] + size)
            )

    def _bound_by_join(
        self, options: JoinOptions, queries: Array, limits: Array, partners: PositionRanges
    ) -> Nearest:
        """Runs an approximate join. Under DTW it picks by Euclidean distance, and then measures."""
        if not self.concatenated.is_dtw:
            return self._join(options, queries, limits, partners)
        found = self._join(options, queries, limits + np.inf, partners)
        return self.concatenated.remeasured(self.progress.silent_call(), queries, found)

    def _join(
        self, options: JoinOptions, queries: Array, limits: Array, partners: PositionRanges
    ) -> Nearest:
        """Joins the queries with the eligible `partners`, a part of those at a time."""
        found, done = Nearest.none(len(queries)), 0
        for others in partners.in_parts(POSITIONS_AT_A_TIME):
            call = self.progress.call(done / partners.count, len(others) / partners.count)
            done, others = done + len(others), others[self._are_eligible(others)]
            within = np.minimum(limits, found.distances)
            new = self.concatenated.join(call, options, queries, others, within)
            better = (new.distances < found.distances) | (found.partners == NO_PARTNER)
            found.put(better, Nearest(new.distances[better], new.partners[better]))
        return found


def _nth_of_spaced(bounds: list[Nearest], rank: int, spacing: int) -> Nearest:
    """Returns each query's `rank`-th nearest partner, of those taken `spacing` apart."""
    distances, partners = (np.array(each) for each in zip(*bounds, strict=True))
    queries = np.arange(distances.shape[1])
    for _ in range(rank):
        nearest = distances.argmin(axis=0)
        last = Nearest(distances[nearest, queries], partners[nearest, queries])
        distances[abs(partners - last.partners) < spacing] = np.inf
    last.partners[np.isinf(last.distances)] = NO_PARTNER
    return last
