"""EDF and BDF, with or without the annotations and pauses of EDF+."""

from __future__ import annotations

import contextlib
import datetime
import io
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from dumpydb.errors import DataError
from dumpydb.formats.collection import Collection, Job, cited
from dumpydb.formats.inputs import Input
from dumpydb.formats.readers.containers import extra_module
from dumpydb.formats.recordings.signals import (
    Signal,
    SignalStretch,
    choose_signals,
    microseconds_of,
    recording_of,
)
from dumpydb.model import Array

# Two fields of the header, as (start, size). edfio overwrites the second with what it finds.
_HEADER_BYTES, _RECORD_COUNT = (184, 8), (236, 8)


class _Records:
    """edfio would read BDF whole, so it is handed the header with a few data records at a time."""

    def __init__(self, source: Input) -> None:
        edfio, is_bdf = extra_module("edfio", "edf", source), source.read(0, 1) == b"\xff"
        self._source, self._parse = source, edfio.read_bdf if is_bdf else edfio.read_edf
        self._header = source.read(0, max(int(source.read(*_HEADER_BYTES)), 0))
        every = self._parsed(b"")._signals  # the public list leaves out the annotations
        if len(self._header) != 256 * (len(every) + 1):
            raise DataError(f"{source.name} is damaged or cut short within its header.")
        self.samples = sum(signal.samples_per_data_record for signal in every)
        self._size = self.samples * (3 if is_bdf else 2)
        self.count = int(source.read(*_RECORD_COUNT))
        if self.count <= 0:  # the recorder never went back to fill it in
            self.count = (source.size - len(self._header)) // self._size
        elif self.count != (source.size - len(self._header)) // self._size:
            needed = len(self._header) + self.count * self._size
            source.check_size(needed, f"it claims {self.count:,} data records")
        if not self.count:
            raise DataError(f"{source.name} holds no samples.")

    def _parsed(self, records: bytes) -> Any:
        return self._parse(io.BytesIO(self._header + records), header_encoding="latin-1")

    def read(self, start: int, stop: int) -> Any:
        offset = len(self._header) + start * self._size
        return self._parsed(self._source.read(offset, (stop - start) * self._size))


def read_edf(source: Input, job: Job) -> Collection:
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
    return recording_of(stretches, _origin(first), choice, job, source.name)


def _onsets(records: _Records, job: Job, where: str) -> Array:
    """Seconds from the first data record to each, which edfio has but does not show."""
    parts = []
    for some in job.scratch.slices(records.count, records.samples):
        every = records.read(some.start, some.stop)._signals
        clock = next((each for each in every if each.label.endswith("DF Annotations")), None)
        if clock is None:
            raise DataError(f"{where} has pauses, but not the annotations that time them.")
        raw = clock.digital.tobytes()
        texts = np.frombuffer(raw, f"S{len(raw) // (some.stop - some.start)}")
        parts.append(np.char.partition(texts, b"\x14")[:, 0].astype(np.float64))
    return np.concatenate(parts) - parts[0][0]


def _origin(edf: Any) -> int | None:
    """An anonymous file keeps its time of day, but has no date."""
    day, clock = datetime.date(1970, 1, 1), edf.starttime
    with contextlib.suppress(ValueError):
        day = edf.startdate
    return microseconds_of(datetime.datetime.combine(day, clock)) or None
