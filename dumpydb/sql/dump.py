"""Writes tables back out as the statements that would make them."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from dumpydb.index.options import INDEX_DEFAULTS, checked_options
from dumpydb.sql.expr.frames import TableFrame
from dumpydb.sql.expr.series_vectors import chunks
from dumpydb.sql.parse.vocabulary import KEYWORDS, RESERVED

if TYPE_CHECKING:
    from dumpydb.engine.session import Session
    from dumpydb.engine.table_view import TableView

_STATEMENT_CHARACTERS = 2**20  # an INSERT ends with the row that passes this


def quote_name(name: str) -> str:
    is_keyword = name.upper() in KEYWORDS or name.upper() in RESERVED
    if re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name) and not is_keyword:
        return name
    return '"' + name.replace('"', '""') + '"'


def literal(value: object) -> str:
    """Text that reads back as exactly this value, and holds no control character."""
    if value is None or isinstance(value, bool):
        return "NULL" if value is None else str(value).upper()
    if isinstance(value, np.ndarray):
        # As float64: the shorter digits of a float32 would read back as another, wider, row.
        return str(value.tolist())
    if isinstance(value, str | datetime.datetime):
        quoted = "'" + str(value).replace("'", "''") + "'"
        return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda c: f"' || char({ord(c[0])}) || '", quoted)
    if isinstance(value, float) and math.isinf(value):
        return "1e999" if value > 0 else "-1e999"
    return str(value)


def table_definition(table: TableView) -> str:
    schema = table.schema
    types = {"id": "INTEGER PRIMARY KEY", schema.series.name: schema.series.type_name}
    for column in schema.columns:
        types[column.name] = column.type.name + (" NOT NULL" if column.not_null else "")
    columns = ", ".join(f"{quote_name(name)} {types[name]}" for name in schema.names)
    return f"CREATE TABLE {quote_name(table.name)} ({columns});"


def chosen_options(table: TableView, index: str) -> str:
    """The index's options that are not the defaults, as they are written after WITH."""
    options = table.index_options(index)
    leading = ("split", "pattern_length")  # other options' defaults depend on these
    implied = checked_options({name: options[name] for name in leading}, table.name, table.schema)
    defaults = implied._asdict() | {name: INDEX_DEFAULTS[name] for name in leading}
    return ", ".join(f"{name} = {literal(v)}" for name, v in options.items() if v != defaults[name])


def index_definitions(table: TableView) -> list[str]:
    definitions = []
    for index in table.index_names:
        options = chosen_options(table, index)
        head = f"CREATE INDEX {quote_name(index)} ON {quote_name(table.name)}"
        definitions.append(f"{head} WITH ({options});" if options else f"{head};")
    return definitions


def dump(session: Session, table_names: Iterable[str] | None = None) -> Iterator[str]:
    """One snapshot of the tables, as statements that end with their semicolons."""
    with session.reading() as reader:
        names = reader.table_names() if table_names is None else table_names
        tables = [reader.table(name) for name in names]
        yield "BEGIN;"
        for table in tables:
            yield table_definition(table)
            yield from _inserts(table)
            yield from index_definitions(table)
        yield "COMMIT;"


def _inserts(table: TableView) -> Iterator[str]:
    frame = TableFrame(table, None).in_id_order()
    head = f"INSERT INTO {quote_name(table.name)} VALUES\n"
    lines: list[str] = []
    characters = 0
    for chunk in chunks([frame.column(n) for n in range(len(frame.names))], frame.size):
        for row in zip(*(vector.tolist() for vector in chunk), strict=True):
            lines.append(f"  ({', '.join(map(literal, row))})")
            characters += len(lines[-1])
            if characters > _STATEMENT_CHARACTERS:
                yield head + ",\n".join(lines) + ";"
                lines, characters = [], 0
    if lines:
        yield head + ",\n".join(lines) + ";"
