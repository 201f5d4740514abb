"""Equal samples stay equal, and no window's shape depends on samples outside it."""

import numpy as np
import pytest

from tests.oracle import assert_matches, assert_nearest, distances, matches, metric, walks

STEP = np.repeat([0.0, 1.0], 32)


def counter(length, seed=0):
    return 1e9 + np.random.default_rng(seed).integers(0, 9, length).cumsum().astype(float)


def with_zero(values, at):
    return np.where(np.arange(len(values)) == at, 0, values)


def uneven_levels():
    noise = walks(3, 200, 3).astype(float)
    return np.concatenate([counter(300), noise[0] / 1e3, 1 + noise[1] / 1e6, 2e4 + noise[2] / 7])


@pytest.mark.parametrize("level", [20.3, 1013.2, 1e9 + 0.1, 1e-50])
def test_a_steady_value_is_stored_once(db, level):
    readings = np.full(1024, level)
    readings[700] *= 1.005
    table = db.create_table("t", readings)
    assert len(np.unique(table.get(0))) == 2
    assert table.match(STEP, 1)[2][0] == pytest.approx(matches({0: readings}, STEP, 1, 32)[0][0])


@pytest.mark.parametrize("window", [0, 2])
@pytest.mark.parametrize("indexed", [False, True])
@pytest.mark.parametrize("as_rows", [False, True])
@pytest.mark.parametrize(
    "values",
    [with_zero(counter(900), 0), with_zero(counter(900), 300), uneven_levels()],
    ids=["first is zero", "one zero", "uneven levels"],
)
def test_outliers_flatten_nothing(db, values, as_rows, indexed, window):
    recordings = {0: walks(1, 900)[0].astype(float), 1: values, 2: walks(1, 900, 1)[0]}
    table = db.create_table(
        "t", np.array(list(recordings.values())), length=None if as_rows else "any"
    )
    if indexed:
        table.create_index(pattern_length=30, leaf_size=100)
    for stage in "loaded", "rewritten":
        np.testing.assert_array_equal(table.get(1), values, stage)
        pattern = walks(1, 30, 5)[0]
        found = table.match(pattern, 60, **metric(window))
        assert_matches(found, matches(recordings, pattern, 60, 15, window))
        db.execute("REINDEX t")


@pytest.mark.parametrize("window", [0, 2])
@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("memory_limit", [2**14, 2**30])
def test_rows_after_a_wide_one(db, memory_limit, normalize, window):
    db._session.control.memory_limit = memory_limit
    rows = walks(300, 80).astype(float)
    rows[200] = np.concatenate([counter(40), rows[200, :40] / 100])
    table, query = db.create_table("t", rows[:150], normalize=normalize), walks(1, 80, 1)[0]
    table.create_index(leaf_size=20)
    table.insert(rows[150:])
    for _ in range(2):
        np.testing.assert_array_equal(table.get(range(300)), rows)
        true = distances(rows, query, window, normalize)
        assert_nearest(table.knn(query, 9, **metric(window)), range(300), true, 9)
        assert db.execute("CHECK").fetchall() == [("ok",)]
        db.execute("REINDEX t")


def test_ordinary_values_take_four_bytes(db):
    decimals = np.round(20 + walks(1, 5000)[0].astype(float) / 10, 1)
    table = db.create_table("t", [decimals, np.sin(np.arange(5000) / 9)], length="any")
    for value in decimals[:100]:
        table.append(0, [value])
    assert [series.dtype for series in table.get([0, 1])] == [np.float32] * 2
    np.testing.assert_array_equal(table.get(0), np.float32([*decimals, *decimals[:100]]))


@pytest.mark.parametrize("size", [1, 5, 100])
def test_a_counter_that_grows_by_appends_is_exact(db, size):
    values = np.concatenate([np.zeros(40), counter(200)])
    table = db.create_table("t", values[:40])
    for start in range(40, 240, size):
        table.append(0, values[start : start + size])
    np.testing.assert_array_equal(table.get(0), values)
    db.execute("VACUUM")
    np.testing.assert_array_equal(table.get(0), values)


@pytest.mark.parametrize("size", [1, 10, 200])
def test_a_level_stays_level_where_float32_ends(db, size):
    level = np.concatenate([[19.0], np.full(299, 20.3)])
    values = np.stack([level, np.concatenate([np.zeros(100), counter(200)])])
    table = db.create_table("t", [values[:, :100]], length="any")
    for start in range(100, 300, size):
        table.append(0, values[:, start : start + size])
    stored = table.get(0)
    assert len(np.unique(stored[0])) == 2
    np.testing.assert_array_equal(stored[1], values[1])


@pytest.mark.parametrize("size", [1, 100])
def test_a_recording_that_begins_steady_loses_nothing_later(db, size):
    values = 48.8566 + np.concatenate([np.zeros(100), 1e-6 * walks(1, 100)[0].astype(float)])
    table = db.create_table("t", values[:100])
    for start in range(100, 200, size):
        table.append(0, values[start : start + size])
    np.testing.assert_array_equal(table.get(0), values)
