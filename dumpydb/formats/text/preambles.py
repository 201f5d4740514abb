"""The lines of settings that instruments write above their data, and above its header."""

from __future__ import annotations

import re

import numpy as np

from dumpydb.formats.text import names
from dumpydb.formats.text.head import Head
from dumpydb.formats.text.headers import is_numbered, is_units
from dumpydb.formats.text.spellings import Kind
from dumpydb.model import Array

_UNNAMED_WEIGHT = 10  # a line that starts with a name is far more likely to be a setting
_MOST_BARE_LINES = 4  # of numbers without a name, in a preamble
_MOST_SETTINGS_A_LINE = 8
_NAME_AND_VALUE = re.compile(r"[^,:=]+(,|: | ?=)")


def rows_of_table(head: Head) -> tuple[int, int]:
    """Where the header and the data start and stop, among settings above and a legend below."""
    values = head.per_row(np.isin(head.kinds, [Kind.NUMBER, Kind.TIME, Kind.LIST]))
    if not values.any():
        return 0, head.count
    is_named = head.kinds[head.cells.offsets[:-1]] == Kind.TEXT
    starts, stops = (
        np.flatnonzero(np.diff(values > 0, prepend=False, append=False)).reshape(-1, 2).T
    )
    weights = np.add.reduceat(np.where(is_named, 1, _UNNAMED_WEIGHT) * values, starts)
    heaviest = len(starts) - 1 - int(np.argmax(weights[::-1]))
    start, stop = int(starts[heaviest]), int(stops[heaviest])
    has_legend = stop == stops[-1] < head.count and head.follows_a_blank(stop)
    top = _preamble(head, start, stop, is_named)
    if (~is_named & (values > 1))[:top].sum() > _MOST_BARE_LINES:
        top = 0  # another table, which must not vanish
    return top, stop if has_legend and stop - start > 1 else head.count


def _preamble(head: Head, start: int, stop: int, is_named: Array) -> int:
    """How many rows lie above the header of the data, whose rows include `start` to `stop`.

    None of them looks like a line of the data, so a bad line never hides the good ones above it.
    """
    middle = (start + stop) // 2
    expected, usual = head.column_kinds(middle), int(np.median(head.filled[middle:stop]))
    fits, misfits = head.agreement(expected)
    is_data = (fits > 0) & (misfits == 0) & (2 * head.filled > usual)
    if expected[0] == Kind.EMPTY:
        is_data[:start] &= ~is_named[:start] | (head.filled[:start] > usual + 1)
    # A whole series beside a name is no setting, even where the later names are numbers.
    holds_series = (
        head.per_row((head.kinds == Kind.LIST) & (expected[head.cells.columns] == Kind.LIST)) > 0
    )
    first = int(np.argmax(is_data | holds_series))
    if usual > _MOST_SETTINGS_A_LINE and first > 1 and (fits[1:first] >= usual - 1).all():
        return 0
    if first < 2 or head.cells.row(first - 1)[0].startswith(("#", "%")):
        return 0
    if fits[first - 1] or (is_named[first - 1] and not misfits[first - 1]):
        is_setting = is_named & (expected[0] != Kind.TEXT)
        return _above_settings(head, first, is_setting, fits)
    return _above_words(head, first, usual, fits)


def _names_a_clock(head: Head, row: int) -> bool:
    word = names.word_of(head.cells.row(row)[0])
    return names.is_time(word) or names.is_counter(word)


def _above_settings(head: Head, first: int, is_setting: Array, fits: Array) -> int:
    """For data right below a line such as `Gain,200`, unless that is bad data below a header."""
    if not is_setting[:first].all():
        return 0
    if any(_names_a_clock(head, row) and not fits[row] for row in range(first)):
        return 0
    if head.follows_a_blank(first):
        return first
    if _names_a_clock(head, first - 1) or (
        head.filled[first - 1] > 3 and is_numbered(head, first - 1)
    ):
        return first - 1
    below_words = not fits[first - 2] and head.filled[first - 2] >= head.filled[first]
    return 0 if below_words and first == 2 else first


def _above_words(head: Head, first: int, usual: int, fits: Array) -> int:
    """For data below a line of words, which is its header or else the last of the settings."""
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
