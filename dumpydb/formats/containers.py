"""Files that hold several arrays, sheets or files: .npz, HDF5, .mat, workbooks and .zip."""

from __future__ import annotations

import csv
import importlib
import io
import math
import os
import re
import signal
import subprocess
import sys
import time
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from dumpydb.errors import DataError, NotSupportedError, OperationalError
from dumpydb.formats.arrays import from_array, npy_array
from dumpydb.formats.collection import Collection, Job, choose, place_in_array, shown
from dumpydb.formats.columns import to_column
from dumpydb.formats.gate import to_series
from dumpydb.formats.inputs import Input, copied, suffix_of
from dumpydb.formats.scratch import ArraySpool
from dumpydb.formats.values import NUMERIC_KINDS
from dumpydb.model import Array

_BYTES_A_CELL = 32  # in the dense range that calamine builds for a sheet
_DAMAGED = 3  # the exit status with which the child blames the file
_CRASHES = signal.SIGSEGV, signal.SIGBUS, signal.SIGABRT, signal.SIGFPE, signal.SIGILL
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


def _extra(module: str, extra: str, source: Input) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError:
        raise NotSupportedError(
            f"Reading {source.name} needs the extra '{extra}': pip install 'dumpydb[{extra}]'."
        ) from None


def _chosen_array(
    names: Sequence[str], read: Callable[[str], Array], source: Input, job: Job
) -> Collection:
    """The array that `dataset` names. `label` may name another, with a value for each row."""
    wanted, label = job.options.dataset, (job.options.label or (None,))[0]
    wanted = wanted.lstrip("/") if isinstance(wanted, str) else wanted
    has_labels = isinstance(label, str) and label in names
    choices = [name for name in names if not (has_labels and name == label)]
    name = choices[choose(choices, wanted, "dataset", source.name)]
    job.note(f"array {shown(name)}")
    array, where = read(name), f"{source.name}, array {shown(name)}"
    if has_labels:
        job = replace(job, options=replace(job.options, label=None))
    if array.dtype == object:  # HDF5's rows of any length
        rows = [np.ravel(row) for row in array.flat]
        collection = Collection(to_series(rows, where), place_in_array(where))
    else:
        collection = from_array(array, where, job)
    if has_labels:
        labels = to_column("label", read(str(label)).reshape(-1))
        if len(labels) != len(collection.series):
            raise DataError(
                f"{where} has {len(collection.series):,} series, "
                f"but {shown(label)} has {len(labels):,} labels."
            )
        collection.columns["label"] = pa.chunked_array([labels])
    return collection


def zip_format(source: Input) -> str:
    with zipfile.ZipFile(source.file) as archive:
        names = archive.namelist()
    if "content.xml" in names or any(name.startswith("xl/") for name in names):
        return "xlsx"
    return "npz" if all(name.endswith(".npy") for name in names) else "zip"


def _member(archive: zipfile.ZipFile, name: str, source: Input, job: Job) -> Input:
    source.check_expansion(archive.getinfo(name).file_size)
    with archive.open(name) as stream:
        return Input(f"{source.name}, {shown(name)}", suffix_of(name), copied(stream, job, source))


def unzipped(source: Input, job: Job) -> Input:
    with zipfile.ZipFile(source.file) as archive:
        names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/", name)]
        name = names[choose(names, job.options.dataset, "dataset", source.name)]
        return _member(archive, name, source, job)


def read_npz(source: Input, job: Job) -> Collection:
    with zipfile.ZipFile(source.file) as archive:
        members = {name.removesuffix(".npy"): name for name in archive.namelist()}

        def read(name: str) -> Array:
            return npy_array(_member(archive, members[name], source, job), job)

        return _chosen_array(list(members), read, source, job)


