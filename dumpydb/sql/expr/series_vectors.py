"""Columns of series. They are read and computed a few rows at a time, so results can stream."""

from __future__ import annotations

import abc
import copy
import dataclasses
from collections.abc import Callable, Iterator, Sequence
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
    """Channels known only by number ("0", "1", ...), as a literal's are. Never matched by name."""

    @classmethod
    def of(cls, count: int) -> UnnamedChannels:
        """Returns `count` channels, numbered from 0."""
        return cls(map(str, range(count)))


class SeriesVector(Vector):
    """A column with a series in each row. Nothing is read or computed until `read` is called."""

    kind = "SERIES"
    column: SeriesColumn | None = None  # while this is still a table's series column
    channels: tuple[str, ...] = ()
    may_have_gaps = False  # if not, a NaN is a mistake

    @property
    @abc.abstractmethod
    def lengths(self) -> Array:
        """The number of time steps in each series."""

    @abc.abstractmethod
    def dtype(self) -> type:
        """Returns np.float32, or np.float64 if some row needs it."""

    @abc.abstractmethod
    def take(self, positions: Array) -> SeriesVector:
        """Returns the rows at `positions`, still unread."""

    @abc.abstractmethod
    def slice(self, starts: Array, lengths: Array) -> SeriesVector:
        """Returns `lengths` steps of each series from `starts`, which must lie inside the series.

        Reading the result reads no more than it needs.
        """

    @abc.abstractmethod
    def read(self) -> Series:
        """Reads or computes the samples of every row."""

    @property
    def width(self) -> int:
        """The number of samples at each step: one for each channel, or 1 without channels."""
        return len(self.channels) or 1

    def samples_read(self) -> Array:
        """Returns how many samples `read` handles for each row, by which chunks are sized."""
        return self.lengths * self.width

    def are_raw(self) -> Array:
        """Returns which rows come from a RAW column and have not been z-normalised; may be 0-D."""
        return np.array(False)

    def identity(self) -> list[Array]:
        """Returns integer keys, without reading: rows that agree in all hold the same series."""
        return [np.arange(self.size)]

    def times(self) -> StepTimes:
        """Returns the timestamps of the series' steps; NoTimes if there are none."""
        return NoTimes(self.lengths)

    def detached(self) -> SeriesVector:
        """Returns the same series in a form that outlives the snapshot, less stored timestamps."""
        return self.with_snapshot(None)

    def with_snapshot(self, reader: Reader | None) -> SeriesVector:
        """Returns the same series, with stored timestamps read through `reader`.

        They have none if `reader` is None, or if their table's series have changed since. A vector
        that is made of others must pass this on to them.
        """
        return self

    def focused(self) -> SeriesVector:
        """Returns the series for display: each cut to any window that a search found in it."""
        return self

    def nulls(self) -> Array:
        return NO_NULLS

    def tolist(self) -> list[Any]:
        rows = rows_of(self.read()) if self.size else []
        return list(map(np.ascontiguousarray, rows)) if self.channels else rows

    def arrow(self, dtype: type | None = None) -> pa.Array:
        """Reads the series into an Arrow array of lists, with samples of `dtype` if it is given."""
        nothing = (0, self.width, 0) if self.channels else (0, 0)
        series = self.read() if self.size else np.empty(nothing)
        return series_to_arrow(_as_type(series, dtype or self.dtype()))

    def blank_steps(self, count: int, dtype: Any) -> Array:
        """Returns an uninitialised array of `count` steps, shaped as the values of a Ragged."""
        return np.empty((count, self.width) if self.channels else count, dtype)


def unchanged_table(reader: Reader, series: StoredSeries) -> TableView | None:
    """Returns the series' table in a later snapshot, or None if its series have changed since."""
    for table in reader.tables_called(series.records.name):
        if table.schema.series_column and records_of(table) is series.records:
            return table
    return None


