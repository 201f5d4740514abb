"""What EXPLAIN and EXPLAIN ANALYZE say about a search."""

from __future__ import annotations

import numpy as np

from dumpydb.engine.search.access import access_to
from dumpydb.engine.search.request import Request, settings_for
from dumpydb.engine.table_view import RowFilter, TableView
from dumpydb.index.stored import StoredIndex
from dumpydb.kernels.search import Answer
from dumpydb.model import Array

Facts = list[tuple[str, object]]


def plan(
    table: TableView, request: Request, length: int, row_filter: RowFilter | None = None
) -> Facts:
    access = access_to(table, request, length, row_filter)
    if access.index is not None:
        method = f"index {access.index.name}"
    else:
        method = "scan of the rows that pass the filter" if access.few_rows else "scan"
    window = settings_for(request, length).window
    limits = [(name, getattr(request, name)) for name in ("leaves", "epsilon", "delta", "recall")]
    approximate = ", ".join(f"{name} = {value}" for name, value in limits if value is not None)
    facts: Facts = [
        ("table", table.name),
        ("method", method),
        ("index used", access.index is not None),
        ("distance", "Euclidean" if request.window is None else f"DTW, radius {window}"),
        ("answer", f"approximate ({approximate})" if approximate and access.index else "exact"),
    ]
    return (
        facts if row_filter is None else [*facts, ("rows that pass the filter", row_filter.count)]
    )


def analysis(
    table: TableView,
    request: Request,
    queries: Array,
    row_filter: RowFilter | None,
    found: Answer,
) -> Facts:
    """The plan, then what the search did; counts are totals over the queries."""
    length, counts = queries.shape[1], found.struct.counts
    access, facts = (
        access_to(table, request, length, row_filter),
        plan(table, request, length, row_filter),
    )
    source, unit = access.scope.source, "windows" if request.matching else "series"
    total = len(queries) * int(source.windows_in(table.rows()).sum())
    facts.append((unit, total))
    index = access.index and StoredIndex(table, access.index)
    if index:
        per_entry = source.windows_per_entry or 1
        facts += [
            ("leaves", len(queries) * len(index.tree.leaves)),
            ("leaves visited", counts.leaves),
            (f"{unit} left after leaf bounds", counts.after_leaves * per_entry),
            (f"{unit} left after block bounds", counts.after_blocks * per_entry),
        ]
    summary = "SAX words" if request.window else "sketches"
    facts.append(
        (f"{unit} left after {summary}" if index else f"{unit} read", counts.after_summaries)
    )
    if settings_for(request, length).window:
        facts.append((f"{unit} left after LB_Keogh", counts.after_keogh))
        facts.append((f"{unit} left after LB_Improved", counts.after_improved))
    facts.append(("exact distances", counts.exact))
    facts.append(("pruning ratio", max(1 - counts.after_summaries / total, 0.0) if total else 0.0))
    if index and request.leaves == 1 and len(queries) == 1:
        facts.append(("worst-case PAA distance in the leaf", _worst_case(index, counts.first_leaf)))
    return facts


def _worst_case(index: StoredIndex, leaf: int) -> float:
    """The diagonal of the leaf's iSAX cell (section 7 of the paper); infinite in an outer cell."""
    low, high = index.tree.region(index.tree.leaves[leaf])
    edges, segments = index.model.edges, np.arange(len(low))
    widths = edges[segments, high.astype(int) + 1] - edges[segments, low]
    sizes = np.diff(np.arange(len(low) + 1) * index.source.length // len(low))
    return float(np.sqrt((sizes * widths**2).sum()))
