"""Arrays of numbers: in memory, .npy, headerless float32, .fvecs and .fbin with their kin."""

from __future__ import annotations

import math
import struct
from typing import Any

import numpy as np

from dumpydb.errors import DataError
from dumpydb.formats.collection import Collection, Job, choose_channel, place_in_array
from dumpydb.formats.gate import has_channels, is_column, shaped
from dumpydb.formats.inputs import Input
from dumpydb.formats.values import NUMERIC_KINDS
from dumpydb.model import Array, Ragged

VECS_TYPES = {"fvecs": "<f4", "ivecs": "<i4", "bvecs": "u1"}
BIN_TYPES = {"fbin": "<f4", "ibin": "<i4", "u8bin": "u1", "i8bin": "i1"}


def from_array(array: Array, name: str, job: Job) -> Collection:
    """One series a row; a vector is a recording, and three axes are (series, channel, sample)."""
    if array.dtype.names:
        from dumpydb.formats.tables import from_frame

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
    from dumpydb.formats.tables import from_matrix

    return from_matrix(array, name, job)


def _mapped(source: Input, job: Job, dtype: Any, offset: int = 0) -> Array:
    return np.frombuffer(job.scratch.map(source.file), dtype, offset=offset)


def npy_array(source: Input, job: Job) -> Array:
    source.file.seek(0)
    npy = np.lib.format
    is_first_version = npy.read_magic(source.file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, is_fortran, dtype = read_header(source.file)
    if dtype.hasobject:
        raise DataError(
            f"{source.name} holds pickled Python objects, which are never loaded. "
            "Save an array of numbers, padding short rows with NaN."
        )
    offset = source.file.tell()
    source.check_size(offset + math.prod(shape) * dtype.itemsize, f"it claims the shape {shape}")
    return _mapped(source, job, dtype, offset).reshape(shape, order="F" if is_fortran else "C")


def read_npy(source: Input, job: Job) -> Collection:
    return from_array(npy_array(source, job), source.name, job)


def read_vecs(source: Input, job: Job, form: str) -> Collection:
    """Each row is its length, as an int32, and then its values."""
    dtype = np.dtype(VECS_TYPES[form])
    length = int.from_bytes(source.read(0, 4), "little", signed=True)
    if length <= 0:
        raise DataError(f"{source.name} is not {form}: its first row claims length {length}.")
    row_bytes = 4 + length * dtype.itemsize
    count = -(-source.size // row_bytes)
    source.check_size(count * row_bytes, f"it has {count:,} rows of length {length:,}")
    rows = _mapped(source, job, np.uint8).reshape(count, row_bytes)
    for part in job.scratch.slices(count, length):
        if (differs := rows[part, :4].view("<i4")[:, 0] != length).any():
            row = part.start + int(np.argmax(differs))
            raise DataError(f"{source.name}, row {row}: its length is not {length}, as row 0's is.")
    return from_array(rows[:, 4:].view(dtype), source.name, job)


def has_bin_header(source: Input) -> bool:
    count, length = struct.unpack("<II", source.read(0, 8).ljust(8))
    return count * length > 0 and 8 + 4 * count * length == source.size


def read_bin(source: Input, job: Job, form: str) -> Collection:
    """The number of rows and their length, as uint32, and then the values."""
    dtype = np.dtype(BIN_TYPES[form])
    count, length = struct.unpack("<II", source.read(0, 8).ljust(8))
    claim = f"it claims {count:,} rows of length {length:,}"
    source.check_size(8 + count * length * dtype.itemsize, claim)
    return from_array(_mapped(source, job, dtype, 8).reshape(count, length), source.name, job)


def read_float32(source: Input, job: Job) -> Collection:
    length = job.options.fixed_length or job.expected_length
    if not (length or job.options.length or job.options.cut):
        raise DataError(
            f"{source.name} is binary, with no header that tells its shape. If it holds float32 "
            "values, give length = the length of a row, or length = 'any' for one recording."
        )
    if source.size % (4 * (length or 1)):
        raise DataError(
            f"{source.name} has {source.size:,} bytes, which is not a whole number of "
            + (f"rows of {length:,} float32 values." if length else "float32 values.")
        )
    values = _mapped(source, job, "<f4")
    job.note("headerless float32")
    return from_array(values.reshape(-1, length) if length else values, source.name, job)
