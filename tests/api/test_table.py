import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import dumpydb
from tests.oracle import distances, walks

DATA = walks(200, 24)
QUERIES = walks(3, 24, seed=1)
PATIENTS = np.array([f"p{number % 10}" for number in range(200)])


@pytest.fixture(params=["plain", "indexed"])
def beats(db, request):
    table = db.create_table("beats", DATA, columns={"patient": PATIENTS})
    if request.param == "indexed":
        assert table.create_index(leaf_size=16) == "beats_index"
    return table


def test_knn(beats):
    true = np.array([distances(DATA, query) for query in QUERIES])
    ids, found = beats.knn(QUERIES, k=7)
    np.testing.assert_array_equal(ids, np.argsort(true)[:, :7])
    np.testing.assert_allclose(found, np.sort(true)[:, :7], rtol=1e-4)
    for query in (QUERIES[0], QUERIES[0].tolist(), pd.Series(QUERIES[0]), pa.array(QUERIES[0])):
        np.testing.assert_array_equal(beats.knn(query, 7)[0], ids[0])
    for one_row in (QUERIES[:1], QUERIES[:1].tolist(), pd.DataFrame(QUERIES[:1])):
        np.testing.assert_array_equal(beats.knn(one_row, 7)[0], ids[:1])
    assert beats.knn(QUERIES, k=500)[0].shape == (3, 200)
    assert beats.knn(QUERIES, where="id < 0")[0].shape == (3, 0)
    assert len(beats.knn(QUERIES[:0])[0]) == 0


def test_knn_with_dtw_and_a_filter(beats):
    order = np.argsort(distances(DATA, QUERIES[0], window=3))
    options = {"metric": "dtw", "window": "10%"}
    ids, _ = beats.knn(QUERIES[0], k=5, **options, where="patient <> ?", params=["p7"])
    assert ids.tolist() == order[PATIENTS[order] != "p7"][:5].tolist()
    ids, _ = beats.knn(QUERIES[0], k=5, **options, where="patient IN :p", params={"p": ["p7"]})
    assert ids.tolist() == order[PATIENTS[order] == "p7"][:5].tolist()


def test_within(beats):
    ids, found = beats.within(QUERIES, 3.5)
    for query, its_ids, its_distances in zip(QUERIES, ids, found, strict=True):
        true = distances(DATA, query)
        assert its_ids.tolist() == [id for id in np.argsort(true) if true[id] <= 3.5]
        np.testing.assert_allclose(its_distances, true[its_ids], rtol=1e-4)
        np.testing.assert_array_equal(beats.within(query, 3.5)[0], its_ids)


def test_match(db):
    recordings = [walks(1, length, seed=length)[0] for length in (300, 10, 150)]
    table = db.create_table("recordings", recordings)
    windows = np.lib.stride_tricks.sliding_window_view(recordings[2], 24)
    true = distances(windows, QUERIES[0])
    ids, starts, found = table.match(QUERIES[0], k=4, exclude=0, where="id > 0")
    assert (ids.tolist(), starts.tolist()) == ([2] * 4, np.argsort(true)[:4].tolist())
    np.testing.assert_allclose(found, np.sort(true)[:4], rtol=1e-4)
    ids, starts, _ = table.match([recordings[0][40:64], recordings[2][7:31]], k=1, exclude="50%")
    assert (ids.tolist(), starts.tolist()) == ([[0], [2]], [[40], [7]])
    assert [len(series) for series in table.get([2, 2, 1])] == [150, 150, 10]
    assert isinstance(table.get([0]), list)


def test_insert_get_and_delete(beats, db):
    assert beats.insert(QUERIES, columns={"patient": ["a", None, "c"]}).tolist() == [200, 201, 202]
    assert beats.insert(QUERIES[0], columns={"PATIENT": "d"}, ids=[500]).tolist() == [500]
    with pytest.raises(dumpydb.IntegrityError):
        beats.insert(QUERIES[1], ids=[3])
    beats.insert(QUERIES[1], ids=[3], replace=True)
    np.testing.assert_array_equal(beats.get([5, 3, 5]), [DATA[5], QUERIES[1], DATA[5]])
    np.testing.assert_array_equal(beats.get(500), QUERIES[0])
    assert beats.get([]).shape == (0, 24)
    assert beats.delete([5, 5, 6, 999, -1]) == 2
    assert len(beats) == 202
    assert db.execute("SELECT patient FROM beats WHERE id > 200").fetchall() == [
        (None,),
        ("c",),
        ("d",),
    ]
    with pytest.raises(dumpydb.DataError, match="no row with id 5"):
        beats.get([4, 5])


def test_columns_and_ids_follow_the_rows_across_batches():
    data = walks(3000, 64)
    with dumpydb.connect(memory_limit="1MB") as db:
        db.create_table("t", data, columns={"n": np.arange(3000)}, ids=np.arange(3000) * 2)
        assert db.execute("SELECT count(*) FROM t WHERE id = 2 * n").fetchone() == (3000,)
        np.testing.assert_array_equal(db.table("t").get([5998]), data[-1:])


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_frames_as_data(db, make):
    frame = make({"label": ["a", "b", "c"], "series": QUERIES.tolist()})
    table = db.create_table("t", frame)
    table.insert(frame)
    np.testing.assert_array_equal(table.get([3, 4, 5]), QUERIES)
    assert db.execute("SELECT label FROM t WHERE id = 4").fetchall() == [("b",)]


