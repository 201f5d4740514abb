"""A table's record to and from its blob, by the reader and the writer of its format."""

from __future__ import annotations

import json

from dumpydb.storage import format_1
from dumpydb.storage.blobs import DamagedBlobError
from dumpydb.storage.catalog import MAX_ROWS, TableRecord

_ENCODER = json.JSONEncoder(separators=(",", ":"), check_circular=False)


def encode_table(table: TableRecord) -> bytes:
    return _ENCODER.encode(format_1.write(table)).encode()


def decode_table(payload: memoryview) -> TableRecord:
    try:
        table = format_1.read(json.loads(bytes(payload)))
        counted = sum(chunk.rows for chunk in table.chunks)
        if 0 <= table.ordered_rows <= table.rows == counted <= MAX_ROWS:
            return table
    except (ValueError, TypeError, KeyError):
        pass
    raise DamagedBlobError("its description cannot be read")
