"""A table whose rows are spread over shards, each an ordinary database."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from dask.delayed import delayed
from distributed import Client

from dumpydb.api.guard import guarded
from dumpydb.api.internal import TableSearchedBy
from dumpydb.api.loading import Extras, id_array, one_id
from dumpydb.common.arguments import radius_or_correlation
from dumpydb.common.control import Control
from dumpydb.common.model import Array, Batch, Schema
from dumpydb.common.wording import counted
from dumpydb.distributed import serving
from dumpydb.distributed.asking import Shards, ids_by_shard, most_each
from dumpydb.distributed.building import Build, delete_from, index_shard
from dumpydb.distributed.cluster import Cluster
from dumpydb.distributed.manifest import FILE_NAME, SHARD_TABLE, Manifest, Shard, drafting
from dumpydb.distributed.partition import SurveyedData, cut_batch, survey
from dumpydb.engine.session import Session
from dumpydb.errors import (
    Error,
    IntegrityError,
    NotSupportedError,
    ProgrammingError,
    suggestion,
)
from dumpydb.formats import FILE_OPTIONS
from dumpydb.formats.file_options import Options
from dumpydb.index.options import INDEX_DEFAULTS


class ShardedTable:
    """A table whose rows are spread over shards, which a Dask cluster builds and searches.

    Make one with `create` or `open`. Each call sees the table's current rows. The client and every
    worker must see the directory under the same path.
    """

    def __init__(self, client: Client, directory: str | os.PathLike[str]) -> None:
        if not isinstance(directory, str | os.PathLike):
            raise ProgrammingError(f"The directory must be a path, not {directory!r}.")
        self._cluster = Cluster(client)
        self._directory = Path(os.path.abspath(os.path.expanduser(directory)))
        self._shards = Shards(self._cluster, self._directory)

    @classmethod
    @guarded
    def create(
        cls,
        client: Client,
        directory: str | os.PathLike[str],
        data: Any,
        shards: int | None = None,
        *,
        columns: Mapping[str, Any] | None = None,
        ids: Any = None,
        **options: Any,
    ) -> ShardedTable:
        """Build and index a table from a Dask array, a list of files, or data in memory.

        `shards` defaults to one for each worker, or more to keep each under 4 GiB. `columns` and
        `ids` are those of `create_table`, and `options` are file options and index options.
        Recordings get an index only if there is a `pattern_length`.
        """
        table = cls(client, directory)
        if (table._directory / FILE_NAME).exists():
            raise ProgrammingError(
                f"There is already a sharded table in {table._directory}. Use ShardedTable.open."
            )
        file_options, index_options = _split_options(options)
        base, extras = Manifest(index_options=index_options), Extras(columns, ids)
        source = survey(table._cluster, data, file_options, None)
        schema = replace(source.schema, columns=(*source.schema.columns, *extras.definitions()))
        _check_on_empty_table(schema, index_options)
        with drafting(table._directory, base) as draft:
            build = Build(draft, schema, file_options, index_options, base.next_id)
            draft.commit(base, table._build(base, build, source, extras, shards))
        return table

    @classmethod
    @guarded
    def open(cls, client: Client, directory: str | os.PathLike[str]) -> ShardedTable:
        """Open the sharded table that `create` made in `directory`."""
        table = cls(client, directory)
        Manifest.read(table._directory)
        return table

    @guarded
    def insert(
        self,
        data: Any,
        shards: int | None = None,
        *,
        columns: Mapping[str, Any] | None = None,
        ids: Any = None,
        **options: Any,
    ) -> Array:
        """Add rows as new shards, and return their ids. `options` are file options."""
        if Options.of(options).append:
            raise NotSupportedError(
                "Shards never change, so the series of a sharded table cannot grow. Insert what is "
                "new as further rows."
            )
        base = Manifest.read(self._directory)
        extras = Extras(columns, ids)
        schema = self._shards.schema(base)
        source = survey(self._cluster, data, options, schema)
        if not source.rows:
            return np.empty(0, np.int64)
        with drafting(self._directory, base) as draft:
            build = Build(draft, schema, options, base.index_options, base.next_id)
            added = self._build(base, build, source, extras, shards)
            new_ids = self._shards.run(base, serving.ids_of, dict.fromkeys(added, ()))
            draft.commit(base, _without_empty([*base.shards, *added]))
        return np.concatenate(new_ids)

    @guarded
    def delete(self, ids: Any) -> int:
        """Delete the rows with these ids, and return how many there were.

        Each shard that loses a row is written anew, so delete many rows at a time.
        """
        base = Manifest.read(self._directory)
        doomed = ids_by_shard(base, id_array(ids))
        with drafting(self._directory, base) as draft:
            rewritten = self._shards.run(base, partial(delete_from, draft=draft), doomed)
            replacements = dict(zip(doomed, rewritten, strict=True))
            deleted = sum(old.rows - new.rows for old, new in replacements.items())
            if deleted:
                shards = [replacements.get(shard, shard) for shard in base.shards]
                draft.commit(base, _without_empty(shards))
        return deleted

    @property
    @guarded
    def channels(self) -> tuple[str, ...] | None:
        """The names of the series' channels, or None, as `Table.channels`."""
        return self._shards.read(self._shards.schema).series.channels or None

    @guarded
    def get(self, ids: Any, start: Any = None, stop: Any = None) -> Any:
        """Return the series of these ids, as `Table.get` does."""
        parts, places = self._shards.of_rows(id_array(ids), serving.present_rows, start, stop)
        series = _joined(parts, places)
        return series[0] if isinstance(ids, int | np.integer) else series

    @guarded
    def times(self, id: int, positions: Any = None) -> Any:
        """Return the timestamps of a row's steps, as `Table.times` does."""
        parts, _ = self._shards.of_rows(one_id(id), serving.present_times, positions)
        return next(chain.from_iterable(parts))

    def knn(self, query: Any, k: int = 10, **options: Any) -> tuple[Array, Array]:
        """Find the k nearest rows, as `Table.knn` does. An approximation applies to each shard."""
        return TableSearchedBy(self._shards.search).knn(query, k, **options)

    @radius_or_correlation
    def within(self, query: Any, radius: float | None, **options: Any) -> tuple[Any, Any]:
        """Find the rows within `radius` of the query, as `Table.within` does."""
        return TableSearchedBy(self._shards.search).within(query, radius, **options)

    def match(self, pattern: Any, k: int | None = 10, **options: Any) -> tuple[Any, Any, Any]:
        """Find the windows nearest to a pattern, as `Table.match` does."""
        return TableSearchedBy(self._shards.search).match(pattern, k, **options)

    def __len__(self) -> int:
        return Manifest.read(self._directory).rows

    def __repr__(self) -> str:
        try:
            shards = Manifest.read(self._directory).shards
            size = f"{counted(sum(s.rows for s in shards))} in {counted(len(shards), 'shard')}"
        except Error:
            size = "unreadable"
        return f"<dumpydb.distributed.ShardedTable {str(self._directory)!r}: {size}>"

    def _build(
        self, base: Manifest, build: Build, source: SurveyedData, extras: Extras, shards: int | None
    ) -> list[Shard]:
        """Builds and returns the shards for `source`; raises if an id would be used twice."""
        workers = self._cluster.workers()
        ranges = source.shard_ranges(shards, len(workers))
        # Series of no length stand in for the data, to check and carry the extras alone.
        (beside,) = extras.join([Batch(np.empty((source.rows, 0)))])
        each = most_each(ranges, workers)
        tasks = [
            delayed(build.build_shard)(
                start, each, cut_batch(beside, start, stop), source.pieces(start, stop)
            )
            for start, stop in ranges
        ]
        added = self._cluster.gather(self._cluster.compute(tasks))

        earlier, rivals = list(base.shards), {}
        for shard in added:
            if others := list(filter(shard.may_share_ids, earlier)):
                rivals[shard] = (others,)
            earlier.append(shard)
        for repeated in self._shards.run(base, serving.repeated_ids, rivals):
            if len(repeated):
                raise IntegrityError(f"Two rows would have the id {repeated[0]}.")
        return added


