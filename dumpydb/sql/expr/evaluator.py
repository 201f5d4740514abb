"""Evaluates an expression on every row of a frame at once."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from dumpydb.common.model import Array
from dumpydb.convert.arrays import warn_of_large_integers
from dumpydb.convert.columns import flat
from dumpydb.engine.settings import NO_FILE_ACCESS
from dumpydb.errors import DataError, ProgrammingError
from dumpydb.sql.expr import operators
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.conversions import (
    FileName,
    as_data,
    cast,
    kind_of,
    plain_value,
    unify,
    vector_of_values,
)
from dumpydb.sql.expr.frames import ONE_ROW, Frame, GroupFrame
from dumpydb.sql.expr.scalar_functions import SCALAR_FUNCTIONS
from dumpydb.sql.expr.series.given_values import any_series, own_channels, series_beside
from dumpydb.sql.expr.series.series_functions import (
    EXTENDED_TO_SERIES,
    OF_TWO_SERIES,
    SERIES_FUNCTIONS,
    extended,
    series_function,
)
from dumpydb.sql.expr.series_vectors import InMemory, Repeated, SeriesVector
from dumpydb.sql.expr.vectors import Constant, Numbers, Vector, interleave
from dumpydb.sql.parse.error_places import PlacedError, UnknownName, clip, placed, unknown
from dumpydb.sql.parse.expression_builder import is_aggregate
from dumpydb.sql.parse.syntax import Call, Expression, Literal, Name, Option, Parameter, Subquery
from dumpydb.sql.parse.vocabulary import DISCOVERIES


class Evaluator:
    """Evaluates expressions on the rows of one frame. Calling it returns a value for each row."""

    def __init__(
        self, context: Context, frame: Frame, aliases: Mapping[str, Expression] | None = None
    ) -> None:
        """Binds the evaluator to the rows of `frame`.

        `aliases` are the names of result columns, which count where no column has the name.
        """
        self._context = context
        self._frame = frame
        self._aliases = aliases or {}

    def __call__(self, expression: Expression) -> Vector:
        """Returns the expression's value for each row of the frame."""
        if isinstance(expression, Name):
            return self._column(expression)
        self._context.control.poll()
        with placed(expression.at), np.errstate(all="ignore"):
            if isinstance(expression, Call):
                return self._call(expression)
            if isinstance(expression, Subquery):
                return self._repeat_first_value(self._subquery_column(expression))
            return self._literal_or_parameter(expression)

    def beside(self, expression: Expression, channels: tuple[str, ...], continues: bool) -> Vector:
        """Evaluates an expression that is to be combined with a series that has these channels.

        The channels decide how the shape of a literal or a parameter is read. If the expression
        `continues` that series, a number for each channel is one step.
        """
        if channels and isinstance(expression, Call) and expression.function == "with_times":
            series, *rest = expression.arguments
            operands = [self.beside(series, channels, continues), *map(self, rest)]
            with placed(expression.at):
                return series_function("with_times", operands, self._context.control)
        if channels and is_given(expression):
            value = constant(expression, self._context)
            if kind_of(value) == "SERIES":
                with placed(expression.at):
                    return self.repeat(series_beside(value, channels, continues), expression)
        return self(expression)

    def repeat(self, series: Array, source: Expression) -> SeriesVector:
        """Returns a column with `series`, the value of the expression `source`, in every row."""
        one = InMemory.of(series.copy()[np.newaxis], holds_gaps(series, source))
        return Repeated(one, self._frame.size)

    def folded(self, sign: str, result: Vector, operands: Sequence[Expression]) -> Vector:
        """Applies the operator `sign` from left to right, to `result` and then each operand."""
        operation = operators.CHAINS[sign]
        for expression in operands:
            if isinstance(result, SeriesVector):
                operand = self.beside(expression, result.channels, continues=sign == "||")
            else:
                operand = self(expression)
            if "SERIES" in (result.kind, operand.kind) and sign in EXTENDED_TO_SERIES:
                result = extended(sign, operation, [result, operand])
            else:
                result = operation(result, operand)
        return result

    def passing(self, condition: Expression) -> Array:
        """Returns a boolean array that says for which rows `condition` is true.

        A costly part of an AND is evaluated only on the rows that passed the parts before it.
        """
        mask = None
        for part in conjuncts(condition):
            if mask is not None and is_costly(part):
                survivors = np.flatnonzero(mask)
                mask = np.zeros(self._frame.size, bool)
                mask[survivors] = self._on_rows(survivors)._holds(part)
            else:
                mask = self._holds(part) if mask is None else mask & self._holds(part)
        assert mask is not None
        return mask

    def candidates(self, call: Call) -> Vector:
        """Returns the constant values on the right of an IN or an =, as one vector."""
        among = call.arguments[1:]
        if call.function != "IN ALL":
            return vector_of_values([constant(value, self._context) for value in among])
        if isinstance(among[0], Subquery):
            return self._subquery_column(among[0])
        values = flat(constant(among[0], self._context))
        if kind_of(values) != "SERIES":
            raise ProgrammingError("IN ? takes a list. For a single value write IN (?).")
        if len(getattr(values, "shape", ())) > 1:
            raise ProgrammingError(f"IN ? takes one column of values, not {values.shape[1]}.")
        if type(values) is np.ndarray and values.ndim == 1 and values.dtype.kind == "i":
            return Numbers("INTEGER", values.astype(np.int64))
        return vector_of_values([as_data(plain_value(value)) for value in values])

    def _holds(self, condition: Expression) -> Array:
        """Evaluates `condition` on every row, and returns where it is true. NULL is not."""
        with placed(condition.at):
            return operators.is_true(self(condition))

    def _on_rows(self, positions: Array) -> Evaluator:
        """Returns an evaluator for only the rows at these ascending positions."""
        if len(positions) == self._frame.size:
            return self
        return Evaluator(self._context, self._frame.take(positions), self._aliases)

    def _literal_or_parameter(self, expression: Expression) -> Vector:
        """Returns the value of a literal or a parameter, which may be a series, for every row."""
        value = constant(expression, self._context)
        if kind_of(value) != "SERIES":
            return Constant(value, self._frame.size)
        if channels := own_channels(value):
            series = series_beside(value, channels, may_be_one_step=False)
            one = InMemory.of(series[np.newaxis], holds_gaps(series, expression))
            return Repeated(dataclasses.replace(one, channels=channels), self._frame.size)
        return self.repeat(any_series(value, not isinstance(expression, Parameter)), expression)

    def _repeat_first_value(self, column: Vector) -> Vector:
        """Returns the first value of a subquery's column in every row; NULL if it has none."""
        size = self._frame.size
        if not column.size:
            return Constant(None, size, "NULL" if column.kind == "SERIES" else column.kind)
        first = column.take(np.arange(1))
        if isinstance(first, SeriesVector) and first.nulls().any():
            return Constant(None, size)
        if isinstance(first, SeriesVector):
            return Repeated(first.one if isinstance(first, Repeated) else first, size)
        return Constant(first.tolist()[0], size, column.kind)

    def _column(self, name: Name) -> Vector:
        """Returns the column with this name or, failing that, evaluates the alias so named."""
        position = self._frame.position(name)
        if position is not None:
            return self._frame.column(position)
        if name.table is None and name.text.lower() in self._aliases:
            return Evaluator(self._context, self._frame)(self._aliases[name.text.lower()])
        raise unknown_column(name, [*self._frame.names, *self._aliases])

    def _subquery_column(self, subquery: Subquery) -> Vector:
        """Runs a subquery and returns its only column; raises if it has several."""
        vectors = self._context.subquery(subquery.select).vectors
        if len(vectors) != 1:
            raise PlacedError(
                subquery.at, f"This subquery must give one column, not {len(vectors)}."
            )
        return vectors[0]

    def _call(self, call: Call) -> Vector:
        """Evaluates a function or an operator. An aggregate is looked up in the grouped frame."""
        function, arguments, size = call.function, call.arguments, self._frame.size
        if isinstance(self._frame, GroupFrame) and id(call) in self._frame.of_series:
            return self._frame.of_series[id(call)](self._frame)
        if function in operators.CHAINS:
            return self.folded(function, self(arguments[0]), arguments[1:])
        if function in _SPECIAL_FORMS:
            return _SPECIAL_FORMS[function](self, call)
        if is_aggregate(function, len(arguments)):
            if not isinstance(self._frame, GroupFrame) or call.at not in self._frame.aggregates:
                raise ProgrammingError(f"The aggregate {function} cannot be used here.")
            return self._frame.aggregates[call.at]
        if function == "random":
            return Numbers("INTEGER", np.random.default_rng().integers(-(2**63) + 1, 2**63, size))
        if function in SERIES_FUNCTIONS:
            is_pair = function in OF_TWO_SERIES and len(arguments) > 1
            if is_pair and isinstance(arguments[0], Parameter) and not is_given(arguments[1]):
                second = self(arguments[1])
                channels = second.channels if isinstance(second, SeriesVector) else ()
                operands = [self.beside(arguments[0], channels, continues=False), second]
                operands += map(self, arguments[2:])
                return series_function(function, operands, self._context.control)
            first = self(arguments[0])
            channels = first.channels if is_pair and isinstance(first, SeriesVector) else ()
            rest = [self.beside(argument, channels, continues=False) for argument in arguments[1:]]
            return series_function(function, [first, *rest], self._context.control)
        operands = list(map(self, arguments))
        scalar = operators.OPERATORS.get(function) or SCALAR_FUNCTIONS[function]
        if function in EXTENDED_TO_SERIES and "SERIES" in [operand.kind for operand in operands]:
            return extended(function, scalar, operands)
        return scalar(*operands)

    def _is_in(self, call: Call) -> Vector:
        """Evaluates `x IN (...)`, with a list, a subquery or a parameter on the right."""
        value = self(call.arguments[0])
        if all(map(is_constant, call.arguments[1:])):
            return operators.is_among(value, self.candidates(call))
        matches = (operators.compare("=", value, self(other)) for other in call.arguments[1:])
        return functools.reduce(operators.logical_or, matches)

    def _case(self, call: Call) -> Vector:
        """Evaluates CASE. Each branch is evaluated only on its own rows, so it may guard a CAST."""
        *branches, otherwise = call.arguments
        subject = self(branches.pop(0)) if call.function == "CASE OF" else None
        undecided = np.arange(self._frame.size)
        places, values = [], []
        for condition, value in zip(branches[::2], branches[1::2], strict=True):
            test = self._on_rows(undecided)(condition)
            if subject is not None:
                test = operators.compare("=", subject.take(undecided), test)
            holds = operators.is_true(test)
            places.append(undecided[holds])
            values.append(self._on_rows(places[-1])(value))
            undecided = undecided[~holds]
        values = unify([*values, self._on_rows(undecided)(otherwise)])
        parts = list(zip([*places, undecided], values, strict=True))
        return interleave(values[0].kind, parts, self._frame.size)

    def _cast(self, call: Call) -> Vector:
        """Evaluates CAST(x AS type)."""
        return cast(self(call.arguments[0]), constant(call.arguments[1], self._context))

    def _exists(self, call: Call) -> Vector:
        """Evaluates EXISTS (subquery), which is the same for every row."""
        assert isinstance(call.arguments[0], Subquery)
        return Constant(self._context.subquery(call.arguments[0].select).size > 0, self._frame.size)


