"""The steps between a series' timestamps, and how many samples a duration stands for.

A duration stands for the number of samples that a stretch of that length typically holds. At 44,100
Hz, '1 s' is 44,100; of trading days, '4 weeks' is 20. Dividing by the usual step would not do for
the second, nor where timestamps are coarser than the rate and repeat.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dumpydb.common.model import NO_TIME, Array, Ragged
from dumpydb.common.ranges import first_where, offsets_of, spread
from dumpydb.errors import DataWarning, ProgrammingError, warn
from dumpydb.times.durations import STEP_TOLERANCE, Duration, moment_text, step_text

# A stretch that lasts so many times its duration holds more than a weekend or a few lost samples.
MOST_STRETCH = 1.25
# If a typical stretch lacks no more than this share of its samples, they count as merely lost.
_MOST_LOST = 0.05
_FEWEST_SEEN, _MOST_SEEN, _SEEN_IN_ALL = 16, 4096, 2**18  # steps, to tell the usual one
_FEWEST_PROBES, _MOST_PROBES, _PROBES_IN_ALL = 5, 31, 2**12  # stretches, to tell the typical one
_PROBED_STEPS = 2**19  # they start among so many first steps, which bounds what is read
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # whose multiples fall in step with no period of the data
_TIMES_AT_ONCE = 2**15


class Timestamps(NamedTuple):
    """Access to the timestamps of several series, in memory or stored.

    Within a series they never go down.
    """

    lengths: Array
    at: Callable[[Array, Array], Array]  # given series and positions in them

    @classmethod
    def of(cls, times: Ragged) -> Timestamps:
        """Returns access to timestamps that are held in a Ragged."""
        return cls(times.lengths, lambda series, at: times.values[times.offsets[series] + at])

    def count_before(self, series: Array, moments: Array) -> Array:
        """Returns how many timestamps of each series are before its moment.

        The search starts from the end, so it is quick for a moment that is near there.
        """
        lengths = self.lengths
        backwards = Timestamps(lengths, lambda own, at: ~self.at(own, lengths[own] - 1 - at))
        starts = np.zeros_like(series)
        return lengths[series] - backwards.first_from(series, starts, ~moments + 1, starts + 1)

    def steps_before(self, moments: Array) -> Array:
        """Returns `count_before` for every series. A moment of NO_TIME counts all of its steps."""
        timed, counts = np.flatnonzero(moments != NO_TIME), self.lengths.copy()
        counts[timed] = self.count_before(timed, moments[timed])
        return counts

    def first_from(self, series: Array, starts: Array, moments: Array, guesses: Array) -> Array:
        """Returns the first position from each start that is not before its moment, or the length.

        `guesses` are of the distance, so that the search stays near the start.
        """
        left = self.lengths[series] - starts
        counts = np.minimum(np.maximum(guesses, 1), left)
        short = np.flatnonzero(counts < left)
        while len(short):
            short = short[self.at(series[short], starts[short] + counts[short]) < moments[short]]
            counts[short] = np.minimum(4 * counts[short], left[short])
            short = short[counts[short] < left[short]]
        return starts + first_where(
            lambda each, by: self.at(series[each], starts[each] + by) >= moments[each], counts
        )


class UsualSteps(NamedTuple):
    """The usual time between the samples of each series, in microseconds."""

    means: Array  # of the steps near the median; NaN where the series has no step
    jitters: Array  # how far those steps stray from their mean at most
    margins: Array  # by which a mean may be wrong
    have_holes: Array

    def nominal(self, series: int) -> Duration:
        """Returns the step that this series was most likely meant to have."""
        return Duration.roundest(float(self.means[series]), float(self.margins[series]))


def first_step_back(times: Ragged) -> int | None:
    """Returns where in `times.values` a series first goes back in time, or None if none does.

    The position is that of the timestamp which is earlier than the one before it.
    """
    backwards = times.values[1:] < times.values[:-1]
    backwards[times.offsets[1:-1] - 1] = False  # where the next series starts
    return int(backwards.argmax()) + 1 if np.count_nonzero(backwards) else None


def are_holes(steps: Array, usual: Array) -> Array:
    """Returns which steps are too long for jitter or rounding; one lost sample makes one."""
    return steps > 1.5 * usual + 1


def first_steps(stamps: Timestamps, series_in_all: int) -> Iterator[tuple[slice, Array, Array]]:
    """Yields the first few intervals between the timestamps of each series.

    Each item is a slice of the series, their intervals above 0, and for each interval its series
    within the slice. `series_in_all` sets how many are read, so that a shard sees what its whole
    table would.
    """
    seen = min(max(_SEEN_IN_ALL // max(series_in_all, 1), _FEWEST_SEEN), _MOST_SEEN) + 1
    together = _TIMES_AT_ONCE // seen
    for first in range(0, len(stamps.lengths), together):
        counts = np.minimum(stamps.lengths[first : first + together], seen)
        owners = np.arange(len(counts)).repeat(counts)
        steps = np.diff(stamps.at(first + owners, spread(np.zeros_like(counts), counts)))
        is_step = (owners[1:] == owners[:-1]) & (steps > 0)
        yield slice(first, first + len(counts)), steps[is_step], owners[1:][is_step]


def usual_steps(stamps: Timestamps, series_in_all: int) -> UsualSteps:
    """Returns the usual step of each series, as its first timestamps show it."""
    count = len(stamps.lengths)
    usual = UsualSteps(np.empty(count), np.zeros(count), np.empty(count), np.empty(count, bool))
    for part, steps, owners in first_steps(stamps, series_in_all):
        size = part.stop - part.start
        totals = np.bincount(owners, minlength=size)
        ordered, firsts = np.append(steps[np.lexsort((steps, owners))], 0), offsets_of(totals)
        medians = ordered[np.maximum((firsts[:-1] + firsts[1:] - 1) // 2, 0)][owners]
        # Timestamps are rounded, so the median alone would not do: 64 Hz may be 15 and 16 ms.
        is_near = np.abs(steps - medians) <= medians / 2 + 1
        near, own = steps[is_near], owners[is_near]
        numbers = np.bincount(own, minlength=size)
        means = np.where(numbers, np.bincount(own, near, size) / np.maximum(numbers, 1), np.nan)
        np.maximum.at(usual.jitters[part], own, np.abs(near - means[own]))
        # The errors of consecutive steps cancel, so only those beside a hole add up.
        errors = 4 * usual.jitters[part] * np.sqrt(totals - numbers + 1)
        usual.means[part], usual.margins[part] = means, errors / np.maximum(numbers, 1)
        usual.have_holes[part] = np.bincount(owners, are_holes(steps, means[owners]), size) > 0
    return usual


class StepSurvey(NamedTuple):
    """The steps of some series, for one duration. Each field has a value for each series."""

    usual: Array  # NaN where the series has no step
    typical: Array  # the duration over the samples in a typical stretch of that length
    holds_stretch: Array  # whether the series is long enough for one

    @classmethod
    def of(cls, stamps: Timestamps, duration: Duration, series_in_all: int) -> StepSurvey:
        """Measures the steps of these series, to tell how many samples `duration` holds."""
        usual = usual_steps(stamps, series_in_all)
        known = np.flatnonzero(~np.isnan(usual.means))
        steps, lasts = usual.means[known], stamps.lengths[known] - 1
        spans = stamps.at(known, lasts) - stamps.at(known, np.zeros_like(known))
        survey = cls(usual.means, usual.means.copy(), np.zeros(len(usual.means), bool))
        survey.holds_stretch[known] = spans + 1.5 * steps >= float(duration.microseconds)
        overall = spans / lasts
        is_even = np.abs(overall - steps) < np.maximum(steps / 2 / lasts, usual.margins[known])
        is_even &= ~usual.have_holes[known]
        survey.typical[known] = np.where(is_even, overall, np.minimum(steps, overall))
        uneven = known[~is_even & survey.holds_stretch[known]]
        probes = min(max(_PROBES_IN_ALL // max(series_in_all, 1), _FEWEST_PROBES), _MOST_PROBES)
        for first in range(0, len(uneven), _TIMES_AT_ONCE // probes):
            own = uneven[first : first + _TIMES_AT_ONCE // probes]
            means = usual.means[own]
            typical = _typical_steps(stamps, own, means, duration, probes)
            are_lost = usual.have_holes[own] & (np.abs(typical / means - 1) <= _MOST_LOST)
            survey.typical[own] = np.where(are_lost, means, typical)
        return survey

    @classmethod
    def joined(cls, parts: Sequence[StepSurvey]) -> StepSurvey:
        """Returns one survey of all the series that these surveys cover."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def step(self) -> float:
        """The typical step of a typical series. Some series must have a step."""
        return float(np.median(self._deciding))

    @property
    def _deciding(self) -> Array:
        """The typical steps of the series that last the duration or, if none does, of all.

        A series without a step is left out.
        """
        return self.typical[self.holds_stretch if self.holds_stretch.any() else self.usual > 0]

    @property
    def disagreement(self) -> str:
        """The range of the usual steps in words, or nothing if the series share one."""
        low, high = np.fmin.reduce(self.usual), np.fmax.reduce(self.usual)
        return f"from {step_text(low)} to {step_text(high)}" * bool(
            high > low * (1 + STEP_TOLERANCE)
        )

    def samples(self, duration: Duration, what: str, whose: str) -> int:
        """Returns the samples that the duration stands for, and warns if the series differ."""
        count = duration.samples(self.step, what)
        most, fewest = np.rint(float(duration.microseconds) / np.sort(self._deciding)[[0, -1]])
        if most > MOST_STRETCH * fewest + 1:
            warn(
                DataWarning(
                    f"{what} is {duration}, taken as {count:,} samples, but in the series{whose} "
                    f"that is from {fewest:,.0f} to {most:,.0f}. Give a number of samples."
                )
            )
        return count


