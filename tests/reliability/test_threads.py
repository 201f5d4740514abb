"""Threads: sharing a connection, the kernels' pool, closing and interrupting."""

import threading

import numpy as np
import pytest

import dumpydb
from dumpydb import InterfaceError, OperationalError, ProgrammingError
from dumpydb.kernels import mapping
from tests import oracle
from tests.reliability.processes import PATIENCE
from tests.reliability.workload import POOL, QUERY, plan, verify
from tests.waiting import thread_pool, wait_until


@pytest.fixture
def threads():
    with thread_pool(4) as pool:
        yield pool


@pytest.fixture(scope="module")
def walks():
    return oracle.walks(20_000, 64)


@pytest.mark.parametrize("indexed", [False, True])
def test_callers_share_the_pool(threads, walks, indexed):
    queries = oracle.walks(6, 64, seed=1)
    truth = [oracle.distances(walks, query) for query in queries]
    with dumpydb.connect(threads=3) as db:
        table, recording = db.create_table("t", walks), db.create_table("r", walks[:999].ravel())
        if indexed:
            table.create_index(leaf_size=500, fuzzy=0.1)
            recording.create_index(pattern_length=64)

        def search(number):
            found = table.knn(queries[number], 5)
            oracle.assert_nearest(found, range(len(walks)), truth[number], 5, 1e-6)
            assert table.knn(queries, 5)[0][number].tolist() == found[0].tolist()
            assert table.knn(walks[number], 2, metric="dtw")[0][0] == number
            assert recording.match(walks[number], 2)[1][0] == 64 * number

        list(threads.map(search, range(len(queries)), timeout=PATIENCE))


def test_writers_on_one_connection_and_on_several_lose_nothing(path, threads):
    def insert(db):
        return [db.table("u").insert(QUERY)[0] for _ in range(25)]

    with dumpydb.connect(path, timeout=PATIENCE) as a, dumpydb.connect(path, timeout=PATIENCE) as b:
        ids = np.concatenate(list(threads.map(insert, [a, a, b, b], timeout=PATIENCE)))
        assert sorted(ids) == list(range(300, 400))
        assert len(a.table("u")) == 400


def test_a_transaction_may_end_on_another_thread(path, model, threads):
    step = plan("copy_from", model, path.parent)
    with dumpydb.connect(path, memory_limit="1MB") as db, dumpydb.connect(path, timeout=0) as other:
        threads.submit(db.execute, "BEGIN").result(PATIENCE)
        threads.submit(step.run, db).result(PATIENCE)
        db.commit()
        other.execute("VACUUM")
        verify(other, step.after)


def test_a_write_in_progress_is_neither_seen_nor_waited_for(path, threads):
    with dumpydb.connect(path) as db:
        with db._session.writing() as writer:
            writer.delete("u", np.arange(100))
            assert threads.submit(len, db.table("u")).result(PATIENCE) == 300
        assert len(db.table("u")) == 200


@pytest.mark.parametrize("stop", ["close", "interrupt"])
@pytest.mark.parametrize("statement", ["SELECT KNN 9 FROM t NEAR :q USING DTW(100%)", "REINDEX t"])
def test_stopping_a_running_statement(tmp_path, threads, walks, stop, statement):
    db = dumpydb.connect(tmp_path / "db")
    db.create_table("t", walks).create_index()
    control, started = db._session.control, threading.Event()

    def hold_until_stopped(task, share):
        started.set()
        wait_until(lambda: control.must_stop)

    control.on_progress = hold_until_stopped
    noise = np.random.default_rng(0).standard_normal((2000, 64))
    running = threads.submit(db.execute, statement, {"q": noise})
    assert started.wait(PATIENCE)
    getattr(db, stop)()
    with pytest.raises(OperationalError, match="interrupted"):
        running.result(PATIENCE)
    control.on_progress = None
    with dumpydb.connect(tmp_path / "db", timeout=0) if stop == "close" else db as again:
        assert again.table("t").delete([0]) == 1
        assert again.table("t").knn(walks[1], 1)[0].tolist() == [1]


def test_a_statement_may_close_its_own_connection(path, model):
    db = dumpydb.connect(path)
    db._session.control.on_progress = lambda task, share: db.close()
    with pytest.raises(OperationalError, match="interrupted"):
        db.execute("REINDEX t")
    with dumpydb.connect(path, timeout=0) as again:
        verify(again, model)
        again.execute("VACUUM")


def test_a_write_inside_a_write_is_refused(path, model):
    with dumpydb.connect(path) as db:
        db._session.control.on_progress = lambda task, share: db.execute("DELETE FROM u")
        with pytest.raises(ProgrammingError, match="inside another statement"):
            db.execute("REINDEX t")
        db._session.control.on_progress = None
        verify(db, model)


def test_results_outlive_the_connection_but_not_a_rollback(path):
    with dumpydb.connect(path) as db:
        table = db.table("u")
        series, rows = table.get([0, 1]), db.execute("SELECT tag, series FROM u").arrow()
        db.execute("BEGIN")
        table.insert(POOL)
        doomed = db.execute("SELECT series FROM u")
        db.rollback()
        with pytest.raises(OperationalError, match="rolled back"):
            doomed.fetchall()
        db.executescript("DROP TABLE u; VACUUM")
    assert rows["series"].to_pylist()[:2] == series.tolist()
    assert rows["tag"][0].as_py() == f"tag {POOL.tolist().index(series[0].tolist())}"
    with pytest.raises(InterfaceError, match="closed"):
        table.knn(QUERY)


def test_a_mapping_made_meanwhile_is_not_replaced(tmp_path, monkeypatch):
    """C may be reading it. Re-entering stands for a second thread, and passes any Python's lock."""
    (tmp_path / "file").write_bytes(b"samples")
    with (tmp_path / "file").open("rb") as file:
        mapped = mapping.Mapping(file.fileno(), 7)
    owned, meanwhile = mapping._owned, []

    def overtaken(*arguments):
        monkeypatch.undo()
        meanwhile.append(mapped.scattered_bytes)
        return owned(*arguments)

    monkeypatch.setattr(mapping, "_owned", overtaken)
    found = mapped.scattered_bytes
    assert all(each is found for each in [*meanwhile, mapped.scattered_bytes])
    assert bytes(found[0:7]) == b"samples"
