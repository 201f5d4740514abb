"""Converts Python values to the language's values, and those from one kind (type) to another."""

from __future__ import annotations

import contextlib
import datetime
import numbers
import os
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dumpydb.common.model import Array
from dumpydb.convert.arrays import is_missing
from dumpydb.errors import DataError, ProgrammingError
from dumpydb.sql.expr.ordering import group_rows
from dumpydb.sql.expr.vectors import (
    KINDS,
    NUMERIC,
    ArrowValues,
    Constant,
    Values,
    Vector,
    vector_of,
)
from dumpydb.sql.parse.error_places import clip
from dumpydb.times.durations import Duration, Microseconds, interval_of, microseconds_in, ratio

_NUMBER = r"\s*[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?\s*"
_TIMESTAMP = r"(\d{4}-\d\d-\d\d(?:[T ]\d\d(?::\d\d(?::\d\d)?)?)?)(?:\.(\d+))?(Z|[-+]\d\d:\d\d)?"
_INTERVAL_PART = r"\s*([-+]?)([0-9.]+(?:/[0-9]+)?)\s*([^\W\d]+)"
_MOST_DAYS = 3_660_000
_NOT_UNICODE = "The text is not valid Unicode."


class FileName(str):
    """A parameter with bytes that are not UTF-8, as os.fsdecode keeps them: a path, but no TEXT."""


def as_data(value: Any) -> Any:
    """Returns a result of `plain_value` unchanged, but refuses a FileName, which is only a path."""
    if type(value) is FileName:
        raise DataError(_NOT_UNICODE)
    return value


def plain_value(value: Any) -> Any:
    """Converts a parameter to one of the Python types of KINDS, or to a FileName.

    NaN and other missing values become None. A sequence, which may be a series, is returned as it
    is.
    """
    if type(value) is np.ndarray and value.ndim:
        return value
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str):
        if not value.isascii() and re.search("[\ud800-\udfff]", value):
            if re.search("[\ud800-\udc7f\udd00-\udfff]", value):
                raise DataError(_NOT_UNICODE)
            return FileName(value)
        return str.__str__(value)
    if isinstance(value, int):
        if not -(2**63) <= value < 2**63:
            raise DataError("The integer does not fit in 64 bits.")
        return int(value)
    if isinstance(value, float):
        return float(value) if value == value else None
    return _plain_rare_value(value)


def _plain_rare_value(value: Any) -> Any:
    """Does `plain_value` for the rarer types: NumPy's and Arrow's scalars, times and paths."""
    if is_missing(value):
        return None
    if hasattr(type(value), "as_py"):  # an Arrow scalar
        return plain_value(value.as_py())
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        if value.dtype.names:  # a record, with a number for each channel
            return value
        if value.dtype.kind == "M":
            return plain_value(_python_time(value, "datetime64[us]"))
        if value.dtype == "m8[ns]" and not np.isnat(value):
            return interval_of(ratio(int(value.astype(np.int64)), 1000))
        if value.dtype.kind == "m" and value.dtype.str[-2] not in "YM":
            return plain_value(_python_time(value, "timedelta64[us]"))
        if value.dtype.kind in "biufU":
            return plain_value(float(value) if value.dtype.kind == "f" else value.item())
    elif isinstance(value, datetime.datetime):
        if value.tzinfo is not None:
            value = value.astimezone(datetime.timezone.utc)
        return datetime.datetime.combine(value.date(), value.time())
    elif isinstance(value, datetime.date):
        return datetime.datetime(value.year, value.month, value.day)
    elif isinstance(value, datetime.timedelta):
        if abs(value.days) > _MOST_DAYS:
            raise DataError("An interval is at most 10,000 years.")
        return interval_of(microseconds_in(value))
    elif isinstance(value, os.PathLike):
        return plain_value(os.fsdecode(value))
    elif isinstance(value, numbers.Real) or type(value).__name__ == "Decimal":
        return plain_value(float(value))
    elif hasattr(value, "__len__") and not isinstance(value, bytes | bytearray):
        return value
    raise ProgrammingError(
        f"A value of type {type(value).__name__} cannot be a parameter. Use a number, text, a "
        "boolean, a datetime, None or a series."
    )


