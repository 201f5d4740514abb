"""Tells the aggregates min and max from the functions of a series that have the same names.

That decides whether a query has groups, so it is done before anything is evaluated.
"""

from __future__ import annotations

from collections.abc import Mapping

from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.conversions import kind_of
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
    Common,
    Expression,
    File,
    Item,
    Join,
    Literal,
    Name,
    Parameter,
    Relation,
    Select,
    Star,
    Subquery,
    Union,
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
        name = expression.text.lower()
        return columns.get(f"{expression.table}.{name}".lower(), columns.get(name, False))
    if isinstance(expression, Literal):
        return kind_of(expression.value) == "SERIES"
    if isinstance(expression, Parameter):
        return kind_of(context.parameters[expression.key]) == "SERIES"
    if isinstance(expression, Subquery):
        return any(_query_kinds(expression.select, context).values())
    if expression.function in EXTENDED_TO_SERIES:
        return any(_is_series(argument, columns, context) for argument in expression.arguments)
    return expression.function == "SERIES" or expression.function in GIVING_SERIES


def _source_kinds(select: Select, context: Context) -> _Kinds:
    if select.relation is None:
        return {}
    added = dict.fromkeys(SEARCH_COLUMNS + PAIR_COLUMNS if select.search else (), False)
    return added | _relation_kinds(select.relation, context)


def _relation_kinds(relation: Relation, context: Context) -> dict[str, bool]:
    """Each column is there by its name, and as table.name."""
    source, alias = relation
    if isinstance(source, Join):
        return _relation_kinds(source.right, context) | _relation_kinds(source.left, context)
    if isinstance(source, Name | File):
        table = context.table(source)
        kinds = {name.lower(): name == table.schema.series_name for name in table.schema.names}
        alias = alias or table.name
    elif isinstance(source, Common):
        kinds = context.once(_query_kinds, source.select)
        if source.columns:
            names = (name.text.lower() for name in source.columns)
            kinds = dict(zip(names, kinds.values(), strict=False))
    else:
        kinds = _query_kinds(source.members[0] if isinstance(source, Union) else source, context)
    return kinds | {f"{alias}.{name}".lower(): kind for name, kind in kinds.items()}


def _query_kinds(select: Select, context: Context) -> dict[str, bool]:
    return _result_kinds(select, _source_kinds(select, context), context)


def _result_kinds(select: Select, columns: _Kinds, context: Context) -> dict[str, bool]:
    kinds: dict[str, bool] = {}
    for item in select.items or ():  # of two columns with one name, the first counts
        if isinstance(item, Star):
            prefix = f"{item.table.text.lower()}." if item.table else ""
            for name, kind in columns.items():
                if name.startswith(prefix) and (kind or "." not in name[len(prefix) :]):
                    kinds.setdefault(name[len(prefix) :].rpartition(".")[2], kind)
        else:
            expression = item.expression
            title = item.title or (expression.text if isinstance(expression, Name) else "")
            kinds.setdefault(title.lower(), _is_series(expression, columns, context))
    return kinds
