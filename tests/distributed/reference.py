"""Checks on a sharded table and its directory."""

import numpy as np

from tests import oracle


def assert_exact(table, rows, ids=None, k=7):
    """`table` holds exactly `rows`, under `ids`, and finds their nearest neighbours."""
    ids = np.arange(len(rows)) if ids is None else np.asarray(ids)
    queries = np.random.default_rng(0).standard_normal((5, rows.shape[1])).cumsum(axis=1)
    distances = np.array([oracle.distances(rows, query) for query in queries])
    nearest = np.argsort(distances, axis=1)[:, :k]
    found, found_distances = table.knn(queries, k=k)
    np.testing.assert_array_equal(found, ids[nearest])
    np.testing.assert_allclose(found_distances, np.take_along_axis(distances, nearest, 1), 1e-5)
    np.testing.assert_array_equal(table.get(ids), rows)
    assert len(table) == len(rows)


def assert_same(actual, expected):
    for ours, theirs in zip(actual, expected, strict=True):
        assert type(ours) is type(theirs)
        if isinstance(theirs, list):
            assert_same(ours, theirs)
        else:
            np.testing.assert_array_equal(ours, theirs, strict=True)


def contents(directory):
    return sorted(path.name for path in directory.iterdir())


def shard_paths(directory):
    return sorted(directory.glob("shard-*"))
