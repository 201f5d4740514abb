"""The way in for every load. Plain arrays pass straight through, without importing a reader."""

from __future__ import annotations

import numbers
import os
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np

from dumpydb.control import Control
from dumpydb.errors import ProgrammingError
from dumpydb.formats.options import Options
from dumpydb.formats.values import to_series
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
    if _is_plain(data) and (not options or not checked.change_rows):
        return nullcontext(_plain_source(data, checked, control))
    from dumpydb.formats.load import load

    return nullcontext(load(data, checked, control, target))


_DEFAULTS = Options()


def _is_plain(data: object) -> bool:
    if isinstance(data, np.ndarray):
        return data.dtype.names is None and data.ndim < 3
    if isinstance(data, list | tuple):
        return not (data and isinstance(data[0], dict | str | os.PathLike))
    return isinstance(data, Ragged)


def _plain_source(data: object, options: Options, control: Control) -> Source:
    series = to_series(data, "the data")
    if isinstance(data, list | tuple) and not data:
        series = np.empty((0, 0), np.float32)
    length = None if options.length or is_one_series(data) else common_length(series)
    schema = Schema(length=length, normalized=options.normalize)
    return Source(schema, _plain_batches(series, control))


def is_one_series(data: object) -> bool:
    """Whether `data`, which `to_series` has accepted, is a single run of numbers."""
    if isinstance(data, Ragged):
        return False
    first = next(iter(data), None)  # type: ignore[call-overload]
    return first is not None and not hasattr(first, "__len__")


def common_length(series: Series) -> int | None:
    """The n of SERIES(n), or None where only a column of recordings can hold `series`."""
    if isinstance(series, Ragged) or not 0 < series.shape[1] <= MAX_SERIES_LENGTH:
        return None
    return int(series.shape[1])


def _plain_batches(series: Series, control: Control) -> Iterator[Batch]:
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
