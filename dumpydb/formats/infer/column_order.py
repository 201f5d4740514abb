"""Finds the direction of columns that are named by years or dates."""

from __future__ import annotations

import enum
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from dumpydb.common.model import NO_TIME
from dumpydb.formats.text.names import Run
from dumpydb.formats.text.timestamps import parse_times


class TimeDirection(enum.Enum):
    """Which way time runs along columns that are named by years or dates."""

    NONE = enum.auto()  # the names are no times, or are in neither order
    OLDEST_FIRST = enum.auto()
    NEWEST_FIRST = enum.auto()


def direction_of(run: Run, titles: Sequence[str]) -> TimeDirection:
    """Returns which way time runs along the columns of `run`, by the `titles` of all columns."""
    if run.stem == "time" and titles:
        times = parse_times(pa.array([titles[column].strip() for column in run.columns]))
        if (times == NO_TIME).any():
            return TimeDirection.NONE
    elif run.are_years:
        times = np.array(run.numbers)
    else:
        return TimeDirection.NONE
    steps = np.diff(times)
    if (steps < 0).all():
        return TimeDirection.NEWEST_FIRST
    return TimeDirection.OLDEST_FIRST if (steps > 0).all() else TimeDirection.NONE
