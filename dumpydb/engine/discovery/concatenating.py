"""Lays rows end to end, so that one position names a window."""

from __future__ import annotations

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.position_ranges import PositionRanges
from dumpydb.common.ranges import offsets_of
from dumpydb.engine.discovery.progress import ProgressMeter
from dumpydb.kernels.entries import Spans
from dumpydb.kernels.pairs import ConcatenatedRows, SecondTable
from dumpydb.kernels.search import Settings, TableChannels

TableRows = tuple[TableChannels, Array]


def concatenate(
    tables: list[TableRows], length: int, settings: Settings, whole_rows: bool = False
) -> ConcatenatedRows:
    """Lays the rows of one or two tables end to end. A whole row takes up one position."""
    rows = np.concatenate([own for _, own in tables])
    steps = np.ones(len(rows), np.int64)
    if not whole_rows:
        steps = np.concatenate([table.records.lengths_of(own) for table, own in tables])
    return ConcatenatedRows(
        tables[0][0],
        rows,
        offsets_of(steps),
        length,
        settings.metric,
        settings.band,
        settings.comparison,
        exclusion_zone=max(min(settings.exclusion, int(steps.max(initial=0))), 1),
        second=SecondTable(tables[1][0], len(tables[0][1])) if len(tables) > 1 else None,
    )


def ranges_of(concatenated: ConcatenatedRows, indices: slice, spans: Spans) -> PositionRanges:
    """Returns the positions of spans, whose rows are among `concatenated.rows[indices]`."""
    rows = concatenated.rows[indices]
    order = rows.argsort(kind="stable")
    own_rows = order[rows.searchsorted(spans.rows, sorter=order)]
    firsts = concatenated.offsets[:-1][indices][own_rows] + spans.starts
    order = firsts.argsort(kind="stable")
    return PositionRanges(firsts[order], (firsts + spans.ends - spans.starts)[order])


def positions_of_windows(
    concatenated: ConcatenatedRows, indices: slice = slice(None)
) -> PositionRanges:
    """Returns the positions of all the windows in `concatenated.rows[indices]`."""
    firsts = concatenated.offsets[:-1][indices]
    ends = concatenated.offsets[1:][indices] - concatenated.length + 1
    return PositionRanges.of(firsts, ends)


def eligible_positions(
    concatenated: ConcatenatedRows, windows: PositionRanges, progress: ProgressMeter
) -> Array:
    """Returns the sorted positions of those `windows` that can be compared."""
    positions = windows.positions()
    return positions[concatenated.are_eligible(progress.call(), positions)]
