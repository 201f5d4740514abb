"""Arrays of numbers, in memory or from a file."""

from __future__ import annotations

import numpy as np

from dumpydb.errors import DataError
from dumpydb.formats.collection import Collection, Job, choose_channel, place_in_array
from dumpydb.formats.gate import has_channels, is_column, shaped
from dumpydb.formats.values import NUMERIC_KINDS
from dumpydb.model import Array, Ragged


def from_array(array: Array, name: str, job: Job) -> Collection:
    """One series a row; a vector is a recording, and three axes are (series, channel, sample)."""
    if array.dtype.names:
        from dumpydb.formats.readers.typed_tables import from_frame

        return from_frame(array, name, job)
    if array.dtype.kind not in NUMERIC_KINDS:
        raise DataError(f"{name} holds values of type {array.dtype}, not real numbers.")
    if array.ndim == 3:
        axis = 1 + _channel_axis(array.shape[1:])
        array = np.moveaxis(array, axis, 0)[choose_channel(array.shape[axis], job, name)]
    elif job.options.channel is not None:
        choose_channel(1, job, name)
    if array.ndim not in (1, 2):
        raise DataError(f"{name} has shape {array.shape}; series need 1, 2 or 3 dimensions.")
    if array.shape[-1] == 0 and array.shape != (0, 0):
        raise DataError(f"{name} has shape {array.shape}, so it holds no samples.")
    options = job.options
    if array.ndim == 2 and (options.layout == "long" or options.key or options.time):
        return _with_roles(array, name, job)
    if array.ndim == 2 and (options.label or options.value):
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


def from_rows(rows: Ragged | list[Array], name: str, job: Job) -> Collection:
    """Series of unequal shape. One with two axes has channels, as in a 3-D array."""
    if isinstance(rows, list) and has_channels(rows):
        # A short series may have fewer samples than channels, so an axis of one size comes first.
        shapes = [row.shape for row in rows if row.ndim == 2]
        steady = [axis for axis in (0, 1) if len({shape[axis] for shape in shapes}) == 1]
        rows = list(rows)
        for number, row in enumerate(rows):
            if row.ndim == 2:
                axis = steady[0] if len(steady) == 1 else _channel_axis(row.shape)
                channel = choose_channel(row.shape[axis], job, f"{name}, row {number}")
                rows[number] = row.take(channel, axis)
    elif job.options.channel is not None:
        choose_channel(1, job, name)
    return Collection(shaped(rows, name, None).series, place_in_array(name))


def _channel_axis(shape: tuple[int, ...]) -> int:
    """Channels come first in aeon and sktime, and last in tslearn and Keras."""
    return 0 if shape[0] <= shape[1] else 1


def _with_roles(array: Array, name: str, job: Job) -> Collection:
    from dumpydb.formats.readers.typed_tables import from_matrix

    return from_matrix(array, name, job)
