"""Turns data in memory that names its channels into frames, for the loader to match by name."""

from __future__ import annotations

import datetime
from dataclasses import replace
from typing import Any

import numpy as np

from dumpydb.common.model import Schema
from dumpydb.convert.arrays import is_sequence
from dumpydb.convert.named_channels import NamedColumns, is_read_by_name, named_channels
from dumpydb.formats.file_options import Options
from dumpydb.formats.row_batches import StoredRows

_MOMENTS = datetime.date, np.datetime64


def with_channels_by_name(
    data: Any, options: Options, target: Schema | None, stored: StoredRows | None
) -> tuple[Any, Options]:
    """Returns `data` as frames if it names its channels, and the options to read it by.

    Times in an index or a coordinate are loaded only into a table that has timestamps.
    """
    channels = target.series.channels if target else ()
    if not (channels or options.channels or options.channel is not None):
        return data, options
    listed = options.channels if isinstance(options.channels, tuple) else (options.channel,)
    names = [each for each in listed if isinstance(each, str) and not each.isdecimal()]
    if options.channel is not None and not names:
        return data, options
    channels = tuple(dict.fromkeys([*channels, *names]))
    if is_read_by_name(data, channels) or (found := named_channels(data, channels)) is None:
        return data, options
    with_times = stored is not None and stored.has_times and options.time is None

    def loadable(frame: NamedColumns) -> NamedColumns:
        """Returns the frame with a time column added or removed, as the table needs."""
        if options.append and stored is not None and stored.live_rows and not stored.has_times:
            return _without_times(frame)
        if not with_times or frame.times is None or "time" in map(str.lower, frame.titles):
            return frame
        return NamedColumns(["time", *frame.titles], [frame.times, *frame.values])

    frames = list(map(loadable, found)) if isinstance(found, list) else loadable(found)
    return frames, replace(options, layout=None)  # the names have settled the axes


def _without_times(frame: NamedColumns) -> NamedColumns:
    """Returns the frame without its columns of timestamps."""
    kept = [
        at
        for at, values in enumerate(frame.values)
        if not (is_sequence(values) and len(values) and isinstance(next(iter(values)), _MOMENTS))
    ]
    return NamedColumns([frame.titles[at] for at in kept], [frame.values[at] for at in kept])
