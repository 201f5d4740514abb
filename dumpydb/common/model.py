"""The records that every layer shares: a table's schema and a batch of its rows."""

from __future__ import annotations

import enum
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from dumpydb.errors import ProgrammingError, suggestion

if TYPE_CHECKING:
    import pyarrow as pa

Array: TypeAlias = "np.ndarray[Any, np.dtype[Any]]"

MAX_SERIES_LENGTH = 2**24  # of SERIES(n) and of a query; a recording has no such limit
MAX_COLUMNS = 2000
MAX_CHANNELS = 1024
MOMENT = np.dtype("datetime64[us]")
NO_TIME = np.iinfo(np.int64).min  # NumPy's NaT


class ColumnType(enum.Enum):
    INTEGER = "int64"
    REAL = "double"
    TEXT = "string"
    BOOLEAN = "bool"
    TIMESTAMP = "timestamp[us]"

    @property
    def arrow(self) -> pa.DataType:
        """The Arrow type in which a column of this type is held."""
        import pyarrow as pa

        return pa.type_for_alias(self.value)


class Overlap(enum.Enum):
    """What an append does with steps at or before the last timestamp of its row."""

    WARN = enum.auto()  # stores one at that time, with a warning, and refuses an earlier one
    KNOWN_NEW = enum.auto()  # as WARN without the warning, since a load has found the steps new
    ERROR = enum.auto()  # refuses them
    SKIP = enum.auto()  # leaves them out
    REPLACE = enum.auto()  # stores them in place of the row's steps from their first time on
    ALLOW = enum.auto()  # for what SKIP or REPLACE leaves to append, whose order they have checked


@dataclass(frozen=True)
class Column:
    """A scalar column."""

    name: str
    type: ColumnType
    not_null: bool = False


@dataclass(frozen=True)
class FixedLength:
    """The shape of a SERIES(n) column, all of whose series have `length` steps."""

    length: int


@dataclass(frozen=True)
class AnyLength:
    """The shape of a column of recordings, which may differ in length and grow."""


SeriesShape: TypeAlias = FixedLength | AnyLength


def shape_of(length: int | None) -> SeriesShape:
    """Returns the shape of a series column of this length; None gives recordings."""
    return AnyLength() if length is None else FixedLength(length)


class ColumnOrder(enum.Enum):
    """What a table does with an input whose columns are years or dates, the newest first."""

    UNKNOWN = "unknown"  # no load has settled it, so whatever is done comes with a warning
    BY_TIME = "time"  # they are reversed
    AS_GIVEN = "given"  # they are kept, as release 1 kept them


class Comparison(enum.Enum):
    """What is done to each channel of a window before it is compared with another."""

    NORMALIZED = "normalized"  # less its mean, over its standard deviation: only the shape counts
    CENTERED = "centered"  # less its mean: the shape and the amplitude count
    RAW = "raw"  # nothing: the level counts too


