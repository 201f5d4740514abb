"""count, sum, min, max and their kin, over every group at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dumpydb.model import Array
from dumpydb.sql.expr.conversions import cast
from dumpydb.sql.expr.operators import numbers, refuse_overflow
from dumpydb.sql.expr.ordering import group_rows, sortable
from dumpydb.sql.expr.vectors import Constant, Numbers, Values, Vector, interleave, vector_of


class Aggregated(NamedTuple):
    values: Vector  # one for each group
    rows: Array | None = None  # for min and max, the row each came from; -1 if there is none


def aggregate(
    function: str, arguments: list[Vector], distinct: bool, group_of_row: Array, count: int
) -> Aggregated:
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
        return _extreme(function, vector, rows, groups, counts)
    if function == "group_concat":
        separator = arguments[1].take(rows) if len(arguments) > 1 else Constant(",", len(rows))
        return Aggregated(_join(vector, separator, groups, count))

    values = np.broadcast_to(numbers(vector).values, vector.size)
    totals = np.bincount(groups, values, count)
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


def _extreme(
    function: str, vector: Vector, rows: Array, groups: Array, counts: Array
) -> Aggregated:
    keys = sortable(vector).values
    best = np.zeros(len(counts), keys.dtype)
    best[groups] = keys
    (np.minimum if function == "min" else np.maximum).at(best, groups, keys)
    winners = np.flatnonzero(keys == best[groups])
    first = np.full(len(counts), vector.size)
    np.minimum.at(first, groups[winners], winners)
    filled, empty = np.flatnonzero(counts), np.flatnonzero(counts == 0)
    parts = [(filled, vector.take(first[filled])), (empty, Constant(None, len(empty), vector.kind))]
    return Aggregated(interleave(vector.kind, parts, len(counts)), np.append(rows, -1)[first])


def _join(vector: Vector, separator: Vector, groups: Array, count: int) -> Vector:
    pieces: list[list[str]] = [[] for _ in range(count)]
    texts, separators = cast(vector, "TEXT").tolist(), cast(separator, "TEXT").tolist()
    for group, text, before in zip(groups.tolist(), texts, separators, strict=True):
        pieces[group] += (before or "", text)
    return Values("TEXT", ["".join(group[1:]) if group else None for group in pieces])
