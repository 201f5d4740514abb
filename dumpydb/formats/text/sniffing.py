"""Reads the top of a delimited file to find its delimiter, decimal mark, header and first row."""

from __future__ import annotations

import re
from bisect import bisect_left
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.wording import counted
from dumpydb.convert.arrow import arrow_of
from dumpydb.errors import DataError
from dumpydb.formats.collection import Job, cited
from dumpydb.formats.file_options import WHITESPACE
from dumpydb.formats.inputs import Input
from dumpydb.formats.notes import LoadWarning
from dumpydb.formats.text.cells import (
    MAX_LINE_BYTES,
    Block,
    Cells,
    Dialect,
    blocks,
    line_number,
    split,
)
from dumpydb.formats.text.data_lines import UsualLine, doubt_about, judge
from dumpydb.formats.text.footers import end_of_rows
from dumpydb.formats.text.head import Head
from dumpydb.formats.text.headers import (
    header_and_body,
    is_header_unclear,
    is_units,
    plain_header,
    titles_of,
)
from dumpydb.formats.text.preambles import rows_of_table
from dumpydb.formats.text.spellings import (
    EITHER_DECIMAL,
    NESTED_LIST,
    Kind,
    kinds_of,
    matches,
    parse_numbers,
)
from dumpydb.formats.text.timestamps import are_years

_HEAD_BYTES, _HEAD_LINES = 2**17, 400


@dataclass(frozen=True)
class Shape:
    """How to read the rows of a text file, which lie from byte `start` to byte `stop`."""

    dialect: Dialect
    names: list[str] | None
    kinds: list[Kind]
    start: int
    stop: int
    decimal: str = "."
    quotes_mark_text: bool = False  # "7" is text and "" is not NULL, as COPY TO writes them
    table: UsualLine | None = None  # to judge comments by, where their mark is only a guess
    marked: frozenset[int] = frozenset()  # columns whose first cells are all marks such as NaN


def sniff(source: Input, job: Job) -> Shape:
    """Detects a text file's dialect, header, column kinds, decimal mark and range of rows."""
    size = _head_size(source)
    quote = "'" if re.match(rb"'[^'\"\n]*'[,;\t ]+'", source.read(0, 500)) else '"'
    dialect = Dialect("", quote, terminator=_terminator(source.read(0, size), job))
    dialect = replace(
        dialect, delimiter=job.options.delimiter or _delimiter(source, size, dialect, job)
    )
    cells = split(_first_block(source, dialect, size), dialect)
    whole = Head(cells, job.options.missing_values.words)
    if not whole.count:
        raise DataError(f"{source.name} is empty.")
    is_plain = job.options.layout == "table"
    preamble, stop = (0, whole.count) if is_plain else rows_of_table(whole, job.options.header)
    head = whole.part(preamble, stop)
    header, first = (plain_header if is_plain else header_and_body)(head, job.options.header)
    titles = None if header is None else titles_of(head, header, first, dialect)
    is_declared = bool(titles) and any(map(job.declared, titles or ()))
    if job.options.header is None and not is_declared and is_header_unclear(head, header, is_plain):
        taken = "a header" if header is not None else "a row" if is_plain else "a sample"
        line, other = cited(dialect.delimiter.join(head.cells.row(header or 0))), header is None
        job.note(
            LoadWarning(
                f"the line {line} taken as {taken} (else use header = {str(other).lower()})"
            )
        )
    if first == head.count:
        return Shape(dialect, titles, [Kind.TEXT] * len(titles or ()), source.size, source.size)
    table = replace(UsualLine.of(head, first, head.count), kinds=head.column_kinds(first))
    _note_skipped(
        source, whole, preamble + first, None if header is None else preamble + header, table, job
    )
    start = head.cells.position(first)
    end = end_of_rows(source, start, dialect, table, job)
    if end <= head.cells.position(head.count - 1):  # the footer has no say in the columns' kinds
        head = head.part(0, bisect_left(range(head.count), end, key=head.cells.position))
        table = replace(table, kinds=head.column_kinds(first))
    kinds = [Kind(kind) for kind in table.kinds.tolist()]
    if kinds[0] is not Kind.TEXT and not is_plain:
        dialect = replace(dialect, comment="#")
    decimal = job.options.decimal or _decimal(head, first, dialect, source)
    if "," in decimal and (pair := job.options.missing_values.comma_pair):
        raise DataError(
            f"{source.name} may have decimal commas, so '{pair}' in missing_values may be one "
            f"number or two. Write '{pair.replace(',', '.')}' for one, or "
            f"'{pair.replace(',', ', ')}' for two."
        )
    is_quoted_at_need = header is not None and not head.cells.quoted[head.span(header)].all()
    is_export = Kind.LIST in kinds or bool(matches(head.text[head.span(first)], NESTED_LIST).any())
    is_export |= _is_long_export(titles or [], head.cells.quoted[head.span(first)])
    if is_plain and titles and titles[0] == "id":
        body = slice(head.cells.offsets[first], None)
        is_export = bool(head.cells.quoted[body][head.kinds[body] == Kind.TEXT].all())
        is_export &= not head.cells.quoted[body][0]
    return Shape(
        dialect,
        titles,
        kinds,
        start,
        end,
        decimal,
        quotes_mark_text=is_quoted_at_need and is_export,
        table=table,
        marked=_marked_columns(head, first, table),
    )


