"""Several processes on one database: locks, forks, and readers that may not write."""

import contextlib
import os
import shutil
import tempfile
import threading
from pathlib import Path

import numpy as np
import pytest

import dumpydb
from dumpydb import OperationalError
from tests import oracle
from tests.reliability.processes import (
    PATIENCE,
    exit_code,
    fork,
    in_child,
    paused_child,
    run_python,
)
from tests.reliability.workload import POOL, QUERY, observe, plan, verify


def churn(db, rounds=4):
    """Frees and reuses every page that a snapshot does not hold."""
    for number in range(rounds):
        db.executescript(f"UPDATE t SET tag = 'churn {number}'; REINDEX t")


def test_a_query_sees_another_process_s_delete(path):
    with dumpydb.connect(path) as db:
        for name in "tu":
            best = db.table(name).knn(QUERY, 3)[0]
            program = "import dumpydb, sys; dumpydb.connect(sys.argv[1]).execute(sys.argv[2])"
            run_python(program, path, f"DELETE FROM {name} WHERE id = {best[0]}")
            assert db.table(name).knn(QUERY, 2)[0].tolist() == best[1:].tolist()


def test_a_second_writer_waits_and_then_gives_up(path, model):
    def write():
        db = dumpydb.connect(path)
        db.executescript("BEGIN; DELETE FROM u")
        yield
        db.rollback()
        yield

    with paused_child(write) as resume, dumpydb.connect(path, timeout=0.05) as db:
        with pytest.raises(OperationalError, match=r"locked.*0\.05 s"):
            db.table("u").insert(QUERY)
        verify(db, model)
        timer = threading.Timer(0.05, resume)
        timer.start()
        with dumpydb.connect(path, timeout=PATIENCE) as patient:
            assert patient.table("u").insert(QUERY).tolist() == [300]
        timer.join(PATIENCE)
        assert not timer.is_alive()


def test_a_busy_writer_does_not_starve_another(path):
    stop = threading.Event()

    def write_flat_out():
        with dumpydb.connect(path, timeout=PATIENCE) as db:
            while not stop.is_set():
                db.table("t").insert(QUERY)

    thread = threading.Thread(target=write_flat_out)
    thread.start()
    try:
        with dumpydb.connect(path, timeout=60) as db:
            assert [db.table("u").insert(QUERY)[0] for _ in range(20)] == list(range(300, 320))
    finally:
        stop.set()
        thread.join(PATIENCE)
    assert not thread.is_alive()


def test_a_transaction_keeps_its_snapshot_and_cannot_write_once_stale(path, model):
    with dumpydb.connect(path) as db:
        db.execute("BEGIN")
        in_child(lambda: (churn(db), db.executescript("DROP TABLE u; VACUUM")))
        verify(db, model)
        with pytest.raises(OperationalError, match="stale"):
            db.table("t").insert(QUERY)
        verify(db, model)
        db.rollback()
        assert list(observe(db)) == ["t"]


def test_a_reader_whose_file_has_gone_starts_again(path, model):
    with dumpydb.connect(path) as db, db._session.reading() as reader:
        in_child(lambda: db.executescript("DELETE FROM u WHERE id >= 7; REINDEX u; REINDEX t"))
        assert reader.table_names() == ["t", "u"]
        expected = POOL[[model["u"].rows[number][1] for number in range(7)]]
        assert np.array_equal(reader.table("u").series(reader.table("u").rows()).read(), expected)


def test_processes_may_race_to_create_a_database(tmp_path):
    def create(name):
        with dumpydb.connect(tmp_path / "db", timeout=PATIENCE) as db:
            db.create_table(name, POOL[:5])

    children = [fork(lambda name=name: create(name)) for name in "abcd"]
    assert [exit_code(child) for child in children] == [0] * 4
    with dumpydb.connect(tmp_path / "db") as db:
        assert [row[0] for row in db.execute("SHOW TABLES")] == list("abcd")


def test_parent_and_child_both_work_after_a_fork():
    walks = oracle.walks(30_000, 32)  # enough to start the kernels' threads
    with dumpydb.connect(threads=2) as db:
        table = db.create_table("t", walks)
        table.create_index()

        def work(number):
            assert table.knn(walks[:50], 1)[0].ravel().tolist() == list(range(50))
            assert table.insert(QUERY).tolist() == [len(walks) + number]

        work(0)
        in_child(lambda: (work(1), in_child(lambda: work(2)), db.close()))
        work(3)


