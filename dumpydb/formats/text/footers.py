"""The totals, remarks and legends below the data of a text file."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from dumpydb.common.wording import counted
from dumpydb.formats.collection import Job
from dumpydb.formats.inputs import Input
from dumpydb.formats.text import names
from dumpydb.formats.text.cells import Dialect, split, whole_lines
from dumpydb.formats.text.data_lines import UsualLine, doubt_about, judge
from dumpydb.formats.text.head import Head
from dumpydb.formats.text.spellings import Kind

_WORD = re.compile(r"[^\W\d]{2}")
_PROSE = re.compile(r"[^\W\d]{2}:? [^\W\d]{2}")
_TAIL_BYTES, _MOST_LINES = 2**16, 200


def end_of_rows(source: Input, start: int, dialect: Dialect, table: UsualLine, job: Job) -> int:
    """Returns the byte at which the data ends, before any last lines of totals or remarks."""
    end = source.size - (source.read(source.size - 1, 1) == b"\x1a")  # the end mark of DOS
    has_footer = Kind.LIST not in table.kinds and job.options.layout != "table"
    tail = _tail(source, start, end, dialect, job) if has_footer else None
    if tail is None:
        return end
    lines, stop, is_keyed = judge(tail, table), tail.count, table.kinds[0] == Kind.TEXT
    # Down here a tie goes against a line, unless nothing in it is out of place or it has its time.
    is_data = (lines.is_data & ((lines.fits > 1) | (lines.misfits == 0))) | lines.has_time
    for row in range(tail.count - 1, 0, -1):
        cells = tail.cells.row(row)
        line = dialect.delimiter.join(cells)
        is_total = names.is_statistic(next(filter(None, cells), ""))
        is_total &= not is_keyed or cells[1:2] == [""]
        is_prose = _PROSE.search(line) is not None
        starts_with_value = tail.kinds[tail.span(row)][0] == table.kinds[0] == Kind.NUMBER
        if not is_total and (
            is_data[row] or not _WORD.search(line) or (starts_with_value and not is_prose)
        ):
            break
        is_prose &= len(table.kinds) > 1 and (tail.filled[row] == 1 or not lines.may_be_data[row])
        # A name without samples looks like a remark, so there only the last line can be one.
        is_remark = (is_total or is_prose) and (not is_keyed or row == tail.count - 1)
        if is_remark or (tail.follows_a_blank(row) and not _is_double_spaced(tail, row)):
            stop = row
    if stop == tail.count:
        return end
    job.note(f"{counted(tail.count - stop, 'line')} of totals or remarks below the data skipped")
    if lines.may_be_data[stop:].any():
        row = stop + int(lines.may_be_data[stop:].argmax())
        job.note(doubt_about(source, tail.cells.position(row)))
    return tail.cells.position(stop)


def _tail(source: Input, start: int, end: int, dialect: Dialect, job: Job) -> Head | None:
    """Returns the file's last rows, or None if they cannot hold a footer.

    The first of them may be cut short.
    """
    position = max(start, end - _TAIL_BYTES)
    data = source.read(position, end - position).rstrip(b"\r\n\t \x1a") + b"\n"
    last_lines = data.rstrip(b"\r\n\t ,;").splitlines()[1:]
    if not last_lines or not _WORD.search(last_lines[-1].decode(errors="replace")):
        return None
    cut = re.match(rb"[\x80-\xbf]*", data).end()  # type: ignore[union-attr]  # half a character
    dialect = replace(dialect, comment="")
    block = whole_lines(data[cut:], position + cut, dialect)
    if len(block.data) < len(data) - cut:
        return None  # an open quote
    cells = split(block, dialect)
    count = len(cells.widths)
    cells = cells.only(np.arange(count) >= count - _MOST_LINES)
    return Head(cells, job.options.missing_values.words) if count > 1 else None


def _is_double_spaced(tail: Head, stop: int) -> bool:
    """Whether an empty line lies between all the rows before `stop`, so that one is no sign."""
    return stop > 2 and all(map(tail.follows_a_blank, range(1, stop)))