def _note_skipped(
    source: Input, head: Head, first: int, header: int | None, table: UsualLine, job: Job
) -> None:
    """Notes the lines that are skipped above the data, and warns if one may be data."""
    if not (skipped := [row for row in range(first) if row != header]):
        return
    job.note(f"{counted(len(skipped), 'line')} above the data skipped")
    lines = judge(head, table)
    for row in skipped:
        is_words = not lines.fits[row] and head.filled[row] > 1
        if lines.may_be_data[row] and not (is_words and is_units(head, row)):
            job.note(doubt_about(source, head.cells.position(row)))
            break


def _marked_columns(head: Head, first: int, table: UsualLine) -> frozenset[int]:
    """Returns the columns whose first cells hold only marks for "missing", such as NaN."""
    body = slice(head.cells.offsets[first], None)
    columns = head.cells.columns[body][(head.cells.ends > head.cells.starts)[body]]
    return frozenset(columns[table.kinds[columns] == Kind.EMPTY].tolist())


def _is_long_export(titles: list[str], are_quoted: Array) -> bool:
    """Whether the titles and the first row's quotes are those of a long export by COPY TO.

    That quotes text, which stands between the id and the time, and nothing else.
    """
    clocks = [column for column, title in enumerate(titles) if title in ("time", "position")]
    return (
        titles[:1] == ["id"]
        and bool(clocks)
        and not (are_quoted[0] or are_quoted[clocks[-1] :].any())
    )


def _head_size(source: Input) -> int:
    """Returns how many bytes to examine at the file's start: about 400 lines, fewer if long."""
    size = _HEAD_BYTES
    while True:
        data = source.read(0, size)
        ends = np.flatnonzero(np.frombuffer(data, np.uint8) == (10 if b"\n" in data else 13))
        if len(ends) > _HEAD_LINES and data[: ends[_HEAD_LINES]].strip(b"\r\n\t ,;"):
            return int(ends[_HEAD_LINES]) + 1
        enough = len(ends) >= (12 if size < 2**22 else 2) and data.strip()
        if enough or len(data) < size or size >= MAX_LINE_BYTES:
            return size
        size *= 4


def _first_block(source: Input, dialect: Dialect, size: int) -> Block:
    """Returns the whole lines in about the first `size` bytes. Refuses a quote left open."""
    found = blocks(source, dialect, 0, source.size, size)
    block = next(found, Block(b"\n", 0, np.empty(0, np.int64)))
    if source.size < size:
        next(found, None)  # what is left over has an open quote, and this says so
    return block


