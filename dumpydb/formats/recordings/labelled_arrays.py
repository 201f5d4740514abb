"""What a load asks of xarray's variables, answered in plain values that can leave a process."""

from __future__ import annotations

import datetime
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dumpydb.common.model import Array
from dumpydb.convert.arrow import NUMERIC_KINDS
from dumpydb.errors import DataError
from dumpydb.formats.collection import choose, cited
from dumpydb.formats.file_options import ColumnRef

_TIME_NAMES = "time", "times", "t", "date", "datetime", "timestamp", "valid_time", "year", "month"
_STEP_NAMES = "day", "hour", "step", "timestep", "time_step", "lead_time", "obs"
_PACKING = "scale_factor", "add_offset", "_FillValue", "missing_value"
ZERO_FILLED = "dumpydb_zero_filled"  # in an encoding: a stored 0 may be a sample or stand for none

Index = tuple[slice, ...]


class BareArray(NamedTuple):
    """An array without named dimensions."""

    stored: Any
    attributes: Mapping[str, Any]


class Variable(NamedTuple):
    """The name and shape of one array of samples in NetCDF, Zarr or xarray."""

    name: str
    dimensions: tuple[str, ...]  # none, if the format does not name them
    shape: tuple[int, ...]
    has_time: bool
    chunks: tuple[int, ...]  # the shape of what is unpacked at once, if anything is
    doubtful: float | None = None  # a value that may stand for a missing sample


class Coordinate(NamedTuple):
    """Labels for the series of a variable, such as station names, along some of its axes."""

    axes: tuple[int, ...]  # of the variable
    values: Array


class Axes(NamedTuple):
    """Which axis of a variable is time, with its timestamps, and the labels of the other axes."""

    time_axis: int
    times: Array | None  # datetime64[us]
    coordinates: dict[str, Coordinate]  # those that do not vary with time
    remark: str  # for the summary


class LabelledArrays:
    """The numeric variables of some xarray Datasets, which `groups` has by their paths."""

    def __init__(
        self, groups: Mapping[str, Any], bare: Mapping[str, BareArray], where: str
    ) -> None:
        self._bare, self._where = bare, where
        self._tile: tuple[str, Index, Any] | None = None  # the last one read, as stored
        self._places: dict[str, tuple[Any, Any]] = {}  # each variable's Dataset, and its key there
        for path, group in groups.items():
            bounds = {str(each.attrs.get("bounds")) for each in group.variables.values()}
            for key in group.data_vars:
                each = group.variables[key]
                is_number = each.dtype.kind in NUMERIC_KINDS and not _is_dated(each)
                if each.ndim and is_number and key not in bounds:
                    self._places[f"{path}/{key}".lstrip("/")] = group, key

    def variables(self) -> list[Variable]:
        """Returns a description of each variable that could hold series."""
        found = [
            Variable(name, (), each.stored.shape, False, each.stored.chunks)
            for name, each in self._bare.items()
        ]
        for name, (group, key) in self._places.items():
            each = group.variables[key]
            has_time = _time_dimension(group, each) is not None
            dimensions = tuple(map(str, each.dims))
            found.append(
                Variable(name, dimensions, each.shape, has_time, _chunks(each), _doubtful(each))
            )
        return found

    def block(self, name: str, tile: Index, part: Index) -> Array:
        """Returns the physical values in `part` of a variable's `tile`; NaN where missing."""
        if self._tile is None or self._tile[:2] != (name, tile):
            self._tile = None  # so that two are never held
            self._tile = name, tile, self._stored(name, tile)
        stored = self._tile[2][part]
        return self._physical(stored) if hasattr(stored, "attrs") else np.asarray(stored)

    def _stored(self, name: str, tile: Index) -> Any:
        """Loads one tile of a variable as it is stored, before any scaling or masking."""
        if name not in self._bare:
            group, key = self._places[name]
            return group.variables[key][tile].load()
        import xarray

        bare = self._bare[name]
        values = np.asarray(bare.stored[tile])
        packing = {key: bare.attributes[key] for key in _PACKING if key in bare.attributes}
        if not packing or values.dtype.kind not in NUMERIC_KINDS:
            return values
        return xarray.Variable([f"dim_{axis}" for axis in range(values.ndim)], values, packing)

    def _is_unwritten(self, stored: Any) -> Array:
        """Returns which stored values were never written: none, except in NetCDF."""
        return np.zeros(stored.shape, bool)

    def _physical(self, stored: Any) -> Array:
        """Returns stored values with their scale and offset applied, and NaN for fill values."""
        return _decoded(stored, decode_times=False, decode_timedelta=False)

    def axes(self, name: str, time: tuple[ColumnRef, ...] | None) -> Axes:
        """Returns a variable's time axis, its timestamps, and the coordinates of its other axes.

        `time` is the option, which names a dimension or a coordinate along one.
        """
        group, key = self._places[name]
        variable = group.variables[key]
        along, clock = _time_dimension(group, variable), None
        if time:
            lines = [k for k, v in group.variables.items() if v.ndim == 1 and k != key]
            keys = [*variable.dims, *(k for k in lines if group[k].dims[0] in variable.dims)]
            keys = list(dict.fromkeys(keys))
            clock = keys[choose(list(map(str, keys)), time[0], "time", self._where)]
            along = clock if clock in variable.dims else group[clock].dims[0]
        elif along is None:
            unlimited = group.encoding.get("unlimited_dims", ())
            along = next((each for each in variable.dims if each in unlimited), variable.dims[-1])
        if clock is None or clock == along:
            clock = next(iter(_clocks(group, along)), along)
        remark, times = f"samples along {cited(along)}", None
        if time != () and clock in group.variables:
            times, is_dated = _moments(group.variables[clock]), _is_dated(group.variables[clock])
            if is_dated or times is not None:
                self._check_times(group.variables[clock], times, clock)
            if is_dated and times is None:
                remark += ", without timestamps, as its dates are not in the usual calendar"
        others = set(variable.dims) - {along}
        coordinates = {
            str(label): Coordinate(tuple(map(variable.dims.index, each.dims)), _labels(each))
            for label, each in group.variables.items()
            if (label in group.coords or "cf_role" in each.attrs) and set(each.dims) <= others
        }
        return Axes(variable.dims.index(along), times, coordinates, remark)

    def _check_times(self, stored: Any, times: Array | None, name: Any) -> None:
        """Refuses a time coordinate that has a missing value.

        A missing number may decode to a date, or keep all the others from decoding.
        """
        is_missing = np.zeros(stored.shape, bool) if times is None else np.isnat(times)
        if stored.dtype.kind in "iuf":
            is_missing |= self._is_unwritten(stored)
            is_missing |= np.isnan(_decoded(stored, decode_times=False, decode_timedelta=False))
        if is_missing.any():
            raise DataError(
                f"{self._where}: {cited(name)} has no time at position {is_missing.argmax()}. "
                "Give time = 'none' to load without timestamps."
            )


