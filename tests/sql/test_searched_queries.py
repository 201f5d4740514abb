"""Searches that read a subquery or a WITH name in place of a table."""

import gc
import tempfile
import weakref

import numpy as np
import pytest

import dumpydb
from dumpydb.api import internal
from dumpydb.sql.parse.parser import parse
from dumpydb.sql.plan import query_tables
from dumpydb.sql.plan.knn import table_of
from tests import oracle

ROWS = oracle.walks(12, 24).astype(np.float64)
IDS = np.arange(12) * 10 + 5
QUERY = oracle.walks(1, 24, seed=1)[0]
START = np.datetime64("2024-03-01T00:00:00", "us")


@pytest.fixture(scope="module")
def db(tmp_path_factory):
    """Read-only, with whole rows in t and raw, and recordings with channels and times in log."""
    path = tmp_path_factory.mktemp("searched") / "test.dumpy"
    with dumpydb.connect(path) as db:
        db.create_table("t", ROWS.astype(np.float32), ids=IDS, columns={"odd": np.arange(12) % 2})
        db.create_table("raw", ROWS.astype(np.float32), ids=IDS, normalize=False)
        db.execute("CREATE TABLE log (name TEXT, series SERIES CHANNELS (x, y))")
        for id, series in recordings().items():
            db.execute(
                "INSERT INTO log VALUES (?, 'pump', with_times(?, TIMESTAMP '2024-03-01', "
                "INTERVAL '1 hour'))",
                [id, series[:, :10]],
            )
            times = START + np.arange(10, series.shape[1]) * np.timedelta64(1, "h")
            db.table("log").append(id, series[:, 10:], times=times, missing="keep")
    with dumpydb.connect(path, readonly=True) as db:
        yield db


def recordings():
    first, second = oracle.channel_walks(2, 2, 60).astype(np.float64)
    first[1, 30] = np.nan
    return {7: first, 3: second[:, :50]}


def columns(db, text, parameters=()):
    return [np.array(column) for column in zip(*db.execute(text, parameters), strict=True)]


@pytest.mark.parametrize(
    ("source", "rows", "normalize"),
    [
        ("SELECT id, series / 3 AS s FROM t", ROWS / 3, True),
        ("SELECT series / 3 + 1e9 FROM raw ORDER BY id DESC", ROWS / 3 + 1e9, False),
        ("SELECT id, znorm(series) FROM raw", ROWS, True),
        ("SELECT * FROM raw", ROWS, False),
    ],
)
def test_ids_comparison_and_every_digit_are_kept(db, source, rows, normalize):
    query = QUERY + np.float64(1e9) if rows.max() > 1e9 else QUERY
    found = columns(db, f"SELECT KNN 4 id, distance FROM ({source}) NEAR ?", [query])
    oracle.assert_nearest(found, IDS, oracle.distances(rows, query, 0, normalize), 4, 1e-11)


def test_channels_gaps_timestamps_and_other_columns_are_kept(db):
    pattern = oracle.channel_walks(1, 2, 8, seed=2)[0]
    ids, starts, distances, times, names = columns(
        db,
        "WITH w (id, s, what) AS (SELECT id, series * :by, name FROM log) SELECT KNN 99 id, start, "
        "distance, time, w.what FROM w MATCHING :p EXCLUDE '3 hours' CHANNELS (x, y)",
        {"by": -1.1, "p": pattern},
    )
    scaled = {id: series * -1.1 for id, series in recordings().items()}
    oracle.assert_matches((ids, starts, distances), oracle.matches(scaled, pattern, 99, 3))
    assert (times.astype(START.dtype) == START + starts * np.timedelta64(1, "h")).all()
    assert set(names) == {"pump"}


