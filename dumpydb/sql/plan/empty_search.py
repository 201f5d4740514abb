"""The plan's node for a search of a query that has no rows, or that EXPLAIN has not run.

Without rows, the lengths and timestamps of the query's series are unknown. So this node checks only
what does not depend on them, and gives the search's columns and no rows.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from dumpydb.common.model import AnyLength
from dumpydb.common.wording import Facts
from dumpydb.engine.discovery.asking import is_automatic, rank_and_floor
from dumpydb.engine.discovery.lengths import checked_length
from dumpydb.engine.search.explain import comparison_facts
from dumpydb.engine.search.request import Dtw
from dumpydb.errors import DataWarning, warn
from dumpydb.queries.reading import queries_for
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.evaluator import Evaluator, constant, is_given
from dumpydb.sql.expr.frames import TableFrame
from dumpydb.sql.expr.series_vectors import SeriesVector
from dumpydb.sql.expr.step_times import NoTimes
from dumpydb.sql.expr.vectors import Constant, Vector
from dumpydb.sql.parse.error_places import placed
from dumpydb.sql.parse.syntax import (
    DiscoveryClause,
    EachRow,
    File,
    Reference,
    SearchClause,
    Select,
    StoredRow,
    Subquery,
)
from dumpydb.sql.plan.discovery import Arguments
from dumpydb.sql.plan.knn import SearchNode, gives_correlation, is_query, table_of
from dumpydb.times.durations import Duration

_KINDS = {
    **dict.fromkeys(("query", "start", "other_id", "other_start", "length"), "INTEGER"),
    **dict.fromkeys(("distance", "score", "correlation"), "REAL"),
    "time": "TIMESTAMP",
    "compared": "TEXT",
}


class EmptySearch(SearchNode[Any]):
    """A KNN, MOTIFS or ANOMALIES search that finds nothing, with the columns it would have."""

    def __init__(
        self,
        clause: SearchClause | DiscoveryClause,
        select: Select,
        context: Context,
        reads_rows: bool,
    ) -> None:
        super().__init__(clause, select, context, reads_rows)
        assert select.relation is not None
        self._reads_query = is_query(select.relation)
        self._context = context
        self._is_automatic = False
        self._discovery_facts: Facts = []
        if isinstance(clause, DiscoveryClause):
            self._plan_discovery(clause, Arguments.of(select, context))

    def _plan_discovery(self, clause: DiscoveryClause, given: Arguments) -> None:
        """Checks the clauses of ANOMALIES or MOTIFS, and notes their facts for EXPLAIN."""
        facts, length, against = self._discovery_facts, given.length, clause.against
        # A query's series may turn out to be whole rows, which BEYOND can judge without a LENGTH.
        self._is_automatic = is_automatic(self.table, length)
        is_certain = self._is_automatic and (length is not None or not self._reads_query)
        rank, floor = rank_and_floor(given.neighbor, given.beyond, is_certain, given.blame)
        facts.append(("question", clause.kind))
        if is_certain:
            facts.append(("length", "automatic"))
        elif length is not None:
            with given.blame("LENGTH"):
                if not Duration.of(length):
                    checked_length(length, self.comparison)
            facts.append(("length", str(length)))
        if isinstance(against, Reference):
            reference = table_of(against.relation, self._context, self.reads_rows)
            facts.append(("against", reference.name))
        elif against:
            facts.append(("against", "the past"))
        facts += [("neighbor", rank)] * (rank > 1)
        facts += [("beyond", floor)] * (floor >= 0)
        if isinstance(against, Reference) and against.where:
            facts.append(("reference filter", against.where.text))

    def named(self) -> TableFrame:
        with placed(self.clause.at):
            names = self._added_names()
        added: dict[str, Vector] = {name: Constant(None, 0, _KINDS[name]) for name in names}
        return TableFrame(self.table, self.alias, np.empty(0, np.int64), added)

    def run(self, context: Context) -> TableFrame:
        frame = self.named()
        if self.where:  # on no rows, this still finds the condition's mistakes
            Evaluator(context, frame).passing(self.where.expression)
        if self.reads_rows:
            warn(DataWarning("The searched query gave no series, so nothing was compared."))
        return frame

    def facts(self) -> Facts:
        facts: Facts = [("table", self.table.name), *self._discovery_facts]
        if self._reads_query:
            facts.append(("method", "scan of a temporary copy of the query's rows"))
        facts.append(("distance", "DTW" if isinstance(self.request.metric, Dtw) else "Euclidean"))
        return self._with_filter([*facts, *comparison_facts(self.request)])

    def _added_names(self) -> list[str]:
        """Returns the names of the columns that the search adds to the table's."""
        clause, schema = self.clause, self.table.schema
        place = ["start", "time"] if self._may_have_times() else ["start"]
        if isinstance(clause, SearchClause):
            names = ["query"] * self._has_many_queries(clause) + place * clause.matching
            names.append("distance")
        else:
            names = [*place, "distance", "other_id", "other_start"]
            if self._is_automatic:
                names += ["length", "compared", "score"]
        return names + ["correlation"] * gives_correlation(clause, self.request, schema)

    def _may_have_times(self) -> bool:
        """Returns whether the searched series could have timestamps if there were any series."""
        if not self._reads_query:
            return self.table.has_times
        vectors = self.sources[0].run(self._context).vectors()
        return any(
            isinstance(each, SeriesVector) and not isinstance(each.times(), NoTimes)
            for each in vectors
        )

    def _has_many_queries(self, clause: SearchClause) -> bool:
        """Returns whether NEAR or MATCHING gives a set of queries, which the result numbers."""
        given = clause.queries
        if isinstance(given, File | Subquery | EachRow):
            return True
        if isinstance(given, StoredRow) or not is_given(given):
            return False
        column = dataclasses.replace(self.table.schema.series, shape=AnyLength())
        value = constant(given, self._context)
        return queries_for(value, column, self.channels, not clause.matching).labels is not None
