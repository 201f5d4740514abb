"""Timestamps that are given beside samples, or that bound a read."""

from __future__ import annotations

import datetime
import warnings
from typing import Any

import numpy as np

from dumpydb.arguments import shown
from dumpydb.errors import DataError
from dumpydb.model import Array

_MOMENT = np.dtype("datetime64[us]")
_LATEST = np.datetime64("9999-12-31T23:59:59.999999")
_EARLIEST = np.datetime64("0001-01-01", "us")


def moments_of(value: Any, what: str) -> Array:
    """One timestamp or several, as a 1-D array. Those with a time zone are taken to UTC."""
    if getattr(getattr(value, "dtype", None), "tz", None) is not None:  # pandas
        value = getattr(value, "dt", value).tz_convert(None)
    given = np.asarray(value).reshape(-1)
    if given.dtype != _MOMENT and len(given):
        is_text_or_time = given.dtype.kind in "MU" or (
            given.dtype == object
            and all(isinstance(item, str | datetime.date | np.datetime64) for item in given)
        )
        if not is_text_or_time:
            raise DataError(f"{what} must be timestamps, not {shown(given[:1].tolist()[0])}.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that a time zone is applied and then dropped
            moments = given.astype(_MOMENT, copy=False)
    except (ValueError, TypeError, OverflowError) as error:
        raise DataError(f"{what} must be timestamps such as '2024-03-01 12:00': {error}.") from None
    if not (fine := (moments >= _EARLIEST) & (moments <= _LATEST)).all():
        at = int(fine.argmin())
        raise DataError(f"{what} has {given[at]} at position {at}, which is not a timestamp.")
    return moments