def read_hdf5(source: Input, job: Job) -> Collection:
    h5py = _extra("h5py", "hdf5", source)
    is_matlab = source.read(0, 6) == b"MATLAB"

    def read(name: str) -> Array:
        dataset = datasets[name]
        if dataset.external or dataset.is_virtual:
            raise DataError(f"{source.name}: {shown(name)} points into other files; load those.")
        source.check_expansion(math.prod(dataset.shape) * dataset.dtype.itemsize)
        if dataset.dtype.kind not in NUMERIC_KINDS or not dataset.size:
            return dataset[()]
        spool = ArraySpool(job.scratch)
        for rows in job.scratch.slices(len(dataset), dataset.size // len(dataset)):
            job.scratch.control.report("Reading", rows.start / len(dataset))
            spool.append(dataset[rows])
        array = spool.finish().reshape(dataset.shape)
        return _matlab_vector(array.T) if is_matlab else array

    def collect(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape and not name.startswith("#refs#"):
            datasets[name] = item

    datasets: dict[str, Any] = {}
    with h5py.File(source.file, "r") as file:
        file.visititems(collect)  # follows no link to another file
        return _chosen_array(list(datasets), read, source, job)


def _matlab_vector(array: Array) -> Array:
    return array.reshape(-1) if array.ndim == 2 and 1 in array.shape else array


def read_mat(source: Input, job: Job) -> Collection:
    if source.read(0, 10) == b"MATLAB 7.3":
        return read_hdf5(source, job)
    matlab = _extra("scipy.io", "mat", source)
    source.file.seek(0)
    shapes = {name: shape for name, shape, _ in matlab.whosmat(source.file)}

    def read(name: str) -> Array:
        source.check_expansion(math.prod(shapes[name]) * 8)
        return _matlab_vector(npy_array(_converted_variable(source, name, job), job))

    arrays = [name for name, shape in shapes.items() if math.prod(shape) > 1]
    return _chosen_array(arrays, read, source, job)


def _converted_variable(source: Input, name: str, job: Job) -> Input:
    """SciPy crashes the interpreter on some damaged .mat files, so another one reads them."""
    file = job.scratch.file()
    command = [sys.executable, "-c", _MAT_TO_NPY, name, *sys.path]
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}  # it dies if a thread is refused
    try:
        child = subprocess.Popen(
            command, stdin=source.file, stdout=file, stderr=subprocess.DEVNULL, env=environment
        )
    except OSError as error:
        raise OperationalError(
            f"Cannot start the process that reads {source.name}: {error.strerror}."
        ) from None
    with child:
        try:
            while child.poll() is None:
                job.scratch.control.poll()
                source.check_expansion(os.fstat(file.fileno()).st_size)
                time.sleep(0.01)
        finally:
            child.kill()
    if child.returncode == _DAMAGED or -child.returncode in _CRASHES:
        raise DataError(
            f"{source.name}: {shown(name)} is damaged, or is not a full matrix or cells of vectors."
        )
    if child.returncode:
        raise OperationalError(
            f"The process that reads {source.name} ended with status {child.returncode}. "
            "The system may be short of memory, temporary space or file descriptors."
        )
    return Input(source.name, "npy", file)


def sheet_as_csv(source: Input, job: Job) -> Input:
    """A sheet as text, so that titles, headers and bad cells are treated as in any other file."""
    calamine = _extra("python_calamine", "excel", source)
    if zipfile.is_zipfile(source.file):
        _check_workbook(source)
    source.file.seek(0)
    workbook = calamine.CalamineWorkbook.from_filelike(source.file)
    names = workbook.sheet_names
    if job.options.dataset is None and len(names) > 1:
        names = [name for name in names if _has_numbers(workbook.get_sheet_by_name(name))]
    name = names[choose(names, job.options.dataset, "dataset", source.name)]
    job.note(f"sheet {shown(name)}")
    text = io.TextIOWrapper(job.scratch.file(), "utf-8", newline="")
    writer = csv.writer(text)
    for row in workbook.get_sheet_by_name(name).to_python(skip_empty_area=False):
        job.scratch.control.poll()
        writer.writerow(map(_cell_text, row) if any(cell != "" for cell in row) else ())
    return Input(f"{source.name}, sheet {shown(name)}", "csv", text.detach())


def _cell_text(cell: object) -> str:
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def _has_numbers(sheet: Any) -> bool:
    cells = (cell for row in sheet.to_python(nrows=100) for cell in row)
    return sum(isinstance(cell, int | float) for cell in cells) > 1


def _check_workbook(source: Input) -> None:
    """Two cells in far corners of a sheet would make the reader allocate all that lies between."""
    with zipfile.ZipFile(source.file) as archive:
        source.check_expansion(sum(member.file_size for member in archive.infolist()))
        for name in archive.namelist():
            if not name.startswith("xl/worksheets/") or not name.endswith(".xml"):
                continue
            sheet = archive.read(name)
            rows = max(map(int, set(re.findall(rb"""\sr=["'][A-Z]*(\d+)""", sheet))), default=0)
            letters = set(re.findall(rb"""\sr=["']([A-Z]+)""", sheet))
            last = max(letters, key=lambda column: (len(column), column), default=b"")
            columns = sum((letter - 64) * 26**power for power, letter in enumerate(last[::-1]))
            source.check_expansion(rows * columns * _BYTES_A_CELL)
