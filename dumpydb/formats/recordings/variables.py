"""NetCDF, Zarr and xarray: a row for each point of the dimensions other than time."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from dumpydb.common.bad_samples import warn_if_made_floats
from dumpydb.common.model import Array
from dumpydb.common.wording import counted
from dumpydb.convert.columns import to_column
from dumpydb.errors import DataError
from dumpydb.formats.channel_choice import Choice, choose_channels
from dumpydb.formats.collection import Collection, Job, Padding, choose, cited, listed
from dumpydb.formats.inputs import Input, check_expansion, on_disk, zarr_marker
from dumpydb.formats.notes import LoadWarning
from dumpydb.formats.readers.arrays import from_array
from dumpydb.formats.readers.containers import require_extra
from dumpydb.formats.recordings import array_stores
from dumpydb.formats.recordings.labelled_arrays import (
    Axes,
    Coordinate,
    Index,
    LabelledArrays,
    Variable,
)
from dumpydb.formats.recordings.reading_process import ReadingProcess
from dumpydb.formats.recordings.tiles import read_variable
from dumpydb.formats.scratch import ArraySpool, Scratch

_Arrays = LabelledArrays | ReadingProcess
_TAKEN = "id", "series"  # names that no scalar column can have


def read_netcdf(source: Input, job: Job, process: ReadingProcess) -> Collection:
    """Reads the chosen variables of a NetCDF file as series, through the child `process`."""
    require_extra(("xarray", "netCDF4", "scipy", "h5py"), "netcdf", source)
    with on_disk(source, job) as path:
        process.open(array_stores.open_netcdf, path, source.size, source.name, "NetCDF")
        return _collection(process, job, source.name, source.check_expansion)


def read_zarr(source: Input, job: Job, process: ReadingProcess) -> Collection:
    """Reads the chosen variables of a Zarr store as series, through the child `process`."""
    require_extra(("xarray", "zarr", "cftime"), "zarr", source)
    store = os.path.dirname(os.path.abspath(source.path or os.devnull))
    if not zarr_marker(store):
        raise DataError(f"{source.name} is not a Zarr store. Name its directory, or a zip of it.")
    paths = [os.path.join(folder, name) for folder, _, names in os.walk(store) for name in names]
    if odd := [path for path in paths if not os.path.isfile(path)]:  # a pipe would never end
        raise DataError(f"{source.name} holds {cited(os.path.relpath(odd[0], store))}, not a file.")
    size = sum(map(os.path.getsize, paths))
    process.open(array_stores.open_zarr, store, size, source.name, "Zarr")
    return _collection(process, job, source.name, lambda n: check_expansion(source.name, size, n))


def from_xarray(data: Any, where: str, job: Job) -> Collection:
    """Returns the series in an xarray DataArray, Dataset or DataTree."""
    if hasattr(data, "subtree"):
        groups = {node.path: node.to_dataset() for node in data.subtree}
    elif hasattr(data, "data_vars"):
        groups = {"/": data}
    elif _is_mere_array(data, job):
        return from_array(np.asarray(data), where, job)
    else:
        name = "values" if data.name is None or data.name in data.coords else data.name
        groups = {"/": data.to_dataset(name=name)}
    return _collection(LabelledArrays(groups, {}, where), job, where, lambda size: None)


def _is_mere_array(data: Any, job: Job) -> bool:
    """Whether a DataArray is to be read as a plain array.

    That is so if it has no labels to go by, or the options give its axes their meaning.
    """
    if not hasattr(data, "coords") or job.options.layout:
        return True
    if data.ndim > 1 and (job.wants_channels or job.options.channel is not None):
        return job.target_channels != (data.name,) != job.options.channels
    return not data.coords and all(str(name).startswith("dim_") for name in data.dims)


def _collection(
    arrays: _Arrays, job: Job, where: str, check_size: Callable[[int], None]
) -> Collection:
    """Returns the chosen variables as a series for each point of their non-time dimensions."""
    chosen, channels = _chosen(arrays.variables(), job, where)
    first, scratch = chosen[0], job.scratch
    where = f"{where}, variable {cited(first.name)}" if len(chosen) == 1 else where
    if not math.prod(first.shape):
        raise DataError(f"{where} has shape {first.shape}, so it holds no samples.")
    check_size(4 * math.prod(first.shape) * len(chosen))
    if not first.dimensions:
        return from_array(_read(arrays, first, job), where, job)
    job.refuse_columns(where, "label", "layout")
    axes = arrays.axes(first.name, job.options.time)
    job.note(axes.remark)
    others = [name for axis, name in enumerate(first.dimensions) if axis != axes.time_axis]
    wanted = [*others, first.dimensions[axes.time_axis]]
    cubes = [
        _read(arrays, each, job).transpose([each.dimensions.index(name) for name in wanted])
        for each in chosen
    ]
    order = None
    if axes.times is not None and (axes.times[1:] < axes.times[:-1]).any():
        order = np.argsort(axes.times, kind="stable")
        job.note(LoadWarning("samples put in time order"))
    steps = _steps(cubes, order, scratch)
    columns = _columns(first, axes, job)
    keys = [list(columns)[choose(list(columns), k, "key", where)] for k in job.options.key or ()]
    return Collection(
        steps.swapaxes(1, 2) if channels else steps[:, :, 0],
        lambda row, at: f"{where}, series {row}, position {at}",
        columns,
        times=None if axes.times is None else _repeated(axes.times, order, len(steps), scratch),
        is_recording=len(steps) == 1,
        padding=Padding.NONE,
        channels=channels,
        key=tuple(keys),
    )


def _chosen(
    variables: list[Variable], job: Job, where: str
) -> tuple[list[Variable], tuple[str, ...]]:
    """Returns the one variable to load, or several as channels, and the channels' names."""
    options = job.options
    likely = [each for each in variables if each.has_time] or variables
    names = [each.name for each in likely]
    if options.value and options.dataset is not None:
        raise DataError(
            f"The options value and dataset both choose a variable of {where}. Give one."
        )
    if options.value and len(options.value) > 1:
        raise DataError(
            f"The option value takes one variable of {where}. To load several, give "
            f"channels = '{','.join(map(str, options.value))}' instead."
        )
    wanted = (options.value or (None,))[0] if options.dataset is None else options.dataset
    are_channels = job.wants_channels or options.channel is not None
    if wanted is None and are_channels and likely and likely[0].dimensions:
        choice = choose_channels(names, job, where)
        chosen = [likely[position] for position in choice.positions]
        _check_alike(chosen, choice, where)
        return chosen, choice.names
    if wanted is None and job.target is not None and job.target.series.source in names:
        wanted = job.target.series.source
    if isinstance(wanted, str):
        wanted, likely = wanted.lstrip("/"), likely + [v for v in variables if v not in likely]
    variable = likely[choose([each.name for each in likely], wanted, "dataset", where)]
    job.note(f"variable {cited(variable.name)}")
    return [variable], ()


