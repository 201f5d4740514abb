"""What a series keeps through joins, unions and functions: its row, its kind and its channels."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from tests.oracle import walks

DATA = walks(3, 8)
RECORDING = np.array([1, 2, 3, 10, 20, 30, 1, 2, 4, 0, 5, 5, 7.0])


@pytest.fixture(autouse=True)
def tables(db):
    db.create_table("w", DATA, ids=[10, 20, 30], columns={"label": ["a", "b", "c"]})
    db.create_table("m", {"id": [5, 7], "label": ["b", "z"]}, layout="table")


@pytest.mark.parametrize(
    "queries",
    [
        "SELECT series FROM w WHERE id = 30 UNION ALL SELECT series FROM w WHERE id = 20",
        "SELECT b.series FROM w a JOIN w b ON b.id = a.id + 10",
        "SELECT m.id * series FROM m JOIN w USING (label)",
        "SELECT series FROM (SELECT * FROM m LEFT JOIN w USING (label)) WHERE series IS NOT NULL",
        "SELECT series, count(*) FROM w GROUP BY label ORDER BY label DESC",
    ],
)
def test_query_is_the_id_of_the_row_that_is_nearest_to_itself(db, queries):
    found = db.execute(f"SELECT KNN 1 query, id FROM w NEAR ({queries})").fetchall()
    assert found and all(query == id for query, id in found)


def test_a_query_from_no_row(db):
    search = "SELECT KNN 1 query, id FROM w NEAR (SELECT :s UNION ALL SELECT {})".format
    given = {"s": DATA[0]}
    assert db.execute(search(":s"), given).fetchall() == [(0, 10), (1, 10)]
    assert db.execute(search("series FROM w LIMIT 2"), given).fetchall() == [(None, 10), (10, 10)]


def test_max_knows_which_columns_hold_series(db):
    named = "WITH c(a, b, s) AS (SELECT w.id, m.id, series FROM w JOIN m USING (label))"
    assert db.execute(f"{named} SELECT max(b) FROM c").fetchall() == [(5,)]
    assert db.execute(f"{named} SELECT max(s) FROM c").fetchall() == [(DATA[1].max(),)]
    found = db.execute("SELECT max(s) FROM (SELECT NULL AS s UNION ALL SELECT series FROM w)")
    assert [top for (top,) in found] == [None, *DATA.max(axis=1)]


def profile(series, normalize):
    windows = sliding_window_view(series, 3)
    if normalize:
        windows = (windows - windows.mean(1, keepdims=True)) / windows.std(1, keepdims=True)
    starts = np.arange(len(windows))
    distances = np.linalg.norm(windows[:, None] - windows, axis=2)
    return np.where(abs(starts[:, None] - starts) < 3, np.inf, distances).min(axis=1)


def test_a_raw_series_stays_raw_for_profile(db):
    db.create_table("r", [RECORDING], normalize=False, length="any")
    db.create_table("n", [RECORDING], length="any")
    for series in ("tail(series, 13)", "slice(series, 0, 12) || 7", "with_times(series, NULL)"):
        (found,) = db.execute(f"SELECT profile({series}, 3) FROM r").fetchone()
        np.testing.assert_allclose(found, profile(RECORDING, False))
    db.create_table("c", np.array([[RECORDING, -RECORDING]]), normalize=False, channels="all")
    picked = "channel(tail(series, 12) || [0, 0], 1)"
    (found,) = db.execute(f"SELECT profile({picked}, 3) FROM c").fetchone()
    np.testing.assert_allclose(found, profile(np.append(RECORDING[1:], 0), False))
    both = "SELECT series FROM n UNION ALL SELECT series FROM r"
    found = [row for (row,) in db.execute(f"SELECT profile(series, 3) FROM ({both})")]
    expected = [profile(RECORDING, True), profile(RECORDING, False)]
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_union_matches_channels_by_name_after_a_literal(db):
    db.executescript(
        "CREATE TABLE xy (s SERIES CHANNELS (x, y)); INSERT INTO xy VALUES ([[1, 2], [3, 4]]);"
        "CREATE TABLE yx (s SERIES CHANNELS (y, x)); INSERT INTO yx VALUES ([[3, 4], [1, 2]])"
    )
    union = "SELECT [[1, 2], [3, 4]] UNION ALL SELECT s FROM xy UNION ALL SELECT s FROM yx"
    assert [row.tolist() for (row,) in db.execute(union)] == [[[1, 2], [3, 4]]] * 3


def test_a_literal_of_one_row_is_plain(db):
    found = db.execute("SELECT [[1, 2, 3]], [[1], [2]], [[1, NULL]]").fetchone()
    assert [each.shape for each in found] == [(3,), (2, 1), (2,)]


def test_a_search_is_plotted_unless_series_are_made_of_its_result(db):
    hits = "WITH h AS (SELECT KNN 1 * FROM w NEAR ROW 20) SELECT m.id{} FROM h JOIN m USING (label)"
    assert db.execute(hits.format(""))._plot(0, 5).has_query
    assert db.execute(hits.format(", h.series * 2 AS twice"))._plot(0, 5).title == "twice"
