"""When a TDMS channel's samples were taken, by its waveform properties."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from dumpydb.formats.collection import cited
from dumpydb.formats.recordings.signals import is_same_rate, microseconds_of
from dumpydb.formats.recordings.tdms_segments import StatedTiming

_NO_DATE = microseconds_of("1905-01-01")  # LabVIEW counts relative times from 1904
_SECONDS = {
    **dict.fromkeys(["", "s", "sec", "secs", "second", "seconds", "time", "time (s)"], 1.0),
    **dict.fromkeys(["ms", "msec", "millisecond", "milliseconds"], 1e-3),
    **dict.fromkeys(["us", "\u00b5s", "\u03bcs", "usec", "microsecond", "microseconds"], 1e-6),
    **dict.fromkeys(["ns", "nanosecond", "nanoseconds"], 1e-9),
    **dict.fromkeys(["min", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hr", "hour", "hours"], 3600.0),
    **dict.fromkeys(["d", "day", "days"], 86400.0),
}


class Timing(NamedTuple):
    """A TDMS channel's rate and start, and any warning about them."""

    rate: float | None  # in Hz
    date: int | None  # in microseconds, as is the offset from it
    offset: int
    doubt: str = ""


def timing_of(channel: Any, statements: list[StatedTiming]) -> Timing:
    """Returns a channel's rate and start, as they are stated for its first sample.

    Later segments may state theirs anew. If the last disagrees, the result has a `doubt`.
    """
    unit = str(channel.properties.get("wf_xunit_string", "")).strip()
    seconds = _SECONDS.get(unit.lower())
    if seconds is None:
        doubt = f"no rate for {cited(channel.name)}, as {cited(unit)} is not a known unit of time"
        return Timing(None, None, 0, doubt if "wf_increment" in channel.properties else "")
    opening: dict[str, Any] = {}
    latest: dict[str, Any] = {}
    length, restated_at = len(channel), 0
    for position, name, value in statements:
        # What is said after the last sample can only be meant of them all.
        if name not in opening or position in (0, length):
            opening[name] = value
        elif name != "wf_increment":
            restated_at = position
        latest[name] = value
    first, last = _timing(opening, seconds), _timing(latest, seconds)
    if first.rate is None or first == last:
        return first
    elapsed = (last.date or 0) + last.offset - (first.date or 0) - first.offset
    error = elapsed / 1e6 - restated_at / first.rate
    if not is_same_rate(first.rate, last.rate):
        change = "changes its rate"
    elif elapsed and abs(error) > max(0.5 / first.rate, 2e-6):  # dates are in microseconds
        change = f"has a start at position {restated_at:,} that is {error:+.6g} s off"
    else:
        return first
    doubt = f"times follow the first start and rate, though {cited(channel.name)} {change}"
    return first._replace(doubt=doubt)


def _timing(properties: dict[str, Any], seconds: float) -> Timing:
    """Returns the rate and start in waveform `properties`, whose unit of time is `seconds` long."""
    step = float(properties.get("wf_increment", 0)) * seconds
    start: Any = properties.get("wf_start_time")
    date = microseconds_of(start.as_datetime64()) if hasattr(start, "as_datetime64") else _NO_DATE
    if not 0 < step < math.inf:
        return Timing(None, None, 0)
    offset = round(float(properties.get("wf_start_offset", 0)) * seconds * 1e6)
    return Timing(1 / step, date if date > _NO_DATE else None, offset)