def _check_alike(chosen: list[Variable], choice: Choice, where: str) -> None:
    """Refuses variables that are chosen as channels but differ in their dimensions."""
    sizes = [dict(zip(each.dimensions, each.shape, strict=False)) for each in chosen]
    alike = [each.name for each, size in zip(chosen, sizes, strict=True) if size == sizes[0]]
    if len(alike) < len(choice.positions):
        other = next(each for each in chosen if each.name not in alike)
        raise DataError(
            f"{where}: {cited(alike[0])} has the dimensions {listed(chosen[0].dimensions)}, but "
            f"{cited(other.name)} has {listed(other.dimensions)}. Choose variables that share "
            f"theirs, as in channels = '{','.join(alike[:8])}'."
        )


def _read(arrays: _Arrays, variable: Variable, job: Job) -> Array:
    """Returns a whole variable, and warns of samples that may be its fill value."""
    doubtful, count = variable.doubtful, 0
    is_settled = doubtful is None or bool(job.options.missing_values.numbers)

    def block(name: str, tile: Index, part: Index) -> Array:
        """Returns a block of the variable, and counts the samples in it that may be fill values."""
        nonlocal count
        values = arrays.block(name, tile, part)
        count += 0 if is_settled else int(np.count_nonzero(values == doubtful))
        return values

    cube = read_variable(block, variable, job.scratch)
    if count:
        mark = repr(doubtful).removesuffix(".0")
        job.note(
            LoadWarning(
                f"{counted(count, 'sample')} of {cited(variable.name)} kept as {mark}, which is "
                f"also its fill value (missing_values = '{mark}' makes gaps of them)"
            )
        )
    return cube


def _steps(cubes: list[Any], order: Array | None, scratch: Scratch) -> Array:
    """Returns a (rows, time, channels) array, from an array for each channel with time last.

    `order`, if given, sorts the steps.
    """
    cubes = [cube[np.newaxis] if cube.ndim == 1 else cube for cube in cubes]
    *points, length = cubes[0].shape
    spool, count, width = ArraySpool(scratch), math.prod(points), len(cubes)
    for rows in scratch.slices(count, length * width):
        index = np.unravel_index(np.arange(rows.start, rows.stop), points)
        for part in scratch.slices(length, width):  # one slice, unless `rows` is one row
            if order is None:
                blocks = [cube[(*index, part)] for cube in cubes]
            else:
                blocks = [cube[(*(at[:, None] for at in index), order[part])] for cube in cubes]
            if len({block.dtype for block in blocks}) > 1:
                warn_if_made_floats(blocks)
            spool.append(np.stack(blocks, axis=-1).reshape(-1))
    return spool.finish().reshape(count, length, width)


def _repeated(times: Array, order: Array | None, count: int, scratch: Scratch) -> Array:
    """Returns the timestamps, put in `order`, repeated end to end for `count` series."""
    times, spool = (times if order is None else times[order]).view(np.int64), ArraySpool(scratch)
    spool.append(np.broadcast_to(times, (count, len(times))))
    return spool.finish()


def _columns(variable: Variable, axes: Axes, job: Job) -> dict[str, pa.ChunkedArray]:
    """Returns the coordinates of each series, as scalar columns.

    Among several dimensions, one without a coordinate gives its positions.
    """
    others = [axis for axis in range(len(variable.shape)) if axis != axes.time_axis]
    points = [variable.shape[axis] for axis in others]
    count, coordinates = math.prod(points), dict(axes.coordinates)
    index = dict(zip(others, np.indices(points).reshape(len(points), count), strict=True))
    labelled = {axis for each in coordinates.values() for axis in each.axes}
    for axis in others:
        if axis not in labelled and 1 < variable.shape[axis] < count:
            positions = Coordinate((axis,), np.arange(variable.shape[axis]))
            coordinates.setdefault(variable.dimensions[axis], positions)
    columns = {}
    for name, each in coordinates.items():
        name = f"{name}_coordinate" if name.lower() in _TAKEN else name
        if job.target is not None and job.declared(name) is None:
            job.note(LoadWarning(f"{name} left out, as the table has no such column"))
            continue
        values = np.broadcast_to(each.values[tuple(index[axis] for axis in each.axes)], count)
        columns[name] = pa.chunked_array([to_column(name, np.ascontiguousarray(values))])
    return columns
