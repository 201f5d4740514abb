"""Where the pieces of `cut` start, and how many samples they have.

Pieces of a regular series start every so many samples. Where a series has holes, or a calendar
counts, that would let a "day" begin at any hour or span an outage. So time is then divided into
periods, and a piece starts at the first sample of each.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dumpydb.common.model import Array, Ragged
from dumpydb.common.ranges import begin_runs, offsets_of
from dumpydb.common.wording import counted
from dumpydb.errors import DataError
from dumpydb.formats.collection import Collection, Job
from dumpydb.formats.notes import LoadWarning
from dumpydb.formats.scratch import ArraySpool, runs_within
from dumpydb.formats.shaping.timing import holes_in, timeline_for
from dumpydb.times.durations import DAY, STEP_TOLERANCE, Duration, Microseconds, ratio
from dumpydb.times.grids import WHOLE_UNITS, TimeGrid, start_of_unit
from dumpydb.times.steps import (
    MOST_STRETCH,
    StepSurvey,
    Timestamps,
    UsualSteps,
    usual_steps,
)


class EvenStarts(NamedTuple):
    """The starts of pieces that begin every `step` samples of their series."""

    firsts: Array  # the number of each series' first piece, and the count of all
    step: int

    def of(self, numbers: Array, series: Array) -> Array:
        """Returns where the pieces with these `numbers` start, each within its `series`."""
        return (numbers - self.firsts[series]) * self.step


class ListedStarts(NamedTuple):
    """The starts of pieces that begin at the listed `positions` of their series."""

    firsts: Array  # as in EvenStarts
    positions: Array

    def of(self, numbers: Array, series: Array) -> Array:
        """Returns where the pieces with these `numbers` start, each within its `series`."""
        return self.positions[numbers]


class _Candidates(NamedTuple):
    """A piece for each period that has a sample."""

    series: Array
    starts: Array  # its position there
    begins: Array  # how long after the period's start its first sample comes
    ends: Array  # and its last


def piece_starts(
    collection: Collection, job: Job, name: str
) -> tuple[int, EvenStarts | ListedStarts]:
    """Returns the length of the pieces, and their starts."""
    options = job.options
    cut = options.cut or 1
    length = _samples_in(cut, "cut", collection, job)
    step = _samples_in(options.step, "step", collection, job) if options.step else length
    counts = np.maximum((collection.lengths - length) // step + 1, 0)
    if len(counts) and not counts.any():
        raise DataError(
            f"cut = {length} is longer than every series of {name}; "
            f"the longest has {counted(int(collection.lengths.max()), 'sample')}."
        )
    if short := int((counts == 0).sum()):
        job.note(f"{counted(short, 'series')} too short to cut")
    cutting, apart = f"cut from {counted(len(counts), 'series')}", options.step or cut
    if len(counts) and (options.align or isinstance(cut, Duration) or isinstance(apart, Duration)):
        times = timeline_for("align", collection, name)
        usual = usual_steps(Timestamps.of(times), len(times))
        counts_days = (
            collection.zone and isinstance(apart, Duration) and not apart.microseconds % DAY
        )
        if options.align or counts_days or any(map(len, holes_in(times, usual, job.scratch))):
            period = apart if isinstance(apart, Duration) else _period_of(apart, usual, job)
            job.note(f"{cutting}, a row every {period}")
            return length, _by_period(times, usual, period, length, collection, job, name)
    job.note(f"{cutting}, a row every {counted(step, 'sample')}")
    return length, EvenStarts(offsets_of(counts), step)


def _samples_in(span: int | Duration, option: str, collection: Collection, job: Job) -> int:
    """Returns the option `cut` or `step` as a number of samples, converting a duration."""
    if not isinstance(span, Duration):
        return span
    if job.options.every:
        return span.samples(float(job.options.every.microseconds), option)
    times, survey = collection.timeline, None
    if times is not None and collection.is_timed:
        survey = StepSurvey.of(Timestamps.of(times), span, len(times))
    if survey is None or np.isnan(survey.usual).all():
        raise DataError(
            f"{option} = '{span}' needs series with timestamps. Give a number of samples, or name "
            "the column of timestamps with the option time."
        )
    if survey.disagreement:
        raise DataError(
            f"{option} = '{span}' needs series that share one step, but theirs run "
            f"{survey.disagreement}. Give a number of samples, or put them on one grid with the "
            "option every."
        )
    return survey.samples(span, option, "")


def _period_of(samples: int, usual: UsualSteps, job: Job) -> Duration:
    """Returns how long so many samples last.

    With `align`, that is rounded to whole units, or to an even share of one.
    """
    series = int(np.isnan(usual.means).argmin())
    step = job.options.every or (usual.nominal(series) if usual.means[series] > 0 else Duration(1))
    lasting: Microseconds = samples * step.microseconds
    if job.options.align is None:
        return Duration(lasting)
    unit = WHOLE_UNITS[job.options.align]
    if abs((parts := round(unit / lasting)) * float(lasting) - unit) <= STEP_TOLERANCE * unit:
        return Duration(ratio(unit, parts))
    return Duration(max(math.ceil(lasting / unit - STEP_TOLERANCE), 1) * unit)


def _by_period(
    times: Ragged,
    usual: UsualSteps,
    period: Duration,
    length: int,
    collection: Collection,
    job: Job,
    name: str,
) -> ListedStarts:
    """Returns a start for each period whose piece spans no hole, and warns of the others."""
    # A sample that is early by no more than the jitter belongs to the period that it nearly starts.
    early = np.ceil(usual.jitters).astype(np.int64)
    grid = TimeGrid(_origins(times, usual, early, period, collection, job), period, collection.zone)
    pieces = _first_of_periods(times, grid, early, length, job)
    steps = np.nan_to_num(usual.means)[pieces.series]
    is_within, fits = _fit(pieces, steps, early[pieces.series], length, job)
    if not fits.any():
        raise DataError(
            f"No piece of {name} has all its {length:,} samples within its period. Fill the holes "
            "with every and missing, cut shorter pieces, or give cut a number of samples."
        )
    is_late_start = (pieces.starts == 0) & (pieces.begins >= steps)  # which is no hole
    if count := int((~fits & ~is_late_start).sum()):
        job.note(LoadWarning(f"{counted(count, 'piece')} left out for spanning a hole in time"))
    if count := int((fits & ~is_within).sum()):
        job.note(LoadWarning(f"{counted(count, 'piece')} filled up from the next period"))
    firsts = offsets_of(np.bincount(pieces.series[fits], minlength=len(times)))
    return ListedStarts(firsts, pieces.starts[fits])


def _origins(
    times: Ragged,
    usual: UsualSteps,
    early: Array,
    period: Duration,
    collection: Collection,
    job: Job,
) -> Array:
    """Returns when each series' first period starts: at its first sample, or at a whole unit."""
    firsts = times.first_values
    if job.options.align is None:
        return firsts
    unit = WHOLE_UNITS[job.options.align]
    origins = start_of_unit(firsts + early, unit, collection.zone)
    if period.microseconds <= unit:
        return origins
    # A late start then costs the rest of its unit, and not a whole period.
    is_late = (firsts - origins > usual.means) & ~usual.have_holes
    return start_of_unit(origins + is_late * (unit * 3 // 2), unit, collection.zone)


def _fit(
    pieces: _Candidates, steps: Array, early: Array, length: int, job: Job
) -> tuple[Array, Array]:
    """Returns which pieces end within their duration, and which may be kept even so.

    `steps` are the usual steps of their series.
    """
    cut, typical = job.options.cut, float(np.median(pieces.ends)) if len(steps) else 0.0
    if not isinstance(cut, Duration):  # then a piece lasts as long as most do
        lasting = pieces.ends - (0 if job.options.align else pieces.begins)
        is_loose = job.options.align is None or typical > MOST_STRETCH * length * steps
        fits = lasting < (typical + steps) * np.where(is_loose, MOST_STRETCH, 1) + early
        return fits, fits
    duration = np.maximum(float(cut.microseconds), length * steps)
    is_within = pieces.ends < duration + early
    # Where holes are the rule, as weekends or lost samples may be, a small one is no outage.
    are_usual = (duration > MOST_STRETCH * length * steps) | (typical >= duration + early)
    return is_within, is_within | (are_usual & (pieces.ends < MOST_STRETCH * duration))


def _first_of_periods(
    times: Ragged, grid: TimeGrid, early: Array, length: int, job: Job
) -> _Candidates:
    """Returns the pieces that start at the first sample of a period, and fit in their series."""
    spools = [ArraySpool(job.scratch) for _ in range(4)]
    for own in job.scratch.slices(len(times.values), 8):
        part = slice(max(own.start - 1, 0), own.stop)  # with the sample before, to compare
        runs, counts = runs_within(times.offsets, part)
        series = np.arange(runs.start, runs.stop).repeat(counts)
        periods = grid.places(series, times.values[part] + early[series]).steps
        at = np.arange(part.start, part.stop)
        is_first = (begin_runs(periods) | begin_runs(series)) & (periods >= 0)
        is_first &= (at >= own.start) & (at + length <= times.offsets[series + 1])
        series, at = series[is_first], at[is_first]
        begins = grid.times(series, periods[is_first])
        found = (
            series,
            at - times.offsets[series],
            times.values[at] - begins,
            times.values[at + length - 1] - begins,
        )
        for spool, values in zip(spools, found, strict=True):
            spool.append(values)
    return _Candidates(*(spool.finish() for spool in spools))
