"""`time_limit` ends the statement that passes it, and no other."""

import datetime
import pickle
import threading
import types

import numpy as np
import pyarrow as pa
import pytest

import dumpydb
from dumpydb.common import control
from dumpydb.storage.store import Store
from tests.waiting import PATIENCE, thread_pool

WALKS = np.random.default_rng(0).standard_normal((3000, 128), np.float32).cumsum(axis=1)


def stopped(limit=""):
    return pytest.raises(dumpydb.OperationalError, match=f"time limit of {limit}")


@pytest.fixture
def db(tmp_path):
    with dumpydb.connect(tmp_path / "db", timeout=PATIENCE) as db:
        db.create_table("t", WALKS)
        yield db


@pytest.fixture
def clock(monkeypatch):
    """The clock of deadlines. It moves only by `step` at each reading, or when `now` is set."""

    def monotonic():
        clock.now += clock.step
        return clock.now

    clock = types.SimpleNamespace(now=0.0, step=0.0, monotonic=monotonic)
    monkeypatch.setattr(control, "time", clock)
    return clock


@pytest.fixture
def slow_commits(clock, monkeypatch):
    write = Store.write

    def slow_write(*arguments):
        write(*arguments)
        clock.now += 100

    monkeypatch.setattr(Store, "write", slow_write)


def count(db):
    return db.execute("SELECT count(*) FROM t", time_limit=0).fetchone()[0]


@pytest.mark.parametrize(
    "limit",
    [1.5, np.float32(1.5), "1.5 s", "1500ms", datetime.timedelta(seconds=1.5)],
    ids=repr,
)
def test_a_limit_is_seconds_or_a_duration(db, clock, limit):
    clock.step = 10
    with stopped("1.5 s"):
        db.cursor().execute("SELECT count(*) FROM t", time_limit=limit)
    assert db.execute("SELECT count(*) FROM t").fetchone() == (3000,)
    db.execute("SET time_limit = ?", [limit])
    with stopped("1.5 s"):
        db.execute("SELECT count(*) FROM t")


@pytest.mark.parametrize("off", ["0", "NULL", "'0 s'"])
def test_the_setting_can_be_switched_off(db, clock, off):
    clock.step = 10
    db.execute("SET time_limit = '2 s'")
    assert count(db) == 3000
    db.execute(f"SET time_limit = {off}")
    assert db.execute("SELECT count(*) FROM t").fetchone() == (3000,)


@pytest.mark.parametrize("limit", [-1, float("nan"), True, "soon", "1 month", [2]], ids=repr)
def test_a_bad_limit_is_refused(db, limit):
    with pytest.raises(dumpydb.ProgrammingError, match="time_limit must be a number of seconds"):
        db.execute("DELETE FROM t", time_limit=limit)
    assert count(db) == 3000


def test_a_kernel_is_stopped(db):
    noise = np.random.default_rng(1).standard_normal((1, 2_000_000), np.float32)
    table = db.create_table("long", noise, length="any")
    db.execute("SET time_limit = 0.05")
    with stopped("0.05 s"):
        table.profile(0, 100)


@pytest.mark.parametrize("in_transaction", [False, True])
def test_a_stopped_write_changes_nothing(db, clock, in_transaction):
    if in_transaction:
        db.execute("BEGIN")
    db.execute("DELETE FROM t WHERE id < 10")
    db.execute("SET time_limit = 2")
    clock.step = 10
    for write in (
        lambda: db.execute("DELETE FROM t"),
        lambda: db.executemany("DELETE FROM t WHERE id = ?", [[20], [21]]),
        lambda: db.table("t").insert(WALKS[:5]),
        lambda: db.create_table("t", WALKS[:5], replace=True),
    ):
        with stopped("2 s"):
            write()
    assert db.in_transaction == in_transaction
    db.commit()
    assert count(db) == 2990
    assert db.execute("CHECK", time_limit=0).fetchall() == [("ok",)]


def test_what_has_committed_is_not_reported_as_failed(db, slow_commits):
    db.execute("SET time_limit = 2")
    assert db.table("t").delete([0]) == 1
    script = "DELETE FROM t WHERE id = 1; DELETE FROM t WHERE id = 2; VACUUM; SELECT max(id) FROM t"
    assert db.executescript(script).fetchall() == [(2999,)]
    assert count(db) == 2997


def test_a_limit_that_a_script_sets_holds_for_its_next_statement(db, clock):
    clock.step = 10
    with stopped("2 s"):
        db.executescript("DELETE FROM t WHERE id = 1; SET time_limit = 2; DELETE FROM t")
    assert count(db) == 2999


def test_the_wait_for_another_connection_is_limited(db, tmp_path):
    with dumpydb.connect(tmp_path / "db") as other, other.transaction(immediate=True):
        for statement in "DELETE FROM t", "BEGIN IMMEDIATE":
            with stopped("0.02 s"):
                db.execute(statement, time_limit=0.02)
    assert not db.in_transaction
    assert db.execute("DELETE FROM t WHERE id = 1").rowcount == 1


def test_another_thread_is_waited_for_within_the_limit_and_goes_on(db, monkeypatch):
    writing, may_finish, write = threading.Event(), threading.Event(), Store.write

    def held_write(*arguments):
        writing.set()
        may_finish.wait(PATIENCE)
        write(*arguments)

    monkeypatch.setattr(Store, "write", held_write)
    with thread_pool(1) as pool:
        insert = pool.submit(db.table("t").insert, WALKS[:2])
        try:
            assert writing.wait(PATIENCE)
            db.execute("SET time_limit = 0.02")
            with stopped("0.02 s"):
                db.execute("DELETE FROM t")
        finally:
            may_finish.set()
        assert insert.result(PATIENCE).tolist() == [3000, 3001]
    assert count(db) == 3002


@pytest.mark.parametrize("fetch", [dumpydb.Cursor.fetchall, dumpydb.Cursor.arrow, pa.table])
def test_each_fetch_has_the_statement_s_limit_and_loses_no_row(db, clock, monkeypatch, fetch):
    monkeypatch.setattr("dumpydb.sql.expr.series_vectors._CHUNK_ROWS", 100)
    cursor = db.execute("SELECT id, series FROM t", time_limit=2)
    clock.step = 10
    with stopped("2 s"):
        fetch(cursor)
    clock.step = 0
    assert len(fetch(cursor)) == 3000


def test_a_pickle_keeps_the_limit_and_an_older_one_has_none(db, clock):
    clock.step = 10
    db.execute("SET time_limit = 2")
    with pickle.loads(pickle.dumps(db)) as copy, stopped("2 s"):
        copy.execute("SELECT count(*) FROM t")
    terms = db.__getstate__()
    del terms["time_limit"]
    older = object.__new__(dumpydb.Connection)
    older.__setstate__(terms)
    with older:
        assert older.execute("SELECT count(*) FROM t").fetchone() == (3000,)
