"""What a caller gives as one value a row: scalar columns, ids and the lists of IN."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dumpydb.common.model import Column, ColumnType
from dumpydb.convert.arrays import (
    is_missing,
    is_sequence,
    is_table,
    library_of,
    mask_of,
    to_numbers,
)
from dumpydb.convert.arrow import arrow_of, is_number, numpy_of, unchunked
from dumpydb.errors import DataError

if TYPE_CHECKING:
    import pyarrow as pa


def flat(values: Any) -> Any:
    """Returns the only column of a frame or of an (n, 1) array, and anything else unchanged."""
    if getattr(values, "shape", ())[1:] != (1,):
        return values
    if isinstance(values, np.ndarray):
        return values.reshape(-1) if not isinstance(values, np.matrix) else values.A1
    if hasattr(values, "iloc"):
        return values.iloc[:, 0]
    if is_table(values):
        return values.column(0) if library_of(values) == "pyarrow" else values.to_series()
    return np.asanyarray(values).reshape(-1)


def to_column(name: str, values: object) -> pa.Array:
    """Returns a scalar column's values as an Arrow array of a type that can be stored.

    If all are None, the array has the null type.
    """
    import pyarrow as pa

    values = flat(values)
    if not is_sequence(values) or len(getattr(values, "shape", ())) > 1:
        raise DataError(f"Column {name} needs a list or an array, with one value for each row.")
    try:
        return _stored_type(name, arrow_column(values))
    except (pa.ArrowException, ValueError, TypeError, OverflowError) as error:
        raise DataError(f"The values of column {name} do not fit one type: {error}") from None


def arrow_column(values: Any) -> pa.Array:
    """Returns values as an Arrow array, in which NaN, NaT and masked items are NULL."""
    import pyarrow as pa

    if isinstance(values, pa.Array | pa.ChunkedArray):
        return unchunked(values)
    if hasattr(values, "to_arrow"):
        return unchunked(values.to_arrow())
    if isinstance(values, np.ndarray) and values.ndim == 1:
        if (mask := mask_of(values)) is not None:
            present = arrow_column(np.asarray(values)[~mask])
            return present.take(pa.array(np.cumsum(~mask) - 1, mask=mask))
        values = np.asarray(values)
        if values.dtype.kind in "iu":
            return arrow_of(values)
        if values.dtype.kind == "M":
            values = values.astype("datetime64[us]")
    holds_objects = (
        isinstance(values, list | tuple) or str(getattr(values, "dtype", "")) == "object"
    )
    if holds_objects and any(map(_may_have_mask, set(map(type, values)))):
        values = list(map(_unmasked, values))  # pyarrow would take what lies under a mask
    return unchunked(pa.array(values, from_pandas=True))


def _may_have_mask(kind: type) -> bool:
    """Whether `kind` is a subclass of NumPy's array, as a masked array is."""
    return issubclass(kind, np.ndarray) and kind is not np.ndarray


def _unmasked(cell: object) -> object:
    """Returns a cell without its mask: None if it is missing, NaN for masked samples in it."""
    if is_missing(cell):
        return None
    return cell if mask_of(cell) is None else to_numbers(cell, "a column")


def _stored_type(name: str, array: pa.Array) -> pa.Array:
    """Returns `array` cast to the type in which it would be stored, or raises DataError."""
    import pyarrow as pa

    kind, types = array.type, pa.types
    if types.is_dictionary(kind):
        values = _stored_type(name, array.dictionary)
        return values.take(array.indices)
    if types.is_null(kind) or types.is_boolean(kind):
        return array
    if types.is_integer(kind):
        return array.cast(pa.int64())
    if is_number(kind):
        reals = array.cast(pa.float64(), safe=False)
        numbers = numpy_of(reals)
        has_nan = np.isnan(numbers).sum() > reals.null_count
        return pa.array(numbers, from_pandas=True) if has_nan else reals
    if types.is_timestamp(kind) or types.is_date(kind):
        return array.cast(pa.timestamp("us"), safe=False)  # a zoned time becomes UTC
    texts = pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary()
    if kind in texts or types.is_time(kind):
        return array.cast(pa.string())
    raise DataError(
        f"Column {name} holds {kind}; a scalar column holds integers, reals, text, booleans "
        "or timestamps."
    )


def infer_column(name: str, array: pa.Array) -> Column:
    """Returns the Column whose type fits a result of `to_column`. All NULL gives TEXT."""
    kind = str(array.type)
    return Column(name, ColumnType.TEXT if kind == "null" else ColumnType(kind))
