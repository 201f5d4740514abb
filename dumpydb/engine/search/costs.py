"""Whether a pattern index or a scan will find some patterns sooner.

Work is counted as C counts it, in samples of an exact distance (`dumpy_request.most_work`).
"""

from __future__ import annotations

from typing import NamedTuple

from dumpydb.common.model import Array
from dumpydb.engine.search.access import Access, access_to, scan_beside
from dumpydb.engine.search.request import Dtw, Exact, NearestLeaves, Request, WholeRows
from dumpydb.engine.table_view import RowFilter, TableView
from dumpydb.index.stored import StoredIndex
from dumpydb.index.training import share_missed

UNLIMITED = 0
_TOO_FEW_TO_MATTER = 2**13  # windows
# What the sketch misses must be settled on samples. Past this share, that is most windows.
_MOST_MISSED = 0.25
_PATTERNS_JUDGED = 16
# About two scans that prune well, for each window: of long rows, and of rows too short for strips.
_WORK_IN_LONG_ROWS, _WORK_IN_SHORT_ROWS, _LONG_ROW = 1.5, 8, 256
_WORK_TO_FIND_A_LIMIT = 600_000  # which a scan has to do as well


class Route(NamedTuple):
    """The access path that a search tries first, and when it gives that up for a scan."""

    access: Access
    most_work: int = UNLIMITED  # after which the index gives way to a scan
    instead_of: str = ""  # the index that was passed over


def route_for(
    table: TableView, request: Request, queries: Array, row_filter: RowFilter | None
) -> Route:
    """Returns the cheaper way to search for these queries: through an index, or by a scan.

    A pattern index comes with a limit on its work, after which the search scans instead.
    """
    access = access_to(table, request, queries.shape[-1], row_filter)
    if access.index is None or type(request.target) is WholeRows:
        return Route(access)
    source, column = access.scope.source, table.schema.series
    listed = request.listed_channels(column)
    windows = source.count * source.series_per_entry
    # A sketch bounds neither DTW nor a part of the channels, and words alone lose to a scan.
    has_sketch = len(listed) == column.width and not (
        isinstance(request.metric, Dtw) and request.metric.band.amount
    )
    if (
        windows < _TOO_FEW_TO_MATTER
        or isinstance(request.approximation, NearestLeaves)
        or not (has_sketch or isinstance(request.approximation, Exact))
    ):
        return Route(access)
    if has_sketch:
        patterns = queries[:_PATTERNS_JUDGED]
        if column.channels:
            patterns = patterns[:, sorted(range(column.width), key=listed.__getitem__)]
        if (
            share_missed(StoredIndex(table, access.index).model, patterns, column.normalized)
            <= _MOST_MISSED
        ):
            each = (
                _WORK_IN_LONG_ROWS
                if windows >= _LONG_ROW * table.record.rows
                else _WORK_IN_SHORT_ROWS
            )
            # A lone query has the index mostly on one thread, and the scan on all.
            each /= table.control.threads if len(queries) == 1 else 1
            work = column.width * each * windows + _WORK_TO_FIND_A_LIMIT
            return Route(access, int(len(queries) * work))
    return Route(scan_beside(table, access, row_filter), instead_of=access.index.name)
