"""JOIN and LEFT JOIN on equal values, through Arrow's hash join."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from dumpydb.control import Control
from dumpydb.errors import NotSupportedError, OperationalError
from dumpydb.formats.values import arrow_of, numpy_of, unchunked
from dumpydb.model import Array
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.conversions import unify
from dumpydb.sql.expr.evaluator import Evaluator, conjuncts, unknown_column
from dumpydb.sql.expr.frames import Frame
from dumpydb.sql.expr.operators import arithmetic
from dumpydb.sql.expr.series.gathered import ABSENT, taken_or_null
from dumpydb.sql.expr.vectors import Constant, Vector
from dumpydb.sql.parse.error_places import PlacedError, clip, placed
from dumpydb.sql.parse.syntax import Call, Condition, Expression, Join, Name, names_in
from dumpydb.sql.parse.vocabulary import HAND_OFF
from dumpydb.sql.plan.nodes import Node
from dumpydb.wording import Facts

if TYPE_CHECKING:
    import pyarrow as pa

_BYTES_A_PAIR = 48
_NO_ROWS = np.empty(0, np.int64)


@dataclass
class JoinFrame(Frame):
    left: Frame
    right: Frame
    shared: list[str]  # the columns of USING, in lower case
    left_rows: Array
    right_rows: Array  # ABSENT where a row of the left has no partner

    def __post_init__(self) -> None:
        self.alias = None
        self.names = [*self.left.names, *self.right.names]
        self.size = len(self.left_rows)

    def column(self, position: int) -> Vector:
        if position < len(self.left.names):
            return self.left.column(position).take(self.left_rows)
        return taken_or_null(self.right.column(position - len(self.left.names)), self.right_rows)

    def take(self, positions: Array) -> JoinFrame:
        return replace(
            self, left_rows=self.left_rows[positions], right_rows=self.right_rows[positions]
        )

    def ids(self) -> Array | None:
        """Those of the side with the series, if only one has any."""
        sides = [(self.left, self.left_rows), (self.right, self.right_rows)]
        sides = [(frame, rows) for frame, rows in sides if _has_series(frame)]
        ids = sides[0][0].ids() if len(sides) == 1 else None
        return None if ids is None or ABSENT in sides[0][1] else ids[sides[0][1]]

    def aliases(self) -> list[str]:
        return [*self.left.aliases(), *self.right.aliases()]

    def position(self, name: Name) -> int | None:
        if name.table is not None:
            self.check_qualifier(name.table, name.at)
        left, right = (
            side.position(name) if name.table is None or side.is_called(name.table) else None
            for side in (self.left, self.right)
        )
        if left is None:
            return None if right is None else len(self.left.names) + right
        if right is not None and name.text.lower() not in self.shared:
            example = f"{clip((self.aliases() or ['alias'])[0])}.{clip(name.text)}"
            problem = f"Two tables have a column {clip(name.text)}. Say which, as in {example}."
            raise PlacedError(name.at, problem)
        return left

    def star(self, table: str | None = None) -> list[tuple[str, int]]:
        left, right = (
            side.star(table) if table is None or side.is_called(table) else []
            for side in (self.left, self.right)
        )
        return left + [
            (name, len(self.left.names) + position)
            for name, position in right
            if table is not None or name.lower() not in self.shared
        ]


def _has_series(frame: Frame) -> bool:
    nothing = frame.take(_NO_ROWS)
    return any(nothing.column(position).kind == "SERIES" for position in range(len(frame.names)))


@dataclass
class HashJoin(Node):
    """Pairs come in the order of the left rows, and then of the right."""

    join: Join
    left: Node
    right: Node
    named: JoinFrame
    keys: list[tuple[Expression, Expression]]  # of the left, and of the right
    rest: list[Expression]  # the other parts of ON

    @classmethod
    def of(cls, join: Join, *sides: tuple[Node, Frame]) -> HashJoin:
        (left, left_names), (right, right_names) = sides
        for alias in filter(left_names.is_called, right_names.aliases()):
            raise PlacedError(join.at, f"Two tables are called {clip(alias)}. Give one an alias.")
        shared = [] if isinstance(join.on, Condition) else [n.text.lower() for n in join.on]
        named = JoinFrame(left_names, right_names, shared, _NO_ROWS, _NO_ROWS)
        node = cls(join, left, right, named, [], [])
        if isinstance(join.on, Condition):
            node._split(join.on.expression)
        else:
            node.keys += [(name, name) for name in join.on]
        if not node.keys:
            problem = "A JOIN needs an equality between its tables, such as ON a.x = b.x."
            raise PlacedError(join.at, problem + HAND_OFF, NotSupportedError)
        return node

    def _split(self, condition: Expression) -> None:
        for part in conjuncts(condition):
            operands = part.arguments if isinstance(part, Call) and part.function == "=" else []
            sides = [{self._is_left(name) for name in names_in(each)} for each in operands]
            if isinstance(part, Call) and part.function == "AND":
                self._split(part)
            elif sides == [{True}, {False}]:
                self.keys.append((operands[0], operands[1]))
            elif sides == [{False}, {True}]:
                self.keys.append((operands[1], operands[0]))
            else:
                self.rest.append(part)

    def _is_left(self, name: Name) -> bool:
        if (position := self.named.position(name)) is None:
            raise unknown_column(name, self.named.names)
        return position < len(self.named.left.names)

    def inputs(self) -> list[Node]:
        return [self.left, self.right]

    def run(self, context: Context) -> JoinFrame:
        left, right = self.left.run(context), self.right.run(context)
        keys = []
        for own, other in self.keys:
            values = Evaluator(context, left)(own), Evaluator(context, right)(other)
            with placed(own.at):
                keys.append(unify(values))
        with placed(self.join.at):
            pairs = _equal_pairs(keys, context.control)
        frame = JoinFrame(left, right, self.named.shared, *pairs)
        for condition in self.rest:
            frame = frame.take(np.flatnonzero(Evaluator(context, frame).passing(condition)))
        if not self.join.keeps_left:
            return frame
        alone = np.flatnonzero(np.bincount(frame.left_rows, minlength=left.size) == 0)
        places = frame.left_rows.searchsorted(alone)
        return replace(
            frame,
            left_rows=np.insert(frame.left_rows, places, alone),
            right_rows=np.insert(frame.right_rows, places, ABSENT),
        )

    def facts(self) -> Facts:
        on = self.join.on
        text = on.text if isinstance(on, Condition) else ", ".join(name.text for name in on)
        return [("left hash join" if self.join.keeps_left else "hash join", text)]


def _equal_pairs(keys: list[list[Vector]], control: Control) -> tuple[Array, Array]:
    """Each key has the values of the left and of the right. NULL equals nothing."""
    if any(vector.kind == "NULL" or not vector.size for key in keys for vector in key):
        return _NO_ROWS, _NO_ROWS
    names = [str(number) for number in range(len(keys))]
    left, right = (_keyed([key[side] for key in keys], [*names, f"row {side}"]) for side in (0, 1))
    if len(left) * len(right) * _BYTES_A_PAIR > control.memory_limit:
        counts = right.group_by(names, use_threads=False).aggregate([([], "count_all")])
        matches = left.join(counts, names, join_type="inner", use_threads=False)["count_all"]
        if (total := int(_numbers(matches).sum())) * _BYTES_A_PAIR > control.memory_limit:
            raise OperationalError(
                f"This JOIN would give {total:,} rows, more than memory_limit allows. Check its "
                "condition, or SET a higher memory_limit."
            )
    control.poll()
    pairs = left.join(right, names, join_type="inner", use_threads=False)
    control.poll()
    return np.divmod(
        np.sort(_numbers(pairs["row 0"]) * len(right) + _numbers(pairs["row 1"])), len(right)
    )


def _keyed(keys: list[Vector], names: list[str]) -> pa.Table:
    import pyarrow as pa

    # Arrow hashes bits, and those of -0.0 are not 0.0's.
    keys = [arithmetic("+", k, Constant(0.0, k.size)) if k.kind == "REAL" else k for k in keys]
    columns = [key.arrow() for key in keys]
    return pa.Table.from_arrays([*columns, arrow_of(np.arange(keys[0].size))], names)


def _numbers(column: pa.ChunkedArray) -> Array:
    return numpy_of(unchunked(column)) if len(column) else _NO_ROWS
