"""EDF and BDF, with or without the annotations and pauses of EDF+."""

from __future__ import annotations

import contextlib
import datetime
import io
import re
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from dumpydb.common.model import Array
from dumpydb.errors import DataError
from dumpydb.formats.collection import Collection, Job, cited
from dumpydb.formats.inputs import Input
from dumpydb.formats.notes import LoadWarning
from dumpydb.formats.readers.containers import extra_module
from dumpydb.formats.recordings.signals import (
    Signal,
    SignalStretch,
    choose_signals,
    local_origin,
    microseconds_of,
    recording_of,
)

# Fields of the header, as (start, size).
_DATE, _CLOCK, _HEADER_BYTES = (168, 8), (176, 8), (184, 8)
_RECORD_COUNT, _SIGNAL_COUNT = (236, 8), (252, 4)
_BEFORE_SAMPLE_COUNTS = 216  # bytes of each signal's fields
_EPOCH = datetime.date(1970, 1, 1)


class _Records:
    """Reads the data records of an EDF or BDF file, a few at a time.

    edfio would read BDF whole, so it is handed the header with only those records.
    """

    def __init__(self, source: Input) -> None:
        edfio, is_bdf = extra_module("edfio", "edf", source), source.read(0, 1) == b"\xff"
        self._source, self._parse = source, edfio.read_bdf if is_bdf else edfio.read_edf
        self._header = source.read(0, max(int(source.read(*_HEADER_BYTES)), 0))
        signals = int(source.read(*_SIGNAL_COUNT))
        if signals < 1 or len(self._header) != 256 * (signals + 1):
            raise DataError(f"{source.name} is damaged or cut short within its header.")
        labels = np.frombuffer(self._header, "S16", signals, 256)
        at = 256 + _BEFORE_SAMPLE_COUNTS * signals
        counts = [int(text) for text in np.frombuffer(self._header, "S8", signals, at).tolist()]
        if min(counts) < 0 or not any(counts):
            raise DataError(f"{source.name} is damaged: its data records have no size.")
        self.samples, width = sum(counts), 3 if is_bdf else 2
        self._size = self.samples * width
        # edfio keeps to itself the annotations that time the records.
        clocks = np.flatnonzero(np.char.endswith(np.char.strip(labels), b"DF Annotations"))
        self.has_clock = len(clocks) > 0
        edges = np.cumsum([0, *counts]) * width
        self._clock = slice(*edges[clocks[0] :][:2]) if self.has_clock else slice(0)
        self.count = int(source.read(*_RECORD_COUNT))
        if self.count <= 0:  # the recorder never went back to fill it in
            self.count = (source.size - len(self._header)) // self._size
        elif self.count != (source.size - len(self._header)) // self._size:
            needed = len(self._header) + self.count * self._size
            source.check_size(needed, f"it claims {self.count:,} data records")
        if not self.count:
            raise DataError(f"{source.name} holds no samples.")

    def _bytes(self, start: int, stop: int) -> bytes:
        """Returns the bytes of data records `start` up to `stop`."""
        offset = len(self._header) + start * self._size
        return self._source.read(offset, (stop - start) * self._size)

    def read(self, start: int, stop: int) -> Any:
        """Returns data records `start` up to `stop`, parsed by edfio as if they were a file."""
        at, size = _RECORD_COUNT  # edfio warns unless it counts what it is handed
        header = self._header[:at] + b"%-8d" % (stop - start) + self._header[at + size :]
        return self._parse(io.BytesIO(header + self._bytes(start, stop)), header_encoding="latin-1")

    def onsets(self, start: int, stop: int) -> Array:
        """Returns the seconds from the header's start time to each of these records."""
        records = np.frombuffer(self._bytes(start, stop), np.uint8).reshape(stop - start, -1)
        notes = np.ascontiguousarray(records[:, self._clock])
        texts = notes.view(f"S{notes.shape[1]}")[:, 0]
        return np.char.partition(texts, b"\x14")[:, 0].astype(np.float64)