_SPECIAL_FORMS: dict[str, Callable[[Evaluator, Call], Vector]] = {
    "IN": Evaluator._is_in,
    "IN ALL": Evaluator._is_in,
    "CASE": Evaluator._case,
    "CASE OF": Evaluator._case,
    "CAST": Evaluator._cast,
    "EXISTS": Evaluator._exists,
    "SERIES": Evaluator._literal_or_parameter,
    "PERCENT": Evaluator._literal_or_parameter,
}


def constant(expression: Expression, context: Context) -> Any:
    """Evaluates an expression that uses no column, and returns its Python value."""
    if isinstance(expression, Literal):
        return expression.value
    if isinstance(expression, Parameter):
        value = context.parameters[expression.key]
        if type(value) is FileName:
            with placed(expression.at):
                return as_data(value)
        return value
    if isinstance(expression, Call) and expression.function in ("SERIES", "PERCENT", "LIST"):
        values = [constant(argument, context) for argument in expression.arguments]
        kinds = set(map(kind_of, values))
        if expression.function == "LIST":
            return values[0] if len(values) == 1 and kinds == {"SERIES"} else values
        if expression.function == "SERIES":
            if kinds == {"SERIES"}:
                return values
            kinds.discard("NULL")  # a gap
        if not kinds <= {"INTEGER", "REAL"}:
            other = min(kinds - {"INTEGER", "REAL"})
            raise PlacedError(expression.at, f"Expected numbers here, not {other}.", DataError)
        if expression.function != "SERIES":
            return f"{values[0]}%"
        series = np.array(values, np.float64)
        warn_of_large_integers(values, series)
        return series
    return Evaluator(context, ONE_ROW)(expression).tolist()[0]


