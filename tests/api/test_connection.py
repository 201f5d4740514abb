import datetime
import decimal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import dumpydb
from dumpydb.sql.expr import series_vectors
from tests.oracle import walks
from tests.waiting import PATIENCE, thread_pool

DATA = walks(50, 8)


@pytest.fixture
def filled(db):
    db.create_table("t", DATA, columns={"n": [None, *range(1, 50)], "name": ["a", "b"] * 25})
    return db


def test_fetching(filled):
    cursor = filled.cursor()
    assert (cursor.description, cursor.rowcount, cursor.fetchone()) == (None, -1, None)
    cursor.execute("SELECT id, name, series FROM t WHERE id < ?", (6,))
    assert [column[:2] for column in cursor.description] == [
        ("id", "INTEGER"),
        ("name", "TEXT"),
        ("series", "SERIES"),
    ]
    assert cursor.description[0][1] == dumpydb.NUMBER != cursor.description[1][1] == dumpydb.STRING
    assert cursor.fetchone()[:2] == (0, "a")
    assert [row[0] for row in cursor.fetchmany(2)] == [1, 2]
    assert repr(cursor) == "<dumpydb.Cursor: 6 rows of (id, name, series), 3 fetched>"
    np.testing.assert_array_equal(next(cursor)[2], DATA[3])
    assert cursor.arrow()["id"].to_pylist() == [4, 5]
    assert cursor.fetchall() == []
    cursor.execute("INSERT INTO t (series) VALUES (?), (?)", DATA[:2])
    assert (cursor.description, cursor.rowcount, cursor.lastrowid) == (None, 2, 51)


def test_frames_out(filled):
    statement = "SELECT n, name, series, n FROM t"
    frame = filled.execute(statement).df()
    assert list(frame.columns) == ["n", "name", "series", "n"]
    assert frame.iloc[:2, 0].tolist() == [pd.NA, 1]
    np.testing.assert_array_equal(np.stack(frame["series"]), DATA)
    types = [pa.int64(), pa.string(), pa.large_list(pa.float32()), pa.int64()]
    for suffix, rows in (("", 50), (" WHERE 0", 0)):
        table = filled.execute(statement + suffix).arrow()
        assert (table.schema.types, table.num_rows) == (types, rows)
        assert filled.execute(statement + suffix).df().shape == (rows, 4)


@pytest.mark.filterwarnings("ignore:pandas only supports SQLAlchemy")
def test_pandas_read_sql(filled):
    frame = pd.read_sql("SELECT KNN 2 FROM t NEAR ?", filled, params=[DATA[7]])
    assert frame.iloc[0].tolist() == [7, 7, "b", pytest.approx(0, abs=1e-3)]
    assert [len(part) for part in pd.read_sql("SELECT * FROM t", filled, chunksize=30)] == [30, 20]


def test_series_stream_from_the_snapshot_of_their_statement(filled, monkeypatch):
    sizes = []
    read = series_vectors.Stored.read
    monkeypatch.setattr(series_vectors, "_CHUNK_SAMPLES", 80)
    monkeypatch.setattr(
        series_vectors.Stored, "read", lambda self: sizes.append(self.size) or read(self)
    )
    cursor = filled.execute("SELECT series FROM t")
    first = cursor.fetchone()
    assert sizes == [10]
    filled.executescript("DELETE FROM t; VACUUM")
    np.testing.assert_array_equal([row[0] for row in [first, *cursor]], DATA)


def test_results_are_the_callers_own():
    with dumpydb.connect() as db:
        table = db.create_table("t", DATA)
        arrays = [table.get([1])[0], db.execute("SELECT series FROM t WHERE id = 1").fetchone()[0]]
        db.execute("SELECT [1, 2]").fetchone()[0][:] = 0
        assert db.execute("SELECT [1, 2]").fetchone()[0].tolist() == [1, 2]
        table.get([1])[:] = 0
        cursor = db.execute("SELECT 1")
    np.testing.assert_array_equal(arrays, DATA[[1, 1]])
    for call in (cursor.fetchall, db.cursor, db.commit, table.__len__, lambda: db.execute("CHECK")):
        with pytest.raises(dumpydb.InterfaceError):
            call()
    db.close()
    assert "closed" in repr(db)


@pytest.mark.parametrize(
    ("given", "read"),
    [
        ("'; DROP TABLE t; --", "'; DROP TABLE t; --"),
        (np.int32(4), 4),
        (np.float32(0.5), 0.5),
        (np.bool_(True), True),
        (np.str_("a"), "a"),
        (decimal.Decimal("1.5"), 1.5),
        (float("nan"), None),
        (pd.NA, None),
        (pd.NaT, None),
        (datetime.date(2024, 1, 2), datetime.datetime(2024, 1, 2)),
        (np.datetime64("2024-01-02T03", "ns"), datetime.datetime(2024, 1, 2, 3)),
        (pd.Timestamp("2024-01-02 03:00+01:00"), datetime.datetime(2024, 1, 2, 2)),
    ],
    ids=repr,
)
def test_parameters_are_values(db, given, read):
    (value,) = db.execute("SELECT :v", {"v": given, "unused": object()}).fetchone()
    assert (value, type(value)) == (read, type(read))


