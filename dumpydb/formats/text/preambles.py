"""The lines of settings that instruments write above their data, and above its header."""

from __future__ import annotations

import re

import numpy as np

from dumpydb.common.model import Array
from dumpydb.formats.text import names
from dumpydb.formats.text.data_lines import UsualLine, Verdicts, judge
from dumpydb.formats.text.head import Head
from dumpydb.formats.text.headers import first_of_data, is_numbered, is_units
from dumpydb.formats.text.spellings import Kind

_UNNAMED_WEIGHT = 10  # a line that starts with a name is far more likely to be a setting
_MOST_BARE_LINES = 4  # of numbers without a name, in a preamble
_NAME_AND_VALUE = re.compile(r"[^,:=]+(,|: | ?=)")


def rows_of_table(head: Head, has_header: bool | None) -> tuple[int, int]:
    """Returns the first row of the table, header included, and the row after its last.

    Settings may lie above the table, and a legend below.
    """
    values = head.per_row(np.isin(head.kinds, [Kind.NUMBER, Kind.TIME, Kind.LIST]))
    if not values.any():
        return 0, head.count
    starts, stops = (
        np.flatnonzero(np.diff(values > 0, prepend=False, append=False)).reshape(-1, 2).T
    )
    weights = np.add.reduceat(np.where(head.is_named, 1, _UNNAMED_WEIGHT) * values, starts)
    heaviest = len(starts) - 1 - int(np.argmax(weights[::-1]))
    start, stop = int(starts[heaviest]), int(stops[heaviest])
    has_legend = stop == stops[-1] < head.count and head.follows_a_blank(stop)
    table = UsualLine.of(head, start, stop)
    top = 0 if has_header and head.filled[0] == table.usual else _preamble(head, start, table)
    if (~head.is_named & (values > 1))[:top].sum() > _MOST_BARE_LINES:
        top = 0  # another table, which must not vanish
    return top, stop if has_legend and stop - start > 1 else head.count


def _preamble(head: Head, start: int, table: UsualLine) -> int:
    """Returns how many rows of settings lie above the table and its header.

    The data's longest run of rows is from `start`. No row that is counted looks like a line of
    data, so a bad line never hides the good ones above it.
    """
    lines, usual = judge(head, table), table.usual
    is_sure = lines.is_clean & (2 * head.filled > usual)
    if table.kinds[0] == Kind.EMPTY:
        is_sure[:start] &= ~head.is_named[:start] | (head.filled[:start] > usual + 1)
    # A whole series beside a name is no setting, even where the later names are numbers.
    is_sure |= (
        head.per_row((head.kinds == Kind.LIST) & (table.kinds[head.cells.columns] == Kind.LIST)) > 0
    )
    first = first_of_data(head, lines, usual, is_sure, lines.is_data & ~lines.is_setting)
    if not first or head.is_comment[first - 1]:
        return 0
    if lines.fits[first - 1] or (head.is_named[first - 1] and not lines.misfits[first - 1]):
        return _above_settings(head, first, table, lines)
    return _above_words(head, first, usual, lines.fits) if first > 1 else 0


def _names_a_clock(head: Head, row: int) -> bool:
    """Whether a row's first cell is the title of a time or a counter."""
    word = names.word_of(head.cells.row(row)[0])
    return names.is_time(word) or names.is_counter(word)


def _above_settings(head: Head, first: int, table: UsualLine, lines: Verdicts) -> int:
    """Returns how many rows to skip, where the data starts right below a line like `Gain,200`.

    Returns 0 if such lines are rather odd data below a header. `first` is the first row of data.
    """
    fits, is_wide = lines.fits, 2 * head.filled[:first] > table.usual
    # Among named rows, only a narrow line that is set apart can be told from data.
    is_apart = head.follows_a_blank(first)
    is_odd = (first > 1 and table.kinds[0] != Kind.TEXT) or (is_apart and not is_wide.any())
    if not (is_odd and head.is_named[:first].all()):
        return 0
    for row in np.flatnonzero(fits[:first] == 0).tolist():
        is_header = head.filled[row] >= table.usual > 2 and lines.may_be_data[row + 1 : first].all()
        is_header &= not head.follows_a_blank(row + 1) and (table.may_have_keys or not is_apart)
        if is_header or _names_a_clock(head, row):
            return 0
    if is_apart:
        return first
    if _names_a_clock(head, first - 1) or (
        head.filled[first - 1] > 3 and is_numbered(head, first - 1)
    ):
        return first - 1
    below_words = not fits[first - 2] and head.filled[first - 2] >= head.filled[first]
    return 0 if below_words and first == 2 else first


def _above_words(head: Head, first: int, usual: int, fits: Array) -> int:
    """Returns how many rows to skip, where the data starts at `first`, below a line of words.

    That line is the data's header, or else the last of the settings.
    """
    last = head.cells.row(first - 1)
    if usual == 1 and (_NAME_AND_VALUE.match(last[0]) or head.filled[first - 1] > 1):
        return first
    if usual == 2 and fits[: first - 1].any() and not _names_a_clock(head, first - 1):
        is_unit = names.word_of(last[0]).endswith(("unit", "units"))
        if (is_unit and fits[first - 2]) or head.follows_a_blank(first):
            return first
    top, names_above = first - 1, not is_units(head, first - 1)
    # Settings are as wide as a narrow table, so there only the nearest lines can be its header.
    while (
        top > 0 and not head.follows_a_blank(top) and (usual > 2 or first - top < 3 - names_above)
    ):
        if fits[top - 1] and names_above:
            break
        top -= 1
        names_above |= not is_units(head, top)
    has_header = names_above and (2 * head.filled[top:first] > usual).any()
    return top if has_header else 0
