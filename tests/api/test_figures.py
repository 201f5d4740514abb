"""Cursor.plot and Table.plot."""

import re

import numpy as np
import pytest

pytest.importorskip("matplotlib")

from matplotlib.dates import date2num

import dumpydb
from tests.oracle import channel_walks, distances, walks, znorm

DATA = walks(30, 40)
RECORDING = walks(1, 3000, seed=1)[0]
HOURS = np.datetime64("2024-03-01T00", "us") + np.arange(3000) * np.timedelta64(1, "h")


@pytest.fixture
def log(db):
    return db.create_table("log", {"time": HOURS, "value": RECORDING})


def curves(axes):
    return [line.get_ydata() for line in axes.lines]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_neighbours_are_drawn_as_they_were_compared(db):
    db.create_table("t", DATA, columns={"name": [f"_${n}^$" for n in range(30)]})
    queries = walks(2, 40, seed=2)
    cursor = db.execute("SELECT KNN 3 FROM t NEAR ?", [queries])
    figure, nearest = cursor.plot(1), distances(DATA, queries[1]).argsort()[:3]
    np.testing.assert_allclose(curves(figure.axes[0]), znorm([queries[1], *DATA[nearest]]), 1e-4)
    names = [label.split(",")[0] for label in legend(figure)]
    assert names == ["query", *(f"_${n}^$ (id {n})" for n in nearest)]
    assert figure._repr_png_().startswith(b"\x89PNG") and len(cursor.fetchall()) == 6


@pytest.mark.parametrize(
    "statement",
    [
        "SELECT KNN 2 start FROM log MATCHING (SELECT slice(series, 500, 24) FROM log)",
        "SELECT ANOMALIES 1 start, other_start FROM log LENGTH '1 day'",
        "SELECT MOTIFS 1 start, other_start FROM log LENGTH 24",
    ],
)
def test_windows_are_marked_in_their_recording_on_a_time_axis(db, log, statement):
    cursor = db.execute(statement)
    starts, figure = np.ravel(cursor.fetchall()), cursor.plot()
    whole = figure.axes[-1]
    np.testing.assert_array_equal(whole.lines[0].get_xdata(), HOURS)
    np.testing.assert_allclose([mark.get_x() for mark in whole.patches], date2num(HOURS[starts]))
    for label, start in zip(legend(figure)[-2:], starts, strict=True):
        assert str(HOURS[start].item()) in label


@pytest.mark.parametrize(
    ("expression", "steps"),
    [
        ("s", slice(100)),
        ("diff(znorm(s))", slice(1, 100)),
        ("slice(s, 0, 5) || slice(s, 5, 5)", slice(10)),
        ("profile(s, 11) * 2", slice(90)),
    ],
)
def test_a_selected_series_keeps_its_stored_times(db, log, expression, steps):
    name = db.execute("SELECT * FROM log").description[-1][0]
    cursor = db.execute(f"SELECT {expression} FROM (SELECT slice({name}, 0, 100) AS s FROM log)")
    np.testing.assert_array_equal(cursor.plot().axes[0].lines[0].get_xdata(), HOURS[steps])


NEAR_A, NEAR_B = "(SELECT KNN 4 FROM a NEAR ROW 1) x", "(SELECT KNN 4 FROM b NEAR ROW 7) y"


@pytest.fixture
def two_tables(db):
    parity = {"parity": np.arange(30) % 2}
    db.create_table("a", DATA, columns=parity)
    db.create_table("b", walks(30, 40, seed=3), columns=parity, ids=np.arange(30) * 7)
    return db


def drawn_ids(figure):
    return [int(id) for id in re.findall(r"id (\d+), distance", " ".join(legend(figure)))]


@pytest.mark.parametrize(
    "statement",
    [
        f"SELECT x.id FROM {NEAR_A} LEFT JOIN {NEAR_B} USING (id)",
        f"SELECT y.id FROM {NEAR_A} JOIN {NEAR_B} USING (parity)",
        f"SELECT n FROM (SELECT x.id, y.id AS n FROM {NEAR_A} JOIN {NEAR_B} USING (parity))",
        f"SELECT a.id FROM a JOIN {NEAR_A} USING (id) WHERE a.id <> 1",
        f"SELECT x.id FROM a LEFT JOIN {NEAR_A} ON a.id = x.id WHERE a.id < 20",
        f"SELECT id FROM {NEAR_A} WHERE distance > 0",
        f"SELECT id FROM {NEAR_A} WHERE distance < 0",
        f"SELECT id FROM {NEAR_A} WHERE id NOT IN (SELECT id FROM {NEAR_B})",
        f"WITH h AS (SELECT * FROM {NEAR_A}) SELECT id FROM h ORDER BY distance DESC LIMIT 2",
        "SELECT KNN 4 id FROM a NEAR ROW 1 LIMIT 1 OFFSET 2",
        "SELECT KNN 4 id FROM a NEAR ROW 1 HAVING distance > 0",
        "SELECT KNN 3 id FROM a NEAR EACH ROW LIMIT 2",
    ],
)
def test_only_the_hits_in_the_result_are_drawn(two_tables, statement):
    cursor = two_tables.execute(statement)
    assert sorted(drawn_ids(cursor.plot())) == sorted({id for (id,) in cursor} - {None})


