"""Cursors and tables as Arrow streams, read by other libraries."""

import subprocess
import sys

import numpy as np
import pyarrow as pa
import pytest

import dumpydb
from dumpydb.engine.stored_series import StoredSeries
from tests.oracle import walks
from tests.waiting import PATIENCE

DATA = walks(40, 16)
NAMES = [f"p{n % 4}" if n else None for n in range(40)]
COLUMNS = {"id": list(range(40)), "name": NAMES, "series": DATA.tolist()}


@pytest.fixture
def table(db, monkeypatch):
    monkeypatch.setattr("dumpydb.sql.expr.series_vectors._CHUNK_SAMPLES", 10 * 16)
    return db.create_table('the "order"', DATA, columns={"name": NAMES})


@pytest.fixture
def cursor(db, table):
    return db.execute('SELECT * FROM "the ""order"""')


@pytest.fixture(params=["table", "cursor"])
def source(request):
    return request.getfixturevalue(request.param)


def test_pyarrow(source):
    assert pa.table(source).to_pydict() == COLUMNS


def test_polars(source):
    polars = pytest.importorskip("polars")
    frame = polars.DataFrame(source)
    assert frame.to_dict(as_series=False) == COLUMNS
    assert frame.schema["series"] == polars.List(polars.Float32)


def test_duckdb_may_scan_again_and_again(source):
    duckdb = pytest.importorskip("duckdb")
    found = duckdb.sql("SELECT id, series[3] FROM source WHERE name = 'p1' ORDER BY id")
    expected = [(n, DATA[n, 2]) for n in range(1, 40, 4)]
    assert "9" in str(found) and found.fetchall() == expected
    pairs = duckdb.sql("SELECT count(*) FROM source a JOIN source b USING (name)")
    assert pairs.fetchall() == [(9**2 + 3 * 10**2,)]
    assert duckdb.sql("SELECT id FROM source LIMIT 1").fetchall() == [(0,)]


def test_series_are_read_as_the_stream_is_and_from_its_snapshot(source, table, monkeypatch):
    samples, read = [], StoredSeries.read
    monkeypatch.setattr(
        StoredSeries, "read", lambda self: samples.append(self.lengths.sum()) or read(self)
    )
    reader = pa.RecordBatchReader.from_stream(source)
    assert 0 < sum(samples) < DATA.size / 2
    table.delete(range(40))
    assert reader.read_all().to_pydict() == COLUMNS


def test_a_stream_has_the_rows_not_yet_fetched_and_leaves_them(cursor):
    cursor.fetchmany(37)
    assert pa.table(cursor)["id"].to_pylist() == [37, 38, 39]
    assert [row[0] for row in cursor] == [37, 38, 39]
    assert pa.table(cursor).shape == (0, 3) and cursor


def test_channels_and_a_requested_schema(db):
    moves = db.create_table("moves", DATA.reshape(20, 2, 16), channels=["x", "y"])
    np.testing.assert_array_equal(pa.table(moves)["series"].to_pylist(), DATA.reshape(20, 2, 16))
    schema = pa.schema([("id", pa.int8())])
    assert pa.table(db.execute("SELECT id FROM moves"), schema=schema).schema == schema


def test_a_stream_loads_into_another_database(source):
    with dumpydb.connect() as other:
        assert pa.table(other.create_table("copy", source)).to_pydict() == COLUMNS


def test_a_failure_reaches_the_reader(db, table):
    db.execute("BEGIN")
    table.insert(DATA)
    reader = pa.RecordBatchReader.from_stream(table)
    db.rollback()
    with pytest.raises(Exception, match="rolled back before they were fetched"):
        reader.read_all()


def test_a_closed_cursor_has_no_stream(cursor):
    cursor.close()
    with pytest.raises(dumpydb.InterfaceError, match="closed"):
        pa.table(cursor)


def test_python_exits_cleanly_while_duckdb_reads_ahead():
    pytest.importorskip("duckdb")
    program = """
import duckdb, dumpydb, numpy
t = dumpydb.connect().create_table("t", numpy.ones((300_000, 128), "f4"))
print(duckdb.sql("SELECT id FROM t LIMIT 1").fetchall())
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=PATIENCE)
    assert (done.returncode, done.stdout) == (0, b"[(0,)]\n"), done.stderr
