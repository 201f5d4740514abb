"""Which of the first rows of a text file name its columns, and where its data starts."""

from __future__ import annotations

import re
from itertools import accumulate

import numpy as np
import pyarrow as pa

from dumpydb.common.model import Array
from dumpydb.convert.arrow import arrow_of
from dumpydb.formats.file_options import WHITESPACE
from dumpydb.formats.text import names
from dumpydb.formats.text.cells import Dialect
from dumpydb.formats.text.data_lines import UsualLine, Verdicts, judge
from dumpydb.formats.text.head import Head
from dumpydb.formats.text.spellings import (
    Kind,
    matches,
    parse_numbers,
    without_defusing,
)
from dumpydb.formats.text.timestamps import are_years

_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%µμΩ²³/^].*|-|units?|[kmun]?(s|m|g|v|a|w|wh|hz|pa|l|n)|sec|min|h|c|k|f"
    r"|deg(rees?)?[ _]?([cft]|north|east)?|bpm|rpm|psi|m?bar|hpa|pp[mbt]|db[am]?|usd|eur"
    r"|utc|counts?"
    r"|[ymdhs:. -]{3,}|rn|ts|k?nm|cm|ft|in|nmi|mph|kts?|lbf?|lux|ohms?|mmhg|psu|ntu|sccm|pct|k?va"
    r"|(milli|micro|kilo)?(volt|amp|ampere|watt|meter|metre|second|newton|pascal|gram)s?"
    r"|(minute|hour|knot)s|celsius|fahrenheit|kelvin|hertz|percent",
    re.IGNORECASE,
)
# Numbers as pandas writes them: 0.0 for a value where a name is 0, and all the digits of a float.
_BY_PANDAS = r"\d{15}|\.\d*0$"
_ROWS_FOR_A_WHOLE = 8  # among fewer short decimals, it says nothing that none is a whole number


def first_of_data(head: Head, lines: Verdicts, usual: int, is_sure: Array, is_data: Array) -> int:
    """Returns the first row of data: the first that `is_sure`, or any data right above it.

    A header of numbers, such as 0,1,2, is not taken for data above it.
    """
    word_rows = _word_rows(head, lines, usual)
    is_sure = is_sure.copy()
    if len(word_rows) and (head.filled[: word_rows[0]][is_sure[: word_rows[0]]] < usual).all():
        is_sure[: word_rows[0]] = False  # such as "Rate,360" above the header
    first = int(np.argmax(is_sure if is_sure.any() else lines.fits > 0))
    while first > 0 and is_data[first - 1] and not head.is_comment[first - 1]:
        if _is_numbered_header(head, first, word_rows):
            break
        first -= 1
    return first


def _word_rows(head: Head, lines: Verdicts, usual: int) -> Array:
    """Returns the rows of words that are as wide as the table, and so may be its header."""
    is_words = (lines.fits == 0) & (lines.misfits > 0) & ~lines.is_data
    return np.flatnonzero(is_words & (head.filled >= max(usual, 2)))


def _is_numbered_header(head: Head, row: int, word_rows: Array) -> bool:
    """Whether `row` is a header of numbers, with no header of words above it."""
    return bool(head.is_comment[word_rows[word_rows < row]].all()) and is_numbered(head, row)


def header_and_body(head: Head, has_header: bool | None) -> tuple[int | None, int]:
    """Returns the header's row, or None if there is no header, and the first row of data."""
    is_comment, table = head.is_comment, UsualLine.of(head, 0, head.count)
    top = int(np.argmin(is_comment))
    if has_header is False:
        return None, top
    lines, usual = judge(head, table), table.usual
    fits, misfits = lines.fits, lines.misfits
    if not fits.any():
        return (
            (top, top + 1)
            if has_header or head.count == 1 or _is_titles(head, top)
            else (None, top)
        )
    first = first_of_data(head, lines, usual, lines.is_clean, lines.is_data)
    if _is_numbered_header(head, first, _word_rows(head, lines, usual)):
        return first, first + 1
    candidates = [row for row in range(first) if misfits[row] and 2 * head.filled[row] >= usual]
    if is_comment[:first].all():  # NumPy writes the header as the last comment
        is_whole = first > 0 and abs(head.filled[first - 1] - usual) <= 1
        candidates = (
            [first - 1] if is_whole and _is_commented_header(head, first - 1, usual) else []
        )
        if candidates and first > 1 and _is_commented_header(head, first - 2, usual):
            is_above_units = _share_of_units(head, first - 1) > _share_of_units(head, first - 2)
            candidates = [first - 2] if is_above_units else candidates
    if not candidates:
        return (first, first + 1) if has_header else (None, first)
    header = max(candidates, key=lambda row: _header_rank(head, row, usual))
    below = header + 1
    if below < head.count and set(head.cells.row(below)) == {"", "-"}:
        return header, below + 1  # a line of units, of which there are none
    while below < first and (
        is_comment[below] or _continues_header(head, below, misfits[below], usual)
    ):
        below += 1
    return header, below


