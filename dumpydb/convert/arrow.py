"""Conversions between NumPy arrays and Arrow arrays."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from dumpydb.common.bad_samples import (
    LARGEST_EXACT_INTEGER,
    large_integers,
    warn_if_made_floats,
    warn_of_rounded_integer,
)
from dumpydb.common.model import Array, Ragged, Series, channels_in
from dumpydb.common.ranges import offsets_of
from dumpydb.common.wording import counted
from dumpydb.errors import DataError

if TYPE_CHECKING:
    import pyarrow as pa

NUMERIC_KINDS = "biuf"
TIMES_COLUMN = "__times__"  # of timestamps, in batches for the long layout
CHANNELS_KEY = b"dumpydb.channels"  # in Arrow's metadata: their names, as a JSON list


def squared(series: Series) -> Series:
    """Returns the series as a rectangular array if their lengths are equal, else unchanged."""
    if isinstance(series, Ragged) and len(series):
        lengths = series.lengths
        if lengths.min() == lengths.max():
            steps = series.values.reshape(len(series), int(lengths[0]), *series.values.shape[1:])
            return steps.swapaxes(1, -1)
    return series


def arrow_of(values: Array) -> pa.Array:
    """Returns a NumPy array of numbers or booleans as an Arrow array, sharing memory if it can.

    This avoids `pa.array`, whose first call imports pandas.
    """
    import pyarrow as pa

    if values.dtype == bool:
        return arrow_of(values.view(np.uint8)).cast(pa.bool_())
    values = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
    kind = pa.from_numpy_dtype(values.dtype)
    return pa.Array.from_buffers(kind, len(values), [None, pa.py_buffer(values)])


def numpy_of(array: pa.Array | pa.ChunkedArray) -> Array:
    """Returns an Arrow array as a NumPy array. Numbers with nulls become floats with NaN."""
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
    """Returns an Arrow array in one piece, joining its chunks if it has several."""
    if not hasattr(array, "chunks"):
        return array
    return array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()


def is_list(kind: pa.DataType | None) -> bool:
    """Whether `kind` is any of Arrow's list types."""
    import pyarrow as pa

    lists = pa.ListType, pa.LargeListType, pa.FixedSizeListType
    return isinstance(kind, (*lists, pa.ListViewType, pa.LargeListViewType))


def is_number(kind: pa.DataType) -> bool:
    """Whether `kind` is an Arrow type of integers, floats or decimals."""
    import pyarrow as pa

    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def without_marks(values: Array, marks: Sequence[float]) -> Array:
    """Returns `values` with NaN in place of the `marks`, the numbers that mean "missing".

    The marks are compared in the precision of `values`, since -999.9 is no float32.
    """
    if not marks:
        return values
    if values.dtype.kind != "f":
        large = large_integers(values)
        warn_if_made_floats([large[~np.isin(large, marks)]])
        values = values.astype(np.float64)
    return np.where(np.isin(values, np.array(marks).astype(values.dtype)), np.nan, values)


def large_integer_in(cells: pa.Array | pa.ChunkedArray) -> int | None:
    """Returns an integer beyond 2**53 among these numbers or texts, or else None."""
    import pyarrow as pa

    kind = cells.type
    if pa.types.is_floating(kind) or (pa.types.is_primitive(kind) and kind.bit_width < 64):
        return None
    import pyarrow.compute as pc

    if pa.types.is_integer(kind) or pa.types.is_decimal(kind):
        found = [each or 0 for each in pc.min_max(cells).as_py().values()]
    elif kind in (pa.string(), pa.large_string()):
        digits = pc.replace_substring_regex(cells, r"[\s,'_]", "")
        spelled = digits.filter(pc.match_substring_regex(digits, r"^[-+]?\d{16,40}$"))
        found = (each.as_py() for each in spelled)  # type: ignore[assignment]
    else:
        return None
    return next((int(each) for each in found if abs(int(each)) > LARGEST_EXACT_INTEGER), None)


def may_be_rounded_integers(values: Array) -> bool:
    """Whether some of these floats are large enough to have been integers beyond 2**53."""
    largest = max(np.fmax.reduce(values, None, initial=0), -np.fmin.reduce(values, None, initial=0))
    return bool(largest >= LARGEST_EXACT_INTEGER)


