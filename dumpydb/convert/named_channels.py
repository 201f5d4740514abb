"""Finds the channel names that a value carries, so that no way in takes its channels by position.

Whatever names its channels is turned into a frame with a column for each name, or into a list of
such frames. Loads, queries and parameters all match a frame's columns by name.

| Value | Its names |
|---|---|
| A dict, a named tuple, a NumPy record, an Arrow struct | The fields |
| A pandas Series, a transposed frame | The index |
| A DataArray | The labels along one dimension |
| A Dataset | The variables |
| A list of steps | Those of each step |
| A list of Series or DataArrays, one for each channel | Their own names |
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dumpydb.common.bad_samples import warn_if_made_floats
from dumpydb.common.model import Array
from dumpydb.convert.arrays import is_sequence, is_table, library_of, to_numbers
from dumpydb.errors import DataError

_LISTS = list, tuple
_TEXT = str, bytes, tuple  # the kinds of label that can be a name; a tuple is of a MultiIndex
_CHANNEL_DIMENSIONS = "channel", "channels", "variable", "variables", "feature", "features"


@dataclass(frozen=True)
class NamedColumns:
    """One series as a frame. Columns that are no channels, such as a time, may be among them."""

    titles: list[str]
    values: list[Any]  # a sequence for each title
    times: Any = None  # those of the value's index or coordinate
    is_step: bool = False  # whether the value had a single number for each name

    @property
    def columns(self) -> list[str]:
        """The titles, under the name that they have in a frame."""
        return self.titles

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of steps and of columns."""
        return len(self.values[0]), len(self.titles)

    def __getitem__(self, title: str) -> Any:
        return self.values[self.titles.index(title)]

    def stacked(self, channels: Sequence[str], what: str) -> Array:
        """Returns the columns with these names, in any case, as a (channels, time) array."""
        folded = [title.strip().lower() for title in self.titles]
        columns = []
        for name in channels:
            if (count := folded.count(name.lower())) != 1:
                raise DataError(
                    f"There is {'more than one' if count else 'no'} column {name} in {what}. "
                    "Values with names are matched with the channels by name, and these are "
                    f"{', '.join(channels[:20])}."
                )
            values = self.values[folded.index(name.lower())]
            columns.append(to_numbers(values, f"column {name} of {what}"))
        arrays = [each for each in columns if isinstance(each, np.ndarray) and each.ndim == 1]
        if len(arrays) < len(columns) or len({len(each) for each in arrays}) > 1:
            raise DataError(f"The columns of {what} must be numbers, as many in each.")
        if len({each.dtype for each in arrays}) > 1:
            warn_if_made_floats(arrays)
        return np.stack(arrays)


Named = NamedColumns | list[NamedColumns]


def named_channels(value: Any, channels: Sequence[str]) -> Named | None:
    """Returns `value` as a frame, or a list of frames, or None if it names no channels.

    `channels` are the names to look for, and are empty where any will do. If the channels are only
    numbered, a value with other names is not matched by name, unless it is a table.
    """
    if type(value) is np.ndarray and value.dtype.kind not in "VO":
        return None
    found = _Finder(channels).read(value)
    if found and channels and _are_numbered(channels):
        first = found[0] if isinstance(found, list) else found
        if not {*channels} & {*first.titles} and not is_table(value):
            return None
    return found


def cells_by_name(cells: Any, channels: Sequence[str]) -> Any:
    """Returns a column whose cells name their channels as a list of (channels, time) arrays.

    Any other column comes back as it is.
    """
    may_hold_series = isinstance(cells, _LISTS) or getattr(cells, "dtype", None) == "O"
    if not (channels and may_hold_series and is_sequence(next(iter(cells), None))):
        return cells
    found = named_channels(list(cells), channels)
    if not isinstance(found, list):
        return cells
    return [each.stacked(channels, f"row {at} of the data") for at, each in enumerate(found)]


