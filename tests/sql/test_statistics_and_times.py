"""The aggregates and the functions of times that SQLite lacks, against pandas."""

import datetime

import numpy as np
import pytest

import dumpydb

pandas = pytest.importorskip("pandas")


@pytest.fixture
def frame(db):
    chance = np.random.default_rng(0)
    frame = pandas.DataFrame(
        {
            "g": chance.integers(0, 40, 300),
            "x": np.where(chance.random(300) < 0.2, np.nan, 1e9 + chance.integers(0, 9, 300)),
            "t": chance.integers(-2 * 10**15, 2 * 10**15, 300).astype("M8[us]"),
        }
    )
    frame.loc[frame.g == 3, "x"] = np.nan
    db.execute("CREATE TABLE t (g INTEGER, x REAL, t TIMESTAMP)")
    db.executemany("INSERT INTO t VALUES (?, ?, ?)", frame.itertuples(index=False))
    return frame


def test_aggregates(db, frame):
    found = db.execute(
        "SELECT median(x), quantile(x, 0.3), quantile(x, 1), stddev(x), mode(x) FROM t "
        "GROUP BY g ORDER BY g"
    ).df()

    def first_commonest(values):
        counts = values.map(values.value_counts())
        return values[counts == counts.max()].iloc[0] if values.count() else np.nan

    by = frame.groupby("g").x
    expected = [by.median(), by.quantile(0.3), by.max(), by.std(), by.apply(first_commonest)]
    np.testing.assert_allclose(found.to_numpy(float).T, expected, rtol=0, atol=1e-6)
    nothing = db.execute("SELECT median(x), stddev(x), mode('a') FROM t WHERE g < 0")
    assert nothing.fetchall() == [(None, None, None)]
    with pytest.raises(dumpydb.ProgrammingError, match="at most 1, not 50"):
        db.execute("SELECT quantile(x, 50) FROM t")


@pytest.mark.parametrize(
    ("unit", "period"),
    {"year": "Y", "quarter": "Q", "month": "M", "week": "W", "day": "D", "minute": "min"}.items(),
)
def test_date_trunc(db, frame, unit, period):
    found = [row[0] for row in db.execute("SELECT date_trunc(?, t) FROM t", [unit])]
    assert found == frame.t.dt.to_period(period).dt.start_time.tolist()


def test_arithmetic_on_times(db, frame):
    shift = datetime.timedelta(hours=5, microseconds=1)
    found = db.execute(
        "SELECT t - INTERVAL '13 months', t + ? * g, t - TIMESTAMP '2000-01-01' FROM t", [shift]
    ).df()
    since = frame.t - pandas.Timestamp("2000-01-01")
    expected = [frame.t - pandas.DateOffset(months=13), frame.t + shift * frame.g, since]
    assert [found.iloc[:, n].tolist() for n in range(3)] == [each.tolist() for each in expected]
    (longest,) = db.execute("SELECT max(t - TIMESTAMP '2000-01-01') FROM t").fetchone()
    assert longest == since.max()


@pytest.mark.parametrize(
    "literal",
    [
        "INTERVAL '-1 day 6 hours'",
        "INTERVAL '1 day -6 hours -0.25 seconds'",
        "INTERVAL '0 days 3 microseconds'",
        "INTERVAL '0'",
        "INTERVAL '-1 year 2 months' + DATE '2024-12-31'",
    ],
)
def test_literals_are_read_as_in_duckdb(db, literal):
    with pytest.importorskip("duckdb").connect() as peer:
        assert (
            db.execute(f"SELECT {literal}").fetchall() == peer.sql(f"SELECT {literal}").fetchall()
        )


@pytest.mark.parametrize(
    ("literal", "message"),
    [
        ("INTERVAL '0 bananas'", "not an interval"),
        ("INTERVAL '1 month 2 days'", "no one length"),
        ("DATE '2024-01-01 10:00'", "no time of day"),
    ],
)
def test_bad_literals(db, literal, message):
    with pytest.raises(dumpydb.DataError, match=message):
        db.execute(f"SELECT {literal}")


@pytest.mark.parametrize("microseconds", [0, -1, -3600 * 10**6, 250_000, 10**17 + 1])
def test_an_intervals_text_reads_back(db, microseconds):
    interval = datetime.timedelta(microseconds=microseconds)
    (text,) = db.execute("SELECT CAST(? AS TEXT)", [interval]).fetchone()
    assert db.execute(f"SELECT INTERVAL '{text}'").fetchall() == [(interval,)]


@pytest.mark.parametrize("time", [np.datetime64(2**60, "s"), np.datetime64("12000-01-01")])
def test_a_parameter_beyond_the_calendar(db, time):
    with pytest.raises(dumpydb.DataError, match="outside the years"):
        db.execute("SELECT ?", [time])


@pytest.mark.parametrize("pair", [(1e308, -1e308), (1.0, -np.inf)])
def test_the_median_of_extremes(db, pair):
    found = db.execute("SELECT median(x) FROM (SELECT ? AS x UNION ALL SELECT ?)", pair)
    assert found.fetchall() == [(np.median(pair),)]


def test_a_join_too_large_for_memory_is_refused(db, frame):
    db.execute("SET memory_limit = '1MB'")
    with pytest.raises(dumpydb.OperationalError, match="would give 90,000 rows"):
        db.execute("SELECT count(*) FROM t a JOIN t b ON a.g * 0 = b.g * 0")
    assert db.execute("SELECT count(*) FROM t a JOIN t b USING (id)").fetchall() == [(300,)]
