"""Cuts UTF-8 text into cells, a block at a time, without copying it.

pyarrow's CSV reader needs rows of one width and a one-character delimiter, and is slow on very
wide rows. Files of series are often ragged, aligned with spaces, or a million cells wide.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dumpydb.common.model import Array
from dumpydb.common.ranges import offsets_of
from dumpydb.convert.arrow import arrow_of, numpy_of
from dumpydb.errors import DataError
from dumpydb.formats.file_options import WHITESPACE
from dumpydb.formats.inputs import Input

MAX_LINE_BYTES = 2**28
_LF, _CR, _SPACE = b"\n\r "
FAILED_CELL = (
    r"#(N/?[AV]|[A-Z/0]+[!?]|####+)"  # in a spreadsheet; no comment, though it has the mark
)
_MAX_PADDING = 100  # spaces trimmed from each end of a cell


@dataclass(frozen=True)
class Dialect:
    """How a text file parts its cells, quotes them and marks its comments."""

    delimiter: str
    quote: str = '"'  # empty if nothing is quoted
    comment: str = ""  # the characters that may start a line to ignore
    follows: str = ""  # if given, a delimiter counts only after this character
    terminator: str = ""  # a character that ends lines, and is no part of their last cell


@dataclass(frozen=True)
class Block:
    """Whole lines of a file."""

    data: bytes
    position: int  # in the file
    quotes: Array  # where quoted stretches open and close, in turn


@dataclass(frozen=True)
class Cells:
    """The cells of a block, row after row. Empty rows and comments are left out."""

    block: Block
    starts: Array
    ends: Array
    widths: Array  # cells in each row
    quoted: Array  # bool, for each cell
    quote: str
    comments: Cells | None = None  # the rows that were left out as such, without their mark

    @cached_property
    def offsets(self) -> Array:
        """The position of each row's first cell, and then the number of cells."""
        return offsets_of(self.widths)

    @cached_property
    def columns(self) -> Array:
        """Each cell's column."""
        return np.arange(len(self.starts)) - np.repeat(self.offsets[:-1], self.widths)

    @cached_property
    def _bounds(self) -> pa.Buffer:
        """The start and end of each cell in turn, as the offsets of an Arrow string array."""
        bounds = np.empty(2 * len(self.starts) + 1, np.int32)
        bounds[:-1:2], bounds[1::2], bounds[-1] = self.starts, self.ends, len(self.block.data)
        return pa.py_buffer(bounds)

    @cached_property
    def _has_doubled_quotes(self) -> bool:
        """Whether some quoted cell holds a quote, which is written twice."""
        return bool((self.block.quotes[2::2] - self.block.quotes[1:-1:2] == 1).any())

    def spaced(self, wanted: Array | None = None) -> pa.Array:
        """Returns a string array, without a copy, in which cell i is item 2 * i.

        The odd items are the delimiters. With `wanted`, they and the unwanted cells are NULL.
        """
        validity = None
        if wanted is not None:  # the second byte of each pair is the null between two cells
            pairs = wanted.astype("<u2").view(np.uint8)
            validity = pa.py_buffer(np.packbits(pairs, bitorder="little"))
        buffers = [validity, self._bounds, pa.py_buffer(self.block.data)]
        return pa.Array.from_buffers(pa.string(), 2 * len(self.starts), buffers)

    def text(self, cells: Array) -> pa.Array:
        """Returns the unquoted text of the cells at these positions, and NULL for -1."""
        is_null = cells < 0
        picks = pa.array(2 * cells, mask=is_null) if is_null.any() else arrow_of(2 * cells)
        text = self.spaced().take(picks)
        if self._has_doubled_quotes:
            unescaped = pc.replace_substring(text, self.quote * 2, self.quote)
            text = pc.if_else(arrow_of(self.quoted[cells]), unescaped, text)
        return text

    def in_column(self, column: int) -> Array:
        """The position of each row's cell in `column`; -1 where the row is too short."""
        return np.where(self.widths > column, self.offsets[:-1] + column, -1)

    def row(self, row: int) -> list[str]:
        """Returns the text of each cell in one row."""
        return self.text(np.arange(self.offsets[row], self.offsets[row + 1])).to_pylist()

    def only(self, is_kept: Array) -> Cells:
        """Returns the cells of the rows for which `is_kept` is true."""
        if is_kept.all():
            return self
        stays = np.repeat(is_kept, self.widths)
        starts, ends, quoted = self.starts[stays], self.ends[stays], self.quoted[stays]
        return Cells(self.block, starts, ends, self.widths[is_kept], quoted, self.quote)

    def position(self, row: int) -> int:
        """Where in the file the line of `row` starts."""
        start = int(self.starts[self.offsets[row]])
        data = self.block.data
        return (
            self.block.position + max(data.rfind(b"\n", 0, start), data.rfind(b"\r", 0, start)) + 1
        )


