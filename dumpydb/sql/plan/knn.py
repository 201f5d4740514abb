"""The plan's node for SELECT KNN: NEAR or MATCHING as a request, and its answer as a frame."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np

from dumpydb.common.model import Array, Comparison, Ragged, Schema, Series, lengths_of
from dumpydb.common.wording import Facts
from dumpydb.engine.search import explain
from dumpydb.engine.search.access import access_to
from dumpydb.engine.search.request import (
    EVERY_HIT,
    Compared,
    Euclidean,
    Request,
    Windows,
    discovery_request,
    request_of,
)
from dumpydb.engine.search.run import search_all
from dumpydb.engine.search.window_census import warn_if_no_window
from dumpydb.kernels.search import Answer
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.evaluator import constant
from dumpydb.sql.expr.frames import FoundWindows, TableFrame, window_times
from dumpydb.sql.expr.traces import NeighbourSearch, Trace
from dumpydb.sql.expr.vectors import Constant, Numbers, Vector
from dumpydb.sql.parse.error_places import PlacedError, placed
from dumpydb.sql.parse.syntax import (
    Common,
    DiscoveryClause,
    File,
    Name,
    Relation,
    SearchClause,
    Select,
    names_in,
)
from dumpydb.sql.plan.filters import search_filter
from dumpydb.sql.plan.nodes import Node, ResultStep
from dumpydb.sql.plan.search_queries import queries_in

if TYPE_CHECKING:
    from dumpydb.engine.stored_series import StoredSeries
    from dumpydb.engine.table_view import RowFilter, TableView


Clause = TypeVar("Clause", SearchClause, DiscoveryClause)


class SearchNode(Node, Generic[Clause]):
    """What KNN, MOTIFS and ANOMALIES have in common: a table, a request and a WHERE."""

    title = "search"
    sources: Sequence[ResultStep] = ()  # the plans of the queries that it reads in place of tables

    def __init__(self, clause: Clause, select: Select, context: Context, reads_rows: bool) -> None:
        self.clause: Clause = clause
        self.where = select.where
        self.reads_rows = reads_rows
        self.table, self.alias = searched_table(select, context, reads_rows)
        with placed(clause.at):
            self.request = request_for(clause, context)
        with placed((clause.arguments.get("channels") or clause).at):
            self.channels = self.request.listed_channels(self.table.schema.series)
        self.comparison = self.request.comparison_in(self.table.schema.series)
        if limit := clause.arguments.get("min_correlation"):
            with placed(limit.at):  # raises unless the comparison has a correlation
                self.request.radius_in(self.table.schema.series, 1)

    @abc.abstractmethod
    def named(self) -> TableFrame:
        """Returns a frame with the result's columns and no rows, in which to resolve names."""

    def inputs(self) -> list[Node]:
        return list(self.sources)

    def _with_filter(self, facts: Facts) -> Facts:
        """Returns `facts` with the text of WHERE, if there is one, in third place."""
        return [*facts[:2], ("filter", self.where.text), *facts[2:]] if self.where else facts


class NeighbourNode(SearchNode[SearchClause]):
    """What SELECT KNN has in common whether it is given queries or takes each row as one."""

    def __init__(
        self, clause: SearchClause, select: Select, context: Context, reads_rows: bool
    ) -> None:
        super().__init__(clause, select, context, reads_rows)
        with placed(clause.at):
            self._plan(select, context)

    @abc.abstractmethod
    def _plan(self, select: Select, context: Context) -> None:
        """Evaluates the queries and WHERE, and checks that the table can be searched for them."""

    def _trace(self, queries: Series | StoredSeries, found: Answer) -> Trace:
        """Returns the trace of every hit, from which a plot is drawn."""
        rows, matching = self.table.no_series(), self.clause.matching
        search = NeighbourSearch(queries, found, rows, self.channels, self.comparison, matching)
        return Trace(search, len(found.rows))


class Search(NeighbourNode):
    """The nearest rows or windows, with the columns that a search adds to the table's."""

    _found: Answer | None = None  # once it has run

    def _plan(self, select: Select, context: Context) -> None:
        self.queries = queries_in(self.clause, self.table, self.channels, context)
        request, series = self.request, self.queries.series
        self.passing = filter_of(select, request, request.compared_with(series), context)
        if len(series):  # so that a wrong length is the first thing to be told
            access_to(self.table, request, series[0].shape[-1], self.passing)

    def _added_names(self) -> list[str]:
        """Returns the names of the columns that the search adds to the table's."""
        names = [] if self.queries.labels is None else ["query"]
        if isinstance(self.request.target, Windows):
            names += ["start", "time"] if self.table.has_times else ["start"]
        has_correlation = gives_correlation(self.clause, self.request, self.table.schema)
        return [*names, "distance", *["correlation"] * has_correlation]

    def named(self) -> TableFrame:
        added: dict[str, Vector] = dict.fromkeys(self._added_names(), Constant(None, 0))
        return TableFrame(self.table, self.alias, np.empty(0, np.int64), added)

    def run(self, context: Context) -> TableFrame:
        table, queries = self.table, self.queries.series
        with placed(self.clause.at):
            searched = queries if self.reads_rows else np.empty((0, 0))
            found = search_all(table, self.request, searched, self.passing)
        trace = None
        if self.reads_rows:
            warn_if_no_window(table, self.request, queries, self.passing, found)
            self._found, trace = found, self._trace(queries, found)
        added = {name: self._added(name, found) for name in self._added_names()}
        windows = FoundWindows(found.starts, _lengths(queries, found)) if "start" in added else None
        return TableFrame(table, self.alias, found.rows, added, found.ids, windows, trace)

    def _added(self, name: str, found: Answer) -> Vector:
        """Returns the added column of this name, with a value for each hit."""
        if name == "query":
            assert self.queries.labels is not None
            labels = self.queries.labels[: len(found.offsets) - 1].repeat(np.diff(found.offsets))
            rowless = labels < 0
            return Numbers("INTEGER", labels, rowless if rowless.any() else None)
        if name == "start":
            return Numbers("INTEGER", found.starts)
        if name == "time":
            return window_times(self.table, found.rows, found.starts)
        if name == "correlation":
            samples = _lengths(self.queries.series, found) * len(self.channels)
            return correlations(found.distances, samples)
        return Numbers("REAL", found.distances)

    def facts(self) -> Facts:
        table, request, queries = self.table, self.request, self.queries.series
        if not len(queries):
            facts: Facts = [("table", table.name)]
        elif self._found is None or isinstance(queries, Ragged):
            alike = queries[0][np.newaxis] if isinstance(queries, Ragged) else queries
            facts = explain.plan(table, request, alike, self.passing)
        else:
            facts = explain.analysis(table, request, queries, self.passing, self._found)
        facts.insert(1, ("queries", len(queries)))
        return self._with_filter(facts)


