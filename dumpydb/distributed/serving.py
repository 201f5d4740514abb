"""The tasks that read shards. They run on the workers, which keep their shards open."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from threading import Lock
from typing import TYPE_CHECKING

import numpy as np
from distributed import get_worker

from dumpydb.api import internal
from dumpydb.api.connection import Connection
from dumpydb.common.control import Control
from dumpydb.common.model import Array, Schema, Series
from dumpydb.distributed.manifest import SHARD_TABLE, Shard
from dumpydb.distributed.worker_memory import is_short_of_memory, within_memory_limit
from dumpydb.engine.search.request import Request
from dumpydb.engine.session import Session
from dumpydb.errors import CorruptionError, OperationalError
from dumpydb.kernels.search import Answer
from dumpydb.times.durations import Duration
from dumpydb.times.steps import StepSurvey

if TYPE_CHECKING:
    from dumpydb.sql.expr.context import Parameters

MAX_OPEN_SHARDS = 100  # each takes a few file descriptors and a large range of addresses


class OpenShard:
    """A shard's database, open read-only and without locks.

    It closes by itself once the worker's cache and the last task have let go of it.
    """

    def __init__(self, path: Path, shard: Shard) -> None:
        self.session = Session(path, Control(), readonly=True, sealed=True)
        self.table = Connection(self.session, file_access=False).table(SHARD_TABLE)
        if len(self.table) != shard.rows:
            raise CorruptionError(
                f"The shard {path} has {len(self.table):,} rows, not the {shard.rows:,} it was "
                "sealed with. Restore it from a backup."
            )


_open_shards: dict[Path, OpenShard] = {}  # the most recently used last
_open_shards_lock = Lock()


def open_shard(directory: Path, shard: Shard) -> OpenShard:
    """Returns a shard from this worker's cache of open ones, or opens it and evicts the oldest."""
    path = directory / shard.name
    with _open_shards_lock:
        opened = _open_shards.pop(path, None)
        # Checked every time, or the answer would depend on which worker was asked.
        if not path.is_dir():
            raise OperationalError(f"The shard {path} is missing, or a worker cannot see it.")
        if opened is None:
            most_open = 1 if is_short_of_memory() else MAX_OPEN_SHARDS
            oldest_kept = len(_open_shards) - most_open + 1
            for age, other in enumerate(list(_open_shards)):
                if age < oldest_kept or not other.is_dir():
                    del _open_shards[other]
            opened = OpenShard(path, shard)
        _open_shards[path] = opened
    return opened


def threads_for(tasks_at_once: int) -> int:
    """Returns one task's share of this worker's threads."""
    return max(get_worker().state.nthreads // tasks_at_once, 1)


@dataclass(frozen=True)
class Hits:
    """What a shard sends back of its answer."""

    offsets: Array
    ids: Array
    starts: Array
    distances: Array


@dataclass(frozen=True)
class ShardSearch:
    """A search and its filter, as they are sent to every shard."""

    request: Request
    where: str | None
    params: Parameters
    shards_a_worker: int

    @within_memory_limit
    def search_shard(self, directory: Path, shard: Shard, queries: Series) -> Hits:
        """Searches one shard for `queries` on this worker, and returns its hits."""
        opened = open_shard(directory, shard)
        opened.session.control.threads = threads_for(self.shards_a_worker)
        found = internal.search_shard(opened.table, self.request, queries, self.where, self.params)
        return Hits(found.offsets, found.ids, found.starts, found.distances)


def merge(parts: Sequence[Hits], k: int) -> Answer:
    """Returns each query's k nearest hits among those of all the shards.

    A distance does not depend on the shard or its index, so ties fall as they would in one table. A
    window excludes only those of its own row, which is in one shard.
    """
    count = len(parts[0].offsets) - 1
    queries = np.concatenate([np.repeat(np.arange(count), np.diff(p.offsets)) for p in parts])
    ids = np.concatenate([part.ids for part in parts])
    distances = np.concatenate([part.distances for part in parts])
    starts = np.concatenate([part.starts for part in parts])
    order = np.lexsort((starts, ids, distances, queries))
    offsets = np.sum([part.offsets for part in parts], axis=0)
    if k < len(order):
        ranks = np.arange(len(order)) - offsets[queries[order]]
        order = order[ranks < k]
        offsets = np.cumsum(np.r_[0, np.minimum(np.diff(offsets), k)])
    nowhere = np.zeros(len(order), np.int64)  # a position in a shard means nothing outside it
    return Answer(offsets, ids[order], nowhere, starts[order], distances[order])


def schema_of(directory: Path, shard: Shard) -> Schema:
    opened = open_shard(directory, shard)
    with opened.session.reading() as reader:
        return reader.table(SHARD_TABLE).schema


@within_memory_limit
def present_ids(directory: Path, shard: Shard, ids: Array) -> Array:
    """Returns those of `ids` that the shard has."""
    opened = open_shard(directory, shard)
    with opened.session.reading() as reader:
        return ids[reader.table(SHARD_TABLE).find(ids) >= 0]


@within_memory_limit
def present_rows(
    directory: Path, shard: Shard, ids: Array, start: object, stop: object
) -> tuple[Array, Array | list[Array]]:
    """Returns those of `ids` that the shard has, and their series from `start` up to `stop`."""
    opened, present = open_shard(directory, shard), present_ids(directory, shard, ids)
    return present, opened.table.get(present, start, stop)


@within_memory_limit
def present_times(
    directory: Path, shard: Shard, ids: Array, positions: object
) -> tuple[Array, list[Array | None]]:
    """Returns those of `ids` that the shard has, and the timestamps of each at `positions`."""
    opened, present = open_shard(directory, shard), present_ids(directory, shard, ids)
    return present, [opened.table.times(each, positions) for each in present.tolist()]


@within_memory_limit
def step_survey(
    directory: Path, shard: Shard, duration: Duration, rows_in_all: int
) -> StepSurvey | None:
    """Returns the shard's survey of the time between steps; see `TableView.step_survey`."""
    with open_shard(directory, shard).session.reading() as reader:
        return reader.table(SHARD_TABLE).step_survey(duration, rows_in_all)


@within_memory_limit
def ids_of(directory: Path, shard: Shard) -> Array:
    """Returns the id of every row of the shard, in the order of their insertion."""
    opened = open_shard(directory, shard)
    with opened.session.reading() as reader:
        table = reader.table(SHARD_TABLE)
        return np.array(table.ids(table.rows()))


@within_memory_limit
def repeated_ids(directory: Path, shard: Shard, others: list[Shard]) -> Array:
    """Returns an array of one id that `shard` shares with any of `others`, or an empty one."""
    ids = ids_of(directory, shard)
    common = (present_ids(directory, other, ids)[:1] for other in others)
    return next(filter(len, common), ids[:0])
