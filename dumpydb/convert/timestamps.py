"""Timestamps that are given beside samples, or that bound a read."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dumpydb.common.arguments import shown
from dumpydb.common.model import MOMENT, Array, Series
from dumpydb.errors import DataError
from dumpydb.times.durations import MINUTE
from dumpydb.times.zones import ListedOffsets, NamedZone, Zone

_EARLIEST, _LATEST = (
    np.array([datetime.datetime.min, datetime.datetime.max], MOMENT).view(np.int64).tolist()
)
_ZONED = re.compile(r"(.*[T ]\d\d[\d:.]*)(?:Z|([-+])([01]\d|2[0-3]):?([0-5]\d)?)\s*")


class Moment(NamedTuple):
    """One timestamp: in UTC if it came with a zone, and otherwise as it was given."""

    microseconds: int
    zone: Zone | None


@dataclass(frozen=True)
class TimedSeries:
    """One series and its timestamps, as `Table.append` hands them to a load."""

    series: Series
    times: Array  # int64
    zone: Zone | None  # as for a Moment


def zone_of(value: Any, what: str) -> Zone | None:
    """Returns the zone of timestamps that `moments_of` accepts, or None if they have none."""
    kind = getattr(value, "dtype", None) or getattr(value, "type", None)  # pandas, Polars, Arrow
    if (name := getattr(kind, "tz", None) or getattr(kind, "time_zone", None)) is not None:
        return NamedZone.of(name)
    given = np.asarray(value).reshape(-1)
    zones = [] if given.dtype.kind == "M" else [_own_zone(item) for item in given.tolist()]
    if all(zone is None for zone in zones):
        return None
    if None in zones:
        raise DataError(f"{what} has a time zone, but not at position {zones.index(None)}.")
    if not all(isinstance(zone, int) for zone in zones):
        return NamedZone(next(zone for zone in zones if isinstance(zone, datetime.tzinfo)))
    return ListedOffsets.seen(moments_of(value, what).view(np.int64), np.array(zones) * MINUTE)


def _own_zone(item: object) -> datetime.tzinfo | int | None:
    """Returns the zone of a datetime, or the minutes that a text is ahead of UTC."""
    if isinstance(item, str) and (found := _ZONED.fullmatch(item)):
        return _minutes_ahead(found)
    return getattr(item, "tzinfo", None)


def _minutes_ahead(zoned: re.Match[str]) -> int:
    """Returns the offset from UTC, in minutes, of a text that matched `_ZONED`."""
    _, sign, hours, minutes = zoned.groups("0")
    return int(sign + hours) * 60 + int(sign + minutes)


def moments_of(value: Any, what: str) -> Array:
    """Returns one timestamp or several as a 1-D datetime64[us] array, in UTC if zoned."""
    if getattr(getattr(value, "dtype", None), "tz", None) is not None:  # pandas
        value = getattr(value, "dt", value).tz_convert(None)
    given = np.asarray(value).reshape(-1)
    moments = given.astype(MOMENT, copy=False) if given.dtype.kind == "M" else _read(given, what)
    numbers = moments.view(np.int64)
    if np.count_nonzero(wrong := (numbers < _EARLIEST) | (numbers > _LATEST)):
        at = int(wrong.argmax())
        raise DataError(f"{what} has {given[at]} at position {at}, which is not a timestamp.")
    return moments


def _without_zone(item: Any) -> Any:
    """Returns a timestamp that has a zone as UTC without one, and any other unconverted.

    NumPy would apply the zone too, but with a warning that no one thread can switch off.
    """
    if isinstance(item, datetime.datetime) and item.tzinfo is not None:
        return item.replace(tzinfo=None) - (item.utcoffset() or datetime.timedelta())
    if not isinstance(item, str):
        return item
    if not (found := _ZONED.fullmatch(item)):
        return item.strip()
    return np.datetime64(found[1], "us") - np.timedelta64(_minutes_ahead(found), "m")


def _read(given: Array, what: str) -> Array:
    """Returns an array of texts, dates or datetimes as datetime64[us], or raises DataError."""
    items = given.tolist()
    for item in items:
        # NumPy would take digits for a year, and "now" and "today" for what they say.
        is_text = isinstance(item, str) and re.match(r"\s*\d{4}-|NaT", item)
        if not (is_text or isinstance(item, datetime.date | np.datetime64)):
            raise DataError(
                f"{what} must be timestamps such as '2024-03-01 12:00', not {shown(item)}."
            )
    try:
        return np.array([_without_zone(item) for item in items], MOMENT)
    except (ValueError, TypeError, OverflowError) as error:
        raise DataError(f"{what} must be timestamps such as '2024-03-01 12:00': {error}.") from None
