"""What SELECT KNN and the search methods of Table have in common."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from dumpydb.engine.request import Request
from dumpydb.engine.rows import bad_sample
from dumpydb.engine.search import Neighbours, search
from dumpydb.formats.gate import given_series
from dumpydb.formats.source import ends_in_gap
from dumpydb.formats.values import squared
from dumpydb.model import Array, Ragged, Series

if TYPE_CHECKING:
    from dumpydb.engine.table import RowFilter, TableView

REQUEST_ARGUMENTS = ("k", "window", "leaves", "epsilon", "delta", "recall", "radius", "exclude")


class Queries(NamedTuple):
    series: Series
    labels: Array | None  # the `query` column's values; None where there is a single query


class Joined(NamedTuple):
    """The answers of several searches, laid out as the engine lays out those of one."""

    offsets: Array
    ids: Array
    rows: Array
    starts: Array
    distances: Array


Found: TypeAlias = "Neighbours | Joined"


def request_of(matching: bool, metric: object, *arguments: object) -> Request:
    """Request.of, remembered. The REQUEST_ARGUMENTS go by position, which halves the cost."""
    try:
        return _request(matching, metric, *arguments)
    except TypeError:  # unhashable, so certainly wrong: let the engine say how
        return _request.__wrapped__(matching, metric, *arguments)


@functools.lru_cache(maxsize=256, typed=True)
def _request(matching: bool, metric: object, *arguments: object) -> Request:
    named = dict(zip(REQUEST_ARGUMENTS, arguments, strict=False))
    return Request.of(matching=matching, metric=metric, **named)


def is_one_array(value: object) -> bool:
    """Whether `value` is the usual query, which needs no conversion."""
    return type(value) is np.ndarray and value.ndim == 1 and value.dtype.kind == "f"


def queries_of(value: object, length: int | None = None, matching: bool = False) -> Queries:
    """`length` is that of the table's series. Only patterns differ in length, and so are padded."""
    series, is_single = given_series(value, "the query", length)
    if matching and len(series) > 1 and ends_in_gap(series):
        series = squared(Ragged.of([_unpadded(series[row]) for row in range(len(series))]))
    if isinstance(series, Ragged):  # each is searched alone, so the engine cannot number them
        for number in range(len(series)):
            for position in np.flatnonzero(~np.isfinite(series[number]))[:1]:
                raise bad_sample(f"Query {number}", position, series[number][position])
    return Queries(series, None if is_single else np.arange(len(series)))


def _unpadded(pattern: Array) -> Array:
    present = np.flatnonzero(~np.isnan(pattern))
    return pattern[: present[-1] + 1] if len(present) else pattern


def search_all(
    table: TableView, request: Request, queries: Series, passing: RowFilter | None
) -> Found:
    """The engine's search, for no queries too, and for patterns of unequal length."""
    if not isinstance(queries, Ragged) and len(queries):
        return search(table, request, queries, passing)
    singles = (queries[number][np.newaxis] for number in range(len(queries)))
    parts = [search(table, request, single, passing) for single in singles]
    return Joined(
        np.cumsum([0, *(len(part.ids) for part in parts)]),
        *(
            np.concatenate([np.empty(0, dtype), *(getattr(part, field) for part in parts)])
            for field, dtype in zip(Joined._fields[1:], ("i8", "i8", "i8", "f8"), strict=True)
        ),
    )
