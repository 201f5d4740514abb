"""Runs a query: its rows, then groups, HAVING, DISTINCT, order and limit, then its columns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from dumpydb.model import Array
from dumpydb.sql.expr.aggregates import aggregate
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.evaluator import Evaluator, constant, unknown_column
from dumpydb.sql.expr.frames import ONE_ROW, Frame, GroupFrame, ResultFrame, TableFrame
from dumpydb.sql.expr.ordering import SortKey, group_rows, sort_order
from dumpydb.sql.expr.result import Rows
from dumpydb.sql.expr.vectors import Numbers, Vector
from dumpydb.sql.parse.error_places import PlacedError, placed
from dumpydb.sql.parse.expression_builder import is_aggregate
from dumpydb.sql.parse.syntax import Call, Expression, Item, Literal, Name, Select, Star
from dumpydb.sql.plan.filters import matching_rows
from dumpydb.sql.plan.knn import search_frame
from dumpydb.wording import counted

MAX_RESULT_COLUMNS = 4000


class _Columns(NamedTuple):
    titles: list[str]
    sources: list[Expression | int]  # a number is a position in the frame


def run_select(select: Select, context: Context) -> Rows:
    frame = search_frame(select, context) if select.search else _source(select, context)
    columns = result_columns(select, frame)
    if select.group_by is not None:
        frame = _grouped(select, frame, columns, context)
    output = _Output(frame, columns, context)
    if select.distinct:
        context.note("distinct", counted(len(columns.titles), "column"))
        output.keep(np.sort(group_rows(output.vectors()).first_rows))
    start, stop = _window(select, output.frame.size, context)
    if select.order_by is not None:
        context.note("sort", counted(len(select.order_by), "key"))
        keys = [
            SortKey(output.key(key, _aliases(select), aliases_first=True), *direction)
            for key, *direction in select.order_by
        ]
        with placed(select.order_by[0].expression.at):
            output.keep(sort_order(keys, stop)[start:])
    elif stop - start < output.frame.size:
        output.keep(np.arange(start, stop))
    if select.limit is not None:
        context.note("limit", constant(select.limit, context))
    return Rows(columns.titles, output.vectors(), output.frame.size, output.frame.ids)


class _Output:
    """The result columns. Each is evaluated once, and as late as it can be: on the fewest rows."""

    def __init__(self, frame: Frame, columns: _Columns, context: Context) -> None:
        self.frame = frame
        self._columns = columns
        self._context = context
        self._done: dict[int, Vector] = {}

    def vectors(self) -> list[Vector]:
        return [self._vector(number) for number in range(len(self._columns.sources))]

    def keep(self, positions: Array) -> None:
        self.frame = self.frame.take(positions)
        self._done = {number: vector.take(positions) for number, vector in self._done.items()}

    def key(
        self, key: Expression, aliases: Mapping[str, Expression], aliases_first: bool
    ) -> Vector:
        """A key of ORDER BY or GROUP BY, which may be a result column's number or alias."""
        sources = self._columns.sources
        if isinstance(key, Literal) and type(key.value) is int:
            if not 1 <= key.value <= len(sources):
                raise PlacedError(key.at, f"The result's columns are numbered 1 to {len(sources)}.")
            return self._vector(key.value - 1)
        is_alias = isinstance(key, Name) and key.table is None and key.text.lower() in aliases
        if aliases_first and is_alias:
            titles = [title.lower() for title in self._columns.titles]
            return self._vector(titles.index(str(key[0]).lower()))
        return Evaluator(self._context, self.frame, aliases)(key)

    def _vector(self, number: int) -> Vector:
        if number not in self._done:
            source = self._columns.sources[number]
            if isinstance(source, int):
                self._done[number] = self.frame.column(source)
            else:
                self._done[number] = Evaluator(self._context, self.frame)(source)
        return self._done[number]


