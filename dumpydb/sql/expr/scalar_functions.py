"""SQLite's common functions of numbers, text and times."""

from __future__ import annotations

import datetime
import functools
import re
from collections.abc import Callable

import numpy as np

from dumpydb.common.model import Array
from dumpydb.errors import DataError, ProgrammingError
from dumpydb.sql.expr import operators
from dumpydb.sql.expr.conversions import cast, map_distinct, unify
from dumpydb.sql.expr.operators import is_true, numbers, on_text
from dumpydb.sql.expr.series_vectors import Repeated, SeriesVector
from dumpydb.sql.expr.time_math import add_months, date_trunc, lone_months
from dumpydb.sql.expr.vectors import Constant, Vector, interleave, vector_of

_SECOND, _MINUTE, _HOUR, _DAY, _NEVER = 10**6, 60 * 10**6, 3600 * 10**6, 86400 * 10**6, 2**62
# For each field of strftime, in microseconds: how often it changes, and after how long it repeats.
_FIELD_PERIODS = {
    "f": (1000, _MINUTE),
    "S": (_SECOND, _MINUTE),
    "M": (_MINUTE, _HOUR),
    "H": (_HOUR, _DAY),
    "T": (_SECOND, _DAY),
    "w": (_DAY, 7 * _DAY),
    "s": (_SECOND, _NEVER),
}


def _apply_to_reals(function: np.ufunc, *operands: Vector) -> Vector:
    """Applies a NumPy function to the operands as REAL. NaN, and the logarithm of 0, give NULL."""
    arguments = [numbers(operand) for operand in operands]
    values = function(*(argument.values.astype(np.float64) for argument in arguments))
    nulls = [argument.nulls for argument in arguments]
    if function in (np.log, np.log10):
        nulls.append(arguments[0].values == 0)
    return vector_of("REAL", values, operands[0].size, *nulls)


def _ceil_or_floor(function: np.ufunc, operand: Vector) -> Vector:
    """Rounds each number with `function`, np.ceil or np.floor. An INTEGER is returned as it is."""
    return operand if operand.kind == "INTEGER" else _apply_to_reals(function, operand)


def _abs(operand: Vector) -> Vector:
    if operand.kind == "INTERVAL":
        return vector_of("INTERVAL", np.abs(operand.masked().values), operand.size, operand.nulls())
    values, nulls = numbers(operand)
    if operand.kind == "REAL":
        return _apply_to_reals(np.abs, operand)
    operators.refuse_overflow(np.abs(values), np.abs(values.astype(np.float64)), nulls)
    return vector_of("INTEGER", np.abs(values), operand.size, nulls)


def _round(operand: Vector, digits: Vector | None = None) -> Vector:
    """Rounds each number to `digits` decimal places, by default none. Halves go away from zero."""
    values, nulls = numbers(operand)
    places, no_places = numbers(digits or Constant(0, operand.size))
    scale = 10.0 ** np.clip(np.trunc(places), 0, 30)
    scaled = np.abs(values * scale)
    rounded = np.copysign(np.floor(scaled + 0.5) / scale, values) + 0.0
    exact = np.where(scaled < 2.0**52, rounded, values)
    return vector_of("REAL", exact, operand.size, nulls, no_places)


def _choose(take_first: Array, first: Vector, second: Vector) -> Vector:
    """Returns, row by row, the value of `first` where `take_first` is set and else of `second`."""
    first, second = unify([first, second])
    if isinstance(first, Constant) and isinstance(second, Constant) and not take_first.ndim:
        return first if take_first else second
    chosen = np.broadcast_to(take_first, first.size)
    ones, others = np.flatnonzero(chosen), np.flatnonzero(~chosen)
    return interleave(
        first.kind, [(ones, first.take(ones)), (others, second.take(others))], first.size
    )


def _coalesce(*operands: Vector) -> Vector:
    """Returns each row's first operand that is not NULL."""
    return functools.reduce(lambda a, b: _choose(~a.nulls(), a, b), operands)


def _nullif(value: Vector, other: Vector) -> Vector:
    """Returns `value`, with NULL in the rows where it equals `other`."""
    return _choose(is_true(operators.compare("=", value, other)), Constant(None, value.size), value)


def _least_or_greatest(sign: str, *operands: Vector) -> Vector:
    """Returns each row's greatest operand (`sign` is ">=") or least ("<="); NULL if any is NULL."""

    def better(a: Vector, b: Vector) -> Vector:
        return _choose(is_true(operators.compare(sign, a, b)) | a.nulls(), a, b)

    return functools.reduce(better, operands)


def _typeof(operand: Vector) -> Vector:
    """Returns the name of each value's type in lower case, which for a NULL is 'null'."""
    null, kind = (Constant(name, operand.size) for name in ("null", operand.kind.lower()))
    return _choose(operand.nulls(), null, kind)


def _length(operand: Vector) -> Vector:
    """Returns the number of steps in each series, or of characters in any other value as text."""
    if isinstance(operand, SeriesVector):
        if isinstance(operand, Repeated):
            return Constant(int(operand.one.lengths[0]), operand.size)
        return vector_of("INTEGER", operand.lengths, operand.size, operand.nulls())
    return on_text("utf8_length", "INTEGER", cast(operand, "TEXT"))


