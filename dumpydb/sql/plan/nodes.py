"""The plan of a query: a tree whose every node makes a frame from those of its inputs.

A plan is bound to one snapshot and one set of parameters. A node works on all its rows at once.
"""

from __future__ import annotations

import abc
import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.wording import Facts, counted
from dumpydb.sql.expr.aggregates import aggregate
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.evaluator import Evaluator, conjuncts
from dumpydb.sql.expr.frames import ONE_ROW, Frame, GroupFrame, ResultFrame, TableFrame
from dumpydb.sql.expr.ordering import SortKey, group_rows, sort_order
from dumpydb.sql.expr.result import Rows
from dumpydb.sql.expr.series.gathered import ABSENT, end_to_end
from dumpydb.sql.expr.vectors import Numbers, Vector
from dumpydb.sql.parse.error_places import PlacedError, placed
from dumpydb.sql.parse.expression_builder import is_aggregate
from dumpydb.sql.parse.syntax import Call, Condition, Expression, Literal, Ordering, Union
from dumpydb.sql.plan.projection import Projection, ResultColumns
from dumpydb.sql.plan.series_in_groups import SeriesInGroups

Aliases = Mapping[str, Expression]


class Node(abc.ABC):
    """One step of a plan."""

    # What EXPLAIN calls it. It leaves out a node that has no title, which passes its rows on.
    title: ClassVar[str | None] = None

    @abc.abstractmethod
    def run(self, context: Context) -> Frame:
        """Runs this node and its inputs, and returns its rows."""

    def inputs(self) -> list[Node]:
        """Returns the nodes whose rows this one reads."""
        return []

    def facts(self) -> Facts:
        """Returns the properties that EXPLAIN lists for this node."""
        return []

    def filtered(self, where: Condition, aliases: Aliases) -> Node:
        """Returns a node that gives those of this node's rows which pass `where`."""
        return Filter(self, where, aliases)


class OneRow(Node):
    """A query without FROM."""

    title = "one row"

    def run(self, context: Context) -> Frame:
        return ONE_ROW


@dataclass
class Scan(Node):
    """A table's rows that pass `where`."""

    title = "scan"

    table: TableFrame
    where: Condition | None
    aliases: Aliases
    ids: Array | None  # the only ones that `where` allows, if it names them
    in_id_order: bool
    reads_rows: bool

    def run(self, context: Context) -> TableFrame:
        frame, ids = self.table, self.ids
        if not self.reads_rows:
            frame = TableFrame(frame.table, frame.alias, np.empty(0, np.int64))
        elif ids is not None:
            rows = frame.table.find(ids)
            frame = TableFrame(frame.table, frame.alias, rows[rows >= 0], ids=ids[rows >= 0])
        if self.where and (ids is None or len(conjuncts(self.where.expression)) > 1):
            passing = Evaluator(context, frame, self.aliases).passing(self.where.expression)
            frame = frame.take(np.flatnonzero(passing))
        return frame.in_id_order() if self.in_id_order else frame

    def facts(self) -> Facts:
        access = "scan" if self.ids is None else "lookup by id"
        facts: Facts = [("table", self.table.table.name), ("access", access)]
        return [*facts, ("filter", self.where.text)] if self.where else facts


@dataclass
class _Step(Node):
    """A node with one input."""

    source: Node

    def inputs(self) -> list[Node]:
        return [self.source]


@dataclass
class ResultStep(_Step):
    """A node that gives the result's columns."""

    @abc.abstractmethod
    def run(self, context: Context) -> Projection: ...


@dataclass
class FromQuery(_Step):
    """The rows of a subquery or a WITH name, as a source for another query."""

    source: ResultStep
    titles: list[str]
    alias: str | None

    def run(self, context: Context) -> Frame:
        return ResultFrame(self.source.run(context).rows()._replace(names=self.titles), self.alias)


@dataclass
class Shared(ResultStep):
    """A query that WITH has named. It runs once, however many nodes have it as their input."""

    source: ResultStep
    _result: Projection | None = None

    def run(self, context: Context) -> Projection:
        if self._result is None:
            self._result = self.source.run(context)
        return self._result


@dataclass
class Concatenate(ResultStep):
    """UNION."""

    title = "union"

    source: ResultStep
    others: list[ResultStep]
    union: Union

    @classmethod
    def of(cls, union: Union, members: Sequence[tuple[ResultStep, list[str]]]) -> Concatenate:
        """Returns the node for a UNION of these queries, which must have equally many columns."""
        width = len(members[0][1])
        for at, (_, titles) in zip(union.places, members, strict=True):
            if len(titles) != width:
                given = counted(len(titles), "column")
                raise PlacedError(at, f"This query gives {given}, but the first gives {width}.")
        return cls(members[0][0], [step for step, _ in members[1:]], union)

    def inputs(self) -> list[Node]:
        return [self.source, *self.others]

    def run(self, context: Context) -> Projection:
        parts = [step.run(context).rows() for step in (self.source, *self.others)]
        with placed(self.union.places[-1]):
            columns = zip(*(part.vectors for part in parts), strict=True)
            vectors, ids = list(map(end_to_end, columns)), functools.partial(_source_ids, parts)
            rows = Rows(parts[0].names, vectors, sum(part.size for part in parts), ids)
            frame: Frame = ResultFrame(rows)
            if self.union.distinct:
                size = sum(part.size for part in parts[: self.union.distinct])
                firsts = group_rows([v.take(np.arange(size)) for v in rows.vectors]).first_rows
                frame = frame.take(np.append(np.sort(firsts), np.arange(size, rows.size)))
        shown = ResultColumns(rows.names, [*range(len(rows.names))], {}, {})
        return Projection(frame, shown, context)

    def facts(self) -> Facts:
        return [("union" if self.union.distinct else "union all", len(self.others) + 1)]


