"""The statements that change a table's rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dumpydb import formats
from dumpydb.common.model import Array, Batch, ColumnOrder, Schema
from dumpydb.common.wording import counted
from dumpydb.convert.arrow import unchunked
from dumpydb.engine.rows import NEXT_ID
from dumpydb.errors import DataError, IntegrityError
from dumpydb.formats.file_options import Options
from dumpydb.sql.expr.context import Bound, Context
from dumpydb.sql.expr.conversions import kind_of, vector_of_values
from dumpydb.sql.expr.evaluator import Evaluator, constant, file_path, option_values, unknown_column
from dumpydb.sql.expr.result import Result, Rows
from dumpydb.sql.expr.series_vectors import as_series, chunks
from dumpydb.sql.expr.vectors import Vector
from dumpydb.sql.parse.error_places import PlacedError, clip, placed
from dumpydb.sql.parse.syntax import (
    CopyFrom,
    Delete,
    File,
    Insert,
    Name,
    RandomWalks,
    Select,
    Update,
)
from dumpydb.sql.plan.new_series import SeriesValues, assigned_series, batch_of, continuation
from dumpydb.sql.plan.planner import rows_to_change, run_select

if TYPE_CHECKING:
    import pyarrow as pa

    from dumpydb.engine.session import Writer
    from dumpydb.engine.table_view import TableView


def insert(statement: Insert, writer: Writer, context: Context) -> Result:
    """Runs INSERT, with rows from VALUES or from a query."""
    if not isinstance(statement.rows, Select):
        return insert_many(statement, writer, context, [context.parameters])
    schema = context.table(statement.table).schema
    rows = run_select(statement.rows, context)
    targets = _targets(statement, schema, len(rows.names))
    return _inserted(
        statement, writer, batches_of(rows._replace(names=targets), statement.table.text, schema)
    )


def insert_many(
    statement: Insert, writer: Writer, context: Context, parameter_sets: Iterable[Bound]
) -> Result:
    """Runs INSERT ... VALUES once for each set of parameters, as a single batch."""
    assert not isinstance(statement.rows, Select)
    schema = context.table(statement.table).schema
    first = statement.rows[0]
    targets = _targets(statement, schema, len(first))
    for row in statement.rows:
        if len(row) != len(first):
            message = f"This row has {counted(len(row), 'value')}, but the first has {len(first)}."
            raise PlacedError(row[0].at, message)
    column = schema.series_column
    series_at = targets.index(column.name) if column else len(targets)
    series = column and SeriesValues(statement.table.text, column, context)
    values: list[list[Any]] = []
    for context.parameters in parameter_sets:
        context.control.poll()
        for row in statement.rows:
            values.append(
                [
                    None if at == series_at else constant(value, context)
                    for at, value in enumerate(row)
                ]
            )
            if series:
                series.add(row[series_at])
    if not values:
        return _inserted(statement, writer, [])
    scalars = {
        name: _values_column(name, [row[position] for row in values], first[position].at)
        for position, name in enumerate(targets)
        if position != series_at
    }
    with placed(first[targets.index("id")].at if "id" in scalars else 0):
        ids = _ids(scalars.pop("id")) if "id" in scalars else None
    batch = series.batch() if series else Batch.without_series(len(values))
    return _inserted(statement, writer, [replace(batch, columns=_arrow_arrays(scalars), ids=ids)])


def _values_column(name: str, values: list[Any], at: int) -> Vector:
    """Returns one scalar column of VALUES as a vector, and refuses kinds that do not mix."""
    kinds = {kind_of(value) for value in values} - {"NULL"}
    if "SERIES" in kinds:
        raise PlacedError(
            at, f"{clip(name)} is a scalar column, so it cannot hold a series.", DataError
        )
    if "TEXT" in kinds and not kinds <= {"TEXT", "TIMESTAMP"}:
        mixture = " and ".join(sorted(kinds))
        raise PlacedError(at, f"The values of {clip(name)} mix {mixture}.", DataError)
    if kinds == {"INTEGER", "REAL"}:  # large integers would not survive being made floats
        whole = [v for v in values if isinstance(v, float) and v.is_integer() and abs(v) < 2**63]
        if len(whole) == sum(isinstance(value, float) for value in values):
            values = [None if value is None else int(value) for value in values]
    with placed(at):
        return vector_of_values(values)


def _targets(statement: Insert, schema: Schema, width: int) -> list[str]:
    """Returns the columns that a row of `width` values fills.

    Without a list of columns, `id` may be left out.
    """
    if statement.columns is None:
        targets = schema.names[1:] if width == len(schema.names) - 1 else schema.names
    else:
        targets = [_column_name(name, schema) for name in statement.columns]
    if width != len(targets):
        names = clip(", ".join(targets), 200)
        message = f"Got {counted(width, 'value')} for {counted(len(targets), 'column')}: {names}."
        raise PlacedError(statement.table.at, message)
    if schema.series_column and schema.series.name not in targets:
        message = f"Every row needs a series: add the column {schema.series.name}."
        raise PlacedError(statement.table.at, message, IntegrityError)
    return targets


def _column_name(name: Name, schema: Schema) -> str:
    """Returns a column's name as the schema spells it, or raises if there is none."""
    for known in schema.names:
        if known.lower() == name.text.lower():
            return known
    raise unknown_column(name, schema.names)


