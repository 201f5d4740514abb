"""Searches a reference's windows through its index, where that is quicker than a scan."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dumpydb.engine.discovery.candidates import Searched
from dumpydb.engine.search.access import access_to
from dumpydb.engine.search.costs import route_for
from dumpydb.engine.search.request import Request, SampleCount, Windows
from dumpydb.engine.search.run import run_loader
from dumpydb.engine.table_view import TableView
from dumpydb.kernels.entries import Spans

_EXAMPLES = 8


@dataclass(frozen=True)
class WindowIndex:
    """A table whose index on windows of `length` suits the request."""

    table: TableView
    request: Request
    length: int
    name: str

    @classmethod
    def of(cls, table: TableView, request: Request, length: int) -> WindowIndex | None:
        """Returns the index that MATCHING would use for patterns like the table's own, if any."""
        if all(index.options.pattern_length != length for index in table.indexes()):
            return None
        series, column = table.series(table.rows()), table.schema.series
        rows = np.flatnonzero(series.lengths >= length)[:_EXAMPLES]
        middles = (series.lengths[rows] - length) // 2
        read = series.take(rows).slice(middles, np.full(len(rows), length)).read()
        examples = np.nan_to_num(np.asarray(read))
        if column.channels:
            examples = examples[:, request.listed_channels(column)]
        request = replace(request, k=1, target=Windows(SampleCount(0)))
        index = route_for(table, request, examples, None).access.index if len(rows) else None
        return index and cls(table, request, length, index.name)

    def searched(self, spans: Spans) -> Searched:
        """Returns a search of just these windows: a scan if they are few."""
        row_filter = self.table.filter_of_rows(spans.rows, spans)
        access = access_to(self.table, self.request, self.length, row_filter)
        return Searched(access.scope, run_loader(self.table, access))
