"""Arrays of numbers, in memory or from a file."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dumpydb.common.model import Array, Ragged, rows_of
from dumpydb.common.wording import counted
from dumpydb.convert.arrays import has_channels, is_column, shaped
from dumpydb.convert.arrow import NUMERIC_KINDS, squared
from dumpydb.errors import DataError
from dumpydb.formats.channel_choice import (
    Choice,
    channel_axis,
    choose_channels,
    expected_count,
    numbered,
)
from dumpydb.formats.collection import Collection, Job, Padding, place_in_array
from dumpydb.formats.scratch import ArraySpool


def from_array(array: Array, name: str, job: Job) -> Collection:
    """Returns the series in a NumPy array, as the options and the table read it.

    By default a vector is a recording, two axes are one series a row, and three are (series,
    channel, sample).
    """
    if array.dtype.names:
        from dumpydb.formats.readers.typed_tables import from_frame

        return from_frame(array, name, job)
    if array.dtype.kind not in NUMERIC_KINDS:
        raise DataError(f"{name} holds values of type {array.dtype}, not real numbers.")
    if array.ndim not in (1, 2, 3):
        raise DataError(f"{name} has shape {array.shape}; series need 1, 2 or 3 dimensions.")
    if (0 in array.shape[1:] and array.shape != (0, 0)) or array.shape == (0,):
        raise DataError(f"{name} has shape {array.shape}, so it holds no samples.")
    options = job.options
    has_roles = options.layout == "long" or options.key or options.time
    has_roles = has_roles or options.label or options.value
    if array.ndim == 3:
        collection = _with_channels(array, channel_axis(array.shape[1:], job), name, job)
        if collection.channels:
            if has_roles:
                raise DataError(
                    f"{name} has channels, and so no columns for key, time, label or value."
                )
            return collection
        assert not isinstance(collection.series, Ragged)
        array = collection.series
    elif options.channel is not None:
        choose_channels(numbered(1), job, name)
    elif job.wants_channels and len(array) and not (has_roles and array.ndim == 2):
        recording = _one_recording(array, name, job)
        if recording is not None:
            return recording
    if array.ndim == 2 and has_roles:
        return _with_roles(array, name, job)
    is_single = not options.layout and is_column(
        array.shape, 1 if job.wants_single_samples else None
    )
    if array.ndim == 1 or is_single or options.layout == "columns":
        array = array.T if array.ndim == 2 else array[np.newaxis]
        job.note("one recording" if len(array) == 1 else "one series a column")
        return Collection(array, place_in_array(name), is_recording=len(array) == 1)
    job.note("one series a row")
    return Collection(array, place_in_array(name))


def _one_recording(array: Array, name: str, job: Job) -> Collection | None:
    """Returns a 1-D or 2-D array as one recording with channels.

    Returns None if the array is rather several series of a single channel.
    """
    count, layout = expected_count(job), job.options.layout
    if array.ndim == 1:
        is_step = job.options.append and len(array) == count
        array = array[:, np.newaxis] if is_step else array[np.newaxis]
        axis = 0
    elif count == 1 and (layout or 1 not in array.shape):
        return None
    else:
        axis = int(layout == "columns") if layout else channel_axis(array.shape, job)
    job.note("one recording")
    return replace(_with_channels(array[np.newaxis], axis, name, job), is_recording=True)


def _with_channels(array: Array, axis: int, name: str, job: Job) -> Collection:
    """Returns the series of a 3-D array, with the channels that are asked for.

    `axis`, 0 or 1, is that of the channels within each series.
    """
    array = array.swapaxes(1, 2) if axis else array
    choice = choose_channels(numbered(array.shape[1]), job, name)
    if axis and choice.names:
        job.note("channels along the last axis")
    return Collection(_chosen(array, choice, job), place_in_array(name), channels=choice.names)


def _chosen(array: Array, choice: Choice, job: Job) -> Array:
    """Returns the chosen channels of a (series, channels, time) array, within the memory limit."""
    if not choice.names or choice.positions == list(range(array.shape[1])) or not len(array):
        return choice.of(array, 1)
    spool, (count, width, length) = ArraySpool(job.scratch), array.shape
    for rows in job.scratch.slices(count, width * length):
        for steps in job.scratch.slices(length, width):  # one slice, unless `rows` is one row
            spool.append(choice.of(array[rows, :, steps], 1).swapaxes(1, 2))
    return spool.finish().reshape(count, length, -1).swapaxes(1, 2)


def from_rows(rows: Ragged | list[Array], name: str, job: Job) -> Collection:
    """Returns a Collection of series that differ in shape. One with two axes has channels."""
    job.refuse_columns(name, "key", "time", "value", "label")
    channels: tuple[str, ...] = ()
    if has_channels(rows):
        rows = rows if isinstance(rows, list) else rows_of(rows)
        rows, channels = _channels_first(rows, name, job)
        series = squared(Ragged.of(rows))
    else:
        if job.options.channel is not None:
            choose_channels(numbered(1), job, name)
        series = shaped(rows, name, None).series
    return Collection(series, place_in_array(name), padding=Padding.NEEDLESS, channels=channels)


def _channels_first(rows: list[Array], name: str, job: Job) -> tuple[list[Array], tuple[str, ...]]:
    """Returns each row as (channels, time) with the chosen channels, and their names."""
    # A short series may have fewer samples than channels, so an axis of one size comes first.
    shapes = [row.shape for row in rows if row.ndim == 2]
    steady = [axis for axis in (0, 1) if len({shape[axis] for shape in shapes}) == 1]
    choices: dict[int, Choice] = {}
    chosen = []
    for number, row in enumerate(rows):
        if row.ndim > 2:
            raise DataError(f"Row {number} of {name} is not a series of numbers.")
        if row.ndim == 1 and job.options.channel is not None:
            chosen.append(row)
            continue
        if row.ndim == 2:
            usual = steady[0] if len(steady) == 1 else None
            is_settled = usual is not None and expected_count(job) in (None, row.shape[usual])
            row = row.T if (usual if is_settled else channel_axis(row.shape, job)) else row
        row = np.atleast_2d(row)
        if len(row) not in choices:
            choice = choose_channels(numbered(len(row)), job, f"{name}, row {number}")
            if any(choice.names != other.names for other in choices.values()):
                raise DataError(
                    f"{name}, row {number} has {counted(len(row), 'channel')}, but the rows before "
                    f"it have {next(iter(choices))}."
                )
            choices[len(row)] = choice
        chosen.append(choices[len(row)].of(row, 0))
    return chosen, next(iter(choices.values())).names if choices else ()


def _with_roles(array: Array, name: str, job: Job) -> Collection:
    """Reads a 2-D array as a table, since options name its key, time, label or value."""
    from dumpydb.formats.readers.typed_tables import from_matrix

    return from_matrix(array, name, job)
