"""One recording from channels that are sampled at a rate, in one stretch or in several."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.wording import counted
from dumpydb.errors import DataError
from dumpydb.formats.channel_choice import Choice, choose_channels
from dumpydb.formats.collection import Collection, Job, Padding
from dumpydb.formats.notes import LoadWarning
from dumpydb.formats.shaping.time_grid import FREE_SAMPLES, MOST_GROWTH
from dumpydb.times.durations import Duration

_RATE_TOLERANCE = 1e-4  # a recorder's measured rate wanders about its nominal one
_MOST_MICROSECONDS = 2**57  # some 4,500 years
_MOST_LISTED = 30


class Signal(NamedTuple):
    """One channel of a recording file: its name and its sampling rate."""

    name: str
    rate: float | None  # in Hz; None where the format does not say


@dataclass(frozen=True)
class SignalStretch:
    """Consecutive steps of some of the chosen channels."""

    start: int  # microseconds from the recording's origin
    count: int
    rate: float
    columns: Sequence[int]  # among the chosen channels
    read: Callable[[slice], Array]  # gives (steps, columns)


class _Span(NamedTuple):
    """Steps of the recording whose times are evenly spaced."""

    position: int
    start: int
    rate: float


def is_same_rate(one: float | None, other: float | None) -> bool:
    """Whether two rates agree within a small tolerance, or are both unknown."""
    if one is None or other is None:
        return one is other
    return math.isclose(one, other, rel_tol=_RATE_TOLERANCE)


def microseconds_of(moment: Any) -> int:
    """Returns a date or a time as microseconds since 1970."""
    return int(np.datetime64(moment, "us").astype(np.int64))


def local_origin(microseconds: int | None, job: Job) -> int | None:
    """Returns the start of a recording by the recorder's own clock, in UTC if `zone` is given."""
    zone = job.options.zone
    if zone is None or microseconds is None:
        return microseconds
    return int(zone.to_utc(np.array([microseconds])).earlier[0])


def choose_signals(signals: Sequence[Signal], job: Job, where: str) -> Choice:
    """Returns the channels to load, and refuses a choice whose rates differ."""
    if not signals:
        raise DataError(f"{where} holds no signals.")
    job.refuse_columns(where, "key", "label", "value", "layout", "time")
    titles, options = _distinct([signal.name for signal in signals]), job.options
    if options.channel is None and not job.wants_channels:
        if len(titles) == 1:
            return Choice([0], ())
        if job.target is not None and job.target.series.source in titles:
            job = replace(job, options=replace(options, channel=job.target.series.source))
    choice = choose_channels(titles, job, where)
    groups: dict[float | None, list[int]] = {}
    for position in choice.positions:
        rate = signals[position].rate
        if rate is not None and not 0 < rate < math.inf:
            raise DataError(f"{where} is damaged: {titles[position]!r} has a rate of {rate} Hz.")
        rate = next((each for each in groups if is_same_rate(each, rate)), rate)
        groups.setdefault(rate, []).append(position)
    if len(groups) > 1:
        raise DataError(_different_rates(groups, titles, where))
    return choice


def _distinct(names: Sequence[str]) -> list[str]:
    """Returns unique channel names: a blank one becomes its position, and a repeat gets "_2"."""
    titles: dict[str, str] = {}
    for position, name in enumerate(names):
        title = name = name.strip() or str(position)
        copies = 1
        while title.lower() in titles:
            copies += 1
            title = f"{name}_{copies}"
        titles[title.lower()] = title
    return list(titles.values())


def _different_rates(groups: dict[float | None, list[int]], titles: list[str], where: str) -> str:
    """Returns the message that lists the channels by rate, and suggests a choice."""

    def described(rate: float | None, positions: list[int]) -> str:
        """Returns a rate and its channels' names as text."""
        names = ", ".join(repr(titles[at]) for at in positions[:_MOST_LISTED])
        more = len(positions) - _MOST_LISTED
        speed = "no rate" if rate is None else f"{rate:.7g} Hz"
        return f"{speed}: {names}" + f" and {more:,} more" * (more > 0)

    largest = groups[max(groups, key=lambda rate: (rate or 0) * len(groups[rate]))]
    example = ",".join(titles[at] for at in largest)
    is_plain = example.isprintable() and not {"'", "\\"} & set(example)
    if not is_plain or len(example) > 200 or example.count(",") >= len(largest):
        example = ",".join(map(str, largest))
    return (
        f"The channels of {where} differ in rate "
        f"({'; '.join(described(*group) for group in groups.items())}). "
        f"Choose some of one rate with the option channels, as in channels = '{example}'."
    )


