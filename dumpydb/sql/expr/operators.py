"""Arithmetic, comparison and logic on whole vectors, with SQLite's rules for NULL."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.ranges import groups
from dumpydb.convert.arrow import unchunked
from dumpydb.errors import DataError, ProgrammingError
from dumpydb.sql.expr.arrow_kernels import compute
from dumpydb.sql.expr.conversions import cast, unify
from dumpydb.sql.expr.ordering import group_rows
from dumpydb.sql.expr.time_math import OF_TIME, time_arithmetic
from dumpydb.sql.expr.vectors import (
    NUMERIC,
    ArrowValues,
    Coded,
    Constant,
    Masked,
    Vector,
    vector_of,
)

MAX_PATTERN_LENGTH = 10_000
MAX_TEXT_BYTES = 2**30
TOO_MUCH_TEXT = "An expression may give at most 1 GB of text."

# NumPy and Arrow call these by the same names.
_COMPARISONS = {
    "=": "equal",
    "<>": "not_equal",
    "<": "less",
    "<=": "less_equal",
    ">": "greater",
    ">=": "greater_equal",
}
_ARITHMETIC: dict[str, np.ufunc] = {"+": np.add, "-": np.subtract, "*": np.multiply}


def numbers(vector: Vector) -> Masked:
    """Returns a numeric operand's values and NULL flags, and raises for any other kind.

    A boolean counts as 0 or 1.
    """
    if vector.kind not in NUMERIC:
        raise ProgrammingError(f"Expected a number, but this is {vector.kind}.")
    values, nulls = vector.masked()
    return Masked(values.astype(np.int64) if vector.kind == "BOOLEAN" else values, nulls)


def truth(vector: Vector) -> Masked:
    """Returns a condition's values as booleans, with its NULL flags; raises if not numeric."""
    if vector.kind not in NUMERIC:
        raise ProgrammingError(f"Expected a condition, but this is {vector.kind}.")
    values, nulls = vector.masked()
    return Masked(values.astype(bool, copy=False), nulls)


def is_true(vector: Vector) -> Array:
    """Returns for each row whether the value is true. NULL is not."""
    values, nulls = truth(vector)
    return np.broadcast_to(values & ~nulls if nulls.any() else values, vector.size)


def refuse_overflow(wrapped: Array, estimate: Array, nulls: Array | bool = False) -> None:
    """Raises if an int64 result has overflowed, and so lies far from its float `estimate`."""
    if ((np.abs(estimate - wrapped) > 2.0**62) & np.logical_not(nulls)).any():
        raise DataError("The result does not fit in a 64-bit INTEGER. CAST an operand AS REAL.")


def arithmetic(sign: str, left: Vector, right: Vector) -> Vector:
    """Applies + - * / or % row by row, to numbers or times. Division by zero gives NULL."""
    if left.kind in OF_TIME or right.kind in OF_TIME:
        return time_arithmetic(sign, left, right)
    (a, a_nulls), (b, b_nulls) = numbers(left), numbers(right)
    kind = "REAL" if "REAL" in (left.kind, right.kind) else "INTEGER"
    nulls = a_nulls | b_nulls
    if sign == "%" and kind == "REAL":  # SQLite takes the remainder of the whole parts
        a, b = np.trunc(a), np.trunc(b)
    if sign in _ARITHMETIC:
        values = _ARITHMETIC[sign](a, b)
        if kind == "INTEGER" and not (_fits_in_32_bits(a) and _fits_in_32_bits(b)):
            refuse_overflow(values, _ARITHMETIC[sign](a, b, dtype=np.float64), nulls)
        return vector_of(kind, values, left.size, nulls)
    nulls = nulls | (b == 0)
    if kind == "REAL":
        values = np.fmod(a, b) if sign == "%" else a / b
    elif a.min(initial=0) >= 0 and b.min(initial=0) >= 0:
        values = a // b  # NumPy has a vectorised floor division, but no such remainder
        if sign == "%":
            values *= -b
            values += a
    elif sign == "%":
        values = np.fmod(a, b)
    else:
        values = (a - np.fmod(a, b)) // b  # towards zero
        refuse_overflow(values, a / b, nulls)
    return vector_of(kind, values, left.size, nulls)