@pytest.mark.parametrize(
    "search",
    [
        "KNN 2 FROM {} NEAR EACH ROW WHERE odd",
        "KNN 3 FROM {} NEAR ROW 15 USING DTW",
        "ANOMALIES 3 FROM {}",
        "MOTIFS 3 FROM {} LENGTH 8 WHERE start > 2",
    ],
)
def test_every_kind_of_search_answers_as_on_a_table(db, search):
    source = "(SELECT id, odd, series * 2 AS series FROM t)"
    found, expected = (columns(db, "SELECT " + search.format(each)) for each in (source, "t"))
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_near_takes_recordings_that_have_one_length(db):
    source = "SELECT id, slice(channel(series, 'x'), 5, 24) FROM log"
    found = columns(db, f"SELECT KNN 2 id, distance FROM ({source}) NEAR ?", [QUERY])
    rows = [series[0, 5:29] for series in recordings().values()]
    oracle.assert_nearest(found, list(recordings()), oracle.distances(rows, QUERY), 2)


def test_rows_are_numbered_when_stored_ids_repeat(db):
    source = "SELECT id AS source, series FROM t UNION ALL SELECT id, -series FROM t"
    found = db.execute(f"SELECT KNN 1 id, source FROM ({source}) NEAR ?", [-ROWS[2]])
    assert found.fetchall() == [(14, 25)]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("SELECT id FROM t", "gives no column of series"),
        ("SELECT series, -series AS b FROM t", "2 columns of series: series, b"),
        ("SELECT * FROM t UNION ALL SELECT * FROM t", "the id 5 more than once"),
        ("SELECT -id AS id, series FROM t", "the id -115"),
        ("SELECT nullif(id, 5) AS id, series FROM t", "the id NULL"),
        ("SELECT 'a' AS id, series FROM t", "an id of type TEXT"),
        ("SELECT id, odd AS ID, series FROM t", "two columns called ID"),
        ("SELECT * FROM log", "series of 50 to 60 steps, which NEAR cannot"),
        ("SELECT * FROM log WHERE id = 7", "series with gaps"),
    ],
)
def test_a_source_that_cannot_be_searched_is_explained(db, source, message):
    with pytest.raises(dumpydb.DatabaseError, match=f"(?s)The subquery .*{message}.*LINE 1"):
        db.execute(f"SELECT KNN 1 FROM ({source}) NEAR ROW 5")


def test_null_series_and_no_rows_warn(db):
    source = "SELECT t.id, r.series FROM t LEFT JOIN raw r ON r.id = t.id AND t.odd"
    with pytest.warns(dumpydb.DataWarning, match="NULL or empty series in 6 rows of 12"):
        (ids,) = columns(db, f"SELECT KNN 12 id FROM ({source}) NEAR ?", [QUERY])
    assert sorted(ids) == list(IDS[1::2])
    with pytest.warns(dumpydb.DataWarning, match="gave no series"):
        cursor = db.execute(
            "SELECT KNN 1 FROM (SELECT -series FROM t WHERE id < 0) NEAR ?", [QUERY]
        )
    assert cursor.fetchall() == []


@pytest.mark.parametrize(
    "search",
    [
        "KNN 1 FROM (SELECT id, diff(series) s FROM t) NEAR ROW 15",
        "KNN 1 FROM (SELECT id, -series s FROM t) NEAR (SELECT series FROM t)",
        "KNN 1 *, correlation FROM (SELECT id, -series s FROM t) MATCHING [[1, 2], [2, 1]]",
        "MOTIFS 1 FROM (SELECT -series s FROM log) LENGTH '4 hours' WHERE time > '2024-03-01'",
        "ANOMALIES 1 FROM (SELECT id, -series s FROM t)",
    ],
)
def test_explain_knows_the_columns_without_running_the_query(db, search):
    names = [column[0] for column in db.execute(f"SELECT {search}").description]
    listed = ", ".join(names)
    plan = db.execute(f"EXPLAIN WITH w ({listed}) AS (SELECT {search}) SELECT * FROM w").fetchall()
    assert ("node 1", "scan") in plan and ("node 2", "search of node 1") in plan


