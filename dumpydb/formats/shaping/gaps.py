"""Padding, missing samples and values that cannot be stored."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dumpydb.common.bad_samples import MissingSampleError
from dumpydb.common.model import Array, Ragged, Series
from dumpydb.common.ranges import offsets_of
from dumpydb.common.wording import counted
from dumpydb.convert.arrow import arrow_of, squared, without_marks
from dumpydb.errors import DataError
from dumpydb.formats.collection import Collection, Job, Padding, end_to_end
from dumpydb.formats.notes import LoadWarning
from dumpydb.formats.scratch import ArraySpool, Scratch, gather, runs_within
from dumpydb.formats.shaping.continued_rows import ContinuedRows, EarlierSamples
from dumpydb.formats.shaping.filling import filled

_LARGEST = float(np.finfo(np.float32).max)
_ROUNDS_TO_LARGEST = _LARGEST * (1 + 2**-25)


def marks_as_gaps(collection: Collection, job: Job) -> Collection:
    """Returns the collection with NaN for the numbers that `missing_values` lists."""
    marks = job.options.missing_values.numbers
    if not marks or not collection.lengths.any():
        return collection
    rows, spool = end_to_end(collection.series, job.scratch), ArraySpool(job.scratch)
    for part in job.scratch.slices(len(rows.values), collection.width):
        spool.append(without_marks(rows.values[part], marks))
    values = spool.finish().reshape(rows.values.shape)
    return replace(collection, series=squared(Ragged(values, rows.offsets)))


def settle_gaps(collection: Collection, continued: ContinuedRows, job: Job) -> Collection:
    """Drops padding, and refuses, fills, skips or keeps missing samples as `missing` asks."""
    if job.options.layout == "table":
        return collection
    if _all_finite(collection.series, job.scratch) and collection.lengths.all():
        return collection
    policy, rows = job.options.missing, end_to_end(collection.series, job.scratch)
    present, lengths = _sample_counts(rows, collection, job.scratch)
    if not _is_padded(collection, job):
        lengths = rows.lengths
    elif job.options.may_leave_gaps:
        lengths = np.where(lengths > 0, lengths, rows.lengths)
    if padding := int((rows.lengths - lengths).sum()) * collection.width:
        job.note(f"{counted(padding, 'empty cell')} at the ends of series dropped as padding")
    earlier = EarlierSamples.none(len(rows), collection.width)
    if job.options.fills_gaps and job.options.append:
        earlier = continued.earlier_samples(collection)
    usable = present + ~np.isnan(earlier.values)
    _check_allowed(collection, rows, usable, lengths, policy, job)
    kept = np.arange(len(rows))
    if policy == "skip" and not job.options.cut:  # a cut skips only the pieces with a gap
        kept = np.flatnonzero((present.min(axis=1) == lengths) & (lengths > 0))
    elif not job.options.may_leave_gaps and policy == "interpolate":
        kept = np.flatnonzero(usable.any(axis=1))
    if skipped := len(rows) - len(kept):
        if policy == "skip":
            job.note(f"{counted(skipped, 'series')} with missing samples skipped")
        else:
            job.note(LoadWarning(f"{counted(skipped, 'empty series')} left out"))
        collection = replace(
            collection,
            columns={name: old.take(arrow_of(kept)) for name, old in collection.columns.items()},
            ids=None if collection.ids is None else collection.ids[kept],
            even_runs=collection.even_runs and collection.even_runs.take(kept),
            skipped=skipped,
        )
    starts, lengths, times = rows.offsets[kept], lengths[kept], collection.times
    if padding or skipped:
        rows = Ragged(gather(rows.values, starts, lengths, job.scratch), offsets_of(lengths))
        times = None if times is None else gather(times, starts, lengths, job.scratch)
    gaps = int(lengths.sum() * collection.width - present[kept].sum())
    if gaps and job.options.fills_gaps:
        rows, left = filled(rows, times, collection.last_in_step, earlier.take(kept), job)
        how = "interpolated" if policy == "interpolate" else "given the sample before"
        if gaps > left:
            job.note(f"{counted(gaps - left, 'missing sample')} {how}")
        if (gaps := left) and not job.options.cut:
            present, _ = _sample_counts(rows, collection, job.scratch)
            _check_allowed(collection, rows, present, lengths, "keep", job)
    if gaps and job.options.may_leave_gaps:
        job.note(f"{counted(gaps, 'missing sample')} kept as gaps")
    series = squared(rows)
    if not len(kept):
        series = np.empty((0, *rows.values.shape[1:], collection.lengths.max()), np.float32)
    return replace(collection, series=series, times=times, has_gaps=gaps > 0)


def _is_padded(collection: Collection, job: Job) -> bool:
    """Whether missing samples at the ends of the series are padding to drop, and not gaps."""
    fits = job.expected_length and (collection.lengths == job.expected_length).all()
    if fits or job.options.append or collection.padding is Padding.NONE:
        return False
    is_needed = collection.padding is Padding.LIKELY and len(collection.series) > 1
    return is_needed or job.options.missing not in ("keep", "previous")


def _check_allowed(
    collection: Collection, rows: Ragged, present: Array, lengths: Array, policy: str, job: Job
) -> None:
    """Refuses the first series that `policy` cannot deal with, and advises one that can."""
    fewest, preface = present.min(axis=1), ""
    may_keep = job.target is None or job.target.series.holds_recordings
    if policy == "skip":
        return
    refused = lengths == 0
    if policy == "interpolate" and not job.options.may_leave_gaps:
        refused = (fewest == 0) & (present.any(axis=1) | (not present.any()))
    elif policy == "error":
        refused |= fewest < lengths
    elif policy == "keep" and job.target and not may_keep:
        refused |= fewest < lengths
        column, table = job.target.series, job.stored.name if job.stored else "..."
        preface = (
            f"Only recordings have gaps, and the column is SERIES({column.fixed_length}). "
            f"ALTER TABLE {table} ALTER COLUMN {column.name} TYPE SERIES makes it hold "
            "recordings, as does length = 'any' on a new table. "
        )
    if not refused.any():
        return
    row = int(np.argmax(refused))
    channel = int(present[row].argmin())
    remedies = {
        "missing = 'interpolate' to fill each gap or NaN": present.any()
        and ((fewest > 0) | ~present.any(axis=1)).all(),
        "missing = 'skip' to leave such series out": ((fewest == lengths) & (lengths > 0)).any()
        or (job.options.cut and fewest.any()),
        "missing = 'keep' to store the gaps of a recording": may_keep and rows.lengths.all(),
    }
    working = ", or ".join(remedy for remedy, works in remedies.items() if works)
    advice = f" {preface}Use {working}." if working else f" {preface}".rstrip()
    if not fewest[row] and (policy != "keep" or not lengths[row]):
        what = "channel" if present[row].any() else "series"
        place = collection.place_of(row, 0, channel)
        raise DataError(f"{place}: the {what} has no samples.{advice}")
    position, channel = _first_gap(np.atleast_2d(rows[row]).T, job.scratch)
    place = collection.place_of(row, position, channel)
    raise MissingSampleError(place, advice)


def _all_finite(series: Series, scratch: Scratch) -> bool:
    """Whether every sample is finite and within float32's range."""
    values = series.values if isinstance(series, Ragged) else series
    if values.dtype.kind != "f" or not values.size:
        return True
    if len(values) == 1 and values.ndim > 1:
        values = values[0].T  # so that one long row is still read in chunks
    elif values.flags.c_contiguous or values.swapaxes(1 % values.ndim, -1).flags.c_contiguous:
        values = values.ravel("K")
    return all(
        float(values[part].min()) >= -_LARGEST and float(values[part].max()) <= _LARGEST
        for part in scratch.slices(len(values), values[0].size)
    )


