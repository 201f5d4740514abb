"""New data against a reference, in the language: its answers, its warnings and its errors."""

import pickle

import numpy as np
import pytest

import dumpydb
from dumpydb import DataError, DataWarning, ProgrammingError
from tests.core.judged_pairs import JudgedPairs, Windows
from tests.oracle import SHARED, needs_shared, walks

pytestmark = pytest.mark.filterwarnings("error")

LOG, HEALTHY = walks(1, 200, seed=1)[0], walks(3, 90, seed=2)
PAIR = "id, start, distance, other_id, other_start"
NO_ROWS = "(SELECT * FROM log WHERE id > 0)"


@pytest.fixture(scope="module")
def db():
    """`log` has a step an hour, and was appended to. `healthy` has lost its row 1."""
    with dumpydb.connect() as db:
        tables = {
            "healthy": HEALTHY,
            "flat": [np.ones(60)],
            "gaps": [np.full(60, np.nan)],
            "tiny": [LOG[:3]],
            "empty": [],
        }
        for name, rows in tables.items():
            db.execute(f"CREATE TABLE {name} (series SERIES)")
            for row in rows:
                db.table(name).insert([row], missing="keep")
        db.execute("DELETE FROM healthy WHERE id = 1")
        db.execute("CREATE TABLE plain (a INTEGER)")
        db.execute("CREATE TABLE leads (series SERIES CHANNELS (a, b))")
        db.execute("INSERT INTO leads (series) VALUES (?)", [HEALTHY[:2]])
        db.execute("CREATE TABLE log (length INTEGER, series SERIES)")
        hourly = "with_times(?, ?, '1 hour')"
        db.execute(
            f"INSERT INTO log (length, series) SELECT 7, {hourly}", [LOG[:120], "2025-01-01"]
        )
        db.execute(f"UPDATE log SET series = series || {hourly}", [LOG[120:], "2025-01-06"])
        yield db


def assert_same(rows, expected):
    assert len(rows)
    np.testing.assert_allclose(np.array(rows).T, expected, rtol=1e-5)


@pytest.mark.parametrize("compare", ["normalized", "centered", "raw"])
@pytest.mark.parametrize(
    ("against", "recordings", "allows", "relation"),
    [
        ("PAST", {0: LOG}, None, "past"),
        ("log", {0: LOG}, None, "same"),
        ("(log WHERE start + 12 <= 120)", {0: LOG}, lambda _, start: start <= 108, "same"),
        ("healthy", {0: HEALTHY[0], 2: HEALTHY[2]}, None, "other"),
        ("(SELECT id + 5 AS id, series FROM healthy WHERE id > 0)", {7: HEALTHY[2]}, None, "other"),
    ],
)
def test_the_newest_windows_equal_brute_force(db, compare, against, recordings, allows, relation):
    judged = Windows({0: LOG}, 12, compare, lambda _, start: start >= 120)
    pairs = JudgedPairs(judged, Windows(recordings, 12, compare, allows), 12, relation)
    rest = (
        f"FROM log LENGTH '12 hours' WHERE time >= '2025-01-06' AGAINST {against} USING {compare}"
    )
    assert_same(db.execute(f"SELECT MOTIFS 2 {PAIR} {rest}").fetchall(), pairs.motifs(2))
    beyond = pairs.anomalies(3, rank=2)[2][1:].mean()
    rows = db.execute(f"SELECT ANOMALIES 9 {PAIR} {rest} NEIGHBOR 2 BEYOND ?", [beyond]).fetchall()
    assert_same(rows, pairs.anomalies(9, 2, beyond))


def test_a_reference_from_another_connection_and_a_pickled_result(db):
    with dumpydb.connect() as other:
        other.execute("CREATE TABLE log (site TEXT, series SERIES)")
        other.execute("INSERT INTO log (site, series) VALUES ('s', ?), ('n', ?)", [LOG, HEALTHY[0]])
        found = db.table("log").anomalies(
            2, against=other.table("log"), against_where="site = ?", against_params=["n"]
        )
    found = pickle.loads(pickle.dumps(found))
    assert len(found.scores) == 2 and found.other_ids.tolist() == [1, 1]
    for start, distance, length, compare in zip(
        found.starts, found.distances, found.lengths, found.compared, strict=True
    ):
        window = Windows({0: LOG[start : start + length]}, length, compare)
        pairs = JudgedPairs(window, Windows({1: HEALTHY[0]}, length, compare), length, "other")
        assert distance == pytest.approx(pairs.matrix.min(), rel=1e-5)


