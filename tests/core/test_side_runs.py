"""Batches of inserts wait beside the tree, and every search sees them."""

import errno

import numpy as np
import pytest

import dumpydb
from dumpydb.engine import write_behind
from dumpydb.index import maintain
from dumpydb.storage import transaction
from tests.oracle import assert_matches, assert_nearest, distances, matches, metric, walks

ROWS, QUERIES = walks(9000, 32), walks(3, 32, 1)


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(maintain, "_SMALLEST_TREE_WITH_SIDE_RUNS", 0)


def side_runs(db):
    with db._session.reading() as reader:
        return len(reader.table("t").index(None).side_runs)


def assert_sound(db):
    table, ids = db.table("t"), np.array(db.execute("SELECT id FROM t").fetchall()).ravel()
    for window in 0, 3:
        for query in (*QUERIES, ROWS[ids[-1]]):
            true = distances(ROWS[ids], query, window)
            assert_nearest(table.knn(query, 30, **metric(window)), ids, true, 30)
    assert table.knn(ROWS[ids[-100:]], 1, leaves=1)[0].ravel().tolist() == ids[-100:].tolist()
    assert db.execute("CHECK").fetchall() == [("ok",)]


def test_batches_gather_and_are_then_merged(tmp_path):
    generator, seen = np.random.default_rng(0), []
    with dumpydb.connect(tmp_path) as db:
        db.create_table("t", ROWS[:6000]).create_index(leaf_size=600)
    for first in range(6000, 8000, 200):
        with dumpydb.connect(tmp_path) as db:
            db.table("t").insert(ROWS[first : first + 195])
            db.table("t").insert(ROWS[first + 195 : first + 200])
            db.table("t").delete(generator.integers(first - 500, first + 200, 40))
            seen.append(side_runs(db))
            assert_sound(db)
    assert seen[:5] == [1, 2, 3, 0, 1]


@pytest.mark.parametrize(
    "statement", ["VACUUM", "REINDEX t", "DROP INDEX t_index; CREATE INDEX ON t"]
)
def test_a_rebuild_leaves_none_behind(db, statement):
    table = db.create_table("t", ROWS[:6000])
    table.create_index(leaf_size=600)
    table.insert(ROWS[6000:6300])
    assert side_runs(db) == 1
    db.executescript(statement)
    assert side_runs(db) == 0
    assert_sound(db)


def test_a_rollback_takes_its_side_run_along(db):
    table = db.create_table("t", ROWS[:6000])
    table.create_index(leaf_size=600)
    table.insert(ROWS[6000:6200])
    with pytest.raises(ZeroDivisionError), db.transaction():
        table.insert(ROWS[6200:6400])
        assert_sound(db)
        raise ZeroDivisionError
    assert side_runs(db) == 1
    table.insert(ROWS[7000:7200], ids=np.arange(7000, 7200))
    assert_sound(db)


def test_the_tree_may_empty_beneath_them(db):
    table = db.create_table("t", ROWS[:1600, :8])
    table.create_index(leaf_size=600)
    table.insert(ROWS[1600:1800, :8])
    table.delete(np.arange(1600))
    true = distances(ROWS[1600:1800, :8], QUERIES[0, :8])
    assert_nearest(table.knn(QUERIES[0, :8], 5), range(1600, 1800), true, 5)


def test_a_pattern_index_takes_appends_as_side_runs(db):
    whole = walks(1, 9000)[0]
    table = db.create_table("t", [whole[:8000]], length="any")
    table.create_index(pattern_length=32, leaf_size=600)
    table.append(0, whole[8000:8400])
    table.append(0, whole[8400:8800])
    assert side_runs(db) == 2
    for start in 7990, 8390, 8700:
        pattern = whole[start : start + 32]
        found = table.match(pattern, 5, leaves=10**6)
        assert_matches(found, matches({0: whole[:8800]}, pattern, 5, 16))


def test_a_sync_that_fails_early_fails_the_commit_too(tmp_path, monkeypatch):
    def refuse(descriptor):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(write_behind, "_WORTH_A_THREAD", 0)
    with dumpydb.connect(tmp_path, threads=2) as db:
        table = db.create_table("t", ROWS[:6000])
        table.create_index(leaf_size=600)
        db.execute("BEGIN")
        table.insert(ROWS[6000])
        with monkeypatch.context() as failing, pytest.raises(dumpydb.OperationalError):
            failing.setattr(transaction, "sync_data", refuse)
            table.insert(ROWS[6001:6300])
        with pytest.raises(dumpydb.OperationalError, match="Input/output"):
            db.commit()
        assert len(table) == 6000
