"""Equal samples stay equal, and no window's shape depends on samples outside it."""

import numpy as np
import pytest

from dumpydb.common.model import Batch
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


def hum(length, seed=0):
    """Varies by less than float32 resolves."""
    return 50 + 3e-7 * np.random.default_rng(seed).standard_normal(length)


@pytest.mark.parametrize("size", [1, 7, 100])
@pytest.mark.parametrize("start", [[50.0], [50.0] * 40, [*hum(40, 1), 50.0]], ids=len)
def test_appends_flatten_nothing(db, start, size):
    table, values = db.create_table("t", [np.array(start)], length="any"), hum(100)
    for first in range(0, 100, size):
        table.append(0, values[first : first + size])
    np.testing.assert_array_equal(table.get(0), [*start, *values])


@pytest.mark.parametrize("size", [1, 50])
def test_a_step_that_float32_would_hide_survives_a_seam(db, size):
    table = db.create_table("t", np.full(50, 50.0))
    for _ in range(50 // size):
        table.append(0, np.full(size, 50 + 2e-7))
    np.testing.assert_array_equal(table.get(0), np.repeat([50, 50 + 2e-7], 50))


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_a_rounded_level_goes_on_in_four_bytes_across_a_rewrite(db, kind):
    table = db.create_table("t", np.array([19] + [20.3] * 50, kind))
    for _ in range(2):
        table.append(0, [20.3])
        table.append(0, [20.3])
        db.execute("VACUUM")
    np.testing.assert_array_equal(table.get(0), np.float32([19] + [20.3] * 54), strict=True)


def doubles(count, length, seed=0):
    return np.random.default_rng(seed).standard_normal((count, length)).cumsum(axis=1)


@pytest.mark.parametrize("window", [0, 3])
@pytest.mark.parametrize("normalize", [True, False])
def test_a_row_finds_itself_whatever_else_is_stored(db, make, normalize, window):
    rows = doubles(60, 64) + np.tile([0, 1e4], 30)[:, None]
    rows[40] = np.concatenate([counter(32), rows[40, :32] / 100])
    table, options = make(rows[:40], normalize=normalize), metric(window)
    before = table.knn(rows[3] + doubles(1, 64, 1)[0], 40, **options)
    table.insert(rows[40:])
    for _ in range(2):
        for number, row in enumerate(rows):
            assert table.within(row, 0, **options)[0].tolist() == [number]
        ids, found = table.knn(rows, 2, **options)
        assert ids[:, 0].tolist() == list(range(60)) and not found[:, 0].any() and found[:, 1].all()
        after = table.knn(rows[3] + doubles(1, 64, 1)[0], 40, where="id < 40", **options)
        np.testing.assert_array_equal(after, before)
        db.execute(f"REINDEX {table.name}")


@pytest.mark.parametrize("window", [0, 3])
@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("indexed", [False, True])
def test_a_pattern_finds_itself_in_either_width_and_across_a_seam(db, indexed, normalize, window):
    values = 300 + doubles(1, 4000)[0]
    values[3000:3040] = hum(40)
    table = db.create_table("t", values[:2000], normalize=normalize)
    table.append(0, values[2000:])
    if indexed:
        table.create_index(pattern_length=80, leaf_size=100)
    for _ in range(2):
        for start in 100, 1960, 2500, 2990:
            for wanted in {"k": None, "radius": 0}, {"k": 1}:
                found = table.match(values[start : start + 80], **wanted, **metric(window))
                assert (found[1].tolist(), found[2].tolist()) == ([start], [0])
        db.execute("VACUUM")


@pytest.mark.parametrize("normalize", [True, False])
def test_a_rounding_that_loses_the_shape_is_no_copy(db, normalize):
    query = hum(64) + np.arange(64) * 1e-6
    rows = np.float32([query, query[::-1]])
    found = db.create_table("t", rows, normalize=normalize).knn(query, 2)
    assert_nearest(found, [0, 1], distances(rows, query, 0, normalize), 2, 1e-6)
    assert found[1].all()


def test_stored_rows_are_not_rounded_again(db):
    rows = doubles(6, 64)
    rows[0] = np.concatenate([counter(32), rows[0, :32] / 100])
    table = db.create_table("t", rows)
    with db._session.reading() as reader:
        stored = Batch(reader.table("t").series(np.arange(1, 6)).read(), is_stored=True)
    db.execute("CREATE TABLE u (series SERIES(64))")
    with db._session.writing() as writer:
        writer.insert("u", [stored])
    np.testing.assert_array_equal(db.table("u").get(range(5)), table.get(range(1, 6)))


def test_a_level_that_float32_moved_far_goes_on_across_a_seam(db):
    table = db.create_table("t", np.r_[4321 + 10 * walks(1, 200)[0].astype(float), [4321.07] * 3])
    assert table.get(0)[-1] == np.float32(4321.07)
    for count in 60, 1, 1:
        table.append(0, [4321.07] * count)
    table.append(0, [4321.08])
    assert table.get(0)[200:].tolist() == [float(np.float32(4321.07))] * 65 + [4321.08]