def _chunks(variable: Any) -> tuple[int, ...]:
    """Returns the shape of a variable's stored chunks, with 1 where it is not known."""
    preferred = variable.encoding.get("preferred_chunks") or {}
    return tuple(int(np.max(preferred.get(each, 1))) for each in variable.dims)


def _doubtful(variable: Any) -> float | None:
    """Returns the physical value of a stored 0 if that may mean "missing", or else None."""
    if not variable.encoding.get(ZERO_FILLED):
        return None
    zero = type(variable)(["step"], np.zeros(1, variable.dtype), variable.attrs)
    return float(_decoded(zero, decode_times=False, decode_timedelta=False)[0])


def _is_dated(variable: Any) -> bool:
    """Whether a variable holds dates, by its type or by units such as "days since 2000"."""
    if variable.dtype == object and variable.size and variable.ndim == 1:
        return hasattr(variable[0].values.item(), "year")  # cftime's dates, or Python's
    return variable.dtype.kind == "M" or " since " in str(variable.attrs.get("units", ""))


def _clocks(group: Any, dimension: Any) -> list[Any]:
    """Returns the keys of the variables that give dates along `dimension`, the likeliest first."""
    keys = [k for k, v in group.variables.items() if v.dims == (dimension,) and _is_dated(v)]
    return sorted(keys, key=lambda key: (key != dimension, key not in group.coords, key != "time"))


def _time_dimension(group: Any, variable: Any) -> Any:
    """Returns the dimension of a variable that most looks like time, or None if none does."""

    def evidence(dimension: Any) -> tuple[bool, ...]:
        """Returns the signs that a dimension is time, the strongest first."""
        own, name = group.variables.get(dimension), str(dimension).lower()
        is_marked = own is not None and (own.attrs.get("axis") == "T" or own.dtype.kind == "m")
        return (
            own is not None and _is_dated(own),
            is_marked or name in _TIME_NAMES or name.startswith("time_"),
            any(str(key).lower() in _TIME_NAMES for key in _clocks(group, dimension)),
            name in _STEP_NAMES,
            # Dates may label series too, as the days on which stations opened do.
            variable.ndim == 1 and bool(_clocks(group, dimension)),
        )

    likely = [each for each in variable.dims if any(evidence(each))]
    return max(likely, key=lambda each: (variable.sizes[each] > 1, evidence(each)), default=None)


def _decoded(variable: Any, **how: bool) -> Array:
    """Returns a variable's values decoded by xarray under the CF conventions."""
    import xarray

    dataset = xarray.Dataset({"decoded values": variable.to_base_variable()})
    return xarray.decode_cf(dataset, decode_coords=False, **how)["decoded values"].values


def _moments(variable: Any) -> Array | None:
    """Returns a variable as datetime64[us], or None for plain numbers and non-Gregorian dates."""
    try:
        values = _decoded(variable, decode_timedelta=True)
        if values.dtype == object and _is_dated(variable):
            dates = [datetime.datetime(*each.timetuple()[:6]) for each in values.flat]
            parts = np.array([getattr(each, "microsecond", 0) for each in values.flat], "m8[us]")
            return (np.array(dates, "M8[us]") + parts).reshape(values.shape)
    except (ValueError, OverflowError):
        return None
    if values.dtype.kind == "m":
        values = np.datetime64(0, "us") + values
    if values.dtype.kind != "M":
        return None
    if np.datetime_data(values.dtype)[0] == "ns":  # fractions of days fall just short of a second
        values = values + np.timedelta64(500, "ns")
    return values.astype("M8[us]")


def _labels(variable: Any) -> Array:
    """Returns a coordinate's values as timestamps, numbers or text, for a scalar column."""
    if _is_dated(variable) and (moments := _moments(variable)) is not None:
        return moments
    values = _decoded(variable, decode_times=False, decode_timedelta=False)
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s")
    if values.dtype.kind in NUMERIC_KINDS:
        return values
    if values.dtype.kind == "S" or (math.prod(values.shape) and type(values.flat[0]) is bytes):
        return np.char.rstrip(np.char.decode(values.astype("S"), "utf-8", "replace"))
    return np.array(values.astype(object), str)
