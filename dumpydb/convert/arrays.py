"""The gate that everything held in memory passes: rows to load, queries and parameters.

Two rules hold whatever the container:

1. A missing sample (masked, None, pandas.NA or an Arrow null) becomes NaN.
2. One column of numbers is one series, except where series are known to have length 1.
"""

from __future__ import annotations

import functools
import operator
import sys
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dumpydb.common.bad_samples import (
    LARGEST_EXACT_INTEGER,
    warn_if_made_floats,
    warn_of_rounded_integer,
)
from dumpydb.common.model import Array, Ragged, Series
from dumpydb.convert.arrow import (
    NUMERIC_KINDS,
    is_list,
    may_be_rounded_integers,
    series_from_arrow,
    squared,
)
from dumpydb.errors import DataError

_LISTS = list, tuple, deque
_NUMBERS = int, float, np.number, np.bool_
_ROWS = frozenset([list, tuple, np.ndarray])


class Given(NamedTuple):
    """The series that a caller gave, and whether they were given as a single series."""

    series: Series
    is_single: bool  # one series, as opposed to a batch that may hold only one


def to_series(value: object, what: str) -> Series:
    """Returns `value` as one series a row: a 2-D array or, if lengths differ, a Ragged."""
    return shaped(to_numbers(value, what), what, length=1).series


def is_column(shape: tuple[int, ...], length: int | None) -> bool:
    """Whether an array of this shape is one series, standing as a column of (n, 1).

    Where series are known to have `length` 1, such an array is n series instead.
    """
    return len(shape) == 2 and shape[1] == 1 and shape[0] > 1 and length != 1


def shaped(numbers: Array | Ragged | list[Array], what: str, length: int | None) -> Given:
    """Returns a result of `to_numbers` as one series a row, without an axis for channels.

    `length` is the length that series are known to have, and `what` names the value in errors.
    """
    if isinstance(numbers, Ragged):
        return Given(numbers, False)
    if isinstance(numbers, list):
        rows = [row if row.ndim == 1 else _row(row, at, what) for at, row in enumerate(numbers)]
        return Given(squared(Ragged.of(rows)), False)
    if numbers.ndim == 1:
        return Given(numbers[np.newaxis], True)
    if is_column(numbers.shape, length):
        return Given(numbers.T, True)
    if numbers.ndim == 2:
        return Given(numbers, False)
    if numbers.ndim == 3 and numbers.shape[1:].count(1) == 1:  # a single channel
        return Given(numbers[:, 0] if numbers.shape[1] == 1 else numbers[:, :, 0], False)
    raise DataError(
        f"Expected a series of numbers, or several, for {what}; "
        f"got an array of shape {numbers.shape}."
    )


def has_channels(numbers: Array | Ragged | list[Array]) -> bool:
    """Whether the series in a result of `to_numbers` have a second axis."""
    if isinstance(numbers, list):
        return any(row.ndim > 1 for row in numbers)
    return numbers.values.ndim > 1 if isinstance(numbers, Ragged) else numbers.ndim > 2


def _row(row: Array, number: int, what: str) -> Array:
    """Returns a row of shape (n, 1) or (1, n) as a vector, and refuses any other shape."""
    if row.ndim != 2 or 1 not in row.shape:
        raise DataError(f"Row {number} of {what} is not a series of numbers.")
    return row.reshape(-1)


def to_numbers(value: Any, what: str) -> Array | Ragged | list[Array]:
    """Returns any container of real numbers as an array, with NaN for what is missing.

    Rows that differ in shape come back as a list of arrays, or as a Ragged. `what` names the value
    in errors.
    """
    if type(value) is np.ndarray and value.ndim and value.dtype.kind in NUMERIC_KINDS:
        return value
    if isinstance(value, _LISTS):
        return _of_items(value, what)
    if isinstance(value, Ragged):
        return value
    if library_of(value) == "pyarrow" and is_list(getattr(value, "type", None)):
        return series_from_arrow(value)
    try:
        # Polars would make numbers of a frame's dates.
        is_polars = library_of(value) == "polars" and is_table(value)
        array = np.asanyarray(value.to_arrow() if is_polars else value)
    except (ValueError, TypeError):
        if is_sequence(value) and not is_table(value):
            return _of_items(list(value), what)
        array = np.empty(())
    if not array.ndim:
        raise DataError(
            f"Expected a series of numbers, or several, for {what}; got {type(value).__name__}."
        )
    if array.dtype == object:
        return _of_items(array.tolist(), what)  # a masked item becomes None
    if array.dtype.kind not in NUMERIC_KINDS:
        found = "text" if array.dtype.kind in "UST" else f"values of type {array.dtype}"
        raise DataError(f"Expected real numbers for {what}; got {found}.")
    if (mask := mask_of(array)) is not None:
        warn_if_made_floats([np.asarray(array)[~mask]] if array.dtype.kind in "iu" else [])
        return np.where(mask, np.nan, np.asarray(array))
    return np.asarray(array)