def batches_of(rows: Rows, table: str, schema: Schema) -> Iterator[Batch]:
    """Yields a query's rows as batches to store. `rows` must have the table's column names."""
    _check_kinds(dict(zip(rows.names, rows.vectors, strict=True)), schema)
    for chunk in chunks(rows.vectors, rows.size) if rows.size else ():
        columns = dict(zip(rows.names, chunk, strict=True))
        if column := schema.series_column:
            series = batch_of(as_series(columns.pop(column.name)), table, column)
        else:
            series = Batch.without_series(chunk[0].size)
        ids = _ids(columns.pop("id")) if "id" in columns else None
        yield replace(series, columns=_arrow_arrays(columns), ids=ids)


def _check_kinds(columns: dict[str, Vector], schema: Schema) -> None:
    """Raises if a series is given for a scalar column, or a scalar for the series column."""
    for name, vector in columns.items():
        if (name == schema.series_name) != (vector.kind == "SERIES"):
            holds = "series" if name == schema.series_name else "single values"
            raise DataError(f"Column {name} holds {holds}, but got {vector.kind}.")


def _arrow_arrays(columns: dict[str, Vector]) -> dict[str, pa.Array]:
    """Returns each named column as one Arrow array."""
    return {name: unchunked(vector.arrow()) for name, vector in columns.items()}


def _ids(vector: Vector) -> Array:
    """Returns checked ids as int64, with NEXT_ID in place of NULL."""
    if vector.kind in ("INTEGER", "REAL", "NULL"):
        values, nulls = (np.broadcast_to(array, vector.size) for array in vector.masked())
        given = values[~nulls]
        if vector.kind != "REAL" or ((given == np.trunc(given)) & (given < 2.0**63)).all():
            if (given < 0).any():
                raise DataError(f"An id cannot be negative, but got {given.min()}.")
            return np.where(nulls, NEXT_ID, values).astype(np.int64)
    raise DataError(f"An id is an integer, but got {vector.kind}.")


def _inserted(statement: Insert, writer: Writer, batches: Iterable[Batch]) -> Result:
    """Stores the batches, and returns the INSERT's result."""
    ids = writer.insert(statement.table.text, batches, replace=statement.replace)
    last_id = int(ids[-1]) if len(ids) else None
    return Result(status=f"Inserted {counted(len(ids))}.", changed=len(ids), last_id=last_id)


def update(statement: Update, writer: Writer, context: Context) -> Result:
    """Runs UPDATE. `SET series = series || ...` appends, and does not rewrite the series."""
    table = context.table(statement.table)
    column = table.schema.series_column
    frame = rows_to_change(statement.table, statement.where, context)
    evaluate = Evaluator(context, frame)
    given = {_column_name(name, table.schema): value for name, value in statement.assignments}
    assigned = given.get(column.name) if column else None
    added = assigned and continuation(assigned, frame, evaluate)
    if column and added is not None:
        del given[column.name]
    columns = {
        name: assigned_series(value, column, evaluate, context)
        if column and name == column.name
        else evaluate(value)
        for name, value in given.items()
    }
    _check_kinds(columns, table.schema)
    if frame.size:
        ids = _ids(columns.pop("id")) if "id" in columns else None
        if ids is not None and (ids == NEXT_ID).any():
            raise IntegrityError("An id cannot be NULL.")
        series = None
        if column and column.name in columns:
            series = batch_of(as_series(columns.pop(column.name)), table.name, column)
        scalars = _arrow_arrays(columns)
        if column and added is not None:
            writer.append(table.name, frame.rows(), batch_of(added, table.name, column))
        if given:
            writer.update(table.name, frame.rows(), scalars, series, ids)
    return Result(status=f"Updated {counted(frame.size)}.", changed=frame.size)


def delete(statement: Delete, writer: Writer, context: Context) -> Result:
    """Runs DELETE."""
    table = context.table(statement.table)
    frame = rows_to_change(statement.table, statement.where, context)
    count = writer.delete(table.name, frame.rows())
    return Result(status=f"Deleted {counted(count)}.", changed=count)


def copy_from(statement: CopyFrom, writer: Writer, context: Context) -> Result:
    """Runs COPY ... FROM, which adds rows or, with `append`, continues recordings."""
    table = context.table(statement.table)
    with open_origin(statement.origin, context, table) as source:
        if source.append_key is None:
            count = len(writer.insert(table.name, source.batches))
            return Result(status=f"Copied {counted(count)} into {table.name}.", changed=count)
        ids, new_rows = writer.append_by_key(
            table.name, source.batches, source.append_key, source.overlap
        )
    count = len(np.unique(ids))
    status = f"Appended to {counted(count - new_rows)} of {table.name}"
    status += f", and added {counted(new_rows)}." if new_rows else "."
    return Result(status=status, changed=count)


def open_origin(
    origin: File | RandomWalks,
    context: Context,
    table: TableView | None = None,
    column_order: ColumnOrder = ColumnOrder.UNKNOWN,
) -> AbstractContextManager[formats.Source]:
    """Opens a file or random_walks(...) as a schema and batches of rows.

    `table` is the destination, if it already exists.
    """
    if isinstance(origin, File):
        path, options = file_path(origin.path, context), option_values(origin.options, context)
        schema = None if table is None else table.schema
        return formats.open_source(
            path, options, context.control, schema, table, column_order=column_order
        )
    given = option_values(origin.arguments, context)
    with placed(origin.at):
        source = formats.random_walks(
            given["count"], given["length"], given.get("seed"), context.control
        )
        normalized = Options.of({"normalize": given.get("normalize")}).normalize
    source.schema = source.schema.with_series(normalized=normalized)
    return nullcontext(source)