def _sample_counts(rows: Ragged, collection: Collection, scratch: Scratch) -> tuple[Array, Array]:
    """Returns each row's count of samples in each channel, and its length without padding.

    Refuses a sample that is infinite or too large for float32.
    """
    width = collection.width
    present, lengths = np.zeros((len(rows), width), np.int64), np.zeros(len(rows), np.int64)
    for part in scratch.slices(len(rows.values), width):
        values = rows.values[part].astype(np.float64, copy=False).reshape(-1, width)
        if (too_large := np.abs(values) > _ROUNDS_TO_LARGEST).any():
            step, channel = divmod(int(np.argmax(too_large)), width)
            row = int(np.searchsorted(rows.offsets, part.start + step, "right")) - 1
            place = collection.place_of(row, part.start + step - int(rows.offsets[row]), channel)
            raise DataError(
                f"{place}: {values[step, channel]} cannot be stored. "
                f"Samples must be finite, and within {_LARGEST:.1e} of zero."
            )
        runs, counts = runs_within(rows.offsets, part)
        is_known, edges = ~np.isnan(values), offsets_of(counts)
        filled = np.flatnonzero(counts)
        present[runs.start + filled] += np.add.reduceat(is_known, edges[filled], dtype=np.int64)
        valid = np.flatnonzero(is_known.any(axis=1) if width > 1 else is_known)
        bounds = np.searchsorted(valid, edges)
        seen = np.flatnonzero(np.diff(bounds))
        last = part.start + valid[bounds[seen + 1] - 1]
        lengths[runs.start + seen] = last + 1 - rows.offsets[runs.start + seen]
    return present, lengths


def _first_gap(steps: Array, scratch: Scratch) -> tuple[int, int]:
    """Returns the step and the channel of the first NaN in a (steps, channels) array."""
    width = steps.shape[1]
    return next(
        divmod(part.start * width + int(np.argmax(gaps)), width)
        for part in scratch.slices(len(steps), width)
        if (gaps := np.isnan(steps[part])).any()
    )
