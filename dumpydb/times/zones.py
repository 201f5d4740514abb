"""Time zones: between the times that a local clock shows and UTC.

Where a clock is put back, an hour of local times comes twice; where it is put forward, an hour
never comes. In Berlin on 27 October 2024, 02:30 was 00:30 UTC and then 01:30 UTC.
"""

from __future__ import annotations

import abc
import bisect
import datetime
import functools
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dumpydb.common.model import NO_TIME, Array
from dumpydb.times.durations import DAY, HOUR, SECOND

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.timezone.utc)
_OFFSET = re.compile(r"(?:UTC|GMT)?([-+])([01]\d|2[0-3]):?([0-5]\d)?", re.IGNORECASE)
_DAYS_AT_A_TIME = 256
_FIRST_DAY, _LAST_DAY = -719_160, 2_932_894  # just inside the years that datetime allows
# Between them, these put their clocks back when nearly every other zone does.
_USUAL_ZONES = (
    "Europe/London",
    "Europe/Berlin",
    "Europe/Helsinki",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
)


class Readings(NamedTuple):
    """What local times may mean in UTC. The two differ only where the clock was changed."""

    earlier: Array
    later: Array
    exists: Array  # False where the clock skipped the time, which is then read as before the change


class Zone(abc.ABC):
    """The offsets of a local clock from UTC."""

    @abc.abstractmethod
    def offsets_at(self, times: Array) -> Array:
        """Returns how far the clock is ahead at each of these UTC times."""

    def to_local(self, times: Array) -> Array:
        """Returns what the local clock shows at these UTC times."""
        return times + self.offsets_at(times)

    def to_utc(self, local: Array) -> Readings:
        """Returns the earlier and the later UTC time that each local time may mean."""
        before, after = self.offsets_at(local - DAY), self.offsets_at(local + DAY)
        fits_before = self.offsets_at(local - before) == before
        fits_after = self.offsets_at(local - after) == after
        return Readings(
            local - np.where(fits_before | ~fits_after, before, after),
            local - np.where(fits_after, after, before),
            fits_before | fits_after,
        )


@dataclass(frozen=True, eq=False)
class ListedOffsets(Zone):
    """A zone that is known only by its offsets, as from timestamps that end in +01:00."""

    changes: Array  # the UTC times at which the offset changes, ascending
    offsets: Array  # before the first change, and from each on

    @classmethod
    def seen(cls, times: Array, offsets: Array) -> ListedOffsets:
        """Returns the zone that had these offsets at these UTC times, which are in any order."""
        order = times.argsort(kind="stable")
        order = order[np.append(True, np.diff(offsets[order]) != 0)]
        return cls(times[order[1:]], offsets[order])

    def since_midnight(self, midnight: int, first: int) -> ListedOffsets:
        """Returns this zone, extended back from its `first` known time to `midnight`.

        A daily grid that is stored ends at a local midnight. If `midnight` is an hour off that
        under the zone's first offset, and a usual zone changed its clocks in between, the change is
        added.
        """
        change = (midnight + int(self.offsets[0]) + DAY // 2) % DAY - DAY // 2
        ends = np.array([midnight, first])
        changes = [np.diff(z.offsets_at(ends)).item() for z in map(NamedZone.of, _USUAL_ZONES) if z]
        if midnight >= first or abs(change) != HOUR or change not in changes:
            return self
        changed = min(midnight + 3 * HOUR, first)
        return ListedOffsets(
            np.r_[changed, self.changes], np.r_[self.offsets[0] - change, self.offsets]
        )

    def offsets_at(self, times: Array) -> Array:
        return self.offsets[self.changes.searchsorted(times, "right")]


@dataclass(frozen=True, eq=False)  # a zone of dateutil has no hash
class NamedZone(Zone):
    """A zone with rules for every date, such as Europe/Berlin or +05:30."""

    rules: datetime.tzinfo

    @classmethod
    def of(cls, name: object) -> NamedZone | None:
        """Returns the zone of a name, an offset or a tzinfo, or None if there is no such zone."""
        if isinstance(name, datetime.tzinfo):
            return cls(name)
        if not isinstance(name, str):
            return None
        if name.upper() in ("UTC", "GMT", "Z"):
            return cls(datetime.timezone.utc)
        if found := _OFFSET.fullmatch(name):
            sign, hours, minutes = found.groups("0")
            ahead = datetime.timedelta(hours=int(sign + hours), minutes=int(sign + minutes))
            return cls(datetime.timezone(ahead))
        return _from_database(name)

    def __str__(self) -> str:
        return str(self.rules)

    def offsets_at(self, times: Array) -> Array:
        days = (times[times > NO_TIME // 2] // DAY).clip(_FIRST_DAY, _LAST_DAY)
        low, high = (days.min(), days.max()) if len(days) else (0, 0)
        numbers = range(low // _DAYS_AT_A_TIME, high // _DAYS_AT_A_TIME + 1)
        starts, offsets = np.concatenate([_offsets_in(self, n) for n in numbers]).T
        return ListedOffsets(starts[1:], offsets).offsets_at(times)


def are_in_repeated_hour(earlier: Array, later: Array) -> Array:
    """Returns which pairs of local times lie in one hour that came twice, in some usual zone."""
    found = np.zeros(len(earlier), bool)
    for zone in filter(None, map(NamedZone.of, _USUAL_ZONES)):
        first, second = zone.to_utc(earlier), zone.to_utc(later)
        found |= (first.later > first.earlier) & (second.later > second.earlier)
    return found & (later - earlier < HOUR)


@functools.lru_cache(maxsize=64)
def _from_database(name: str) -> NamedZone | None:
    """Returns the zone with this IANA name, or None if there is none."""
    import zoneinfo

    try:
        return NamedZone(zoneinfo.ZoneInfo(name))
    except (KeyError, ValueError, OSError):
        return None


@functools.lru_cache(maxsize=2**14)
def _offsets_in(zone: NamedZone, number: int) -> Array:
    """Returns rows of (UTC time, offset) for one run of days: its start, and each change in it.

    A tzinfo does not list its changes, so they are found by asking it about each day.
    """

    def offset_at(second: int) -> int:
        moment = _EPOCH + datetime.timedelta(seconds=second)
        ahead = moment.astimezone(zone.rules).utcoffset() or datetime.timedelta()
        return ahead // datetime.timedelta(microseconds=1)

    day = DAY // SECOND
    first = max(number * _DAYS_AT_A_TIME, _FIRST_DAY) * day
    end = min((number + 1) * _DAYS_AT_A_TIME, _LAST_DAY) * day
    found = [(first * SECOND, offset_at(first))]
    for start in range(first, end, day):
        if (offset := offset_at(start + day)) != found[-1][1]:
            seconds = range(start, start + day + 1)
            change = bisect.bisect_left(seconds, True, key=lambda s: offset_at(s) == offset)
            found.append((seconds[change] * SECOND, offset))
    return np.array(found, np.int64)
