"""Columns of series. They are read and computed a few rows at a time, so results can stream."""

from __future__ import annotations

import abc
import contextlib
import copy
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

import numpy as np

from dumpydb.common.control import current_deadline
from dumpydb.common.model import Array, Ragged, Series, SeriesColumn, rows_of
from dumpydb.common.ranges import offsets_of, spread
from dumpydb.convert.arrow import series_to_arrow, squared
from dumpydb.errors import ProgrammingError
from dumpydb.sql.expr.repeated_text import RepeatedText
from dumpydb.sql.expr.step_times import NoTimes, StepTimes, StoredTimes
from dumpydb.sql.expr.vectors import NO_NULLS, Constant, Vector
from dumpydb.storage.tables.series import records_of

if TYPE_CHECKING:
    import pyarrow as pa

    from dumpydb.engine.reader import Reader
    from dumpydb.engine.stored_series import StoredSeries
    from dumpydb.engine.table_view import TableView

_CHUNK_ROWS = 2**16
_CHUNK_SAMPLES = 2**22


class UnnamedChannels(tuple[str, ...]):
    """Those of a literal or a parameter. They are numbered, and never matched by name."""

    @classmethod
    def of(cls, count: int) -> UnnamedChannels:
        return cls(map(str, range(count)))


class SeriesVector(Vector):
    kind = "SERIES"
    column: SeriesColumn | None = None  # while this is still a table's series column
    channels: tuple[str, ...] = ()
    may_have_gaps = False  # if not, a NaN is a mistake

    @property
    @abc.abstractmethod
    def lengths(self) -> Array:
        """In time steps."""

    @abc.abstractmethod
    def dtype(self) -> type:
        """float32, or float64 if some row needs it."""

    @abc.abstractmethod
    def take(self, positions: Array) -> SeriesVector: ...

    @abc.abstractmethod
    def slice(self, starts: Array, lengths: Array) -> SeriesVector:
        """A part of each series, which must lie inside it. No more than it needs will be read."""

    @abc.abstractmethod
    def read(self) -> Series: ...

    @property
    def width(self) -> int:
        return len(self.channels) or 1

    def samples_read(self) -> Array:
        """For each row, how many samples `read` handles."""
        return self.lengths * self.width

    def are_raw(self) -> Array:
        """Which rows derive from a RAW column and have not been z-normalised; may be 0-D."""
        return np.array(False)

    def identity(self) -> list[Array]:
        """Integer keys, found without reading: rows that agree in all hold the same series."""
        return [np.arange(self.size)]

    def times(self) -> StepTimes:
        return NoTimes(self.lengths)

    def detached(self) -> SeriesVector:
        """The samples outlive the snapshot, but stored timestamps are left behind."""
        return self

    def focused(self) -> SeriesVector:
        """What a glance should show: of a row in which a search found a window, that window."""
        return self

    def nulls(self) -> Array:
        return NO_NULLS

    def tolist(self) -> list[Any]:
        rows = rows_of(self.read()) if self.size else []
        return list(map(np.ascontiguousarray, rows)) if self.channels else rows

    def arrow(self, dtype: type | None = None) -> pa.Array:
        nothing = (0, self.width, 0) if self.channels else (0, 0)
        series = self.read() if self.size else np.empty(nothing)
        return series_to_arrow(_as_type(series, dtype or self.dtype()))

    def blank_steps(self, count: int, dtype: Any) -> Array:
        """Room for the values of a Ragged."""
        return np.empty((count, self.width) if self.channels else count, dtype)


_later_reader: ContextVar[Reader | None] = ContextVar("later_reader", default=None)
_later_tables: ContextVar[Sequence[TableView]] = ContextVar("later_tables", default=())


@contextlib.contextmanager
def later_snapshot(reader: Reader, detached_tables: Sequence[TableView] = ()) -> Iterator[None]:
    """Gives detached series their timestamps back, where their tables have not changed."""
    token, tables_token = _later_reader.set(reader), _later_tables.set(detached_tables)
    try:
        yield
    finally:
        _later_reader.reset(token)
        _later_tables.reset(tables_token)


