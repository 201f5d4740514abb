"""NI's TDMS files, whose channels come in groups."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dumpydb.common.model import NO_TIME, Array
from dumpydb.convert.arrow import NUMERIC_KINDS
from dumpydb.errors import DataError
from dumpydb.formats.channel_choice import Choice
from dumpydb.formats.collection import Collection, Job, choose, cited
from dumpydb.formats.inputs import Input, claims_reported
from dumpydb.formats.notes import LoadWarning
from dumpydb.formats.readers.containers import extra_module
from dumpydb.formats.recordings.signals import (
    Signal,
    SignalStretch,
    choose_signals,
    recording_of,
)
from dumpydb.formats.recordings.tdms_scales import check_scale_counts, check_scales, unknown_scale
from dumpydb.formats.recordings.tdms_segments import open_tdms
from dumpydb.formats.recordings.tdms_timing import timing_of


@claims_reported()
def read_tdms(source: Input, job: Job) -> Collection:
    """Reads the chosen channels of a TDMS file as one recording."""
    file, segments = open_tdms(extra_module("nptdms", "tdms", source), source)
    with file:
        # npTDMS reads what is left of a file, and does not say where it stopped.
        if file.file_status.incomplete_final_segment or segments.end != source.size:
            raise DataError(f"{source.name} is damaged or cut short in its last segment.")
        check_scale_counts(file, source.name)
        groups = [group for group in file.groups() if _sampled(file, group)]
        if job.options.dataset is not None:
            names = [group.name for group in groups]
            groups = [groups[choose(names, job.options.dataset, "dataset", source.name)]]
        channels = [channel for group in groups for channel in _sampled(file, group)]
        is_shared = len({channel.name for channel in channels}) < len(channels)
        timings = [timing_of(each, segments.statements[each.path]) for each in channels]
        signals = [
            Signal(f"{each.group_name}/{each.name}" if is_shared else each.name, timing.rate)
            for each, timing in zip(channels, timings, strict=True)
        ]
        choice = choose_signals(signals, job, source.name)
        chosen = [channels[position] for position in choice.positions]
        timings = [timings[position] for position in choice.positions]
        for each in chosen:
            check_scales(file, each, source.name)
        source.check_expansion(sum(map(len, chosen)))
        if job.options.time != () and (doubts := [each.doubt for each in timings if each.doubt]):
            job.note(LoadWarning(doubts[0]))
        if timings[0].rate is None:
            return _without_rate(file, chosen, choice, job, source.name)
        origin = min((each.date for each in timings if each.date is not None), default=None)
        stretches = [
            SignalStretch(
                timing.offset + (0 if timing.date is None else timing.date - (origin or 0)),
                len(channel),
                timing.rate or 1,
                [column],
                partial(_read, channel),
            )
            for column, (channel, timing) in enumerate(zip(chosen, timings, strict=True))
        ]
        return recording_of(stretches, origin, choice, job, source.name)


def _sampled(file: Any, group: Any) -> list[Any]:
    """Returns the channels of a group that hold numeric samples.

    Raw DAQmx data counts too if npTDMS dropped its scales, which gives it NumPy's kind V.
    """
    channels = _of_kind(group, NUMERIC_KINDS + "V")
    return [each for each in channels if each.dtype.kind != "V" or unknown_scale(file, each)]


def _of_kind(group: Any, kinds: str) -> list[Any]:
    """Returns a group's channels that are not empty, and whose NumPy kind is among `kinds`."""
    return [each for each in group.channels() if len(each) and each.dtype.kind in kinds]


def _read(channel: Any, part: slice) -> Array:
    """Returns `part` of a channel's samples, as a column."""
    return channel.read_data(part.start, part.stop - part.start)[:, np.newaxis]


def _without_rate(file: Any, chosen: list[Any], choice: Choice, job: Job, where: str) -> Collection:
    """Returns channels that have no rate as one recording, in which they start together.

    Its timestamps come from their group's channel of timestamps, if there is one.
    """
    stretches = [
        SignalStretch(0, len(channel), 1, [column], partial(_read, channel))
        for column, channel in enumerate(chosen)
    ]
    untimed = replace(job, options=replace(job.options, time=()), notes=[])
    collection = recording_of(stretches, 0, choice, untimed, where)
    job.note("one recording")
    length, groups = int(collection.lengths[0]), {channel.group_name for channel in chosen}
    clocks = [clock for group in groups for clock in _of_kind(file[group], "M")]
    if job.options.time == () or not clocks:
        return collection
    if len(groups) > 1:
        raise DataError(
            f"The groups of {where} have timestamps of their own. Choose one with the option "
            f"dataset, as in dataset = {chosen[0].group_name!r}, or give time = 'none'."
        )
    times, last = job.scratch.empty(length, np.int64), NO_TIME + 1
    for part in job.scratch.slices(length):
        moments = _read(clocks[0], part)[:, 0].astype("M8[us]").view(np.int64)
        if len(moments) < len(times[part]) or moments[0] < last or (np.diff(moments) < 0).any():
            raise DataError(
                f"{where}: the times in {cited(clocks[0].name)} go back, or end before the "
                "samples do. Give time = 'none' to load the samples without them."
            )
        times[part], last = moments, moments[-1]
    job.note(f"time from {cited(clocks[0].name)}")
    return replace(collection, times=times)
