"""Arithmetic on timestamps and intervals, and the calendar."""

from __future__ import annotations

import datetime
import operator

import numpy as np

from dumpydb.common.model import MOMENT, Array
from dumpydb.errors import DataError, ProgrammingError, suggestion
from dumpydb.sql.expr.conversions import cast
from dumpydb.sql.expr.vectors import NUMERIC, Constant, Vector, constant_value, vector_of
from dumpydb.times.durations import (
    ExactInterval,
    Microseconds,
    as_fraction,
    interval_of,
    microseconds_in,
    ratio,
)

OF_TIME = ("TIMESTAMP", "INTERVAL")
_FIRST, _LAST = np.array(["0001-01-01", "9999-12-31T23:59:59.999999"], MOMENT).view(np.int64)
_RESULTS = {
    ("TIMESTAMP", "+", "INTERVAL"): "TIMESTAMP",
    ("INTERVAL", "+", "TIMESTAMP"): "TIMESTAMP",
    ("TIMESTAMP", "-", "INTERVAL"): "TIMESTAMP",
    ("TIMESTAMP", "-", "TIMESTAMP"): "INTERVAL",
    ("INTERVAL", "+", "INTERVAL"): "INTERVAL",
    ("INTERVAL", "-", "INTERVAL"): "INTERVAL",
    ("INTERVAL", "*", "number"): "INTERVAL",
    ("number", "*", "INTERVAL"): "INTERVAL",
    ("INTERVAL", "/", "number"): "INTERVAL",
    ("INTERVAL", "/", "INTERVAL"): "REAL",
}
_OPERATIONS: dict[str, np.ufunc] = {"+": np.add, "-": np.subtract, "*": np.multiply}
# NumPy's unit, how many of them, and how many lie between a start of one and the start of 1970.
_UNITS = {
    "year": ("Y", 1, 0),
    "quarter": ("M", 3, 0),
    "month": ("M", 1, 0),
    "week": ("D", 7, 3),
    "day": ("D", 1, 0),
    "hour": ("h", 1, 0),
    "minute": ("m", 1, 0),
    "second": ("s", 1, 0),
    "millisecond": ("ms", 1, 0),
}


def time_arithmetic(sign: str, left: Vector, right: Vector) -> Vector:
    """Applies + - * or / where an operand is a timestamp or an interval.

    Raises for a combination that has no meaning, and for a result outside the years 1 to 9999.
    """
    if "NULL" in (left.kind, right.kind):
        return Constant(None, left.size)
    left, right = (cast(v, "TIMESTAMP") if v.kind == "TEXT" else v for v in (left, right))
    first, second = ("number" if v.kind in NUMERIC else v.kind for v in (left, right))
    kind = _RESULTS.get((first, sign, second))
    if kind is None:
        raise ProgrammingError(
            f"{left.kind} {sign} {right.kind} has no meaning. A time moves by an interval, as in "
            "time + INTERVAL '1 day'."
        )
    (a, a_nulls), (b, b_nulls) = left.masked(), right.masked()
    a, b = _as_numbers(left, a), _as_numbers(right, b)
    nulls = a_nulls | b_nulls | (sign == "/" and b == 0)
    values = a / b if sign == "/" else _OPERATIONS[sign](a, b, dtype=np.float64)
    if kind == "REAL":
        return vector_of(kind, values, left.size, nulls)
    _check_range(np.where(nulls, 0, values / 2), kind)  # so that nothing overflows below
    are_constants = isinstance(left, Constant) and isinstance(right, Constant) and not np.any(nulls)
    if are_constants and "TIMESTAMP" not in (first, second) and np.isfinite(a * 1.0 * b):
        exact = _exact_result(sign, left, right)
        _check_range(np.array(float(exact)), kind)
        return Constant(interval_of(exact), left.size, kind)
    if sign in "+-":  # float64 would lose microseconds
        values = _OPERATIONS[sign](*(_rounded(each) for each in (a, b)))
    elif sign == "*" and "f" not in (a.dtype.kind, b.dtype.kind):
        values = np.multiply(a, b, dtype=np.int64)
    else:
        values = np.rint(np.where(nulls, 0, values)).astype(np.int64)
    _check_range(np.where(nulls, 0, values), kind)
    return vector_of(kind, values, left.size, nulls)


def _as_numbers(vector: Vector, values: Array) -> Array:
    """Returns times as microseconds, with the fraction that a constant interval may have."""
    if isinstance(vector, Constant) and isinstance(vector.value, ExactInterval):
        return np.array(float(microseconds_in(vector.value)))
    return values.astype(np.int64) if values.dtype.kind in "mM" else values


def _rounded(microseconds: Array) -> Array:
    """Returns the microseconds as integers, rounding any fraction."""
    return np.rint(microseconds).astype(np.int64) if microseconds.dtype == float else microseconds


def _exact_result(sign: str, *operands: Vector) -> Microseconds:
    """Applies `sign` to two constants, and returns the interval in unrounded microseconds.

    The interval may be a sampling step, whose rounding error would be multiplied.
    """
    a, b = (
        microseconds_in(value) if isinstance(value, datetime.timedelta) else as_fraction(value)
        for value in (constant_value(each, "An operand") for each in operands)
    )
    return {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": ratio}[sign](a, b)


def _check_range(microseconds: Array, kind: str) -> None:
    """Raises if a timestamp is outside the years 1 to 9999, or an interval exceeds that span."""
    low, high = (_FIRST, _LAST) if kind == "TIMESTAMP" else (_FIRST - _LAST, _LAST - _FIRST)
    if not ((microseconds >= low) & (microseconds <= high)).all():
        raise DataError("The result is outside the years 1 to 9999.")


def add_months(time: Vector, count: Vector) -> Vector:
    """Adds `count` calendar months to each time.

    A day that the new month lacks becomes its last.
    """
    times, nulls = cast(time, "TIMESTAMP").masked()
    times = np.where(nulls, np.zeros((), MOMENT), times)
    month, day = times.astype("M8[M]"), times.astype("M8[D]")
    later = month + np.timedelta64(constant_value(count, "The number of months"), "M")
    _check_range(later.astype("M8[D]").astype(np.int64) * 864e8, "TIMESTAMP")
    last_day = (later + np.timedelta64(1, "M")).astype("M8[D]") - np.timedelta64(1, "D")
    moved = np.minimum(later.astype("M8[D]") + (day - month.astype("M8[D]")), last_day)
    return vector_of("TIMESTAMP", moved + (times - day), time.size, nulls)


def lone_months(count: Vector) -> Vector:
    """Always raises: an interval of months or years was used other than to move a time."""
    raise ProgrammingError(
        "Months and years have no one length, so they can only be added to a time or taken from it."
    )


def date_trunc(unit: Vector, time: Vector) -> Vector:
    """Rounds each time down to the start of its `unit`, such as 'day'. A week starts on Monday."""
    name = str(constant_value(unit, "The unit of date_trunc")).lower().removesuffix("s")
    if name not in _UNITS:
        hint = suggestion(name, _UNITS) or f" The units are {', '.join(_UNITS)}."
        raise ProgrammingError(f"date_trunc takes a unit first, as in 'day'.{hint}")
    code, size, offset = _UNITS[name]
    times, nulls = cast(time, "TIMESTAMP").masked()
    counts = (times.astype(f"M8[{code}]").astype(np.int64) + offset) // size * size - offset
    return vector_of("TIMESTAMP", np.asarray(counts).astype(f"M8[{code}]"), time.size, nulls)
