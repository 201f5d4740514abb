"""Logs in local time, whose clock goes back an hour each autumn."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from dumpydb.common.model import NO_TIME, Array, Ragged
from dumpydb.errors import DataError
from dumpydb.formats.collection import Job, Place
from dumpydb.formats.notes import LoadWarning
from dumpydb.formats.scratch import Scratch
from dumpydb.times.durations import DAY, HOUR, moment_text
from dumpydb.times.zones import Zone

CLOCK_HELD = LoadWarning(
    "the clock goes back an hour, so the samples keep their order and the repeated hour has the "
    "last time before it (the option zone gives each its true time)"
)
_NEIGHBOURS = 4  # steps on either side of a repeated hour, to tell the usual one


def localized(times: Ragged, zone: Zone, place: Place, job: Job) -> Array:
    """Returns local times, which are in the order in which they were logged, as UTC."""
    local, utc = times.values, job.scratch.empty(len(times.values), np.int64)
    repeated = [np.empty(0, np.int64)]
    for part in job.scratch.slices(len(local), 8):
        is_known = local[part] != NO_TIME
        readings = zone.to_utc(np.where(is_known, local[part], local[part].max(initial=0)))
        # A date stands for the start of its day, even where that day has no midnight.
        if (is_skipped := is_known & ~readings.exists & (local[part] % DAY != 0)).any():
            wrong = part.start + int(is_skipped.argmax())
            row = int(times.offsets.searchsorted(wrong, "right")) - 1
            raise DataError(
                f"{place(row, wrong - int(times.offsets[row]))}: there was no "
                f"{moment_text(local[wrong])} in {zone}, as the clocks were put forward. If this "
                "clock is never changed, give its offset as the zone, as in zone = '+01:00'."
            )
        utc[part] = np.where(is_known, readings.earlier, NO_TIME)
        repeated.append(part.start + np.flatnonzero(is_known & (readings.later > readings.earlier)))
    at = np.concatenate(repeated)
    series = times.offsets.searchsorted(at, "right") - 1
    breaks = (np.diff(at) > 1) | (np.diff(series) > 0) | (np.abs(np.diff(local[at])) > DAY)
    for run in np.split(at, np.flatnonzero(breaks) + 1) if len(at) else ():
        own = times.offsets.searchsorted(run[0], "right")
        later = zone.to_utc(local[run]).later
        low = max(run[0] - _NEIGHBOURS, times.offsets[own - 1])
        around = local[low : min(run[-1] + 1 + _NEIGHBOURS, times.offsets[own])]
        inside = range(run[0] - low, run[-1] + 1 - low)
        second = _second_pass(around, inside, int(later[0] - utc[run[0]]), job) - inside.start
        utc[run[second:]] = later[second:]
    return utc


def _second_pass(times: Array, repeated: range, change: int, job: Job) -> int:
    """Returns the position of the first of `times` after the clock was put back by `change`.

    The step to it, within or beside the `repeated` times, is shorter than the others by `change`.
    If no step is, the log begins after the clock was put back, or ends before.
    """
    steps = np.diff(times)
    first, end = max(repeated.start - 1, 0), min(repeated.stop, len(steps))
    if first == end:
        return repeated.stop
    shortest = first + int(steps[first:end].argmin())
    others = np.delete(steps, shortest)
    usual = min(float(np.median(others)), change) if len(others) else change / 2
    if steps[shortest] < usual - change / 2 or steps[shortest] < 0:
        return shortest + 1
    if repeated.stop == len(times):
        return repeated.stop
    if repeated.start > 0 and steps[shortest] <= 2 * change:
        job.note(
            LoadWarning(
                f"{moment_text(times[repeated.start])} came twice, as the clocks were put back, "
                "and the log does not show which is meant"
            )
        )
    return repeated.stop if repeated.start > 0 else 0


def set_backs(times: Ragged, scratch: Scratch) -> list[int]:
    """Returns the positions at which the clock was put back an hour.

    Returns [] if anything else is out of order too. A clock that is put back falls by an hour less
    its usual step. Lines that are merely misplaced leave a step forward as long as the step back.
    """
    values, found = times.values, []
    for part in scratch.slices(max(len(values) - 1, 0)):
        at = part.start + 1 + np.flatnonzero(np.diff(values[part.start : part.stop + 1]) < 0)
        series = np.searchsorted(times.offsets, at, "right") - 1
        is_inside = at > times.offsets[series]
        at, series = at[is_inside], series[is_inside]
        back = values[at - 1] - values[at]
        before = values[at - 1] - values[np.maximum(at - 2, times.offsets[series])]
        after = values[np.minimum(at + 1, times.offsets[series + 1] - 1)] - values[at]
        step = np.maximum(before, after)
        if not ((step <= back) & (back < HOUR) & (2 * np.abs(back + step - HOUR) <= step)).all():
            return []
        found += at.tolist()
    return found


def hold(times: Ragged, starts: list[int]) -> None:
    """Changes `times` so that the clock stands still from each of `starts` until it catches up.

    Stored times never go back.
    """
    values = times.values
    for start, following in pairwise([*starts, len(values)]):
        end = min(following, times.offsets[np.searchsorted(times.offsets, start, "right")])
        later = values[start:end]
        later[: np.searchsorted(later, values[start - 1])] = values[start - 1]