def _fits_in_32_bits(integers: Array) -> bool:
    """Returns whether every integer is below 2**31 in size, so that no product can overflow."""
    return bool(integers.min(initial=0) > -(2**31) and integers.max(initial=0) < 2**31)


def negate(operand: Vector) -> Vector:
    """Evaluates unary minus, of numbers or intervals."""
    if operand.kind == "INTERVAL":
        return time_arithmetic("*", operand, Constant(-1, operand.size))
    return arithmetic("-", Constant(0, operand.size), operand)


def on_text(function: str, kind: str, *operands: Vector, **options: Any) -> Vector:
    """Applies the named Arrow function to text operands, and returns a vector of `kind`.

    Dictionary-encoded text beside constants is computed once for each distinct value.
    """
    import pyarrow as pa

    first, *others = operands
    coded = first.coded() if all(isinstance(other, Constant) for other in others) else None
    if coded is not None:
        return Coded(on_text(function, kind, coded.distinct, *others, **options), coded.codes)
    arrays = [o.scalar() if isinstance(o, Constant) else o.arrow() for o in operands]
    result = compute(function, *arrays, **options)
    if isinstance(result, pa.Scalar):
        return Constant(result.as_py(), first.size, kind)
    return ArrowValues(kind, result.cast(pa.int64()) if kind == "INTEGER" else result)


def compare(sign: str, left: Vector, right: Vector) -> Vector:
    """Compares two vectors row by row with the operator `sign`.

    A NULL on either side gives NULL.
    """
    left, right = unify([left, right])
    if left.kind == "TEXT":
        return on_text(_COMPARISONS[sign], "BOOLEAN", left, right)
    (a, a_nulls), (b, b_nulls) = left.masked(), right.masked()
    return vector_of("BOOLEAN", getattr(np, _COMPARISONS[sign])(a, b), left.size, a_nulls, b_nulls)


def is_same(left: Vector, right: Vector) -> Vector:
    """Evaluates `left IS right`: like =, but two NULLs are equal and the result is never NULL."""
    same = left.nulls() & right.nulls()
    if "NULL" not in (left.kind, right.kind):
        same = same | is_true(compare("=", left, right))
    return vector_of("BOOLEAN", same, left.size)


def logical_not(operand: Vector) -> Vector:
    values, nulls = truth(operand)
    return vector_of("BOOLEAN", ~values, operand.size, nulls)


def logical_or(left: Vector, right: Vector) -> Vector:
    """Evaluates OR with SQL's three values: true if either side is, else NULL if either is."""
    (a, a_nulls), (b, b_nulls) = truth(left), truth(right)
    if not a_nulls.any() and not b_nulls.any():
        return vector_of("BOOLEAN", a | b, left.size)
    true = (a & ~a_nulls) | (b & ~b_nulls)
    return vector_of("BOOLEAN", true, left.size, (a_nulls | b_nulls) & ~true)


def logical_and(left: Vector, right: Vector) -> Vector:
    """Evaluates AND with SQL's three values: false if either side is, else NULL if either is."""
    return logical_not(logical_or(logical_not(left), logical_not(right)))


def between(value: Vector, low: Vector, high: Vector) -> Vector:
    """Evaluates `value BETWEEN low AND high`, which includes both ends."""
    return logical_and(compare(">=", value, low), compare("<=", value, high))


def is_among(value: Vector, candidates: Vector) -> Vector:
    """Evaluates `value IN candidates`, where the candidates are the same for every row."""
    value, candidates = unify([value, candidates])
    if not candidates.size:
        return Constant(False, value.size)
    absent = np.broadcast_to(candidates.nulls(), candidates.size)
    known = candidates.take(np.flatnonzero(~absent))
    if value.kind == "TEXT":
        value = value.coded() or value
        found = on_text("is_in", "BOOLEAN", value, value_set=unchunked(known.arrow())).masked()[0]
    else:
        found = np.isin(value.masked().values, np.broadcast_to(known.masked().values, known.size))
    unknown = [~found] if absent.any() else []  # a NULL among the candidates might have been equal
    return vector_of("BOOLEAN", found, value.size, value.nulls(), *unknown)


