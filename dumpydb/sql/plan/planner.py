"""Turns a query into a plan: its rows, then groups, columns, DISTINCT, order and limit."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from dumpydb.common.wording import counted
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.evaluator import conjuncts, constant
from dumpydb.sql.expr.frames import ONE_ROW, Frame, PlannedFrame, TableFrame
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
    searched_relations,
)
from dumpydb.sql.plan import nodes
from dumpydb.sql.plan.extremes import decided, gives_series
from dumpydb.sql.plan.filters import wanted_ids
from dumpydb.sql.plan.knn import Search, SearchNode, is_query, searched_table
from dumpydb.sql.plan.projection import aliases_of, result_columns


class Plan(NamedTuple):
    """A planned query: its root node, and what is known of its columns before it runs."""

    root: nodes.ResultStep
    titles: list[str]
    holds_series: Callable[[int], bool]  # of the column at a position


def run_select(select: Select, context: Context) -> Rows:
    """Plans and runs a query, and returns its rows."""
    return plan_select(select, context).root.run(context).rows()


def plan_select(select: Select, context: Context, reads_rows: bool = True) -> Plan:
    """Returns a query's plan, with its names resolved and its constants evaluated.

    Without `reads_rows`, tables seem empty.
    """
    select, source, named = _plan_source(select, context, reads_rows)
    columns = result_columns(select, named)
    if select.group_by is not None:
        sort_keys = [ordering.expression for ordering in select.order_by or ()]
        source = nodes.Aggregate(source, select.group_by, select.having, columns, sort_keys)
    if select.having is not None:
        source = nodes.Having(source, select.having, columns.aliases)
    root: nodes.ResultStep = nodes.Project(source, columns)
    if select.distinct:
        root = nodes.Distinct(root, len(columns.titles))
    count, offset = _whole(select.limit, context), max(_whole(select.offset, context), 0)
    if select.order_by is not None:
        root = nodes.Sort(root, select.order_by, None if count < 0 else offset + count)
    if select.limit is not None:
        root = nodes.Limit(root, count, offset)

    def holds_series(position: int) -> bool:
        origin = columns.sources[position]
        if isinstance(origin, int):
            return named.holds_series(origin)
        return gives_series(origin, named, {}, context)

    return Plan(root, columns.titles, holds_series)


def _plan_source(
    select: Select, context: Context, reads_rows: bool
) -> tuple[Select, nodes.Node, Frame]:
    """Plans FROM and WHERE.

    Returns the query after `decided`, the node, and a frame with the names of the node's columns.
    """
    if select.search:
        stored = TableFrame(*searched_table(select, context, reads_rows))
        context.scopes.append(stored)
        select = decided(select, stored, context)
        search = _plan_search(select, stored, context, reads_rows)
        context.scopes.append(found := search.named())
        return select, search, found
    node, named = _plan_relation(select.relation, context, reads_rows)
    context.scopes.append(named)
    select = decided(select, named, context)
    where, aliases = select.where, aliases_of(select)
    if isinstance(node, nodes.Scan):
        ids = where and wanted_ids(node.table, conjuncts(where.expression), context)
        node = nodes.Scan(node.table, where, aliases, ids, select.group_by is None, reads_rows)
    elif where:
        node = node.filtered(where, aliases)
    return select, node, named


def _plan_relation(
    relation: Relation | None, context: Context, reads_rows: bool
) -> tuple[nodes.Node, Frame]:
    """Returns the node for what follows FROM, and a frame with the names of its columns."""
    if relation is None:
        return nodes.OneRow(), ONE_ROW
    source, alias = relation
    if isinstance(source, Name | File):
        table = TableFrame(context.table(source), alias)
        return nodes.Scan(table, None, {}, None, in_id_order=True, reads_rows=reads_rows), table
    if isinstance(source, Join):
        from dumpydb.sql.plan.joins import HashJoin

        sides = (_plan_relation(side, context, reads_rows) for side in (source.left, source.right))
        join = HashJoin.of(source, context.control, *sides)
        return join, join.named
    if isinstance(source, Union):
        members = [plan_select(member, context, reads_rows) for member in source.members]
        root = nodes.Concatenate.of(source, [(member.root, member.titles) for member in members])
        inner = Plan(root, members[0].titles, lambda at: any(m.holds_series(at) for m in members))
    elif isinstance(source, Common):
        inner = plan_once(source, context, reads_rows)
    else:
        inner = plan_select(source, context, reads_rows)
    node = nodes.FromQuery(inner.root, inner.titles, alias)
    return node, PlannedFrame(inner.titles, inner.holds_series, alias)


def plan_once(query: Select | Common, context: Context, reads_rows: bool) -> Plan:
    """Returns the one plan of a WITH name or a subquery, which runs once however many read it."""
    return context.once(_shared_plan if reads_rows else _unread_shared_plan, query)


def _shared_plan(query: Select | Common, context: Context, reads_rows: bool = True) -> Plan:
    """Returns a plan that keeps its result, with the column names that WITH lists, if any."""
    select, names = (query.select, query.columns) if isinstance(query, Common) else (query, None)
    root, titles, holds_series = plan_select(select, context, reads_rows)
    if names and len(names) != len(titles):
        problem = f"The query gives {counted(len(titles), 'column')}, not {len(names)}."
        raise PlacedError(query.at, problem)
    titles = [name.text for name in names] if names else titles
    return Plan(nodes.Shared(root), titles, functools.cache(holds_series))


_unread_shared_plan = functools.partial(_shared_plan, reads_rows=False)


def _plan_search(
    select: Select, stored: TableFrame, context: Context, reads_rows: bool
) -> SearchNode[Any]:
    """Returns the node that searches `stored`, with the plans of any queries that it reads."""
    assert select.relation and select.search
    sources = [
        plan_once(source, context, reads_rows).root
        for source, _ in searched_relations(select.relation, select.search)
        if isinstance(source, Select | Common)
    ]
    if (sources and not reads_rows) or (not stored.size and is_query(select.relation)):
        from dumpydb.sql.plan.empty_search import EmptySearch

        node: SearchNode[Any] = EmptySearch(select.search, select, context, reads_rows)
    else:
        node = _search_node(select, context, reads_rows)
    node.sources = sources
    return node


def _search_node(select: Select, context: Context, reads_rows: bool) -> SearchNode[Any]:
    """Returns the node for the query's kind of search.

    The rarer kinds are imported late, to keep a one-statement run short.
    """
    clause = select.search
    assert clause is not None
    if not isinstance(clause, SearchClause):
        from dumpydb.sql.plan.discovery import Discovery

        return Discovery(clause, select, context, reads_rows)
    if isinstance(clause.queries, EachRow):
        from dumpydb.sql.plan.each_row import NeighbourGraph

        return NeighbourGraph(clause, select, context, reads_rows)
    return Search(clause, select, context, reads_rows)


def rows_to_change(name: Name, where: Condition | None, context: Context) -> TableFrame:
    """Returns the rows that the WHERE of an UPDATE or a DELETE selects."""
    table = TableFrame(context.table(name), None)
    context.scopes.append(table)
    ids = where and wanted_ids(table, conjuncts(where.expression), context)
    return nodes.Scan(table, where, {}, ids, in_id_order=False, reads_rows=True).run(context)


def _whole(expression: Expression | None, context: Context) -> int:
    """Evaluates a LIMIT or an OFFSET; -1 stands for one that is absent."""
    if expression is None:
        return -1
    value = constant(expression, context)
    if type(value) is not int:
        raise PlacedError(expression.at, "LIMIT and OFFSET take integers.")
    return value
