"""`load_new_table` and `load_rows`: joins the data with the `columns` and `ids` given beside it."""

from __future__ import annotations

import dataclasses
import datetime
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from dumpydb import formats
from dumpydb.api.guard import text_argument
from dumpydb.api.handle import Handle
from dumpydb.common.key_codes import codes_of, group_count
from dumpydb.common.model import Array, Batch, Column, ColumnType, Schema
from dumpydb.common.wording import counted
from dumpydb.convert.arrays import is_missing, mask_of
from dumpydb.convert.columns import flat, infer_column, to_column
from dumpydb.engine.settings import NO_FILE_ACCESS
from dumpydb.engine.table_view import TableView
from dumpydb.errors import DataError, ProgrammingError
from dumpydb.formats.file_options import EveryChannel, Options
from dumpydb.formats.row_batches import Identify
from dumpydb.sql.expr.conversions import as_data, kind_of, plain_value
from dumpydb.sql.expr.vectors import KINDS, ArrowValues, Constant, Vector


def load_new_table(
    handle: Handle,
    name: str,
    data: object,
    columns: Mapping[str, Any] | None,
    ids: object,
    replace: bool,
    options: Mapping[str, object],
) -> None:
    """Creates a table from `data`, or an empty one if that is None, in one statement."""
    if data is None:
        opening, extras = _no_rows(options), Extras(None, ids)
        added = [_declared_column(*pair) for pair in _items(columns)]
    else:
        opening, extras = _open(handle, data, options, None), Extras(columns, ids)
        added = extras.definitions()
    with opening as source, handle.session.writing() as writer:
        schema = dataclasses.replace(source.schema, columns=(*source.schema.columns, *added))
        with writer.replacing(name) if replace and writer.has_table(name) else nullcontext():
            writer.create_table(name, schema)
            writer.insert(name, extras.join(source.batches))


def load_rows(
    handle: Handle,
    name: str,
    data: object,
    columns: Mapping[str, Any] | None,
    ids: object,
    replace: bool,
    options: Mapping[str, object],
) -> Array:
    """Inserts `data` into an existing table, or appends it by key. Returns the rows' ids."""
    extras = Extras(columns, ids)
    with handle.session.writing() as writer:
        table = writer.table(name)

        def identify(batch: Batch, own: tuple[str, ...], first: int) -> tuple[Batch, Sequence[str]]:
            """Returns a batch with the caller's columns and ids added, and its append key."""
            return extras.join_part(batch, first), _append_key(own, extras, table)

        with _open(handle, data, options, table, identify) as source:
            batches = extras.join(source.batches)
            if source.append_key is None:
                return writer.insert(name, batches, replace=replace)
            if replace:
                raise ProgrammingError("Give replace or append, not both.")
            key = _append_key(source.append_key, extras, table)
            return writer.append_by_key(name, batches, key, source.overlap).ids


def _append_key(own: tuple[str, ...], extras: Extras, table: TableView) -> Sequence[str]:
    """Returns the names of the columns that say which row each appended series continues.

    `own` is the key found in the data. Columns that the caller gave beside the data may add to that
    key. If the caller gave ids, those are used instead, and the result is empty.
    """
    from dumpydb.formats.table_keys import key_among

    def splits(key: list[Column], column: Column) -> bool:
        """Whether `column` tells apart series of the input that `key` does not."""
        if any(each.name in own for each in key):
            return column.name in own
        if column not in given or len({*map(len, given.values())}) > 1:  # `join` refuses those
            return column.name in own
        codes = [codes_of(given[each]) for each in (*key, column) if each in given]
        return group_count(codes) > group_count(codes[:-1])

    given = {table.schema.column(name): values for name, values in extras.arrays().items()}
    key = list(own)
    if extras.has_ids:
        key = []
    elif extras.names:
        columns = list(map(table.schema.column, (*own, *extras.names)))
        key = [column.name for column in key_among(columns, table, splits)]
    return key


def one_id(id: Any) -> Array:
    """Returns a single id as an int64 array of length 1, or raises DataError."""
    if type(id) is int and 0 <= id < 2**63:
        return np.array([id])
    ids = id_array(id)
    if len(ids) != 1:
        raise DataError(f"Expected one id; got {len(ids)}.")
    return ids


def id_array(ids: Any) -> Array:
    """Returns one id, or any collection of ids, as a checked 1-D int64 array."""
    ids = list(ids) if isinstance(ids, set | frozenset | Iterator) else flat(ids)
    try:
        array = np.asanyarray(ids)
    except Exception:  # unequal rows, or a masked number
        array = np.array(None)
    if array.dtype.kind not in "iu" or type(array) is not np.ndarray:
        array = _present_ids(array)
    if array.ndim > 1 or (array.size and array.dtype.kind not in "iu"):
        raise DataError("ids must be an integer, or a flat list of integers below 2**63.")
    if array.size and array.max() >= 2**63:
        raise DataError(f"An id must be below 2**63, but got {array.max()}.")
    return array.astype(np.int64).reshape(-1)


def _present_ids(array: Array) -> Array:
    """Returns the ids as a plain array, and raises DataError if one is missing.

    NumPy reads a missing id as NaN, as an object or as the number under its mask. Values that are
    not integers give an object array, which the caller refuses.
    """
    if array.dtype.kind in "iu" and mask_of(array) is None:
        return np.asarray(array)
    items = array.reshape(-1).tolist()  # a masked item becomes None
    for position, item in enumerate(items if array.ndim == 1 else ()):
        if is_missing(item) or (isinstance(item, float) and item != item):
            raise DataError(f"The id at position {position} is missing.")
    is_whole = array.ndim == 1 and all(isinstance(item, int | np.integer) for item in items)
    return np.array(items) if is_whole else np.array(None)


