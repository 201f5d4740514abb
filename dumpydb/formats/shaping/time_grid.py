"""The steps between timestamps: their usual size, holes among them, and the option `every`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dumpydb.durations import Duration, moment_text
from dumpydb.errors import DataError, Doubt
from dumpydb.formats.collection import Collection, Job, Padding, end_to_end
from dumpydb.formats.scratch import Scratch, runs_within
from dumpydb.formats.shaping.destination import last_stored_times
from dumpydb.formats.values import squared
from dumpydb.model import NO_TIME, Array, Ragged
from dumpydb.ranges import offsets_of, spread
from dumpydb.time_steps import HOLE, JITTER, UsualSteps, times_to_see, usual_steps
from dumpydb.wording import counted

# A larger grid that is nearly all gaps comes of a mistaken unit or of one wild timestamp.
FREE_SAMPLES, MOST_GROWTH = 2**24, 100


def _usual_steps(times: Ragged, scratch: Scratch) -> UsualSteps:
    seen, lengths = times_to_see(len(times)), times.lengths
    usual = UsualSteps(np.empty(len(times)), np.empty(len(times)))
    for rows in scratch.slices(len(times), 2 * seen):
        counts = np.minimum(lengths[rows], seen)
        first_times = times.values[spread(times.offsets[rows], counts)]
        usual.medians[rows], usual.means[rows] = usual_steps(first_times, counts)
    return usual


def samples_in(span: int | Duration, option: str, collection: Collection, job: Job) -> int:
    """A count of samples as it is, and a duration by the step that the series share."""
    if not isinstance(span, Duration):
        return span
    if job.options.every:
        return span.samples(job.options.every.microseconds, option)
    times, steps = collection.timeline, np.empty(0)
    if times is not None and (times.values[times.offsets[:-1][times.lengths > 0]] != NO_TIME).all():
        steps = _usual_steps(times, job.scratch).means
    steps = steps[~np.isnan(steps)]
    if not len(steps):
        raise DataError(
            f"{option} = '{span}' needs series with timestamps. Give a number of samples, or name "
            "the column of timestamps with the option time."
        )
    if steps.max() > steps.min() * (1 + JITTER):
        raise DataError(
            f"{option} = '{span}' needs series that share one step, but theirs run from "
            f"{Duration.nearest(steps.min())} to {Duration.nearest(steps.max())}. Give a number "
            "of samples, or put them on one grid with the option every."
        )
    return span.samples(float(np.median(steps)), option)


def note_holes(collection: Collection, job: Job) -> None:
    times = collection.timeline
    if times is None or job.options.every or not len(times.values):
        return
    usual, holes, first = _usual_steps(times, job.scratch).medians, 0, np.nan
    for part in job.scratch.slices(len(times.values) - 1):
        runs, counts = runs_within(times.offsets, part)
        expected = usual[runs].repeat(counts)
        is_hole = np.diff(times.values[part.start : part.stop + 1]) > HOLE * expected
        ends = times.offsets[runs.start + 1 : runs.stop + 1]
        is_hole[ends[ends <= part.stop] - 1 - part.start] = False  # where the next series starts
        if not holes and is_hole.any():
            first = expected[is_hole.argmax()]
        holes += int(is_hole.sum())
    if job.options.append and job.stored is not None and times.lengths.all():
        lasts = last_stored_times(collection, job)
        at_seam = (lasts != NO_TIME) & (times.values[times.offsets[:-1]] - lasts > HOLE * usual)
        if not holes and at_seam.any():
            first = usual[at_seam.argmax()]
        holes += int(at_seam.sum())
    if holes:
        every = str(Duration.nearest(first)).replace(",", "")
        job.notes.insert(  # first, as the last notes of a long summary are cut off
            0,
            f"{counted(holes, 'hole')} in time, which windows span "
            f"(every = '{every}' puts the samples on a regular grid)",
        )


def on_grid(collection: Collection, every: Duration, job: Job, name: str) -> Collection:
    """Each step is the mean of the samples from its time up to the next step's."""
    scratch, size, times = job.scratch, every.microseconds, collection.timeline
    if not len(collection.series):
        return collection
    if (
        times is None
        or not times.lengths.all()
        or (times.values[times.offsets[:-1]] == NO_TIME).any()
    ):
        raise DataError(
            f"every needs timestamps, and {name} has series without them. "
            "If a column holds them, name it with the option time."
        )
    origins = _origins(collection, times, size, job)
    rows, times = _from_origins(end_to_end(collection.series, scratch), times, origins, job)
    lengths = (times.values[times.offsets[1:] - 1] - origins) // size + 1
    total, width = lengths.sum(dtype=np.float64), collection.width
    if total > max(FREE_SAMPLES // width, MOST_GROWTH * len(times.values)):
        row = int(lengths.argmax())
        raise DataError(
            f"every = '{every}' would make {total:,.0f} steps of the {len(times.values):,} in "
            f"{name}, from {moment_text(origins[row])} to "
            f"{moment_text(times.values[times.offsets[row + 1] - 1])}. "
            "Give a longer step, or look for a wrong timestamp."
        )
    offsets = offsets_of(lengths)
    grid_times = scratch.empty(int(total), np.int64)
    for part in scratch.slices(len(grid_times)):
        runs, counts = runs_within(offsets, part)
        steps = np.arange(part.start, part.stop) - offsets[runs].repeat(counts)
        grid_times[part] = origins[runs].repeat(counts) + steps * size
    means = _means(rows, times, origins, offsets, size, scratch)
    job.note(f"{counted(len(times.values), 'sample')} put on a grid of {every}")

    def place(row: int, at: int) -> str:
        series = f", series {row}" if len(origins) > 1 else ""
        return f"{name}{series}, the step at {moment_text(origins[row] + at * size)}"

    return replace(
        collection,
        series=squared(Ragged(means, offsets)),
        times=grid_times,
        place=place,
        channel_places=(),
        padding=Padding.NONE,
    )


def _origins(collection: Collection, times: Ragged, size: int, job: Job) -> Array:
    """An append goes on with the grid of the stored row, so that the whole stays regular."""
    firsts, finals = times.values[times.offsets[:-1]], times.values[times.offsets[1:] - 1]
    if not job.options.append:
        return firsts
    lasts = last_stored_times(collection, job)
    origins = np.where(lasts == NO_TIME, firsts, lasts + size)
    if (is_early := (firsts <= lasts) | (finals < origins)).any():
        row = int(is_early.argmax())
        raise DataError(
            f"{collection.place(row, 0)}: the recording already has its steps up to the one at "
            f"{moment_text(lasts[row])}, so a sample at {moment_text(firsts[row])} cannot follow. "
            f"Append only the samples from {moment_text(origins[row])} on."
        )
    return origins


def _from_origins(rows: Ragged, times: Ragged, origins: Array, job: Job) -> tuple[Ragged, Ragged]:
    """Files seldom end where a step does, and the mean of a stored step cannot be added to."""
    if (times.values[times.offsets[:-1]] >= origins).all():
        return rows, times
    kept = times.values >= origins.repeat(times.lengths)
    offsets = offsets_of(np.add.reduceat(kept, times.offsets[:-1], dtype=np.int64))
    left_out = counted(len(kept) - int(offsets[-1]), "sample")
    job.note(Doubt(f"{left_out} left out, in the last step that was already stored"))
    return Ragged(rows.values[kept], offsets), Ragged(times.values[kept], offsets)


def _means(
    rows: Ragged, times: Ragged, origins: Array, offsets: Array, size: int, scratch: Scratch
) -> Array:
    shape = (int(offsets[-1]), *rows.values.shape[1:])
    width = int(np.prod(shape[1:]))
    dtype = np.float32 if rows.values.dtype == np.float32 else np.float64
    means = scratch.empty(shape[0] * width, dtype).reshape(shape)
    for part in scratch.slices(len(means), width):
        means[part] = np.nan
    last_step, last_sum, last_count = -1, 0.0, 0  # a step's samples may lie in two chunks
    for part in scratch.slices(len(rows.values), 2 * width):
        runs, counts = runs_within(rows.offsets, part)
        steps = (times.values[part] - origins[runs].repeat(counts)) // size
        steps += offsets[runs].repeat(counts)
        starts = np.flatnonzero(np.diff(steps, prepend=-1))
        values = rows.values[part].astype(np.float64)
        is_known = ~np.isnan(values)
        sums = np.add.reduceat(np.where(is_known, values, 0), starts)
        known = np.add.reduceat(is_known, starts, dtype=np.int64)
        if steps[0] == last_step:
            sums[0] += last_sum
            known[0] += last_count
        found = sums / known
        # Rounding must not turn a steady value into several.
        low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        if steps[0] == last_step:
            low[0], high[0] = np.fmin(low[0], means[last_step]), np.fmax(high[0], means[last_step])
        means[steps[starts]] = np.clip(found, low, high)
        last_step, last_sum, last_count = steps[-1], sums[-1], known[-1]
    return means
