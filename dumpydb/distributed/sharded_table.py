"""A table whose rows are spread over shards, each an ordinary database."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sized
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from dask.delayed import delayed
from distributed import Client

from dumpydb.api.guard import guarded
from dumpydb.api.loading import Extras, id_array
from dumpydb.api.table import Table
from dumpydb.control import Control
from dumpydb.distributed import serving
from dumpydb.distributed.building import Build, delete_from
from dumpydb.distributed.cluster import Cluster, WorkerCall, placement
from dumpydb.distributed.manifest import FILE_NAME, SHARD_TABLE, Manifest, Shard, drafting
from dumpydb.distributed.partition import SurveyedData, cut_batch, survey
from dumpydb.engine.search.request import Request
from dumpydb.engine.session import Session
from dumpydb.errors import (
    CorruptionError,
    DataError,
    Error,
    IntegrityError,
    NotSupportedError,
    OperationalError,
    ProgrammingError,
    suggestion,
)
from dumpydb.formats import FILE_OPTIONS
from dumpydb.formats.file_options import Options
from dumpydb.formats.queries import queries_of
from dumpydb.index.options import INDEX_DEFAULTS
from dumpydb.kernels.search import Answer
from dumpydb.model import Array, Batch, Schema
from dumpydb.wording import counted

if TYPE_CHECKING:
    from dumpydb.sql.expr.context import Parameters

T = TypeVar("T")

INLINE_QUERY_BYTES = 2**24  # above this for all shards together, queries are sent once and shared


class ShardedTable:
    """Made by `create` or `open`; each call sees the table's current rows.

    The client and every worker must see the directory under the same path.
    """

    def __init__(self, client: Client, directory: str | os.PathLike[str]) -> None:
        if not isinstance(directory, str | os.PathLike):
            raise ProgrammingError(f"The directory must be a path, not {directory!r}.")
        self._cluster = Cluster(client)
        self._directory = Path(os.path.abspath(os.path.expanduser(directory)))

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
        """
        table = cls(client, directory)
        if (table._directory / FILE_NAME).exists():
            raise ProgrammingError(
                f"There is already a sharded table in {table._directory}. Use ShardedTable.open."
            )
        file_options, index_options = _sorted_options(options)
        base, extras = Manifest(index_options=index_options), Extras(columns, ids)
        source = survey(table._cluster, data, file_options, None)
        schema = replace(source.schema, columns=(*source.schema.columns, *extras.definitions()))
        _rehearse(schema, index_options)
        with drafting(table._directory, base) as draft:
            build = Build(draft, schema, file_options, index_options, base.next_id)
            draft.commit(base, table._build(base, build, source, extras, shards))
        return table

    @classmethod
    @guarded
    def open(cls, client: Client, directory: str | os.PathLike[str]) -> ShardedTable:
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
            raise NotSupportedError("The series of a sharded table have one length; none can grow.")
        base = Manifest.read(self._directory)
        extras = Extras(columns, ids)
        schema = self._schema(base)
        source = survey(self._cluster, data, options, schema)
        if not source.rows:
            return np.empty(0, np.int64)
        with drafting(self._directory, base) as draft:
            build = Build(draft, schema, options, base.index_options, base.next_id)
            added = self._build(base, build, source, extras, shards)
            new_ids = self._on_shards(base, serving.ids_of, dict.fromkeys(added, ()))
            draft.commit(base, _without_empty([*base.shards, *added]))
        return np.concatenate(new_ids)

    @guarded
    def delete(self, ids: Any) -> int:
        """Delete the rows with these ids, and return how many there were.

        Each shard that loses a row is written anew, so delete many rows at a time.
        """
        base = Manifest.read(self._directory)
        doomed = _ids_by_shard(base, id_array(ids))
        with drafting(self._directory, base) as draft:
            rewritten = self._on_shards(base, partial(delete_from, draft=draft), doomed)
            replacements = dict(zip(doomed, rewritten, strict=True))
            deleted = sum(old.rows - new.rows for old, new in replacements.items())
            if deleted:
                shards = [replacements.get(shard, shard) for shard in base.shards]
                draft.commit(base, _without_empty(shards))
        return deleted

    @guarded
    def get(self, ids: Any) -> Array:
        """The series of these ids, in their order. A single id gives a 1-D array."""
        wanted = id_array(ids)

        def fetch(manifest: Manifest) -> list[tuple[Array, Array]]:
            # With no shard to ask, the first one still gives the result its width.
            by_shard = _ids_by_shard(manifest, wanted) or {manifest.shards[0]: (wanted,)}
            return self._on_shards(manifest, serving.present_rows, by_shard)

        found, series = map(np.concatenate, zip(*self._read(fetch), strict=True))
        if len(absent := wanted[~np.isin(wanted, found)]):
            raise DataError(f"{self._directory} has no row with id {absent[0]}.")
        order = np.argsort(found)
        series = series[order[np.searchsorted(found, wanted, sorter=order)]]
        return series[0] if isinstance(ids, int | np.integer) else series

    def knn(self, query: Any, k: int = 10, **options: Any) -> tuple[Array, Array]:
        """The arguments and answers of `Table.knn`. An approximation applies to each shard."""
        return _SearchedBy(self._search).knn(query, k, **options)

    def within(self, query: Any, radius: float, **options: Any) -> tuple[Any, Any]:
        """The arguments and answers of `Table.within`."""
        return _SearchedBy(self._search).within(query, radius, **options)

    def __len__(self) -> int:
        return sum(shard.rows for shard in Manifest.read(self._directory).shards)

    def __repr__(self) -> str:
        try:
            shards = Manifest.read(self._directory).shards
            size = f"{counted(sum(s.rows for s in shards))} in {counted(len(shards), 'shard')}"
        except Error:
            size = "unreadable"
        return f"<dumpydb.distributed.ShardedTable {str(self._directory)!r}: {size}>"

    def _search(
        self, request: Request, query: object, where: str | None, params: Parameters
    ) -> tuple[Answer, bool]:
        # A frame or a column is read by the table's length, which takes a call to a worker.
        is_plain = type(query) is np.ndarray and not query.dtype.names and query.shape[1:] != (1,)
        queries, labels = queries_of(
            query, None if is_plain else self._read(self._schema).series.fixed_length
        )

        def ask(manifest: Manifest) -> list[serving.Hits]:
            sent: object = queries
            if getattr(queries, "nbytes", 0) * len(manifest.shards) > INLINE_QUERY_BYTES:
                sent = self._cluster.submit(np.asarray, queries)
            workers = self._cluster.workers()
            task = serving.ShardSearch(request, where, params, _most_each(manifest.shards, workers))
            return self._on_shards(
                manifest, task.search_shard, dict.fromkeys(manifest.shards, (sent,))
            )

        return serving.merge(self._read(ask), request.k), labels is None

    def _schema(self, manifest: Manifest) -> Schema:
        return self._on_shards(manifest, serving.schema_of, {manifest.shards[0]: ()})[0]

    def _read(self, reading: Callable[[Manifest], T]) -> T:
        """Read one generation. A commit removes the shards it replaces, so that starts it over."""
        manifest = Manifest.read(self._directory)
        while True:
            try:
                return reading(manifest)
            except (OperationalError, CorruptionError):
                previous, manifest = manifest, Manifest.read(self._directory)
                if set(previous.shards) <= set(manifest.shards):
                    raise

    def _on_shards(
        self, manifest: Manifest, task: Callable[..., T], arguments: Mapping[Shard, tuple[Any, ...]]
    ) -> list[T]:
        """Run task(directory, shard, *arguments[shard]) for each shard, on its usual worker."""
        homes = placement(manifest.shards, self._cluster.workers())
        calls = [
            WorkerCall((self._directory, shard, *rest), homes.get(shard))
            for shard, rest in arguments.items()
        ]
        return self._cluster.run(task, calls)

    def _build(
        self, base: Manifest, build: Build, source: SurveyedData, extras: Extras, shards: int | None
    ) -> list[Shard]:
        """Build the shards for `source`, and see that no id of theirs is used twice."""
        workers = self._cluster.workers()
        ranges = source.shard_ranges(shards, len(workers))
        # Series of no length stand in for the data, to check and carry the extras alone.
        (beside,) = extras.join([Batch(np.empty((source.rows, 0)))])
        each = _most_each(ranges, workers)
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
        for repeated in self._on_shards(base, serving.repeated_ids, rivals):
            if len(repeated):
                raise IntegrityError(f"Two rows would have the id {repeated[0]}.")
        return added


