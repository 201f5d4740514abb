"""PhysioNet's WFDB records: a header, and the signal files or segments beside it."""

from __future__ import annotations

import datetime
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from dumpydb.errors import DataError
from dumpydb.formats.collection import Collection, Job, cited
from dumpydb.formats.inputs import Input
from dumpydb.formats.readers.containers import extra_module
from dumpydb.formats.recordings.companions import HEADER_SUFFIX
from dumpydb.formats.recordings.signals import (
    Signal,
    SignalStretch,
    choose_signals,
    microseconds_of,
    recording_of,
)
from dumpydb.model import Array

_ABSENT = "~"  # in place of a segment
_DIFFERENCES = "8"  # a signal format that can only be read from its start


def read_wfdb(source: Input, job: Job) -> Collection:
    wfdb = extra_module("wfdb", "wfdb", source)
    if source.path is None or not source.path.endswith(HEADER_SUFFIX):
        raise DataError(
            f"{source.name} is not a WFDB header beside its signal files. "
            "Name the record's .hea file, uncompressed, or an archive of the whole record."
        )
    folder, name = os.path.split(os.path.abspath(source.path))
    with _plain_path(folder) as folder:
        return _Record(wfdb, folder, source.name).read(name.removesuffix(HEADER_SUFFIX), job)


@contextmanager
def _plain_path(folder: str) -> Iterator[str]:
    """wfdb opens files with fsspec, to which these characters mean a glob or a chain of URLs."""
    if not re.search(r"[*?[]|::", folder):
        yield folder
        return
    with tempfile.TemporaryDirectory(prefix="dumpydb-") as links:
        os.symlink(folder, os.path.join(links, "record"))
        yield os.path.join(links, "record")


class _Record:
    """Segments are joined here, as wfdb fails on some that are absent and recurses without end."""

    def __init__(self, wfdb: Any, folder: str, where: str) -> None:
        self._wfdb, self._folder, self._where = wfdb, folder, where

    def read(self, name: str, job: Job) -> Collection:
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
                stretches.append(self._stretch(each, segments[each], found, start, rate))
                if is_joined and stretches[-1].count != length * per_frame:
                    raise DataError(f"{self._where} and its segment {each} differ in length.")
            else:
                stretches.append(
                    SignalStretch(start, length * per_frame, rate, (), lambda _: np.empty(0))
                )
        day = header.base_date or datetime.date(1970, 1, 1)
        clock = header.base_time or datetime.time()
        origin = microseconds_of(datetime.datetime.combine(day, clock))
        return recording_of(stretches, origin or None, choice, job, self._where)

    def _path(self, name: str) -> str:
        path = os.path.join(self._folder, name)
        if not os.path.isfile(path):
            raise DataError(f"{self._where} needs the file {cited(name)}, which is not beside it.")
        return path

    def _header(self, name: str) -> Any:
        return self._wfdb.rdheader(self._path(name + HEADER_SUFFIX).removesuffix(HEADER_SUFFIX))

    def _segment(self, name: str) -> Any:
        header = self._header(name)
        if hasattr(header, "seg_name"):
            raise DataError(f"{self._where} is damaged: its segment {name} has segments itself.")
        if len(header.file_name or ()) != header.n_sig:
            raise DataError(
                f"{self._where} is damaged or cut short: {name} claims {header.n_sig:,} signals, "
                f"but describes {len(header.file_name or ()):,}."
            )
        return header

    def _stretch(
        self, name: str, header: Any, found: dict[int, int], start: int, rate: float
    ) -> SignalStretch:
        channels = list(found.values())
        per_frame = header.samps_per_frame[channels[0]]
        for channel in channels:
            self._path(header.file_name[channel])

        def frames(first: int, last: int | None) -> Array:
            path = os.path.join(self._folder, name)
            record = self._wfdb.rdrecord(path, first, last, channels, smooth_frames=False)
            return np.stack(record.e_p_signal, axis=1)

        @cache
        def whole() -> Array:
            return frames(0, None)

        def read(part: slice) -> Array:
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
    """The segment's channel for each of those chosen that it has."""
    if layout.sig_len != 0 or segment.sig_name == layout.sig_name:
        return dict(enumerate(positions))
    own, wanted = segment.sig_name or [], [layout.sig_name[at] for at in positions]
    return {column: own.index(name) for column, name in enumerate(wanted) if name in own}
