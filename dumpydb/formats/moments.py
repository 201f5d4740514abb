"""Timestamps that are given beside samples, or that bound a read."""

from __future__ import annotations

import datetime
import re
import warnings
from typing import Any

import numpy as np

from dumpydb.arguments import shown
from dumpydb.errors import DataError
from dumpydb.model import MOMENT, Array

_EARLIEST, _LATEST = (
    np.array([datetime.datetime.min, datetime.datetime.max], MOMENT).view(np.int64).tolist()
)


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


def _read(given: Array, what: str) -> Array:
    for item in given.tolist():
        # NumPy would take digits for a year, and "now" and "today" for what they say.
        is_text = isinstance(item, str) and re.match(r"\s*\d{4}-|NaT", item)
        if not (is_text or isinstance(item, datetime.date | np.datetime64)):
            raise DataError(
                f"{what} must be timestamps such as '2024-03-01 12:00', not {shown(item)}."
            )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that a time zone is applied and then dropped
            return given.astype(MOMENT)
    except (ValueError, TypeError, OverflowError) as error:
        raise DataError(f"{what} must be timestamps such as '2024-03-01 12:00': {error}.") from None
