"""Cuts the data for a build into pieces that the workers can read for themselves."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, starmap
from typing import Any, NamedTuple, TypeAlias, TypeVar

import dask.array
import numpy as np
import pyarrow as pa
from dask.base import is_dask_collection

from dumpydb.common.control import Control
from dumpydb.common.model import Array, Batch, Schema, lengths_of
from dumpydb.common.ranges import offsets_of
from dumpydb.convert.arrays import is_column, to_series
from dumpydb.distributed.cluster import Cluster
from dumpydb.distributed.worker_memory import task_memory_limit, within_memory_limit
from dumpydb.errors import DataError, OperationalError, ProgrammingError
from dumpydb.formats import open_source
from dumpydb.formats.file_options import Options as FileOptions
from dumpydb.formats.inputs import STANDARD_INPUT, PartOfSet, expand
from dumpydb.formats.load import without_companions
from dumpydb.formats.row_batches import has_gaps, plain_batches, row_slice

T = TypeVar("T")
Options: TypeAlias = Mapping[str, object]

SHARD_BYTES = 2**32  # of raw values, where the number of shards is left to us
# Beside normalize and channels: the options that leave each row a row.
_FOR_DASK = {"layout": "rows", "length": "any", "missing": "keep"}
_NO_LENGTHS = np.empty(0, np.int64)


@dataclass(frozen=True)
class FileRows:
    """The rows of one file from `start` up to `stop`."""

    path: str
    start: int
    stop: int


Piece: TypeAlias = "Batch | FileRows | Array"  # an array is a block of a Dask array


class Sizes(NamedTuple):
    """A number of rows and, if they are recordings, the length of each."""

    rows: int
    lengths: Array

    @classmethod
    def of(cls, batches: Iterable[Batch], schema: Schema) -> Sizes:
        """Reads the batches, and returns their sizes."""
        listed = None if schema.series.holds_recordings else 0
        return cls.joined(
            [cls(len(each), lengths_of(each.series)[:listed].copy()) for each in batches]
        )

    @classmethod
    def joined(cls, parts: Sequence[Sizes]) -> Sizes:
        """Returns the sizes of several parts, laid end to end."""
        lengths = np.concatenate([_NO_LENGTHS, *(part.lengths for part in parts)])
        return cls(sum(part.rows for part in parts), lengths)


@dataclass(frozen=True)
class SurveyedData:
    """Data whose schema and size are known."""

    schema: Schema
    sizes: Sizes
    pieces: Callable[[int, int], list[Any]]  # those of a range of rows; Dask's are still delayed

    @property
    def rows(self) -> int:
        return self.sizes.rows

    def shard_ranges(self, shards: int | None, workers: int) -> list[tuple[int, int]]:
        """Returns each shard's (start, stop) rows, with about as many samples in each.

        By default there is one shard for each worker, or more if they would pass `SHARD_BYTES`.
        """
        column, ends = self.schema.series, offsets_of(self.sizes.lengths)
        steps = int(ends[-1]) + self.rows * (column.fixed_length or 0)
        if shards is None:
            shards = max(workers, math.ceil(4 * column.width * steps / SHARD_BYTES))
        elif isinstance(shards, bool) or not isinstance(shards, numbers.Integral) or shards < 1:
            raise ProgrammingError(f"shards must be a whole number, 1 or more, not {shards!r}.")
        shards = max(min(int(shards), self.rows), 1)
        if not (column.holds_recordings and self.rows):
            return list(pairwise(self.rows * number // shards for number in range(shards + 1)))
        middles = (ends[:-1] + ends[1:]) / 2
        cuts = middles.searchsorted(np.linspace(0, steps, shards + 1)[1:-1])
        return list(pairwise(np.unique([0, *cuts, self.rows]).tolist()))


def survey(cluster: Cluster, data: Any, options: Options, target: Schema | None) -> SurveyedData:
    """Returns the schema and size of `data`, and a way to cut it into pieces.

    `target` is the schema of the table that it is for, if that exists.
    """
    if isinstance(data, str | os.PathLike):
        data = [data]
    if isinstance(data, dask.array.Array):
        return _dask_array(cluster, data, options, target)
    if isinstance(data, list | tuple) and data and isinstance(data[0], str | os.PathLike):
        return _files(cluster, data, options, target)
    if is_dask_collection(data):
        raise ProgrammingError(f"Expected a Dask array; got a Dask {type(data).__name__}.")
    return _in_memory(data, options, target)


def _in_memory(data: object, options: Options, target: Schema | None) -> SurveyedData:
    """Surveys data that the client holds, by converting all of it to batches."""
    with open_source(data, options, Control(), target) as source:
        batches = list(source.batches)
        # Now, while the options can be named.
        if any(has_gaps(batch.series) for batch in batches if not batch.keeps_gaps):
            raise DataError("The data has a missing sample.")
    schema = target or source.schema
    return SurveyedData(
        schema,
        Sizes.of(batches, schema),
        lambda start, stop: list(_rows_between(batches, start, stop)),
    )


def _dask_array(
    cluster: Cluster, array: Any, options: Options, target: Schema | None
) -> SurveyedData:
    """Surveys a Dask array from its shape, and computes it only if it is a single series."""
    checked = FileOptions.of(options)
    wants_channels = bool(checked.channels or (target and target.series.channels))
    if array.ndim == 3 and array.shape[1:].count(1) == 1 and not wants_channels:
        array = array[:, 0] if array.shape[1] == 1 else array[:, :, 0]
    if array.ndim != 3 and (array.ndim != 2 or wants_channels):
        raise DataError(
            "Expected one series a row, as (n, time) or (n, channels, time); got a Dask array of "
            f"shape {array.shape}."
        )
    if np.isnan(array.shape).any():
        raise DataError("The Dask array's shape is unknown. Call its compute_chunk_sizes() first.")
    for name, value in sorted(options.items()):
        if name not in ("normalize", "channels") and _FOR_DASK.get(name) != str(value).lower():
            raise ProgrammingError(f"The option {name} = {value!r} does not apply to a Dask array.")
    if not checked.layout and is_column(
        array.shape, target.series.fixed_length if target else None
    ):
        (series,) = cluster.gather(cluster.compute([array]))
        return _in_memory(series, options, target)
    like = np.ones((2, *array.shape[1:]), array.dtype)
    with open_source(like, options, Control(), target) as source:
        schema = target or source.schema
        lengths = Sizes.of(source.batches, schema).lengths[:1].repeat(len(array))
    whole_rows = array.rechunk(dict.fromkeys(range(1, array.ndim), -1))
    return SurveyedData(
        schema,
        Sizes(len(array), lengths),
        lambda start, stop: list(whole_rows[start:stop].to_delayed().ravel()),
    )


def _files(
    cluster: Cluster, names: Sequence[Any], options: Options, target: Schema | None
) -> SurveyedData:
    """Surveys files, given as paths or globs, by having the workers read them.

    Ids run on from file to file, so every file's rows are counted before any shard is built.
    """
    paths = without_companions(
        [path for name in names for path in _matching_files(name)], FileOptions.of(options)
    )
    schema = target or cluster.gather([cluster.submit(_file_schema, paths[0], options)])[0]
    # As one of several files, the first may gain a column that names it, and so is read again. Only
    # its own schema tells whether that applies: single-channel rows of one length get no column.
    if len(paths) > 1 and (schema.series.holds_recordings or schema.series.channels):
        paths = list(map(PartOfSet, paths))
        schema = target or cluster.gather([cluster.submit(_file_schema, paths[0], options)])[0]
    sizes = cluster.gather([cluster.submit(_file_sizes, path, options, schema) for path in paths])
    counts = [each.rows for each in sizes]

    def pieces(start: int, stop: int) -> list[FileRows]:
        """Returns the parts of the files that hold the rows from `start` up to `stop`."""
        return [FileRows(*part) for part in _overlaps(zip(paths, counts, strict=True), start, stop)]

    return SurveyedData(schema, Sizes.joined(sizes), pieces)


def _matching_files(name: object) -> list[str]:
    """Returns the absolute paths of the files that a path or a glob names."""
    if not isinstance(name, str | os.PathLike) or name in STANDARD_INPUT:
        raise ProgrammingError(f"Expected the path of a file that the workers see; got {name!r}.")
    return [os.path.abspath(path) for path in expand(os.fsdecode(name))]


@within_memory_limit
def _file_schema(path: str, options: Options) -> Schema:
    """Returns the schema that loading a file would give. It runs on a worker."""
    with open_source(path, options, Control(1, task_memory_limit())) as source:
        return source.schema


@within_memory_limit
def _file_sizes(path: str, options: Options, target: Schema) -> Sizes:
    """Reads a file on a worker, and returns how many rows it gives, and their lengths."""
    with open_source(path, options, Control(1, task_memory_limit()), target) as source:
        return Sizes.of(source.batches, target)


def read_piece(piece: Piece, options: Options, control: Control, target: Schema) -> Iterator[Batch]:
    """Yields the rows of one piece of the data, as batches for a table of schema `target`."""
    if isinstance(piece, Batch):
        yield piece
    elif isinstance(piece, FileRows):
        missing = piece.stop - piece.start
        with open_source(piece.path, options, control, target) as source:
            for batch in _rows_between(source.batches, piece.start, piece.stop):
                missing -= len(batch)
                yield batch
        if missing:
            raise OperationalError(f"{piece.path} changed while it was being loaded.")
    elif piece.ndim == 3 or target.series.holds_recordings:
        if len(piece):
            with open_source(piece, options, control, target) as source:
                yield from source.batches
    else:
        # Not a load of its own, which would take a NaN at the end of a row for padding.
        yield from plain_batches(to_series(piece, "the data"), control)


def _overlaps(
    sized: Iterable[tuple[T, int]], start: int, stop: int
) -> Iterator[tuple[T, int, int]]:
    """Yields (thing, first, end) for the part of each sized thing that is in [start, stop).

    The things lie end to end, and `first` and `end` count from the thing's own start.
    """
    position = 0
    for thing, size in sized:
        first, end = max(start - position, 0), min(stop - position, size)
        if first < end:
            yield thing, first, end
        position += size
        if position >= stop:
            return


def _rows_between(batches: Iterable[Batch], start: int, stop: int) -> Iterator[Batch]:
    """Yields the rows from `start` up to `stop` of batches that lie end to end."""
    sized = ((batch, len(batch)) for batch in batches)
    return starmap(cut_batch, _overlaps(sized, start, stop))


def cut_batch(batch: Batch, start: int, stop: int) -> Batch:
    """Returns the rows of a batch from `start` up to `stop`."""
    # Columns are copied, because a slice of an Arrow array is pickled with all it was cut from.
    columns = {name: pa.concat_arrays([cells[start:stop]]) for name, cells in batch.columns.items()}
    ids = None if batch.ids is None else batch.ids[start:stop]
    times = batch.times
    if times is not None:
        ends = offsets_of(lengths_of(batch.series))
        times = times[ends[start] : ends[stop]]
    series = row_slice(batch.series, start, stop)
    return replace(batch, series=series, columns=columns, ids=ids, times=times)