def unchanged_table(series: StoredSeries) -> TableView | None:
    for detached in _later_tables.get():
        if records_of(detached) is series.records:
            return detached
    reader, name = _later_reader.get(), series.records.name
    if reader is None or not reader.has_table(name):
        return None
    table = reader.table(name)
    return table if table.schema.series_column and records_of(table) is series.records else None


class Stored(SeriesVector):
    _focus: StoredSeries | None = None
    _is_raw = False

    def __init__(
        self,
        series: StoredSeries,
        column: SeriesColumn | None,
        may_have_gaps: bool,
        timed_table: TableView | None,
    ) -> None:
        self.size = len(series)
        self.column = column
        self.channels = series.channels
        self.may_have_gaps = may_have_gaps
        self._series = series
        self._timed_table = timed_table

    @classmethod
    def of(cls, table: TableView, rows: Array) -> Stored:
        timed_table = table if table.has_times else None
        stored = cls(table.series(rows), table.schema.series, table.record.has_gaps, timed_table)
        stored._is_raw = not table.schema.series.normalized
        return stored

    def with_focus(self, starts: Array, lengths: Array) -> Stored:
        self._focus = self._series.slice(starts, lengths)
        return self

    def focused(self) -> SeriesVector:
        return self if self._focus is None else self._with(self._focus, None)

    def _with(self, series: StoredSeries, column: SeriesColumn | None) -> Stored:
        stored = Stored(series, column, self.may_have_gaps, self._timed_table)
        stored._is_raw = self._is_raw
        return stored

    def are_raw(self) -> Array:
        return np.array(self._is_raw)

    def identity(self) -> list[Array]:
        return [self._series.rows, self._series.starts, self._series.lengths]

    @property
    def lengths(self) -> Array:
        return self._series.lengths

    def dtype(self) -> type:
        is_fixed = self.column is not None and not self.column.holds_recordings
        probe = self._with(self._series.slice(0, 1), None) if is_fixed else self  # one sample tells
        parts = (part.tolist() for (part,) in chunks([probe], self.size))
        return np.float64 if any(rows and rows[0].itemsize == 8 for rows in parts) else np.float32

    def take(self, positions: Array) -> SeriesVector:
        taken = self._with(self._series.take(positions), self.column)
        taken._focus = None if self._focus is None else self._focus.take(positions)
        return taken

    def slice(self, starts: Array, lengths: Array) -> SeriesVector:
        return self._with(self._series.slice(starts, lengths), None)

    def channel(self, position: int) -> SeriesVector:
        column = self.column and dataclasses.replace(self.column, channels=())
        return self._with(self._series.channel(position), column)

    def read(self) -> Series:
        return self._series.read()

    def times(self) -> StepTimes:
        table = self._timed_table or unchanged_table(self._series)
        return StoredTimes(table, self._series) if table and table.has_times else super().times()

    def detached(self) -> SeriesVector:
        if self._timed_table is None:
            return self
        detached = copy.copy(self)
        detached._timed_table = None
        return detached


@dataclasses.dataclass(eq=False)
class InMemory(SeriesVector):
    """Runs of `steps`, which are laid out as the values of a Ragged."""

    steps: Array
    starts: Array
    counts: Array
    channels: tuple[str, ...] = ()
    may_have_gaps: bool = False

    def __post_init__(self) -> None:
        self.size = len(self.counts)

    @classmethod
    def of(cls, series: Series, may_have_gaps: bool = False) -> InMemory:
        rows = Ragged.view(series)
        channels = UnnamedChannels.of(rows.values.shape[1]) if rows.values.ndim == 2 else ()
        starts = rows.offsets[:-1]
        return cls(rows.values, starts, rows.offsets[1:] - starts, channels, may_have_gaps)

    @property
    def lengths(self) -> Array:
        return self.counts

    def dtype(self) -> type:
        return np.float32 if self.steps.dtype == np.float32 else np.float64

    def identity(self) -> list[Array]:
        return [self.starts, self.counts]

    def take(self, positions: Array) -> SeriesVector:
        starts, counts = self.starts[positions], self.counts[positions]
        return InMemory(self.steps, starts, counts, self.channels, self.may_have_gaps)

    def slice(self, starts: Array, lengths: Array) -> SeriesVector:
        starts = self.starts + starts
        return InMemory(self.steps, starts, lengths, self.channels, self.may_have_gaps)

    def read(self) -> Series:
        if self.size == 1:
            start = int(self.starts[0])
            return self.steps[start : start + int(self.counts[0])].T[np.newaxis].copy()
        return squared(
            Ragged(self.steps[spread(self.starts, self.counts)], offsets_of(self.counts))
        )