def test_a_table_without_data(db):
    table = db.create_table("t", length=4, normalize=False, columns={"a": "text", "b": float})
    assert [len(part) for part in table.knn([1, 2, 3, 4])] == [0, 0]
    assert [row[1] for row in db.execute("DESCRIBE t")] == [
        "INTEGER",
        "TEXT",
        "REAL",
        "SERIES(4) RAW",
    ]
    assert repr(table) == "<dumpydb.Table t: 0 rows of SERIES(4) RAW; columns id, a, b, series>"
    db.execute("DROP TABLE t")
    assert "no longer there" in repr(table)


@pytest.mark.parametrize(
    "where",
    [
        "1; DROP TABLE beats",
        "1 LIMIT 1",
        "1 WITHIN 5",
        "1) OR (1",
        "",
        "patient",
        "distance < 2",
        7,
    ],
)
def test_where_is_one_condition_and_nothing_more(beats, where):
    with pytest.raises(dumpydb.ProgrammingError):
        beats.knn(QUERIES[0], where=where)
    assert len(beats) == 200


BAD_CALLS = [
    lambda db, t: t.knn(QUERIES[0], k=-1),
    lambda db, t: t.knn(QUERIES[0], k=[1]),
    lambda db, t: t.knn(QUERIES[0], k=None),
    lambda db, t: t.knn(QUERIES[0], kk=3),
    lambda db, t: t.knn(QUERIES[0], window=3),
    lambda db, t: t.knn(QUERIES[0], metric="dtw", window=0.1),
    lambda db, t: t.knn(QUERIES[0], params=["p7"]),
    lambda db, t: t.knn(QUERIES[0, :5]),
    lambda db, t: t.knn(QUERIES[0] * np.nan),
    lambda db, t: t.knn([]),
    lambda db, t: t.knn(None),
    lambda db, t: t.knn("text"),
    lambda db, t: t.knn(QUERIES[np.newaxis]),
    lambda db, t: t.within(QUERIES[0], None),
    lambda db, t: t.within(QUERIES[0], "far"),
    lambda db, t: t.match(QUERIES[0], exclude=-1),
    lambda db, t: t.get([1.5]),
    lambda db, t: t.get([[1], [2, 3]]),
    lambda db, t: t.delete("1"),
    lambda db, t: t.delete([True, False]),
    lambda db, t: t.delete([2**64]),
    lambda db, t: t.insert(None),
    lambda db, t: t.insert(QUERIES, ids=[900, 901]),
    lambda db, t: t.insert(QUERIES, ids=[900, 901, -1]),
    lambda db, t: t.insert(QUERIES, columns={"patient": ["a"] * 4}),
    lambda db, t: t.insert(QUERIES, columns={"nobody": ["a"] * 3}),
    lambda db, t: t.insert(QUERIES, columns=["patient"]),
    lambda db, t: t.create_index(leaf_size="big"),
    lambda db, t: t.create_index(3),
    lambda db, t: t.index_stats("nothing"),
    lambda db, t: db.table(None),
    lambda db, t: db.table("nothing"),
    lambda db, t: db.create_table("beats", DATA),
    lambda db, t: db.create_table("t"),
    lambda db, t: db.create_table("t", DATA, columns={"a": [1]}),
    lambda db, t: db.create_table("t", DATA, columns={"series": PATIENTS}),
    lambda db, t: db.create_table("t", DATA, normalise=False),
    lambda db, t: db.create_table("t", "missing.csv"),
    lambda db, t: db.execute(b"SELECT 1"),
    lambda db, t: db.executescript(None),
    lambda db, t: db.executemany("DELETE FROM beats", 3),
    lambda db, t: db.execute("SELECT 1").fetchmany(-1),
    lambda db, t: dumpydb.connect(7),
    lambda db, t: dumpydb.connect(threads=0),
    lambda db, t: dumpydb.connect(timeout="long"),
    lambda db, t: dumpydb.connect(file_access="false"),
    lambda db, t: dumpydb.connect(read_only=True),
]


def test_bad_arguments_give_a_user_error_and_change_nothing(beats, db):
    for call in BAD_CALLS:
        with pytest.raises(dumpydb.Error) as caught:
            call(db, beats)
        assert not isinstance(caught.value, dumpydb.InternalError), caught.value
    assert db.execute("SHOW TABLES").fetchall() == [("beats", 200, "SERIES(24)")]


def test_a_frame_of_patterns_does_not_change_meaning_with_its_height(db):
    import pandas as pd

    rows = np.random.default_rng(0).standard_normal((64, 64)).cumsum(axis=1)
    table = db.create_table("frames", rows)
    for count in 63, 64:
        patterns = pd.DataFrame(rows[:count, :16]).add_prefix("t")
        assert table.match(patterns, 1)[0].ravel().tolist() == list(range(count))
    long = pd.DataFrame({"id": [7] * 20 + [9] * 20, "time": [*range(20)] * 2})
    long["value"] = rows[[3, 5], :20].ravel()
    assert table.match(long, 1)[0].ravel().tolist() == [3, 5]
