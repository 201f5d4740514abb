"""Numbers the windows of a table, and evaluates expressions on sets of them."""

from __future__ import annotations

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.position_ranges import PositionRanges
from dumpydb.common.ranges import begin_runs, offsets_of
from dumpydb.kernels.entries import Spans
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.evaluator import Evaluator
from dumpydb.sql.expr.frames import ResultFrame, TableFrame, window_times
from dumpydb.sql.expr.result import Rows
from dumpydb.sql.expr.vectors import Numbers, Vector
from dumpydb.sql.parse.syntax import Call, Expression, Name


class WindowLine:
    """The windows of a table's rows, end to end, with an unused place after each row's.

    An *owner* is a row's position in the frame.
    """

    def __init__(
        self, frame: TableFrame, length: int, names: frozenset[str], context: Context
    ) -> None:
        """`names` are those of start and time that mean the window's."""
        self.table = frame.table
        self.rows = frame.rows().astype(np.int64)
        self.counts = np.maximum(self.table.series(self.rows).lengths - length + 1, 0)
        self.context = context
        self._frame = frame
        self._names = names
        self._firsts = offsets_of(self.counts + 1)[:-1]
        self._last_values: dict[int, tuple[Expression, Array, Vector]] = {}

    def everything(self) -> PositionRanges:
        """Returns the set of all the windows."""
        return PositionRanges.of(self._firsts, self._firsts + self.counts)

    def between(self, owners: Array, starts: Array | int, ends: Array) -> PositionRanges:
        """Returns the windows from `starts` up to `ends` in the rows `owners`, which ascend."""
        firsts = self._firsts[owners]
        return PositionRanges.of(firsts + starts, firsts + np.minimum(ends, self.counts[owners]))

    def located(self, places: Array) -> tuple[Array, Array]:
        """Returns the owner of each place, and the window's start in that row."""
        owners = self._firsts.searchsorted(places, "right") - 1
        return owners, places - self._firsts[owners]

    def owners_of(self, windows: PositionRanges) -> Array:
        """Returns the rows that have any of these windows, in order."""
        owners = self.located(windows.firsts)[0]
        return owners[begin_runs(owners)]

    def spans(self, windows: PositionRanges) -> Spans:
        """Converts a set of windows to the spans that a search takes."""
        owners, starts = self.located(windows.firsts)
        return Spans(self.rows[owners], starts, starts + (windows.ends - windows.firsts))

    def varies(self, expression: Expression) -> bool:
        """Returns whether `expression` may differ between the windows of one row."""
        if isinstance(expression, Call):
            return expression.function == "random" or any(map(self.varies, expression.arguments))
        return isinstance(expression, Name) and expression.text.lower() in self._names

    def of_rows(self, expression: Expression, owners: Array) -> Vector:
        """Evaluates an expression that does not vary, once for each of the rows `owners`.

        The last value is cached, since the chunks of a long row all share it.
        """
        last = self._last_values.get(id(expression))
        if last is not None and np.array_equal(last[1], owners):
            return last[2]
        frame = self._frame if len(owners) == self._frame.size else self._frame.take(owners)
        values = Evaluator(self.context, frame)(expression)
        if len(owners):  # the expression is held so that its id stays its own
            self._last_values[id(expression)] = expression, owners, values
        return values


class WindowEvaluator(Evaluator):
    """Evaluates on windows, and whatever is the same throughout a row just once for that row."""

    def __init__(self, line: WindowLine, owners: Array, starts: Array) -> None:
        super().__init__(line.context, ResultFrame(Rows([], [], len(owners))))
        self._line = line
        self._owners = owners
        self._starts = starts

    def __call__(self, expression: Expression) -> Vector:
        line, owners = self._line, self._owners
        if not line.varies(expression):
            are_new = begin_runs(owners)
            values = line.of_rows(expression, owners[are_new])
            return values if values.size == len(owners) else values.take(are_new.cumsum() - 1)
        if not isinstance(expression, Name):
            return super().__call__(expression)
        if expression.text.lower() == "start":
            return Numbers("INTEGER", self._starts)
        return window_times(line.table, line.rows[owners], self._starts)

    def _on_rows(self, positions: Array) -> Evaluator:
        """Returns an evaluator of the windows at these positions among this one's."""
        return WindowEvaluator(self._line, self._owners[positions], self._starts[positions])
