"""A series that several rows of a result share is worked on once."""

import numpy as np
import pytest

from dumpydb.common.model import values_of
from dumpydb.engine.discovery import row_profiles
from dumpydb.engine.stored_series import StoredSeries
from dumpydb.sql.expr import series_vectors
from dumpydb.sql.expr.series.repeats import Repeats
from tests.oracle import znorm

LOGS = np.random.default_rng(0).standard_normal((3, 2000)).cumsum(axis=1).astype(np.float32)
MATCHES = "SELECT KNN 60 id, start, series FROM logs MATCHING [0, 1, 3, 2, 5, 4, 1, 0]"
SOURCES = [
    MATCHES,
    "SELECT ANOMALIES 30 id, start, series FROM logs LENGTH 16",
    "SELECT MOTIFS 30 id, start, series FROM logs LENGTH 16",
    "SELECT logs.id, start, series FROM notes JOIN logs ON logs.id = log",
    f"SELECT * FROM ({MATCHES}) ORDER BY start % 7",
]
FIGURES = {
    "mean(series)": lambda row, _: row.mean(),
    "std(series)": lambda row, _: row.std(),
    "min(series || 1000)": lambda row, _: row.min(),
    "max(abs(diff(series)) * (id + 1) / (id + 1))": lambda row, _: np.abs(np.diff(row)).max(),
    "max(znorm(series))": lambda row, _: znorm(row).max(),
    "znorm(series)[start]": lambda row, start: znorm(row)[start],
    "slice(znorm(series), start, 4)": lambda row, start: znorm(row)[start : start + 4],
    "mean(slice(series, start, 4))": lambda row, start: row[start : start + 4].mean(),
}


@pytest.fixture
def logs(db):
    db.create_table("logs", list(LOGS), length="any")
    db.execute("CREATE TABLE notes (log INTEGER, start INTEGER)")
    db.executemany("INSERT INTO notes VALUES (?, ?)", [(n % 3, n * 9) for n in range(60)])
    return db


@pytest.fixture
def samples_read(monkeypatch):
    counts, read = [], StoredSeries.read

    def counting(self):
        series = read(self)
        counts.append(values_of(series).size)
        return series

    monkeypatch.setattr(StoredSeries, "read", counting)
    return counts


@pytest.mark.parametrize("chunk", [2**22, 2500])
@pytest.mark.parametrize("source", SOURCES)
def test_each_recording_is_read_once(logs, samples_read, monkeypatch, source, chunk):
    monkeypatch.setattr(series_vectors, "_CHUNK_SAMPLES", chunk)
    for figure, expected in FIGURES.items():
        samples_read.clear()
        rows = logs.execute(f"SELECT id, start, {figure} FROM ({source})").fetchall()
        assert len(rows) >= 30 and sum(samples_read) <= LOGS.size, figure
        for id, start, value in rows:
            np.testing.assert_allclose(value, expected(LOGS[id].astype(float), start), atol=1e-5)


def test_after_an_outer_join(logs, samples_read):
    logs.execute("INSERT INTO notes VALUES (9, 0)")
    rows = logs.execute("SELECT log, max(series) FROM notes LEFT JOIN logs ON logs.id = log")
    assert rows.fetchall() == [*((n % 3, LOGS[n % 3].max()) for n in range(60)), (9, None)]
    assert sum(samples_read) == LOGS.size


def test_a_profile_is_computed_once_for_each_recording(logs, monkeypatch):
    expected = [logs.table("logs").profile(id, 16)[0] for id in range(3)]
    profiled, original = [], row_profiles.profiles_of
    monkeypatch.setattr(
        row_profiles,
        "profiles_of",
        lambda *given: profiled.append(len(given[1])) or original(*given),
    )
    rows = logs.execute(f"SELECT id, profile(series, 16) FROM ({MATCHES})").fetchall()
    assert sum(profiled) == 3
    for id, profile in rows:
        np.testing.assert_allclose(profile, expected[id], atol=1e-5)


def test_rows_that_differ_only_in_a_number_or_their_times_stay_apart(logs):
    stamped = "with_times(series, TIMESTAMP '2024-01-01' + start * INTERVAL '1 day', '1 hour')"
    rows = logs.execute(
        f"SELECT id, start, max(series + start), (time_at(znorm({stamped}), 0) - DATE '2024-01-01')"
        f" / INTERVAL '1 day' FROM ({MATCHES})"
    )
    for id, start, top, days in rows:
        assert (top, days) == (pytest.approx(float(LOGS[id].max()) + start), start)


def test_repeats_agree_with_a_dict():
    chance = np.random.default_rng(1)
    for size in range(40):
        keys = list(chance.integers(0, 3, (size % 4, size)))
        seen = {}
        expected = [seen.setdefault(tuple(key[row] for key in keys), row) for row in range(size)]
        firsts, numbers = Repeats.among(keys, size)
        assert (firsts.tolist(), firsts[numbers].tolist()) == (list(seen.values()), expected)