def line_number(source: Input, position: int) -> int:
    """Returns the number, from 1, of the line that holds byte `position` of the file."""
    line, previous = 1, b""
    for start in range(0, position, 2**20):
        data = source.read(start, min(2**20, position - start))
        line += data.count(b"\n") + data.count(b"\r") - (previous + data).count(b"\r\n")
        previous = data[-1:]
    return line


def blocks(source: Input, dialect: Dialect, start: int, stop: int, size: int) -> Iterator[Block]:
    """Yields the bytes from `start` to `stop` as Blocks of whole lines, of about `size` each."""
    wanted = size
    while start < stop:
        data = source.read(start, min(wanted, stop - start))
        is_last = len(data) < wanted
        block = whole_lines(data + b"\n" if is_last else data, start, dialect)
        if block.data:
            yield block
            start, wanted = start + len(block.data), size
        elif is_last or wanted >= MAX_LINE_BYTES:
            is_long = b"\n" not in data and not is_last
            fault = f"is longer than {MAX_LINE_BYTES >> 20} MiB" if is_long else "has an open quote"
            raise DataError(f"{source.name}, line {line_number(source, start)}: the line {fault}.")
        else:
            wanted = min(wanted * 4, MAX_LINE_BYTES)


def whole_lines(data: bytes, position: int, dialect: Dialect) -> Block:
    """Returns a Block of `data` up to its last line ending that is outside quotes."""
    quotes = _quotes(data, dialect)
    end = len(data)
    while True:
        newline = data.rfind(b"\n", 0, end)
        end = max(newline, data.rfind(b"\r", newline + 1, end))
        before = int(np.searchsorted(quotes, end))
        if before % 2 == 0:
            return Block(_unterminated(data[: end + 1], quotes, dialect), position, quotes[:before])
        end = int(quotes[before - 1])


def _unterminated(data: bytes, quotes: Array, dialect: Dialect) -> bytes:
    """Returns `data` with spaces in place of the terminators, such as ";", that end its lines.

    Every position so stays what it is in the file.
    """
    if not dialect.terminator:
        return data
    codes = np.frombuffer(data, np.uint8).copy()
    last = np.flatnonzero((codes == _LF) | (codes == _CR))
    last = last[quotes.searchsorted(last) % 2 == 0]
    for _ in range(_MAX_PADDING):
        last = last[np.isin(codes[last - 1], (ord(dialect.terminator), _SPACE))] - 1
        if not len(last):
            break
        codes[last] = _SPACE
    return codes.tobytes()


def _quotes(data: bytes, dialect: Dialect) -> Array:
    """Returns the positions of the quotes that open and close cells.

    One inside an unquoted cell (5" disk) is just text.
    """
    if not dialect.quote or dialect.quote.encode() not in data:
        return np.empty(0, np.int64)
    codes = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(codes == ord(dialect.quote))
    is_edge = np.zeros(256, bool)
    is_edge[[_LF, _CR, ord(dialect.delimiter)]] = True
    is_edge[ord("\t")] |= dialect.delimiter == WHITESPACE
    if (is_edge.take(codes.take(quotes[::2] - 1)) | (quotes[::2] == 0)).all():
        return quotes
    previous = codes[quotes - 1]
    at_edge = is_edge[previous] | (quotes == 0)
    at_edge |= (previous == _SPACE) & (is_edge[codes[np.maximum(quotes - 2, 0)]] | (quotes == 1))
    if (at_edge | (np.diff(quotes, prepend=-2) == 1))[::2].all():
        return quotes
    # An odd run of quotes opens or closes a cell at its edge, and elsewhere can only close one.
    runs = np.flatnonzero(np.diff(quotes, prepend=-2) > 1)
    sizes, may_open = np.diff(runs, append=len(quotes)), at_edge[runs]
    is_odd = sizes % 2 == 1
    turns = np.cumsum(is_odd & may_open)
    is_open = (turns - np.maximum.accumulate(np.where(is_odd & ~may_open, turns, 0))) % 2 == 1
    return quotes[np.repeat(may_open | np.append(False, is_open[:-1]), sizes)]


