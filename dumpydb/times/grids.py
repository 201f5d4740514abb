"""Evenly spaced timestamps: step k of a series is at its origin plus k steps."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dumpydb.common.model import Array
from dumpydb.times.durations import DAY, HOUR, MINUTE, SECOND, WEEK, Duration
from dumpydb.times.zones import Zone

WHOLE_UNITS = {"second": SECOND, "minute": MINUTE, "hour": HOUR, "day": DAY, "week": WEEK}
_FIRST_MONDAY = 4 * DAY  # of 1970


class GridPlaces(NamedTuple):
    """Where timestamps lie on a grid."""

    steps: Array  # the last step at or before each
    fractions: Array  # how far each is towards the next step, from 0 up to 1


class EvenRuns(NamedTuple):
    """For each of some series, a run of steps on a grid: the time of step 0, and their count."""

    origins: Array
    counts: Array  # 0 where a series has no such run

    def take(self, series: Array) -> EvenRuns:
        """Returns the runs of the series at these positions."""
        return EvenRuns(self.origins[series], self.counts[series])


@dataclass(frozen=True)
class TimeGrid:
    """The grids of several series, which share a step.

    In a zone, a step of whole days counts calendar days, which may have 23 or 25 hours.
    """

    origins: Array
    step: Duration
    zone: Zone | None = None

    @property
    def _calendar(self) -> Zone | None:
        """The zone whose calendar days the steps count, or None if they are of fixed length."""
        return None if self.step.microseconds % DAY else self.zone

    @property
    def has_equal_steps(self) -> bool:
        """Whether any step of the grid could be its origin, with no change to the others."""
        return self.step.is_whole and self._calendar is None

    def times(self, series: Array, steps: Array) -> Array:
        """Returns the timestamps of these steps of these series."""
        elapsed, calendar = self.step.multiples(steps), self._calendar
        if calendar is None:
            return self.origins[series] + elapsed
        later = calendar.to_utc(calendar.to_local(self.origins[series]) + elapsed).earlier
        return np.where(steps == 0, self.origins[series], later)

    def places(self, series: Array, times: Array) -> GridPlaces:
        """Returns the step at or before each timestamp, and the fraction of a step left."""
        size = self.step.microseconds
        if self.has_equal_steps:
            steps, rest = np.divmod(times - self.origins[series], int(size))
            return GridPlaces(steps, rest / int(size))
        # A timestamp with a fraction may have been cut short, where the grid's was rounded up.
        times = times + (not self.step.is_whole and size > 2)
        steps = np.floor((times - self.origins[series]) / float(size)).astype(np.int64)
        steps += times >= self.times(series, steps + 1)
        steps -= times < self.times(series, steps)
        fractions = (times - self.times(series, steps)) / float(size)
        return GridPlaces(steps, fractions.clip(0, np.nextafter(1, 0)))


def start_of_unit(times: Array, unit: int, zone: Zone | None) -> Array:
    """Returns the start of the second, hour, week or the like that holds each timestamp."""
    local = times if zone is None else zone.to_local(times)
    elapsed = (local - _FIRST_MONDAY) % unit
    if zone is None or unit < DAY:
        return times - elapsed
    return zone.to_utc(local - elapsed).earlier
