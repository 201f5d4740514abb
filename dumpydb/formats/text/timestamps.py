"""Dates and times as people spell them, as microseconds since 1970 in UTC."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dumpydb.common.model import NO_TIME, Array
from dumpydb.convert.arrow import arrow_of, numpy_of
from dumpydb.times.durations import DAY, MINUTE, SECOND

TIME_WEIGHT = 32  # parsing a time takes many temporaries
MONTHS = "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"

_NAME = (
    r"(?P<name>jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?"
)
_YEAR, _SHORT_YEAR = r"(?P<year>\d{4})", r"(?P<year>\d{4}|\d\d)"
_MONTH, _DAY = r"(?P<month>\d\d?)", r"(?P<day>\d\d?)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_SECONDS = r"(?P<second>\d\d)(?:[.,:](?P<fraction>\d{1,6})\d*)?"
_HALF = r" ?(?P<half>[ap]m)?"
_ZONE = (
    r" ?(?:z|utc|gmt)?"
    r"(?:(?P<sign>[-+])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?(?: [a-z]{3,4}|\[[a-z_/]+\])?)?"
)
_MINUTES = rf"(?:[-:.]?(?P<minute>\d\d)(?:[-:.]?{_SECONDS})?)?"
_TIME = rf"(?:(?:[t_:]|,? +)(?P<hour>\d\d?){_MINUTES}{_HALF}{_ZONE})?"
_CLOCK = rf"(?P<hour>\d{{1,3}}):(?P<minute>\d\d)(?::{_SECONDS})?{_HALF}"
_EITHER_ORDER = rf"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<other>\d\d?)[-/.] ?{_SHORT_YEAR}{_TIME}"
_SPELLINGS = (
    rf"{_YEAR}[-/.年] ?{_MONTH}[-/.月] ?{_DAY}日?{_TIME}",
    _EITHER_ORDER,
    rf"{_WEEKDAY}{_DAY}(?:st|nd|rd|th|\.)?[- /]?{_NAME}[- /,]*{_SHORT_YEAR}{_TIME}",
    rf"{_WEEKDAY}{_NAME}[- ]{_DAY}(?:st|nd|rd|th)?,?[- ]{_YEAR}{_TIME}",
    rf"{_WEEKDAY}{_NAME} +{_DAY} {_CLOCK}{_ZONE} {_YEAR}",  # as C's asctime
    rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)[t _:]"
    rf"(?P<hour>\d\d):?(?P<minute>\d\d):?(?:{_SECONDS})?z?",
    rf"{_YEAR}(?:[-/]|[- ]?m)(?P<month>0?[1-9]|1[0-2])",
    rf"(?P<month>0?[1-9]|1[0-2])[-/]{_YEAR}",
    rf"{_NAME}[- /']*{_SHORT_YEAR}",
    rf"{_YEAR}[- /]?{_NAME}(?:[- /]{_DAY}{_TIME})?",
    rf"{_YEAR}[- /:.]?q(?P<quarter>[1-4])",
    rf"q(?P<quarter>[1-4])[- /']*{_SHORT_YEAR}",
    rf"(?P<quarter>[1-4])q[- ]?{_SHORT_YEAR}",
    rf"{_YEAR}[- ]?w(?P<week>\d\d?)",
    _CLOCK,
)
TIME_PATTERN = "(?i)^(?:" + re.sub(r"\?P<\w+>", "?:", "|".join(_SPELLINGS)) + ")$"
CLOCK_PATTERN = f"(?i)^{_CLOCK}$"
ZONED_PATTERN = r"(?i)\d ?z$|utc|gmt|[t :]\d\d?[:.]?\d\d[\d:.,]*( ?[ap]m)? ?[-+]\d\d"
_OFFSET = r"(?i)\d:\d\d[^-+]*(?P<sign>[-+])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?"
EITHER_ORDER_PATTERN = f"(?i)^{_EITHER_ORDER}$"


def parse_times(text: pa.Array, dayfirst: bool | None = None) -> Array:
    """Parses dates and times in any known spelling into microseconds since 1970.

    NULL and what is not a time give NO_TIME. A bare clock falls on 1970-01-01.
    """
    for kind in pa.timestamp("us"), pa.timestamp("us", "UTC"):
        try:
            text.slice(0, 1).cast(kind)  # a cast that fails on every row is slow
            return micros_of(text.cast(kind))
        except pa.ArrowInvalid:
            pass
    text = pc.utf8_trim_whitespace(pc.utf8_normalize(text, "NFKC"))
    micros = np.full(len(text), NO_TIME)
    rest = np.arange(len(text))
    for spelling in _SPELLINGS:
        if not len(rest):
            break
        fields = pc.extract_regex(text.take(arrow_of(rest)), f"(?i)^{spelling}$")
        found = numpy_of(fields.is_valid())
        if found.any():
            micros[rest[found]] = _from_fields(fields.drop_null(), dayfirst)
            rest = rest[~found]
    return micros


def micros_of(times: pa.Array) -> Array:
    """Returns Arrow timestamps or dates as microseconds since 1970, with NO_TIME for NULL."""
    micros = times.cast(pa.timestamp("us"), safe=False).cast(pa.int64())
    return numpy_of(micros.fill_null(NO_TIME) if micros.null_count else micros)


def below_microseconds(times: pa.Array) -> Array:
    """Returns numbers that order timestamps, typed or text, within the same microsecond."""
    if pa.types.is_timestamp(times.type) and times.type.unit == "ns":
        return numpy_of(times.cast(pa.int64()).fill_null(0))
    if times.type != pa.string():
        return np.zeros(len(times), np.int64)
    found = pc.extract_regex(times, r"\d\d[.,:]\d{6}(?P<digits>\d{1,9})")
    digits = pc.struct_field(found, "digits").fill_null("")
    return numpy_of(pc.utf8_rpad(digits, 9, "0").cast(pa.int64()))


def offsets_in(text: pa.Array) -> Array:
    """Returns how far each of these times is ahead of UTC, or 0 where it does not say."""
    found = pc.extract_regex(text, _OFFSET)
    hours, minutes = (
        numpy_of(pc.utf8_lpad(pc.struct_field(found, name).fill_null(""), 1, "0").cast(pa.int64()))
        for name in ("zone_hour", "zone_minute")
    )
    is_behind = numpy_of(pc.equal(pc.struct_field(found, "sign"), "-").fill_null(False))
    return np.where(is_behind, -MINUTE, MINUTE) * (hours * 60 + minutes)


def timestamps_of(micros: Array) -> pa.Array:
    """Returns microseconds since 1970 as Arrow timestamps, with NULL for NO_TIME."""
    if (absent := micros == NO_TIME).any():
        return pa.array(micros, pa.timestamp("us"), mask=absent)
    return arrow_of(micros).cast(pa.timestamp("us"))


def _from_fields(fields: pa.StructArray, dayfirst: bool | None) -> Array:
    """Returns microseconds since 1970 from the named groups that one spelling has matched."""
    text = {field.name: fields.field(field.name) for field in fields.type}
    lengths = {name: numpy_of(pc.binary_length(digits)) for name, digits in text.items()}
    parts = {
        name: numpy_of(pc.utf8_lpad(digits, 1, "0").cast(pa.int64()))
        for name, digits in text.items()
        if name not in ("name", "half", "sign", "mark")
    }
    if "first" in parts:
        order = ("day", "month") if dayfirst else ("month", "day")
        parts.update(zip(order, (parts["first"], parts["other"]), strict=True))
    if "name" in text:
        names = pc.utf8_lower(pc.utf8_slice_codeunits(text["name"], 0, 3))
        parts["month"] = numpy_of(pc.index_in(names, pa.array(MONTHS))) + 1
    if "day" in lengths:
        parts["day"] = np.where(lengths["day"] > 0, parts["day"], 1)
    if "year" in parts:
        century = np.where(parts["year"] < 69, 2000, 1900)  # as POSIX has it
        parts["year"] = parts["year"] + century * (lengths["year"] == 2)
    if "half" in text:
        is_afternoon = numpy_of(pc.starts_with(text["half"], "p", ignore_case=True))
        by_halves = parts["hour"] % 12 + 12 * is_afternoon
        parts["hour"] = np.where(lengths["half"] > 0, by_halves, parts["hour"])
    micros = compose(parts)
    extra = parts["fraction"] * 10 ** (6 - lengths["fraction"]) if "fraction" in parts else 0
    if "sign" in text:
        zone = (parts["zone_hour"] * 60 + parts["zone_minute"]) * 60 * SECOND
        extra = extra + np.where(numpy_of(pc.starts_with(text["sign"], "-")), zone, -zone)
    return np.where(micros == NO_TIME, NO_TIME, micros + extra)


def compose(parts: Mapping[str, Array]) -> Array:
    """Returns microseconds since 1970 from the parts of dates, with NO_TIME for invalid ones.

    The parts are whole numbers called year, quarter, month, week, day, hour, minute and second.
    """
    zero = np.zeros(len(next(iter(parts.values()))), np.int64)
    year, day = parts.get("year", zero + 1970), parts.get("day", zero + 1)
    month = parts.get("month", 3 * parts.get("quarter", zero + 1) - 2)
    hour, minute, second = (parts.get(name, zero) for name in ("hour", "minute", "second"))
    first = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days, next_month = (
        start.astype("datetime64[D]").view(np.int64)
        for start in (first, first + np.timedelta64(1, "M"))
    )
    days = days + day - 1
    is_valid = (month >= 1) & (month <= 12) & (day >= 1) & (days < next_month)
    is_valid &= (minute < 60) & (second <= 60) & ((hour <= 24) | ("year" not in parts))
    if "week" in parts and "month" not in parts:  # ISO week 1 is the one with 4 January
        days = days + 3 - (days + 6) % 7 + 7 * (parts["week"] - 1)
    micros = days * DAY + ((hour * 60 + minute) * 60 + second) * SECOND
    return np.where(is_valid, micros, NO_TIME)


def are_years(values: Array) -> bool:
    """Whether there are values, and all are whole numbers from 1600 to 2200."""
    is_whole = len(values) and (values == np.rint(values)).all()
    return bool(is_whole and values.min() >= 1600 and values.max() <= 2200)


def epoch_unit(low: float, high: float) -> float | None:
    """Returns the unit, in microseconds, of a count from 1970 that runs from `low` to `high`.

    Returns None unless seconds, or a finer unit, put that range within 1990 to 2100.
    """
    units = SECOND, 1000, 1, 0.001
    return next((unit for unit in units if 6.3e14 <= low * unit <= high * unit <= 4.1e15), None)


def from_numbers(values: Array, low: float, high: float, is_date: bool) -> Array | None:
    """Returns numbers as microseconds since 1970, or None if they are a mere count.

    They may be digits as in 20240325, a count from 1970 or, if `is_date`, a spreadsheet's days.
    `low` and `high` are the range of their whole column.
    """
    if (spelled := from_digits(values, low, high)) is not None:
        return spelled
    if unit := epoch_unit(low, high):
        return np.rint(values * unit).astype(np.int64)
    if is_date and low >= 20_000 and high <= 80_000:  # a spreadsheet's days since 1899-12-30
        return np.rint((values - 25_569) * (DAY // 1000)).astype(np.int64) * 1000
    return None


def from_digits(values: Array, low: float, high: float) -> Array | None:
    """Returns numbers such as 20240325 or 20240325143000 as microseconds, or else None."""
    for extra in 0, 2, 3:  # ten digits would be mistaken for seconds since 1970
        if 1800_01_01 <= low / 100**extra <= high / 100**extra < 2200_12_32:
            whole = values.astype(np.int64)
            units = ("month", "day", "hour", "minute", "second")[: 2 + extra]
            parts = {unit: whole // 100**place % 100 for place, unit in enumerate(units[::-1])}
            micros = compose(parts | {"year": whole // 100 ** len(units)})
            return micros if (micros != NO_TIME).all() and (whole == values).all() else None
    return None
