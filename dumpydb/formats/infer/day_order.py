"""Whether dates such as 01/02/2024 have the day or the month first."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from dumpydb.common.model import NO_TIME, Array
from dumpydb.convert.arrow import unchunked
from dumpydb.errors import DataError
from dumpydb.formats.collection import Job, cited
from dumpydb.formats.notes import LoadWarning
from dumpydb.formats.text.spellings import matches
from dumpydb.formats.text.timestamps import EITHER_ORDER_PATTERN, TIME_WEIGHT, parse_times

_STORED_ROWS = 1000  # enough to tell how far a table has got


def is_day_first(dates: pa.ChunkedArray, place: Callable[[int], str], job: Job) -> bool | None:
    """Returns whether dates such as 01/02/2024 have the day first; None if none is so written.

    Unless the option `dayfirst` says, the order is the one under which more dates are valid, or
    they are more evenly spaced, or they follow the stored ones. If the choice stays open and
    changes the order of the rows, DataError asks for the option.
    """
    head = unchunked(dates[:10_000])
    if job.options.dayfirst is not None or not matches(head, EITHER_ORDER_PATTERN).any():
        return job.options.dayfirst
    for rows in job.scratch.slices(len(dates), TIME_WEIGHT):
        cells = unchunked(dates[rows])
        by_day, by_month = ((parse_times(cells, d) == NO_TIME).sum() for d in (True, False))
        if by_day != by_month:
            return bool(by_day < by_month)
    if matches(head, r"^\s*\d+\.").any():
        return True  # nobody writes the month first with points
    by_day, by_month = parse_times(head, True), parse_times(head, False)
    day_spread, month_spread = _unevenness(by_day), _unevenness(by_month)
    if max(day_spread, month_spread) > 2 * min(day_spread, month_spread):
        return day_spread < month_spread
    if not np.array_equal(np.argsort(by_day, kind="stable"), np.argsort(by_month, kind="stable")):
        row = int(np.argmax(by_day != by_month))
        raise DataError(
            f"{place(row)}: {cited(head[row].as_py())} may have the day or the month "
            "first. Say which, with dayfirst = true or dayfirst = false."
        )
    if np.array_equal(by_day, by_month):
        return False
    dayfirst = bool(np.ptp(by_day) < np.ptp(by_month))  # consecutive days, rather than months
    if (due := _next_time(job)) is not None and by_day.min() != by_month.min():
        dayfirst = abs(int(by_day.min()) - due) < abs(int(by_month.min()) - due)
    first = "day" if dayfirst else "month"
    job.note(LoadWarning(f"dates taken as {first} first (the option dayfirst overrides this)"))
    return dayfirst


def _unevenness(micros: Array) -> float:
    """Returns the longest interval between distinct times, divided by the shortest."""
    steps = np.diff(np.unique(micros))
    return float(steps.max() / steps.min()) if len(steps) else 1.0


def _next_time(job: Job) -> int | None:
    """Returns the time at which an append is expected to start, or None if unknown.

    That is one step after the end of the stored row that ends last.
    """
    stored = job.stored
    if not (job.options.append and stored and stored.live_rows and stored.has_times):
        return None
    stamps = stored.timestamps(stored.rows()[-_STORED_ROWS:])
    series = np.arange(len(stamps.lengths))
    before, last = (stamps.at(series, np.maximum(stamps.lengths - back, 0)) for back in (2, 1))
    row = int(last.argmax())
    return None if last[row] == NO_TIME else int(2 * last[row] - before[row])
