"""The option `every`: series on a regular grid of time."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dumpydb.common.model import NO_TIME, Array, Overlap, Ragged
from dumpydb.common.ranges import begin_runs, offsets_of
from dumpydb.common.wording import counted
from dumpydb.convert.arrow import squared
from dumpydb.errors import DataError
from dumpydb.formats.collection import Collection, Job, Padding, end_to_end
from dumpydb.formats.notes import LoadWarning
from dumpydb.formats.scratch import runs_within
from dumpydb.formats.shaping.continued_rows import ContinuedRows
from dumpydb.formats.shaping.nearest_steps import SAMPLES_IN_A_RUN, have_grid_step, nearest_steps
from dumpydb.formats.shaping.timing import grid_times, timeline_for
from dumpydb.times.durations import DAY, Duration, moment_text
from dumpydb.times.grids import WHOLE_UNITS, EvenRuns, TimeGrid, start_of_unit
from dumpydb.times.steps import Timestamps, usual_steps
from dumpydb.times.zones import ListedOffsets

# A larger grid that is nearly all gaps comes of a mistaken unit or of one wild timestamp.
FREE_SAMPLES, MOST_GROWTH = 2**24, 100
# A series of so few samples, more than this share of a step early, may have a step of its own.
_FEW_SAMPLES, _SLIGHT_JITTER = 4, 0.1
# Of a step. A sample further than this from its step's time may deserve a warning or a refusal.
_HARMLESS_JITTER = 0.25
# Of the input's usual step. An input that starts so late in a grid's step lacks a sample of it.
_MISSED_SAMPLE_DELAY = 0.9


class _Placed(NamedTuple):
    """Samples, and the steps of a grid that they go to."""

    grid: TimeGrid
    times: Ragged
    steps: Ragged
    by_nearest: Array  # for each series

    def times_of(self, steps: Array) -> Array:
        """Returns the timestamp of one step of each series."""
        return self.grid.times(np.arange(len(steps)), steps)


class _Distortions(NamedTuple):
    """Counts of the ways in which moving samples to their nearest steps has changed a log."""

    merged: int  # samples that share a step with an earlier one
    skipped: int  # places where a step stays empty, though no sample was lost
    postdated: int  # samples that went to a step well after their time


def on_grid(
    collection: Collection, every: Duration, continued: ContinuedRows, job: Job, name: str
) -> Collection:
    """Returns the series with a value for each step: the mean of its samples, or NaN."""
    if not len(collection.series):
        return collection
    times, options = timeline_for("every", collection, name), job.options
    origins, lasts = times.first_values, np.full(len(times), NO_TIME)
    zone = collection.zone
    if options.align:
        origins = start_of_unit(origins, WHOLE_UNITS[options.align], zone)
    if options.append:  # it goes on with the grid of the stored row, so the whole stays regular
        lasts = continued.last_times()
        if isinstance(zone, ListedOffsets) and lasts.max() != NO_TIME:
            zone = zone.since_midnight(int(lasts.max()), int(times.first_values.min()))
        origins = np.where(lasts == NO_TIME, origins, continued.even_runs(every, zone).origins)
    _check_size(times, np.where(lasts == NO_TIME, origins, lasts), every, collection.width, name)
    placed, distortions = _placed(TimeGrid(origins, every, zone), times, job)
    _warn_of_distortions(distortions, job)
    firsts = _first_steps(placed, job)
    if (lasts != NO_TIME).any():
        firsts = np.where(
            lasts == NO_TIME, firsts, _first_new_steps(placed, lasts, collection, job)
        )
    offsets = offsets_of(placed.steps.last_values - firsts + 1)
    means, last_in_step = _values(
        end_to_end(collection.series, job.scratch), placed, firsts, offsets, job
    )
    job.note(f"{counted(len(times.values), 'sample')} put on a grid of {every}")
    stamps = grid_times(placed.grid, firsts, offsets, job.scratch)

    def place(row: int, at: int) -> str:
        series = f", series {row}" if len(origins) > 1 else ""
        return f"{name}{series}, the step at {moment_text(stamps[offsets[row] + at])}"

    return replace(
        collection,
        series=squared(Ragged(means, offsets)),
        times=stamps,
        even_runs=EvenRuns(origins, firsts + np.diff(offsets)),
        last_in_step=last_in_step,
        place=place,
        channel_places=(),
        padding=Padding.NONE,
    )


def _check_size(times: Ragged, starts: Array, every: Duration, width: int, name: str) -> None:
    """Refuses a grid that would be huge, and have far more steps than the input has samples."""
    starts, ends = (
        np.minimum(starts, times.first_values),
        times.last_values,
    )
    lengths = (ends - starts) // float(every.microseconds) + 1
    if lengths.sum() > max(FREE_SAMPLES // width, MOST_GROWTH * len(times.values)):
        row = int(lengths.argmax())
        raise DataError(
            f"every = '{every}' would make {lengths.sum():,.0f} steps of the {len(times.values):,} "
            f"in {name}, from {moment_text(starts[row])} to {moment_text(ends[row])}. "
            "Give a longer step, or look for a wrong timestamp."
        )


def _placed(grid: TimeGrid, times: Ragged, job: Job) -> tuple[_Placed, _Distortions]:
    """Returns the grid step of each sample, and counts of how that distorts the series."""
    scratch, count, size = job.scratch, len(times.values), float(grid.step.microseconds)
    by_nearest = have_grid_step(Timestamps.of(times), grid, job.options.append)
    steps, merged, skipped, postdated = scratch.empty(count, np.int64), 0, 0, 0
    for runs_of_samples in scratch.slices(-(-count // SAMPLES_IN_A_RUN), 8 * SAMPLES_IN_A_RUN):
        first, end = runs_of_samples.start, runs_of_samples.stop
        part = slice(first * SAMPLES_IN_A_RUN, min(end * SAMPLES_IN_A_RUN, count))
        runs, counts = runs_within(times.offsets, part)
        series = np.arange(runs.start, runs.stop).repeat(counts)
        places, is_nearest = grid.places(series, times.values[part]), by_nearest[series]
        steps[part] = places.steps
        if not is_nearest.any():
            continue
        steps[part] = np.where(is_nearest, nearest_steps(series, places), places.steps)
        early = steps[part] - places.steps - places.fractions
        is_unsure = (early > _SLIGHT_JITTER) & (times.lengths[series] <= _FEW_SAMPLES)
        postdated += int((is_unsure | ((early > _HARMLESS_JITTER) & (size >= DAY))).sum())
        at = np.arange(part.start, part.stop)
        at = at[is_nearest & (at > times.offsets[series])]
        while (backwards := steps[at] < steps[at - 1]).any():  # where two runs were moved apart
            steps[at[backwards]] = steps[at[backwards] - 1]
        apart, elapsed = steps[at] - steps[at - 1], times.values[at] - times.values[at - 1]
        merged += int(((apart == 0) & (elapsed > 0)).sum())
        skipped += int(((apart > 1) & (elapsed < (1 + _HARMLESS_JITTER) * size)).sum())
    placed = _Placed(grid, times, Ragged(steps, times.offsets), by_nearest)
    return placed, _Distortions(merged, skipped, postdated)


def _warn_of_distortions(distortions: _Distortions, job: Job) -> None:
    """Adds a warning to the load's summary for each kind of distortion that occurred."""
    merged, skipped, postdated = distortions
    if merged:
        job.note(
            LoadWarning(
                f"{counted(merged, 'sample')} averaged with another nearest to the same step"
            )
        )
    if skipped and not job.options.fills_gaps:
        job.note(
            LoadWarning(
                f"{counted(skipped, 'step')} left empty only because the clock drifts from the "
                "grid (missing = 'interpolate' with max_gap = 1 fills such steps)"
            )
        )
    if postdated:
        job.note(
            LoadWarning(
                f"{counted(postdated, 'sample')} moved on to a later step, as it is the nearest"
            )
        )


