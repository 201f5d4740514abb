"""A database of format version 1 opens, whole, and gives its answers. Every release must pass."""

import datetime
import shutil
from pathlib import Path

import numpy as np
import pytest

import dumpydb
from tests.format_1.contents import FUZZY, PLAIN, RECORDINGS, START, scalars, series
from tests.oracle import assert_nearest, distances, matches, metric


@pytest.fixture
def db(tmp_path):
    shutil.copytree(Path(__file__).parent / "database", tmp_path / "copy")
    with dumpydb.connect(tmp_path / "copy") as connection:
        assert connection.execute("CHECK").fetchall() == [("ok",)]
        yield connection
        assert connection.execute("CHECK").fetchall() == [("ok",)]


def test_every_row_is_there(db):
    stored = db.execute("SELECT id, i, r, t, b, at FROM plain ORDER BY id").fetchall()
    assert stored == [(i, *scalars(i)) for i in sorted(PLAIN)]
    for name, rows in (("plain", PLAIN), ("fuzzy", FUZZY), ("recordings", RECORDINGS)):
        assert len(db.table(name)) == len(rows)
        for found, expected in zip(db.table(name).get(list(rows)), rows.values(), strict=True):
            np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("window", [0, 3])
@pytest.mark.parametrize(
    ("name", "rows", "normalize"), [("plain", PLAIN, True), ("fuzzy", FUZZY, False)]
)
def test_the_indexes_answer(db, name, rows, normalize, window):
    table, stored = db.table(name), np.array(list(rows.values()))
    assert table.index_stats()["leaves"] > 5 and (table.index_stats()["copies"] > 0) == (
        name == "fuzzy"
    )
    for number in range(1000, 1020):
        query = series(number, stored.shape[1])
        found = table.knn(query, 5, **metric(window))
        assert_nearest(found, list(rows), distances(stored, query, window, normalize), 5)
    assert table.knn(stored, 1, leaves=1)[0].ravel().tolist() == list(rows)


def test_the_pattern_index_answers_with_times(db):
    pattern = series(99, 20)
    found = db.execute(
        "SELECT KNN 8 id, start, time FROM recordings MATCHING ?", [pattern]
    ).fetchall()
    assert found == [
        (row, start, START + datetime.timedelta(minutes=start))
        for _, row, start in matches(RECORDINGS, pattern, 8, 10)
    ]


def test_it_can_still_be_written_to(db):
    added = np.array([series(number, 40) for number in range(300, 340)])
    assert db.table("plain").insert(added)[0] == 10**12 + 1
    db.execute("VACUUM")
    assert db.table("plain").knn(added[7], 1)[0].tolist() == [10**12 + 8]
