"""Fills missing samples, for missing = 'interpolate' and missing = 'previous'."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dumpydb.common.model import NO_TIME, Array, Ragged
from dumpydb.errors import DataError
from dumpydb.formats.collection import Job
from dumpydb.formats.scratch import Scratch
from dumpydb.formats.shaping.continued_rows import EarlierSamples
from dumpydb.times.durations import Duration


class _Holes(NamedTuple):
    """For each of some missing samples, the run of them that it lies in."""

    series: Array
    firsts: Array  # the run's first step, among those of all the series end to end
    ends: Array  # the step after its last
    begin_series: Array
    end_series: Array


def filled(
    rows: Ragged, times: Array | None, last_in_step: Array | None, earlier: EarlierSamples, job: Job
) -> tuple[Ragged, int]:
    """Returns the series with their missing samples filled, and how many remain.

    On a grid, 'previous' carries on the sample that was `last_in_step`, and not that step's mean.
    """
    steps = rows.values.reshape(len(rows.values), -1)
    carried = steps if last_in_step is None else last_in_step.reshape(steps.shape)
    known = earlier.values[~np.isnan(earlier.values)]
    dtype = steps.dtype if (known.astype(steps.dtype) == known).all() else np.float64
    result, remaining = job.scratch.empty(steps.size, dtype).reshape(steps.shape), 0
    for channel in range(steps.shape[1]):
        values = steps[:, channel]
        before = after = -1  # the nearest samples on either side of the chunk
        for part in job.scratch.slices(len(values), 4 * steps.shape[1]):
            chunk = values[part].astype(dtype)
            is_gap = np.isnan(chunk)
            if is_gap[-1] and after < part.stop:
                after = _next_sample(values, part.stop, job.scratch)
            samples = np.concatenate([[before], part.start + np.flatnonzero(~is_gap), [after]])
            before, gaps = samples[-2], part.start + np.flatnonzero(is_gap)
            holes = _holes_of(gaps, samples, rows.offsets)
            own = EarlierSamples(*(each[holes.series, channel] for each in earlier))
            fills = _fills(gaps, holes, carried[:, channel], own, job)
            if job.options.max_gap is not None:
                fills[_are_too_long(holes, times, own, job)] = np.nan
            chunk[is_gap] = fills
            result[part, channel] = chunk
            remaining += int(np.isnan(fills).sum())
    return Ragged(result.reshape(rows.values.shape), rows.offsets), remaining


def _holes_of(gaps: Array, samples: Array, offsets: Array) -> _Holes:
    """Returns the run of missing samples that each position in `gaps` lies in.

    `samples` are the positions that have a value, and `offsets` part the series.
    """
    following = np.searchsorted(samples[:-1], gaps)
    series = np.searchsorted(offsets, gaps, "right") - 1
    firsts = np.maximum(samples[following - 1] + 1, offsets[series])
    ends = np.minimum(samples[following], offsets[series + 1])
    return _Holes(series, firsts, ends, firsts == offsets[series], ends == offsets[series + 1])


def _fills(gaps: Array, holes: _Holes, values: Array, earlier: EarlierSamples, job: Job) -> Array:
    """Returns a value for each gap. To interpolate, one at an end repeats the nearest sample."""
    low = np.where(holes.begin_series, earlier.values, values[holes.firsts - 1])
    if job.options.missing == "previous":
        return low
    high = np.where(holes.end_series, low, values[np.minimum(holes.ends, len(values) - 1)])
    low = np.where(np.isnan(low), high, low)
    left = holes.firsts - np.where(holes.begin_series, earlier.steps_back, 1)
    return low + (high - low) * ((gaps - left) / (holes.ends - left))


def _are_too_long(holes: _Holes, times: Array | None, earlier: EarlierSamples, job: Job) -> Array:
    """Returns which holes are longer than `max_gap`. A hole of n even steps lasts n steps."""
    limit, every = job.options.max_gap, job.options.every
    if isinstance(limit, Duration) and every is not None:
        limit = limit.microseconds // every.microseconds
    if not isinstance(limit, Duration):
        return holes.ends - holes.firsts + holes.begin_series * (earlier.steps_back - 1) > limit
    if times is None or (times[holes.firsts] == NO_TIME).any():
        raise DataError(
            f"max_gap = '{limit}' needs series with timestamps. Give a number of steps, or name "
            "the column of timestamps with the option time."
        )
    first, last = times[holes.firsts], times[holes.ends - 1]
    before = np.where(holes.begin_series, earlier.times, times[holes.firsts - 1])
    lasting = last - np.where(before == NO_TIME, first, before)
    if job.options.missing == "interpolate":
        after = times[np.minimum(holes.ends, len(times) - 1)]
        lasting = np.maximum(lasting, np.where(holes.end_series, 0, after - first))
    return lasting > float(limit.microseconds) + 1  # timestamps are rounded


def _next_sample(values: Array, start: int, scratch: Scratch) -> int:
    """Returns the position of the first value from `start` that is not NaN, or the length."""
    for part in scratch.slices(len(values) - start):
        if (known := ~np.isnan(values[start:][part])).any():
            return start + part.start + int(np.argmax(known))
    return len(values)
