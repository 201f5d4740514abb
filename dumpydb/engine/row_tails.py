"""Reads the last steps of stored recordings, at a cost that does not grow with their lengths."""

from __future__ import annotations

import numpy as np

from dumpydb.common.model import Array, Batch, Series
from dumpydb.common.ranges import spread
from dumpydb.engine.table_view import TableView
from dumpydb.kernels.records import Ranges
from dumpydb.storage.tables.extents import Extents, extents_from
from dumpydb.storage.tables.series import mapped_file
from dumpydb.storage.tables.series_layout import ExtentLayout, layout_of


class RowTails:
    """Some recordings, each from a given step to its end.

    Only the extents that hold those steps are looked up, whereas `TableView.series` goes through
    every extent of the table.
    """

    def __init__(self, table: TableView, last: Extents, starts: Array) -> None:
        """`last` has the last extent of each row, and `starts` the first step that may be read."""
        layout = layout_of(table.schema.series)
        assert isinstance(layout, ExtentLayout)
        self._table, self._rows, self.blocking = table, last.rows, layout.blocking
        if (last.starts <= starts).all():
            self.extents = Extents.merged([last])
        else:
            order = last.rows.argsort()
            self.extents = extents_from(table, last.rows[order], starts[order])
        self._records = layout.records_in(table.record, mapped_file(table), self.extents)

    def extents_at(self, steps: Array) -> Extents:
        """Returns the extent that holds step `steps[i]` of each row i."""
        extents, wanted = self.extents, np.empty_like(steps)
        order = self._rows.argsort()
        own = steps[order][self._rows[order].searchsorted(extents.rows)]
        wanted[order] = np.flatnonzero((extents.starts <= own) & (own < extents.ends))
        return extents.take(wanted)

    def samples(self, starts: Array, counts: Array) -> Series:
        """Returns `counts` steps of each row from `starts`, with an axis for the channels."""
        ranges, channels = Ranges(self._rows, starts, counts), range(self.blocking.channels)
        return self._records.decode(self._table.control, ranges, channels)

    def samples_with_times(self, starts: Array, counts: Array) -> Batch:
        """Returns `counts` steps of each row from `starts`, with their timestamps."""
        series, owners = self.samples(starts, counts), np.arange(len(counts)).repeat(counts)
        times = self._table.timestamps(self._rows).at(owners, spread(starts, counts))
        return Batch(series, times=times)

    def remainders(self) -> Array:
        """Returns each row's last value as given, less as stored, as (rows, channels), or NaN."""
        return self._records.remainders(self._table.control, self._rows)