def recording_of(
    stretches: Sequence[SignalStretch],
    origin: int | None,
    choice: Choice,
    job: Job,
    where: str,
    dtype: Any = np.float64,
) -> Collection:
    """Reads the stretches into one recording with timestamps. Uncovered steps are gaps.

    `origin` is in microseconds since 1970, or None if the format gives no date.
    """
    stretches = sorted((each for each in stretches if each.count > 0), key=lambda each: each.start)
    if not any(each.columns for each in stretches):
        raise DataError(f"{where} holds no samples.")
    for each in stretches:
        if abs((origin or 0) + each.start) + each.count * 1e6 / each.rate > _MOST_MICROSECONDS:
            raise DataError(f"{where} is damaged: its times run over thousands of years.")
        if each.columns:  # so that no room is made for samples that a header merely claims
            _read(each, slice(each.count - 1, each.count), where)
    width = len(choice.positions)
    room = max(FREE_SAMPLES // width, MOST_GROWTH * sum(s.count for s in stretches if s.columns))
    positions, spans, length = _laid_out(stretches, math.inf)
    if length > room:
        job.note(LoadWarning("each pause kept as a single gap, as the pauses dwarf the samples"))
        stretches = [each for each in stretches if each.columns]
        positions, spans, length = _laid_out(stretches, 1)
    steps = job.scratch.empty(length * width, dtype).reshape(length, width)
    _fill(steps, list(zip(positions, stretches, strict=True)), job, where)
    job.note(f"one recording at {stretches[0].rate:.7g} Hz")
    return Collection(
        steps.T[np.newaxis] if choice.names else steps.T,
        lambda row, at: f"{where}, position {at}",
        times=None if job.options.time == () else _times(spans, length, origin or 0, job),
        is_recording=True,
        padding=Padding.NONE,
        channels=choice.names,
        undated_step=Duration.between_samples(stretches[0].rate) if origin is None else None,
        zone=job.options.zone if origin is not None else None,
    )


def _read(stretch: SignalStretch, part: slice, where: str) -> Array:
    """Returns `part` of a stretch's steps, and refuses a file that holds fewer than it claims."""
    values = stretch.read(part)
    if len(values) != part.stop - part.start:
        raise DataError(
            f"{where} is damaged or cut short: it lacks some of the {stretch.count:,} samples "
            "that it claims."
        )
    return values


def _laid_out(
    stretches: list[SignalStretch], longest_pause: float
) -> tuple[list[int], list[_Span], int]:
    """Returns each stretch's position in the recording, the spans of even time, and the length.

    A pause takes at most `longest_pause` steps, and after it a new span begins.
    """
    spans = [_Span(0, stretches[0].start, stretches[0].rate)]
    positions, length = [], 0
    for each in stretches:
        span = spans[-1]
        position = span.position + round((each.start - span.start) * span.rate / 1e6)
        if length and position >= length:
            position = int(min(position, length + longest_pause))
            spans.append(_Span(position, each.start, each.rate))
        positions.append(position)
        length = max(length, position + each.count)
    return positions, spans, length


def _fill(steps: Array, placed: list[tuple[int, SignalStretch]], job: Job, where: str) -> None:
    """Reads each stretch into `steps` at its position, with NaN elsewhere.

    Where stretches overlap, the earlier one is kept, with a warning.
    """
    scratch, width = job.scratch, steps.shape[1]
    for part in scratch.slices(len(steps), width):
        steps[part] = np.nan
    ends, overlap = np.zeros(width, np.int64), 0
    for position, each in placed:
        if not (columns := list(each.columns)):
            continue
        repeated = int(np.clip(ends[columns].max() - position, 0, each.count))
        overlap += repeated
        for part in scratch.slices(each.count - repeated, width):
            scratch.control.report("Reading", (position + part.start) / len(steps))
            start, stop = repeated + part.start, repeated + part.stop
            values = _read(each, slice(start, stop), where)
            steps[position + start : position + stop, columns] = values
        ends[columns] = np.maximum(ends[columns], position + each.count)
    if overlap:
        job.note(
            LoadWarning(f"{counted(overlap, 'sample')} left out, as earlier ones have their times")
        )


def _times(spans: list[_Span], length: int, origin: int, job: Job) -> Array:
    """Returns the timestamp of each of the recording's `length` steps."""
    times = job.scratch.empty(length, np.int64)
    for span, end in zip(spans, [*(each.position for each in spans[1:]), length], strict=True):
        own = times[span.position : end]
        for part in job.scratch.slices(len(own)):
            elapsed = np.rint(np.arange(part.start, part.stop) * 1e6 / span.rate)
            own[part] = elapsed.astype(np.int64) + (origin + span.start)
    return times
