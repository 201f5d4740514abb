"""Says why a search had no window to compare, so that an empty answer is not read as "all clear".

Nothing here runs unless an answer is empty.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dumpydb.common.control import Control
from dumpydb.common.model import Array, Ragged, Series, lengths_of
from dumpydb.common.ranges import bounded_slices, offsets_of, spread
from dumpydb.common.wording import counted
from dumpydb.engine.search.request import Request, Windows
from dumpydb.engine.stored_series import StoredSeries
from dumpydb.engine.table_view import RowFilter, TableView
from dumpydb.errors import DataWarning, warn
from dumpydb.kernels.entries import Spans
from dumpydb.kernels.search import Answer

_WINDOWS_A_PIECE = 2**12
_SAMPLES_A_READ = 2**17
_MOST_CHANNELS_NAMED = 5


class Remedies(NamedTuple):
    """How the user of one kind of statement changes what is compared."""

    channels: str
    too_close: str
    flat: str


OF_A_SEARCH = Remedies(
    channels="CHANNELS (channels= in Python)",
    too_close="a smaller length or exclusion span",
    flat="compare them with USING CENTERED or RAW (compare= in Python)",
)


@dataclass(frozen=True)
class WindowCensus:
    """Counts the windows of some whole series by what keeps them out of a search."""

    series: StoredSeries
    passing: Spans  # the windows that the filter lets in
    length: int
    channels: Sequence[int]  # those searched
    control: Control
    noun: str = "window"

    @classmethod
    def of(
        cls, table: TableView, request: Request, length: int, row_filter: RowFilter | None
    ) -> WindowCensus:
        """Returns the census of a table's windows of this length, under a search's filter."""
        series, column = table.series(table.rows()), table.schema.series
        passing = table.passing_windows(row_filter, length)
        channels = request.listed_channels(column)
        noun = "row" if length == column.fixed_length else "window"
        return cls(series, passing, length, channels, table.control, noun)

    def has_gapless_window(self) -> bool:
        """Whether some window passes the filter and has no gap. It stops at the first."""
        if not self.series.records.struct.has_gaps:
            return len(self.passing.rows) > 0
        return any(not gaps.any(axis=1).all() for gaps in self._gaps())

    def explanation(self, eligible: int, remedies: Remedies = OF_A_SEARCH) -> str:
        """Returns the reasons and what to do. The `eligible` windows have no neighbour."""
        if not len(self.series):
            return "it has no rows."
        if (longest := int(self.series.lengths.max())) < self.length:
            return too_short(longest, self.length)
        total = int(np.maximum(self.series.lengths - self.length + 1, 0).sum())
        passing = int((self.passing.ends - self.passing.starts).sum())
        with_gaps, by_channel = 0, np.zeros(len(self.channels), np.int64)
        for gaps in self._gaps() if self.series.records.struct.has_gaps else ():
            with_gaps += int(gaps.any(axis=1).sum())
            by_channel += gaps.sum(axis=0)

        reasons, advice = [], []
        if passing < total:
            reasons.append(f"the filter leaves out {total - passing:,}")
            advice.append("widen the filter")
        if with_gaps:
            reasons.append(f"gaps rule out {with_gaps:,}{self._channels_with(by_channel)}")
            if by_channel.min() < with_gaps:
                advice.append(f"choose other channels with {remedies.channels}")
            advice += ["use a shorter length", "load the data with missing = 'interpolate'"]
        if flat := passing - with_gaps - eligible:
            reasons.append(f"{_are(flat)} flat, with no shape to compare")
            advice.append(remedies.flat)
        if eligible == 1:
            reasons.append("1 is left, with no other to be compared with")
        elif eligible:
            reasons.append(f"{_are(eligible)} too close to each other to be neighbours")
        if eligible and self.noun == "window":
            advice.append(f"give {remedies.too_close}")
        steps = f" of {counted(self.length, 'step')}" if self.noun == "window" else ""
        remedy = ", or ".join(advice)
        return f"of its {counted(total, self.noun)}{steps}, {'; '.join(reasons)}. You can {remedy}."

    def _channels_with(self, gaps: Array) -> str:
        """Names the channels that have gaps, the worst first."""
        if not self.series.channels:
            return ""
        worst = np.argsort(-gaps, kind="stable")[: np.count_nonzero(gaps)]
        named = [
            f"{gaps[at]:,} in channel {self.series.channels[self.channels[at]]}"
            for at in worst[:_MOST_CHANNELS_NAMED]
        ]
        return f" ({', '.join(named)}{', ...' if len(worst) > len(named) else ''})"

    def _gaps(self) -> Iterator[Array]:
        """Yields whether each passing window has a gap, as (windows, channels), some at a time."""
        spans, most = self.passing, max(_WINDOWS_A_PIECE, self.length)
        counts = -(-(spans.ends - spans.starts) // most)
        pieces = spans.take(np.arange(len(counts)).repeat(counts))
        starts = pieces.starts + most * spread(np.zeros_like(counts), counts)
        sizes = np.minimum(pieces.ends - starts, most)
        steps = self.series.of_rows(pieces.rows).slice(starts, sizes + self.length - 1)
        width = len(self.series.channels) or 1
        for some in bounded_slices(offsets_of(steps.lengths * width), _SAMPLES_A_READ):
            self.control.poll()
            values, offsets = (read := Ragged.view(steps.take(some).read())).values, read.offsets
            before = np.zeros((len(values) + 1, len(self.channels)), np.int64)
            np.cumsum(np.isnan(values.reshape(-1, width)[:, self.channels]), 0, out=before[1:])
            firsts = spread(offsets[:-1], sizes[some])
            yield before[firsts + self.length] > before[firsts]


def every_window(series: StoredSeries) -> Spans:
    """Returns spans that cover these whole series, and may reach past their last windows."""
    return Spans(series.rows, series.starts, series.lengths)


def too_short(longest: int, length: int) -> str:
    """Returns the explanation for a window that is longer than every series."""
    return (
        f"a window has {counted(length, 'step')}, but the longest series has {longest:,}. "
        "You can use a shorter length."
    )


def warn_if_no_window(
    table: TableView, request: Request, queries: Series, row_filter: RowFilter | None, found: Answer
) -> None:
    """Warns if a pattern has no match because no window could be compared with it."""
    if type(request.target) is not Windows or (counts := np.diff(found.offsets)).all():
        return
    lengths = lengths_of(queries)
    longest = int(lengths.max())  # if this has a window, the shorter ones have too
    if counts[lengths == longest].any():
        return
    census = WindowCensus.of(table, request, longest, row_filter)
    if not census.has_gapless_window():
        problem = f"Nothing in table {table.name} could be compared with the pattern"
        warn(DataWarning(f"{problem}: {census.explanation(eligible=0)}"))


def _are(count: int) -> str:
    """Returns a count with its verb, as in "1 is" or "3 are"."""
    return f"{count:,} {'is' if count == 1 else 'are'}"
