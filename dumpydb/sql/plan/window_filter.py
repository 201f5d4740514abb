"""WHERE on the `start` and `time` of windows, as the spans of those that pass.

A comparison of either with a value of the row holds on one or two runs of the row's windows, which
are found without visiting them. Whatever else there is, is evaluated on the windows that remain.
"""

from __future__ import annotations

import functools

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.position_ranges import PositionRanges
from dumpydb.common.ranges import first_where
from dumpydb.kernels.entries import Spans
from dumpydb.sql.expr import operators
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.conversions import unify
from dumpydb.sql.expr.frames import TableFrame
from dumpydb.sql.expr.vectors import Constant, Vector
from dumpydb.sql.parse.error_places import PlacedError, placed
from dumpydb.sql.parse.syntax import Call, Expression, Name, names_in
from dumpydb.sql.parse.vocabulary import WINDOW_COLUMNS
from dumpydb.sql.plan.window_sets import WindowEvaluator, WindowLine

_WINDOWS_AT_A_TIME = 2**17
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "=": "=", "<>": "<>"}
_NEGATED = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "=": "<>", "<>": "="}


def window_names(condition: Expression, frame: TableFrame) -> frozenset[str]:
    """Returns which of `start` and `time` the condition uses, unless they are stored columns."""
    names = set()
    for name in names_in(condition):
        if name.text.lower() in WINDOW_COLUMNS and frame.position(name) is None:
            if name.text.lower() == "time" and not frame.table.has_times:
                raise PlacedError(
                    name.at,
                    f"There is no column time: the series of {frame.table.name} have no "
                    "timestamps. start is a window's position.",
                )
            names.add(name.text.lower())
    return frozenset(names)


def passing_windows(
    condition: Expression, names: frozenset[str], frame: TableFrame, length: int, context: Context
) -> Spans:
    """Returns the spans of the windows of `length` steps that satisfy `condition`."""
    line = WindowLine(frame, length, names, context)
    with np.errstate(all="ignore"):
        return line.spans(_where(line, condition, True, line.everything()))


def _where(
    line: WindowLine, condition: Expression, wanted: bool, among: PositionRanges
) -> PositionRanges:
    """Returns the windows of `among` on which the condition is `wanted`.

    Where the condition is NULL, it is neither true nor false.
    """
    line.context.control.poll()
    with placed(condition.at):
        if not line.varies(condition):
            owners = line.owners_of(among)
            owners = owners[_is(wanted, line.of_rows(condition, owners))]
            return among.intersection(line.between(owners, 0, line.counts[owners]))
        if isinstance(condition, Call):
            if condition.function == "NOT":
                return _where(line, condition.arguments[0], not wanted, among)
            if condition.function in ("AND", "OR", "BETWEEN"):
                return _where_parts(line, condition, wanted, among)
            if (comparison := _comparison(line, condition)) is not None:
                return among.intersection(_runs(line, comparison, wanted, line.owners_of(among)))
        found = []
        # With no windows, the condition is still evaluated once, which finds its mistakes.
        for places in among.in_parts(_WINDOWS_AT_A_TIME) if among.count else [among.firsts]:
            values = WindowEvaluator(line, *line.located(places))(condition)
            passing = PositionRanges.of_positions(places[_is(wanted, values)])
            found.append((passing.firsts, passing.ends))
        return PositionRanges(*map(np.concatenate, zip(*found, strict=True)))


def _is(wanted: bool, values: Vector) -> Array:
    """Returns a mask of the values that are `wanted`; NULL never is."""
    return operators.is_true(values if wanted else operators.logical_not(values))


def _parts(call: Call) -> list[Expression]:
    """Returns the operands of AND, OR or NOT, or the two comparisons of BETWEEN."""
    if call.function != "BETWEEN":
        return call.arguments
    value, low, high = call.arguments
    return [
        call._replace(function=">=", arguments=[value, low]),
        call._replace(function="<=", arguments=[value, high]),
    ]


def _where_parts(
    line: WindowLine, call: Call, wanted: bool, among: PositionRanges
) -> PositionRanges:
    """Does the work of `_where` for AND, OR and BETWEEN.

    Each part sees only the windows that are still undecided, and the quick parts go first.
    """
    needs_all, undecided = wanted == (call.function != "OR"), among
    for part in sorted(_parts(call), key=functools.partial(_visits_windows, line)):
        found = _where(line, part, wanted, undecided)
        undecided = found if needs_all else undecided.without(found)
    return undecided if needs_all else among.without(undecided)


