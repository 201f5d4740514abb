"""Numbers with little or no header: float32, .fvecs and .fbin with their kin."""

from __future__ import annotations

import struct

import numpy as np

from dumpydb.errors import DataError
from dumpydb.formats.collection import Collection, Job
from dumpydb.formats.inputs import Input
from dumpydb.formats.readers.arrays import from_array
from dumpydb.formats.readers.npy import mapped_array

VECS_TYPES = {"fvecs": "<f4", "ivecs": "<i4", "bvecs": "u1"}
BIN_TYPES = {"fbin": "<f4", "ibin": "<i4", "u8bin": "u1", "i8bin": "i1"}


def read_vecs(source: Input, job: Job, form: str) -> Collection:
    """Each row is its length, as an int32, and then its values."""
    dtype = np.dtype(VECS_TYPES[form])
    length = int.from_bytes(source.read(0, 4), "little", signed=True)
    if length <= 0:
        raise DataError(f"{source.name} is not {form}: its first row claims length {length}.")
    row_bytes = 4 + length * dtype.itemsize
    count = -(-source.size // row_bytes)
    source.check_size(count * row_bytes, f"it has {count:,} rows of length {length:,}")
    rows = mapped_array(source, job, np.uint8).reshape(count, row_bytes)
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
    return from_array(mapped_array(source, job, dtype, 8).reshape(count, length), source.name, job)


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
    values = mapped_array(source, job, "<f4")
    job.note("headerless float32")
    return from_array(values.reshape(-1, length) if length else values, source.name, job)
