"""The statements that create, alter and drop tables and indexes."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import nullcontext
from typing import TYPE_CHECKING

from dumpydb.common.control import Control
from dumpydb.common.model import (
    MAX_CHANNELS,
    MAX_SERIES_LENGTH,
    AnyLength,
    Batch,
    Column,
    ColumnType,
    FixedLength,
    Schema,
    SeriesColumn,
    SeriesShape,
)
from dumpydb.common.wording import counted
from dumpydb.errors import DataWarning, NotSupportedError, warn
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.conversions import as_data, kind_of, plain_value
from dumpydb.sql.expr.evaluator import constant, option_values, unknown_column
from dumpydb.sql.expr.result import Result, Rows
from dumpydb.sql.expr.series.measures import measured
from dumpydb.sql.expr.series.series_math import have_gaps
from dumpydb.sql.expr.series_vectors import SeriesVector, UnnamedChannels
from dumpydb.sql.expr.vectors import Vector
from dumpydb.sql.parse.builder import scalar_column
from dumpydb.sql.parse.error_places import PlacedError, clip, placed
from dumpydb.sql.parse.syntax import (
    Alter,
    AlterType,
    ChannelsClause,
    Command,
    CreateIndex,
    CreateTable,
    Declaration,
    Definition,
    Drop,
    Select,
)
from dumpydb.sql.plan.planner import run_select
from dumpydb.sql.plan.writes import batches_of, open_origin
from dumpydb.storage.table_codec import column_order_in

if TYPE_CHECKING:
    from dumpydb.engine.session import Writer

_NO_LONGER_RAW = (
    "The series derive from a RAW column, but the new column is normalised, so searches will "
    "compare shapes. To compare values, create the table with a SERIES RAW column and fill it with "
    "INSERT ... SELECT. Selecting znorm(...) says that shapes are meant."
)


def create_table(statement: CreateTable, writer: Writer, context: Context) -> Result:
    """Runs CREATE TABLE, from declared columns, a query, a file or random_walks."""
    name, origin = statement.table, statement.origin
    exists = writer.has_table(name.text)
    if exists and not statement.replace:  # said before a file is read, not after
        if statement.if_not_exists:
            return Result(status=f"Table {name.text} already exists.")
        raise PlacedError(name.at, f"Table {name.text} already exists.")

    def create(schema: Schema, batches: Iterable[Batch] | None) -> Result:
        done = f"{'Replaced' if exists else 'Created'} table {name.text}"
        with writer.replacing(name.text) if exists else nullcontext():
            with placed(name.at):
                writer.create_table(name.text, schema)
            if batches is None:
                return Result(status=f"{done}.")
            count = len(writer.insert(name.text, batches))
        return Result(status=f"{done} with {counted(count)}.", changed=count)

    if isinstance(origin, Declaration):
        return create(_declared_schema(origin, context), None)
    if isinstance(origin, Select):
        rows = run_select(origin, context)
        rows = rows._replace(names=["id" if n.lower() == "id" else n for n in rows.names])
        schema = _result_schema(rows, name.at, context.control)
        return create(schema, batches_of(rows, name.text, schema))
    order = column_order_in(writer.transaction.snapshot.format)
    with open_origin(origin, context, column_order=order) as source:
        return create(source.schema, source.batches)


def _declared_schema(declaration: Declaration, context: Context) -> Schema:
    """Returns the declared schema, with the series' length and channels evaluated."""
    if (series := declaration.series) is None:
        return declaration.schema
    channels = _declared_channels(series.channels, context) if series.channels else ()
    return declaration.schema.with_series(shape=_declared_shape(series, context), channels=channels)


def _declared_shape(series: Definition, context: Context) -> SeriesShape:
    """Returns the shape that SERIES or SERIES(n) declares."""
    if series.length is None:
        return AnyLength()
    length = constant(series.length, context)
    if type(length) is not int or not 1 <= length <= MAX_SERIES_LENGTH:
        message = f"A series' length is a whole number from 1 to {MAX_SERIES_LENGTH:,}."
        raise PlacedError(series.length.at, message)
    return FixedLength(length)


def _declared_channels(clause: ChannelsClause, context: Context) -> tuple[str, ...]:
    """Returns the channels' names, from a CHANNELS clause that lists or counts them."""
    given, at = constant(clause.value, context), clause.value.at
    if type(given) is int and 1 <= given <= MAX_CHANNELS:
        return tuple(UnnamedChannels.of(given))
    with placed(at):
        names = [as_data(plain_value(name)) for name in given] if kind_of(given) == "SERIES" else []
    if not names or not all(type(name) in (str, int) for name in names):
        message = f"CHANNELS takes names, as in (x, y, z), or a number from 1 to {MAX_CHANNELS:,}."
        raise PlacedError(at, message)
    if len(names) == 1 and type(names[0]) is int and names[0] > 0:
        message = (
            f'Write CHANNELS {names[0]} for so many, or CHANNELS ("{names[0]}") for that name.'
        )
        raise PlacedError(at, message)
    return tuple(map(str, names))


