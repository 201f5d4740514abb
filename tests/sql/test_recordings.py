"""Channels, gaps and timestamps on their way through searches, tables, dumps and files."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import dumpydb
from dumpydb.sql import dump
from dumpydb.sql.expr import series_vectors
from tests.oracle import SHARED, distances, needs_shared, walks

MOVES = walks(120, 16).reshape(40, 3, 16)


def contents(db, name):
    table = db.table(name)
    ids = [id for (id,) in db.execute(f"SELECT id FROM {name}")]
    return table.channels, [table.get(id) for id in ids], [table.times(id) for id in ids]


@pytest.fixture
def moves(db):
    db.execute("CREATE TABLE moves (series SERIES(16) CHANNELS ?)", [["x", "y", "z"]])
    db.executemany("INSERT INTO moves VALUES (?)", [[row] for row in MOVES])
    return db


@pytest.fixture
def sensors(db):
    db.executescript("""
        CREATE TABLE sensors (name TEXT, series SERIES CHANNELS ("a'"";", "from"));
        INSERT INTO sensors VALUES
          ('even', with_times([[1, NULL, 3], [4, 5, 6]], '2024-01-01', '2000 minutes')),
          ('odd', with_times([[1, 2, 3, 4], [NULL, 5, 6, 0.1]], '1969-12-31', '3 us',
            [0, 1, 7, 1e12])),
          ('lone', with_times([[1], [2]], '2024-01-01')),
          ('wide', with_times([[1, 2, 3], [0, 0.125, 0.001]] + 1e9, '2024-01-01', '1 s'))
    """)
    return db


def test_searches_on_some_channels(moves):
    query = MOVES[7] + walks(3, 16, seed=1) / 4
    true = np.sqrt(sum(distances(MOVES[:, c], query[c]) ** 2 for c in (0, 2)))
    nearest = np.argsort(true)[:5]
    pearson = np.mean([[np.corrcoef(row[c], query[c])[0, 1] for row in MOVES] for c in (0, 2)], 0)
    np.save("all.npy", query[np.newaxis])
    np.save("listed.npy", query[np.newaxis, [2, 0]])
    frame = pd.DataFrame(query[::-1].T, columns=["z", "y", "x"])
    frame.to_csv("named.csv", index=False)
    given = [("?", [each]) for each in (query, query[[2, 0]], query.T, frame, query[np.newaxis])]
    given += [(f"FILE '{name}'", []) for name in ("all.npy", "listed.npy", "named.csv")]
    for text, parameters in [*given, ("znorm(?)", [query]), ("(SELECT ?)", [query[[2, 0]]])]:
        search = f"SELECT KNN 5 id, distance, correlation FROM moves NEAR {text} CHANNELS ?"
        found = np.array(moves.execute(search, [*parameters, ["z", 0]]).fetchall())
        np.testing.assert_allclose(found.T, [nearest, true[nearest], pearson[nearest]], atol=1e-6)


def test_a_repeated_search_takes_no_wrong_short_cut(moves):
    moves.create_table("plain", MOVES[:, 1])
    for search in (
        "SELECT KNN 1 id, distance + 1 FROM moves NEAR ? CHANNELS (y)",
        "SELECT KNN 1 id, id - 2 FROM moves NEAR ? CHANNELS (y)",
        "SELECT KNN 1 id, correlation FROM plain NEAR ?",
    ):
        assert [moves.execute(search, [MOVES[3, 1]]).fetchall() for _ in "12"] == [[(3, 1)]] * 2
    search = "SELECT KNN 1 id FROM moves NEAR ? CHANNELS (y)"
    assert [moves.execute(search, [MOVES[n, 1]]).fetchall() for n in (3, 4)] == [[(3,)], [(4,)]]
    search = "SELECT KNN 3 id FROM plain NEAR ? HAVING max(distance) < 0"
    assert [moves.execute(search, [MOVES[3, 1]]).fetchall() for _ in "12"] == [[], []]


def test_cursors_give_channels(moves):
    np.testing.assert_array_equal([s for (s,) in moves.execute("SELECT series FROM moves")], MOVES)
    np.testing.assert_array_equal(np.stack(moves.execute("SELECT * FROM moves").df().series), MOVES)
    for count in (40, 0):
        table = moves.execute("SELECT series FROM moves WHERE id < ?", [count]).arrow()
        assert table["series"].to_pylist() == MOVES[:count].tolist()
        assert table.schema[0].type == pa.large_list(pa.large_list(pa.float32()))
        assert json.loads(table.schema[0].metadata[b"dumpydb.channels"]) == ["x", "y", "z"]


def test_new_keywords_are_still_names(db):
    db.execute("CREATE TABLE channels (type TEXT, channels INTEGER, e INTEGER, values SERIES(2))")
    db.execute("INSERT INTO channels (type, channels, e, values) VALUES ('t', 2, 1, [4, 5])")
    select = (
        "SELECT KNN 1 type channels, channels type, values[e], values[1-1] FROM channels channels"
    )
    assert db.execute(f"{select} NEAR [1, 2] WHERE channels = 2").fetchall() == [("t", 2, 5, 4)]
    search = (
        "SELECT KNN 1 7 AS correlation FROM channels NEAR [1, 2] USING DTW ORDER BY -correlation"
    )
    assert db.execute(search).fetchall() == [(7,)]


def test_a_nan_in_a_parameter_is_no_gap(db):
    db.execute("CREATE TABLE t (series SERIES)")
    db.execute("INSERT INTO t VALUES ([1, ?])", [None])
    for statement in (
        "INSERT INTO t VALUES (?)",
        "INSERT INTO t VALUES (?), ([1, NULL])",
        "UPDATE t SET series = series || ?",
    ):
        with pytest.raises(dumpydb.DataError, match="NaN at position 1"):
            db.execute(statement, [[1, np.nan]])
    np.testing.assert_equal(contents(db, "t")[1], [np.array([1, np.nan])])


def test_one_table_fills_another(sensors, monkeypatch):
    monkeypatch.setattr(series_vectors, "_CHUNK_SAMPLES", 8)
    channels, rows, times = contents(sensors, "sensors")
    assert times[1][2] == np.datetime64("1969-12-31T00:00:00.000021") and np.isnan(rows[1][1, 0])
    sensors.executescript("""
        BEGIN;
        CREATE TABLE again AS SELECT * FROM sensors;
        INSERT INTO again SELECT name, series FROM again;
        UPDATE again SET series = slice(series, 0, 99) WHERE id % 2 = 0;
        COMMIT
    """)
    np.testing.assert_equal(contents(sensors, "again"), (channels, rows * 2, times * 2))


@pytest.mark.parametrize("numbers", [2**23, 9])
def test_a_dump_restores_samples_gaps_and_times(sensors, monkeypatch, numbers):
    monkeypatch.setattr(dump, "_STATEMENT_NUMBERS", numbers)
    sensors.executescript("""
        INSERT INTO sensors VALUES ('bare', [[1, 2, 3, NULL], [5, 6, 7, 8]]), ('step', [[1], [2]]),
          ('ages', with_times([[1], [2]], '0001-01-01')
            || with_times([[3, 4], [5, 6]], '9999-01-01', '1 us')),
          ('ties', with_times([[1, 2], [3, 4]], '2024-01-01', '1 s', [0, 0]));
        CREATE TABLE single (series SERIES(2) CHANNELS 1);
        INSERT INTO single VALUES (with_times([1, 2], '2024-01-01', '1 day'))
    """)
    counter = np.repeat([0, 1e9], 100) + np.arange(200) / 1000  # no one offset serves it
    sensors.create_table("wide", [counter, np.random.default_rng(0).random(200)], ids=[9, 2])
    assert sensors.table("wide").get(9).tolist() == counter.tolist()
    script = "\n".join(dump.dump(sensors._session))
    assert ("UPDATE" in script) == (numbers == 9)
    with dumpydb.connect() as copy:
        copy.executescript(script)
        assert copy.execute("SHOW TABLES").fetchall() == sensors.execute("SHOW TABLES").fetchall()
        for name in ("sensors", "single", "wide"):
            np.testing.assert_equal(contents(copy, name), contents(sensors, name))


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("layout", ["", "WITH (layout = 'long')"])
def test_copy_out_and_in(sensors, suffix, layout):
    sensors.execute(f"COPY sensors TO 'out.{suffix}' {layout}")
    sensors.execute("CREATE TABLE again AS SELECT * FROM sensors WHERE FALSE")
    sensors.execute(f"COPY again FROM 'out.{suffix}' WITH (missing = 'keep')")
    compared = 3 if layout else 2
    np.testing.assert_equal(
        contents(sensors, "again")[:compared], contents(sensors, "sensors")[:compared]
    )


def test_prices_from_day_to_day(db):
    days = pd.bdate_range("2020-01-01", periods=301)
    closes = {
        name: 100 * np.exp(walks(1, 301, seed)[0] / 100)
        for seed, name in enumerate(["AAA", "BBB", "NEW"])
    }
    frame = pd.concat(
        pd.DataFrame({"date": days, "ticker": name, "close": c}) for name, c in closes.items()
    )
    frame[(frame.date < days[-1]) & (frame.ticker != "NEW")].to_csv("prices.csv", index=False)
    frame[frame.date == days[-1]].to_csv("today.csv", index=False)
    db.execute("CREATE TABLE px FROM 'prices.csv'")
    db.execute("ALTER TABLE px ALTER COLUMN series TYPE SERIES")
    status = db.execute("COPY px FROM 'today.csv' WITH (append = true)")._status
    assert status == "Appended to 2 rows of px, and added 1 row."
    found = db.execute("""
        SELECT KNN 20 ticker, time, correlation, series[start + 69] / series[start + 59] - 1
        FROM px MATCHING (SELECT tail(series, 60) FROM px WHERE ticker = 'AAA')
        WHERE start + 70 <= length(series) - 60
    """).fetchall()
    everything = [
        (np.corrcoef(window, closes["AAA"][-60:])[0, 1], name, start)
        for name in ("AAA", "BBB")
        for start, window in enumerate(sliding_window_view(closes[name], 60)[: 301 - 129])
    ]
    taken = []
    for correlation, name, start in sorted(everything, reverse=True):
        if all(name != other or abs(start - at) >= 30 for _, other, at in taken):
            taken.append((correlation, name, start))
    assert found == [
        (
            name,
            days[start],
            pytest.approx(correlation, abs=1e-5),
            pytest.approx(closes[name][start + 69] / closes[name][start + 59] - 1, abs=1e-6),
        )
        for correlation, name, start in taken
    ]


@needs_shared
def test_the_days_most_like_thanksgiving(db):
    path = SHARED / "data/formats/nyc_taxi.csv"
    rides = pd.read_csv(path, index_col=0, parse_dates=True).value
    db.execute("CREATE TABLE taxi FROM ?", [path])
    found = db.execute("""
        SELECT KNN 5 time, distance FROM taxi
        MATCHING (SELECT slice(series, '2014-11-27', '2014-11-28') FROM taxi)
        WHERE time < '2014-11-26' OR time >= '2014-11-28' EXCLUDE '1 day'
    """).fetchall()
    true = distances(sliding_window_view(rides.to_numpy(), 48), rides["2014-11-27"].to_numpy())
    left, taken = pd.Series(true, rides.index[:-47]), []
    left = left[(left.index < "2014-11-26") | (left.index >= "2014-11-28")]
    for _ in range(5):
        taken.append((left.idxmin(), pytest.approx(left.min())))
        left = left[abs(left.index - left.idxmin()) >= pd.Timedelta(days=1)]
    assert found == taken
    ends = db.execute("SELECT time_at(series, 0), time_at(series, length(series) - 1) FROM taxi")
    assert ends.fetchall() == [(rides.index[0], rides.index[-1])]
