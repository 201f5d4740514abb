"""Checks names and schemas, and incoming rows against a schema."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from dumpydb.common.arguments import shown
from dumpydb.common.model import (
    MAX_CHANNELS,
    MAX_COLUMNS,
    MAX_SERIES_LENGTH,
    Array,
    Column,
    ColumnType,
    FixedLength,
    Schema,
    Series,
    SeriesColumn,
    channels_in,
    lengths_of,
)
from dumpydb.common.wording import counted
from dumpydb.errors import DataError, IntegrityError, ProgrammingError

if TYPE_CHECKING:
    import pyarrow as pa

LARGEST_ID = 2**63 - 1
NEXT_ID = -1  # in a batch's ids: number this row
_LONGEST_NAME = 1000


def check_name(kind: str, name: object) -> None:
    """Raises unless `name` is valid text of a permitted length. `kind` is, say, "a table"."""
    if not isinstance(name, str) or not 0 < len(name) <= _LONGEST_NAME:
        raise ProgrammingError(
            f"The name of {kind} must be text of 1 to {_LONGEST_NAME} characters."
        )
    if any(character == "\0" or "\ud800" <= character <= "\udfff" for character in name):
        raise ProgrammingError(
            f"The name of {kind} holds a character that is not text: {shown(name)}."
        )


def check_schema(schema: Schema) -> None:
    """Raises if a schema passes a limit, or a column's or channel's name is bad or repeated."""
    if len(schema.columns) > MAX_COLUMNS:
        raise ProgrammingError(f"A table has at most {MAX_COLUMNS} scalar columns.")
    if schema.series_column:
        _check_series_column(schema.series_column)
    channels = schema.series_column.channels if schema.series_column else ()
    for kind, names in (("column", schema.names), ("channel", channels)):
        seen: set[str] = set()
        for name in names:
            check_name(f"a {kind}", name)
            if name.lower() in seen:
                raise ProgrammingError(f"The table would have two {kind}s called {name}.")
            seen.add(name.lower())


def _check_series_column(column: SeriesColumn) -> None:
    """Raises if the column's fixed length or its number of channels is out of range."""
    shape = column.shape
    if isinstance(shape, FixedLength) and not 0 < shape.length <= MAX_SERIES_LENGTH:
        raise ProgrammingError(
            f"The length of a series column must be 1 to {MAX_SERIES_LENGTH:,}, not "
            f"{shown(shape.length)}. A SERIES column without a length holds longer recordings."
        )
    if len(column.channels) > MAX_CHANNELS:
        raise ProgrammingError(f"A series has at most {MAX_CHANNELS:,} channels.")


def check_channels(series: Series, schema: Schema, table: str) -> None:
    """Raises DataError unless the series have as many channels as the table."""
    column, given = schema.series, channels_in(series) or 1
    if given != column.width:
        wanted = (
            f"{column.width} ({', '.join(column.channels[:20])})" if column.channels else "none"
        )
        raise DataError(
            f"The series have {counted(given, 'channel')}, but table {table} has {wanted}."
        )


def length_is_fixed(table: str, schema: Schema, consequence: str) -> DataError:
    """Returns the error for something that a table's fixed series length forbids."""
    column = schema.series
    return DataError(
        f"Table {table} holds series of length {column.fixed_length}, {consequence}. "
        + _how_to_free_the_length(table, column.name)
    )


def _how_to_free_the_length(table: str, column: str) -> str:
    """Returns the advice, for an error message, on how to let a table hold any length."""
    return (
        f"ALTER TABLE {table} ALTER COLUMN {column} TYPE SERIES frees the length, and a table "
        "loaded with length = 'any' holds recordings from the start."
    )


def checked_lengths(series: Series, schema: Schema, table: str, first: int) -> Array:
    """Returns the series' lengths, or raises if a length or the channels do not suit the table.

    `first` is the batch's place among the statement's rows, for messages.
    """
    if schema.series_column is None:
        if (lengths := lengths_of(series)).any():
            raise DataError(f"Table {table} has no series column, so it cannot hold series.")
        return lengths
    check_channels(series, schema, table)
    lengths, shape = lengths_of(series), schema.series.shape
    if isinstance(shape, FixedLength):
        wrong = lengths != shape.length
        wanted = (
            f"series of length {shape.length}. {_how_to_free_the_length(table, schema.series.name)}"
        )
    else:
        wrong, wanted = lengths == 0, "at least one sample."
    if wrong.any():
        row = int(wrong.argmax())
        raise DataError(
            f"The series in row {first + row} has length {lengths[row]}, "
            f"but table {table} needs {wanted}"
        )
    return lengths


