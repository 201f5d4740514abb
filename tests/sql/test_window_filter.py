"""WHERE on `start` and `time`, against SQLite on a table that has a row for each window."""

import datetime
import random
import sqlite3

import numpy as np
import pytest

from dumpydb.sql.plan import window_filter
from tests.oracle import distances, walks

FIRST = datetime.datetime(2024, 1, 1)
PATTERN = walks(1, 5, seed=9)[0]
LENGTHS, OFFSETS = [40, 3, 25, 31, 18], [4, 1, None, -6, 11]


def moment(hours):
    return FIRST + datetime.timedelta(hours=int(hours))


@pytest.fixture
def windows(db):
    """Row 1 is too short, row 3 has no timestamps, row 4 was appended to, and one is deleted."""
    rng, oracle = np.random.default_rng(0), sqlite3.connect(":memory:")
    oracle.execute("CREATE TABLE t (id, n, length, start, time, sample, distance)")
    db.execute("CREATE TABLE t (n INTEGER, series SERIES)")
    db.execute("INSERT INTO t VALUES (9, 0, ?)", [walks(1, 30)[0]])
    for id, (length, n) in enumerate(zip(LENGTHS, OFFSETS, strict=True)):
        series, hours = walks(1, length, seed=id)[0], rng.integers(0, 4, length).cumsum()
        first, cut = None if id == 3 else FIRST, 10 if id == 4 else length
        stamped = "with_times(?, ?, '1 hour', ?)"
        db.execute(
            f"INSERT INTO t VALUES (?, ?, {stamped})", [id, n, series[:cut], first, hours[:cut]]
        )
        if cut < length:
            db.execute(
                f"UPDATE t SET series = series || {stamped} WHERE id = 4",
                [series[cut:], first, hours[cut:]],
            )
        for start in range(length - len(PATTERN) + 1):
            time = first and str(moment(hours[start]))
            (distance,) = distances([series[start : start + len(PATTERN)]], PATTERN)
            row = id, n, length, start, time, float(series[start]), distance
            oracle.execute("INSERT INTO t VALUES (?, ?, ?, ?, ?, ?, ?)", row)
    db.execute("DELETE FROM t WHERE id = 9")
    yield oracle
    oracle.close()


def random_condition(rng, depth):
    if depth and rng.random() < 0.8:
        parts = [random_condition(rng, depth - 1) for _ in range(rng.randint(2, 3))]
        return rng.choice(["", "", "NOT "]) + f"({rng.choice([' AND ', ' OR ']).join(parts)})"

    def number():
        return rng.choice(
            [
                *map(str, range(-3, 40, 4)),
                "7.5",
                "1e999",
                "n",
                "n * 2",
                "NULL",
                "length(series) - 12",
            ]
        )

    def time():
        return rng.choice(["NULL", *(f"'{moment(rng.randrange(-2, 60))}'" for _ in range(9))])

    sign = rng.choice(["<", "<=", ">", ">=", "=", "<>"])
    moving = rng.choice(
        [
            "start",
            "start + 3",
            "n + start",
            "20 - start",
            "-(start - n) + 0.5",
            "start - 0.1",
            "start * 2",
            "start + start",
        ]
    )
    return rng.choice(
        [
            f"{moving} {sign} {number()}",
            f"{number()} {sign} {moving}",
            f"{moving} {rng.choice(['', 'NOT'])} BETWEEN {number()} AND {number()}",
            f"{number()} BETWEEN start AND start + 5",
            f"time {sign} {time()}",
            f"{time()} {sign} time",
            f"time BETWEEN {time()} AND {time()}",
            rng.choice(
                ["n > 2", "id <> 2", "time IS NULL", "start % 3", "start IN (1, 8, n)", "start"]
            ),
            rng.choice(
                [
                    "series[start] > 0",
                    "strftime('%H', time) < '12'",
                    "CASE WHEN start > 9 THEN n ELSE start END > 5",
                ]
            ),
        ]
    )