def is_given(expression: Expression) -> bool:
    """Returns whether the expression is a literal, a parameter or a series written in brackets.

    Such a series has no channel names from a table, so its shape has to be interpreted.
    """
    is_series = isinstance(expression, Call) and expression.function == "SERIES"
    return is_series or isinstance(expression, Literal | Parameter)


def holds_gaps(series: Array, source: Expression) -> bool:
    """Returns whether `series` has NaNs that stand for gaps, which only those of a literal do.

    A parameter's NaN is more likely a mistake, and is refused where it is used.
    """
    return not isinstance(source, Parameter) and bool(np.isnan(series).any())


def option_values(options: list[Option], context: Context) -> dict[str, Any]:
    """Evaluates a list of options into a dict, by lower-case name.

    A bare word stands for itself, so that `missing = skip` needs no quotes.
    """
    return {
        name.text.lower(): value.text if isinstance(value, Name) else constant(value, context)
        for name, value in options
    }


def file_path(expression: Expression, context: Context) -> str:
    """Evaluates an expression to a file's path, and raises if the connection has no file access.

    Every path in a statement comes through here.
    """
    if not context.file_access:
        raise PlacedError(expression.at, NO_FILE_ACCESS)
    if isinstance(expression, Parameter):
        path = context.parameters[expression.key]  # which need not be Unicode
    else:
        path = constant(expression, context)
    if not isinstance(path, str) or not path or "\0" in path:
        raise PlacedError(expression.at, "Expected the path of a file, as text.")
    return str(path)