@pytest.mark.parametrize(
    ("statement", "parameters"),
    [
        ("SELECT ?", None),
        ("SELECT ?", [1, 2]),
        ("SELECT ?", "a"),
        ("SELECT ?", {"a": 1}),
        ("SELECT :a", [1]),
        ("SELECT :a", {"b": 1}),
        ("SELECT 1", [1]),
        ("SELECT ?", [object()]),
        ("SELECT ?", [b"bytes"]),
        ("SELECT ?", [2**63]),
        ("SELECT ?", ["\ud800"]),
        ("SELECT ?", [np.stack([DATA, DATA])]),
        ("SELECT KNN ? FROM t NEAR ROW 1 WITHIN 3", [None]),
        ("SELECT KNN 1 FROM t NEAR ?", DATA[0]),
        ("SELECT KNN 1 FROM t NEAR ?", ["ROW 1"]),
    ],
)
def test_bad_parameters(filled, statement, parameters):
    with pytest.raises((dumpydb.ProgrammingError, dumpydb.DataError)):
        filled.execute(statement, parameters)


def test_executemany_is_all_or_nothing(filled):
    update = "UPDATE t SET n = n + ? WHERE id = 1"
    assert filled.executemany(update, [[1], [10]]).rowcount == 2
    with filled.transaction():
        with pytest.raises(dumpydb.Error):
            filled.executemany(update, [[100], ["text"]])
        with pytest.raises(dumpydb.DataError, match="1"):
            filled.executemany("INSERT INTO t (series) VALUES (?)", [[DATA[0]], [DATA[0] * np.nan]])
    assert filled.executemany("INSERT INTO t (series) VALUES (?)", []).rowcount == 0
    assert filled.execute("SELECT n, (SELECT count(*) FROM t) FROM t WHERE id = 1").fetchone() == (
        12,
        50,
    )


def test_transactions(filled):
    with dumpydb.connect("test.dumpy") as other:
        with pytest.raises(ZeroDivisionError), filled.transaction():
            filled.execute("DELETE FROM t")
            raise ZeroDivisionError
        with filled.transaction():
            filled.table("t").delete([1])
            assert (filled.in_transaction, len(filled.table("t")), len(other.table("t"))) == (
                True,
                49,
                50,
            )
        assert (filled.in_transaction, len(other.table("t"))) == (False, 49)
        other.executescript("BEGIN; DELETE FROM t")
    assert len(filled.table("t")) == 49


def test_threads_share_a_connection(filled):
    def work(id):
        filled.execute("UPDATE t SET n = ? WHERE id = ?", [-id, id])
        return filled.execute("SELECT KNN 1 id, n FROM t NEAR ?", [DATA[id]]).fetchone()

    with thread_pool(4) as pool:
        assert list(pool.map(work, range(50), timeout=PATIENCE)) == [(id, -id) for id in range(50)]


def test_file_access_can_be_refused(filled, tmp_path):
    np.save("in.npy", DATA)
    before = sorted(tmp_path.iterdir())
    with dumpydb.connect("test.dumpy", file_access=False) as db:
        nested = "id IN (SELECT KNN 1 id FROM t NEAR FILE 'in.npy')"
        calls = [
            lambda: db.execute("CREATE TABLE u FROM 'in.npy'"),
            lambda: db.execute("COPY t FROM ?", [Path("in.npy")]),
            lambda: db.execute("COPY t TO 'out.csv'"),
            lambda: db.execute("BACKUP TO 'out.dumpy'"),
            lambda: db.execute("EXPLAIN SELECT KNN 1 FROM t MATCHING FILE 'in.npy'"),
            lambda: db.table("t").knn(DATA[0], where=nested),
            lambda: db.table("t").insert(["in.npy"]),
            lambda: db.create_table("u", "in.npy"),
        ]
        for call in calls:
            with pytest.raises(dumpydb.ProgrammingError, match="file_access=False"):
                call()
        assert db.execute("COPY t FROM random_walks(5, 8)").rowcount == 5
    assert sorted(tmp_path.iterdir()) == before


def test_heavy_libraries_load_only_when_needed(filled, tmp_path):
    program = """if True:
        import sys, dumpydb
        db = dumpydb.connect(sys.argv[1])
        db.table("t").knn(range(8))
        db.execute("SELECT KNN 3 id, distance FROM t NEAR ROW 1 WHERE id <> 1").fetchall()
        db.execute("SELECT count(*) FROM t").fetchall()
        print(*sorted({"lark", "pandas", "pyarrow"} & set(sys.modules)))
        db.execute("SELECT KNN 3 FROM t NEAR ROW 1 WHERE name LIKE 'a%' OR n = 1").fetchall()
        assert "pyarrow.compute" not in sys.modules
        db.execute("INSERT INTO t VALUES (1, 'c', ?)", [range(8)])
        print(*sorted({"lark", "pandas", "pyarrow"} & set(sys.modules)))
    """
    command = [sys.executable, "-c", program, tmp_path / "test.dumpy"]
    output = subprocess.check_output(
        command, cwd=Path(dumpydb.__file__).parents[1], text=True, timeout=PATIENCE
    )
    assert output == "\npyarrow\n"
