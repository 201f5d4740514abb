"""How a series column's rows lie in its file."""

from __future__ import annotations

import abc
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dumpydb.common.model import Array, SeriesColumn
from dumpydb.common.ranges import bounded_slices, offsets_of
from dumpydb.errors import CorruptionError
from dumpydb.kernels.records import SHORTEST_OUTLINED, WIDE, Blocking, Places, Records
from dumpydb.storage.catalog import LENGTH, POSITION, TableRecord
from dumpydb.storage.tables.extents import Extents, all_extents, last_extents, written_extents
from dumpydb.storage.tables.series_file import HEADER_BYTES, MappedFile, first_record, slots_end
from dumpydb.storage.tables.state import StoredTable

_STEPS_IN_A_BLOCK = 256


class Portion(NamedTuple):
    """A part of a batch: `counts` steps from `starts`, of whole series or of one long one."""

    series: slice
    starts: Array
    counts: Array


class SeriesLayout(abc.ABC):
    """The rules by which a kind of series column places its rows in the file."""

    def __init__(self, blocking: Blocking) -> None:
        self.blocking = blocking

    @abc.abstractmethod
    def lengths(self, table: StoredTable, rows: Array) -> Array:
        """Returns the steps in each row, without reading the file, which may be damaged."""

    @abc.abstractmethod
    def are_wide(self, table: StoredTable, rows: Array) -> Array:
        """Returns whether each row has float64 samples, without reading the file."""

    @abc.abstractmethod
    def widths_after(self, wide_rows: int, needed: Array) -> Array:
        """Returns which new rows to store as float64, given which need it.

        The table has `wide_rows` such rows already.
        """

    @abc.abstractmethod
    def place_columns(self, positions: Array, lengths: Array) -> dict[int, Array]:
        """Returns the values for the table's own columns by which new rows are found again."""

    @abc.abstractmethod
    def records(self, table: StoredTable, file: MappedFile) -> Records:
        """Returns the table's records for C, having checked that they all lie in the file."""

    def portions(self, lengths: Array, wide: Array, most_bytes: int) -> Iterator[Portion]:
        """Cuts series into portions of whole blocks that take about `most_bytes` at most."""
        blocking = self.blocking
        block_bytes = blocking.bytes_for(blocking.length, bool(wide.any()))
        most = max(most_bytes // block_bytes, 1) * blocking.length
        if len(lengths) == 1 and lengths[0] <= most:  # a single insert, spared the arithmetic below
            yield Portion(slice(0, 1), np.zeros(1, np.int64), lengths)
            return
        for series in bounded_slices(offsets_of(blocking.bytes_for(lengths, wide)), most_bytes):
            counts = lengths[series]
            if counts[0] <= most or len(counts) > 1:
                yield Portion(series, np.zeros_like(counts), counts)
            else:
                for start in range(0, int(counts[0]), most):
                    yield Portion(series, np.array([start]), np.minimum(counts - start, most))

    def _records(self, record: TableRecord, file: MappedFile, places: Places | None) -> Records:
        """Returns the Records that describe this file to C, without checking anything."""
        return Records(
            record.name,
            file.mapping,
            self.blocking,
            rows=record.rows,
            normalized=record.schema.series.normalized,
            has_gaps=record.has_gaps,
            wide_rows=record.wide_rows,
            first_record=first_record(record.ordered_rows, record.has_outlines),
            slots_position=HEADER_BYTES,
            outlines_position=slots_end(record.ordered_rows) if record.has_outlines else None,
            ordered_rows=record.ordered_rows,
            places=places,
        )


class _OneBlockEach(SeriesLayout):
    """The layout of SERIES(n): a row's place follows from its number, or from the slot table."""

    def lengths(self, table: StoredTable, rows: Array) -> Array:
        return np.full(len(rows), self.blocking.length)

    def are_wide(self, table: StoredTable, rows: Array) -> Array:
        """Returns whether each row has float64 samples, as the table's last `wide_rows` do."""
        return rows >= table.record.rows - table.record.wide_rows

    def widths_after(self, wide_rows: int, needed: Array) -> Array:
        """Returns which new rows to store as float64: all from the table's first such row on."""
        return np.logical_or.accumulate(needed | (wide_rows > 0))

    def place_columns(self, positions: Array, lengths: Array) -> dict[int, Array]:
        """Returns no columns, since a row's place follows from its number."""
        return {}

    def records(self, table: StoredTable, file: MappedFile) -> Records:
        """Returns the table's records for C, having checked that its rows fill the file."""
        record, length = table.record, self.blocking.length
        narrow_rows = record.rows - record.wide_rows
        if not (
            length > 0
            and (can_be_outlined(record.schema.series) or not record.has_outlines)
            and (narrow_rows == 0 or record.ordered_rows <= narrow_rows <= record.rows)
            and record.file_bytes
            == first_record(record.ordered_rows, record.has_outlines)
            + narrow_rows * self.blocking.bytes_for(length, False)
            + record.wide_rows * self.blocking.bytes_for(length, True)
        ):
            raise _misfit(record)
        return self._records(record, file, None)


class ExtentLayout(SeriesLayout):
    """The layout of recordings: extents lie end to end, in the order of their writing."""

    def lengths(self, table: StoredTable, rows: Array) -> Array:
        return last_extents(table, rows).ends

    def are_wide(self, table: StoredTable, rows: Array) -> Array:
        """Returns whether each row ends in float64 samples."""
        return last_extents(table, rows).are_wide  # every extent after a float64 one is float64

    def widths_after(self, wide_rows: int, needed: Array) -> Array:
        """Returns which new rows to store as float64: just those that need it."""
        return needed

    def place_columns(self, positions: Array, lengths: Array) -> dict[int, Array]:
        """Returns the columns that hold new rows' positions in the file and their lengths."""
        return {POSITION: positions, LENGTH: lengths}

    def records(self, table: StoredTable, file: MappedFile) -> Records:
        """Returns the table's records for C, having checked that its extents fill the file."""
        record, extents = table.record, all_extents(table)
        written = written_extents(table)
        in_file = written.take(written.positions.argsort()) if record.extents else written
        sizes = self.blocking.bytes_for(in_file.lengths, in_file.are_wide)
        ends = first_record(record.ordered_rows, record.has_outlines) + offsets_of(sizes)
        if not (
            np.array_equal(in_file.positions & ~WIDE, ends[:-1])
            and ends[-1] == record.file_bytes
            and not record.has_outlines
            and np.count_nonzero(extents.starts == 0) == record.rows
            and (not record.superseded_bytes or self._are_cut_at_blocks(written))
            and (record.wide_rows or not extents.are_wide.any())
        ):
            raise _misfit(record)
        return self.records_in(record, file, extents)

    def _are_cut_at_blocks(self, written: Extents) -> bool:
        """Returns whether what stays of each superseded extent is whole blocks."""
        live = written.live_lengths()
        return bool(((live == written.lengths) | (live % self.blocking.length == 0)).all())

    def records_in(self, record: TableRecord, file: MappedFile, extents: Extents) -> Records:
        """Returns records that can read only `extents`, having checked that those fit the file.

        The extents are sorted, and go up to the ends of their rows.
        """
        rows, lengths = extents.rows, extents.lengths
        starts = extents.positions & ~WIDE
        goes_on = rows[1:] == rows[:-1]
        if not (
            ((lengths > 0) & (lengths <= record.file_bytes) & (extents.starts >= 0)).all()
            and ((rows >= 0) & (rows < record.rows) & (starts >= HEADER_BYTES)).all()
            and (
                self.blocking.bytes_for(lengths, extents.are_wide) <= record.file_bytes - starts
            ).all()
            and np.array_equal(extents.starts[1:][goes_on], extents.ends[:-1][goes_on])
        ):
            raise _misfit(record)
        places = Places.of(record.rows, rows, extents.starts, lengths, extents.positions)
        return self._records(record, file, places)


def can_be_outlined(column: SeriesColumn) -> bool:
    """Returns whether a column's rows can have outlines: normalised, of one channel, and long."""
    return (
        column.normalized and column.width == 1 and (column.fixed_length or 0) >= SHORTEST_OUTLINED
    )


def _misfit(record: TableRecord) -> CorruptionError:
    """Returns the error for a table whose record does not agree with its series file."""
    return CorruptionError(f"Table {record.name} is damaged: its rows do not fit its file.")


@functools.lru_cache(maxsize=256)
def layout_of(column: SeriesColumn) -> SeriesLayout:
    """Returns the layout of a series column: of recordings, or of a fixed length."""
    if column.fixed_length is None:
        return ExtentLayout(Blocking(_STEPS_IN_A_BLOCK, column.width, of_recordings=True))
    return _OneBlockEach(Blocking(column.fixed_length, column.width, of_recordings=False))
