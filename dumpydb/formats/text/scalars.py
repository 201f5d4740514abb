"""The type of a scalar column that came as text, judged on all of its cells."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dumpydb.common.model import NO_TIME, ColumnType
from dumpydb.convert.arrow import arrow_of, unchunked
from dumpydb.formats.collection import Job
from dumpydb.formats.text.spellings import matches, parse_numbers, spells_missing
from dumpydb.formats.text.timestamps import (
    CLOCK_PATTERN,
    EITHER_ORDER_PATTERN,
    TIME_PATTERN,
    parse_times,
    timestamps_of,
)


def declared_type(name: str, job: Job) -> ColumnType | None:
    """The type of the target's column `name`, if it has one."""
    column = job.declared(name)
    return column.type if column else None


def from_text(cells: pa.ChunkedArray, decimal: str, job: Job) -> pa.ChunkedArray:
    """Returns a column of text as integers, reals, booleans or timestamps, if all its cells fit.

    Missing cells are then NULL. Any other column stays text.
    """
    if cells.null_count == len(cells):
        return pa.chunked_array([pa.nulls(len(cells))])
    if cells.nbytes >= 2**31:  # too long for one array, and for anything but text
        return cells
    text = unchunked(cells)
    is_present = ~spells_missing(text)
    present = pc.utf8_trim_whitespace(text.filter(arrow_of(is_present)))
    values = _converted(present, decimal, job) if len(present) else None
    if values is None:
        return cells
    if not is_present.all():
        values = values.take(pa.array(np.cumsum(is_present) - 1, mask=~is_present))
    return pa.chunked_array([values])


def _converted(text: pa.Array, decimal: str, job: Job) -> pa.Array | None:
    """Returns text as booleans, timestamps, integers or reals, or None if no type fits it all."""

    def all_match(pattern: str) -> bool:
        return bool(matches(text[:1], pattern).all() and matches(text, pattern).all())

    if all_match(r"(?i)^(true|false)$"):
        return pc.utf8_lower(text).cast(pa.bool_())
    if all_match(TIME_PATTERN):
        return None if all_match(CLOCK_PATTERN) else _timestamps(text, job.options.dayfirst)
    if len(parse_numbers(text[:1], decimal)[1]) or matches(text, r"^0\d").any():
        return None  # 007 is a code
    if all_match(r"^-?\d+$"):
        try:
            return text.cast(pa.int64())
        except pa.ArrowInvalid:  # too many digits for any type of number to keep
            return None
    values, bad = parse_numbers(text, decimal)
    return None if len(bad) else arrow_of(values)


def _timestamps(text: pa.Array, dayfirst: bool | None) -> pa.Array | None:
    """Returns text as timestamps, or None if a cell is invalid or day and month could swap.

    Kept as text, such a column loses nothing.
    """
    is_open = dayfirst is None and matches(text, EITHER_ORDER_PATTERN).any()
    readings = [parse_times(text, order) for order in ((True, False) if is_open else (dayfirst,))]
    valid = [micros for micros in readings if (micros != NO_TIME).all()]
    is_settled = len(valid) == 1 or (len(valid) == 2 and np.array_equal(valid[0], valid[1]))
    return timestamps_of(valid[0]) if is_settled else None
