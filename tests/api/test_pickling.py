"""Tables and connections in other processes."""

import copy
import gc
import io
import multiprocessing
import os
import pickle
import shutil

import pytest

import dumpydb
from tests.oracle import assert_nearest, distances, walks
from tests.waiting import PATIENCE

DATA = walks(50, 32)
QUERIES = walks(4, 32, seed=1)


def modules_named(pickled):
    modules = set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    Listing(io.BytesIO(pickled)).load()
    return {module for module in modules if not module.startswith("numpy")}


def assert_all_nearest(answers):
    for found, query in zip(answers, QUERIES, strict=True):
        assert_nearest(found, range(50), distances(DATA, query), 10, tolerance=1e-6)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_pool_searches_and_writes(db, method):
    table = db.create_table("t", DATA)
    with multiprocessing.get_context(method).Pool(2) as pool:
        assert_all_nearest(pool.map_async(table.knn, QUERIES).get(PATIENCE))
        pool.map_async(table.insert, QUERIES).get(PATIENCE)
    assert len(table) == 54


def test_joblib(db):
    joblib = pytest.importorskip("joblib")
    table = db.create_table("t", DATA)
    try:
        tasks = (joblib.delayed(table.knn)(query) for query in QUERIES)
        assert_all_nearest(joblib.Parallel(2, timeout=PATIENCE)(tasks))
    finally:
        joblib.externals.loky.get_reusable_executor().shutdown(kill_workers=True)


def test_the_settings_go_along_and_so_does_a_relative_path(db, tmp_path, monkeypatch):
    db.create_table("t", DATA)
    settings = {"readonly": True, "timeout": 1.5, "memory_limit": "8MB", "file_access": False}
    with dumpydb.connect("test.dumpy", **settings) as original:
        original.execute("SET threads = 3")
        pickled = pickle.dumps((original, original.table("t")))
    monkeypatch.chdir(tmp_path.parent)
    again, table = pickle.loads(pickled)
    control = again._session.control
    assert (control.threads, control.memory_limit, again._session.timeout) == (3, 2**23, 1.5)
    with pytest.raises(dumpydb.OperationalError, match="read-only"):
        table.delete(0)
    with pytest.raises(dumpydb.Error, match="file_access=False"):
        again.execute("COPY t TO 'out.csv'")
    again.close()
    with pytest.raises(dumpydb.InterfaceError):
        len(table)


def test_a_copy_shares_the_transaction_but_a_pickle_does_not(db):
    table = db.create_table("t", DATA)
    with db.transaction():
        table.delete(0)
        assert (len(copy.copy(table)), len(pickle.loads(pickle.dumps(table)))) == (49, 50)


def test_nothing_stays_open_even_without_the_collector(tmp_path):
    with dumpydb.connect(tmp_path / "a.dumpy") as db:
        pickled = pickle.dumps(db.create_table("t", DATA))
    gc.collect()
    gc.disable()
    try:
        before = len(os.listdir("/dev/fd"))
        for _ in range(20):
            assert pickle.loads(pickled).knn(DATA[3], 1, where="id > 1")[0] == [3]
        assert len(os.listdir("/dev/fd")) <= before
    finally:
        gc.enable()


def test_no_database_is_created(tmp_path):
    with dumpydb.connect(tmp_path / "a.dumpy") as db:
        pickled = pickle.dumps(db)
    shutil.rmtree(tmp_path / "a.dumpy")
    with pytest.raises(dumpydb.OperationalError, match=r"no database at .*a\.dumpy"):
        pickle.loads(pickled).execute("SELECT 1")
    assert not (tmp_path / "a.dumpy").exists()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_pool_reports_a_database_that_is_gone(tmp_path):
    with dumpydb.connect(tmp_path / "a.dumpy") as db:
        table = db.create_table("t", DATA)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            (tmp_path / "a.dumpy").rename(tmp_path / "b.dumpy")
            with pytest.raises(dumpydb.OperationalError, match="no database at"):
                pool.map_async(table.knn, QUERIES).get(PATIENCE)
        (tmp_path / "b.dumpy").rename(tmp_path / "a.dumpy")


def test_a_pickle_names_only_the_public_module(db):
    assert modules_named(pickle.dumps((db, db.create_table("t", DATA)))) == {"dumpydb"}


def test_a_copy_of_a_cursor_goes_on_by_itself(db):
    db.create_table("t", DATA)
    cursor = db.execute("SELECT id FROM t")
    cursor.fetchone()
    assert copy.copy(cursor).fetchall() == cursor.fetchall() == [(id,) for id in range(1, 50)]
    with db.transaction():
        assert copy.copy(db).in_transaction


def test_what_cannot_be_pickled(db):
    with dumpydb.connect() as temporary:
        for thing in (temporary, temporary.create_table("t", DATA)):
            with pytest.raises(dumpydb.ProgrammingError, match="temporary database cannot"):
                pickle.dumps(thing)
    with pytest.raises(dumpydb.InterfaceError, match="closed"):
        pickle.dumps(temporary)
    with pytest.raises(dumpydb.ProgrammingError, match="cursor cannot"):
        pickle.dumps(db.execute("SELECT 1"))