@dataclass(frozen=True)
class SeriesColumn:
    """The definition of a table's series column."""

    shape: SeriesShape
    normalized: bool = True
    name: str = "series"
    position: int | None = None  # scalar columns before it; None: all of them
    channels: tuple[str, ...] = ()  # none: a series is a plain vector, with no axis for them
    source: str = ""  # the input column that the first load chose, and later ones prefer
    column_order: ColumnOrder = field(default=ColumnOrder.UNKNOWN, compare=False)

    @property
    def holds_recordings(self) -> bool:
        return isinstance(self.shape, AnyLength)

    @property
    def comparison(self) -> Comparison:
        """How the column's series are compared unless a search says otherwise."""
        return Comparison.NORMALIZED if self.normalized else Comparison.RAW

    @property
    def fixed_length(self) -> int | None:
        """The length that rows and whole-row queries must have, if there is one."""
        return self.shape.length if isinstance(self.shape, FixedLength) else None

    @property
    def width(self) -> int:
        """The number of samples at each time step: one for each channel, or 1 without channels."""
        return len(self.channels) or 1

    def channel(self, reference: object) -> int:
        """Returns the position of a channel that is given by name, in any case, or position."""
        if not self.channels:
            raise ProgrammingError(f"Column {self.name} has no channels.")
        names = [name.lower() for name in self.channels]
        if isinstance(reference, str) and reference.lower() in names:
            return names.index(reference.lower())
        is_number = isinstance(reference, int | np.integer) and not isinstance(reference, bool)
        if is_number and 0 <= reference < len(names):  # type: ignore[operator]
            return int(reference)  # type: ignore[call-overload]
        hint = suggestion(str(reference), self.channels) if isinstance(reference, str) else ""
        listed = ", ".join(self.channels[:20]) + ", ..." * (len(names) > 20)
        hint = hint or f" The channels are {listed}, at positions from 0."
        raise ProgrammingError(f"Column {self.name} has no channel {reference!r}.{hint}")

    @property
    def type_name(self) -> str:
        """The column's type as a statement spells it, such as `SERIES(64) RAW`."""
        length = f"({self.shape.length})" if isinstance(self.shape, FixedLength) else ""
        channels = f" CHANNELS ({', '.join(self.channels)})" if self.channels else ""
        return f"SERIES{length}{channels}" + ("" if self.normalized else " RAW")


@dataclass(frozen=True)
class Schema:
    """A table's columns: `id`, the scalar `columns`, and perhaps a series column."""

    columns: tuple[Column, ...]
    series_column: SeriesColumn | None

    @classmethod
    def of_series(
        cls,
        length: int | None,
        normalized: bool = True,
        columns: tuple[Column, ...] = (),
        channels: tuple[str, ...] = (),
    ) -> Schema:
        """Returns a schema whose last column is `series`, of `length` or else of recordings."""
        return cls(columns, SeriesColumn(shape_of(length), normalized, channels=channels))

    @property
    def series(self) -> SeriesColumn:
        """The series column. Raises ProgrammingError if the table has none."""
        if self.series_column is None:
            raise ProgrammingError("This needs a series column, and the table has none.")
        return self.series_column

    @property
    def series_name(self) -> str | None:
        return self.series_column.name if self.series_column else None

    def with_series(self, **changes: Any) -> Schema:
        """Returns a copy of the schema with these fields of its series column changed."""
        return replace(self, series_column=replace(self.series, **changes))

    @property
    def names(self) -> list[str]:
        """Every column's name, in the order of `SELECT *`."""
        names, series = [column.name for column in self.columns], self.series_column
        if series is not None:
            names.insert(len(names) if series.position is None else series.position, series.name)
        return ["id", *names]

    def column(self, name: str) -> Column:
        """The scalar column called `name`, in any case."""
        for column in self.columns:
            if column.name.lower() == name.lower():
                return column
        known = (column.name for column in self.columns)
        hint = suggestion(name, known) or f" The table's columns are {', '.join(self.names)}."
        raise ProgrammingError(f"There is no scalar column {name}.{hint}")


@dataclass(frozen=True)
class Ragged:
    """Series of any lengths, end to end: series i is values[offsets[i]:offsets[i + 1]].T."""

    values: Array  # (steps,) or (steps, channels), of any real type; may be a memory map
    offsets: Array  # int64, from 0 to len(values)

    @classmethod
    def of(cls, series: Sequence[Array]) -> Ragged:
        """Returns these series end to end. Each is (time,) or (channels, time)."""
        steps = [each.T for each in series]
        offsets = np.cumsum([0, *map(len, steps)], dtype=np.int64)
        if len(steps) == 1:
            return cls(steps[0], offsets)
        return cls(np.concatenate(steps) if steps else np.empty(0, np.float32), offsets)

    @classmethod
    def view(cls, series: Series) -> Ragged:
        """Returns `series` as a Ragged, without a copy where the strides allow."""
        if isinstance(series, Ragged):
            return series
        count, length = len(series), series.shape[-1]
        values = series.swapaxes(1, -1).reshape(count * length, *series.shape[1:-1])
        return cls(values, np.arange(count + 1) * length)

    @property
    def lengths(self) -> Array:
        return np.diff(self.offsets)

    @property
    def first_values(self) -> Array:
        """The first step of each series. No series may be empty."""
        return self.values[self.offsets[:-1]]

    @property
    def last_values(self) -> Array:
        """The last step of each series. No series may be empty."""
        return self.values[self.offsets[1:] - 1]

    def take(self, rows: Array) -> Ragged:
        """Returns a copy of the series at these positions."""
        lengths = self.lengths[rows]
        offsets = np.concatenate([[0], lengths.cumsum()])
        steps = np.arange(offsets[-1]) + (self.offsets[rows] - offsets[:-1]).repeat(lengths)
        return Ragged(self.values[steps], offsets)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, row: int) -> Array:
        return self.values[self.offsets[row] : self.offsets[row + 1]].T