def split(block: Block, dialect: Dialect) -> Cells:
    """Cuts a block into trimmed, unquoted cells, and sets empty rows and comments aside."""
    codes = np.frombuffer(block.data, np.uint8)
    ends, breaks = _breaks(block, codes, dialect)
    starts = np.zeros_like(ends)
    np.add(ends[:-1], 1, out=starts[1:])
    row_ends = np.flatnonzero((breaks == _LF) | (breaks == _CR)) + 1
    if dialect.delimiter == WHITESPACE:
        filled = np.flatnonzero(ends > starts)
        starts, ends, row_ends = starts[filled], ends[filled], np.searchsorted(filled, row_ends)
    elif b" " in block.data:
        _trim(codes, starts, ends)
    quoted = np.zeros(len(starts), bool)
    if len(block.quotes):
        mark = ord(dialect.quote)
        quoted = (codes.take(starts) == mark) & (codes.take(ends - 1) == mark) & (ends - starts > 1)
        starts += quoted
        ends -= quoted
    widths = np.diff(row_ends, prepend=0)
    cells = Cells(block, starts, ends, widths[widths > 0], quoted, dialect.quote)
    cells = cells.only(_are_filled(cells))
    if not (is_comment := _are_comments(cells, codes, dialect)).any():
        return cells
    comments = cells.only(is_comment)
    comments = replace(comments, starts=comments.starts + (comments.columns == 0))
    return replace(cells.only(~is_comment), comments=comments)


def _breaks(block: Block, codes: Array, dialect: Dialect) -> tuple[Array, Array]:
    """Returns where each cell ends, and the delimiter or line ending that stands there."""
    if dialect.delimiter == WHITESPACE:
        is_break = codes <= _SPACE
    else:
        is_break = codes == ord(dialect.delimiter)
        if dialect.follows:
            is_break[1:] &= codes[:-1] == ord(dialect.follows)
        is_break |= codes == _LF
        if b"\r" in block.data:
            is_break |= codes == _CR
    if len(block.quotes):
        stretches = np.diff(block.quotes, prepend=0, append=len(codes))
        is_break &= np.repeat(np.arange(len(stretches)) & 1 == 0, stretches)
    ends = np.flatnonzero(is_break)
    return ends, codes.take(ends)


def _are_filled(cells: Cells) -> Array:
    """Returns for each row whether it has any content."""
    firsts = cells.offsets[:-1]
    is_filled = cells.ends > cells.starts
    kept = is_filled.take(firsts)
    if not kept.all():  # "" alone is how pandas writes a missing value
        is_blank_value = (cells.widths == 1) & cells.quoted[firsts]
        kept = np.logical_or.reduceat(is_filled, firsts) | is_blank_value
    return kept


def _are_comments(cells: Cells, codes: Array, dialect: Dialect) -> Array:
    """Returns for each row whether it starts with a comment mark, and not an error like #N/A."""
    marks = [mark for mark in dialect.comment.encode() if mark in cells.block.data]
    if not marks:
        return np.zeros(len(cells.widths), bool)
    firsts = cells.offsets[:-1]
    is_marked = np.isin(codes[cells.starts[firsts]], marks) & ~cells.quoted[firsts]
    if is_marked.any():
        failed = pc.match_substring_regex(cells.text(firsts[is_marked]), f"^{FAILED_CELL}$")
        is_marked[is_marked] = ~numpy_of(failed)
    return is_marked


def _trim(codes: Array, starts: Array, ends: Array) -> None:
    """Moves the cells' `starts` and `ends` inwards past spaces, in place."""
    for edge, inside, step in (starts, 0, 1), (ends, -1, -1):
        padded = np.flatnonzero(codes.take(edge + inside) == _SPACE)
        for _ in range(_MAX_PADDING):
            is_padded = (codes[edge[padded] + inside] == _SPACE) & (starts[padded] < ends[padded])
            padded = padded[is_padded]
            if not len(padded):
                break
            edge[padded] += step