def passing_in(oracle, condition, columns="id, start", order="id, start"):
    condition = condition.replace("length(series)", "length").replace("series[start]", "sample")
    return oracle.execute(f"SELECT {columns} FROM t WHERE {condition} ORDER BY {order}").fetchall()


@pytest.mark.parametrize("indexed", [False, True])
def test_the_windows_that_pass(db, windows, monkeypatch, indexed):
    monkeypatch.setattr(window_filter, "_WINDOWS_AT_A_TIME", 50)
    if indexed:
        db.execute("CREATE INDEX ON t WITH (pattern_length = 5, leaf_size = 8)")
    rng, sizes = random.Random(indexed), set()
    for number in range(250):
        condition = random_condition(rng, number % 3)
        search = f"SELECT KNN 999 id, start FROM t MATCHING ? EXCLUDE 0 WHERE {condition}"
        found = sorted(db.execute(search, [PATTERN]))
        assert found == passing_in(windows, condition), condition
        sizes.add(len(found))
    assert len(sizes) > 40


@pytest.mark.parametrize(("exclude", "span"), [(4, 4), ("row", 99)])
def test_the_filter_comes_before_k_and_exclude(db, windows, exclude, span):
    condition, taken = "start % 2 = 1 AND (time IS NULL OR time >= '2024-01-01 09:00:00')", []
    for id, start in passing_in(windows, condition, order="distance"):
        if all(id != other or abs(start - at) >= span for other, at in taken):
            taken.append((id, start))
    ids, starts, _ = db.table("t").match(PATTERN, 6, where=condition, exclude=exclude)
    assert list(zip(ids, starts, strict=True)) == taken[:6]


def test_only_real_windows_are_evaluated_and_each_pattern_gets_its_own(db, windows):
    table, condition = db.table("t"), "euclidean(slice(series, start, 5), ?) >= 0"
    assert len(table.match(PATTERN, 999, where=condition, params=[PATTERN], exclude=0)[0]) == 98
    for pattern, last in (PATTERN, 35), (PATTERN[:2], 38):
        assert table.match(pattern, 999, where="start > 30", exclude=0)[1].max() == last


def test_a_range_visits_only_its_windows(db, monkeypatch):
    db.execute(
        "CREATE TABLE t AS SELECT with_times(?, '2024-01-01', '1 s') AS series",
        [walks(1, 300_000)[0]],
    )
    visited, begin = [], window_filter.WindowEvaluator.__init__
    monkeypatch.setattr(
        window_filter.WindowEvaluator,
        "__init__",
        lambda self, line, owners, starts: (
            visited.append(len(starts)) or begin(self, line, owners, starts)
        ),
    )
    for condition, count in [
        ("time >= '2024-01-02' AND time < '2024-01-02 00:01'", 60),
        ("NOT (start + 70 < length(series) - 60 OR start > 299900)", 31),
        ("start % 2 = 0 AND start BETWEEN 1000 AND 1099", 50),
    ]:
        visited.clear()
        search = f"EXPLAIN ANALYZE SELECT KNN 3 FROM t MATCHING ? WHERE {condition}"
        facts = dict(db.execute(search, [PATTERN]).fetchall())
        assert facts["windows that pass the filter"] == str(count)
        assert int(facts["windows read"]) <= 100 and sum(visited) < 10_000


def test_stored_columns_keep_their_names(db):
    db.execute("CREATE TABLE t (start INTEGER, correlation TEXT, series SERIES)")
    db.execute("INSERT INTO t VALUES (7, 'own', with_times([1, 2, 4, 3], '2024-01-01', '1 day'))")
    search = "SELECT KNN 9 start, correlation FROM t MATCHING [1, 2] EXCLUDE 0"
    search += " WHERE start = 7 AND time > ?"
    assert db.execute(search, [FIRST]).fetchall() == [(1, "own"), (2, "own")]
