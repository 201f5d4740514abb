"""Vectors: the columns of values that expressions take and give.

Numbers, booleans and times are NumPy arrays; text is Arrow's.

A kind is a ColumnType's name, "SERIES", "INTERVAL", or "NULL" for a NULL that has no other type.
pyarrow is imported only when a statement touches text or a stored scalar column.
"""

from __future__ import annotations

import abc
import datetime
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dumpydb.common.model import Array, ColumnType
from dumpydb.convert.arrow import arrow_of, numpy_of, unchunked
from dumpydb.errors import DataError, ProgrammingError
from dumpydb.sql.expr.arrow_kernels import compute
from dumpydb.times.durations import ExactInterval

if TYPE_CHECKING:
    import pyarrow as pa

NUMERIC = frozenset(("INTEGER", "REAL", "BOOLEAN", "NULL"))
DTYPES = {
    "INTEGER": "int64",
    "REAL": "float64",
    "BOOLEAN": "bool",
    "TIMESTAMP": "datetime64[us]",
    "INTERVAL": "timedelta64[us]",
    "NULL": "int64",
}
KINDS: dict[type, str] = {
    type(None): "NULL",
    bool: "BOOLEAN",
    int: "INTEGER",
    float: "REAL",
    str: "TEXT",
    datetime.datetime: "TIMESTAMP",
    datetime.timedelta: "INTERVAL",
    ExactInterval: "INTERVAL",
}
NO_NULLS = np.zeros((), bool)


class Masked(NamedTuple):
    """A column as NumPy values and NULL flags.

    Either array may be 0-D, standing for every row. The value under a NULL is arbitrary.
    """

    values: Array
    nulls: Array


class Vector(abc.ABC):
    """A column of `size` values of one kind, any of which may be NULL."""

    kind: str
    size: int

    @abc.abstractmethod
    def take(self, positions: Array) -> Vector:
        """Returns a vector of the rows at `positions`, in that order."""

    @abc.abstractmethod
    def arrow(self) -> pa.Array | pa.ChunkedArray:
        """Returns the values as an Arrow array."""

    def tolist(self) -> list[Any]:
        """Returns the values as Python objects, with None for NULL."""
        return self.arrow().to_pylist()

    def masked(self) -> Masked:
        """Returns the values as a NumPy array with NULL flags. Not for TEXT or SERIES."""
        array = unchunked(self.arrow())
        if not self.size:
            return Masked(np.empty(0, DTYPES[self.kind]), NO_NULLS)
        data = array.buffers()[1]
        if self.kind == "BOOLEAN":
            values = _unpack_bits(data, array)
        else:
            values = np.frombuffer(data, DTYPES[self.kind], self.size, 8 * array.offset)
        return Masked(values, _arrow_nulls(array))

    def nulls(self) -> Array:
        """Returns which rows are NULL. A 0-D result stands for every row."""
        return _arrow_nulls(self.arrow())

    def detached(self) -> Vector:
        """Returns the same values in a form that outlives the statement's snapshot."""
        return self

    def coded(self) -> Coded | None:
        """Returns the values dictionary-encoded if that form is cheap to get, and else None."""
        return None


class Constant(Vector):
    """A column with the same value in every row."""

    def __init__(self, value: Any, size: int, kind: str | None = None) -> None:
        self.value = value
        self.size = size
        self.kind = kind or KINDS[type(value)]

    def take(self, positions: Array) -> Vector:
        return Constant(self.value, len(positions), self.kind)

    def arrow(self) -> pa.Array:
        import pyarrow as pa

        return pa.repeat(self.scalar(), self.size)

    def scalar(self) -> pa.Scalar:
        """Returns the value as an Arrow scalar."""
        return Values(self.kind, [self.value]).arrow()[0]

    def tolist(self) -> list[Any]:
        return [self.value] * self.size

    def masked(self) -> Masked:
        """Returns the value and its NULL flag as 0-D arrays."""
        value = 0 if self.value is None else self.value
        return Masked(np.array(value, DTYPES[self.kind]), self.nulls())

    def nulls(self) -> Array:
        return np.array(self.value is None)


