"""The k-nearest-neighbour graph: each row's nearest other rows, by one search for each row."""

from __future__ import annotations

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.wording import counted
from dumpydb.engine.discovery.progress import ProgressMeter
from dumpydb.engine.search.access import Access, rows_access
from dumpydb.engine.search.request import Request
from dumpydb.engine.search.run import run_loader, settings_in
from dumpydb.engine.table_view import RowFilter, TableView
from dumpydb.errors import DataWarning, ProgrammingError, warn
from dumpydb.kernels.search import Answer, Origins
from dumpydb.storage.tables.series import rows_in_file_order

_QUERIES_PER_CALL = 2**16


def graph_access(table: TableView, request: Request, row_filter: RowFilter | None) -> Access:
    """Returns the access path for the graph's searches, or refuses a table of recordings."""
    if table.schema.series.holds_recordings:
        raise ProgrammingError(
            f"Table {table.name} holds recordings of any length, which cannot be compared whole. "
            "MOTIFS with a LENGTH finds what repeats in them, and the length option loads them at "
            "one length."
        )
    return rows_access(table, row_filter, request.comparison_in(table.schema.series))


def neighbour_graph(
    table: TableView, request: Request, row_filter: RowFilter | None
) -> tuple[Array, Answer]:
    """Returns the sorted ids of the rows that pass the filter, and their neighbours among them."""
    access = graph_access(table, request, row_filter)
    settings = settings_in(table, request, access, row_filter)
    # An index keeps rows that are alike together in the file, and their searches read the same.
    rows = rows_in_file_order(table)
    if row_filter is not None:
        rows = rows[np.isin(rows, row_filter.rows(table.record.rows))]
    if len(rows) < 2:
        owner = "it has" if row_filter is None else "the filter leaves"
        problem = f"No row of table {table.name} has a neighbour, as {owner} {counted(len(rows))}."
        warn(DataWarning(f"{problem} It takes two."))
    progress, parts = ProgressMeter(table.control, table.name, "Finding neighbours"), []
    for first in range(0, len(rows), _QUERIES_PER_CALL):
        queries = rows[first : first + _QUERIES_PER_CALL]
        origins = Origins(queries, np.zeros_like(queries), np.full(len(queries), settings.radius))
        call = progress.call(first / len(rows), len(queries) / len(rows), run_loader(table, access))
        parts.append(access.scope.search_from(call, settings, origins))
    ids = table.ids(rows)
    order = ids.argsort()
    return ids[order], Answer.joined(parts).of_queries(order)
