"""miniSEED 2 and 3. Samples are counts, as the format has no instrument response."""

from __future__ import annotations

from functools import lru_cache, partial
from typing import Any

import numpy as np

from dumpydb.common.model import Array
from dumpydb.errors import DataError
from dumpydb.formats.collection import Collection, Job
from dumpydb.formats.inputs import Input
from dumpydb.formats.notes import LoadWarning
from dumpydb.formats.readers.containers import extra_module
from dumpydb.formats.recordings.signals import (
    Signal,
    SignalStretch,
    choose_signals,
    is_same_rate,
    recording_of,
)


def read_miniseed(source: Input, job: Job) -> Collection:
    """Reads a miniSEED file as one recording, with a channel for each source."""
    pymseed = extra_module("pymseed", "mseed", source)
    data = job.scratch.map(source.file)  # not its path, as libmseed takes some paths for URLs
    # A list of traces passes over a last record that is cut short.
    whole = sum(record.reclen for record in pymseed.MS3Record.from_buffer(data))
    if whole != source.size:
        raise DataError(f"{source.name} is damaged or cut short at byte {whole:,}.")
    traces = pymseed.MS3TraceList()
    traces.add_buffer(data, record_list=True)
    found = _segments_by_signal(traces)
    signals = list(found)
    choice = choose_signals(signals, job, source.name)
    segments = [
        (column, segment)
        for column, position in enumerate(choice.positions)
        for segment in found[signals[position]]
    ]
    source.check_expansion(4 * sum(segment.samplecnt for _, segment in segments))

    @lru_cache(maxsize=1)
    def samples(number: int) -> Array:
        """Decodes one segment, and refuses it if it fails libmseed's integrity check."""
        pymseed.clear_error_messages()
        values = segments[number][1].create_numpy_array_from_recordlist()
        for message in pymseed.get_error_messages():
            if "integrity" in message:  # to libmseed, a mere warning
                raise ValueError(message.strip())
        return values[:, np.newaxis]

    def read(number: int, part: slice) -> Array:
        return samples(number)[part]

    stretches = [
        SignalStretch(
            (segment.starttime + 500) // 1000,
            segment.samplecnt,
            _rate(segment, signals[choice.positions[column]].name, job),
            [column],
            partial(read, number),
        )
        for number, (column, segment) in enumerate(segments)
    ]
    return recording_of(stretches, 0, choice, job, source.name)


def _rate(segment: Any, name: str, job: Job) -> float:
    """Returns a segment's stated rate or, if its times drift from that, its measured one.

    libmseed joins records that are under half a sample apart, and such slips add up.
    """
    steps, seconds = segment.samplecnt - 1, (segment.endtime - segment.starttime) / 1e9
    if steps < 1 or seconds <= 0 or abs(seconds * segment.samprate - steps) <= 0.5:
        return segment.samprate
    if job.options.time != ():
        job.note(
            LoadWarning(
                f"the clock of {name!r} drifts from its stated {segment.samprate:.7g} Hz, so its "
                "samples are spread evenly between their first and last times"
            )
        )
    return steps / seconds


def _segments_by_signal(traces: Any) -> dict[Signal, list[Any]]:
    """Returns the segments of the traces, grouped by their source and rate.

    A source that changes its rate gives a signal for each. Logs have no rate, and give none.
    """
    found: dict[Signal, list[Any]] = {}
    for trace in traces:
        rates: list[float] = []
        for segment in trace:
            if segment.samprate and segment.samplecnt and segment.sample_size_type[1] != "t":
                rate = next((r for r in rates if is_same_rate(r, segment.samprate)), None)
                if rate is None:
                    rates.append(rate := segment.samprate)
                found.setdefault(Signal(trace.sourceid, rate), []).append(segment)
    return found
