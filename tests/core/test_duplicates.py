"""Repeated rows and flat stretches: exact answers, lowest ids first, for little work."""

import numpy as np
import pytest

import dumpydb
from dumpydb.common.control import Control
from dumpydb.common.model import Ragged
from dumpydb.kernels.functions import distances as kernel_distances
from tests.oracle import distances, matches, metric, walks

ROWS, LENGTH, K = 6000, 32, 7
ROW = walks(1, LENGTH, 5)[0]
QUERIES = np.stack([ROW, ROW + walks(1, LENGTH, 6)[0] / 20, walks(1, LENGTH, 7)[0]])
IDS = {
    "rising": np.arange(ROWS),
    "falling": np.arange(ROWS)[::-1],
    "shuffled": np.random.default_rng(1).permutation(ROWS),
}


def repeated(shape):
    rows = walks(ROWS, LENGTH)
    if shape == "constant":
        return rows[:, :1].repeat(LENGTH, axis=1)
    if shape == "three":
        return np.stack([ROW, *rows[:2]])[np.arange(ROWS) % 3]
    rows[:: 2 if shape == "half" else 1] = ROW
    return rows


def assert_exact(table, rows, ids, window, normalize=True, **options):
    together = table.knn(QUERIES, K, **metric(window), **options)
    for number, query in enumerate(QUERIES):
        true = distances(rows, query, window, normalize)
        nearest = np.lexsort((ids, true))[:K]
        alone = table.knn(query, K, **metric(window), **options)
        for found_ids, found in (alone, [each[number] for each in together]):
            assert found_ids.tolist() == ids[nearest].tolist()
            np.testing.assert_allclose(found, true[nearest], atol=1e-9)


def work(db, clause, query, window):
    using = f" USING DTW({window})" if window else ""
    return dict(db.execute(f"EXPLAIN ANALYZE SELECT KNN {K} id FROM {clause} ?{using}", [query]))


@pytest.mark.parametrize("shape", ["same", "half", "three", "constant"])
@pytest.mark.parametrize("order", IDS)
@pytest.mark.parametrize("normalize", [True, False])
def test_ties_go_to_the_lowest_ids(make, shape, order, normalize):
    rows, ids = repeated(shape), IDS[order]
    odd = ids % 2 == 1
    table = make(rows, leaf_size=500, ids=ids, normalize=normalize, columns={"odd": odd})
    for window in (0, 3):
        assert_exact(table, rows, ids, window, normalize)
        assert_exact(table, rows[odd], ids[odd], window, normalize, where="odd")


@pytest.mark.parametrize("shape", ["same", "half", "three"])
@pytest.mark.parametrize("window", [0, 3])
def test_a_repeated_row_is_measured_a_few_times(db, make, shape, window):
    table = make(repeated(shape), leaf_size=500)
    for query in QUERIES:
        facts = work(db, f"{table.name} NEAR", query, window)
        assert int(facts["exact distances"]) < ROWS / 30


@pytest.mark.parametrize("shape", ["same", "constant"])
@pytest.mark.parametrize("window", [0, 3])
def test_an_index_passes_over_whole_superblocks_of_duplicates(db, shape, window):
    db.create_table("t", repeated(shape)).create_index()
    for query in QUERIES:
        assert int(work(db, "t NEAR", query, window)["series left after block bounds"]) < ROWS / 10


@pytest.mark.parametrize("window", [0, 3])
def test_a_row_that_differs_in_one_bit_is_no_twin(make, window):
    rows = repeated("same")
    rows[4000, 17] = np.nextafter(ROW[17], np.float32(np.inf))
    ids, found = make(rows).knn(rows[4000], 3, **metric(window))
    assert ids.tolist() == [4000, 0, 1]
    assert found[0] == 0 < found[1]


def test_equal_samples_around_other_offsets_are_no_twins(make):
    rows = np.tile(np.arange(LENGTH) % 4 + 1e12, (600, 1))
    rows[500] += 64
    assert make(rows, normalize=False).knn(rows[500] + 1, 2)[0].tolist() == [500, 0]


def test_twins_follow_deletes_and_inserts(make):
    rows, ids = repeated("same"), IDS["rising"]
    table = make(rows, leaf_size=500)
    assert_exact(table, rows, ids, 0)
    table.delete(ids[:300])
    assert_exact(table, rows[300:], ids[300:], 0)
    table.insert(rows[:200], ids=ids[100:300])
    assert_exact(table, rows[100:], ids[100:], 0)
    assert table.within(QUERIES[0], 0)[0].tolist() == ids[100:].tolist()


def test_a_damaged_twin_never_enters_an_answer(tmp_path):
    with dumpydb.connect(tmp_path) as db:
        db.create_table("t", repeated("same"), ids=10**9 + IDS["rising"])
    (path,) = tmp_path.glob("*.series")
    path.write_bytes(path.read_bytes().replace(np.int64(10**9 + 5000).tobytes(), bytes(8)))
    with dumpydb.connect(tmp_path) as db, pytest.raises(dumpydb.CorruptionError, match="row 5000"):
        db.table("t").knn(QUERIES[1], K)


@pytest.mark.parametrize("shape", ["flat", "masked", "periodic"])
@pytest.mark.parametrize("indexed", [False, True])
@pytest.mark.parametrize("window", [0, 3])
def test_repeated_windows(db, shape, indexed, window):
    rows = walks(2, ROWS)
    if shape == "flat":
        rows[0, 100:], rows[1, :-100] = 2, -7
    elif shape == "masked":
        rows[:, 100:] *= np.random.default_rng(0).choice([0.0, -0.0], ROWS - 100)
    else:
        rows = np.tile(ROW[:10], (2, ROWS // 10))
    table = db.create_table("t", list(rows), ids=[9, 4], length="any")
    if indexed:
        table.create_index(pattern_length=LENGTH, leaf_size=500)
    for pattern in (rows[0, 500 : 500 + LENGTH], np.resize([1.0, -1.0, 0.3], LENGTH)):
        expected = matches({9: rows[0], 4: rows[1]}, pattern, K, LENGTH // 2, window)
        ids, starts, found = table.match(pattern, K, **metric(window))
        np.testing.assert_allclose(found, [each[0] for each in expected], atol=1e-9)
        assert list(zip(ids, starts, strict=True)) == [each[1:] for each in expected]
        assert int(work(db, "t MATCHING", pattern, window)["exact distances"]) < rows.size / 10


def test_a_flat_query_has_the_warping_kernels_distances(level, make):
    rows, query = walks(300, 50), np.full(50, 0.375)
    sides = Ragged.view(rows), Ragged.view(query[np.newaxis])
    true = kernel_distances(Control(), *sides, np.full(len(rows), 6))
    found = make(rows, normalize=False).knn(query, 100, **metric(6))[1]
    assert found.tolist() == np.sort(true)[:100].tolist()
