"""The timestamps of a load: the options rate, start and zone, and their holes and overlaps."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dumpydb.common.model import NO_TIME, Array, Overlap, Ragged
from dumpydb.common.ranges import offsets_of
from dumpydb.common.wording import counted
from dumpydb.errors import DataError
from dumpydb.formats.collection import Collection, Job
from dumpydb.formats.infer.set_clocks import localized
from dumpydb.formats.scratch import Scratch, runs_within
from dumpydb.formats.shaping.continued_rows import ContinuedRows
from dumpydb.formats.shaping.repeated_hour import across_clock_change
from dumpydb.times.durations import LATEST, Duration, moment_text
from dumpydb.times.grids import EvenRuns, TimeGrid
from dumpydb.times.steps import Timestamps, UsualSteps, are_holes, first_step_back, usual_steps


def with_timestamps(
    collection: Collection, continued: ContinuedRows, job: Job, name: str
) -> Collection:
    """Returns the series with the timestamps that the options and the rows they continue imply."""
    options = job.options
    if not len(collection.series):
        return collection
    if options.rate is not None and collection.times is not None:
        raise DataError(
            f"rate is for samples without timestamps, and {name} has them. Leave it out, or add "
            "time = 'none' to replace them."
        )
    is_undated = collection.undated_step is not None and collection.times is not None
    if options.rate is not None or (is_undated and (options.start or options.append)):
        collection = _dated(collection, continued, job, name)
    elif options.start is not None:
        raise DataError(
            f"start is for samples without timestamps, and {name} has them. Leave it out."
            if collection.times is not None
            else f"start needs rate as well, since {name} has no timestamps: rate = 256 for 256 Hz."
        )
    for option, is_given in (
        ("zone", options.zone is not None),
        ("overlap", options.overlap is not Overlap.WARN),
        ("align", options.align is not None),
    ):
        if is_given:
            timeline_for(option, collection, name)
    if options.zone is not None:
        times = collection.timeline
        if collection.had_local_times and collection.zone is None and times is not None:
            collection.times = localized(times, options.zone, collection.place, job)
        collection.zone = options.zone
    if options.every and collection.times is not None and len(collection.series) == 1:
        _check_recording_order(collection, job)
    if options.append and collection.had_local_times and job.stored and collection.is_timed:
        return across_clock_change(collection, continued, job)
    return collection


def _check_recording_order(collection: Collection, job: Job) -> None:
    """Refuses a single recording whose timestamps go back, before it is put on a grid.

    Times that are given beside samples may do so. Readers sort theirs.
    """
    times = collection.times
    assert times is not None
    for part in job.scratch.slices(len(times) - 1):
        if (found := first_step_back(Ragged.of([times[part.start : part.stop + 1]]))) is not None:
            at = part.start + found
            raise DataError(
                f"{collection.place(0, at)}: a sample at {moment_text(times[at])} cannot follow "
                f"one at {moment_text(times[at - 1])}. A log in local time needs the option zone."
            )


def timeline_for(option: str, collection: Collection, name: str) -> Ragged:
    """Returns the timestamps of the series, or refuses the option that needs them."""
    times = collection.timeline
    if times is None or not collection.is_timed:
        raise DataError(
            f"{option} needs timestamps, and {name} has series without them. If a column holds "
            "them, name it with the option time; rate and start make them for even samples."
        )
    return times


def grid_times(grid: TimeGrid, firsts: Array, offsets: Array, scratch: Scratch) -> Array:
    """Returns the timestamps of series that run along `grid` from their steps `firsts`.

    The series lie end to end, parted at `offsets`.
    """
    times = scratch.empty(int(offsets[-1]), np.int64)
    for part in scratch.slices(len(times), 4):
        runs, counts = runs_within(offsets, part)
        series = np.arange(runs.start, runs.stop).repeat(counts)
        steps = np.arange(part.start, part.stop) - offsets[series] + firsts[series]
        times[part] = grid.times(series, steps)
    return times


def _dated(collection: Collection, continued: ContinuedRows, job: Job, name: str) -> Collection:
    """Returns evenly spaced samples with timestamps, from the option `rate` or their own rate.

    They count from the option `start`, from the end of their stored rows, or from 1970.
    """
    options, count, scratch = job.options, len(collection.series), job.scratch
    step = (
        collection.undated_step if options.rate is None else Duration.between_samples(options.rate)
    )
    assert step is not None
    origins, firsts, zone = np.zeros(count, np.int64), np.zeros(count, np.int64), None
    if collection.times is not None:
        origins[:] = collection.times[0]
    if options.start is not None:
        origins[:], zone = options.start
        if zone is None and options.zone is not None:
            local = Ragged(origins[:1], np.array([0, 1]))
            origins[:] = localized(local, options.zone, lambda *_: "The option start", job)
    elif options.overlap in (Overlap.SKIP, Overlap.REPLACE):
        raise DataError(
            f"overlap needs to know when the samples of {name} were taken. Say so with start."
        )
    if options.append and job.stored is not None:
        runs = continued.even_runs(step, None)
        goes_on = (runs.counts > 0) & (continued.follow_earlier_file | (options.start is None))
        # A start that is a step of the stored run is that step rounded, so the run goes on.
        elapsed = np.where(runs.counts > 0, origins - runs.origins, 0)
        steps = np.rint(elapsed / float(step.microseconds)).astype(np.int64)
        steps = np.where(goes_on, runs.counts, steps)
        is_on_run = goes_on | ((runs.counts > 0) & (step.multiples(steps) == elapsed))
        origins, firsts = np.where(is_on_run, runs.origins, origins), steps * is_on_run
        collection.is_known_new = bool(goes_on.all())
    grid, offsets = TimeGrid(origins, step), offsets_of(collection.lengths)
    if (origins + (firsts + collection.lengths) * float(step.microseconds)).max() > LATEST:
        raise DataError(f"At that rate, the timestamps of {name} would pass the year 9999.")
    times = grid_times(grid, firsts, offsets, scratch)
    if options.rate is not None:
        job.note(f"timestamps at {options.rate:.7g} Hz from {moment_text(times[:1].sum())}")
    elif collection.times is not None:  # a recording keeps its own pauses and changes of rate
        for part in scratch.slices(len(times)):
            own = collection.times[part] - collection.times[0]
            drift = own - step.multiples(np.arange(part.start, part.stop))
            times[part] += np.where(np.abs(drift) > 1, drift, 0)
    runs = EvenRuns(origins, firsts + collection.lengths)
    return replace(collection, times=times, even_runs=runs, zone=zone)


def holes_in(times: Ragged, usual: UsualSteps, scratch: Scratch) -> Iterator[Array]:
    """Yields, some at a time, the places among `times.values` that a hole follows."""
    for part in scratch.slices(len(times.values) - 1):
        runs, counts = runs_within(times.offsets, part)
        steps = np.diff(times.values[part.start : part.stop + 1])
        at = part.start + np.flatnonzero(are_holes(steps, usual.means[runs].repeat(counts)))
        yield at[at + 1 < times.offsets[times.offsets.searchsorted(at, "right")]]


def note_holes(collection: Collection, job: Job) -> None:
    """Adds the holes in time to the summary, and the stored steps that an append overlaps."""
    times, options = collection.timeline, job.options
    if times is None or not len(times.values):
        return
    lasts = np.full(len(times), NO_TIME)
    if options.append and job.stored is not None and collection.is_timed:
        continued = ContinuedRows(collection, job)
        lasts = continued.stored_last_times
        _note_overlap(times, continued, job)
    if options.every:
        return
    usual = usual_steps(Timestamps.of(times), len(times))
    firsts = times.values[np.minimum(times.offsets[:-1], len(times.values) - 1)]
    series = np.flatnonzero((lasts != NO_TIME) & are_holes(firsts - lasts, usual.means))
    starts = lasts[series]
    for at in holes_in(times, usual, job.scratch):
        starts = np.union1d(starts, times.values[at])  # series may share a time column
        series = np.append(series, times.offsets.searchsorted(at[:1], "right") - 1)[:1]
    if len(starts):
        job.notes.insert(  # first, as the last notes of a long summary are cut off
            0,
            f"{counted(len(starts), 'hole')} in time, which windows span "
            f"(every = '{usual.nominal(series[0]).literal}' puts the samples on a regular grid)",
        )


def _note_overlap(times: Ragged, continued: ContinuedRows, job: Job) -> None:
    """Adds to the summary how many steps an append replaces, or skips as already stored."""
    if job.options.overlap is Overlap.REPLACE:
        kept, lengths = continued.stored_step_counts(times.first_values)
        if count := int((lengths - kept).sum()):
            job.note(f"in place of {counted(count, 'stored step')}")
    elif job.options.overlap is Overlap.SKIP and not job.options.every:
        after = continued.stored_last_times + 1
        if count := int(Timestamps.of(times).count_before(np.arange(len(times)), after).sum()):
            job.note(f"{counted(count, 'step')} skipped, as already stored")
