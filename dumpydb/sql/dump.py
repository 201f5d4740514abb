"""Writes tables back out as the statements that would make them."""

from __future__ import annotations

import dataclasses
import datetime
import math
import re
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from dumpydb.common.model import NO_TIME, Array, Ragged, SeriesColumn
from dumpydb.common.ranges import offsets_of
from dumpydb.index.options import INDEX_DEFAULTS, checked_options
from dumpydb.sql.expr.frames import TableFrame
from dumpydb.sql.expr.series.stamping import LARGEST_TICK
from dumpydb.sql.expr.series_vectors import SeriesVector, UnnamedChannels, as_series, chunks
from dumpydb.sql.expr.step_times import NoTimes
from dumpydb.sql.expr.vectors import Vector
from dumpydb.sql.parse.vocabulary import KEYWORDS, LATER_KEYWORDS, RESERVED
from dumpydb.times.durations import Duration

if TYPE_CHECKING:
    from dumpydb.engine.session import Session
    from dumpydb.engine.table_view import TableView

_QUOTED = {*KEYWORDS, *RESERVED} - {*LATER_KEYWORDS}
_STATEMENT_CHARACTERS = 2**20  # an INSERT ends with the row that passes this
# So many numbers always fit in a statement. The rest of a longer recording is appended.
_STATEMENT_NUMBERS = 2**23


def quote_name(name: str) -> str:
    """Returns a name as SQL: in double quotes if it is a keyword or not a plain identifier."""
    is_keyword = name.upper() in _QUOTED
    if re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name) and not is_keyword:
        return name
    return '"' + name.replace('"', '""') + '"'


def literal(value: object) -> str:
    """Returns SQL that reads back as exactly this value, and holds no control character."""
    if value is None or isinstance(value, bool):
        return "NULL" if value is None else str(value).upper()
    if isinstance(value, np.ndarray):
        # As float64: the shorter digits of a float32 would read back as a different, float64, row.
        return str(value.tolist()).replace("nan", "NULL")
    if isinstance(value, str | datetime.datetime):
        quoted = "'" + str(value).replace("'", "''") + "'"
        return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda c: f"' || char({ord(c[0])}) || '", quoted)
    if isinstance(value, float) and math.isinf(value):
        return "1e999" if value > 0 else "-1e999"
    return str(value)


def series_type(column: SeriesColumn) -> str:
    """Returns a series column's type as CREATE TABLE takes it, with any CHANNELS and RAW."""
    if column.channels == UnnamedChannels.of(column.width):
        channels = f" CHANNELS {column.width}"
    elif column.channels:
        channels = f" CHANNELS ({', '.join(map(quote_name, column.channels))})"
    else:
        return column.type_name
    plain = dataclasses.replace(column, channels=(), normalized=True)
    return plain.type_name + channels + ("" if column.normalized else " RAW")


def table_definition(table: TableView) -> str:
    """Returns the CREATE TABLE statement for a table."""
    schema = table.schema
    types = {"id": "INTEGER PRIMARY KEY"}
    if series := schema.series_column:
        types[series.name] = series_type(series)
    for column in schema.columns:
        types[column.name] = column.type.name + (" NOT NULL" if column.not_null else "")
    columns = ", ".join(f"{quote_name(name)} {types[name]}" for name in schema.names)
    return f"CREATE TABLE {quote_name(table.name)} ({columns});"


def chosen_options(table: TableView, index: str) -> str:
    """Returns the index's options that are not the defaults, as they are written after WITH."""
    options = table.index_options(index)
    leading = ("split", "pattern_length")  # other options' defaults depend on these
    implied = checked_options({name: options[name] for name in leading}, table.name, table.schema)
    defaults = implied._asdict() | {name: INDEX_DEFAULTS[name] for name in leading}
    return ", ".join(f"{name} = {literal(v)}" for name, v in options.items() if v != defaults[name])


def index_definitions(table: TableView) -> list[str]:
    """Returns the CREATE INDEX statement for each of a table's indexes."""
    definitions = []
    for index in table.index_names:
        options = chosen_options(table, index)
        head = f"CREATE INDEX {quote_name(index)} ON {quote_name(table.name)}"
        definitions.append(f"{head} WITH ({options});" if options else f"{head};")
    return definitions


