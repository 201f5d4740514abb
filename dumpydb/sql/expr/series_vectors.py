"""Columns of series. They are read and computed a few rows at a time, so results can stream."""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dumpydb.errors import DataError
from dumpydb.formats.queries import given_series
from dumpydb.formats.values import series_to_arrow, squared
from dumpydb.model import Array, Ragged, Series, SeriesColumn, rows_of
from dumpydb.sql.expr.vectors import NO_NULLS, Vector

if TYPE_CHECKING:
    import pyarrow as pa

    from dumpydb.engine.stored_series import StoredSeries

_CHUNK_ROWS = 2**16
_CHUNK_SAMPLES = 2**22


class SeriesVector(Vector):
    kind = "SERIES"
    column: SeriesColumn | None = None  # while this is still a table's series column

    @property
    @abc.abstractmethod
    def lengths(self) -> Array: ...

    @abc.abstractmethod
    def dtype(self) -> type:
        """float32, or float64 if some row needs it."""

    @abc.abstractmethod
    def take(self, positions: Array) -> SeriesVector: ...

    @abc.abstractmethod
    def read(self) -> Series: ...

    def slice(self, starts: Array, lengths: Array) -> SeriesVector:
        starts = np.minimum(starts, self.lengths)
        lengths = np.minimum(lengths, self.lengths - starts)
        return Derived(self, _slice_rows, lengths, (starts, lengths))

    def nulls(self) -> Array:
        return NO_NULLS

    def tolist(self) -> list[Any]:
        return rows_of(self.read()) if self.size else []

    def arrow(self, dtype: type | None = None) -> pa.Array:
        series = self.read() if self.size else np.empty((0, 0))
        return series_to_arrow(_as_type(series, dtype or self.dtype()))


class Stored(SeriesVector):
    def __init__(self, series: StoredSeries, column: SeriesColumn | None) -> None:
        self.size = len(series)
        self.column = column
        self._series = series

    @property
    def lengths(self) -> Array:
        return self._series.lengths

    def dtype(self) -> type:
        is_fixed = self.column is not None and not self.column.holds_recordings
        probe = Stored(self._series.slice(0, 1), None) if is_fixed else self  # one sample tells
        parts = (part.tolist() for (part,) in chunks([probe], self.size))
        return np.float64 if any(rows and rows[0].itemsize == 8 for rows in parts) else np.float32

    def take(self, positions: Array) -> SeriesVector:
        return Stored(self._series.take(positions), self.column)

    def slice(self, starts: Array, lengths: Array) -> SeriesVector:
        return Stored(self._series.slice(starts, lengths), None)

    def read(self) -> Series:
        return self._series.read()


class Repeated(SeriesVector):
    """One series for every row: a literal, a parameter or a subquery's answer."""

    def __init__(self, series: Array, size: int) -> None:
        self.size = size
        self.series = series

    @property
    def lengths(self) -> Array:
        return np.full(self.size, len(self.series))

    def dtype(self) -> type:
        return np.float32 if self.series.dtype == np.float32 else np.float64

    def take(self, positions: Array) -> SeriesVector:
        return Repeated(self.series, len(positions))

    def read(self) -> Series:
        return np.tile(self.series, (self.size, 1))


class Derived(SeriesVector):
    """`function(source's rows, *arrays)`, where each array has one value a row."""

    def __init__(
        self,
        source: SeriesVector,
        function: Callable[..., Series],
        lengths: Array,
        arrays: Sequence[Array] = (),
    ) -> None:
        self.size = source.size
        self._source = source
        self._function = function
        self._lengths = lengths
        self._arrays = arrays

    @property
    def lengths(self) -> Array:
        return self._lengths

    def dtype(self) -> type:
        return self._source.dtype()

    def take(self, positions: Array) -> SeriesVector:
        arrays = [array[positions] for array in self._arrays]
        source = self._source.take(positions)
        return Derived(source, self._function, self._lengths[positions], arrays)

    def read(self) -> Series:
        return self._function(self._source.read(), *self._arrays)


def one_series(value: object, what: str) -> Array:
    if type(value) is np.ndarray and value.ndim == 1 and value.dtype.kind == "f":
        return value
    series = given_series(value, what).series
    if len(series) != 1:
        raise DataError(f"Expected one series for {what}; got {len(series)}.")
    return series[0]


def series_of(rows: Sequence[Array]) -> Series:
    return squared(Ragged.of(rows))


def is_small(vectors: Sequence[Vector], size: int) -> bool:
    return size <= 1 or (size <= _CHUNK_ROWS and "SERIES" not in [v.kind for v in vectors])


def chunks(vectors: Sequence[Vector], size: int) -> Iterator[list[Vector]]:
    """The vectors, cut into runs of rows that are small enough to read at once."""
    if is_small(vectors, size):
        yield list(vectors)
        return
    series = [vector for vector in vectors if isinstance(vector, SeriesVector)]
    samples = np.zeros(size + 1, np.int64)  # before each row
    for vector in series:
        samples[1:] += np.cumsum(vector.lengths)
    start = 0
    while start < size:
        stop = int(np.searchsorted(samples, samples[start] + _CHUNK_SAMPLES, "right")) - 1
        stop = min(max(stop, start + 1), start + _CHUNK_ROWS)
        positions = np.arange(start, stop)
        yield [vector.take(positions) for vector in vectors]
        start = stop


def _slice_rows(series: Series, starts: Array, lengths: Array) -> Series:
    spans = zip(rows_of(series), starts.tolist(), lengths.tolist(), strict=True)
    return series_of([row[start : start + length] for row, start, length in spans])


def _as_type(series: Series, dtype: type) -> Series:
    if isinstance(series, Ragged):
        return Ragged(series.values.astype(dtype, copy=False), series.offsets)
    return series.astype(dtype, copy=False)
