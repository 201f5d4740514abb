"""Rows as a stream of Arrow's C interface."""

from __future__ import annotations

import atexit
import itertools
import threading
import time
import weakref

import pyarrow as pa

from dumpydb.api.guard import guarded
from dumpydb.common.control import current_deadline
from dumpydb.errors import OperationalError
from dumpydb.sql.expr.result import Rows, record_batches

_MOST_SECONDS_AT_EXIT = 1.0
_PAUSE_SECONDS = 0.02


class _Batches:
    """Hands out a result's record batches to a reader that may ask later, on another thread."""

    def __init__(self, rows: Rows) -> None:
        self._batches = record_batches(rows)
        self._time_limit = current_deadline().limit  # for each batch
        self._opener = threading.get_ident()
        self.is_read_elsewhere = self.is_stopped = False
        _open_streams.add(self)

    @guarded
    def next(self) -> pa.RecordBatch | None:
        """Returns the next record batch, under a fresh time limit, or None after the last."""
        self.is_read_elsewhere |= threading.get_ident() != self._opener
        if self.is_stopped:
            raise OperationalError("The stream was stopped, since Python is exiting.")
        self._time_limit.start()
        return next(self._batches, None)


_open_streams: weakref.WeakSet[_Batches] = weakref.WeakSet()


def stream_of(rows: Rows, requested_schema: object) -> object:
    """Returns the rows as a PyCapsule that holds an Arrow C stream, for `__arrow_c_stream__`."""
    batches = iter(_Batches(rows).next, None)
    first = next(batches)
    reader = pa.RecordBatchReader.from_batches(first.schema, itertools.chain([first], batches))
    return reader.__arrow_c_stream__(requested_schema)


@atexit.register
def _stop_reading_ahead() -> None:
    """At exit, stops the streams that other threads read, and waits briefly for those to let go.

    DuckDB 1 reads on after a LIMIT, on a thread that aborts the process if Python ends first.
    """
    deadline = time.monotonic() + _MOST_SECONDS_AT_EXIT
    while _stop_open_streams() and time.monotonic() < deadline:
        time.sleep(_PAUSE_SECONDS)


def _stop_open_streams() -> bool:
    """Stops each stream that another thread has read, and returns whether any is still held."""
    streams = [stream for stream in _open_streams if stream.is_read_elsewhere]
    for stream in streams:
        stream.is_stopped = True
    return bool(streams)
