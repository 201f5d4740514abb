"""Opens NetCDF files and Zarr stores. Runs only in a ReadingProcess."""

from __future__ import annotations

import base64
import os
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from dumpydb.common.model import Array
from dumpydb.errors import DataError, NotSupportedError
from dumpydb.formats.collection import cited
from dumpydb.formats.inputs import zarr_marker
from dumpydb.formats.recordings.labelled_arrays import ZERO_FILLED, BareArray, LabelledArrays
from dumpydb.formats.recordings.versions import unsuited_version

# Samples are decoded a block at a time, and times only once it is known which are wanted.
_AS_STORED: dict[str, Any] = {
    "mask_and_scale": False,
    "decode_times": False,
    "decode_timedelta": False,
}


class _NetcdfArrays(LabelledArrays):
    """The variables of a NetCDF file, with that format's rules for missing samples."""

    def _is_unwritten(self, stored: Any) -> Array:
        """Returns which stored values are NetCDF's default fill, and so were never written."""
        from netCDF4 import default_fillvals

        raw = stored.values
        if "_Unsigned" in stored.attrs or "_FillValue" in stored.attrs or raw.itemsize == 1:
            return np.zeros(raw.shape, bool)
        return raw == raw.dtype.type(default_fillvals[raw.dtype.str[1:]])

    def _physical(self, stored: Any) -> Array:
        """Returns the decoded values, with NaN also for those unwritten or out of valid range.

        xarray leaves those in.
        """
        is_missing = self._is_unwritten(stored)
        if "_Unsigned" not in stored.attrs:
            low, high = _valid_range(stored)
            bits = 8 * stored.dtype.itemsize
            # Classic NetCDF has no unsigned types, so a range that only fits one stands for it.
            is_wrapped = -(2 ** (bits - 1)) <= high < 0 or (bits == 8 and 127 < high < 256)
            if stored.dtype.kind == "i" and low >= 0 and is_wrapped:
                stored, high = _as_unsigned(stored), high % 2**bits
            if low <= high:
                for limit, is_beyond in (low, np.less), (high, np.greater):
                    if np.isfinite(limit):
                        is_missing |= is_beyond(stored.values, limit)
        values = super()._physical(stored)
        return np.where(is_missing, np.nan, values) if is_missing.any() else values


def _valid_range(stored: Any) -> list[float]:
    """Returns the lowest and highest valid stored value that a variable's attributes give."""
    attributes, found = stored.attrs, [-np.inf, np.inf]
    limits = attributes.get("valid_min"), attributes.get("valid_max")
    if np.size(attributes.get("valid_range")) == 2:
        limits = attributes["valid_range"]
    is_packed = "scale_factor" in attributes or "add_offset" in attributes
    for side, limit in enumerate(limits):
        kind = np.asarray(limit).dtype.kind
        # Against the convention, some packed variables give their range unpacked.
        is_stored = kind in "iuf" and not (is_packed and kind == "f" and stored.dtype.kind != "f")
        if is_stored and not np.isnan(value := float(np.ravel(limit)[0])):
            found[side] = value
    return found


def _as_unsigned(stored: Any) -> Any:
    """Returns a variable of signed integers, and its fill values, read as unsigned."""
    dtype = np.dtype(f"u{stored.dtype.itemsize}")
    unsigned = stored.copy(deep=False, data=stored.values.astype(dtype))
    for name in {"_FillValue", "missing_value"} & stored.attrs.keys():
        if (marks := np.asarray(stored.attrs[name])).dtype.kind in "iuf":
            unsigned.attrs[name] = marks.astype(np.int64).astype(dtype)[()]
    return unsigned


def open_netcdf(path: str, where: str) -> LabelledArrays:
    """Opens a NetCDF file of any version, and returns its variables.

    `path` is absolute, so that the library cannot take it for a URL.
    """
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
    """Whether a NetCDF file is cut short, so that some variable's last value cannot be read.

    netCDF4 refuses to read beyond the end only from memory, so the file is mapped.
    """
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
    """Refuses an HDF5 file with links or datasets that point into other files."""
    import h5py

    def leads_out(name: str, link: Any) -> str | None:
        """Returns `name` if the link points into another file, or else None."""
        if isinstance(link, h5py.ExternalLink):
            return name
        item = file[name] if isinstance(link, h5py.HardLink) else None
        is_outside = isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)
        return name if is_outside else None

    with h5py.File(path, "r") as file:
        if name := file.visititems_links(leads_out):
            raise DataError(f"{where}: {cited(name)} points into other files; load those.")


