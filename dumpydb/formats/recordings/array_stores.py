"""Opens NetCDF files and Zarr stores. Runs only in a ReadingProcess."""

from __future__ import annotations

import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from dumpydb.errors import DataError, NotSupportedError
from dumpydb.formats.collection import cited
from dumpydb.formats.inputs import zarr_marker
from dumpydb.formats.recordings.labelled_arrays import LabelledArrays
from dumpydb.model import Array

# Samples are decoded a block at a time, and times only once it is known which are wanted.
_AS_STORED: dict[str, Any] = {
    "mask_and_scale": False,
    "decode_times": False,
    "decode_timedelta": False,
}


class _NetcdfArrays(LabelledArrays):
    def _physical(self, stored: Any) -> Array:
        """xarray leaves in what was never written, and what is outside the valid range."""
        from netCDF4 import default_fillvals

        raw, attributes = stored.values, stored.attrs
        is_missing = np.zeros(raw.shape, bool)
        if "_Unsigned" not in attributes:
            if "_FillValue" not in attributes and raw.itemsize > 1:
                is_missing |= raw == raw.dtype.type(default_fillvals[raw.dtype.str[1:]])
            limits = attributes.get("valid_min"), attributes.get("valid_max")
            if np.size(attributes.get("valid_range")) == 2:
                limits = attributes["valid_range"]
            is_packed = "scale_factor" in attributes or "add_offset" in attributes
            for limit, is_beyond in zip(limits, (np.less, np.greater), strict=True):
                kind = np.asarray(limit).dtype.kind
                # Against the convention, some packed variables give their range unpacked.
                if kind in "iuf" and not (is_packed and kind == "f" and raw.dtype.kind != "f"):
                    is_missing |= is_beyond(raw, float(np.ravel(limit)[0]))
        values = super()._physical(stored)
        return np.where(is_missing, np.nan, values) if is_missing.any() else values


def open_netcdf(path: str, where: str) -> LabelledArrays:
    """`path` is absolute, so that the library cannot take it for a URL."""
    import xarray

    with open(path, "rb") as file:
        magic = file.read(4)
    if magic in (b"CDF\1", b"CDF\2"):  # netCDF4 would read zeros beyond the end of a short file
        groups = {"/": xarray.open_dataset(path, engine="scipy", **_AS_STORED)}
    elif magic == b"CDF\5":
        groups = {"/": xarray.open_dataset(path, engine="netcdf4", **_AS_STORED)}
        if groups["/"].nbytes > os.path.getsize(path) or _ends_early(path):
            raise DataError(f"{where} is damaged or cut short: it claims more than it holds.")
    else:
        _refuse_other_files(path, where)
        groups = xarray.open_groups(path, engine="netcdf4", **_AS_STORED)
    return _NetcdfArrays(_with_inherited_coordinates(groups), {}, where)


def _ends_early(path: str) -> bool:
    """From memory, unlike from a file, netCDF4 refuses to read beyond the end."""
    import netCDF4

    try:
        file = netCDF4.Dataset("memory", memory=np.memmap(path, mode="r"))
    except PermissionError:  # it reads the header in blocks, which a small file does not fill
        return False
    try:
        for each in file.variables.values():
            if each.size:
                each[(-1,) * each.ndim]
    except (RuntimeError, OSError):
        return True
    return False


def _refuse_other_files(path: str, where: str) -> None:
    import h5py

    def leads_out(name: str, link: Any) -> str | None:
        if isinstance(link, h5py.ExternalLink):
            return name
        item = file[name] if isinstance(link, h5py.HardLink) else None
        is_outside = isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)
        return name if is_outside else None

    with h5py.File(path, "r") as file:
        if name := file.visititems_links(leads_out):
            raise DataError(f"{where}: {cited(name)} points into other files; load those.")


def _with_inherited_coordinates(groups: dict[str, Any]) -> dict[str, Any]:
    for path in sorted(groups):  # a parent before its children
        group, parent = groups[path], groups.get(os.path.dirname(path))
        inherited = {
            key: each.variable
            for key, each in (() if parent is None else parent.coords.items())
            if key not in group.variables
            and all(group.sizes.get(d, size) == size for d, size in each.sizes.items())
        }
        groups[path] = group.assign_coords(inherited)
    return groups


@cache
def _guard_codecs() -> None:
    import numcodecs.registry

    numcodecs.registry.codec_registry.pop("pickle", None)  # a store could name it, and run code
    unchecked = numcodecs.Blosc.decode

    def decode(codec: Any, chunk: Any, out: Any = None) -> Any:
        """Blosc trusts the size in a chunk's header, and decodes whatever lies beyond its end."""
        data = np.frombuffer(chunk, np.uint8)
        if len(data) < max(16, int.from_bytes(data[12:16].tobytes(), "little")):
            raise ValueError("a chunk is cut short")
        return unchecked(codec, chunk, out)

    numcodecs.Blosc.decode = decode


def open_zarr(path: str, where: str) -> LabelledArrays:
    import xarray
    import zarr

    _guard_codecs()
    is_old = zarr.__version__.startswith("2.")
    if is_old and os.path.isfile(os.path.join(path, "zarr.json")):
        raise NotSupportedError(f"{where} is Zarr 3, which needs zarr 3 and so Python 3.11.")

    def store_at(folder: str) -> Any:  # a path as text could be taken for a URL
        return zarr.DirectoryStore(folder) if is_old else Path(folder)

    def dataset(folder: str, group: str) -> Any:
        return xarray.open_dataset(
            store_at(folder), engine="zarr", group=group or None, consolidated=False, **_AS_STORED
        )

    root, (parent, own) = zarr.open(store_at(path), mode="r"), os.path.split(path)
    if isinstance(root, zarr.Array):
        if not _dimensions(root):
            return LabelledArrays({}, {own: root}, where)
        if zarr_marker(parent):  # which has its coordinates
            return LabelledArrays({"/": dataset(parent, "")[[own]]}, {}, where)
        alone = xarray.Dataset({own: (_dimensions(root), root[...], dict(root.attrs))})
        return LabelledArrays({"/": alone}, {}, where)
    groups: dict[str, Any] = {}
    bare: dict[str, Any] = {}
    for group in _groups_within(root):
        arrays = [array for _, array in sorted(group.arrays()) if array.ndim]
        if all(map(_dimensions, arrays)):
            found = dataset(path, group.path)
            groups["/" + group.path] = found[sorted(found.data_vars)] if found else found
        else:
            bare |= {array.path: array for array in arrays}
    return LabelledArrays(_with_inherited_coordinates(groups), bare, where)


def _dimensions(array: Any) -> tuple[str, ...]:
    names = getattr(getattr(array, "metadata", None), "dimension_names", None)
    names = names or array.attrs.get("_ARRAY_DIMENSIONS", ())
    return tuple(names) if all(names) else ()


def _groups_within(group: Any) -> Iterator[Any]:
    yield group
    for _, child in sorted(group.groups()):
        yield from _groups_within(child)
