"""What SELECT KNN and the search methods of Table have in common."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from dumpydb.engine.request import Request
from dumpydb.engine.search import Neighbours, search

from dumpydb import formats
from dumpydb.formats.source import is_one_series
from dumpydb.model import Array, Ragged, Series

if TYPE_CHECKING:
    from dumpydb.engine.table import RowFilter, TableView

_cached_request = functools.lru_cache(maxsize=256, typed=True)(Request.of)


class Queries(NamedTuple):
    series: Series
    labels: Array | None  # the `query` column's values; None where there is a single query


def request_of(**arguments: Any) -> Request:
    """Request.of, remembered, since a program repeats a few requests many times."""
    try:
        return _cached_request(**arguments)
    except TypeError:  # unhashable, so certainly wrong: let the engine say how
        return Request.of(**arguments)


def queries_of(value: object) -> Queries:
    if type(value) is np.ndarray and value.ndim == 1 and value.dtype.kind == "f":
        return Queries(value[np.newaxis], None)
    series = formats.to_series(value, "the query")
    single = len(series) == 1 and (not series[0].size or _is_flat(value))
    return Queries(series, None if single else np.arange(len(series)))


def _is_flat(value: object) -> bool:
    dimensions = len(getattr(value, "shape", ()))  # iterating over a frame would give its names
    return dimensions < 2 and is_one_series(value)


def search_all(
    table: TableView,
    request: Request,
    queries: Series,
    passing: RowFilter | None,
    analyze: bool = False,
) -> Neighbours:
    """The engine's search, for no queries too, and for patterns of unequal length."""
    if not isinstance(queries, Ragged) and len(queries):
        return search(table, request, queries, passing, analyze)
    singles = (queries[number][np.newaxis] for number in range(len(queries)))
    parts = [search(table, request, single, passing, analyze) for single in singles]

    def joined(field: str, dtype: type) -> Array:
        return np.concatenate([np.empty(0, dtype), *(getattr(part, field) for part in parts)])

    return Neighbours(
        offsets=np.cumsum([0, *(len(part.ids) for part in parts)]),
        ids=joined("ids", np.int64),
        rows=joined("rows", np.int64),
        starts=joined("starts", np.int64),
        distances=joined("distances", np.float64),
        analysis=[step for part in parts if analyze for step in part.analysis],
    )
