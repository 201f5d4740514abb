"""The way in for every load. Plain arrays pass straight through, without importing a reader."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np

from dumpydb.control import Control
from dumpydb.errors import DataError, ProgrammingError
from dumpydb.formats.gate import Given, has_channels, shaped, to_numbers
from dumpydb.formats.options import Options
from dumpydb.model import MAX_SERIES_LENGTH, Batch, Ragged, Schema, Series


@dataclass
class Source:
    """Rows to load, and the schema that fits all of them."""

    schema: Schema
    batches: Iterator[Batch]


def open_source(
    data: object, options: Mapping[str, object], control: Control, target: Schema | None = None
) -> AbstractContextManager[Source]:
    """Read a path, a glob, an array, a list of series or a frame.

    `target` is the table that the rows are for, if it exists; it settles ambiguous files.
    """
    checked = Options.of(options) if options else _DEFAULTS
    if _is_plain(data):
        is_empty = isinstance(data, list | tuple) and not data
        data = np.empty((0, 0), np.float32) if is_empty else to_numbers(data, "the data")
        if not (has_channels(data) or (options and checked.change_rows)):
            length = None if target is None or checked.length else target.length
            given = shaped(data, "the data", length)
            if not ends_in_gap(given.series):
                return _PlainLoad(given, checked, control, target)
    return nullcontext(_load(data, checked, control, target))


_DEFAULTS = Options()


def _load(data: object, options: Options, control: Control, target: Schema | None) -> Source:
    from dumpydb.formats.load import load

    return load(data, options, control, target)


def _is_plain(data: object) -> bool:
    if isinstance(data, np.ndarray):
        return data.dtype.names is None
    if isinstance(data, list | tuple):
        return not (data and isinstance(data[0], dict | str | os.PathLike))
    return isinstance(data, Ragged)


def ends_in_gap(series: Series) -> bool:
    """Whether the last sample of some row is missing, as it is in padding."""
    if isinstance(series, Ragged):
        ends = series.offsets[1:]
        last = series.values[ends[ends > 0] - 1]
    else:
        last = series[:, -1:]
    if last.dtype.kind != "f" or not last.size:
        return False
    return math.isnan(last.item() if last.size == 1 else last.max())


def has_gaps(series: Series) -> bool:
    if isinstance(series, Ragged):
        return not series.lengths.all() or math.isnan(series.values.max(initial=0))
    return math.isnan(series.max(initial=0))


class _PlainLoad(AbstractContextManager[Source]):
    """Rows that need no change. They are not searched for gaps, as storing them finds any."""

    def __init__(
        self, given: Given, options: Options, control: Control, target: Schema | None
    ) -> None:
        self._given, self._options, self._control, self._target = given, options, control, target

    def __enter__(self) -> Source:
        series, options = self._given.series, self._options
        length = None if options.length or self._given.is_single else common_length(series)
        schema = Schema(length=length, normalized=options.normalize)
        return Source(schema, plain_batches(series, self._control))

    def __exit__(self, kind: object, failure: BaseException | None, traceback: object) -> None:
        """Refuse a gap as a file's is refused, with the options that would mend it."""
        if isinstance(failure, DataError) and has_gaps(self._given.series):
            try:
                _load(self._given.series, self._options, self._control, self._target)
            except DataError as refusal:
                raise refusal from None


def common_length(series: Series) -> int | None:
    """The n of SERIES(n), or None where only a column of recordings can hold `series`."""
    if isinstance(series, Ragged) or not 0 < series.shape[1] <= MAX_SERIES_LENGTH:
        return None
    return int(series.shape[1])


def plain_batches(series: Series, control: Control) -> Iterator[Batch]:
    for start, stop in row_ranges(series, control.buffer_bytes // 8):
        control.report("Loading", start / len(series))
        yield Batch(row_slice(series, start, stop))


def row_ranges(series: Series, samples: int) -> Iterator[tuple[int, int]]:
    """Runs of rows that hold at most `samples`; a longer row is a run by itself."""
    start = 0
    while start < len(series):
        if isinstance(series, Ragged):
            stop = (
                int(np.searchsorted(series.offsets, series.offsets[start] + samples, "right")) - 1
            )
        else:
            stop = start + samples // max(series.shape[1], 1)
        stop = min(max(stop, start + 1), len(series))
        yield start, stop
        start = stop


def row_slice(series: Series, start: int, stop: int) -> Series:
    if not isinstance(series, Ragged):
        return series[start:stop]
    offsets = series.offsets[start : stop + 1]
    return Ragged(series.values[offsets[0] : offsets[-1]], offsets - offsets[0])


def random_walks(count: int, length: int, seed: int | None, control: Control) -> Source:
    """Running sums of standard normal steps. A seed gives the same rows under any memory limit."""
    _check_whole("count", count, 0, 2**40)
    _check_whole("length", length, 1, MAX_SERIES_LENGTH)
    if seed is not None:
        _check_whole("seed", seed, 0, 2**64 - 1)

    def batches() -> Iterator[Batch]:
        generator = np.random.default_rng(seed)
        rows = max(1, min(control.buffer_bytes, 2**25) // (4 * length))
        for start in range(0, count, rows):
            control.report("Generating", start / count)
            steps = generator.standard_normal((min(rows, count - start), length), np.float32)
            yield Batch(np.cumsum(steps, axis=1, out=steps))

    return Source(Schema(length=int(length)), batches())


def _check_whole(name: str, value: object, low: int, high: int) -> None:
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or not low <= int(value) <= high:  # type: ignore[call-overload]
        raise ProgrammingError(
            f"The {name} of random_walks must be a whole number from {low} to {high:,}, "
            f"not {value!r}."
        )
