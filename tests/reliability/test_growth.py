"""What long use does to the size of the files, to memory and to handles."""

import contextlib
import gc
import resource
import tracemalloc

import psutil
import pytest

import dumpydb
from dumpydb.storage import store
from tests.reliability.processes import in_child, paused_child, run_python
from tests.reliability.workload import POOL, QUERY, verify


def size_of(path, pattern="*"):
    return sum(each.stat().st_size for each in path.glob(pattern) if each.name != "lock.mdb")


@pytest.mark.parametrize("indexed", [False, True])
def test_cycles_of_load_and_delete_level_off(tmp_path, indexed):
    def create(db):
        table = db.create_table("t", POOL[:1000])
        if indexed:
            table.create_index(leaf_size=200)
        return table

    with dumpydb.connect(tmp_path / "fresh") as db:
        create(db)
    with dumpydb.connect(tmp_path / "cycled") as db:
        table, sizes = create(db), []
        for _ in range(10):
            table.delete(table.insert(POOL))
            db._session.wait_for_rebuilds()
            sizes.append(size_of(tmp_path / "cycled"))
        assert sizes[-1] <= 1.3 * max(sizes[:5])
        db.execute("VACUUM")
        assert size_of(tmp_path / "cycled") <= 1.1 * size_of(tmp_path / "fresh")
        assert table.knn(POOL[:1000], 1)[0].ravel().tolist() == list(range(1000))


def growth_by_rewriting(db, path):
    for number in range(5):
        db.execute("UPDATE t SET tag = ?", [f"{number:100}"])
    before = size_of(path, "data.mdb")
    for number in range(30):
        db.execute("UPDATE t SET tag = ?", [f"{number:100}"])
    return size_of(path, "data.mdb") / before


def test_an_unfinished_cursor_holds_no_snapshot(path):
    with dumpydb.connect(path) as db:
        cursor = db.execute("SELECT id, series FROM t")
        cursor.fetchone()
        assert growth_by_rewriting(db, path) < 1.5
        assert len(cursor.fetchall()) == 595


def test_a_killed_reader_holds_no_snapshot(path, monkeypatch):
    def read():
        db.execute("BEGIN")
        yield

    monkeypatch.setattr(store, "_SECONDS_BETWEEN_READER_CHECKS", 0)
    with dumpydb.connect(path) as db:
        with paused_child(read):
            pass
        assert growth_by_rewriting(db, path) < 1.5


def test_a_value_is_written_once_a_transaction(path):
    with dumpydb.connect(path) as db:
        before = size_of(path, "data.mdb")
        with db.transaction():
            assert growth_by_rewriting(db, path) == 1
        assert size_of(path, "data.mdb") < before + 200_000


def test_queries_leak_neither_memory_nor_handles(path):
    def use(kept, table, rounds):
        for number in range(rounds):
            with dumpydb.connect(path) as db:
                db.table("t").insert(QUERY, ids=[0], replace=True)
                with contextlib.suppress(dumpydb.DataError):
                    db.table("t").knn(QUERY[:5])
            for each in range(10):
                table.knn(POOL[each], where="id <> ?", params=[10 * number + each])
                kept.execute("SELECT KNN 3 FROM u NEAR ? USING DTW(2)", [QUERY]).fetchall()
        gc.collect()
        process = psutil.Process()
        return tracemalloc.get_traced_memory()[0], process.num_fds(), process.memory_info().rss

    def child():
        with dumpydb.connect(path) as kept:
            table = kept.table("t")
            use(kept, table, 10)
            tracemalloc.start()
            before, after = use(kept, table, 10), use(kept, table, 40)
        assert after[0] - before[0] < 100_000
        assert after[1] <= before[1]
        assert after[2] - before[2] < 10_000_000

    in_child(child)  # where no thread of another test can open a file meanwhile


def test_closing_lets_go_of_every_file(path):
    db = dumpydb.connect(path)
    db.table("t").knn(QUERY)
    db.executescript("BEGIN; DELETE FROM u; COPY u FROM random_walks(5, 32)")
    db.close()
    gc.collect()
    process = psutil.Process()
    held = [each.path for each in [*process.open_files(), *process.memory_maps()]]
    assert [each for each in held if each.startswith(str(path))] == []


def test_more_readers_than_lmdb_s_default(path, model):
    with contextlib.ExitStack() as stack:
        connections = [stack.enter_context(dumpydb.connect(path)) for _ in range(200)]
        for db in connections:
            db.execute("BEGIN")
        verify(connections[-1], model)


def test_a_transaction_may_write_more_tables_than_there_are_handles(path):
    def child():
        resource.setrlimit(resource.RLIMIT_NOFILE, (psutil.Process().num_fds() + 50,) * 2)
        with dumpydb.connect(path) as db, db.transaction():
            for number in range(100):
                db.create_table(f"t{number}", POOL[number : number + 1])

    in_child(child)
    with dumpydb.connect(path) as db:
        assert db.table("t99").get(0).tolist() == POOL[99].tolist()


def test_many_open_databases_leave_addresses_to_spare():
    program = """
        import dumpydb, psutil, resource
        resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024))
        open_ones = [dumpydb.connect() for _ in range(150)]
        print(psutil.Process().memory_info().vms // 2**40)
    """
    assert int(run_python(program)) < 40
