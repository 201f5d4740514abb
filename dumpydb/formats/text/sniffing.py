"""Reads the top of a delimited file to find its delimiter, decimal mark, header and first row."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np

from dumpydb.errors import DataError, Doubt
from dumpydb.formats.collection import Job, cited
from dumpydb.formats.file_options import WHITESPACE
from dumpydb.formats.inputs import Input
from dumpydb.formats.text.cells import (
    MAX_LINE_BYTES,
    Block,
    Cells,
    Dialect,
    blocks,
    line_number,
    split,
)
from dumpydb.formats.text.footers import end_of_rows
from dumpydb.formats.text.head import Head
from dumpydb.formats.text.headers import header_and_body, is_lone_zero, plain_header, titles_of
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
from dumpydb.formats.values import arrow_of
from dumpydb.model import Array
from dumpydb.wording import counted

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


def sniff(source: Input, job: Job) -> Shape:
    size = _head_size(source)
    quote = "'" if re.match(rb"'[^'\"\n]*'[,;\t ]+'", source.read(0, 500)) else '"'
    dialect = Dialect("", quote, terminator=_terminator(source.read(0, size), job))
    dialect = replace(
        dialect, delimiter=job.options.delimiter or _delimiter(source, size, dialect, job)
    )
    cells = split(_first_block(source, dialect, size), dialect)
    head = Head(cells, job.options.missing_values.words)
    if not head.count:
        raise DataError(f"{source.name} is empty.")
    is_plain = job.options.layout == "table"
    preamble, stop = (0, head.count) if is_plain else rows_of_table(head)
    head = head.part(preamble, stop)
    header, first = (plain_header if is_plain else header_and_body)(head, job.options.header)
    titles = None if header is None else titles_of(head, header, first, dialect)
    if job.options.header is None and is_lone_zero(head):
        taken, other = ("a sample", "true") if header is None else ("a header", "false")
        job.note(Doubt(f"the first line, 0, taken as {taken} (else use header = {other})"))
    if first == head.count:
        return Shape(dialect, titles, [Kind.TEXT] * len(titles or ()), source.size, source.size)
    if skipped := preamble + first - (header is not None):
        job.note(f"{counted(skipped, 'line')} above the data skipped")
    kinds = [Kind(kind) for kind in head.column_kinds(first).tolist()]
    if kinds[0] is not Kind.TEXT:
        dialect = replace(dialect, comment="#")
    start = head.cells.position(first)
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
        end_of_rows(source, start, dialect, kinds, job),
        job.options.decimal or _decimal(head, first, dialect, source),
        quotes_mark_text=is_quoted_at_need and is_export,
    )


def _is_long_export(titles: list[str], are_quoted: Array) -> bool:
    """COPY TO quotes text, which stands between the id and the time, and nothing else."""
    clocks = [column for column, title in enumerate(titles) if title in ("time", "position")]
    return (
        titles[:1] == ["id"]
        and bool(clocks)
        and not (are_quoted[0] or are_quoted[clocks[-1] :].any())
    )


def _head_size(source: Input) -> int:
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
    found = blocks(source, dialect, 0, source.size, size)
    block = next(found, Block(b"\n", 0, np.empty(0, np.int64)))
    if source.size < size:
        next(found, None)  # what is left over has an open quote, and this says so
    return block


def _terminator(data: bytes, job: Job) -> str:
    """A semicolon that ends most lines and parts no cells, unless each is one number, as `1,5;`."""
    if b";" not in data or job.options.delimiter == ";":
        return ""
    lines = data.splitlines()
    later = [line.rstrip() for line in lines[len(lines) // 2 :]]
    ended = [line.rstrip(b"; ") for line in later if line.endswith(b";")]
    parted = sum(b";" in line.rstrip(b"; ") for line in later)
    is_one_column = all(re.fullmatch(rb"[-+\d.]*,?\d*", line) for line in ended)
    is_usual = len(ended) > 10 * parted and 2 * len(ended) >= sum(map(bool, later))
    return ";" if is_usual and not is_one_column else ""


def _delimiter(source: Input, size: int, rest: Dialect, job: Job) -> str:
    """The delimiter that parts most lines, and leaves the largest share of cells making sense."""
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
    """Of the cells in the later rows; -1 if most of those rows are not parted at all."""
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
    """Whether lines such as 12,5 each hold one number."""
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
    steps = np.diff(values)
    return (
        len(steps) > 2
        and are_years(values)
        and bool((steps >= 0).all() or (steps <= 0).all())
        and bool(steps.any())
    )


def _decimal(head: Head, first: int, dialect: Dialect, source: Input) -> str:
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
