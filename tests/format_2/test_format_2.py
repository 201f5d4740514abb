"""A database of format version 2 opens, whole, and gives its answers. Every release must pass."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import dumpydb
from tests.format_2.contents import (
    CHANNELS,
    EVEN,
    EVEN_TIMES,
    LEAD_TIMES,
    LEADS,
    LEVEL,
    MINUTE,
    MOVES,
    OUTLINED,
    WIDE,
    pair,
)
from tests.oracle import assert_matches, assert_nearest, distances, matches, metric

LIVE_LEADS = {row: LEADS[row] for row in (0, 1)}


@pytest.fixture(params=["as it is", "rewritten"])
def db(request, tmp_path):
    shutil.copytree(Path(__file__).parent / "database", tmp_path / "copy")
    with dumpydb.connect(tmp_path / "copy") as connection:
        assert connection.execute("CHECK").fetchall() == [("ok",)]
        for name in (
            ("moves", "wide", "even", "leads", "outlined") if request.param == "rewritten" else ()
        ):
            connection.execute(f"REINDEX {name}")
        yield connection
        assert connection.execute("CHECK").fetchall() == [("ok",)]


def test_every_sample_and_timestamp_is_there(db):
    tables = {"moves": MOVES, "wide": WIDE, "even": {0: EVEN}, "leads": LIVE_LEADS}
    for name, rows in tables.items():
        assert len(db.table(name)) == len(rows)
        for found, expected in zip(db.table(name).get(list(rows)), rows.values(), strict=True):
            np.testing.assert_array_equal(found, expected)
    assert [db.table(name).channels for name in tables] == [CHANNELS, None, None, CHANNELS]
    np.testing.assert_array_equal(db.table("even").times(0), EVEN_TIMES)
    np.testing.assert_array_equal(db.table("leads").times(0), LEAD_TIMES)
    np.testing.assert_array_equal(db.table("leads").times(1), LEAD_TIMES[:300])


@pytest.mark.parametrize("window", [0, 3])
@pytest.mark.parametrize("listed", [[0, 1], [1]])
def test_the_indexes_answer(db, listed, window):
    options, rows = {"channels": listed, **metric(window)}, np.array(list(MOVES.values()))
    assert min(db.table(name).index_stats()["leaves"] for name in ("moves", "leads")) > 5
    for number in range(1000, 1005):
        query = pair(number, 21)[listed]
        true = distances(rows[:, listed], query, window)
        assert_nearest(db.table("moves").knn(query, 5, **options), list(MOVES), true, 5)
        searched = {row: values[listed] for row, values in LIVE_LEADS.items()}
        expected = matches(searched, query[:, :20], 8, 10, window)
        assert_matches(db.table("leads").match(query[:, :20], 8, **options), expected)


@pytest.mark.parametrize("window", [0, 10])
def test_outlines_and_side_runs_answer(db, window):
    rows = np.array(list(OUTLINED.values()))
    np.testing.assert_array_equal(db.table("outlined").get(list(OUTLINED)), rows)
    for query in rows[[3, 70]]:
        true = distances(rows, query, window)
        assert_nearest(
            db.table("outlined").knn(query, 5, **metric(window)), list(OUTLINED), true, 5
        )


def test_it_can_still_be_appended_to(db):
    leads, more = db.table("leads"), pair(9, 30)
    with pytest.raises(dumpydb.DataError, match="never goes back"):
        leads.append(0, more, times=LEAD_TIMES[-30:])
    leads.append(0, more, times=LEAD_TIMES[-1] + MINUTE * np.arange(30))
    assert leads.match(np.hstack([LEADS[0], more])[:, 890:910], 1)[1].tolist() == [890]


@pytest.mark.parametrize(("value", "kind"), [(20.3, np.float32), (20.3 - 1e-7, np.float64)])
def test_the_last_value_given_is_remembered(db, value, kind):
    db.table("level").append(0, [value])
    expected = np.append(np.float32(LEVEL), kind(value))
    np.testing.assert_array_equal(db.table("level").get(0), expected, strict=True)
