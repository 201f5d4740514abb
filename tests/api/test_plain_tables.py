"""Tables without a series, and files as tables, from Python."""

import os
import threading
from pathlib import Path

import numpy as np
import pytest

import dumpydb
from dumpydb.sql.dump import dump

PATIENTS = "record,age,sex\na,61,f\nb,45,m\nc,,f\n"
ROWS = [(0, "a", 61, "f"), (1, "b", 45, "m"), (2, "c", None, "f")]


@pytest.fixture
def db(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "meta.csv").write_text(PATIENTS)
    (tmp_path / "log.csv").write_text("time,kw\n2024-01-01,1\n2024-01-02,5\n2024-01-03,3\n")
    with dumpydb.connect("db") as connection:
        yield connection
        assert connection.execute("CHECK").fetchall() == [("ok",)]


def test_a_plain_table_is_loaded_added_to_and_copied(db):
    table = db.create_table("p", "meta.csv", layout="table")
    assert repr(table) == "<dumpydb.Table p: 3 rows; columns id, record, age, sex>"
    assert table.channels is None
    assert table.insert({"sex": ["m"], "record": ["d"]}).tolist() == [3]
    assert table.delete([3]) == 1
    with pytest.raises(dumpydb.ProgrammingError, match="needs a series column"):
        table.knn([1, 2])
    db.executescript("COPY p TO 'p.parquet'; VACUUM; BACKUP TO 'copy'")
    with dumpydb.connect("copy") as backup, dumpydb.connect() as restored:
        restored.executescript("\n".join(dump(db._session)))
        for each in (db, backup, restored):
            assert each.execute("SELECT * FROM p").fetchall() == ROWS
    assert db.execute("SELECT * FROM 'p.parquet' WITH (layout = 'table')").fetchall() == ROWS


def test_deleted_rows_give_their_space_back(db):
    table = db.create_table("p", columns={"n": int}, layout="table")
    table.insert({"n": np.arange(100_000)})
    db.execute("DELETE FROM p WHERE n % 10 <> 3")
    with db._session.reading() as reader:
        assert reader.table("p").record.rows == 10_000
    assert db.execute("SELECT sum(id = n), max(n) FROM p").fetchall() == [(10_000, 99_993)]


def test_replacing_is_atomic(db):
    db.create_table("t", np.eye(3)).create_index()
    with pytest.raises(dumpydb.DataError):
        db.create_table("t", [[1, np.inf]], replace=True)
    assert db.table("t").knn([0, 1, 0], 1)[0].tolist() == [1]
    assert len(db.create_table("T", "meta.csv", layout="table", replace=True)) == 3
    assert len(db.create_table("new", np.eye(2), replace=True)) == 2
    assert db.execute("SHOW INDEXES").fetchall() == []


@pytest.mark.parametrize(
    ("statement", "expected"),
    [
        ("SELECT * FROM 'meta.csv'", ROWS),
        ("SELECT avg(kw), count(*) FROM 'log.csv'", [(3.0, 3)]),
        ("SELECT max(series), length(series) FROM 'log.csv'", [(5.0, 3)]),
        ("SELECT KNN 1 start FROM 'log.csv' MATCHING [9, 1]", [(1,)]),
        (
            "SELECT sex, log.kw FROM 'meta.csv' JOIN 'log.csv' USING (id) LIMIT 1",
            [("f", 1)],
        ),
    ],
)
def test_a_file_as_a_table(db, statement, expected):
    assert db.execute(statement).fetchall() == expected


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_the_names_in_a_statement_do_not_change_a_file(db, suffix, caplog):
    data, file = np.eye(4)[:3], f"'w.{suffix}'"
    db.create_table("w", data, columns={"label": ["a", "b", "c"]})
    db.execute(f"COPY w TO {file}")
    db.execute(f"CREATE TABLE f AS SELECT * FROM {file} WHERE label = 'b'")
    assert db.table("f").get([1]).tolist() == data[1:2].tolist()
    assert db.execute(f"SELECT KNN 1 label FROM {file} NEAR ?", [data[2]]).fetchall() == [("c",)]
    caplog.clear()
    with caplog.at_level("INFO", "dumpydb"):
        assert db.execute(f"SELECT a.label FROM {file} a JOIN {file} b USING (label)").rowcount == 3
    assert caplog.text.count("Read w.") == 1


def test_a_file_that_is_refused_as_series_says_why(db):
    with open("gaps.csv", "w") as file:
        file.write("1,2,,4\n5,6,7,8\n")
    assert db.execute("SELECT count(*) FROM 'gaps.csv'").fetchall() == [(2,)]
    for statement in "SELECT series FROM 'gaps.csv'", "SELECT KNN 1 FROM 'gaps.csv' NEAR ROW 0":
        with pytest.raises(dumpydb.Error, match=r"line 1.*the sample is missing"):
            db.execute(statement)


def test_a_files_series_outlive_the_statement(db):
    db.execute("CREATE TABLE t AS SELECT series FROM 'log.csv'")
    assert db.table("t").times(0)[1] == np.datetime64("2024-01-02")
    assert db.execute("SELECT series FROM 'log.csv'").fetchone()[0].tolist() == [1, 5, 3]
    with dumpydb.connect(file_access=False) as closed, pytest.raises(dumpydb.Error, match="file"):
        closed.execute("SELECT * FROM 'meta.csv'")


def test_a_null_series_in_every_kind_of_result(db):
    db.create_table("p", "meta.csv", layout="table")
    db.create_table("s", np.eye(2), columns={"record": ["c", "a"]})
    statement = "SELECT series, time_at(series, 0) - TIMESTAMP '2024-01-01' AS d FROM p "
    statement += "LEFT JOIN s USING (record)"
    expected = [[0, 1], None, [1, 0]]
    assert db.execute(statement).arrow()["series"].to_pylist() == expected
    assert db.execute(statement).df()["series"].isna().tolist() == [False, True, False]
    assert db.execute(statement)._repr_html_().count("<svg") == 2
    for suffix in ("csv", "json", "parquet"):
        assert db.execute(f"COPY ({statement}) TO 'out.{suffix}'").rowcount == 3


def test_a_search_for_nothing_warns(db):
    db.create_table("t", np.eye(3))
    with pytest.warns(dumpydb.DataWarning, match="gave no rows") as caught:
        assert not db.execute("SELECT KNN 1 FROM t NEAR (SELECT series FROM t LIMIT 0)").fetchall()
    assert caught[0].filename == __file__


def test_an_interval_is_written_with_its_unit(db, tmp_path):
    spans = "INTERVAL '90 minutes' AS a, INTERVAL '1 second' / 4 AS b, ? AS c"
    db.execute(f"COPY (SELECT {spans}) TO 'out.csv'", [np.timedelta64(-2, "s")])
    assert (tmp_path / "out.csv").read_text() == "a,b,c\n5400 seconds,0.25 seconds,-2 seconds\n"
    db.execute("COPY (SELECT INTERVAL '1 hour' AS a) TO 'out.jsonl'")
    assert (tmp_path / "out.jsonl").read_text() == '{"a": "3600 seconds"}\n'


def test_a_pipe_is_not_opened_twice(db):
    os.mkfifo("pipe.csv")
    text = "date,kw\n2024-01-01,1\n2024-01-02,5\n"
    writer = threading.Thread(target=Path("pipe.csv").write_text, args=[text])
    writer.start()
    with pytest.raises(dumpydb.ProgrammingError, match="no column kw"):
        db.execute("SELECT sum(kw) FROM 'pipe.csv'")
    writer.join()
