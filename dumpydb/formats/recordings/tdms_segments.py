"""Opens a TDMS file, and notes what npTDMS passes over as it reads the segments."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dumpydb.formats.inputs import Input
from dumpydb.formats.recordings.versions import internal

_LIBRARY = "npTDMS"
_TIMING = frozenset(["wf_start_time", "wf_start_offset", "wf_increment"])


class StatedTiming(NamedTuple):
    """A property of timing, of which npTDMS keeps only the last value."""

    position: int  # the channel's samples in the segments before
    name: str
    value: Any


@dataclass
class Segments:
    end: int = 0  # of the last one that was read
    statements: dict[str, list[StatedTiming]] = field(default_factory=lambda: defaultdict(list))


def open_tdms(nptdms: Any, source: Input) -> tuple[Any, Segments]:
    segments, read_file = Segments(), internal(nptdms.TdmsFile, "_read_file", _LIBRARY)

    def read_watched(file: Any, reader: Any, *arguments: Any, **options: Any) -> None:
        _watch(reader, segments)
        try:
            read_file(file, reader, *arguments, **options)
        finally:
            del reader._read_segment_metadata  # or a cycle would keep all the metadata alive

    watched = type("WatchedFile", (nptdms.TdmsFile,), {"_read_file": read_watched})
    source.file.seek(0)
    return watched(source.file, read_metadata_only=True, keep_open=True), segments


def _watch(reader: Any, segments: Segments) -> None:
    read_segment = internal(reader, "_read_segment_metadata", _LIBRARY)
    objects = internal(reader, "object_metadata", _LIBRARY)

    def read(*arguments: Any, **options: Any) -> Any:
        segment, properties = found = read_segment(*arguments, **options)
        segments.end = internal(segment, "next_segment_pos", _LIBRARY)
        for path, pairs in properties.items() if properties else ():
            position = internal(objects[path], "num_values", _LIBRARY) if path in objects else 0
            segments.statements[path] += [
                StatedTiming(position, name, value) for name, value in pairs if name in _TIMING
            ]
        return found

    reader._read_segment_metadata = read