def is_read_by_name(value: Any, channels: Sequence[str]) -> bool:
    """Whether the loader matches the names in `value` by itself, with no conversion."""
    finder = _Finder(channels)
    if isinstance(value, np.ndarray):
        return value.ndim == 1 and bool(value.dtype.names)
    if isinstance(value, _LISTS) and not _is_record(value):
        are_dicts = all(type(item) is dict for item in value)
        return are_dicts or all(map(finder.is_upright_frame, value))
    if isinstance(value, dict):
        return not value or any(map(is_sequence, value.values()))
    return finder.is_upright_frame(value) or finder.has_channel_variables(value)


class _Finder:
    """Looks for the names of channels in a value of any kind, and makes frames of it."""

    def __init__(self, channels: Sequence[str]) -> None:
        self._wanted = {name.lower() for name in channels}

    def read(self, value: Any) -> Named | None:
        """Returns `value` as a frame or a list of frames, or None if it carries no names."""
        library = library_of(value)
        if library == "xarray":
            return self._of_xarray(value)
        if hasattr(type(value), "columns"):
            return self._of_frame(value)
        if library == "pandas" and hasattr(value, "iloc") and self._are_names(value.index):
            return replace(_of_fields(value.index, value.tolist()), times=_times([value.name]))
        if library == "polars" and hasattr(getattr(value, "dtype", None), "fields"):
            return self._of_frame(value.struct.unnest())
        if library == "pyarrow" and getattr(getattr(value, "type", None), "names", None):
            if hasattr(value, "as_py"):
                return self.read(value.as_py())
            return NamedColumns(list(value.type.names), list(value.flatten()))
        if isinstance(value, np.ndarray | np.void) and (fields := value.dtype.names):
            if value.ndim > 1:
                return self._of_items(list(np.asarray(value)))
            return _of_fields(fields, [value[field] for field in fields])
        if library != "pandas" and _is_record(value):
            titles = list(value._fields if hasattr(value, "_fields") else value.keys())
            values = list(value) if hasattr(value, "_fields") else [value[key] for key in titles]
            return _of_fields(titles, values) if titles else None
        holds_objects = library in ("numpy", "pandas") and getattr(value, "dtype", None) == "O"
        if isinstance(value, list | tuple | deque) or (holds_objects and value.ndim == 1):
            return self._of_items(list(value))
        return None

    def _mentions_channel(self, labels: Iterable[object]) -> bool:
        """Whether any of the labels is the name of a wanted channel."""
        return any(_title(label).strip().lower() in self._wanted for label in labels)

    def _are_names(self, index: Any) -> bool:
        """Whether the labels of a pandas index name channels, rather than steps or series."""
        if index.dtype.kind in "iu":  # such as tickers; but 0, 1, ... are mere positions
            is_same = len(index) == len(self._wanted) and {*map(str, index)} == self._wanted
            return is_same and list(index) != list(range(len(index)))
        if index.dtype.kind not in "OSUT" or not len(index) or not isinstance(index[0], _TEXT):
            return False
        if not self._wanted:
            return not any(_title(label)[:1].isdigit() for label in index)  # as dates are
        return self._mentions_channel(index) or len(index) == len(self._wanted) > 1

    def _is_transposed(self, frame: Any) -> bool:
        """Whether a pandas frame has a row for each channel, and so a column for each step."""
        if library_of(frame) != "pandas":
            return False
        titles = frame.columns
        has_titles = any(isinstance(title, _TEXT) for title in titles[:1])
        if (has_titles and self._mentions_channel(titles)) or not self._are_names(frame.index):
            return False
        if self._mentions_channel(frame.index):
            return True
        return not has_titles and (bool(self._wanted) or 1 < len(frame) < len(titles))

    def is_upright_frame(self, value: Any) -> bool:
        """Whether `value` is a frame with a row for each step, and not a transposed one."""
        return hasattr(type(value), "columns") and not self._is_transposed(value)

    def _of_frame(self, frame: Any) -> NamedColumns | None:
        """Returns a frame's channels as named columns, or None if its columns are only numbered."""
        if isinstance(frame, NamedColumns):
            return frame
        if self._is_transposed(frame):
            labels = list(map(_title, frame.index))
            return NamedColumns(labels, list(frame.to_numpy()), _times(frame.columns))
        titles: list[Any] = list(getattr(frame, "column_names", None) or frame.columns)
        if titles == list(range(len(titles))):
            return None
        if library_of(frame) == "pandas":
            columns = [column for _, column in frame.items()]
            return NamedColumns(list(map(_title, titles)), columns, _times(frame.index))
        return NamedColumns(list(map(_title, titles)), [frame[title] for title in titles])

    def has_channel_variables(self, value: Any) -> bool:
        """Whether `value` is a Dataset with a series, or several, in each channel's variable."""
        if library_of(value) != "xarray" or not hasattr(value, "data_vars"):
            return False
        if not any(each.ndim for each in value.data_vars.values()):
            return False
        return self._labelled_variable(value) is None

    def _labelled_variable(self, dataset: Any) -> Any:
        """Returns the one variable of a Dataset that has the channels along a dimension.

        Returns None if there is no single such variable, or if the variables are the channels.
        """
        variables = list(dataset.data_vars.values())
        if self._mentions_channel(dataset.data_vars):
            return None
        if not self._wanted:  # then labels rather tell series apart, as those of stations do
            is_plain = len(variables) == 1 and {*_CHANNEL_DIMENSIONS} & {*variables[0].dims}
            variables = variables if is_plain else []
        found = [each for each in variables if self._channel_coordinate(each)]
        return found[0] if len(found) == 1 else None

    def _channel_coordinate(self, array: Any) -> str | None:
        """Returns the key of a DataArray's coordinate that names its channels, or None.

        Of three axes, the first is taken to run over series.
        """
        lines = {key: each for key, each in array.coords.items() if each.ndim == 1}
        named = [key for key, each in lines.items() if self._are_names(each.to_index())]
        likeliest_first = (
            [key for key in named if self._mentions_channel(lines[key].values)],
            [key for key in named if str(key).lower() in _CHANNEL_DIMENSIONS],
            [key for key in named if array.ndim < 3 or lines[key].dims[0] != array.dims[0]],
        )
        return next((key for keys in likeliest_first for key in keys), None)

    def _of_xarray(self, data: Any) -> Named | None:
        """Returns a Dataset or a DataArray as frames, or None if it names no channels."""
        if hasattr(data, "data_vars"):
            if (variable := self._labelled_variable(data)) is not None:
                return self._of_xarray(variable)
            keys = [key for key in data.data_vars if self._mentions_channel([key])]
            keys = keys or list(data.data_vars)
            if not keys:
                return None
            if len({frozenset(data[key].dims) for key in keys}) > 1:
                raise DataError("The variables for the channels must have the same dimensions.")
            return _of_variables(keys, [data[key] for key in keys])
        if not hasattr(data, "coords") or (key := self._channel_coordinate(data)) is None:
            return None
        labels = data.coords[key]
        parts = [data.isel({labels.dims[0]: at}) for at in range(len(labels))]
        return _of_variables(labels.values.tolist(), parts)

    def _of_items(self, items: list[Any]) -> Named | None:
        """Returns a list of named steps, channels or series as frames, or None if unnamed."""
        kinds = set(map(type, items))
        if not any(hasattr(kind, "__len__") for kind in kinds - {str, bytes}):
            return None
        if len(kinds) == 1 and hasattr(items[0], "_fields") and not any(map(is_sequence, items[0])):
            return NamedColumns(list(items[0]._fields), list(map(list, zip(*items, strict=True))))
        if kinds <= {list, tuple} and not any(row and _may_be_named(row[0]) for row in items):
            return None
        found = [self.read(item) if _may_be_named(item) else None for item in items]
        frames = [each for each in found if isinstance(each, NamedColumns)]
        if not any(found):
            titles = list(map(_own_name, items))
            if _are_distinct_text(titles) and (self._mentions_channel(titles) or not self._wanted):
                times = _times(items[0].index) if library_of(items[0]) == "pandas" else None
                return NamedColumns(list(map(_title, titles)), list(map(np.asarray, items)), times)
            return None
        if len(frames) < len(items):
            odd = next(at for at, each in enumerate(found) if not isinstance(each, NamedColumns))
            raise DataError(
                f"Item {odd} of the list is not one series or step with names for its channels, "
                "as others are. Name the channels of every item, or of none."
            )
        return _joined_steps(frames) if all(frame.is_step for frame in frames) else frames


