"""Rows on their way in, and cutting them into batches."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np

from dumpydb.common.control import Control
from dumpydb.common.model import (
    MAX_SERIES_LENGTH,
    Array,
    Batch,
    Overlap,
    Ragged,
    Schema,
    Series,
    channels_in,
)
from dumpydb.errors import DataWarning
from dumpydb.times.steps import Timestamps

if TYPE_CHECKING:
    import pyarrow as pa


@dataclass
class Source:
    """Rows to load, and the schema that fits all of them."""

    schema: Schema
    batches: Iterator[Batch]
    # With the option `append`: the columns that say which row each series continues.
    append_key: tuple[str, ...] | None = None
    overlap: Overlap = Overlap.WARN
    warning: DataWarning | None = None
    summary: str = ""  # what was understood, in one line


# Adds to some series of an append what the caller gave beside the data, such as their ids. It is
# given them as a batch, their own key, and how many came before; it returns the batch and its key.
Identify: TypeAlias = Callable[[Batch, tuple[str, ...], int], tuple[Batch, Sequence[str]]]


class StoredRows(Protocol):
    """What a load may ask of the table that it adds to: enough to find its key and its ends."""

    @property
    def name(self) -> str:
        """The table's name."""

    @property
    def live_rows(self) -> int:
        """The number of rows that are not deleted."""

    @property
    def has_times(self) -> bool:
        """Whether any row has timestamps."""

    def rows(self) -> Array:
        """Returns the positions of the rows that are not deleted."""

    def find(self, ids: Array, /) -> Array:
        """Returns the row of each id, or -1 where there is none."""

    def column(self, name: str, /) -> pa.ChunkedArray:
        """Returns a scalar column's values, for the rows that are not deleted."""

    def series(self, rows: Array, /) -> Any:
        """Returns the series of these rows, to be sliced and then read."""

    def timestamps(self, rows: Array, /) -> Timestamps:
        """Returns access to the timestamps of these rows."""


def ends_in_gap(series: Series) -> bool:
    """Whether the last sample of some row is missing, as it is in padding."""
    if isinstance(series, Ragged):
        ends = series.offsets[1:]
        last = series.values[ends[ends > 0] - 1]
    else:
        last = series[:, -1:]
    if last.dtype.kind != "f" or not last.size:
        return False
    return math.isnan(last.item() if last.size == 1 else last.max())


def has_gaps(series: Series) -> bool:
    """Whether any series holds a NaN or, in a Ragged, is empty."""
    if isinstance(series, Ragged):
        return not series.lengths.all() or math.isnan(series.values.max(initial=0))
    return math.isnan(series.max(initial=0))


def common_length(series: Series) -> int | None:
    """Returns the n of a SERIES(n) that can hold `series`, or None if only recordings can."""
    if isinstance(series, Ragged) or not 0 < series.shape[-1] <= MAX_SERIES_LENGTH:
        return None
    return int(series.shape[-1])


def plain_batches(series: Series, control: Control) -> Iterator[Batch]:
    """Yields the series unchanged, in batches that fit a buffer, and reports progress."""
    for start, stop in row_ranges(series, control.buffer_bytes // 8):
        control.report("Loading", start / len(series))
        yield Batch(row_slice(series, start, stop))


def row_ranges(series: Series, samples: int) -> Iterator[tuple[int, int]]:
    """Yields (start, stop) for consecutive rows that hold at most `samples` together.

    A longer row is a range by itself.
    """
    start, samples = 0, samples // (channels_in(series) or 1)
    while start < len(series):
        if isinstance(series, Ragged):
            stop = (
                int(np.searchsorted(series.offsets, series.offsets[start] + samples, "right")) - 1
            )
        else:
            stop = start + samples // max(series.shape[-1], 1)
        stop = min(max(stop, start + 1), len(series))
        yield start, stop
        start = stop


def row_slice(series: Series, start: int, stop: int) -> Series:
    """Returns the series from `start` up to `stop`, without copying their samples."""
    if not isinstance(series, Ragged):
        return series[start:stop]
    offsets = series.offsets[start : stop + 1]
    return Ragged(series.values[offsets[0] : offsets[-1]], offsets - offsets[0])