class UnknownColumn(UnknownName):
    """The error for a name that is no column of the query."""

    @property
    def name(self) -> str:
        """The name of the column that was not found."""
        return self.reference.text


def unknown_column(name: Name, known: list[str]) -> UnknownColumn:
    """Returns the error for a column that does not exist, with a hint drawn from `known`."""
    problem = str(unknown("column", name.text, name.at, known))
    if name.text.upper() in DISCOVERIES:
        problem += f" To find some, say how many: SELECT {name.text} 3."
    elif problem.endswith(".") and 0 < len(known) <= 12:
        problem += f" The columns are {', '.join(map(clip, known))}."
    return UnknownColumn(name, problem)


def conjuncts(condition: Expression) -> list[Expression]:
    """Returns the operands of a condition that is an AND, or else the condition alone."""
    is_and = isinstance(condition, Call) and condition.function == "AND"
    return condition.arguments if isinstance(condition, Call) and is_and else [condition]


def is_constant(expression: Expression) -> bool:
    """Returns whether the expression has no column, aggregate or random(), and so never varies."""
    if isinstance(expression, Call):
        varies = expression.aggregated or expression.function == "random"
        return not varies and all(map(is_constant, expression.arguments))
    return not isinstance(expression, Name)


def is_costly(expression: Expression) -> bool:
    """Returns whether the expression holds a function or a CAST.

    Those may be slow, or fail on rows that another condition has already ruled out.
    """
    if not isinstance(expression, Call):
        return False
    is_function = expression.function.islower() or expression.function == "CAST"
    return is_function or any(map(is_costly, expression.arguments))
