"""A table's record to and from its blob, in the oldest format that can describe the table."""

from __future__ import annotations

import json
from typing import NamedTuple

from dumpydb.common.model import ColumnOrder
from dumpydb.storage import format_1, format_2, format_3
from dumpydb.storage.blobs import DamagedBlobError
from dumpydb.storage.catalog import MAX_ROWS, TableRecord

_ORDER_KEY = "column_order"  # frozen, as are the values of ColumnOrder
_FORMATS = {1: format_1, 2: format_2, 3: format_3}
_ENCODER = json.JSONEncoder(separators=(",", ":"), check_circular=False)


class EncodedTable(NamedTuple):
    """A table's record as a blob's payload, and the format in which it is written."""

    payload: bytes
    format: int


def format_needed_for(table: TableRecord) -> int:
    """Returns the oldest format that can describe the table."""
    return 3 if format_3.is_needed_for(table) else 2 if format_2.is_needed_for(table) else 1


def encode_table(table: TableRecord, database_format: int = 1) -> EncodedTable:
    """Encodes a table's record, for a database that has `database_format` after the commit."""
    needed = format_needed_for(table)
    stored = _FORMATS[needed].write(table)
    column = table.schema.series_column
    # Release 1 refuses a key that it does not know, and release 2 ignores one.
    if database_format >= 2 and column and column.column_order is not ColumnOrder.UNKNOWN:
        stored[_ORDER_KEY] = column.column_order.value
    return EncodedTable(_ENCODER.encode(stored).encode(), needed)


def column_order_in(database_format: int) -> ColumnOrder:
    """Returns the column order of a table that records none, in a database of this format."""
    return ColumnOrder.UNKNOWN if database_format >= 2 else ColumnOrder.AS_GIVEN


def decode_table(payload: memoryview, database_format: int = 2) -> TableRecord:
    """Returns the table's record in a blob of any format, or raises DamagedBlobError."""
    try:
        stored = json.loads(bytes(payload))
        version = 3 if format_3.KEY in stored else 2 if format_2.KEY in stored else 1
        table: TableRecord = _FORMATS[version].read(stored)
        order = ColumnOrder(stored.get(_ORDER_KEY, column_order_in(database_format)))
        if table.schema.series_column and order is not ColumnOrder.UNKNOWN:
            table = table._replace(schema=table.schema.with_series(column_order=order))
        counted = sum(chunk.rows for chunk in table.chunks)
        if 0 <= table.ordered_rows <= table.rows == counted <= MAX_ROWS:
            return table
    except (ValueError, TypeError, KeyError):
        pass
    raise DamagedBlobError("its description cannot be read")
