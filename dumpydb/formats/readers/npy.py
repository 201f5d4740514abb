"""NumPy's .npy files, which are mapped rather than read."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dumpydb.common.model import Array
from dumpydb.errors import DataError
from dumpydb.formats.collection import Collection, Job
from dumpydb.formats.inputs import Input
from dumpydb.formats.readers.arrays import from_array


def mapped_array(source: Input, job: Job, dtype: Any, offset: int = 0) -> Array:
    """Returns the file's bytes from `offset` on as a 1-D array of `dtype`, mapped in place."""
    return np.frombuffer(job.scratch.map(source.file), dtype, offset=offset)


def npy_array(source: Input, job: Job) -> Array:
    """Returns the array of a .npy file, mapped. Refuses pickled objects and a wrong size."""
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
    return mapped_array(source, job, dtype, offset).reshape(shape, order="F" if is_fortran else "C")


def read_npy(source: Input, job: Job) -> Collection:
    """Reads a .npy file, and returns its series."""
    return from_array(npy_array(source, job), source.name, job)