class Stored(SeriesVector):
    """Series, or parts of them, that are read from a table's series file."""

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
        """Returns the whole series of these rows of a table."""
        timed_table = table if table.has_times else None
        stored = cls(table.series(rows), table.schema.series, table.record.has_gaps, timed_table)
        stored._is_raw = not table.schema.series.normalized
        return stored

    def with_focus(self, starts: Array, lengths: Array) -> Stored:
        """Records the window that a search found in each row, for `focused`, and returns self."""
        self._focus = self._series.slice(starts, lengths)
        return self

    def focused(self) -> SeriesVector:
        """Returns the windows that `with_focus` recorded, or else the whole series."""
        return self if self._focus is None else self._with_series(self._focus, None)

    def _with_series(self, series: StoredSeries, column: SeriesColumn | None) -> Stored:
        """Returns a vector like this one that holds other rows or parts of the same table."""
        stored = Stored(series, column, self.may_have_gaps, self._timed_table)
        stored._is_raw = self._is_raw
        return stored

    def are_raw(self) -> Array:
        """Returns whether the table's column is RAW, as a 0-D array."""
        return np.array(self._is_raw)

    def identity(self) -> list[Array]:
        """Returns each series' stored row, start and length, as keys that tell equal rows."""
        return [self._series.rows, self._series.starts, self._series.lengths]

    @property
    def lengths(self) -> Array:
        return self._series.lengths

    def dtype(self) -> type:
        """Returns np.float64 if any row is stored so, and else np.float32. This reads samples."""
        is_fixed = self.column is not None and not self.column.holds_recordings
        probe = (
            self._with_series(self._series.slice(0, 1), None) if is_fixed else self
        )  # one sample tells
        parts = (part.tolist() for (part,) in chunks([probe], self.size))
        return np.float64 if any(rows and rows[0].itemsize == 8 for rows in parts) else np.float32

    def take(self, positions: Array) -> SeriesVector:
        taken = self._with_series(self._series.take(positions), self.column)
        taken._focus = None if self._focus is None else self._focus.take(positions)
        return taken

    def slice(self, starts: Array, lengths: Array) -> SeriesVector:
        return self._with_series(self._series.slice(starts, lengths), None)

    def channel(self, position: int) -> SeriesVector:
        """Returns only the channel at `position`, as series without channels."""
        column = self.column and dataclasses.replace(self.column, channels=())
        return self._with_series(self._series.channel(position), column)

    def read(self) -> Series:
        return self._series.read()

    def times(self) -> StepTimes:
        """Returns the stored timestamps, or NoTimes if there are none or the snapshot is gone."""
        table = self._timed_table
        return StoredTimes(table, self._series) if table else super().times()

    def with_snapshot(self, reader: Reader | None) -> SeriesVector:
        """Returns the same series, with their timestamps read through `reader`, if at all."""
        table = None if reader is None else unchanged_table(reader, self._series)
        timed_table = table if table and table.has_times else None
        if timed_table is self._timed_table:
            return self
        moved = copy.copy(self)
        moved._timed_table = timed_table
        return moved


@dataclasses.dataclass(eq=False)
class InMemory(SeriesVector):
    """Series held in one array: row i is the `counts[i]` steps from `steps[starts[i]]`.

    `steps` is laid out as the values of a Ragged.
    """

    steps: Array
    starts: Array
    counts: Array
    channels: tuple[str, ...] = ()
    may_have_gaps: bool = False

    def __post_init__(self) -> None:
        self.size = len(self.counts)

    @classmethod
    def of(cls, series: Series, may_have_gaps: bool = False) -> InMemory:
        """Wraps series that are already in memory. Their channels, if any, are unnamed."""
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
        """Returns each row's start and length in `steps`, as keys that tell equal rows."""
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
    """The same series in every row: a literal, a parameter or a subquery's answer."""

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
        """Returns whether the one series comes from a RAW column and is not z-normalised."""
        return np.array(self.one.are_raw().any())

    def identity(self) -> list[Array]:
        """Returns no keys, since every row holds the same series."""
        return []

    def take(self, positions: Array) -> SeriesVector:
        return Repeated(self.one, len(positions))

    def slice(self, starts: Array, lengths: Array) -> SeriesVector:
        return self._copies().slice(starts, lengths)

    def read(self) -> Series:
        return self.one.read() if self.size == 1 else np.repeat(self.one.read(), self.size, axis=0)  # type: ignore[arg-type]

    def times(self) -> StepTimes:
        return self._copies().times()

    def with_snapshot(self, reader: Reader | None) -> SeriesVector:
        """Returns the same series, with stored timestamps read through `reader`, if at all."""
        return Repeated(self.one.with_snapshot(reader), self.size)

    def _copies(self) -> SeriesVector:
        """Returns the one series as an ordinary column, whose rows can be sliced differently."""
        return self.one.take(np.zeros(self.size, np.int64))


def as_series(vector: Vector) -> SeriesVector:
    """Returns the vector unchanged if it holds series, and raises otherwise."""
    if not isinstance(vector, SeriesVector):
        raise ProgrammingError(f"Expected a series, but this is {vector.kind}.")
    return vector


def once_if_alike(function: Callable[..., Vector], operands: Sequence[Vector]) -> Vector:
    """Returns `function(*operands)`, computing just one row if no operand varies between rows."""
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
    """Packs the arrays, one a row, into a matrix if their lengths are equal and else a Ragged."""
    return squared(Ragged.of(rows))


def is_small(vectors: Sequence[Vector], size: int) -> bool:
    """Returns whether `size` rows of these columns can be read at once, with no need of chunks."""
    if size <= 1 or size > _CHUNK_ROWS:
        return size <= 1
    for vector in vectors:  # noqa: SIM110 (a generator would slow every fetch)
        if vector.kind == "SERIES" or type(vector) is RepeatedText:
            return False
    return True


def chunks(vectors: Sequence[Vector], size: int) -> Iterator[list[Vector]]:
    """Yields the vectors cut into runs of consecutive rows, each small enough to read at once."""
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
    """Returns the series with samples of `dtype`, copying them only if that is another type."""
    if isinstance(series, Ragged):
        return Ragged(series.values.astype(dtype, copy=False), series.offsets)
    return series.astype(dtype, copy=False)
