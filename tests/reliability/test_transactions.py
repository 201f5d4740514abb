"""When a transaction is stale, whom an interruption stops, and what many tables cost."""

import cProfile
import pstats
import threading

import numpy as np
import pytest

import dumpydb
from dumpydb import OperationalError
from tests.reliability.processes import PATIENCE, in_child
from tests.reliability.workload import POOL, QUERY, verify
from tests.waiting import thread_pool


def test_naming_a_table_does_not_make_a_transaction_stale(path):
    with dumpydb.connect(path) as db, dumpydb.connect(path) as other:
        with db.transaction():
            table = db.table("u")
            assert "300 rows" in repr(table)
            db.execute("SET threads = 1")
            other.table("u").insert(QUERY)
            assert table.insert(QUERY).tolist() == [301]
        assert len(other.table("u")) == 302


def test_an_immediate_transaction_holds_the_lock_from_its_start(path):
    with dumpydb.connect(path, timeout=0) as db, dumpydb.connect(path, timeout=0) as other:
        with db.transaction(immediate=True):
            count = len(db.table("u"))
            for statement in "DELETE FROM u", "BEGIN IMMEDIATE TRANSACTION":
                with pytest.raises(OperationalError, match="locked"):
                    other.execute(statement)
            assert not other.in_transaction
            assert db.table("u").insert(QUERY).tolist() == [count]
        other.executescript("begin immediate; DELETE FROM u; ROLLBACK; BEGIN DEFERRED; COMMIT")
        assert db.execute("SELECT count(*) AS immediate, 1 deferred FROM u").fetchone() == (301, 1)
    with dumpydb.connect(path, readonly=True) as db, pytest.raises(OperationalError, match="only"):
        db.execute("BEGIN IMMEDIATE")


def test_each_transaction_keeps_its_own_files(path, model):
    with dumpydb.connect(path) as db:
        for _ in range(3):
            db.execute("REINDEX u")
            with db.transaction():
                in_child(lambda: db.execute("REINDEX"))
                verify(db, model)


def test_an_interruption_spares_the_calls_that_begin_after_it(path, tmp_path):
    def hold(task, share):
        if threading.current_thread() is not threading.main_thread():
            started.set()
            assert go_on.wait(PATIENCE)

    started, go_on = threading.Event(), threading.Event()
    np.savetxt(tmp_path / "rows.csv", POOL[:5], delimiter=",")
    with dumpydb.connect(path) as db, thread_pool(1) as thread:
        db._session.control.on_progress = hold
        running = thread.submit(db.executescript, "CHECK; DROP TABLE u")
        assert started.wait(PATIENCE)
        db.interrupt()
        try:
            assert len(db.create_table("new", tmp_path / "rows.csv")) == 5
            assert db.execute("CHECK").fetchall() == [("ok",)]
        finally:
            go_on.set()
        with pytest.raises(OperationalError, match="interrupted"):
            running.result(PATIENCE)
        assert len(db.table("u")) == 300


def test_the_work_of_a_statement_does_not_grow_with_the_other_tables():
    def calls():
        with cProfile.Profile() as profile:
            db.create_table("new", POOL[:4]).insert(QUERY)
            with db.transaction():
                db.table("new").insert(QUERY)
            db.executescript("REINDEX new; DROP TABLE new")
        return pstats.Stats(profile).total_calls

    with dumpydb.connect() as db:
        alone = min(calls(), calls())
        with db.transaction():
            for number in range(300):
                db.create_table(f"t{number}", POOL[:4])
        assert min(calls(), calls()) < alone + 100