def test_a_child_leaves_its_parent_s_snapshot_and_transaction_alone(path, model):
    step = plan("insert", model, None)
    with dumpydb.connect(path, timeout=0) as reader, dumpydb.connect(path) as writer:
        with pytest.raises(dumpydb.DataError) as kept:  # and with it, what its frames refer to
            writer.table("t").insert(QUERY * np.nan)
        reader.execute("BEGIN")
        writer.execute("BEGIN")
        step.run(writer)
        uncommitted = writer.execute("SELECT series FROM t")

        def child():
            assert not writer.in_transaction
            verify(writer, model)
            with pytest.raises(OperationalError, match="locked"):
                reader.table("t").insert(QUERY)
            with pytest.raises(OperationalError, match="rolled back"):
                uncommitted.fetchall()
            reader.close()
            writer.close()

        in_child(child)
        writer.commit()
        verify(writer, step.after)
        churn(writer)
        verify(reader, model)
    assert kept.tb is not None


def test_a_child_survives_its_parent_s_vacuum(path, model):
    def child():
        yield
        with dumpydb.connect(path) as new:
            for each in new, db, new:
                verify(each, model)
        yield

    with dumpydb.connect(path) as db, paused_child(child) as resume:
        before = (path / "data.mdb").stat().st_ino
        db.execute("VACUUM")
        assert (path / "data.mdb").stat().st_ino != before
        resume()


def test_vacuum_keeps_the_file_that_another_process_has_open(path, model):
    step = plan("insert", model, None)

    def child():
        db = dumpydb.connect(path)
        yield
        step.run(db)
        yield

    with paused_child(child) as resume, dumpydb.connect(path) as db:
        before = (path / "data.mdb").stat().st_ino
        db.execute("VACUUM")
        assert (path / "data.mdb").stat().st_ino == before
        resume()
        verify(db, step.after)


def test_python_may_exit_while_a_daemon_thread_writes(path, tmp_path):
    program = """
        import contextlib, sys, threading, dumpydb
        db, temporary, written = dumpydb.connect(sys.argv[1]), dumpydb.connect(), threading.Event()
        def write():
            while True:
                with contextlib.suppress(dumpydb.Error):
                    db.execute("COPY u FROM random_walks(100, 32)")
                written.set()
        threading.Thread(target=write, daemon=True).start()
        assert written.wait(float(sys.argv[2]))
    """
    run_python(program, path, PATIENCE, TMPDIR=str(tmp_path))
    assert list(tmp_path.iterdir()) == [path]
    with dumpydb.connect(path) as db:
        assert db.execute("CHECK").fetchall() == [("ok",)]
        assert len(db.table("u")) % 100 == 0


@pytest.fixture
def public(path):
    """A copy that any user can reach, as pytest's own folders are private."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        yield Path(shutil.copytree(path, Path(folder) / "db"))


@contextlib.contextmanager
def unprivileged():
    if os.getuid() == 0:
        os.setresuid(65534, 65534, 0)
    yield
    os.setresuid(*[os.getresuid()[2]] * 3)


@pytest.mark.skipif(not hasattr(os, "setresuid"), reason="needs setresuid")
@pytest.mark.parametrize("has_lock_files", [True, False])
def test_a_read_only_directory(public, model, has_lock_files):
    def child():
        with unprivileged():
            db = dumpydb.connect(public)
            with pytest.raises(OperationalError, match="read-only"):
                db.table("t").insert(QUERY)
            with pytest.raises(OperationalError, match="Permission denied"):
                dumpydb.connect(public.parent / "new")
        verify(db, model)

    for name in [] if has_lock_files else ["lock.mdb", "dumpydb.lock"]:
        (public / name).unlink()
    before = {each.name: each.read_bytes() for each in public.iterdir()}
    for each in [*public.iterdir(), public, public.parent]:
        each.chmod(0o555)
    in_child(child)
    assert {each.name: each.read_bytes() for each in public.iterdir()} == before


@pytest.mark.skipif(os.getuid() != 0, reason="needs two users")
def test_a_reader_without_write_permission_is_safe_from_the_owner(public, model):
    step = plan("insert", model, None)

    def child():
        with unprivileged():
            db = dumpydb.connect(public)
        db.execute("BEGIN")
        yield
        verify(db, model)
        db.commit()
        yield
        verify(db, step.after)
        yield

    with paused_child(child) as resume, dumpydb.connect(public, timeout=0) as owner:
        with pytest.raises(OperationalError, match="locked"):
            step.run(owner)
        resume()
        owner.execute("VACUUM")
        step.run(owner)
        resume()
