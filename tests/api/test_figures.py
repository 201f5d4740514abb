"""Cursor.plot and Table.plot."""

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
