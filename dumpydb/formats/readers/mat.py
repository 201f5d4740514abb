"""MATLAB files."""

from __future__ import annotations

import math
import os
import time

from dumpydb.common.model import Array
from dumpydb.errors import DataError, OperationalError
from dumpydb.formats.collection import Collection, Job, cited
from dumpydb.formats.inputs import Input
from dumpydb.formats.readers.child_process import CRASHES, start_child
from dumpydb.formats.readers.containers import chosen_array, extra_module
from dumpydb.formats.readers.hdf5 import matlab_vector, read_hdf5
from dumpydb.formats.readers.npy import npy_array

_DAMAGED = 3  # the exit status with which the child blames the file
_MAT_TO_NPY = f"""
import errno, sys
name, sys.path[:] = sys.argv[1], sys.argv[2:]
import numpy as np, scipy.io
try:
    sys.stdin.buffer.seek(0)
    array = scipy.io.loadmat(sys.stdin.buffer, variable_names=[name])[name]
    if array.dtype == object:  # a cell array of series, which NaN pads
        cells = [np.ravel(cell) for cell in array.flat]
        array = np.full((len(cells), max(map(len, cells))), np.nan)
        for row, cell in zip(array, cells):
            row[: len(cell)] = cell
    if not isinstance(array, np.ndarray) or array.dtype.hasobject:
        sys.exit({_DAMAGED})
except (ImportError, MemoryError):
    raise
except Exception as error:
    sys.exit({_DAMAGED} if getattr(error, "errno", None) in (None, errno.EINVAL) else 1)
np.save(sys.stdout.buffer, array, allow_pickle=False)
"""


def read_mat(source: Input, job: Job) -> Collection:
    """Reads the variable of a MATLAB file that the options pick, and returns its series."""
    if source.read(0, 10) == b"MATLAB 7.3":
        return read_hdf5(source, job)
    matlab = extra_module("scipy.io", "mat", source)
    source.file.seek(0)
    shapes = {name: shape for name, shape, _ in matlab.whosmat(source.file)}

    def read(name: str) -> Array:
        """Returns one variable as an array."""
        source.check_expansion(math.prod(shapes[name]) * 8)
        return matlab_vector(npy_array(_converted_variable(source, name, job), job))

    arrays = [name for name, shape in shapes.items() if math.prod(shape) > 1]
    return chosen_array(arrays, read, source, job)


def _converted_variable(source: Input, name: str, job: Job) -> Input:
    """Has a child process convert a .mat variable to .npy, and returns that file.

    SciPy crashes the interpreter on some damaged .mat files.
    """
    file = job.scratch.file()
    with start_child(_MAT_TO_NPY, name, source.file, file, source.name) as child:
        try:
            while child.poll() is None:
                job.scratch.control.poll()
                source.check_expansion(os.fstat(file.fileno()).st_size)
                time.sleep(0.01)
        finally:
            child.kill()
    if child.returncode == _DAMAGED or -child.returncode in CRASHES:
        raise DataError(
            f"{source.name}: {cited(name)} is damaged, or is not a full matrix or cells of vectors."
        )
    if child.returncode:
        raise OperationalError(
            f"The process that reads {source.name} ended with status {child.returncode}. "
            "The system may be short of memory, temporary space or file descriptors."
        )
    return Input(source.name, "npy", file)
