"""Whole rows as candidates. Each has one position, and is searched for like any query."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.position_ranges import PositionRanges
from dumpydb.engine.discovery.candidates import Searched
from dumpydb.engine.discovery.reference_candidates import ReferenceCandidates
from dumpydb.engine.search.access import rows_access
from dumpydb.engine.search.run import run_loader
from dumpydb.engine.table_view import TableView
from dumpydb.kernels.pairs import Nearest
from dumpydb.kernels.search import Direction, Scope

_ROWS_IN_FIRST_SAMPLE = 64
_BUDGET_GROWTH = 8


@dataclass(eq=False)
class RowCandidates(ReferenceCandidates):
    """Rows of a table of fixed length, whose neighbours an index or a scan finds."""

    _: KW_ONLY
    table: TableView  # that holds the reference
    are_each_others_partners: bool  # the reference is then the candidates themselves

    def nearest(self, queries: Array, limits: Array, once_per_pair: bool = False) -> Nearest:
        """Finds each query's exact neighbour within its limit, by one search for each."""
        is_halved = once_per_pair and self.are_each_others_partners
        direction = Direction.LATER_ONLY if is_halved else self.direction
        return self._search(queries, limits, direction, self.search_settings(self.rank))

    def search_budgets(self) -> Iterator[int]:
        """Yields growing numbers of leaves to visit or, without an index, of rows to sample."""
        if index := self._unchecked.scope.index:
            budget, whole = 1, index.struct.leaves
        else:
            budget, whole = _ROWS_IN_FIRST_SAMPLE * self.rank, self.reference.count
        while budget * _BUDGET_GROWTH <= whole:
            yield budget
            budget *= _BUDGET_GROWTH

    def approximate_nearest(
        self, queries: Array, limits: Array, budget: int, good_enough: float
    ) -> Nearest:
        """Finds each query's neighbour among `budget` leaves, or so many random rows."""
        scope, settings = self._unchecked.scope, self.search_settings(self.rank)
        if scope.index:
            return self._search(queries, limits, self.direction, settings._replace(leaves=budget))
        random = np.random.default_rng(budget)
        sample = np.sort(random.choice(self.reference.positions(), budget, replace=False))
        rows = np.sort(self.concatenated.rows[sample[self._are_eligible(sample)]])
        if not len(rows):
            return Nearest.none(len(queries))
        searched = Searched(Scope(scope.source, None, None, rows.astype(np.uint32)))
        return self._search_each(searched, settings, queries, limits, self.direction).neighbours

    def _are_eligible(self, positions: Array) -> Array:
        if self.are_each_others_partners:  # the candidates were checked when they were listed
            return np.ones(len(positions), bool)
        return super()._are_eligible(positions)

    def _searched(self, partners: PositionRanges) -> Searched:
        row_filter = None
        if partners.count < self.table.live_rows:
            row_filter = self.table.filter_of_rows(self.concatenated.rows[partners.positions()])
        access = rows_access(self.table, row_filter, self.concatenated.comparison)
        return Searched(access.scope, run_loader(self.table, access))
