"""A search that had nothing to compare says why."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from dumpydb import DataWarning
from dumpydb.engine.search import window_census

pytestmark = pytest.mark.filterwarnings("error")

WALK = np.random.default_rng(0).standard_normal((3, 300)).cumsum(axis=1)
PATTERN = WALK[0, :20]


def warning_of(call):
    with pytest.warns(DataWarning) as caught:
        call()
    (only,) = caught
    return str(only.message)


def stored(db, series, **options):
    return db.create_table("t", [series], length="any", missing="keep", **options)


def each_way(db, table):
    """The calls that look for pairs of windows of 20 steps."""
    yield lambda: table.anomalies(3, 20)
    yield lambda: table.motifs(3, 20, metric="dtw")
    yield lambda: table.profile(0, 20)
    yield lambda: db.execute("SELECT ANOMALIES 3 FROM t LENGTH 20")
    yield lambda: db.execute("SELECT count(*) FROM (SELECT MOTIFS 3 FROM t LENGTH 20)")
    yield lambda: db.execute("SELECT max(profile(series, 20)) FROM t")


@pytest.mark.parametrize("piece", [7, 4096])
def test_gaps_are_counted_in_each_channel(db, monkeypatch, piece):
    monkeypatch.setattr(window_census, "_WINDOWS_A_PIECE", piece)
    monkeypatch.setattr(window_census, "_SAMPLES_A_READ", 40 * piece)
    leads = WALK.copy()
    leads[2, ::15] = leads[0, 100] = np.nan
    table = stored(db, leads, channels="a,b,c")
    a, _, c = np.isnan(sliding_window_view(leads, 20, axis=1)).any(axis=2).sum(axis=1)
    matching = [
        lambda: table.match(WALK[:, :20]),
        lambda: db.execute("SELECT KNN ALL FROM t MATCHING ? WITHIN 3", [WALK[:, :20]]),
    ]
    for call in [*each_way(db, table), *matching]:
        said = warning_of(call)
        assert f"gaps rule out {c} ({c} in channel c, {a} in channel a)" in said
        assert "choose other channels" in said
    assert len(table.anomalies(3, 20, channels=["a", "b"]).ids) == 3
    assert "channel a" not in warning_of(lambda: table.match(WALK[:2, :20], channels=["c", "b"]))


def test_flat_windows(db):
    table = stored(db, np.full(100, 3.0))
    for call in each_way(db, table):
        assert "81 are flat" in warning_of(call)
    assert len(table.match(PATTERN, 1)[0]) == 1


def test_windows_that_are_too_close(db):
    table = stored(db, np.where(np.arange(300) < 30, WALK[0], np.nan))
    for call in each_way(db, table):
        assert "gaps rule out 270; 11 are too close" in warning_of(call)
    assert len(table.anomalies(1, 20, exclude=5).ids) == 1


def test_a_filter(db):
    table = stored(db, WALK[0])
    for where, reason in [
        ("id = 9", "the filter leaves out 281."),
        ("start > 290", "the filter leaves out 281."),
    ]:
        assert reason in warning_of(lambda where=where: table.anomalies(3, 20, where=where))
        assert reason in warning_of(lambda where=where: table.match(PATTERN, where=where))
    assert "276; 5 are too close" in warning_of(lambda: table.motifs(3, 20, where="start < 5"))


def test_whole_rows(db):
    table = db.create_table("t", np.vstack([WALK[:1], np.ones((2, 300))]))
    assert "of its 3 rows, 2 are flat" in warning_of(table.anomalies)
    assert "filter leaves 1 row" in warning_of(lambda: table.knn_graph(1, where="id = 0"))


def test_series_that_are_too_short(db):
    table = db.create_table("t", [WALK[0, :50], WALK[1, :9]], length="any")
    assert "longest series has 50" in warning_of(lambda: table.match([PATTERN, WALK[2, :60]]))
    said = warning_of(lambda: db.execute("SELECT profile(series, 20) FROM t"))
    assert "1 of 2 series" in said and "has 9" in said


def test_an_answer_costs_no_census(db, monkeypatch):
    table = stored(db, np.where(np.arange(300) == 150, np.nan, WALK[1]))
    assert len(table.match(PATTERN, radius=1e-3)[0]) == 0  # compared, and found unlike
    monkeypatch.delattr(window_census.WindowCensus, "__init__")
    for call in each_way(db, table):
        call()
    assert len(table.match(PATTERN, 2)[0]) == 2
    assert db.execute("EXPLAIN SELECT KNN 3 FROM t MATCHING ? WHERE id = 9", [PATTERN]).fetchall()


def test_the_shell_shows_the_reason():
    script = (
        "CREATE TABLE t (series SERIES); INSERT INTO t VALUES ([1, 2, NULL, 4, 3, NULL, 5, 7]);"
        "SELECT ANOMALIES 1 FROM t LENGTH 3"
    )
    command = [sys.executable, "-m", "dumpydb", "--csv", "-c", script]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "gaps rule out 6" in done.stderr and len(done.stdout.splitlines()) == 1
