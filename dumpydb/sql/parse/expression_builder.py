"""Makes the nodes of expressions. Each public method is the grammar's rule of that name."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import TypeVar

import numpy as np

from dumpydb.common.bad_samples import LARGEST_EXACT_INTEGER, warn_of_rounded_integer
from dumpydb.errors import DataError, NotSupportedError
from dumpydb.sql.parse.error_places import PlacedError, clip, unknown
from dumpydb.sql.parse.syntax import Call, Expression, Literal, Name, Parameter, Select, Subquery
from dumpydb.sql.parse.vocabulary import (
    AGGREGATES,
    ARGUMENT_COUNTS,
    ELSEWHERE,
    FUNCTIONS,
    HAND_OFF,
    OF_SAMPLES,
    TYPES,
    WINDOW_FUNCTIONS,
)

T = TypeVar("T")

MAX_HEIGHT = 100
TOO_DEEP = f"The statement is nested too deeply; the limit is {MAX_HEIGHT} levels."
_INSTEAD_OF_WHERE = (
    " Use HAVING to filter the groups of a SELECT, or a subquery to compare each row with an "
    "aggregate, as in x > (SELECT avg(x) FROM t)."
)

_MONTHS = r"([-+]?[0-9]{1,6})\s*(month|year)s?\s*"
_TYPE_ALIASES = {
    **dict.fromkeys(("INT", "BIGINT", "SMALLINT"), "INTEGER"),
    **dict.fromkeys(("FLOAT", "DOUBLE"), "REAL"),
    **dict.fromkeys(("VARCHAR", "CHAR", "STRING"), "TEXT"),
    **dict.fromkeys(("DATETIME", "DATE"), "TIMESTAMP"),
    "BOOL": "BOOLEAN",
}


def is_aggregate(function: str, argument_count: int) -> bool:
    """Returns whether such a call is an aggregate. min and max of several arguments are not."""
    return function in AGGREGATES and not (function in ("min", "max") and argument_count > 1)


def holds_aggregate(expression: Expression | None) -> bool:
    """Returns whether the expression is, or contains, a call of an aggregate."""
    return isinstance(expression, Call) and expression.aggregated


def is_undecided(expression: object) -> bool:
    """Returns whether the expression holds a min or max that may yet prove to be an aggregate.

    With one argument, they are aggregates of a scalar but plain functions of a series. The planner
    decides, once it knows the columns.
    """
    return isinstance(expression, Call) and expression.undecided


def refuse_aggregate(expression: Expression, clause: str) -> None:
    """Raises if the expression holds an aggregate, which `clause` does not allow."""
    if holds_aggregate(expression):
        advice = _INSTEAD_OF_WHERE if clause == "WHERE" else ""
        raise PlacedError(expression.at, f"{clause} cannot hold an aggregate.{advice}")


def as_aggregate(call: Call) -> Call:
    """Returns the call marked as an aggregate, and raises if its arguments hold another."""
    if any(map(holds_aggregate, call.arguments)):
        raise PlacedError(call.at, "An aggregate cannot hold another; use a subquery.")
    return call._replace(aggregated=True)


def _unknown_function(name: Name) -> PlacedError:
    """Returns the error for a function that does not exist, with what to use instead."""
    function = name.text.lower()
    if function in WINDOW_FUNCTIONS:
        problem = "A window function is not supported."
        return PlacedError(name.at, problem + HAND_OFF, NotSupportedError)
    if function in ELSEWHERE:
        return PlacedError(name.at, f"There is no function {name.text}. Use {ELSEWHERE[function]}.")
    # A name that starts differently is another function, not a misspelling.
    alike = [known for known in FUNCTIONS if known[0] == function[:1]]
    return unknown("function", name.text, name.at, alike)


class ExpressionBuilder:
    """Builds the syntax tree of expressions, and collects the statement's parameters."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.at = self.end = 0  # the span of the rule being built, set by the parser
        self.parameters: list[Parameter] = []
        self.positional = 0
        self.last_unrepeatable = -1  # the offset of the latest subquery or random()

    def sequence(self, *children: T) -> list[T]:
        """Returns a rule's children as a list."""
        return list(children)

    def present(self) -> bool:
        """Returns True, for an optional keyword that was written."""
        return True

    def absent(self) -> bool:
        """Returns False, for words that turn an option off, as NULLS LAST does."""
        return False

    def name(self, token: str) -> Name:
        """Builds a Name from an identifier, removing any quotes."""
        if token[0] in '"`':
            token = token[1:-1].replace(token[0] * 2, token[0])
        return Name(token, self.at)

    def number(self, token: str) -> Literal:
        """Builds a numeric Literal: an integer if all digits and within 64 bits, else a float."""
        digits = token.lstrip("0") or "0"
        whole = token.isdigit() and len(digits) <= 19 and int(digits) < 2**63
        return Literal(int(digits) if whole else float(token), self.at)

    def string(self, token: str) -> Literal:
        """Builds a text Literal from a token in single quotes."""
        return Literal(token[1:-1].replace("''", "'"), self.at)

    def typed_literal(self, kind: Name, text: Literal) -> Expression:
        """Builds a literal such as TIMESTAMP '...' or INTERVAL '...', as a CAST of the text.

        An interval of months or years has no fixed length, and becomes a MONTHS call.
        """
        name = _TYPE_ALIASES.get(kind.text.upper(), kind.text.upper())
        if name not in ("TIMESTAMP", "INTERVAL"):
            problem = f"Expected an operator or AS between {clip(kind.text)} and this text."
            raise PlacedError(text.at, problem)
        value = str(text.value).strip().lower()
        if kind.text.upper() == "DATE" and re.match(r"\d{4}-\d\d-\d\d.", value):
            raise PlacedError(text.at, "A DATE has no time of day. Write TIMESTAMP.", DataError)
        if name == "INTERVAL" and re.fullmatch(f"(?:{_MONTHS})+", value):
            parts = re.findall(_MONTHS, value)
            count = sum(int(number) * (12 if unit == "year" else 1) for number, unit in parts)
            return self._call("MONTHS", [Literal(count, self.at)])
        return self._call("CAST", [text, Literal(name, self.at)])

    def null(self) -> Literal:
        return Literal(None, self.at)

    def true(self) -> Literal:
        return Literal(True, self.at)

    def false(self) -> Literal:
        return Literal(False, self.at)

    def numbers(self, token: str) -> Literal:
        """Builds a series Literal from a token such as [1, 2.5, NULL]. NULL becomes NaN, a gap."""
        has_gaps = "L" in token or "l" in token
        cells = (re.sub("(?i)null", "nan ", token) if has_gaps else token)[1:-1].split(",")
        try:
            series = np.fromiter(map(float, cells), np.float64, len(cells))
        except ValueError:
            raise self._bad_number(cells) from None
        for at in np.flatnonzero(np.abs(series) >= LARGEST_EXACT_INTEGER):
            digits = cells[at].strip().lstrip("+-")
            if digits.isdecimal() and len(digits) < 40 and int(digits) > LARGEST_EXACT_INTEGER:
                warn_of_rounded_integer(int(cells[at]))
                break
        series.flags.writeable = False
        return Literal(series, self.at)

    def _bad_number(self, cells: list[str]) -> PlacedError:
        """Returns the error that points at the first cell of a series literal that is no number."""
        at = self.at + 1
        for cell in cells:
            try:
                float(cell)
            except ValueError:
                break
            at += len(cell) + 1
        found = clip(cell.strip()) or "nothing"
        at += len(cell) - len(cell.lstrip())
        return PlacedError(
            at, f"Expected a number, then a comma or ], but found {found}.", DataError
        )

    def series(self, elements: list[Expression]) -> Call:
        """Builds the node for a series written as expressions in brackets, such as [a, b + 1]."""
        return self._call("SERIES", elements)

    def sample(self, series: Expression, position: Expression) -> Call:
        """Builds the node for series[position]."""
        return self._call("sample_at", [series, position])

    def parameter(self, token: str) -> Parameter:
        """Builds and records a ? or :name placeholder, and raises if the two styles are mixed."""
        named = token != "?"
        if self.parameters and named != isinstance(self.parameters[0].key, str):
            raise PlacedError(self.at, "A statement cannot mix ? and :name parameters.")
        self.parameters.append(Parameter(token[1:] if named else self.positional, self.at))
        self.positional += not named
        return self.parameters[-1]

    def column(self, first: Name, second: Name | None = None) -> Name:
        """Builds a reference to a column, written `first` or `first.second`."""
        return first if second is None else Name(second.text, first.at, first.text)

    def subquery(self, select: Select) -> Subquery:
        """Builds the node for a SELECT that is used as a value."""
        self.last_unrepeatable = self.at
        return Subquery(select, self.at, select.height)

    def exists(self, subquery: Subquery) -> Call:
        """Builds the node for EXISTS (subquery)."""
        return self._call("EXISTS", [subquery])

    def percentage(self, share: Expression) -> Call:
        """Builds the node for a number that is followed by a percent sign."""
        return self._call("PERCENT", [share])

    def negative(self, operand: Expression) -> Expression:
        """Builds the node for -operand. A numeric literal is negated at once."""
        if re.fullmatch(r"-\s*9223372036854775808", self.text[self.at : self.end][:40]):
            return Literal(-(2**63), self.at)  # the one integer whose magnitude is not an integer
        value = operand.value if isinstance(operand, Literal) else None
        if isinstance(value, int | float) and value != -(2**63):
            return Literal(-value, self.at)
        return self._call("NEGATE", [operand])

    def positive(self, operand: Expression) -> Expression:
        """Returns the operand of a unary plus, unchanged."""
        return operand

    def negation(self, operand: Expression) -> Call:
        """Builds the node for NOT operand."""
        return self._call("NOT", [operand])

    def binary(self, left: Expression, sign: str, right: Expression) -> Call:
        """Builds the node for a binary operator, with == spelled = and != spelled <>."""
        return self._call({"==": "=", "!=": "<>"}.get(sign, sign.upper()), [left, right])

    def chain(self, left: Expression, sign: str, right: Expression) -> Call:
        """Builds the node for `left sign right`, adding to `left` if that has the same operator.

        So a thousand ORs are one node, and not a thousand levels. Adding or subtracting months
        becomes a call of add_months.
        """
        if sign in "+-" and isinstance(right, Call) and right.function == "MONTHS":
            count = right.arguments[0]
            return self._call("add_months", [left, self.negative(count) if sign == "-" else count])
        if sign == "+" and isinstance(left, Call) and left.function == "MONTHS":
            return self._call("add_months", [right, left.arguments[0]])
        call = self.binary(left, sign, right)
        if not isinstance(left, Call) or left.function != call.function:
            return call
        left.arguments.append(right)
        height = max(left.height, self._height([right]))
        return call._replace(arguments=left.arguments, height=height)

    def is_same(self, left: Expression, negated: bool | None, right: Expression) -> Call:
        """Builds the node for `left IS [NOT] right`."""
        truth_test = isinstance(right, Literal) and isinstance(right.value, bool)
        if truth_test:  # as in SQLite, 2 IS TRUE
            left = self.negation(self.negation(left))
        return self._call("IS", [left, right], negated)

    def is_in(
        self, left: Expression, negated: bool | None, among: list[Expression] | Expression
    ) -> Call:
        """Builds the node for `left [NOT] IN`, with a list, a subquery or a parameter."""
        if isinstance(among, list):
            return self._call("IN", [left, *among], negated)
        return self._call("IN ALL", [left, among], negated)

    def between(self, value: Expression, negated: bool | None, *bounds: Expression) -> Call:
        """Builds the node for `value [NOT] BETWEEN low AND high`."""
        return self._call("BETWEEN", [value, *bounds], negated)

    def like(self, value: Expression, negated: bool | None, *pattern: Expression) -> Call:
        """Builds the node for `value [NOT] LIKE pattern [ESCAPE character]`."""
        return self._call("LIKE", [value, *pattern], negated)

    def type_name(
        self, name: Name, size: Expression | None = None
    ) -> tuple[str, Expression | None]:
        """Returns a type's standard name, such as INTEGER for INT, and its size, or raises."""
        kind = _TYPE_ALIASES.get(name.text.upper(), name.text.upper())
        if kind not in TYPES:
            error = unknown("type", name.text, name.at, TYPES)
            raise PlacedError(name.at, f"{error} The types are {', '.join(TYPES)}.")
        return kind, size

    def cast(self, operand: Expression, type_name: tuple[str, Expression | None]) -> Call:
        """Builds the node for CAST(operand AS type)."""
        return self._call("CAST", [operand, Literal(type_name[0], self.at)])

    def case(
        self, subject: Expression | None, branches: list[Expression], otherwise: Expression | None
    ) -> Call:
        """Builds the node for CASE. `branches` alternate between a WHEN and its THEN."""
        branches.append(otherwise or self.null())
        if subject is None:
            return self._call("CASE", branches)
        return self._call("CASE OF", [subject, *branches])

    def call_on_rows(self, name: Name) -> Call:
        """Builds the node for count(*), and refuses * in any other function."""
        if name.text.lower() != "count":
            raise PlacedError(name.at, "Only count takes *.")
        return self.call(name, None, [])

    def call(self, name: Name, distinct: bool | None, arguments: list[Expression]) -> Call:
        """Builds the node for a function call, checking its name, argument count and DISTINCT."""
        function = name.text.lower()
        if function not in FUNCTIONS:
            raise _unknown_function(name)
        if function == "random_walks":
            raise PlacedError(
                name.at, "random_walks follows CREATE TABLE name FROM or COPY name FROM."
            )
        fewest, most = ARGUMENT_COUNTS[function]
        if not fewest <= len(arguments) <= most:
            wanted = f"{fewest} to {most}" if fewest < most else str(most)
            noun = "argument" if wanted == "1" else "arguments"
            raise PlacedError(name.at, f"{function} takes {wanted} {noun}, not {len(arguments)}.")
        if function == "random":
            self.last_unrepeatable = self.at
        call = self._call("CASE" if function == "iif" else function, arguments)
        if function in OF_SAMPLES and len(arguments) == 1 and not distinct:
            return call._replace(function=OF_SAMPLES[function], undecided=True)
        if is_aggregate(function, len(arguments)):
            return as_aggregate(call._replace(distinct=bool(distinct and arguments)))
        if distinct:
            raise PlacedError(name.at, f"{function} is not an aggregate, so it takes no DISTINCT.")
        return call

    def _call(self, function: str, operands: list[Expression], negated: bool | None = None) -> Call:
        """Builds a Call with the height and flags of its operands, inside NOT if `negated`."""
        aggregated = undecided = False
        for operand in operands:
            if isinstance(operand, Call):
                aggregated, undecided = (
                    aggregated or operand.aggregated,
                    undecided or operand.undecided,
                )
        call = Call(
            function, operands, self.at, self._height(operands), aggregated, False, undecided
        )
        return self.negation(call) if negated else call

    def _height(self, children: Iterable[object], own: int = 1) -> int:
        """Returns a node's height, `own` more than its tallest child's; raises past MAX_HEIGHT."""
        height = own + max((getattr(child, "height", 0) for child in children), default=0)
        if height > MAX_HEIGHT:
            raise PlacedError(self.at, TOO_DEEP)
        return height