def numbered(ids: Array | None, count: int, next_id: int) -> Array:
    """Returns an id for each of `count` rows: the one given, or else one above all before it."""
    if ids is None:
        ids, highest = None, next_id + count - 1
    else:
        if len(ids) != count:
            raise DataError(f"There are {len(ids)} ids for {count} series.")
        if ids.min() < NEXT_ID:
            raise DataError(f"An id cannot be negative, as {ids.min()} is.")
        automatic = ids == NEXT_ID
        if not automatic.any():
            return np.asarray(ids, np.int64)
        highest = max(next_id - 1, int(ids.max())) + int(automatic.sum())
    if highest > LARGEST_ID:
        raise IntegrityError("The largest id has been used, so new rows need ids of their own.")
    if ids is None:
        return np.arange(count) + next_id
    counted = automatic.cumsum()
    floor = np.maximum.accumulate(
        np.where(automatic, next_id - 1, np.maximum(ids - counted, next_id - 1))
    )
    return np.where(automatic, floor + counted, ids)


def checked_columns(
    given: Mapping[str, pa.Array], schema: Schema, count: int, first: int
) -> dict[Column, pa.Array]:
    """Returns the given values by column, in the columns' types, or raises at a bad one.

    `count` is the batch's size, and `first` its place among the statement's rows, for messages.
    """
    columns: dict[Column, pa.Array] = {}
    for name, values in given.items():
        column = schema.column(name)
        if column in columns:
            raise ProgrammingError(f"Column {column.name} is given twice.")
        if len(values) != count:
            raise DataError(f"Column {column.name} has {len(values)} values for {count} series.")
        values = columns[column] = _converted(values, column, first)
        if column.not_null and values.null_count:
            raise null_refused(column, first + values.is_null().index(True).as_py())
    return columns


def null_refused(column: Column, row: int) -> IntegrityError:
    """Returns the error for a NULL in a NOT NULL column."""
    return IntegrityError(f"Column {column.name} is NOT NULL, but row {row} has no value for it.")


def _converted(values: pa.Array, column: Column, first: int) -> pa.Array:
    """Returns `values` in the column's type, or raises DataError at the first that does not fit."""
    import pyarrow as pa

    if isinstance(values, pa.ChunkedArray):
        values = pa.concat_arrays(values.chunks) if values.num_chunks else pa.nulls(0)
    if values.type == column.type.arrow:
        return values
    if values.null_count == len(values):
        return pa.nulls(len(values), column.type.arrow)
    converted = _cast(values, column.type)
    if converted is not None:
        return converted
    low, high = 0, len(values)  # the first value that fails lies in here
    while high - low > 1:
        middle = (low + high) // 2
        fine = values[low:middle].null_count == middle - low or _cast(
            values[low:middle], column.type
        )
        low, high = (middle, high) if fine else (low, middle)
    raise DataError(
        f"Column {column.name} is {column.type.name}, so it cannot hold "
        f"{shown(values[low].as_py())} (row {first + low})."
    )


def _cast(values: pa.Array, kind: ColumnType) -> pa.Array | None:
    """Returns `values` as the type `kind`, or None if that would change or guess a value.

    Any number may become a REAL, even if it is rounded.
    """
    import pyarrow as pa

    types, source = pa.types, values.type
    is_text = types.is_string(source) or types.is_large_string(source)
    try:
        if kind is ColumnType.REAL and (types.is_integer(source) or types.is_floating(source)):
            return values.cast(kind.arrow, safe=False)
        if kind is ColumnType.BOOLEAN and types.is_integer(source):
            flags = values.cast(kind.arrow)
            return flags if flags.cast(source).equals(values) else None
        if kind is ColumnType.TIMESTAMP and is_text:
            try:
                return values.cast(kind.arrow)
            except pa.ArrowInvalid:
                return values.cast(pa.timestamp("us", "UTC")).cast(kind.arrow)
        if (
            (kind is ColumnType.INTEGER and (types.is_integer(source) or types.is_floating(source)))
            or (kind is ColumnType.TEXT and is_text)
            or (
                kind is ColumnType.TIMESTAMP
                and (types.is_timestamp(source) or types.is_date(source))
            )
        ):
            return values.cast(kind.arrow)
    except pa.ArrowException:
        pass
    return None
