"""Every form of the language, on data large enough to have a real index."""

import datetime
import itertools

import numpy as np
import pytest

import dumpydb
from dumpydb.engine.table_view import TableView
from dumpydb.sql.dump import dump
from dumpydb.sql.expr.evaluator import Evaluator
from tests.oracle import distances, walks

DATA = walks(300, 32)
QUERY = walks(1, 32, seed=1)[0]
PATIENTS = [f"p{number % 10}" for number in range(300)]


@pytest.fixture(params=["plain", "indexed"])
def beats(db, request):
    db.execute("CREATE TABLE beats (id INTEGER PRIMARY KEY, patient TEXT, signal SERIES(32))")
    db.executemany(
        "INSERT INTO beats (patient, signal) VALUES (?, ?)", zip(PATIENTS, DATA, strict=True)
    )
    if request.param == "indexed":
        db.execute(
            "CREATE INDEX IF NOT EXISTS i ON beats (signal) WITH (leaf_size = 20, fuzzy = 0.1)"
        )
    return db


def column(db, statement, parameters=None):
    return [row[0] for row in db.execute(statement, parameters)]


def test_exact_searches(beats):
    true = distances(DATA, QUERY)
    order = np.argsort(true)
    rows = beats.execute("SELECT KNN ? FROM beats NEAR ?", [10, QUERY]).fetchall()
    assert rows == [(id, PATIENTS[id], pytest.approx(true[id], rel=1e-4)) for id in order[:10]]
    radius = true[order[6:8]].mean()
    within = column(beats, "SELECT KNN ALL FROM beats NEAR :q WITHIN :r", {"q": QUERY, "r": radius})
    assert within == order[:7].tolist()

    warped = np.argsort(distances(DATA, DATA[42], window=4))
    expected = [id for id in warped if PATIENTS[id] != "p7"][:5]
    search = (
        "SELECT KNN 5 id, patient, distance FROM beats NEAR ROW 42 USING {} WHERE patient <> 'p7'"
    )
    for using, parameters in [
        ("DTW(10%)", []),
        ("DTW", []),
        ("DTW(?)", ["10%"]),
        ("DTW(?)", [4]),
        ("DTW(?%)", [10]),
    ]:
        assert column(beats, search.format(using), parameters) == expected


@pytest.mark.parametrize(
    "form",
    ["", "(leaves = 25)", "(epsilon = 0.1)", "(epsilon = 0.1, delta = 0.9)", "(recall = 0.9)"],
)
def test_approximate_searches_give_k_rows_with_true_distances(beats, form):
    rows = beats.execute(f"SELECT KNN 10 id, distance FROM beats NEAR ? APPROX {form}", [QUERY])
    ids, found = map(np.array, zip(*rows, strict=True))
    assert len(set(ids)) == 10
    np.testing.assert_allclose(found, distances(DATA, QUERY)[ids], rtol=1e-4)


@pytest.mark.parametrize(
    "search",
    [
        "SELECT KNN 3 FROM beats NEAR :q",
        "SELECT KNN 70 distance AS d, b.patient, id FROM beats b NEAR :q USING DTW(:n)",
        "SELECT KNN :n patient FROM beats NEAR :q WHERE id > :n",
    ],
)
def test_a_repeated_search_answers_as_a_new_one_would(beats, search):
    def answer(statement, query, n):
        try:
            cursor = beats.execute(statement, {"q": query, "n": n})
        except dumpydb.Error as error:
            return type(error), str(error)
        return cursor.description, cursor.fetchall()

    unseen = (search + " " * spaces for spaces in itertools.count(1))
    changes = ["DELETE FROM beats WHERE id < 9", "ALTER TABLE beats ADD distance REAL"]
    changes += ["ALTER TABLE beats DROP patient", "DROP TABLE beats"]
    for change in ["", *changes]:
        beats.execute(change)
        for n, query in enumerate(
            [QUERY, DATA[3], DATA[:2], QUERY[:5], QUERY.tolist(), DATA[4]], 1
        ):
            assert answer(search, query, n) == answer(next(unseen), query, n)
    assert search in beats._handle.executor._prepared


def test_classifying_one_table_by_another(db):
    test = walks(5, 32, seed=2)
    db.create_table("train", DATA, columns={"label": PATIENTS})
    db.create_table("test", test, ids=[50, 40, 30, 20, 10])
    rows = db.execute(
        "SELECT KNN 1 query, label FROM train NEAR (SELECT series FROM test) USING DTW(3)"
    )
    labels = [PATIENTS[np.argmin(distances(DATA, query, window=3))] for query in test]
    assert rows.fetchall() == list(zip([10, 20, 30, 40, 50], labels[::-1], strict=True))


@pytest.mark.parametrize("name", ["all.parquet", "all.csv"])
def test_copy_out_and_in(beats, name):
    assert beats.execute("COPY beats TO ?", [name]).rowcount == 300
    beats.execute(f"CREATE TABLE again FROM '{name}' WITH (normalize = false)")
    np.testing.assert_array_equal(beats.table("again").get(range(300)), DATA)
    assert column(beats, "SELECT patient FROM again") == PATIENTS
    beats.execute(f"COPY (SELECT patient, signal FROM beats WHERE id < 7) TO 'more-{name}'")
    assert beats.execute(f"COPY beats FROM 'more-*{name[3:]}'").rowcount == 7
    np.testing.assert_array_equal(beats.table("beats").get(range(300, 307)), DATA[:7])


