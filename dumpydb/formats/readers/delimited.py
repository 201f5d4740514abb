"""CSV, TSV and text aligned with spaces, parsed on several threads."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from dumpydb.common.bad_samples import LARGEST_EXACT_INTEGER
from dumpydb.common.model import MAX_COLUMNS, MAX_SERIES_LENGTH, Array, ColumnType, Ragged, Series
from dumpydb.common.ranges import offsets_of
from dumpydb.convert.arrow import may_be_rounded_integers, numpy_of, squared
from dumpydb.errors import DataError
from dumpydb.formats.collection import Collection, Job
from dumpydb.formats.file_options import WHITESPACE
from dumpydb.formats.infer.arrange import arrange
from dumpydb.formats.infer.grid import Grid
from dumpydb.formats.inputs import Input
from dumpydb.formats.scratch import ArraySpool, TableSpool, gather
from dumpydb.formats.text.cells import Block, Cells, blocks, line_number, split
from dumpydb.formats.text.data_lines import doubt_about, judge
from dumpydb.formats.text.decoding import as_utf8
from dumpydb.formats.text.head import Head
from dumpydb.formats.text.scalars import declared_type, from_text
from dumpydb.formats.text.sniffing import Shape, sniff
from dumpydb.formats.text.spellings import (
    Kind,
    ParsedSamples,
    parse_numbers,
    parse_samples,
    without_defusing,
)
from dumpydb.formats.text.timestamps import TIME_PATTERN
from dumpydb.formats.threads import has_room_for

_Result = TypeVar("_Result")
_NUMERIC = Kind.NUMBER, Kind.EMPTY
_FEW_COLUMNS = 16  # columns
_EDGE = 2  # columns at each end of a wide row that are likely to be a key or a label


def read_delimited(source: Input, job: Job) -> Collection:
    """Reads a delimited text file of any encoding and layout, and returns its series."""
    source = as_utf8(source, job)
    return arrange(TextGrid(source, sniff(source, job), job))


@dataclass(frozen=True)
class _Parsed:
    """The numbers, text and bad cells of one block of lines."""

    values: Array  # of every cell, row after row
    widths: Array
    faults: dict[int, tuple[int, str]]  # the row and text of each column's first bad number
    filled: Array  # the columns that hold a number
    text: pa.Table
    remarks: frozenset[tuple[int, str]] = frozenset()  # a column, and a cell of it such as "<1"
    doubted: int | None = None  # where the first comment is that may be data


def _suits_pyarrow(shape: Shape, threads: int) -> bool:
    """Whether pyarrow's CSV reader, which is quicker on short rows, may parse this file.

    That reader reads ahead on threads of its own whatever it is told, and aborts the process if one
    is refused. So there must be room for those, for the one that awaits Ctrl-C, and for the load's.
    """
    dialect, kinds = shape.dialect, shape.kinds
    is_plain = dialect.delimiter != WHITESPACE and dialect.quote == '"' and Kind.LIST not in kinds
    return (
        is_plain and len(kinds) <= _FEW_COLUMNS and has_room_for(pa.io_thread_count() + 1 + threads)
    )


def _parse_tidy(block: Block, shape: Shape) -> _Parsed | None:
    """Parses a block with pyarrow's reader, or returns None if it has anything irregular."""
    dialect, kinds = shape.dialect, shape.kinds
    if any(mark in block.data for mark in dialect.comment.encode()):
        return None
    types = {str(n): pa.float64() if k in _NUMERIC else pa.string() for n, k in enumerate(kinds)}
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(block.data),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=2**30, column_names=list(types)),
            pyarrow.csv.ParseOptions(delimiter=dialect.delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=types,
                null_values=[""],
                strings_can_be_null=True,
                decimal_point=shape.decimal[0],
            ),
        )
    except pa.ArrowException:
        return None
    text = table.select([name for name, kind in types.items() if kind == pa.string()])
    may_have_empty_rows = all(column.null_count for column in table.columns)
    if may_have_empty_rows or not len(table) or any(map(_needs_trimming, text.columns)):
        return None
    values, filled = np.full((len(table), len(kinds)), np.nan), []
    for column, kind in enumerate(kinds):
        if kind in _NUMERIC:
            values[:, column] = numbers = numpy_of(table.column(column))
            filled += [] if np.isnan(numbers).all() else [column]
    widths = np.broadcast_to(len(kinds), len(table))
    return _Parsed(values.reshape(-1), widths, {}, np.array(filled, np.int64), text)


def _needs_trimming(cells: pa.ChunkedArray) -> bool:
    """Whether any cell starts or ends with a space."""
    return bool(pc.any(pc.or_(pc.starts_with(cells, " "), pc.ends_with(cells, " "))).as_py())