def _terminator(data: bytes, job: Job) -> str:
    """Returns ";" if a semicolon ends most lines without parting cells, and otherwise "".

    Lines that are each one number, as `1,5;`, do not count.
    """
    if b";" not in data or job.options.delimiter == ";":
        return ""
    lines = data.splitlines()
    later = [line.rstrip() for line in lines[len(lines) // 2 :]]
    ended = [line.rstrip(b"; ") for line in later if line.endswith(b";")]
    parted = sum(b";" in line.rstrip(b"; ") for line in later)
    is_one_column = all(re.fullmatch(rb"[-+\d.]*,?\d*", line) for line in ended)
    is_usual = len(ended) > 10 * parted and 2 * len(ended) >= sum(map(bool, later))
    is_ended = is_usual and not is_one_column
    return ";" if is_ended and not any(map(_loses_last_cell, pairwise(lines))) else ""


def _loses_last_cell(lines: tuple[bytes, bytes]) -> bool:
    """Whether a line has a cell after its semicolon, and the next is alike but for that."""
    (left, _, right), (below, mark, rest) = (line.rstrip().partition(b";") for line in lines)
    is_alike = all(left.count(other) == below.count(other) for other in b",\t|")
    return bool(right and mark and is_alike and not right.endswith(b";") and not rest.strip(b"; "))


def _delimiter(source: Input, size: int, rest: Dialect, job: Job) -> str:
    """Returns the delimiter that parts most lines, and leaves most cells making sense."""
    data = source.read(0, size)
    best, best_share = "\t", -1.0
    for delimiter in "\t", ";", "|", ",", WHITESPACE:
        if delimiter.encode() not in data or delimiter == job.options.decimal:
            continue
        if delimiter == WHITESPACE and job.options.layout == "table" and best_share >= 0:
            continue  # its cells may all be text
        dialect = replace(rest, delimiter=delimiter)
        try:
            cells = split(_first_block(source, dialect, size), dialect)
        except DataError:
            if best_share < 0 and delimiter == ",":
                best = delimiter  # reading will report the fault
            continue
        share = _share_understood(cells, delimiter)
        if delimiter == "," and best_share <= 0 < share and _is_one_column(cells, source, job):
            return "\t"
        # Spaces occur inside cells too, so they must do clearly better than any other.
        better = max(0.9, (1 + best_share) / 2) if best_share > 0 else 0.0
        floor = better if delimiter == WHITESPACE else -1.0
        if share > max(best_share, floor):
            best, best_share = delimiter, share
    return best


def _share_understood(cells: Cells, delimiter: str) -> float:
    """Returns the share of cells in the later rows that are numbers or times.

    Lists give 1. Returns -1 if most of those rows are not parted at all.
    """
    later = len(cells.widths) // 2
    if not len(cells.widths) or (cells.widths[later:] > 1).mean() < 0.5:
        return -1.0
    first = int(cells.offsets[later])
    text = cells.text(np.arange(first, min(len(cells.starts), first + 2000)))
    kinds = kinds_of(text)
    if delimiter != WHITESPACE and (Kind.LIST in kinds or matches(text, NESTED_LIST).any()):
        return 1.0
    return float(np.isin(kinds, [Kind.NUMBER, Kind.TIME]).sum() / max(np.count_nonzero(kinds), 1))


def _is_one_column(cells: Cells, source: Input, job: Job) -> bool:
    """Whether lines such as 12,5 each hold one number. Raises DataError if that is unclear."""
    lines = cells.block.data.split()
    later = lines[len(lines) // 2 :]
    if job.options.decimal or job.options.layout == "rows" or job.expected_length == 2:
        return False
    if cells.widths.max() > 2 or not all(
        re.fullmatch(rb"-?[\d.]+(,\d+)?|-?\d+,\d{3}\.\d+", line) for line in later
    ):
        return False
    firsts, _ = parse_numbers(cells.text(cells.offsets[:-1]))
    is_number = ~np.isnan(firsts)
    first, firsts = int(np.argmax(is_number)), firsts[is_number]
    if lines[0].startswith(b",") or (
        _are_years_in_order(firsts) and cells.widths[first:].min() == 2
    ):
        return False
    has_preamble = first > 2 and Head(cells, ()).follows_a_blank(first)
    if not re.fullmatch(rb"[-\d.,]+", lines[0]) and not has_preamble:
        is_text = kinds_of(cells.text(cells.offsets[:-1])) == Kind.TEXT
        return bool(is_text.any() and (cells.widths[is_text] == 1).all())  # as its header says
    if cells.widths[first:].min() == 1:
        return True
    if len(firsts) < 8 or (np.diff(firsts) > 0).all() or any(b"." in line for line in later):
        return False
    if has_preamble and any(re.search(rb"^-0,|,0\d", line) for line in later):
        return True
    raise DataError(
        f"{source.name} has lines such as {cited(later[0].decode())}, which may be one number or "
        "two. Say which, with decimal = ',' or delimiter = ','."
    )


def _are_years_in_order(values: Array) -> bool:
    """Whether the values are four or more years that only rise, or only fall."""
    steps = np.diff(values)
    return (
        len(steps) > 2
        and are_years(values)
        and bool((steps >= 0).all() or (steps <= 0).all())
        and bool(steps.any())
    )


def _decimal(head: Head, first: int, dialect: Dialect, source: Input) -> str:
    """Returns the decimal mark of the numbers from row `first` on: ".", "," or EITHER_DECIMAL.

    Raises DataError if a comma may mark either decimals or thousands.
    """
    start = int(head.cells.offsets[first])
    cells = start + np.flatnonzero(head.kinds[start:] == Kind.NUMBER)
    text = head.text.take(arrow_of(cells))
    has_comma, has_point = matches(text, ","), matches(text, r"\.")
    if not has_comma.any():
        is_grouped = matches(text, r"\..*\.").any()
        undecided = dialect.delimiter == ";" and not has_point.any()
        return "," if is_grouped else EITHER_DECIMAL if undecided else "."
    as_groups = matches(text, r"^\D*[1-9]\d?\d?(,\d\d\d)+(\.\d*)?\D*$")
    commas = int((has_comma & ~as_groups).sum())
    points = int((has_point & ~matches(text, r"^\D*[1-9]\d?\d?(\.\d\d\d)+(,\d*)?\D*$")).sum())
    if commas or points or matches(text, ",.*,").any():
        return "," if commas > points else "."
    if dialect.delimiter in ",;":
        return "," if dialect.delimiter == ";" else "."
    cell = int(np.argmax(has_comma))
    line = line_number(source, head.cells.position(int(head.row_of[cells[cell]])))
    raise DataError(
        f"{source.name}, line {line}: the comma in {cited(text[cell].as_py())} may mark decimals "
        "or thousands. Say which, with decimal = ',' or decimal = '.'."
    )