def test_copy_keeps_out_of_the_database(beats):
    with pytest.raises(dumpydb.ProgrammingError, match="own directory"):
        beats.execute("COPY beats TO 'test.dumpy/out.csv'")


def test_backup(beats):
    beats.execute("BACKUP TO 'copy.dumpy'")
    beats.execute("DELETE FROM beats")
    with dumpydb.connect("copy.dumpy", readonly=True) as copy:
        np.testing.assert_array_equal(copy.table("beats").get(range(300)), DATA)


def test_describe_index_and_explain(db):
    table = db.create_table("t", DATA)
    search = "SELECT KNN 3 FROM t NEAR ROW 1 WHERE id > 5"
    assert "t_index" not in str(db.execute(f"EXPLAIN {search}").fetchall())
    table.create_index(leaf_size=20)
    cursor = db.execute("DESCRIBE INDEX t_index")
    described = dict(zip([c[0] for c in cursor.description], cursor.fetchone(), strict=True))
    assert described == {"name": "t_index", "table": "t", **table.index_stats()}
    planned = dict(db.execute(f"EXPLAIN {search}").fetchall())
    assert planned["filter"] == "id > 5" and "t_index" in str(planned)
    analysed = dict(db.execute(f"EXPLAIN ANALYZE {search}").fetchall())
    assert analysed["result rows"] == "3" and len(analysed) > len(planned) + 2


def test_settings(db):
    db.executescript("SET threads = 1; SET memory_limit = '1.5GB'")
    assert (db._session.control.threads, db._session.control.memory_limit) == (1, 3 * 2**29)


def test_a_match_in_a_timestamped_recording_has_its_time(db, tmp_path):
    first = datetime.datetime(2024, 1, 1)
    lines = [f"{first + datetime.timedelta(hours=n)},{v}" for n, v in enumerate(DATA[0].tolist())]
    (tmp_path / "meter.csv").write_text("\n".join(["timestamp,value", *lines]))
    db.execute("CREATE TABLE meter FROM 'meter.csv'")
    found = db.execute("SELECT KNN 1 start, time FROM meter MATCHING ?", [DATA[0, 9:20]])
    assert found.fetchall() == [(9, first + datetime.timedelta(hours=9))]
    np.testing.assert_array_equal(found._result.trace.search.neighbours.starts, [9])


def test_a_filter_is_evaluated_once_for_each_set_of_values(beats, monkeypatch):
    evaluated = []
    passing = Evaluator.passing
    monkeypatch.setattr(Evaluator, "passing", lambda *a: evaluated.append(1) or passing(*a))
    search = "SELECT KNN 300 id FROM beats NEAR ROW 0 WHERE id / ? = 1"
    assert [len(column(beats, search, [divisor])) for divisor in (4, 4, 4.0, 4)] == [4, 4, 1, 4]
    assert len(evaluated) == 2
    beats.execute("DELETE FROM beats WHERE id = 5")
    assert len(column(beats, search, [4])) == 3


def test_a_filter_follows_the_table_that_its_subquery_reads(beats):
    chosen = beats.create_table("chosen", DATA[:1], ids=[7])
    search = "SELECT KNN 5 id FROM beats NEAR ROW 7 WHERE id IN (SELECT id FROM chosen)"
    assert column(beats, search) == [7]
    chosen.insert(DATA[:1], ids=[9])
    assert column(beats, search) == [7, 9]


def test_lookups_by_id_and_counts_do_not_scan(beats, monkeypatch):
    monkeypatch.setattr(TableView, "rows", lambda self: pytest.fail("the table was scanned"))
    assert column(beats, "SELECT count(*) FROM beats") == [300]
    assert column(beats, "SELECT patient FROM beats WHERE id = ?", [17]) == ["p7"]
    assert column(beats, "SELECT id FROM beats WHERE patient = 'p1' AND id IN (21, 1, 2)") == [
        1,
        21,
    ]
    assert column(beats, "SELECT id FROM beats WHERE id IN ?", [np.array([999, 4])]) == [4]
    monkeypatch.undo()  # CHECK does scan


def test_a_dump_recreates_the_database(db):
    columns = {
        'it\'s "odd"': ["a;\r\n\x1b'b", None],
        "order": [float("inf"), -0.1],
        "at": [datetime.datetime(2024, 1, 2, 3, 4, 5, 6), None],
        "ok": [True, None],
    }
    db.create_table("select", [DATA[0, :4], 1e9 + np.arange(4) / 8], columns=columns, ids=[9, 2])
    db.table("select").create_index(leaf_size=7)
    db.create_table("recordings", [DATA[0, :5], 1e6 + DATA[1]], normalize=False)
    script = "\n".join(dump(db._session))
    assert "\x1b" not in script
    with dumpydb.connect() as copy:
        copy.executescript(script)
        for statement in (
            'SELECT * FROM "select"',
            "SELECT * FROM recordings",
            "SHOW TABLES",
            "SHOW INDEXES",
        ):
            assert copy.execute(statement).arrow() == db.execute(statement).arrow()
