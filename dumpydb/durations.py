"""Lengths of time such as '1 day' or '800 ms', and the numbers of samples that they stand for."""

from __future__ import annotations

import datetime
import re
from typing import NamedTuple

import numpy as np

from dumpydb.errors import ProgrammingError

_SECOND = 10**6
_UNITS = {
    name: size
    for size, names in {
        7 * 86400 * _SECOND: "week weeks w",
        86400 * _SECOND: "day days d",
        3600 * _SECOND: "hour hours hr hrs h",
        60 * _SECOND: "minute minutes min mins",
        _SECOND: "second seconds sec secs s",
        1000: "millisecond milliseconds ms",
        1: "microsecond microseconds us µs",
    }.items()
    for name in names.split()
}
_PART = re.compile(r"\s*(?=\.?[0-9])([0-9]{0,18})(?:\.([0-9]{0,18}))?\s*([^\W\d]+)\s*")
# Times are kept to the microsecond, so a step of 1/360 s is seen as 2,778.
_STEP_ROUNDING = 1.0


class Duration(NamedTuple):
    microseconds: int

    @classmethod
    def of(cls, value: object) -> Duration | None:
        """As `parse`, and of a timedelta too."""
        if isinstance(value, np.timedelta64):
            value = value.astype("m8[us]").item() if value.dtype.str[-2] not in "YM" else None
        if isinstance(value, datetime.timedelta) and value > datetime.timedelta():
            return cls(value // datetime.timedelta(microseconds=1))
        return cls.parse(value) if isinstance(value, str) else None

    @classmethod
    def parse(cls, text: str) -> Duration | None:
        """None unless it is a positive length of time. Months and years have none."""
        total, at = 0, 0
        while at < len(text):
            part = _PART.match(text, at)
            if part is None or part[3].lower() not in _UNITS:
                return None
            decimals = part[2] or ""
            total += int(part[1] + decimals) * _UNITS[part[3].lower()] // 10 ** len(decimals)
            at = part.end()
        return cls(total) if 0 < total < 2**62 else None

    @classmethod
    def nearest(cls, microseconds: float) -> Duration:
        return cls(max(round(microseconds), 1))

    def __str__(self) -> str:
        names = {size: name for name, size in reversed(_UNITS.items()) if name != "week"}
        size = max(size for size in names if size <= _UNITS["day"] and not self.microseconds % size)
        count = self.microseconds // size
        return f"{count:,} {names[size]}{'' if count == 1 else 's'}"

    def samples(self, step: float, what: str) -> int:
        """To the nearest sample, where they are `step` microseconds apart."""
        if self.microseconds < step - _STEP_ROUNDING:
            usual = Duration.nearest(step)
            raise ProgrammingError(
                f"{what} is {self}, less than the step of {usual} between samples."
            )
        return max(round(self.microseconds / step), 1)


def moment_text(microseconds: int) -> str:
    text = str(np.datetime64(int(microseconds), "us"))
    return text if text == "NaT" else text.removesuffix(".000000").replace("T", " ")