def is_nested_list(kind: pa.DataType) -> bool:
    return is_list(kind) and is_list(kind.value_type)


def series_to_arrow(series: Series) -> pa.Array:
    """Returns series as an Arrow array of lists, or with channels of lists of lists."""
    import pyarrow as pa

    width = channels_in(series)
    rows = Ragged.view(series) if width is None else channels_apart(series)
    values = rows.values if rows.values.dtype == np.float32 else rows.values.astype(np.float64)
    lists = pa.LargeListArray.from_arrays(arrow_of(rows.offsets), arrow_of(values))
    if width is None:
        return lists
    return pa.LargeListArray.from_arrays(arrow_of(np.arange(len(series) + 1) * width), lists)


def series_from_arrow(array: pa.Array | pa.ChunkedArray) -> Series:
    """Returns the series in an Arrow array of lists, or of a list for each channel.

    A null sample becomes NaN, and a null series is refused.
    """
    import pyarrow as pa

    array = unchunked(array)
    kind = array.type.value_type if is_list(array.type) else None
    has_channels = kind is not None and is_list(kind)
    kind = kind.value_type if kind is not None and has_channels else kind
    if kind is None or not (is_number(kind) or kind in (pa.null(), pa.bool_())):
        raise DataError(f"Expected series of numbers; got values of type {array.type}.")
    if array.null_count:
        row = int(np.argmax(numpy_of(array.is_null())))
        raise DataError(f"The series of row {row} is NULL; every row needs one.")
    lists = array.flatten() if has_channels else array
    values = lists.flatten()
    if kind != pa.float32():
        if (number := large_integer_in(values)) is not None:
            warn_of_rounded_integer(number)
        values = values.cast(pa.float64(), safe=False)
    rows = Ragged(numpy_of(values), offsets_of(list_lengths(lists)))
    if not has_channels:
        return squared(rows)
    widths = list_lengths(array)
    width = max(int(widths[0]), 1) if len(widths) else 1
    if (differs := widths != width).any():
        row = int(differs.argmax())
        raise DataError(
            f"The series of row {row} has {counted(int(widths[row]), 'channel')}, not {width}."
        )
    lengths = rows.lengths.reshape(-1, width)
    if (differs := (lengths != lengths[:, :1]).any(axis=1)).any():
        raise DataError(f"The channels of the series of row {differs.argmax()} differ in length.")
    return channels_together(rows, width)


def channel_names(metadata: Mapping[bytes, bytes] | None) -> list[str]:
    """Returns the channel names in the metadata of an Arrow field or schema, or else []."""
    import json

    try:
        names = json.loads((metadata or {}).get(CHANNELS_KEY, b"[]"))
    except ValueError:
        return []
    return names if isinstance(names, list) and all(isinstance(n, str) for n in names) else []


def list_lengths(lists: pa.Array) -> Array:
    """Returns the length of each list in an Arrow array, with 0 for NULL."""
    return np.nan_to_num(numpy_of(lists.value_lengths())).astype(np.int64)


def channels_apart(series: Series) -> Ragged:
    """Returns each channel of each series, in turn, as a series without channels."""
    series = squared(series)
    if not isinstance(series, Ragged):
        return Ragged.view(series.reshape(len(series) * series.shape[1], series.shape[2]))
    width = series.values.shape[1]
    values = np.empty(series.values.size, series.values.dtype)
    for channel, places in enumerate(_channel_places(series.offsets, width)):
        values[places] = series.values[:, channel]
    return Ragged(values, offsets_of(series.lengths.repeat(width)))


def channels_together(rows: Ragged, width: int) -> Series:
    """Returns series with channels, each made of `width` consecutive `rows`."""
    if not isinstance(square := squared(rows), Ragged):
        return square.reshape(len(rows) // width, width, square.shape[1])
    offsets = rows.offsets[::width] // width
    places = _channel_places(offsets, width)
    return Ragged(np.stack([rows.values[each] for each in places], axis=1), offsets)


def _channel_places(offsets: Array, width: int) -> Iterator[Array]:
    """Yields for each channel where its samples lie in the result of `channels_apart`."""
    lengths = np.diff(offsets)
    first = np.arange(offsets[-1]) + (offsets[:-1] * (width - 1)).repeat(lengths)
    strides = lengths.repeat(lengths)
    return (first + channel * strides for channel in range(width))