def _may_be_named(item: object) -> bool:
    """Whether `item` is a container of a kind that could carry names."""
    return is_sequence(item) or isinstance(item, Mapping) or is_table(item)


def _is_record(value: object) -> bool:
    """Whether `value` is a mapping, a named tuple or a row from a database's driver."""
    return hasattr(type(value), "_fields") or hasattr(type(value), "keys")


def _are_numbered(channels: Sequence[str]) -> bool:
    """Whether the channels have only the default names "0", "1", ..."""
    return list(channels) == list(map(str, range(len(channels))))


def _are_distinct_text(titles: list[object]) -> bool:
    """Whether there are two or more titles, all different and none empty or not text."""
    return all(isinstance(title, str) and title for title in titles) and (
        len({*titles}) == len(titles) > 1
    )


def _title(label: object) -> str:
    """A label as text. The levels of a MultiIndex are joined, as they are in a load."""
    if isinstance(label, bytes):  # as NetCDF may hold text
        return label.decode(errors="replace")
    parts = label if isinstance(label, tuple) else (label,)
    return "_".join(str(part) for part in parts if part not in (None, ""))


def _own_name(item: Any) -> object:
    """Returns the name of a Series or a DataArray, or the label by which it was selected."""
    picked = [each.item() for each in getattr(item, "coords", {}).values() if not each.ndim]
    return next((each for each in picked if isinstance(each, str)), getattr(item, "name", None))


