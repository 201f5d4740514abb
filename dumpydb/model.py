"""The records that every layer shares: a table's schema and a batch of its rows."""

from __future__ import annotations

import enum
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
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
class Schema:
    """A table's columns: `id`, the scalar `columns` and one series column."""

    columns: tuple[Column, ...] = ()
    series_name: str = "series"
    length: int | None = None  # None: recordings of any length
    normalized: bool = True
    series_position: int | None = None  # scalar columns before the series; None: all of them

    @property
    def names(self) -> list[str]:
        """Every column's name, in the order of `SELECT *`."""
        names = [column.name for column in self.columns]
        position = len(names) if self.series_position is None else self.series_position
        return ["id", *names[:position], self.series_name, *names[position:]]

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