def _result_schema(rows: Rows, at: int, control: Control) -> Schema:
    """Returns the schema of a table that is to hold a query's rows."""
    if rows.names.count("id") > 1:
        raise PlacedError(at, "The query gives id twice; rename one with AS.")
    named = [pair for pair in zip(rows.names, rows.vectors, strict=True) if pair[0] != "id"]
    series = [n for n, (_, vector) in enumerate(named) if vector.kind == "SERIES"]
    if len(series) > 1:
        raise PlacedError(
            at, f"A table has at most one series column; the query gives {len(series)}."
        )
    columns = tuple(_column_for(*pair, at) for pair in named if pair[1].kind != "SERIES")
    if not series:
        return Schema(columns, None)
    series_name, vector = named.pop(series[0])
    assert isinstance(vector, SeriesVector)
    like = vector.column
    if like is None:
        if vector.are_raw().any():
            warn(DataWarning(_NO_LONGER_RAW))
        lengths = vector.lengths
        equal = rows.size and 0 < lengths.min() == lengths.max() <= MAX_SERIES_LENGTH
        if equal and vector.may_have_gaps:
            equal = not measured(control, have_gaps, vector).any()
        like = SeriesColumn(FixedLength(int(lengths[0])) if equal else AnyLength())
    position = series[0] if series[0] < len(named) else None
    channels = tuple(vector.channels)
    return Schema(
        columns,
        SeriesColumn(
            like.shape,
            like.normalized,
            series_name,
            position,
            channels,
            column_order=like.column_order,
        ),
    )


def _column_for(name: str, vector: Vector, at: int) -> Column:
    """Returns the scalar column that can store `vector`. One of only NULLs becomes TEXT."""
    if vector.kind == "INTERVAL":
        advice = f"Store ({clip(name)}) / INTERVAL '1 second' instead."
        raise PlacedError(at, f"A table has no INTERVAL columns. {advice}")
    return Column(name, ColumnType["TEXT" if vector.kind == "NULL" else vector.kind])


def create_index(statement: CreateIndex, writer: Writer, context: Context) -> Result:
    """Runs CREATE INDEX on a table's series column."""
    table = context.table(statement.table)
    column, series_name = statement.column, table.schema.series_name
    if series_name is None:
        raise PlacedError(statement.table.at, f"Table {table.name} has no series to index.")
    if column is not None and column.text.lower() != series_name.lower():
        raise PlacedError(column.at, f"Only the series column, {series_name}, can be indexed.")
    options = option_values(statement.options, context)
    given_name = statement.name and statement.name.text
    existing = list(table.index_names)
    with placed(statement.options[0].name.at if statement.options else statement.table.at):
        name = writer.create_index(table.name, given_name, options, statement.if_not_exists)
    if name in existing:
        return Result(status=f"Index {name} already exists.")
    return Result(status=f"Created index {name} on {counted(table.live_rows)}.")


def drop(statement: Drop, writer: Writer, context: Context) -> Result:
    """Runs DROP TABLE or DROP INDEX."""
    what, name, if_exists = statement
    is_table = what == "table"
    if if_exists and not (writer.has_table if is_table else writer.index_owner)(name.text):
        return Result(status=f"There is no {what} {name.text}.")
    with placed(name.at):
        (writer.drop_table if is_table else writer.drop_index)(name.text)
    return Result(status=f"Dropped {what} {name.text}.")


def alter(statement: Alter, writer: Writer, context: Context) -> Result:
    """Runs an ALTER TABLE that adds, renames or drops a column, or renames the table."""
    table, old, new = context.table(statement.table).name, statement.old, statement.new
    place = new.name if isinstance(new, Definition) else old or new or statement.table
    with placed(place.at):
        if isinstance(new, Definition):
            writer.add_column(table, scalar_column(new))
        elif old is not None and new is not None:
            writer.rename_column(table, old.text, new.text)
        elif old is not None:
            writer.drop_column(table, old.text)
        elif new is not None:
            writer.rename_table(table, new.text)
    return Result(status=f"Altered table {table}.")


def alter_type(statement: AlterType, writer: Writer, context: Context) -> Result:
    """Runs an ALTER TABLE that changes a column's type.

    The only change is from SERIES(n) to SERIES. RAW and CHANNELS stay, and may be repeated.
    """
    table, new = context.table(statement.table), statement.column
    old, indexes = table.schema.series_column, table.index_names
    if new.name.text.lower() not in map(str.lower, table.schema.names):
        raise unknown_column(new.name, table.schema.names)
    shape = _declared_shape(new, context) if new.type == "SERIES" else None
    if (
        old is None
        or new.name.text.lower() != old.name.lower()
        or shape not in (AnyLength(), old.shape)
        or ("RAW" in new.constraints and old.normalized)
        or (new.channels and _declared_channels(new.channels, context) != old.channels)
    ):
        raise PlacedError(
            new.name.at,
            "The only change of type is from SERIES(n) to SERIES, which frees the length. For "
            "another, make a new table and fill it with INSERT ... SELECT.",
            NotSupportedError,
        )
    if shape != old.shape:
        with placed(new.name.at):
            writer.free_length(table.name)
    status = f"Altered table {table.name}."
    for index in set(indexes) - set(writer.table(table.name).index_names):
        status += f" Dropped index {index}, which needs series of one length."
    return Result(status=status)


def reindex(statement: Command, writer: Writer, context: Context) -> Result:
    """Runs REINDEX on a table, on the table that has the named index, or on every table."""
    name = statement.name
    if name is None:
        tables = writer.table_names()
    else:
        owner = None if writer.has_table(name.text) else writer.index_owner(name.text)
        tables = [(context.table(name) if owner is None else owner).name]
    for table in tables:
        writer.reindex(table)
    return Result(status=f"Reindexed {counted(len(tables), 'table')}.")
