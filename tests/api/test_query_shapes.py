"""Queries as aeon and tslearn hold them."""

import numpy as np
import pytest

import dumpydb
from tests.oracle import assert_nearest, channel_walks, distances

SHAPES = {
    "aeon": lambda queries: queries,
    "aeon's list": list,
    "tslearn": lambda queries: queries.swapaxes(1, 2),
    "tslearn's list": lambda queries: list(queries.swapaxes(1, 2)),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("width", [1, 3])
def test_rows_and_patterns(db, shape, count, width):
    data, queries = channel_walks(20, width, 24), channel_walks(count, width, 24, seed=1)
    table = db.create_table("t", data if width > 1 else data[:, 0])
    given = SHAPES[shape](queries)
    ids, found = table.knn(given, 4)
    for query, *answer in zip(queries, ids, found, strict=True):
        assert_nearest(answer, range(20), distances(data, query), 4, tolerance=1e-6)
    rows = db.execute("SELECT KNN 4 id FROM t NEAR ?", [given]).fetchall()
    assert np.ravel(rows).tolist() == ids.ravel().tolist()

    patterns = queries[:, :, :10]
    windows = np.lib.stride_tricks.sliding_window_view(data, 10, axis=2).swapaxes(1, 2)
    best = [distances(windows, pattern).min() for pattern in patterns]
    np.testing.assert_allclose(table.match(SHAPES[shape](patterns), 1)[2][:, 0], best, 1e-6)


def test_series_of_one_sample(db):
    table = db.create_table("t", length=1, normalize=False)
    table.insert([[1.0], [5.0]])
    assert table.knn(np.array([[[4.0]], [[2.0]]]), 1)[0].tolist() == [[1], [0]]


def test_channels_for_a_table_without_them(db):
    table = db.create_table("t", channel_walks(5, 1, 24)[:, 0])
    with pytest.raises(dumpydb.DataError, match=r"have no channels.*\(2, 3, 24\)"):
        table.knn(channel_walks(2, 3, 24))
