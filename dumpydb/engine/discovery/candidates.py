"""The windows or rows that a question is about, and the ways to find their neighbours."""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.position_ranges import PositionRanges
from dumpydb.engine.discovery.join_costs import SEARCHES_PER_ROUND
from dumpydb.engine.discovery.progress import ProgressMeter
from dumpydb.kernels.entries import SpanEntries, Spans
from dumpydb.kernels.pairs import ConcatenatedRows, Nearest
from dumpydb.kernels.search import Direction, Scope, Settings

_HITS_PER_CALL = 2**16
C = TypeVar("C", bound="CandidateSet")


class Searched(NamedTuple):
    """What an ordinary search covers, and how it fetches the runs of an index, if it has one."""

    scope: Scope
    load_run: Callable[[int], None] | None = None


class Matches(NamedTuple):
    """The result of a search for each of some queries."""

    neighbours: Nearest
    positions: Array  # of every match, those nearer than a neighbour too


@dataclass(eq=False)
class CandidateSet(abc.ABC):
    """The windows that may appear in an answer, with a way to find their partners.

    The methods take `queries`, the sorted positions of the candidates to find partners for, and
    `limits`, the greatest distance that is of interest for each.
    """

    concatenated: ConcatenatedRows
    positions: Array  # of the candidates, sorted
    progress: ProgressMeter
    rank: int = field(default=1, kw_only=True)  # a neighbour is its candidate's rank-th match

    def without(self: C, excluded: PositionRanges) -> C:
        """Returns this set less some windows, which are then neither candidates nor partners."""
        return replace(self, positions=self.positions[~excluded.contains(self.positions)])

    @abc.abstractmethod
    def nearest(self, queries: Array, limits: Array, once_per_pair: bool = False) -> Nearest:
        """Finds each query's exact neighbour, if that is within its limit.

        With `once_per_pair`, a set whose candidates are each other's partners may look only at
        higher positions, as the lower window of each pair then finds it.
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

    def cost_in_searches(self, queries: Array, budget: int) -> float:
        """Estimates what `approximate_nearest` costs, as a number of one query's exact searches."""
        return SEARCHES_PER_ROUND

    def searches_to_settle(self, suspects: int) -> float:
        """Estimates the exact searches that would do what a further pass over these suspects does.

        Infinity means that every pass is worth its cost.
        """
        return np.inf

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
        first, last = self.positions[0], self.positions[-1]
        if last - first + 1 == len(self.positions):
            return (positions >= first) & (positions <= last)
        return self.positions.take(self.positions.searchsorted(positions), mode="clip") == positions

    def are_partners(self, positions: Array, others: Array) -> Array:
        """Returns whether `others[i]` is a partner of `positions[i]`."""
        return self.contains(others) & self.concatenated.are_apart(positions, others)

    def search_settings(self, k: int = 1) -> Settings:
        """Returns the settings of an exact search for `k` hits, as this set compares windows."""
        rows = self.concatenated
        channels = rows.partner_table.channels
        return Settings(
            k, metric=rows.metric, comparison=rows.comparison, band=rows.band, channels=channels
        )

    def spans_of(self, partners: PositionRanges) -> Spans:
        """Returns ranges of partners, each inside one row, as spans in the order of the rows."""
        rows, starts = self.concatenated.rows_and_starts(partners.firsts)
        spans = Spans(rows, starts, starts + partners.ends - partners.firsts)
        return spans.take(rows.argsort(kind="stable"))

    def scan_of(self, spans: Spans) -> Searched:
        """Returns a scan that covers exactly these partners."""
        length, records = self.concatenated.length, self.concatenated.partner_table.records
        source = SpanEntries(records, length, 1, spans.joined(length))
        return Searched(Scope(source, None, None, None, spans))

    def _search_each(
        self,
        searched: Searched,
        settings: Settings,
        queries: Array,
        limits: Array,
        direction: Direction,
    ) -> Matches:
        """Finds each query's k-th match by an ordinary similarity search, with k in `settings`."""
        concatenated, found, count = self.concatenated, Nearest.none(len(queries)), len(queries)
        matched, step = [np.empty(0, np.int64)], _HITS_PER_CALL // settings.k + 1
        for first in range(0, count, step):
            part = slice(first, first + step)
            origins = concatenated.origins(queries[part], limits[part], direction)
            call = self.progress.call(first / count, len(origins.rows) / count, searched.load_run)
            answer = searched.scope.search_from(call, settings, origins)
            matched.append(concatenated.partner_positions(answer.rows, answer.starts))
            complete = np.flatnonzero(np.diff(answer.offsets) == settings.k)
            lasts = answer.offsets[complete + 1] - 1
            found.put(first + complete, Nearest(answer.distances[lasts], matched[-1][lasts]))
        return Matches(found, np.concatenate(matched))
