"""Encodes checked series, and adds their records to the end of a table's file."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dumpydb.common.bad_samples import (
    LARGEST_EXACT_INTEGER,
    bad_sample,
    first_bad_sample,
    warn_if_float64_rounds,
)
from dumpydb.common.model import Array, Ragged, Series, rows_of, values_of
from dumpydb.common.ranges import offsets_of
from dumpydb.engine.write_behind import WriteBehind
from dumpydb.errors import DataError
from dumpydb.kernels.binding import BadSampleError
from dumpydb.kernels.records import Samples, is_narrow
from dumpydb.storage.tables.series_layout import Portion, layout_of
from dumpydb.storage.tables.state import StoredTable
from dumpydb.storage.transaction import Transaction

_PORTION_BYTES = 2**23  # small enough to be written from the processor's cache
_LEAST_PORTION_BYTES = 2**21  # a small batch goes in such pieces, so that the disk starts early
_LARGEST_FLOAT32_INTEGER = 2**24  # float32 holds every integer up to this one
_FEW_SAMPLES = 2**10  # a batch of no more is converted once, as a single portion


class Written(NamedTuple):
    """What `NewRecords.write` added to the series file."""

    positions: Array  # each series' first byte in the file, plus WIDE if it is float64
    file_bytes: int  # the file's new size
    has_gaps: bool  # whether the table now has any


def exceed_float32(series: Series) -> Array:
    """Returns whether rounding to float32 would change each series. None may be empty."""
    steps = Ragged.view(series)
    values = steps.values.reshape(len(steps.values), -1)
    changed = (values.astype(np.float32) != values) & ~np.isnan(values)
    return np.logical_or.reduceat(changed.any(axis=1), steps.offsets[:-1])


class NewRecords:
    """A batch of series on its way into a table's file.

    A large batch is converted and encoded a *portion* at a time, which bounds the memory it takes.
    """

    def __init__(
        self, table: StoredTable, series: Series, lengths: Array, keeps_gaps: bool, first: int
    ) -> None:
        """`first` is the batch's place among the statement's rows, for messages."""
        self._table = table
        self._column = table.record.schema.series
        self._layout = layout_of(self._column)
        self._blocking = self._layout.blocking
        self._series = series
        self._lengths = lengths
        self._keeps_gaps = keeps_gaps and self._column.holds_recordings
        self._first = first
        self._whole: tuple[Portion, Samples] | None = None  # if the series are few enough
        if values_of(series).size <= _FEW_SAMPLES:
            whole = Portion(slice(0, len(lengths)), np.zeros(len(lengths), np.int64), lengths)
            self._whole = whole, Samples(series, self._column.width, self._keeps_gaps)

    def need_float64(self, exactly: bool = False) -> Array:
        """Returns whether each series must be stored as float64, by the rules in docs/format.md.

        With `exactly`, any rounding is too much: that is for rows that were stored before.
        """
        wide, control = np.zeros(len(self._lengths), bool), self._table.control
        values = values_of(self._series)
        if is_narrow(values):
            return wide
        if values.dtype.kind in "iu" and values.size:
            largest = max(int(values.max()), -int(values.min()))
            if largest <= _LARGEST_FLOAT32_INTEGER:
                return wide
            if largest > LARGEST_EXACT_INTEGER:  # as floats, C would not take them for a counter
                warn_if_float64_rounds([values])
                return exceed_float32(self._series)
        for portion, samples in self._portions(~wide):
            try:
                wide[portion.series] |= samples.need_float64(control, self._blocking, exactly)
            except BadSampleError:
                raise self._bad_sample(portion) from None
        return wide

    def with_block_offsets(self) -> NewRecords | None:
        """Returns a copy that rounds each block of a recording like a row, with its own offset.

        That is how format 1 avoids float64. Returns None if some recording would need it even so.
        """
        blocking = self._blocking._replace(of_recordings=False)
        samples = Samples(self._series, self._column.width, self._keeps_gaps)
        try:
            if samples.need_float64(self._table.control, blocking).any():
                return None
        except BadSampleError:  # `write` says where
            return None
        records = copy.copy(self)
        records._blocking = blocking
        return records

    def write(
        self,
        transaction: Transaction,
        rows: Array,
        ids: Array,
        wide: Array,
        remainders: Array | None = None,
    ) -> Written:
        """Appends the series to the file, as float64 where `wide` is set.

        `rows`, `ids` and any `remainders` (see `seams.py`) go into the headers of the records.
        """
        record, control, blocking = self._table.record, self._table.control, self._blocking
        positions = record.file_bytes + offsets_of(blocking.bytes_for(self._lengths, wide))
        size, has_gaps = int(positions[-1]) - record.file_bytes, record.has_gaps
        transaction.open_file(record)
        with WriteBehind(transaction, record.file, record.file_bytes) as file:
            for portion, samples in self._portions(wide):
                own = portion.series
                left = None if remainders is None else remainders[own]
                try:
                    data, gaps = samples.encode(
                        control, blocking, rows[own], ids[own], wide[own], left
                    )
                except BadSampleError:
                    raise self._bad_sample(portion) from None
                file.append(data)
                has_gaps |= gaps
                if size > 2 * control.buffer_bytes:  # too much to be one of a file's batches
                    control.report("Storing", (file.position - record.file_bytes) / size)
        return Written(positions[:-1] + wide, int(positions[-1]), has_gaps)

    def _portions(self, wide: Array) -> Iterable[tuple[Portion, Samples]]:
        """Returns the batch's portions, each with its samples in the form that C reads."""
        return self._cut(wide) if self._whole is None else (self._whole,)

    def _cut(self, wide: Array) -> Iterator[tuple[Portion, Samples]]:
        """Yields the portions of a large batch, converting each only when it is wanted."""
        control = self._table.control
        is_small = 4 * values_of(self._series).size < 2 * _PORTION_BYTES
        most = min(_LEAST_PORTION_BYTES if is_small else _PORTION_BYTES, control.buffer_bytes)
        for portion in self._layout.portions(self._lengths, wide, most):
            yield portion, Samples(self._part(portion), self._column.width, self._keeps_gaps)
            control.poll()

    def _part(self, portion: Portion) -> Series:
        """Returns a view of the samples in `portion`."""
        series, start = self._series, int(portion.starts[0])
        if not isinstance(series, Ragged):
            return series[portion.series, ..., start : start + int(portion.counts[0])]
        start, offsets = (
            start + int(series.offsets[portion.series.start]),
            offsets_of(portion.counts),
        )
        return Ragged(series.values[start : start + offsets[-1]], offsets)

    def _bad_sample(self, portion: Portion) -> DataError:
        """Returns the error that says where in `portion` the first unstorable sample is."""
        part, column = self._part(portion), self._column
        row, channel, step = first_bad_sample(part, self._keeps_gaps)
        value = np.atleast_2d(rows_of(part)[row])[channel, step]
        subject = f"Channel {column.channels[channel]} of the" if column.channels else "The"
        place = f"{subject} series in row {self._first + portion.series.start + row}"
        return bad_sample(place, int(portion.starts[row]) + step, value, column.holds_recordings)
