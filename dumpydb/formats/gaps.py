"""Padding, missing samples and values that cannot be stored."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dumpydb.errors import DataError
from dumpydb.formats.collection import Collection, Job
from dumpydb.formats.scratch import ArraySpool, Scratch, gather, runs_within
from dumpydb.formats.values import arrow_of, ragged, squared
from dumpydb.model import Array, Ragged, Series
from dumpydb.ranges import offsets_of
from dumpydb.wording import counted

_LARGEST = float(np.finfo(np.float32).max)
_ROUNDS_TO_LARGEST = _LARGEST * (1 + 2**-25)
_ADVICE = (
    "Use missing = 'interpolate' to fill each gap or NaN, "
    "or missing = 'skip' to leave such series out."
)


def without_gaps(collection: Collection, job: Job) -> Collection:
    """The collection with only finite samples, as the option `missing` asks."""
    if _all_finite(collection.series, job.scratch) and collection.lengths.all():
        return collection
    rows = _end_to_end(collection.series, job.scratch)
    present, lengths = _census(rows, collection, job.scratch)
    if not collection.is_padded:
        lengths = rows.lengths
    elif padding := int((rows.lengths - lengths).sum()):
        job.note(f"{counted(padding, 'empty cell')} at the ends of series dropped as padding")
    broken = (present < lengths) | (present == 0)
    policy = job.options.missing
    refused = broken if policy == "error" else (present == 0) & (policy == "interpolate")
    if refused.any():
        row = int(np.argmax(refused))
        if not present[row]:
            raise DataError(
                f"{collection.place(row, 0)}: the series has no samples. "
                "Use missing = 'skip' to leave out series that are empty or all NaN."
            )
        position = _first_gap(rows[row], job.scratch)
        raise DataError(f"{collection.place(row, position)}: the sample is missing. {_ADVICE}")
    kept = np.flatnonzero(~broken) if policy == "skip" else np.arange(len(rows))
    if len(kept) < len(rows):
        job.note(f"{counted(len(rows) - len(kept), 'series')} with missing samples skipped")
        collection = replace(
            collection,
            columns={name: old.take(arrow_of(kept)) for name, old in collection.columns.items()},
            ids=None if collection.ids is None else collection.ids[kept],
        )
    starts, lengths, times = rows.offsets[kept], lengths[kept], collection.times
    result = Ragged(gather(rows.values, starts, lengths, job.scratch), offsets_of(lengths))
    if gaps := int((lengths - present[kept]).sum()):
        job.note(f"{counted(gaps, 'missing sample')} interpolated")
        result = _interpolated(result, job.scratch)
    times = None if times is None else gather(times, starts, lengths, job.scratch)
    series = squared(result) if len(kept) else np.empty((0, rows.lengths.max()), np.float32)
    return replace(collection, series=series, times=times)


def _all_finite(series: Series, scratch: Scratch) -> bool:
    values = series.values if isinstance(series, Ragged) else series
    if values.dtype.kind != "f" or not values.size:
        return True
    if values.flags.c_contiguous:
        values = values.reshape(-1)  # so that one long row is still read in chunks
    return all(
        float(values[part].min()) >= -_LARGEST and float(values[part].max()) <= _LARGEST
        for part in scratch.slices(len(values), values[0].size)
    )


def _end_to_end(series: Series, scratch: Scratch) -> Ragged:
    if isinstance(series, Ragged) or series.flags.c_contiguous:
        return ragged(series)
    spool = ArraySpool(scratch)
    spool.append(series)
    return ragged(spool.finish().reshape(series.shape))


def _census(rows: Ragged, collection: Collection, scratch: Scratch) -> tuple[Array, Array]:
    """How many samples each row has, and its length without padding."""
    present, lengths = np.zeros(len(rows), np.int64), np.zeros(len(rows), np.int64)
    for part in scratch.slices(len(rows.values)):
        values = rows.values[part].astype(np.float64, copy=False)
        if (too_large := np.abs(values) > _ROUNDS_TO_LARGEST).any():
            at = part.start + int(np.argmax(too_large))
            row = int(np.searchsorted(rows.offsets, at, "right")) - 1
            raise DataError(
                f"{collection.place(row, at - int(rows.offsets[row]))}: {rows.values[at]} cannot "
                f"be stored. Samples must be finite, and within {_LARGEST:.1e} of zero."
            )
        runs, counts = runs_within(rows.offsets, part)
        valid = np.flatnonzero(~np.isnan(values))
        bounds = np.searchsorted(valid, offsets_of(counts))
        present[runs] += np.diff(bounds)
        seen = np.flatnonzero(np.diff(bounds))
        last = part.start + valid[bounds[seen + 1] - 1]
        lengths[runs.start + seen] = last + 1 - rows.offsets[runs.start + seen]
    return present, lengths


def _first_gap(values: Array, scratch: Scratch) -> int:
    return next(
        part.start + int(np.argmax(gaps))
        for part in scratch.slices(len(values))
        if (gaps := np.isnan(values[part])).any()
    )


def _interpolated(rows: Ragged, scratch: Scratch) -> Ragged:
    """Straight lines across gaps; a gap at either end of a row repeats the nearest sample."""
    values = rows.values
    filled = ArraySpool(scratch)
    before = after = -1  # the nearest samples on either side of the chunk
    for part in scratch.slices(len(values)):
        chunk = values[part].copy()
        is_gap = np.isnan(chunk)
        if is_gap[-1] and after < part.stop:
            after = _next_sample(values, part.stop, scratch)
        known = np.concatenate([[before], part.start + np.flatnonzero(~is_gap), [after]])
        before = known[-2]
        gaps = part.start + np.flatnonzero(is_gap)
        following = np.searchsorted(known[:-1], gaps)
        left, right = known[following - 1], known[following]
        row = np.searchsorted(rows.offsets, gaps, "right") - 1
        left = np.where(left < rows.offsets[row], right, left)
        right = np.where(right >= rows.offsets[row + 1], left, right)
        share = (gaps - left) / np.maximum(right - left, 1)
        low = values[left].astype(np.float64)
        chunk[is_gap] = low + (values[right] - low) * share
        filled.append(chunk)
    return Ragged(filled.finish(), rows.offsets)


def _next_sample(values: Array, start: int, scratch: Scratch) -> int:
    for part in scratch.slices(len(values) - start):
        if (known := ~np.isnan(values[start:][part])).any():
            return start + part.start + int(np.argmax(known))
    return len(values)
