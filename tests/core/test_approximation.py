"""Each form of APPROX keeps its promise on queries that the table has not seen."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import dumpydb
from dumpydb.index import calibration
from tests.oracle import metric, walks


@pytest.fixture(scope="module", params=["walks", "overlapping windows"])
def workload(request):
    rows, queries = walks(20_000, 64), walks(400, 64, 1)
    if request.param != "walks":
        rows = sliding_window_view(walks(1, 40_063)[0], 64)[::2]
    with dumpydb.connect() as db:
        table = db.create_table("t", rows)
        table.create_index(leaf_size=1000)
        yield db, table, queries


@pytest.mark.parametrize("window", [0, 3])
def test_epsilon_bounds_every_distance(workload, window):
    _, table, queries = workload
    exact = table.knn(queries, 10, **metric(window))[1]
    found = table.knn(queries, 10, epsilon=0.5, **metric(window))[1]
    assert (found <= 1.5 * exact).all() and (found >= exact).all() and (found > exact).any()


@pytest.mark.parametrize("window", [0, 3])
def test_delta_is_the_share_of_queries_within_epsilon(workload, window):
    _, table, queries = workload
    exact = table.knn(queries, 5, **metric(window))[1]
    found = table.knn(queries, 5, epsilon=0.02, delta=0.8, **metric(window))[1]
    assert 0.8 <= (found <= 1.02 * exact).all(axis=1).mean() < 1


@pytest.mark.parametrize(("k", "window"), [(1, 0), (10, 0), (100, 0), (10, 3)])
def test_recall_is_kept_and_corners_are_cut(workload, k, window):
    _, table, queries = workload
    exact = table.knn(queries, k, **metric(window))[1]
    found = table.knn(queries, k, recall=0.9, **metric(window))[1]
    assert 0.9 <= (found <= exact[:, -1:]).mean() < 1


def test_the_calibration_follows_the_table(db):
    noise = np.random.default_rng(0).standard_normal((6000, 16)).astype(np.float32)
    table = db.create_table("t", noise)
    table.create_index(leaf_size=200)
    table.knn(noise[0], 10, recall=0.95)
    for seed in range(6):
        table.insert(np.cumsum(walks(1000, 16, seed), axis=1))
        table.delete(np.arange(1000) + 1000 * seed)
    queries = np.cumsum(walks(400, 16, 99), axis=1)
    assert (
        table.knn(queries, 10, recall=0.95)[1] <= table.knn(queries, 10)[1][:, -1:]
    ).mean() >= 0.95


@pytest.mark.parametrize("where", ["id % 3 = 0", "id < 5000", "late"])
def test_recall_is_kept_under_a_filter(db, where):
    rows, queries = walks(40_000, 64), walks(400, 64, 1)
    # Half of the queries have no row of this kind anywhere near them.
    table = db.create_table("t", rows, columns={"late": rows[:, -1] > rows[:, 0] + 4})
    table.create_index(leaf_size=1000)
    exact = table.knn(queries, 10, where=where)[1]
    found = table.knn(queries, 10, where=where, recall=0.9)[1]
    assert 0.9 <= (found <= exact[:, -1:]).mean() < 1


def test_neither_threads_nor_batches_change_what_recall_finds(tmp_path):
    noise = np.random.default_rng(0).standard_normal((150_100, 24)).astype(np.float32)
    with dumpydb.connect(tmp_path, threads=4) as db, dumpydb.connect(tmp_path, threads=1) as alone:
        table = db.create_table("t", noise[100:])
        table.create_index()
        together = table.knn(noise[:100], recall=0.8)[0]
        assert (together != table.knn(noise[:100])[0]).any()
        for each in table, alone.table("t"):
            assert np.array_equal(
                [each.knn(query, recall=0.8)[0] for query in noise[:100]], together
            )


def test_a_commit_during_a_trial_does_not_lose_it(tmp_path, monkeypatch):
    trials, least_prune_factors = [], calibration._Trial.least_prune_factors

    def beside_a_commit(trial):
        trials.append(other.table("t").insert(walks(1, 32)))
        return least_prune_factors(trial)

    monkeypatch.setattr(calibration._Trial, "least_prune_factors", beside_a_commit)
    with dumpydb.connect(tmp_path) as other, dumpydb.connect(tmp_path, readonly=True) as db:
        other.create_table("t", walks(5000, 32)).create_index(leaf_size=500)
        for query in walks(3, 32, 1):
            db.table("t").knn(query, recall=0.9)
    assert len(trials) == 1


@pytest.mark.parametrize("readonly", [False, True])
def test_a_calibration_is_stored_by_whoever_may_write(tmp_path, monkeypatch, readonly):
    queries, trials = walks(200, 32, 1), []
    least_prune_factors = calibration._Trial.least_prune_factors
    monkeypatch.setattr(
        calibration._Trial,
        "least_prune_factors",
        lambda self: trials.append(1) or least_prune_factors(self),
    )
    with dumpydb.connect(tmp_path) as db:
        db.create_table("t", walks(5000, 32)).create_index(leaf_size=500)
    answers = []
    for _ in range(2):
        with dumpydb.connect(tmp_path, readonly=readonly) as db:
            answers.append(db.table("t").knn(queries, recall=0.9)[0])
            db._session.wait_for_rebuilds()
    assert len(trials) == 1 + readonly and np.array_equal(*answers)
    with dumpydb.connect(tmp_path) as db, dumpydb.connect(tmp_path) as other, db.transaction():
        len(db.table("t"))
        other.table("t").knn(queries, recall=0.8)
        other._session.wait_for_rebuilds()
        db.table("t").insert(queries[0])  # storing a calibration makes no transaction stale


def test_a_calibration_for_another_way_of_searching_is_not_trusted(tmp_path, monkeypatch):
    queries = walks(200, 32, 1)
    with monkeypatch.context() as patched, dumpydb.connect(tmp_path) as db:
        patched.setattr(calibration, "_METHOD", 0)
        patched.setattr(
            calibration._Trial, "least_prune_factors", lambda t: t._settings._replace(reach=0)
        )
        table = db.create_table("t", walks(5000, 32))
        table.create_index(leaf_size=500)
        kth = table.knn(queries)[1][:, -1:]
        assert (table.knn(queries, recall=0.95)[1] <= kth).mean() < 0.9
        db._session.wait_for_rebuilds()
    with dumpydb.connect(tmp_path) as db:
        assert (db.table("t").knn(queries, recall=0.95)[1] <= kth).mean() >= 0.95