def _python_time(value: np.generic | Array, dtype: str) -> object:
    """Converts a NumPy time to a datetime or timedelta by way of `dtype`; raises if out of range.

    Beyond its range NumPy wraps around, gives an integer or, from 2.5 on, raises.
    """
    with contextlib.suppress(OverflowError):
        exact = value.astype(dtype)
        may_wrap = np.can_cast(value.dtype, dtype)  # from a coarser unit
        wrapped = may_wrap and exact.astype(value.dtype).tobytes() != value.tobytes()
        if not wrapped and not isinstance(time := exact.item(), int):
            return time
    raise DataError("The time is outside the years 1 to 9999.")


def kind_of(value: object) -> str:
    """Returns the kind, such as "INTEGER" or "SERIES", of a result of `plain_value`."""
    return KINDS.get(type(value), "SERIES")


def parse_timestamp(text: str) -> datetime.datetime:
    """Parses ISO 8601 text into a naive datetime. A time with a zone is converted to UTC."""
    parts = re.fullmatch(_TIMESTAMP, text.strip())
    try:
        if parts:  # Python 3.10 reads neither Z nor fractions of every length
            fraction = f".{parts[2][:6]:0<6}" if parts[2] else ""
            zone = (parts[3] or "").replace("Z", "+00:00")
            return plain_value(datetime.datetime.fromisoformat(parts[1] + fraction + zone))
    except (ValueError, OverflowError):
        pass
    raise DataError(f"'{clip(text)}' is not a timestamp such as '2024-03-01 14:30:00'.")


def common_kind(kinds: Sequence[str]) -> str:
    """Returns the kind that can hold values of all these kinds, or raises if there is none."""
    present = set(kinds) - {"NULL"}
    if "SERIES" in present:
        raise ProgrammingError(
            "A series cannot be used here. Use a number such as mean(s) or euclidean(a, b)."
        )
    if len(present) <= 1:
        return next(iter(present), "NULL")
    if present <= NUMERIC:
        return "REAL" if "REAL" in present else "INTEGER"
    if present in ({"TEXT", "TIMESTAMP"}, {"TEXT", "INTERVAL"}):
        return (present - {"TEXT"}).pop()
    raise ProgrammingError(f"{' and '.join(sorted(present))} do not mix. Convert one with CAST.")


def unify(vectors: Sequence[Vector]) -> list[Vector]:
    """Returns the vectors cast to their common kind."""
    kind = common_kind([vector.kind for vector in vectors])
    return [cast(vector, kind) for vector in vectors]


def vector_of_values(values: list[Any]) -> Vector:
    """Returns a vector of these results of `plain_value`, converted to their common kind."""
    kinds = [KINDS.get(python_type, "SERIES") for python_type in set(map(type, values))]
    kind = common_kind(kinds)
    if kind != "TEXT" and "TEXT" in kinds:
        values = [_PARSERS[kind](value) if isinstance(value, str) else value for value in values]
    vector = Values(kind, values)
    if kind in NUMERIC:
        filled, nulls = vector.masked()
        return vector_of(kind, filled, vector.size, nulls)
    return vector


def map_distinct(function: Callable[..., Any], kind: str, *arguments: Vector) -> Vector:
    """Applies a Python function row by row, and returns the results as a vector of `kind`.

    The function is called once for each distinct set of arguments. A NULL argument gives NULL.
    """

    def results(columns: list[list[Any]]) -> list[Any]:
        return [None if None in row else function(*row) for row in zip(*columns, strict=True)]

    size = arguments[0].size
    constants = [[argument.value] for argument in arguments if isinstance(argument, Constant)]
    if len(constants) == len(arguments):
        return Constant(results(constants)[0], size, kind)
    groups = group_rows(arguments)
    distinct = results([argument.take(groups.first_rows).tolist() for argument in arguments])
    return ArrowValues(kind, Values(kind, distinct).arrow()).take(groups.of_row)


