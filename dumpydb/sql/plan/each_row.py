"""The plan's node for SELECT KNN ... NEAR EACH ROW."""

from __future__ import annotations

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.wording import Facts
from dumpydb.engine.discovery.graph import graph_access, neighbour_graph
from dumpydb.engine.search.costs import Route
from dumpydb.engine.search.explain import route_facts
from dumpydb.engine.search.request import WholeRows
from dumpydb.kernels.search import Answer
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.frames import TableFrame
from dumpydb.sql.expr.traces import Trace
from dumpydb.sql.expr.vectors import Numbers, Vector
from dumpydb.sql.parse.error_places import placed
from dumpydb.sql.parse.syntax import Select
from dumpydb.sql.plan.knn import NeighbourNode, correlations, filter_of, gives_correlation


class NeighbourGraph(NeighbourNode):
    """The nearest neighbours of each of a table's rows."""

    def _plan(self, select: Select, context: Context) -> None:
        self.passing = filter_of(select, self.request, WholeRows(), context)
        self.route = Route(graph_access(self.table, self.request, self.passing))

    @property
    def _length(self) -> int:
        """The length of the table's series."""
        return self.route.access.scope.source.length

    def named(self) -> TableFrame:
        return self._frame(np.empty(0, np.int64), Answer.joined([]))

    def run(self, context: Context) -> TableFrame:
        if not self.reads_rows:
            return self.named()
        table = self.table
        with placed(self.clause.at):
            ids, found = neighbour_graph(table, self.request, self.passing)
        return self._frame(ids, found, self._trace(table.series(table.find(ids)), found))

    def _frame(self, ids: Array, found: Answer, trace: Trace | None = None) -> TableFrame:
        """Returns the hits as a frame. `ids` are those of the rows that were the queries."""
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
        return self._with_filter(facts)
