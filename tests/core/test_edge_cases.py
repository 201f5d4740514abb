"""Inputs on which similar products have failed, each with and without an index."""

import math

import numpy as np
import pytest

import dumpydb
from tests.oracle import assert_nearest, distances, metric, walks

MODES = [{}, {"leaves": 1}, {"epsilon": 1.0}, {"epsilon": 1.0, "delta": 0.5}, {"recall": 0.5}]


@pytest.mark.parametrize("mode", MODES, ids=str)
def test_a_filter_that_only_the_farthest_pass(make, mode):
    rows, query = walks(1000, 32), walks(1, 32, 1)[0]
    order = distances(rows, query).argsort()
    table = make(rows, columns={"rank": order.argsort()})
    assert table.knn(query, 5, where="rank >= 990", **mode)[0].tolist() == order[990:995].tolist()
    assert len(table.knn(query, 5, where="rank >= 400", **mode)[0]) == 5


@pytest.mark.parametrize("mode", MODES, ids=str)
def test_fewer_rows_than_k(make, mode):
    rows = walks(65, 16)
    table, empty = make(rows), make(None, length=16)
    assert table.knn(rows[0], 5, where="id = 7", **mode)[0].tolist() == [7]
    assert table.knn(rows[0], 5, where="id < 0", **mode)[0].tolist() == []
    assert sorted(table.knn(rows[0], 100, **mode)[0]) == list(range(65))
    assert empty.knn(rows[0], 5, **mode)[0].shape == (0,)
    assert empty.knn(rows[:3], 5, **mode)[0].shape == (3, 0)


def test_an_outlying_query_in_one_leaf_still_gets_k_rows(make):
    table = make(walks(1000, 32), normalize=False)
    assert len(set(table.knn(np.tile([1e6, -1e6], 16), 50, leaves=1)[0])) == 50


@pytest.mark.parametrize("offset", [0, 1e6, 1e9 + 0.5, -1e15])
def test_raw_distances_survive_an_offset(make, offset):
    table = make(
        np.array([[0, 0, 0, 0], [3, 4, 0, 0], [60, 80, 0, 0]], float) + offset, normalize=False
    )
    assert table.knn(np.zeros(4) + offset, 3)[1].tolist() == [0, 5, 100]


@pytest.mark.parametrize("flat", [0.0, 7.0, 1e30, 1e9 + 0.1])
def test_a_constant_normalises_to_zeros(make, flat):
    table = make(np.array([[3.0] * 10, [0.1] * 10, range(10)]))
    ids, found = table.knn(np.full(10, flat), 3)
    assert ids.tolist() == [0, 1, 2]
    assert found == pytest.approx([0, 0, math.sqrt(10)], abs=1e-12)


@pytest.mark.parametrize("window", [0, 3])
@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize(
    ("dtype", "scale"), [("f4", 1e-42), ("f4", 1e-25), ("f4", 1e20), ("f4", 1e37), ("f8", 1e-60)]
)
def test_any_amplitude_keeps_its_shape(make, dtype, scale, normalize, window):
    rows = (walks(201, 24).astype(float) * scale).astype(dtype)
    table = make(rows[:200], normalize=normalize)
    ids, found = table.knn(rows[200], 5, **metric(window))
    true = distances(rows[:200], rows[200], window, normalize)
    assert ids.tolist() == true.argsort()[:5].tolist()
    np.testing.assert_allclose(found, np.sort(true)[:5], rtol=1e-5)


def test_values_come_back_as_they_went_in(make):
    singles = walks(50, 9)
    singles[0, :4] = -0.0, 1e-45, 3.4e38, -3.4e38
    assert make(singles).get(range(50)).tobytes() == singles.tobytes()

    doubles = walks(3, 9).astype(float) / 3
    doubles[1] += 1e9
    table = make(doubles)
    assert table.get([0, 2]).tobytes() == doubles[[0, 2]].astype(np.float32).tobytes()
    assert table.get([0, 1]).dtype == np.float64
    np.testing.assert_allclose(table.get([1])[0], doubles[1], rtol=0, atol=1e-6)
    assert table.knn(doubles[1] - 1e9, 1)[1][0] < 1e-5
    assert table.knn(doubles, 1)[1].ravel().tolist() == [0, 0, 0]


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf, 1e39])
def test_a_bad_value_is_named_and_nothing_is_stored(make, bad):
    table, rows = make(walks(20, 300)), walks(1000, 300).astype(float)
    rows[500, 17] = rows[900, 3] = bad
    with pytest.raises(dumpydb.DataError, match=r"row 500 .* position 17"):
        table.insert(rows)
    with pytest.raises(dumpydb.DataError, match=r"Query 500 .* position 17"):
        table.knn(rows)
    assert len(table) == 20 and table.insert(rows[:1]).tolist() == [20]


@pytest.mark.parametrize("window", [0, 2])
def test_identical_rows_give_the_lowest_ids(make, window):
    row = walks(1, 32)
    table = make(row.repeat(1000, axis=0), ids=np.random.default_rng(0).permutation(1000))
    table.insert(row.repeat(50, axis=0))
    for query in (row[0], walks(1, 32, 1)[0]):
        assert table.knn(query, 100, **metric(window))[0].tolist() == list(range(100))


def test_distinct_rows_that_share_one_sax_word(make):
    noise = np.random.default_rng(0).random((300, 16, 1)) * 0.3
    rows = (
        walks(1, 16)[:, :, None] + noise / np.linalg.norm(noise, axis=1, keepdims=True) * [1, -1]
    ).reshape(300, 32)
    table = make(rows)
    assert not make.indexed or table.index_stats()["leaves"] == 1
    assert_nearest(table.knn(rows[5], 20), range(300), distances(rows, rows[5]), 20, 1e-5)


