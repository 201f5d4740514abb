"""USING NORMALIZED, CENTERED or RAW, and WITHIN CORRELATION, against float64 brute force."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import dumpydb
from dumpydb.api import internal
from tests import oracle

ROWS = oracle.walks(300, 32)
MOVES = oracle.channel_walks(4, 3, 90)
QUERY = oracle.walks(1, 32, seed=1)[0]
PREPARE = {
    "normalized": oracle.znorm,
    "centered": lambda rows: rows - np.mean(rows, axis=-1, keepdims=True, dtype=np.float64),
    "raw": lambda rows: np.asarray(rows, np.float64),
}


@pytest.fixture(scope="module")
def db():
    with dumpydb.connect() as db:
        db.create_table("t", ROWS).create_index(leaf_size=20)
        db.create_table("raw", ROWS, normalize=False).create_index(leaf_size=20)
        db.create_table("moves", MOVES, channels=["x", "y", "z"])
        yield db


def columns(cursor):
    return [np.array(column) for column in zip(*cursor, strict=True)]


def true_distances(compare, window=0):
    return oracle.distances(PREPARE[compare](ROWS), PREPARE[compare](QUERY), window, False)


def pearson(windows, pattern):
    """The mean over the channels, which are the second axis from the end."""
    return (oracle.znorm(windows) * oracle.znorm(pattern)).mean(axis=(-2, -1))


@pytest.mark.parametrize(("table", "own"), [("t", "normalized"), ("raw", "raw")])
def test_repeated_statements_and_calibrations_keep_their_comparisons(db, table, own):
    for _ in range(2):  # the second time, each statement has been prepared
        for compare in PREPARE:
            for metric, window in ("", 0), ("DTW(3)", 3):
                text = f"SELECT KNN 5 id, distance FROM {table} NEAR ? USING {metric} {compare}"
                true = true_distances(compare, window)
                oracle.assert_nearest(columns(db.execute(text, [QUERY])), range(300), true, 5)
            found = db.table(table).knn(QUERY, 5, compare=compare, recall=0.5)
            if compare != own:  # there is no index to approximate with
                oracle.assert_nearest(found, range(300), true_distances(compare), 5)


def test_a_correlation_keeps_exactly_the_rows_that_reach_it(db):
    true = pearson(ROWS[:, np.newaxis], QUERY)
    order = np.argsort(-true)
    text = "SELECT KNN ALL id, correlation FROM raw NEAR ? USING NORMALIZED WITHIN CORRELATION ?"
    for count in range(1, 300, 23):
        least = true[order[count - 1]]
        ids, correlations = columns(db.execute(text, [QUERY, least]))
        assert ids.tolist() == order[:count].tolist()
        np.testing.assert_allclose(correlations, true[ids], atol=1e-12)
        assert db.table("t").within(QUERY, min_correlation=least)[0].tolist() == ids.tolist()
    assert db.table("t").within(ROWS[7] * 2, min_correlation=1)[0].tolist() == [7]
    assert len(db.table("t").within(-ROWS[7], min_correlation=-1)[0]) == 300
    ids, _ = db.table("t").knn(np.stack([QUERY, ROWS[7]]), 3, min_correlation=0.9999)
    assert [each.tolist() for each in ids] == [[], [7]]


def test_a_correlation_suits_each_pattern_and_the_searched_channels(db):
    patterns = [MOVES[1, [2, 0], 10:22], MOVES[2, [2, 0], 30:60]]
    ids, starts, _ = db.table("moves").match(
        patterns, None, min_correlation=0.6, exclude=0, channels=["z", "x"]
    )
    for pattern, *found in zip(patterns, ids, starts, strict=True):
        windows = sliding_window_view(MOVES[:, [2, 0]], pattern.shape[1], axis=2).swapaxes(1, 2)
        expected = np.argwhere(pearson(windows, pattern) >= 0.6).tolist()
        assert len(expected) > 1 and sorted(np.transpose(found).tolist()) == expected


def test_a_correlation_limits_the_neighbours_of_each_row(db):
    found = db.execute("SELECT KNN ALL query, id FROM t NEAR EACH ROW WITHIN CORRELATION 0.95")
    expected = np.argwhere(np.corrcoef(ROWS) - np.eye(300) >= 0.95).tolist()
    assert expected and sorted(map(list, found)) == expected


@pytest.mark.parametrize(
    ("search", "message"),
    [
        ("FROM t NEAR ROW 1 USING DTW WITHIN CORRELATION 0.5", "DTW distance has no correlation"),
        ("FROM t NEAR ROW 1 USING CENTERED WITHIN CORRELATION 0.5", "this one is CENTERED"),
        ("FROM raw MATCHING [1, 2] WITHIN CORRELATION 0.5", "this one is RAW"),
        ("FROM t NEAR ROW 1 WITHIN CORRELATION 1.01", "at least -1 and at most 1, not 1.01"),
        ("FROM t NEAR ROW 1 WITHIN CORRELATION NULL", "cannot be NULL"),
        ("correlation FROM t NEAR ROW 1 USING RAW", "not RAW or CENTERED"),
    ],
)
def test_a_correlation_that_has_no_meaning_is_refused(db, search, message):
    with pytest.raises(dumpydb.ProgrammingError, match=message):
        db.execute(f"SELECT KNN 3 {search}")


def test_python_refuses_the_same(db):
    with pytest.raises(dumpydb.ProgrammingError, match="only one of radius and min_correlation"):
        db.table("t").within(QUERY, 2, min_correlation=0.5)
    with pytest.raises(dumpydb.ProgrammingError, match="this one is RAW"):
        db.table("raw").match(QUERY, min_correlation=0.5)
    with pytest.raises(dumpydb.ProgrammingError, match="or give min_correlation"):
        db.table("t").within(QUERY, None)


@pytest.mark.parametrize("queries", ["ROW 1", "EACH ROW"])
def test_explain_names_the_comparison_and_the_index_that_it_rules_out(db, queries):
    def plan(clauses):
        return dict(db.execute(f"EXPLAIN SELECT KNN 3 FROM t NEAR {queries} {clauses}"))

    assert not {"comparison", "index passed over"} & plan("").keys()
    same, other = plan("USING NORMALIZED WITHIN CORRELATION 0"), plan("USING CENTERED APPROX")
    assert (same["comparison"], same["method"], same["radius"]) == (
        "normalized",
        "index t_index",
        "8",
    )
    assert (other["comparison"], other["method"], other["answer"]) == ("centered", "scan", "exact")
    assert other["index passed over"] == "t_index, which serves only normalized comparisons"


@pytest.mark.parametrize("clauses", ["LENGTH 9 USING CENTERED", "LENGTH AUTO"])
def test_a_plot_draws_an_anomaly_and_its_reference_as_they_were_compared(db, clauses):
    reference = "(SELECT id, channel(series, 'z') FROM moves WHERE id = 0)"
    judged = "(SELECT id, channel(series, 'x') FROM moves WHERE id = 0)"
    cursor = db.execute(f"SELECT ANOMALIES 2 distance FROM {judged} {clauses} AGAINST {reference}")
    for number, (distance,) in enumerate(cursor.fetchall()):
        plot = internal.plot_of(cursor, number, 5)
        anomaly, neighbour = plot.panels[0].curves
        assert np.linalg.norm(anomaly.values - neighbour.values) == pytest.approx(distance)
        drawn = [panel.curves[0].values for panel in plot.recordings]
        np.testing.assert_array_equal(drawn, MOVES[0, [0, 2]])


def test_a_plot_pairs_the_channels_of_a_reference_by_name():
    with dumpydb.connect() as db:
        db.create_table("a", MOVES[:1], channels=["x", "y", "z"])
        db.create_table("b", MOVES[1:2], channels=["z", "x", "y"])
        cursor = db.execute("SELECT MOTIFS 1 distance FROM a LENGTH 9 AGAINST b CHANNELS (x, z)")
        x, _, z = internal.plot_of(cursor, 0, 5).panels
        differences = [panel.curves[0].values - panel.curves[1].values for panel in (x, z)]
        assert np.linalg.norm(differences) == pytest.approx(cursor.fetchone()[0])


@pytest.mark.parametrize("compare", PREPARE)
@pytest.mark.parametrize("source", ["t", "(SELECT * FROM raw)"])
def test_a_plot_draws_the_series_as_they_were_compared(db, source, compare):
    for _ in range(2):
        cursor = db.execute(f"SELECT KNN 1 id FROM {source} NEAR ? USING {compare}", [QUERY])
        query, hit = internal.plot_of(cursor, 0, 5).panels[0].curves
        np.testing.assert_allclose(query.values, PREPARE[compare](QUERY), atol=1e-6)
        np.testing.assert_allclose(hit.values, PREPARE[compare](ROWS[cursor.fetchone()]), atol=1e-6)
