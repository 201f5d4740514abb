"""Whole rows as a field. Each is one position, and is searched for like any query."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dumpydb.common.model import Array
from dumpydb.engine.discovery.field import Field
from dumpydb.engine.search.access import Access, rows_access
from dumpydb.engine.search.run import run_loader
from dumpydb.engine.table_view import RowFilter, TableView
from dumpydb.kernels.pairs import Nearest
from dumpydb.kernels.search import Scope

_FIRST_SAMPLE = 64  # rows
_GROWTH = 8


@dataclass(eq=False)
class RowField(Field):
    table: TableView

    @cached_property
    def access(self) -> Access:
        if len(self.positions) == self.table.live_rows:
            return rows_access(self.table, None)
        passes = np.zeros(self.table.record.rows, bool)
        passes[self.line.rows[self.positions]] = True
        return rows_access(self.table, RowFilter(passes))

    def nearest(self, asked: Array, limits: Array, later_only: bool = False) -> Nearest:
        load_run = run_loader(self.table, self.access)
        return self._searched(
            self.access.scope, self.settings(), asked, limits, later_only, load_run
        )

    def efforts(self) -> Iterator[int]:
        """Leaves of the index, or else rows of a sample."""
        index = self.access.scope.index
        effort, whole = (1, index.struct.leaves) if index else (_FIRST_SAMPLE, len(self.positions))
        while effort * _GROWTH <= whole:
            yield effort
            effort *= _GROWTH

    def near(self, asked: Array, limits: Array, effort: int, enough: float) -> Nearest:
        scope, settings = self.access.scope, self.settings()
        if scope.index:
            load_run = run_loader(self.table, self.access)
            settings = settings._replace(leaves=effort)
            return self._searched(scope, settings, asked, limits, load_run=load_run)
        sample = np.random.default_rng(effort).choice(self.positions, effort, replace=False)
        rows = np.sort(self.line.rows[sample]).astype(np.uint32)
        return self._searched(Scope(scope.source, None, None, rows), settings, asked, limits)