def _first_steps(placed: _Placed, job: Job) -> Array:
    """Returns the grid step at which each new row begins.

    That is its first sample's or, with `align` and missing = 'keep', a whole unit before it.
    """
    options, firsts = job.options, placed.steps.first_values
    if options.align is None or options.missing != "keep" or options.cut:
        return firsts
    times = placed.times_of(firsts)
    is_whole = times == start_of_unit(times, WHOLE_UNITS[options.align], placed.grid.zone)
    return np.where(is_whole, firsts, np.minimum(firsts, 0))


def _first_new_steps(placed: _Placed, lasts: Array, collection: Collection, job: Job) -> Array:
    """Returns the grid step at which each appended series begins, after its row's `lasts`.

    Samples in steps that are stored already are refused or noted, as `overlap` asks. A series with
    nothing new keeps its final step, for the table to skip.
    """
    overlap, size, is_stored = (
        job.options.overlap,
        float(placed.grid.step.microseconds),
        lasts != NO_TIME,
    )
    each, lasts = np.arange(len(lasts)), np.where(is_stored, lasts, placed.grid.origins)
    last_places = placed.grid.places(each, lasts)
    ends = last_places.steps + (last_places.fractions > 0.5) + 1
    firsts, finals = placed.steps.first_values, placed.steps.last_values
    times = placed.times.first_values
    offsets, starts = times - placed.times_of(firsts), ends
    if overlap is Overlap.REPLACE:
        # A stored mean stays unless the input has all its samples, from the first on.
        usual = np.nan_to_num(usual_steps(Timestamps.of(placed.times), len(each)).means, nan=size)
        is_partial = ~placed.by_nearest & (offsets >= _MISSED_SAMPLE_DELAY * usual) & (usual < size)
        starts = np.minimum(ends, firsts + is_partial)
        is_refused = finals < starts
    elif overlap is Overlap.ERROR:
        is_refused = firsts < ends
    else:
        is_lost = (finals < ends) & (np.abs(offsets) > _HARMLESS_JITTER * size)
        is_refused = ((firsts < ends - 1) | is_lost) & (overlap is not Overlap.SKIP)
    if (is_refused := is_refused & is_stored).any():
        row = int(is_refused.argmax())
        advice = (
            "Give that step's samples from its start."
            if overlap is Overlap.REPLACE
            else f"Append only the samples from {moment_text(placed.times_of(ends)[row])} on, or "
            "give overlap = 'skip' or overlap = 'replace'."
        )
        raise DataError(
            f"{collection.place(row, 0)}: the recording already has its steps up to the one at "
            f"{moment_text(lasts[row])}, so a sample at {moment_text(times[row])} cannot follow. "
            + advice
        )
    own = np.flatnonzero(is_stored)
    if left_out := int(Timestamps.of(placed.steps).count_before(own, starts[own]).sum()):
        samples = counted(left_out, "sample")
        job.note(
            f"{samples} skipped, as already stored"
            if overlap is Overlap.SKIP
            else LoadWarning(f"{samples} left out, in a step that was already stored")
        )
    return np.minimum(starts, finals)


