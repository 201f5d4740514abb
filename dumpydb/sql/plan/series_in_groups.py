"""Numbers that a grouped query computes from series outside any aggregate.

mean, std, min and max cover the samples of the whole group. Others, such as length(s) and s[i],
have no such meaning: they are one row's, as a bare column is, and warn if the rows disagree.
Neither applies to an expression that is a key of GROUP BY, or that itself gives a series.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from dumpydb.common.model import Array
from dumpydb.errors import DataError, DataWarning, warn
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.evaluator import Evaluator, constant
from dumpydb.sql.expr.frames import Frame, GroupFrame, OfGroups
from dumpydb.sql.expr.ordering import group_rows
from dumpydb.sql.expr.series.pooling import POOLED
from dumpydb.sql.expr.series.repeats import Repeats
from dumpydb.sql.expr.series.series_functions import GIVING_SERIES, SERIES_FUNCTIONS
from dumpydb.sql.expr.series_vectors import SeriesVector, as_series
from dumpydb.sql.expr.vectors import Numbers, Vector, vector_of
from dumpydb.sql.parse.error_places import PlacedError
from dumpydb.sql.parse.expression_builder import is_aggregate
from dumpydb.sql.parse.syntax import Call, Expression, Literal, Name, Parameter, Subquery, names_in
from dumpydb.sql.parse.vocabulary import OF_SAMPLES
from dumpydb.sql.plan.extremes import gives_series

_GIVING_NUMBERS = SERIES_FUNCTIONS - GIVING_SERIES | {"length"}
_SPELLINGS = {"sample_at": "s[i]"} | {own: f"{name}(...)" for name, own in OF_SAMPLES.items()}


@dataclass
class SeriesInGroups:
    """Finds and evaluates a grouped query's calls, such as mean(s), that make numbers of series."""

    source: Frame  # the rows before they are grouped
    keys: Sequence[Expression]
    aliases: Mapping[str, Expression]
    context: Context
    _warned: set[str] = field(default_factory=set)

    def calls(
        self, expressions: Sequence[Expression], aggregates: Sequence[Call]
    ) -> dict[int, OfGroups]:
        """Returns an evaluator, by the call's `id`, for each call that makes a number of a series.

        Calls inside an aggregate do not count. There are none beside a lone min or max aggregate,
        which chooses the row, as in SQLite.
        """
        extremes = [call for call in aggregates if call.function in ("min", "max")]
        if extremes and all(self._are_same(extremes[0], other) for other in extremes[1:]):
            return {}
        found = (call for expression in expressions for call in self._calls_in(expression))
        return {id(call): partial(self._evaluate, call) for call in found}

    def _calls_in(self, expression: Expression) -> Iterator[Call]:
        """Yields the outermost calls that make a number of a series outside any aggregate."""
        if not isinstance(expression, Call) or not any(self._bare_series(expression)):
            return
        if self._is_series(expression) or any(self._are_same(expression, k) for k in self.keys):
            return
        arguments = expression.arguments
        if expression.function in _GIVING_NUMBERS and any(map(self._is_series, arguments)):
            yield expression
        else:
            for argument in arguments:
                yield from self._calls_in(argument)

    def _evaluate(self, call: Call, groups: GroupFrame) -> Vector:
        """Returns the call's value for each group: over all its samples, or of one row."""
        of_one_row = Evaluator(self.context, groups.as_single_rows(), self.aliases)
        members, group_of_row = groups.members()
        if members.size <= groups.size:
            return of_one_row(call)
        of_members = Evaluator(self.context, members, self.aliases)
        if call.function in POOLED and not self._uses_aggregate(call):
            series = of_members(call.arguments[0])
            if not isinstance(series, SeriesVector):  # NULL
                return of_one_row(call)
            known = np.flatnonzero(~np.broadcast_to(series.nulls(), series.size))
            pool, control = POOLED[call.function], self.context.control
            values = pool(control, series.take(known), group_of_row[known], groups.size)
            return vector_of("REAL", values, groups.size)

        shown = of_one_row(call)
        if self._count_distinct_values(call, of_members, group_of_row) > groups.size:
            self._warn(call)
        return shown

    def _count_distinct_values(self, call: Call, of_members: Evaluator, group_of_row: Array) -> int:
        """Returns the number of distinct values that the call has in each group, summed.

        Where it cannot be evaluated on every row, this counts the different series instead.
        """
        try:
            if not self._uses_aggregate(call):
                return len(
                    group_rows([Numbers("INTEGER", group_of_row), of_members(call)]).first_rows
                )
        except PlacedError as failure:  # a row that is not shown must not fail the query
            if failure.kind is not DataError:
                raise
        columns = [as_series(of_members(name)) for name in self._bare_series(call)]
        keys = [group_of_row, *(key for column in columns for key in column.identity())]
        return len(Repeats.among(keys, len(group_of_row)).firsts)

    def _warn(self, call: Call) -> None:
        """Warns, once for each function, that the call shows only one row of each group."""
        spelling = _SPELLINGS.get(call.function, f"{call.function}(...)")
        if spelling not in self._warned:
            self._warned.add(spelling)
            advice = f"put it in an aggregate, as in avg({spelling}), or add it to GROUP BY"
            if self._uses_aggregate(call):
                advice = "compute the aggregate inside it in a subquery, and join that to the rows"
            warn(
                DataWarning(
                    f"{spelling} is that of only one row of each group, though the rows differ. "
                    f"To cover them all, {advice}."
                )
            )

    def _is_series(self, expression: Expression) -> bool:
        return gives_series(expression, self.source, self.aliases, self.context)

    def _meant(self, expression: Expression) -> Expression:
        """Returns what an alias stands for, and any other expression as it is."""
        if isinstance(expression, Name) and self.source.position(expression) is None:
            return self.aliases.get(expression.text.lower(), expression)
        return expression

    def _bare_series(self, expression: Expression) -> Iterator[Name]:
        """Yields the columns of series that stand outside any aggregate."""
        if isinstance(expression, Name):
            if (position := self.source.position(expression)) is None:
                if (meant := self.aliases.get(expression.text.lower())) is not None:
                    yield from replace(self, aliases={})._bare_series(meant)
            elif self.source.holds_series(position):
                yield expression
        elif isinstance(expression, Call):
            arguments = expression.arguments
            for argument in () if is_aggregate(expression.function, len(arguments)) else arguments:
                yield from self._bare_series(argument)

    def _uses_aggregate(self, call: Call) -> bool:
        """Returns whether the call holds an aggregate, directly or through an alias."""
        meant = (self._meant(name) for name in names_in(call))
        return any(isinstance(each, Call) and each.aggregated for each in (call, *meant))

    def _have_equal_rows(self, left: Subquery, right: Subquery) -> bool:
        """Runs two subqueries, and returns whether their first columns are equal."""
        ours, theirs = (self.context.subquery(each.select).vectors[0] for each in (left, right))
        rows = ours.tolist(), theirs.tolist()
        return ours.size == theirs.size and all(map(np.array_equal, *rows))

    def _are_same(self, left: Expression, right: Expression) -> bool:
        """Returns whether two expressions differ only in place and in how they name columns."""
        left, right = self._meant(left), self._meant(right)
        if isinstance(left, Call) and isinstance(right, Call):
            if (left.function, len(left.arguments)) != (right.function, len(right.arguments)):
                return False
            return all(map(self._are_same, left.arguments, right.arguments))
        if isinstance(left, Name) and isinstance(right, Name):
            return self.source.position(left) == self.source.position(right)
        if isinstance(left, Literal | Parameter) and isinstance(right, Literal | Parameter):
            return np.array_equal(constant(left, self.context), constant(right, self.context))
        if isinstance(left, Subquery) and isinstance(right, Subquery):
            return self._have_equal_rows(left, right)
        return False
