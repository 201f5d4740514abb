"""Series with channels, against brute force: whole rows and windows, all channels and some."""

import numpy as np
import pytest

import dumpydb
from tests.oracle import (
    assert_matches,
    assert_nearest,
    channel_walks,
    distances,
    matches,
    metric,
)

NAMES = ["x", "y", "z"]
LISTS = [None, ["y"], ["z", "x"], [2, 1, 0]]


def positions(listed):
    return [NAMES.index(each) if each in NAMES else each for each in listed or NAMES]


@pytest.mark.parametrize("window", [0, 4])
@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("length", [5, 70])
@pytest.mark.parametrize("indexed", [False, True])
def test_whole_rows(db, level, indexed, length, normalize, window):
    scales = np.float32([[1], [1e-3 if normalize else 3], [10]])
    rows = channel_walks(150, 3, length) * scales + np.float32([[0], [5], [1e4]])
    rows[7, 1] = 2
    queries = rows[[3, 7, 11]] + channel_walks(3, 3, length, 1) * scales / 4
    table = db.create_table("t", rows, channels=NAMES, normalize=normalize)
    if indexed:
        table.create_index(leaf_size=30)
    np.testing.assert_array_equal(table.get(range(150)), rows)
    for listed in LISTS:
        own = positions(listed)
        found = table.knn(queries[:, own], 6, channels=listed, **metric(window))
        for query, *answer in zip(queries, *found, strict=True):
            true = distances(rows[:, own], query[own], window, normalize)
            assert_nearest(answer, range(150), true, 6)


@pytest.mark.parametrize("window", [0, 3])
@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("indexed", [False, True])
def test_windows_with_gaps(db, level, indexed, normalize, window):
    recordings = {i: channel_walks(1, 3, size, i)[0] for i, size in enumerate([1500, 10, 300])}
    recordings[0][1, 100:1400:90] = recordings[2][2, 50:200] = recordings[2][0, 0] = np.nan
    options = {"channels": NAMES, "normalize": normalize, "missing": "keep"}
    table = db.create_table("t", list(recordings.values()), **options)
    if indexed:
        table.create_index(pattern_length=24, leaf_size=50)
    pattern = np.nan_to_num(recordings[0][:, 90:114]) + channel_walks(1, 3, 24, 9)[0] / 8
    for listed in LISTS:
        own = positions(listed)
        searched = {i: series[own] for i, series in recordings.items()}
        found = table.match(pattern[own], 12, channels=listed, **metric(window))
        assert_matches(found, matches(searched, pattern[own], 12, 12, window, normalize))


def test_a_query_may_hold_all_channels_or_be_transposed_or_a_frame(db):
    import pandas as pd

    rows = channel_walks(50, 3, 20)
    table, query = db.create_table("t", rows, channels=NAMES), channel_walks(1, 3, 20, 1)[0]
    expected = table.knn(query[[2, 0]], 5, channels=["z", "x"])
    frame = pd.DataFrame({"other": 1.0, "Z": query[2], "x": query[0]})
    for given in query, query.T, query[[2, 0]].T, query.tolist(), frame:
        np.testing.assert_array_equal(table.knn(given, 5, channels=["z", "x"]), expected)
    np.testing.assert_array_equal(
        table.knn(query[1], 5, channels="y"), table.knn(query, 5, channels=[1])
    )
    assert table.channels == ("x", "y", "z") and db.create_table("u", rows[:, 0]).channels is None


def test_patterns_of_unequal_length(db):
    recording = channel_walks(1, 2, 300)[0]
    table = db.create_table("t", [recording], length="any")
    _, starts, found = table.match([recording[:, 40:60], recording[:, 100:150].T], 1)
    assert starts.tolist() == [[40], [100]] and found.tolist() == [[0], [0]]


@pytest.mark.parametrize(
    ("query", "listed", "message"),
    [
        (np.ones(20), None, r"Expected 3 channels \(x, y, z\).*shape \(20,\)"),
        (np.ones((3, 19)), None, "length 19"),
        (np.ones((3, 20)), ["x", "w"], "no channel 'w'"),
        (np.ones((3, 20)), [3], "no channel 3"),
        (np.ones((2, 20)), ["x", 0], "x is listed twice"),
        (np.ones((3, 20)), [], "one or more"),
        (np.ones((3, 20)), [1.0], "name or a position"),
        ({"x": np.ones(20)}, None, "no column y"),
        (np.where(np.eye(3, 20, 4)[::-1], np.nan, 1), None, "Channel 2 .* NaN at position 4"),
    ],
)
def test_wrong_queries(db, query, listed, message):
    table = db.create_table("t", channel_walks(5, 3, 20), channels=NAMES)
    with pytest.raises(dumpydb.Error, match=message):
        table.knn(query, channels=listed)


def test_an_index_serves_a_search_on_some_channels(db):
    table = db.create_table("t", channel_walks(5000, 3, 64), channels=NAMES)
    table.create_index(leaf_size=200)
    statement = "EXPLAIN ANALYZE SELECT KNN 1 FROM t NEAR ROW 5 CHANNELS (x, z)"
    facts = dict(row[-2:] for row in db.execute(statement).fetchall())
    assert float(facts["pruning ratio"]) > 0.9


@pytest.mark.parametrize("listed", [None, ["y", "z"]])
def test_approximate_searches_keep_their_promises(db, listed):
    table = db.create_table("t", channel_walks(4000, 3, 32), channels=NAMES)
    table.create_index(leaf_size=100)
    queries = channel_walks(100, 3, 32, 1)
    ids, exact = table.knn(queries, 5, channels=listed)
    assert (table.knn(queries, 5, channels=listed, epsilon=0.5)[1] <= 1.5 * exact + 1e-9).all()
    found = table.knn(queries, 5, channels=listed, recall=0.9)[0]
    assert np.mean([np.isin(*pair) for pair in zip(ids, found, strict=True)]) >= 0.9
    assert (table.knn(queries, 5, channels=listed, leaves=1)[1] >= exact).all()


@pytest.mark.parametrize("window", [1, 5, 30])
def test_dependent_dtw_agrees_with_tslearn(db, window):
    metrics = pytest.importorskip("tslearn.metrics")
    rows, query = channel_walks(20, 3, 30), channel_walks(1, 3, 30, 1)[0]
    table = db.create_table("t", rows, normalize=False)
    band = {"global_constraint": "sakoe_chiba", "sakoe_chiba_radius": window}
    true = [metrics.dtw(row.T.astype(float), query.T.astype(float), **band) for row in rows]
    assert_nearest(table.knn(query, 20, **metric(window)), range(20), true, 20)
