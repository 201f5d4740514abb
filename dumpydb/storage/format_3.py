"""A table's record as format 3 stores it: as format 2 does, where an extent may replace steps."""

from __future__ import annotations

from typing import Any

from dumpydb.storage import format_2
from dumpydb.storage.catalog import TableRecord

KEY = "format_3"


def is_needed_for(table: TableRecord) -> bool:
    """Returns whether the table's file holds steps that a later extent has replaced."""
    return table.superseded_bytes > 0


def write(table: TableRecord) -> dict[str, Any]:
    """Returns a table's record as the JSON object of format 3."""
    return {KEY: format_2.write(table)[format_2.KEY] | {"superseded_bytes": table.superseded_bytes}}


def read(wrapped: dict[str, Any]) -> TableRecord:
    """Returns the table's record that a JSON object of format 3 describes."""
    stored = wrapped[KEY]
    table = format_2.read({format_2.KEY: stored})
    return table._replace(superseded_bytes=stored["superseded_bytes"])
