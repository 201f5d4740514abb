"""A database of format 1 keeps its format for as long as it can, then changes it in one step."""

import json
import shutil
from pathlib import Path

import lmdb
import numpy as np
import pytest

import dumpydb
from dumpydb.index import maintain
from dumpydb.storage import format_1
from dumpydb.storage.table_codec import encode_table
from tests.format_1 import contents
from tests.format_1.contents import RECORDINGS, START, series
from tests.oracle import walks

LATER = np.datetime64(START, "us") + np.arange(1000, 1030).astype("m8[m]")


@pytest.fixture
def path(tmp_path):
    return shutil.copytree(Path(contents.__file__).with_name("database"), tmp_path / "db")


def version(db):
    with db._session.reading() as reader:
        return reader.snapshot.format


def test_only_what_needs_format_2_upgrades(path):
    with dumpydb.connect(path) as db:
        db.table("plain").insert(series(900, 40))
        db.create_table("new", [series(1, 600) / 7, series(2, 10)])
        db.executescript("DELETE FROM fuzzy WHERE id < 50; VACUUM")
        with pytest.raises(ZeroDivisionError), db.transaction():
            db.table("recordings").append(0, series(5, 30), times=LATER)
            raise ZeroDivisionError
        assert version(db) == 1
        db.table("recordings").append(0, series(5, 30), times=LATER)
        assert version(db) == 2
    with dumpydb.connect(path) as db:
        whole = np.concatenate([RECORDINGS[0], series(5, 30)])
        np.testing.assert_array_equal(db.table("recordings").get(0), whole)
        assert db.table("recordings").match(whole[590:610], 1)[1].tolist() == [590]
        assert db.execute("CHECK").fetchall() == [("ok",)]


def test_what_only_makes_an_index_quicker_does_not_upgrade(path, monkeypatch):
    monkeypatch.setattr(maintain, "_SMALLEST_TREE_WITH_SIDE_RUNS", 0)
    rows = walks(2700, 256)
    with dumpydb.connect(path) as db:
        table = db.create_table("new", rows[:2500])
        table.create_index()
        table.insert(rows[2500:])
        assert table.knn(rows[2600], 1, recall=0.9)[0].tolist() == [2600]
        db._session.wait_for_rebuilds()
        assert version(db) == 1


def test_a_reader_of_format_1_cannot_misread_a_table_of_format_2(path):
    with dumpydb.connect(path) as db:
        db.table("recordings").append(0, series(5, 30), times=LATER)
        with db._session.reading() as reader, pytest.raises(KeyError):
            format_1.read(json.loads(encode_table(reader.table("recordings").record).payload))


def test_a_newer_format_is_left_alone_even_by_an_open_connection(path):
    with dumpydb.connect(path) as db:
        with db._session.reading() as reader:
            reader.snapshot.store.write({}, (), new_format=99)
        for statement in "SELECT count(*) FROM plain", "DROP TABLE plain", "VACUUM":
            with pytest.raises(dumpydb.OperationalError, match="newer format version 99"):
                db.execute(statement)
    with lmdb.open(str(path)) as environment, environment.begin(write=True) as write:
        write.put(b"format", b"DumpyDB 1")
    with dumpydb.connect(path) as db:
        assert len(db.table("plain")) == len(contents.PLAIN)
        assert db.execute("CHECK").fetchall() == [("ok",)]


def as_release_1_rounds(values):
    rounded = values.astype(np.float32).astype(float)
    if np.abs(rounded - values).max() <= 2**-15 * values.std():
        return rounded
    return (values - values[0]).astype(np.float32).astype(float) + values[0]


def test_rows_are_rounded_as_in_release_1_and_found_by_their_input(path):
    rows = 1e4 + 0.1 * np.random.default_rng(0).standard_normal((50, 64)).cumsum(axis=1)
    rows[:, 5] += 300
    rows[::2, 6] += 1e5
    rounded = np.array(list(map(as_release_1_rounds, rows)))
    with dumpydb.connect(path) as db:
        table = db.create_table("old", rounded)
        assert version(db) == 1
        np.testing.assert_array_equal(table.get(range(50)), rounded)
        ids, found = table.knn(rows, 1)
        assert ids.ravel().tolist() == list(range(50)) and not found.any()


def test_what_release_1_could_store_does_not_upgrade(path):
    high = 1e6 + np.random.default_rng(0).standard_normal(600).cumsum()
    times = np.datetime64(START, "us") + np.arange(2**16).astype("m8[s]")
    with dumpydb.connect(path) as db:
        table = db.create_table("new", [high, high[:9]])
        db.executescript("INSERT INTO new VALUES ([0.1, 0.1, 0.1]); UPDATE new SET id = id + 7")
        timed = db.create_table("timed", {"time": times, "value": np.arange(2**16) % 97})
        db.executescript(
            "INSERT INTO timed (series) VALUES ([1, 2]); DELETE FROM timed WHERE id = 1; VACUUM"
        )
        db.create_table("chosen", {"time": times[:3], "a": [1, 2, 4], "b": [3, 1, 2]}, channel="b")
        assert version(db) == 1
        np.testing.assert_array_equal(timed.times(0), times)
        blocks = map(as_release_1_rounds, np.split(high, [256, 512]))
        np.testing.assert_array_equal(table.get(7), np.concatenate(list(blocks)))
        assert table.match(high[200:300], None, radius=0)[1].tolist() == [200]
        assert db.execute("CHECK").fetchall() == [("ok",)]


@pytest.mark.parametrize(
    "values",
    [np.r_[0, 1e9 + np.arange(99.0)], np.r_[1, np.full(511, 5013.2)]],
    ids=["an offset would flatten it", "offsets would break a level"],
)
def test_what_format_1_would_spoil_upgrades(path, values):
    with dumpydb.connect(path) as db:
        stored = db.create_table("new", np.r_[values, 1e9 + np.arange(300.0)]).get(0)
        assert version(db) == 2
        np.testing.assert_array_equal(stored[: len(values)], values)