def _source(select: Select, context: Context) -> Frame:
    source, alias = select.relation or (None, None)
    if isinstance(source, Name):
        whole = TableFrame(context.table(source), alias)
        stored = matching_rows(whole, select.where, context, _aliases(select))
        return stored.in_id_order() if select.group_by is None else stored
    frame = ONE_ROW if source is None else ResultFrame(run_select(source, context), alias)
    if select.where is None:
        return frame
    context.note("filter", select.where.text)
    passing = Evaluator(context, frame, _aliases(select)).passing(select.where.expression)
    return frame.take(np.flatnonzero(passing))


def _aliases(select: Select) -> dict[str, Expression]:
    items = [item for item in select.items or () if isinstance(item, Item) and item.aliased]
    return {str(item.title).lower(): item.expression for item in reversed(items)}


def result_columns(select: Select, frame: Frame) -> _Columns:
    columns: list[tuple[str, Expression | int]] = []
    if select.items is None:
        assert isinstance(frame, TableFrame)
        series = frame.names.index(frame.table.schema.series_name)
        columns += [column for column in frame.star() if column[1] != series]
    for item in select.items or ():
        if isinstance(item, Star):
            if item.table is not None:
                frame.check_qualifier(item.table.text, item.at)
            if select.relation is None:
                raise PlacedError(item.at, "* needs a table: add FROM.")
            columns += frame.star()
        elif isinstance(item.expression, Name):
            position = frame.position(item.expression)
            if position is None:
                raise unknown_column(item.expression, frame.names)
            columns.append((item.title or frame.names[position], position))
        else:
            columns.append((item.title or "", item.expression))
        if len(columns) > MAX_RESULT_COLUMNS:
            raise PlacedError(0, f"A result may have at most {MAX_RESULT_COLUMNS:,} columns.")
    return _Columns([title for title, _ in columns], [source for _, source in columns])


def _grouped(select: Select, frame: Frame, columns: _Columns, context: Context) -> Frame:
    aliases = _aliases(select)
    context.note("group", counted(len(select.group_by), "key") if select.group_by else "all rows")
    if select.group_by:
        output = _Output(frame, columns, context)
        keys = [output.key(key, aliases, aliases_first=False) for key in select.group_by]
        with placed(select.group_by[0].at):
            group_of_row, samples = group_rows(keys)
    else:
        group_of_row, samples = np.broadcast_to(0, frame.size), np.zeros(1, np.int64)

    users = [*columns.sources, select.having, *(o.expression for o in select.order_by or ())]
    evaluate = Evaluator(context, frame, aliases)
    results: dict[int, Vector] = {}
    for call in (call for user in users for call in _aggregate_calls(user)):
        if not call.arguments:
            counts = np.bincount(group_of_row) if select.group_by else np.array([frame.size])
            results[call.at] = Numbers("INTEGER", counts)
            continue
        arguments = list(map(evaluate, call.arguments))
        with placed(call.at), np.errstate(all="ignore"):
            found = aggregate(call.function, arguments, call.distinct, group_of_row, len(samples))
        results[call.at] = found.values
        if found.rows is not None:  # as in SQLite, bare columns come from the row of a min or max
            samples = np.where(found.rows < 0, samples, found.rows)
    groups = GroupFrame(frame, samples, results)
    if select.having is None:
        return groups
    return groups.take(np.flatnonzero(Evaluator(context, groups, aliases).passing(select.having)))


def _aggregate_calls(expression: object) -> Iterator[Call]:
    if isinstance(expression, Call) and expression.aggregated:
        if is_aggregate(expression.function, len(expression.arguments)):
            yield expression
        else:
            for argument in expression.arguments:
                yield from _aggregate_calls(argument)


def _window(select: Select, size: int, context: Context) -> tuple[int, int]:
    """The first row kept and the end. As in SQLite, a negative limit or offset is none."""

    def whole(expression: Expression | None) -> int:
        if expression is None:
            return -1
        value = constant(expression, context)
        if type(value) is not int:
            raise PlacedError(expression.at, "LIMIT and OFFSET take integers.")
        return value

    count, start = whole(select.limit), min(max(whole(select.offset), 0), size)
    return start, size if count < 0 else min(size, start + count)
