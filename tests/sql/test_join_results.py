"""What a join hands on: names that differ, and text that stays within memory_limit."""

import csv
import json
import sqlite3
import subprocess
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dumpydb import OperationalError
from dumpydb.common.wording import unique_names

TABLES = """
    CREATE TABLE visits (patient TEXT, note TEXT, series SERIES(2));
    INSERT INTO visits VALUES (5, 'a', 'east', [1, 2]);
    CREATE TABLE people (patient TEXT, note TEXT); INSERT INTO people VALUES (7, 'a', 'tall');
"""
JOIN = "SELECT * FROM visits JOIN people USING (patient)"
ROW = {"id": 5, "patient": "a", "note": "east", "series": [1, 2], "id_1": 7, "note_1": "tall"}


def test_a_numbered_name_takes_no_other_column_s():
    assert unique_names(["a", "a", "A_1", "b", "a", "B"]) == ["a", "a_2", "A_1", "b", "a_3", "B"]


def test_files_number_repeated_names(db):
    db.executescript(TABLES)
    for suffix in ("parquet", "arrow", "csv", "json", "jsonl"):
        db.execute(f"COPY ({JOIN}) TO 'out.{suffix}'")
        assert db.execute(f"SELECT note, note_1 FROM 'out.{suffix}'").fetchall() == [
            ("east", "tall")
        ]
    assert pq.read_table("out.parquet").to_pylist() == [ROW]
    assert pa.ipc.open_file("out.arrow").read_all().to_pylist() == [ROW]
    assert json.loads(Path("out.json").read_text()) == [ROW]
    assert next(csv.reader(Path("out.csv").read_text().splitlines())) == list(ROW)
    db.execute(f"COPY ({JOIN}) TO 'long.parquet' WITH (layout = 'long')")
    assert pq.read_table("long.parquet")["id_1"].to_pylist() == [7, 7]


def test_arrow_numbers_repeated_names(db):
    db.executescript(TABLES)
    assert db.execute(JOIN).arrow().to_pylist() == pa.table(db.execute(JOIN)).to_pylist() == [ROW]
    frame = db.execute(JOIN).df()  # pandas allows repeats, and loses nothing
    assert frame["note"].to_numpy().tolist() == [["east", "tall"]]
    assert [column[0] for column in db.execute(JOIN).description][-2:] == ["id", "note"]


@pytest.mark.parametrize("mode", ["csv", "json"])
def test_the_shell_numbers_repeated_names(mode):
    command = [sys.executable, "-m", "dumpydb", f"--{mode}", "-c", TABLES + JOIN]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    (row,) = json.loads(text) if mode == "json" else csv.DictReader(text.splitlines())
    assert list(row) == list(ROW)


NOTES = [(n % 4, None if n == 3 else chr(97 + n % 5) * 20_000) for n in range(8)]
READINGS = [(n % 5,) for n in range(1000)]  # their pairs hold 28 MB of text
PAIRS = "FROM readings r LEFT JOIN notes n USING (k)"


def fill(db):
    db.executescript(
        "CREATE TABLE notes (id INTEGER PRIMARY KEY, k INTEGER, note TEXT);"
        "CREATE TABLE readings (id INTEGER PRIMARY KEY, k INTEGER)"
    )
    db.executemany("INSERT INTO notes (k, note) VALUES (?, ?)", NOTES)
    db.executemany("INSERT INTO readings (k) VALUES (?)", READINGS)
    return db


@pytest.fixture
def wide(db):
    fill(db).execute("SET memory_limit = '16MB'")
    return db


@pytest.mark.parametrize(
    "statement",
    [
        f"SELECT note {PAIRS} ORDER BY r.id, n.id",
        f"SELECT note, count(*), count(note) {PAIRS} GROUP BY note ORDER BY note DESC",
        f"SELECT max(note), count(DISTINCT note) {PAIRS}",
        f"SELECT upper(note) {PAIRS} ORDER BY r.id, n.id LIMIT 20",
        f"SELECT note {PAIRS} JOIN readings s ON s.id = r.id ORDER BY r.id, n.id",
    ],
)
def test_repeated_text_gives_what_sqlite_gives(wide, statement):
    expected = fill(reference := sqlite3.connect(":memory:")).execute(statement).fetchall()
    reference.close()
    rows = wide.execute(statement).fetchall()
    assert rows == expected
    assert len({id(row[0]) for row in rows}) <= 20


def test_repeated_text_streams_in_small_batches(wide):
    batches = pa.RecordBatchReader.from_stream(wide.execute(f"SELECT note {PAIRS}"))
    sizes = [(len(batch), batch.nbytes) for batch in batches]
    assert sum(rows for rows, _ in sizes) == 1800 and max(size for _, size in sizes) < 2**22
    assert wide.execute(f"COPY (SELECT note {PAIRS}) TO 'notes.parquet'").rowcount == 1800


def test_text_that_must_be_copied_is_checked(wide):
    for call in (
        lambda: wide.execute(f"SELECT note || r.id {PAIRS}"),
        lambda: wide.execute(f"SELECT note {PAIRS}").arrow(),
        lambda: wide.execute(f"SELECT note, note {PAIRS} LIMIT 900").df(),
    ):
        with pytest.raises(OperationalError, match="more than memory_limit allows"):
            call()


def test_keys_of_text_are_not_copied_for_each_pair(db):
    db.execute("CREATE TABLE t (key TEXT)")
    db.executemany("INSERT INTO t VALUES (?)", [("k" * 2000,)] * 200)
    script = (
        "import dumpydb, pyarrow, sys; db = dumpydb.connect(sys.argv[1], readonly=True);"
        "print(db.execute('SELECT count(*) FROM t JOIN t u USING (key)').fetchone()[0],"
        " pyarrow.default_memory_pool().max_memory())"
    )
    output = subprocess.check_output([sys.executable, "-c", script, "test.dumpy"], text=True)
    pairs, most_bytes = map(int, output.split())
    assert pairs == 200**2 and most_bytes < pairs * 2000 / 4
