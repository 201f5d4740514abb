"""Lengths of time such as '1 day', '800 ms' or '1/360 s'.

Timestamps are whole microseconds, but the step of a recording at 256 Hz is 3,906.25 of them. So a
duration is an exact fraction, and is rounded only after it has been multiplied.
"""

from __future__ import annotations

import datetime
import re
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.wording import counted
from dumpydb.errors import ProgrammingError

if TYPE_CHECKING:
    from fractions import Fraction

Microseconds: TypeAlias = "int | Fraction"

SECOND = 10**6
MINUTE, HOUR, DAY, WEEK = (seconds * SECOND for seconds in (60, 3600, 86400, 7 * 86400))
LATEST = int(np.datetime64("9999-12-31T23:59:59.999999").astype(np.int64))
STEP_TOLERANCE = 0.01  # the share by which two steps may differ, and still count as the same

_NANOSECONDS_IN = {
    name: size
    for size, names in {
        1000 * WEEK: "week weeks w",
        1000 * DAY: "day days d",
        1000 * HOUR: "hour hours hr hrs h",
        1000 * MINUTE: "minute minutes min mins",
        1000 * SECOND: "second seconds sec secs s",
        10**6: "millisecond milliseconds ms",
        1000: "microsecond microseconds us µs",
        1: "nanosecond nanoseconds ns",
    }.items()
    for name in names.split()
}
_WRITTEN_UNITS = {
    "day": DAY,
    "hour": HOUR,
    "minute": MINUTE,
    "second": SECOND,
    "millisecond": 1000,
    "microsecond": 1,
}
_PART = re.compile(
    r"\s*(?=\.?[0-9])([0-9]{0,18})(?:\.([0-9]{0,18}))?(?:\s*/\s*([1-9][0-9]{0,17}))?"
    r"\s*([^\W\d]+)\s*"
)
_LONGEST = 2**62
_LARGEST_DENOMINATOR = 10**9  # of the fraction that a float is taken to stand for


def ratio(numerator: Microseconds, denominator: Microseconds) -> Microseconds:
    """Returns the exact quotient, as an int if it is whole."""
    if not numerator % denominator:
        return numerator // denominator
    from fractions import Fraction  # late, as it slows every start by milliseconds

    return Fraction(numerator, denominator)


def as_fraction(number: float) -> Microseconds:
    """Returns the simple fraction that a float stands for, such as 1/10 for 0.1."""
    exact = ratio(*number.as_integer_ratio())
    if isinstance(exact, int):
        return exact
    simple = exact.limit_denominator(_LARGEST_DENOMINATOR)
    return simple if float(simple) == number else exact


class ExactInterval(datetime.timedelta):
    """A timedelta that also keeps its exact length, a fraction of microseconds."""

    exact: Microseconds


def interval_of(microseconds: Microseconds) -> datetime.timedelta:
    """Returns the timedelta, from which `microseconds_in` gets the same number back."""
    if microseconds.denominator == 1:
        return datetime.timedelta(microseconds=int(microseconds))
    interval = ExactInterval(microseconds=round(microseconds))
    interval.exact = microseconds
    return interval


def microseconds_in(interval: datetime.timedelta) -> Microseconds:
    """Returns the exact length of a timedelta, with the nanoseconds that pandas adds to one."""
    whole = (interval.days * 86400 + interval.seconds) * SECOND + interval.microseconds
    return getattr(interval, "exact", whole + ratio(getattr(interval, "nanoseconds", 0), 1000))