def _split_options(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Splits `options` into file options and index options, or raises at an unknown one."""
    for name in options:
        if name.lower() not in FILE_OPTIONS and name.lower() not in INDEX_DEFAULTS:
            hint = suggestion(name, [*FILE_OPTIONS, *INDEX_DEFAULTS])
            raise ProgrammingError(f"There is no file option or index option {name}.{hint}")
    plain = {
        name.lower(): value.item() if isinstance(value, np.generic) else value
        for name, value in options.items()
    }
    file_options = {name: plain.pop(name) for name in FILE_OPTIONS if name in plain}
    return file_options, plain


def _check_on_empty_table(schema: Schema, index_options: Mapping[str, object]) -> None:
    """Creates and indexes an empty temporary table, so that a bad column or option fails early."""
    with closing(Session(None, Control(threads=1))) as session, session.writing() as writer:
        writer.create_table(SHARD_TABLE, schema)
        index_shard(writer, index_options)


def _joined(parts: list[Any], places: Array) -> Any:
    """Returns the series at `places` among the shards' `get` results, laid end to end.

    As from one table, they all have one dtype.
    """
    if all(isinstance(part, np.ndarray) and part.shape[1:] == parts[0].shape[1:] for part in parts):
        return np.concatenate(parts)[places]
    rows = list(chain.from_iterable(parts))
    widest = np.result_type(np.float32, *{row.dtype for row in rows})
    return [rows[place].astype(widest, copy=False) for place in places.tolist()]


def _without_empty(shards: list[Shard]) -> list[Shard]:
    """Returns the shards that have rows or, if none has, the first, which keeps the schema."""
    return [shard for shard in shards if shard.rows] or shards[:1]
