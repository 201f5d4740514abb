"""The way in for every load. Plain arrays pass straight through, without importing a reader."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from dumpydb.common.bad_samples import MissingSampleError, NanSampleError
from dumpydb.common.control import Control
from dumpydb.common.model import ColumnOrder, Ragged, Schema
from dumpydb.convert.arrays import Given, has_channels, shaped, to_numbers
from dumpydb.errors import DataError, ProgrammingError, warn
from dumpydb.formats.file_options import FILE_OPTIONS, Options
from dumpydb.formats.named_data import with_channels_by_name
from dumpydb.formats.row_batches import (
    Identify,
    Source,
    StoredRows,
    common_length,
    ends_in_gap,
    has_gaps,
    plain_batches,
)


def open_source(
    data: object,
    options: Mapping[str, object],
    control: Control,
    target: Schema | None = None,
    stored: StoredRows | None = None,
    identify: Identify | None = None,
    column_order: ColumnOrder = ColumnOrder.UNKNOWN,
) -> AbstractContextManager[Source]:
    """Reads a path, a glob, an array, a list of series or a frame, and returns its rows.

    The result is a context manager, inside which the rows are to be stored. `target` is the table
    that the rows are for, if it exists; it settles ambiguous files. Its `stored` rows tell its key
    from its other columns, and where an append's grid goes on. `column_order` is that of a new
    table.
    """
    checked = Options.of(options) if options else _DEFAULTS
    if checked.layout == "table" or (target is not None and target.series_column is None):
        checked = _for_plain_table(checked, target)
        return _Load(_load(data, checked, control, target, stored, identify))
    if checked.append and target is None:
        raise ProgrammingError(
            "append continues the recordings of a table that exists. Create the table without it, "
            "with length = 'any', and then give it to COPY ... FROM or to insert."
        )
    if column_order is not ColumnOrder.UNKNOWN:
        checked = replace(checked, column_order=column_order)
    if stored is not None and isinstance(data, np.ndarray) and data.shape == (0,):
        data = []
    data, checked = with_channels_by_name(data, checked, target, stored)
    if _is_plain(data) and not (options and checked.changes_rows) and not _has_channels(target):
        is_empty = isinstance(data, list | tuple) and not data
        numbers = np.empty((0, 0), np.float32) if is_empty else to_numbers(data, "the data")
        if not has_channels(numbers):
            length = None if target is None or checked.length else target.series.fixed_length
            given = shaped(numbers, "the data", length)
            if not ends_in_gap(given.series):
                return _PlainLoad(given, checked, control, target)
            data = numbers
    return _Load(_load(data, checked, control, target, stored, identify))


_DEFAULTS = Options()
_TABLE_OPTIONS = (
    "missing_values",
    "dataset",
    "format",
    "delimiter",
    "decimal",
    "encoding",
    "header",
    "dayfirst",
)


def _for_plain_table(options: Options, target: Schema | None) -> Options:
    """Returns the options with layout = 'table', and refuses any that are about series."""
    if target is not None and target.series_column is not None:
        raise ProgrammingError(
            "layout = 'table' reads no series, but the table needs one in each row. Leave it out."
        )
    options = replace(options, layout=options.layout or "table")
    allowed = Options("table", **{name: getattr(options, name) for name in _TABLE_OPTIONS})
    for name in FILE_OPTIONS:
        if getattr(options, name) != getattr(allowed, name):
            raise ProgrammingError(
                f"The option {name} is about series, and a plain table has none. Leave it out."
            )
    return options


def _load(
    data: object,
    options: Options,
    control: Control,
    target: Schema | None,
    stored: StoredRows | None = None,
    identify: Identify | None = None,
) -> Source:
    """Runs the full loader on `data`. The loader is imported only now, as that is slow."""
    from dumpydb.formats.load import load_source

    return load_source(data, options, control, target, stored, identify)


class _Load(AbstractContextManager[Source]):
    """Gives the rows that a reader made, issues their warning, and logs their summary."""

    def __init__(self, source: Source) -> None:
        self._source = source

    def __enter__(self) -> Source:
        source = self._source
        if source.append_key is None:
            self._log_summary()
        if source.warning:  # before any row is stored, in case warnings are errors
            warn(source.warning)
        return source

    def __exit__(self, kind: object, failure: BaseException | None, traceback: object) -> None:
        """Logs the summary of an append, which says "appended" only once that is true."""
        if (key := self._source.append_key) is not None:
            by = f" by {', '.join(map(repr, key))}" if key else ""
            self._log_summary("" if failure else f"; appended{by}")

    def _log_summary(self, outcome: str = "") -> None:
        """Logs the load's summary line, with `outcome` at its end."""
        import logging

        logging.getLogger("dumpydb").info("%s%s.", self._source.summary, outcome)


def _has_channels(target: Schema | None) -> bool:
    """Whether there is a target table, and its series have channels."""
    return target is not None and bool(target.series.channels)


def _is_plain(data: object) -> bool:
    """Whether `data` is an array or a list of series, as opposed to paths, frames or records."""
    if isinstance(data, np.ndarray):
        return data.dtype.names is None
    if isinstance(data, list | tuple):
        first = data[0] if data else None
        return not (isinstance(first, dict | str | os.PathLike) or hasattr(type(first), "columns"))
    return isinstance(data, Ragged)


class _PlainLoad(AbstractContextManager[Source]):
    """Gives an array's rows unchanged. They are not searched for gaps, as storing finds any."""

    def __init__(
        self, given: Given, options: Options, control: Control, target: Schema | None
    ) -> None:
        self._given, self._options, self._control, self._target = given, options, control, target

    def __enter__(self) -> Source:
        series, options = self._given.series, self._options
        length = None if options.length or self._given.is_single else common_length(series)
        schema = Schema.of_series(length, options.normalize)
        return Source(schema, plain_batches(series, self._control))

    def __exit__(self, kind: object, failure: BaseException | None, traceback: object) -> None:
        """If storing failed on a gap, raises instead an error that names helpful options.

        The full loader is run on the same series to get that error.
        """
        series = self._given.series
        if isinstance(failure, DataError) and has_gaps(series):
            length = self._target.series.fixed_length if self._target else None
            if length in (None, common_length(series)):  # or else mending gaps would not do
                try:
                    _load(series, self._options, self._control, self._target)
                except DataError as refusal:
                    raise _with_place_of(failure, refusal) from None


def _with_place_of(failure: DataError, refusal: DataError) -> DataError:
    """Returns the load's `refusal` of a gap, at the place where storing found the NaN, if it did.

    Storing names the row as the caller knows it, and only the load knows which options would help.
    """
    if isinstance(failure, NanSampleError) and isinstance(refusal, MissingSampleError):
        return MissingSampleError(failure.finding, refusal.advice)
    return refusal
