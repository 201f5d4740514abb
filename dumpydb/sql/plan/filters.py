"""WHERE on a stored table: by id without a scan, or as a search's cached bitmap."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING

import numpy as np

from dumpydb.common.model import Array
from dumpydb.engine.search.request import Compared
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.conversions import kind_of
from dumpydb.sql.expr.evaluator import Evaluator, constant, is_constant
from dumpydb.sql.expr.frames import TableFrame
from dumpydb.sql.parse.error_places import PlacedError, placed
from dumpydb.sql.parse.syntax import Call, Condition, Expression, Name, names_in
from dumpydb.sql.plan.window_filter import passing_windows, window_names

if TYPE_CHECKING:
    from dumpydb.engine.table_view import RowFilter, TableView
    from dumpydb.kernels.entries import Spans


def wanted_ids(frame: TableFrame, parts: Iterable[Expression], context: Context) -> Array | None:
    """Returns the sorted ids that `id = x` or `id IN (...)` among `parts` allows, or None."""
    for part in parts:
        if not isinstance(part, Call) or part.function not in ("=", "IN", "IN ALL"):
            continue
        if part.function == "=" and isinstance(part.arguments[1], Name):
            part = part._replace(arguments=part.arguments[::-1])
        column, *others = part.arguments
        if isinstance(column, Name) and frame.position(column) == 0:
            with placed(part.at):
                if not all(map(is_constant, others)):
                    continue
                candidates = Evaluator(context, frame).candidates(part)
            if candidates.kind in ("INTEGER", "NULL"):
                values, nulls = candidates.masked()
                ids = np.sort(np.where(nulls, -1, values).reshape(-1)[: candidates.size])
                # Not np.unique, whose first call imports numpy.ma.
                return ids[(ids >= 0) & (np.diff(ids, prepend=-1) != 0)]
    return None


def search_filter(
    table: TableView, alias: str | None, where: Condition, context: Context, compared: Compared
) -> RowFilter:
    """Returns the rows that a search's WHERE lets in, cached where it is repeatable.

    If the search is over windows and the condition names `start` or `time`, it selects windows.
    """
    length = compared if isinstance(compared, int) and where.may_name_windows else None

    def passing() -> Array | Spans:
        """Evaluates the condition, to a flag for each row or to spans of windows."""
        frame = TableFrame(table, alias)
        for name in names_in(where.expression):
            if name.text.lower() in ("distance", "correlation") and frame.position(name) is None:
                raise PlacedError(
                    name.at,
                    f"WHERE applies before the {name.text.lower()} is known. Filter the result "
                    "instead, or give a radius to within or match.",
                )
        if length is not None and (names := window_names(where.expression, frame)):
            return passing_windows(where.expression, names, frame, length, context)
        return np.ascontiguousarray(Evaluator(context, frame).passing(where.expression))

    if not where.repeatable:
        return table.row_filter(object(), passing)
    values = [_hashable(constant(parameter, context)) for parameter in where.parameters]
    return table.row_filter((where.text, alias, length, *values), passing)


def _hashable(value: object) -> Hashable:
    """Returns a cache key for a parameter's value.

    The type is part of the key because 1 and 1.0 are equal, while x / 1 and x / 1.0 are not.
    """
    if kind_of(value) != "SERIES":
        return type(value), value
    if type(value) is np.ndarray and value.dtype != object:
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, list | tuple):
        return tuple(map(_hashable, value))
    return (type(value), value) if isinstance(value, np.generic) else object()