def _values(
    rows: Ragged, placed: _Placed, firsts: Array, offsets: Array, job: Job
) -> tuple[Array, Array | None]:
    """Returns each step's mean and, if missing = 'previous' needs it, its last sample."""
    scratch, shape = job.scratch, (int(offsets[-1]), *rows.values.shape[1:])
    width = int(np.prod(shape[1:]))
    dtype = np.float32 if rows.values.dtype == np.float32 else np.float64

    def all_missing() -> Array:
        """Returns an array of NaN, with a row for each step of the grid."""
        values = scratch.empty(shape[0] * width, dtype).reshape(-1, width)
        for part in scratch.slices(len(values), width):
            values[part] = np.nan
        return values

    means, latest = all_missing(), all_missing() if job.options.missing == "previous" else None
    last_step, last_sum, last_count = -1, 0.0, 0  # a step's samples may lie in two chunks
    for part in scratch.slices(len(rows.values), 4 * width):
        runs, counts = runs_within(rows.offsets, part)
        steps = placed.steps.values[part] - firsts[runs].repeat(counts)
        if not (is_kept := steps >= 0).any():
            continue
        steps = (steps + offsets[runs].repeat(counts))[is_kept]
        values = rows.values[part][is_kept].astype(np.float64).reshape(-1, width)
        starts, is_known = np.flatnonzero(begin_runs(steps)), ~np.isnan(values)
        sums = np.add.reduceat(np.where(is_known, values, 0), starts)
        known = np.add.reduceat(is_known, starts, dtype=np.int64)
        # Rounding must not turn a steady value into several.
        low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        if steps[0] == last_step:
            sums[0] += last_sum
            known[0] += last_count
            low[0], high[0] = np.fmin(low[0], means[last_step]), np.fmax(high[0], means[last_step])
        means[steps[starts]] = np.clip(sums / known, low, high)
        last_step, last_sum, last_count = steps[-1], sums[-1], known[-1]
        if latest is not None:
            numbers = np.where(is_known, np.arange(len(values))[:, np.newaxis], -1)
            lasts = np.maximum.reduceat(numbers, starts)
            which, channels = np.nonzero(lasts >= 0)
            latest[steps[starts[which]], channels] = values[lasts[which, channels], channels]
    return means.reshape(shape), latest