def _times(labels: Any) -> Any:
    """Returns labels as timestamps, with their zone if they have one; None if they are no times."""
    if isinstance(labels, list):  # the one label of a frame's row
        return np.array(labels, object) if hasattr(labels[0], "tz") else None
    return labels if labels.dtype.kind == "M" else None


def _of_fields(labels: Iterable[object], values: list[Any]) -> NamedColumns:
    """Returns a record, with a number or a series in each field, as a frame."""
    titles = list(map(_title, labels))
    if any(map(is_sequence, values)):
        return NamedColumns(titles, values)
    values = [each[()] if isinstance(each, np.ndarray) else each for each in values]
    return NamedColumns(titles, [[each] for each in values], is_step=True)


def _joined_steps(steps: list[NamedColumns]) -> NamedColumns:
    """Returns frames of one step each as one frame. A field that a step lacks is None there."""
    records = [dict(zip(step.titles, step.values, strict=True)) for step in steps]
    titles = list(dict.fromkeys(title for record in records for title in record))
    columns = [[record.get(title, [None])[0] for record in records] for title in titles]
    times = [step.times for step in steps if step.times is not None]
    return NamedColumns(
        titles, columns, np.concatenate(times) if len(times) == len(steps) else None
    )


def _of_variables(labels: list[Any], variables: list[Any]) -> Named:
    """Returns a frame, or one for each series, from a DataArray for each channel."""
    first, titles = variables[0], list(map(_title, labels))
    if first.ndim > 2:
        raise DataError(
            "Beside its channels, a labelled array may have a dimension of time and one of series; "
            f"got {', '.join(map(str, first.dims))}."
        )
    clocks = [each for each in first.coords.values() if each.dtype.kind == "M"]
    if not first.ndim:
        step = _of_fields(titles, [each.values for each in variables])
        return replace(step, times=clocks[0].values.reshape(1) if clocks else None)
    dated = [name for name in first.dims if first[name].dtype.kind == "M"]
    along = "time" if "time" in first.dims else (dated or first.dims)[-1]
    times = next((each.values for each in clocks if each.dims == (along,)), None)
    arrays = [each.transpose(..., along).values for each in variables]
    if first.ndim == 1:
        return NamedColumns(titles, arrays, times)
    return [NamedColumns(titles, list(rows), times) for rows in zip(*arrays, strict=True)]
