"""The series that an estimator was fitted on."""

from __future__ import annotations

from typing import Any

import numpy as np

from dumpydb.api.connection import connect
from dumpydb.model import Array

_FEWEST_INDEXED = 5000  # from here, a few hundred queries repay the building of an index


class TrainingSet:
    """Kept in a temporary database that ends with this object; a pickle holds the series."""

    def __init__(self, series: Array, normalize: bool, threads: int) -> None:
        """`series` is (n, channels, time), and is ours from now on."""
        self.series = series
        self._normalize = normalize
        _, width, length = series.shape
        channels: dict[str, Any] = {"channels": list(map(str, range(width)))} if width > 1 else {}
        self._db = connect(threads=threads)
        self._table = self._db.create_table("X", length=length, normalize=normalize, **channels)
        self._table.insert(_as_stored(series))
        if len(series) >= _FEWEST_INDEXED:
            self._table.create_index()

    def __reduce__(self) -> tuple[Any, ...]:
        return TrainingSet, (self.series, self._normalize, self._db._session.control.threads)

    def nearest(self, queries: Array, k: int, threads: int, **metric: Any) -> tuple[Array, Array]:
        """The positions and distances of each query's neighbours."""
        self._db._session.control.threads = threads
        ids, distances = self._table.knn(_as_stored(queries), k, **metric)
        # Storing may round a series, but UMAP and the weights need it at 0 from itself.
        is_known = (self.series[ids[:, 0]] == queries).all(axis=(1, 2))
        distances[is_known[:, np.newaxis] & (distances == distances[:, :1])] = 0
        return ids, distances

    def nearest_others(self, k: int, threads: int, **metric: Any) -> tuple[Array, Array]:
        """As `nearest`, for the series themselves, none of which is its own neighbour."""
        self._db._session.control.threads = threads
        return self._table.knn_graph(k, **metric)[1:]


def _as_stored(series: Array) -> Array:
    return series[:, 0] if series.shape[1] == 1 else series
