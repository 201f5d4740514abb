"""JOIN and LEFT JOIN on equal values, through Arrow's hash join.

Arrow pairs up only row numbers, and columns are fetched when they are asked for. Left keys [7, 8]
and right keys [8, 8, 9] give left rows [1, 1] and right rows [0, 1]. A LEFT JOIN also keeps left
row 0, with the right row ABSENT.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np

from dumpydb.common.control import Control
from dumpydb.common.model import Array
from dumpydb.common.wording import Facts
from dumpydb.convert.arrow import arrow_of, numpy_of, unchunked
from dumpydb.errors import DataError, NotSupportedError, OperationalError
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.conversions import unify
from dumpydb.sql.expr.evaluator import Evaluator, conjuncts, is_costly, unknown_column
from dumpydb.sql.expr.frames import Frame
from dumpydb.sql.expr.operators import arithmetic
from dumpydb.sql.expr.ordering import group_rows
from dumpydb.sql.expr.repeated_text import JoinedValues, RepeatedText
from dumpydb.sql.expr.series.gathered import ABSENT, taken_or_null
from dumpydb.sql.expr.traces import Trace
from dumpydb.sql.expr.vectors import Constant, Numbers, Vector
from dumpydb.sql.parse.error_places import PlacedError, clip, placed
from dumpydb.sql.parse.syntax import Call, Condition, Expression, Join, Name, names_in
from dumpydb.sql.parse.vocabulary import HAND_OFF
from dumpydb.sql.plan.filters import wanted_ids
from dumpydb.sql.plan.nodes import Aliases, Node, Scan

if TYPE_CHECKING:
    import pyarrow as pa

F = TypeVar("F", bound=Frame)

_BYTES_A_PAIR = 48
_NO_ROWS = np.empty(0, np.int64)


@dataclass
class JoinFrame(Frame):
    """The rows of a join: row i pairs `left_rows[i]` of `left` with `right_rows[i]` of `right`."""

    left: Frame
    right: Frame
    shared: list[str]  # the columns of USING, in lower case
    left_rows: Array
    right_rows: Array  # ABSENT where a row of the left has no partner
    control: Control

    def __post_init__(self) -> None:
        self.alias = None
        self.names = [*self.left.names, *self.right.names]
        self.size = len(self.left_rows)

    def column(self, position: int) -> Vector:
        """Returns a column of either side for each pair. Text that repeats is not copied."""
        side, own, rows = self._side_of(position)
        column = side.column(own)
        is_held_once = isinstance(column, Constant | RepeatedText) and ABSENT not in rows
        if column.kind == "TEXT" and not is_held_once:
            codes, firsts = group_rows([Numbers("INTEGER", rows)])
            if len(firsts) < len(rows):
                values = JoinedValues(taken_or_null(column, rows[firsts]), self.control)
                return RepeatedText(values, codes)
        return taken_or_null(column, rows)

    def take(self, positions: Array) -> JoinFrame:
        return replace(
            self, left_rows=self.left_rows[positions], right_rows=self.right_rows[positions]
        )

    def source_ids(self, position: int) -> Array | None:
        """Returns the ids of the stored rows behind a column; ABSENT where a row has no partner."""
        side, own, rows = self._side_of(position)
        ids = side.source_ids(own)
        return None if ids is None else np.append(ids, ABSENT)[rows]

    def trace(self, position: int) -> Trace | None:
        """Returns the trace of that column's side or, if it has none, of the other side."""
        other = len(self.left.names) if position < len(self.left.names) else 0
        for side, own, rows in map(self._side_of, (position, other)):
            if trace := side.trace(own):
                return trace.take(rows)
        return None

    def holds_series(self, position: int) -> bool:
        side, own, _ = self._side_of(position)
        return side.holds_series(own)

    def _side_of(self, position: int) -> tuple[Frame, int, Array]:
        """Returns the side that has a column, its position there, and that side's row numbers."""
        if position < len(self.left.names):
            return self.left, position, self.left_rows
        return self.right, position - len(self.left.names), self.right_rows

    def aliases(self) -> list[str]:
        """Returns the names of the tables on both sides."""
        return [*self.left.aliases(), *self.right.aliases()]

    def position(self, name: Name) -> int | None:
        """Returns the named column's position, or None, and raises if the name is ambiguous."""
        self.check_qualifier(name)
        left, right = (
            side.position(name) if name.table is None or side.is_called(name.table) else None
            for side in (self.left, self.right)
        )
        if left is None:
            return None if right is None else len(self.left.names) + right
        if right is not None and name.text.lower() not in self.shared:
            owners = (a for a in self.aliases() if self._is_column_of(a, name))
            example = f"{clip(next(owners, 'alias'))}.{clip(name.text)}"
            problem = f"Two tables have a column {clip(name.text)}. Say which, as in {example}."
            raise PlacedError(name.at, problem)
        return left

    def _is_column_of(self, alias: str, name: Name) -> bool:
        """Returns whether the table called `alias` has a column with this name."""
        return any(self.names[at].lower() == name.text.lower() for _, at in self.star(alias))

    def star(self, table: str | None = None) -> list[tuple[str, int]]:
        """Returns the title and position of each column of * or table.*; * has USING's once."""
        left, right = (
            side.star(table) if table is None or side.is_called(table) else []
            for side in (self.left, self.right)
        )
        return left + [
            (name, len(self.left.names) + position)
            for name, position in right
            if table is not None or name.lower() not in self.shared
        ]