def test_explain_runs_the_query_only_with_analyze(db):
    search = "SELECT KNN 1 FROM (SELECT * FROM t UNION ALL SELECT * FROM t) NEAR ROW 5 WHERE"
    assert ("filter", "odd") in db.execute(f"EXPLAIN {search} odd").fetchall()
    with pytest.raises(dumpydb.ProgrammingError, match="no column even"):
        db.execute(f"EXPLAIN {search} even")
    with pytest.raises(dumpydb.DataError, match="more than once"):
        db.execute(f"EXPLAIN ANALYZE {search} odd")


def test_a_with_name_is_copied_once_and_removed(db, monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    stored, store = [], query_tables.detached_table
    monkeypatch.setattr(query_tables, "detached_table", lambda *a: stored.append(a[0]) or store(*a))
    cursor = db.execute(
        "WITH w AS (SELECT id, -series AS s FROM t) SELECT KNN 1 s FROM w NEAR ROW 15 "
        "UNION ALL SELECT KNN 1 s FROM w MATCHING ROW 25"
    )
    assert stored == ["w"] and not list(tmp_path.iterdir())
    np.testing.assert_array_equal([row[0] for row in cursor], -ROWS[1:3])


@pytest.mark.parametrize("source", ["(SELECT id, name, -series FROM log WHERE id = 3)", "?"])
def test_a_plot_has_the_names_and_timestamps_of_a_query_or_a_file(db, tmp_path, source):
    path = str(tmp_path / "log.csv")
    db.execute("COPY (SELECT * FROM log WHERE id = 3) TO ? WITH (layout = 'long')", [path])
    if source == "?":
        source = f"'{path}' WITH (key = 'name', time = 'time', channels = 'x,y')"
    cursor = db.execute(f"SELECT ANOMALIES 1 start FROM {source} LENGTH 8")
    plot, (start,) = internal.plot_of(cursor, 0, 5), cursor.fetchone()
    moment = (START + np.timedelta64(start, "h")).item()
    assert "pump" in plot.legend[0] and f"{moment:%Y-%m-%d}" in plot.legend[0]
    assert plot.recordings[0].curves[0].times[0].astype(START.dtype) == START


@pytest.mark.parametrize(("source", "reference"), [("t", "T"), ("w", "(w WHERE start > 2)")])
def test_two_mentions_of_a_source_are_one_table(db, source, reference):
    text = f"WITH w AS (SELECT -series FROM t) SELECT MOTIFS 1 FROM {source} AGAINST {reference}"
    select = parse(text).tree
    with internal.session_of(db).reading() as reader:
        context = db._handle.executor._context(reader, [])
        first = table_of(select.relation, context, reads_rows=True)
        assert table_of(select.search.against.relation, context, reads_rows=True) is first
        assert first.live_rows == len(ROWS)


@pytest.mark.parametrize("search", ["KNN 1 FROM {} NEAR ROW 5", "KNN 1 FROM {} MATCHING [1, 2]"])
def test_the_copy_is_freed_with_its_cursor(db, search):
    gc.disable()
    try:
        cursor = db.execute("SELECT " + search.format("(SELECT id, -series FROM t)"))
        copy = weakref.ref(cursor._result.detached_tables[0].state)
        assert copy() is not None
        del cursor
        assert copy() is None
    finally:
        gc.enable()


def test_in_a_transaction_a_write_and_a_filter():
    search = "SELECT KNN 1 id FROM (SELECT id, -series FROM t) NEAR ?"
    with dumpydb.connect(":memory:") as db:
        db.execute("BEGIN")
        table = db.create_table("t", ROWS)
        assert list(table.knn(QUERY, where=f"id IN ({search})", params=[-ROWS[4]])[0]) == [4]
        db.executemany(f"DELETE FROM t WHERE id IN ({search})", [[-ROWS[4]], [-ROWS[6]]])
        db.execute(f"CREATE TABLE u AS {search}", [-ROWS[8]])
        assert db.execute("SELECT id FROM u").fetchall() == [(8,)]
        assert [row[0] for row in db.execute("SELECT id FROM t WHERE id > 3 LIMIT 2")] == [5, 7]