def plain_header(head: Head, has_header: bool | None) -> tuple[int | None, int]:
    """Returns the header's row, or None, and the first row of data, for layout = 'table'.

    The lines of such a table may look like anything, and are all kept.
    """
    header, first = header_and_body(head, has_header)
    if has_header is False:
        return header, first
    lacks_first = head.kinds[head.cells.offsets[:-1]] == Kind.EMPTY
    is_full = head.filled + lacks_first >= np.median(head.filled[head.count // 2 :])
    is_full &= head.filled + lacks_first >= min(head.filled.max(), 2)
    top = int(np.argmax(is_full))
    is_words = np.isin(head.kinds[head.span(top)], [Kind.TEXT, Kind.EMPTY]).all()
    return (top, top + 1) if has_header or is_words or header == top else (None, 0)


def is_header_unclear(head: Head, header: int | None, is_plain: bool) -> bool:
    """Whether the first line may as well be names as data."""
    if not is_plain or head.count < 2:
        return _is_lone_zero(head)
    if header is None:  # as in `name,2020,2021`
        kinds, cells = head.kinds[head.span(0)], head.text[head.span(0)]
        is_name = (kinds == Kind.TEXT) | matches(cells, r"^\d*$")
        return bool(is_name.all() and Kind.TEXT in kinds) or _is_lone_zero(head)
    misfits = judge(head, UsualLine.of(head, header, head.count)).misfits[header]
    return not (misfits or _is_titles(head, header) or header + 1 == head.count)


def _is_titles(head: Head, row: int) -> bool:
    """Whether a row has a cell such as "time", "id" or "value", which names a column's role."""
    return any(names.has_role(names.word_of(cell)) for cell in head.cells.row(row)[:200])


def _is_commented_header(head: Head, row: int, usual: int) -> bool:
    """Whether a comment has as many words as the data has columns, and so may name them."""
    return sum(bool(cell.lstrip("#% ")) for cell in head.cells.row(row)) == usual


def _header_rank(head: Head, row: int, usual: int) -> tuple[int, bool, int, bool, float, int]:
    """Returns a sort key that is greatest for the row most likely to be the header."""
    words = {names.word_of(cell) for cell in head.cells.row(row)[:200]} - {""}
    has_parts = _is_titles(head, row)
    lacks_first = not head.cells.row(row)[0] and is_units(head, row + 1)
    return (
        min(int(head.filled[row]) + lacks_first, usual),
        not is_units(head, row),
        min(len(words) + lacks_first, usual),
        has_parts,
        -_share_of_units(head, row),
        row,
    )


def _continues_header(head: Head, row: int, misfits: int, usual: int) -> bool:
    """Whether a row below the header still belongs to it, as units or more titles do."""
    cells = head.cells.row(row)[: min(usual, 200)]
    is_words = misfits > 1 and not any(cell[:1].isdigit() for cell in cells)
    return is_words or is_units(head, row) or (misfits > 0 and _is_titles(head, row))


def _share_of_units(head: Head, row: int) -> float:
    """Returns the share of a row's filled cells that look like units, such as "kg" or "[s]"."""
    cells = [cell.lstrip("#") for cell in head.cells.row(row)[:200] if cell]
    return sum(bool(_UNIT.fullmatch(cell)) for cell in cells) / max(len(cells), 1)


def is_units(head: Head, row: int) -> bool:
    """Whether a row is mostly units of measure, or is a rule of dashes."""
    cells = [cell for cell in head.cells.row(row)[:200] if cell]
    is_rule = all(not cell.strip("-=: ") for cell in cells)
    is_text = (head.kinds[head.span(row)] != Kind.TIME).all()
    return is_rule or bool(is_text and _share_of_units(head, row) > 0.5)


def is_numbered(head: Head, row: int) -> bool:
    """Whether a row that looks like data is a header: `,0,1,2`, `country,1990,1991` or `0,1,2`."""
    if row + 1 >= head.count:
        return False
    span, below = head.span(row), head.span(row + 1)
    cells, kinds = head.cells.row(row), head.kinds[span]
    numbers, _ = parse_numbers(head.text[span].filter(arrow_of(kinds == Kind.NUMBER)))
    if _names_the_time(cells, head.kinds[below.start]) and len(set(numbers)) == len(cells) - 1:
        return True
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
        if names.has_role(names.word_of(cells[column])) and (is_odd or len(numbers) > 2):
            return True
        if is_odd and is_counting and (len(numbers) > 2 or numbers[0] == 0):
            return True
    values, _ = parse_numbers(body)
    next_row = values[: below.stop - below.start]
    if kinds[0] == Kind.TEXT and len(numbers) > 2 and are_years(numbers):
        known = next_row[~np.isnan(next_row)]
        if not len(known) or known.min() < 1000 or known.max() > 3000:
            return True
    if not is_counting or (
        len(numbers) > 1 and (np.diff(next_row[~np.isnan(next_row)]) == 1).all()
    ):
        return False
    fractions = matches(body, r"^[-+]?\d*[.,]\d")
    if len(numbers) < 3:  # pandas writes 0 as a name but 0.0 as a value, and all digits of a float
        known = values[~np.isnan(values)]
        is_far = len(known) > 3 and abs(known[0]) > 5 * np.abs(np.diff(known)).mean()
        is_by_pandas = len(numbers) == 2 or is_far or matches(body, _BY_PANDAS).any()
        if len(known) >= _ROWS_FOR_A_WHOLE and not matches(body, r"[.,]\d{5}").any():
            bends = np.abs(np.diff([0, *known], 2))
            is_smooth = max(bends[0], bends.mean()) < 0.5 * np.abs(np.diff(known)).mean()
            is_by_pandas |= not is_smooth  # or else 0 is where the curve comes from
        return bool(numbers[0] == 0 and fractions.all() and is_by_pandas)
    if 1800 <= numbers[0] <= 2200:
        return True
    is_likely = numbers[0] == 0 or (numbers[0] == 1 and len(numbers) >= 8)
    return bool(is_likely and (fractions.any() or head.count - row > 5))


def _names_the_time(cells: list[str], kind_below: int) -> bool:
    """Whether a row is a header of a time column's title, and then numeric codes.

    Such codes, as 7203 and 6758, may come in any order. `kind_below` is that of the cell below the
    first.
    """
    if not all(cell.isdigit() for cell in cells[1:200]) or len(cells) < 2:
        return False
    if kind_below == Kind.TIME:
        return not cells[0] or re.fullmatch(r"[^\W\d][\w ]*", cells[0]) is not None
    return kind_below == Kind.NUMBER and names.is_time(names.word_of(cells[0]))


def _is_lone_zero(head: Head) -> bool:
    """Whether a first line `0` may as well be pandas' name for a column as its first sample."""
    if head.count < 2 or head.cells.widths[0] > 1 or head.text[0].as_py() != "0":
        return False
    body = head.text[1:]
    return bool(matches(body, r"[.,]\d").all() and not matches(body, _BY_PANDAS).any())


def _own_or_left(left: str, own: str) -> str:
    """Returns a header cell, or the one to its left if it is empty, as in a merged cell."""
    return own or left


def _told_apart(titles: list[str], head: Head, header: int, first: int) -> list[str]:
    """Returns the titles, joined with the header's other lines if some would else repeat."""
    named = list(filter(None, titles))
    if len(set(named)) == len(named):
        return titles
    parts = [[title] for title in titles]
    for row in (*range(header - 1, max(header - 3, -1), -1), *range(header + 1, first)):
        cells = (head.cells.row(row) + [""] * len(titles))[: len(titles)]
        if cells[0] and not any(cells[1:]) and row > header:
            parts[0] = [cells[0]]  # pandas names the index on a line of its own
        elif any(cells[1:]) and len({*map(tuple, parts)}) < len(parts):
            if row < header:  # a merged cell stands above several columns
                cells = list(accumulate(cells, _own_or_left))
            for part, cell, title in zip(parts[1:], cells[1:], titles[1:], strict=True):
                if title and cell:
                    part.insert(0 if row < header else len(part), cell)
    joined = ["_".join(part) for part in parts]
    return joined if len(set(joined)) > len(set(titles)) else titles


def titles_of(head: Head, header: int, first: int, dialect: Dialect) -> list[str] | None:
    """Returns the column names in the `header` row, or None if they do not fit the data."""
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
    return _told_apart(titles, head, header, first)
