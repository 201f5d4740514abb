"""One data set, one index at a time, and what can be measured on it."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

import dumpydb
from benchmarks import THREADS, harness
from dumpydb.common.model import Array

LEAVES = (1, 5, 10, 25)
DTW_QUERIES = 200
PRUNING_K = 50
PRUNING_QUERIES = 20

Options = Mapping[str, Any]
Result = TypeVar("Result")


class Accuracy(NamedTuple):
    map: float
    error_ratio: float


class Pruning(NamedTuple):
    leaves_visited: float  # by one query
    by_leaves: float  # the share of series in leaves that were not visited: the paper's measure
    by_summaries: float  # the share of series that were not read


def accuracy_of(found: Array, truth: Array) -> Accuracy:
    """From sorted distances, one query a row. True neighbours come first, so MAP is recall."""
    apart = truth > 0
    recall, error_ratio = np.mean(found <= truth[:, -1:]), np.mean(found[apart] / truth[apart])
    return Accuracy(float(recall), float(error_ratio))


def temporary_database() -> dumpydb.Connection:
    """Nothing in it is synced, so times are those of computing and not of the disk."""
    return dumpydb.connect(threads=THREADS)


def remembered(folder: Path, key: object, measure: Callable[[], Result]) -> Result:
    def save(path: Path) -> None:
        path.write_bytes(pickle.dumps(measure()))

    name = "".join(each if each.isalnum() or each == "." else "-" for each in str(key))
    return pickle.loads(harness.kept(folder / name, save).read_bytes())


class Trials:
    """Loads and indexes only when a result is not in `folder` yet. Close it to free the table."""

    def __init__(
        self, name: str, base: Callable[[], Array], queries: Array, leaf_size: int, folder: Path
    ) -> None:
        self.name, self.queries = name, queries
        self._base, self._leaf_size, self._folder = base, leaf_size, folder
        self._db = temporary_database()
        self._options: Options | None = None

    def close(self) -> None:
        self._db.close()

    @cached_property
    def _table(self) -> dumpydb.Table:
        return self._db.create_table("series", self._base())

    def indexed(self, options: Options) -> dumpydb.Table:
        if options != self._options:
            self._db.execute("DROP INDEX IF EXISTS series_index")
            self._table.create_index(**{"leaf_size": self._leaf_size, **options})
            self._options = options
        return self._table

    def remembered(self, key: object, measure: Callable[[], Result]) -> Result:
        return remembered(self._folder, (self.name, self._leaf_size, key), measure)

    def structure(self, options: Options) -> dict[str, Any]:
        return self.remembered(("structure", options), lambda: self.indexed(options).index_stats())

    def accuracy(self, options: Options, metric: str, k: int, leaves: int) -> Accuracy:
        queries = self.queries[: DTW_QUERIES if metric == "dtw" else None]

        def distances(leaves: int | None = None) -> Array:
            return self.indexed(options).knn(queries, k, metric=metric, leaves=leaves)[1]

        def measure() -> Accuracy:
            return accuracy_of(distances(leaves), self.remembered((metric, k), distances))

        return self.remembered(("accuracy", options, metric, k, leaves), measure)

    def pruning(self, options: Options, metric: str) -> Pruning:
        return self.remembered(
            ("pruning", options, metric), partial(self._pruning, options, metric)
        )

    def _pruning(self, options: Options, metric: str) -> Pruning:
        self.indexed(options)
        sql = f"EXPLAIN ANALYZE SELECT KNN {PRUNING_K} FROM series NEAR ? USING {metric}"
        # One at a time, since a batch visits leaves in file order rather than nearest first.
        plans = [
            dict(self._db.execute(sql, [query]).fetchall())
            for query in self.queries[:PRUNING_QUERIES]
        ]

        def mean(fact: str) -> float:
            return float(np.mean([float(plan[fact]) for plan in plans]))

        by_leaves = 1 - mean("series left after leaf bounds") / mean("series")
        return Pruning(mean("leaves visited"), by_leaves, mean("pruning ratio"))
