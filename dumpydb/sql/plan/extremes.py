"""Tells the aggregates min and max from the functions of a series that have the same names.

That decides whether a query has groups, so it is done before anything is evaluated.
"""

from __future__ import annotations

from collections.abc import Mapping

from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.conversions import kind_of
from dumpydb.sql.expr.series.series_functions import EXTENDED_TO_SERIES, GIVING_SERIES
from dumpydb.sql.parse.builder import with_grouping
from dumpydb.sql.parse.expression_builder import (
    as_aggregate,
    holds_aggregate,
    is_aggregate,
    is_undecided,
    refuse_aggregate,
)
from dumpydb.sql.parse.syntax import (
    Call,
    Expression,
    Item,
    Literal,
    Name,
    Parameter,
    Select,
    Star,
    Subquery,
)
from dumpydb.sql.parse.vocabulary import OF_SAMPLES, PAIR_COLUMNS, SEARCH_COLUMNS

_AGGREGATE_NAMES = {of_samples: name for name, of_samples in OF_SAMPLES.items()}
_Kinds = Mapping[str, bool]  # whether each column, by its name in lower case, holds series


def decided(select: Select, context: Context) -> Select:
    """Its subqueries are left as they are, until each is planned."""
    columns = _source_kinds(select, context)
    has_aliases = any(isinstance(item, Item) and item.aliased for item in select.items or ())
    with_aliases = (
        {**_result_kinds(select, columns, context), **columns} if has_aliases else columns
    )

    def later(expression: Expression) -> Expression:
        return _decided(expression, with_aliases, context)

    if select.where is not None and is_undecided(select.where.expression):
        refuse_aggregate(later(select.where.expression), "WHERE")
    items = select.items and [
        Item(_decided(item.expression, columns, context), item.title, item.aliased)
        if isinstance(item, Item)
        else item
        for item in select.items
    ]
    order_by = select.order_by and [
        ordering._replace(expression=later(ordering.expression)) for ordering in select.order_by
    ]
    group_by = select.group_by and list(map(later, select.group_by))
    having = select.having and later(select.having)
    return with_grouping(
        select._replace(
            items=items, group_by=group_by, having=having, order_by=order_by, undecided=False
        )
    )


def _decided(expression: Expression, columns: _Kinds, context: Context) -> Expression:
    if not isinstance(expression, Call) or not expression.undecided:
        return expression
    arguments = [_decided(argument, columns, context) for argument in expression.arguments]
    function = expression.function
    if function in _AGGREGATE_NAMES and not _is_series(arguments[0], columns, context):
        function = _AGGREGATE_NAMES[function]
    aggregated = any(map(holds_aggregate, arguments))
    call = Call(
        function, arguments, expression.at, expression.height, aggregated, expression.distinct
    )
    return as_aggregate(call) if is_aggregate(function, len(arguments)) else call


def _is_series(expression: Expression, columns: _Kinds, context: Context) -> bool:
    if isinstance(expression, Name):
        return columns.get(expression.text.lower(), False)
    if isinstance(expression, Literal):
        return kind_of(expression.value) == "SERIES"
    if isinstance(expression, Parameter):
        return kind_of(context.parameters[expression.key]) == "SERIES"
    if isinstance(expression, Subquery):
        select = expression.select
        return any(_result_kinds(select, _source_kinds(select, context), context).values())
    if expression.function in EXTENDED_TO_SERIES:
        return any(_is_series(argument, columns, context) for argument in expression.arguments)
    return expression.function == "SERIES" or expression.function in GIVING_SERIES


def _source_kinds(select: Select, context: Context) -> _Kinds:
    if select.relation is None:
        return {}
    source = select.relation.source
    if isinstance(source, Select):
        return _result_kinds(source, _source_kinds(source, context), context)
    schema = context.table(source).schema
    added = dict.fromkeys(SEARCH_COLUMNS + PAIR_COLUMNS if select.search else (), False)
    return added | {name.lower(): name == schema.series.name for name in schema.names}


def _result_kinds(select: Select, columns: _Kinds, context: Context) -> _Kinds:
    kinds: dict[str, bool] = {}
    for item in reversed(select.items or ()):  # of two columns with one name, the first counts
        if isinstance(item, Star):
            kinds |= columns
        else:
            expression = item.expression
            title = item.title or (expression.text if isinstance(expression, Name) else "")
            kinds[title.lower()] = _is_series(expression, columns, context)
    return kinds
