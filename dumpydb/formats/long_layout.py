"""Rows as a line for each time step, for an export with layout = 'long'.

The batches end in a column `__times__` of lists of timestamps, NULL for a row that has none.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dumpydb.common.control import Control
from dumpydb.common.model import NO_TIME, Array, Ragged
from dumpydb.common.ranges import offsets_of
from dumpydb.convert.arrow import (
    CHANNELS_KEY,
    TIMES_COLUMN,
    arrow_of,
    channel_names,
    is_list,
    is_nested_list,
    list_lengths,
    numpy_of,
)
from dumpydb.errors import ProgrammingError
from dumpydb.formats.channel_choice import numbered
from dumpydb.formats.notation import needs_all_digits
from dumpydb.formats.scratch import Scratch, TableSpool, runs_within
from dumpydb.formats.text.timestamps import micros_of, timestamps_of


def as_long(
    schema: pa.Schema, batches: Iterable[pa.RecordBatch], is_text: bool, control: Control
) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    """Returns the schema and the batches of an export with a line for each time step."""
    own = range(len(schema) - (schema.names[-1] == TIMES_COLUMN))
    lists = [column for column in own if is_list(schema.field(column).type)]
    if len(lists) != 1:
        raise ProgrammingError(
            f"layout = 'long' needs exactly one series column; the query gives {len(lists)}."
        )
    series, scalars = lists[0], [column for column in own if column not in lists]
    field, scratch = schema.field(series), Scratch(control)
    is_timed, seen, rest = _look_for_times(iter(batches), len(own) < len(schema), scratch)
    channels, kind = channel_names(field.metadata), field.type.value_type
    if is_nested_list(field.type):
        widths = (list_lengths(batch.column(series)).max(initial=0) for batch in seen)
        channels, kind = channels or numbered(max(widths, default=0) or 1), kind.value_type
    clock = pa.field("time", pa.timestamp("us")) if is_timed else pa.field("position", pa.int64())
    added = [clock, *(pa.field(name, kind) for name in channels or ["value"])]
    fields = [*map(schema.field, scalars), *added]
    names = [each.name.lower() for each in fields]
    if twice := [each.name for each in added if names.count(each.name.lower()) > 1]:
        raise ProgrammingError(
            f"layout = 'long' would write two columns called {twice[0]}. "
            "Select the other columns under new names, with AS."
        )
    long = pa.schema(fields, {CHANNELS_KEY: json.dumps(channels)} if channels else None)

    def lines() -> Iterator[pa.RecordBatch]:
        """Yields the steps of the rows, some at a time, beside their rows' scalar columns."""
        for batch in chain(seen, rest):
            batch = (
                batch.filter(batch.column(series).is_valid())
                if batch.column(series).null_count
                else batch
            )
            cells = batch.column(series)
            parts = [pc.list_element(cells, n) for n in range(len(channels))] or [cells]
            offsets = offsets_of(list_lengths(parts[0]))
            values = [_samples(part, offsets, is_text) for part in parts]
            times = _times(batch.column(len(own)), offsets) if is_timed else None
            row_bytes = sum(batch.column(n).nbytes for n in scalars) // max(len(batch), 1)
            for steps in scratch.slices(int(offsets[-1]), len(fields) + row_bytes // 8):
                runs, counts = runs_within(offsets, steps)
                rows = np.arange(runs.start, runs.stop).repeat(counts)
                columns = [batch.column(column).take(arrow_of(rows)) for column in scalars]
                if times is None:
                    columns.append(arrow_of(np.arange(steps.start, steps.stop) - offsets[rows]))
                else:
                    columns.append(timestamps_of(times[steps]))
                columns += (pa.array(each[steps], from_pandas=True) for each in values)
                yield pa.RecordBatch.from_arrays(columns, long.names)

    return long, lines()


def _look_for_times(
    batches: Iterator[pa.RecordBatch], may_have_times: bool, scratch: Scratch
) -> tuple[bool, list[pa.RecordBatch], Iterator[pa.RecordBatch]]:
    """Reads batches until it is known whether any row has timestamps.

    Returns the answer, the batches that were read, and the rest. The header depends on it.
    """
    spool, is_timed = TableSpool(scratch), False
    try:
        for batch in batches:
            spool.append(pa.Table.from_batches([batch]))
            is_timed = may_have_times and batch.columns[-1].null_count < len(batch)
            if is_timed or not may_have_times:
                break
        return (
            is_timed,
            [batch for table in spool.finish() for batch in table.to_batches()],
            batches,
        )
    finally:
        scratch.close()


def _samples(lists: pa.Array, offsets: Array, is_text: bool) -> Array:
    """Returns one channel's samples end to end, as float64 if text needs all their digits."""
    values = numpy_of(lists.flatten())
    if is_text and values.dtype == np.float32 and needs_all_digits(Ragged(values, offsets)).any():
        return values.astype(np.float64)
    return values


def _times(lists: pa.Array, offsets: Array) -> Array:
    """Returns the rows' timestamps end to end, with NO_TIME at the steps of a row without any."""
    micros = micros_of(lists.flatten())
    if not lists.null_count:
        return micros
    times = np.full(offsets[-1], NO_TIME)
    times[numpy_of(lists.is_valid()).repeat(np.diff(offsets))] = micros
    return times