def read_edf(source: Input, job: Job) -> Collection:
    """Reads an EDF or BDF file as one recording, in which pauses are gaps."""
    records = _Records(source)
    first = records.read(0, 1)
    signals = [Signal(each.label, each.sampling_frequency) for each in first.signals]
    choice = choose_signals(signals, job, source.name)
    chosen = [first.signals[position] for position in choice.positions]
    for each in chosen:  # edfio would give the digital values instead
        if each.digital_min == each.digital_max or each.physical_min == each.physical_max:
            raise DataError(
                f"{source.name}: {cited(each.label)} has an empty range, and so no physical "
                "values. Leave it out with the option channels."
            )
    rate, per_record = chosen[0].sampling_frequency, chosen[0].samples_per_data_record

    def read(first_record: int, part: slice) -> Array:
        """Returns `part` of the chosen channels' steps, counted from `first_record`."""
        start, skipped = divmod(part.start, per_record)
        blocks = []
        for some in job.scratch.slices(-(-part.stop // per_record) - start, records.samples):
            at = first_record + start
            found = records.read(at + some.start, at + some.stop).signals
            blocks.append(np.stack([found[each].data for each in choice.positions], axis=1))
        return np.concatenate(blocks)[skipped:][: part.stop - part.start]

    onsets, edges = np.zeros(1), [0, records.count]
    if first.reserved.startswith(("EDF+D", "BDF+D")):
        onsets = _onsets(records, job, source.name)
        is_pause = np.abs(np.diff(onsets) - first.data_record_duration) > 1e-6
        edges[1:1] = (np.flatnonzero(is_pause) + 1).tolist()
    columns = range(len(chosen))
    stretches = [
        SignalStretch(
            round(onsets[start] * 1e6),
            (stop - start) * per_record,
            rate,
            columns,
            partial(read, start),
        )
        for start, stop in pairwise(edges)
    ]
    origin = None if job.options.time == () else _origin(first, records, source, job)
    return recording_of(stretches, local_origin(origin, job), choice, job, source.name)


def _onsets(records: _Records, job: Job, where: str) -> Array:
    """Returns the seconds from the first data record to each."""
    if not records.has_clock:
        raise DataError(f"{where} has pauses, but not the annotations that time them.")
    slices = job.scratch.slices(records.count, records.samples)
    onsets = np.concatenate([records.onsets(some.start, some.stop) for some in slices])
    return onsets - onsets[0]


def _origin(edf: Any, records: _Records, source: Input, job: Job) -> int | None:
    """Returns the recording's start in microseconds since 1970, or None if that would be 0.

    edfio's own start time refuses the clock times 24.00.00 and 23.59.60.
    """
    clock, seconds = source.read(*_CLOCK), records.onsets(0, 1)[0] if records.has_clock else 0
    found = _three_numbers(clock)
    if found and found <= (24, 0, 0) and found[1] < 60 and found[2] <= 60:
        seconds += found[0] * 3600 + found[1] * 60 + found[2]
    else:
        text = cited(clock.decode("latin-1").strip())
        job.note(
            LoadWarning(f"times count from midnight, as the start {text} is not a time of day")
        )
    return microseconds_of(_day(edf, source)) + round(seconds * 1e6) or None


def _day(edf: Any, source: Input) -> datetime.date:
    """Returns the recording's date, from the field of EDF+ or else the older one, or 1970-01-01.

    edfio would warn where the two differ.
    """
    try:
        return edf.recording.startdate
    except extra_module("edfio", "edf", source).AnonymizedDateError:
        return _EPOCH  # an anonymous file keeps only its time of day
    except ValueError:
        with contextlib.suppress(ValueError):
            day, month, year = _three_numbers(source.read(*_DATE))
            return datetime.date(year + (1900 if year >= 85 else 2000), month, day)
    return _EPOCH


def _three_numbers(field: bytes) -> tuple[int, ...]:
    """Parses a header field such as b"14.30.00" into three numbers, or () if it is not so."""
    found = re.fullmatch(rb" *(\d\d?) ?\D ?(\d\d?) ?\D ?(\d\d?)[ \0]*", field)
    return tuple(map(int, found.groups())) if found else ()
