"""The plan's node for SELECT KNN ... NEAR EACH ROW."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.wording import Facts
from dumpydb.engine.discovery.graph import graph_access, neighbour_graph
from dumpydb.engine.search.costs import Route
from dumpydb.engine.search.explain import route_facts
from dumpydb.engine.search.request import Request, WholeRows
from dumpydb.kernels.search import Answer
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.frames import TableFrame
from dumpydb.sql.expr.traces import NeighbourSearch, Trace
from dumpydb.sql.expr.vectors import Numbers, Vector
from dumpydb.sql.parse.error_places import placed
from dumpydb.sql.parse.syntax import Condition, SearchClause, Select
from dumpydb.sql.plan.knn import (
    correlations,
    filter_of,
    gives_correlation,
    request_for,
    searched_table,
)
from dumpydb.sql.plan.nodes import Node

if TYPE_CHECKING:
    from dumpydb.engine.table_view import RowFilter, TableView


@dataclass
class NeighbourGraph(Node):
    """The nearest neighbours of each of a table's rows."""

    title = "search"

    clause: SearchClause
    table: TableView
    alias: str | None
    request: Request
    channels: list[int]
    where: Condition | None
    passing: RowFilter | None
    route: Route
    reads_rows: bool

    @classmethod
    def of(cls, select: Select, context: Context, reads_rows: bool) -> NeighbourGraph:
        clause, where = select.search, select.where
        assert isinstance(clause, SearchClause)
        table, alias = searched_table(select, context)
        with placed(clause.at):
            request = request_for(clause, context)
            channels = request.listed_channels(table.schema.series)
            passing = filter_of(select, request, WholeRows(), context)
            route = Route(graph_access(table, passing))
        return cls(clause, table, alias, request, channels, where, passing, route, reads_rows)

    @property
    def _length(self) -> int:
        return self.route.access.scope.source.length

    def named(self) -> TableFrame:
        return self._frame(np.empty(0, np.int64), Answer.joined([]))

    def run(self, context: Context) -> TableFrame:
        if not self.reads_rows:
            return self.named()
        table = self.table
        with placed(self.clause.at):
            ids, found = neighbour_graph(table, self.request, self.passing)
        queries, hits = table.series(table.find(ids)), table.no_series()
        search = NeighbourSearch(queries, found, hits, self.channels)
        return self._frame(ids, found, Trace(search, len(found.rows)))

    def _frame(self, ids: Array, found: Answer, trace: Trace | None = None) -> TableFrame:
        added: dict[str, Vector] = {
            "query": Numbers("INTEGER", ids.repeat(np.diff(found.offsets))),
            "distance": Numbers("REAL", found.distances),
        }
        if gives_correlation(self.clause, self.request, self.table.schema):
            added["correlation"] = correlations(found.distances, self._length * len(self.channels))
        return TableFrame(self.table, self.alias, found.rows, added, found.ids, trace=trace)

    def facts(self) -> Facts:
        facts = route_facts(self.table, self.request, self._length, self.passing, self.route)
        facts.insert(1, ("queries", "each row"))
        if self.where is not None:
            facts.insert(2, ("filter", self.where.text))
        return facts
