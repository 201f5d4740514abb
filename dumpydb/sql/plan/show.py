"""SHOW and DESCRIBE."""

from __future__ import annotations

from dumpydb.common.model import Schema
from dumpydb.sql.dump import chosen_options, series_type
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.result import Rows
from dumpydb.sql.parse.error_places import unknown
from dumpydb.sql.parse.syntax import Command

_INDEX_STATISTICS = {
    **dict.fromkeys(("rows", "leaves", "nodes", "height"), "INTEGER"),
    "fill_factor": "REAL",
    **dict.fromkeys(("copies", "bytes"), "INTEGER"),
}


def show_tables(statement: Command, context: Context) -> Rows:
    """Returns each table's name, number of rows and series type."""
    tables = map(context.reader.table, sorted(context.reader.table_names(), key=str.lower))
    rows = [(table.name, table.live_rows, _series_type(table.schema)) for table in tables]
    return Rows.of({"name": "TEXT", "rows": "INTEGER", "series": "TEXT"}, rows)


def _series_type(schema: Schema) -> str | None:
    """Returns the SQL type of the table's series column, or None if it has none."""
    return series_type(schema.series_column) if schema.series_column else None


def show_indexes(statement: Command, context: Context) -> Rows:
    """Returns each index's name, table and chosen options."""
    rows = [
        (index, table.name, chosen_options(table, index))
        for table in map(context.reader.table, context.reader.table_names())
        for index in table.index_names
    ]
    return Rows.of({"name": "TEXT", "table": "TEXT", "options": "TEXT"}, sorted(rows))


def describe_table(statement: Command, context: Context) -> Rows:
    """Returns each column's name and type, and whether it is NOT NULL."""
    assert statement.name is not None
    schema = context.table(statement.name).schema
    details = {"id": ("INTEGER", True), schema.series_name: (_series_type(schema), True)}
    details |= {column.name: (column.type.name, column.not_null) for column in schema.columns}
    rows = [(name, *details[name]) for name in schema.names]
    return Rows.of({"name": "TEXT", "type": "TEXT", "not_null": "BOOLEAN"}, rows)


def describe_index(statement: Command, context: Context) -> Rows:
    """Returns one row with an index's name, table and statistics."""
    name, reader = statement.name, context.reader
    assert name is not None
    table = reader.index_owner(name.text)
    if table is None:
        known = [index for t in reader.table_names() for index in reader.table(t).index_names]
        raise unknown("index", name.text, name.at, known)
    index = next(index for index in table.index_names if index.lower() == name.text.lower())
    statistics = table.index_stats(index)
    row = (index, table.name, *(statistics[column] for column in _INDEX_STATISTICS))
    return Rows.of({"name": "TEXT", "table": "TEXT", **_INDEX_STATISTICS}, [row])
