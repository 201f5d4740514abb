"""Tells columns that count or keep time from those that measure, by how their values move."""

from __future__ import annotations

import numpy as np

from dumpydb.common.model import Array
from dumpydb.formats.infer import label_columns

_MOSTLY = 0.7  # of the steps; the others are restarts, and lines that were lost
_EVEN_STEPS = 4  # so many steps are seldom all equal by chance
_UNEVEN_STEPS = 20  # so many steps seldom all rise by chance
_LEADING = 7  # columns searched for a counter: a station, and a date and clock in six parts


def keeps_count(values: Array) -> bool:
    """Whether the values move as a counter does: by one step, but for pauses and restarts."""
    steps = np.diff(values)
    moves = steps[steps != 0]
    if not len(moves) or np.isnan(moves).any():
        return False
    step = np.sort(moves)[len(moves) // 2]
    is_steady = len(moves) == len(steps) and len(steps) >= _UNEVEN_STEPS  # a clock that jitters
    is_usual = np.abs(moves - step) <= abs(step) * (0.5 if is_steady else 0.02)
    wanders = np.abs(moves + step) <= abs(step) * 0.5
    if len(moves) < len(steps) and not label_columns.is_whole(values):
        return bool(is_usual.all())
    return bool(is_usual.mean() >= _MOSTLY and not wanders.any())


def steps_down_and_across(block: Array) -> tuple[float, float]:
    """Returns the mean absolute step down the columns, and that along the rows."""

    def usual(axis: int) -> float:
        """Returns the mean absolute difference between neighbouring cells along `axis`."""
        steps = np.abs(np.diff(block, axis=axis))
        known = steps[np.isfinite(steps)]
        return float(known.mean()) if len(known) else np.nan

    return usual(0), usual(1)


def counting_column(block: Array) -> int | None:
    """Returns the column that rises while those before it stand still, or None.

    In a log without a header, a unit's cycle does so, and the last part of a date. `block` holds
    the first lines, with codes for text.
    """
    groups = np.zeros(len(block), np.int64)
    for column in range(1, min(block.shape[1] - 1, _LEADING)):
        before = block[:, column - 1]
        if np.isnan(before).any() or not label_columns.is_whole(before):
            return None
        codes = np.unique(before, return_inverse=True)[1]
        groups = np.unique(groups * len(block) + codes, return_inverse=True)[1]
        order = np.argsort(groups, kind="stable")
        is_within = np.diff(groups[order]) == 0
        if is_within.sum() < max(_EVEN_STEPS, len(block) / 2):
            return None
        if _rises(np.diff(block[order, column])[is_within]):
            rest = block[:, column + 1 :]
            if _rises(np.diff(rest[order, -1])[is_within]) and rest.shape[1] > 2:
                return None  # rows that each lie above the one before
            down, across = steps_down_and_across(rest)
            return column if rest.shape[1] < label_columns.NEIGHBOURS or down < across else None
    return None


def _rises(steps: Array) -> bool:
    """Whether nearly all the steps are positive, and too even or too many for that to be chance."""
    is_even = (steps == np.median(steps)).mean() >= _MOSTLY
    return bool((steps > 0).mean() >= 0.9 and (is_even or len(steps) >= _UNEVEN_STEPS))


def time_parts(block: Array, counter: int) -> range:
    """Returns the columns that tell the time with `counter`: a date in parts, or it alone."""

    def within(column: int, low: int, high: int) -> bool:
        """Whether a column holds whole numbers from `low` to `high`."""
        values = block[:, column]
        return label_columns.is_whole(values) and bool(low <= values.min() <= values.max() <= high)

    def starts_date(column: int) -> bool:
        """Whether a column looks like the first part of a date."""
        if within(column, 1800, 2200) or within(column, 1800_01_01, 2200_12_31):
            return True
        if column + 3 >= block.shape[1] or not within(column, 0, 99):
            return False
        if within(column, 1, 31) and within(column + 1, 1, 31) and within(column + 2, 1800, 2200):
            return True
        has_month_and_day = within(column + 1, 1, 12) and within(column + 2, 1, 31)
        return has_month_and_day and counter - column >= (2 if within(column, 13, 99) else 3)

    start = next(filter(starts_date, range(counter)), counter)
    stop = counter + 1
    while start < counter and stop < min(start + 5, block.shape[1] - 1):
        is_part = within(stop, 0, 59) or within(stop, 1800, 2200)
        if not is_part or np.ptp(block[:, stop]) or len(block) < _UNEVEN_STEPS:
            break
        stop += 1  # such as the minute of an hourly log
    return range(start, stop)
