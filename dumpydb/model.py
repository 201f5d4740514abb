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


class ColumnType(enum.Enum):
    INTEGER = "int64"
    REAL = "double"
    TEXT = "string"
    BOOLEAN = "bool"
    TIMESTAMP = "timestamp[us]"

    @property
    def arrow(self) -> pa.DataType:
        import pyarrow as pa

        return pa.type_for_alias(self.value)


@dataclass(frozen=True)
class Column:
    """A scalar column."""

    name: str
    type: ColumnType
    not_null: bool = False


@dataclass(frozen=True)
class FixedLength:
    """SERIES(n)."""

    length: int


@dataclass(frozen=True)
class AnyLength:
    """Recordings."""


SeriesShape: TypeAlias = FixedLength | AnyLength


def shape_of(length: int | None) -> SeriesShape:
    return AnyLength() if length is None else FixedLength(length)


class SeriesFormat(enum.IntEnum):
    """How a column's series file is laid out. A column keeps its own, whatever the database's."""

    VERSION_1 = 1


@dataclass(frozen=True)
class SeriesColumn:
    shape: SeriesShape
    normalized: bool = True
    name: str = "series"
    position: int | None = None  # scalar columns before it; None: all of them
    format: SeriesFormat = SeriesFormat.VERSION_1

    @property
    def holds_recordings(self) -> bool:
        return isinstance(self.shape, AnyLength)

    @property
    def fixed_length(self) -> int | None:
        """The length that rows and whole-row queries must have, if there is one."""
        return self.shape.length if isinstance(self.shape, FixedLength) else None

    @property
    def type_name(self) -> str:
        length = f"({self.shape.length})" if isinstance(self.shape, FixedLength) else ""
        return f"SERIES{length}" + ("" if self.normalized else " RAW")


@dataclass(frozen=True)
class Schema:
    """A table's columns: `id`, the scalar `columns`, and perhaps a series column."""

    columns: tuple[Column, ...]
    series_column: SeriesColumn | None

    @classmethod
    def of_series(
        cls, length: int | None, normalized: bool = True, columns: tuple[Column, ...] = ()
    ) -> Schema:
        """As a load makes it."""
        return cls(columns, SeriesColumn(shape_of(length), normalized))

    @property
    def series(self) -> SeriesColumn:
        """For whatever cannot do without one."""
        if self.series_column is None:
            raise ProgrammingError("The table has no series column.")
        return self.series_column

    def with_series(self, **changes: Any) -> Schema:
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
    """Series of any lengths, end to end: series i is values[offsets[i]:offsets[i + 1]]."""

    values: Array  # 1-D, of any real type; may be a memory map
    offsets: Array  # int64, from 0 to len(values)

    @classmethod
    def of(cls, series: Sequence[Array]) -> Ragged:
        offsets = np.cumsum([0, *map(len, series)], dtype=np.int64)
        if len(series) == 1:
            return cls(series[0], offsets)
        return cls(np.concatenate(series) if series else np.empty(0, np.float32), offsets)

    @classmethod
    def view(cls, series: Series) -> Ragged:
        if isinstance(series, Ragged):
            return series
        return cls(series.reshape(-1), np.arange(len(series) + 1) * series.shape[1])

    @property
    def lengths(self) -> Array:
        return np.diff(self.offsets)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, row: int) -> Array:
        return self.values[self.offsets[row] : self.offsets[row + 1]]


Series: TypeAlias = "Array | Ragged"  # an Array is 2-D, one series a row


@dataclass(frozen=True)
class Batch:
    """Rows on their way into or out of a table."""

    series: Series
    columns: Mapping[str, pa.Array] = field(default_factory=dict)
    ids: Array | None = None  # int64; None lets the table number the rows
    times: Array | None = None  # int64 microseconds since 1970, one a sample, rows end to end

    def __len__(self) -> int:
        return len(self.series)


def rows_of(series: Series) -> list[Array]:
    return (
        [series[row] for row in range(len(series))] if isinstance(series, Ragged) else list(series)
    )