class _SearchedBy(Table):
    """Lends Table's handling of arguments and shaping of answers to another search."""

    def __init__(self, search: Callable[..., tuple[Answer, bool]]) -> None:
        self._search = search  # type: ignore[method-assign]


def _sorted_options(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The file options and the index options."""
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


def _rehearse(schema: Schema, index_options: Mapping[str, object]) -> None:
    """Find a bad column or option now, on an empty table, rather than after the load."""
    if schema.series.holds_recordings or index_options.get("pattern_length") is not None:
        raise NotSupportedError(
            "A sharded table holds series of one length, and does not match patterns in "
            "recordings. Cut them into rows with cut=n, or resample them with length=n."
        )
    if schema.series.channels:
        raise NotSupportedError("A sharded table holds one channel. Choose it with channel=name.")
    with closing(Session(None, Control(threads=1))) as session, session.writing() as writer:
        writer.create_table(SHARD_TABLE, schema)
        writer.create_index(SHARD_TABLE, None, index_options)


def _ids_by_shard(manifest: Manifest, ids: Array) -> dict[Shard, tuple[Array]]:
    """For each shard whose range of ids holds some of `ids`, those ids."""
    ids = np.unique(ids)
    parts = {
        shard: ids[np.searchsorted(ids, shard.min_id) : np.searchsorted(ids, shard.max_id, "right")]
        for shard in manifest.shards
    }
    return {shard: (part,) for shard, part in parts.items() if len(part)}


def _without_empty(shards: list[Shard]) -> list[Shard]:
    """One shard is always kept, since the schema lives in the shards."""
    return [shard for shard in shards if shard.rows] or shards[:1]


def _most_each(tasks: Sized, workers: Sized) -> int:
    return math.ceil(len(tasks) / max(len(workers), 1))
