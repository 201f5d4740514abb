"""How a series column's rows lie in its file. That depends on its shape and its format."""

from __future__ import annotations

import abc
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dumpydb.errors import CorruptionError
from dumpydb.kernels.records import Records, record_bytes, stored_bytes
from dumpydb.model import AnyLength, Array, FixedLength, SeriesColumn, SeriesFormat
from dumpydb.ranges import bounded_slices, offsets_of
from dumpydb.storage.catalog import LENGTH, POSITION
from dumpydb.storage.tables.columns import Columns
from dumpydb.storage.tables.series_file import HEADER_BYTES, MappedFile, first_record
from dumpydb.storage.tables.state import StoredTable


class Stretch(NamedTuple):
    """Whole series, or part of one long recording."""

    series: slice
    starts: Array
    counts: Array


class SeriesLayout(abc.ABC):
    record_length: int  # the samples in a full record

    @abc.abstractmethod
    def lengths(self, table: StoredTable, rows: Array) -> Array:
        """Without reading the file, which may be damaged."""

    @abc.abstractmethod
    def place_columns(self, positions: Array, lengths: Array) -> dict[int, Array]:
        """What the table's own columns must hold for new rows to be found again."""

    @abc.abstractmethod
    def records(self, table: StoredTable, file: MappedFile) -> Records:
        """Checks first that every record C may reach lies inside the file."""

    def stored_bytes(self, lengths: Array) -> Array:
        return stored_bytes(lengths, self.record_length)

    def stretches(self, lengths: Array, most_bytes: int) -> Iterator[Stretch]:
        """Cuts series into stretches of whole records that take about `most_bytes` at most."""
        most = max(most_bytes // record_bytes(self.record_length), 1) * self.record_length
        if len(lengths) == 1 and lengths[0] <= most:  # a single insert, spared the arithmetic below
            yield Stretch(slice(0, 1), np.zeros(1, np.int64), lengths)
            return
        for series in bounded_slices(offsets_of(self.stored_bytes(lengths)), most_bytes):
            counts = lengths[series]
            if counts[0] <= most or len(counts) > 1:
                yield Stretch(series, np.zeros_like(counts), counts)
            else:
                for start in range(0, int(counts[0]), most):
                    yield Stretch(series, np.array([start]), np.minimum(counts - start, most))

    def _records(
        self, table: StoredTable, file: MappedFile, positions: Array | None, lengths: Array | None
    ) -> Records:
        record = table.record
        return Records(
            record.name,
            file.mapping,
            rows=record.rows,
            record_length=self.record_length,
            normalized=record.schema.series.normalized,
            first_record=first_record(record.ordered_rows),
            slots_position=HEADER_BYTES,
            ordered_rows=record.ordered_rows,
            positions=positions,
            lengths=lengths,
        )


class _OneRecordEach(SeriesLayout):
    """Format 1 of SERIES(n): a row's place follows from its number, or from the slot table."""

    def __init__(self, length: int) -> None:
        self.record_length = length

    def lengths(self, table: StoredTable, rows: Array) -> Array:
        return np.full(len(rows), self.record_length)

    def place_columns(self, positions: Array, lengths: Array) -> dict[int, Array]:
        return {}

    def records(self, table: StoredTable, file: MappedFile) -> Records:
        record = table.record
        end = first_record(record.ordered_rows) + record.rows * record_bytes(self.record_length)
        if self.record_length <= 0 or end != record.file_bytes:
            raise _misfit(table)
        return self._records(table, file, None, None)


class _ConsecutiveRecords(SeriesLayout):
    """Format 1 of recordings: each is one run of records, and they lie in the order of the rows."""

    record_length = 256

    def lengths(self, table: StoredTable, rows: Array) -> Array:
        return Columns(table).numbers(LENGTH, rows)

    def place_columns(self, positions: Array, lengths: Array) -> dict[int, Array]:
        return {POSITION: positions, LENGTH: lengths}

    def records(self, table: StoredTable, file: MappedFile) -> Records:
        record, columns = table.record, Columns(table)
        positions, lengths = columns.whole(POSITION), columns.whole(LENGTH)
        ends = first_record(record.ordered_rows) + offsets_of(self.stored_bytes(lengths))
        if not (
            ((lengths > 0) & (lengths <= record.file_bytes)).all()
            and np.array_equal(positions, ends[:-1])
            and ends[-1] == record.file_bytes
        ):
            raise _misfit(table)
        return self._records(table, file, positions, lengths)


def _misfit(table: StoredTable) -> CorruptionError:
    return CorruptionError(f"Table {table.record.name} is damaged: its rows do not fit its file.")


@functools.lru_cache(maxsize=256)
def layout_of(column: SeriesColumn) -> SeriesLayout:
    match column.format, column.shape:
        case SeriesFormat.VERSION_1, FixedLength(length):
            return _OneRecordEach(length)
        case SeriesFormat.VERSION_1, AnyLength():
            return _ConsecutiveRecords()
    raise AssertionError(column)
