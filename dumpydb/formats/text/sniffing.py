"""Reads the top of a delimited file to find its delimiter, decimal mark, header and first row."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dumpydb.errors import DataError
from dumpydb.formats.collection import Job, cited
from dumpydb.formats.file_options import WHITESPACE
from dumpydb.formats.inputs import Input
from dumpydb.formats.text import names
from dumpydb.formats.text.cells import (
    FAILED_CELL,
    MAX_LINE_BYTES,
    Block,
    Cells,
    Dialect,
    blocks,
    line_number,
    split,
)
from dumpydb.formats.text.spellings import (
    EITHER_DECIMAL,
    NESTED_LIST,
    Kind,
    is_among,
    kinds_of,
    majority,
    matches,
    parse_numbers,
    without_defusing,
)
from dumpydb.formats.values import arrow_of
from dumpydb.model import Array
from dumpydb.wording import counted

_HEAD_BYTES, _HEAD_LINES = 2**17, 400
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%µ/].*|-|units?|[kmun]?(s|m|g|v|a|w|wh|hz|pa|l|n)|sec|min|h|c|k|f|deg ?[cf]?"
    r"|bpm|rpm|psi|bar|hpa|ppm|db|usd|eur|utc|counts?|[ymdhs:. -]{3,}"
    r"|rn|(volt|amp|ampere|watt|degree|meter|metre|second)s?|celsius|percent",
    re.IGNORECASE,
)
_TOTAL = re.compile(
    r"((grand )?totals?|sum|summe|gesamt|average|mean|median|min|max|std):?", re.IGNORECASE
)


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


class _Head:
    """The first rows, each cell with its Kind."""

    def __init__(self, cells: Cells, missing_words: Sequence[str]) -> None:
        self.cells, self.count = cells, len(cells.widths)
        self.text = cells.text(np.arange(len(cells.starts)))
        self.kinds = kinds_of(self.text)
        self.kinds[is_among(self.text, missing_words)] = Kind.EMPTY
        self.row_of = np.repeat(np.arange(self.count), cells.widths)
        self.filled = self.per_row(cells.ends > cells.starts)

    def per_row(self, flags: Array) -> Array:
        return np.bincount(self.row_of[flags], minlength=self.count)

    def span(self, row: int) -> slice:
        return slice(self.cells.offsets[row], self.cells.offsets[row + 1])

    def column_kinds(self, first_row: int) -> Array:
        body = slice(self.cells.offsets[first_row], None)
        return majority(self.kinds[body], self.cells.columns[body], int(self.cells.widths.max()))


def sniff(source: Input, job: Job) -> Shape:
    size = _head_size(source)
    quote = "'" if re.match(rb"'[^'\"\n]*'[,;\t ]+'", source.read(0, 500)) else '"'
    dialect = Dialect(job.options.delimiter or _delimiter(source, size, quote, job), quote)
    cells = split(_first_block(source, dialect, size), dialect)
    head = _Head(cells, job.options.missing_values.words)
    if not head.count:
        raise DataError(f"{source.name} is empty.")
    header, first = _header_and_body(head, job.options.header)
    titles = None if header is None else _titles(head, header, first, dialect)
    if first == head.count:
        return Shape(dialect, titles, [Kind.TEXT] * len(titles or ()), source.size, source.size)
    if skipped := first - (header is not None):
        job.note(f"{counted(skipped, 'line')} above the data skipped")
    kinds = [Kind(kind) for kind in head.column_kinds(first).tolist()]
    if kinds[0] is not Kind.TEXT:
        dialect = replace(dialect, comment="#")
    start = head.cells.position(first)
    is_quoted_at_need = header is not None and not head.cells.quoted[head.span(header)].all()
    has_series = Kind.LIST in kinds or bool(matches(head.text[head.span(first)], NESTED_LIST).any())
    has_series |= _is_long_export(titles or [], head.cells.quoted[head.span(first)])
    return Shape(
        dialect,
        titles,
        kinds,
        start,
        _end_of_rows(source, start, dialect, kinds, job),
        job.options.decimal or _decimal(head, first, dialect, source),
        quotes_mark_text=is_quoted_at_need and has_series,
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


def _delimiter(source: Input, size: int, quote: str, job: Job) -> str:
    """The delimiter that parts most lines, and leaves the largest share of cells making sense."""
    data = source.read(0, size)
    best, best_share = "\t", -1.0
    for delimiter in "\t", ";", "|", ",", WHITESPACE:
        if delimiter.encode() not in data or delimiter == job.options.decimal:
            continue
        dialect = Dialect(delimiter, quote)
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
        floor = -1.0 if delimiter != WHITESPACE else 0.9 if best_share > 0 else 0.0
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
    if not re.fullmatch(rb"[-\d.,]+", lines[0]):  # a header tells how many columns there are
        is_text = kinds_of(cells.text(cells.offsets[:-1])) == Kind.TEXT
        return bool(is_text.any() and (cells.widths[is_text] == 1).all())
    if cells.widths.min() == 1:
        return True
    firsts, _ = parse_numbers(cells.text(cells.offsets[:-1]))
    if len(firsts) < 8 or (np.diff(firsts) > 0).all() or any(b"." in line for line in later):
        return False
    raise DataError(
        f"{source.name} has lines such as {cited(later[0].decode())}, which may be one number or "
        "two. Say which, with decimal = ',' or delimiter = ','."
    )


def _header_and_body(head: _Head, has_header: bool | None) -> tuple[int | None, int]:
    """The header's row, if there is one, and the first row of data."""
    first_cells = head.text.take(arrow_of(head.cells.offsets[:-1]))
    is_comment = matches(first_cells, "^[#%]") & ~matches(first_cells, f"^{FAILED_CELL}$")
    top = int(np.argmin(is_comment))
    if has_header is False:
        return None, top
    expected = head.column_kinds(head.count // 2)[head.cells.columns]
    is_checked = ~np.isin(expected, [Kind.EMPTY, Kind.TEXT]) & (head.kinds != Kind.EMPTY)
    fits = head.per_row(is_checked & (head.kinds == expected))
    misfits = head.per_row(is_checked & (head.kinds != expected))
    if not fits.any():
        return (
            (top, top + 1)
            if has_header or head.count == 1 or _is_titles(head, top)
            else (None, top)
        )
    is_clean = (fits > 0) & (misfits == 0)
    usual = int(np.median(head.filled[head.count // 2 :]))
    banners = np.flatnonzero((fits == 0) & (misfits > 0) & (head.filled >= max(usual, 2)))
    if len(banners) and (head.filled[: banners[0]][is_clean[: banners[0]]] < usual).all():
        is_clean[: banners[0]] = False  # such as "Rate,360" above the header
    first = int(np.argmax(is_clean if is_clean.any() else fits > 0))
    has_banner = bool((~is_comment[banners[banners < first]]).any())
    while first > 0 and not is_comment[first - 1]:
        if not has_banner and _is_numbered(head, first):
            break
        above = first - 1
        has_bad_cell = fits[above] >= max(misfits[above], 1) and 2 * head.filled[above] >= usual
        if not has_bad_cell and (head.kinds[head.span(above)] != Kind.EMPTY).any():
            break
        first = above
    if not has_banner and _is_numbered(head, first):
        return first, first + 1
    candidates = [row for row in range(first) if misfits[row] and 2 * head.filled[row] >= usual]
    if is_comment[:first].all():  # NumPy writes the header as the last comment
        is_whole = first > 0 and abs(head.filled[first - 1] - usual) <= 1
        candidates = (
            [first - 1] if is_whole and _is_commented_header(head, first - 1, usual) else []
        )
    if not candidates:
        return (first, first + 1) if has_header else (None, first)
    header = max(candidates, key=lambda row: _header_rank(head, row, usual))
    below = header + 1
    if below < head.count and set(head.cells.row(below)) == {"", "-"}:
        return header, below + 1  # a line of units, of which there are none
    while below < first and (is_comment[below] or _continues_header(head, below, misfits[below])):
        below += 1
    return header, below


def _is_titles(head: _Head, row: int) -> bool:
    return any(names.has_part(names.word_of(cell)) for cell in head.cells.row(row)[:200])


def _is_commented_header(head: _Head, row: int, usual: int) -> bool:
    return sum(bool(cell.lstrip("#% ")) for cell in head.cells.row(row)) == usual


def _header_rank(head: _Head, row: int, usual: int) -> tuple[int, bool, int, bool, int]:
    words = {names.word_of(cell) for cell in head.cells.row(row)[:200]} - {""}
    has_parts = _is_titles(head, row)
    return (
        min(int(head.filled[row]), usual),
        not _is_units(head, row),
        min(len(words), usual),
        has_parts,
        row,
    )


def _continues_header(head: _Head, row: int, misfits: int) -> bool:
    is_words = misfits > 1 and not any(cell[:1].isdigit() for cell in head.cells.row(row)[:200])
    return is_words or _is_units(head, row) or (misfits > 0 and _is_titles(head, row))


def _is_units(head: _Head, row: int) -> bool:
    cells = [cell for cell in head.cells.row(row)[:200] if cell]
    is_rule = all(not cell.strip("-=: ") for cell in cells)
    is_text = (head.kinds[head.span(row)] != Kind.TIME).all()
    return is_rule or bool(
        is_text and 2 * sum(bool(_UNIT.fullmatch(c)) for c in cells) > len(cells)
    )


def _is_numbered(head: _Head, row: int) -> bool:
    """Whether a row that looks like data is a header: `,0,1,2`, `country,1990,1991` or `0,1,2`."""
    if row + 1 >= head.count:
        return False
    span, below = head.span(row), head.span(row + 1)
    cells, kinds = head.cells.row(row), head.kinds[span]
    numbers, _ = parse_numbers(head.text[span].filter(arrow_of(kinds == Kind.NUMBER)))
    steps = np.diff(numbers)
    if not len(numbers) or not ((steps > 0).all() or (steps < 0).all()):
        return False
    is_counting = (steps == 1).all() and all(
        cell.isdigit() for cell, kind in zip(cells, kinds, strict=True) if kind == Kind.NUMBER
    )
    body = head.text[below.start :]
    shared = min(len(kinds), below.stop - below.start)
    differs = kinds[:shared] != head.kinds[below][:shared]
    if not cells[0] and differs[0] and ((is_counting and numbers[0] <= 1) or len(numbers) >= 4):
        return True
    for column in np.flatnonzero(kinds == Kind.TEXT)[:20]:
        is_odd = column < shared and differs[column]
        if names.has_part(names.word_of(cells[column])) and (is_odd or len(numbers) > 2):
            return True
        if is_odd and is_counting and (len(numbers) > 2 or numbers[0] == 0):
            return True
    values, _ = parse_numbers(body)
    next_row = values[: below.stop - below.start]
    if not is_counting or (
        len(numbers) > 1 and (np.diff(next_row[~np.isnan(next_row)]) == 1).all()
    ):
        return False
    fractions = matches(body, r"^[-+]?\d*[.,]\d")
    if len(numbers) < 3:  # pandas writes 0 as a name but 0.0 as a value, and all digits of a float
        known = values[~np.isnan(values)]
        is_far = len(known) > 3 and abs(known[0]) > 5 * np.abs(np.diff(known)).mean()
        is_by_pandas = len(numbers) == 2 or is_far or matches(body, r"\d{15}|\.\d*0$").any()
        return bool(numbers[0] == 0 and fractions.all() and is_by_pandas)
    if 1800 <= numbers[0] <= 2200:
        return True
    is_likely = numbers[0] == 0 or (numbers[0] == 1 and len(numbers) >= 8)
    return bool(is_likely and (fractions.any() or head.count - row > 5))


def _titles(head: _Head, header: int, first: int, dialect: Dialect) -> list[str] | None:
    titles = [
        title.strip() for title in without_defusing(pa.array(head.cells.row(header))).to_pylist()
    ]
    widths = head.cells.widths[first:]
    if titles[0].startswith(("#", "%")) and not head.cells.quoted[head.span(header)][0]:
        titles[0] = titles[0].lstrip("#% ")
        if (
            not titles[0]
            and dialect.delimiter == WHITESPACE
            and len(titles) > widths.max(initial=0)
        ):
            del titles[0]
    if len(widths) and (head.filled[first:] == len(titles) + 1).all():
        return ["", *titles]  # R leaves the row names without a title
    if dialect.delimiter == WHITESPACE and len(widths) and len(titles) > widths.max():
        line = head.cells.block.data[head.cells.position(header) :].splitlines()[0].decode()
        spaced = re.split(r"\s{2,}|\t", line.strip("#% \t"))  # titles with spaces inside
        if len(spaced) == widths.max() or not titles[-1][-1:].isdigit():
            return spaced if len(spaced) == widths.max() else None
    return titles


def _decimal(head: _Head, first: int, dialect: Dialect, source: Input) -> str:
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


def _end_of_rows(source: Input, start: int, dialect: Dialect, kinds: list[Kind], job: Job) -> int:
    """Where the rows stop: before the last lines of totals or of remarks."""
    position = max(start, source.size - 2**16)
    tail, skipped = source.read(position, 2**16), 0
    while Kind.LIST not in kinds and not (skipped and kinds[0] is Kind.TEXT):
        filled = tail.rstrip(b"\r\n\t ,;\x1a")
        line = max(filled.rfind(b"\n"), filled.rfind(b"\r")) + 1
        if not line or not _is_footer(filled[line:].decode(errors="replace"), dialect, kinds):
            break
        tail, skipped = tail[:line], skipped + 1
    if skipped:
        job.note(f"{counted(skipped, 'line')} of totals or remarks below the data skipped")
        return position + len(tail)
    return source.size - (source.read(source.size - 1, 1) == b"\x1a")  # the end mark of DOS


def _is_footer(line: str, dialect: Dialect, kinds: list[Kind]) -> bool:
    cells = [cell.strip('" ') for cell in line.split(dialect.delimiter.strip(" ") or None)]
    is_odd = kinds[0] is not Kind.TEXT or cells[1:2] == [""]
    if is_odd and _TOTAL.fullmatch(next(filter(None, cells), "")):
        return True
    is_alone = len(kinds) > 1 and len(cells) > 0 and not any(cells[1:])
    return is_alone and re.search(r"[^\W\d]{2}:? [^\W\d]{2}", cells[0]) is not None