def concatenate(left: Vector, right: Vector) -> Vector:
    """Evaluates `left || right` as text, and raises if the result would pass MAX_TEXT_BYTES."""
    operands = cast(left, "TEXT"), cast(right, "TEXT"), Constant("", left.size)
    if sum(map(_text_bytes, operands)) > MAX_TEXT_BYTES:
        raise DataError(TOO_MUCH_TEXT)
    return on_text("binary_join_element_wise", "TEXT", *operands)


def _text_bytes(text: Vector) -> int:
    """Returns roughly how many bytes the text of all rows takes."""
    return len(text.value or "") * text.size if isinstance(text, Constant) else text.arrow().nbytes


def like(value: Vector, pattern: Vector, escape: Vector | None = None) -> Vector:
    """Evaluates `value LIKE pattern [ESCAPE escape]`.

    As in SQLite, ASCII letters match in either case and there is no escape unless given.
    """
    value = on_text("ascii_lower", "TEXT", cast(value, "TEXT"))
    rule = [cast(operand, "TEXT") for operand in (pattern, escape) if operand is not None]
    constants = [operand.value for operand in rule if isinstance(operand, Constant)]
    if len(constants) == len(rule) and None not in constants:
        return _match_like_pattern(value, *constants)
    alike, texts = group_rows(rule), ArrowValues("TEXT", unchunked(value.arrow()))
    rules = zip(*(operand.take(alike.first_rows).tolist() for operand in rule), strict=True)
    matches = np.zeros(value.size, bool)
    for own, (_, rows) in zip(rules, groups(alike.of_row), strict=True):  # Arrow takes one pattern
        if None not in own:
            matches[rows] = _match_like_pattern(texts.take(rows), *own).masked().values
    return vector_of("BOOLEAN", matches, value.size, *(each.nulls() for each in (texts, *rule)))


def _match_like_pattern(lowered: Vector, pattern: str, escape: str | None = None) -> Vector:
    """Returns which of the lower-case texts match one LIKE pattern."""
    if len(pattern) > MAX_PATTERN_LENGTH:
        raise DataError(f"A LIKE pattern may have at most {MAX_PATTERN_LENGTH:,} characters.")
    if escape is None and "\\" not in pattern:  # Arrow then has shortcuts for 'abc%' and the like
        return on_text("match_like", "BOOLEAN", lowered, pattern=_ascii_lower(pattern))
    if escape is not None and len(escape) != 1:
        raise DataError("ESCAPE takes a single character.")
    pieces = []
    for piece in re.findall(f"{re.escape(escape)}.?|." if escape else ".", pattern, re.DOTALL):
        if piece == escape:
            pieces.append(r"\b\B")  # an escape with nothing after it matches nothing
        else:
            literal = f"\\x{{{ord(_ascii_lower(piece[-1])):x}}}"
            pieces.append({"%": ".*", "_": "."}.get(piece, literal))
    return on_text("match_substring_regex", "BOOLEAN", lowered, pattern=f"(?s)^{''.join(pieces)}$")


def _ascii_lower(text: str) -> str:
    return text.encode().lower().decode()


# A run of one of these is folded from the left.
CHAINS: dict[str, Callable[[Vector, Vector], Vector]] = {
    **{sign: functools.partial(arithmetic, sign) for sign in "+-*/%"},
    **{sign: functools.partial(compare, sign) for sign in _COMPARISONS},
    "AND": logical_and,
    "OR": logical_or,
    "||": concatenate,
}
OPERATORS: dict[str, Callable[..., Vector]] = {
    "NEGATE": negate,
    "NOT": logical_not,
    "IS": is_same,
    "BETWEEN": between,
    "LIKE": like,
}
