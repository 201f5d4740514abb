"""The plan's node for SELECT MOTIFS and SELECT ANOMALIES.

`engine/discovery/` answers them, and its `__init__.py` defines the terms.
"""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np

from dumpydb.common.model import Array, Comparison
from dumpydb.common.wording import Facts
from dumpydb.engine.discovery import references
from dumpydb.engine.discovery.asking import Source, is_automatic, question_for
from dumpydb.engine.discovery.automatic import AutomaticQuestion
from dumpydb.engine.discovery.questions import Findings, Kind
from dumpydb.engine.search.explain import metric_facts
from dumpydb.errors import DataWarning, warn
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.evaluator import constant
from dumpydb.sql.expr.frames import FoundWindows, TableFrame, window_times
from dumpydb.sql.expr.traces import PairSearch, Trace
from dumpydb.sql.expr.vectors import Numbers, Values, Vector
from dumpydb.sql.parse import syntax
from dumpydb.sql.parse.error_places import PlacedError, placed
from dumpydb.sql.parse.syntax import AutoLength, DiscoveryClause, Expression, Select, names_in
from dumpydb.sql.plan.filters import search_filter
from dumpydb.sql.plan.knn import (
    SearchNode,
    correlations,
    filter_of,
    gives_correlation,
    is_stored,
    table_of,
)

_AUTOMATIC_COLUMNS = ("length", "compared", "score")


class Arguments(NamedTuple):
    """The values of LENGTH, NEIGHBOR and BEYOND, unchecked, and each clause's place in the text."""

    length: object
    neighbor: object
    beyond: object
    places: dict[str, int]

    @classmethod
    def of(cls, select: Select, context: Context) -> Arguments:
        """Evaluates the arguments of a SELECT ANOMALIES or SELECT MOTIFS."""
        clause = select.search
        assert select.relation and isinstance(clause, DiscoveryClause)
        if isinstance(clause.length, AutoLength):
            length: object = "auto"
        else:
            length = _value("The length", clause.length, context)
        neighbor = _value("NEIGHBOR", clause.neighbor, context)
        source, against = select.relation.source, clause.against
        reference = against.relation.source if isinstance(against, syntax.Reference) else source
        places = {
            "LENGTH": (clause.length or source).at,
            "NEIGHBOR": (clause.neighbor or source).at,
            "BEYOND": (clause.beyond or source).at,
            "AGAINST": reference.at,
        }
        beyond = _value("BEYOND", clause.beyond, context)
        return cls(length, 1 if neighbor is None else neighbor, beyond, places)

    def blame(self, keyword: str) -> placed:
        """Returns a context in which an error's caret points at the clause with this keyword."""
        return placed(self.places[keyword])


class Discovery(SearchNode[DiscoveryClause]):
    """The motifs or anomalies of a table, each with its neighbour."""

    def __init__(
        self, clause: DiscoveryClause, select: Select, context: Context, reads_rows: bool
    ) -> None:
        super().__init__(clause, select, context, reads_rows)
        given = Arguments.of(select, context)
        if is_automatic(self.table, given.length):
            self._refuse_automatic_columns_in_where()
        self.question = question_for(
            cast(Kind, clause.kind),
            self.request,
            Source(self.table, lambda size: filter_of(select, self.request, size, context)),
            self._reference(context),
            length=given.length,
            neighbor=given.neighbor,
            beyond=given.beyond,
            blame=given.blame,
        )

    def _refuse_automatic_columns_in_where(self) -> None:
        for name in names_in(self.where.expression) if self.where else ():
            column = name.text.lower()
            if column in _AUTOMATIC_COLUMNS and not is_stored(column, self.table.schema):
                advice = "To filter the rows that are found, use HAVING."
                raise PlacedError(name.at, f"WHERE applies before {column} is known. {advice}")

    def _reference(self, context: Context) -> references.EachOther | references.Past | Source:
        """Returns what AGAINST names, with its own WHERE."""
        against = self.clause.against
        if not isinstance(against, syntax.Reference):
            return references.Past() if against else references.EachOther()
        table, where = table_of(against.relation, context, self.reads_rows), against.where
        alias = against.relation.alias
        return Source(
            table, lambda size: where and search_filter(table, alias, where, context, size)
        )

    def named(self) -> TableFrame:
        return self._frame(Findings.none(), np.empty(0))

    def run(self, context: Context) -> TableFrame:
        if not self.reads_rows:
            return self.named()
        question, scores = self.question, np.empty(0)
        with placed(self.clause.at):
            if isinstance(question, AutomaticQuestion):
                found, scores = question.answer()
            else:
                found = question.answer()
            self._warn_of_a_copy()
        own, theirs = question.channels
        tables = self.table.no_series(), question.partners.table.no_series()
        search = PairSearch(self.clause.kind, found, tables, (own.channels, theirs.channels))
        return self._frame(found, scores, Trace(search, len(found.rows)))

    def _warn_of_a_copy(self) -> None:
        """Warns if a query has copied a judged row to the reference, hiding its anomalies."""
        question = self.question
        if isinstance(question, AutomaticQuestion):
            question = question.searches[-1]
        if not self.sources or question.partners.table is self.table:
            return
        row_id = references.id_of_a_copy(question.judged, question.partners, question.length)
        if row_id is not None:
            problem = f"The reference holds a copy of id {row_id}, whose windows match themselves"
            advice = "Name one table or WITH name on both sides, or use AGAINST PAST."
            warn(DataWarning(f"{problem}, as a query counts as another table. {advice}"))

    def _frame(self, found: Findings, scores: Array, trace: Trace | None = None) -> TableFrame:
        """Returns the motifs or anomalies as a frame, with the columns that describe each pair."""
        table, question = self.table, self.question
        added: dict[str, Vector] = {"start": Numbers("INTEGER", found.starts)}
        if table.has_times:
            added["time"] = window_times(table, found.rows, found.starts)
        added["distance"] = Numbers("REAL", found.distances)
        added["other_id"] = Numbers("INTEGER", question.partners.table.ids(found.other_rows))
        added["other_start"] = Numbers("INTEGER", found.other_starts)
        if isinstance(question, AutomaticQuestion):
            added["length"] = Numbers("INTEGER", found.lengths)
            added["compared"] = Values("TEXT", found.compared.tolist())
            added["score"] = Numbers("REAL", scores)
        if gives_correlation(self.clause, self.request, table.schema):
            # An automatic search may have compared some rows otherwise; they have no correlation.
            nulls = found.compared != Comparison.NORMALIZED.value
            samples = found.lengths * len(self.channels)
            added["correlation"] = correlations(found.distances, samples, nulls)
        windows = FoundWindows(found.starts, found.lengths)
        return TableFrame(table, self.alias, found.rows, added, windows=windows, trace=trace)

    def facts(self) -> Facts:
        question, against = self.question, self.clause.against
        facts: Facts = [("table", self.table.name), ("question", self.clause.kind)]
        facts += question.facts()
        if isinstance(against, syntax.Reference) and against.where:
            facts.append(("reference filter", against.where.text))
        facts += metric_facts(self.table, self.request, question.length, "exact")
        return self._with_filter(facts)


def _value(what: str, expression: Expression | None, context: Context) -> object:
    """Evaluates the argument of a clause, and refuses NULL. Returns None if it is not given."""
    if expression is None:
        return None
    with placed(expression.at):
        if (value := constant(expression, context)) is None:
            raise PlacedError(expression.at, f"{what} cannot be NULL.")
    return value
