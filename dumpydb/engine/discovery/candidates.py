"""The windows or rows that a question is about, and the ways to find their neighbours."""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from dumpydb.common.model import Array, Comparison
from dumpydb.common.ranges import spread
from dumpydb.engine.discovery.progress import ProgressMeter
from dumpydb.kernels.pairs import ConcatenatedRows, Nearest
from dumpydb.kernels.search import Direction, Origins, Scope, Settings

_QUERIES_PER_CALL = 2**16
C = TypeVar("C", bound="CandidateSet")


@dataclass(eq=False)
class CandidateSet(abc.ABC):
    """The windows that may appear in an answer, and may be each other's partners.

    The methods take `queries`, the sorted positions of the candidates to find partners for, and
    `limits`, the greatest distance that is of interest for each.
    """

    concatenated: ConcatenatedRows
    positions: Array  # of the candidates, sorted
    progress: ProgressMeter

    def restricted_to(self: C, positions: Array) -> C:
        """Returns a set of the same kind that holds only these candidates."""
        return replace(self, positions=positions)

    @abc.abstractmethod
    def nearest(self, queries: Array, limits: Array, later_only: bool = False) -> Nearest:
        """Finds each query's exact neighbour, if that is within its limit.

        With `later_only`, only partners at higher positions count.
        """

    @abc.abstractmethod
    def search_budgets(self) -> Iterator[int]:
        """Yields growing budgets for `approximate_nearest`, none costlier than `nearest`."""

    @abc.abstractmethod
    def approximate_nearest(
        self, queries: Array, limits: Array, budget: int, good_enough: float
    ) -> Nearest:
        """Cheaply looks for a near partner of each query, and bounds its distance from above.

        The search for a query may stop at a partner that is nearer than `good_enough`.
        """

    @property
    def windows_per_search(self) -> int:
        """How many consecutive queries cost `nearest` little more than one does."""
        return 1

    @property
    def diagonal_steps(self) -> int:
        """How many pairs are worth measuring along the diagonal of a pair that a search found."""
        return 0

    def contains(self, positions: Array) -> Array:
        """Returns whether each position is a candidate's."""
        if not len(self.positions):
            return np.zeros(len(positions), bool)
        return self.positions.take(self.positions.searchsorted(positions), mode="clip") == positions

    def are_partners(self, positions: Array, others: Array) -> Array:
        """Returns whether `others[i]` is a candidate outside the zone of `positions[i]`."""
        lows, highs = self.concatenated.ranges_around(positions, self.concatenated.exclusion_zone)
        return self.contains(others) & ((others < lows) | (others >= highs))

    def search_settings(self, k: int = 1) -> Settings:
        """Returns the settings of an exact search for `k` hits, by this set's metric."""
        rows = self.concatenated
        comparison = Comparison.NORMALIZED if rows.records.normalized else Comparison.RAW
        return Settings(
            k=k, comparison=comparison, metric=rows.metric, band=rows.band, channels=rows.channels
        )

    def _search_each(
        self,
        scope: Scope,
        settings: Settings,
        queries: Array,
        limits: Array,
        later_only: bool = False,
        load_run: Callable[[int], None] | None = None,
    ) -> Nearest:
        """Finds each query's nearest partner in `scope` by an ordinary similarity search."""
        concatenated, found, count = self.concatenated, Nearest.none(len(queries)), len(queries)
        direction = Direction.LATER_ONLY if later_only else Direction.ANY_OTHER
        for first in range(0, count, _QUERIES_PER_CALL):
            part = slice(first, first + _QUERIES_PER_CALL)
            rows, starts = concatenated.rows_and_starts(queries[part])
            origins = Origins(rows, starts, limits[part], concatenated.exclusion_zone, direction)
            call = self.progress.call(first / count, len(rows) / count, load_run)
            answer = scope.search_from(call, settings, origins)
            partners = concatenated.positions_of(answer.rows, answer.starts)
            with_hit = first + np.flatnonzero(np.diff(answer.offsets))
            found.put(with_hit, Nearest(answer.distances, partners))
        return found


def indices_in_ranges(positions: Array, lows: Array, highs: Array) -> Array:
    """Returns the indices of the sorted `positions` that lie in any range `lows[i]:highs[i]`."""
    order = lows.argsort()
    firsts, ends = positions.searchsorted(lows[order]), positions.searchsorted(highs[order])
    ends = np.maximum.accumulate(ends)
    firsts[1:] = np.maximum(firsts[1:], ends[:-1])  # so that overlapping ranges repeat nothing
    return spread(firsts, ends - firsts)
