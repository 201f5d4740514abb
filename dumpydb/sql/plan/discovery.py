"""The plan's node for SELECT MOTIFS and SELECT ANOMALIES."""

from __future__ import annotations

import numpy as np

from dumpydb.common.wording import Facts
from dumpydb.engine.discovery.questions import Findings, Question, window_length
from dumpydb.engine.search.explain import metric_facts
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.evaluator import constant
from dumpydb.sql.expr.frames import FoundWindows, TableFrame, window_times
from dumpydb.sql.expr.traces import PairSearch, Trace
from dumpydb.sql.expr.vectors import Numbers, Vector
from dumpydb.sql.parse.error_places import PlacedError, placed
from dumpydb.sql.parse.syntax import DiscoveryClause, Select
from dumpydb.sql.plan.knn import SearchNode, correlations, filter_of, gives_correlation

_NOTHING = Findings(*(np.empty(0, kind) for kind in ("i8", "i8", "f8", "i8", "i8")))


class Discovery(SearchNode[DiscoveryClause]):
    """The motifs or anomalies of a table, each with its neighbour."""

    def __init__(
        self, clause: DiscoveryClause, select: Select, context: Context, reads_rows: bool
    ) -> None:
        super().__init__(clause, select, context, reads_rows)
        assert select.relation
        with placed((clause.length or select.relation.source).at):
            given = clause.length and constant(clause.length, context)
            if clause.length and given is None:
                raise PlacedError(clause.length.at, "The length cannot be NULL.")
            length = window_length(self.table, given)
            passing = filter_of(select, self.request, length, context)
            self.question = Question(clause.kind, self.table, self.request, length, passing)
            self.question.check()

    def named(self) -> TableFrame:
        return self._frame(_NOTHING)

    def run(self, context: Context) -> TableFrame:
        if not self.reads_rows:
            return self.named()
        question, table = self.question, self.question.table
        with placed(self.clause.at):
            found = question.answer()
        channels = question.settings.channels
        rows = table.no_series()
        search = PairSearch(question.kind, rows, found, question.length, channels, self.comparison)
        return self._frame(found, Trace(search, len(found.rows)))

    def _frame(self, found: Findings, trace: Trace | None = None) -> TableFrame:
        """Returns the motifs or anomalies as a frame, with the columns that describe each pair."""
        question, table = self.question, self.question.table
        added: dict[str, Vector] = {"start": Numbers("INTEGER", found.starts)}
        if table.has_times:
            added["time"] = window_times(table, found.rows, found.starts)
        added["distance"] = Numbers("REAL", found.distances)
        added["other_id"] = Numbers("INTEGER", table.ids(found.other_rows))
        added["other_start"] = Numbers("INTEGER", found.other_starts)
        if gives_correlation(self.clause, question.request, table.schema):
            samples = question.length * len(question.settings.channels)
            added["correlation"] = correlations(found.distances, samples)
        windows = FoundWindows(found.starts, np.full(len(found.starts), question.length))
        return TableFrame(table, self.alias, found.rows, added, windows=windows, trace=trace)

    def facts(self) -> Facts:
        question = self.question
        facts: Facts = [("table", question.table.name), ("question", question.kind)]
        facts.append(("method", question.method()))
        if not question.is_of_rows:
            facts.append(("length", question.length))
        facts += metric_facts(question.table, question.request, question.length, "exact")
        return self._with_filter(facts)