@dataclass
class HashJoin(Node):
    """The plan node that joins two inputs on equal keys.

    Pairs come in the order of the left rows, and then of the right.
    """

    title = "join"

    join: Join
    left: Node
    right: Node
    named: JoinFrame
    keys: list[tuple[Expression, Expression]]  # of the left, and of the right
    rest: list[Expression]  # the other parts of ON
    where: Condition | None = None
    aliases: Aliases = field(default_factory=dict)

    @classmethod
    def of(cls, join: Join, control: Control, *sides: tuple[Node, Frame]) -> HashJoin:
        """Returns the node that joins two sides, and refuses a join without an equality."""
        (left, left_names), (right, right_names) = sides
        for alias in filter(left_names.is_called, right_names.aliases()):
            raise PlacedError(join.at, f"Two tables are called {clip(alias)}. Give one an alias.")
        shared = [] if isinstance(join.on, Condition) else [n.text.lower() for n in join.on]
        named = JoinFrame(left_names, right_names, shared, _NO_ROWS, _NO_ROWS, control)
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
        """Sorts the parts of ON into `keys`, which equate the two sides, and `rest`."""
        for part in _parts(condition):
            operands = part.arguments if isinstance(part, Call) and part.function == "=" else []
            sides = [{self._is_left(name) for name in names_in(each)} for each in operands]
            if sides == [{True}, {False}]:
                self.keys.append((operands[0], operands[1]))
            elif sides == [{False}, {True}]:
                self.keys.append((operands[1], operands[0]))
            else:
                self.rest.append(part)

    def _is_left(self, name: Name) -> bool:
        """Returns whether the named column is on the left side, and raises if neither has it."""
        if (position := self.named.position(name)) is None:
            raise unknown_column(name, self.named.names)
        return position < len(self.named.left.names)

    def inputs(self) -> list[Node]:
        return [self.left, self.right]

    def filtered(self, where: Condition, aliases: Aliases) -> Node:
        """Returns this join with a WHERE, parts of which it may apply before pairing the rows."""
        return replace(self, where=where, aliases=aliases)

    def run(self, context: Context) -> Frame:
        """Runs the join, and returns the pairs that pass WHERE."""
        wanted, done = _parts(self.where.expression) if self.where else [], set[int]()
        frame = self._paired(wanted, done, context)
        return _passing(frame, wanted, done, self.aliases, context)

    def _paired(self, wanted: list[Expression], done: set[int], context: Context) -> JoinFrame:
        """Runs both sides and returns the joined rows, filtering each side early where it can.

        `wanted` must hold of the result. `done` gains the id of each part that is applied.
        """
        if self.join.keeps_left:
            early = self._of_side(wanted, True), self._of_side(self.rest, False)
        else:
            every = [*self.rest, *wanted]
            early = self._of_side(every, True), self._of_side(every, False)
        left, right = (
            _side(node, parts, done, context)
            for node, parts in zip((self.left, self.right), early, strict=True)
        )
        keys = self._key_values(left, right, context)
        # A costly part is better left for the pairs, unless they outnumber the rows.
        is_left_over = any(id(part) not in done for parts in early for part in parts)
        if is_left_over and _pair_count(keys) > left.size + right.size:
            left = _narrowed(left, early[0], done, context)
            right = _narrowed(right, early[1], done, context)
            keys = self._key_values(left, right, context)
        with placed(self.join.at):
            pairs = _equal_pairs(keys, context.control)
        frame = JoinFrame(left, right, self.named.shared, *pairs, context.control)
        frame = _passing(frame, self.rest, done, {}, context)
        if not self.join.keeps_left:
            return frame
        alone = np.flatnonzero(np.bincount(frame.left_rows, minlength=left.size) == 0)
        places = frame.left_rows.searchsorted(alone)
        return replace(
            frame,
            left_rows=np.insert(frame.left_rows, places, alone),
            right_rows=np.insert(frame.right_rows, places, ABSENT),
        )

    def _of_side(self, parts: list[Expression], is_left: bool) -> list[Expression]:
        """Returns the conditions among `parts` that a row of one side decides by itself."""
        edge = len(self.named.left.names)

        def is_own(part: Expression) -> bool:
            positions = map(self.named.position, names_in(part))
            return all(at is not None and (at < edge) == is_left for at in positions)

        return [part for part in parts if is_own(part) and not _is_random(part)]

    def _key_values(self, left: Frame, right: Frame, context: Context) -> list[list[Vector]]:
        """Evaluates each key on both sides, converted to a common type."""
        keys = []
        for own, other in self.keys:
            values = Evaluator(context, left)(own), Evaluator(context, right)(other)
            with placed(own.at):
                keys.append(unify(values))
        return keys

    def facts(self) -> Facts:
        """Returns the lines of EXPLAIN: the kind of join, its condition and any filter."""
        on = self.join.on
        text = on.text if isinstance(on, Condition) else ", ".join(name.text for name in on)
        facts: Facts = [("left hash join" if self.join.keeps_left else "hash join", text)]
        return [*facts, ("filter", self.where.text)] if self.where else facts


