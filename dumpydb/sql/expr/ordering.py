"""Sorts rows and groups equal ones, for ORDER BY, GROUP BY and DISTINCT."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dumpydb.common.model import Array
from dumpydb.convert.arrow import numpy_of, unchunked
from dumpydb.errors import ProgrammingError
from dumpydb.sql.expr.arrow_kernels import compute
from dumpydb.sql.expr.repeated_text import RepeatedText
from dumpydb.sql.expr.vectors import Coded, Constant, Masked, Vector, encode_text


class SortKey(NamedTuple):
    """One key of ORDER BY: its value in each row, and which way it sorts."""

    vector: Vector
    descending: bool
    nulls_first: bool


class Groups(NamedTuple):
    """Rows grouped by equal keys: each row's group, and each group's first row.

    The groups are numbered in the order of their keys.
    """

    of_row: Array
    first_rows: Array


def sortable(vector: Vector) -> Masked:
    """Returns a number for each row that sorts as the row's value does, with the NULL flags.

    The number is 0 for a NULL.
    """
    if vector.kind == "SERIES":
        raise ProgrammingError(
            "Series cannot be sorted, grouped or compared. Use a number such as mean(s) or "
            "euclidean(a, b)."
        )
    if isinstance(vector, Constant) or not vector.size:
        values, nulls = np.zeros(vector.size, np.int64), vector.nulls()
    elif vector.kind == "TEXT":
        values, nulls = _text_ranks(vector)
    else:
        values, nulls = vector.masked()
        values = values if vector.kind == "REAL" else values.astype(np.int64, copy=False)
    return Masked(np.where(nulls, 0, values) if nulls.any() else values, nulls)


def _text_ranks(vector: Vector) -> Masked:
    """Returns each text's rank among the distinct texts in sorted order, with the NULL flags."""
    if isinstance(vector, RepeatedText):
        return Masked(_text_ranks(vector.values.loaded).values[vector.codes], vector.nulls())
    # A function may have made some of a Coded's values equal, so those are encoded afresh.
    coded = (None if isinstance(vector, Coded) else vector.coded()) or encode_text(vector)
    order = numpy_of(compute("array_sort_indices", unchunked(coded.distinct.arrow())))
    ranks = np.empty(len(order), np.int64)
    ranks[order] = np.arange(len(order))
    return Masked(coded.look_up(ranks), coded.nulls())


def sort_order(keys: Sequence[SortKey], wanted: int) -> Array:
    """Returns the positions of the first `wanted` rows in sorted order. Ties keep their order."""
    columns = []
    for vector, descending, nulls_first in keys:
        values, nulls = sortable(vector)
        if nulls.ndim and nulls.any():
            columns.append(nulls != nulls_first)
        if descending:
            values = -values if vector.kind == "REAL" else ~values  # -(-2**63) would overflow
        columns.append(values)
    if wanted >= len(columns[0]) // 2:
        return np.lexsort(columns[::-1])[:wanted]
    hopeful = np.flatnonzero(columns[0] <= np.partition(columns[0], wanted)[wanted])
    return hopeful[np.lexsort([column[hopeful] for column in columns[::-1]])[:wanted]]


def group_rows(keys: Sequence[Vector]) -> Groups:
    """Groups the rows that are equal in every key. NULLs count as equal, and come first."""
    size = keys[0].size
    of_row, count = np.zeros(size, np.int64), min(size, 1)
    for key in keys:
        values, nulls = sortable(key)
        ranks, distinct = _dense_ranks(values)
        of_row, count = _dense_ranks(of_row * (distinct + 1) + np.where(nulls, 0, ranks + 1))
    first_rows = np.full(count, size)
    np.minimum.at(first_rows, of_row, np.arange(size))
    return Groups(of_row, first_rows)


def _dense_ranks(values: Array) -> tuple[Array, int]:
    """Returns each value's rank among the distinct values, from 0, and how many those are."""
    if values.dtype.kind == "i" and len(values):
        low = int(values.min())
        if int(values.max()) - low <= 4 * len(values):  # counting beats sorting
            places = np.cumsum(np.bincount(values - low) > 0)
            return places[values - low] - 1, int(places[-1])
    distinct, ranks = np.unique(values, return_inverse=True)
    return ranks, len(distinct)