def _examples(cells: Cells, positions: Array) -> frozenset[tuple[int, str]]:
    """Returns (column, text) for the cells at `positions`, one for each column and initial."""
    if not len(positions):
        return frozenset()
    initials = np.frombuffer(cells.block.data, np.uint8)[cells.starts[positions]]
    chosen = positions[np.unique(cells.columns[positions] * 256 + initials, return_index=True)[1]]
    return frozenset(
        zip(cells.columns[chosen].tolist(), cells.text(chosen).to_pylist(), strict=True)
    )


class TextGrid(Grid):
    """A Grid of delimited text. Every cell is kept as a float64, and a few columns as text too."""

    def __init__(self, source: Input, shape: Shape, job: Job) -> None:
        self.name, self.job, self.rows = source.name, job, 0
        self._source, self._shape = source, shape
        self._faults: dict[int, tuple[int, str]] = {}
        self._text: dict[int, pa.ChunkedArray] = {}
        self._quoted: set[int] = set()
        self._remarks: set[tuple[int, str]] = set()
        self._doubted: int | None = None
        self._has_large_numbers = False
        self._is_numeric = np.isin([*shape.kinds, Kind.EMPTY], _NUMERIC)
        self._tries_pyarrow = _suits_pyarrow(shape, job.scratch.threads)
        width = len(shape.kinds)
        kept = set(np.flatnonzero(~self._is_numeric).tolist())
        if len(kept) > MAX_COLUMNS:
            raise DataError(f"{self.name} has more than {MAX_COLUMNS:,} columns of text.")
        if Kind.LIST in shape.kinds and width <= MAX_COLUMNS + 2:
            kept = set(range(width))
        elif width > _FEW_COLUMNS:
            kept |= {*range(_EDGE), *range(width - _EDGE, width)}
        self._read(sorted(kept))

    def _each_block(self, work: Callable[[Block], _Result]) -> Iterator[_Result]:
        """Yields `work(block)` for each block of the file's rows, in order, on several threads."""
        shape, scratch = self._shape, self.job.scratch
        size = max(2**14, min(2**20, scratch.control.buffer_bytes // (8 * scratch.threads)))

        def reported() -> Iterator[Block]:
            """Yields the blocks of the file's rows, and reports progress."""
            for block in blocks(self._source, shape.dialect, shape.start, shape.stop, size):
                scratch.control.report("Reading", block.position / shape.stop)
                yield block

        return scratch.in_parallel(work, reported())

    def _read(self, kept: list[int]) -> None:
        """Parses the whole file, and keeps the text of the `kept` columns beside the numbers."""
        values, text = ArraySpool(self.job.scratch), TableSpool(self.job.scratch)
        widths: list[Array] = []
        filled = np.empty(0, np.int64)
        for parsed in self._each_block(lambda block: self._parse(block, kept)):
            values.append(parsed.values)
            self._has_large_numbers |= may_be_rounded_integers(parsed.values)
            text.append(parsed.text)
            widths.append(parsed.widths)
            if not np.array_equal(filled, parsed.filled):
                filled = np.union1d(filled, parsed.filled)
            for column, (row, cell) in parsed.faults.items():
                self._faults.setdefault(column, (self.rows + row, cell))
            self._remarks |= parsed.remarks
            self.rows += len(parsed.widths)
            self._doubted = self._doubted or parsed.doubted
        if self._doubted:
            self.job.note(doubt_about(self._source, self._doubted))
        self._keep(kept, text)
        extremes = {int(f(part)) for part in widths if len(part) for f in (np.min, np.max)}
        width = max(extremes, default=len(self._shape.kinds))
        if width > MAX_SERIES_LENGTH + MAX_COLUMNS:
            raise DataError(f"{self.name} has a line of {width:,} cells. Put one sample a line.")
        self._values: Series
        if len(extremes) > 1:
            self._values = Ragged(values.finish(), offsets_of(np.concatenate(widths)))
        else:
            self._values = values.finish().reshape(self.rows, width)
        self._settle_columns(width, set(filled.tolist()))

    def _settle_columns(self, width: int, filled: set[int]) -> None:
        """Sets the columns' final kinds and names, once every row has been read.

        Later rows may have filled columns that the first ones left empty, or added more. Values
        beyond the header's last column are refused, unless its titles are numbered.
        """
        self.kinds = (self._shape.kinds + [Kind.EMPTY] * width)[:width]
        for column, kind in enumerate(self.kinds):
            if kind is Kind.EMPTY and (column in filled or column in self._faults):
                self.kinds[column] = Kind.NUMBER if column in filled else Kind.TEXT
        titles = self._shape.names
        self.names = None if titles is None else (titles + [""] * width)[:width]
        for column, (_, cell) in self._faults.items():  # after series that have no timestamps
            is_time = self.names and self.names[0] == "id" and self.names[column] == "time"
            if is_time and self.kinds[column] is Kind.TEXT and re.match(TIME_PATTERN, cell):
                self.kinds[column] = Kind.TIME
        if titles and not titles[-1][-1:].isdigit():
            for column in range(len(titles), width):
                if self.kinds[column] is not Kind.EMPTY:
                    row = pc.index(self.cells(column).is_valid(), True).as_py()
                    raise DataError(
                        f"{self.place(row, column)}: the line has more cells than the header."
                    )

    def _split(self, block: Block) -> Cells:
        """Cuts a block into cells, by this file's dialect."""
        return split(block, self._shape.dialect)

    def _parse(self, block: Block, kept: list[int]) -> _Parsed:
        """Parses one block into its numbers, its bad cells, and the text of the `kept` columns."""
        if self._tries_pyarrow and (parsed := _parse_tidy(block, self._shape)):
            return parsed
        cells = self._split(block)
        widths, count = cells.widths, len(cells.starts)
        wanted = cells.ends > cells.starts
        is_even = count > 0 and widths.min() == widths.max()
        if not self._is_numeric.all():
            columns = np.arange(widths[0]) if is_even else cells.columns
            is_numeric = self._is_numeric[np.minimum(columns, len(self._is_numeric) - 1)]
            wanted &= np.tile(is_numeric, len(widths)) if is_even else is_numeric
        values, bad, remarked = self._numbers_of(cells, wanted)
        faults = {}
        if len(bad):
            columns, firsts = np.unique(cells.columns[bad], return_index=True)
            rows = np.searchsorted(cells.offsets, bad[firsts], "right") - 1
            found = zip(rows.tolist(), cells.text(bad[firsts]).to_pylist(), strict=True)
            faults = dict(zip(columns.tolist(), found, strict=True))
        if is_even:
            is_gap = np.isnan(values).reshape(len(widths), -1)
            is_gap = (
                is_gap.T.copy() if widths[0] <= _FEW_COLUMNS else is_gap.T
            )  # short rows reduce slowly
            filled = np.flatnonzero(~is_gap.all(axis=1))
            widths = np.broadcast_to(int(widths[0]), len(widths))  # takes no memory
        else:
            filled = np.flatnonzero(np.bincount(cells.columns[~np.isnan(values)]))
        text = self._text_of(cells, kept)
        return _Parsed(
            values,
            widths,
            faults,
            filled,
            text,
            _examples(cells, remarked),
            self._doubted_comment(cells.comments),
        )

    def _doubted_comment(self, comments: Cells | None) -> int | None:
        """Returns the file position of the first comment that looks like data, or None.

        A key such as #3 looks like a comment too.
        """
        table = self._shape.table
        if comments is None or table is None or self._doubted:
            return None
        comments = comments.only(comments.widths >= table.usual)
        if not len(comments.widths):
            return None
        lines = judge(Head(comments, ()), table)
        rows = np.flatnonzero(lines.is_data & (lines.fits > 0))
        return comments.position(int(rows[0])) if len(rows) else None

    def holds_only_marks(self, column: int) -> bool:
        return column in self._shape.marked and self.kinds[column] is Kind.EMPTY

    def _numbers_of(self, cells: Cells, wanted: Array) -> ParsedSamples:
        """Parses the `wanted` cells as numbers, and gives NaN for the others."""
        if self._shape.decimal != "," and len(wanted):
            try:
                spaced = cells.spaced(wanted).cast(pa.float64())
                values = np.frombuffer(spaced.buffers()[1], np.float64, len(spaced))[::2]
                nowhere = np.empty(0, np.int64)
                return ParsedSamples(np.where(wanted, values, np.nan), nowhere, nowhere)
            except pa.ArrowInvalid:
                pass
        values, positions = np.full(len(wanted), np.nan), np.flatnonzero(wanted)
        words = self.job.options.missing_values.words
        found = parse_samples(cells.text(positions), self._shape.decimal, words)
        values[positions] = found.values
        return ParsedSamples(values, positions[found.bad], positions[found.remarked])

    def _text_of(self, cells: Cells, columns: Sequence[int]) -> pa.Table:
        """Returns the text of these columns of a block, with NULL for an empty cell."""
        text = {}
        for column in columns:
            positions = cells.in_column(column)
            is_present = cells.ends[positions] > cells.starts[positions]
            if self._shape.quotes_mark_text and cells.quoted[positions[positions >= 0]].any():
                self._quoted.add(column)
                is_present |= cells.quoted[positions]
            text[str(column)] = cells.text(np.where(is_present, positions, -1))
        return pa.table(text)

    def _keep(self, columns: Sequence[int], spool: TableSpool) -> None:
        """Caches the text of `columns`, which `spool` has collected block by block."""
        tables = spool.finish()
        for number, column in enumerate(columns):
            chunks = [chunk for table in tables for chunk in table.column(number).chunks]
            self._text[column] = pa.chunked_array(chunks, pa.string())

    def prepare(self, columns: Sequence[int]) -> None:
        """Reads the text of any of these columns that is not cached, in one pass."""
        if unread := sorted(set(columns) - self._text.keys()):
            spool = TableSpool(self.job.scratch)
            for table in self._each_block(lambda block: self._text_of(self._split(block), unread)):
                spool.append(table)
            self._keep(unread, spool)

    def cells(self, column: int) -> pa.ChunkedArray:
        """Returns a column's cells as text, which may take another pass over the file."""
        self.prepare([column])
        return self._text[column]

    def typed(self, column: int, cells: pa.ChunkedArray, name: str) -> pa.ChunkedArray:
        """Returns text cells in the type that fits them all, unless they must stay text."""
        declared = declared_type(name, self.job)
        if declared is ColumnType.TEXT or (declared is None and column in self._quoted):
            return without_defusing(cells)
        return from_text(without_defusing(cells), self._shape.decimal, self.job)

    def numbers(self, rows: slice, columns: Sequence[int]) -> Array:
        """Returns these rows and columns as float64, with NaN for a cell that is no number."""
        picks = np.asarray(columns, np.int64)
        if not isinstance(self._values, Ragged):
            chosen = self._values[rows]  # in parts, as a row is paged in for one of its cells
            parts = self.job.scratch.slices(len(chosen), len(self.kinds))
            return np.concatenate([chosen[part][:, picks] for part in parts] or [chosen[:, picks]])
        starts, ends = (edge[rows, np.newaxis] for edge in self._row_edges(self._values))
        positions = starts + picks
        return np.where(
            positions < ends, self._values.values[np.minimum(positions, ends - 1)], np.nan
        )

    @staticmethod
    def _row_edges(values: Ragged) -> tuple[Array, Array]:
        """Returns where each row starts and where it ends, among the values."""
        return values.offsets[:-1], values.offsets[1:]

    def series(self, columns: Sequence[int]) -> Series:
        """Returns a series for each row, of its cells in `columns`. Short lines end early."""
        first, count = columns[0], len(columns)
        is_run = count > 1 and list(columns) == list(range(first, first + count))
        if not is_run or not isinstance(self._values, Ragged):
            return self.matrix(columns)
        lengths = np.clip(self._values.lengths - first, 0, count)
        starts = self._values.offsets[:-1] + first
        values = gather(self._values.values, starts, lengths, self.job.scratch)
        return squared(Ragged(values, offsets_of(lengths)))

    def matrix(self, columns: Sequence[int]) -> Array:
        """Returns the numbers in `columns` as a 2-D array, without a copy if possible."""
        first, count = columns[0], len(columns)
        if isinstance(self._values, Ragged) or list(columns) != list(range(first, first + count)):
            return super().matrix(columns)
        return self._values[:, first : first + count]

    def columns_with_large_numbers(self, columns: Sequence[int]) -> Sequence[int]:
        for rows in self.job.scratch.slices(self.rows * self._has_large_numbers, len(self.kinds)):
            are_large = (np.abs(self.numbers(rows, columns)) >= LARGEST_EXACT_INTEGER).any(axis=0)
            if found := np.asarray(columns)[are_large][:_FEW_COLUMNS].tolist():
                self.prepare(found)
                return list(found)
        return []

    def check_numbers(self, columns: Sequence[int]) -> None:
        faults = [(*self._faults[column], column) for column in columns if column in self._faults]
        for column in columns:
            if not self._is_numeric[min(column, len(self._is_numeric) - 1)]:
                cells = self.cells(column)
                kept = cells.filter(cells.is_valid())
                _, bad = parse_numbers(kept[:1000].combine_chunks(), self._shape.decimal)
                cell = kept[int(bad[0]) if len(bad) else 0]
                faults.append((pc.index(cells, cell).as_py(), cell.as_py(), column))
        if faults:
            row, text, column = min(faults, key=lambda fault: (fault[0], fault[2]))
            raise self.not_a_number(row, column, text)
        wanted = set(columns) if self._remarks else set()
        for cell in sorted(cell for column, cell in self._remarks if column in wanted):
            self.note_remark(cell)

    def row_place(self, row: int) -> str:
        """Returns "line N" for a row, which it finds by reading the file again."""
        for cells in self._each_block(self._split):
            if row < len(cells.widths):
                return f"line {line_number(self._source, cells.position(row))}"
            row -= len(cells.widths)
        return "its end"
