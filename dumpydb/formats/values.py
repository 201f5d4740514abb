"""Conversions between what callers hold, NumPy arrays and Arrow arrays."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dumpydb.errors import DataError
from dumpydb.model import Array, Column, ColumnType, Ragged, Series

if TYPE_CHECKING:
    import pyarrow as pa

NUMERIC_KINDS = "biuf"


def to_series(value: object, what: str) -> Series:
    """One series, or several, as a 2-D array or (if their lengths differ) a Ragged."""
    if isinstance(value, Ragged):
        return value
    if type(value).__module__.startswith("pyarrow") and is_list(getattr(value, "type", None)):
        return series_from_arrow(value)
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in NUMERIC_KINDS:
        value = np.ma.filled(value.astype(np.float64), np.nan)  # the value under a mask is not data
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):  # rows of unequal length
        return _unequal_rows(value, what)
    if array.dtype == object and array.ndim == 1 and len(array) and _is_sequence(array[0]):
        return _unequal_rows(array, what)
    if array.ndim not in (1, 2):
        found = f"an array of shape {array.shape}" if array.ndim else type(value).__name__
        raise DataError(f"Expected a series of numbers, or several, for {what}; got {found}.")
    array = _numeric(array, what)
    return array if array.ndim == 2 else array[np.newaxis]


def _is_sequence(value: object) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str | bytes | dict)


def _numeric(array: Array, what: str) -> Array:
    if array.dtype.kind in NUMERIC_KINDS:
        return array
    if array.dtype == object and not any(isinstance(item, str | bytes) for item in array.flat):
        try:
            return array.astype(np.float64)  # Decimal and huge integers; None becomes NaN
        except (ValueError, TypeError, OverflowError):
            pass
    found = "text" if array.dtype.kind in "US" else f"values of type {array.dtype}"
    raise DataError(f"Expected real numbers for {what}; got {found}.")


def _unequal_rows(value: Any, what: str) -> Series:
    if not _is_sequence(value):
        raise DataError(f"Expected a series of numbers for {what}; got {type(value).__name__}.")
    rows = []
    for number, row in enumerate(value):
        try:
            array = np.asarray(row)
        except (ValueError, TypeError):
            array = np.empty(())
        if array.ndim != 1:
            raise DataError(f"Row {number} of {what} is not a series of numbers.")
        rows.append(_numeric(array, f"row {number} of {what}"))
    return squared(Ragged.of(rows))


def squared(series: Series) -> Series:
    """The same series as a 2-D array, if their lengths are equal."""
    if isinstance(series, Ragged) and len(series):
        lengths = series.lengths
        if lengths.min() == lengths.max():
            return series.values.reshape(len(series), int(lengths[0]))
    return series


def ragged(series: Series) -> Ragged:
    """The same series end to end; this copies a 2-D array that is not contiguous."""
    if isinstance(series, Ragged):
        return series
    rows, length = series.shape
    return Ragged(series.reshape(-1), np.arange(rows + 1, dtype=np.int64) * length)


def arrow_of(values: Array) -> pa.Array:
    """A numeric array without a copy, and without the import of pandas that pa.array makes."""
    import pyarrow as pa

    if values.dtype == bool:
        return arrow_of(values.view(np.uint8)).cast(pa.bool_())
    values = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
    kind = pa.from_numpy_dtype(values.dtype)
    return pa.Array.from_buffers(kind, len(values), [None, pa.py_buffer(values)])


def numpy_of(array: pa.Array | pa.ChunkedArray) -> Array:
    """The inverse of `arrow_of`. Numbers with nulls among them become floats with NaN."""
    import pyarrow as pa

    array = unchunked(array)
    kind = array.type
    if array.null_count or not len(array) or not pa.types.is_primitive(kind):
        return array.to_numpy(zero_copy_only=False)
    if pa.types.is_boolean(kind):
        return numpy_of(array.cast(pa.uint8())).view(bool)
    letter = "f" if pa.types.is_floating(kind) else "i"
    letter = "u" if pa.types.is_unsigned_integer(kind) else letter
    size = kind.bit_width // 8
    return np.frombuffer(array.buffers()[1], f"{letter}{size}", len(array), array.offset * size)


def unchunked(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    if not hasattr(array, "chunks"):
        return array
    return array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()


def is_list(kind: pa.DataType | None) -> bool:
    import pyarrow as pa

    lists = pa.ListType, pa.LargeListType, pa.FixedSizeListType
    return isinstance(kind, (*lists, pa.ListViewType, pa.LargeListViewType))


def is_number(kind: pa.DataType) -> bool:
    import pyarrow as pa

    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def series_to_arrow(series: Series) -> pa.Array:
    import pyarrow as pa

    rows = ragged(series)
    values = rows.values if rows.values.dtype == np.float32 else rows.values.astype(np.float64)
    return pa.LargeListArray.from_arrays(arrow_of(rows.offsets), arrow_of(values))


def series_from_arrow(array: pa.Array | pa.ChunkedArray) -> Series:
    """Lists of numbers as series. A null sample becomes NaN."""
    import pyarrow as pa

    array = unchunked(array)
    kind = array.type.value_type if is_list(array.type) else None
    if kind is None or not (is_number(kind) or kind in (pa.null(), pa.bool_())):
        raise DataError(f"Expected series of numbers; got values of type {array.type}.")
    if array.null_count:
        row = int(np.argmax(numpy_of(array.is_null())))
        raise DataError(f"The series of row {row} is NULL; every row needs one.")
    values = array.flatten()
    if kind != pa.float32():
        values = values.cast(pa.float64(), safe=False)
    offsets = np.zeros(len(array) + 1, np.int64)
    np.cumsum(numpy_of(array.value_lengths()), out=offsets[1:])
    return squared(Ragged(numpy_of(values), offsets))


def to_column(name: str, values: object) -> pa.Array:
    """`values` in the Arrow type of a ColumnType, or in the null type if all are None."""
    import pyarrow as pa

    if not _is_sequence(values) or isinstance(values, set | frozenset):
        raise DataError(f"Column {name} needs a list or an array, with one value for each row.")
    try:
        return _stored_type(name, _arrow_column(values))
    except (pa.ArrowException, ValueError, TypeError, OverflowError) as error:
        raise DataError(f"The values of column {name} do not fit one type: {error}") from None


def _arrow_column(values: Any) -> pa.Array:
    import pyarrow as pa

    if isinstance(values, pa.Array | pa.ChunkedArray):
        return unchunked(values)
    if hasattr(values, "to_arrow"):
        return unchunked(values.to_arrow())
    if type(values) is np.ndarray and values.ndim == 1:
        if values.dtype.kind in "iu":
            return arrow_of(values)
        if values.dtype.kind == "M":
            values = values.astype("datetime64[us]")
    return unchunked(pa.array(values, from_pandas=True))  # NaN and NaT mean NULL


def _stored_type(name: str, array: pa.Array) -> pa.Array:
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
        return array.cast(pa.float64(), safe=False)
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
    """The column for a result of `to_column`. One that holds only NULL is TEXT."""
    kind = str(array.type)
    return Column(name, ColumnType.TEXT if kind == "null" else ColumnType(kind))
