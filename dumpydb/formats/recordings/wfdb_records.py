"""PhysioNet's WFDB records: a header, and the signal files or segments beside it."""

from __future__ import annotations

import datetime
import os
import re
import tempfile
from functools import cache
from typing import Any

import numpy as np

from dumpydb.common.model import Array
from dumpydb.errors import DataError
from dumpydb.formats.collection import Collection, Job, cited
from dumpydb.formats.inputs import Input
from dumpydb.formats.notes import LoadWarning
from dumpydb.formats.readers.containers import extra_module
from dumpydb.formats.recordings.companions import HEADER_SUFFIX
from dumpydb.formats.recordings.signals import (
    Signal,
    SignalStretch,
    choose_signals,
    local_origin,
    microseconds_of,
    recording_of,
)
from dumpydb.formats.recordings.wfdb_headers import PlainHeader, plain_header

_ABSENT = "~"  # in place of a segment
_DIFFERENCES = "8"  # a signal format that can only be read from its start
_VOLTS = {"V": 0, "mV": -3, "uV": -6, "nV": -9}  # as powers of ten


def read_wfdb(source: Input, job: Job) -> Collection:
    """Reads the WFDB record whose header is `source` as one recording."""
    wfdb = extra_module("wfdb", "wfdb", source)
    if source.path is None or not source.path.endswith(HEADER_SUFFIX):
        raise DataError(
            f"{source.name} is not a WFDB header beside its signal files. "
            "Name the record's .hea file, uncompressed, or an archive of the whole record."
        )
    folder, name = os.path.split(os.path.abspath(source.path))
    with tempfile.TemporaryDirectory(prefix="dumpydb-") as staging:
        record = _Record(wfdb, folder, staging, source.name)
        return record.read(name.removesuffix(HEADER_SUFFIX), job)