@pytest.mark.parametrize(
    ("window", "expected"), [(0, 4.2426), (1, 4.2426), (2, 0), ("17%", 0), (99, 0)]
)
def test_the_dtw_window_is_a_radius(make, window, expected):
    table = make(np.array([[0, 0, 3, 0, 0, 0]]), normalize=False)
    assert table.knn([0, 0, 0, 0, 3, 0], 1, metric="dtw", window=window)[1] == pytest.approx(
        [expected], abs=1e-4
    )


def test_a_percentage_is_rounded_up_without_float_error(make):
    rows = np.zeros((2, 100))
    rows[0, 40] = rows[1, 48] = 1
    table = make(rows[:1], normalize=False)
    for window, reaches in (("7%", False), ("7.01%", True)):  # 0.07 * 100 is 7.000000000000001
        assert (table.knn(rows[1], 1, metric="dtw", window=window)[1][0] == 0) == reaches


@pytest.mark.parametrize(
    "arguments",
    [
        {"window": 3},
        {"metric": "dtw", "window": -1},
        {"metric": "dtw", "window": 0.1},
        {"metric": "dtw", "window": "10"},
        {"metric": "cosine"},
        {"k": 0},
        {"k": 1.5},
        {"leaves": 0},
        {"delta": 0.9},
        {"recall": 1.5},
        {"epsilon": -1},
        {"leaves": 1, "recall": 0.9},
        {"nprobe": 3},
    ],
    ids=str,
)
def test_a_wrong_argument_is_never_ignored(make, arguments):
    with pytest.raises(dumpydb.ProgrammingError):
        make(walks(5, 8)).knn(np.zeros(8), **arguments)


def test_all_negative_raw_series_under_dtw(make):
    rows = -np.abs(walks(501, 40)) - 1
    found = make(rows[:500], normalize=False).knn(rows[500], 10, metric="dtw", window=4)
    assert_nearest(found, range(500), distances(rows[:500], rows[500], 4, False), 10)


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("length", [1, 7, 17, 100, 250, 1500])
def test_rows_that_differ_only_in_the_last_point(make, length, normalize):
    rows = walks(1, length).repeat(101, axis=0)
    rows[:, -1] = walks(1, 101, 1)
    table = make(rows[:100], normalize=normalize, length=length)
    for window in (0, 2):
        true = distances(rows[:100], rows[100], window, normalize)
        assert_nearest(table.knn(rows[100], 10, **metric(window)), range(100), true, 10)


@pytest.mark.parametrize("window", [0, 4])
def test_the_radius_is_inclusive(make, window):
    rows, query = walks(800, 32), walks(1, 32, 1)[0]
    table = make(rows)
    ids, found = table.knn(query, 30, **metric(window))
    assert table.within(query, found[-1], **metric(window))[0].tolist() == ids.tolist()
    assert len(table.within(query, np.nextafter(found[-1], 0), **metric(window))[0]) == 29
    assert table.within(rows[3], 0, **metric(window))[0].tolist() == [3]


@pytest.mark.parametrize("window", [0, 5])
def test_threads_and_batch_size_do_not_change_an_answer(db, make, window):
    rows = np.random.default_rng(0).integers(0, 3, (30_000, 12)).astype(np.float32)
    table = make(rows, leaf_size=500, normalize=False)
    answers = []
    for threads in (1, 4):
        db.execute(f"SET threads = {threads}")
        answers.append(table.knn(rows[:9], 40, **metric(window)))
        answers.append(np.stack([table.knn(row, 40, **metric(window)) for row in rows[:9]], axis=1))
    for answer in answers[1:]:
        np.testing.assert_array_equal(answer, answers[0])
    true = distances(rows, rows[0], window, False)
    assert answers[0][0][0].tolist() == true.argsort(kind="stable")[:40].tolist()


def test_a_long_query_on_noise_is_shared_between_threads(db):
    rows = np.random.default_rng(0).standard_normal((150_001, 24)).astype(np.float32)
    table = db.create_table("t", rows[1:])
    table.create_index()
    db.execute("SET threads = 3")
    assert_nearest(table.knn(rows[0], 1000), range(150_000), distances(rows[1:], rows[0]), 1000)


def test_ids_are_never_handed_out_twice(db, make):
    table = make(walks(3, 8))
    table.delete([0, 1, 2])
    db.execute("VACUUM")
    assert table.insert(walks(1, 8)).tolist() == [3]
    assert table.insert(walks(1, 8, 5), ids=[2**63 - 1]).tolist() == [2**63 - 1]
    assert table.knn(walks(1, 8, 5)[0], 1)[0].tolist() == [2**63 - 1]
    with pytest.raises(dumpydb.IntegrityError, match="largest id"):
        table.insert(walks(1, 8))
    with pytest.raises(dumpydb.IntegrityError, match="id 3"):
        table.insert(walks(2, 8), ids=[9, 3])
    with pytest.raises(dumpydb.DataError, match="negative"):
        table.insert(walks(1, 8), ids=[-1])


@pytest.mark.parametrize("value", [np.timedelta64(3, "M"), np.timedelta64(500, "ns")])
def test_a_timedelta_is_no_count(db, value):
    table = db.create_table("t", np.sin(np.arange(2000.0)))
    for call in (
        lambda: table.profile(0, length=value),
        lambda: table.match(np.arange(9), exclude=value),
        lambda: table.match(np.arange(9), radius=value),
    ):
        with pytest.raises(dumpydb.ProgrammingError, match=str(value)):
            call()
