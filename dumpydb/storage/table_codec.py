"""A table's record to and from its blob, in the oldest format that can describe the table."""

from __future__ import annotations

import json
from typing import NamedTuple

from dumpydb.storage import format_1, format_2, format_3
from dumpydb.storage.blobs import DamagedBlobError
from dumpydb.storage.catalog import MAX_ROWS, TableRecord

_ENCODER = json.JSONEncoder(separators=(",", ":"), check_circular=False)


class EncodedTable(NamedTuple):
    payload: bytes
    format: int


def encode_table(table: TableRecord) -> EncodedTable:
    if format_3.is_needed_for(table):
        return EncodedTable(_ENCODER.encode(format_3.write(table)).encode(), 3)
    if format_2.is_needed_for(table):
        return EncodedTable(_ENCODER.encode(format_2.write(table)).encode(), 2)
    return EncodedTable(_ENCODER.encode(format_1.write(table)).encode(), 1)


def decode_table(payload: memoryview) -> TableRecord:
    try:
        stored = json.loads(bytes(payload))
        if format_3.KEY in stored:
            table = format_3.read(stored)
        else:
            table = format_2.read(stored) if format_2.KEY in stored else format_1.read(stored)
        counted = sum(chunk.rows for chunk in table.chunks)
        if 0 <= table.ordered_rows <= table.rows == counted <= MAX_ROWS:
            return table
    except (ValueError, TypeError, KeyError):
        pass
    raise DamagedBlobError("its description cannot be read")