@pytest.mark.parametrize("against", ["", "AGAINST PAST", "AGAINST healthy", "NEIGHBOR 2"])
def test_all_clear_has_no_warning(db, against):
    assert db.execute(f"SELECT ANOMALIES 3 FROM log LENGTH 12 {against} BEYOND 7").fetchall() == []


@pytest.mark.parametrize(
    ("search", "why"),
    [
        ("log WHERE start > 190 AGAINST PAST", "Nothing in table log was judged.*filter leaves"),
        ("log WHERE start < 12 AGAINST PAST", "none has a match in its past"),
        ("log NEIGHBOR 30", "none has 30 matches"),
        ("log AGAINST (healthy WHERE id = 1)", "in the reference healthy.*filter leaves"),
        ("log AGAINST flat", "in the reference flat.*49 are flat"),
        ("log AGAINST gaps", "in the reference gaps.*gaps rule out 49"),
        ("flat AGAINST log", "was judged.*49 are flat"),
        ("gaps AGAINST log", "was judged.*gaps rule out 49"),
        ("tiny AGAINST log", "was judged.*the longest series has 3"),
        ("empty AGAINST log", "was judged: it has no rows"),
        (f"{NO_ROWS} AGAINST log", "gave no series"),
    ],
)
def test_an_answer_that_judged_nothing_says_why(db, search, why):
    with pytest.warns(DataWarning, match=why):
        assert db.execute(f"SELECT ANOMALIES 3 FROM {search} LENGTH 12 BEYOND 7").fetchall() == []


@pytest.mark.parametrize(
    ("search", "kind", "message"),
    [
        ("log LENGTH ^-1 AGAINST healthy", ProgrammingError, "whole number"),
        ("log LENGTH 12 BEYOND ^-1", ProgrammingError, "at least 0"),
        ("log LENGTH 12 BEYOND ^NULL", ProgrammingError, "cannot be NULL"),
        ("log LENGTH 12 NEIGHBOR ^0", ProgrammingError, "whole number"),
        ("log BEYOND ^2", ProgrammingError, "needs a LENGTH"),
        ("log WHERE ^score > 2", ProgrammingError, "use HAVING"),
        ("log LENGTH 12 AGAINST ^plain", ProgrammingError, "reference plain has no series"),
        ("log LENGTH 12 AGAINST ^leads", DataError, "has the channels a, b"),
        ("log AGAINST ^leads", DataError, "has the channels a, b"),
        ("log LENGTH 12 AGAINST ^tiny", DataError, "reference tiny is too short"),
        ("log LENGTH 12 AGAINST ^empty", DataError, "it has no rows"),
        ("tiny LENGTH ^12 AGAINST PAST", DataError, "^Table tiny is too short"),
        ("^tiny", DataError, "far enough apart in its 3 steps.$"),
        (f"{NO_ROWS} LENGTH ^-1", ProgrammingError, "whole number"),
        (f"{NO_ROWS} LENGTH 12 BEYOND ^'x'", ProgrammingError, "at least 0"),
        (f"{NO_ROWS} AGAINST ^nothing", ProgrammingError, "no table nothing"),
    ],
)
def test_an_error_points_at_its_clause(db, search, kind, message):
    with pytest.raises(kind, match=f"(?m){message}") as caught:
        db.execute(f"SELECT ANOMALIES 3\nFROM {search.replace('^', '')}")
    line, caret = str(caught.value).splitlines()[-2:]
    assert line[caret.index("^") :] == search.partition("^")[2]


def test_a_query_against_its_own_table_is_warned_of(db):
    search = "SELECT ANOMALIES 1 FROM {} LENGTH 12 WHERE start >= 120 AGAINST {} BEYOND 0.1"
    query = "(SELECT * FROM log)"
    with pytest.warns(DataWarning, match="a copy of id 0"):
        db.execute(search.format(query, "(log WHERE start <= 120)"))
    with pytest.warns(DataWarning, match="a copy of id 0"):
        assert db.execute(search.format("log", query)).fetchall() == []
    assert db.execute(search.format(query, "(log WHERE start < 120)")).fetchall()
    assert db.execute(search.format(query, "healthy")).fetchall()
    named = db.execute(f"WITH q AS {query} {search.format('q', 'q')}").fetchall()
    assert named == db.execute(search.format("log", "log")).fetchall() != []


