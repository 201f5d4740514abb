"""The one rule for whether a line is data, be it above the table, below it or in a comment."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dumpydb.common.model import Array
from dumpydb.formats.inputs import Input
from dumpydb.formats.notes import LoadWarning
from dumpydb.formats.text.cells import line_number
from dumpydb.formats.text.head import Head
from dumpydb.formats.text.spellings import Kind, matches


@dataclass(frozen=True)
class UsualLine:
    """What a line of data looks like."""

    kinds: Array  # of each column
    usual: int  # filled cells
    may_have_keys: bool  # in its first column, as times and fractions are none

    @classmethod
    def of(cls, head: Head, start: int, stop: int) -> UsualLine:
        """Returns what a line of data looks like, by the later half of these rows."""
        middle = (start + stop) // 2
        kinds, usual = head.column_kinds(middle), int(np.median(head.filled[middle:stop]))
        are_codes = (
            kinds[0] == Kind.NUMBER and not matches(head.first_cells[middle:stop], "[.,]").any()
        )
        return cls(kinds, usual, bool(are_codes or kinds[0] == Kind.TEXT))


@dataclass(frozen=True)
class Verdicts:
    """For each row of a Head, how well it suits a UsualLine."""

    fits: Array  # cells that hold the number, time or list that their column does
    misfits: Array  # cells that hold something else there
    has_time: Array  # where the table has one
    is_clean: Array  # some cells fit, and none does not
    is_data: Array  # as much speaks for it as against it
    is_setting: Array  # starts with a name, and too little says that this is a key
    may_be_data: Array  # so that skipping it deserves a warning


def judge(head: Head, table: UsualLine) -> Verdicts:
    """Compares each row of `head` with the usual line, and returns how much it looks like data."""
    cells, firsts = head.cells, head.cells.offsets[:-1]
    wanted = np.append(table.kinds, Kind.EMPTY)[np.minimum(cells.columns, len(table.kinds))]
    is_empty, is_valued = head.kinds == Kind.EMPTY, ~np.isin(wanted, [Kind.EMPTY, Kind.TEXT])
    is_fit = is_valued & (head.kinds == wanted)
    fits, misfits = head.per_row(is_fit), head.per_row(is_valued & ~is_fit & ~is_empty)
    marks = head.per_row(is_valued & is_empty & (cells.ends > cells.starts))
    has_time = head.per_row(is_fit & (wanted == Kind.TIME)) > 0
    is_full = cells.widths >= table.usual

    # A name that recurs is a key, even in a column whose other keys are numbers.
    is_key = head.is_named & head.first_recurs & is_full & (cells.widths > 1)
    against = misfits - (is_key & is_valued[firsts])
    is_sound = (against == 0) & ((fits > 0) | (is_full & (marks > head.is_named)) | is_key)
    has_bad_cell = (fits > 0) & (fits + marks >= against) & (2 * head.filled >= table.usual)
    is_data = is_sound | has_bad_cell | (head.per_row(~is_empty) == 0)

    has_one_value = (fits == 1) & (marks == 0) & ~has_time
    starts_well = is_fit[firsts] | (head.is_named & (wanted[firsts] == Kind.TEXT))
    is_keyed = (fits > 0) & (misfits == head.is_named)
    return Verdicts(
        fits,
        misfits,
        has_time,
        is_clean=(fits > 0) & (misfits == 0),
        is_data=is_data,
        is_setting=head.is_named & ~is_key & (has_one_value | (not table.may_have_keys)),
        may_be_data=is_data | is_keyed | (is_full & starts_well),
    )


def doubt_about(source: Input, position: int) -> LoadWarning:
    """Returns the warning that the line at byte `position` was skipped but may be data."""
    return LoadWarning(f"line {line_number(source, position)} skipped, though it may be data")