class Numbers(Vector):
    """A column of numbers, booleans or times in a NumPy array, with optional NULL flags."""

    def __init__(self, kind: str, values: Array, nulls: Array | None = None) -> None:
        self.kind = kind
        self.size = len(values)
        self._values = values
        self._nulls = nulls

    def take(self, positions: Array) -> Vector:
        nulls = None if self._nulls is None else self._nulls[positions]
        return Numbers(self.kind, self._values[positions], nulls)

    def arrow(self) -> pa.Array:
        import pyarrow as pa

        if self.kind == "BOOLEAN":
            data = _pack_bits(self._values)
        else:
            data = pa.py_buffer(np.ascontiguousarray(self._values).view(np.int64))
        valid = None if self._nulls is None else _pack_bits(~self._nulls)
        kind = pa.duration("us") if self.kind == "INTERVAL" else ColumnType[self.kind].arrow
        return pa.Array.from_buffers(kind, self.size, [valid, data])

    def tolist(self) -> list[Any]:
        if self._nulls is None:
            return self._values.tolist()
        objects = self._values.astype(object)
        objects[self._nulls] = None
        return objects.tolist()

    def masked(self) -> Masked:
        """Returns the NumPy values and their NULL flags."""
        return Masked(self._values, self.nulls())

    def nulls(self) -> Array:
        return NO_NULLS if self._nulls is None else self._nulls


class ArrowValues(Vector):
    """A column held in an Arrow array."""

    def __init__(self, kind: str, array: pa.Array | pa.ChunkedArray) -> None:
        self.kind = kind
        self.size = len(array)
        self._array = array

    def take(self, positions: Array) -> Vector:
        if len(positions) and (np.diff(positions) == 1).all():  # a cursor's next rows
            return ArrowValues(self.kind, self._array.slice(int(positions[0]), len(positions)))
        return ArrowValues(self.kind, compute("take", self._array, arrow_of(positions)))

    def arrow(self) -> pa.Array | pa.ChunkedArray:
        return self._array


class Values(Vector):
    """A column held as a list of Python values, each None or of the kind's type."""

    def __init__(self, kind: str, values: list[Any]) -> None:
        self.kind = kind
        self.size = len(values)
        self._values = values

    def take(self, positions: Array) -> Vector:
        return Values(self.kind, [self._values[position] for position in positions.tolist()])

    def arrow(self) -> pa.Array:
        """Returns the values as an Arrow array.

        The array is built from buffers because pa.array imports pandas, which costs 0.4 s.
        """
        import pyarrow as pa

        if self.kind == "NULL":
            return pa.nulls(self.size)
        if self.kind != "TEXT":
            return Numbers(self.kind, *self.masked()).arrow()
        encoded = [b"" if value is None else value.encode() for value in self._values]
        offsets = np.cumsum([0, *map(len, encoded)])
        if offsets[-1] >= 2**31:
            raise DataError("A statement can hold at most 2 GB of text in one column.")
        buffers = pa.py_buffer(offsets.astype(np.int32)), pa.py_buffer(b"".join(encoded))
        return pa.Array.from_buffers(pa.string(), self.size, [_pack_bits(~self.nulls()), *buffers])

    def tolist(self) -> list[Any]:
        return self._values

    def masked(self) -> Masked:
        """Returns the values as a NumPy array, with 0 for None, and their NULL flags."""
        filled = [0 if value is None else value for value in self._values]
        return Masked(np.array(filled, DTYPES[self.kind]), self.nulls())

    def nulls(self) -> Array:
        return np.array([value is None for value in self._values], bool)


