"""Conversions between NumPy arrays and Arrow arrays."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dumpydb.errors import DataError
from dumpydb.model import Array, Ragged, Series

if TYPE_CHECKING:
    import pyarrow as pa

NUMERIC_KINDS = "biuf"


def squared(series: Series) -> Series:
    """The same series as an array, if their lengths are equal."""
    if isinstance(series, Ragged) and len(series):
        lengths = series.lengths
        if lengths.min() == lengths.max():
            steps = series.values.reshape(len(series), int(lengths[0]), *series.values.shape[1:])
            return steps.swapaxes(1, -1)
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