class _Record:
    """Reads one WFDB record, and joins its segments.

    They are joined here because wfdb fails on some that are absent, and may recurse without end.
    wfdb sees only `staging`, with respelt headers and links to the signal files. That also hides
    the folder's name, which wfdb could take for a glob or a chain of URLs.
    """

    def __init__(self, wfdb: Any, folder: str, staging: str, where: str) -> None:
        self._wfdb, self._folder, self._staging, self._where = wfdb, folder, staging, where
        self._headers: dict[str, tuple[Any, PlainHeader]] = {}
        self._units: dict[int, str] = {}  # of each chosen channel, in the first segment to have it

    def read(self, name: str, job: Job) -> Collection:
        """Returns the record called `name` as one recording, with gaps for absent segments."""
        if re.search(r"[*?[]|::", name):
            raise DataError(f"{self._where} is not the name of a WFDB record. Rename it.")
        header = self._header(name)
        is_joined = hasattr(header, "seg_name")
        names, lengths = (header.seg_name, header.seg_len) if is_joined else ([name], [0])
        if is_joined and (len(names) != header.n_seg or header.sig_len not in (None, sum(lengths))):
            raise DataError(f"{self._where} is damaged: its segments do not add up to its length.")
        segments = {each: self._segment(each) for each in names if each != _ABSENT}
        layout = next(iter(segments.values()), None)
        if layout is None or not layout.n_sig:
            raise DataError(f"{self._where} holds no signals.")
        pairs = zip(layout.sig_name, layout.samps_per_frame, strict=True)
        signals = [Signal(title or "", header.fs * count) for title, count in pairs]
        choice = choose_signals(signals, job, self._where)
        per_frame = layout.samps_per_frame[choice.positions[0]]
        stretches, frames, rate = [], 0, header.fs * per_frame
        for each, length in zip(names, lengths, strict=True):
            start = round(frames * 1e6 / header.fs)
            frames += length
            if is_joined and not length:
                continue  # the layout, which has no samples
            found = {} if each == _ABSENT else _channels(segments[each], layout, choice.positions)
            if found:
                factors = self._factors(each, found, job)
                stretches.append(self._stretch(each, found, factors, start, rate))
                if is_joined and stretches[-1].count != length * per_frame:
                    raise DataError(f"{self._where} and its segment {each} differ in length.")
            else:
                stretches.append(
                    SignalStretch(start, length * per_frame, rate, (), lambda _: np.empty(0))
                )
        if (unread := self._headers[name][1].unread_start) and job.options.time != ():
            job.note(
                LoadWarning(f"the start {cited(unread)} left out, as it is not HH:MM:SS DD/MM/YYYY")
            )
        day = header.base_date or datetime.date(1970, 1, 1)
        clock = header.base_time or datetime.time()
        origin = microseconds_of(datetime.datetime.combine(day, clock))
        return recording_of(stretches, local_origin(origin or None, job), choice, job, self._where)

    def _path(self, name: str) -> str:
        """Returns the path of a file in the record's folder, and raises if it is missing."""
        path = os.path.join(self._folder, name)
        if not os.path.isfile(path):
            raise DataError(f"{self._where} needs the file {cited(name)}, which is not beside it.")
        return path

    def _header(self, name: str) -> Any:
        """Returns the parsed header of a record or segment, respelled and staged once."""
        if name not in self._headers:
            where = f"{self._where}, segment {name}" if self._headers else self._where
            with open(self._path(name + HEADER_SUFFIX), "rb") as file:
                plain = plain_header(file.read(), where)
            staged = os.path.join(self._staging, name)
            with open(staged + HEADER_SUFFIX, "xb") as file:
                file.write(plain.text)
            self._headers[name] = self._wfdb.rdheader(staged), plain
        return self._headers[name][0]

    def _link(self, name: str) -> None:
        """Links a signal file into the staging folder, unless it is there already."""
        if not os.path.lexists(link := os.path.join(self._staging, name)):
            os.symlink(self._path(name), link)

    def _segment(self, name: str) -> Any:
        """Returns a segment's header, and refuses one that has segments itself or lacks signals."""
        header = self._header(name)
        if hasattr(header, "seg_name"):
            raise DataError(f"{self._where} is damaged: its segment {name} has segments itself.")
        if len(header.file_name or ()) != header.n_sig:
            raise DataError(
                f"{self._where} is damaged or cut short: {name} claims {header.n_sig:,} signals, "
                f"but describes {len(header.file_name or ()):,}."
            )
        return header

    def _factors(self, name: str, found: dict[int, int], job: Job) -> list[float]:
        """Returns the factors that take a segment's channels to their earliest units."""
        (header, plain), factors = self._headers[name], []
        for column, channel in found.items():
            own = plain.units[channel]
            usual = self._units.setdefault(column, own)
            title = cited(header.sig_name[channel] or channel)
            are_volts = own in _VOLTS and usual in _VOLTS
            factors.append(10.0 ** (_VOLTS[own] - _VOLTS[usual]) if are_volts else 1.0)
            if factors[-1] != 1:
                job.note(f"{title} converted from {own} to {usual}")
            elif own.lower() != usual.lower():
                job.note(
                    LoadWarning(
                        f"{title} joins segments in {cited(usual)} and {cited(own)}, unconverted"
                    )
                )
        return factors

    def _stretch(
        self, name: str, found: dict[int, int], factors: list[float], start: int, rate: float
    ) -> SignalStretch:
        """Returns a SignalStretch that reads the `found` channels of one segment, scaled."""
        header, channels = self._header(name), list(found.values())
        per_frame = header.samps_per_frame[channels[0]]
        for channel in channels if header.sig_len else [0, *channels]:  # whose size gives a length
            self._link(header.file_name[channel])

        def frames(first: int, last: int | None) -> Array:
            """Returns the physical values of frames `first` up to `last`, as (steps, channels)."""
            path = os.path.join(self._staging, name)
            record = self._wfdb.rdrecord(path, first, last, channels, smooth_frames=False)
            values = np.stack(record.e_p_signal, axis=1)
            remaining = (header.sig_len - first) * per_frame if header.sig_len else len(values)
            for column, channel in enumerate(channels):
                # Beyond the file's end, wfdb blanks one sample a frame and makes up the others.
                if skew := header.skew[channel]:
                    values[max(remaining - skew * per_frame, 0) :, column] = np.nan
                if factors[column] != 1:
                    values[:, column] *= factors[column]
            return values

        @cache
        def whole() -> Array:
            """Returns all the segment's steps, where it cannot be read in parts."""
            return frames(0, None)

        def read(part: slice) -> Array:
            """Returns `part` of the segment's steps."""
            if not header.sig_len or _DIFFERENCES in header.fmt:
                return whole()[part]
            first, skipped = divmod(part.start, per_frame)
            try:
                values = frames(first, -(-part.stop // per_frame))
            except (ValueError, IndexError):  # NumPy's, on fewer samples than wfdb expected
                raise DataError(
                    f"{self._where} is damaged, or {cited(header.file_name[channels[0]])} is cut "
                    f"short of the {header.sig_len:,} frames that it claims."
                ) from None
            return values[skipped:][: part.stop - part.start]

        count = header.sig_len * per_frame if header.sig_len else len(whole())
        return SignalStretch(start, count, rate, list(found), read)


def _channels(segment: Any, layout: Any, positions: list[int]) -> dict[int, int]:
    """Maps each chosen channel that a segment has to that channel's number in the segment."""
    if layout.sig_len != 0 or segment.sig_name == layout.sig_name:
        return dict(enumerate(positions))
    own, wanted = segment.sig_name or [], [layout.sig_name[at] for at in positions]
    return {column: own.index(name) for column, name in enumerate(wanted) if name in own}
