"""The usual step between a series' timestamps, which lets a duration stand for samples."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dumpydb.durations import Duration
from dumpydb.errors import ProgrammingError
from dumpydb.model import Array
from dumpydb.ranges import offsets_of

HOLE = 1.5  # usual steps; months differ by less, and one lost sample makes two
JITTER = 0.01  # by which the steps of series may differ, and still count as one
_FEWEST_SEEN, _MOST_SEEN, _SEEN_IN_ALL = 16, 4096, 2**18


class UsualSteps(NamedTuple):
    """Of each series, in microseconds; NaN where it has none."""

    medians: Array
    # Of the steps near the median. Timestamps are rounded: 64 Hz may be written as 15 and 16 ms.
    means: Array


def shared_step(
    shortest: float, longest: float, duration: Duration, what: str, whose: str
) -> float:
    """From the extremes of some usual steps, for a duration that the clause `what` gave."""
    if np.isnan(shortest):
        problem = f"some series{whose} have no timestamps"
    elif longest > shortest * (1 + JITTER):
        steps = " to ".join(str(Duration.nearest(each)) for each in (shortest, longest))
        problem = f"the series{whose} have steps from {steps}"
    else:
        return (shortest + longest) / 2
    raise ProgrammingError(f"{what} is {duration}, but {problem}. Give a number of samples.")


def times_to_see(series: int) -> int:
    """How many of the first timestamps of each of so many series tell its step."""
    return min(max(_SEEN_IN_ALL // max(series, 1), _FEWEST_SEEN), _MOST_SEEN) + 1


def usual_steps(times: Array, counts: Array) -> UsualSteps:
    """From `counts` timestamps of each series, end to end."""
    owners, steps = np.arange(len(counts)).repeat(counts), np.diff(times)
    is_step = (owners[1:] == owners[:-1]) & (steps > 0)
    owners, steps = owners[1:][is_step], steps[is_step]
    firsts = offsets_of(np.bincount(owners, minlength=len(counts)))
    ordered = np.append(steps[np.lexsort((steps, owners))], 0)
    middles = ordered[np.maximum((firsts[:-1] + firsts[1:] - 1) // 2, 0)]
    medians = np.where(np.diff(firsts), middles, np.nan)
    near = (steps <= HOLE * medians[owners]) & (steps * HOLE >= medians[owners])
    sums = np.bincount(owners[near], steps[near], len(counts))
    numbers = np.bincount(owners[near], minlength=len(counts))
    return UsualSteps(medians, np.where(numbers, sums / np.maximum(numbers, 1), np.nan))
