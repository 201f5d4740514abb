"""From a finished Collection to a schema and a stream of batches, cut and resampled as asked."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from dumpydb.errors import DataError
from dumpydb.formats.collection import Collection, Job, cited
from dumpydb.formats.given_columns import infer_column
from dumpydb.formats.row_batches import Source, common_length, row_ranges, row_slice
from dumpydb.formats.values import arrow_of, unchunked
from dumpydb.model import MAX_COLUMNS, Array, Batch, ColumnType, Ragged, Schema, Series
from dumpydb.ranges import offsets_of
from dumpydb.wording import counted

_CUT_COLUMNS = "source", "source_start"


def to_source(collection: Collection, job: Job, name: str) -> tuple[Source, str]:
    """The rows to load, and their number and length in words."""
    options = job.options
    length: int | None
    if options.cut:
        windows = _count_windows(collection, job, name)
        rows, length = int(windows.sum()), options.cut
        batches = _cut_batches(collection, windows, job)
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
    empty = {key: column.slice(0, 0) for key, column in collection.columns.items()}
    if options.cut:
        empty |= dict.fromkeys(_CUT_COLUMNS, arrow_of(np.empty(0, np.int64)))
    if len(empty) > MAX_COLUMNS:
        raise DataError(
            f"{name} has {len(empty):,} columns that are not samples; the limit is {MAX_COLUMNS:,}."
        )
    names = _names_in_target(empty, collection.invented | set(_CUT_COLUMNS), job)
    columns = tuple(infer_column(new, empty[old]) for old, new in names.items())
    schema = Schema.of_series(length, options.normalize, columns)
    size = f"{counted(rows, 'series')} of length {_span(lengths)}"
    return Source(schema, _finished(batches, names, rows, job)), size


def _span(lengths: Array) -> str:
    low, high = (int(lengths.min()), int(lengths.max())) if len(lengths) else (0, 0)
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


def _names_in_target(
    columns: dict[str, pa.Array], invented: frozenset[str], job: Job
) -> dict[str, str]:
    """What each column is called in the table. One that we named may go by another name there."""
    names = {name: name for name in columns}
    if job.target is None:
        return names
    wanted = {column.name.lower() for column in job.target.columns}
    given = {name.lower() for name in columns}
    spare = [column for column in job.target.columns if column.name.lower() not in given]
    homeless = [name for name in columns if name in invented and name not in wanted]
    for name in homeless:
        is_only = len(homeless) == len(spare) == 1
        if is_only and spare[0].type in (ColumnType.TEXT, infer_column(name, columns[name]).type):
            names[name] = spare[0].name
            job.note(f"{name} stored in {cited(spare[0].name)}")
        else:
            del names[name]
            job.note(f"{name} left out, as the table has no such column")
    return names


def _finished(
    batches: Iterator[Batch], names: dict[str, str], rows: int, job: Job
) -> Iterator[Batch]:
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
        yield replace(batch, columns=columns)
        done += len(batch)
        job.scratch.release()


def _batch_samples(job: Job) -> int:
    return job.scratch.control.buffer_bytes // 8


def _whole_batches(collection: Collection, job: Job) -> Iterator[Batch]:
    series, ids, times = collection.series, collection.ids, collection.times
    length, first_sample = job.options.fixed_length, 0
    most_rows = max(1, job.scratch.chunk // length) if length else len(series)
    for low, high in row_ranges(series, _batch_samples(job)):
        for start in range(low, high, most_rows):
            rows = slice(start, min(start + most_rows, high))
            part = row_slice(series, rows.start, rows.stop)
            size = len(part.values) if isinstance(part, Ragged) else part.size
            yield Batch(
                part,
                {name: column[rows] for name, column in collection.columns.items()},
                None if ids is None else ids[rows],
                None if times is None else times[first_sample : first_sample + size],
            )
            first_sample += size


def _count_windows(collection: Collection, job: Job, name: str) -> Array:
    cut = job.options.cut or 1
    step = job.options.step or cut
    if taken := [key for key in collection.columns if key.lower() in _CUT_COLUMNS]:
        raise DataError(f"{name} already has a column {taken[0]}, which cut would add.")
    windows = np.maximum((collection.lengths - cut) // step + 1, 0)
    if len(windows) and not windows.any():
        raise DataError(
            f"cut = {cut} is longer than every series of {name}; "
            f"the longest has {counted(int(collection.lengths.max()), 'sample')}."
        )
    job.note(f"cut from {counted(len(windows), 'series')}, a row every {counted(step, 'sample')}")
    if short := int((windows == 0).sum()):
        job.note(f"{counted(short, 'series')} too short to cut")
    return windows


def _cut_batches(collection: Collection, windows: Array, job: Job) -> Iterator[Batch]:
    cut = job.options.cut or 1
    firsts = offsets_of(windows)
    for part in job.scratch.slices(int(firsts[-1]), max(cut, job.options.fixed_length or 0)):
        numbers = np.arange(part.start, part.stop)
        rows = np.searchsorted(firsts, numbers, "right") - 1
        starts = (numbers - firsts[rows]) * (job.options.step or cut)
        positions = starts[:, np.newaxis] + np.arange(cut)
        touched = slice(int(rows[0]), int(rows[-1]) + 1)
        picks = arrow_of(rows - touched.start)
        columns = {name: old[touched].take(picks) for name, old in collection.columns.items()}
        sources = rows if collection.ids is None else collection.ids[rows]
        columns |= zip(_CUT_COLUMNS, (arrow_of(sources), arrow_of(starts)), strict=True)
        yield Batch(_samples_at(collection.series, rows, positions), columns)


def _samples_at(series: Series, rows: Array, positions: Array) -> Array:
    if isinstance(series, Ragged):
        return series.values[series.offsets[rows, np.newaxis] + positions]
    return series[rows[:, np.newaxis], positions]


def _resampled(series: Series, length: int) -> Array:
    """Linear interpolation at `length` even steps from each row's first sample to its last."""
    rows = np.arange(len(series))
    lengths = series.lengths if isinstance(series, Ragged) else np.full(len(rows), series.shape[1])
    last = lengths[:, np.newaxis] - 1
    positions = last * np.arange(length) / max(length - 1, 1)
    left = positions.astype(np.int64)
    low = _samples_at(series, rows, left).astype(np.float64)
    high = _samples_at(series, rows, np.minimum(left + 1, last))
    return low + (high - low) * (positions - left)
