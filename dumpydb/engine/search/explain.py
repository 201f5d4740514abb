"""What EXPLAIN and EXPLAIN ANALYZE say about a search."""

from __future__ import annotations

import dataclasses

import numpy as np

from dumpydb.common.model import Array, Comparison
from dumpydb.common.wording import Facts
from dumpydb.engine.search.access import index_for, passing_series, scan_beside
from dumpydb.engine.search.costs import Route, route_for
from dumpydb.engine.search.request import Dtw, NearestLeaves, Request, Target, Windows
from dumpydb.engine.search.run import table_settings
from dumpydb.engine.table_view import RowFilter, TableView
from dumpydb.index.stored import StoredIndex
from dumpydb.kernels.search import Answer, MetricKind


def plan(table: TableView, request: Request, queries: Array, row_filter: RowFilter | None) -> Facts:
    """Returns the facts that EXPLAIN lists for a search that has not run."""
    route = route_for(table, request, queries, row_filter)
    return route_facts(table, request, queries.shape[-1], row_filter, route)


def route_facts(
    table: TableView, request: Request, length: int, row_filter: RowFilter | None, route: Route
) -> Facts:
    """Returns EXPLAIN's facts for a search by `route`: table, method, metric and filter."""
    access = route.access
    if access.index is not None:
        method = f"index {access.index.name}"
    elif route.instead_of:
        method = f"scan, which costs less than index {route.instead_of}"
    else:
        method = "scan of the rows that pass the filter" if access.few_rows else "scan"
    limits = dataclasses.asdict(request.approximation)
    approximate = ", ".join(f"{name} = {value}" for name, value in limits.items())
    facts: Facts = [
        ("table", table.name),
        ("method", method),
        ("index used", access.index is not None),
    ]
    answer = f"approximate ({approximate})" if approximate and access.index else "exact"
    facts += passed_over_facts(table, request, type(request.target), length)
    facts += metric_facts(table, request, length, answer)
    if row_filter is not None:
        facts.append(("rows that pass the filter", row_filter.count))
        if row_filter.windows is not None:
            passing = passing_series(table, access.scope.source, row_filter)
            facts.append(("windows that pass the filter", passing))
    return facts


def metric_facts(table: TableView, request: Request, length: int, answer: str) -> Facts:
    """Returns EXPLAIN's facts on the metric, comparison, exactness, channels and radius."""
    band = table_settings(table, request, length).band
    distance = f"DTW, radius {band}" if isinstance(request.metric, Dtw) else "Euclidean"
    facts: Facts = [("distance", distance), *comparison_facts(request), ("answer", answer)]
    if (column := table.schema.series).channels:
        names = (column.channels[each] for each in request.listed_channels(column))
        facts.append(("channels", ", ".join(names)))
    if request.min_correlation >= -1:
        facts.append(("radius", request.radius_in(column, length)))
    return facts


def passed_over_facts(table: TableView, request: Request, kind: type[Target], length: int) -> Facts:
    """Returns a fact that names the index which the search's comparison rules out, if any."""
    column = table.schema.series
    if request.comparison_in(column) is column.comparison:
        return []
    if (index := index_for(table, kind, length)) is None:
        return []
    reason = f"which serves only {column.comparison.value} comparisons"
    return [("index passed over", f"{index.record.name}, {reason}")]


def comparison_facts(request: Request) -> Facts:
    """Returns the comparison as a fact if the search chose one, and else no facts."""
    chosen = request.comparison
    return [("comparison", chosen.value)] if isinstance(chosen, Comparison) else []


def analysis(
    table: TableView,
    request: Request,
    queries: Array,
    row_filter: RowFilter | None,
    found: Answer,
) -> Facts:
    """Returns EXPLAIN ANALYZE's facts: the plan, then the work done, summed over the queries."""
    length, counts = queries.shape[-1], found.counts
    route = route_for(table, request, queries, row_filter)
    if route.access.index is not None and route.most_work and not counts.leaves:  # it gave way
        route = Route(
            scan_beside(table, route.access, row_filter), instead_of=route.access.index.name
        )
    access, facts = route.access, route_facts(table, request, length, row_filter, route)
    source, unit = (
        access.scope.source,
        "windows" if isinstance(request.target, Windows) else "series",
    )
    total = len(queries) * int(source.series_in(table.rows()).sum())
    facts.append((unit, total))
    index = access.index and StoredIndex(table, access.index)
    if index:
        per_entry = source.series_per_entry
        facts += [
            ("leaves", len(queries) * len(index.tree.leaves)),
            ("leaves visited", counts.leaves),
            (f"{unit} left after leaf bounds", counts.after_leaves * per_entry),
            (f"{unit} left after block bounds", counts.after_blocks * per_entry),
        ]
    is_partial = len(request.listed_channels(table.schema.series)) < table.schema.series.width
    summary = "SAX words" if isinstance(request.metric, Dtw) or is_partial else "sketches"
    facts.append(
        (f"{unit} left after {summary}" if index else f"{unit} read", counts.after_summaries)
    )
    if table_settings(table, request, length).metric is MetricKind.DTW:
        facts.append((f"{unit} left after LB_Keogh", counts.after_keogh))
        facts.append((f"{unit} left after LB_Improved", counts.after_improved))
    facts.append(("exact distances", counts.exact))
    facts.append(("pruning ratio", max(1 - counts.after_summaries / total, 0.0) if total else 0.0))
    if index and request.approximation == NearestLeaves(1) and len(queries) == 1:
        facts.append(("worst-case PAA distance in the leaf", _worst_case(index, counts.first_leaf)))
    return facts


def _worst_case(index: StoredIndex, leaf: int) -> float:
    """Returns the largest PAA distance between two series in a leaf.

    It is the diagonal of the leaf's iSAX cell (section 7 of the Dumpy paper), and is infinite in an
    outer cell.
    """
    low, high = index.tree.region(index.tree.leaves[leaf])
    edges, segments = index.model.edges, np.arange(len(low))
    widths = edges[segments, high.astype(int) + 1] - edges[segments, low]
    sizes = np.diff(np.arange(len(low) + 1) * index.source.samples // len(low))
    return float(np.sqrt((sizes * widths**2).sum()))