Series: TypeAlias = "Array | Ragged"  # an Array is (n, time) or (n, channels, time)


@dataclass(frozen=True)
class Batch:
    """Rows on their way into or out of a table."""

    series: Series
    columns: Mapping[str, pa.Array] = field(default_factory=dict)
    ids: Array | None = None  # int64; None lets the table number the rows
    # int64 microseconds since 1970, one a time step, rows end to end; NO_TIME in a row without any.
    times: Array | None = None
    keeps_gaps: bool = False  # whether NaN is a gap in a recording, rather than a mistake
    is_stored: bool = False  # whether it was read from a table, and so must not be rounded again

    @classmethod
    def without_series(cls, count: int) -> Batch:
        """Returns a batch of `count` rows for a table that has no series column."""
        return cls(np.empty((count, 0), np.float32))

    def __len__(self) -> int:
        return len(self.series)

    def take(self, rows: Array) -> Batch:
        """Returns the rows at these positions, with their columns, ids and timestamps."""
        series, times = self.series, self.times
        if times is not None:
            offsets = np.concatenate([[0], lengths_of(series).cumsum()])
            times = Ragged(times, offsets).take(rows).values
        return Batch(
            series.take(rows) if isinstance(series, Ragged) else series[rows],
            {name: values.take(arrow_indices(rows)) for name, values in self.columns.items()},
            None if self.ids is None else self.ids[rows],
            times,
            self.keeps_gaps,
            self.is_stored,
        )

    def without_first(self, counts: Array) -> Batch:
        """Returns the batch less the first `counts` steps of each series."""
        if not counts.any():
            return self
        series = Ragged.view(self.series)
        kept = np.arange(len(series.values)) >= (series.offsets[:-1] + counts).repeat(
            series.lengths
        )
        offsets = series.offsets - np.concatenate([[0], counts.cumsum()])
        times = None if self.times is None else self.times[kept]
        return replace(self, series=Ragged(series.values[kept], offsets), times=times)


def arrow_indices(positions: Array) -> pa.Array:
    """Returns positions as an Arrow int64 array, for `take`.

    This avoids `pa.array`, whose first call imports pandas.
    """
    import pyarrow as pa

    data = pa.py_buffer(np.ascontiguousarray(positions, np.int64))
    return pa.Array.from_buffers(pa.int64(), len(positions), [None, data])


def values_of(series: Series) -> Array:
    """Returns the array that holds all the samples of `series`, without a copy."""
    return series.values if isinstance(series, Ragged) else series


def rows_of(series: Series) -> list[Array]:
    """Returns the series as a list, with an array for each."""
    return (
        [series[row] for row in range(len(series))] if isinstance(series, Ragged) else list(series)
    )


def lengths_of(series: Series) -> Array:
    """Returns the length of each series, in time steps."""
    if isinstance(series, Ragged):
        return series.lengths
    return np.array(series.shape[-1]).repeat(len(series))  # quicker than np.full


def channels_in(series: Series) -> int | None:
    """Returns the number of channels, or None if the series have no axis for them."""
    shape = series.values.shape[1:] if isinstance(series, Ragged) else series.shape[1:-1]
    return shape[0] if shape else None