def _change_case(function: str, operand: Vector) -> Vector:
    """Puts text in upper or lower case, by the Arrow function that `function` names."""
    return on_text(function, "TEXT", cast(operand, "TEXT"))


def _vectorized(function: Callable[..., object], result: str, *kinds: str) -> Callable[..., Vector]:
    """Wraps a Python function of single values as a function of vectors, of the kind `result`.

    The operands are first cast to `kinds`, the last of which may repeat.
    """

    def apply(*operands: Vector) -> Vector:
        wanted = (*kinds, *kinds[-1:] * len(operands))
        return map_distinct(function, result, *map(cast, operands, wanted))

    return apply


def _substr(text: str, start: int, length: int = 2**62) -> str:
    """Returns `length` characters of `text` from `start`, as SQLite's substr does.

    Positions count from 1. A negative start counts from the end, and a negative length goes back.
    """
    first = start + len(text) if start < 0 else start - 1
    low, high = sorted((first, first + length))
    return text[max(low, 0) : max(high, 0)]


def _replace(text: str, old: str, new: str) -> str:
    """Replaces every `old` in `text` by `new`, and raises if the result would be too long."""
    if not old:
        return text
    if len(text) + text.count(old) * (len(new) - len(old)) > operators.MAX_TEXT_BYTES:
        raise DataError(operators.TOO_MUCH_TEXT)
    return text.replace(old, new)


def _char(*codes: int) -> str:
    """Returns the text with these Unicode code points. An invalid one becomes U+FFFD."""
    return "".join(chr(c) if 0 <= c < 0xD800 or 0xE000 <= c < 0x110000 else "\ufffd" for c in codes)


def _strftime(form: str, time: datetime.datetime) -> str:
    """Formats one time by SQLite's % codes, and raises for a code that is not supported."""

    def field(code: re.Match[str]) -> str:
        if code[1] == "s":
            return str((time - datetime.datetime(1970, 1, 1)) // datetime.timedelta(seconds=1))
        if code[1] == "f":
            return f"{time.second:02}.{time.microsecond // 1000:03}"
        if not code[1] or code[1] not in "YmdHMSjwWFT%":
            raise ProgrammingError("strftime knows %Y %m %d %H %M %S %f %s %j %w %W %F %T and %%.")
        return time.strftime(code[0])

    return re.sub("%(.?)", field, form)


def _format_times(form: Vector, time: Vector) -> Vector:
    """Evaluates strftime(form, time) for each row.

    Times that would read the same are made equal first, so that few of them need Python.
    """
    form, time = cast(form, "TEXT"), cast(time, "TIMESTAMP")
    if isinstance(form, Constant) and (codes := re.findall("%(.?)", form.value or "")):
        periods = [_FIELD_PERIODS.get(code, (_DAY, _NEVER)) for code in codes]
        unit, cycle = min(unit for unit, _ in periods), max(cycle for _, cycle in periods)
        values, nulls = time.masked()
        coarse = np.where(nulls, 0, values.astype(np.int64)) // unit * unit
        time = vector_of(
            "TIMESTAMP", coarse if cycle == _NEVER else coarse % cycle, time.size, nulls
        )
    return map_distinct(_strftime, "TEXT", form, time)


def _trimmer(strip: Callable[[str, str], str]) -> Callable[..., Vector]:
    """Builds trim, ltrim or rtrim from the matching method of str.

    The default is to strip spaces.
    """
    return _vectorized(lambda text, characters=" ": strip(text, characters), "TEXT", "TEXT")


SCALAR_FUNCTIONS: dict[str, Callable[..., Vector]] = {
    "MONTHS": lone_months,
    "abs": _abs,
    "add_months": add_months,
    "ceil": functools.partial(_ceil_or_floor, np.ceil),
    "char": _vectorized(_char, "TEXT", "INTEGER"),
    "coalesce": _coalesce,
    "date_trunc": date_trunc,
    "exp": functools.partial(_apply_to_reals, np.exp),
    "floor": functools.partial(_ceil_or_floor, np.floor),
    "ifnull": _coalesce,
    "instr": _vectorized(lambda text, part: text.find(part) + 1, "INTEGER", "TEXT"),
    "length": _length,
    "ln": functools.partial(_apply_to_reals, np.log),
    "log10": functools.partial(_apply_to_reals, np.log10),
    "lower": functools.partial(_change_case, "ascii_lower"),
    "ltrim": _trimmer(str.lstrip),
    "max": functools.partial(_least_or_greatest, ">="),
    "min": functools.partial(_least_or_greatest, "<="),
    "nullif": _nullif,
    "pow": functools.partial(_apply_to_reals, np.power),
    "replace": _vectorized(_replace, "TEXT", "TEXT"),
    "round": _round,
    "rtrim": _trimmer(str.rstrip),
    "sqrt": functools.partial(_apply_to_reals, np.sqrt),
    "strftime": _format_times,
    "substr": _vectorized(_substr, "TEXT", "TEXT", "INTEGER"),
    "trim": _trimmer(str.strip),
    "typeof": _typeof,
    "upper": functools.partial(_change_case, "ascii_upper"),
}
