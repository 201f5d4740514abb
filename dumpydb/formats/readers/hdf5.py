"""HDF5 files, among them MATLAB's from version 7.3 on."""

from __future__ import annotations

import math
from typing import Any

from dumpydb.common.model import Array
from dumpydb.convert.arrow import NUMERIC_KINDS
from dumpydb.errors import DataError
from dumpydb.formats.collection import Collection, Job, cited
from dumpydb.formats.inputs import Input
from dumpydb.formats.readers.containers import chosen_array, extra_module
from dumpydb.formats.scratch import ArraySpool

_NETCDF_ATTRIBUTES = b"_NCProperties", b"_Netcdf4Dimid", b"_nc3_strict"


def is_netcdf(source: Input) -> bool:
    """Whether an HDF5 file is NetCDF-4, told without a library that damage could crash."""
    head = source.read(0, 2**20)
    return any(name in head for name in _NETCDF_ATTRIBUTES)


def read_hdf5(source: Input, job: Job) -> Collection:
    """Reads the dataset of an HDF5 file that the options pick, and returns its series."""
    h5py = extra_module("h5py", "hdf5", source)
    is_matlab = source.read(0, 6) == b"MATLAB"

    def read(name: str) -> Array:
        """Returns one dataset as an array, read in chunks."""
        dataset = datasets[name]
        if dataset.external or dataset.is_virtual:
            raise DataError(f"{source.name}: {cited(name)} points into other files; load those.")
        source.check_expansion(math.prod(dataset.shape) * dataset.dtype.itemsize)
        if dataset.dtype.kind not in NUMERIC_KINDS or not dataset.size:
            return dataset[()]
        spool = ArraySpool(job.scratch)
        for rows in job.scratch.slices(len(dataset), dataset.size // len(dataset)):
            job.scratch.control.report("Reading", rows.start / len(dataset))
            spool.append(dataset[rows])
        array = spool.finish().reshape(dataset.shape)
        return matlab_vector(array.T) if is_matlab else array

    def collect(name: str, item: Any) -> None:
        """Adds an item to `datasets` if it is an array of data."""
        if isinstance(item, h5py.Dataset) and item.shape and not name.startswith("#refs#"):
            datasets[name] = item

    datasets: dict[str, Any] = {}
    with h5py.File(source.file, "r") as file:
        file.visititems(collect)  # follows no link to another file
        return chosen_array(list(datasets), read, source, job)


def matlab_vector(array: Array) -> Array:
    """Returns a matrix of one row or one column as a vector, and any other unchanged."""
    return array.reshape(-1) if array.ndim == 2 and 1 in array.shape else array
