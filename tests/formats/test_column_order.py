"""Years and dates that run from the newest to the oldest: when they are reversed, and when not."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dumpydb
from tests.format_1 import contents

ROWS = np.random.default_rng(3).integers(0, 90, (6, 9))
TITLES = {
    "years": [str(2019 - age) for age in range(9)],
    "named years": [f"FY{2019 - age}" for age in range(9)],
    "dates": [f"2019-03-{28 - age}" for age in range(9)],
    "months": [f"2019-{12 - age:02}" for age in range(9)],
}
pytestmark = pytest.mark.filterwarnings("error::dumpydb.DataWarning")


@pytest.fixture(params=TITLES.values(), ids=TITLES)
def frame(request):
    return pd.DataFrame(ROWS, pd.Index(list("abcdef"), name="name"), request.param)


@pytest.fixture
def file(frame, tmp_path):
    frame.to_csv(tmp_path / "in.csv")
    return str(tmp_path / "in.csv")


@pytest.fixture
def old(tmp_path):
    return shutil.copytree(Path(contents.__file__).with_name("database"), tmp_path / "db")


def assert_frames_find_their_rows(table, frame):
    for queries in frame, frame.reset_index():
        ids, distances = table.knn(queries, 1)
        assert ids.ravel().tolist() == list(range(6)) and not distances.any()


def assert_takes_the_given_order(db, frame, file):
    table = db.table("t")
    assert_frames_find_their_rows(table, frame)
    found = db.execute("SELECT KNN 1 id, distance FROM t NEAR FILE ?", [file]).fetchall()
    assert found == [(id, 0) for id in range(6)]
    np.testing.assert_array_equal(table.get(table.insert(file)), ROWS)


def test_time_none_keeps_the_order_and_the_table_remembers(tmp_path, frame, file):
    with dumpydb.connect(tmp_path / "db") as db:
        np.testing.assert_array_equal(db.create_table("t", file, time="none").get(range(6)), ROWS)
        np.testing.assert_array_equal(db.create_table("u", frame, time="none").get(range(6)), ROWS)
    with dumpydb.connect(tmp_path / "db") as db:
        assert_takes_the_given_order(db, frame, file)


def test_a_reversed_table_is_found_by_its_own_frame(frame):
    with dumpydb.connect() as db:
        with pytest.warns(dumpydb.DataWarning, match="time = 'none'"):
            table = db.create_table("t", frame)
        np.testing.assert_array_equal(table.get(range(6)), ROWS[:, ::-1])
        assert_frames_find_their_rows(table, frame)


def test_a_table_of_format_1_keeps_its_order_across_the_upgrade(old, frame, file):
    with dumpydb.connect(old) as db:
        db.create_table("t", ROWS, columns={"name": list("abcdef")})
        db.execute("CREATE TABLE u FROM ?", [file])
        for table in db.table("u"), db.create_table("v", file):
            np.testing.assert_array_equal(table.get(range(6)), ROWS)
    for _ in range(2):
        with dumpydb.connect(old) as db:
            assert_takes_the_given_order(db, frame, file)
            db.create_table("upgrades", np.ones((2, 2, 3)), replace=True)
    with dumpydb.connect(old) as db, pytest.warns(dumpydb.DataWarning):
        np.testing.assert_array_equal(db.create_table("new", file).get(0), ROWS[0, ::-1])


def test_an_unknown_order_warns(frame, file):
    with dumpydb.connect() as db:
        table = db.create_table("t", ROWS, columns={"name": list("abcdef")})
        for queries in frame, frame.reset_index():
            with pytest.warns(dumpydb.DataWarning, match="newest to the oldest"):
                table.knn(queries, 1)
        with pytest.warns(dumpydb.DataWarning, match="time = 'none'"):
            table.insert(file)


def test_an_unnamed_index_of_years(old):
    column = pd.DataFrame({"gdp": ROWS[0]}, list(range(2019, 2010, -1)))
    with dumpydb.connect(old) as db:
        assert db.create_table("t", column).get(0).tolist() == ROWS[0].tolist()
    with dumpydb.connect() as db:
        table = db.create_table("t", column, time="none")
        assert len(table) == 1 and table.get(0).tolist() == ROWS[0].tolist()
