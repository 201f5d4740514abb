"""Runs a request, in one call into C for all the queries of one length."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable

import numpy as np

from dumpydb.common.bad_samples import bad_query
from dumpydb.common.model import Array, Comparison, Ragged, Series
from dumpydb.engine.search.access import Access, access_to, scan_beside
from dumpydb.engine.search.costs import UNLIMITED, route_for
from dumpydb.engine.search.request import (
    EVERY_HIT,
    Dtw,
    Exact,
    LikelyWithinEpsilon,
    NearestLeaves,
    Recall,
    Request,
    RestOfRow,
    SampleCount,
    Windows,
    WithinEpsilon,
)
from dumpydb.engine.table_view import RowFilter, TableView
from dumpydb.index.calibration import Promise, calibrated, rarity
from dumpydb.index.stored import StoredIndex
from dumpydb.kernels.binding import BadSampleError, KernelCall, TooCostlyError
from dumpydb.kernels.search import Answer, MetricKind, Scope, Settings
from dumpydb.times.durations import Duration

_WHOLE_ROW = 2**60  # an exclusion span longer than any row


def search_all(
    table: TableView, request: Request, queries: Series, row_filter: RowFilter | None
) -> Answer:
    """Returns the hits of any number of queries, which may differ in length."""
    if not isinstance(queries, Ragged) and len(queries):
        return search(table, request, queries, row_filter)
    singles = (queries[number][np.newaxis] for number in range(len(queries)))
    return Answer.joined([search(table, request, single, row_filter) for single in singles])


def search(
    table: TableView, request: Request, queries: Array, row_filter: RowFilter | None
) -> Answer:
    """Returns the hits of one or more queries of one length.

    On a column with channels, `queries` is (n, listed channels, time).
    """
    length, searched, most_work = queries.shape[-1], queries, UNLIMITED
    if type(request.target) is Windows:
        access, most_work, _ = route_for(table, request, queries, row_filter)
    else:
        access = access_to(table, request, length, row_filter)
    settings = settings_in(table, request, access, row_filter)
    if request.channels:
        listed = request.listed_channels(table.record.schema.series)
        if listed != sorted(listed):
            searched = queries[:, np.argsort(listed)]
    try:
        if most_work:
            with contextlib.suppress(TooCostlyError):
                return _run(table, access, settings._replace(most_work=most_work), searched)
            access = scan_beside(table, access, row_filter)
        return _run(table, access, settings, searched)
    except BadSampleError:
        raise bad_query(queries) from None


def settings_in(
    table: TableView, request: Request, access: Access, row_filter: RowFilter | None
) -> Settings:
    """Returns the settings for C, calibrated to the index if a recall or delta is asked for."""
    settings = table_settings(table, request, access.scope.source.length)
    if access.index is None or type(request.approximation) is Exact:
        return settings
    if (promise := _promise_of(request)) is None:
        return settings
    asked, known = (settings, promise), access.last_calibration
    if known is None or known[0] != asked:
        known = access.last_calibration = (
            asked,
            _calibrated(table, access, settings, promise, row_filter),
        )
    return known[1]


def table_settings(table: TableView, request: Request, length: int) -> Settings:
    """Returns the settings for C, with the parts that depend on the table.

    Those are the default comparison, the channels, a duration's samples and a correlation's radius.
    """
    target, column = request.target, table.record.schema.series
    settings = settings_for(request, length, request.comparison_in(column))
    if type(target) is Windows and type(target.exclude) is Duration:
        exclusion = min(table.samples_in(target.exclude, "EXCLUDE"), _WHOLE_ROW)
        settings = settings._replace(exclusion=exclusion)
    if request.min_correlation >= -1:
        settings = settings._replace(radius=request.radius_in(column, length))
    if column.channels or request.channels:
        settings = settings._replace(channels=tuple(sorted(request.listed_channels(column))))
    return settings


@functools.lru_cache(maxsize=256)
def settings_for(request: Request, length: int, comparison: Comparison) -> Settings:
    """Returns the settings for C that do not depend on the table, for queries of this length."""
    settings = Settings(k=request.k, radius=request.radius, comparison=comparison)
    # Within a band of 0, DTW is the Euclidean distance, whose bounds are better.
    if isinstance(request.metric, Dtw) and (
        band := min(request.metric.band.samples(length), length - 1)
    ):
        settings = settings._replace(metric=MetricKind.DTW, band=band)
    match request.target:
        case Windows(SampleCount() as span):
            settings = settings._replace(exclusion=min(span.samples(length), _WHOLE_ROW))
        case Windows(RestOfRow()):
            settings = settings._replace(exclusion=_WHOLE_ROW)
    match request.approximation:
        case NearestLeaves(leaves):
            return settings._replace(leaves=min(leaves, EVERY_HIT))
        case WithinEpsilon(epsilon) | LikelyWithinEpsilon(epsilon):
            return settings._replace(epsilon=epsilon)
    return settings


def _promise_of(request: Request) -> Promise | None:
    """Returns the recall or share of queries that calibration must reach, or None."""
    approximation = request.approximation
    if type(approximation) is Recall:
        return Promise(approximation.recall, of_queries=False)
    if type(approximation) is LikelyWithinEpsilon:
        return Promise(approximation.delta, of_queries=True)
    return None


def run_loader(table: TableView, access: Access) -> Callable[[int], None]:
    """Returns the callback by which C has a run of the index's summaries loaded."""

    def load_run(run: int) -> None:
        assert access.searchable is not None and access.index is not None
        access.searchable.load(StoredIndex(table, access.index), run)

    return load_run


def _call(table: TableView, access: Access) -> KernelCall:
    """Returns the context of one call into C: cancellation, progress and loading of runs."""
    control = table.control
    progress = control.on_progress and functools.partial(control.report, "Searching")
    return KernelCall(control, table.record.name, progress, run_loader(table, access))


def _run(table: TableView, access: Access, settings: Settings, queries: Array) -> Answer:
    """Searches by this access path, in one call into C."""
    return access.scope.search(_call(table, access), settings, queries)


def _calibrated(
    table: TableView,
    access: Access,
    settings: Settings,
    promise: Promise,
    row_filter: RowFilter | None,
) -> Settings:
    """Returns `settings` with prune factors that trial searches show to keep the promise.

    They are returned unchanged with a radius, some of the channels or a filter on recordings, of
    which a trial says nothing.
    """
    assert access.index is not None
    index = StoredIndex(table, access.index)
    if (
        settings.radius < math.inf
        or len(settings.channels) < table.schema.series.width
        or (row_filter is not None and index.options.pattern_length is not None)
    ):
        return settings

    def trial(scope: Scope, tried: Settings, queries: Array) -> Answer:
        """Runs one trial search for the calibration."""
        return scope.search(_call(table, access), tried, queries)

    one_in = 1 if row_filter is None else rarity(row_filter.count, table.live_rows)
    return calibrated(index, access.scope, trial, settings, promise, one_in)