def cast(vector: Vector, kind: str) -> Vector:
    """Converts a vector to `kind`, as CAST does, or raises if it cannot be converted."""
    source = vector.kind
    if source == kind:
        return vector
    if source == "NULL" and kind != "SERIES":
        return Constant(None, vector.size, kind)
    if source in NUMERIC and kind in NUMERIC:
        values, nulls = vector.masked()
        if source == "REAL" and kind == "INTEGER":
            values = np.where(nulls, 0, values)
            if (np.abs(values) >= 2.0**63).any():
                raise DataError("The number is too large for an INTEGER.")
        return vector_of(kind, values, vector.size, nulls)
    if kind == "TEXT" and source != "SERIES":
        return map_distinct(_as_text, kind, vector)
    if source == "TEXT" and kind in _PARSERS:
        return map_distinct(_PARSERS[kind], kind, vector)
    raise ProgrammingError(f"{source} cannot be converted to {kind}.")


def interval_text(interval: datetime.timedelta) -> str:
    """Returns an interval as text such as "1.5 seconds", which COPY writes and INTERVAL reads."""
    seconds, rest = divmod(abs(interval), datetime.timedelta(seconds=1))
    fraction = f".{rest.microseconds:06}".rstrip(".0")
    return f"{'-' * (interval.days < 0)}{seconds}{fraction} seconds"


def _as_text(value: object) -> str:
    """Returns a value that is not NULL as CAST(... AS TEXT) spells it."""
    if isinstance(value, datetime.timedelta):
        return interval_text(value)
    if isinstance(value, float):
        return repr(value + 0.0).replace("inf", "Inf")
    return str(int(value) if isinstance(value, bool) else value)


def _parse_real(text: str) -> float:
    if not re.fullmatch(_NUMBER, text):
        raise DataError(f"'{clip(text)}' is not a number.")
    return float(text)


def _parse_integer(text: str) -> int:
    number = _parse_real(text)
    if abs(number) > 2.0**63:
        raise DataError(f"'{clip(text)}' is too large for an INTEGER.")
    return plain_value(int(text if re.fullmatch(r"\s*[-+]?\d{1,19}\s*", text) else number))


def _parse_boolean(text: str) -> bool:
    word = text.strip().lower()
    if word not in ("true", "false", "1", "0"):
        raise DataError(f"'{clip(text)}' is neither true nor false.")
    return word in ("true", "1")


def _parse_interval(text: str) -> datetime.timedelta:
    """Parses text such as '2 hours 30 minutes' into an interval.

    As in DuckDB and PostgreSQL, a sign is that of one part: '-1 day 6 hours' is -18 hours.
    """
    is_in_parts = re.fullmatch(f"(?:{_INTERVAL_PART}){{1,20}}", text.strip())
    parts = re.findall(_INTERVAL_PART, text.strip()) if is_in_parts else []
    sizes = [_interval_part_microseconds(*part) for part in parts]
    if (sizes and None not in sizes) or text.strip() == "0":
        return plain_value(interval_of(sum(filter(None, sizes))))
    if any(unit.lower().removesuffix("s") in ("month", "year") for *_, unit in parts):
        raise DataError(
            f"'{clip(text)}' has months or years, which have no one length. Give them a "
            "literal of their own, as in time + INTERVAL '1 month' + INTERVAL '2 days'."
        )
    raise DataError(f"'{clip(text)}' is not an interval such as '2 hours 30 minutes'.")


def _interval_part_microseconds(sign: str, number: str, unit: str) -> Microseconds | None:
    """Returns the signed microseconds in one part of an interval, or None if it is not valid."""
    if re.fullmatch(r"0+\.?0*|\.0+", number):  # which is no Duration
        return 0 if Duration.parse(f"1 {unit}") else None
    duration = Duration.parse(f"{number} {unit}")
    return None if duration is None else duration.microseconds * (-1 if sign == "-" else 1)


_PARSERS: dict[str, Callable[[str], object]] = {
    "INTEGER": _parse_integer,
    "REAL": _parse_real,
    "BOOLEAN": _parse_boolean,
    "TIMESTAMP": parse_timestamp,
    "INTERVAL": _parse_interval,
}