def dump(session: Session, table_names: Iterable[str] | None = None) -> Iterator[str]:
    """Yields the statements that rebuild the named tables, or all, from one snapshot.

    Each statement ends with its semicolon.
    """
    with session.reading() as reader:
        names = reader.table_names() if table_names is None else table_names
        tables = [reader.table(name) for name in names]
        yield "BEGIN;"
        for table in tables:
            yield table_definition(table)
            yield from _row_statements(table)
            yield from index_definitions(table)
        yield "COMMIT;"


def _row_statements(table: TableView) -> Iterator[str]:
    """Yields the statements that restore a table's rows: INSERTs, then appends to long ones."""
    frame, column = TableFrame(table, None), table.schema.series_column
    if not table.record.wide_rows:  # else a row's precision may depend on those stored before it
        frame = frame.in_id_order()
    vectors = [frame.column(position) for position in range(len(frame.names))]
    if column is None or not column.holds_recordings:
        yield from _insert_statements(table, vectors)
        return
    series_at = frame.names.index(column.name)
    series = as_series(vectors[series_at])
    most = _STATEMENT_NUMBERS // (column.width + table.has_times)
    vectors[series_at] = series.slice(np.zeros(frame.size, int), series.lengths.clip(max=most))
    yield from _insert_statements(table, vectors)
    for long in np.flatnonzero(series.lengths > most):
        yield from _append_statements(
            table, int(frame.ids()[long]), series.take(np.array([long])), most
        )


def _insert_statements(table: TableView, vectors: list[Vector]) -> Iterator[str]:
    """Yields INSERT ... VALUES statements for these columns, ending each after a megabyte."""
    head = f"INSERT INTO {quote_name(table.name)} VALUES\n"
    lines: list[str] = []
    characters = 0
    for chunk in chunks(vectors, table.live_rows) if table.live_rows else ():
        cells = [
            _series_literals(vector)
            if isinstance(vector, SeriesVector)
            else map(literal, vector.tolist())
            for vector in chunk
        ]
        for row in zip(*cells, strict=True):
            lines.append(f"  ({', '.join(row)})")
            characters += len(lines[-1])
            if characters > _STATEMENT_CHARACTERS:
                yield head + ",\n".join(lines) + ";"
                lines, characters = [], 0
    if lines:
        yield head + ",\n".join(lines) + ";"


def _append_statements(table: TableView, id: int, series: SeriesVector, most: int) -> Iterator[str]:
    """Yields UPDATEs that append what follows a recording's first `most` steps, in pieces."""
    name, length = quote_name(table.schema.series.name), int(series.lengths[0])
    for start in range(most, length, most):
        (part,) = _series_literals(
            series.slice(np.array([start]), np.array([min(most, length - start)]))
        )
        yield f"UPDATE {quote_name(table.name)} SET {name} = {name} || {part} WHERE id = {id};"


def _series_literals(series: SeriesVector) -> Iterator[str]:
    """Returns the SQL for each series: a list of samples, inside with_times if it is timed."""
    times = series.times()
    if isinstance(times, NoTimes):
        return map(literal, series.tolist())
    moments = Ragged(times.read(), offsets_of(series.lengths))
    return (
        _timed_series_literal(samples, moments[row]) for row, samples in enumerate(series.tolist())
    )


def _timed_series_literal(samples: Array, times: Array) -> str:
    """Returns the SQL for one series with these timestamps, which may be NO_TIME."""
    if times[0] == NO_TIME:
        return literal(samples)
    step = int(np.gcd.reduce(times - times[0])) or 1
    ticks = (times - times[0]) // step
    if ticks[-1] > LARGEST_TICK:  # centuries, to the microsecond
        cut = ticks.searchsorted(LARGEST_TICK, "right")
        parts = (
            _timed_series_literal(samples[..., part], times[part])
            for part in (slice(cut), slice(cut, None))
        )
        return " || ".join(parts)
    arguments = [
        samples,
        times[0].astype("datetime64[us]").item(),
        Duration(step).literal,
    ]
    if (np.diff(ticks) != 1).any():
        arguments.append(ticks)
    return f"with_times({', '.join(map(literal, arguments))})"