def test_a_duration_must_mean_the_same_in_the_reference(db):
    slower = "(SELECT with_times(series, '2025-01-01', '2 hours') AS series FROM healthy LIMIT 1)"
    with pytest.raises(DataError, match=r"12 steps in .* but 6 in the reference"):
        db.execute(f"SELECT ANOMALIES 1 FROM log LENGTH '12 hours' AGAINST {slower}")
    with pytest.raises(DataError, match=r"12 steps in .* but 6 in the reference"):
        db.execute(f"SELECT profile(series, '12 hours', {slower}) FROM log").fetchall()


def test_the_automatic_columns(db):
    select = (
        "SELECT ANOMALIES 3 length, log.length, compared, correlation FROM log WHERE length = 7"
    )
    rows = db.execute(select).fetchall()
    assert [row[0] for row in rows] == db.table("log").anomalies(3).lengths.tolist()
    assert {row[1] for row in rows} == {7}
    assert {row[2] for row in rows} != {"normalized"}
    assert all((row[3] is None) == (row[2] != "normalized") for row in rows)
    with pytest.warns(DataWarning, match="gave no series"):
        select = f"SELECT ANOMALIES 1 score FROM {NO_ROWS} LENGTH ?"
        assert db.execute(select, ["auto"]).fetchall() == []


@pytest.mark.parametrize("source", ["log", "(SELECT * FROM log)"])
def test_explain_shows_every_clause(db, source):
    search = f"SELECT ANOMALIES 1 FROM {source} LENGTH 12 AGAINST PAST NEIGHBOR 2 BEYOND 1.5"
    facts = set(db.execute(f"EXPLAIN {search}").fetchall())
    assert facts > {("length", "12"), ("against", "the past"), ("neighbor", "2"), ("beyond", "1.5")}


def test_profiles_of_two_series_equal_brute_force(db):
    select = """SELECT profile(a.series, '12 hours', b.series), distance_profile(a.series, ?)
                FROM log a JOIN healthy b USING (id)"""
    ((profile, distances),) = db.execute(select, [HEALTHY[0, :12]]).fetchall()
    sides = (Windows({0: each}, 12, "normalized") for each in (LOG, HEALTHY[0]))
    matrix = JudgedPairs(*sides, 12, "other").matrix
    np.testing.assert_allclose([profile, distances], [matrix.min(axis=1), matrix[:, 0]], rtol=1e-5)
    select = """SELECT profile(a.series, 12, b.series), distance_profile(a.series, b.series),
                period(b.series) FROM log a LEFT JOIN empty b USING (id)"""
    assert db.execute(select).fetchall() == [(None, None, None)]


@pytest.mark.parametrize("call", ["profile(series, 12, ?)", "distance_profile(series, ?)"])
@pytest.mark.parametrize(("table", "why"), [("gaps", "gap"), ("tiny", "longest series has 3")])
def test_a_profile_with_no_value_says_why(db, call, table, why):
    with pytest.warns(DataWarning, match=f"profile has no value.*{why}"):
        ((values,),) = db.execute(f"SELECT {call} FROM {table}", [LOG[:12]]).fetchall()
    assert np.isnan(values).all()


@needs_shared
@pytest.mark.filterwarnings("ignore")
def test_joins_of_real_data_equal_stumpy():
    stumpy, length = pytest.importorskip("stumpy"), 100
    with np.load(SHARED / "data" / "recordings" / "vibration.npz") as file:
        a, b = np.split(file["samples"][:3000].astype(np.float64), [2000])
    with dumpydb.connect() as db:
        db.execute("CREATE TABLE t (series SERIES)")
        db.execute("INSERT INTO t (series) VALUES (?)", [a])
        table = db.table("t")
        joins = {"normalized": stumpy.stump, "raw": stumpy.aamp}
        for compare, join in joins.items():
            distances, starts = table.profile(0, length, against=b, compare=compare)
            expected = join(a, length, b, ignore_trivial=False)
            np.testing.assert_allclose(distances, expected[:, 0].astype(float), rtol=1e-6)
            assert starts.tolist() == expected[:, 1].tolist()

        select = "SELECT distance_profile(series, ?) FROM t"
        ((distances,),) = db.execute(select, [b[:length]]).fetchall()
        np.testing.assert_allclose(distances, stumpy.mass(b[:length], a), rtol=1e-6)

        # STUMPY leaves out the windows that start within a quarter of the length.
        starts = table.profile(0, length, against="past", exclude=length // 4 + 1)[1]
        assert starts.tolist() == stumpy.stump(a, length)[:, 2].tolist()