def _parts(condition: Expression) -> list[Expression]:
    """Returns the conditions that AND joins, however they are nested."""
    outer = conjuncts(condition)
    return outer if len(outer) == 1 else [part for each in outer for part in _parts(each)]


def _is_random(expression: Expression) -> bool:
    """Returns whether the expression calls random()."""
    if not isinstance(expression, Call):
        return False
    return expression.function == "random" or any(map(_is_random, expression.arguments))


def _side(node: Node, parts: list[Expression], done: set[int], context: Context) -> Frame:
    """Runs one side of a join, and drops the rows that the cheap `parts` rule out."""
    if isinstance(node, Scan):
        node.ids = wanted_ids(node.table, parts, context)
    frame = node._paired(parts, done, context) if isinstance(node, HashJoin) else node.run(context)
    return _narrowed(frame, [part for part in parts if not is_costly(part)], done, context)


def _narrowed(frame: Frame, parts: list[Expression], done: set[int], context: Context) -> Frame:
    """Returns the rows of one side that pass `parts`.

    A part that fails on some row is left for the pairs, of which that row may be in none.
    """
    for part in parts:
        try:
            frame = _passing(frame, [part], done, {}, context)
        except PlacedError as failure:
            if failure.kind is not DataError:
                raise
    return frame


def _passing(
    frame: F, parts: list[Expression], done: set[int], aliases: Aliases, context: Context
) -> F:
    """Returns the rows that pass those `parts` not yet `done`, and marks them done."""
    for part in parts:
        if id(part) not in done:
            passing = Evaluator(context, frame, aliases).passing(part)
            frame = cast(F, frame.take(np.flatnonzero(passing)))
            done.add(id(part))
    return frame


def _pair_count(keys: list[list[Vector]]) -> int:
    """Counts the pairs of rows with equal keys, without making them."""
    if _are_unmatched(keys):
        return 0
    names, left, right = _tables(keys)
    counts = right.group_by(names, use_threads=False).aggregate([([], "count_all")])
    matches = left.join(counts, names, join_type="inner", use_threads=False)["count_all"]
    return int(_as_numpy(matches).sum())


def _are_unmatched(keys: list[list[Vector]]) -> bool:
    """Returns whether no pair can match, because a side is empty or a key is all NULL."""
    return any(vector.kind == "NULL" or not vector.size for key in keys for vector in key)


def _tables(keys: list[list[Vector]]) -> tuple[list[str], pa.Table, pa.Table]:
    """Returns the keys' names and, for each side, an Arrow table of keys and row numbers."""
    names = [str(number) for number in range(len(keys))]
    left, right = (_keyed([key[side] for key in keys], [*names, f"row {side}"]) for side in (0, 1))
    return names, left, right


def _equal_pairs(keys: list[list[Vector]], control: Control) -> tuple[Array, Array]:
    """Returns the left and right row numbers of the pairs whose keys are equal.

    Each key has the values of the left and of the right. NULL equals nothing.
    """
    from pyarrow import acero

    if _are_unmatched(keys):
        return _NO_ROWS, _NO_ROWS
    most = control.memory_limit // _BYTES_A_PAIR
    if keys[0][0].size * keys[0][1].size > most and (total := _pair_count(keys)) > most:
        raise OperationalError(
            f"This JOIN would give {total:,} rows, more than memory_limit allows. Check its "
            "condition, or SET a higher memory_limit."
        )
    names, left, right = _tables(keys)
    control.poll()
    # Table.join would also give each pair's keys, which may be long text.
    options = acero.HashJoinNodeOptions("inner", names, names, ["row 0"], ["row 1"])
    sides = [
        acero.Declaration("table_source", acero.TableSourceNodeOptions(t)) for t in (left, right)
    ]
    pairs = acero.Declaration("hashjoin", options, sides).to_table(use_threads=False)
    control.poll()
    return np.divmod(
        np.sort(_as_numpy(pairs["row 0"]) * len(right) + _as_numpy(pairs["row 1"])), len(right)
    )


def _keyed(keys: list[Vector], names: list[str]) -> pa.Table:
    """Returns an Arrow table of one side's keys, followed by its row numbers."""
    import pyarrow as pa

    # Arrow hashes bits, and those of -0.0 are not 0.0's.
    keys = [arithmetic("+", k, Constant(0.0, k.size)) if k.kind == "REAL" else k for k in keys]
    columns = [key.arrow() for key in keys]
    return pa.Table.from_arrays([*columns, arrow_of(np.arange(keys[0].size))], names)


def _as_numpy(column: pa.ChunkedArray) -> Array:
    """Returns an Arrow column of integers as a NumPy array."""
    return numpy_of(unchunked(column)) if len(column) else _NO_ROWS
