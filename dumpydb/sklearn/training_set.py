"""The series that an estimator was fitted on."""

from __future__ import annotations

import os
import threading
import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np

from dumpydb.api.connection import Connection, connect
from dumpydb.api.table import Table
from dumpydb.common.model import Array

_FEWEST_INDEXED = 5000  # from here, a few hundred queries repay the building of an index
# Each takes six file descriptors, of which macOS allows 256, and an ensemble has many estimators.
_MOST_OPEN = 16


@dataclass
class _Database:
    """A training set's temporary database, which is removed once nothing refers to it."""

    connection: Connection
    table: Table
    threads: int


_open: weakref.WeakKeyDictionary[TrainingSet, _Database] = weakref.WeakKeyDictionary()
_open_lock = threading.Lock()  # guards `_open`, whose last entry was used last


def _after_fork_in_child() -> None:
    """Replaces the lock, which another of the parent's threads may have held."""
    global _open_lock
    _open_lock = threading.Lock()


os.register_at_fork(after_in_child=_after_fork_in_child)


class TrainingSet:
    """An estimator's training series, and the temporary database in which they are searched.

    Only `_MOST_OPEN` such databases stay open. One that was closed is loaded again when needed.
    """

    def __init__(self, series: Array, normalize: bool) -> None:
        """Keeps `series`, which is (n, channels, time), without copying it."""
        self.series = series
        self.normalize = normalize

    def table(self, threads: int) -> Table:
        """Returns the table of the training series, loaded if need be, set to use `threads`."""
        database = _open.get(self) or self._loaded(threads)
        with _open_lock:
            _open.pop(self, None)
            _open[self] = database
            oldest = _open.pop(next(iter(_open)), None) if len(_open) > _MOST_OPEN else None
        del oldest  # which closes it, outside the lock
        if threads != database.threads:
            database.connection.execute("SET threads = ?", [threads])
            database.threads = threads
        return database.table

    def _loaded(self, threads: int) -> _Database:
        """Returns a new temporary database of the series, with an index if they are many."""
        count, width, length = self.series.shape
        channels: dict[str, Any] = {"channels": list(map(str, range(width)))} if width > 1 else {}
        connection = connect(threads=threads)
        table = connection.create_table("X", length=length, normalize=self.normalize, **channels)
        table.insert(_as_stored(self.series))
        if count >= _FEWEST_INDEXED:
            table.create_index()
        return _Database(connection, table, threads)

    def nearest(self, queries: Array, k: int, threads: int, **metric: Any) -> tuple[Array, Array]:
        """Returns the positions and distances of each query's k nearest training series."""
        ids, distances = self.table(threads).knn(_as_stored(queries), k, **metric)
        # Storing may round a series, but UMAP and the weights need it at 0 from itself.
        is_known = (self.series[ids[:, 0]] == queries).all(axis=(1, 2))
        distances[is_known[:, np.newaxis] & (distances == distances[:, :1])] = 0
        return ids, distances

    def nearest_others(self, k: int, threads: int, **metric: Any) -> tuple[Array, Array]:
        """As `nearest`, for the training series themselves; none is its own neighbour."""
        return self.table(threads).knn_graph(k, **metric)[1:]


def _as_stored(series: Array) -> Array:
    """Returns (n, channels, time) series without the channels' axis, if there is only one."""
    return series[:, 0] if series.shape[1] == 1 else series
