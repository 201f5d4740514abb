"""Rows as a stream of Arrow's C interface."""

from __future__ import annotations

import functools
import itertools

import pyarrow as pa

from dumpydb.api.guard import guarded
from dumpydb.sql.expr.result import Rows, record_batches


def stream_of(rows: Rows, requested_schema: object) -> object:
    """A capsule. Its reader asks for the batches later, and perhaps on a thread of its own."""
    batches = record_batches(rows)
    first = next(batches)
    rest = iter(guarded(functools.partial(next, batches, None)), None)
    reader = pa.RecordBatchReader.from_batches(first.schema, itertools.chain([first], rest))
    return reader.__arrow_c_stream__(requested_schema)
