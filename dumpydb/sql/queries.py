"""What SELECT KNN and the search methods of Table have in common."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from dumpydb.engine.search.request import Request
from dumpydb.engine.search.run import Neighbours, search
from dumpydb.model import Array, Ragged, Series

if TYPE_CHECKING:
    from dumpydb.engine.table_view import RowFilter, TableView

REQUEST_ARGUMENTS = ("k", "window", "leaves", "epsilon", "delta", "recall", "radius", "exclude")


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
