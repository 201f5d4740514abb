"""Timestamps that are given beside samples, or that bound a read."""

from __future__ import annotations

import datetime
import re
from typing import Any

import numpy as np

from dumpydb.arguments import shown
from dumpydb.errors import DataError
from dumpydb.model import MOMENT, Array

_EARLIEST, _LATEST = (
    np.array([datetime.datetime.min, datetime.datetime.max], MOMENT).view(np.int64).tolist()
)
_ZONED = re.compile(r"(.*[T ]\d\d[\d:.]*)(?:Z|([-+])([01]\d|2[0-3]):?([0-5]\d)?)\s*")


def moments_of(value: Any, what: str) -> Array:
    """One timestamp or several, as a 1-D array. Those with a time zone are taken to UTC."""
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
    """NumPy would apply the zone too, but with a warning that no one thread can switch off."""
    if isinstance(item, datetime.datetime) and item.tzinfo is not None:
        return item.replace(tzinfo=None) - (item.utcoffset() or datetime.timedelta())
    if not isinstance(item, str):
        return item
    if not (found := _ZONED.fullmatch(item)):
        return item.strip()
    local, sign, hours, minutes = found.groups("0")
    ahead = np.timedelta64(int(sign + hours) * 60 + int(sign + minutes), "m")
    return np.datetime64(local, "us") - ahead


def _read(given: Array, what: str) -> Array:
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
