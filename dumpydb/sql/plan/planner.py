"""Turns a query into a plan: its rows, then groups, columns, DISTINCT, order and limit."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, NamedTuple

from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.evaluator import constant
from dumpydb.sql.expr.frames import ONE_ROW, Frame, ResultFrame, TableFrame
from dumpydb.sql.expr.result import Rows
from dumpydb.sql.parse.error_places import PlacedError
from dumpydb.sql.parse.syntax import (
    Common,
    Condition,
    EachRow,
    Expression,
    File,
    Join,
    Name,
    Relation,
    SearchClause,
    Select,
    Union,
)
from dumpydb.sql.plan import nodes
from dumpydb.sql.plan.extremes import decided
from dumpydb.sql.plan.filters import wanted_ids
from dumpydb.sql.plan.knn import Search
from dumpydb.sql.plan.projection import aliases_of, result_columns
from dumpydb.wording import counted

if TYPE_CHECKING:
    from dumpydb.sql.plan.discovery import Discovery
    from dumpydb.sql.plan.each_row import NeighbourGraph


class Plan(NamedTuple):
    root: nodes.ResultStep
    titles: list[str]


def run_select(select: Select, context: Context) -> Rows:
    return plan_select(select, context).root.run(context).rows()


def plan_select(select: Select, context: Context, reads_rows: bool = True) -> Plan:
    """Resolves the names and works out the constants. Without `reads_rows`, tables seem empty."""
    if select.undecided:
        select = decided(select, context)
    source, named = _plan_source(select, context, reads_rows)
    columns = result_columns(select, named)
    if select.group_by is not None:
        sort_keys = [ordering.expression for ordering in select.order_by or ()]
        source = nodes.Aggregate(source, select.group_by, select.having, columns, sort_keys)
    root: nodes.ResultStep = nodes.Project(source, columns)
    if select.distinct:
        root = nodes.Distinct(root, len(columns.titles))
    count, offset = _whole(select.limit, context), max(_whole(select.offset, context), 0)
    if select.order_by is not None:
        root = nodes.Sort(root, select.order_by, None if count < 0 else offset + count)
    if select.limit is not None:
        root = nodes.Limit(root, count, offset)
    return Plan(root, columns.titles)


def _plan_source(select: Select, context: Context, reads_rows: bool) -> tuple[nodes.Node, Frame]:
    """The node, and a frame with the names of its columns."""
    if select.search:
        search = _search_node(select, context, reads_rows)
        return search, search.named()
    source, alias = select.relation or (None, None)
    where, aliases = select.where, aliases_of(select)
    if isinstance(source, Name | File):
        table = TableFrame(context.table(source), alias)
        ids = wanted_ids(table, where, context)
        return nodes.Scan(table, where, aliases, ids, select.group_by is None, reads_rows), table
    node, named = _plan_relation(select.relation, context, reads_rows)
    return nodes.Filter(node, where, aliases) if where else node, named


def _plan_relation(
    relation: Relation | None, context: Context, reads_rows: bool
) -> tuple[nodes.Node, Frame]:
    if relation is None:
        return nodes.OneRow(), ONE_ROW
    source, alias = relation
    if isinstance(source, Name | File):
        return _plan_source(Select(None, relation), context, reads_rows)
    if isinstance(source, Join):
        from dumpydb.sql.plan.joins import HashJoin

        sides = (_plan_relation(side, context, reads_rows) for side in (source.left, source.right))
        join = HashJoin.of(source, *sides)
        return join, join.named
    if isinstance(source, Union):
        members = [plan_select(member, context, reads_rows) for member in source.members]
        inner = Plan(nodes.Concatenate.of(source, members), members[0].titles)
    elif isinstance(source, Common):
        inner = context.once(_plan_common if reads_rows else _plan_common_unread, source)
    else:
        inner = plan_select(source, context, reads_rows)
    node = nodes.FromQuery(inner.root, inner.titles, alias)
    return node, ResultFrame(Rows(inner.titles, [], 0), alias)


def _plan_common(common: Common, context: Context, reads_rows: bool = True) -> Plan:
    root, titles = plan_select(common.select, context, reads_rows)
    if common.columns and len(common.columns) != len(titles):
        problem = f"The query gives {counted(len(titles), 'column')}, not {len(common.columns)}."
        raise PlacedError(common.name.at, problem)
    titles = [name.text for name in common.columns] if common.columns else titles
    return Plan(nodes.Shared(root), titles)


_plan_common_unread = functools.partial(_plan_common, reads_rows=False)


def _search_node(
    select: Select, context: Context, reads_rows: bool
) -> Search | Discovery | NeighbourGraph:
    """The rarer kinds are imported late, to keep a one-statement run short."""
    if not isinstance(select.search, SearchClause):
        from dumpydb.sql.plan.discovery import Discovery

        return Discovery.of(select, context, reads_rows)
    if isinstance(select.search.queries, EachRow):
        from dumpydb.sql.plan.each_row import NeighbourGraph

        return NeighbourGraph.of(select, context, reads_rows)
    return Search.of(select, context, reads_rows)


def rows_to_change(name: Name, where: Condition | None, context: Context) -> TableFrame:
    """Those of an UPDATE or a DELETE."""
    table = TableFrame(context.table(name), None)
    ids = wanted_ids(table, where, context)
    return nodes.Scan(table, where, {}, ids, in_id_order=False, reads_rows=True).run(context)


def _whole(expression: Expression | None, context: Context) -> int:
    if expression is None:
        return -1
    value = constant(expression, context)
    if type(value) is not int:
        raise PlacedError(expression.at, "LIMIT and OFFSET take integers.")
    return value
