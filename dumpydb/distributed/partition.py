"""Cuts the data for a build into pieces that the workers can read for themselves."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise, starmap
from typing import Any, TypeAlias, TypeVar

import dask.array
import numpy as np
import pyarrow as pa
from dask.base import is_dask_collection

from dumpydb.control import Control
from dumpydb.distributed.cluster import Cluster
from dumpydb.errors import DataError, OperationalError, ProgrammingError
from dumpydb.formats import open_source, to_series
from dumpydb.formats.file_options import Options as FileOptions
from dumpydb.formats.gate import is_column
from dumpydb.formats.inputs import STANDARD_INPUT, expand
from dumpydb.formats.row_batches import has_gaps, plain_batches, row_slice
from dumpydb.model import Array, Batch, Schema

T = TypeVar("T")
Options: TypeAlias = Mapping[str, object]

SHARD_BYTES = 2**32  # of raw values, where the number of shards is left to us


@dataclass(frozen=True)
class FileRows:
    path: str
    start: int
    stop: int


Piece: TypeAlias = "Batch | FileRows | Array"  # an array is a block of a Dask array


@dataclass(frozen=True)
class SurveyedData:
    """Data whose schema and size are known."""

    schema: Schema
    rows: int
    pieces: Callable[[int, int], list[Any]]  # those of a range of rows; Dask's are still delayed

    def shard_ranges(self, shards: int | None, workers: int) -> list[tuple[int, int]]:
        """Equal runs of rows: by default one for each worker, or more if they would be huge."""
        if shards is None:
            size = 4 * self.rows * (self.schema.series.fixed_length or 0)
            shards = max(workers, math.ceil(size / SHARD_BYTES))
        elif isinstance(shards, bool) or not isinstance(shards, numbers.Integral) or shards < 1:
            raise ProgrammingError(f"shards must be a whole number, 1 or more, not {shards!r}.")
        shards = max(min(int(shards), self.rows), 1)
        return list(pairwise(self.rows * number // shards for number in range(shards + 1)))


def survey(cluster: Cluster, data: Any, options: Options, target: Schema | None) -> SurveyedData:
    """Find the schema and size of `data`. `target` is the table it is for, if that exists."""
    if isinstance(data, str | os.PathLike):
        data = [data]
    if isinstance(data, dask.array.Array):
        return _dask_array(data, options, target)
    if isinstance(data, list | tuple) and data and isinstance(data[0], str | os.PathLike):
        return _files(cluster, data, options, target)
    if is_dask_collection(data):
        raise ProgrammingError(f"Expected a Dask array; got a Dask {type(data).__name__}.")
    return _in_memory(data, options, target)


def _in_memory(data: object, options: Options, target: Schema | None) -> SurveyedData:
    with open_source(data, options, Control(), target) as source:
        batches = list(source.batches)
        if any(has_gaps(batch.series) for batch in batches):  # now, while the options can be named
            raise DataError("The data has a missing sample.")
    return SurveyedData(
        source.schema,
        sum(map(len, batches)),
        lambda start, stop: list(_rows_between(batches, start, stop)),
    )


def _dask_array(array: Any, options: Options, target: Schema | None) -> SurveyedData:
    if array.ndim == 3 and array.shape[1:].count(1) == 1:  # a single channel
        array = array[:, 0] if array.shape[1] == 1 else array[:, :, 0]
    if array.ndim != 2:
        raise DataError(f"Expected one series a row; got a Dask array of shape {array.shape}.")
    if np.isnan(array.shape).any():
        raise DataError("The Dask array's shape is unknown. Call its compute_chunk_sizes() first.")
    is_rows = FileOptions.of(options).layout == "rows"
    if unusable := sorted(set(options) - {"normalize"} - ({"layout"} if is_rows else set())):
        raise ProgrammingError(f"The option {unusable[0]} does not apply to a Dask array.")
    if not is_rows and is_column(array.shape, target.series.fixed_length if target else None):
        return _in_memory(array.compute(), options, target)  # one series
    with open_source(np.empty((0, array.shape[1]), array.dtype), options, Control()) as source:
        schema = source.schema
    whole_rows = array.rechunk({1: -1})
    return SurveyedData(
        schema, len(array), lambda start, stop: list(whole_rows[start:stop].to_delayed().ravel())
    )


def _files(
    cluster: Cluster, names: Sequence[Any], options: Options, target: Schema | None
) -> SurveyedData:
    """Ids run on from file to file, so the workers count every file's rows before any build."""
    paths = [path for name in names for path in _matching_files(name)]
    if target is None:
        (target,) = cluster.gather([cluster.submit(_file_schema, paths[0], options)])
    counts = cluster.gather([cluster.submit(_count_rows, path, options, target) for path in paths])

    def pieces(start: int, stop: int) -> list[FileRows]:
        return [FileRows(*part) for part in _overlaps(zip(paths, counts, strict=True), start, stop)]

    return SurveyedData(target, sum(counts), pieces)


def _matching_files(name: object) -> list[str]:
    if not isinstance(name, str | os.PathLike) or name in STANDARD_INPUT:
        raise ProgrammingError(f"Expected the path of a file that the workers see; got {name!r}.")
    return [os.path.abspath(path) for path in expand(os.fsdecode(name))]


def _file_schema(path: str, options: Options) -> Schema:
    with open_source(path, options, Control(threads=1)) as source:
        return source.schema


def _count_rows(path: str, options: Options, target: Schema) -> int:
    with open_source(path, options, Control(threads=1), target) as source:
        return sum(map(len, source.batches))


def read_piece(piece: Piece, options: Options, control: Control, target: Schema) -> Iterator[Batch]:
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
    else:
        # Not a load of its own, which would take a NaN at the end of a row for padding.
        yield from plain_batches(to_series(piece, "the data"), control)


def _overlaps(
    sized: Iterable[tuple[T, int]], start: int, stop: int
) -> Iterator[tuple[T, int, int]]:
    """Of things laid end to end, those that reach into [start, stop), and the part that does."""
    position = 0
    for thing, size in sized:
        first, end = max(start - position, 0), min(stop - position, size)
        if first < end:
            yield thing, first, end
        position += size
        if position >= stop:
            return


def _rows_between(batches: Iterable[Batch], start: int, stop: int) -> Iterator[Batch]:
    sized = ((batch, len(batch)) for batch in batches)
    return starmap(cut_batch, _overlaps(sized, start, stop))


def cut_batch(batch: Batch, start: int, stop: int) -> Batch:
    # Columns are copied, because a slice of an Arrow array is pickled with all it was cut from.
    columns = {name: pa.concat_arrays([cells[start:stop]]) for name, cells in batch.columns.items()}
    ids = None if batch.ids is None else batch.ids[start:stop]
    return Batch(row_slice(batch.series, start, stop), columns, ids)