class Duration(NamedTuple):
    """A positive length of time. Months and years have no fixed one."""

    microseconds: Microseconds

    @classmethod
    def of(cls, value: object) -> Duration | None:
        """Returns the duration that a text or a timedelta gives, or None if it gives none."""
        if isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] == "ns":
            return cls._checked(ratio(int(value.astype(np.int64)), 1000))
        if isinstance(value, np.timedelta64):
            value = value.astype("m8[us]").item() if value.dtype.str[-2] not in "YM" else None
        if isinstance(value, datetime.timedelta):
            return cls._checked(microseconds_in(value))
        return cls.parse(value) if isinstance(value, str) else None

    @classmethod
    def parse(cls, text: str) -> Duration | None:
        """Returns the duration that `text` spells, or None if it spells none."""
        nanoseconds: Microseconds = 0
        at = 0
        while at < len(text):
            part = _PART.match(text, at)
            if part is None or part[4].lower() not in _NANOSECONDS_IN:
                return None
            whole, decimals, divisor, unit = part.groups("")
            amount = int(whole + decimals) * _NANOSECONDS_IN[unit.lower()]
            nanoseconds += ratio(amount, 10 ** len(decimals) * int(divisor or 1))
            at = part.end()
        return cls._checked(ratio(nanoseconds, 1000))

    @classmethod
    def _checked(cls, microseconds: Microseconds) -> Duration | None:
        """Returns the Duration of this length, or None unless it is positive and in range."""
        return cls(microseconds) if 0 < microseconds < _LONGEST else None

    @classmethod
    def between_samples(cls, rate: float) -> Duration:
        """Returns the step of samples that come `rate` times a second."""
        return cls(ratio(SECOND, as_fraction(float(rate))))

    @classmethod
    def roundest(cls, microseconds: float, margin: float = 0.5) -> Duration:
        """Returns the step with the fewest digits, in some unit or as a rate, within `margin`.

        This turns a measured step, such as 300.002 s, into the one that was meant.
        """
        for digits in range(1, 18):
            candidates = [
                as_fraction(float(f"{microseconds / unit:.{digits}g}")) * unit
                for unit in _WRITTEN_UNITS.values()
                if microseconds + margin >= unit or unit == 1
            ]
            if microseconds < SECOND:
                rate = round(float(f"{SECOND / microseconds:.{digits}g}"))
                candidates.append(ratio(SECOND, rate))
            nearest = min(candidates, key=lambda each: abs(each - microseconds))
            if abs(nearest - microseconds) <= margin:
                break
        return cls(ratio(nearest, 1))

    @property
    def is_whole(self) -> bool:
        """Whether the duration is a whole number of microseconds."""
        return self.microseconds.denominator == 1

    def __str__(self) -> str:
        if self.microseconds < 1 and not 1000 * self.microseconds % 1:
            return counted(int(1000 * self.microseconds), "nanosecond")
        if not self.is_whole:
            seconds = ratio(self.microseconds, SECOND)
            return f"{seconds.numerator}/{seconds.denominator} s"
        name, size = next(u for u in _WRITTEN_UNITS.items() if not self.microseconds % u[1])
        count = self.microseconds // size
        return f"{count:,} {name}{'' if count == 1 else 's'}"

    @property
    def literal(self) -> str:
        """The duration as text that `parse` reads back."""
        return str(self).replace(",", "")

    def multiples(self, counts: Array) -> Array:
        """Returns `counts` times this duration, each rounded to the nearest microsecond."""
        if self.is_whole:
            return counts * int(self.microseconds)
        even = self.microseconds // 2 * 2  # so that a tie rounds as the whole product would
        return counts * even + np.rint(counts * float(self.microseconds - even)).astype(np.int64)

    def samples(self, step: float, what: str) -> int:
        """Returns how many samples the duration holds, if they are `step` microseconds apart.

        A duration shorter than a step is refused, under the name `what`.
        """
        if self.microseconds < step * (1 - STEP_TOLERANCE) - min(1, step / 2):
            raise ProgrammingError(
                f"{what} is {self}, less than the step of {step_text(step)} between samples."
            )
        return max(round(self.microseconds / step), 1)


def step_text(microseconds: float) -> str:
    """Returns a measured step in words, to about four digits."""
    return str(Duration.roundest(float(microseconds), microseconds * 1e-4))


def moment_text(microseconds: int) -> str:
    """Returns a timestamp as text such as "2024-03-01 12:00:00"."""
    text = str(np.datetime64(int(microseconds), "us"))
    return text if text == "NaT" else text.removesuffix(".000000").replace("T", " ")