def samples_in(duration: Duration, survey: StepSurvey | None, what: str, whose: str = "") -> int:
    """Returns the samples for a duration that the clause `what` gave, or refuses it.

    There is no survey of series of which some lack timestamps.
    """
    if survey is None or np.isnan(survey.usual).all():
        problem = f"some series{whose} have no timestamps"
    elif survey.disagreement:
        problem = f"the series{whose} have steps {survey.disagreement}"
    else:
        return survey.samples(duration, what, whose)
    raise ProgrammingError(f"{what} is {duration}, but {problem}. Give a number of samples.")


def _typical_steps(
    stamps: Timestamps, series: Array, usual: Array, duration: Duration, probes: int
) -> Array:
    """Returns the mean step in a typical stretch of `duration`, for each of `series`.

    The typical stretch is the one with the median count of samples, among `probes` that are tried.
    """
    whole_steps = np.maximum(np.rint(float(duration.microseconds) / usual), 1)
    owners, steps = series.repeat(probes), usual.repeat(probes)
    shares = np.tile(np.arange(probes) * _GOLDEN_RATIO % 1, len(series))
    starts = (shares * np.minimum(stamps.lengths[owners], _PROBED_STEPS)).astype(np.int64)
    # Where timestamps repeat, a stretch begins with the first sample of a new one.
    after = stamps.at(owners, np.maximum(starts - 1, 0)) + (starts > 0)
    starts = stamps.first_from(owners, starts, after, np.ones_like(starts))
    starts[starts == stamps.lengths[owners]] = 0
    guesses = whole_steps.repeat(probes)
    ends = stamps.at(owners, starts) + np.ceil((guesses - 0.5) * steps).astype(np.int64)
    counts = stamps.first_from(owners, starts, ends, guesses.astype(np.int64) + 1) - starts
    runs_off = (starts + counts == stamps.lengths[owners]) & (starts > 0)
    ordered = np.sort(np.where(runs_off, np.inf, counts).reshape(-1, probes))
    return whole_steps * usual / ordered[np.arange(len(series)), (ordered < np.inf).sum(1) // 2]


def warn_of_long_windows(stamps: Timestamps, duration: Duration, length: int) -> None:
    """Warns if a window of `length` samples, which stands for `duration`, spans an outage."""
    # Windows that overlap by half cover every step between them.
    stride = max(length // 2, 1)
    counts = np.where(stamps.lengths >= length, (stamps.lengths - length - 1) // stride + 2, 0)
    firsts, longest, place = offsets_of(counts), MOST_STRETCH * float(duration.microseconds), None
    for first in range(0, int(firsts[-1]), _TIMES_AT_ONCE):
        numbers = np.arange(first, min(first + _TIMES_AT_ONCE, firsts[-1]))
        series = firsts.searchsorted(numbers, "right") - 1
        starts = np.minimum((numbers - firsts[series]) * stride, stamps.lengths[series] - length)
        begins, ends = stamps.at(series, starts), stamps.at(series, starts + length - 1)
        if (ends - begins)[worst := (ends - begins).argmax()] > longest + 1:
            longest, place = (ends - begins)[worst], (series[worst], begins[worst], ends[worst])
    if place is not None:
        step = usual_steps(stamps, len(stamps.lengths)).nominal(place[0])
        warn(
            DataWarning(
                f"The length is {duration}, or {length:,} samples, but some windows span a hole in "
                f"time, such as the one from {moment_text(place[1])} to {moment_text(place[2])}. "
                f"Load with every = '{step.literal}' and missing = 'keep' to make the holes gaps, "
                "which no window crosses, or give a number of samples to let windows span them."
            )
        )
