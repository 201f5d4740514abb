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
    """A timing property as one segment states it. npTDMS keeps only the last value."""

    position: int  # the channel's samples in the segments before
    name: str
    value: Any


@dataclass
class Segments:
    """Where a TDMS file's segments end, and the timing that they state for each channel."""

    end: int = 0  # of the last one that was read
    statements: dict[str, list[StatedTiming]] = field(default_factory=lambda: defaultdict(list))


def open_tdms(nptdms: Any, source: Input) -> tuple[Any, Segments]:
    """Opens a TDMS file with npTDMS, and returns it with what its segments stated."""
    segments, read_file = Segments(), internal(nptdms.TdmsFile, "_read_file", _LIBRARY)

    def read_watched(file: Any, reader: Any, *arguments: Any, **options: Any) -> None:
        """Runs npTDMS's reading of the metadata, with `_watch` on its reader."""
        _watch(reader, segments)
        try:
            read_file(file, reader, *arguments, **options)
        finally:
            del reader._read_segment_metadata  # or a cycle would keep all the metadata alive

    watched = type("WatchedFile", (nptdms.TdmsFile,), {"_read_file": read_watched})
    source.file.seek(0)
    return watched(source.file, read_metadata_only=True, keep_open=True), segments


def _watch(reader: Any, segments: Segments) -> None:
    """Patches npTDMS's reader to record each segment's end and timing properties in `segments`."""
    read_segment = internal(reader, "_read_segment_metadata", _LIBRARY)
    objects = internal(reader, "object_metadata", _LIBRARY)

    def read(*arguments: Any, **options: Any) -> Any:
        """Reads a segment's metadata as npTDMS does, and records its end and timing."""
        segment, properties = found = read_segment(*arguments, **options)
        segments.end = internal(segment, "next_segment_pos", _LIBRARY)
        for path, pairs in properties.items() if properties else ():
            position = internal(objects[path], "num_values", _LIBRARY) if path in objects else 0
            segments.statements[path] += [
                StatedTiming(position, name, value) for name, value in pairs if name in _TIMING
            ]
        return found

    reader._read_segment_metadata = read