def _source_ids(parts: list[Rows], position: int) -> Array | None:
    """Returns `Frame.source_ids` of a column of the concatenated `parts`."""
    each = [ResultFrame(part).source_ids(position) for part in parts]
    if all(ids is None for ids in each):
        return None
    pairs = zip(parts, each, strict=True)
    return np.concatenate([np.full(p.size, ABSENT) if ids is None else ids for p, ids in pairs])


@dataclass
class Filter(_Step):
    """The rows that pass `where`."""

    title = "filter"

    where: Condition
    aliases: Aliases

    def run(self, context: Context) -> Frame:
        frame = self.source.run(context)
        passing = Evaluator(context, frame, self.aliases).passing(self.where.expression)
        return frame.take(np.flatnonzero(passing))

    def facts(self) -> Facts:
        return [("filter", self.where.text)]


@dataclass
class Aggregate(_Step):
    """One row a group, with the aggregates that the later clauses use."""

    title = "grouping"

    keys: list[Expression]  # none: all rows are one group
    having: Expression | None
    columns: ResultColumns  # which a key may name or number
    sort_keys: list[Expression]

    def run(self, context: Context) -> Frame:
        frame = self.source.run(context)
        if self.keys:
            projection = Projection(frame, self.columns, context)
            keys = [projection.key(key, aliases_first=False) for key in self.keys]
            with placed(self.keys[0].at):
                group_of_row, samples = group_rows(keys)
        else:
            group_of_row, samples = np.broadcast_to(0, frame.size), np.zeros(1, np.int64)

        evaluate = Evaluator(context, frame, self.columns.aliases)
        clauses = [*self.columns.sources, self.having, *self.sort_keys]
        users = [each for each in clauses if isinstance(each, Call)]
        calls = [call for user in users for call in _aggregate_calls(user)]
        results: dict[int, Vector] = {}
        for call in calls:
            if not call.arguments:
                counts = np.bincount(group_of_row) if self.keys else np.array([frame.size])
                results[call.at] = Numbers("INTEGER", counts)
                continue
            arguments = list(map(evaluate, call.arguments))
            with placed(call.at), np.errstate(all="ignore"):
                found = aggregate(
                    call.function, arguments, call.distinct, group_of_row, len(samples)
                )
            results[call.at] = found.values
            if found.rows is not None:  # as in SQLite, bare columns come from a min's or max's row
                samples = np.where(found.rows < 0, samples, found.rows)
        of_series = SeriesInGroups(frame, self._key_expressions(), self.columns.aliases, context)
        return GroupFrame(frame, group_of_row, samples, results, of_series.calls(users, calls))

    def _key_expressions(self) -> list[Expression]:
        """Returns the keys, with a result column's expression in place of its number."""
        meant = (
            self.columns.sources[key.value - 1]
            if isinstance(key, Literal) and type(key.value) is int
            else key
            for key in self.keys
        )
        return [key for key in meant if not isinstance(key, int)]

    def facts(self) -> Facts:
        return [("group", counted(len(self.keys), "key") if self.keys else "all rows")]


def _aggregate_calls(expression: object) -> Iterator[Call]:
    """Yields the aggregate calls in an expression."""
    if isinstance(expression, Call) and expression.aggregated:
        if is_aggregate(expression.function, len(expression.arguments)):
            yield expression
        else:
            for argument in expression.arguments:
                yield from _aggregate_calls(argument)


@dataclass
class Having(_Step):
    """The groups, or the rows that a search found, which pass `condition`."""

    title = "having"

    condition: Expression
    aliases: Aliases

    def run(self, context: Context) -> Frame:
        frame = self.source.run(context)
        passing = Evaluator(context, frame, self.aliases).passing(self.condition)
        return frame.take(np.flatnonzero(passing))


@dataclass
class Project(ResultStep):
    """The columns that SELECT lists."""

    columns: ResultColumns

    def run(self, context: Context) -> Projection:
        return Projection(self.source.run(context), self.columns, context)


@dataclass
class Distinct(ResultStep):
    """The first of each set of equal rows."""

    title = "distinct"

    source: ResultStep
    width: int

    def run(self, context: Context) -> Projection:
        result = self.source.run(context)
        return result.take(np.sort(group_rows(result.vectors()).first_rows))

    def facts(self) -> Facts:
        return [("distinct", counted(self.width, "column"))]


@dataclass
class Sort(ResultStep):
    """The rows in the order of ORDER BY."""

    title = "sort"

    source: ResultStep
    orderings: list[Ordering]
    most: int | None  # rows that a limit above can want

    def run(self, context: Context) -> Projection:
        result = self.source.run(context)
        keys = [
            SortKey(result.key(key, aliases_first=True), *direction)
            for key, *direction in self.orderings
        ]
        count = result.size if self.most is None else min(self.most, result.size)
        with placed(self.orderings[0].expression.at):
            return result.take(sort_order(keys, count))

    def facts(self) -> Facts:
        return [("sort", counted(len(self.orderings), "key"))]


@dataclass
class Limit(ResultStep):
    """The rows that LIMIT and OFFSET keep."""

    title = "limit"

    source: ResultStep
    count: int  # as in SQLite, a negative one is no limit
    offset: int

    def run(self, context: Context) -> Projection:
        result = self.source.run(context)
        start = min(self.offset, result.size)
        stop = result.size if self.count < 0 else min(result.size, start + self.count)
        return result.take(np.arange(start, stop)) if stop - start < result.size else result

    def facts(self) -> Facts:
        return [("limit", self.count)]
