"""Turns a query into a plan: its rows, then groups, columns, DISTINCT, order and limit."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.evaluator import constant
from dumpydb.sql.expr.frames import ONE_ROW, Frame, ResultFrame, TableFrame
from dumpydb.sql.expr.result import Rows
from dumpydb.sql.parse.error_places import PlacedError
from dumpydb.sql.parse.syntax import Condition, EachRow, Expression, Name, SearchClause, Select
from dumpydb.sql.plan import nodes
from dumpydb.sql.plan.extremes import decided
from dumpydb.sql.plan.filters import wanted_ids
from dumpydb.sql.plan.knn import Search
from dumpydb.sql.plan.projection import aliases_of, result_columns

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
    if isinstance(source, Name):
        table = TableFrame(context.table(source), alias)
        ids = wanted_ids(table, where, context)
        return nodes.Scan(table, where, aliases, ids, select.group_by is None, reads_rows), table
    node: nodes.Node = nodes.OneRow()
    named: Frame = ONE_ROW
    if source is not None:
        inner = plan_select(source, context, reads_rows)
        node = nodes.FromQuery(inner.root, alias)
        named = ResultFrame(Rows(inner.titles, [], 0), alias)
    return nodes.Filter(node, where, aliases) if where else node, named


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
