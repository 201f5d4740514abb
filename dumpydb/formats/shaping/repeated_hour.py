"""Appends of local times that start in the hour which comes twice when clocks are put back.

Alone, such a series does not show which pass of that hour it is from. The end of its row may: if
the row ends at 02:55 and has a step of five minutes, a sample at 02:00 is from the second.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dumpydb.common.model import NO_TIME, Array, Overlap, Ragged
from dumpydb.formats.collection import Collection, Job
from dumpydb.formats.infer.set_clocks import CLOCK_HELD
from dumpydb.formats.notes import LoadWarning
from dumpydb.formats.shaping.continued_rows import ContinuedRows
from dumpydb.times.durations import HOUR, moment_text
from dumpydb.times.steps import Timestamps, usual_steps
from dumpydb.times.zones import Zone, are_in_repeated_hour


def across_clock_change(collection: Collection, continued: ContinuedRows, job: Job) -> Collection:
    """Returns an append's series with the times of a repeated hour's second pass mended.

    With the option `zone` they become their true times. Without it, the clock is held at the row's
    end.
    """
    times, zone = collection.timeline, job.options.zone
    assert times is not None
    firsts, lasts = times.first_values, continued.last_times()
    if zone is None:
        second = _second_pass_without_zone(times, firsts, lasts, continued, job)
    else:
        second = _second_pass_in_zone(times, firsts, lasts, continued, zone, job)
    if not len(second):
        return collection
    moved = job.scratch.empty(len(times.values), np.int64)
    moved[:] = times.values
    for series in second.tolist():
        own = moved[times.offsets[series] : times.offsets[series + 1]]
        own[:] = _as_second_pass(own, zone) if zone else np.maximum(own, lasts[series])
    job.note("the repeated hour taken as its second pass" if zone else CLOCK_HELD)
    return replace(collection, times=moved, is_known_new=zone is None)


def _second_pass_without_zone(
    times: Ragged, firsts: Array, lasts: Array, continued: ContinuedRows, job: Job
) -> Array:
    """Returns which series start in the second pass of a repeated hour.

    Those follow their rows by a usual step, if an hour is added to them. With the option `overlap`
    none is returned, and the load warns instead.
    """
    near = np.flatnonzero((firsts <= lasts) & (firsts > lasts - HOUR))
    if len(near) and CLOCK_HELD not in job.notes:
        near = near[are_in_repeated_hour(firsts[near], lasts[near])]
    if not len(near) or CLOCK_HELD in job.notes:
        return near[:0]
    follows = firsts + HOUR - lasts <= _longest_usual_seam(times, continued, job)
    near = near[(follows | (continued.last_steps() == 0))[near]]  # or the clock is held already
    if len(near) and job.options.overlap is not Overlap.WARN:
        job.note(
            LoadWarning(
                f"the samples from {moment_text(firsts[near[0]])} taken for an overlap, though "
                "clocks were put back then (a log in local time needs the option zone)"
            )
        )
        return near[:0]
    return near


def _second_pass_in_zone(
    times: Ragged, firsts: Array, lasts: Array, continued: ContinuedRows, zone: Zone, job: Job
) -> Array:
    """Returns which series start in the second pass of an hour that `zone` repeats.

    They were read as of the first pass, but their rows have reached the second. Warns where a row
    leaves that open.
    """
    finals, later = times.last_values, _as_second_pass(firsts, zone)
    is_open = (lasts != NO_TIME) & (later > firsts) & (_as_second_pass(finals, zone) > finals)
    if not is_open.any():
        return np.flatnonzero(is_open)
    seam, lasts = _longest_usual_seam(times, continued, job), np.where(is_open, lasts, firsts)
    was_put_back = (lasts > firsts) & (zone.offsets_at(lasts) != zone.offsets_at(firsts))
    is_second = was_put_back | ((firsts <= lasts) & (later - lasts <= seam))
    # It is clear where the series goes on from the row's end, or is skipped whichever it is.
    starts, ends = (np.where(is_second, each + later - firsts, each) for each in (firsts, finals))
    is_clear = (ends > lasts) & (starts - lasts <= seam) & ~(is_second & (firsts == lasts))
    is_clear |= was_put_back & (ends <= lasts) & (job.options.overlap is Overlap.SKIP)
    for series in np.flatnonzero(is_open & ~is_clear)[:1]:
        job.note(
            LoadWarning(
                f"{moment_text(zone.to_local(firsts)[series])} came twice, as the clocks were put "
                f"back, and is taken for the {'second' if is_second[series] else 'first'} time"
            )
        )
    return np.flatnonzero(is_open & is_second)


def _as_second_pass(times: Array, zone: Zone) -> Array:
    """Returns UTC times with those in the first pass of a repeated hour moved to the second."""
    return zone.to_utc(zone.to_local(times)).later


def _longest_usual_seam(times: Ragged, continued: ContinuedRows, job: Job) -> Array:
    """Returns how long after its row's last timestamp each series may start, with no hole."""
    steps = usual_steps(Timestamps.of(times), len(times)).means
    steps = np.where(np.isnan(steps), continued.last_steps(), steps)
    return steps / 2 + (float(job.options.every.microseconds) if job.options.every else steps)
