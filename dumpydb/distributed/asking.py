"""The client's side of reading: asks the shards, and joins what they say."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sized
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from dumpydb.common.model import Array, Schema, Series, values_of
from dumpydb.distributed import serving
from dumpydb.distributed.cluster import Cluster, WorkerCall, placement
from dumpydb.distributed.manifest import Manifest, Shard
from dumpydb.engine.search.request import Request, SampleCount, WholeRows, Windows
from dumpydb.errors import CorruptionError, DataError, DataWarning, OperationalError, warn
from dumpydb.kernels.search import Answer
from dumpydb.queries.reading import queries_for
from dumpydb.times.durations import Duration
from dumpydb.times.steps import StepSurvey, samples_in

if TYPE_CHECKING:
    from dumpydb.sql.expr.context import Parameters

T = TypeVar("T")

INLINE_QUERY_BYTES = 2**24  # above this for all shards together, queries are sent once and shared


class Shards:
    """The shards of one table, as a client reads them through a cluster."""

    def __init__(self, cluster: Cluster, directory: Path) -> None:
        self.cluster = cluster
        self.directory = directory
        self._schemas: dict[Shard, Schema] = {}  # of the last shard asked, which never changes

    def read(self, reading: Callable[[Manifest], T], manifest: Manifest | None = None) -> T:
        """Returns `reading(manifest)` for the current manifest, which the caller may have read.

        If that fails because a commit has removed a shard meanwhile, it starts again with the new
        one.
        """
        manifest = manifest or Manifest.read(self.directory)
        while True:
            try:
                return reading(manifest)
            except (OperationalError, CorruptionError):
                previous, manifest = manifest, Manifest.read(self.directory)
                if set(previous.shards) <= set(manifest.shards):
                    raise

    def run(
        self, manifest: Manifest, task: Callable[..., T], arguments: Mapping[Shard, tuple[Any, ...]]
    ) -> list[T]:
        """Returns task(directory, shard, *arguments[shard]) for each shard, run on its worker."""
        homes = placement(manifest.shards, self.cluster.workers())
        calls = [
            WorkerCall((self.directory, shard, *rest), homes.get(shard))
            for shard, rest in arguments.items()
        ]
        return self.cluster.run(task, calls)

    def schema(self, manifest: Manifest) -> Schema:
        """Returns the table's schema, which a worker reads from the first shard once."""
        first = manifest.shards[0]
        if (schema := self._schemas.get(first)) is None:
            (schema,) = self.run(manifest, serving.schema_of, {first: ()})
            self._schemas = {first: schema}
        return schema

    def of_rows(
        self, ids: Array, task: Callable[..., tuple[Array, T]], *rest: object
    ) -> tuple[list[T], Array]:
        """Runs `task` on the shards that may hold `ids`; raises DataError if an id is in none.

        `task` returns the ids that its shard has, and a value for each. This returns each shard's
        values, and the place of each of `ids` when those are laid end to end.
        """

        def fetch(manifest: Manifest) -> list[tuple[Array, T]]:
            """Runs `task` on each shard of `manifest` that may hold some of the ids."""
            # With no shard to ask, the first one still gives the result its shape.
            by_shard = ids_by_shard(manifest, ids) or {manifest.shards[0]: (ids,)}
            return self.run(manifest, task, {shard: own + rest for shard, own in by_shard.items()})

        parts = self.read(fetch)
        found = np.concatenate([present for present, _ in parts])
        if len(absent := ids[~np.isin(ids, found)]):
            raise DataError(f"{self.directory} has no row with id {absent[0]}.")
        order = np.argsort(found)
        return [values for _, values in parts], order[np.searchsorted(found, ids, sorter=order)]

    def search(
        self, request: Request, query: object, where: str | None, params: Parameters
    ) -> tuple[Answer, bool]:
        """Returns the answer of all the shards, and whether the query was a single series."""
        current = Manifest.read(self.directory)
        column = self.read(self.schema, current).series
        listed, whole_rows = request.listed_channels(column), type(request.target) is WholeRows
        queries, labels = queries_for(query, column, listed, whole_rows)

        def ask(manifest: Manifest) -> list[serving.Hits]:
            """Runs the search on every shard of `manifest`, and returns each one's hits."""
            sent: object = queries
            if values_of(queries).nbytes * len(manifest.shards) > INLINE_QUERY_BYTES:
                sent = self.cluster.submit(_on_a_worker, queries)
            each = most_each(manifest.shards, self.cluster.workers())
            task = serving.ShardSearch(self._in_samples(manifest, request), where, params, each)
            return self.run(manifest, task.search_shard, dict.fromkeys(manifest.shards, (sent,)))

        found = serving.merge(self.read(ask, current), request.k)
        if not (whole_rows or np.diff(found.offsets).all()) and not request.has_radius:
            problem = f"Nothing in {self.directory} could be compared with the pattern"
            why = "the series are too short, or every window has a gap or fails the filter"
            warn(DataWarning(f"{problem}: {why}."))
        return found, labels is None

    def _in_samples(self, manifest: Manifest, request: Request) -> Request:
        """Returns `request` with an EXCLUDE duration turned into samples, for the whole table.

        Left to themselves, the shards might each turn it into a different number.
        """
        target = request.target
        if type(target) is not Windows or type(target.exclude) is not Duration:
            return request
        each = dict.fromkeys(manifest.shards, (target.exclude, manifest.rows))
        parts = self.run(manifest, serving.step_survey, each)
        known = [part for part in parts if part is not None]
        survey = StepSurvey.joined(known) if len(known) == len(parts) else None
        span = SampleCount(samples_in(target.exclude, survey, "EXCLUDE", f" of {self.directory}"))
        return replace(request, target=Windows(span))


def _on_a_worker(queries: Series) -> Series:
    """Returns `queries`. As a task, it puts them on the cluster once, for other tasks to share."""
    return queries


def ids_by_shard(manifest: Manifest, ids: Array) -> dict[Shard, tuple[Array]]:
    """Returns, for each shard whose range of ids covers some of `ids`, those ids."""
    ids = np.unique(ids)
    parts = {
        shard: ids[np.searchsorted(ids, shard.min_id) : np.searchsorted(ids, shard.max_id, "right")]
        for shard in manifest.shards
    }
    return {shard: (part,) for shard, part in parts.items() if len(part)}


def most_each(tasks: Sized, workers: Sized) -> int:
    """Returns the most tasks that one worker gets, if they are shared out evenly."""
    return math.ceil(len(tasks) / max(len(workers), 1))