def _of_items(items: Sequence[Any], what: str) -> Array | list[Array]:
    """Returns a list of numbers or of rows as an array, or as a list of arrays if uneven."""
    types = set(map(type, items))
    if len(items) > 1 and getattr(items[0], "shape", None) == (1,):
        return _rows_apart(items, what)  # a list of series, though stacked it would be a column
    is_flat = all(issubclass(kind, _NUMBERS) for kind in types)
    if is_flat or types <= _ROWS:
        try:
            array = np.asarray(items)
        except Exception:  # unequal rows, or a masked number among them; the long way tells
            pass
        else:
            # NumPy drops the masks of arrays that lie deeper in lists, and of booleans.
            hides_no_mask = types == {np.ndarray} or (array.ndim < 3 and array.dtype != bool)
            if array.dtype.kind in NUMERIC_KINDS and (is_flat or hides_no_mask):
                if array.dtype == np.float64 and not types <= {float, np.float64}:
                    warn_of_large_integers(items, array)
                return array
    if not any(map(is_sequence, items)):
        array = np.array([_sample(item, what, at) for at, item in enumerate(items)], np.float64)
        warn_of_large_integers(items, array)
        return array
    rows = _rows_apart(items, what)
    return np.stack(rows) if len({row.shape for row in rows}) == 1 else rows


def _rows_apart(items: Sequence[Any], what: str) -> list[Array]:
    """Returns each item as an array of its own, and refuses one that is not a series."""
    rows = []
    for number, item in enumerate(items):
        row = to_numbers(item, f"row {number} of {what}") if is_sequence(item) else None
        if not isinstance(row, np.ndarray):
            raise DataError(f"Row {number} of {what} is not a series of numbers.")
        rows.append(row)
    if len({row.dtype for row in rows}) > 1:
        warn_if_made_floats(rows)
    return rows


def warn_of_large_integers(items: Sequence[Any], array: Array) -> None:
    """Warns if an integer beyond 2**53 in the nested `items` became a float in `array`."""
    if not may_be_rounded_integers(array):
        return
    for place in np.argwhere(np.abs(array) >= LARGEST_EXACT_INTEGER):
        item: Any = functools.reduce(operator.getitem, place, items)
        if isinstance(item, int | np.integer) and abs(int(item)) > LARGEST_EXACT_INTEGER:
            return warn_of_rounded_integer(int(item))


def _sample(item: Any, what: str, position: int) -> float:
    """Returns one item as a float, NaN if it is missing, or raises DataError."""
    item = item.as_py() if hasattr(item, "as_py") else item
    if is_missing(item):
        return np.nan
    is_text = isinstance(item, str | bytes)
    is_other = isinstance(item, np.generic | np.ndarray) and item.dtype.kind not in NUMERIC_KINDS
    try:
        if not (is_text or is_other):
            return float(item)  # Decimal and huge integers too
    except (ValueError, TypeError, OverflowError):
        pass
    found = "text" if is_text else f"a value of type {type(item).__name__}"
    raise DataError(f"Expected real numbers for {what}; got {found} at position {position}.")


def library_of(value: object) -> str:
    """Returns the name of the package that defines the type of `value`, such as "pandas".

    Any tuple, even a named one, gives "builtins".
    """
    return "builtins" if isinstance(value, tuple) else type(value).__module__.partition(".")[0]


def is_table(value: object) -> bool:
    """Whether `value` has named columns: a frame, a dict of them, or records."""
    if isinstance(value, np.ndarray):
        return value.dtype.names is not None
    if isinstance(value, list | tuple):
        return bool(value) and isinstance(value[0], dict)
    return isinstance(value, dict) or hasattr(type(value), "columns")


def is_sequence(value: object) -> bool:
    """Whether `value` holds items in order, as a list or an array does. Text does not count."""
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return hasattr(value, "__len__") and not isinstance(value, str | bytes | dict | set | frozenset)


def is_missing(item: object) -> bool:
    """Whether a single value is None, pandas' NA or NaT, or masked. NaN does not count."""
    if item is None or type(item).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(item, np.ndarray) and not item.ndim and mask_of(item) is not None


def mask_of(value: object) -> Array | None:
    """Returns which items of a masked array are masked, or None if no item is."""
    masked = sys.modules.get("numpy.ma")  # slow to import, and without it nothing has a mask
    return masked.getmaskarray(value) if masked and masked.is_masked(value) else None
