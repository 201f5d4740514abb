"""Whole rows as candidates. Each has one position, and is searched for like any query."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dumpydb.common.model import Array
from dumpydb.engine.discovery.candidates import CandidateSet
from dumpydb.engine.search.access import Access, rows_access
from dumpydb.engine.search.run import run_loader
from dumpydb.engine.table_view import RowFilter, TableView
from dumpydb.kernels.pairs import Nearest
from dumpydb.kernels.search import Scope

_ROWS_IN_FIRST_SAMPLE = 64
_BUDGET_GROWTH = 8


@dataclass(eq=False)
class RowCandidates(CandidateSet):
    """Rows of a table of fixed length, whose neighbours an index or a scan finds."""

    table: TableView

    @cached_property
    def access(self) -> Access:
        """The access path that searches exactly these rows."""
        if len(self.positions) == self.table.live_rows:
            return rows_access(self.table, None, self.search_settings().comparison)
        passes = np.zeros(self.table.record.rows, bool)
        passes[self.concatenated.rows[self.positions]] = True
        return rows_access(self.table, RowFilter(passes), self.search_settings().comparison)

    def nearest(self, queries: Array, limits: Array, later_only: bool = False) -> Nearest:
        """Finds each query's exact neighbour within its limit, by one search for each."""
        load_run = run_loader(self.table, self.access)
        return self._search_each(
            self.access.scope, self.search_settings(), queries, limits, later_only, load_run
        )

    def search_budgets(self) -> Iterator[int]:
        """Yields growing numbers of leaves to visit or, without an index, of rows to sample."""
        if index := self.access.scope.index:
            budget, whole = 1, index.struct.leaves
        else:
            budget, whole = _ROWS_IN_FIRST_SAMPLE, len(self.positions)
        while budget * _BUDGET_GROWTH <= whole:
            yield budget
            budget *= _BUDGET_GROWTH

    def approximate_nearest(
        self, queries: Array, limits: Array, budget: int, good_enough: float
    ) -> Nearest:
        """Finds each query's nearest partner in `budget` leaves, or in so many random rows."""
        scope, settings = self.access.scope, self.search_settings()
        if scope.index:
            load_run = run_loader(self.table, self.access)
            settings = settings._replace(leaves=budget)
            return self._search_each(scope, settings, queries, limits, load_run=load_run)
        sample = np.random.default_rng(budget).choice(self.positions, budget, replace=False)
        rows = np.sort(self.concatenated.rows[sample]).astype(np.uint32)
        return self._search_each(Scope(scope.source, None, None, rows), settings, queries, limits)