class Repeated(SeriesVector):
    """One series for every row: a literal, a parameter or a subquery's answer."""

    def __init__(self, one: SeriesVector, size: int) -> None:
        self.size = size
        self.channels = one.channels
        self.may_have_gaps = one.may_have_gaps
        self.one = one

    @property
    def lengths(self) -> Array:
        return self.one.lengths.repeat(self.size)

    def dtype(self) -> type:
        return self.one.dtype()

    def are_raw(self) -> Array:
        return np.array(self.one.are_raw().any())

    def identity(self) -> list[Array]:
        return []

    def take(self, positions: Array) -> SeriesVector:
        return Repeated(self.one, len(positions))

    def slice(self, starts: Array, lengths: Array) -> SeriesVector:
        return self._copies().slice(starts, lengths)

    def read(self) -> Series:
        return self.one.read() if self.size == 1 else np.repeat(self.one.read(), self.size, axis=0)  # type: ignore[arg-type]

    def times(self) -> StepTimes:
        return self._copies().times()

    def detached(self) -> SeriesVector:
        return Repeated(self.one.detached(), self.size)

    def _copies(self) -> SeriesVector:
        return self.one.take(np.zeros(self.size, np.int64))


def as_series(vector: Vector) -> SeriesVector:
    if not isinstance(vector, SeriesVector):
        raise ProgrammingError(f"Expected a series, but this is {vector.kind}.")
    return vector


def once_if_alike(function: Callable[..., Vector], operands: Sequence[Vector]) -> Vector:
    """Operands that are the same in every row give a result that is, and it is worked out once."""
    ones: list[Vector] = []
    for operand in operands:
        if isinstance(operand, Repeated):
            ones.append(operand.one)
        elif isinstance(operand, Constant):
            ones.append(Constant(operand.value, 1, operand.kind))
        else:
            return function(*operands)
    result, size = function(*ones), operands[0].size
    if isinstance(result, SeriesVector):
        return Repeated(result, size)
    return Constant(result.tolist()[0], size, result.kind)


def series_of(rows: Sequence[Array]) -> Series:
    return squared(Ragged.of(rows))


def is_small(vectors: Sequence[Vector], size: int) -> bool:
    if size <= 1 or size > _CHUNK_ROWS:
        return size <= 1
    return not [v for v in vectors if v.kind == "SERIES" or type(v) is RepeatedText]


def chunks(vectors: Sequence[Vector], size: int) -> Iterator[list[Vector]]:
    """The vectors, cut into runs of rows that are small enough to read at once."""
    if is_small(vectors, size):
        yield list(vectors)
        return
    samples = np.zeros(size + 1, np.int64)  # before each row
    for vector in vectors:
        if isinstance(vector, SeriesVector):
            samples[1:] += np.cumsum(vector.samples_read())
        elif isinstance(vector, RepeatedText):  # a chunk's text must fit in one buffer
            samples_a_byte = -(-_CHUNK_SAMPLES // vector.values.control.buffer_bytes)
            samples[1:] += np.cumsum(vector.byte_counts()) * samples_a_byte
    start = 0
    while start < size:
        current_deadline().check()
        stop = int(np.searchsorted(samples, samples[start] + _CHUNK_SAMPLES, "right")) - 1
        stop = min(max(stop, start + 1), start + _CHUNK_ROWS)
        positions = np.arange(start, stop)
        yield [vector.take(positions) for vector in vectors]
        start = stop


def _as_type(series: Series, dtype: type) -> Series:
    if isinstance(series, Ragged):
        return Ragged(series.values.astype(dtype, copy=False), series.offsets)
    return series.astype(dtype, copy=False)