def test_a_group_is_drawn_with_all_its_hits(two_tables):
    search = "SELECT KNN 8 {} FROM a NEAR ROW 1"
    ids = [id for (id,) in two_tables.execute(search.format("id"))]
    assert drawn_ids(two_tables.execute(search.format("count(*)")).plot()) == ids
    odd = two_tables.execute(search.format("parity") + " GROUP BY parity HAVING parity = 1")
    assert drawn_ids(odd.plot()) == [id for id in ids if id % 2]
    none = two_tables.execute(f"SELECT count(*) FROM {NEAR_A} WHERE distance < 0")
    assert drawn_ids(none.plot()) == []


def test_a_query_keeps_its_number_when_hits_are_left_out(two_tables):
    cursor = two_tables.execute("SELECT KNN 3 id, distance FROM a NEAR ? LIMIT 3 OFFSET 4", [DATA])
    assert drawn_ids(cursor.plot(0)) == []
    expected = [f"id {id}, distance {distance:.4g}" for id, distance in cursor.fetchmany(2)]
    assert legend(cursor.plot(1))[1:] == expected


def test_anomalies_are_counted_among_those_in_the_result(db, log):
    cursor = db.execute("SELECT ANOMALIES 3 time FROM log LENGTH 24 LIMIT 1 OFFSET 2")
    figure = cursor.plot()
    assert str(cursor.fetchone()[0]) in legend(figure)[0] and len(figure.axes[-1].patches) == 2
    with pytest.raises(dumpydb.ProgrammingError, match="are 0 to 0"):
        cursor.plot(1)


def test_a_part_of_a_row(log):
    (line,) = log.plot(0, "2024-03-02", "2024-03-04").axes[0].lines
    np.testing.assert_array_equal(line.get_xdata(), HOURS[24:72])
    np.testing.assert_array_equal(line.get_ydata(), RECORDING[24:72])


def test_a_part_without_timestamps_keeps_its_positions(db):
    (line,) = db.create_table("t", RECORDING).plot(0, 100, 110).axes[0].lines
    np.testing.assert_array_equal(line.get_xydata().T, [np.arange(100, 110), RECORDING[100:110]])


def test_a_long_recording_keeps_its_spikes_and_gaps(db):
    samples = np.zeros(200_000)
    samples[[70_001, 150_003]], samples[1000:9000] = (5, -3), np.nan
    (line,) = db.create_table("t", samples, missing="keep").plot(0).axes[0].lines
    x, y = line.get_xydata().T
    assert len(x) <= 4000 and (np.nanmax(y), np.nanmin(y)) == (5, -3)
    assert x[np.nanargmax(y)] == pytest.approx(70_001, abs=100)
    assert np.isnan(y[(x > 1100) & (x < 8900)]).all()


def test_thinning_keeps_a_steady_fall_steady(db):
    (line,) = db.create_table("t", -np.arange(10_001.0)).plot(0).axes[0].lines
    np.testing.assert_array_equal(line.get_ydata(), -line.get_xdata())


def test_selected_series_have_a_panel_for_each_channel(db):
    data = channel_walks(3, 2, 16)
    db.create_table("t", data, channels=["x", "y"])
    figure = db.execute("SELECT id, series FROM t").plot(1)
    np.testing.assert_array_equal(list(map(curves, figure.axes)), data[1:].swapaxes(0, 1))
    assert legend(figure) == ["id 1", "id 2"]


def test_what_cannot_be_drawn(db, log):
    cursor = db.execute("SELECT KNN 1 FROM log MATCHING ?", [RECORDING[:9]])
    with pytest.raises(dumpydb.ProgrammingError, match="are 0 to 0"):
        cursor.plot(1)
    with pytest.raises(dumpydb.ProgrammingError, match="nothing to plot"):
        cursor.execute("SELECT id FROM log").plot()
    with pytest.raises(dumpydb.DataError, match="no row with id 4"):
        log.plot(4)
    with pytest.raises(dumpydb.ProgrammingError, match="log: id 0 has no steps"):
        log.plot(0, start="2030-01-01")
