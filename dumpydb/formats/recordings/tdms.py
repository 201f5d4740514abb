"""NI's TDMS files, whose channels come in groups."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dumpydb.errors import DataError
from dumpydb.formats.channel_choice import Choice
from dumpydb.formats.collection import Collection, Job, choose, cited
from dumpydb.formats.inputs import Input, claims_reported
from dumpydb.formats.readers.containers import extra_module
from dumpydb.formats.recordings.signals import (
    Signal,
    SignalStretch,
    choose_signals,
    microseconds_of,
    recording_of,
)
from dumpydb.formats.values import NUMERIC_KINDS
from dumpydb.model import NO_TIME, Array

_NO_DATE = microseconds_of("1905-01-01")  # LabVIEW counts relative times from 1904
_SCALE, _MOST_SCALES = re.compile(r"NI_Scale\[(\d+)\]"), 1000


@claims_reported()
def read_tdms(source: Input, job: Job) -> Collection:
    nptdms = extra_module("nptdms", "tdms", source)
    source.file.seek(0)
    with nptdms.TdmsFile.open(source.file) as file:
        # npTDMS reads what is left of a file, and does not say where it stopped.
        ends = [segment.next_segment_pos for segment in file._reader._segments[-1:]]
        if file.file_status.incomplete_final_segment or ends != [source.size]:
            raise DataError(f"{source.name} is damaged or cut short in its last segment.")
        _check_scales(file, source.name)
        groups = [group for group in file.groups() if _of_kind(group, NUMERIC_KINDS)]
        if job.options.dataset is not None:
            names = [group.name for group in groups]
            groups = [groups[choose(names, job.options.dataset, "dataset", source.name)]]
        channels = [channel for group in groups for channel in _of_kind(group, NUMERIC_KINDS)]
        is_shared = len({channel.name for channel in channels}) < len(channels)
        signals = [
            Signal(f"{each.group_name}/{each.name}" if is_shared else each.name, _rate(each))
            for each in channels
        ]
        choice = choose_signals(signals, job, source.name)
        chosen = [channels[position] for position in choice.positions]
        source.check_expansion(sum(map(len, chosen)))
        if _rate(chosen[0]) is None:
            return _without_rate(file, chosen, choice, job, source.name)
        dates = list(map(_date, chosen))
        origin = min((date for date in dates if date is not None), default=None)
        stretches = [
            SignalStretch(
                _offset(channel) + (0 if date is None or origin is None else date - origin),
                len(channel),
                _rate(channel) or 1,
                [column],
                partial(_read, channel),
            )
            for column, (channel, date) in enumerate(zip(chosen, dates, strict=True))
        ]
        return recording_of(stretches, origin, choice, job, source.name)


def _check_scales(file: Any, where: str) -> None:
    """npTDMS makes an object for each scale that is claimed, though there be billions."""
    channels = [channel for group in file.groups() for channel in group.channels()]
    for each in file, *file.groups(), *channels:
        properties = each.properties
        numbers = [found[1] for name in properties if (found := _SCALE.match(name))]
        if max(map(int, [*numbers, properties.get("NI_Number_Of_Scales", 0)])) > _MOST_SCALES:
            raise DataError(f"{where} is damaged: it claims over {_MOST_SCALES:,} scales.")


def _of_kind(group: Any, kinds: str) -> list[Any]:
    return [each for each in group.channels() if len(each) and each.dtype.kind in kinds]


def _read(channel: Any, part: slice) -> Array:
    return channel.read_data(part.start, part.stop - part.start)[:, np.newaxis]


def _rate(channel: Any) -> float | None:
    step = float(channel.properties.get("wf_increment", 0))
    return 1 / step if 0 < step < math.inf else None


def _offset(channel: Any) -> int:
    return round(float(channel.properties.get("wf_start_offset", 0)) * 1e6)


def _date(channel: Any) -> int | None:
    start = channel.properties.get("wf_start_time")
    is_date = isinstance(start, np.datetime64) and microseconds_of(start) > _NO_DATE
    return microseconds_of(start) if is_date else None


def _without_rate(file: Any, chosen: list[Any], choice: Choice, job: Job, where: str) -> Collection:
    """Such channels start together. Their group may have a channel of timestamps."""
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