def _visits_windows(line: WindowLine, condition: Expression) -> bool:
    """Returns whether the condition must be evaluated window by window."""
    if not line.varies(condition):
        return False
    if not isinstance(condition, Call):
        return True
    if condition.function in ("AND", "OR", "NOT", "BETWEEN"):
        return any(_visits_windows(line, part) for part in _parts(condition))
    return _comparison(line, condition) is None


def _comparison(line: WindowLine, call: Call) -> Call | None:
    """Rewrites a comparison to have a monotonic left side and a row's value on the right.

    Returns None if the call is no such comparison.
    """
    if call.function not in _MIRRORED:
        return None
    if not line.varies(call.arguments[0]):
        call = call._replace(function=_MIRRORED[call.function], arguments=call.arguments[::-1])
    moving, bound = call.arguments
    is_steady = _is_time(moving) or _slope(line, moving)
    return call if is_steady and not line.varies(bound) else None


def _is_time(expression: Expression) -> bool:
    """Returns whether the expression is the bare column `time`."""
    return isinstance(expression, Name) and expression.text.lower() == "time"


def _slope(line: WindowLine, expression: Expression) -> int:
    """Returns 1 or -1 if `expression` is a row's value plus or minus `start`, and else 0.

    The expression must vary from window to window.
    """
    if not isinstance(expression, Call):
        return int(not _is_time(expression))
    moving = [at for at, each in enumerate(expression.arguments) if line.varies(each)]
    if expression.function not in ("+", "-", "NEGATE") or len(moving) != 1:
        return 0
    is_subtracted = expression.function == "NEGATE" or (expression.function == "-" and moving[0])
    return _slope(line, expression.arguments[moving[0]]) * (-1 if is_subtracted else 1)


def _runs(line: WindowLine, comparison: Call, wanted: bool, owners: Array) -> PositionRanges:
    """Returns the windows of the rows `owners` on which a monotonic comparison is `wanted`."""
    sign, (moving, bound) = comparison.function, comparison.arguments
    sign = sign if wanted else _NEGATED[sign]
    edges = (
        _TimeEdges(line, bound, owners)
        if _is_time(moving)
        else _StartEdges(line, moving, bound, owners)
    )
    sign = _MIRRORED[sign] if edges.falls else sign
    owners, ends = edges.owners, line.counts[edges.owners]
    if sign in ("<", "<="):
        return line.between(owners, 0, edges.first(beyond=sign == "<="))
    if sign in (">", ">="):
        return line.between(owners, edges.first(beyond=sign == ">"), ends)
    equal = line.between(owners, edges.first(beyond=False), edges.first(beyond=True))
    return equal if sign == "=" else line.between(owners, 0, ends).without(equal)


class _TimeEdges:
    """Where `time` reaches a bound, in those rows in which neither is NULL."""

    falls = False

    def __init__(self, line: WindowLine, bound: Expression, owners: Array) -> None:
        time = Constant(None, len(owners), "TIMESTAMP")
        moments, nulls = unify([time, line.of_rows(bound, owners)])[1].masked()
        are_known = line.table.are_timed(line.rows[owners]) & ~nulls
        self.owners = owners[are_known]
        self._line = line
        self._moments = np.broadcast_to(moments, len(owners))[are_known]

    def first(self, beyond: bool) -> Array:
        """Returns each row's first window that has reached the bound, or gone `beyond` it."""
        moments = self._moments + np.timedelta64(int(beyond), "us")
        return self._line.table.positions_at(self._line.rows[self.owners], moments)


class _StartEdges:
    """Where an expression of `start` reaches a bound, in the rows in which neither is NULL.

    The expression itself is bisected, which keeps its rounding as algebra would not.
    """

    def __init__(
        self, line: WindowLine, moving: Expression, bound: Expression, owners: Array
    ) -> None:
        self.falls = _slope(line, moving) < 0
        self._line = line
        self._sides = moving, bound
        nulls = self._compared("=", owners, np.zeros_like(owners)).nulls()
        self.owners = owners[~np.broadcast_to(nulls, len(owners))]

    def first(self, beyond: bool) -> Array:
        """Returns each row's first window that has reached the bound, or gone `beyond` it."""
        sign = ("<" if self.falls else ">") + ("" if beyond else "=")

        def holds(which: Array, starts: Array) -> Array:
            return operators.is_true(self._compared(sign, self.owners[which], starts))

        return first_where(holds, self._line.counts[self.owners])

    def _compared(self, sign: str, owners: Array, starts: Array) -> Vector:
        """Compares the expression with the bound by `sign`, at one start in each row."""
        return operators.compare(
            sign, *map(WindowEvaluator(self._line, owners, starts), self._sides)
        )