class Extras:
    """The `columns` and `ids` of a call. A single value in `columns` stands for every row."""

    def __init__(self, columns: Mapping[str, Any] | None, ids: object) -> None:
        self._columns: dict[str, Vector] = {}
        for name, values in _items(columns):
            if name.lower() != "id":
                self._columns[name] = _column(name, values)
            elif ids is None:
                ids = values
            else:
                raise ProgrammingError("The ids are given twice, in ids and in columns.")
        self._ids = None if ids is None else id_array(ids)
        self._counts = {
            f"Column {name}": vector.size
            for name, vector in self._columns.items()
            if not isinstance(vector, Constant)
        }
        if self._ids is not None:
            self._counts["ids"] = len(self._ids)
            if (self._ids < 0).any():
                raise DataError(f"An id cannot be negative, but got {self._ids.min()}.")

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._columns)

    @property
    def has_ids(self) -> bool:
        return self._ids is not None

    def arrays(self) -> dict[str, Any]:
        """Returns, as Arrow arrays by name, the columns that have a value for each row."""
        return {n: v.arrow() for n, v in self._columns.items() if not isinstance(v, Constant)}

    def definitions(self) -> list[Column]:
        """Returns each column's name and inferred type, for the schema of a new table."""
        return [infer_column(name, v.arrow()) for name, v in self._columns.items()]

    def join(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """Yields the batches with their columns and ids, and raises if the counts do not match."""
        rows = 0
        for batch in batches:
            start, rows = rows, rows + len(batch)
            if all(count >= rows for count in self._counts.values()):  # else only go on counting
                yield self._joined(batch, start, rows) if self._counts or self._columns else batch
        for what, count in self._counts.items():
            if count != rows:
                raise DataError(f"{what} has {counted(count, 'value')} for {counted(rows)}.")

    def join_part(self, batch: Batch, first: int) -> Batch:
        """Returns some rows, from row `first` on, with their columns and ids."""
        for what, count in self._counts.items():
            if count < first + len(batch):
                rows = counted(first + len(batch))
                raise DataError(f"{what} has {counted(count, 'value')} for {rows} or more.")
        return self._joined(batch, first, first + len(batch))

    def _joined(self, batch: Batch, start: int, stop: int) -> Batch:
        """Returns `batch` with the columns and ids of rows `start` to `stop` added."""
        columns = dict(batch.columns)
        for name, vector in self._columns.items():
            if name.lower() in map(str.lower, columns):
                raise ProgrammingError(f"Column {name} is given twice.")
            columns[name] = vector.take(np.arange(start, stop)).arrow()
        ids = batch.ids if self._ids is None else self._ids[start:stop]
        return dataclasses.replace(batch, columns=columns, ids=ids)


def _items(columns: Mapping[str, Any] | None) -> list[tuple[str, Any]]:
    """Returns the argument `columns` as checked pairs of a name and its values."""
    if columns is None:
        return []
    if not hasattr(columns, "items"):
        raise ProgrammingError("columns must be a dict from each column's name to its values.")
    return [(text_argument(name, "A column's name"), values) for name, values in columns.items()]


def _column(name: str, values: object) -> Vector:
    """Returns a given column as a Vector, which is a Constant if it is a single value."""
    if is_missing(values) or isinstance(values, str | int | float | datetime.date | np.generic):
        value = as_data(plain_value(values))
        return Constant(value, 1, kind_of(value))
    array = to_column(name, values)
    return ArrowValues(infer_column(name, array).type.name, array)


def _declared_column(name: str, kind: object) -> Column:
    """Returns the Column for a name and a type, such as "TEXT" or `int`."""
    if isinstance(kind, type | str):
        type_name = kind.upper() if isinstance(kind, str) else KINDS.get(kind, "")
        if type_name in ColumnType.__members__:
            return Column(name, ColumnType[type_name])
    types = ", ".join(ColumnType.__members__)
    raise ProgrammingError(f"With no data, column {name} needs a type: one of {types}.")


def _no_rows(options: Mapping[str, object]) -> AbstractContextManager[formats.Source]:
    """Returns a Source without rows, whose schema the options give, for an empty table."""
    checked = Options.of(options)
    if checked == Options(layout="table"):
        return nullcontext(formats.Source(Schema((), None), iter(())))
    wanted = checked.channels
    if checked.length is None or checked != Options(
        length=checked.length, normalize=checked.normalize, channels=wanted
    ):
        raise ProgrammingError(
            'With no data, give length=n, or length="any" for recordings, and no file option '
            'but channels. For a table without a series, give only layout="table".'
        )
    names = range(wanted.count or 0) if isinstance(wanted, EveryChannel) else wanted or ()
    if wanted and not names:
        raise ProgrammingError("With no data, channels needs their names or their number.")
    schema = Schema.of_series(checked.fixed_length, checked.normalize, (), tuple(map(str, names)))
    return nullcontext(formats.Source(schema, iter(())))


def _open(
    handle: Handle,
    data: object,
    options: Mapping[str, object],
    table: TableView | None,
    identify: Identify | None = None,
) -> AbstractContextManager[formats.Source]:
    """Opens `data` for loading into `table`, or into a new table if that is None.

    Paths are refused on a connection without file access.
    """
    if not handle.file_access:
        parts = data if isinstance(data, list | tuple) else [data]
        if any(isinstance(part, str | os.PathLike) for part in parts):
            raise ProgrammingError(NO_FILE_ACCESS)
    session = handle.session
    if table is None:
        order = session.new_column_order
        return formats.open_source(data, options, session.control, column_order=order)
    return formats.open_source(data, options, session.control, table.schema, table, identify)
