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

_SAMPLED = 4096  # values from each of a few places in a file
_NAN, _INFINITY = 0x7FC00000, 0x7F800000


def read_vecs(source: Input, job: Job, form: str) -> Collection:
    """Reads .fvecs, .ivecs or .bvecs: each row is its length, as an int32, and its values."""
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
    """Whether the first 8 bytes are a row count and a length that fit an .fbin of this size."""
    count, length = struct.unpack("<II", source.read(0, 8).ljust(8))
    return count * length > 0 and 8 + 4 * count * length == source.size


def read_bin(source: Input, job: Job, form: str) -> Collection:
    """Reads .fbin or its kin: the number of rows and their length, as uint32, then the values."""
    dtype = np.dtype(BIN_TYPES[form])
    count, length = struct.unpack("<II", source.read(0, 8).ljust(8))
    claim = f"it claims {count:,} rows of length {length:,}"
    source.check_size(8 + count * length * dtype.itemsize, claim)
    return from_array(mapped_array(source, job, dtype, 8).reshape(count, length), source.name, job)


def _is_nonsense(source: Input) -> bool:
    """Whether the file's bytes make no sense as float32, judged by some samples' exponents.

    That is so for integers, float64, big-endian numbers and compressed data.
    """
    count = source.size // 4
    starts = range(0, count, max(_SAMPLED, count // 8))
    sample = b"".join(source.read(4 * at, 4 * min(_SAMPLED, count - at)) for at in starts)
    sizes = np.frombuffer(sample, "<u4") & 0x7FFFFFFF
    sizes = sizes[(sizes != 0) & (sizes != _NAN) & (sizes != _INFINITY)]
    kinds, counts = np.unique(sizes, return_counts=True)
    if len(kinds) > 1 and counts.max() > 1:  # the commonest may be a mark such as 9.97e36
        sizes = sizes[sizes != kinds[counts.argmax()]]
    if len(sizes) < 4:
        return False
    exponents = (sizes >> 23).astype(np.int64) - 127
    are_integers = (np.abs(exponents) >= 127).mean() > 0.25  # denormal, or NaN with a payload
    leaps = (np.abs(np.diff(exponents)) > 50).mean() > 0.25
    spans_everything = min((exponents > 80).mean(), (exponents < -80).mean()) > 0.05
    return bool(are_integers or leaps or spans_everything)


def read_float32(source: Input, job: Job) -> Collection:
    """Reads a file of bare float32 values, in rows of the length that is known or given."""
    if job.options.format is None and _is_nonsense(source):
        raise DataError(
            f"{source.name} is binary, in no known format, and its bytes make no sense as float32 "
            "values. Save the numbers as .npy, or put a WFDB record's .hea file beside it. If they "
            "are float32 all the same, give format = 'float32' with length = 'any' or a row's."
        )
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