def _with_inherited_coordinates(groups: dict[str, Any]) -> dict[str, Any]:
    """Gives each group the coordinates of its parent that fit its dimensions."""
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
    """Patches numcodecs, once, so that it refuses pickles and Blosc chunks that are cut short."""
    import numcodecs.registry

    def decode(codec: Any, chunk: Any, out: Any = None) -> Any:
        """Decodes a Blosc chunk, after checking that it is as long as its header says.

        Blosc itself trusts the header, and decodes whatever lies beyond the chunk's end.
        """
        data = np.frombuffer(chunk, np.uint8)
        if len(data) < max(16, int.from_bytes(data[12:16].tobytes(), "little")):
            raise ValueError("a chunk is cut short")
        return unchecked(codec, chunk, out)

    try:
        numcodecs.registry.codec_registry.pop("pickle", None)  # a store could name it, and run code
        unchecked = numcodecs.Blosc.decode
        numcodecs.Blosc.decode = decode
    except (AttributeError, TypeError):
        raise unsuited_version("numcodecs", "codec_registry or Blosc.decode") from None


def open_zarr(path: str, where: str) -> LabelledArrays:
    """Opens a Zarr store, be it a group or one array, and returns its variables."""
    import xarray
    import zarr

    _guard_codecs()
    is_old = zarr.__version__.startswith("2.")
    if is_old and os.path.isfile(os.path.join(path, "zarr.json")):
        raise NotSupportedError(f"{where} is Zarr 3, which needs zarr 3 and so Python 3.11.")

    def store_at(folder: str) -> Any:  # a path as text could be taken for a URL
        """Returns the Zarr store in a local folder. A path as text could be taken for a URL."""
        return zarr.DirectoryStore(folder) if is_old else Path(folder)

    def dataset(folder: str, group: str, arrays: Mapping[str, Any]) -> Any:
        """Opens one group of a store as an xarray Dataset, undecoded."""
        found = xarray.open_dataset(
            store_at(folder), engine="zarr", group=group or None, consolidated=False, **_AS_STORED
        )
        return _with_marks(found, arrays)

    root, (parent, own) = zarr.open(store_at(path), mode="r"), os.path.split(path)
    if isinstance(root, zarr.Array):
        if not _dimensions(root):
            return LabelledArrays({}, {own: BareArray(root, _attributes(root))}, where)
        if zarr_marker(parent):  # which has its coordinates
            siblings = dict(zarr.open(store_at(parent), mode="r").arrays())
            return LabelledArrays({"/": dataset(parent, "", siblings)[[own]]}, {}, where)
        alone = xarray.Dataset({own: (_dimensions(root), root[...], _attributes(root))})
        return LabelledArrays({"/": _with_marks(alone, {own: root})}, {}, where)
    groups: dict[str, Any] = {}
    bare: dict[str, BareArray] = {}
    for group in _groups_within(root):
        named = dict(sorted(group.arrays()))
        arrays = [array for array in named.values() if array.ndim]
        if all(map(_dimensions, arrays)):
            found = dataset(path, group.path, named)
            groups["/" + group.path] = found[sorted(found.data_vars)] if found else found
        else:
            bare |= {array.path: BareArray(array, _attributes(array)) for array in arrays}
    return LabelledArrays(_with_inherited_coordinates(groups), bare, where)


def _is_filled_for_xarray(array: Any) -> bool:
    """Whether a Zarr array's fill value may be xarray's mark of a missing sample.

    That is so in format 2, for an array with named dimensions.
    """
    is_old = getattr(getattr(array, "metadata", None), "zarr_format", 2) == 2
    return is_old and "_ARRAY_DIMENSIONS" in array.attrs and array.fill_value is not None


def _attributes(array: Any) -> dict[str, Any]:
    """Returns a Zarr array's attributes, with its missing-value marks as xarray expects them."""
    attributes = dict(array.attrs)
    mark = attributes.pop("_FillValue", None)
    if isinstance(mark, str) and array.dtype.kind == "f":  # xarray writes the bytes in format 3
        mark = np.frombuffer(base64.b64decode(mark), "<f8")[0] if mark[-1:] == "=" else float(mark)
    # zarr's own default is 0, which says nothing of the zeros that were written.
    if _is_filled_for_xarray(array) and array.fill_value:
        if mark is not None:
            attributes["missing_value"] = np.append(attributes.get("missing_value", mark), mark)
        mark = array.fill_value
    return attributes if mark is None else attributes | {"_FillValue": mark}


def _with_marks(dataset: Any, arrays: Mapping[str, Any]) -> Any:
    """Sets the missing-value marks of a Dataset's variables from their Zarr `arrays`."""
    for name, variable in dataset.variables.items():
        if name in arrays and _is_filled_for_xarray(array := arrays[name]):
            own = _attributes(array)
            marks = {key: own[key] for key in ("_FillValue", "missing_value") if key in own}
            variable.attrs.pop("_FillValue", None)
            variable.attrs.update(marks)
            variable.encoding[ZERO_FILLED] = not marks
    return dataset


def _dimensions(array: Any) -> tuple[str, ...]:
    """Returns the names of a Zarr array's dimensions, or () unless all have one."""
    names = getattr(getattr(array, "metadata", None), "dimension_names", None)
    names = names or array.attrs.get("_ARRAY_DIMENSIONS", ())
    return tuple(names) if all(names) else ()


def _groups_within(group: Any) -> Iterator[Any]:
    """Yields a Zarr group and all the groups below it, parents first."""
    yield group
    for _, child in sorted(group.groups()):
        yield from _groups_within(child)
