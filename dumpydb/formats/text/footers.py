"""The totals, remarks and legends below the data of a text file."""

from __future__ import annotations

import csv
import enum
import re

import pyarrow as pa

from dumpydb.formats.collection import Job
from dumpydb.formats.file_options import WHITESPACE
from dumpydb.formats.inputs import Input
from dumpydb.formats.text.cells import Dialect
from dumpydb.formats.text.spellings import Kind, kinds_of
from dumpydb.wording import counted

_TOTAL = re.compile(
    r"((grand )?totals?|sum|summe|gesamt|average|mean|median|min|max|std):?", re.IGNORECASE
)
_VALUES = Kind.NUMBER, Kind.TIME
_WORD = re.compile(r"[^\W\d]{2}")
_PROSE = re.compile(r"[^\W\d]{2}:? [^\W\d]{2}")
_TAIL_BYTES, _MOST_LINES = 2**16, 200


class _Line(enum.Enum):
    DATA = enum.auto()
    ODD = enum.auto()  # bad data, unless a blank line or a remark sets it apart
    REMARK = enum.auto()


def end_of_rows(source: Input, start: int, dialect: Dialect, kinds: list[Kind], job: Job) -> int:
    """Where the rows stop: before the last lines of totals or of remarks."""
    position = max(start, source.size - _TAIL_BYTES)
    tail = source.read(position, _TAIL_BYTES)
    end, stop, skipped = len(tail), len(tail), 0
    # A name without samples looks like a remark, and so may any line of a plain table.
    unannounced = 1 if kinds[0] is Kind.TEXT else _MOST_LINES
    has_footer = Kind.LIST not in kinds and job.options.layout != "table"
    for count in range(1, _MOST_LINES if has_footer else 0):
        filled = tail[:end].rstrip(b"\r\n\t ,;\x1a")
        end = max(filled.rfind(b"\n"), filled.rfind(b"\r")) + 1
        if not end:
            break
        line = _judged(filled[end:].decode(errors="replace"), dialect, kinds)
        if line is _Line.DATA:
            break
        gap = tail[len(tail[:end].rstrip(b"\r\n\t ,;")) : end]
        is_set_apart = _breaks(gap) > 1 and not _is_double_spaced(tail[:end])
        if is_set_apart or (line is _Line.REMARK and count <= unannounced):
            stop, skipped = end, count
    if skipped:
        job.note(f"{counted(skipped, 'line')} of totals or remarks below the data skipped")
        return position + stop
    return source.size - (source.read(source.size - 1, 1) == b"\x1a")  # the end mark of DOS


def _breaks(data: bytes) -> int:
    return data.count(b"\n") or data.count(b"\r")


def _is_double_spaced(data: bytes) -> bool:
    return _breaks(data) >= 2 * len(re.findall(rb"[^\r\n]+", data)) > 4


def _judged(line: str, dialect: Dialect, kinds: list[Kind]) -> _Line:
    if not _WORD.search(line):
        return _Line.DATA
    cells = _cells(line, dialect)
    is_odd = kinds[0] is not Kind.TEXT or cells[1:2] == [""]
    if is_odd and _TOTAL.fullmatch(next(filter(None, cells), "")):
        return _Line.REMARK
    valued = [at for at, kind in enumerate(kinds[: len(cells)]) if kind in _VALUES and cells[at]]
    is_whole_row = kinds[0] is Kind.TEXT and len(cells) >= len(kinds)
    if not valued:
        return _Line.DATA if is_whole_row else _remark(line, kinds)
    if len(cells) >= len(kinds) and not any(_WORD.search(cells[at]) for at in valued):
        return _Line.DATA
    found = kinds_of(pa.array([cells[at] for at in valued])).tolist()
    fits = [kinds[at] for at, kind in zip(valued, found, strict=True) if kind == kinds[at]]
    if Kind.TEXT not in found or Kind.TIME in fits[:1] or 2 * len(fits) > len(valued):
        return _Line.DATA
    if kinds[0] is Kind.TEXT and (fits or not _PROSE.search(line)) and len(cells) > 2:
        return _Line.DATA  # a short row with a bad cell
    if fits and found[0] != Kind.TEXT and not _PROSE.search(line):
        return _Line.DATA
    return _Line.ODD if fits or is_whole_row else _remark(line, kinds)


def _remark(line: str, kinds: list[Kind]) -> _Line:
    return _Line.REMARK if len(kinds) > 1 and _PROSE.search(line) else _Line.ODD


def _cells(line: str, dialect: Dialect) -> list[str]:
    if dialect.delimiter == WHITESPACE:
        return [cell.strip('"') for cell in line.split()]
    cells = next(csv.reader([line.replace("\0", "")], delimiter=dialect.delimiter))
    return [cell.strip('" ') for cell in cells]