class Coded(Vector):
    """A dictionary-encoded column: row i is distinct[codes[i]].

    A function of it need only be applied to `distinct`.
    """

    def __init__(self, distinct: Vector, codes: Array) -> None:
        self.kind = distinct.kind
        self.size = len(codes)
        self.distinct = distinct
        self.codes = codes

    def take(self, positions: Array) -> Vector:
        return Coded(self.distinct, self.codes[positions])

    def arrow(self) -> pa.Array | pa.ChunkedArray:
        return self.distinct.take(self.codes.astype(np.int64)).arrow()

    def masked(self) -> Masked:
        """Decodes the values into a NumPy array, with their NULL flags."""
        return Masked(self.look_up(self.distinct.masked().values), self.nulls())

    def nulls(self) -> Array:
        return self.look_up(self.distinct.nulls())

    def coded(self) -> Coded:
        """Returns this vector, which is already dictionary-encoded."""
        return self

    def look_up(self, table: Array) -> Array:
        """Expands `table`, which has an entry for each distinct value, to an entry for each row."""
        if not table.ndim:
            return table
        if table.dtype == bool:
            for usual in (False, True):
                rare = np.flatnonzero(table != usual).tolist()
                if len(rare) <= 8:  # so many comparisons are quicker than one gather
                    flags = np.full(self.size, usual)
                    for code in rare:
                        flags ^= self.codes == code
                    return flags
        return table[self.codes]


def constant_value(vector: Vector, what: str) -> Any:
    """Returns the Python value of a Constant, and raises, naming `what`, for any other vector."""
    if not isinstance(vector, Constant):
        raise ProgrammingError(f"{what} must be the same for every row.")
    return vector.value


def encode_text(text: Vector) -> Coded:
    """Dictionary-encodes a text column. NULL, if there is one, is among the distinct values."""
    encoded = compute("dictionary_encode", unchunked(text.arrow()), null_encoding="encode")
    codes = numpy_of(encoded.indices).astype(np.min_scalar_type(len(encoded.dictionary)))
    return Coded(ArrowValues("TEXT", encoded.dictionary), codes)


def vector_of(kind: str, values: Array, size: int, *nulls: Array) -> Vector:
    """Wraps computed values as a vector, with NULL wherever any of `nulls` is set.

    As in SQLite, NaN also becomes NULL. If everything is 0-D, the result is a Constant.
    """
    if kind == "NULL":
        return Constant(None, size)
    values = np.asarray(values, DTYPES[kind])
    if kind == "REAL":
        nulls += (np.isnan(values),)
    missing = functools.reduce(np.logical_or, [n for n in nulls if n.any()] or [NO_NULLS])
    if values.ndim == 0 and missing.ndim == 0:
        return Constant(None if missing else values.item(), size, kind)
    mask = np.broadcast_to(missing, size) if missing.any() else None
    return Numbers(kind, np.broadcast_to(values, size), mask)


def interleave(kind: str, parts: Sequence[tuple[Array, Vector]], size: int) -> Vector:
    """Merges vectors of one kind into a column, each at its positions, which cover all rows."""
    if kind == "TEXT":
        import pyarrow as pa

        chunks = [unchunked(part.arrow()) for _, part in parts]
        order = np.argsort(np.concatenate([positions for positions, _ in parts]), kind="stable")
        return ArrowValues(kind, pa.concat_arrays(chunks)).take(order)
    values, nulls = np.empty(size, DTYPES[kind]), np.empty(size, bool)
    for positions, part in parts:
        values[positions], nulls[positions] = part.masked()
    return vector_of(kind, values, size, nulls)


def _arrow_nulls(array: pa.Array | pa.ChunkedArray) -> Array:
    """Returns which elements of an Arrow array are NULL, or a 0-D False if none is."""
    if not array.null_count:
        return NO_NULLS
    if array.null_count == len(array):
        return np.ones(len(array), bool)
    array = unchunked(array)
    return ~_unpack_bits(array.buffers()[0], array)


def _unpack_bits(buffer: pa.Buffer, array: pa.Array) -> Array:
    """Returns a boolean for each element of `array`, from `buffer`, one of its Arrow bitmaps."""
    packed = np.frombuffer(buffer, np.uint8)[array.offset // 8 :]
    skipped = array.offset % 8
    return np.unpackbits(packed, count=skipped + len(array), bitorder="little")[skipped:].view(bool)


def _pack_bits(bits: Array) -> pa.Buffer:
    """Packs booleans into an Arrow bitmap."""
    import pyarrow as pa

    return pa.py_buffer(np.packbits(bits, bitorder="little"))
