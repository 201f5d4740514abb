"""From a finished Collection to a schema and a stream of batches, cut and resampled as asked."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from dumpydb.common.model import (
    MAX_COLUMNS,
    Array,
    Batch,
    ColumnType,
    Overlap,
    Schema,
    Series,
    lengths_of,
)
from dumpydb.common.wording import counted
from dumpydb.convert.arrow import unchunked
from dumpydb.convert.columns import infer_column
from dumpydb.errors import DataError, DataWarning
from dumpydb.formats.collection import Collection, Job
from dumpydb.formats.notes import LoadWarning
from dumpydb.formats.row_batches import Source, common_length, row_ranges, row_slice
from dumpydb.formats.shaping.cutting import Pieces, samples_at
from dumpydb.formats.shaping.destination import append_key, names_in_target


def to_source(collection: Collection, job: Job, name: str) -> tuple[Source, str]:
    """Returns the collection as a Source of rows, and their number and length in words."""
    make = _plain_table if job.options.layout == "table" else _with_series
    source, size = make(collection, job, name)
    if doubts := [note.phrase for note in job.notes if isinstance(note, LoadWarning)]:
        source.warning = DataWarning(f"In {name}: {'; '.join(doubts)}.")
    return source, size


def _plain_table(collection: Collection, job: Job, name: str) -> tuple[Source, str]:
    """Returns the Source for a table without series, and its size in words."""
    rows = len(collection.series)
    if collection.lengths.any():
        raise DataError(
            f"{name} holds series, not columns with names. Load it into a table of series, "
            "without layout = 'table'."
        )
    names = names_in_target(collection.columns, collection.invented, job)
    columns = tuple(infer_column(new, collection.columns[old]) for old, new in names.items())
    batches = (
        Batch(
            np.empty((part.stop - part.start, 0), np.float32),
            {title: column[part] for title, column in collection.columns.items()},
            None if collection.ids is None else collection.ids[part],
        )
        for part in job.scratch.slices(rows, len(columns))
    )
    size = f"{counted(rows)} of {counted(len(columns), 'column')}"
    return Source(Schema(columns, None), _finished(batches, names, rows, job)), size


def _with_series(collection: Collection, job: Job, name: str) -> tuple[Source, str]:
    """Returns the Source for a table of series, cut or resampled, and its size in words."""
    options = job.options
    length: int | None
    added = {}
    if options.cut:
        pieces = Pieces(collection, job, name)
        rows, length, added = pieces.count, pieces.length, pieces.added_columns
        batches = pieces.batches()
    else:
        rows = len(collection.series)
        length = None if collection.is_recording else common_length(collection.series)
        batches = _whole_batches(collection, job)
    lengths = collection.lengths if length is None else np.array([length])
    if options.fixed_length:
        if (lengths != options.fixed_length).any():
            job.note(f"resampled from length {_span(lengths)}")
        lengths = np.array([options.fixed_length])
    if options.length:
        length = options.fixed_length
    keeps_gaps = options.missing == "keep" or (
        options.may_leave_gaps and collection.has_gaps and not options.cut
    )
    if keeps_gaps:
        length = None
    empty = {key: column.slice(0, 0) for key, column in collection.columns.items()} | added
    if len(empty) > MAX_COLUMNS:
        raise DataError(
            f"{name} has {len(empty):,} columns that are not samples; the limit is {MAX_COLUMNS:,}."
        )
    names = names_in_target(empty, collection.invented | set(added), job)
    columns = tuple(infer_column(new, empty[old]) for old, new in names.items())
    schema = Schema.of_series(length, options.normalize, columns, collection.channels)
    if len(job.column_orders) == 1:
        schema = schema.with_series(column_order=next(iter(job.column_orders)))
    chosen = options.value or (options.channel,)
    if len(chosen) == 1 and isinstance(chosen[0], str) and not collection.channels:
        schema = schema.with_series(source=chosen[0])
    size = f"{counted(rows, 'series')} of length {_span(lengths)}"
    source = Source(schema, _finished(batches, names, rows, job))
    if options.append:
        key = append_key(collection, job) if rows else ()
        source.append_key = tuple(column.name for column in key)
        source.overlap = _overlap(collection, job)
    return source, size


def _overlap(collection: Collection, job: Job) -> Overlap:
    """Returns how the engine is to treat appended steps that the table has already."""
    options = job.options
    if options.every and options.overlap is not Overlap.REPLACE:
        return Overlap.SKIP  # the grid has warned of them, or refused them
    if collection.is_known_new and options.overlap in (Overlap.WARN, Overlap.ERROR):
        return Overlap.KNOWN_NEW
    return options.overlap


def _span(lengths: Array) -> str:
    """Returns the range of `lengths` in words: "100", or "80 to 120"."""
    low, high = (int(lengths.min()), int(lengths.max())) if len(lengths) else (0, 0)
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


def _finished(
    batches: Iterator[Batch], names: dict[str, str], rows: int, job: Job
) -> Iterator[Batch]:
    """Yields the batches resampled to `length`, with their columns named as in the table."""
    declared = job.target.columns if job.target else ()
    texts = {column.name.lower() for column in declared if column.type is ColumnType.TEXT}
    length, done = job.options.fixed_length, 0
    for batch in batches:
        job.scratch.control.report("Loading", done / rows)
        columns = {}
        for old, new in names.items():
            column = unchunked(batch.columns[old])
            is_text = new.lower() in texts or (job.target is None and column.type == pa.null())
            columns[new] = column.cast(pa.string()) if is_text else column
        if length and common_length(batch.series) != length:
            batch = replace(batch, series=_resampled(batch.series, length), times=None)
        yield replace(batch, columns=columns, keeps_gaps=job.options.may_leave_gaps)
        done += len(batch)
        job.scratch.release()


def _batch_samples(job: Job) -> int:
    """Returns the most samples that one batch should hold."""
    return job.scratch.control.buffer_bytes // 8


def _whole_batches(collection: Collection, job: Job) -> Iterator[Batch]:
    """Yields the series uncut, in batches, with their columns, ids and timestamps."""
    series, ids, times = collection.series, collection.ids, collection.times
    length, first_sample = job.options.fixed_length, 0
    most_rows = max(1, job.scratch.chunk // (length * collection.width)) if length else len(series)
    for low, high in row_ranges(series, _batch_samples(job)):
        for start in range(low, high, most_rows):
            rows = slice(start, min(start + most_rows, high))
            part = row_slice(series, rows.start, rows.stop)
            size = int(lengths_of(part).sum())
            yield Batch(
                part,
                {name: column[rows] for name, column in collection.columns.items()},
                None if ids is None else ids[rows],
                None if times is None else times[first_sample : first_sample + size],
            )
            first_sample += size


def _resampled(series: Series, length: int) -> Array:
    """Returns each series interpolated linearly at `length` even steps from start to end."""
    rows, last = np.arange(len(series)), lengths_of(series)[:, np.newaxis] - 1
    positions = last * np.arange(length) / max(length - 1, 1)
    left = positions.astype(np.int64)
    share = positions - left
    low = samples_at(series, rows, left).astype(np.float64)
    high = samples_at(series, rows, left + (share > 0))  # so a gap spreads no further than it must
    return low + (high - low) * (share if low.ndim == 2 else share[:, np.newaxis])
