"""Threads and processes that read, write, rebuild and back up one database all at once."""

import functools
import itertools
import random
import shutil
import threading

import numpy as np

import dumpydb
from tests import oracle
from tests.reliability.processes import PATIENCE, exit_code, fork
from tests.reliability.workload import POOL, QUERY
from tests.waiting import thread_pool

ROWS = 400
_DISTANCES = oracle.distances(POOL, QUERY)


def _create(db):
    """Both tables always hold the same run of ROWS consecutive ids, each with its own series."""
    for name in "ab":
        db.create_table(name, POOL[:ROWS]).create_index(leaf_size=25)


def _slide(db, step):
    with db.transaction():
        db.execute("DELETE FROM a WHERE id < 0")  # takes the lock before anything is read
        ((first,),) = db.execute("SELECT min(id) FROM a").fetchall()
        ids = np.arange(first, first + step)
        for name in "ab":
            db.table(name).delete(ids)
            db.table(name).insert(POOL[(ids + ROWS) % len(POOL)], ids=ids + ROWS)


def _first_id(db, name):
    """By one statement, which must see one whole state."""
    ids, distances = db.table(name).knn(QUERY, ROWS + 100)
    assert sorted(ids) == list(range(ids.min(), ids.min() + ROWS))
    np.testing.assert_allclose(distances, _DISTANCES[ids % len(POOL)], rtol=1e-6)
    return ids.min()


def _write(path, seed, rounds):
    chance = random.Random(seed)
    with dumpydb.connect(path, timeout=120) as db:
        for _ in range(rounds):
            _slide(db, 100)
            db.execute(chance.choice(["REINDEX a", "REINDEX b", "VACUUM", "SHOW TABLES"]))


def _look(db, scratch, round_number):
    assert _first_id(db, "a") <= _first_id(db, "b")
    assert [row[0] for row in db.execute("SHOW TABLES")] == ["a", "b"]
    ((difference,),) = db.execute("SELECT count(*) FROM a WHERE id IN (SELECT id FROM b)")
    assert difference == ROWS
    if round_number % 10 == 0:
        assert db.execute("CHECK").fetchall() == [("ok",)]
    if round_number % 10 == 5:
        db.execute("BACKUP TO ?", [scratch])
        with dumpydb.connect(scratch) as copy:
            assert _first_id(copy, "a") == _first_id(copy, "b")
            assert copy.execute("CHECK").fetchall() == [("ok",)]
        shutil.rmtree(scratch)


def _read_until(is_over, path, scratch, shared=None):
    """Connects afresh each round, so that VACUUM sometimes finds its process alone."""
    for round_number in itertools.count():
        with dumpydb.connect(path, readonly=True) as db:
            _look(shared or db, scratch, round_number)
            with db.transaction():
                assert _first_id(db, "a") == _first_id(db, "b") == _first_id(db, "a")
        if is_over():
            return


def crowd(trials):
    path, folder, rounds = trials.path, trials.folder, trials.count
    seeds, over = [trials.chance.random() for _ in range(2)], threading.Event()
    with dumpydb.connect(path) as db:
        _create(db)
    flag = folder / "over"
    patience = PATIENCE + 10 * rounds  # a soak has many
    reader = fork(functools.partial(_read_until, flag.exists, path, folder / "copy"), patience)
    try:
        _write(path, seeds[0], rounds)
        with dumpydb.connect(path) as shared, thread_pool(4) as threads:
            watch = functools.partial(threads.submit, _read_until, over.is_set, path)
            readers = [watch(folder / f"copy {number}", shared) for number in range(2)]
            try:
                writer = threads.submit(_write, path, seeds[0], rounds)
                # Forked while the threads are in the middle of things.
                child = fork(functools.partial(_write, path, seeds[1], rounds), patience)
                assert exit_code(child) == 0
                writer.result(patience)
            finally:
                over.set()
            for each in readers:
                each.result(PATIENCE)
            assert _first_id(shared, "a") == 3 * rounds * 100
    finally:
        flag.touch()
        assert exit_code(reader) == 0
    trials.tally["transactions beside readers"] = 3 * rounds