def is_query(relation: Relation) -> bool:
    """Returns whether a search's source is a subquery or a WITH name, not a table or a file."""
    return not isinstance(relation.source, Name | File)


def table_of(
    relation: Relation, context: Context, reads_rows: bool, whole_rows: bool = False
) -> TableView:
    """Returns the table that a search reads for a table's name, a file, a subquery or a WITH name.

    Every mention of one source in a statement gives the same object. Without `reads_rows`, a query
    is not run and its table is empty. With `whole_rows`, its series must fit a SERIES(n) column.
    """
    source = relation.source
    if isinstance(source, Name):
        if (key := source.text.lower()) not in context.searched_tables:
            context.searched_tables[key] = context.table(source)
        return context.searched_tables[key]
    if isinstance(source, File):
        return context.table(source)
    assert isinstance(source, Select | Common)
    return context.open_query(source, context, reads_rows, whole_rows)


def searched_table(
    select: Select, context: Context, reads_rows: bool = True
) -> tuple[TableView, str | None]:
    """Returns the table that a search reads after FROM, and its alias."""
    assert select.relation is not None
    is_near = isinstance(select.search, SearchClause) and not select.search.matching
    return table_of(select.relation, context, reads_rows, is_near), select.relation.alias


def filter_of(
    select: Select, request: Request, compared: Compared, context: Context
) -> RowFilter | None:
    """Returns what a search's WHERE lets in, and refuses columns that only its result has."""
    clause, where = select.search, select.where
    if clause is None or where is None:
        return None
    (table, alias), is_knn = searched_table(select, context), isinstance(clause, SearchClause)
    results = ("distance", "correlation", *(() if is_knn else ("other_id", "other_start")))
    for name in names_in(where.expression):
        if (column := name.text.lower()) in results and not is_stored(column, table.schema):
            if column == "correlation":  # raises if HAVING would refuse it too
                gives_correlation(clause._replace(correlation=name), request, table.schema)
            advice = "To filter the rows that are found, use HAVING."
            if is_knn:
                advice += " To limit the distance, use WITHIN r."
            raise PlacedError(name.at, f"WHERE applies before the {column} is known. {advice}")
    return search_filter(table, alias, where, context, compared)


def is_stored(name: str, schema: Schema) -> bool:
    """Returns whether the table has a column of this lower-case name."""
    return name in map(str.lower, schema.names)


def gives_correlation(
    clause: SearchClause | DiscoveryClause, request: Request, schema: Schema
) -> bool:
    """Returns whether the search must add a `correlation` column, and raises if it cannot."""
    if clause.correlation is None or is_stored("correlation", schema):
        return False
    is_normalized = request.comparison_in(schema.series) is Comparison.NORMALIZED
    if not isinstance(request.metric, Euclidean) or not is_normalized:
        raise PlacedError(
            clause.correlation.at,
            "Only a Euclidean search that is NORMALIZED, not RAW or CENTERED, has a correlation. "
            "The function correlation(a, b) takes any two series.",
        )
    return True


def correlations(distances: Array, samples: Array | int, nulls: Array | None = None) -> Vector:
    """Converts z-normalised Euclidean distances to Pearson correlations."""
    return Numbers("REAL", np.maximum(1 - distances**2 / (2 * samples), -1), nulls)


def request_for(clause: SearchClause | DiscoveryClause, context: Context) -> Request:
    """Returns the engine's request for a search clause."""
    given = _arguments_of(clause, context)
    if isinstance(clause, DiscoveryClause):
        given.setdefault("k", EVERY_HIT)
        return discovery_request(metric=clause.metric, **given)
    return request_of(matching=clause.matching, metric=clause.metric, **given)


def _arguments_of(clause: SearchClause | DiscoveryClause, context: Context) -> dict[str, object]:
    """Evaluates the clause's arguments, such as k and the radius, and refuses NULL."""
    given = {}
    for name, expression in clause.arguments.items():
        given[name] = constant(expression, context)
        if given[name] is None:
            raise PlacedError(expression.at, f"The search's {name} cannot be NULL.")
    return given


def _lengths(queries: Series, found: Answer) -> Array:
    """Returns the length of each hit's query."""
    return lengths_of(queries)[: len(found.offsets) - 1].repeat(np.diff(found.offsets))
