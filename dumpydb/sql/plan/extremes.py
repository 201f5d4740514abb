"""Tells the aggregates min and max from the functions of a series that have the same names.

That decides whether a query has groups, so it is done while the query is planned.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.conversions import kind_of
from dumpydb.sql.expr.frames import Frame
from dumpydb.sql.expr.series.series_functions import EXTENDED_TO_SERIES, GIVING_SERIES
from dumpydb.sql.parse.expression_builder import (
    as_aggregate,
    holds_aggregate,
    is_aggregate,
    is_undecided,
    refuse_aggregate,
)
from dumpydb.sql.parse.query_builder import with_grouping
from dumpydb.sql.parse.syntax import (
    Call,
    Expression,
    Item,
    Literal,
    Name,
    Parameter,
    Select,
    Subquery,
)
from dumpydb.sql.parse.vocabulary import OF_SAMPLES
from dumpydb.sql.plan.projection import aliases_of

_AGGREGATE_NAMES = {of_samples: name for name, of_samples in OF_SAMPLES.items()}


def decided(select: Select, source: Frame, context: Context) -> Select:
    """Returns the query with each min and max resolved to an aggregate or a series function.

    Its subqueries are left as they are, until each is planned.
    """
    if not select.undecided:
        return select
    aliases = aliases_of(select)

    def first(expression: Expression) -> Expression:
        return _decided(expression, lambda each: gives_series(each, source, {}, context))

    def later(expression: Expression) -> Expression:
        return _decided(expression, lambda each: gives_series(each, source, aliases, context))

    if select.where is not None and is_undecided(select.where.expression):
        refuse_aggregate(later(select.where.expression), "WHERE")
    items = select.items and [
        Item(first(item.expression), item.title, item.aliased) if isinstance(item, Item) else item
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


def _decided(expression: Expression, is_series: Callable[[Expression], bool]) -> Expression:
    """Returns `expression` with each min or max of a scalar made an aggregate."""
    if not isinstance(expression, Call) or not expression.undecided:
        return expression
    arguments = [_decided(argument, is_series) for argument in expression.arguments]
    function = expression.function
    if function in _AGGREGATE_NAMES and not is_series(arguments[0]):
        function = _AGGREGATE_NAMES[function]
    aggregated = any(map(holds_aggregate, arguments))
    call = Call(
        function, arguments, expression.at, expression.height, aggregated, expression.distinct
    )
    return as_aggregate(call) if is_aggregate(function, len(arguments)) else call


def gives_series(
    expression: Expression, source: Frame, aliases: Mapping[str, Expression], context: Context
) -> bool:
    """Returns whether `expression` evaluates to a series on the rows of `source`."""
    if isinstance(expression, Name):
        if (position := source.position(expression)) is not None:
            return source.holds_series(position)
        meant = aliases.get(expression.text.lower())
        return meant is not None and gives_series(meant, source, {}, context)
    if isinstance(expression, Literal):
        return kind_of(expression.value) == "SERIES"
    if isinstance(expression, Parameter):
        return kind_of(context.parameters[expression.key]) == "SERIES"
    if isinstance(expression, Subquery):  # its rows are kept for when it is evaluated
        return any(each.kind == "SERIES" for each in context.subquery(expression.select).vectors)
    if expression.function in EXTENDED_TO_SERIES:
        return any(gives_series(each, source, aliases, context) for each in expression.arguments)
    return expression.function == "SERIES" or expression.function in GIVING_SERIES
