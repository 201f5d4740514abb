"""Computes the aggregates (count, sum, min, max and the like) for every group at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dumpydb.common.arguments import real_number
from dumpydb.common.model import Array
from dumpydb.common.ranges import begin_runs, offsets_of
from dumpydb.convert.arrow import arrow_of, unchunked
from dumpydb.sql.expr.arrow_kernels import compute
from dumpydb.sql.expr.conversions import cast
from dumpydb.sql.expr.operators import arithmetic, concatenate, numbers, refuse_overflow
from dumpydb.sql.expr.ordering import group_rows, sortable
from dumpydb.sql.expr.series.gathered import ABSENT, taken_or_null
from dumpydb.sql.expr.vectors import (
    ArrowValues,
    Constant,
    Numbers,
    Vector,
    constant_value,
    vector_of,
)

_SECOND = np.timedelta64(10**6, "us")
_SHARE = "The share of a quantile"


class Aggregated(NamedTuple):
    """An aggregate's result: a value for each group and, for min and max, the row it came from."""

    values: Vector  # one for each group
    rows: Array | None = None  # for min and max, the row each came from; -1 if there is none


def aggregate(
    function: str, arguments: list[Vector], distinct: bool, group_of_row: Array, count: int
) -> Aggregated:
    """Computes the aggregate named `function` for each of `count` groups, skipping NULLs.

    `group_of_row` numbers each row's group. With `distinct`, a value counts once in a group.
    """
    vector = arguments[0]
    rows = np.flatnonzero(~np.broadcast_to(vector.nulls(), vector.size))
    if distinct:
        keys = [Numbers("INTEGER", group_of_row[rows]), vector.take(rows)]
        rows = rows[np.sort(group_rows(keys).first_rows)]
    groups = group_of_row
    if len(rows) < vector.size:
        vector, groups = vector.take(rows), groups[rows]
    counts = np.bincount(groups, minlength=count)
    if function == "count":
        return Aggregated(Numbers("INTEGER", counts))
    if function in ("min", "max"):
        return _min_or_max(function, vector, rows, groups, counts)
    if function == "group_concat":
        separator = arguments[1].take(rows) if len(arguments) > 1 else Constant(",", len(rows))
        return Aggregated(_group_concat(vector, separator, groups, counts))

    if function == "mode":
        return Aggregated(_mode(vector, groups, count))
    if vector.kind == "INTERVAL":
        seconds = Numbers("REAL", np.broadcast_to(vector.masked().values / _SECOND, vector.size))
        found = aggregate(function, [seconds, *arguments[1:]], False, groups, count).values
        return Aggregated(arithmetic("*", found, Constant(_SECOND.item(), count)))

    values = np.broadcast_to(numbers(vector).values, vector.size)
    if function in ("median", "quantile"):
        share = 0.5 if function == "median" else constant_value(arguments[1], _SHARE)
        return Aggregated(_quantile(values, groups, counts, real_number(_SHARE, share, 0, 1)))
    totals = np.bincount(groups, values, count)
    if function == "stddev":
        squares = np.bincount(groups, (values - (totals / counts)[groups]) ** 2, count)
        return Aggregated(vector_of("REAL", np.sqrt(squares / (counts - 1)), count, counts < 2))
    if function == "total":
        return Aggregated(vector_of("REAL", totals, count))
    if function == "avg":
        return Aggregated(vector_of("REAL", totals / counts, count))
    if vector.kind == "REAL":
        return Aggregated(vector_of("REAL", totals, count, counts == 0))
    exact = np.zeros(count, np.int64)
    np.add.at(exact, groups, values)
    refuse_overflow(exact, totals)
    return Aggregated(vector_of("INTEGER", exact, count, counts == 0))


def _min_or_max(
    function: str, vector: Vector, rows: Array, groups: Array, counts: Array
) -> Aggregated:
    """Returns each group's least or greatest value, and the first row that has it.

    `vector` has no NULLs, and `rows` are the positions that its values had before those were
    dropped.
    """
    keys = sortable(vector).values
    best = np.zeros(len(counts), keys.dtype)
    best[groups] = keys
    (np.minimum if function == "min" else np.maximum).at(best, groups, keys)
    winners = np.flatnonzero(keys == best[groups])
    first = np.full(len(counts), vector.size)
    np.minimum.at(first, groups[winners], winners)
    found = taken_or_null(vector, np.where(counts > 0, first, ABSENT))
    return Aggregated(found, np.append(rows, -1)[first])


def _quantile(values: Array, groups: Array, counts: Array, share: float) -> Vector:
    """Returns each group's quantile at `share`, interpolated linearly as NumPy does."""
    ordered = np.append(values[np.lexsort((values, groups))].astype(np.float64), np.nan)
    place = np.maximum(counts - 1, 0) * share
    low, high = (
        ordered[offsets_of(counts)[:-1] + nearest(place).astype(np.int64)]
        for nearest in (np.floor, np.ceil)
    )
    part, span = place % 1, high - low
    between = np.where(np.isfinite(span), low + span * part, low * (1 - part) + high * part)
    between = np.where(low == high, low, between)
    return vector_of("REAL", between, len(counts), counts == 0)


def _mode(vector: Vector, groups: Array, count: int) -> Vector:
    """Returns each group's most common value.

    Of equally common values the first wins, which among a search's hits is the nearest.
    """
    alike = group_rows([Numbers("INTEGER", groups), vector])
    owners = groups[alike.first_rows]
    order = np.lexsort((alike.first_rows, -np.bincount(alike.of_row), owners))
    winners, rows = order[begin_runs(owners[order])], np.full(count, ABSENT)
    rows[owners[winners]] = alike.first_rows[winners]
    return taken_or_null(vector, rows)


def _group_concat(vector: Vector, separator: Vector, groups: Array, counts: Array) -> Vector:
    """Joins each group's values into one text, in the order of the rows.

    Each value but a group's first follows its own row's separator.
    """
    import pyarrow as pa

    if not vector.size:
        return Constant(None, len(counts), "TEXT")
    order, nothing = np.argsort(groups, kind="stable"), Constant("", vector.size)
    separator = cast(separator, "TEXT").take(order)
    is_bare = begin_runs(groups[order]) | separator.nulls()
    choices = Numbers("BOOLEAN", is_bare).arrow(), nothing.scalar(), separator.arrow()
    pieces = concatenate(ArrowValues("TEXT", compute("if_else", *choices)), vector.take(order))
    lists = pa.LargeListArray.from_arrays(
        arrow_of(offsets_of(counts)), unchunked(pieces.arrow()), mask=arrow_of(counts == 0)
    )
    return ArrowValues("TEXT", compute("binary_join", lists, nothing.scalar()))
