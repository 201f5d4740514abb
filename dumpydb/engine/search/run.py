"""Runs a request, in one call into C."""

from __future__ import annotations

import functools
import math

from dumpydb.engine.search.access import Access, access_to
from dumpydb.engine.search.explain import analysis, plan
from dumpydb.engine.search.request import Request, settings_for
from dumpydb.engine.table_view import RowFilter, TableView
from dumpydb.index.calibration import Promise, reach_for
from dumpydb.index.stored import StoredIndex
from dumpydb.kernels.binding import BadSampleError, KernelCall
from dumpydb.kernels.search import Answer, Settings
from dumpydb.model import Array
from dumpydb.samples import bad_sample

__all__ = ["Neighbours", "plan", "search"]

Neighbours = Answer


def search(
    table: TableView,
    request: Request,
    queries: Array,
    row_filter: RowFilter | None = None,
    analyze: bool = False,
) -> Neighbours:
    length = queries.shape[1]
    access = access_to(table, request, length, row_filter)
    settings = settings_for(request, length)
    if request.recall or request.delta:
        settings = _calibrated(table, access, request, settings, row_filter)
    try:
        found = _run(table, access, settings, queries)
    except BadSampleError as error:
        number, position = divmod(error.first_in(queries), length)
        place = "The query" if len(queries) == 1 else f"Query {number}"
        raise bad_sample(place, position, queries[number, position]) from None
    if analyze:
        found.analysis = analysis(table, request, queries, row_filter, found)
    return found


def _run(table: TableView, access: Access, settings: Settings, queries: Array) -> Answer:
    control = table.control

    def load_run(run: int) -> None:
        assert access.searchable is not None and access.index is not None
        access.searchable.load(StoredIndex(table, access.index), run)

    progress = control.on_progress and functools.partial(control.report, "Searching")
    return access.scope.search(
        KernelCall(control, table.record.name, progress, load_run), settings, queries
    )


def _calibrated(
    table: TableView,
    access: Access,
    request: Request,
    settings: Settings,
    row_filter: RowFilter | None,
) -> Settings:
    """A calibration says nothing about a filter or a radius, so with either no corner is cut."""
    if access.index is None or row_filter is not None or settings.radius < math.inf:
        return settings
    key = request, access.key
    found = table.state.derived.get("calibrated")
    if found is None or found[0] != key:
        promise = Promise(
            request.delta or request.recall or 1, of_queries=request.delta is not None
        )
        trial = functools.partial(_run, table, access)
        reach = reach_for(StoredIndex(table, access.index), access.scope, trial, settings, promise)
        found = table.state.derived["calibrated"] = key, settings._replace(reach=reach)
    return found[1]
